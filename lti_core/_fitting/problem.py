"""Measured data made ready for a model: checked, delayed and scaled; and the way back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lti_core import noise as noises
from lti_core._base.arguments import as_array, as_count, as_positive, as_records, check_choice
from lti_core._base.ppl import dist
from lti_core._fitting.sample import check_size
from lti_core._inference.canonical_model import CanonicalModel
from lti_core._inference.model import MAX_ORDER
from lti_core._inference.target import Records
from lti_core._likelihood.responses import delayed
from lti_core._results.posterior import Posterior
from lti_core._systems.state_space import StateSpace
from lti_core.priors import PolePrior

# Prior standard deviations, for signals scaled to unit spread.
_NUMERATOR, _OFFSET, _INITIAL_STATE, _GAIN = 2.0, 5.0, 10.0, 2.0
# Without this floor on the noise, exact data would have no posterior.
_LEAST_NOISE = 1e-7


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

    @property
    def at_rest(self) -> bool:
        """Whether the records began in the steady state."""
        return self.model.x0 is None and not self.model.P0

    def unscale(self, posterior: Posterior) -> Posterior:
        """The posterior of ``model`` on ``scaled``, in the caller's units."""
        u, y, order = self.u_scale, self.y_scale, self.model.order
        indices = self.model.indices or (order,)
        # Each state has the units of the output whose chain it belongs to.
        x = np.array([y[i] for k in range(order) for i, size in enumerate(indices) if k < size])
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
        parameters = {k: value * factors.get(k, 1.0) for k, value in posterior.parameters.items()}
        parameters["offset"] += self.y_level
        old = posterior.systems
        # A new record's initial state is unknown, however the fitted ones began.
        P0 = np.broadcast_to(np.diag((_INITIAL_STATE * x) ** 2), old.P0.shape).copy()
        matrices = (
            old.A * np.outer(x, 1 / x),
            old.B * factors["B"],
            old.C * factors["F"],
            old.D * factors["D"],
            old.Sigma * np.outer(x, x),
            old.Gamma * np.outer(y, y),
            P0,
            old.Omega * np.outer(x, y),
        )
        log_likelihood = posterior.statistics["log_likelihood"] + self.log_jacobian
        return replace(
            posterior,
            parameters=parameters,
            systems=StateSpace.tree_unflatten(None, matrices),
            statistics={**posterior.statistics, "log_likelihood": log_likelihood},
            records=tuple(self.records),
            input_level=self.u_level,
            delay=self.delay,
            dt=self.dt,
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
    left out; ``skip`` leaves out at least that many, so that delays compete on the same rows.
    """
    records = as_records(u, y)
    order, dt = as_count("order", order, maximum=MAX_ORDER), as_positive("dt", dt)
    check_size(records, order)
    check_choice("noise", noise, ("innovations", "output-error"))
    if not isinstance(feedthrough, bool | np.bool_):
        raise ValueError(f"feedthrough must be True or False, not {feedthrough!r}.")
    d_u, d_y = (signal.shape[1] for signal in records[0])
    delays = _as_delays(delay, d_u, min(len(y) for _, y in records))
    rest = _rest_input(initial, rest_input, records)
    if rest is None:
        first = max(*delays, skip)
        aligned = [(delayed(u, delays, u[0])[first:], y[first:]) for u, y in records]
    else:
        aligned = [(delayed(u, delays, rest), y) for u, y in records]
    all_u, all_y = (np.vstack(signals) for signals in zip(*aligned, strict=True))
    _check_outputs(all_y, _names("y", y, d_y))
    _check_inputs(all_u, rest, _names("u", u, d_u))

    u_level = all_u.mean(axis=0) if rest is None else rest
    # At rest the operating point is where the output begins, which may be far from its mean.
    start = all_y[np.argmax(~np.isnan(all_y), axis=0), np.arange(d_y)]
    y_level = np.nanmean(all_y, axis=0) if rest is None else start
    u_scale, y_scale = _spread(all_u - u_level), _spread(all_y - y_level)
    Gamma = noises.Cholesky(dist.TruncatedNormal(0.0, 1.0, low=_LEAST_NOISE))
    innovations = noises.Innovations(Gamma, gain=dist.Normal(0.0, _GAIN))
    # With several outputs K is free, and a sampled start could cancel an exploding predictor.
    integrated = rest is None and d_y > 1 and noise == "innovations"
    model = CanonicalModel(
        order,
        inputs=d_u,
        outputs=d_y,
        form="observer" if d_y == 1 else "observability",
        prior=prior._in_steps_of(dt) if isinstance(prior, PolePrior) else prior,
        indices=indices,
        noise=innovations if noise == "innovations" else noises.Separate(0.0, Gamma),
        numerator=dist.Normal(0.0, _NUMERATOR),
        feedthrough=dist.Normal(0.0, _NUMERATOR) if feedthrough else None,
        offset=dist.Normal(0.0, _OFFSET),
        x0=dist.Normal(0.0, _INITIAL_STATE) if rest is None and not integrated else None,
        P0=_INITIAL_STATE**2 if integrated else 0.0,
    )
    per_state = d_y * (1 + (noise == "innovations")) + d_u + (rest is None) * len(records)
    unknowns = order * per_state + d_y * (d_y + 3) // 2 + feedthrough * d_u * d_y
    observed = int(np.sum(~np.isnan(all_y)))
    if observed <= unknowns:
        raise ValueError(
            f"y has too few rows for order {order}: {observed} usable values for {unknowns} "
            "unknowns. Lower the order, or give a longer record."
        )
    scaled = [((u - u_level) / u_scale, (y - y_level) / y_scale) for u, y in aligned]
    return Problem(model, scaled, records, delays, dt, u_level, u_scale, y_level, y_scale)


def _spread(deviations: np.ndarray) -> np.ndarray:
    return np.sqrt(np.nanmean(deviations**2, axis=0))


def _as_delays(delay: Any, inputs: int, rows: int) -> tuple[int, ...]:
    given = [delay] * inputs if np.ndim(delay) == 0 else list(delay)
    if len(given) != inputs:
        raise ValueError(f"delay must be one integer or {inputs}, one an input, not {len(given)}.")
    delays = tuple(as_count("delay", lag, minimum=0) for lag in given)
    if max(delays) and max(delays) >= rows - 1:
        raise ValueError(f"delay is {max(delays)} samples, but a record has only {rows} rows.")
    return delays


def _rest_input(initial: str | None, rest_input: Any, records: Records) -> np.ndarray | None:
    """The input at which the system rested, or ``None`` if its initial state is unknown."""
    if initial is None:
        initial = "unknown" if rest_input is None else "rest"
    check_choice("initial", initial, ("unknown", "rest"))
    first = records[0][0][0]
    if initial == "unknown":
        if rest_input is not None:
            raise ValueError("rest_input says that the system rested, but initial is 'unknown'.")
        return None
    if rest_input is None:
        if any((u[0] != first).any() for u, _ in records):
            raise ValueError("The records begin at different inputs, so give rest_input.")
        return first
    level = as_array("rest_input", rest_input)
    if level.shape not in ((), first.shape):
        raise ValueError(f"rest_input must be a number or have shape {first.shape}.")
    return level + np.zeros_like(first)


def _names(argument: str, given: Any, count: int) -> list[str]:
    """How an error names each channel: by its column's name where it has one."""
    given = given[0] if isinstance(given, list | tuple) else given
    labels = getattr(given, "columns", None)
    labels = [getattr(given, "name", None)] if labels is None else list(labels)
    if len(labels) == count and None not in labels:
        return [f"{argument} column {label!r}" for label in labels]
    return [argument] if count == 1 else [f"{argument} column {k}" for k in range(count)]


def _is_constant(values: np.ndarray) -> bool:
    return bool(np.ptp(values) <= 1e-13 * np.abs(values).max())


def _check_range(name: str, values: np.ndarray) -> None:
    # Variances, and products of them, must stay within floating point.
    if not 1e-50 < np.ptp(values) < 1e50:
        raise ValueError(
            f"{name} spans {np.ptp(values):.1e}, outside 1e-50 to 1e50. Change its units, or look "
            "for a code that stands for a missing value."
        )


def _collinear(columns: np.ndarray) -> bool:
    centred = columns - columns.mean(axis=0)
    return bool(np.linalg.matrix_rank(centred / _spread(centred), rtol=1e-10) < min(centred.shape))


def _check_outputs(y: np.ndarray, names: list[str]) -> None:
    for name, column in zip(names, y.T, strict=True):
        if np.isnan(column).all():
            raise ValueError(
                f"{name} holds no usable observation: all its values are missing (NaN)."
            )
        if _is_constant(column[~np.isnan(column)]):
            raise ValueError(f"{name} is constant, so there is no response to fit.")
        _check_range(name, column[~np.isnan(column)])
    complete = y[~np.isnan(y).any(axis=1)]
    if len(complete) > 2 * len(names) and np.ptp(complete, axis=0).all() and _collinear(complete):
        raise ValueError(
            f"The outputs ({', '.join(names)}) move together exactly, noise and all. Leave one out."
        )


def _check_inputs(u: np.ndarray, rest: np.ndarray | None, names: list[str]) -> None:
    seen = u if rest is None else np.vstack([rest, u])
    for name, column in zip(names, seen.T, strict=True):
        if _is_constant(column):
            raise ValueError(
                f"{name} is constant at {column[0] + 0.0:g}, so its effect cannot be told from an "
                "offset. Leave it out; or, if it stepped there as the record began, say at what "
                "level the system was at rest before, such as rest_input=0."
            )
        _check_range(name, column)
    if _collinear(seen):
        raise ValueError(
            f"The inputs ({', '.join(names)}) move together exactly, so their effects cannot be "
            "told apart. Leave one out."
        )
