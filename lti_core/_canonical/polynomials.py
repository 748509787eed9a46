"""Maps onto stable coefficients, and back.

A polynomial is its coefficients ``a_0 … a_{n-1}`` along the last axis, without the leading 1.
Functions that take ``Any`` work alike on NumPy batches and on traced JAX arrays.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import linalg

from lti_core._base.linalg import matmul, outer
from lti_core._canonical.companion import index_rows

# Unrolled, Levinson's recursion is quicker to call, but compiling its gradient explodes with order.
_LONGEST_UNROLLED = 8


def from_reflections(reflections: Any) -> Any:
    """Levinson's recursion: the cube ``(-1, 1)ⁿ`` onto the stable polynomials, one to one."""
    xp = reflections.__array_namespace__()
    if xp is not np and reflections.ndim == 1 and len(reflections) > _LONGEST_UNROLLED:
        return _from_reflections_in_a_loop(reflections)
    phi = reflections[..., :1]
    for k in range(1, reflections.shape[-1]):
        r = reflections[..., k : k + 1]
        phi = xp.concat([phi - r * phi[..., ::-1], r], axis=-1)
    return -phi[..., ::-1]


def _from_reflections_in_a_loop(reflections: Array) -> Array:
    def raise_degree(pair: tuple[Array, Array], r: Array) -> tuple[tuple[Array, Array], None]:
        polynomial, mirror = pair
        delayed = jnp.pad(mirror[:-1], (1, 0))
        return (polynomial - r * delayed, delayed - r * polynomial), None

    one = jnp.asarray(np.eye(len(reflections) + 1)[0])
    return lax.scan(raise_degree, (one, one), reflections)[0][0][:0:-1]


def to_reflections(a: Any) -> Any:
    """The inverse of ``from_reflections``; outside the cube, or NaN, if ``a`` is unstable."""
    xp = a.__array_namespace__()
    phi, reflections = -a[..., ::-1], []
    for _ in range(a.shape[-1]):
        phi, r = phi[..., :-1], phi[..., -1:]
        reflections.append(r)
        phi = (phi + r * phi[..., ::-1]) / (1 - r**2)
    return xp.concat(reflections[::-1], axis=-1)


def from_poles(real: Any, radius: Any, angle: Any) -> Any:
    """Vieta's map for real poles and for conjugate pairs in polar coordinates."""
    xp = real.__array_namespace__()
    factors = [[-real[..., i], 1.0] for i in range(real.shape[-1])]
    linear, constant = -2 * radius * xp.cos(angle), radius**2
    factors += [[constant[..., i], linear[..., i], 1.0] for i in range(radius.shape[-1])]
    product: list[Any] = [1.0]
    for factor in factors:
        product = [
            sum(f * product[k - j] for j, f in enumerate(factor) if 0 <= k - j < len(product))
            for k in range(len(product) + len(factor) - 1)
        ]
    return xp.stack(product[:-1], axis=-1)


def chain_states(indices: tuple[int, ...]) -> tuple[list[tuple[int, int]], list[int]]:
    """States ``(k, i)`` with the chains aligned at their ends, and the form's order of them."""
    states = [(k, i) for i, length in enumerate(indices) for k in range(length)]
    states.sort(key=lambda state: (state[0] - indices[state[1]], state[1]))
    return states, [states.index(state) for state in sorted(states)]


def _rotation(turn: Any) -> tuple[Any, Any]:
    """Cosine and sine vector of one rotation; the angle nears 90 degrees as ``turn`` grows."""
    xp = turn.__array_namespace__()
    size = xp.sqrt(xp.sum(turn**2) + 1e-30)
    return 1 / xp.cosh(size), turn * xp.tanh(size) / size


def from_rotations(indices: tuple[int, ...], turns: Array) -> Array:
    """All of ``R^(n × d_y)`` onto the stable observability-index forms: their free rows.

    Rotations build a pair with ``AᵀA + CᵀC = I``, which is stable, and whose observability
    rows are triangular, so one substitution brings it to the form.
    """
    (n, d_y), unit = turns.shape, np.eye(len(turns))
    states, form_order = chain_states(indices)
    free, pivots = jnp.zeros((d_y, n)), {}
    for j, state in enumerate(states):
        cosine, sine = _rotation(turns[j])
        along = matmul(free.T, sine)
        pivots[state] = cosine * unit[j] - along
        free = free + outer(sine, unit[j] - along / (1 + cosine))

    def row(k: int, i: int) -> Array:
        return pivots.get((k, i), free[i])

    A = jnp.stack([row(k + 1, i) for k, i in states])
    observed = {}
    for i, length in enumerate(indices):
        observed[0, i] = row(0, i)
        for k in range(length):
            observed[k + 1, i] = matmul(A.T, observed[k, i])
    rest = jnp.stack([observed[length, i] for i, length in enumerate(indices)])
    columns = {}
    for j in reversed(range(n)):
        columns[j] = rest[:, j] / observed[states[j]][j]
        rest = rest - outer(columns[j], observed[states[j]])
    return jnp.stack([columns[j] for j in form_order], axis=1)


def to_rotations(indices: tuple[int, ...], A: np.ndarray, C: np.ndarray) -> np.ndarray:
    """The inverse of ``from_rotations``, for a stable pair in any coordinates."""
    states, form_order = chain_states(indices)
    rows = np.array([C[i] @ np.linalg.matrix_power(A, k) for k, i in states])
    gramian = linalg.solve_discrete_lyapunov(A.T, C.T @ C)
    T = np.linalg.solve(rows, np.linalg.cholesky(rows @ np.linalg.solve(gramian, rows.T)))
    M = np.vstack([C @ T, np.linalg.solve(T, A @ T)[form_order]])
    unit_rows, free_rows = index_rows(indices)
    pivots, free = M[unit_rows][np.argsort(form_order)], M[free_rows]
    turns = np.zeros((len(A), len(C)))
    for j in reversed(range(len(A))):
        size = np.clip(np.linalg.norm(free[:, j]), 1e-15, 1 - 1e-12)
        turns[j] = free[:, j] * np.arctanh(size) / size
        cosine, sine = _rotation(turns[j])
        free = free - np.outer(sine, pivots[j] + sine @ free / (1 + cosine))
    return turns
