"""Nyquist curves of many plants, and the settings with the most integral action that they allow.

Closed-loop poles would cost the cube of the dead time, for each draw and each setting. A curve
takes a dead time as a turn of its phase. Time is in samples, and gains are logarithms.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from lti_core._posterior.result import Plants

# The curves run just outside the unit circle, so that an integrator needs no detour.
_RADIUS = 1 + 1e-9
# A controller is smooth, so its response is looked up at the nearest of these angles.
ANGLES = np.r_[0, np.pi * np.exp(0.002 * np.arange(-12288, 1))]
POINTS = np.r_[_RADIUS * np.exp(1j * ANGLES[:-1]), -_RADIUS]
_SHARED = np.r_[0, ANGLES[1:4609:256], ANGLES[4609::32]]
SLOWEST = 4609  # the angle of about 1e-6, below which the points are few
_BATCH = 50


class Curves(NamedTuple):
    """Curves from angle 0 to π, laid end to end. The last two arrays have one entry a curve."""

    place: np.ndarray
    """Where each point is in ``ANGLES``; 0 begins a curve."""
    size: np.ndarray
    """The logarithm of the magnitude."""
    turns: np.ndarray
    """The unwrapped phase over 2π."""
    outside: np.ndarray
    """How many poles of the open loop are unstable."""
    sign: np.ndarray
    """The sign that an integrating controller must have; 0 if none will do."""

    def owners(self, points: np.ndarray) -> np.ndarray:
        """The curve that each of these points belongs to."""
        return np.searchsorted(np.flatnonzero(self.place == 0), points, side="right") - 1

    def take(self, chosen: np.ndarray) -> "Curves":
        points = chosen[np.cumsum(self.place == 0) - 1]
        place, size, turns = self.place[points], self.size[points], self.turns[points]
        return Curves(place, size, turns, self.outside[chosen], self.sign[chosen])

    def times(self, response: np.ndarray) -> "Curves":
        """In series with a controller, given by its response at ``POINTS``."""
        size, turns = np.log(np.abs(response)), np.unwrap(np.angle(response)) / (2 * np.pi)
        size[0] = 1e3  # the integrator's gain is infinite on the circle itself
        turns = turns.round(12)  # so that both ends are exactly real
        size, turns = self.size + size[self.place], self.turns + turns[self.place]
        return self._replace(size=size, turns=turns)


class Events(NamedTuple):
    """As the gain rises past ``gain``, the count of faults in curve ``owner`` moves by ``step``."""

    owner: np.ndarray
    gain: np.ndarray
    step: np.ndarray


def joined(parts: Sequence[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    """The fields of several ``Curves`` or ``Events``, end to end."""
    return [np.concatenate(field) for field in zip(*parts, strict=True)]


def curves(plants: Plants, input: int = 0) -> Curves:
    path = plants.A, plants.B[..., input], plants.C, plants.D[:, input], plants.delay[:, input]
    batches = zip(*(np.array_split(part, -(-len(part) // _BATCH)) for part in path), strict=True)
    return Curves(*joined([_curves(*batch) for batch in batches]))


def _angles(poles: np.ndarray) -> np.ndarray:
    """The shared angles, more where a pole is near the circle, and π to fill up each row."""
    gaps, centres = np.abs(np.abs(poles) - _RADIUS)[..., None], np.abs(np.angle(poles))[..., None]
    sharp = (gaps < 0.4 * centres) & (poles.imag > -1e-9)[..., None]
    reach = np.arcsinh(np.max(centres / gaps, initial=0, where=sharp))
    # Staggered, since the basis of the unmodelled dynamics repeats its poles.
    steps = np.arange(-reach, reach, 0.25) + np.arange(poles.shape[1])[:, None] * 0.618 % 0.25
    offsets = gaps * np.sinh(steps)
    near = np.where(sharp & (np.abs(offsets) < 0.6 * centres), centres + offsets, np.pi)
    angles = np.hstack([np.tile(_SHARED, (len(poles), 1)), near.reshape(len(poles), -1)])
    return np.sort(np.minimum(angles, np.pi))[:, : np.sum(angles < np.pi, axis=1).max() + 1]


def _curves(A: Any, B: Any, C: Any, D: Any, delay: Any) -> Curves:
    # A triangular A makes each angle cheap. SciPy's schur spends most of its time on checks.
    forms = [lapack.zgees(lambda _: None, matrix) for matrix in A]
    T, poles, Q = (np.array([form[k] for form in forms]) for k in (0, 2, 3))
    angles, drive = _angles(poles), Q.conj().mT @ B[..., None]
    z = _RADIUS * np.exp(1j * angles)
    states = np.empty((*poles.shape, z.shape[1]), complex)
    for k in reversed(range(poles.shape[1])):
        coupling = (T[:, k, None, k + 1 :] @ states[:, k + 1 :])[:, 0]
        states[:, k] = (drive[:, k] + coupling) / (z - poles[:, k, None])
    D, (whole, late), back = D[:, None], np.divmod(delay[:, None], 1), 1 / z
    response = ((C[:, None] @ Q @ states)[:, 0] + D) * (1 - late + late * back)
    # A controller reads the output before it moves the input, so it sees D a sample later.
    response += (whole == 0) * D * (1 - late) * (back - 1)
    turns = np.angle(response) / (2 * np.pi)
    turns[:, 1:] -= np.cumsum(np.rint(np.diff(turns)), axis=1)
    turns -= whole * angles / (2 * np.pi)
    ends = (angles == 0) | (angles == np.pi)
    turns[ends] = np.rint(2 * turns[ends]) / 2  # the response is real there
    sign = np.sign(response[:, 0].real) * np.cos(np.angle(_RADIUS - poles).sum(axis=1)).round()
    # The integrator stays on the circle if the plant does not respond at all.
    outside = np.sum(np.abs(poles) > _RADIUS, axis=1) + (sign == 0)
    kept = np.diff(angles, prepend=-1) > 0
    place = np.searchsorted(ANGLES, 0.9991 * angles[kept])
    return Curves(place, np.log(np.abs(response[kept]) + 1e-300), turns[kept], outside, sign)


def _passes(loop: Curves, level: np.ndarray) -> np.ndarray:
    """The points after which ``level`` changes within a curve."""
    return np.flatnonzero((level[1:] != level[:-1]) & (loop.place[1:] > 0))


def crossings(loop: Curves) -> Events:
    """Nyquist's criterion: the faults are the unstable poles of the closed loop."""
    x = loop.turns - 0.5
    # Across the negative real axis this moves by 2, and by 1 where a curve begins or ends on it.
    level = np.floor(x) + np.ceil(x)
    k = _passes(loop, level)
    axis = np.where(x[k + 1] < x[k], np.floor(x[k]), np.ceil(x[k]))
    size = loop.size[k] + (axis - x[k]) / (x[k + 1] - x[k]) * (loop.size[k + 1] - loop.size[k])
    count = len(loop.outside)
    at_first = np.arange(count), np.full(count, -np.inf), loop.outside
    return Events(*joined([at_first, (loop.owners(k), -size, level[k] - level[k + 1])]))


def excesses(loop: Curves, peak: float, complementary: bool = False) -> Events:
    """The faults are the stretches on which ``|1 / (1 + L)|``, or ``|L / (1 + L)|``, tops ``peak``.

    The first does so if ``|L|² + 2 |L| cos φ + 1 < 1 / peak²``, and the second if ``1 / |L|`` does.
    """
    depth, least = -np.cos(2 * np.pi * loop.turns), 1 - peak**-2
    k = np.flatnonzero(depth > np.sqrt(least))
    root = np.sqrt(np.maximum(depth[k] ** 2 - least, 0))
    low, high = np.log(depth[k] - root), np.log(depth[k] + root)
    low, high = (-high, -low) if complementary else (low, high)
    starts = np.flatnonzero((np.diff(k, prepend=-2) > 1) | (loop.place[k] == 0))
    owner, ones = loop.owners(k[starts]), np.ones(len(starts))
    enter = owner, np.minimum.reduceat(low - loop.size[k], starts), ones
    leave = owner, np.maximum.reduceat(high - loop.size[k], starts), -ones
    return Events(*joined([enter, leave]))


def faulty(gains: np.ndarray, *kinds: Events) -> np.ndarray:
    """How many curves have a fault, at each of the rising ``gains``."""
    owner, gain, step = joined(kinds)
    totals = np.bincount(owner, step)
    # A last event brings each curve's count back to zero, so that one running sum serves all.
    ends = np.arange(len(totals)), np.full(len(totals), np.inf), -totals
    owner, gain, step = joined([(owner, gain, step), ends])
    order = np.lexsort((gain, owner))
    flips = np.diff(1 * (np.cumsum(step[order]) != 0), prepend=0)
    return np.cumsum(np.bincount(np.searchsorted(gains, gain[order]), flips, len(gains) + 1))[:-1]


def margins(loop: Curves) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each curve's peak sensitivity, gain margin and phase margin; inf, 1 and 0 if unstable."""
    (owner, gain, step), count = crossings(loop), len(loop.outside)
    stable = np.bincount(owner, step * (gain <= 0)) == 0
    distance = np.abs(1 + np.exp(np.minimum(loop.size, 50) + 2j * np.pi * loop.turns))
    peak = 1 / np.minimum.reduceat(distance, np.flatnonzero(loop.place == 0))
    room, phase = np.full(count, 50.0), np.full(count, 180.0)
    np.minimum.at(room, owner[gain > 0], gain[gain > 0])
    k = _passes(loop, loop.size > 0)
    share = loop.size[k] / (loop.size[k] - loop.size[k + 1])
    turns = loop.turns[k] + share * (loop.turns[k + 1] - loop.turns[k])
    np.minimum.at(phase, loop.owners(k), 360 * np.abs(turns % 1 - 0.5))
    return np.where(stable, peak, np.inf), np.exp(room * stable), phase * stable


# The derivative is filtered with a time constant of Td / FILTER.
FILTER = 10
_INTEGRAL_TIMES = np.geomspace(1, 1e5, 21).tolist()
# Td / Ti. Beyond a quarter the zeros are complex, and the controller becomes a fragile notch.
_RATIOS = (0.0, 1 / 16, 1 / 8, 1 / 4)
_LOG_GAINS = np.arange(-40, 40, 0.01)
# Unlike a rare instability, the middle of the margins needs few draws.
_MARGIN_DRAWS = 200


class Settings(NamedTuple):
    """``Kc (1 + 1 / (Ti s) + Td s / (1 + Td s / FILTER))``, where ``s`` is ``1 - 1 / z``."""

    Kc: float
    Ti: float
    Td: float

    @property
    def action(self) -> float:
        return abs(self.Kc) / self.Ti

    def loop(self, plants: Curves) -> Curves:
        """The curves of this controller in series with the plants."""
        s = 1 - 1 / POINTS
        shape = 1 + 1 / (self.Ti * s) + self.Td * s / (1 + self.Td * s / FILTER)
        return plants.times(self.Kc * shape)


def _shortest_integral_time(plants: Curves, sign: float) -> float:
    """An eighth of the median ultimate period, at which a plant lags by 180°; at least a sample.

    A pure dead time is best served by about a sixth. A shorter time is all but pure integral
    action, at a ``Kc`` so small that most controllers cannot be set to it.
    """
    level = np.ceil(plants.turns - (0.5 if sign > 0 else 0))
    k = _passes(plants, level)
    k = k[(level[k + 1] < level[k]) & (plants.place[k] > 0)]
    angles = np.full(len(plants.sign), np.pi)
    np.minimum.at(angles, plants.owners(k), ANGLES[plants.place[k + 1]])
    return max(float(2 * np.pi / np.median(angles) / 8), 1.0)


def tuner(
    every: Curves, peak: float, derivative: bool = False, max_gain: float = np.inf
) -> Callable[[float], Settings | None]:
    """From how many plants may be unstable, to the settings with the largest ``|Kc| / Ti``.

    The criterion is that of Åström, Panagopoulos and Hägglund (Automatica 34, 1998), who have one
    plant. Here the limits on the two peaks hold for half of the plants, and a wider one for 90 %.
    """
    count = len(every.sign)
    picks = np.linspace(0, count - 1, min(count, _MARGIN_DRAWS)).astype(int)
    few = every.take(np.isin(np.arange(count), picks))
    sign = 1.0 if every.sign.sum() >= 0 else -1.0
    gains = _LOG_GAINS - np.median(few.size)  # whatever the units
    shortest = _shortest_integral_time(few, sign)

    @cache
    def with_margins(shape: Settings) -> np.ndarray:
        """Which of the gains leave most plants their margins."""
        loop = shape.loop(few)
        poles, wide = crossings(loop), excesses(loop, 2 * peak - 1)
        usual = excesses(loop, peak), excesses(loop, (1 + peak) / 2, True)
        # Below this gain the loop would do nothing for a million samples.
        least = -np.median(loop.size[loop.place == SLOWEST])
        allowed = (least < gains) & (gains <= np.log(max_gain))
        allowed &= faulty(gains, poles, *usual) <= len(picks) / 2
        return allowed & (faulty(gains, poles, wide) <= len(picks) / 10)

    def action(shape: Settings, allowed: Any = True) -> float:
        return float(np.exp(gains[with_margins(shape) & allowed].max(initial=-np.inf))) / shape.Ti

    @cache
    def unstable(shape: Settings) -> np.ndarray:
        return faulty(gains, crossings(shape.loop(every)))

    def improved(best: Settings, times: Iterable[float], ratio: float, most: float) -> Settings:
        shapes = [
            Settings(sign, Ti, ratio * Ti) for Ti in sorted({max(t, shortest) for t in times})
        ]
        # Only a shape that could win is worth trying on every plant.
        for shape in sorted(shapes, key=action, reverse=True):
            if action(shape) <= best.action:
                break
            if (found := action(shape, unstable(shape) <= most)) > best.action:
                best = shape._replace(Kc=sign * found * shape.Ti)
        return best

    def tuned(most: float) -> Settings | None:
        winners = []
        for ratio in _RATIOS if derivative else _RATIOS[:1]:
            best = improved(Settings(0.0, 1.0, 0.0), _INTEGRAL_TIMES, ratio, most)
            for factor in (1.33, 1.15, 1.07, 1.035):
                best = improved(best, (best.Ti / factor, best.Ti * factor), ratio, most)
            winners.append(best)
        best = max(winners, key=lambda settings: settings.action)
        return best if best.Kc else None

    return tuned
