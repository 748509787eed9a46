"""Find the modes of one target, then run chains of NUTS on all cores."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special, stats

from lti_core._inference.modes import Mode, find_modes
from lti_core._inference.nuts import Chain, Settings, compile_sampler, run_chain
from lti_core._inference.target import Target


class Run(NamedTuple):
    """The chains of one target, stacked as ``(chain, draw, ...)``."""

    target: Target
    z: np.ndarray
    statistics: dict[str, np.ndarray]
    rival_mass: float
    gradients: int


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
