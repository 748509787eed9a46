"""Markov chains at the posterior itself, run in rounds until they agree.

Each *member* of the ensemble is a Markov chain. Those that began at one tempered run are reported
as one *chain*, member after member, so that one which sticks shows as autocorrelation. The ensemble
has two teams, each drawn from every chain.

In a round, a team's moves are fixed, and are guided by where the *other* team has been: so every
chain can reach what any has found, and no member guides itself.
"""

import copy
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lti_core._base.convergence import AMPLE_ESS, R_HAT_LIMIT, bulk_ess, mixing
from lti_core._base.progress import Clock
from lti_core._samplers.ensemble.moves import EASY, Allowance, Guide, Mover
from lti_core._samplers.ensemble.proposals import Points, Space, joined
from lti_core._samplers.ensemble.tempering import Tempered

# Each round keeps this many states of each member at least, and the result is the last two rounds.
_STATES = 8
_GROWTH = 1.4
# The share of a round's evaluations that may go to measuring curvature.
_PROBING = 0.3
_MOST_STRAGGLERS = 0.1
# In standard errors. Chance exceeds it for one quantity in 16,000.
_DRIFT = 4.0


class Goal(NamedTuple):
    """What a run must deliver. ``members``, ``draws`` and ``warmup`` are counts for each chain."""

    members: int
    draws: int
    warmup: int
    ess: float = 2 * AMPLE_ESS
    """Twice what the verdict asks for, so that stopping at the first success does not flatter."""
    r_hat: float = R_HAT_LIMIT
    patience: float = math.inf
    """The most rounds."""


class Trace(NamedTuple):
    """States of members. The acceptance is a mean over the ``sweeps`` since the state before."""

    x: np.ndarray
    log_density: np.ndarray
    watched: np.ndarray
    acceptance: np.ndarray
    sweeps: np.ndarray


class Team(NamedTuple):
    """Half of the members."""

    points: Points
    mover: Mover
    recent: list[Points]
    """Where they were in the last two rounds."""


class Chains(NamedTuple):
    """The draws as ``(chain, draw, ...)``, and the teams that made them."""

    trace: Trace
    teams: list[Team]
    finished: bool
    """Whether the goal was reached in time."""


def run_chains(
    space: Space, runs: Sequence[Tempered], goal: Goal, rng: np.random.Generator, clock: Clock
) -> Chains:
    """One chain from each tempered run. The result does not depend on the number of cores."""
    teams, chains = _teams(runs, goal.members, rng), len(runs)
    states = max(_STATES, math.ceil(goal.draws / goal.members / 2))
    rounds: list[Trace] = []
    effective = chains * goal.members / 4
    warm = (min(run.moves for run in runs) - goal.warmup) / goal.members
    for number in itertools.count():
        gap, easy = int(_GROWTH**number), all(team.mover.is_easy for team in teams)
        # Where jumps are easy, one component does. While rounds are short, many take too long.
        worth = 0 if easy else min(effective / 2, 60 * gap**2)
        best = int(np.argmax(sum(team.mover.rates[::3] for team in teams)))
        allowance = Allowance(best, _PROBING * states * gap * len(teams[0].points.x), clock.tick)
        guides = [Guide(space, joined(t.recent), worth, rng, allowance=allowance) for t in teams]
        # An easy run's first round need only complete the warm-up.
        length = min(states, math.ceil(-warm)) if easy and not rounds and warm < 0 else states
        play = functools.partial(_round, states=length, gap=gap, clock=clock)
        played = clock.map(play, teams, guides[::-1], rng.spawn(2))
        teams, traces = map(list, zip(*played, strict=True))
        in_time = clock.tick()
        # A round that ran out of time stood still for the rest of it.
        if in_time or len(rounds) < 2:
            rounds = [*rounds[-2:], Trace(*map(np.concatenate, zip(*traces, strict=True)))]
            warm += rounds[0].sweeps[0].sum() if len(rounds) == 3 else 0
        warmed = warm >= 0 and number > 0
        if easy and in_time and not warmed:
            continue
        both = Trace(*(np.hstack(parts) for parts in zip(*(2 * rounds)[-2:], strict=True)))
        trace = Trace(*(_by_chain(part, chains) for part in both))
        sizes = bulk_ess(trace.watched)
        effective, least = float(np.median(sizes)), sizes.min()
        # While sweeps are few, ask for more than is needed.
        wanted = goal.ess * max(1, (2.2 if easy else 3.5) / math.sqrt(gap))
        clock.say(f"Sampling, ESS {least:.0f} of {wanted:.0f}")
        # A run stops with a margin, so that the verdict on its draws passes too.
        margin = 1 + 0.8 * (goal.r_hat - 1), 0.7 * goal.ess
        ample = in_time and warmed and least >= wanted
        finished = ample and mixing(trace.watched).suffices(*margin)
        # The round before the kept ones shows a slow drift best.
        finished = finished and _is_steady(rounds[-2 if easy else 0].watched, rounds[-1].watched)
        if finished or not in_time or number >= goal.patience:
            break
        if number > 2:
            teams = _without_stragglers(teams, both.log_density, rng)
    return Chains(trace, teams, finished)


def _is_steady(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Whether the members have stopped drifting together, which R-hat across them cannot see."""
    cuts = np.quantile(later[:, -1], [0.03, 0.15, 0.5, 0.85, 0.97], axis=0)[:, None, None]
    changes = np.mean(later > cuts, axis=2) - np.mean(earlier > cuts, axis=2)
    errors = changes.std(axis=1) / np.sqrt(len(later))
    return bool(np.all(np.abs(changes.mean(axis=1)) <= _DRIFT * errors))


def _teams(runs: Sequence[Tempered], members: int, rng: np.random.Generator) -> list[Team]:
    """Member ``k`` of either team belongs to chain ``k`` modulo the number of chains."""
    mover, teams = max(runs, key=lambda run: run.log_evidence).mover, []
    # Neighbours in a run often share an ancestor, so each team takes one end of it.
    for half in range(2):
        parts, chosen = [], []
        for run in runs:
            part = run.points.take(np.array_split(np.arange(len(run.points.x)), 2)[half])
            parts.append(part)
            chosen.append(part.take(np.resize(rng.permutation(len(part.x)), members // 2)))
        in_turn = np.arange(len(runs) * members // 2).reshape(len(runs), -1).T.ravel()
        teams.append(Team(joined(chosen).take(in_turn), copy.deepcopy(mover), parts))
    return teams


def _by_chain(states: np.ndarray, chains: int) -> np.ndarray:
    """From ``(member, state, ...)`` to ``(chain, draw, ...)``."""
    grouped = states.reshape(-1, chains, *states.shape[1:]).swapaxes(0, 1)
    return grouped.reshape(chains, -1, *states.shape[2:])


def _round(
    team: Team, guide: Guide, rng: np.random.Generator, states: int, gap: int, clock: Clock
) -> tuple[Team, Trace]:
    points, mover, rows, recent = team.points, team.mover, [], []
    for state, kinds in enumerate(mover.plan(states * gap, rng).reshape(states, gap)):
        taken, count = np.zeros(len(points.x)), 0
        for kind in kinds:
            if not clock.tick():
                break
            points, acceptance = mover.sweep(kind, points, [guide], rng)
            taken, count = taken + acceptance, count + 1
            clock.tick(len(points.x))
        sweeps = np.full(len(points.x), count)
        acceptance = taken / max(count, 1)
        rows.append(Trace(points.x, points.log_density, points.watched, acceptance, sweeps))
        if state % max(states // _STATES, 1) == 0:
            recent.append(points)
    mover.adapt()
    mover.easy = EASY
    trace = Trace(*(np.stack(parts, axis=1) for parts in zip(*rows, strict=True)))
    return Team(points, mover, team.recent[-_STATES:] + recent), trace


def _without_stragglers(
    teams: list[Team], log_density: np.ndarray, rng: np.random.Generator
) -> list[Team]:
    """Restart, at others' places, the few members whose best density is worse than others' worst.

    They sit in a negligible mode that the other team has left, so no jump leads back there and
    Metropolis' rule would keep them for ever.
    """
    floor = np.quantile(log_density.min(axis=1), 2 * _MOST_STRAGGLERS)
    behind = log_density.max(axis=1) < floor
    if not 0 < behind.mean() <= _MOST_STRAGGLERS:
        return teams
    renewed = []
    for team, lost in zip(teams, np.split(behind, 2), strict=True):
        rows = np.where(lost, rng.choice(np.flatnonzero(~lost), len(lost)), np.arange(len(lost)))
        renewed.append(team._replace(points=team.points.take(rows)))
    return renewed
