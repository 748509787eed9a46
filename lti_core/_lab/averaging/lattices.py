"""Chains of all-pass sections, whose states are an orthonormal basis for given poles.

Unlike a companion form, such a basis stays well conditioned when the poles crowd near 1.
"""

from typing import Any

import numpy as np
from scipy.linalg import block_diag


def lattice(first: Any, second: Any) -> tuple[Any, ...]:
    """The normalised lattice for two poles that are real or conjugate; numbers or arrays.

    Returns the nine entries of the orthogonal ``[[A, b], [c, d]]``, and then the two steady states
    under a unit input. If the second pole is 0, the first state stands alone.
    """
    k2 = (first * second).real
    k1 = -(first + second).real / (1 + k2)
    # 1 - k1² from its factors, which keep their digits near ±1.
    at_one, at_minus_one = ((1 - first) * (1 - second)).real, ((1 + first) * (1 + second)).real
    c1, c2 = np.sqrt(at_one * at_minus_one) / (1 + k2), np.sqrt(1 - k2**2)
    steady, later = c1 * c2 / at_one, (1 - k2) / c2
    return -k1, -c1 * k2, c1 * c2, c1, -k1 * k2, k1 * c2, 0 * k2, c2, k2, steady, later


def chained(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``A`` and ``b`` of the sections in series, for ``(count, n)`` poles; ``A Aᵀ + b bᵀ = I``."""
    count, n = poles.shape
    matrices = np.stack(lattice(poles[:, 0::2], poles[:, 1::2])[:9], axis=-1)
    rows, passed = np.zeros((count, n, n + 1)), np.tile(np.eye(1, n + 1, n), (count, 1))
    for s in range(n // 2):
        own, matrix = slice(2 * s, 2 * s + 2), matrices[:, s].reshape(count, 3, 3)
        mixed = matrix[:, :, 2:] * passed[:, None]
        mixed[:, :, own] += matrix[:, :, :2]
        rows[:, own], passed = mixed[:, :2], mixed[:, 2]
    return rows[:, :, :n], rows[:, :, n]


def states_at(poles: np.ndarray, z: complex) -> np.ndarray:
    """``(z - A)⁻¹ b`` for the matrices of ``chained``, as ``(count, sections, 2)``."""
    a, b, c, d, e, f, _, g, h = lattice(poles[:, 0::2], poles[:, 1::2])[:9]
    states = np.array([(z - e) * c + b * f, d * c + (z - a) * f]) / ((z - a) * (z - e) - b * d)
    passed = g * states[1] + h
    return np.moveaxis(states * np.cumprod(passed, axis=1) / passed, 0, 2)


def growing(first: Any, second: Any) -> tuple[Any, ...]:
    """The entries of ``A``, and then of ``C``, for one unstable pole and 0, for two, or a pair."""
    two_reals = (second != 0) & (second.imag == 0)
    return first.real, first.imag, second.imag, second.real, 1.0 * (first != 0), 1.0 * two_reals


def realised(
    poles: np.ndarray, order: np.ndarray, unstable: np.ndarray, remainder: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``A`` and ``C`` for these fields of ``OutputDraws``, and the pole that each state belongs to.

    There is room for ``n`` poles. The chains are transposed, so that the inputs share their states
    and the weights become ``B``.
    """
    entries, basis = np.stack(growing(*poles[:, :2].T), axis=1), poles[:, -2:]
    plant, drive = chained(poles[:, 2:-2])
    A = block_diag(entries[:, :4].reshape(-1, 2, 2), plant.mT)
    # The stable poles follow the unstable ones without a gap.
    own, rows = np.arange(n), np.arange(len(poles))[:, None]
    states = np.minimum(own + (own >= unstable[:, None]) * (2 - unstable[:, None]), A.shape[1] - 1)
    used, has = own < order[:, None], remainder[:, None] > 0
    A = A[rows[:, :, None], states[:, :, None], states[:, None]] * used[:, None] * used[:, :, None]
    C = np.hstack([entries[:, 4:], drive])[rows, states] * used
    tail, reach = chained(np.tile(basis, remainder.max() // 2))
    return block_diag(A, tail.mT * has[:, None]), np.hstack([C, reach * has]), states
