"""``fit``: measured data are checked, delayed and scaled, sampled, and scaled back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpyro import distributions as dist

from lti_core import noise as noises
from lti_core._base.arguments import (
    Records,
    Seed,
    as_count,
    as_positive,
    as_records,
    as_switch,
    check_choice,
)
from lti_core._canonical.companion import generic_indices
from lti_core._lab import screening
from lti_core._lab.armax.collapsed.engine import draw_collapsed
from lti_core._lab.armax.collapsed.peaks import suitable_indices
from lti_core._lab.checks.verdict import judge_model
from lti_core._likelihood.batch_filter import delayed
from lti_core._models.canonical import CanonicalModel
from lti_core._models.model import MAX_ORDER
from lti_core._posterior.posterior import Posterior, warned
from lti_core._samplers.sample import as_settings, check_size, sample_with
from lti_core._systems.state_space import StateSpace
from lti_core.priors import PolePrior


def fit(
    u: Any,
    y: Any = None,
    order: int | None = None,
    delay: int | Sequence[int] = 0,
    dt: float = 1.0,
    seed: Seed = 0,
    *,
    prior: PolePrior | None = None,
    noise: str = "innovations",
    feedthrough: bool = False,
    initial: str | None = None,
    rest_input: Any = None,
    indices: tuple[int, ...] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    target_accept: float = 0.9,
    max_tree_depth: int = 10,
    progress: bool = True,
    method: str = "auto",
    max_seconds: float | None = None,
    noise_order: int | None = None,
    integrator: bool = False,
    drift: bool = False,
) -> Posterior:
    """Fit a stable linear model to measured data, and answer in the caller's units.

    The signals are scaled to unit spread, so units never change the answer. On that scale the
    priors are Gaussian with standard deviation 2 for the numerator, 5 for the operating point
    and 10 for the initial state, and half-normal with scale 1 for the noise. The model is a
    ``CanonicalModel`` in observer form, or in observability-index form for several outputs.
    If ``diagnostics`` finds a problem, a ``FitWarning`` says so. The arguments from ``chains`` to
    ``max_seconds`` are those of :func:`sample`.

    With ``noise_order``, ``integrator``, ``drift`` or no input, the model is instead one of those
    of ``identify``, with its priors and its sampler and no unmodelled dynamics. Each output
    then has ``order`` poles and a noise of its own, and of the sampler's settings only
    ``chains``, ``draws``, ``progress`` and ``max_seconds`` have an effect.

    Args:
        u: The input, ``(T,)`` or ``(T, d_u)``; for several records, a list with one for each.
            ``None`` means no input: the poles are those of a free decay, or of a time series.
            Or give a ``Record``, or a list of them, and leave out ``y`` and ``dt``.
        y: The output, likewise. NaN is a missing value.
        order: The number of states.
        delay: Samples of delay beyond the one in the state equation; one number, or one for
            each input. Unless the system starts at rest, the first ``delay`` outputs are left
            out, since they depend on inputs from before the record.
        dt: The sampling interval.
        seed: An integer or a JAX key.
        prior: A prior on the poles, for one output; by default ``priors.UniformStable()``.
        noise: ``"innovations"`` models coloured noise, and ``"output-error"`` white
            measurement noise alone.
        feedthrough: Whether the delayed input reaches the output at once, through ``D``.
        initial: ``"unknown"`` infers each record's initial state, and ``"rest"`` says that the
            system began in its steady state. The default is ``"rest"`` if ``rest_input`` is
            given, and ``"unknown"`` if not.
        rest_input: The input at which the system rested; by default its first value.
        indices: For several outputs, how many states each contributes; see ``CanonicalModel``.
            By default they are as equal as they can be, unless a first estimate from the record
            has entries above 10 in that form. They set the meaning of ``F``, ``B`` and ``K``.
        target_accept: As in ``sample``, but higher by default.
        noise_order: Give the noise this many poles of its own, as Box and Jenkins do. Left out
            beside ``integrator`` or ``drift``, it is averaged over, up to ``order``.
        integrator: Whether one of the poles is exactly 1.
        drift: Whether the level moves by itself, as a ramp and a random walk.
    """
    u, y, dt, labels = screening.unpacked(u, y, None if dt == 1 else dt, "fit")
    order = as_count("order", order)
    settings = as_settings(chains, draws, warmup, target_accept, max_tree_depth)
    options: dict[str, Any] = {
        "delay": delay,
        "dt": dt,
        "prior": prior,
        "noise": noise,
        "feedthrough": as_switch("feedthrough", feedthrough),
        "initial": initial,
        "rest_input": rest_input,
    }
    integrator, drift = as_switch("integrator", integrator), as_switch("drift", drift)
    if u is None or noise_order is not None or integrator or drift:
        if method != "auto" or indices is not None:
            raise ValueError(
                "method and indices cannot be combined with noise_order, integrator, drift or "
                "u=None. Leave them out."
            )
        # Late, so that only those who need Numba wait for it.
        from lti_core._lab.averaging.identify import structured_fit

        options |= {"noise_order": noise_order, "integrator": integrator, "drift": drift}
        options |= {"seed": seed, "max_seconds": max_seconds, "progress": progress}
        return warned(structured_fit(u, y, labels, order, settings, **options))
    problem = prepare(u, y, order, indices=indices, **options)
    names = labels or screening.labels_of(u, y, problem.model.inputs, problem.model.outputs)
    scaled = sample_with(
        draw_collapsed, problem.model, problem.scaled, settings, seed, method, max_seconds, progress
    )
    return warned(replace(problem.unscale(scaled), names=names))


class Units(NamedTuple):
    """The size, in the caller's units, of one scaled unit of each input, state and output."""

    u: np.ndarray
    x: np.ndarray
    y: np.ndarray

    @classmethod
    def of(cls, model: CanonicalModel, u: np.ndarray, y: np.ndarray) -> Self:
        """Each state has the units of the output whose chain it belongs to."""
        indices = model.indices or (model.order,)
        x = [y[i] for k in range(model.order) for i, size in enumerate(indices) if k < size]
        return cls(u, np.array(x), y)

    def of_parameters(self, parameters: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The parameters in these units. Those that describe poles and zeros have none."""
        u, x, y = self
        factors = {
            "b": np.outer(x, 1 / u) if len(u) > 1 else x / u,
            "B": np.outer(x, 1 / u),
            "D": np.outer(y, 1 / u),
            "F": np.outer(y, 1 / x),
            "K": np.outer(x, 1 / y),
            "x0": x,
            "offset": y,
            "Gamma_scale": y,
            "Gamma_lower": y[np.tril_indices(len(y), -1)[0]],
        }
        return {name: value * factors.get(name, 1) for name, value in parameters.items()}

    def of_systems(self, systems: StateSpace, initial_spread: float) -> StateSpace:
        """A batch of systems in these units, with this scaled spread of the initial state."""
        u, x, y = self
        matrices = (
            systems.A * np.outer(x, 1 / x),
            systems.B * np.outer(x, 1 / u),
            systems.C * np.outer(y, 1 / x),
            systems.D * np.outer(y, 1 / u),
            systems.Sigma * np.outer(x, x),
            systems.Gamma * np.outer(y, y),
            np.broadcast_to(np.diag((initial_spread * x) ** 2), systems.P0.shape).copy(),
            systems.Omega * np.outer(x, y),
        )
        return StateSpace.tree_unflatten(None, matrices)


# Prior standard deviations, for signals scaled to unit spread.
_NUMERATOR, _OFFSET, _INITIAL_STATE, _GAIN = 2.0, 5.0, 10.0, 2.0
# Without this floor on the noise, exact data would have no posterior.
_LEAST_NOISE = 1e-7
# Beyond this, a form's prior distorts the fit, and the posterior is hard to sample.
_LARGEST_ENTRY = 10.0


@dataclass(frozen=True)
class Problem:
    """A model in scaled units with its data, and what it takes to undo the scaling."""

    model: CanonicalModel
    scaled: Records
    records: Records
    delay: tuple[int, ...]
    dt: float
    u_level: np.ndarray
    u_scale: np.ndarray
    y_level: np.ndarray
    y_scale: np.ndarray

    @property
    def log_jacobian(self) -> float:
        """What to add to a log density of the scaled outputs to get that of the given ones."""
        return -float(sum(np.sum(~np.isnan(y) * np.log(self.y_scale)) for _, y in self.scaled))

    def unscale(self, posterior: Posterior) -> Posterior:
        """The posterior of ``model`` on ``scaled``, in the caller's units."""
        units = Units.of(self.model, self.u_scale, self.y_scale)
        parameters = units.of_parameters(posterior.parameters)
        parameters["offset"] += self.y_level
        # A new record's initial state is unknown, however the fitted ones began.
        systems = units.of_systems(posterior.systems, _INITIAL_STATE)
        log_likelihood = posterior.statistics["log_likelihood"] + self.log_jacobian
        return replace(
            posterior,
            parameters=parameters,
            systems=systems,
            statistics={**posterior.statistics, "log_likelihood": log_likelihood},
            records=tuple(self.records),
            input_level=self.u_level,
            delay=self.delay,
            dt=self.dt,
            assumptions=replace(posterior.assumptions, prior=self.model.prior),
            judge=judge_model,
        )


def prepare(
    u: Any,
    y: Any,
    order: int,
    *,
    delay: Any = 0,
    dt: float = 1.0,
    prior: PolePrior | None = None,
    noise: str = "innovations",
    feedthrough: bool = False,
    initial: str | None = None,
    rest_input: Any = None,
    indices: tuple[int, ...] | None = None,
    skip: int = 0,
) -> Problem:
    """Check the arguments of ``fit``, and state its model.

    Unless the system starts at rest, outputs that depend on inputs from before the record are
    left out; ``skip`` leaves out at least that many, so that delays compete on the same samples.
    """
    records = as_records(u, y)
    order, dt = as_count("order", order, maximum=MAX_ORDER), as_positive("dt", dt)
    check_size(records, order)
    check_choice("noise", noise, ("innovations", "output-error"))
    feedthrough = as_switch("feedthrough", feedthrough)
    d_u, d_y = (signal.shape[1] for signal in records[0])
    delays = screening.as_delays(delay, d_u, min(len(y) for _, y in records))
    rest = screening.as_rest_input(initial, rest_input, records)
    if rest is None:
        first = max(*delays, skip)
        aligned = [(delayed(u, delays, u[0])[first:], y[first:]) for u, y in records]
    else:
        aligned = [(delayed(u, delays, rest), y) for u, y in records]
    all_u, all_y = (np.vstack(signals) for signals in zip(*aligned, strict=True))
    screening.screen_outputs(all_y, screening.channel_names("y", y, d_y))
    screening.screen_inputs(all_u, rest, screening.channel_names("u", u, d_u))
    per_state = d_y * (1 + (noise == "innovations")) + d_u + (rest is None) * len(records)
    unknowns = order * per_state + d_y * (d_y + 3) // 2 + feedthrough * d_u * d_y
    observed = int(np.sum(~np.isnan(all_y)))
    if observed <= unknowns:
        raise ValueError(
            f"y has too few samples for order {order}: {observed} usable values for {unknowns} "
            "unknowns. Lower the order, or give a longer record."
        )

    u_level = all_u.mean(axis=0) if rest is None else rest
    # At rest the operating point is where the output begins, which may be far from its mean.
    start = all_y[np.argmax(~np.isnan(all_y), axis=0), np.arange(d_y)]
    y_level = np.nanmean(all_y, axis=0) if rest is None else start
    u_scale, y_scale = screening.spread(all_u - u_level), screening.spread(all_y - y_level)
    scaled = [((u - u_level) / u_scale, (y - y_level) / y_scale) for u, y in aligned]
    if indices is None and d_y > 1:
        equal, coloured = generic_indices(order, d_y), noise == "innovations"
        indices = suitable_indices(scaled, equal, _LARGEST_ENTRY, coloured, feedthrough)
    Gamma = noises.Cholesky(dist.TruncatedNormal(0.0, 1.0, low=_LEAST_NOISE))
    innovations = noises.Innovations(Gamma, gain=dist.Normal(0.0, _GAIN))
    # With several outputs K is free, and a sampled start could cancel an exploding predictor.
    integrated = rest is None and d_y > 1 and noise == "innovations"
    model = CanonicalModel(
        order,
        inputs=d_u,
        outputs=d_y,
        form="observer" if d_y == 1 else "observability",
        prior=prior.in_steps_of(dt) if isinstance(prior, PolePrior) else prior,
        indices=indices,
        noise=innovations if noise == "innovations" else noises.Separate(0.0, Gamma),
        numerator=dist.Normal(0.0, _NUMERATOR),
        feedthrough=dist.Normal(0.0, _NUMERATOR) if feedthrough else None,
        offset=dist.Normal(0.0, _OFFSET),
        x0=dist.Normal(0.0, _INITIAL_STATE) if rest is None and not integrated else None,
        P0=_INITIAL_STATE**2 if integrated else 0.0,
    )
    return Problem(model, scaled, records, delays, dt, u_level, u_scale, y_level, y_scale)
