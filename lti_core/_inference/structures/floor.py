"""A floor under the errors of a record whose input leaves part of the band empty.

The likelihood weighs each frequency by the inverse of the errors' spectrum. Where the errors come
from the plant's own imperfections, they fade out with the input, and the fringe of its band then
decides the fit. So the log-likelihood is averaged over white noise that is added to the output.
"""

import numpy as np
from scipy import signal

from lti_core._inference.target import Records
from lti_core._likelihood.ensemble import Ensemble

# A band is empty if it is this share of all frequencies, with less than this share of the peak.
_WIDE, _FAINT = 0.1, 1e-6
_SEGMENT = 64
# Over the errors' standard deviation. Errors with larger innovations have a floor of their own.
_FLOOR = 0.5


def band_limited(records: Records) -> bool:
    """Whether there is a band of frequencies in which no input of any record moves."""
    inputs = [u for u, _ in records if len(u) >= 2 * _SEGMENT and u.size]
    if not inputs:
        return False
    # Much overlap, so that no step hides in the tails of the windows.
    options = {"window": "blackmanharris", "nperseg": _SEGMENT, "noverlap": 7 * _SEGMENT // 8}
    power = sum(len(u) * signal.welch(u, axis=0, **options)[1] for u in inputs)
    return bool((power < _FAINT * np.max(power, axis=0)).all(axis=1).mean() >= _WIDE)


def noise_floor(draws: Ensemble) -> float:
    """The standard deviation of the noise to add, given rough draws; 0 if they need none."""
    stationary = np.arange(draws.h.shape[1]) < draws.noise_order[:, None]
    floor = _FLOOR * np.median(np.sqrt(draws.white + np.sum(draws.h**2 * stationary, axis=1)))
    return float(floor) if floor > np.median(draws.sigma) else 0.0
