"""``sample``: choose the sampler for a model, and run it within limits on its time and size."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from lti_core._base import convergence
from lti_core._base.arguments import (
    Records,
    Seed,
    as_count,
    as_generator,
    as_positive,
    as_records,
    check_choice,
    check_memory,
)
from lti_core._base.convergence import AMPLE_ESS, RIVAL_MASS
from lti_core._base.progress import Clock
from lti_core._base.runtime import warn_once_if_slow
from lti_core._models.model import Instance, Model
from lti_core._posterior.diagnosis import Assumptions
from lti_core._posterior.posterior import Posterior
from lti_core._samplers.ensemble.chains import Goal, run_chains
from lti_core._samplers.ensemble.proposals import Base, Chart, Mixture, Points, Proposal
from lti_core._samplers.ensemble.tempering import Effort, Estimate, Task, bridge, search
from lti_core._samplers.modes import find_modes
from lti_core._samplers.nuts import DEEPEST_TREE, Run, Settings, run_nuts
from lti_core._samplers.target import Target, padded_length

# With more unknowns than this, NUTS is the better hope, and may use all of the time.
_FEW_UNKNOWNS = 24
_BLOCKS_A_HALF = 10


class Sampled(NamedTuple):
    """Draws, chain after chain."""

    instances: Instance
    statistics: dict[str, np.ndarray]
    rival_mass: float
    cut_short: bool
    """Whether the time ran out."""


def draw_posterior(
    model: Model,
    records: Records,
    settings: Settings,
    plain: bool,
    rng: np.random.Generator,
    clock: Clock,
) -> Sampled:
    """NUTS, and ensemble MCMC where that fails; or ``plain`` NUTS alone."""
    weights, parts = zip(*model._components(), strict=True)
    runs = [_run(Target(part, records), settings, plain, rng, clock) for part in parts]
    return _mixed(runs, np.array(weights), rng)


def run_ensemble(
    task: Task, settings: Settings, rng: np.random.Generator, clock: Clock
) -> tuple[np.ndarray, dict[str, np.ndarray], bool]:
    """The ensemble sampler's points and statistics, and whether it was cut short."""
    chains = settings.chains
    members = 2 * max(math.ceil(task.members / chains / 2), 4)
    # More draws should be worth more; and few are picked from as many as it takes to judge them.
    wanted = 2 * AMPLE_ESS * max(chains * settings.draws / 4000, 1)
    goal = Goal(members, max(settings.draws, 4000 // chains), settings.warmup, wanted)
    clock.say("Searching")
    runs, confirmed = search(task, chains, rng, clock)
    done = run_chains(task.space, runs, goal, rng, clock)
    kept = np.linspace(0, done.trace.x.shape[1], settings.draws, endpoint=False).astype(int)
    x, lp, _, acceptance, _ = (np.concatenate(part[:, kept]) for part in done.trace)
    return x, {"lp": lp, "acceptance_rate": acceptance}, not (confirmed and done.finished)


def _run(
    target: Target,
    settings: Settings,
    plain: bool,
    rng: np.random.Generator,
    clock: Clock,
) -> Run:
    share = 1.0 if plain or target.size > _FEW_UNKNOWNS else 0.5
    clock.say("NUTS")
    first = run_nuts(target, settings, rng, clock, share)
    if plain or _has_converged(first):
        return first
    if not clock.tick():
        return first._replace(cut_short=True)
    x, statistics, cut_short = run_ensemble(unconstrained_task(target), settings, rng, clock)
    x, statistics = jax.tree.map(
        lambda a: a.reshape(settings.chains, -1, *a.shape[1:]), (x, statistics)
    )
    if cut_short and convergence.r_hat(first.z).max() < convergence.r_hat(x).max():
        return first._replace(cut_short=True)
    return Run(target, x, statistics, 0.0, cut_short)


def _has_converged(run: Run) -> bool:
    chains, draws, size = run.z.shape
    parameters = run.target.instances(run.z.reshape(-1, size))[0].parameters.values()
    values = np.concatenate([run.z, *(p.reshape(chains, draws, -1) for p in parameters)], axis=2)
    mixed = convergence.mixing(values).suffices(*convergence.thresholds(chains, draws))
    smooth = not convergence.too_many_divergences(run.statistics["diverging"].sum(), chains * draws)
    return bool(mixed and smooth and run.rival_mass <= RIVAL_MASS and not run.cut_short)


def log_evidence(run: Run, rng: np.random.Generator) -> Estimate:
    """``log p(y)`` from a run. Stretches of its chains stand in for the members."""
    space, draws = Unconstrained(run.target), run.z.reshape(-1, run.target.size)
    blocks = min(_BLOCKS_A_HALF, len(draws) // 2)
    used = len(draws) - len(draws) % (2 * blocks)
    stretches = draws[:used].reshape(blocks, 2, -1, draws.shape[1])
    halves = [space.at(np.concatenate(stretches[:, k].swapaxes(0, 1))) for k in range(2)]
    with np.errstate(all="ignore"):
        return bridge(space, 0, halves, blocks, max(len(draws) // 2, 1000), rng)


def _mixed(runs: list[Run], weights: np.ndarray, rng: np.random.Generator) -> Sampled:
    """Each draw comes from one part of a mixture, chosen by its posterior probability."""
    chains, draws, size = runs[0].z.shape
    if len(runs) > 1:
        weights = special.softmax(np.log(weights) + [log_evidence(r, rng).log_value for r in runs])
    # The parts may have had different samplers, which keep different statistics.
    names = [name for name in runs[0].statistics if all(name in run.statistics for run in runs)]
    parts = []
    for run in runs:
        instances, log_prior = run.target.instances(run.z.reshape(-1, size))
        statistics = {name: run.statistics[name].ravel() for name in names}
        parts.append((instances, {**statistics, "log_likelihood": statistics["lp"] - log_prior}))
    choice = rng.choice(len(runs), chains * draws, p=weights), np.arange(chains * draws)
    instances, statistics = jax.tree.map(lambda *x: np.stack(x)[choice], *parts)
    rival_mass = float(weights @ [run.rival_mass for run in runs])
    return Sampled(instances, statistics, rival_mass, any(run.cut_short for run in runs))


# One component covers the priors' own range, in case the search for modes has missed something.
_BROAD_SHARE, _BROAD_SPREAD = 0.2, 1.5


class Unconstrained:
    """A ``Space`` with a single chart."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.charts = [Chart(lambda p: (p.x, np.zeros(len(p.x))), self._place, target.size)]

    def at(self, z: np.ndarray) -> Points:
        log_prior, log_likelihood = self.target.log_densities(z)
        total = log_prior + log_likelihood
        values = np.where(np.isfinite(total), total, -np.inf)
        return Points(z, values, np.column_stack([z, log_likelihood]), ())

    def _place(self, z: np.ndarray) -> tuple[Points, np.ndarray]:
        return self.at(z), np.zeros(len(z))

    def bases(self, effort: Effort, rng: np.random.Generator, clock: Clock) -> Iterator[Base]:
        """Laplace's approximation at each mode that a fresh search finds, and a wider copy."""
        modes, size = find_modes(self.target, rng), self.target.size
        # Laplace's masses are rough, so the lesser modes get more than their share.
        shares = special.softmax([mode.log_mass / 4 for mode in modes for _ in range(2)])
        centres = [np.zeros(size), *(mode.z for mode in modes for _ in range(2))]
        roots = [_BROAD_SPREAD * np.eye(size), *(k * mode.root for mode in modes for k in (1, 2))]
        shares = np.r_[_BROAD_SHARE, (1 - _BROAD_SHARE) * shares + 1e-300]
        mixture = Mixture(shares, np.array(centres), np.array(roots))
        proposal = Proposal(self.charts[0], np.ones(size, bool), mixture)
        yield Base(proposal.draw, proposal.log_density)


def unconstrained_task(target: Target) -> Task:
    space = Unconstrained(target)
    efforts = [Effort(32 * (2 + target.size // 2) * times, 0.3, 20) for times in (1, 2)]
    return Task(space, space.bases, efforts, 256)


# The arguments are those of ``draw_posterior``.
Engine = Callable[[Model, Records, Settings, bool, np.random.Generator, Clock], Sampled]


def sample(
    model: Model,
    u: Any,
    y: Any,
    *,
    seed: Seed = 0,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    target_accept: float = 0.8,
    max_tree_depth: int = 10,
    progress: bool = True,
    method: str = "auto",
    max_seconds: float | None = None,
) -> Posterior:
    """Sample the posterior of ``model``, in the raw units of ``u`` and ``y``.

    NUTS is begun at the modes of the posterior. If a canonical model's chains then disagree,
    ensemble MCMC takes over; :doc:`samplers` has the details. Check ``diagnostics`` on the result.

    Args:
        model: A ``CanonicalModel`` or a ``StandardModel``.
        u: The input, ``(T, d_u)``, or a list with one for each record.
        y: The output, ``(T, d_y)``, or a list of them. NaN is a missing value.
        seed: An integer or a JAX key.
        chains: How many chains to run.
        draws: Draws kept from each chain.
        warmup: Draws that each chain spends adapting. Ensemble MCMC spends at least as many.
        target_accept: The acceptance rate that NUTS adapts to; higher means smaller steps.
        max_tree_depth: A draw of NUTS takes fewer than ``2**max_tree_depth`` gradients.
        progress: Show progress once a run has taken three seconds.
        method: ``"auto"``, or ``"nuts"`` for plain NUTS with exactly these settings, which is
            also what a ``StandardModel`` gets.
        max_seconds: When to stop a run that has not converged; the verdict then says so. By
            default 120 for each output, and more in proportion beyond 5,000 samples or 4,000 draws.
            Plain NUTS has no such limit unless one is given.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a CanonicalModel or a StandardModel, not {model!r}.")
    records = as_records(u, y, model.inputs, model.outputs)
    settings = as_settings(chains, draws, warmup, target_accept, max_tree_depth)
    return sample_with(
        draw_posterior, model, records, settings, seed, method, max_seconds, progress
    )


def sample_with(
    engine: Engine,
    model: Model,
    records: Records,
    settings: Settings,
    seed: Seed,
    method: str,
    max_seconds: float | None,
    progress: bool,
) -> Posterior:
    """``sample``, with the caller's way to make the draws."""
    check_size(records, model.order)
    if all(np.isnan(y).all() for _, y in records):
        raise ValueError("y holds no observation: every value is NaN.")
    check_choice("method", method, ("auto", "nuts"))
    plain, total = method == "nuts" or not model.identifiable, settings.chains * settings.draws
    seconds, rng = as_budget(max_seconds, records, total, plain), as_generator(seed)
    warn_once_if_slow()
    check_draws(model, len(records), len(model._components()) * total)
    with Clock(seconds, progress) as clock:
        drawn = engine(model, records, settings, plain, rng, clock)
    return Posterior(
        parameters={name: np.array(v) for name, v in drawn.instances.parameters.items()},
        systems=drawn.instances.system,
        statistics=drawn.statistics,
        chains=settings.chains,
        records=tuple(records),
        input_level=np.zeros(model.inputs),
        delay=(0,) * model.inputs,
        dt=1.0,
        rival_mass=drawn.rival_mass,
        gradients=clock.evaluations,
        assumptions=Assumptions(
            identifiable=model.identifiable,
            at_rest=model._starts_at_rest,
            stopped_after=seconds if drawn.cut_short else None,
        ),
    )


MAX_ROWS = 2_000_000
_MAX_FILTER_BYTES = 2**31
_MAX_DRAWS = 2_000_000
_SECONDS_AN_OUTPUT = 120


def as_settings(
    chains: int, draws: int, warmup: int, target_accept: float, max_tree_depth: int
) -> Settings:
    if as_count("chains", chains) * as_count("draws", draws, minimum=10) > _MAX_DRAWS:
        raise ValueError(f"chains × draws must be at most {_MAX_DRAWS:,}, not {chains * draws:,}.")
    if as_positive("target_accept", target_accept) >= 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    depth = as_count("max_tree_depth", max_tree_depth, maximum=DEEPEST_TREE)
    if int(chains) * as_count("warmup", warmup, minimum=20) > _MAX_DRAWS:
        raise ValueError(
            f"chains × warmup must be at most {_MAX_DRAWS:,}, not {int(chains) * int(warmup):,}."
        )
    return Settings(int(chains), int(draws), int(warmup), target_accept, depth)


def as_budget(max_seconds: float | None, records: Records, draws: int, plain: bool) -> float:
    if max_seconds is not None:
        return math.inf if max_seconds == math.inf else as_positive("max_seconds", max_seconds)
    rows, outputs = sum(len(y) for _, y in records), records[0][1].shape[1]
    scale = outputs * max(rows / 5000, 1) * max(draws / 4000, 1)
    return math.inf if plain else round(_SECONDS_AN_OUTPUT * scale)


def check_size(records: Records, order: int) -> None:
    rows, d_y = [len(y) for _, y in records], records[0][1].shape[1]
    if sum(rows) > MAX_ROWS:
        raise ValueError(
            f"y has {sum(rows):,} samples, and the limit is {MAX_ROWS:,}. "
            "Fit a part of the record, or decimate it."
        )
    needed = 8 * padded_length(max(rows)) * (order + d_y + 1) ** 2
    if needed > _MAX_FILTER_BYTES:
        raise ValueError(
            f"order {order} with {max(rows):,} samples needs {needed / 2**30:.0f} GiB for each "
            "chain, and the limit is 2. Lower the order, or fit a part of the record."
        )
    channels = records[0][0].shape[1] + d_y + 1
    check_memory(
        f"Padding {len(rows):,} record(s) to the longest, of {max(rows):,} samples,",
        len(rows) * padded_length(max(rows)) * channels,
        "Cut the long records into pieces, or leave the short ones out.",
    )


def check_draws(model: Model, records: int, draws: int) -> None:
    matrices = (model.order + model.outputs) * (3 * model.order + model.inputs + model.outputs)
    starts = 0 if model.x0 is None else records * model.order
    check_memory(f"Keeping {draws:,} draws", draws * (matrices + starts), "Ask for fewer.")
