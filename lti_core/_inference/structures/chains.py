"""Independent tempered searches, and then walkers that go on from them until they agree."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lti_core._base.convergence import AMPLE_ESS, R_HAT_LIMIT, r_hat
from lti_core._base.progress import Clock
from lti_core._inference.population.mixture import Mixture
from lti_core._inference.population.tempering import effective_size
from lti_core._inference.structures.family import Family
from lti_core._inference.structures.flow import settled_weights
from lti_core._inference.structures.moves import Models, Move, cycle
from lti_core._inference.structures.regression import Regression, Spread

WALKERS = 128
_FIRST_DRAWS, _KEPT_SHARE, _EASY_COORDINATES = 1024, 0.4, 12
# In log evidence: a gap that chance does not open, and a rise that it does not make.
_FAR_BEHIND, _RISING = 8.0, 1.0
_FIRST_CYCLES, _GROWTH, _LOOKS = 4, 1.5, 8
# Above this R-hat, walkers are sent on to where their flows are heading.
_APART = 1.02


class Walkers(NamedTuple):
    """Models, with the two terms of their log density."""

    counts: np.ndarray
    z: np.ndarray
    log_prior: np.ndarray
    log_evidence: np.ndarray

    @property
    def models(self) -> Models:
        """Without their densities."""
        return Models(self.counts, self.z)

    def take(self, rows: Any) -> "Walkers":
        """Some of them."""
        return Walkers(*(part[rows] for part in self))


def joined(parts: Sequence[Walkers]) -> Walkers:
    """All of them, one part after another."""
    return Walkers(*map(np.concatenate, zip(*parts, strict=True)))


class Walked(NamedTuple):
    """The states of the last round, search after search and then in time, and their worth."""

    states: Walkers
    r_hat: float
    ess: float
    converged: bool


def evaluated(
    regression: Regression, models: Models, wanted: Any = True, spread: Spread | None = None
) -> Walkers:
    """The evidence is computed only for the ``wanted`` models that the prior allows."""
    log_prior = regression.family.log_prior(*models)
    log_evidence = np.full(len(log_prior), -np.inf)
    if len(rows := np.flatnonzero(wanted & np.isfinite(log_prior))):
        values = regression.family.values(models.counts[rows], models.z[rows])
        log_evidence[rows] = np.fmax(regression.log_evidence(values, spread), -np.inf)
    return Walkers(*models, log_prior, log_evidence)


def sweep(
    regression: Regression,
    walkers: Walkers,
    move: Move,
    heat: float,
    rng: np.random.Generator,
    clock: Clock,
) -> Walkers:
    """One Metropolis–Hastings step of each walker, on ``prior × evidence^heat``."""
    counts, z, ratio = move(walkers.models, rng)
    changed = (z != walkers.z).any(axis=1) | (counts != walkers.counts).any(axis=1)
    new = evaluated(regression, Models(counts, z), changed & np.isfinite(ratio), clock.share)
    clock.tick(int(np.isfinite(new.log_evidence).sum()))
    ratio = ratio + new.log_prior - walkers.log_prior
    ratio += heat * (new.log_evidence - walkers.log_evidence)
    taken = np.log(rng.random(len(z))) < ratio
    return joined([walkers, new]).take(np.arange(len(z)) + len(z) * taken)


def _resampled(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    ladder = np.cumsum(weights)
    return np.searchsorted(ladder, (np.arange(WALKERS) + rng.random()) / WALKERS * ladder[-1])


def _temper(
    regression: Regression,
    hints: dict[str, Mixture],
    deadline: float,
    rng: np.random.Generator,
    clock: Clock,
) -> Walkers:
    """Temper from the prior, with some of its delays moved to where the hints are."""
    family = regression.family
    counts, z = family.draw(_FIRST_DRAWS, rng)
    for name in (name for name in hints if name.startswith("delay")):
        rows = np.flatnonzero(rng.random(len(z)) < 0.25)
        counts[rows, family.index(name)] = 1
        family.parts(name, z)[rows, 0] = hints[name].draw(len(rows), rng)
    walkers = evaluated(regression, Models(counts, z))
    walkers, heat = walkers.take(np.isfinite(walkers.log_evidence)), 0.0
    if not len(walkers.z):
        raise ValueError("The prior allows none of the poles that were tried. Widen it.")
    while heat < 1:
        rises = (1 - heat) * 0.85 ** np.arange(160)
        worth = effective_size(rises[:, None] * walkers.log_evidence)
        enough = worth >= _KEPT_SHARE * min(len(walkers.z), 2 * WALKERS)
        rise = rises[0 if clock.spent > deadline else np.argmax(enough)]
        heat = 1.0 if rise == rises[0] else heat + rise
        chosen = _resampled(np.exp(rise * (walkers.log_evidence - walkers.log_evidence.max())), rng)
        guides = joined([walkers.take(chosen), walkers.take(slice(WALKERS - 64))])
        walkers = walkers.take(chosen)
        # The more coordinates the models have, the longer they take to settle.
        repeats = 1 + int(family.active(walkers.counts).sum(axis=1).mean() // _EASY_COORDINATES)
        for move in repeats * cycle(family, guides.models, hints, rng):
            walkers = sweep(regression, walkers, move, heat, rng, clock)
    return walkers


def _margin(family: Family, walkers: Walkers) -> float:
    """A gap in log evidence that neither chance nor a broader posterior makes up for."""
    return _FAR_BEHIND + float(np.median(family.active(walkers.counts).sum(axis=1)))


def contenders(family: Family, groups: Sequence[Walkers]) -> list[Walkers]:
    """The groups that are not far behind the best."""
    best = max(np.median(group.log_evidence) for group in groups)
    return [g for g in groups if np.median(g.log_evidence) > best - _margin(family, g)]


def _settle(
    regression: Regression,
    walkers: Walkers,
    hints: dict[str, Mixture],
    deadline: float,
    rng: np.random.Generator,
    clock: Clock,
) -> Walkers:
    """Climb until the evidence stops rising. Walkers left far behind become copies of leaders."""
    family, walkers, calm = regression.family, evaluated(regression, walkers.models), 0
    while calm < 2 and clock.spent < deadline:
        heights, ranking = walkers.log_evidence, np.argsort(walkers.log_evidence)
        leaders = np.flatnonzero(heights > heights.max() - _margin(family, walkers))
        behind, rows = ranking[: min(WALKERS - len(leaders), WALKERS // 2)], np.arange(WALKERS)
        rows[behind] = rng.choice(leaders, len(behind))
        guides, walkers = joined([walkers.take(rows), walkers.take(behind)]), walkers.take(rows)
        for move in cycle(family, guides.models, hints, rng):
            walkers = sweep(regression, walkers, move, 1.0, rng, clock)
        rise = np.quantile(walkers.log_evidence, [0.5, 0.9]) - np.quantile(heights, [0.5, 0.9])
        calm = calm + 1 if rise.max() < _RISING else 0
    return walkers


def settled(
    regression: Regression,
    groups: Sequence[Walkers],
    hints: dict[str, Mixture],
    deadline: float,
    rng: np.random.Generator,
    clock: Clock,
) -> list[Walkers]:
    """Each group, once it has climbed by itself."""

    def run(walkers: Walkers, own: np.random.Generator) -> Walkers:
        return _settle(regression, walkers, hints, deadline, own, clock)

    return clock.map(run, groups, rng.spawn(len(groups)))


def search(
    regression: Regression,
    hints: dict[str, Mixture],
    deadline: float,
    rng: np.random.Generator,
    clock: Clock,
) -> list[Walkers]:
    """Two groups of walkers that share nothing.

    A remainder or coloured noise fits anything roughly, so under tempering it would crowd out a
    sharp model that fits better. Both searches begin without the first, and one without either.
    """
    family = replace(regression.family, remainder=False)
    plain = replace(family, plain_noise=True, drift=bool(family.drift))

    def run(narrow: Family, own: np.random.Generator) -> Walkers:
        walkers = _temper(Regression(narrow, regression.traces), hints, deadline, own, clock)
        return _settle(regression, walkers, hints, deadline, own, clock)

    return clock.map(run, (family, plain), rng.spawn(2))


def walk(
    regression: Regression,
    groups: Sequence[Walkers],
    hints: dict[str, Mixture],
    watch: Callable[[Models, np.random.Generator], np.ndarray],
    deadline: float,
    rng: np.random.Generator,
    clock: Clock,
) -> Walked:
    """Ever longer rounds, each guided by the last, until the ``watch``ed quantities agree.

    The guides stay fixed within a round, so each walker is then a Markov chain of its own. Between
    rounds a group may be resampled, but only from its own walkers.
    """
    groups = [evaluated(regression, group.models) for group in groups]
    guides, cycles = joined(groups), float(_FIRST_CYCLES)

    while True:
        moves, started = cycle(regression.family, guides.models, hints, rng), groups
        walkers, path = joined(groups), list[Walkers]()
        while len(path) < 3 * int(cycles) and (len(path) < _LOOKS or clock.spent < deadline):
            for move in moves[len(path) % 3 :: 3]:
                walkers = sweep(regression, walkers, move, 1.0, rng, clock)
            path.append(walkers)
        length, parts = len(path), np.arange(len(walkers.z)).reshape(len(groups), -1)
        paths = [[state.take(rows) for state in path] for rows in parts]
        groups, guides = [own[-1] for own in paths], joined([w for own in paths for w in own])
        times = np.linspace(0, length - 1, _LOOKS).round().astype(int)
        looked = joined([path[t] for path in paths for t in times])
        watched = np.column_stack([looked.log_evidence, watch(looked.models, rng)])
        shape = len(groups), _LOOKS, WALKERS
        worst, least = agreement(watched.reshape(*shape, -1))
        converged = worst < R_HAT_LIMIT and least > AMPLE_ESS and cycles > _FIRST_CYCLES
        if converged or clock.spent >= deadline:
            return Walked(guides, worst, least, converged)
        rise = np.median(joined(groups).log_evidence) - np.median(joined(started).log_evidence)
        if rise > 3 * _RISING:
            groups = settled(regression, groups, hints, deadline, rng, clock)
            guides = joined(groups)
            continue
        if worst > _APART:
            features = np.column_stack([watched, looked.counts]).reshape(*shape, -1)
            pairs = zip(groups, settled_weights(features), strict=True)
            groups = [group.take(_resampled(weights, rng)) for group, weights in pairs]
        cycles *= _GROWTH


def agreement(watched: np.ndarray) -> tuple[float, float]:
    """R-hat and ESS, from ``(search, time, walker, quantity)``.

    R-hat compares the searches, and the two halves of the round. The ESS comes from how much the
    walkers' own means differ.
    """
    watched = watched[..., np.ptp(watched, axis=(0, 1, 2)) > 0]
    flat = watched.reshape(-1, watched.shape[-1])
    ranks = np.argsort(np.argsort(flat, axis=0), axis=0).reshape(watched.shape)
    means = ranks.mean(axis=1).reshape(-1, flat.shape[1])
    ess = len(means) * ranks.var(axis=(0, 1, 2)) / means.var(axis=0)
    worst = r_hat(watched.reshape(len(watched), -1, flat.shape[1])).max()
    return float(worst), float(min(ess.min(), len(flat)))
