"""The part of the prior that the chains leave out: against slow modes that are also faint.

A mode that hardly shows in the record can still decide the gain, with either sign, or ring without
end. No record can refute it, and a few such draws would rule out every controller. So the prior is
multiplied by a weight that falls with the mode's share of the response, as in a non-local prior.
It depends on the regression weights, and so is applied by resampling complete draws.
"""

import numpy as np

from lti_core._lab.averaging.prior import Prior
from lti_core._lab.averaging.results.draws import OutputDraws

_AT_ONCE = 2**22


def weights(draws: OutputDraws, prior: Prior, u_scale: np.ndarray, integrator: bool) -> np.ndarray:
    """At most 1, for each draw. With ``integrator``, the caller has asked for one."""
    time, settled = max(int(prior["settling time"]), 3), prior["settled share"]
    slow = (np.abs(draws.poles[:, :-2]).max(axis=1) ** time > settled) | draws.integrates
    found, rows = np.ones(len(slow)), np.flatnonzero(slow)
    size = max(_AT_ONCE // (time * max(u_scale.size, 1)), 1)
    for first in range(0, len(rows) if u_scale.size else 0, size):
        own = rows[first : first + size]
        found[own] = _of_slow(draws.take(own), prior, time, u_scale, integrator)
    return found


def _of_slow(
    some: OutputDraws, prior: Prior, time: int, u_scale: np.ndarray, integrator: bool
) -> np.ndarray:
    settled = prior["settled share"]
    some = some._replace(delay=0 * some.delay)
    pulses = some.markov_parameters(time) * u_scale
    steps, gain = np.cumsum(pulses, axis=1), some.stable_gain() * u_scale
    # A step response that still moves may go on. One that does not should be near its end.
    early, late = steps[:, time // 3], np.ptp(steps[:, time // 3 :], axis=1)
    ending = prior["hidden share"] ** 2 * _power(steps[:, -1]) / _power(gain - steps[:, -1])
    creep = _power(late) / _power(early) + np.where(some.unstable, 0, ending)
    ramp = 1 if integrator else _power(time * some.rate * u_scale) / _power(gain)
    # The longer a pair rings, the more of the response's energy it should hold.
    n = some.order.max()
    poles, vectors = np.linalg.eig(some.A[:, :n, :n])
    drives = np.sum(np.abs(np.linalg.pinv(vectors) @ some.B[:, :n] * u_scale) ** 2, axis=2)
    residues = np.abs(some.C[:, None, :n] @ vectors)[:, 0] ** 2 * drives
    ringing = 2 * time * residues / _power(pulses)[:, None] + (settled / np.abs(poles) ** time) ** 2
    ringing = np.min(ringing, axis=1, where=(poles.imag != 0) & (np.abs(poles) < 1), initial=1)
    creeps = ((np.abs(poles) ** time > settled) & (np.abs(np.angle(poles)) * time < np.pi)).any(1)
    drifting = np.select([some.integrates, creeps], [ramp, creep], 1)
    # An unstable mode that the input hardly drives only shapes the noise. It has the energy of the
    # stable mode that mirrors it.
    mirrored = np.sum(residues / (np.abs(poles) ** 2 - 1), axis=1, where=np.abs(poles) > 1)
    others = _power(some.without_unstable().markov_parameters(time) * u_scale)
    growing = np.where(some.unstable, mirrored / others, 1)
    return np.fmin(drifting, 1) * np.fmin(ringing, 1) * np.fmin(growing, 1)


def _power(x: np.ndarray) -> np.ndarray:
    return np.sum(x.reshape(len(x), -1) ** 2, axis=1)
