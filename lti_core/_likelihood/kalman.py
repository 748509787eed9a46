"""The plain Kalman filter, the smoother, and random state paths."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lti_core._base import arguments
from lti_core._base.arguments import Seed
from lti_core._base.linalg import covariance_root, matmul, outer, symmetrize
from lti_core._base.runtime import on_cpu
from lti_core._systems.state_space import StateSpace, Terms, check_system, draw_path, stacked

NO_DENSITY = (
    "The outputs have no density under this system: a predicted output has zero variance "
    "(singular Gamma with too little Sigma or P0), or an unstable A overflowed."
)


class Filtered(NamedTuple):
    """What the Kalman filter knows at each time ``t``."""

    means: Array
    """``(T, n)``, the mean of ``x[t]`` given ``y[0..t]``."""
    covariances: Array
    """``(T, n, n)``, its covariance."""
    predicted_means: Array
    """``(T, n)``, the mean of ``x[t]`` given ``y[0..t-1]``."""
    predicted_covariances: Array
    """``(T, n, n)``, its covariance."""
    output_means: Array
    """``(T, d_y)``, the mean of ``y[t]`` given ``y[0..t-1]``."""
    output_covariances: Array
    """``(T, d_y, d_y)``, its covariance, ``S[t]``."""


class Smoothed(NamedTuple):
    """The law of each state given all the outputs."""

    means: Array
    """``(T, n)``."""
    covariances: Array
    """``(T, n, n)``."""


class Step(NamedTuple):
    """One step of the filter; with ``S = R Rᵀ`` and gain ``K``, ``J = [[R⁻¹, 0], [-K, I]]``."""

    x: Array
    P: Array
    J: Array
    whitened: Array
    log_density: Array


def conditioner(joint: Array, seen: Array) -> tuple[Array, Array]:
    """``J`` and ``log det S`` from the covariance of ``(y[t], x[t+1])``, skipping gaps."""
    rows = jnp.arange(len(joint))
    J, log_det = jnp.eye(len(joint)), jnp.zeros(())
    for i in range(len(seen)):
        covariances = matmul(J, matmul(joint, J[i]))
        variance = jnp.where(seen[i], covariances[i], 1.0)
        slopes = jnp.where(seen[i] & (rows > i), covariances / variance, 0.0)
        scale = jnp.where(rows == i, seen[i] / jnp.sqrt(variance), 1.0)
        J = (J - outer(slopes, J[i])) * scale[:, None]
        log_det += jnp.log(variance)
    return J, log_det


def filter_steps(terms: Terms, u: Array, y: Array) -> Step:
    """Run the covariance recursion in Joseph's form; differentiable to any order."""
    M, H, W, P0, x0 = terms
    d_y, n = y.shape[1], len(P0)

    def step(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, Step]:
        (x, P), (u_t, y_t) = state, row
        seen = ~jnp.isnan(y_t)
        J, log_det = conditioner(matmul(matmul(M, P), M.T) + W, seen)
        target = jnp.concatenate([jnp.where(seen, y_t, 0.0), jnp.zeros(n)])
        moved = matmul(J, target - matmul(M, x) - matmul(H, u_t))
        whitened, L = moved[:d_y], matmul(J[d_y:], M)
        P_next = matmul(matmul(L, P), L.T) + matmul(matmul(J[d_y:], W), J[d_y:].T)
        log_density = -(jnp.sum(seen) * np.log(2 * np.pi) + log_det + jnp.sum(whitened**2)) / 2
        return (-moved[d_y:], symmetrize(P_next)), Step(x, P, J, whitened, log_density)

    return jax.lax.scan(step, (x0, P0), (u, y))[1]


def plain_log_likelihood(terms: Terms, u: Array, y: Array) -> Array:
    """The reference for the fast filter, and the source of its higher derivatives."""
    symmetric = terms._replace(W=symmetrize(terms.W), P0=symmetrize(terms.P0))
    return jnp.sum(filter_steps(symmetric, u, y).log_density)


def kalman_filter(system: StateSpace, u: Any, y: Any) -> Filtered:
    """Filter one record. NaN in ``y`` is a missing value, and is predicted like any other."""
    return _checked(run_filter, system, u, y)


def kalman_smoother(system: StateSpace, u: Any, y: Any) -> Smoothed:
    """Smooth one record. No state covariance is inverted, so any of them may be singular."""
    return _checked(_smooth, system, u, y)


def sample_states(system: StateSpace, u: Any, y: Any, count: int = 1, seed: Seed = 0) -> Array:
    """Draw ``count`` whole state paths given the record: ``(count, T, n)``.

    A simulated path is corrected by the smoothed gap between its output and ``y``.
    """
    check_system(system)
    count = arguments.as_count("count", count)
    rows = len(arguments.as_signal("u", u, system.inputs))
    arguments.check_memory(f"Drawing {count:,} paths", count * rows * system.order, "Lower count.")
    keys = jax.random.split(arguments.as_key(seed), count)
    return _checked(_sample_states, system, u, y, keys)


def _checked(run: Any, system: StateSpace, u: Any, y: Any, *extra: Any) -> Any:
    check_system(system)
    u, y = arguments.as_record(u, y, system.inputs, system.outputs)
    history = 2 * len(y) * (system.order + system.outputs) ** 2
    arguments.check_memory(f"Filtering {len(y):,} samples", history, "Use a part of the record.")
    result = on_cpu(run)(system, u, y, *extra)
    if not arguments.is_traced(result) and not all(
        np.isfinite(a).all() for a in jax.tree.leaves(result)
    ):
        raise ValueError(NO_DENSITY)
    return result


@jax.jit
def run_filter(system: StateSpace, u: Array, y: Array) -> Filtered:
    """``kalman_filter`` without the checks."""
    d_y, C = system.outputs, system.C
    steps = filter_steps(stacked(system), u, y)

    def update(step: Step, u_t: Array) -> Filtered:
        whitener = step.J[:d_y, :d_y]
        half_gain = step.P @ (whitener @ C).T
        gain = half_gain @ whitener
        kept = jnp.eye(system.order) - gain @ C
        covariance = symmetrize(kept @ step.P @ kept.T + gain @ system.Gamma @ gain.T)
        return Filtered(
            step.x + half_gain @ step.whitened,
            covariance,
            step.x,
            step.P,
            C @ step.x + system.D @ u_t,
            symmetrize(C @ step.P @ C.T + system.Gamma),
        )

    return jax.vmap(update)(steps, u)


@jax.jit
def _smooth(system: StateSpace, u: Array, y: Array) -> Smoothed:
    terms = stacked(system)
    return Smoothed(_smoothed_means(terms, u, y), _smoothed_covariances(terms, y))


def _smoothed_means(terms: Terms, u: Array, y: Array) -> Array:
    def step_back(r: Array, step: Step) -> tuple[Array, Array]:
        # r is the gradient that this output and the later ones put on the state.
        r = matmul(matmul(step.J, terms.M).T, jnp.concatenate([step.whitened, r]))
        return r, step.x + matmul(step.P, r)

    steps = filter_steps(terms, u, y)
    return jax.lax.scan(step_back, jnp.zeros(len(terms.P0)), steps, reverse=True)[1]


def _smoothed_covariances(terms: Terms, y: Array) -> Array:
    """Through square roots, since the usual difference of covariances can turn negative."""
    d_y, n, noise = y.shape[1], len(terms.P0), covariance_root(terms.W)

    def forward(Z: Array, y_t: Array) -> Any:
        # The state's error is Z ξ[t]. Q turns (ξ[t], noise) into (innovation, ξ[t+1], the rest).
        kept = jnp.concatenate([~jnp.isnan(y_t), jnp.ones(n, bool)])[:, None]
        root = jnp.hstack([kept * jnp.hstack([terms.M @ Z, noise]), ~kept * np.eye(d_y + n, d_y)])
        Q, R = jnp.linalg.qr(root.T, mode="complete")
        return R[d_y : d_y + n, d_y:].T, (Z, Q[:n, d_y : d_y + n], Q[:n, d_y + n :])

    def backward(later: Array, step: Any) -> tuple[Array, Array]:
        Z, carried, lost = step
        root = jnp.linalg.qr(jnp.hstack([carried @ later, lost]).T, mode="r").T
        return root, (Z @ root) @ (Z @ root).T

    steps = jax.lax.scan(forward, covariance_root(terms.P0), y)[1]
    return jax.lax.scan(backward, jnp.eye(n), steps, reverse=True)[1]


@jax.jit
def _sample_states(system: StateSpace, u: Array, y: Array, keys: Array) -> Array:
    def draw(key: Array) -> Array:
        simulated, states = draw_path(system, u, key)
        return states + _smoothed_means(stacked(system), jnp.zeros_like(u), y - simulated)

    return jax.vmap(draw)(keys)
