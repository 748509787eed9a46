"""One chain of NumPyro's NUTS, in coordinates where the posterior is nearly standard normal."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc_util import IntegratorState, build_tree, dual_averaging, velocity_verlet
from scipy import special

from lti_core._base.linalg import matmul
from lti_core._base.progress import Clock
from lti_core._base.runtime import on_cpu
from lti_core._samplers.modes import Mode, find_modes
from lti_core._samplers.target import Data, Layout, Target

DEEPEST_TREE = 12
# The most that one compiled call does: draws, and gradients × rows × unknowns. Any number of draws
# reuses the call, and Ctrl-C gets a turn between calls.
_CHUNK, _WORK_A_CALL = 250, 50_000_000
# Shares of the warm-up; the coordinates are re-estimated after each window but the last.
_WINDOWS = (0.15, 0.25, 0.4, 0.2)
_STATISTICS = ("lp", "energy", "acceptance_rate", "diverging", "n_steps", "step_size")


class Settings(NamedTuple):
    chains: int
    draws: int
    warmup: int
    target_accept: float
    max_tree_depth: int


class Chain(NamedTuple):
    """Unconstrained draws, and a statistic of each kind for each draw."""

    z: np.ndarray
    statistics: dict[str, np.ndarray]


def compile_sampler(target: Target) -> None:
    """Compile what ``run_chain`` needs, by asking for no draws."""
    origin, rng = np.zeros(target.size), np.random.default_rng(0)
    carry = _first_carry(0.0, origin, 1.0)
    frame = origin, np.eye(target.size)
    _draw(target, frame, np.ones(4), (0, 0), _randomness(target, rng), carry)


def run_chain(
    target: Target, mode: Mode, settings: Settings, seed: int, advance: Callable[[int], bool]
) -> Chain:
    """Start near ``mode``, adapt, and draw; ``advance`` counts gradients and keeps the time."""
    rng, root, size = np.random.default_rng(seed), mode.root, target.size
    z, step_size = _scatter(target, mode, rng), 0.5

    def run(z: np.ndarray, root: np.ndarray, step_size: float, count: int, adapt: bool) -> Any:
        potential, gradient = target.value_and_gradient(z)
        state, adapter = _first_carry(potential, root.T @ gradient, step_size)
        knobs = np.array([step_size, adapt, settings.target_accept, settings.max_tree_depth])
        knobs[3] = knobs[3] if advance(0) else 1
        rows = []
        for start in range(0, count, _CHUNK):
            done, todo, randomness = 0, int(min(_CHUNK, count - start)), _randomness(target, rng)
            while done < todo:
                arguments = (z, root), knobs, (done, todo), randomness, (state, adapter)
                reached, state, adapter, table = _draw(target, *arguments)
                rows.append(table[done:reached])
                # Out of time, the chain is filled with the cheapest draws there are.
                if not advance(int(rows[-1][:, -2].sum())):
                    knobs[3] = 1
                done = int(reached)
        white, gradients, statistics = np.split(np.vstack(rows), [size, 2 * size], axis=1)
        return white, gradients, dict(zip(_STATISTICS, statistics.T, strict=True)), adapter[1]

    ends = np.round(np.cumsum(_WINDOWS) * settings.warmup).astype(int)
    for window, count in enumerate(np.diff(ends, prepend=0)):
        white, gradients, _, log_step = run(z, root, step_size, count, adapt=True)
        z, step_size = z + root @ white[-1], np.exp(log_step)
        if window < len(_WINDOWS) - 1:
            root = root @ _correction(white, gradients)
    white, _, statistics, _ = run(z, root, step_size, settings.draws, adapt=False)
    statistics["diverging"] = statistics["diverging"].astype(bool)
    statistics["n_steps"] = statistics["n_steps"].astype(int)
    return Chain(z + white @ root.T, statistics)


def _first_carry(potential: float, gradient: np.ndarray, step_size: float) -> tuple[Any, Any]:
    """A chain at the origin of its coordinates, and a fresh adapter of the step size."""
    state = np.zeros(len(gradient)), np.float64(potential), gradient
    return state, (*np.zeros(3), np.int64(0), np.log(10 * step_size))


def _randomness(target: Target, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    momenta, keys = rng.normal(size=(_CHUNK, target.size)), rng.integers(2**32, size=(_CHUNK, 2))
    return momenta, keys.astype(np.uint32)


@on_cpu
def _draw(
    target: Target,
    frame: Any,
    knobs: np.ndarray,
    rows: tuple[int, int],
    randomness: Any,
    carry: Any,
) -> Any:
    work = sum(len(y) for _, y in target.records) * target.size
    limits = np.array([*rows, _WORK_A_CALL // work + 1], np.int64)
    arguments = frame, knobs, limits, randomness, *carry
    return jax.device_get(_draw_chunk(target.layout, target.data, *arguments))


def _scatter(target: Target, mode: Mode, rng: np.random.Generator) -> np.ndarray:
    """A start wider than the Gaussian approximation, pulled in where that is a bad one."""
    offset = 1.5 * mode.root @ rng.normal(size=target.size)
    while target.value_and_gradient(mode.z + offset)[0] > mode.potential + 10 + 3 * target.size:
        offset /= 2
    return mode.z + offset


def _correction(white: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """A root of the geometric mean of the draws' covariance and the gradients' precision.

    For a Gaussian this is exact after a few draws, where the covariance alone is still noisy.
    """

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent @ vectors.T

    # Five imaginary draws from the present coordinates keep a short window from collapsing them.
    centred = (rows - rows.mean(axis=0) for rows in (white, gradients))
    spread, steepness = (rows.T @ rows + 5 * np.eye(white.shape[1]) for rows in centred)
    half = power(steepness, 0.5)
    return power(steepness, -0.5) @ power(half @ spread @ half, 0.25)


def _kinetic_energy(_: Array, momentum: Array) -> Array:
    return jnp.sum(momentum**2) / 2


@functools.partial(jax.jit, static_argnums=0)
def _draw_chunk(
    layout: Layout,
    data: Data,
    frame: tuple[Array, Array],
    knobs: Array,
    limits: Array,
    randomness: tuple[Array, Array],
    state: Any,
    adapter: Any,
) -> Any:
    # Everything but the model is an argument, so new data or settings compile nothing.
    (centre, root), (momenta, keys) = frame, randomness
    fixed_step, adapt, target_accept, max_depth = knobs
    _, leapfrog = velocity_verlet(
        lambda white: layout.potential(centre + matmul(root, white), data), _kinetic_energy
    )
    _, update_adapter = dual_averaging()

    def transition(carry: Any) -> Any:
        i, allowance, (white, potential, gradient), adapter, table = carry
        step_size = jnp.where((adapt > 0) & (adapter[3] > 0), jnp.exp(adapter[0]), fixed_step)
        tree = build_tree(
            leapfrog,
            _kinetic_energy,
            IntegratorState(white, momenta[i], potential, gradient),
            jnp.ones_like(white),
            step_size,
            jax.random.wrap_key_data(keys[i], impl="threefry2x32"),
            max_tree_depth=(max_depth, DEEPEST_TREE),
        )
        accept = tree.sum_accept_probs / tree.num_proposals
        white, potential, gradient = tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad
        energy, steps = tree.z_proposal_energy, tree.num_proposals
        statistics = jnp.array([-potential, energy, accept, tree.diverging, steps, step_size])
        row = jnp.concatenate([white, gradient, statistics])
        table = jax.lax.dynamic_update_index_in_dim(table, row, i, 0)
        adapter = update_adapter(target_accept - accept, adapter)
        return i + 1, allowance - steps, (white, potential, gradient), adapter, table

    table = jnp.zeros((_CHUNK, 2 * len(centre) + len(_STATISTICS)))
    start = limits[0], limits[2], state, adapter, table
    reached, _, *rest = jax.lax.while_loop(
        lambda carry: (carry[0] < limits[1]) & (carry[1] > 0), transition, start
    )
    return reached, *rest


class Run(NamedTuple):
    """The chains of one target, stacked as ``(chain, draw, ...)``."""

    target: Target
    z: np.ndarray
    statistics: dict[str, np.ndarray]
    rival_mass: float
    cut_short: bool


def run_nuts(
    target: Target,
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
    places = (np.arange(settings.chains) + 0.5) / settings.chains
    starts = np.searchsorted(np.cumsum(shares), places)
    done = clock.map(run, starts, rng.integers(2**63, size=settings.chains))
    z = np.stack([chain.z for chain in done])
    statistics = jax.tree.map(lambda *parts: np.stack(parts), *(c.statistics for c in done))
    return Run(target, z, statistics, _rival_mass(modes, shares, z), not advance(0))


def _rival_mass(modes: list[Mode], shares: np.ndarray, z: np.ndarray) -> float:
    """The Laplace share of the lesser modes that some chain never came near."""
    near = np.sqrt(special.chdtri(z.shape[-1], 0.001))
    missed = [any(mode.distance(chain).min() > near for chain in z) for mode in modes[1:]]
    return float(shares[1:] @ np.array(missed, float))
