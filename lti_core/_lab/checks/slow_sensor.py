"""A sensor that is slower than the log, whose readings were held or joined by straight lines."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lti_core._base.arguments import Records
from lti_core._base.regression import interpolated, residual
from lti_core._posterior.overview import Labels
from lti_core._posterior.residuals import resolution
from lti_core._posterior.verdict import Finding

# So many jumps or corners make a pattern, if no more than this share of them break it.
_ENOUGH, _STRAY = 10, 0.1
# In steps of the rounding. It moves a point off its line by up to 1, and bends the line by up to 2.
_OFF_LINE, _CLEAR = 1.01, 2.5
# Lines that follow a smooth curve to within a step bend by about 8 where they meet. Those between
# irregular readings must bend by this much, at this share of their knots.
_SHARP, _SHARP_SHARE = 20, 0.2
# Rounding may move this share of the corners by a sample. Of an input's steps, most still show.
_MISPLACED, _MOST = 0.25, 0.6
_LONGEST_PERIOD, _LONGEST_LINE = 100, 1000


class Stale(NamedTuple):
    """What a slow sensor has left in one output."""

    rows: np.ndarray
    """For each sample, whether it is no fresh reading."""
    changes: np.ndarray
    """The samples at which the output jumps or has a corner."""


def repeated_rows(y: np.ndarray) -> Stale | None:
    """The samples of one output, ``(T,)``, that only repeat a reading.

    A coarse sensor repeats itself too, but at no fixed period, and then moves by one level.
    """
    seen = np.flatnonzero(np.isfinite(y))
    moves, repeats = np.diff(y[seen]), np.zeros(len(y), bool)
    changes = np.flatnonzero(moves)
    if len(changes) < _ENOUGH:
        return None
    repeats[seen[1:]] = moves == 0
    # Only readings that stand show the sensor's levels, for a stray one may lie between them.
    level = resolution(y[repeats])
    stands, jumps = np.diff(changes), np.abs(moves[changes]) / level
    periodic = np.gcd.reduce(np.diff(seen[changes + 1])) > np.gcd.reduce(np.diff(seen))
    abrupt = (stands > 1) & (np.minimum(jumps[1:], jumps[:-1]) > _CLEAR)
    if (periodic and np.ptp(moves[changes]) > level / 2) or abrupt.mean() > 0.3:
        return Stale(repeats, seen[changes + 1])
    return None


def interpolated_rows(y: np.ndarray) -> Stale | None:
    """The samples of one output, ``(T,)``, that lie on straight lines between its readings."""
    if np.isfinite(np.diff(y, 2)).sum() < 3 * _ENOUGH:
        return None
    # Rounding may be coarsest for the largest readings.
    level = resolution(y[np.abs(y) >= np.nanquantile(np.abs(y), 0.9)])
    steps = y / (level if np.isfinite(level) else resolution(y))
    if np.nanquantile(np.abs(np.diff(steps, 2)), 0.25) > _CLEAR:
        return None
    return _at_fixed_period(steps) or _at_any_times(steps)


def _at_fixed_period(y: np.ndarray) -> Stale | None:
    """Lines between readings a whole number of samples apart; ``y`` is in steps of its rounding.

    Over half a period to either side, such lines bend most at a reading and not at all between two.
    A smooth curve, or noise, bends alike at every phase.
    """
    for period in range(min(len(y) // _ENOUGH, _LONGEST_PERIOD), 1, -1):
        half, phases = period // 2, np.arange(len(y)) % period
        bends = np.pad(np.nan_to_num(y[2 * half :] - 2 * y[half:-half] + y[: -2 * half]), half)
        fresh, clear = phases == np.argmax(np.bincount(phases, bends**2)), np.abs(bends) > _CLEAR
        corners, midway = np.flatnonzero(fresh & clear), np.sum(np.roll(fresh, half) & clear)
        if len(corners) >= _ENOUGH and midway <= _STRAY * len(corners):
            off = np.abs(y - interpolated(np.where(fresh, y, np.nan)[:, None])[:, 0])
            if np.nanquantile(off[corners[0] : corners[-1]], 0.99) < _OFF_LINE:
                return Stale(np.isfinite(y) & ~fresh, corners)
    return None


def _at_any_times(y: np.ndarray) -> Stale | None:
    """Likewise for irregular readings. With no period to go by, their corners must be sharper."""
    seen = np.flatnonzero(np.isfinite(y))
    knots = _knots(seen, y[seen])
    times = seen[knots]
    lengths, slopes = np.diff(times), np.diff(y[times]) / np.diff(times)
    # A reading that falls between two samples makes a knot of both.
    lines = np.flatnonzero(np.diff(knots) > 1)
    before, after = lines[:-1], lines[1:]
    bends = np.abs(slopes[after] - slopes[before]) * np.minimum(lengths[before], lengths[after])
    corners = times[after[(after - before <= 2) & (bends > _SHARP)]]
    if len(corners) < max(_ENOUGH, _SHARP_SHARE * len(knots)):
        return None
    # Of two such knots, the nearer to the reading turns more.
    turns = np.r_[0, np.abs(np.diff(slopes)), 0]
    pairs = np.flatnonzero(np.diff(knots) == 1)
    fresh = np.delete(times, pairs + (turns[pairs] > turns[pairs + 1]))
    return Stale(np.isfinite(y) & ~np.isin(np.arange(len(y)), fresh), corners)


def _knots(times: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The ends of lines that pass within rounding of every point (Douglas and Peucker's method)."""
    knots = np.zeros(len(y), bool)
    knots[::_LONGEST_LINE] = knots[-1] = True
    while (off := np.abs(y - np.interp(times, times[knots], y[knots]))).max() > _OFF_LINE:
        # Each line that misses a point is split at the farthest.
        line = np.cumsum(knots) - 1
        most = np.maximum.reduceat(off, np.flatnonzero(knots))[line]
        farthest = np.flatnonzero((off == most) & (off > _OFF_LINE))
        knots[farthest[np.diff(line[farthest], prepend=-1) > 0]] = True
    return np.flatnonzero(knots)


def _copies_input(u: np.ndarray, y: np.ndarray, stale: Stale) -> bool:
    """Whether the output changes just when an input does, after its delay: exact data do so."""
    seen = np.isfinite(y)
    if residual(y[seen], np.c_[u, np.ones(len(u))][seen]).std() < 1e-6 * y[seen].std():
        return True
    changes = left = stale.changes
    # A sensor with its own period may be in step with an input, or meet one that never rests.
    readings, stands = (seen & ~stale.rows)[changes[0] : changes[-1] + 1], np.diff(changes)
    has_period = readings.sum() == len(changes) and not np.ptp(stands)
    for x in u.T:
        steps = np.flatnonzero(np.diff(x)) + 1
        # With feedthrough, a ramp's corner is the sample ahead of the step.
        lags = {k - step for k in left[:_ENOUGH] for step in steps[steps <= k + 1][-4:]}
        lags = {lag for lag in lags if not has_period or lag % stands[0]}
        met = max((np.isin(left - lag, steps) for lag in lags), key=np.sum, default=left < 0)
        # An input that moves often meets many changes by chance, so most of its steps must show.
        # Where it alone accounts for the changes, a reading without a clear one will do.
        shown = readings.sum() if met.sum() >= (1 - _MISPLACED) * len(changes) else met.sum()
        if shown > _MOST * len(steps):
            left = left[~met]
    return len(left) <= _MISPLACED * len(changes)


def stale_rows(
    records: Records, j: int, find: Callable[[np.ndarray], Stale | None] = repeated_rows
) -> list[np.ndarray]:
    """For each record, where output ``j`` is no fresh reading; by default, where it repeats one."""
    found = [(u, y[:, j], find(y[:, j])) for u, y in records]
    slow = any(own and not _copies_input(u, y, own) for u, y, own in found)
    return [own.rows if own and slow else np.zeros(len(y), bool) for _, y, own in found]


def slow_sensor(records: Records, labels: Labels, j: int, set_aside: bool = False) -> list[Finding]:
    """Whether an output was logged more often than it was measured."""
    ways = {
        "held": (repeated_rows, "Mark them as missing, with y[1:][y[1:]==y[:-1]] = np.nan."),
        "interpolated": (interpolated_rows, "Set y to NaN between the readings."),
    }
    seen = sum(np.isfinite(y[:, j]).sum() for _, y in records)
    for kind, (find, advice) in ways.items():
        if stale := sum(map(np.sum, stale_rows(records, j, find))):
            text = (
                f"The readings of {labels.output(j)} are {kind}: one sample in about "
                f"{seen / (seen - stale):.2g} is fresh, so the sensor is slower than the log. The "
                f"others would falsify the delay. {'They were set aside.' if set_aside else advice}"
            )
            return [Finding("held", text, not set_aside)]
    return []
