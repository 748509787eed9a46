"""Faults of the sensor's range: a limit, and a value that wraps round."""

import numpy as np

from lti_core._base.arguments import Records
from lti_core._posterior.overview import Labels
from lti_core._posterior.residuals import Residuals, resolution
from lti_core._posterior.verdict import Finding, name_rows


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
