"""What the input leaves unexplained in a record: an unknown start, drift and noise.

Each draw makes these a small state-space model, which a Kalman filter follows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from lti_core._lab.averaging.results.draws import UNKNOWN_STATE, OutputDraws
from lti_core._likelihood.batch_filter import Models, blocks, forecast, one_step, recursion

# Beyond this growth a free response would drown the others. So many numbers are held at once.
_MOST_GROWTH, _AT_ONCE = 1e6, 2**22


class Disturbance(NamedTuple):
    """``h·x + N(0, white)``, where ``x ← F x + N(0, Q)`` is ``N(0, P0)`` in sample ``first``."""

    F: np.ndarray
    Q: np.ndarray
    h: np.ndarray
    P0: np.ndarray
    white: np.ndarray
    first: np.ndarray


def disturbance(draws: OutputDraws) -> tuple[Disturbance, np.ndarray]:
    """States for the poles, the noise, a level and a slope; and which of them each draw uses."""
    count, n, m = len(draws.A), draws.order.max(), draws.h.shape[1]
    F, Q, P0 = np.zeros((3, count, n + m + 2, n + m + 2))
    poles, noise = np.arange(n), slice(n, n + m)
    F[:, :n, :n], F[:, noise, noise], F[:, -2:, -2:] = draws.A[:, :n, :n], draws.F, np.tri(2).T
    Q[:, noise, noise], P0[:, noise, noise] = draws.Q, draws.P0
    h = np.hstack([draws.C[:, :n], draws.h, np.tile([1.0, 0.0], (count, 1))])
    visibility = np.sum(draws.C[:, :n] ** 2, axis=1) + (draws.order == 0)
    P0[:, poles, poles] = (draws.reach**2 / visibility)[:, None]
    P0[:, -2, -2], P0[:, -1, -1] = draws.reach**2, (2 * draws.slope) ** 2
    used = np.column_stack(
        [
            poles < draws.order[:, None],
            np.arange(m) < (draws.noise_order + draws.wander)[:, None],
            draws.integrates | draws.drifts,
            draws.slope != 0,
        ]
    )
    both, first = used[:, None] & used[:, :, None], np.ceil(draws.delay.max(axis=1, initial=0))
    return Disturbance(F * both, Q * both, h * used, P0 * both, draws.white, first), used


def _groups(draws: OutputDraws) -> Iterator[tuple[np.ndarray, Models, np.ndarray]]:
    """Draws with the same number of states, their models without the unused ones, and ``first``."""
    whole, used = disturbance(draws)
    sizes = used.sum(axis=1)
    for size in np.unique(sizes):
        rows = np.flatnonzero(sizes == size)
        kept = np.argsort(~used[rows], axis=1, kind="stable")[:, :size]
        square = rows[:, None, None], kept[:, :, None], kept[:, None]
        M = np.concatenate([whole.h[rows[:, None], kept][:, None], whole.F[square]], axis=1)
        W = block_diag(whole.white[rows, None, None], whole.Q[square])
        x0, level = np.zeros((len(rows), size)), np.zeros((len(rows), 1))
        yield rows, Models(M, M[:, :, :0], W, x0, whole.P0[square], level), whole.first[rows]


def _as_signals(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """No input, and ``errors`` as the one output."""
    return np.zeros((1, 0, errors.shape[1])), errors[:, None]


def predicted(draws: OutputDraws, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each of ``errors``, ``(draws, T)``, given those before it."""
    means, variances = np.empty((2, len(errors), 1, errors.shape[1]))
    for rows, models, first in _groups(draws):
        means[rows], variances[rows] = one_step(models, *_as_signals(errors[rows]), first)
    return means[:, 0], variances[:, 0]


def standardised_innovations(draw: OutputDraws, errors: np.ndarray) -> np.ndarray:
    """For one draw and its ``errors``, ``(T,)``; NaN in the samples that only find the state."""
    mean, variance = predicted(draw, errors[None])
    innovations = ((errors - mean) / np.sqrt(variance))[0]
    innovations[: int(np.ceil(draw.delay.max(initial=0))) + draw.order[0] + 1] = np.nan
    return innovations


def continued(
    draws: OutputDraws, errors: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """``(draws, count)``: random continuations of ``errors``."""
    paths = np.empty((len(errors), count))
    for rows, models, first in _groups(draws):
        no_input = np.zeros((1, 0, errors.shape[1] + count))
        paths[rows] = forecast(models, no_input, errors[rows, None], rng, first)[:, 0]
    return paths


def transients(draws: OutputDraws, errors: np.ndarray, count: int) -> np.ndarray:
    """``(draws, count)``: where the start is unknown, the free response that fits ``errors``."""
    found, n = np.zeros((len(errors), count)), draws.order.max()
    seen = np.flatnonzero(np.isfinite(errors[0]))
    in_range = np.abs(draws.poles).max(axis=1, initial=0) ** count < _MOST_GROWTH
    unknown = np.flatnonzero(((draws.start == UNKNOWN_STATE) | (draws.unstable > 0)) & in_range)
    for rows in np.array_split(unknown, 1 + len(unknown) * count * (n + 1) // _AT_ONCE):
        start, still = draws.C[rows, :n, None], np.zeros((len(rows), n, count - 1))
        # A level that drifts was set with the transient still in the errors, so it may move too.
        level = np.ones((len(rows), 1, count)) * draws.drifts[rows, None, None]
        free = np.hstack([recursion(draws.A[rows, :n, :n].mT, still, start), level])
        weights = errors[rows][:, None, seen] @ np.linalg.pinv(free[:, :, seen], rtol=1e-8)
        found[rows] = (weights @ free)[:, 0]
    return found


def left_out(draw: OutputDraws, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For one draw: how far each of ``errors``, ``(T,)``, is from what all the others predict.

    Also returns the standard deviation of that. Both are NaN in the samples that are not used.
    """
    ((_, models, first),) = _groups(draw)
    h, F = models.M[0, 0], models.M[0, 1:]
    r, N, (scores, precisions) = 0 * h, 0 * F, np.full((2, len(errors)), np.nan)
    for block in reversed(list(blocks(models, *_as_signals(errors[None]), first))):
        variance, gain = block.variances[0, 0], block.gain[0, :, 0]
        closed = F - np.outer(gain, h)
        for t in reversed(range(block.rows.start, block.rows.stop)):
            if np.isnan(errors[t]) or t < first[0]:
                r, N = r @ F, F.T @ N @ F
                continue
            scores[t] = (errors[t] - block.means[0, 0, t - block.rows.start]) / variance - gain @ r
            precisions[t] = 1 / variance + max(gain @ N @ gain, 0)
            r, N = h * scores[t] + r @ F, np.outer(h, h) / variance + closed.T @ N @ closed
    return scores / precisions, precisions**-0.5


def held_on(
    paths: np.ndarray, y: np.ndarray, stale: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """``paths``, ``(draws, T)``, as if logged after ``y``, whose ``stale`` samples repeat.

    Each reading stands as long as one of those in ``y`` did, picked at random.
    """
    fresh = np.flatnonzero(np.isfinite(y) & ~stale)
    # A gap may hide a fresh reading, and so may the time before the record.
    begun = np.isfinite(np.r_[np.nan, y][fresh[:-1]])
    stands = np.diff(fresh)[begun & (np.diff(np.cumsum(np.isnan(y))[fresh]) == 0)]
    if not stale.any() or not len(stands):
        return paths
    (count, rows), stood = paths.shape, len(y) - fresh[-1]
    waits = rng.choice(stands, (count, rows // stands.min() + 1))
    left = stands[stands >= stood] - stood
    waits[:, 0] = 1 + (rng.choice(left, count) if len(left) else 0)
    # Time 0 is the last reading of y, and a spare time collects those that come too late.
    times, latest = np.minimum(np.cumsum(waits, axis=1), rows + 1), np.zeros((count, rows + 2), int)
    np.put_along_axis(latest, times, times, axis=1)
    readings = np.column_stack([np.full(count, y[fresh[-1]]), paths])
    return np.take_along_axis(readings, np.maximum.accumulate(latest, axis=1)[:, 1:-1], axis=1)
