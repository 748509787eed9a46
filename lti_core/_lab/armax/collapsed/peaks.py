"""The peaks of the likelihood, by Levenberg and Marquardt's method from several starts at once.

In the discrete Fourier transform of a record, the innovation at the frequency ``z`` is

    e = y - D u - C (zI - A)⁻¹ (z (x[0] - x[T]) + B u + K y),

exactly. So no filter has to run, and all but the predictor ``(A, C)`` is a linear regression. A
step adds ``L C`` to ``A`` and ``G C`` to ``C``, which needs no canonical form. The priors are left
out, since the peaks only say where sampling should start.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from numpy.linalg import diagonal

from lti_core._base.arguments import Records
from lti_core._base.linalg import cholesky, solve
from lti_core._base.regression import interpolated
from lti_core._canonical.companion import generic_indices
from lti_core._canonical.normal_pairs import Indices, Pair, form_pair, form_rows, normal_pair

_MOST_VALUES, _STARTS_AT_ONCE, _STEPS = 6000, 4, 60
# Gains in log-likelihood: one that is not worth another step, and one that tells peaks apart.
_SETTLED, _DISTINCT = 0.02, 0.5
_RIDGE, _DIFFERENCE = 1e-12, 1e-4
# A high power of the modulus leaves fast poles alone; at a multiple one, its slope would jump.
_SHARPNESS = 8


class Peak(NamedTuple):
    """A predictor with its best gain, and the root of its errors' covariance; or a batch."""

    cost: np.ndarray
    A: np.ndarray
    C: np.ndarray
    K: np.ndarray
    noise: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    """Of the cost, by the entries of a step, once the linear unknowns have followed it."""

    def moved(self, steps: np.ndarray) -> Pair:
        """``A`` and ``C`` after each of the steps."""
        d_y, n = self.C.shape[-2:]
        L, G = (part.reshape(len(steps), d_y, -1).mT for part in np.split(steps, [n * d_y], axis=1))
        return self.A + L @ self.C, self.C + G @ self.C

    def laplace(self, indices: Indices) -> Pair:
        """The predictor's coefficients in this form, and a root of their covariance."""
        steps = _DIFFERENCE * np.linalg.inv(cholesky(self.curvature))
        moved = form_rows(indices, *self.moved(np.vstack([0 * steps[0], steps])))[0]
        moved = moved.reshape(len(moved), -1)
        return moved[0], np.linalg.qr((moved[1:] - moved[0]) / _DIFFERENCE).R.T


class Climber:
    """The start of one complete record. Unless its noise is ``coloured``, ``K`` is zero."""

    def __init__(
        self, u: np.ndarray, y: np.ndarray, order: int, coloured: bool, feedthrough: bool
    ) -> None:
        self.order, self.outputs, self.coloured = order, y.shape[1], coloured
        self.rows = min(len(y), _MOST_VALUES // self.outputs)
        # The offset takes the frequency zero, and each other one stands for its conjugate too.
        self._scale = np.sqrt(2 / self.rows)
        u, self._y = (self._scale * np.fft.rfft(s[: self.rows].T)[:, 1:] for s in (u, y))
        self._z = np.exp(2j * np.pi * np.arange(1, u.shape[1] + 1) / self.rows)
        self._drives = np.vstack([self._scale * self._z, u, self._y if coloured else self._y[:0]])
        self._direct = u if feedthrough else u[:0]

    def search(
        self, rng: np.random.Generator, patience: int, go_on: Callable[[], bool] = lambda: True
    ) -> list[Peak]:
        """Distinct peaks, the highest first.

        Random starts are followed by changes to the best peak, until ``patience`` batches in a row
        find no higher one. If the random starts all agree, that counts as one such batch.
        """
        turns = rng.normal(0, 0.3, (_STARTS_AT_ONCE, self.order, self.outputs))
        found = self.climb(*normal_pair(generic_indices(self.order, self.outputs), turns))
        failures = int(len(found) == 1)
        while found and failures < patience and go_on():
            starts = zip(*(_revised(found[0], rng) for _ in range(_STARTS_AT_ONCE)), strict=True)
            best, found = found[0], _distinct(found + self.climb(*map(np.array, starts)))
            failures = 0 if found[0].cost < best.cost - _DISTINCT else failures + 1
        return found

    def climb(self, A: np.ndarray, C: np.ndarray) -> list[Peak]:
        """The distinct peaks that these predictors lead to."""
        here = self._measure(A, C, np.tile(np.eye(self.outputs), (len(A), 1, 1)))
        here = self._measure(A, C, here.noise) if self.outputs > 1 else here
        damping, active = np.full(len(A), 1e-3), np.flatnonzero(np.isfinite(here.cost))
        for _ in range(_STEPS):
            if not len(active):
                break
            old = Peak(*(part[active] for part in here))
            damped = old.curvature * (1 + damping[active, None, None] * np.eye(old.slope.shape[1]))
            new = self._measure(*old.moved(solve(damped, old.slope[..., None])[..., 0]), old.noise)
            gain = old.cost - new.cost
            for part, fresh in zip(here, new, strict=True):
                part[active[gain > 0]] = fresh[gain > 0]
            damping[active] *= np.where(gain > 0, 0.2, 20)
            active = active[~(np.abs(gain) < _SETTLED) & (damping[active] < 100)]
        return _distinct([jax.tree.map(lambda part, k=k: part[k], here) for k in range(len(A))])

    def _measure(self, A: np.ndarray, C: np.ndarray, noise: np.ndarray) -> Peak:
        """Bring the poles inside the unit circle, and fit what is linear, weighted by ``noise``."""
        (count, d_y, n), identity = C.shape, np.eye(self.outputs)
        poles, vectors = np.linalg.eig(np.nan_to_num(A))
        poles = poles * np.minimum((1 - 1 / self.rows) / np.abs(poles), 1)
        inverse, whitener = solve(vectors, np.eye(n)[None]), solve(noise, identity[None])
        residues = (whitener @ C @ vectors)[:, None] * inverse.mT[:, :, None]
        response = residues.reshape(count, -1, n) @ (1 / (self._z - poles[..., None]))
        response, direct = response.reshape(count, n, d_y, -1), whitener.mT[..., None]

        X = _regressors((response, self._drives), (direct, self._direct))
        target, gram = (whitener @ self._y).view(float).reshape(count, 1, -1), X @ X.mT
        gram += _RIDGE * np.eye(X.shape[1]) * (1 + gram)
        weights, filtered = solve(gram, X @ target.mT).mT, n * len(self._drives)
        K = weights[..., filtered - n * d_y : filtered].reshape(count, d_y, n).mT * self.coloured
        errors, prediction = target - weights @ X, weights[..., :filtered] @ X[:, :filtered]
        own, prediction = (noise @ part.reshape(count, d_y, -1) for part in (errors, prediction))
        root = cholesky(own @ own.mT / self.rows + 1e-14 * identity)

        # K can take the part of the prediction that is y, and what is left keeps more digits.
        injected = (-own if self.coloured else prediction).view(complex)
        J = _regressors((response, injected), (direct, prediction.view(complex)))
        cross, variance = X @ J.mT, errors @ errors.mT / (self.rows * d_y)
        curvature = J @ J.mT * (1 + _RIDGE * np.eye(J.shape[1])) - cross.mT @ solve(gram, cross)
        slope, curvature, L = J @ errors.mT / variance, curvature / variance, slice(n * d_y)
        # No step counts as plausible that changes the predictor by more than its own size.
        curvature[:, L, L] += _kron(noise @ noise.mT, gram[:, :n, :n])
        curvature[:, L.stop :, L.stop :] += _kron(noise @ noise.mT, whitener.mT @ whitener)

        # Integrating out the linear unknowns costs a slow pole about this much. Without it, a
        # spare pole would go to the unit circle, to fit one frequency of the noise.
        margins, weight = 1 - np.abs(poles) ** _SHARPNESS, len(self._drives) / 2
        cost = self.rows * np.log(diagonal(root)).sum(axis=1) - weight * np.log(margins).sum(axis=1)
        by_pole = _SHARPNESS * np.abs(poles) ** (_SHARPNESS - 2) * poles.conj() / margins
        pull = (C @ vectors * by_pole[:, None] @ inverse).real.reshape(count, -1, 1)
        slope[:, L] -= weight * pull
        curvature[:, L, L] += weight * pull @ pull.mT
        A = (vectors * poles[:, None] @ inverse).real
        return Peak(cost, A, C.copy(), K, root, slope[..., 0], curvature)


def _regressors(*pairs: Pair) -> np.ndarray:
    """In each pair, every signal through every response, ``(batch, k, d_y, frequency)``."""
    ends = np.cumsum([responses.shape[1] * signals.shape[-2] for responses, signals in pairs])
    count, _, *shape = pairs[0][0].shape
    table = np.empty((count, ends[-1], *shape), complex)
    for part, (responses, signals) in zip(np.split(table, ends[:-1], axis=1), pairs, strict=True):
        part = part.reshape(count, signals.shape[-2], responses.shape[1], *shape)
        np.multiply(signals[..., None, None, :], responses[:, None], out=part)
    return table.view(float).reshape(count, ends[-1], -1)


def _kron(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    size = left.shape[1] * right.shape[1]
    return np.einsum("pij,pkl->pikjl", left, right).reshape(-1, size, size)


def _distinct(peaks: list[Peak]) -> list[Peak]:
    kept: list[Peak] = []
    for peak in sorted((p for p in peaks if np.isfinite(p.cost)), key=lambda p: float(p.cost)):
        if not kept or peak.cost > kept[-1].cost + _DISTINCT:
            kept.append(peak)
    return kept


def _revised(peak: Peak, rng: np.random.Generator) -> Pair:
    """The predictor with one or two of its poles drawn afresh."""
    poles, vectors = (part.astype(complex) for part in np.linalg.eig(peak.A))
    directions, k = peak.C @ vectors, rng.integers(len(poles))
    pair = (poles == poles[k].conj()) | (poles == poles[k])
    chosen = rng.permutation(np.flatnonzero(pair if poles[k].imag else poles.imag == 0))[:2]
    new = rng.uniform(-0.95, 0.95, len(chosen))
    towards = rng.normal(size=(len(directions), len(chosen)))
    if len(chosen) == 2 and rng.random() < 0.75:
        new = rng.uniform(0.5, 0.95) * np.exp(np.array([1j, -1j]) * np.pi * rng.random())
        towards = towards @ np.array([[1, 1], [1j, -1j]])
    poles[chosen], directions[:, chosen] = new, towards
    # The index form of a modal one is real.
    indices = generic_indices(len(poles), len(directions))
    A, C = form_pair(indices, form_rows(indices, np.diag(poles)[None], directions[None])[0].real)
    return A[0], C[0]


def suitable_indices(
    records: Records, start: Indices, limit: float, coloured: bool, direct: bool
) -> Indices:
    """These observability indices, or better ones if a first estimate is far out in their form.

    The entry of ``F`` in row ``i``, at the last state of output ``j``, is the factor by which the
    form's basis grows in volume if ``j`` gives a state to ``i``. That is done while the factor
    exceeds ``limit``, in the geometric mean of system and predictor, so it must come to an end.
    The seed is fixed, since the indices set the meaning of the parameters.
    """
    u, y = max(records, key=lambda record: len(record[1]))
    climber = Climber(u, interpolated(y), sum(start), coloured, direct)
    with np.errstate(all="ignore"):
        peaks = climber.search(np.random.default_rng(0), 1)
    if not peaks:
        return start
    peak, indices = peaks[0], list(start)
    pairs = np.array([peak.A, peak.A + peak.K @ peak.C]), np.array([peak.C, peak.C])
    while True:
        states = sorted((k, i) for i, length in enumerate(indices) for k in range(length))
        F, growth = form_rows(tuple(indices), *pairs)[0], np.zeros((len(start), len(start)))
        for j in np.flatnonzero(indices).tolist():
            growth[:, j] = np.abs(F[..., states.index((indices[j] - 1, j))].prod(axis=0))
        np.fill_diagonal(growth, 0)
        if not growth.max() > limit**2:
            return tuple(indices)
        i, j = divmod(int(growth.argmax()), len(start))
        indices[i], indices[j] = indices[i] + 1, indices[j] - 1
