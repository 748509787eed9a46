"""Sample one output's fixed model.

Two runs share nothing until they agree on the plant. Only then do they pool their proposals, and
go on until the usual rule of convergence holds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from lti_core._base.convergence import R_HAT_LIMIT, Mixing, bulk_ess, r_hat, tail_ess
from lti_core._lab.averaging import faint, search
from lti_core._lab.averaging.family import Family
from lti_core._lab.averaging.pilot import FixedModel
from lti_core._lab.averaging.results.draws import FEATURES, UNKNOWN_STATE, OutputDraws
from lti_core._lab.averaging.results.outcome import Convergence, OutputRun
from lti_core._lab.averaging.search import CHAINS, RISING, Ensemble, Sampler, joined
from lti_core._samplers.ensemble.tempering import resampled

# The first round's cycles of moves, their growth from round to round, and the states that count.
_FIRST_CYCLES, _GROWTH, _LOOKS = 4, 1.5, 8
# In standard errors, a net gain or loss of some kind of part that shows a trend; and the R-hat
# below which the figures are known not to follow it.
_CLEAR_TREND, _UNMOVED = 2.5, 1.0025
# Separate runs agree below this R-hat, and may take this share of the time to do so. Each searches
# again if a round leaves more than this share of the gap between them.
_APART, _SHARE_ALONE, _CLOSING = 1.05, 2 / 3, 0.6
_ENOUGH_STATES = 500


def sample_output(
    model: FixedModel, sampler: Sampler, groups: Sequence[Ensemble], counts: tuple[int, int]
) -> OutputRun:
    """``counts`` says how many draws to make in all, and of the best candidate."""
    sampler.clock.say("sampling")
    if model.only_feedback or model.too_many_modes:
        sampler = sampler.within(0)  # all its figures will be withheld
    inputs = len(model.family.delays)
    withheld = model.reference.undetermined() if model.reference else np.zeros(inputs, bool)
    states, convergence = _in_rounds(sampler, groups, withheld)
    draws, drawn = _drawn(model, sampler, states, counts[0])
    candidates, likeliest = _candidates(sampler, drawn)
    candidates[:, 1 + FEATURES.index("noise_order")] += len(model.prefilter) - 1
    best = _drawn(model, sampler, likeliest, counts[1])[0]
    return OutputRun(draws, best, candidates, model, convergence)


def _drawn(
    model: FixedModel, sampler: Sampler, states: Ensemble, count: int
) -> tuple[OutputDraws, Ensemble]:
    """So many complete draws under the whole prior, and their states."""
    states, family = _thinned(states, count), sampler.family
    draws = model.completed(states.models, sampler.rng)
    if family.pole_prior:
        return draws, states
    weights = faint.weights(draws, family.prior, model.scaling.u_scale, bool(family.integrator))
    rows = resampled(weights, count, sampler.rng)
    return draws.take(rows), states.take(rows)


class _Watched(NamedTuple):
    """``(time, chain, quantity)``, at some times of a round."""

    plant: np.ndarray
    """Each input's delay, gain and lag, and any rate of growth."""
    noise: np.ndarray
    structure: np.ndarray
    """The orders, how the record began, and the evidence of the models."""


class _Round(NamedTuple):
    path: list[Ensemble]
    """The states after each third of a cycle of moves."""
    watched: _Watched


@dataclass
class _Run:
    """Chains, and the states that their proposals are fitted to.

    The proposals stay fixed within a round, so each chain is then a Markov chain of its own.
    """

    sampler: Sampler
    chains: Ensemble
    guides: Ensemble
    white: bool
    """Whether its last search began with white noise."""

    @classmethod
    def begun(cls, sampler: Sampler, chains: Ensemble, white: bool) -> "_Run":
        """A run from white noise keeps its many poles, and the other begins with the fewest."""
        trail = search.pared(sampler, chains)
        return cls(
            sampler, sampler.evaluated(trail[0 if white else -1].models), joined(trail), white
        )

    def search(self) -> None:
        """Give some chains to a fresh search, unless one side fits far worse."""
        self.white = not self.white
        fresh = search.found(self.sampler, self.white)
        ahead = search.contenders(self.sampler.family, [self.chains, fresh])
        if not any(own is fresh for own in ahead):
            return
        # A short walk spreads its states, so that proposals can be fitted to them.
        moves, path = self.sampler.moves(fresh), [fresh]
        for third in range(6):
            path.append(self.sampler.advanced(path[-1], moves[third % 3 :: 3]))
        self.guides = joined([_thinned(self.guides, 12 * CHAINS), *path[1:]])
        given = round(CHAINS * special.expit((fresh.height - self.chains.height) / 2 - 1))
        self.chains = joined([_thinned(self.chains, CHAINS - given), _thinned(path[-1], given)])

    def round(self, cycles: int, withheld: np.ndarray) -> _Round:
        sampler, before, path = self.sampler, self.chains.height, list[Ensemble]()
        moves = sampler.moves(self.guides)
        while len(path) < 3 * cycles and (len(path) < _LOOKS or sampler.has_time):
            self.chains = sampler.advanced(self.chains, moves[len(path) % 3 :: 3])
            path.append(self.chains)
        # Some older guides stay, so that a model that the chains have left can be proposed again.
        self.guides = joined([*path, _thinned(self.guides, len(path) * CHAINS // 8)])
        risen = self.chains.height - before > 3 * RISING
        if risen or search.has_leader(sampler.family, self.chains):
            # A better mode has been found, so the search was not over.
            self.guides = self.chains = search.climb(sampler, self.chains)
        times = np.linspace(0, len(path) - 1, _LOOKS).round().astype(int)
        looked = joined([path[t] for t in times])
        return _Round(path, _watched(sampler, looked, withheld))


def _watched(sampler: Sampler, states: Ensemble, withheld: np.ndarray) -> _Watched:
    values, regression = sampler.family.values(*states.models), sampler.regression
    drawn, jitter = regression.complete(values, sampler.rng), sampler.rng.random
    order = values["order"] + values["unstable order"] + (values["integrator"] > 0)
    whole = np.column_stack([order, values["noise order"], values["start"] != UNKNOWN_STATE])
    delays = values["delay"][:, np.flatnonzero(~withheld)]
    # This near to 1, the response holds the gain and the lag if the plant settles. It passes
    # smoothly from a slow pole to an integrator and to slow growth, which no record tells apart.
    rows = sampler.family.rows
    slow = regression.responses(values, drawn.weights, 1 + (1 + 2j) / rows)[:, ~withheld]
    growth = np.abs(values["unstable poles"]).max(axis=1).clip(1 + 5 / rows)
    growth += 1e-9 * jitter(len(values))
    # Jittered, a whole number that seldom changes counts as well known, which it is.
    plant = [delays + jitter(delays.shape), slow.real, slow.imag, growth]
    parts = plant, [drawn.sigma], [whole + jitter(whole.shape), states.log_evidence]
    return _Watched(*(np.column_stack(own).reshape(_LOOKS, CHAINS, -1) for own in parts))


def _in_rounds(
    sampler: Sampler, groups: Sequence[Ensemble], withheld: np.ndarray
) -> tuple[Ensemble, Convergence]:
    """The last round's states. The figures of ``withheld`` inputs need not converge."""
    clock, cycles = sampler.clock, float(_FIRST_CYCLES)
    alone, agreed, pooled, gap = sampler.within(_SHARE_ALONE), False, False, np.inf
    runs = clock.map(_Run.begun, sampler.split(2), groups, search.WHITE)
    while True:
        rounds = clock.map(_Run.round, runs, [int(cycles)] * 2, [withheld] * 2)
        plant, noise, structure = map(np.stack, zip(*(own.watched for own in rounds), strict=True))
        figures = np.concatenate([plant, noise], axis=-1)
        # Runs find a noise's peaks in any order, so it counts here only in place of a plant.
        gap, earlier = agreement(figures if withheld.all() else plant).r_hat - 1, gap
        agreed |= not pooled and cycles > _FIRST_CYCLES and gap <= _APART - 1
        mixing, of_structure = agreement(figures), agreement(structure)
        ends = (joined([own.path[t] for own in rounds]) for t in (0, -1))
        limit = _UNMOVED if _has_trend(sampler.family, *ends) else R_HAT_LIMIT
        # The structure hardly moves the response, and may take minutes to agree any better.
        mixed = cycles > _FIRST_CYCLES and mixing.suffices(limit) and of_structure.r_hat <= _APART
        if mixed or not sampler.has_time:
            states = joined([state for own in rounds for state in own.path])
            return states, Convergence(mixing, mixed and agreed, not of_structure.suffices())
        # Runs that never agree have not converged, but together they still give the better answer.
        pooled = agreed or not alone.has_time
        if pooled:
            _pool(runs)
        elif gap > _CLOSING * earlier and cycles >= 2 * _FIRST_CYCLES:
            clock.map(_Run.search, runs)
        cycles *= _GROWTH


def _pool(runs: Sequence[_Run]) -> None:
    """Let each run propose the models that either has found. One far behind joins the other."""
    guides = joined([run.guides for run in runs])
    ahead = search.contenders(runs[0].sampler.family, [run.chains for run in runs])
    for run in runs:
        run.guides, run.chains = guides, run.chains if len(ahead) > 1 else ahead[0]


def _has_trend(family: Family, before: Ensemble, after: Ensemble) -> bool:
    """Whether chains gain or lose poles, or any kind of part, faster than by chance.

    R-hat hardly sees that if both runs move together.
    """
    gained = after.counts - before.counts
    gained = np.column_stack([gained, family.stable_order(gained)])
    return bool((np.abs(gained.sum(axis=0)) > _CLEAR_TREND * np.linalg.norm(gained, axis=0)).any())


def agreement(watched: np.ndarray) -> Mixing:
    """R-hat and ESS, from ``(group, time, chain, quantity)``.

    R-hat pools each group's chains, and so compares the groups and the two halves of the round.
    """
    watched = watched[..., np.ptp(watched, axis=(0, 1, 2)) > 0]
    groups, times, _, quantities = watched.shape
    pooled = watched.reshape(groups, -1, quantities)
    chains = watched.swapaxes(1, 2).reshape(-1, times, quantities)
    # From chains this short, the estimate for independent states exceeds their number.
    bulk, tail = (min(ess(chains).min(), len(chains) * times) for ess in (bulk_ess, tail_ess))
    return Mixing(float(r_hat(pooled).max()), float(bulk), float(tail))


def _thinned(states: Ensemble, count: int) -> Ensemble:
    return states.take(((np.arange(count) + 0.5) * len(states.z) / max(count, 1)).astype(int))


def _features(values: np.ndarray) -> np.ndarray:
    """A column for each of ``FEATURES``."""
    integrates, unstable = values["integrator"] > 0, values["unstable order"]
    # An integrator that did not start at rest has a ramp anyway.
    unbalanced = integrates & (values["start"] == UNKNOWN_STATE)
    drifts = (values["random walk"] > 0) | ((values["ramp"] > 0) & ~unbalanced)
    direct, unmodelled = values["feedthrough"].any(axis=1), values["unmodelled"].any(axis=1)
    plant = values["order"] + unstable + integrates, direct, integrates, unmodelled
    return np.column_stack([*plant, values["noise order"], drifts, unstable]).astype(int)


def _at_likeliest_delays(delays: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Those of the rows whose delays round up to the commonest whole numbers, input by input."""
    for whole in np.ceil(delays).astype(int).T:
        rows = rows[whole[rows] == np.argmax(np.bincount(whole[rows]))]
    return rows


def _candidates(sampler: Sampler, states: Ensemble) -> tuple[np.ndarray, Ensemble]:
    """The table of candidates, and states of the first at its most probable delays."""
    values = sampler.family.values(*states.models)
    features, inputs = _features(values), len(sampler.family.delays)
    lags = values["delay"][:, :inputs]
    rows, which, visits = np.unique(features, axis=0, return_inverse=True, return_counts=True)
    ranking = np.argsort(-visits, kind="stable")
    members = [_at_likeliest_delays(lags, np.flatnonzero(which == k)) for k in ranking]
    delays = np.array([np.median(lags[own], axis=0) for own in members])
    table = np.column_stack([visits[ranking] / len(which), rows[ranking], delays])
    likeliest = states.take(members[0])
    if len(likeliest.z) >= _ENOUGH_STATES:
        return table, likeliest

    # Too few visits for intervals, so the chains go on within that candidate.
    def within(values: np.ndarray) -> np.ndarray:
        same = (np.ceil(values["delay"][:, :inputs]) == np.ceil(delays[0])).all(axis=1)
        return same & (_features(values) == rows[ranking[0]]).all(axis=1)

    narrow = replace(sampler, hints={}).under(replace(sampler.family, condition=within))
    chains, path = _thinned(likeliest, CHAINS), []
    for move in 4 * narrow.moves(likeliest):
        chains = narrow.advanced(chains, [move])
        path.append(chains)
    return table, joined(path[len(path) // 3 :])
