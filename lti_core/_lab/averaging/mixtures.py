"""Many mixtures of Student's t, of different dimensions, fitted and evaluated in one call each."""

import math
from typing import Any, NamedTuple

import numpy as np

from lti_core._lab.averaging.lanes import kernel, step

_MOST_POINTS, _FEWEST_CLUSTERED, _CLUSTERINGS = 600, 200, 3
# Polynomial tails outlast the prior's. Each dimension adds one, or they would waste most draws.
_FREEDOM = 6.0
# This share of the draws is wider, by this over the root of the dimension, to reach the tails.
_CAUTIOUS_SHARE, _CAUTIOUS_WIDTH = 0.08, 2.0


class Mixtures(NamedTuple):
    """Points and components are padded to the largest dimension."""

    dimensions: np.ndarray
    bounds: np.ndarray
    """Where each mixture's components begin, and the last one's end."""
    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray
    """Lower triangular, with zeros as padding."""

    def draw(self, which: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One point from each of these mixtures."""
        count, d = len(which), self.dimensions[which]
        picks = np.searchsorted(np.cumsum(self.shares), which + rng.random(count))
        picks = np.clip(picks, self.bounds[which], self.bounds[which + 1] - 1)
        scales = np.sqrt((_FREEDOM + d) / rng.chisquare(_FREEDOM + d))
        scales *= np.where(rng.random(count) < _CAUTIOUS_SHARE, _widening(d), 1)
        white = scales[:, None, None] * rng.normal(size=(count, self.centres.shape[1], 1))
        return self.centres[picks] + (self.roots[picks] @ white)[:, :, 0]

    def log_density(self, which: np.ndarray, points: np.ndarray) -> np.ndarray:
        found = np.empty(len(which))
        _log_densities(self, which, np.ascontiguousarray(points), np.empty(points.shape[1]), found)
        return found


def _blank(dimensions: np.ndarray, components: np.ndarray, width: int) -> Mixtures:
    bounds, total = np.concatenate([[0], np.cumsum(components)]), components.sum()
    empty = np.zeros(total), np.zeros((total, width)), np.zeros((total, width, width))
    return Mixtures(dimensions, bounds, *empty)


def around(places: list[tuple[np.ndarray, np.ndarray]], width: int) -> Mixtures:
    """A mixture for each pair of ``(components, dimension)`` centres and widths."""
    components, dimensions = np.array([centres.shape for centres, _ in places]).T.copy()
    mixtures = _blank(dimensions, components, width)
    for first, (centres, widths) in zip(mixtures.bounds, places, strict=False):
        own, axes = slice(first, first + len(centres)), np.arange(centres.shape[1])
        mixtures.shares[own] = 1 / len(centres)
        mixtures.centres[own, axes], mixtures.roots[own, axes, axes] = centres, widths
    return mixtures


def fitted(
    points: np.ndarray, sizes: np.ndarray, dimensions: np.ndarray, rng: np.random.Generator
) -> Mixtures:
    """A mixture for each run of so many rows: one component for them all, and one a cluster."""
    used, entries = np.minimum(sizes, _MOST_POINTS), dimensions**2 + 12
    clusters = np.minimum(2 + used // (4 * entries), used // (6 * dimensions + 10))
    clusters[(used < _FEWEST_CLUSTERED) | (clusters < 2) | (dimensions == 0)] = 0
    mixtures = _blank(dimensions, 1 + clusters, width := points.shape[1])
    # The fewer points a cluster has for its entries, the more the first component must cover.
    first = np.where(clusters, np.clip(entries * clusters / used / 2, 0.03, 0.3), 1)
    mixtures.shares[mixtures.bounds[:-1]] = first
    room = _Room(np.empty(_MOST_POINTS, np.intp), np.empty(_MOST_POINTS), np.empty((width, width)))
    chances, ends = rng.random(len(mixtures.shares)), np.cumsum(sizes)
    _fit(mixtures, np.ascontiguousarray(points), ends, chances, room, np.empty(width))
    return mixtures


class _Room(NamedTuple):
    owners: np.ndarray
    gaps: np.ndarray
    spread: np.ndarray


@step
def _widening(d: Any) -> Any:
    return 1 + _CAUTIOUS_WIDTH / np.sqrt(np.maximum(d, 1))


@step
def _squared_distance(x: Any, centre: Any, root: Any, d: int, white: Any) -> float:
    total = 0.0
    for i in range(d):
        left = x[i] - centre[i]
        for j in range(i):
            left -= root[i, j] * white[j]
        white[i] = left / root[i, i]
        total += white[i] ** 2
    return total


@step
def _log_height(share: float, root: Any, d: int) -> float:
    height = np.log(share)
    for i in range(d):
        height -= np.log(root[i, i])
    return height


@kernel
def _log_densities(mixtures: Mixtures, which: Any, points: Any, white: Any, found: Any) -> None:
    for k in range(len(which)):
        d, total = mixtures.dimensions[which[k]], -np.inf
        freedom, wider = _FREEDOM + d, _widening(d)
        power = (freedom + d) / 2
        for c in range(mixtures.bounds[which[k]], mixtures.bounds[which[k] + 1]):
            root = mixtures.roots[c]
            squares = _squared_distance(points[k], mixtures.centres[c], root, d, white) / freedom
            wide = 1 + squares / wider**2
            both = (
                _CAUTIOUS_SHARE / wider**d + (1 - _CAUTIOUS_SHARE) * (wide / (1 + squares)) ** power
            )
            term = _log_height(mixtures.shares[c], root, d) - power * np.log(wide) + np.log(both)
            total = np.logaddexp(total, term)
        constant = math.lgamma(power) - math.lgamma(freedom / 2) - d / 2 * np.log(freedom * np.pi)
        found[k] = total + constant


@step
def _refit(points: Any, c: int, centre: Any, root: Any, d: int, room: _Room, white: Any) -> int:
    """The moments of a component's points, and their number.

    An earlier shape counts as ``d`` points, which keeps a small cluster from collapsing.
    """
    count, size, spread = 0, 0.0, room.spread
    for k in range(len(points)):
        if room.owners[k] == c:
            count += 1
            for i in range(d):
                centre[i] += (points[k, i] - centre[i]) / count
    for i in range(d):
        for j in range(i + 1):
            spread[i, j] = 0.0
    earlier = d if d and root[0, 0] else 0
    for k in range(len(points)):
        if room.owners[k] == c:
            if earlier:
                size += _squared_distance(points[k], centre, root, d, white) / count
            for i in range(d):
                white[i] = points[k, i] - centre[i]
                for j in range(i + 1):
                    spread[i, j] += white[i] * white[j]
    for i in range(d):
        for j in range(i + 1):
            for n in range(j + 1):
                spread[i, j] += (size + 1e-3 * d) * root[i, n] * root[j, n]
    # Cholesky's method, with a floor for points that lie in a plane.
    for i in range(d):
        for j in range(i + 1):
            left = whole = spread[i, j] / (count + earlier)
            for n in range(j):
                left -= root[i, n] * root[j, n]
            root[i, j] = left / root[j, j] if j < i else np.sqrt(max(left, 1e-14 * whole + 1e-26))
    return count


@step
def _seed(points: Any, first: int, last: int, d: int, chances: Any, room: _Room) -> None:
    """Clusters about points that lie far apart, as in k-means++; ``room.spread`` has the scales."""
    for k in range(len(points)):
        room.gaps[k] = 1e100
    for c in range(first, last):
        left, seed = 0.0, 0
        for k in range(len(points)):
            left += chances[c] * room.gaps[k]
        while seed < len(points) - 1 and left > room.gaps[seed]:
            left, seed = left - room.gaps[seed], seed + 1
        for k in range(len(points)):
            gap = 0.0
            for i in range(d):
                gap += (points[k, i] - points[seed, i]) ** 2 / (room.spread[i, i] + 1e-26)
            if gap < room.gaps[k]:
                room.gaps[k], room.owners[k] = gap, c


@kernel
def _fit(mixtures: Mixtures, every: Any, ends: Any, chances: Any, room: _Room, white: Any) -> None:
    dimensions, bounds, shares, centres, roots = mixtures
    for m in range(len(ends)):
        begin, whole, last, d = ends[m - 1] if m else 0, bounds[m], bounds[m + 1], dimensions[m]
        points = every[begin : ends[m] : 1 + (ends[m] - begin - 1) // _MOST_POINTS]
        for k in range(len(points)):
            room.owners[k] = whole
        _refit(points, whole, centres[whole], roots[whole], d, room, white)
        _seed(points, whole + 1, last, d, chances, room)
        for turn in range(_CLUSTERINGS):
            for c in range(whole + 1, last):
                for i in range(0 if turn else d):
                    for j in range(i + 1):
                        roots[c, i, j] = roots[whole, i, j]
                count = _refit(points, c, centres[c], roots[c], d, room, white)
                shares[c] = (1 - shares[whole]) * count / len(points)
            # Each point goes to the cluster under which it is likeliest.
            for c in range(whole + 1, last if turn < _CLUSTERINGS - 1 else 0):
                height = _log_height(shares[c], roots[c], d)
                for k in range(len(points)):
                    squares = _squared_distance(points[k], centres[c], roots[c], d, white)
                    gap = (_FREEDOM / 2 + d) * np.log1p(squares / (_FREEDOM + d)) - height
                    if c == whole + 1 or gap < room.gaps[k]:
                        room.gaps[k], room.owners[k] = gap, c
