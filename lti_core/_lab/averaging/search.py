"""An ensemble of Metropolis–Hastings chains, and the searches that find where it should begin.

Nothing here changes the posterior. A search may bend the prior, but only to choose starting points.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from lti_core._base.progress import Clock
from lti_core._lab.averaging.family import Family, Models
from lti_core._lab.averaging.hints import Hints
from lti_core._lab.averaging.moves import BirthDeath, Move, cycle
from lti_core._lab.averaging.regression import Regression
from lti_core._samplers.ensemble.tempering import next_rise, resampled

CHAINS = 128
# The first searches may take this share of the time that is left.
SEARCH_SHARE = 0.5
_FIRST_DRAWS, _HINTED_SHARE, _KEPT_SHARE, _EASY_COORDINATES = 1024, 0.25, 0.4, 12
# In log evidence: a gap that chance does not open, and a rise that it does not make.
_FAR_BEHIND, RISING = 8.0, 1.0
# The paring's factor on the weight of each pole, and the fall in mean order that prolongs it.
_PARING_WEIGHT, _PARED, _PARING_SHARE = 1 / 6, 0.1, 0.25
# Of each of the two searches, whether it begins with white noise.
WHITE = (False, True)


class Ensemble(NamedTuple):
    """The states of some chains, with the two terms of their log density."""

    counts: np.ndarray
    z: np.ndarray
    log_prior: np.ndarray
    log_evidence: np.ndarray

    @property
    def models(self) -> Models:
        return Models(self.counts, self.z)

    @property
    def height(self) -> float:
        """The median log evidence."""
        return float(np.median(self.log_evidence))

    def take(self, rows: Any) -> "Ensemble":
        return Ensemble(*(part[rows] for part in self))


def joined(parts: Sequence[Ensemble]) -> Ensemble:
    return Ensemble(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Sampler:
    """A target, and what it takes to move chains on it."""

    regression: Regression
    hints: Hints
    rng: np.random.Generator
    clock: Clock
    deadline: float
    """As a share of the clock's budget."""

    @property
    def family(self) -> Family:
        return self.regression.family

    @property
    def has_time(self) -> bool:
        return self.clock.spent < self.deadline

    def within(self, share: float) -> Self:
        """With this share of the time that is left."""
        return replace(self, deadline=self.clock.spent + share * (self.deadline - self.clock.spent))

    def under(self, family: Family) -> Self:
        """With another prior for the same data."""
        return replace(self, regression=Regression(family, self.regression.traces))

    def split(self, count: int) -> list[Self]:
        """Copies with independent random numbers, which can run side by side."""
        return [replace(self, rng=rng) for rng in self.rng.spawn(count)]

    def evaluated(self, models: Models, wanted: Any = True) -> Ensemble:
        """The evidence is computed only for the ``wanted`` models that the prior allows."""
        log_prior = self.family.log_prior(*models)
        log_evidence = np.full(len(log_prior), -np.inf)
        if len(rows := np.flatnonzero(wanted & np.isfinite(log_prior))):
            values = self.family.values(models.counts[rows], models.z[rows])
            found = self.regression.log_evidence(values, self.clock.share)
            log_evidence[rows] = np.where(np.isnan(found), -np.inf, found)
        return Ensemble(*models, log_prior, log_evidence)

    @cached_property
    def _births(self) -> BirthDeath:
        return BirthDeath(self.family, self.hints)

    def moves(self, guides: Ensemble, brief: bool = False) -> list[Move]:
        """One cycle of moves, whose proposals are fitted to the ``guides``."""
        return cycle(guides.models, self._births, self.rng, brief)

    def advanced(self, chains: Ensemble, moves: Sequence[Move], beta: float = 1.0) -> Ensemble:
        """A Metropolis–Hastings step with each move, at the inverse temperature ``beta``."""
        chains = Ensemble(*map(np.copy, chains))
        for move in moves:
            counts, z, ratio = move(chains.models, self.rng)
            changed = (z != chains.z).any(axis=1) | (counts != chains.counts).any(axis=1)
            new = self.evaluated(Models(counts, z), changed & np.isfinite(ratio))
            self.clock.tick(int(np.count_nonzero(new.log_evidence > -np.inf)))
            ratio = ratio + new.log_prior - chains.log_prior
            ratio += beta * (new.log_evidence - chains.log_evidence)
            accepted = np.flatnonzero(self.rng.exponential(size=len(z)) > -ratio)
            for old, fresh in zip(chains, new, strict=True):
                old[accepted] = fresh[accepted]
        return chains


@dataclass(frozen=True)
class _Bent(Family):
    """A family whose prior a search has bent towards one kind of model."""

    least_noise: bool = False
    ramps: bool = False
    pole_weight: float = 1.0

    def order_weights(self, order: np.ndarray) -> np.ndarray:
        return super().order_weights(order) * self.pole_weight**order

    def noise_weights(self, order: np.ndarray, walks: np.ndarray) -> np.ndarray:
        most = min(self.noise_orders) if self.least_noise else np.inf
        return np.where(order <= most, super().noise_weights(order, walks), 0)

    def _switch(self, name: str, setting: bool | None = None) -> np.ndarray:
        insists = self.ramps and name == "ramp" and setting is None
        return super()._switch(name, True if insists else setting)


def _bent(sampler: Sampler, **changes: Any) -> Sampler:
    choices = {field.name: getattr(sampler.family, field.name) for field in fields(Family)}
    return sampler.under(_Bent(**choices | changes))


def _first_draws(sampler: Sampler) -> Ensemble:
    """Draws from the prior, with some of their delays moved to where the hints are."""
    family, rng = sampler.family, sampler.rng
    models = family.draw(_FIRST_DRAWS, rng)
    for name, (centres, widths) in sampler.hints.items():
        if name.startswith("delay"):
            rows = np.flatnonzero(rng.random(_FIRST_DRAWS) < _HINTED_SHARE)
            picks = rng.integers(len(centres), size=len(rows))
            models.counts[rows, family.index(name)] = 1
            family.parts(name, models.z)[rows, 0] = rng.normal(centres[picks], widths[picks])
    draws = sampler.evaluated(models)
    if not (possible := np.isfinite(draws.log_evidence)).any():
        raise ValueError("The prior allows none of the poles that were tried. Widen it.")
    return draws.take(possible)


def _tempered(sampler: Sampler) -> Ensemble:
    """Sequential Monte Carlo from the prior to the posterior."""
    chains, beta = _first_draws(sampler), 0.0
    while beta < 1:
        heights = chains.log_evidence
        kept = _KEPT_SHARE * min(1, 2 * CHAINS / len(heights))
        rise = next_rise(heights, 1 - beta, kept) if sampler.has_time else 1 - beta
        beta = 1.0 if rise == 1 - beta else beta + rise
        weights = np.exp(rise * (heights - heights.max()))
        survivors = chains.take(resampled(weights, CHAINS, sampler.rng))
        # Some earlier states keep the proposals wider than the survivors alone would.
        guides = joined([survivors, chains.take(slice(CHAINS // 2))])
        # The more coordinates the models have, the longer they take to settle.
        coordinates = sampler.family.active(survivors.counts).sum(axis=1).mean()
        repeats = 1 + int(coordinates // _EASY_COORDINATES)
        chains = sampler.advanced(survivors, repeats * sampler.moves(guides, brief=True), beta)
    return chains


def _margin(family: Family, chains: Ensemble) -> float:
    """A gap in log evidence that neither chance nor a broader posterior makes up for."""
    return _FAR_BEHIND + float(np.median(family.active(chains.counts).sum(axis=1)))


def has_leader(family: Family, chains: Ensemble) -> bool:
    """Whether some chain is far ahead of most."""
    best = chains.take([np.argmax(chains.log_evidence)])
    return best.height > chains.height + _margin(family, best)


def contenders(family: Family, groups: Sequence[Ensemble]) -> list[Ensemble]:
    """The groups that are not far behind the best."""
    best = max(group.height for group in groups)
    return [group for group in groups if group.height > best - _margin(family, group)]


def climb(sampler: Sampler, chains: Ensemble) -> Ensemble:
    """Go on until the evidence stops rising. Chains left far behind become copies of leaders."""
    chains, calm = sampler.evaluated(chains.models), 0
    while calm < 2 and sampler.has_time:
        heights, rows = chains.log_evidence, np.arange(CHAINS)
        leaders = np.flatnonzero(heights > heights.max() - _margin(sampler.family, chains))
        behind = np.argsort(heights)[: min(CHAINS - len(leaders), CHAINS // 2)]
        rows[behind] = sampler.rng.choice(leaders, len(behind))
        guides = joined([chains.take(rows), chains.take(behind)])
        chains = sampler.advanced(chains.take(rows), sampler.moves(guides))
        rise = np.quantile(chains.log_evidence, [0.5, 0.9]) - np.quantile(heights, [0.5, 0.9])
        calm = calm + 1 if rise.max() < RISING else 0
    return chains


def climbed(sampler: Sampler, groups: Sequence[Ensemble]) -> list[Ensemble]:
    return sampler.clock.map(climb, sampler.split(len(groups)), groups)


def found(sampler: Sampler, white: bool) -> Ensemble:
    """The end of a fresh search, from one of two opposite corners of the family.

    A ``white`` one begins with no drift and the least noise, so that the plant explains all it can.
    The other begins with a ramp, and may colour the noise. Neither has unmodelled dynamics, which
    fit anything roughly, and under tempering would crowd out a sharp model that fits better.
    """
    corner = (
        {"least_noise": True, "drift": bool(sampler.family.drift)} if white else {"ramps": True}
    )
    return climb(sampler, _tempered(_bent(sampler, unmodelled=False, **corner)))


def search(sampler: Sampler) -> list[Ensemble]:
    """Two groups of chains that share nothing."""
    return sampler.clock.map(found, sampler.split(2), WHITE)


def pared(sampler: Sampler, chains: Ensemble) -> list[Ensemble]:
    """The path of the chains under a prior that penalises poles, until the order stops falling."""
    paring = _bent(sampler.within(_PARING_SHARE), pole_weight=_PARING_WEIGHT)
    trail, calm, order = [paring.evaluated(chains.models)], 0, sampler.family.stable_order
    while calm < 2 and paring.has_time and len(sampler.family.orders) > 1:
        before = order(trail[-1].counts)
        chains = trail[-1].take(resampled(np.exp(-before), CHAINS, sampler.rng))
        trail.append(paring.advanced(chains, paring.moves(joined([*trail[-2:], chains]))))
        calm = calm + 1 if order(trail[-1].counts).mean() > before.mean() - _PARED else 0
    return trail
