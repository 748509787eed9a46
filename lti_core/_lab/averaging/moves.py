"""Proposals within and between structures, for reversible-jump MCMC.

Most are fitted to *guides*, which are states that the chains have visited.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from lti_core._base.linalg import log_normal
from lti_core._lab.averaging import mixtures
from lti_core._lab.averaging.family import NOISE_POLES, PLANT_POLES, Family, Models
from lti_core._lab.averaging.hints import Hints
from lti_core._lab.averaging.prior import pair_cdf, pair_poles, real_cdf, real_pole

# Counts, coordinates, and the log of Hastings' ratio.
Proposed = tuple[np.ndarray, np.ndarray, np.ndarray]
Move = Callable[[Models, np.random.Generator], Proposed]

_MOST_STRUCTURES = 24
# In the coordinates, for a difference quotient.
_STEP = 1e-7


def cycle(
    guides: Models, births: "BirthDeath", rng: np.random.Generator, brief: bool
) -> list[Move]:
    """One of each move; if ``brief``, only of those that carry a search forward.

    Fresh draws for a small block are often accepted. Those for a large one seldom are, but they
    jump between descriptions that differ in many parts at once.
    """
    family = births.family

    def block(*names: str) -> Block:
        return Block(family, family.index(*names), guides, rng)

    delays, laws = family.each_input("delay"), births.laws(guides, rng)
    start, colour = ["at zero", "transient"], ["ramp", *NOISE_POLES]
    poles, noise = block(*PLANT_POLES), block(*colour)
    plant = block(*PLANT_POLES, "size", "unmodelled", "feedthrough", *delays)
    blocks = [poles, plant, noise, block("size", "scale", *family.each_input("weak"))]
    blocks += [block(delay, "feedthrough") for delay in delays]
    moves: list[Move] = [partial(edits.edit, laws) for edits in (births, births.of_pairs)]
    moves += [own.independence for own in blocks]
    moves += [plant.differential, block(*family.kinds).differential]
    if family.collinear:
        moves.append(partial(exchange, family))
    if brief:
        return moves
    blocks = [block("size", "unmodelled"), block(*start, "small offset")]
    blocks += [block(*PLANT_POLES, "size", *start, *colour)]
    moves += [poles.differential, noise.differential, *(own.independence for own in blocks)]
    return moves + [partial(move, family) for move in (random_walk, transfer, regroup, reopen)]


class _Structures(NamedTuple):
    keys: np.ndarray
    counts: np.ndarray
    columns: np.ndarray
    """Each one's coordinates, and then others as padding."""
    chances: np.ndarray
    laws: mixtures.Mixtures


class Block:
    """Some kinds of part, and how the guiding models have them. Its moves leave the rest alone."""

    def __init__(
        self, family: Family, kinds: list[int], guides: Models, rng: np.random.Generator
    ) -> None:
        self.family, self.guides, self._rng = family, guides, rng
        self._radix = np.zeros(len(family.kinds), int)
        self._radix[kinds] = np.cumprod([1, *(family.count_limits[1][kinds][:-1] + 1)])
        self._inside = self._radix[family.owners[0]] > 0
        keys, sums = guides.counts @ self._radix, guides.z @ self._inside
        self._members = np.lexsort((sums, keys))
        self._sorted, self._sums = keys[self._members], sums[self._members]

    @cached_property
    def _structures(self) -> _Structures | None:
        """The commonest of those with enough distinct guides for a law of their coordinates."""
        keys, firsts, sizes = np.unique(self._sorted, return_index=True, return_counts=True)
        counts = self.guides.counts[self._members[firsts]]
        present = self.family.active(counts) & self._inside
        dimensions = present.sum(axis=1)
        distinct = np.add.reduceat(self._sums != np.roll(self._sums, 1), firsts)
        fit = (distinct > dimensions + 2) | (dimensions == 0)
        fit[np.argsort(-sizes, kind="stable")[_MOST_STRUCTURES:]] = False
        if not fit.any():
            return None
        columns = np.argsort(~present[fit], axis=1, kind="stable")[:, : dimensions[fit].max()]
        rows = self._members[np.repeat(fit, sizes)]
        points = self.guides.z[rows[:, None], np.repeat(columns, sizes[fit], axis=0)]
        laws = mixtures.fitted(points, sizes[fit], dimensions[fit], self._rng)
        weights = sizes[fit] ** 0.8  # kind to the rare
        return _Structures(keys[fit], counts[fit], columns, weights / weights.sum(), laws)

    def independence(self, models: Models, rng: np.random.Generator) -> Proposed:
        """Draw a structure and its coordinates afresh."""
        count, own = len(models.z), models.counts @ self._radix
        if self._structures is None:
            return *models, np.full(count, -np.inf)
        keys, structures, columns, chances, laws = self._structures
        rows = np.arange(count)[:, None]
        old = np.minimum(np.searchsorted(keys, own), len(keys) - 1)
        new = np.searchsorted(np.cumsum(chances[:-1]), rng.random(count))
        points, z = laws.draw(new, rng), models.z * ~self._inside
        z[rows, columns[new]] += points
        both, points = np.concatenate([old, new]), np.vstack([models.z[rows, columns[old]], points])
        heights = np.log(chances[both]) + laws.log_density(both, points)
        ratio = np.where(keys[old] == own, heights[:count] - heights[count:], -np.inf)
        counts = np.where(self._radix, structures[new], models.counts)
        return counts, z, self._if_sorted(counts, z, ratio)

    def differential(self, models: Models, rng: np.random.Generator) -> Proposed:
        """Differential evolution: step along the difference of two guides of one structure."""
        keys, count = models.counts @ self._radix, len(models.z)
        first, last = (np.searchsorted(self._sorted, keys, side) for side in ("left", "right"))
        picks = np.minimum(first + rng.random((2, count)) * (last - first), len(self._sorted) - 1)
        one, other = self.guides.z[self._members[picks.astype(int)]]
        moving = self.family.active(models.counts) & self._inside & (last > first)[:, None]
        length = 2 * 0.15 ** rng.random(count) / np.sqrt(np.maximum(moving.sum(axis=1), 1))
        step = (one - other) * rng.uniform(0.83, 1.17, one.shape)
        z = models.z + moving * length[:, None] * step
        return models.counts, z, self._if_sorted(models.counts, z, np.zeros(count))

    def _if_sorted(self, counts: np.ndarray, z: np.ndarray, ratio: np.ndarray) -> np.ndarray:
        return np.where((self.family.tidied(counts, z) == z).all(axis=1), ratio, -np.inf)


def random_walk(family: Family, models: Models, rng: np.random.Generator) -> Proposed:
    """Move one coordinate, by a step of any size. It needs no guides, so it reaches new ground."""
    z, rows = models.z.copy(), np.arange(len(models.z))
    column = np.argmax(family.active(models.counts) * rng.random(z.shape), axis=1)
    z[rows, column] += 2 * 1e-3 ** rng.random(len(z)) * rng.normal(size=len(z))
    return models.counts, family.tidied(models.counts, z), np.zeros(len(z))


def exchange(family: Family, models: Models, rng: np.random.Generator) -> Proposed:
    """Swap the delays of two inputs. If they move together, each can stand in for the other."""
    counts, z, rows = models.counts.copy(), models.z.copy(), np.arange(len(models.z))[:, None]
    delays = np.tile(family.index(*family.each_input("delay")), (len(z), 1))
    kinds = rng.permuted(delays, axis=1)[:, :2]
    columns = family.layout[kinds, 2]
    counts[rows, kinds], z[rows, columns] = counts[rows, kinds[:, ::-1]], z[rows, columns[:, ::-1]]
    return counts, z, np.zeros(len(z))


class BirthDeath:
    """Remove a part, add one, or do both. A new part comes from the prior, a guide or a hint."""

    # Kinds that can do each other's work.
    _SUBSTITUTES = (
        (*PLANT_POLES, "ramp", "unmodelled"),
        (*NOISE_POLES, "ramp"),
        ("at zero", "transient"),
        ("real", "feedthrough", "delay 0"),
    )
    _WIDTH = 4

    def __init__(self, family: Family, hints: Hints) -> None:
        self.family, none = family, len(family.kinds)
        # The weight of removing one kind and adding another; the last kind is nothing.
        weights = np.diag([*(kind.width > 0 for kind in family.kinds.values()), 0]) * 0.5
        for names in self._SUBSTITUTES:
            kinds = family.index(*(name for name in names if name in family.kinds))
            weights[np.ix_(kinds, kinds)] += 0.25 * (1 - np.eye(len(kinds)))
        weights[none, :none] = weights[:none, none] = 1
        poles, rare = family.index("real", "pair"), family.index("unstable real", "unstable pair")
        weights[none, poles] = weights[poles, none] = 3
        weights[rare] /= 2
        weights[:, rare] /= 2
        self._edits, self._weights = np.argwhere(weights).T, weights[weights > 0]
        self._widths, _, self._firsts = np.vstack([family.layout, [0, 0, 0]]).T
        self._low, self._high = np.column_stack([family.count_limits, [0, 2]])
        self._hinted = np.full(none + 1, -1)
        self._hinted[family.index(*hints)] = np.arange(len(hints))
        self._hints = mixtures.around(list(hints.values()), self._WIDTH) if hints else None

    @cached_property
    def of_pairs(self) -> "BirthDeath":
        """Only pairs come and go. A missing one may gain much, and few proposals hit it."""
        some, none = copy(self), len(self.family.kinds)
        pairs = np.isin(self._edits, [*self.family.index("pair", "noise pair"), none]).all(axis=0)
        # To change nothing is always possible, even where no pair is.
        some._edits = np.column_stack([self._edits[:, pairs], [none, none]])
        some._weights = np.append(np.ones(pairs.sum()), 1e-9)
        return some

    def _columns(self, kinds: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of these parts, padded with the last; and which are no padding."""
        widths, places = self._widths[kinds, None], np.arange(self._WIDTH)
        columns = self._firsts[kinds, None] + widths * parts[:, None] + places
        return np.where(places < widths, columns, -1), places < widths

    def laws(self, guides: Models, rng: np.random.Generator) -> list["_Source"]:
        """Where a new part comes from, if not from the prior."""
        slots = np.arange(guides.counts.max()) < guides.counts.T[:, :, None]
        kinds, rows, parts = np.nonzero(slots)
        points = guides.z[rows[:, None], self._columns(kinds, parts)[0]]
        distinct = np.unique(points[:, 0], return_index=True)[1]
        enough = np.bincount(kinds[distinct], minlength=len(self._widths)) > 2 * self._widths + 4
        enough &= self._widths > 0
        sizes = np.bincount(kinds, minlength=len(enough))[enough]
        fitted = mixtures.fitted(points[enough[kinds]], sizes, self._widths[enough], rng)
        hinted, sources = self._hinted >= 0, []
        if enough.any():
            chances = enough * np.where(hinted, 0.2, 0.5)
            sources.append(_Source(chances, np.cumsum(enough) - 1, fitted))
        if self._hints:
            sources.append(_Source(hinted * np.where(enough, 0.3, 0.5), self._hinted, self._hints))
        return sources

    def _open_edits(self, counts: np.ndarray) -> np.ndarray:
        """The weight of each edit, which must keep the counts within their limits."""
        removed, added = self._edits
        changes = (counts > self._low)[:, removed] & (counts < self._high)[:, added]
        return self._weights * np.where(removed == added, (counts > 0)[:, removed], changes)

    def edit(self, sources: list["_Source"], models: Models, rng: np.random.Generator) -> Proposed:
        """The reverse of an edit swaps what is added and what is removed, and weighs the same."""
        count, every = len(models.z), np.arange(len(models.z))
        # A last column stands for nothing, of which there is always one.
        counts, z = (np.column_stack([part, np.ones(count, part.dtype)]) for part in models)
        ladder = np.cumsum(self._open_edits(counts), axis=1)
        picks = np.argmax(ladder > rng.random((count, 1)) * ladder[:, -1:], axis=1)
        (removed, added), rows = self._edits[:, picks], every[:, None]
        before = counts[every, removed]
        columns, real = self._columns(removed, rng.integers(before))
        old, z[rows, columns] = z[rows, columns], z[rows, self._columns(removed, before - 1)[0]]
        counts[every, removed] -= 1
        counts[:, -1] = 0
        new, luck = rng.normal(size=old.shape), rng.random(count)
        for chances, which, laws in sources:
            chosen = np.flatnonzero((luck >= 0) & (luck < chances[added]))
            new[chosen], luck = laws.draw(which[added[chosen]], rng), luck - chances[added]
        columns, fresh = self._columns(added, counts[every, added])
        z[rows, columns] = new
        counts[every, added] += 1
        counts[:, -1] = 1
        kinds, parts = np.concatenate([removed, added]), np.vstack([old * real, new * fresh])
        heights = self._log_density(sources, kinds, parts)
        ways = before / counts[every, added] * ladder[:, -1] / self._open_edits(counts).sum(axis=1)
        counts = counts[:, :-1].copy()
        ratio = np.log(ways) + heights[:count] - heights[count:]
        return counts, self.family.tidied(counts, z[:, :-1]), ratio

    def _log_density(
        self, sources: list["_Source"], kinds: np.ndarray, parts: np.ndarray
    ) -> np.ndarray:
        total = -(np.sum(parts**2, axis=1) + self._widths[kinds] * np.log(2 * np.pi)) / 2
        total += np.log1p(-sum(source.chances[kinds] for source in sources))
        for chances, which, laws in sources:
            rows = np.flatnonzero(chances[kinds])
            term = np.log(chances[kinds[rows]]) + laws.log_density(which[kinds[rows]], parts[rows])
            total[rows] = np.logaddexp(total[rows], term)
        return total


class _Source(NamedTuple):
    """For each kind, the chance that a new part comes from one of these laws, and from which."""

    chances: np.ndarray
    which: np.ndarray
    laws: mixtures.Mixtures


def transfer(family: Family, models: Models, rng: np.random.Generator) -> Proposed:
    """Hand a pole or a pair from the plant to the noise, or back. Either can explain a ringing."""
    counts, z, ratio = _handed(family, models, rng.random(len(models.z)) < 0.5, rng)
    return counts, family.tidied(counts, z), ratio


def reopen(family: Family, models: Models, rng: np.random.Generator) -> Proposed:
    """A ``transfer`` in which the plant gains a transient with its new pole, or loses both.

    A slow swing may be noise after a start at rest, or the plant's way to rest after another start.
    """
    zero, transient = family.index("at zero", "transient")
    rested = models.counts[:, transient] == 0
    counts, z, ratio = _handed(family, models, rested, rng)
    ratio[(counts == models.counts).all(axis=1)] = -np.inf
    size, new = family.parts("transient", z)[:, 0], rng.normal(size=(len(z), 1))
    # There are two ways to rest.
    ratio += np.where(rested, -log_normal(new) - np.log(2), log_normal(size) + np.log(2))
    size[:], counts[:, transient] = new, rested
    counts[:, zero] = np.where(rested, 0, rng.integers(2, size=len(z)))
    return counts, family.tidied(counts, z), ratio


def _handed(
    family: Family, models: Models, to_plant: np.ndarray, rng: np.random.Generator
) -> Proposed:
    """Untidy models, in which a real pole or a pair has changed sides if it could."""
    counts, z, ratio = models.counts.copy(), models.z.copy(), np.zeros(len(models.z))
    routes = [("real", "noise real"), ("noise real", "real")]
    routes += [("pair", "noise pair"), ("noise pair", "pair")]
    picks = 2 * rng.integers(2, size=len(z)) + to_plant
    for k, names in enumerate(routes):
        (i, j), (source, target) = family.index(*names), (family.parts(name, z) for name in names)
        rows = np.flatnonzero((picks == k) & (counts[:, i] > 0) & (counts[:, j] < target.shape[1]))
        which, width = rng.integers(counts[rows, i]), min(source.shape[2], target.shape[2])
        old, power = source[rows, which], rng.normal(size=(len(rows), target.shape[2] - width))
        target[rows, counts[rows, j]] = np.hstack([old[:, :width], power])
        source[rows, which] = source[rows, counts[rows, i] - 1]
        ratio[rows] = np.log(counts[rows, i] / (counts[rows, j] + 1))
        ratio[rows] += log_normal(old[:, width:]) - log_normal(power)
        counts[rows[:, None], [i, j]] += [-1, 1]
    return counts, z, ratio


def regroup(family: Family, models: Models, rng: np.random.Generator) -> Proposed:
    """Write an overdamped pair as two real poles, or two real poles as a pair.

    The plant stays the same. Without this move, each way of writing it would be a mode of its own.
    """
    counts, z, ratio = models.counts.copy(), models.z.copy(), np.zeros(len(models.z))
    real, pair = family.parts("real", z), family.parts("pair", z)
    (i, j), parting = family.index("real", "pair"), rng.random(len(z)) < 0.5

    def parted(pairs: np.ndarray) -> np.ndarray:
        poles = np.column_stack(pair_poles(family.prior, *special.ndtr(pairs).T))
        reals = special.ndtri(real_cdf(family.prior, poles.real))
        return np.where(poles.imag == 0, reals, np.nan)

    def log_odds(pairs: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Hastings' ratio for parting these pairs, from models with these counts."""
        at, *near = (parted(pairs + h) for h in _STEP * np.array([[0, 0], [1, 0], [0, 1]]))
        (a, b), (c, d) = ((x - at).T / _STEP for x in near)
        return np.log(np.abs(a * d - b * c) * counts[:, j] / special.comb(counts[:, i] + 2, 2))

    if len(rows := np.flatnonzero(parting & (counts[:, j] > 0))):
        which = rng.integers(counts[rows, j])
        old, places = pair[rows, which], counts[rows, i, None] + np.arange(2)
        ratio[rows], real[rows[:, None], places, 0] = log_odds(old, counts[rows]), parted(old)
        pair[rows, which] = pair[rows, counts[rows, j] - 1]
        counts[rows[:, None], [i, j]] += [2, -1]
    if len(rows := np.flatnonzero(~parting & (counts[:, i] > 1))):
        poles = np.empty((len(rows), 2))
        for k in range(2):
            which = rng.integers(counts[rows, i])
            poles[:, k] = real_pole(family.prior, special.ndtr(real[rows, which, 0]))
            counts[rows, i] -= 1
            real[rows, which] = real[rows, counts[rows, i]]
        new = special.ndtri(pair_cdf(family.prior, np.where(poles > 0, poles, np.nan)))
        pair[rows, counts[rows, j]] = new
        counts[rows, j] += 1
        ratio[rows] = -log_odds(new, counts[rows])
    # Not every two poles can be written both ways.
    possible = np.isfinite(ratio) & np.isfinite(z).all(axis=1)
    possible &= (counts <= family.layout[:, 1]).all(axis=1)
    counts[~possible], z[~possible] = models.counts[~possible], models.z[~possible]
    return counts, family.tidied(counts, z), np.where(possible, ratio, -np.inf)
