"""Readings to set aside: faults of the sensor, and outliers that the model cannot account for."""

import numpy as np
from scipy import ndimage

from lti_core._base.arguments import Records
from lti_core._lab.averaging.results.disturbance import left_out
from lti_core._lab.averaging.results.draws import OutputDraws
from lti_core._lab.checks.sensor import clipped_rows
from lti_core._lab.checks.slow_sensor import interpolated_rows, stale_rows

# Gaussian noise goes this far once in a hundred million rows.
_OUTLYING, _MOST_ROUNDS = 5.7, 20
# An output with no more levels than this may well sit at its extremes.
_FEW_LEVELS = 10
_RARE, _FEW_SPIKES = 0.02, 5
_BEND = [-0.5, 1, -0.5]


def sensor_faults(records: Records, j: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each record, where output ``j`` is no fresh reading, and where it sits at a limit."""
    between = stale_rows(records, j, interpolated_rows)
    held = list(map(np.logical_or, stale_rows(records, j), between))
    # An error code is the greatest value too, but no limit.
    pairs = zip(records, held, strict=True)
    readings = [np.where(mask | suspects(y[:, j]), np.nan, y[:, j]) for (_, y), mask in pairs]
    y = np.concatenate(readings)
    clipped = clipped_rows(y, np.nanmin(y)) | clipped_rows(y, np.nanmax(y))
    clipped &= len(np.unique(y[~clipped])) > _FEW_LEVELS
    return list(zip(held, np.split(clipped, np.cumsum(list(map(len, held)))[:-1]), strict=True))


def _from_neighbours(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each reading's distance from the median of seven, and from the mean of the two beside it."""
    seen, distances = np.isfinite(y), np.zeros((2, len(y)))
    if seen.sum() > 1:
        distances[0, seen] = y[seen] - ndimage.median_filter(y[seen], 7, mode="mirror")
        distances[1, seen] = ndimage.convolve1d(y[seen], _BEND, mode="mirror")
    return np.abs(distances[0]), np.abs(distances[1])


def suspects(y: np.ndarray) -> np.ndarray:
    """Spikes, and a far value that repeats, which is a code. A first fit goes without them."""
    seen = np.isfinite(y)
    if seen.sum() < 20:
        return np.zeros(len(y), bool)
    spikes, bends = _from_neighbours(y)
    low, high = np.quantile(y[seen], [0.1, 0.9])
    usual = np.quantile(bends[seen], 0.7)
    found = spikes > max(8 * usual, 0.3 * (high - low))
    # Beside a large response, a spike may be small and yet pass for the response to a lone step.
    # A slope sets a spike's neighbours and the record's ends off their medians too.
    level = y.copy()
    level[seen] -= np.cumsum(np.r_[0, ndimage.median_filter(np.diff(y[seen]), 7)])
    small = np.minimum(spikes, _from_neighbours(level)[0]) > 5 * usual
    if small.sum() <= max(_RARE * len(y), _FEW_SPIKES):
        found |= small
    far = y[(y < low - 5 * (high - low)) | (y > high + 5 * (high - low))]
    levels, repeats = np.unique(far, return_counts=True)
    found |= np.isin(y, levels[repeats > 1])
    rest = y[seen & ~found]
    return found if len(rest) > 0.8 * seen.sum() and np.ptp(rest) > 0 else np.zeros(len(y), bool)


def reproduced(simulated: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Where a simulation takes away most of a reading's distance from its neighbours."""
    return _from_neighbours(y - simulated)[0] < _from_neighbours(y)[0] / 2


def confirmed_outliers(
    draws: OutputDraws, simulated: np.ndarray, y: np.ndarray, suspected: np.ndarray
) -> np.ndarray:
    """Rows far from what all other rows predict, under a likely one of ``draws``.

    Where the model is merely poor, whole stretches are off and the record itself looks smooth.
    Such rows stay, so that they widen the intervals.
    """
    best = _judge(draws, suspected)
    errors, outliers = y - simulated[best], np.zeros(len(y), bool)
    # How much the draws disagree about each row, beyond what they do about the rows beside it.
    doubt = ndimage.convolve1d(simulated - simulated[best], _BEND, mode="mirror").std(axis=0)
    stands_out = np.maximum(*_from_neighbours(y))
    for turn in range(_MOST_ROUNDS):
        distances, spreads = left_out(draws.take([best]), np.where(outliers, np.nan, errors))
        if not turn:
            unjudged = suspected & np.isnan(distances)
        scores = np.abs(distances) / np.hypot(spreads, doubt)
        judged = np.isfinite(scores)
        # A suspect's own neighbours may be suspects.
        usual = _local_spread(scores, judged & ~suspected)
        eligible = judged & (suspected | (stands_out > np.abs(distances) / 2))
        scores = np.where(eligible, scores, 0)
        # An outlier drags its neighbours' predictions with it, so the worst go first.
        worst = scores > 0.8 * ndimage.maximum_filter1d(scores, 101)
        found = worst & (scores > _OUTLYING * usual) & (scores > 1e-3 * scores.max())
        if not found.any():
            break
        outliers |= found
    return outliers | unjudged


def _local_spread(scores: np.ndarray, calm: np.ndarray) -> np.ndarray:
    """A robust running standard deviation of the ``calm`` scores, and at least 1."""
    if calm.sum() < 2:
        return np.ones(len(scores))
    # Seven in ten absolute normal scores are below 1.04.
    local = ndimage.percentile_filter(scores[calm], 70, 41, mode="mirror") / 1.04
    return np.maximum(np.interp(np.arange(len(scores)), np.flatnonzero(calm), local), 1)


def _judge(draws: OutputDraws, suspected: np.ndarray) -> int:
    """Of the likelier half, the best draw among those that can clear the most suspects.

    A steep start looks like a spike, and a draw cannot judge the rows within its delay.
    """
    blind = np.searchsorted(np.flatnonzero(suspected), draws.delay.max(axis=1, initial=0))
    heights = draws.log_likelihood
    return int(np.lexsort((-heights, blind, heights < np.median(heights)))[0])
