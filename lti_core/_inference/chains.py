"""Find the modes of one target, then run chains of NUTS on all cores."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from lti_core._base.progress import Clock
from lti_core._inference.modes import Mode, find_modes
from lti_core._inference.nuts import Chain, Settings, compile_sampler, run_chain
from lti_core._inference.target import Target


class Run(NamedTuple):
    """The chains of one target, stacked as ``(chain, draw, ...)``."""

    target: Target
    z: np.ndarray
    statistics: dict[str, np.ndarray]
    rival_mass: float
    cut_short: bool


def run_nuts(
    target: Target,
    chains: int,
    settings: Settings,
    rng: np.random.Generator,
    clock: Clock,
    share: float = np.inf,
) -> Run:
    """Mode search and chains, within this share of the time. The core count changes nothing."""

    def advance(gradients: int) -> bool:
        clock.tick(gradients)
        return clock.spent < share

    def find() -> list[Mode]:
        modes = find_modes(target, rng)
        # The draws will need this compiled too, and the sampler takes longer.
        target.instances(modes[0].z[None, :])
        return modes

    def run(start: int, seed: int) -> Chain:
        return run_chain(target, modes[start], settings, seed, advance)

    modes = clock.map(lambda job: job(), [lambda: compile_sampler(target), find])[1]
    clock.tick(target.gradients)
    shares = special.softmax([mode.log_mass for mode in modes])
    starts = np.searchsorted(np.cumsum(shares), (np.arange(chains) + 0.5) / chains)
    done = clock.map(run, starts, rng.integers(2**63, size=chains))
    z = np.stack([chain.z for chain in done])
    statistics = jax.tree.map(lambda *parts: np.stack(parts), *(c.statistics for c in done))
    return Run(target, z, statistics, _rival_mass(modes, shares, z), not advance(0))


def _rival_mass(modes: list[Mode], shares: np.ndarray, z: np.ndarray) -> float:
    """The Laplace share of the lesser modes that some chain never came near."""
    near = np.sqrt(special.chdtri(z.shape[-1], 0.001))
    missed = [any(mode.distance(chain).min() > near for chain in z) for mode in modes[1:]]
    return float(shares[1:] @ np.array(missed, float))
