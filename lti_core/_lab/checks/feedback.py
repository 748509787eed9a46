"""Whether an input is a controller's, by the reverse regression: of the input on the outputs."""

from typing import NamedTuple

import numpy as np

from lti_core._base.arguments import Records
from lti_core._base.regression import explained, lagged, misfit
from lti_core._lab.checks.correlation import (
    CLEAR_PEAK,
    correlation_peaks,
    excerpt,
    prewhitened,
    standardised,
)
from lti_core._lab.checks.rough import LEAST_ROWS, Search, Shape, best_of, reflected
from lti_core._posterior.overview import Labels
from lti_core._posterior.residuals import is_stepped, resolution
from lti_core._posterior.verdict import Finding, percent

# What comes from outside the loop must have this many times the power of the log's rounding.
_ROUNDINGS = 3
# A log is coarse if its rounding hides this share of the input.
_COARSE = 0.1
_OWN_LAGS, _MEMORY_LAGS, _ANSWER_LAGS, _LEVEL, _MOSTLY = 10, 20, 6, 1e-4, 0.3
# Limits on the end of a step response, over its first move.
_VANISHES, _FADES, _STAYS = 0.1, 0.7, 1.5


def may_be_fed_back(x: np.ndarray) -> bool:
    """Whether an input could be a linear controller's: it is neither stepped nor white."""
    lags = min(_OWN_LAGS, len(x) // 5)
    table = np.column_stack([x - x.mean(), lagged(x - x.mean(), range(1, lags + 1))])
    fits = (misfit(table.T @ table, count) for count in (0, lags))
    return not is_stepped(x) and explained(next(fits), next(fits), len(x), 1e-3) > 0


def feedback(records: Records, labels: Labels, feedthrough: bool = False) -> list[Finding]:
    """Whether an input follows the outputs, and the rest of it has no effect on them.

    A loop whose set point moves passes. With ``feedthrough``, an input and an output that move
    together in one sample are taken to be the plant's doing.
    """
    inputs, found = records[0][0].shape[1], []
    # One record with excitation from outside is enough.
    longest = sorted(records, key=lambda record: -len(record[0]))[:5]
    pieces = [(u[rows], y[rows]) for u, y in longest for _, rows in [excerpt([(u, y)])]]
    for i in range(inputs):
        if share := min(_share_fed_back(u, y, i, feedthrough) for u, y in pieces):
            text = (
                f"In this record {labels.input(i)} is feedback from the output, which predicts "
                f"{percent(share)} of its moves, and too little from outside excites "
                "the loop. So the record does not determine the plant. Record again while you move "
                "the set point, or add a test signal to the input. (If no controller ran, check "
                "that the columns are neither swapped nor shifted, or pass feedthrough=True.)"
            )
            found.append(Finding("feedback", text))
    return found


class _Law(NamedTuple):
    """One input as a controller would set it: ``memory u = Σ answer y + outside``, standardised."""

    unforeseen: float
    """The share of the input that the inputs' own past leaves unexplained."""
    delayed: float
    """The share of that which earlier outputs explain; 0 if it may be chance."""
    share: float
    """The same, with the outputs of the same sample."""
    memory: np.ndarray
    answers: np.ndarray
    outside: np.ndarray


def _law(u: np.ndarray, y: np.ndarray, i: int, far: int, feedthrough: bool) -> _Law:
    inputs, outputs, near = standardised(u), standardised(y), min(far, _ANSWER_LAGS)
    seen, late = np.isfinite(y).all(axis=1), np.arange(len(y)) >= far
    used = (np.convolve(seen, np.ones(near + 1))[: len(y)] > near) & late
    used = used if used.sum() >= len(y) / 2 else seen & late
    own = np.column_stack([np.ones(len(u)), *(lagged(x, range(1, far + 1)) for x in inputs.T)])
    past = np.hstack([lagged(x, range(1, near + 1)) for x in outputs.T])
    table = np.c_[inputs[:, i], own, past, outputs][used]
    counts = np.cumsum([own.shape[1], past.shape[1], y.shape[1]])
    alone, before, at_once = (misfit(table.T @ table, count) for count in counts)
    delayed = explained(alone, before, used.sum(), _LEVEL)
    # Feedthrough also ties a sample's input to its output.
    instant = 0.0 if feedthrough else explained(alone, at_once, used.sum(), _LEVEL)
    count, weights, outside = counts[2 if instant else 1], np.zeros(counts[2]), np.zeros(len(u))
    weights[:count] = np.linalg.lstsq(table[:, 1 : 1 + count], table[:, 0], rcond=1e-10)[0]
    outside[used] = table[:, 0] - table[:, 1:] @ weights
    memory = np.r_[1, -weights[1 + i * far : 1 + (i + 1) * far]]
    earlier = weights[counts[0] : counts[1]].reshape(-1, near)
    answers = np.column_stack([weights[counts[1] :], earlier])
    return _Law(alone[0], delayed, max(delayed, instant), memory, answers, outside)


def _share_fed_back(u: np.ndarray, y: np.ndarray, i: int, feedthrough: bool) -> float:
    """The share of an input's innovations that the outputs explain; 0 if the loop is excited."""
    y = y[:, np.isfinite(y).mean(axis=0) > 0.5]
    far = min(_MEMORY_LAGS, len(u) // (5 * (u.shape[1] + y.shape[1])))
    if len(u) < LEAST_ROWS or far < 2 or not y.size or is_stepped(u[:, i]):
        return 0.0
    law = _law(u, y, i, far, feedthrough)
    # The past of a sweep foretells nearly all of it, and any output helps a little with the rest.
    if not law.share or law.unforeseen < (1e-3 if law.share < 0.9 else 1e-9):
        return 0.0
    # The controller saw more digits than the log has, and that is no signal from outside.
    steps, power = np.array([resolution(x) / np.nanstd(x) for x in y.T]), np.mean(law.outside**2)
    excited = power > _ROUNDINGS * (np.sum((law.answers.T * steps) ** 2) / 12 / law.share + 1e-12)
    if excited and law.share < _MOSTLY:
        return 0.0
    for x, answer in zip(standardised(y).T, law.answers, strict=True):
        if _share_driven(standardised(u)[:, i], x, law.outside, law.memory, answer) > 0.5:
            return 0.0
        if excited and correlation_peaks(law.outside, prewhitened(x))[0][0] > CLEAR_PEAK:
            return 0.0
    # A coarse log spoils the rough fits below.
    if law.delayed >= _MOSTLY or (not excited and (law.delayed or power > _COARSE)):
        return law.share
    # Within one sample, a controller and feedthrough look alike. But the step response of a
    # controller's inverse jumps, and then fades or stays. A white input is seldom a controller's.
    searches = [Search(u, x, i) for x in y.T]
    trials = (best_of([s.fit(Shape(n, 0, True)) for n in (1, 2, 3)]) for s in searches)
    most = _STAYS
    if not may_be_fed_back(u[:, i]):
        most = _VANISHES if excited else _FADES if power < 1e-10 else _STAYS
    return law.share if max(abs(trial.build_up) for trial in trials) <= most else 0.0


def _share_driven(
    u: np.ndarray, y: np.ndarray, outside: np.ndarray, memory: np.ndarray, answer: np.ndarray
) -> float:
    """The share of ``y`` that ``outside`` explains, where ``memory u = answer y + outside``."""
    from scipy import signal

    lags = len(memory) - 1
    table = np.column_stack(
        [lagged(np.c_[y, u], range(1, lags + 1)).reshape(len(y), -1), 1 + 0 * y]
    )
    own, drive = np.linalg.lstsq(table[lags:], y[lags:], rcond=1e-10)[0][:-1].reshape(2, -1)
    series = np.polynomial.polynomial
    drive = np.r_[0, drive]
    loop = series.polysub(np.convolve(memory, np.r_[1, -own]), np.convolve(drive, answer))
    response = signal.lfilter(drive, reflected(loop), outside)[lags:]
    return float(1 - np.var(y[lags:] - response) / np.var(y[lags:]))
