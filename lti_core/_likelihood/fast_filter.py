"""The log-likelihood and its gradient in a few compiled loops, and how JAX calls them.

The notation is that of ``Terms``: ``(y[t], x[t+1]) = M x[t] + H u[t] + N(0, W)``.

Forwards, a square-root filter runs until its covariance stops changing and no gap lies
ahead; from there only the mean moves. Backwards, the smoother's recursion gives the exact
gradient, so nothing is differentiated through a square root or a stopping rule.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero

from lti_core._base.arguments import as_record, is_traced
from lti_core._base.linalg import covariance_root, matmul, outer, row_at, store_at
from lti_core._base.runtime import LONGEST_KERNEL_SUM, as_one_kernel, on_cpu, warn_once_if_slow
from lti_core._likelihood.kalman import NO_DENSITY, plain_log_likelihood
from lti_core._systems.state_space import StateSpace, Terms, check_system, stacked

# The covariance counts as steady once a step moves its root by this share of the state's
# uncertainty. Where rounding keeps it from settling, the full filter runs to the end.
_STEADY = 1e-12
# A row that projection shrinks by this factor was a combination of earlier rows.
_CANCELLED = 1e-14


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Span:
    """Which rows of a record the filter must visit, and how."""

    length: Array
    """Rows from here on hold no observation."""
    complete_from: Array
    """Rows from here to ``length`` have no gap."""
    steady: bool = field(default=False, metadata={"static": True})
    """The state is known to be certain throughout, so no history of covariances is kept."""
    growing: bool = field(default=False, metadata={"static": True})
    """The record has no gap, and the model is one that Chandrasekhar's recursion suits."""


class _Forward(NamedTuple):
    value: Array
    switch: Array
    """The first row that used the steady gain."""
    gains: Array
    roots: Array
    path: Array
    """Row ``t`` holds the whitened innovation of time ``t - 1`` and the predicted ``x[t]``."""


def observed_span(y: Any) -> Span:
    xp = y.__array_namespace__()
    seen, ends = ~xp.isnan(y), xp.arange(1, len(y) + 1)
    length = xp.max(xp.where(seen.any(axis=1), ends, 0))
    return Span(length, xp.max(xp.where(~seen.all(axis=1) & (ends <= length), ends, 0)))


def _rows(array: Array, t: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(array, t, count, allow_negative_indices=False)


def _unrolled(size: int, length: int) -> int:
    """Steady steps in one turn of a loop. For small systems the turn costs more than a step."""
    return 4 if size <= 4 <= length else 1


def _condition(root: Array, seen: Array) -> tuple[Array, Array, Array, Array]:
    """Gram-Schmidt on a root of the covariance of ``(y[t], x[t+1])``.

    Returns ``[[R⁻¹], [-K]]`` for the gain ``K`` and ``S = R Rᵀ``, then ``log det S``,
    the triangular root of the next state covariance, and the state's variances beforehand.
    """
    d_y, rows = len(seen), np.arange(len(root))
    variances = jnp.sum(root**2, axis=1)
    gain, log_det = jnp.asarray(np.eye(len(root), d_y)), jnp.zeros(())
    for i in range(d_y):
        products = matmul(root, root[i])
        variance = jnp.where(products[i] > _CANCELLED**2 * variances[i], products[i], 0.0)
        variance = jnp.where(seen[i], variance, 1.0)
        slopes = jnp.where(seen[i] & (rows > i), products / variance, 0.0)
        root = root - outer(slopes, root[i])
        scale = jnp.where(rows == i, seen[i] / jnp.sqrt(variance), 1.0)
        gain = (gain - outer(slopes, gain[i])) * scale[:, None]
        log_det += jnp.log(variance)

    states, variances = np.arange(len(root) - d_y), variances[d_y:]

    def eliminate(rest: Array, i: Array) -> tuple[Array, Array]:
        pivot = row_at(rest, i)
        products = matmul(rest, pivot)
        variance = row_at(products, i)
        inverse = jnp.where(variance > _CANCELLED**2 * row_at(variances, i), 1 / variance, 0.0)
        products = jnp.where(states >= i, products, 0.0)
        return rest - outer(products * inverse, pivot), products * jnp.sqrt(inverse)

    columns = lax.scan(eliminate, root[d_y:], jnp.asarray(states), unroll=len(states) <= 2)[1]
    return gain, log_det, columns.T, variances


def _conditioner(gain: Array) -> Array:
    """``J = [[R⁻¹, 0], [-K, I]]``, from its first columns."""
    return jnp.hstack([gain, np.eye(len(gain))[:, gain.shape[1] :]])


def forward(terms: Terms, u: Array, y: Array, span: Span) -> _Forward:
    M, H, W, P0, x0 = terms
    (T, d_y), n = y.shape, len(P0)
    noise_root, unrolled = covariance_root(W), _unrolled(len(M), T)

    def full_step(state: Any) -> Any:
        t, _, moved, Z, total, _, gains, roots, path = state
        y_t = row_at(y, t)
        seen = ~jnp.isnan(y_t)
        gain, log_det, Z_next, variances = _condition(jnp.hstack([matmul(M, Z), noise_root]), seen)
        mean = matmul(M, moved[d_y:]) + matmul(H, row_at(u, t))
        moved = matmul(gain, jnp.where(seen, y_t - mean[:d_y], 0.0))
        moved = jnp.where(np.arange(len(M)) < d_y, moved, mean - moved)
        constant = jnp.sum(seen) * np.log(2 * np.pi) + log_det
        steady = span.steady | jnp.all((Z_next - Z) ** 2 <= _STEADY**2 * variances[:, None])
        whole_turns_left = lax.rem(span.length - t - 1, unrolled) == 0
        return (
            t + 1,
            steady & (t >= span.complete_from) & whole_turns_left,
            moved,
            Z_next,
            total + constant + jnp.sum(moved[:d_y] ** 2),
            constant,
            store_at(gains, t, gain),
            store_at(roots, t, Z),
            store_at(path, t + 1, moved),
        )

    start = jnp.pad(x0, (d_y, 0))
    path = store_at(jnp.zeros((T + 1, d_y + n)), jnp.array(0), start)
    kept = unrolled if span.steady else T
    history = (jnp.zeros((kept, d_y + n, d_y)), jnp.zeros((kept, n, n)), path)
    switch, _, moved, _, total, constant, gains, roots, path = lax.while_loop(
        lambda state: (state[0] < span.length) & ~state[1],
        full_step,
        (jnp.array(0), False, start, covariance_root(P0), 0.0, 0.0, *history),
    )

    J = _conditioner(row_at(gains, jnp.maximum(switch - 1, 0)))
    signed = J * np.where(np.arange(len(M)) < d_y, -1.0, 1.0)[:, None]
    from_x, from_u, from_y = matmul(signed, M), matmul(signed, H), -signed[:, :d_y]

    # The path is only written here: reading it too can make XLA copy all of it at every turn.
    def steady_steps(turn: Array, state: Any) -> Any:
        (moved, squares, path), first = state, switch + turn * unrolled
        inputs, outputs = _rows(u, first, unrolled), _rows(y, first, unrolled)
        drives, rows = matmul(outputs, from_y.T) + matmul(inputs, from_u.T), []
        for drive in drives:
            moved = drive + matmul(from_x, moved[d_y:])
            rows.append(moved)
        block = jnp.stack(rows)
        return moved, squares + jnp.sum(block[:, :d_y] ** 2), store_at(path, first + 1, block)

    turns = lax.div(span.length - switch, unrolled)
    _, squares, path = lax.fori_loop(0, turns, steady_steps, (moved, 0.0, path))
    value = -(total + squares + (span.length - switch) * constant) / 2
    return _Forward(jnp.where(jnp.isfinite(value), value, -jnp.inf), switch, gains, roots, path)


def _steady_curvature(seen: Array, L: Array, steps: Array) -> tuple[Array, Array]:
    """``N`` after ``steps`` of ``N ← seenᵀ seen + Lᵀ N L`` from zero, and the sum before it."""

    def add_term(state: Any) -> Any:
        k, _, factor, N, total = state
        term = matmul(factor.T, factor)
        spent = jnp.all(jnp.diag(term) <= _STEADY**2 * jnp.diag(N))
        return k + 1, spent, matmul(factor, L), N + term, total + (steps - 1 - k) * term

    start = (0, False, seen, jnp.zeros_like(L), jnp.zeros_like(L))
    return lax.while_loop(lambda state: (state[0] < steps) & ~state[1], add_term, start)[3:]


def value_and_score(terms: Terms, u: Array, y: Array, span: Span) -> tuple[Array, Terms]:
    """The log-likelihood and its gradient in ``terms``.

    Let ``q[t]`` be the gradient in the mean of ``(y[t], x[t+1])``, ``V[t]`` its variance and
    ``E = q qᵀ - V``. The gradients are the sums of ``q xᵀ + E M P``, ``q uᵀ`` and ``E / 2``.
    The loops carry ``source = (whitened innovation, gradient in x[t+1])``, with ``q = Jᵀ source``.
    """
    M, H, W, P0, _ = terms
    d_y, n = y.shape[1], len(P0)
    value, switch, gains, roots, path = forward(terms, u, y, span)
    steps, last = span.length - switch, jnp.maximum(switch - 1, 0)
    J, Z = _conditioner(row_at(gains, last)), row_at(roots, last)
    moved = matmul(J, M)
    is_output = np.arange(d_y + n) < d_y
    to_source = jnp.pad(moved.T, ((d_y, 0), (0, 0)))

    unrolled = _unrolled(len(M), len(y))

    def steady_steps(turn: Array, state: Any) -> Any:
        source, by_x, by_u, by_self = state
        first = span.length - (turn + 1) * unrolled
        rows, inputs = _rows(path, first, unrolled), _rows(u, first, unrolled)
        for k in reversed(range(unrolled)):
            by_x += outer(source, rows[k, d_y:])
            by_u += outer(source, inputs[k])
            by_self += outer(source, source)
            source = jnp.where(is_output, rows[k], matmul(to_source, source))
        return source, by_x, by_u, by_self

    source = jnp.where(is_output, row_at(path, span.length), 0.0)
    start = (source, jnp.zeros_like(M), jnp.zeros_like(H), jnp.zeros_like(W))
    source, by_x, by_u, by_self = lax.fori_loop(0, lax.div(steps, unrolled), steady_steps, start)
    N, N_total = _steady_curvature(moved[:d_y], moved[d_y:], steps)

    def gradients(J: Array, moved: Array, Z: Array, by_x: Array, by_u: Array, excess: Array) -> Any:
        by_x = by_x + matmul(matmul(excess, matmul(moved, Z)), Z.T)
        return matmul(J.T, by_x), matmul(J.T, by_u), matmul(matmul(J.T, excess), J) / 2

    def variance(count: Any, N: Array) -> Array:
        return jnp.pad(N, (d_y, 0)) + count * np.diag(is_output)

    def full_step(k: Array, state: Any) -> Any:
        source, N, sums = state
        t = switch - 1 - k
        J, Z, row = _conditioner(row_at(gains, t)), row_at(roots, t), row_at(path, t)
        moved, V = matmul(J, M), variance(1.0, N)
        by_x, by_u = outer(source, row[d_y:]), outer(source, row_at(u, t))
        parts = gradients(J, moved, Z, by_x, by_u, outer(source, source) - V)
        sums = tuple(total + part for total, part in zip(sums, parts, strict=True))
        source = jnp.concatenate([row[:d_y], matmul(moved.T, source)])
        return source, matmul(matmul(moved.T, V), moved), sums

    sums = gradients(J, moved, Z, by_x, by_u, by_self - variance(steps, N_total))
    source, N, sums = lax.fori_loop(0, switch, full_step, (source, N, sums))
    r = source[d_y:]
    in_M, in_H, in_W = sums
    return value, Terms(in_M, in_H, in_W, (outer(r, r) - N) / 2, r)


def log_likelihood(system: StateSpace, u: Any, y: Any) -> Array:
    """``log p(y | u)``, exact and with its constant; works under ``jit``, ``grad`` and ``vmap``.

    NaN in ``y`` is a missing value. Any covariance may be singular, and no jitter is added.
    If an output is then predicted with zero variance, ``y`` has no density: that is an error,
    or minus infinity under a JAX transformation, which cannot raise one.
    """
    check_system(system)
    warn_once_if_slow()
    value = _log_likelihood(system, *as_record(u, y, system.inputs, system.outputs))
    if not is_traced(value) and not np.isfinite(value):
        raise ValueError(NO_DENSITY)
    return value


@on_cpu
@jax.jit
def _log_likelihood(system: StateSpace, u: Array, y: Array) -> Array:
    return record_log_likelihood(stacked(system), u, y, None)


def _in_sequence(function: Any) -> Any:
    def run(terms: Terms, u: Array, y: Array, span: Span | None) -> Any:
        return function(terms, u, y, observed_span(y) if span is None else span)

    kernel = as_one_kernel(run)

    def choose(terms: Terms, *record: Any) -> Any:
        size, inputs = terms.H.shape
        largest_product = max(size, 4) ** 2 * max(size, inputs)
        return (kernel if largest_product < LONGEST_KERNEL_SUM else run)(terms, *record)

    # Batched in lockstep, loops of unequal length would copy their whole history at every step.
    return sequential_vmap(choose)


_fast_value = _in_sequence(lambda *arguments: forward(*arguments).value)
_fast_value_and_score = _in_sequence(value_and_score)


@jax.custom_jvp
def record_log_likelihood(terms: Terms, u: Array, y: Array, span: Span | None) -> Array:
    """``log_likelihood`` without the checks; a sampler passes the span that it found once."""
    return _fast_value(terms, u, y, span)


@jax.custom_jvp
def _value_and_score(terms: Terms, u: Array, y: Array, span: Span | None) -> Any:
    return _fast_value_and_score(terms, u, y, span)


def _first_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, score = _value_and_score(*primals)
    if not all(isinstance(move, SymbolicZero) for move in tangents[1:3]):
        score = jax.grad(plain_log_likelihood, (0, 1, 2))(*primals[:3])
    pairs = zip(jax.tree.leaves(score), jax.tree.leaves(tangents), strict=False)
    moves = [jnp.sum(part * move) for part, move in pairs if not isinstance(move, SymbolicZero)]
    return value, sum(moves, jnp.zeros(()))


record_log_likelihood.defjvp(_first_derivative, symbolic_zeros=True)


@_value_and_score.defjvp
def _second_derivative(primals: Any, tangents: Any) -> Any:
    # A covariance can be steady while its derivative is not, so curvature takes the plain route.
    plain = jax.value_and_grad(plain_log_likelihood)
    return _value_and_score(*primals), jax.jvp(plain, primals[:3], tangents[:3])[1]
