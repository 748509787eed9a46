"""Small-matrix algebra that XLA can compile inside a loop.

A call to LAPACK or to the matrix-product library splits a loop into separately launched
kernels, and each launch costs more than the arithmetic at these sizes.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# A pivot this far below its starting value is rounding error.
_NEGLIGIBLE_PIVOT = 1e-15


def matmul(left: Any, right: Any) -> Array:
    """``left @ right`` for a matrix and a matrix or vector."""
    if right.ndim == 1:
        return jnp.sum(left * right[None, :], axis=1)
    return jnp.sum(left[:, :, None] * right[None, :, :], axis=1)


def outer(left: Any, right: Any) -> Array:
    """The outer product of two vectors."""
    return left[:, None] * right[None, :]


def row_at(array: Array, t: Array) -> Array:
    """``array[t]``, without the cost of allowing a negative ``t``."""
    return jax.lax.dynamic_index_in_dim(array, t, keepdims=False, allow_negative_indices=False)


def store_at(array: Array, t: Array, rows: Array) -> Array:
    """Write one row, or several, from row ``t`` on."""
    rows = rows.reshape(-1, *array.shape[1:])
    return jax.lax.dynamic_update_slice_in_dim(array, rows, t, 0, allow_negative_indices=False)


def symmetrize(matrix: Any) -> Any:
    """The symmetric part of a matrix."""
    return (matrix + matrix.T) / 2


def covariance_root(covariance: Array) -> Array:
    """A square ``Z`` with ``Z Zᵀ = covariance``, singular or not: pivoted Cholesky."""
    variances = jnp.diag(covariance)
    scale = jnp.where(variances > 0, variances, jnp.inf)

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        remaining = jnp.diag(rest)
        alive = remaining > _NEGLIGIBLE_PIVOT * scale
        pivot = jnp.argmax(jnp.where(alive, remaining, 0.0))
        size = jnp.sqrt(jnp.where(alive[pivot], remaining[pivot], 1.0))
        column = jnp.where(alive[pivot], rest[pivot] / size, 0.0)
        done = jnp.arange(len(rest)) == pivot
        return jnp.where(done[:, None] | done[None, :], 0.0, rest - outer(column, column)), column

    return jax.lax.scan(eliminate, covariance, length=len(covariance))[1].T
