"""What a change of state coordinates leaves alone.

Results are NumPy arrays, or JAX arrays under ``jit``, ``grad`` and ``vmap``.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from lti_core._base.arguments import as_count, check_memory, is_traced
from lti_core._base.linalg import matmul
from lti_core._base.runtime import on_cpu
from lti_core._systems.state_space import StateSpace
from lti_core._systems.structure import NEGLIGIBLE, balanced_scales, known_matrices, matrices, sizes


def poles(system: StateSpace) -> Any:
    """The eigenvalues of ``A``: complex, ``(n,)``, largest modulus first.

    Of a conjugate pair, the one above the real axis comes first. A repeated pole has no derivative.
    """
    A = matrices(system)[0]
    return largest_first((jnp if is_traced(A) else np).linalg.eigvals(A))


def largest_first(roots: Any) -> Any:
    """Sorted along the last axis by falling modulus, upper half-plane first."""
    xp = jnp if is_traced(roots) else np
    order = xp.lexsort((-roots.real, -roots.imag, -xp.abs(roots)))
    return xp.take_along_axis(roots, order, axis=-1).astype(complex)


def zeros(system: StateSpace) -> Any:
    """The finite ``z`` at which ``[[A - zI, B], [C, D]]`` loses rank, ordered like the poles.

    With one input and one output they are the roots of ``d a(z) + b(z)``, so a cancelled pole
    is among them. Their number depends on the values, so JAX cannot trace this function.
    """
    return transmission_zeros(*known_matrices(system, "zeros"))


def transmission_zeros(A: Any, B: Any, C: Any, D: Any) -> Any:
    """``zeros``, for plain matrices."""
    inputs = sizes(B, 0)
    scales = balanced_scales(A, B / inputs, C)
    A, B, C, D = A * scales.T / scales, B / inputs / scales, C * scales.T, D / inputs
    outputs = sizes(np.hstack([C, D]), 1)
    A, B, C, D = _deflate(A, B, C / outputs, D / outputs)
    A, C, B, D = (part.T for part in _deflate(A.T, C.T, B.T, D.T))
    if not len(A):
        return np.zeros(0, complex)
    # Along these directions of (x, u) the output is zero. Using them avoids inverting D.
    silent = np.linalg.svd(np.hstack([C, D]))[2][len(D) :].T
    roots = linalg.eigvals(np.hstack([A, B]) @ silent, silent[: len(A)])
    upper = roots[roots.imag > 0]
    return largest_first(np.concatenate([roots[roots.imag == 0], upper, upper.conj()]))


def _deflate(A: Any, B: Any, C: Any, D: Any) -> tuple[Any, Any, Any, Any]:
    """A smaller system with the same finite zeros, whose ``D`` has full row rank."""
    while True:
        U, values, _ = np.linalg.svd(D)
        rank = int(np.sum(values > NEGLIGIBLE))
        C, D = U.T @ C, (U.T @ D)[:rank]
        _, values, Vt = np.linalg.svd(C[rank:])
        pinned = int(np.sum(values > NEGLIGIBLE))
        if not pinned:
            return A, B, C[:rank], D
        # An output with no feedthrough pins some states at zero; their updates become outputs.
        A, B, C = Vt @ A @ Vt[pinned:].T, Vt @ B, C[:rank] @ Vt[pinned:].T
        A, B, C, D = A[pinned:], B[pinned:], np.vstack([A[:pinned], C]), np.vstack([B[:pinned], D])


def markov_parameters(system: StateSpace, count: int) -> Any:
    """The impulse response ``D, CB, CAB, …``, of shape ``(count, d_y, d_u)``."""
    (A, B, C, D), count = matrices(system), as_count("count", count)
    check_memory(f"A response of {count:,} samples", count * D.size, "Lower count.")
    response = _impulse_response(A, B, C, D, count)
    if is_traced(response):
        return response
    if not np.isfinite(response).all():
        raise OverflowError("The response overflowed: system is unstable and count is too large.")
    return np.array(response)


@on_cpu
@partial(jax.jit, static_argnums=4)
def _impulse_response(A: Array, B: Array, C: Array, D: Array, count: int) -> Array:
    """``markov_parameters`` of plain matrices, unchecked."""
    later = jax.lax.scan(lambda x, _: (matmul(A, x), matmul(C, x)), B, length=count - 1)[1]
    return jnp.concatenate([D[None], later])


def hankel_matrix(system: StateSpace, rows: int, columns: int) -> Any:
    """The matrix whose block ``(i, j)`` is ``C Aⁱ⁺ʲ B``: ``(rows d_y, columns d_u)``."""
    rows, columns = as_count("rows", rows), as_count("columns", columns)
    numbers = rows * columns * (1 + matrices(system)[3].size)
    check_memory(f"A matrix of {rows:,} by {columns:,} blocks", numbers, "Lower rows or columns.")
    return block_hankel(markov_parameters(system, rows + columns)[1:], rows, columns)


def block_hankel(blocks: Any, rows: int, columns: int) -> Any:
    """The matrix whose block ``(i, j)`` is ``blocks[i + j]``."""
    grid = blocks[np.add.outer(np.arange(rows), np.arange(columns))]
    return grid.transpose(0, 2, 1, 3).reshape(rows * blocks.shape[1], columns * blocks.shape[2])


def transfer_function(system: StateSpace, z: Any) -> Any:
    """``G(z) = D + C (zI - A)⁻¹ B``: complex, of shape ``z.shape + (d_y, d_u)``.

    ``z = 1`` gives the steady-state gain, and ``z = exp(iω)`` the frequency response.
    """
    A, B, C, D = matrices(system)
    try:
        z = (jnp if is_traced(z) else np).asarray(z, dtype=complex)
    except (TypeError, ValueError) as error:
        raise ValueError(f"z must be an array of complex numbers: {error}.") from None
    if not is_traced(z) and not np.isfinite(z).all():
        raise ValueError("z must be finite, but it holds NaN or an infinite value.")
    try:
        gains = gains_at(z.ravel(), A[None], B[None], C[None], D[None])
    except np.linalg.LinAlgError:
        raise ValueError("z holds a pole of system, where zI - A has no inverse.") from None
    return gains.reshape(*z.shape, *D.shape)


def gains_at(z: Any, A: Any, B: Any, C: Any, D: Any) -> Any:
    """``G(z)``, unchecked. Each argument has a first axis, and those axes broadcast."""
    xp = jnp if is_traced(z, A, B, C, D) else np
    pencils = z[:, None, None] * np.eye(A.shape[1])[None] - A
    return D + C @ xp.linalg.solve(pencils, xp.broadcast_to(B, (len(pencils), *B.shape[1:])))


def characteristic(A: Any) -> Any:
    """``a_0 … a_{n-1}`` of ``det(zI - A)``."""
    if not is_traced(A):
        return np.poly(A).real[:0:-1]
    # Eigenvalues give the accurate value, but have no derivative where they meet. The
    # Faddeev-LeVerrier recursion is a polynomial in A, and supplies the derivatives.
    fixed = jax.lax.stop_gradient
    product, descending = A, []
    for k in range(1, len(A) + 1):
        descending.append(-jnp.trace(product) / k)
        product = A @ (product + descending[-1] * np.eye(len(A)))
    smooth = jnp.stack(descending[::-1])
    return jnp.poly(jnp.linalg.eigvals(fixed(A))).real[:0:-1] + (smooth - fixed(smooth))


def resolvent_numerator(A: Any, B: Any, a: Any) -> Any:
    """``F_0 … F_{n-1}``, as ``(n, n, d_u)``, such that ``(zI - A)⁻¹ B = Σ F_k zᵏ / a(z)``."""
    blocks = [B]
    for k in range(len(A) - 1, 0, -1):
        blocks.append(A @ blocks[-1] + a[k] * B)
    return (jnp if is_traced(A, B) else np).stack(blocks[::-1])
