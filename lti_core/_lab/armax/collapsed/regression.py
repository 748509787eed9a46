"""The linear regression inside the model.

With the predictor ``(A, C)`` and its gain ``K`` given, the innovation is

    e = y - Φ[y] K - Φ[impulse] x0 - Φ[u] (B - K D) - D u - (I - Φ[1] K) offset,

where ``Φ[s] = C (qI - A)⁻¹ s``. That is linear in ``x0``, ``B``, ``D`` and the offset, whose priors
are Gaussian, so a Cholesky factorisation integrates them out exactly. It is nearly linear in ``K``
as well, which tells the sampler where to look for ``K``.
"""

from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.linalg import diagonal

from lti_core._base.arguments import Records
from lti_core._base.linalg import cholesky, flat, log_normal, solve
from lti_core._base.regression import interpolated, lagged
from lti_core._base.runtime import on_cpu
from lti_core._canonical.normal_pairs import normal_pair, observed_rows, polynomial_turns
from lti_core._lab.armax.collapsed.moments import LANES, in_lanes, innovation_moments, state_moments
from lti_core._samplers.target import padded_length

# Added to each diagonal, so that rounding can only lower a likelihood.
ROUNDING = 1e-15
_WIDEST_GAIN = 100.0
# The sums of one batch should stay in the processor's cache.
_BATCH_NUMBERS = 100_000


class Spreads(NamedTuple):
    """The standard deviations of the Gaussian priors; 0 fixes an unknown at zero."""

    x0: float
    B: float
    D: float
    offset: float
    K: float


class Predictor(NamedTuple):
    """A batch of predictors in their normal bases, with the root of the noise's covariance."""

    A: np.ndarray
    C: np.ndarray
    characteristic: np.ndarray
    noise: np.ndarray


class Fitted(NamedTuple):
    """The Cholesky factor of a regression whose last column is its target."""

    own: np.ndarray
    """``(batch, records, columns, k)``: the columns of each record's initial state."""
    shared: np.ndarray

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The initial states and the shared unknowns, from their Gaussian posterior.

        Also the log densities of the former given the latter, and of the latter: ``(2, batch)``.
        """
        k, root = self.own.shape[-1], self.shared[:, :-1, :-1]
        normals = rng.normal(size=(*self.own.shape[:2], k)), rng.normal(size=root.shape[:2])
        shared = solve(root.mT, (self.shared[:, -1, :-1] + normals[1])[..., None])
        explained = self.own[:, :, k:-1].mT @ shared[:, None]
        own = (self.own[:, :, -1] + normals[0])[..., None] - explained
        densities = [
            log_normal(normal) + np.log(flat(diagonal(factor))).sum(axis=1)
            for normal, factor in zip(normals, (self.own, root), strict=True)
        ]
        return solve(self.own[:, :, :k].mT, own)[..., 0], shared[..., 0], np.array(densities)


class Regression:
    """Records, and the priors on the unknowns that enter linearly."""

    def __init__(self, records: Records, order: int, spreads: Spreads) -> None:
        self.order, self.spreads = order, spreads
        self.inputs, self.outputs = (signal.shape[1] for signal in records[0])
        self.own = order if spreads.x0 else 0
        self.observed = sum(int(np.sum(~np.isnan(y))) for _, y in records)
        self.has_gaps = any(np.isnan(y).any() for _, y in records)
        self.rows = sum(len(y) for _, y in records)
        complete = filled(records, order) if self.has_gaps else [y for _, y in records]
        self.complete = [(u, y) for (u, _), y in zip(records, complete, strict=True)]
        self._signals = [self._for_moments(*r, y) for r, y in zip(records, complete, strict=True)]
        self._gapped = [self._for_filter(*record) for record in records if self.has_gaps]
        # The columns of ``moments``: Φ[impulse], Φ[u], Φ[y], u for D, the level, and y.
        n, d_u, d_y = order, self.inputs, self.outputs
        self._direct = (d_u * bool(spreads.D) + 1) * d_y
        self._gain = slice(n * (1 + d_u), n * (1 + d_u + d_y))
        direct = [spreads.D] * (self._direct - d_y) + [spreads.offset] * d_y
        self._direct_precision = np.diag(np.array(direct) ** -2.0)
        at = self._gain
        self._gain_last = np.r_[: at.start, at.stop : at.stop + self._direct, at, -1]
        self.columns = self._gain.stop + self._direct + 1
        self._unmixed = np.delete(np.eye(self.columns), at, axis=1)[None]
        passes = _BATCH_NUMBERS // (LANES * len(records) * self.columns**2)
        self.batch = LANES * max(min(passes, 16), 1)
        """How many predictors to take at a time."""

    def _for_moments(self, u: np.ndarray, y: np.ndarray, complete: np.ndarray) -> Any:
        counted = ~np.isnan(y).all(axis=1, keepdims=True)
        drives = np.hstack([np.zeros((len(u), 1)), u, complete])
        fed_through = u if self.spreads.D else u[:, :0]
        direct = np.hstack([fed_through, np.ones((len(u), 1)), complete]) * counted
        return _on_device(drives, direct, counted[:, 0] * 1.0)

    def _for_filter(self, u: np.ndarray, y: np.ndarray) -> Any:
        return _on_device(np.hstack([u, np.ones((len(u), 1)), np.nan_to_num(y)]), ~np.isnan(y))

    def moments(self, predictor: Predictor) -> np.ndarray:
        """``(batch, records, columns, columns)``: sums of products of the whitened regressors."""
        A, C, characteristic, noise = predictor
        if self.outputs == 1:
            return self._state_moments(A, C) / noise[:, None] ** 2
        # Each entry of Φ is a mix of the states of one scalar filter with the same poles.
        chain, n = (self.order,), self.order
        scalar = normal_pair(chain, polynomial_turns(characteristic))
        whitener = solve(noise, np.broadcast_to(np.eye(self.outputs), noise.shape))
        rows = observed_rows(chain * self.outputs, A, whitener @ C)[0]
        mixes = solve(observed_rows(chain, *scalar)[0], rows.reshape(len(A), n, -1))
        sums, d_y, states = self._state_moments(*scalar), self.outputs, self._gain.stop
        # From the summed signals to one output's regressors.
        table = np.zeros((len(A), 1, sums.shape[-1], self.columns))
        total = np.zeros((*sums.shape[:2], self.columns, self.columns))
        for i in range(d_y):
            for k in range(0, states, n):
                table[:, 0, k : k + n, k : k + n] = mixes[..., i * n : (i + 1) * n]
            for k, column in enumerate(range(states, self.columns - 1, d_y)):
                table[:, 0, states + k, column : column + d_y] = whitener[:, i]
            table[:, 0, -d_y:, -1] = whitener[:, i]
            total += table.mT @ sums @ table
        return total

    def _state_moments(self, A: np.ndarray, C: np.ndarray) -> np.ndarray:
        parts = [in_lanes(state_moments, (A.mT, C[:, 0]), *record) for record in self._signals]
        return parts[0][:, None] if len(parts) == 1 else np.stack(parts, axis=1)

    def gain_factor(self, moments: np.ndarray, basis: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """``[[L, 0], [mᵀ, ·]]``: given the predictor, ``Lᵀ vec(K) - m`` is nearly standard normal.

        Nearly, because the prior of ``K`` is left out, and gaps are filled in.
        """
        n, spreads, order = self.order, self.spreads, self._gain_last
        metric = basis.mT @ basis
        # At rest, the offset still leaves a transient about as large as the noise.
        at_rest = np.eye(n) / np.sum(noise**2, (1, 2), keepdims=True)
        start = metric / spreads.x0**2 if self.own else at_rest
        blocks = [start, *[metric / spreads.B**2] * self.inputs, self._direct_precision]
        blocks.append(np.eye(n * self.outputs) / _WIDEST_GAIN**2)
        size = n * self.outputs + 1
        return _fit(moments[..., order[:, None], order], blocks, n).shared[:, -size:, -size:]

    def integrate(
        self, predictor: Predictor, gain: np.ndarray, basis: np.ndarray, moments: Any = None
    ) -> tuple[np.ndarray, Fitted]:
        """The log-likelihood with the linear unknowns integrated out, and their posterior.

        The priors are stated on ``basis @ x0`` and ``basis @ B``.
        """
        n, spreads, records = self.order, self.spreads, len(self._signals)
        if self.has_gaps:
            sums, log_det = self._filtered(predictor, gain)
        else:
            moments = self.moments(predictor) if moments is None else moments
            design = self._design(predictor, gain)[:, None]
            sums = design.mT @ moments @ design
            # Near a pole at 1, the offset's steady state and transient are huge, and cancel. What
            # rounding leaves of them could otherwise pass for a perfect fit.
            offset = np.arange(-self.outputs - 1, -1)
            cancelled = diagonal(moments)[..., None, :n] @ design[..., :n, offset] ** 2
            sums[..., offset, offset] += ROUNDING * np.sqrt(self.rows) * cancelled[..., 0, :]
            log_det = 2 * self.rows * np.log(diagonal(predictor.noise)).sum(axis=1)
        metric, direct = basis.mT @ basis, self._direct_precision
        blocks = [metric / spreads.x0**2] if self.own else []
        blocks += [*[metric / spreads.B**2] * self.inputs, direct]
        fitted = _fit(sums, blocks, self.own)
        states = [spreads.x0] * (records * bool(self.own)) + [spreads.B] * self.inputs
        log_prior = len(states) * np.linalg.slogdet(basis)[1] - n * np.log(states).sum()
        log_prior += np.log(direct.diagonal()).sum() / 2
        pivots = np.hstack([flat(diagonal(fitted.own)), diagonal(fitted.shared)[:, :-1]])
        misfit = fitted.shared[:, -1, -1] ** 2 - 1 + log_det + self.observed * np.log(2 * np.pi)
        return log_prior - np.log(pivots).sum(axis=1) - misfit / 2, fitted

    def _design(self, predictor: Predictor, gain: np.ndarray) -> np.ndarray:
        """Mixes of columns for ``x0``, ``B``, ``D`` and the offset; then the target."""
        n, d_y, at = self.order, self.outputs, self._gain
        design, offset = self._unmixed.repeat(len(gain), axis=0), slice(-d_y - 1, -1)
        design[:, at, -1] = -flat(gain.mT)
        for i in range(self.inputs * bool(self.spreads.D)):
            design[:, n * (1 + i) : n * (2 + i), at.start + i * d_y :][..., :d_y] = -gain
        # The response to a constant is its steady state, less a transient.
        steady = solve(np.eye(n) - predictor.A, gain)
        design[:, :n, offset] = steady
        design[:, offset, offset] -= predictor.C @ steady
        return design[..., n - self.own :]

    def _filtered(self, predictor: Predictor, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same sums from a Kalman filter, which skips the gaps, and ``Σ log det S``."""
        (A, C, _, noise), n, d_u, d_y = predictor, self.order, self.inputs, self.outputs
        M, root = np.concatenate([C, A + gain @ C], 1), np.concatenate([noise, gain @ noise], 1)
        width = self.own + n * d_u + self._direct + 1
        pattern = np.zeros((d_u + 1 + d_y, d_y + n, width))
        for i in range(d_u):
            pattern[i, d_y:] = np.eye(n, width, self.own + i * n)
        for k, i in enumerate(range(0 if self.spreads.D else d_u, d_u + 1)):
            pattern[i, :d_y] = np.eye(d_y, width, self.own + n * d_u + k * d_y)
        pattern[d_u + 1 :, :d_y, -1] = np.eye(d_y)
        shared = np.eye(n, width) * bool(self.own), pattern
        parts = [
            in_lanes(innovation_moments, (M, root @ root.mT), *shared, *r) for r in self._gapped
        ]
        return np.stack([part[0] for part in parts], axis=1), np.sum([part[1] for part in parts], 0)

    def unpack(self, shared: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``B``, ``D`` and the offset, from a draw of the shared unknowns."""
        count, d_u, d_y = len(shared), self.inputs, self.outputs
        B, D, offset = np.split(shared, [self.order * d_u, -d_y], axis=1)
        D = D.reshape(count, d_u, d_y).mT if self.spreads.D else np.zeros((count, d_y, d_u))
        return B.reshape(count, d_u, -1).mT, D, offset


def _on_device(*signals: np.ndarray) -> Any:
    """The signals, padded so that few lengths compile, and their true length."""
    rows = len(signals[0])
    padding = [(0, padded_length(rows) - rows), (0, 0)]
    padded = (np.pad(s, padding[: s.ndim]) for s in signals)
    return on_cpu(jax.device_put)((*padded, np.int64(rows)))


def _fit(sums: np.ndarray, blocks: list[np.ndarray], own: int) -> Fitted:
    """Factor ``sums`` plus a block-diagonal prior; each record has its ``own`` first columns."""
    records, size = sums.shape[1:3]
    total, first = sums * (1 + ROUNDING * np.eye(size)), 0
    # The records share the prior, and the 1 that keeps an exact fit from being singular.
    for block in [*blocks, np.ones((1, 1))]:
        at = slice(first, first + block.shape[-1])
        total[..., at, at] += block[..., None, :, :] / (1 if first < own else records)
        first = at.stop
    roots = cholesky(total)
    rest = roots[..., own:, own:]
    shared = rest[:, 0] if records == 1 else cholesky(np.sum(rest @ rest.mT, axis=1))
    return Fitted(roots[..., :own], shared)


_ROUNDS, _ROWS_A_WEIGHT = 12, 5
# A gain in the errors' sum of squares, in noise variances, that is not worth another round.
_SETTLED = 0.5


def filled(records: Records, order: int) -> list[np.ndarray]:
    """Each output with its gaps filled by a long ARX model. It only guides the sampler."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    outputs = [interpolated(y) for _, y in records]
    (d_u, d_y), rows = (s.shape[1] for s in records[0]), sum(len(y) for y in outputs)
    lags = max(min(2 * order + 8, rows // (_ROWS_A_WEIGHT * (d_u + d_y))), 1)
    used = [k for k, y in enumerate(outputs) if len(y) > lags]
    for _ in range(_ROUNDS if used else 0):
        tables = [arx_table(records[k][0], outputs[k], lags) for k in used]
        table = np.vstack(tables)
        weights = np.linalg.lstsq(table[:, :-d_y], table[:, -d_y:], rcond=1e-8)[0]
        errors = np.vstack([-weights, np.eye(d_y)])
        errors /= (table @ errors).std(axis=0) + 1e-8
        gain, taps = 0.0, errors[-d_y * (lags + 1) :].reshape(lags + 1, d_y, d_y)
        for k, table in zip(used, tables, strict=True):
            gaps = np.isnan(records[k][1])
            if not gaps.any():
                continue
            shifts = (sparse.eye_array(len(table), len(gaps), k=lag) for lag in range(lags + 1))
            effects = reduce(add, map(sparse.kron, shifts, taps.mT)).tocsc()[:, gaps.ravel()]
            # The ridge holds values on which few errors depend.
            normal = effects.T @ effects + sparse.eye_array(gaps.sum())
            change = spsolve(normal.tocsc(), effects.T @ (table @ errors).ravel())
            outputs[k][gaps] -= change
            gain += np.sum((effects @ change) ** 2)
        if gain < _SETTLED:
            break
    return outputs


def arx_table(u: np.ndarray, y: np.ndarray, lags: int) -> np.ndarray:
    """Rows ``1, u[t-lags … t], y[t-lags … t]``."""
    windows = (lagged(s, range(lags, -1, -1)).mT.reshape(len(s), -1) for s in (u, y))
    return np.column_stack([np.ones(len(y)), *windows])[lags:]
