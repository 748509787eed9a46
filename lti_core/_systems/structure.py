"""Stability, controllability, observability, minimality and the Gramians."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import linalg

from lti_core._base.arguments import is_traced
from lti_core._base.linalg import symmetrize
from lti_core._systems.state_space import StateSpace, check_system

EPS = float(np.finfo(float).eps)
# In well-scaled coordinates, a direction this short is taken for rounding error.
NEGLIGIBLE = 1e-11
# A result that rounding may have moved by more than this share is not handed over in silence.
ACCURACY = 1e-6


def matrices(system: StateSpace) -> tuple[Any, Any, Any, Any]:
    """``A, B, C, D``, as NumPy arrays unless JAX is tracing them."""
    check_system(system)
    parts = system.A, system.B, system.C, system.D
    A, B, C, D = parts if is_traced(parts) else map(np.asarray, parts)
    return A, B, C, D


def known_matrices(system: StateSpace, caller: str) -> tuple[Any, Any, Any, Any]:
    """``A, B, C, D`` for a function whose steps depend on their values."""
    parts = matrices(system)
    if is_traced(parts):
        raise TypeError(f"{caller} needs the values of system: call it outside jit, grad and vmap.")
    return parts


def sizes(matrix: Any, axis: int) -> Any:
    """The largest magnitude along an axis, or 1 where all are zero; ready to divide by."""
    largest = np.abs(matrix).max(axis=axis, keepdims=True)
    return np.where(largest > 0, largest, 1.0)


def state_scales(A: Any, B: Any) -> Any:
    """How far ``B`` could move each state if nothing cancelled: a column, in the state's units."""
    growth = max(2 * np.abs(np.linalg.eigvals(np.abs(A))).max(), 1.0)
    reach = direct = np.abs(B).max(axis=1, keepdims=True)
    for _ in range(2 * len(A)):
        reach = direct + np.abs(A) @ reach / growth
    return np.where(reach > 0, reach, 1.0)


def balanced_scales(A: Any, B: Any, C: Any) -> Any:
    """State scales that make each row of ``[A B]`` about as long as its column of ``[A; C]``."""
    scales = state_scales(A, B)
    rows = np.abs(B / scales).max(axis=1)
    columns = np.abs(C * scales.T / sizes(C * scales.T, 1)).max(axis=0)
    squares = np.block([[A * scales.T / scales, rows[:, None]], [columns, 0]]) ** 2
    weights = np.ones(len(squares))
    # Osborne's iteration, damped. The added 1 keeps an isolated state from drifting for ever.
    for _ in range(2 * len(A) ** 2):
        ratios = (squares @ weights / weights + 1) / (squares.T @ (1 / weights) * weights + 1)
        weights *= ratios**0.25
    return scales * np.sqrt(weights[:-1, None] / weights[-1])


def chain_lengths(A: Any, B: Any) -> tuple[int, ...]:
    """For each column ``b``, how many of ``b, Ab, …`` are new when all are taken in turn.

    This is Arnoldi's process: the powers themselves, which soon look parallel, are never formed.
    """
    A, B = _without_units(A, B)
    basis, lengths = np.zeros((len(A), 0)), [0] * B.shape[1]
    queue = list(enumerate(B.T))
    while queue and basis.shape[1] < len(A):
        column, vector = queue.pop(0)
        for _ in range(2):  # One pass leaves rounding error along the basis.
            vector = vector - basis @ (basis.T @ vector)
        if (length := np.linalg.norm(vector)) > NEGLIGIBLE:
            basis = np.column_stack([basis, vector / length])
            lengths[column] += 1
            queue.append((column, A @ basis[:, -1]))
    return tuple(lengths)


def _without_units(A: Any, B: Any) -> tuple[Any, Any]:
    scales = state_scales(A, B / sizes(B, 0))
    A, B = A * scales.T / scales, B / scales
    return A / (np.abs(A).max() or 1.0), B / sizes(B, 0)


def reaches_every_state(A: Any, B: Any) -> bool:
    """Whether the pair is controllable. Each of the two tests catches cases the other misses."""
    if sum(chain_lengths(A, B)) < len(A):
        return False
    A, B = _without_units(A, B)
    for pole in np.linalg.eigvals(A):
        for _ in range(3):
            U, values, Vh = np.linalg.svd(np.hstack([A - pole * np.eye(len(A)), B]))
            if values[-1] <= NEGLIGIBLE / 1000:
                return False
            # Clustered poles are computed inexactly, so Newton's method looks nearby.
            slope = np.conj(Vh[len(A) - 1, : len(A)] @ U[:, -1])
            pole += values[-1] / slope if abs(slope) > values[-1] else 0
    return True


def is_stable(system: StateSpace) -> bool:
    """Whether every pole is inside the unit circle, by more than rounding ``A`` could move it."""
    return _is_stable(known_matrices(system, "is_stable")[0])


def _is_stable(A: Any) -> bool:
    poles = np.linalg.eigvals(A)
    if np.abs(poles).max() >= 1:
        return False
    try:
        resolvents = np.linalg.inv(np.exp(1j * np.angle(poles))[:, None, None] * np.eye(len(A)) - A)
    except np.linalg.LinAlgError:
        return False
    # The reciprocal bounds the relative change in A's entries that puts a pole on the circle.
    return bool(np.abs(np.linalg.eigvals(np.abs(resolvents) @ np.abs(A))).max() * 8 * EPS < 1)


def is_controllable(system: StateSpace) -> bool:
    """Whether the inputs can steer the state anywhere.

    The test is an orthogonal staircase reduction followed by Hautus's test at each pole, after
    scaling away the units of states and inputs. A pair within rounding error of an
    uncontrollable one counts as uncontrollable; an entry that is merely small does not.
    """
    A, B, _, _ = known_matrices(system, "is_controllable")
    return reaches_every_state(A, B)


def is_observable(system: StateSpace) -> bool:
    """Whether noise-free outputs determine the state; the dual of :func:`is_controllable`."""
    A, _, C, _ = known_matrices(system, "is_observable")
    return reaches_every_state(A.T, C.T)


def is_minimal(system: StateSpace) -> bool:
    """Whether the system is controllable from ``u`` and observable; the noise plays no part."""
    A, B, C, _ = known_matrices(system, "is_minimal")
    return reaches_every_state(A, B) and reaches_every_state(A.T, C.T)


def krylov(A: Any, B: Any) -> Any:
    """``[B, AB, …, Aⁿ⁻¹B]``."""
    blocks = [B]
    for _ in range(len(A) - 1):
        blocks.append(A @ blocks[-1])
    return (jnp if is_traced(A, B) else np).hstack(blocks)


def controllability_matrix(system: StateSpace) -> Any:
    """``[B, AB, …, Aⁿ⁻¹B]``, of shape ``(n, n d_u)``. For its rank use :func:`is_controllable`."""
    A, B, _, _ = matrices(system)
    return krylov(A, B)


def observability_matrix(system: StateSpace) -> Any:
    """``C, CA, …, CAⁿ⁻¹`` stacked, ``(n d_y, n)``. For its rank use :func:`is_observable`."""
    A, _, C, _ = matrices(system)
    return krylov(A.T, C.T).T


def gramians(system: StateSpace) -> tuple[Any, Any]:
    """``W_c = A W_c Aᵀ + B Bᵀ`` and ``W_o = Aᵀ W_o A + Cᵀ C``, each ``(n, n)``.

    The errors are those of :func:`stationary_covariance`.
    """
    A, B, C, _ = matrices(system)
    return _lyapunov(A, B @ B.T, "Gramians"), _lyapunov(A.T, C.T @ C, "Gramians")


def stationary_covariance(system: StateSpace) -> Any:
    """The ``(n, n)`` covariance that the noise sustains in the state: ``P = A P Aᵀ + Sigma``.

    It is an error if the system is unstable, or so nearly unstable that rounding spoils the
    sixth digit. Under a JAX transformation, which cannot raise one, accuracy is not checked
    and an unstable system gives NaN.
    """
    return _lyapunov(matrices(system)[0], system.Sigma, "stationary covariance")


def _lyapunov(A: Any, Q: Any, what: str) -> Any:
    n = len(A)
    if is_traced(A, Q):
        P = jnp.linalg.solve(jnp.eye(n * n) - jnp.kron(A, A), Q.ravel()).reshape(n, n)
        return jnp.where(jnp.abs(jnp.linalg.eigvals(A)).max() < 1, symmetrize(P), jnp.nan)
    radius = np.abs(np.linalg.eigvals(A)).max()
    if not _is_stable(A):
        raise ValueError(
            f"system has no {what}: it is not stable to working precision "
            f"(its largest pole has modulus {radius:.15g})."
        )
    scales = balanced_scales(A, np.sqrt(np.abs(np.diag(Q)))[:, None], np.zeros((1, n)))
    A, Q = A * scales.T / scales, np.asarray(Q) / (scales * scales.T)
    P = _solve_lyapunov(A, Q)
    # Solving again with A's last bits changed shows how many digits mean anything.
    nudges = (np.ones((n, n)), np.cos(np.arange(n * n)).reshape(n, n))
    errors = [np.abs(_solve_lyapunov(A * (1 + 2 * EPS * nudge), Q) - P).max() for nudge in nudges]
    if not np.max(errors) <= ACCURACY * np.abs(P).max():
        raise ValueError(
            f"The {what} of system cannot be computed to six digits: the Lyapunov equation is "
            "ill-conditioned, because poles are clustered or too near the unit circle "
            f"(the largest has modulus {radius:.15g})."
        )
    values, vectors = np.linalg.eigh(P)
    if values[0] < 0:
        P = symmetrize((vectors * np.maximum(values, 0)) @ vectors.T)
    return P * (scales * scales.T)


def _solve_lyapunov(A: Any, Q: Any) -> Any:
    # The bilinear method loses digits for poles near -1. Turning all poles leaves P as it is.
    turns = np.exp(1j * np.linspace(0, np.pi, len(A) + 2))
    turn = turns[np.abs(1 + np.outer(turns, np.linalg.eigvals(A))).min(axis=1).argmax()]
    return symmetrize(linalg.solve_discrete_lyapunov(turn * A, Q + 0j, "bilinear").real)
