"""The Bayesian model in canonical form."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from numpyro.distributions import Distribution

from lti_core._base.arguments import as_count, check_choice
from lti_core._canonical.companion import form_matrices, generic_indices, index_form_pair
from lti_core._canonical.normal_pairs import from_rotations, normalize, observed_rows
from lti_core._likelihood.armax import MAX_INPUTS, Armax, armax_log_likelihood
from lti_core._likelihood.fast_filter import Span
from lti_core._models.model import Guess, Instance, Model
from lti_core.noise import Innovations
from lti_core.priors import Hierarchical, PolePrior, UniformStable
from lti_core.priors._entries import Draw, check_entry_prior, draw_entries

# Wide enough for time constants of thousands of samples.
ROTATION_SCALE = 1.5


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
        check_entry_prior("numerator", self.numerator)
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

    def draw_dynamics(self, draw: Draw, parameters: dict[str, Array]) -> tuple[Array, Array, Array]:
        n = self.order
        if self.indices is not None:
            spread = dist.Normal(0.0, ROTATION_SCALE).expand((n, self.outputs))
            parameters["F"] = from_rotations(self.indices, draw("F_rotation", spread))
            A, C = index_form_pair(self.indices, parameters["F"])
            return A, draw_entries(draw, "B", self.numerator, (n, self.inputs)), C
        assert self.prior is not None and self.form is not None
        parameters["a"] = self.prior.draw_coefficients(draw, "a", n)
        b = draw_entries(draw, "b", self.numerator, (n, self.inputs) if self.inputs > 1 else (n,))
        free = b.reshape((1, n) if self.form == "controller" else (n, -1))
        return form_matrices(self.form, parameters["a"], free)

    @property
    def _companion_form(self) -> str | None:
        inherited = type(self).draw_dynamics is CanonicalModel.draw_dynamics
        return self.form if inherited and self.indices is None else None

    @property
    def _has_free_gain(self) -> bool:
        return self.indices is not None and super()._has_free_gain

    @property
    def _pole_priors(self) -> dict[str, PolePrior]:
        """The prior of each polynomial that has one."""
        if self.prior is None:
            return {}
        zeros = {"c": self.noise.zeros} if isinstance(self.noise, Innovations) else {}
        return {"a": self.prior, **zeros}

    def _hidden_sites(self) -> set[str]:
        if self.indices is not None:
            return {"F_rotation"}
        priors = self._pole_priors.items()
        return {site for name, prior in priors for site in prior.hidden_sites(name, self.order)}

    def _gain(self, draw: Draw, parameters: dict[str, Array], noise: Innovations) -> Array:
        if self.indices is not None:
            return super()._gain(draw, parameters, noise)
        parameters["c"] = noise.zeros.draw_coefficients(draw, "c", self.order)
        return (parameters["c"] - parameters["a"])[:, None]

    def _log_likelihood(
        self, instance: Instance, record: Any, u: Array, y: Array, span: Span | None = None
    ) -> Array:
        # Where the past fixes the state, the observer form is a difference equation.
        suitable = self.form == "observer" and self.inputs <= MAX_INPUTS
        if not (suitable and span is not None and span.steady):
            return super()._log_likelihood(instance, record, u, y, span)
        system, parameters = instance
        a = parameters["a"]
        D = jnp.concatenate([system.D[0], parameters.get("offset", jnp.zeros(0))])
        x0 = jnp.zeros_like(a) if self.x0 is None else parameters["x0"][record]
        armax = Armax(a, parameters.get("c", a), system.B, D, x0)
        return armax_log_likelihood(armax, system.Gamma[0, 0], u, y[:, 0], span.length)

    def _components(self) -> list[tuple[float, Model]]:
        if self.prior is None:
            return [(1.0, self)]
        return [(w, replace(self, prior=part)) for w, part in self.prior._components(self.order)]

    def locate_sites(self, guess: Guess, rng: np.random.Generator) -> dict[str, np.ndarray]:
        A, C, K = guess
        if self.indices is not None:
            pair = self.indices, A[None], C[None]
            return {"F_rotation": normalize(*pair)[0][0], "K": observed_rows(*pair)[0][0] @ K}
        assert self.prior is not None
        sites = self.prior.locate_sites("a", np.poly(A)[:0:-1])
        if isinstance(self.noise, Innovations):
            sites |= self.noise.zeros.locate_sites("c", np.poly(A - K @ C)[:0:-1])
        return sites
