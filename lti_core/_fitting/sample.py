"""Sample a model's posterior: find its modes, then run chains of NUTS on all cores."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special, stats
from tqdm import tqdm

from lti_core._base.arguments import Seed, as_count, as_generator, as_positive, as_records
from lti_core._base.runtime import warn_once_if_slow
from lti_core._inference.bridge import bridge_log_evidence
from lti_core._inference.model import Model
from lti_core._inference.modes import Mode, find_modes
from lti_core._inference.nuts import DEEPEST_TREE, Chain, Settings, compile_sampler, run_chain
from lti_core._inference.target import Records, Target, padded_length
from lti_core._results.posterior import Posterior

MAX_ROWS = 2_000_000
_MAX_FILTER_BYTES = 2**31
_MAX_DRAWS = 2_000_000
_SECONDS_BEFORE_PROGRESS = 10


class Run(NamedTuple):
    """The chains of one target, stacked as ``(chain, draw, ...)``."""

    target: Target
    z: np.ndarray
    statistics: dict[str, np.ndarray]
    rival_mass: float
    gradients: int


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
) -> Posterior:
    """Sample the posterior of ``model`` with NUTS, in the raw units of ``u`` and ``y``.

    A search from several starts finds the modes. Chains are shared among them by mass, and
    each adapts its step size and a dense metric. Check ``diagnostics`` on the result.

    Args:
        model: A ``CanonicalModel`` or a ``StandardModel``.
        u: The input, ``(T, d_u)``, or a list with one for each record.
        y: The output, ``(T, d_y)``, or a list of them. NaN is a missing value.
        seed: An integer or a JAX key.
        chains: How many chains to run.
        draws: Draws kept from each chain.
        warmup: Draws that each chain spends adapting.
        target_accept: The acceptance rate to adapt to; higher means smaller steps.
        max_tree_depth: A draw takes fewer than ``2**max_tree_depth`` gradients.
        progress: Show a progress bar once a run has taken ten seconds.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a CanonicalModel or a StandardModel, not {model!r}.")
    records = as_records(u, y, model.inputs, model.outputs)
    check_size(records, model.order)
    if all(np.isnan(y).all() for _, y in records):
        raise ValueError("y holds no observation: every value is NaN.")
    settings = check_settings(chains, draws, warmup, target_accept, max_tree_depth)
    rng = as_generator(seed)
    warn_once_if_slow()
    weights, parts = zip(*model._components(), strict=True)
    total = len(parts) * chains * (warmup + draws)
    with progress_bar(total, "draw", progress) as bar:
        runs = [run_nuts(Target(part, records), chains, settings, rng, bar) for part in parts]
    return _as_posterior(runs, np.array(weights), rng)


def progress_bar(total: int, unit: str, wanted: bool) -> tqdm:
    """A bar that shows only once a run has proved slow."""
    hidden = not wanted or bool(os.environ.get("TQDM_DISABLE"))
    return tqdm(total=total, unit=unit, delay=_SECONDS_BEFORE_PROGRESS, disable=hidden)


def check_settings(
    chains: int, draws: int, warmup: int, target_accept: float, max_tree_depth: int
) -> Settings:
    """The sampler's settings, or an error that names the bad one."""
    if as_count("chains", chains) * as_count("draws", draws, minimum=10) > _MAX_DRAWS:
        raise ValueError(f"chains × draws must be at most {_MAX_DRAWS:,}, not {chains * draws:,}.")
    if as_positive("target_accept", target_accept) >= 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    depth = as_count("max_tree_depth", max_tree_depth, maximum=DEEPEST_TREE)
    return Settings(int(draws), as_count("warmup", warmup, minimum=20), target_accept, depth)


def check_size(records: Records, order: int) -> None:
    """Refuse at once what would take hours or all the memory."""
    rows, d_y = [len(y) for _, y in records], records[0][1].shape[1]
    if sum(rows) > MAX_ROWS:
        raise ValueError(
            f"y has {sum(rows):,} rows, and the limit is {MAX_ROWS:,}. "
            "Fit a part of the record, or decimate it."
        )
    needed = 8 * padded_length(max(rows)) * (order + d_y + 1) ** 2
    if needed > _MAX_FILTER_BYTES:
        raise ValueError(
            f"order {order} with {max(rows):,} rows needs {needed / 2**30:.0f} GiB for each "
            "chain, and the limit is 2. Lower the order, or fit a part of the record."
        )


def run_nuts(
    target: Target, chains: int, settings: Settings, rng: np.random.Generator, bar: Any = None
) -> Run:
    """Mode search and chains for one target. The result does not depend on the core count."""
    stopped, lock = threading.Event(), threading.Lock()

    def advance(count: int) -> None:
        if stopped.is_set():
            raise CancelledError
        if bar is not None:
            with lock:
                bar.update(count)

    def in_float64(function: Callable[..., Any], *arguments: Any) -> Any:
        # The caller's 64-bit mode was checked, but it may be local to the caller's thread.
        with jax.enable_x64():
            return function(target, *arguments)

    def run(start: int, seed: int) -> Chain:
        return in_float64(run_chain, modes[start], settings, seed, advance)

    # Compiling and compiled code release the interpreter's lock, so threads fill the cores.
    with ThreadPoolExecutor(min(chains, _core_count())) as pool:
        try:
            compiled = pool.submit(in_float64, compile_sampler)
            modes = find_modes(target, rng)
            # The draws will need this compiled too, and the sampler takes longer.
            target.instances(modes[0].z[None, :])
            compiled.result()
            shares = special.softmax([mode.log_mass for mode in modes])
            starts = np.searchsorted(np.cumsum(shares), (np.arange(chains) + 0.5) / chains)
            cost, seeds = target.gradients, rng.integers(2**63, size=chains)
            done = list(pool.map(run, starts, seeds))
        finally:
            stopped.set()
    z = np.stack([chain.z for chain in done])
    statistics = jax.tree.map(lambda *parts: np.stack(parts), *(c.statistics for c in done))
    cost += sum(chain.warmup_gradients for chain in done) + int(statistics["n_steps"].sum())
    return Run(target, z, statistics, _rival_mass(modes, shares, z), cost)


def _core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _rival_mass(modes: list[Mode], shares: np.ndarray, z: np.ndarray) -> float:
    """The Laplace share of the lesser modes that some chain never came near."""
    near = np.sqrt(stats.chi2.ppf(0.999, z.shape[-1]))
    missed = [any(mode.distance(chain).min() > near for chain in z) for mode in modes[1:]]
    return float(shares[1:] @ np.array(missed, float))


def _as_posterior(runs: list[Run], weights: np.ndarray, rng: np.random.Generator) -> Posterior:
    chains, draws, size = runs[0].z.shape
    if len(runs) > 1:
        evidence = [bridge_log_evidence(r.target, r.z, r.statistics["lp"], rng)[0] for r in runs]
        weights = special.softmax(np.log(weights) + evidence)
    parts = []
    for run in runs:
        instances, log_prior = run.target.instances(run.z.reshape(-1, size))
        statistics = {name: value.ravel() for name, value in run.statistics.items()}
        parts.append((instances, {**statistics, "log_likelihood": statistics["lp"] - log_prior}))
    # Each draw comes from one part of a mixture, chosen by its posterior probability.
    choice = rng.choice(len(runs), chains * draws, p=weights), np.arange(chains * draws)
    (systems, parameters), statistics = jax.tree.map(lambda *x: np.stack(x)[choice], *parts)
    target = runs[0].target
    return Posterior(
        parameters=parameters,
        systems=systems,
        statistics=statistics,
        chains=chains,
        records=tuple(target.records),
        input_level=np.zeros(target.model.inputs),
        delay=(0,) * target.model.inputs,
        dt=1.0,
        rival_mass=float(weights @ [run.rival_mass for run in runs]),
        gradients=sum(run.gradients for run in runs),
    )
