"""The Kalman filter for the draws of a posterior, in NumPy, so that nothing has to compile."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.linalg import diagonal
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from lti_core._base.linalg import covariance_roots, solve
from lti_core._systems.state_space import StateSpace

_ROUNDING, _STEADY = 1e-15, 1e-12
# A steady block has at most so many rows, and so many numbers in all.
_BLOCK_ROWS, _BLOCK_NUMBERS = 2000, 2**20
# Many small systems are kept with the draw as the fastest axis; see _product.
_MANY_DRAWS, _FEW_STATES = 100, 10


class Models(NamedTuple):
    """``[y - level; x⁺] = M x + H u + N(0, W)``, with the draw as the first axis of each array."""

    M: np.ndarray
    """``[C; A]``."""
    H: np.ndarray
    """``[D; B]``."""
    W: np.ndarray
    x0: np.ndarray
    P0: np.ndarray
    level: np.ndarray


def as_models(systems: StateSpace, level: np.ndarray) -> Models:
    A, B, C, D, Sigma, Gamma, P0, Omega = map(np.asarray, jax.tree.leaves(systems))
    W = np.block([[Gamma, Omega.mT], [Omega, Sigma]])
    return Models(np.block([[C], [A]]), np.block([[D], [B]]), W, np.zeros(A.shape[:2]), P0, level)


class Block(NamedTuple):
    """Successive rows that share one gain. Arrays over rows have the shape ``(draws, ·, rows)``."""

    rows: slice
    means: np.ndarray
    """Of each output, given the rows before it."""
    variances: np.ndarray
    """``(draws, d_y)``."""
    gain: np.ndarray
    states: np.ndarray
    """The predicted state in each row, and in the row after the last."""
    P: np.ndarray
    """The covariance of that last state."""


def blocks(models: Models, u: np.ndarray, y: np.ndarray, first: Any = 0) -> Iterator[Block]:
    """Filter one row at a time, or many once the covariance has settled.

    ``u`` and ``y`` are ``(draws, channels, rows)``, or have one draw for all. Each draw starts
    from ``x0`` and ``P0`` in its own ``first`` row, and passes over the rows before it.
    """
    if len(models.M) >= _MANY_DRAWS and models.M.shape[2] <= _FEW_STATES:
        models = Models(*map(np.asfortranarray, models))
        u, y = np.asfortranarray(u), np.asfortranarray(y)
    M, H, W, x0, P0, level = models
    (count, d_y), rows, x, P = level.shape, y.shape[2], x0[:, :, None], P0
    first = np.broadcast_to(first, count)
    gaps = np.append(np.flatnonzero(np.isnan(y).any(axis=(0, 1))), rows)
    t, last_start = 0, first.max()
    while t < rows:
        seen = ~np.isnan(y[:, :, t]) & (t >= first)[:, None]
        variances, gain, P_next = _update(M, W, P, seen)
        end = t + 1
        if t < last_start:
            P_next = np.where((t < first)[:, None, None], P0, P_next)
        elif (next_gap := gaps[np.searchsorted(gaps, t)]) > end and _is_steady(P, P_next, models):
            end = min(next_gap, t + _longest_block(models))
        driven = _product(H, u[:, :, t:end])
        expected = driven[:, :d_y] + level[:, :, None]
        errors = np.where(seen[:, :, None], y[:, :, t:end] - expected, 0.0)
        closed = M[:, d_y:] - _product(gain, M[:, :d_y])
        states = recursion(closed, driven[:, d_y:] + _product(gain, errors), x)
        states[t < first] = x0[t < first, :, None]
        means = _product(M[:, :d_y], states[:, :, :-1]) + expected
        yield Block(slice(t, end), means, variances, gain, states, P_next)
        t, x, P = end, states[:, :, -1:], P_next


def one_step(
    models: Models, u: np.ndarray, y: np.ndarray, first: Any = 0
) -> tuple[np.ndarray, np.ndarray]:
    """``(draws, d_y, rows)``: the mean and the variance of each output, given the rows before."""
    means, variances = (np.empty((*models.level.shape, y.shape[2]), order="F") for _ in range(2))
    for block in blocks(models, u, y, first):
        means[:, :, block.rows] = block.means
        variances[:, :, block.rows] = block.variances[:, :, None]
    return means, variances


def forecast(
    models: Models, u: np.ndarray, y: np.ndarray, rng: np.random.Generator, first: Any = 0
) -> np.ndarray:
    """``(draws, d_y, rows)``: random outputs for the rows by which ``u`` is longer than ``y``."""
    (M, H, W, *_, level), (d_y, past) = models, y.shape[1:]
    (last,) = deque(blocks(models, u, y, first), maxlen=1)
    x = last.states[:, :, -1:] + covariance_roots(last.P) @ rng.normal(size=(*M.shape[::2], 1))
    outputs, noise = np.empty((len(M), d_y, u.shape[2] - past)), covariance_roots(W)
    for t in range(outputs.shape[2]):
        joint = M @ x + H @ u[:, :, past + t, None] + noise @ rng.normal(size=(*M.shape[:2], 1))
        outputs[:, :, t], x = level + joint[:, :d_y, 0], joint[:, d_y:]
    return outputs


def noise_free(models: Models, u: np.ndarray) -> np.ndarray:
    """``(draws, d_y, rows)``: the outputs from a zero state, without the level, for one ``u``.

    The state leaps over many rows at once, and within them the response is a convolution.
    """
    (count, d_y), (d_u, rows) = models.level.shape, u.shape[1:]
    (C, A), (D, B) = (np.split(matrix, [d_y], axis=1) for matrix in models[:2])
    room = 16 * _BLOCK_NUMBERS // max(C.size + B.size, 1)
    step = max(min(math.isqrt(rows), room, _BLOCK_ROWS), 1)
    views, pushes = [C], [B]
    while len(views) < step:
        views.append(views[-1] @ A)
        pushes.append(A @ pushes[-1])
    markov = np.concatenate([D, *(C @ push for push in pushes[:-1])], axis=2)
    markov = markov.reshape(count * d_y, step * d_u)
    view = np.stack(views, axis=2).reshape(count, d_y * step, A.shape[1])
    push, leap = np.concatenate(pushes, axis=2), np.linalg.matrix_power(A, step)
    outputs, x = np.empty((count, d_y, rows + step)), np.zeros((*A.shape[:2], 1))
    padded = np.pad(u[0], ((0, 0), (0, step)))
    lags = np.arange(step) - np.arange(step)[:, None]
    for t in range(0, rows, step):
        lagged = (padded[:, t + np.maximum(lags, 0)] * (lags >= 0)).swapaxes(0, 1).reshape(-1, step)
        forced = (markov @ lagged).reshape(count, d_y, step)
        outputs[:, :, t : t + step] = forced + (view @ x).reshape(forced.shape)
        x = leap @ x + push @ lagged[:, -1:]
    return outputs[:, :, :rows]


def parts(models: Models, u: np.ndarray) -> Iterator[tuple[np.ndarray, Models, np.ndarray]]:
    """Independent groups of outputs, each with the least model to filter, and with its input.

    The filter's cost is the cube of the number of states. Those that neither the start nor the
    noise can reach are known, so their effect is simulated and passed on as further inputs.
    """
    (M, H, W, x0, P0, level), d_y = models, models.level.shape[1]
    links = np.array(W.any(axis=0))
    links[d_y:, d_y:] |= P0.any(axis=0)
    unknown = links.any(axis=1) | np.r_[np.ones(d_y, bool), x0.any(axis=0)]
    links[:, d_y:] |= M.any(axis=0)
    for _ in range(len(unknown)):
        unknown |= links[:, unknown].any(axis=1)
    groups = connected_components(links & unknown, directed=False)[1]
    known = np.flatnonzero(~unknown)

    def block(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return matrix.take(rows, axis=1).take(columns, axis=2)

    for group in np.unique(groups[:d_y]):
        rows = np.flatnonzero(groups == group)
        outputs, states = rows[rows < d_y], rows[rows >= d_y] - d_y
        drives, inputs = H[:, rows], u
        if len(known):
            driven = links[rows][:, known].any(axis=1) | drives.any(axis=(0, 2))
            both = np.r_[rows[driven], known]
            source = block(M, both, known - d_y), H[:, both]
            inputs = noise_free(Models(*source, W, x0, P0, np.zeros((len(M), driven.sum()))), u)
            drives = np.tile(np.eye(len(rows))[:, driven], (len(M), 1, 1))
        dynamics = block(M, rows, states), drives, block(W, rows, rows)
        start = x0[:, states], block(P0, states, states)
        yield outputs, Models(*dynamics, *start, level[:, outputs]), inputs


def _longest_block(models: Models) -> int:
    return int(np.clip(_BLOCK_NUMBERS // math.prod(models.M.shape[:2]), 1, _BLOCK_ROWS))


def _is_interleaved(batch: np.ndarray) -> bool:
    return len(batch) >= _MANY_DRAWS and batch.strides[0] == batch.itemsize


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right``. For small matrices, one loop along the draws beats a call for each draw."""
    if _is_interleaved(left):
        return np.einsum("pij,pjk->pik", left, right, order="F")
    return left @ right


def _update(
    M: np.ndarray, W: np.ndarray, P: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The variances of the outputs, the gain on those that are ``seen``, and the next ``P``."""
    d_y, n = seen.shape[1], P.shape[1]
    outputs, states = np.arange(d_y), np.arange(n)
    joint = _product(_product(M, P), M.mT) + W
    variances = np.maximum(diagonal(joint)[:, :d_y], diagonal(W)[:, :d_y])
    S = joint[:, :d_y, :d_y] * (seen[:, None] & seen[:, :, None])
    S[:, outputs, outputs] = np.where(seen, variances, 1.0)
    cross = joint[:, d_y:, :d_y] * seen[:, None]
    gain = np.empty_like(cross)
    gain[:] = cross / S if d_y == 1 else solve(S, cross.mT).mT
    P_next = joint[:, d_y:, d_y:] - _product(gain, cross.mT)
    # Where a wide start meets very little noise, rounding would leave negative variances.
    bounds = np.einsum("pij,pj->pi", np.abs(M[:, d_y:]), np.sqrt(np.abs(diagonal(P))))
    P_next[:, states, states] += _ROUNDING * n * bounds**2
    return variances, gain, (P_next + P_next.mT) / 2


def _is_steady(P: np.ndarray, P_next: np.ndarray, models: Models) -> bool:
    """Whether one step changed the covariance by a negligible share of each state's scale."""
    shocks = diagonal(models.W)[:, models.level.shape[1] :]
    scale = np.sqrt(np.abs(diagonal(P)) + shocks + _STEADY * diagonal(models.P0))
    # A draw that has overflowed must not hold the others back.
    return not np.any(np.abs(P_next - P) > _STEADY * scale[:, None] * scale[:, :, None])


def recursion(F: np.ndarray, drives: np.ndarray, x: np.ndarray) -> np.ndarray:
    """``(draws, n, rows + 1)``: the path of ``x ← F x + drive``, from ``(draws, n, 1)``."""
    n, rows = drives.shape[1:]
    if _is_interleaved(F):
        path = np.empty((len(F), n, rows + 1), order="F")
        path[:, :, :1], path[:, :, 1:] = x, drives
        for t in range(rows):
            path[:, :, t + 1] += np.einsum("pij,pj->pi", F, path[:, :, t])
        return path
    path = np.ascontiguousarray(np.concatenate([x, drives], axis=2).mT)
    # A modal form is mostly zeros, and all its draws make one sparse matrix.
    if n**2 > _BLOCK_ROWS and rows > 20 and np.count_nonzero(F) < F.size / 8:
        draw, i, j = np.nonzero(F)
        stacked = csr_array((F[draw, i, j], (n * draw + i, n * draw + j)), shape=(len(F) * n,) * 2)
        for t in range(rows):
            path[:, t + 1] += (stacked @ path[:, t].ravel()).reshape(-1, n)
        return path.mT
    if rows <= len(F) or n**2 > _BLOCK_ROWS or not n:
        for t in range(rows):
            path[:, t + 1] += np.einsum("pij,pj->pi", F, path[:, t])
        return path.mT
    # For a few small systems, the loop is quicker as forward substitution in a banded matrix.
    (i, j), bands = np.indices((n, n)), np.zeros((len(F), n, 2 * n))
    bands[:, j, n + i - j] = -F
    for band, states in zip(bands, path, strict=True):
        whole = np.tile(band, (rows + 1, 1)).T
        states[:] = lapack.dtbtrs(whole, states.reshape(-1, 1), "L", diag="U")[0].reshape(-1, n)
    return path.mT


def delayed(u: np.ndarray, delay: tuple[int, ...], before: np.ndarray) -> np.ndarray:
    """Each input moved later by its delay, with ``before`` as its value ahead of the record."""
    columns = [np.r_[np.full(k, before[i]), u[:, i]][: len(u)] for i, k in enumerate(delay)]
    return np.column_stack(columns)
