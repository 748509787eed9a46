"""The likelihood of ``a(q) v = b(q) u + c(q) e``, with ``v = y - D u`` and white ``e``.

This is the observer form when the past fixes the state, so there is no covariance to carry and a
step costs ``O(n)``. The loops hold lists of single numbers, which XLA can keep in registers; a
state vector would pass through memory at every step.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from lti_core._base.linalg import matmul, row_at, store_at
from lti_core._base.runtime import as_one_kernel

# With more, the numbers far outnumber the registers: nothing is gained, and compiling is slow.
MAX_INPUTS = 5


class Armax(NamedTuple):
    """``e = v - x[n-1]``, and then ``x[i] ← x[i-1] + B[i] u - a[i] v + c[i] e``, from ``x0``."""

    a: Array
    c: Array
    B: Array
    """``(n, k)``, for the first ``k`` inputs; any others act through ``D`` alone."""
    D: Array
    x0: Array


def armax_log_likelihood(model: Armax, variance: Array, u: Array, y: Array, length: Array) -> Array:
    """Of the first ``length`` rows, which have no gap; differentiable in the first two arguments.

    ``u`` and ``y`` are finite throughout, and padded to a multiple of four rows.
    """
    squares = _squares(model, u, y, length)
    value = -(squares / variance + length * jnp.log(2 * np.pi * variance)) / 2
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def _add_products(total: Array, left: Sequence[Array], right: Sequence[Array]) -> Array:
    for one, other in zip(left, right, strict=True):
        total = total + one * other
    return total


def _unrolled(model: Armax) -> int:
    """Steps in one turn of a loop. At high orders, more would only lengthen compilation."""
    return 4 if len(model.a) <= 4 else 2


def _turns(model: Armax, length: Array) -> Array:
    return lax.div(length + _unrolled(model) - 1, _unrolled(model))


def _errors(model: Armax, u: Array, y: Array, length: Array) -> Array:
    """``e``, and zeros from ``length`` on."""
    unrolled, minus_D = _unrolled(model), list(-model.D)
    # Written in x and not in e, a step waits for one product only.
    weights = [list(row) for row in jnp.column_stack([model.B, model.c - model.a, -model.c])]

    def steps(turn: Array, state: Any) -> Any:
        x, errors = state
        for k in range(unrolled):
            t = turn * unrolled + k
            inputs = list(row_at(u, t))
            v = _add_products(row_at(y, t), minus_D, inputs)
            errors = store_at(errors, t, v - x[-1])
            signals = [*inputs[: model.B.shape[1]], v, x[-1]]
            shifted = [jnp.zeros(()), *x[:-1]]
            x = [_add_products(*pair, signals) for pair in zip(shifted, weights, strict=True)]
        return x, errors

    start = list(model.x0), jnp.zeros(len(y) + unrolled)
    errors = lax.fori_loop(0, _turns(model, length), steps, start)[1]
    return store_at(errors, length, jnp.zeros(unrolled))


def _squares_and_slopes(model: Armax, u: Array, y: Array, length: Array) -> tuple[Array, Armax]:
    """``Σ e²`` and the gradient of its half; ``r`` is that gradient in the next state."""
    errors, turns = _errors(model, u, y, length), _turns(model, length)
    unrolled, minus_c, minus_D = _unrolled(model), list(-model.c), list(-model.D)

    def steps(turn: Array, state: Any) -> Any:
        r, squares, by_signal, by_D = state
        for k in range(unrolled):
            t = (turns - turn) * unrolled - 1 - k
            inputs, e = list(row_at(u, t)), row_at(errors, t)
            signals = [_add_products(row_at(y, t), minus_D, inputs), e, *inputs]
            by_signal = [
                [total + r_i * signal for total, signal in zip(totals, signals, strict=True)]
                for totals, r_i in zip(by_signal, r, strict=True)
            ]
            r = [*r[1:], _add_products(-e, minus_c, r)]
            by_D = [total + r[-1] * u_j for total, u_j in zip(by_D, inputs, strict=True)]
            squares += e * e
        return r, squares, by_signal, by_D

    n, d_u = len(model.a), u.shape[1]
    start = [0.0] * n, 0.0, [[0.0] * (2 + d_u)] * n, [0.0] * d_u
    r, squares, *sums = lax.fori_loop(0, turns, steps, start)
    by_signal, by_D = map(jnp.array, sums)
    by_v, by_e, by_u = by_signal[:, 0], by_signal[:, 1], by_signal[:, 2:]
    by_D += matmul(by_u.T, model.a)
    return squares, Armax(-by_v, by_e, by_u[:, : model.B.shape[1]], by_D, jnp.array(r))


def _pull_back(slopes: Armax, weight: Array) -> tuple[Armax, None, None, None]:
    return jax.tree.map(lambda slope: 2 * weight * slope, slopes), None, None, None


@jax.custom_vjp
@sequential_vmap
@as_one_kernel
def _squares(model: Armax, u: Array, y: Array, length: Array) -> Array:
    # XLA drops the work that only the slopes need.
    return _squares_and_slopes(model, u, y, length)[0]


_squares.defvjp(sequential_vmap(as_one_kernel(_squares_and_slopes)), _pull_back)
