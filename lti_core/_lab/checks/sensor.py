"""Faults of the sensor: held or interpolated values, a limit, and a value that wraps round."""

from collections.abc import Callable

import numpy as np

from lti_core._base.arguments import Records
from lti_core._base.regression import interpolated, residual
from lti_core._posterior.overview import Labels
from lti_core._posterior.residuals import Residuals, resolution
from lti_core._posterior.verdict import Finding, name_rows

Finder = Callable[[np.ndarray], np.ndarray]


def repeated_rows(y: np.ndarray) -> np.ndarray:
    """The samples of one output, ``(T,)``, that only repeat a reading; none, unless it is held.

    A coarse sensor repeats itself too, but at no fixed period, and then moves by one level.
    """
    seen = np.flatnonzero(np.isfinite(y))
    moves, repeats = np.diff(y[seen]), np.zeros(len(y), bool)
    changes = np.flatnonzero(moves)
    if len(changes) < 10:
        return repeats
    # Only readings that stand show the sensor's levels, for a stray one may lie between them.
    level = resolution(y[seen[1:]][moves == 0])
    stands, jumps = np.diff(changes), np.abs(moves[changes]) / level
    periodic = np.gcd.reduce(np.diff(seen[changes + 1])) > np.gcd.reduce(np.diff(seen))
    abrupt = (stands > 1) & (np.minimum(jumps[1:], jumps[:-1]) > 2.5)
    if (periodic and np.ptp(moves[changes]) > level / 2) or abrupt.mean() > 0.3:
        repeats[seen[1:]] = moves == 0
    return repeats


def _corners(y: np.ndarray) -> tuple[np.ndarray, float]:
    """The samples at which one output clearly bends, and the step to which it was rounded."""
    bends = np.abs(np.diff(y, 2, prepend=np.nan, append=np.nan))
    # Rounding bends a line by up to two levels, which may be coarsest for the largest readings.
    level = resolution(y[np.abs(y) >= np.nanquantile(np.abs(y), 0.9)])
    level = level if np.isfinite(level) else resolution(y)
    return np.flatnonzero(bends > 2.5 * max(level, np.nanmedian(bends))), level


def interpolated_rows(y: np.ndarray) -> np.ndarray:
    """The samples of one output that lie on straight lines between its readings; mostly none."""
    times, none = np.arange(len(y)), np.zeros(len(y), bool)
    if np.isfinite(np.diff(y, 2)).sum() < 30:
        return none
    corners, level = _corners(y)
    # An outlier bends three samples in a row, and a jump two.
    if len(corners) < 10 or np.mean(np.diff(corners) > 1) <= 0.9:
        return none
    # Rounding hides some readings of a smooth output, but their period gives them away.
    period = np.gcd.reduce(np.diff(corners))
    fresh = (times - corners[0]) % period == 0 if period > 2 else np.isin(times, corners)
    off_line = np.abs(y - interpolated(np.where(fresh, y, np.nan)[:, None])[:, 0])
    straight = np.nanquantile(off_line[corners[0] : corners[-1]], 0.75) < level
    return np.isfinite(y) & ~fresh & straight


def _copies_input(u: np.ndarray, y: np.ndarray, changes: np.ndarray) -> bool:
    """Whether the output changes just when an input does: exact data do so."""
    seen = np.isfinite(y)
    if residual(y[seen], np.c_[u, np.ones(len(u))][seen]).std() < 1e-6 * y[seen].std():
        return True
    steps = np.flatnonzero(np.diff(u, axis=0).any(axis=1)) + 1
    lags = changes[0] - steps[steps <= changes[0]][-3:]
    # A sensor with a period of its own may be in step with the input, or meet one that never rests.
    stands = np.diff(changes)
    lags = lags if np.ptp(stands) else lags[lags % stands[0] > 0]
    return 2 * len(steps) < len(u) and any(np.isin(changes - lag, steps).all() for lag in lags)


def stale_rows(records: Records, j: int, find: Finder = repeated_rows) -> list[np.ndarray]:
    """For each record, where output ``j`` is no fresh reading; by default, where it repeats one."""
    stale = [find(y[:, j]) for _, y in records]
    for (u, y), mask in zip(records, stale, strict=True):
        if mask.any():
            fresh = np.flatnonzero(np.isfinite(y[:, j]) & ~mask)
            changes = fresh if find is repeated_rows else _corners(y[:, j])[0]
            if not _copies_input(u, y[:, j], changes[1:]):
                return stale
    return [np.zeros_like(mask) for mask in stale]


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


def wrapping(residuals: Residuals) -> list[Finding]:
    """Whether an output jumps across its whole range, as an angle does, for no modelled reason."""
    y = np.concatenate([y[:, residuals.output] for _, y in residuals.records])
    seen, errors = np.flatnonzero(np.isfinite(y)), np.concatenate(residuals.errors)
    span, jumps = np.ptp(y[seen]), np.zeros(len(y), bool)
    moves, around = np.abs(np.diff(y[seen])) / span, np.pad(y[seen], 1, "edge")
    # An outlier comes straight back.
    jumps[seen[1:]] = (moves > 0.75) & (np.abs(around[3:] - around[:-3]) > span / 2)
    jumps[np.cumsum(list(map(len, residuals.errors)))[:-1]] = False
    between = np.mean(np.abs(y[seen] - y[seen].min() - span / 2) < span / 4)
    foreseen = np.abs(np.diff(errors, prepend=0)[jumps]) * residuals.noise_sd < span / 2
    wraps = jumps.any() and between >= 0.1 and not np.any(np.abs(moves - 0.5) < 0.1)
    if not wraps or foreseen.mean() > 0.5:
        return []
    rows = name_rows(np.split(jumps, np.cumsum(list(map(len, residuals.errors)))[:-1]))
    text = (
        f"At {rows}, {residuals.labels.output(residuals.output)} jumps across its whole range of "
        f"about {span:.3g}, as an angle or a counter that wraps round. Undo that with np.unwrap(y, "
        "period=...), and fit again."
    )
    return [Finding("wrap", text)]


def clipped_rows(y: np.ndarray, limit: float) -> np.ndarray:
    """The samples of one output, ``(T,)``, that sit at its least or greatest value; or none.

    A coarse or exact output that has settled also stays at one value, but arrives there gently.
    """
    values = y[np.isfinite(y)]
    at = values == limit
    # A record may begin exactly at rest.
    count = at[np.argmin(at) :].sum()
    if count < 5 or at.all():
        return np.zeros(len(y), bool)
    distances = np.abs(values[~at] - limit)
    arrivals = np.abs(values[:-1] - limit)[at[1:] & ~at[:-1]]
    piled = count > 3 * np.sum(distances == distances.min()) + 3
    return (y == limit) & piled & (arrivals.mean() > 1.6 * resolution(values))


def clipping(records: Records, labels: Labels, set_aside: bool = False) -> list[Finding]:
    """Whether an output piles up at its least or greatest value."""
    remedy = "Set y to NaN in those samples, or repeat"
    if set_aside:
        remedy = "They were set aside, but readings just short of the limit are biased too. Repeat"
    found, ends = [], np.cumsum([len(y) for _, y in records])[:-1]
    for j, y in enumerate(np.vstack([y for _, y in records]).T):
        for limit in (np.nanmin(y), np.nanmax(y)) if np.isfinite(y).any() else ():
            rows = clipped_rows(y, limit)
            if rows.any():
                text = (
                    f"The sensor sits at a limit: {rows.sum()} readings of {labels.output(j)} are "
                    f"exactly {limit:g}, within {name_rows(np.split(rows, ends), join=10)}. A "
                    f"clipped response makes the gain look too small. {remedy} the test within "
                    "the sensor's range."
                )
                found.append(Finding("clipping", text, bool(rows.mean() > 0.02)))
    return found
