"""Where a posterior's mass lies, by tempering; and how much there is, by bridge sampling."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from lti_core._base.progress import Clock
from lti_core._samplers.ensemble.moves import EASY, Guide, Mover
from lti_core._samplers.ensemble.proposals import Base, Points, Space, joined

_MOST_STARTING_DRAWS, _FEWEST_STARTS = 6000, 16
_KEPT_SHARE, _HASTY = 0.5, 0.25


class Effort(NamedTuple):
    """How thorough a tempered run is."""

    particles: int
    memory: float
    """A level ends once no rank correlation with its first state is above this,"""
    sweeps: int
    """or after this many sweeps."""
    hasty: bool = False
    """Whether to take longer strides, and keep to the first chart's jumps while they work."""


class Tempered(NamedTuple):
    """One run's last particles, its rough estimate of the log integral, and its tuned moves."""

    points: Points
    log_evidence: float
    mover: Mover
    moves: int
    """How many draws its particles made in all, the first included."""


def effective_size(log_weights: np.ndarray) -> np.ndarray:
    """How many equally weighted draws those along the last axis are worth."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights.sum(axis=-1) ** 2 / np.sum(weights**2, axis=-1)


def resampled(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling: the rows of so many copies, in proportion to the weights."""
    ladder = np.cumsum(weights)
    return np.searchsorted(ladder, (np.arange(count) + rng.random()) / count * ladder[-1])


def temper(
    space: Space, bases: Iterable[Base], effort: Effort, rng: np.random.Generator, clock: Clock
) -> Tempered:
    """Follow ``base^(1 - β) × density^β`` from β = 0 to 1, from the first base that will do."""
    count = effort.particles
    base, points, log_evidence = _start(bases, count, rng, clock)
    mover, beta, moves = Mover(space, _HASTY if effort.hasty else EASY), 0.0, len(points.x)
    kept_share = _KEPT_SHARE / (1 + effort.hasty)

    def log_target(points: Points) -> np.ndarray:
        return (1 - beta) * base.log_density(points) + beta * points.log_density

    while beta < 1:
        ratios = points.log_density - base.log_density(points)
        rise = next_rise(ratios, 1 - beta, kept_share) if clock.tick() else 1 - beta
        weights = np.exp(rise * (ratios - ratios.max()))
        log_evidence += rise * ratios.max() + np.log(weights.mean())
        beta = 1.0 if rise == 1 - beta else beta + rise
        chosen = resampled(weights, count, rng)
        worth = 0 if mover.is_easy or not mover.rates.any() else count * kept_share / 2
        # The particles from before keep a guide wider than the few that resampling leaves.
        sources = [
            np.concatenate([part, part, family])
            for part, family in _families(chosen, len(ratios), effort)
        ]
        guides = [Guide(space, points.take(rows), worth, rng, settled=False) for rows in sources]
        points = points.take(chosen)
        start = _ranks(points.watched)
        for _ in range(effort.sweeps):
            points = mover.sweep(mover.plan(1, rng)[0], points, guides, rng, log_target)[0]
            mover.adapt()
            moves += count
            memory = np.mean(start * _ranks(points.watched), axis=0).max()
            if not clock.tick(count) or memory < effort.memory:
                break
    return Tempered(points, float(log_evidence), mover, moves)


def _families(
    chosen: np.ndarray, before: int, effort: Effort
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each part of the population, the resampled and the earlier particles that guide it.

    A particle that guides itself is drawn away from wherever it stands alone, and the population
    shrinks. So each half is guided by the other, unless the run is too hasty to have enough.
    """
    if effort.hasty:
        return [(chosen, np.arange(before))]
    first, second = np.split(chosen, 2)
    return [(second, np.arange(second[0], before)), (first, np.arange(second[0]))]


def _ranks(values: np.ndarray) -> np.ndarray:
    """With zero mean and unit variance in each column."""
    ranks = np.argsort(np.argsort(values, axis=0), axis=0)
    return (ranks - (len(ranks) - 1) / 2) * np.sqrt(12 / (len(ranks) ** 2 - 1))


def _start(
    bases: Iterable[Base], count: int, rng: np.random.Generator, clock: Clock
) -> tuple[Base, Points, float]:
    """A base, its draws within the support, and the log of their share."""
    for base in bases:
        batches, found, drawn = [], 0, 0
        # Go on while there is hope of enough.
        while found < _KEPT_SHARE * count and drawn < _MOST_STARTING_DRAWS * min(
            (found + 2) / _FEWEST_STARTS, 1
        ):
            size = max(count, drawn // 2)
            points = base.draw(size, rng)
            batches.append(points.take(np.isfinite(points.log_density - base.log_density(points))))
            found, drawn = found + len(batches[-1].x), drawn + size
            clock.tick(size)
        if found >= _FEWEST_STARTS:
            return base, joined(batches), np.log(found / drawn)
    raise ValueError("Too few starting points have a finite posterior density.")


def next_rise(ratios: np.ndarray, remaining: float, share: float) -> float:
    """The rise in β that leaves the particles about this share of their effective number."""
    rise = remaining
    for ladder in (0.1 ** np.arange(20), 10 * 0.9 ** np.arange(23)):
        rises = np.minimum(rise * ladder, remaining)
        enough = effective_size(rises[:, None] * ratios) >= share * len(ratios)
        rise = rises[np.argmax(enough) if enough.any() else -1]
    return float(rise)


# Searches beyond the first may begin while this share of the time is not yet gone.
_SEARCHING_SHARE, _FEW_REPEATS = 0.5, 3
_SAME_EVIDENCE = 8.0


class Task(NamedTuple):
    """A density, and how to go about it."""

    space: Space
    bases: Callable[[Effort, np.random.Generator, Clock], Iterable[Base]]
    """Gives each tempered run its own starting densities, the best first."""
    efforts: Sequence[Effort]
    """Each is spent only if the runs before it disagree."""
    members: int
    """How many, in all chains together."""

    def run(
        self, effort: Effort, count: int, rng: np.random.Generator, clock: Clock
    ) -> list[Tempered]:
        """Tempered runs that share nothing."""

        def run_one(own: np.random.Generator) -> Tempered:
            return temper(self.space, self.bases(effort, own, clock), effort, own, clock)

        return clock.map(run_one, rng.spawn(count))


def search(
    task: Task, count: int, rng: np.random.Generator, clock: Clock, done: Sequence[Tempered] = ()
) -> tuple[list[Tempered], bool]:
    """The best ``count`` runs, and whether another run has confirmed the very best.

    A place that only one run has found suggests that there are more, so the last effort is
    repeated until a second finds it. Runs that are already ``done`` were made with the first.
    """
    runs, repeats = list(done), itertools.repeat(task.efforts[-1])
    # With no limit on the time, there must be one on the repeats.
    more = repeats if clock.seconds < math.inf else itertools.islice(repeats, _FEW_REPEATS)
    for number, effort in enumerate(itertools.chain(task.efforts, more)):
        runs += task.run(effort, max(count, 2) - (0 if number else len(done)), rng, clock)
        runs.sort(key=lambda run: -run.log_evidence)
        agreeing = [_agree(runs[0], other) for other in runs[1:]]
        confirmed = all(agreeing) if effort.hasty else any(agreeing)
        if confirmed or clock.spent > _SEARCHING_SHARE:
            break
    return runs[:count], confirmed


def _agree(best: Tempered, other: Tempered) -> bool:
    """Whether two runs ended at the same height, with the same mass, and in the same place."""
    heights = np.median(best.points.log_density) - np.median(other.points.log_density)
    same_height = abs(heights) < 2 + math.sqrt(best.points.x.shape[1])
    one, two = best.points.watched, other.points.watched
    overlap = (one.min(axis=0) <= two.max(axis=0)) & (two.min(axis=0) <= one.max(axis=0))
    same_mass = best.log_evidence - other.log_evidence < _SAME_EVIDENCE
    return bool(same_height and same_mass and overlap.all())


_LARGEST_ERROR, _FEWEST_DRAWS = 0.3, 50


class Estimate(NamedTuple):
    """The log of an integral, its standard error, and the effective number of draws behind it."""

    log_value: float
    error: float
    ess: float

    @property
    def reliable(self) -> bool:
        """Whether the error is small, and rests on enough draws to be believed."""
        return self.error <= _LARGEST_ERROR and self.ess >= _FEWEST_DRAWS


def bridge(
    space: Space,
    chart: int,
    halves: Sequence[Points],
    members: int,
    fresh: int,
    rng: np.random.Generator,
) -> Estimate:
    """Join each half of the draws to ``fresh`` draws of a mixture that is fitted to the other half.

    In a half, point ``k`` comes from member ``k`` modulo ``members``. Members count as independent
    of each other, and the points of one member do not.
    """
    at_draws: list[np.ndarray] = []
    at_fresh: list[np.ndarray] = []
    for own, other in zip(halves, halves[::-1], strict=True):
        fitted = Guide(space, other, len(other.x) / 8, rng).in_chart(chart)
        if fitted is None:
            return Estimate(np.nan, np.inf, 0.0)
        proposal = fitted[1]
        for points, ratios in ((own, at_draws), (proposal.draw(fresh, rng), at_fresh)):
            log_ratios = points.log_density - proposal.log_density(points)
            ratios.append(np.nan_to_num(log_ratios, nan=-np.inf))
    drawn = np.hstack([ratios.reshape(-1, members) for ratios in at_draws])
    proposed, estimate = np.concatenate(at_fresh), float(np.median(drawn))
    for _ in range(200):
        above, below = special.expit(proposed - estimate) + 1e-150, special.expit(estimate - drawn)
        estimate += (change := np.log(above.mean() / below.mean()))
        if abs(change) < 1e-9:
            break
    variance = sum(x.var() / x.mean() ** 2 / len(x) for x in (above, below.mean(axis=0)))
    return Estimate(estimate, float(np.sqrt(variance)), float(above.sum() ** 2 / (above @ above)))
