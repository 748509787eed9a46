"""Choose the order and the delay by their marginal likelihoods."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from lti_core._base.arguments import Records, Seed, as_count, as_generator, as_records
from lti_core._base.progress import Clock
from lti_core._base.runtime import warn_once_if_slow
from lti_core._lab.armax.collapsed.engine import collapsed_task
from lti_core._lab.armax.fit import Problem, prepare
from lti_core._lab.screening import unpacked
from lti_core._models.model import MAX_ORDER, Model
from lti_core._posterior.verdict import FitWarning
from lti_core._samplers.ensemble.chains import Goal, run_chains
from lti_core._samplers.ensemble.moves import JUMP
from lti_core._samplers.ensemble.proposals import joined
from lti_core._samplers.ensemble.tempering import Estimate, Task, Tempered, bridge, search
from lti_core._samplers.sample import unconstrained_task
from lti_core._samplers.target import Target
from lti_core.priors import PolePrior

if TYPE_CHECKING:
    import pandas as pd

_MAX_CANDIDATES, _MAX_PARTICLES, _MAX_REPLICATES = 1000, 20_000, 50
# Poor estimates are mostly too low. One this far behind the best could not catch up.
_OUT_OF_REACH = 10.0
_ALWAYS_CAREFUL, _AT_A_TIME = 10, 4
# Tempering's own estimates are too low more often than not, and the more so the more they differ.
_SHORTFALL, _SHORTFALL_A_DIFFERENCE = 5.0, 5.0


class _Part(NamedTuple):
    log_weight: float
    task: Task
    runs: list[Tempered]


class Marginal:
    """Making one takes the quick look: two tempered runs for each part of the prior."""

    def __init__(
        self, model: Model, records: Records, rng: np.random.Generator, clock: Clock
    ) -> None:
        self._rng, self._clock, whole = rng, clock, collapsed_task(model, records)
        parts = ((w, unconstrained_task(Target(part, records))) for w, part in model._components())
        tasks = [(1.0, whole)] if whole else list(parts)
        self._parts = [_Part(np.log(w), t, t.run(t.efforts[0], 2, rng, clock)) for w, t in tasks]
        values = [[part.log_weight + run.log_evidence for run in part.runs] for part in self._parts]
        low, high = sorted(special.logsumexp(values, axis=0))
        self.rough = Estimate(high, max(high - low, 1.0), 0.0)
        self.ceiling = high + _SHORTFALL + _SHORTFALL_A_DIFFERENCE * (high - low)
        """A value that the log evidence is very unlikely to exceed."""

    def estimate(self, particles: int, replicates: int) -> Estimate:
        """The careful estimate, from chains that begin at ``replicates`` tempered runs."""
        found = [self._estimate(part, particles, replicates) for part in self._parts]
        terms = [part.log_weight + e.log_value for part, e in zip(self._parts, found, strict=True)]
        shares = special.softmax(terms)
        error = float(np.linalg.norm(shares * [estimate.error for estimate in found]))
        return Estimate(float(special.logsumexp(terms)), error, found[shares.argmax()].ess)

    def _estimate(self, part: _Part, particles: int, replicates: int) -> Estimate:
        task, rng, clock = part.task, self._rng, self._clock
        members = 2 * max(math.ceil(particles / 16 / replicates), 4)
        # The bridge forgives an unfinished mixing that an interval would not.
        goal = Goal(members, 16 * members, members, particles / 5, r_hat=1.05, patience=11)
        runs, confirmed = search(task, replicates, rng, clock, part.runs)
        done = run_chains(task.space, runs, goal, rng, clock)
        mover, halves = done.teams[0].mover, [joined(team.recent) for team in done.teams]
        chart = int(np.argmax(mover.rates[JUMP::3]))
        found = bridge(task.space, chart, halves, len(done.teams[0].points.x), particles, rng)
        return found if confirmed and done.finished else found._replace(ess=0.0)


def select_order(
    u: Any,
    y: Any = None,
    orders: Iterable[int] = (),
    delays: Iterable[int | Sequence[int]] = (0,),
    *,
    dt: float = 1.0,
    seed: Seed = 0,
    prior: PolePrior | None = None,
    noise: str = "innovations",
    feedthrough: bool = False,
    initial: str | None = None,
    rest_input: Any = None,
    particles: int = 1000,
    replicates: int = 4,
    progress: bool = True,
) -> "pd.DataFrame":
    """The posterior probability of each order and delay, from the evidence ``p(y | u)``.

    Each pair is a candidate with the model and priors of ``fit``, and all are equally probable
    beforehand. All explain the same outputs: unless the system starts at rest, the first samples
    are left out, up to the longest delay. If that would lose the step of a step test, all are
    kept, and the input is taken to have held its first value before the record. Compare log
    evidences only within one table. If the best candidate is at the edge of the list, try more.

    The evidence comes from the sampler of ``fit``, by bridge sampling. It needs no Gaussian shape,
    so an order may be too high. Its error cannot reveal a distant mode that every search missed.
    The ten most promising candidates, and all that could have more than 0.005 % of the best one's
    probability, get that care. The others keep the rough value of a first look, and are marked
    as not ``reliable``. The arguments that are not listed here are those of :func:`fit`.

    Args:
        u: The input, ``(T,)`` or ``(T, d_u)``; for several records, a list with one for each.
            Or give a ``Record``, or a list of them, and leave out ``y`` and ``dt``.
        y: The output, likewise. NaN is a missing value. With several outputs, each candidate
            has the ``indices`` that ``fit`` would choose.
        orders: The orders to try, such as ``range(1, 5)``.
        delays: The delays to try. Each is one number, or a tuple with one for each input.
        seed: An integer or a JAX key.
        prior: As in ``fit``; it must suit every order.
        particles: The scale of the effort; more give a smaller error, in more time.
        replicates: Independent searches for each candidate, whose chains must agree.
        progress: Show progress once a run has taken three seconds.

    Returns:
        A row for each candidate, best first, with ``order``, ``delay``, ``log_evidence`` (in the
        units of ``y``), ``probability``, their Monte Carlo standard errors
        ``log_evidence_error`` and ``probability_error``, and ``reliable``. That is false where
        the error exceeds 0.3 or rests on fewer than 50 effective draws, or no two searches agree;
        if such a candidate could matter, a ``FitWarning`` says so.
    """
    u, y, dt, _ = unpacked(u, y, None if dt == 1 else dt, "select_order")
    orders = _as_candidates("orders", orders, lambda n: as_count("orders", n, maximum=MAX_ORDER))
    inputs = as_records(u, y)[0][0].shape[1]
    lags = _as_candidates("delays", delays, lambda delay: _as_delay(delay, inputs))
    if len(orders) * len(lags) > _MAX_CANDIDATES:
        raise ValueError(f"orders and delays make more than {_MAX_CANDIDATES} candidates.")
    particles = as_count("particles", particles, minimum=200, maximum=_MAX_PARTICLES)
    replicates = as_count("replicates", replicates, minimum=2, maximum=_MAX_REPLICATES)
    entropy = int(as_generator(seed).integers(2**63))
    options: dict[str, Any] = {"dt": dt, "prior": prior, "noise": noise, "initial": initial}
    options |= {"feedthrough": feedthrough, "rest_input": rest_input, "skip": max(map(max, lags))}
    if initial != "rest" and rest_input is None:
        u, y = _with_early_steps_kept(u, y, options["skip"])
    # Every candidate is checked before any is run; the longest delay first, as it sets the rows.
    lags.sort(key=max, reverse=True)
    problems = [prepare(u, y, n, delay=lag, **options) for n in orders for lag in lags]

    warn_once_if_slow()
    with Clock(progress=progress) as clock:
        found = _evidences(problems, entropy, particles, replicates, clock)
    table = _as_table(problems, found)
    _warn_if_unreliable(table, particles)
    return table


def _with_early_steps_kept(u: Any, y: Any, skip: int) -> tuple[Any, Any]:
    """Lengthen the records at the front, if skipping their start loses most of an input's moves."""
    records = as_records(u, y)
    moves = [np.diff(u, axis=0) != 0 for u, _ in records]
    early, every = (sum(move[:rows].sum(axis=0) for move in moves) for rows in (skip, None))
    if skip >= min(map(len, moves)) or not np.any((early > 0) & (2 * early >= every) & (every < 5)):
        return u, y
    front = ((skip, 0), (0, 0))
    inputs = [np.pad(u, front, mode="edge") for u, _ in records]
    return inputs, [np.pad(y, front, constant_values=np.nan) for _, y in records]


def _evidences(
    problems: list[Problem], entropy: int, particles: int, replicates: int, clock: Clock
) -> list[Estimate]:
    """A quick look at every candidate, then careful estimates for those that could matter."""

    def look(problem: Problem) -> Marginal:
        rng = np.random.default_rng([entropy, problem.model.order, *problem.delay])
        return Marginal(problem.model, problem.scaled, rng, clock)

    clock.say("Screening the candidates")
    marginals = clock.map(look, problems)
    found = [marginal.rough for marginal in marginals]
    jacobians = np.array([problem.log_jacobian for problem in problems])
    ceilings = jacobians + [marginal.ceiling for marginal in marginals]
    waiting = sorted(range(len(problems)), key=lambda k: -found[k].log_value - jacobians[k])
    chosen = waiting[:_ALWAYS_CAREFUL]
    while chosen:
        estimates = clock.map(lambda k: marginals[k].estimate(particles, replicates), chosen)
        for k, estimate in zip(chosen, estimates, strict=True):
            found[k] = estimate
            waiting.remove(k)
        best = np.max(jacobians + [estimate.log_value for estimate in found])
        # The most promising first, since each may put others out of reach.
        chosen = [k for k in waiting if ceilings[k] > best - _OUT_OF_REACH][:_AT_A_TIME]
    return found


def _as_candidates(name: str, given: Any, check: Callable[[Any], Any]) -> list[Any]:
    if isinstance(given, str) or not np.iterable(given):
        raise ValueError(
            f"{name} must list the values to try, such as [2] or range(1, 4), not {given!r}."
        )
    values = [check(value) for _, value in zip(range(_MAX_CANDIDATES + 1), given, strict=False)]
    if not values:
        raise ValueError(f"{name} is empty: give at least one value to try.")
    if len(set(values)) < len(values):
        raise ValueError(f"{name} repeats a value, which would count it twice: {given!r}.")
    return values


def _as_delay(delay: Any, inputs: int) -> tuple[int, ...]:
    lags = list(delay) if np.iterable(delay) else [delay] * inputs
    if len(lags) != inputs:
        raise ValueError(f"Each of delays must be one integer or {inputs}, not {delay!r}.")
    return tuple(as_count("delays", lag, minimum=0) for lag in lags)


def _as_table(problems: list[Problem], found: list[Estimate]) -> "pd.DataFrame":
    import pandas as pd

    delays, errors = [problem.delay for problem in problems], [own.error for own in found]
    log_evidence = [e.log_value + p.log_jacobian for e, p in zip(found, problems, strict=True)]
    probability = special.softmax(log_evidence)
    # The delta method: d log p_i = d log Z_i - Σ_j p_j d log Z_j.
    slopes = np.eye(len(found)) - probability
    shared = all(len(set(delay)) == 1 for delay in delays)
    columns = {
        "order": [problem.model.order for problem in problems],
        "delay": [delay[0] if shared else delay for delay in delays],
        "log_evidence": log_evidence,
        "probability": probability,
        "log_evidence_error": errors,
        "probability_error": probability * np.linalg.norm(slopes * errors, axis=1),
        "reliable": [own.reliable for own in found],
    }
    return pd.DataFrame(columns).sort_values("log_evidence", ascending=False, ignore_index=True)


def _warn_if_unreliable(table: "pd.DataFrame", particles: int) -> None:
    near = table["log_evidence"] > table["log_evidence"].max() - _OUT_OF_REACH
    names = [
        f"order {row.order} with delay {row.delay} (error {row.log_evidence_error:.2f})"
        for row in table[near & ~table["reliable"]].itertuples()
    ]
    if names:
        warnings.warn(
            "The log evidence is unreliable, and more likely too low than too high, for "
            f"{', '.join(names)}. Use more particles than {particles}, or try lower orders.",
            FitWarning,
            stacklevel=3,
        )
