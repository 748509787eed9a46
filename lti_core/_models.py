"""Bayesian models of a linear system, in canonical or standard form."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lti_core import _ppl
from lti_core._armax import Armax, armax_log_likelihood
from lti_core._checks import as_count, as_records, check_choice
from lti_core._companion import form_matrices, generic_indices, index_form_pair
from lti_core._fast_filter import Span
from lti_core._likelihood import record_log_likelihood
from lti_core._linalg import matmul
from lti_core._polynomials import from_rotations, to_rotations
from lti_core._ppl import Distribution, Draw, dist
from lti_core._systems import StateSpace, as_covariance, stacked
from lti_core.noise import Innovations, Separate, _check_covariance, _draw_covariance, _is_absent
from lti_core.priors import Hierarchical, PolePrior, UniformStable

MAX_ORDER = 20
# Wide enough for time constants of thousands of samples.
_ROTATION_SCALE = 1.5
# Sites with these endings are the sampler's coordinates, not parameters to report.
_COORDINATES = ("_reflection", "_real", "_frequency", "_decay", "_rotation")


class Instance(NamedTuple):
    """One value of a model's unknowns."""

    system: StateSpace
    parameters: dict[str, Array]


class Guess(NamedTuple):
    """A stable predictor in any coordinates, from which a mode search can start."""

    A: np.ndarray
    C: np.ndarray
    K: np.ndarray


@dataclass(frozen=True)
class Model(ABC):
    """What the canonical and the standard model share.

    Priors on entries are NumPyro distributions of one number, or ``priors.Hierarchical``.

    Attributes:
        order: The dimension of the state.
        inputs: The number of inputs.
        outputs: The number of outputs.
        noise: ``noise.Separate`` (by default isotropic, as in the paper) or ``noise.Innovations``.
        feedthrough: The prior on each entry of ``D``; ``None`` fixes ``D = 0``.
        offset: The prior on a constant added to each output; ``None`` for no constant.
        x0: The prior on each entry of the initial state's mean, one for each record; ``None``
            fixes it at zero.
        P0: The known covariance of the initial state about that mean.
    """

    order: int
    _: KW_ONLY
    inputs: int = 1
    outputs: int = 1
    noise: Separate | Innovations = field(default_factory=Separate)
    feedthrough: Distribution | Hierarchical | None = None
    offset: Distribution | Hierarchical | None = None
    x0: Distribution | Hierarchical | None = None
    P0: Any = 0.0

    def __post_init__(self) -> None:
        as_count("order", self.order, maximum=MAX_ORDER)
        as_count("inputs", self.inputs)
        as_count("outputs", self.outputs)
        if not isinstance(self.noise, Separate | Innovations):
            raise TypeError(f"noise must be Separate or Innovations, not {self.noise!r}.")
        _check_covariance("Gamma", self.noise.Gamma, self.outputs)
        if isinstance(self.noise, Separate):
            _check_covariance("Sigma", self.noise.Sigma, self.order)
        as_covariance("P0", self.P0, self.order)
        for name in ("feedthrough", "offset", "x0"):
            if getattr(self, name) is not None:
                _check_entry_prior(name, getattr(self, name))

    def __call__(self, u: Any = None, y: Any = None) -> StateSpace:
        """Act as a NumPyro model: sample the priors, and condition on the data if any are given.

        Returns the system, so that a larger model can build on it.
        """
        records = [] if u is None and y is None else as_records(u, y, self.inputs, self.outputs)
        sites = set()

        def draw(name: str, distribution: Distribution) -> Array:
            sites.add(name)
            return _ppl.sample(name, distribution.to_event())

        instance = self._instance(draw, max(len(records), 1))
        for name in sorted(instance.parameters.keys() - sites):
            _ppl.deterministic(name, instance.parameters[name])
        if records:
            parts = [self._log_likelihood(instance, k, *record) for k, record in enumerate(records)]
            _ppl.factor("log_likelihood", sum(parts))
        return instance.system

    def _instance(self, draw: Draw, records: int) -> Instance:
        parameters: dict[str, Array] = {}

        def keep(name: str, distribution: Distribution) -> Array:
            value = draw(name, distribution)
            if not name.endswith(_COORDINATES):
                parameters[name] = value
            return value

        n, d_u, d_y, noise = self.order, self.inputs, self.outputs, self.noise
        A, B, C = self._dynamics(keep, parameters)
        D = _draw_entries(keep, "D", self.feedthrough, (d_y, d_u))
        _draw_entries(keep, "offset", self.offset, (d_y,))
        _draw_entries(keep, "x0", self.x0, (records, n))
        Gamma = _draw_covariance(keep, "Gamma", noise.Gamma, d_y)
        Omega: Any = 0
        if isinstance(noise, Innovations):
            K = self._gain(keep, parameters, noise)
            Omega = matmul(K, Gamma)
            Sigma = matmul(Omega, K.T)
        else:
            Sigma = _draw_covariance(keep, "Sigma", noise.Sigma, n)
        return Instance(StateSpace(A, B, C, D, Sigma, Gamma, self.P0, Omega), parameters)

    def _log_likelihood(
        self, instance: Instance, record: Any, u: Array, y: Array, span: Span | None = None
    ) -> Array:
        system, parameters = instance
        terms = stacked(system, parameters["x0"][record] if "x0" in parameters else None)
        if "offset" in parameters:
            # As the feedthrough of a constant input, the offset gets the analytic gradient.
            column = jnp.pad(parameters["offset"], (0, self.order))[:, None]
            terms = terms._replace(H=jnp.hstack([terms.H, column]))
            u = jnp.hstack([u, jnp.ones((len(u), 1))]) if u.shape[1] == self.inputs else u
        return record_log_likelihood(terms, u, y, span)

    @property
    def _has_certain_state(self) -> bool:
        """Whether the parameters and the past outputs fix the state exactly."""
        noise = self.noise
        return _is_absent(self.P0) and (isinstance(noise, Innovations) or _is_absent(noise.Sigma))

    def _gain(self, draw: Draw, parameters: dict[str, Array], noise: Innovations) -> Array:
        return _draw_entries(draw, "K", noise.gain, (self.order, self.outputs))

    def _components(self) -> list[tuple[float, "Model"]]:
        return [(1.0, self)]

    @abstractmethod
    def _dynamics(self, draw: Draw, parameters: dict[str, Array]) -> tuple[Array, Array, Array]:
        """``A, B, C``; derived parameters are added to ``parameters``."""

    @abstractmethod
    def _locate(self, guess: Guess, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Unconstrained values of the sites that set the poles and the gain."""


@dataclass(frozen=True, kw_only=True)
class CanonicalModel(Model):
    """The identifiable model; see ``Model`` for the other arguments.

    Attributes:
        form: ``"controller"`` (one input and one output), ``"observer"`` (one output) or
            ``"observability"``, the observability-index form. By default the first that suits
            the dimensions and the noise; innovations noise rules out the controller form.
        prior: The prior on the poles, by default ``priors.UniformStable()``. The
            observability-index form takes none: it has a prior of its own on stable dynamics.
        numerator: The prior on each numerator coefficient, or entry of ``B``.
        indices: For the observability-index form, how many states each output contributes; by
            default as equal as they can be.
    """

    form: str | None = None
    prior: PolePrior | None = None
    numerator: Distribution | Hierarchical = field(default_factory=dist.Normal)
    indices: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_entry_prior("numerator", self.numerator)
        forms = ("controller", "observer", "observability")
        two_sided = self.inputs > 1 or isinstance(self.noise, Innovations)
        suitable = forms[2 if self.outputs > 1 else int(two_sided) :]
        form = suitable[0] if self.form is None else self.form
        check_choice("form", form, forms)
        if form not in suitable:
            raise ValueError(
                f"form={form!r} cannot hold {self.inputs} input(s), {self.outputs} output(s) and "
                f"{type(self.noise).__name__} noise. Use form={suitable[0]!r}."
            )
        object.__setattr__(self, "form", form)
        if form == "observability":
            self._settle_indices()
            return
        if self.indices is not None:
            raise ValueError("indices belong to several outputs, or to form='observability'.")
        prior = UniformStable() if self.prior is None else self.prior
        if not isinstance(prior, PolePrior):
            raise TypeError(f"prior must be a prior on poles from lti_core.priors, not {prior!r}.")
        prior._components(self.order)
        object.__setattr__(self, "prior", prior)

    def _settle_indices(self) -> None:
        if self.prior is not None:
            raise ValueError(
                "prior cannot be set for several outputs: the observability-index form has "
                "its own prior on stable dynamics."
            )
        given = generic_indices(self.order, self.outputs) if self.indices is None else self.indices
        indices = tuple(as_count("indices", index, minimum=0) for index in given)
        if len(indices) != self.outputs or sum(indices) != self.order:
            raise ValueError(
                f"indices must be {self.outputs} counts that add up to the order, {self.order}, "
                f"not {indices}."
            )
        object.__setattr__(self, "indices", indices)

    def _dynamics(self, draw: Draw, parameters: dict[str, Array]) -> tuple[Array, Array, Array]:
        n = self.order
        if self.indices is not None:
            spread = dist.Normal(0.0, _ROTATION_SCALE).expand((n, self.outputs))
            parameters["F"] = from_rotations(self.indices, draw("F_rotation", spread))
            A, C = index_form_pair(self.indices, parameters["F"])
            return A, _draw_entries(draw, "B", self.numerator, (n, self.inputs)), C
        assert self.prior is not None and self.form is not None
        parameters["a"] = self.prior._draw(draw, "a", n)
        b = _draw_entries(draw, "b", self.numerator, (n, self.inputs) if self.inputs > 1 else (n,))
        free = b.reshape((1, n) if self.form == "controller" else (n, -1))
        return form_matrices(self.form, parameters["a"], free)

    def _gain(self, draw: Draw, parameters: dict[str, Array], noise: Innovations) -> Array:
        if self.indices is not None:
            return super()._gain(draw, parameters, noise)
        parameters["c"] = noise.zeros._draw(draw, "c", self.order)
        return (parameters["c"] - parameters["a"])[:, None]

    def _log_likelihood(
        self, instance: Instance, record: Any, u: Array, y: Array, span: Span | None = None
    ) -> Array:
        if self.form != "observer" or span is None or not span.steady:
            return super()._log_likelihood(instance, record, u, y, span)
        system, parameters = instance
        a = parameters["a"]
        D = jnp.concatenate([system.D[0], parameters.get("offset", jnp.zeros(0))])
        x0 = parameters["x0"][record] if "x0" in parameters else jnp.zeros_like(a)
        armax = Armax(a, parameters.get("c", a), system.B, D, x0)
        return armax_log_likelihood(armax, system.Gamma[0, 0], u, y[:, 0], span.length)

    def _components(self) -> list[tuple[float, Model]]:
        if self.prior is None:
            return [(1.0, self)]
        return [(w, replace(self, prior=part)) for w, part in self.prior._components(self.order)]

    def _locate(self, guess: Guess, rng: np.random.Generator) -> dict[str, np.ndarray]:
        A, C, K = guess
        if self.indices is not None:
            states = sorted((k, i) for i, size in enumerate(self.indices) for k in range(size))
            rows = np.array([C[i] @ np.linalg.matrix_power(A, k) for k, i in states])
            return {"F_rotation": to_rotations(self.indices, A, C), "K": rows @ K}
        assert self.prior is not None
        sites = self.prior._locate("a", np.poly(A)[:0:-1])
        if isinstance(self.noise, Innovations):
            sites |= self.noise.zeros._locate("c", np.poly(A - K @ C)[:0:-1])
        return sites


@dataclass(frozen=True, kw_only=True)
class StandardModel(Model):
    """Every entry of ``A``, ``B`` and ``C`` is free; see ``Model`` for the other arguments.

    Attributes:
        entries: The prior on each of those entries.
    """

    entries: Distribution | Hierarchical = field(default_factory=dist.Normal)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_entry_prior("entries", self.entries)

    def _dynamics(self, draw: Draw, parameters: dict[str, Array]) -> tuple[Array, Array, Array]:
        n = self.order
        return (
            _draw_entries(draw, "A", self.entries, (n, n)),
            _draw_entries(draw, "B", self.entries, (n, self.inputs)),
            _draw_entries(draw, "C", self.entries, (self.outputs, n)),
        )

    def _locate(self, guess: Guess, rng: np.random.Generator) -> dict[str, np.ndarray]:
        # Any basis is as good as another, so each start takes a random one.
        Q = np.linalg.svd(rng.normal(size=guess.A.shape))[0] * rng.choice([-1, 1], self.order)
        size = np.sqrt(np.mean(guess.C**2))
        return {"A": Q.T @ guess.A @ Q, "C": guess.C @ Q / size, "K": Q.T @ guess.K * size}


def _check_entry_prior(name: str, prior: Any) -> None:
    if not isinstance(prior, Hierarchical):
        _ppl.check_scalar_distribution(name, prior)


def _draw_entries(draw: Draw, name: str, prior: Any, shape: tuple[int, ...]) -> Any:
    if prior is None:
        return np.zeros(shape)
    if isinstance(prior, Hierarchical):
        prior = dist.Normal(0.0, draw(f"{name}_scale", prior.scale))
    try:
        prior = prior.expand(shape)
    except ValueError:
        raise ValueError(
            f"The prior on {name} has shape {prior.batch_shape}, but {name} has shape {shape}."
        ) from None
    return draw(name, prior)
