"""Sample one output's fixed model: two runs that share nothing go on until they agree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from lti_core._base.convergence import Mixing, bulk_ess, r_hat, tail_ess
from lti_core._lab.averaging import faint, search
from lti_core._lab.averaging.family import Family
from lti_core._lab.averaging.pilot import FixedModel
from lti_core._lab.averaging.results.draws import FEATURES, UNKNOWN_STATE, OutputDraws, OutputRun
from lti_core._lab.averaging.search import CHAINS, RISING, Ensemble, Sampler, joined, resampled

# The first round's cycles of moves, their growth from round to round, and the states that count.
_FIRST_CYCLES, _GROWTH, _LOOKS = 4, 1.5, 8
# In standard errors: a fall in order, or a net gain or loss of any part, that shows a trend.
_CLEAR_LOSS, _CLEAR_FLOW = 2.5, 3.0
# Above the first R-hat of the figures, or the second of the labels, each run searches again.
_APART, _FAR_APART = 1.05, 1.1
# The labels must stay below the first. They hardly move the response, and may take minutes to agree
# better or to stop flowing, so only rounds of fewer than so many cycles wait for that.
_LABELS, _PATIENT_CYCLES = 3, 13
_BINS, _PSEUDO_COUNT = 4, 0.25
_ENOUGH_STATES, _MANY_POLES = 500, 4


def sample_output(
    model: FixedModel, sampler: Sampler, groups: Sequence[Ensemble], counts: tuple[int, int]
) -> OutputRun:
    """``counts`` says how many draws to make in all, and of the best candidate."""
    sampler.clock.say("sampling")
    if model.fed_back or model.cramped:
        sampler = sampler.within(0)  # all its figures will be withheld
    silent = (
        model.reference.silent() if model.reference else np.zeros(len(model.family.delays), bool)
    )
    states, mixing, converged, rough = _in_rounds(sampler, groups, silent)
    draws, drawn = _drawn(model, sampler, states, counts[0])
    candidates, likeliest = _candidates(sampler, drawn)
    candidates[:, 1 + FEATURES.index("noise_order")] += len(model.prefilter) - 1
    best = _drawn(model, sampler, likeliest, counts[1])[0]
    verdict = mixing, converged, rough
    return OutputRun(
        draws,
        best,
        candidates,
        model.outliers,
        model.noise_floor,
        model.in_loop,
        model.cramped,
        model.reference,
        *verdict,
    )


def _drawn(
    model: FixedModel, sampler: Sampler, states: Ensemble, count: int
) -> tuple[OutputDraws, Ensemble]:
    """So many complete draws under the whole prior, and their states."""
    states, family = _thinned(states, count), sampler.family
    draws = model.completed(states.models, sampler.rng)
    if family.pole_prior:
        return draws, states
    weights = faint.weights(draws, family.prior, model.scaling.u_scale, bool(family.integrator))
    rows = resampled(weights, sampler.rng, count)
    return draws.take(rows), states.take(rows)


class _Round(NamedTuple):
    path: list[Ensemble]
    """The states after each third of a cycle of moves."""
    watched: np.ndarray
    """``(time, chain, quantity)``, at some of those times."""
    counts: np.ndarray


@dataclass
class _Run:
    """Chains, and the states that their proposals are fitted to. It never sees the other run's.

    The proposals stay fixed within a round, so each chain is then a Markov chain of its own.
    """

    sampler: Sampler
    chains: Ensemble
    guides: Ensemble
    style: int
    """That of its next search."""

    @classmethod
    def begun(cls, sampler: Sampler, chains: Ensemble, style: int) -> "_Run":
        """The first run approaches the order from above, and the second from below."""
        trail = search.pared(sampler, chains)
        run = cls(sampler, sampler.evaluated(trail[-1 if style else 0].models), joined(trail), 2)
        if sampler.family.stable_order(trail[-1].counts).mean() >= _MANY_POLES:
            run.search()
        return run

    def search(self) -> None:
        """Give some chains to a fresh search, unless one side fits far worse."""
        fresh, self.style = search.found(self.sampler, self.style), self.style + 1
        if not any(
            own is fresh for own in search.contenders(self.sampler.family, [self.chains, fresh])
        ):
            return
        # A short walk spreads its states, so that proposals can be fitted to them.
        moves, path = self.sampler.moves(fresh), [fresh]
        for third in range(6):
            path.append(self.sampler.advanced(path[-1], moves[third % 3 :: 3]))
        self.guides = joined([_thinned(self.guides, 12 * CHAINS), *path[1:]])
        given = round(CHAINS * special.expit((fresh.height - self.chains.height) / 2 - 1))
        self.chains = joined([_thinned(self.chains, CHAINS - given), _thinned(path[-1], given)])

    def round(self, cycles: int) -> _Round:
        sampler, before, path = self.sampler, self.chains.height, list[Ensemble]()
        moves = sampler.moves(self.guides)
        while len(path) < 3 * cycles and (len(path) < _LOOKS or sampler.has_time):
            self.chains = sampler.advanced(self.chains, moves[len(path) % 3 :: 3])
            path.append(self.chains)
        self.guides = joined(path)
        if self.chains.height - before > 3 * RISING:
            # A better mode has been found, so the search was not over.
            self.guides = self.chains = search.climb(sampler, self.chains)
        looked = joined(
            [path[t] for t in np.linspace(0, len(path) - 1, _LOOKS).round().astype(int)]
        )
        features = _watched(sampler, looked), looked.counts
        return _Round(path, *(part.reshape(_LOOKS, CHAINS, -1) for part in features))

    def prepare(self, last: _Round, behind: bool) -> None:
        ends = last.path[0], last.path[-1]
        if self.chains is ends[1] and (_shedding(self.sampler.family, *ends) or _flowing(*ends)):
            weights = stationary_weights(np.dstack([last.watched, last.counts]))
            self.chains = self.chains.take(resampled(weights, self.sampler.rng))
        if behind:
            self.search()


def _watched(sampler: Sampler, states: Ensemble) -> np.ndarray:
    """The labels of the models; each input's delay, and its gain; and three more figures."""
    values, regression = sampler.family.values(*states.models), sampler.regression
    drawn, inputs = regression.complete(values, sampler.rng), len(sampler.family.delays)
    order = values["order"] + values["unstable order"] + (values["integrator"] > 0)
    rested, delays = values["start"] != UNKNOWN_STATE, values["delay"][:, :inputs]
    whole = np.column_stack([order, values["noise order"], rested, delays])
    # Jittered, a whole number that seldom changes counts as well known, which it is.
    jittered = whole + sampler.rng.random(whole.shape)
    # This near to 1, the response is the gain if the plant settles, and passes smoothly from a slow
    # pole to an integrator and to slow growth, which a record cannot tell apart.
    rows = sampler.family.rows
    gains = regression.responses(values, drawn.weights, 1 + (1 + 2j) / rows).real
    growth = np.abs(values["unstable poles"]).max(axis=1).clip(1 + 5 / rows)
    growth += 1e-9 * sampler.rng.random(len(values))
    return np.column_stack([jittered, gains, states.log_evidence, growth, drawn.sigma])


def _in_rounds(
    sampler: Sampler, groups: Sequence[Ensemble], silent: np.ndarray
) -> tuple[Ensemble, Mixing, bool, bool]:
    """The last round's states and their mixing; whether they converged; whether that is rough."""
    clock, family, cycles = sampler.clock, sampler.family, float(_FIRST_CYCLES)
    # Delays and gains that will be withheld need not converge.
    figures = np.r_[[False] * _LABELS, ~silent, ~silent, [True] * 3]
    runs = clock.map(_Run.begun, sampler.split(2), groups, range(2))
    while True:
        rounds = clock.map(_Run.round, runs, [int(cycles)] * 2)
        watched = np.stack([own.watched for own in rounds])
        labels, mixing = agreement(watched[..., :_LABELS]), agreement(watched[..., figures])
        first, last = (joined([own.path[t] for own in rounds]) for t in (0, -1))
        rough = not labels.suffices() or _flowing(first, last)
        converged = (
            mixing.suffices() and labels.r_hat <= _APART and not _shedding(family, first, last)
        )
        waits = cycles == _FIRST_CYCLES or (rough and cycles < _PATIENT_CYCLES)
        if (converged and not waits) or not sampler.has_time:
            return joined([state for own in rounds for state in own.path]), mixing, converged, rough
        apart = (mixing.r_hat > _APART or labels.r_hat > _FAR_APART) and cycles > _FIRST_CYCLES
        ahead = search.contenders(family, [run.chains for run in runs])
        behind = [apart or all(run.chains is not own for own in ahead) for run in runs]
        clock.map(_Run.prepare, runs, rounds, behind)
        cycles *= _GROWTH


def _shedding(family: Family, before: Ensemble, after: Ensemble) -> bool:
    """Whether poles are being lost faster than by chance."""
    lost = family.stable_order(before.counts) - family.stable_order(after.counts)
    return bool(lost.sum() > _CLEAR_LOSS * np.linalg.norm(lost))


def _flowing(before: Ensemble, after: Ensemble) -> bool:
    """Whether the share of some part is on the move. R-hat hardly sees that if both groups move."""
    gained = after.counts - before.counts
    return bool((np.abs(gained.sum(axis=0)) > _CLEAR_FLOW * np.linalg.norm(gained, axis=0)).any())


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


def stationary_weights(features: np.ndarray) -> np.ndarray:
    """Weights on the last states of ``(time, chain, feature)``.

    A search may end in a minor mode, which its chains leave only one by one. So states are binned
    along the direction in which they drift. The weights take the bins to the stationary law of the
    transitions seen between them.
    """
    scaled = (features - features.mean(axis=(0, 1))) / (features.std(axis=(0, 1)) + 1e-9)
    scores = scaled @ (scaled[-1] - scaled[0]).mean(axis=0)
    low, high = np.quantile(scores, [0.02, 0.98])
    bins, lag = np.digitize(scores, np.linspace(low, high, _BINS + 1)[1:-1]), len(scores) // 2
    # Equal pseudo-counts keep the present shares where no transition was seen.
    moves = np.full((_BINS, _BINS), _PSEUDO_COUNT)
    np.add.at(moves, (bins[:-lag], bins[lag:]), 1 / lag)
    shares = np.linalg.matrix_power(moves / moves.sum(axis=1, keepdims=True), 2**16)[0]
    return shares[bins[-1]] / np.bincount(bins[-1])[bins[-1]]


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
