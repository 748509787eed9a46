"""What the draws say: which inputs have an effect, and how well its size is known."""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from lti_core._posterior.residuals import Residuals
from lti_core._posterior.result import Result
from lti_core._posterior.verdict import Finding

_DRAWS, _AGREEMENT = 500, 0.995


def idle_inputs(result: Result, output: int) -> np.ndarray:
    """For each input, whether the draws cannot tell its effect from zero."""
    few, u = result._thinned(_DRAWS), max((u for u, _ in result.records), key=len)
    A, total, C, D, *_ = few._plants(output)
    idle = np.abs(np.sign(D).mean(axis=0)) < _AGREEMENT
    # The step response after 1, 2, 4, … samples, up to the length of the record.
    for _ in range(max(len(y) for _, y in result.records).bit_length() + 1):
        idle &= np.abs(np.sign(D + (C[:, None] @ total)[:, 0]).mean(axis=0)) < _AGREEMENT
        if not idle.any():
            break
        total, A = total + A @ total, A @ A
    # A band-limited input fixes the response in its band, and may leave the step response open.
    for i in np.flatnonzero(idle):
        strongest = 1 + np.array([np.abs(np.fft.rfft(u[:, i]))[1:].argmax()])
        response = few._frequency_response(2 * np.pi * strongest / len(u))[:, 0, output, i]
        idle[i] = not np.abs(response.mean()) > 3 * response.std()
    return idle


def no_effect(result: Result, output: int, idle: np.ndarray) -> list[Finding]:
    labels, name = result.labels, result.labels.output(output)
    if idle.size and idle.all() and not result._is_driven(output):
        text = (
            f"No input explains any of {name}, so the gain and the times mean nothing. Check the "
            "columns and the delay, or move the input further and more often."
        )
        return [Finding("idle", text)]
    texts = (
        f"No effect of {labels.input(i)} on {name} can be told from zero, so its time constant "
        "and dead time mean nothing."
        for i in np.flatnonzero(idle).tolist()
    )
    return [Finding("idle", text, serious=False) for text in texts]


def vague_gains(result: Result, output: int, gains: np.ndarray, idle: np.ndarray) -> list[Finding]:
    """Whether it is open that the output settles, or a gain's interval is wider than the gain."""
    name, found = result.labels.output(output), []
    integrates = np.isinf(gains).any(axis=1)
    if 0.05 < integrates.mean() < 0.95:
        text = (
            f"The record cannot tell whether {name} settles: it integrates, with an infinite gain, "
            f"in {integrates.mean():.0%} of the draws. A longer record with steps both ways would "
            "tell; if you know, pass integrator=True or False."
        )
        found.append(Finding("integrator", text, serious=False))
    if integrates.mean() >= 0.5:
        return found
    u, y = (np.vstack(signals) for signals in zip(*result.records, strict=True))
    low, middle, high = np.quantile(gains[~integrates], [0.05, 0.5, 0.95], axis=0)
    # Without the signals' own ratio, a gain that is known to be near zero would count as unknown.
    ratio = np.nanstd(y[:, output]) / np.sqrt(np.mean((u - result.input_level) ** 2, axis=0))
    for i in np.flatnonzero(~idle & (high - low > np.maximum(np.abs(middle), ratio))).tolist():
        text = (
            f"The record hardly determines the gain from {result.labels.input(i)} to {name}, as "
            "its interval shows. If you need it, hold the input until the output settles."
        )
        if not result._began_at_rest:
            text += " If the system began at rest, give rest_input."
        found.append(Finding("gain", text, serious=False))
    return found


_FEWEST_ROWS, _MOST_ROWS, _MARGIN, _TIMES, _LAGS = 60, 1000, 5, 30, 16
_RIVAL = 3.0
_Columns = Callable[[np.ndarray], list[np.ndarray]]


class _LoadStep(NamedTuple):
    """Where the load seems to have changed, and the plant's gain if it did."""

    row: int
    gain: float
    sd: float
    """Of the errors that this leaves."""


class _Fit(NamedTuple):
    misfit: float
    errors: np.ndarray
    x: np.ndarray
    weights: np.ndarray


def load_step(residuals: Residuals, gains: np.ndarray) -> list[Finding]:
    """Whether draws with these ``gains`` take a change of load for the response to the step."""
    (u, y), *others = residuals.records
    if others or u.shape[1] != 1:
        return []
    step = _two_steps(u[:, 0], y[:, residuals.output], float(residuals.delays[0]))
    low, high = np.quantile(gains, [0.025, 0.975], method="nearest")
    # A second step that fits far worse than the draws do is no rival to them.
    if step is None or low <= step.gain <= high or step.sd > _RIVAL * residuals.noise_sd:
        return []
    text = (
        f"From about sample {step.row}, {residuals.labels.output(residuals.output)} moves as if "
        f"its load changed. If it did, the gain is about {step.gain:.3g}, which the interval "
        f"misses. One step cannot tell: keep to the first {step.row} samples, or repeat it in both "
        "directions."
    )
    return [Finding("load", text)]


def _two_steps(u: np.ndarray, y: np.ndarray, delay: float) -> _LoadStep | None:
    """For signals ``(T,)``; nothing, unless the input moves just once.

    After one move of the input, enough poles can take any later event for the plant's own doing.
    So a lag under two steps is compared with two poles, real or ringing, under one.
    """
    moves, seen = np.flatnonzero(np.diff(u)) + 1, np.flatnonzero(np.isfinite(y))
    if len(moves) != 1 or np.sum(seen > moves[0] + delay) < _FEWEST_ROWS:
        return None
    from scipy import optimize  # its import would outlast a quick fit

    rows, onset = seen[:: -(-len(seen) // _MOST_ROWS)], moves[0] + delay
    span = rows[-1] - onset

    def rise(rate: complex, start: float) -> np.ndarray:
        return 1 - np.exp(-rate * np.maximum(rows - start, 0))

    def two_poles(x: np.ndarray) -> list[np.ndarray]:
        return [rise(np.exp(x[1]), x[0]), rise(np.exp(x[2]), x[0])]

    def ringing(x: np.ndarray) -> list[np.ndarray]:
        both = rise(np.exp(x[1]) + 1j * np.exp(x[2]), x[0])
        return [both.real, both.imag]

    def two_steps(x: np.ndarray) -> list[np.ndarray]:
        return [rise(np.exp(x[1]), x[0]), rise(np.exp(x[1]), x[2])]

    def best(columns: _Columns, starts: Iterable[tuple[float, float]]) -> _Fit:
        def solved(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            table = np.nan_to_num(np.column_stack([np.ones(len(rows)), *columns(x)]))
            weights = np.linalg.lstsq(table, y[rows])[0]
            return y[rows] - table @ weights, weights

        points = (np.array([onset, *start]) for start in starts)
        x = min(points, key=lambda x: np.sum(solved(x)[0] ** 2))
        x = optimize.leastsq(lambda x: solved(x)[0], x, full_output=True)[0]
        errors, weights = solved(x)
        return _Fit(float(errors @ errors), errors, x, weights)

    rates = np.log(np.geomspace(1 / span, 1, _LAGS))
    times = np.linspace(onset + _MARGIN, rows[-1] - _MARGIN, _TIMES)
    alone = min(
        best(two_poles, itertools.combinations(rates, 2)).misfit,
        best(ringing, itertools.product(rates, rates)).misfit,
    )
    misfit, errors, x, weights = best(two_steps, itertools.product(rates, times))
    # Both have as many unknowns, but a step's time has more values to try.
    if not len(rows) * np.log(alone / misfit) > 2 * np.log(len(rows)) or x[2] < x[0] + _MARGIN:
        return None
    return _LoadStep(round(x[2]), float(weights[1] / (u[-1] - u[0])), float(errors.std()))
