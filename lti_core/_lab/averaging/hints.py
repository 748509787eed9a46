"""Delays and poles that least squares suggests, and few draws from the prior would hit.

They only shape proposals, so a wrong one costs time and nothing else.
"""

import numpy as np
from scipy import special

from lti_core._base.linalg import flat
from lti_core._base.regression import interpolated, lagged
from lti_core._lab.averaging.family import Family
from lti_core._lab.averaging.prior import delay_cdf, pair_cdf
from lti_core._lab.averaging.regression import Trace
from lti_core._lab.checks.correlation import correlation_peaks, prewhitened

# For some kinds of part, the centres and the widths of likely coordinates.
Hints = dict[str, tuple[np.ndarray, np.ndarray]]

_ARX_ORDERS, _MOST_ROWS = (4, 8, 16), 4000


def hints(family: Family, trace: Trace) -> Hints:
    """From one record."""
    if np.isfinite(trace.y).sum() < 10:
        return {}
    y, prior, found = interpolated(trace.y[:, None])[:, 0], family.prior, {}
    for i, u in enumerate(trace.u.T):
        if family.delays[i] is None and len(lags := _likely_delays(u, y, family.window(i))):
            centres, earlier = special.ndtri(
                delay_cdf(prior, lags - [[0], [0.7]], family.window(i))
            )
            found[f"delay {i}"] = centres[:, None], (centres - earlier)[:, None]
    roots = _arx_poles(trace.u[:_MOST_ROWS], y[:_MOST_ROWS])
    if len(upper := roots[roots.imag > 1e-9]):
        upper = upper / np.maximum(np.abs(upper), 1) ** 2 * (1 - 1e-9)
        centres, shifted = (
            _coordinates(pair_cdf(prior, np.column_stack([poles, poles.conj()])))
            for poles in (upper, upper * np.exp(0.3j * np.log(np.abs(upper))))
        )
        widths = np.column_stack([np.abs(centres - shifted)[:, 0], np.full(len(upper), 0.2)])
        found["pair"] = centres, widths
        # A noise pair has a power too. One that is born faint upsets the other parts least.
        ones = np.ones((len(upper), 1))
        found["noise pair"] = np.hstack([centres, -ones]), np.hstack([widths, 0.7 * ones])
    rates = np.log(roots[(np.abs(roots) > 1) & (roots.imag >= 0)])
    frequency = prior["natural frequency"].cdf(rates.imag + 1e-300)
    both = _coordinates(np.column_stack([frequency, prior["growth rate"].cdf(rates.real)]))
    growing = {"unstable real": both[rates.imag == 0, 1:], "unstable pair": both[rates.imag > 0]}
    found |= {name: (own, np.full(own.shape, 0.05)) for name, own in growing.items() if len(own)}
    return {name: (centres, widths.clip(1e-4, 1)) for name, (centres, widths) in found.items()}


def _coordinates(shares: np.ndarray) -> np.ndarray:
    return special.ndtri(np.clip(shares, 1e-3, 1 - 1e-3))


def _likely_delays(u: np.ndarray, y: np.ndarray, window: int) -> np.ndarray:
    """The delays that the peaks of the cross-correlation suggest, and some just before."""
    peaks = np.array([lag for _, lag in correlation_peaks(prewhitened(u), prewhitened(y))])
    # A response begins one sample after its delay, which therefore counts twice.
    delays = (peaks[:, None] - [1, 1, 2, 3]).ravel()
    return delays[(delays > 0) & (delays <= window)]


def _arx_poles(u: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The poles of long ARX models."""
    roots = [np.zeros(0, complex)]
    for n in _ARX_ORDERS:
        if len(y) > 3 * n * (1 + u.shape[1]):
            # Under feedback, the input of the same sample would explain the output away.
            lags = flat(lagged(np.column_stack([y, u]), range(1, n + 1))[n:])
            weights = np.linalg.lstsq(np.column_stack([lags, np.ones(len(lags))]), y[n:])[0]
            roots.append(np.roots(np.r_[1, -weights[:n]]))
    return np.concatenate(roots)
