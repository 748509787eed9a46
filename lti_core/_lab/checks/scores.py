"""Score tests, which say what a larger model would change without another fit.

Near a good draw the residuals are linear in the parameters, so an added term is one more column of
a regression: an F test says whether the record wants it, and the weights say how far the gains and
the slowest pole would move. The draws supply the directions in which the parameters can vary. The
noise model is held fixed, for its slopes would be filtered residuals, which beside slow terms bias
the F test as they do a test for a unit root.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from lti_core._likelihood.batch_filter import Models, one_step
from lti_core._posterior.diagnosis import fitted_records, likely_draw, models_of
from lti_core._posterior.posterior import Posterior
from lti_core._systems.invariants import gains_at

_STEP, _MOST_DIRECTIONS, _MOST_NUMBERS, _MOST_RECORDS = 1e-4, 150, 2**24, 10
# In place of the prior, a parameter is kept within about so many posterior standard deviations.
_PRIOR_WIDTH = 30.0
# A drift is a ramp and ever faster waves. A further lag decays so many times over the record.
WAVES, _DECAYS = 8, (4, 16, 64)


class Effect(NamedTuple):
    chance: float
    """The p-value of their F test."""
    evidence: float
    """Twice the log-likelihood that they gain, less two for each."""
    shift: float
    """The largest move of a gain or the slowest pole, in its standard deviations."""
    widening: float
    """The largest factor by which such a standard deviation grows."""


class _Columns(NamedTuple):
    """One output's residuals, and what each change takes off them; a row for each fitted value."""

    errors: np.ndarray
    slopes: np.ndarray
    """For each direction in which the parameters vary."""
    drifts: np.ndarray
    delays: np.ndarray
    """For a little more delay on each input."""
    lags: np.ndarray
    """For further first-order lags, driven by each input."""


@dataclass(frozen=True)
class ScoreTests:
    columns: list[_Columns]
    """Under the model's noise; and then, if that is coloured, under white noise."""
    answers: np.ndarray
    """``(quantities, directions)``: the slopes of the gains and of the slowest pole."""
    record: np.ndarray
    """The record that each row belongs to."""

    def drift(self, waves: int) -> Effect:
        """A ramp and so many waves less one, with weights of their own in each record."""
        within = self.record[:, None, None] == np.arange(_MOST_RECORDS)[: self.record.max() + 1]
        terms = [own.drifts[:, :waves, None] * within for own in self.columns]
        return self._best([term.reshape(len(within), -1) for term in terms])

    @cached_property
    def response(self) -> list[Effect]:
        """Another delay, and further lags."""
        delays, lags = zip(*((own.delays, own.lags) for own in self.columns), strict=True)
        return [self._best(list(delays)), self._best(list(lags))]

    def _best(self, terms: list[np.ndarray]) -> Effect:
        """Coloured noise can stand in for a missing term, so the term is tried in its place too."""
        effects = map(self._effect, self.columns, terms)
        return max(effects, key=lambda effect: effect.evidence)

    def _solve(self, columns: _Columns, added: np.ndarray) -> tuple[float, float, np.ndarray]:
        """The misfit, the degrees of freedom used, and each row's influence on each answer."""
        count, sizes = columns.slopes.shape[1], np.linalg.norm(added, axis=0)
        table = np.c_[columns.slopes, added[:, sizes > 0] * (1e3 / sizes[sizes > 0])]
        prior = np.diag(np.where(np.arange(table.shape[1]) < count, 1 / _PRIOR_WIDTH, 1e-2))
        inverse = np.linalg.inv(np.linalg.qr(np.vstack([table, prior]), "r"))
        Q = table @ inverse
        left = columns.errors - Q @ (Q.T @ columns.errors)
        return float(left @ left), float(np.sum(Q**2)), self.answers @ inverse[:count] @ Q.T

    @cached_property
    def _alone(self) -> tuple[float, float, np.ndarray]:
        return self._solve(self.columns[0], self.columns[0].slopes[:, :0])

    def _effect(self, columns: _Columns, added: np.ndarray) -> Effect:
        (small, used, before), (large, more, after) = self._alone, self._solve(columns, added)
        rows, extra = len(self.record), more - used
        if extra < 0.5 or rows - more < 5 or not 0 < large < small:
            return Effect(1.0, 0.0, 0.0, 1.0)
        spreads = np.maximum(np.linalg.norm(before, axis=1), 1e-300)
        moves = np.abs(after @ columns.errors - before @ self.columns[0].errors)
        return Effect(
            float(special.fdtrc(extra, rows - more, (small / large - 1) * (rows - more) / extra)),
            rows * np.log(small / large) - 2 * extra,
            np.max(moves / spreads) / np.sqrt(small / rows),
            np.max(np.linalg.norm(after, axis=1) / spreads),
        )


def score_tests(posterior: Posterior) -> list[ScoreTests | None]:
    """For each output, unless its draws overflow. Of long records only the first rows count."""
    (d_y, d_u), order = posterior.systems.D.shape[1:], posterior._order
    unknowns = order * (d_u + 2 * d_y + len(posterior.records)) + d_y * (d_u + 2)
    best, others = likely_draw(posterior), posterior._thinned(min(2 * unknowns, _MOST_DIRECTIONS))
    room = _MOST_NUMBERS // ((len(others) + 4 * WAVES * d_y) * (posterior.systems.order + d_y))
    parts = []
    for k, (u, y) in enumerate(fitted_records(posterior)):
        if room > 0:
            pairs = zip(models_of(best, k), models_of(others, k), strict=True)
            near = Models(*(np.r_[b, b + _STEP * (o - b)] for b, o in pairs))
            parts.append(_traces(near, u[:room], y[:room]))
            room -= len(y)
    traces = [np.concatenate(part, axis=2) for part in zip(*parts, strict=True)]
    record = np.repeat(np.arange(len(parts)), [part[0].shape[2] for part in parts])
    answers, scale = _answers(near, order), _STEP * np.sqrt(len(others))
    ends, found = np.cumsum([1, len(others), WAVES * d_y, d_u]), list[ScoreTests | None]()
    for j in range(d_y):
        seen, columns = ~np.isnan(traces[0][0, j]), []
        for trace in traces:
            errors, slopes, drifts, delays, lags = np.split(trace[:, j, seen].T, ends, axis=1)
            own = drifts[:, j::d_y], delays, lags[:, j::d_y]
            columns.append(_Columns(errors[:, 0], slopes / scale, *own))
        tests = ScoreTests(columns, (answers[1:, j] - answers[0, j]).T / scale, record[seen])
        finite = np.isfinite(np.sum(columns[0].slopes ** 2) + np.sum(tests.answers))
        found.append(tests if finite and seen.any() else None)
    return found


def _traces(near: Models, u: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """``(columns, d_y, rows)``: the first model's errors, and how each other or a term moves them.

    They pass through that model's noise filter. If it has one, and its start is known, they come a
    second time without it.
    """
    d_y, on_u, on_y = y.shape[1], *_terms(u, y.shape[1])
    sizes = np.sqrt(near.W[0].diagonal()[:d_y])
    sizes = np.where(sizes > 0, sizes, np.sqrt(near.W[0].trace()))[:, None]
    batch = Models(*(np.r_[part, part[:1].repeat(len(on_u), axis=0)] for part in near))
    on_u, on_y = (np.pad(term, ((len(near.M), 0), (0, 0), (0, 0))) for term in (on_u, on_y))
    sensor = np.zeros_like(batch.W)
    sensor[:, :d_y, :d_y] = np.diagflat(sizes**2)
    errors = y.T + sizes * on_y
    errors -= one_step(batch._replace(W=sensor, P0=0 * batch.P0), u.T + on_u, errors)[0]
    errors[1:] = errors[:1] - errors[1:]
    if not near.P0[0].any() and not near.W[0, d_y:].any():
        return [errors / sizes]
    first = Models(*(part[:1].repeat(len(errors), axis=0) for part in near))
    silent = first._replace(x0=0 * first.x0, level=0 * first.level)
    means, variances = one_step(silent, 0 * u.T[None], errors)
    filtered = (errors - means) / np.sqrt(variances)
    return [filtered] if near.P0[0].any() else [filtered, errors / sizes]


def _terms(u: np.ndarray, d_y: int) -> tuple[np.ndarray, np.ndarray]:
    """Changes to the input and to the output, ``(terms, channels, rows)``; each term makes one."""
    (rows, d_u), time = u.shape, (np.arange(len(u)) + 0.5) / len(u)
    waves = np.vstack([time, np.cos(np.pi * np.outer(np.arange(2, WAVES + 1), time))])
    kernels = np.exp(-np.outer(_DECAYS, time)) * (np.arange(rows) > 0)
    products = np.fft.rfft(u.T, 2 * rows)[:, None] * np.fft.rfft(kernels, 2 * rows)
    lags = np.fft.irfft(products)[..., :rows].reshape(-1, rows)
    lags /= np.maximum(np.abs(lags).max(axis=1, keepdims=True), 1e-300)
    drifts, lags = (np.kron(signals[:, None], np.eye(d_y)[:, :, None]) for signals in (waves, lags))
    on_y = np.concatenate([drifts, np.zeros((d_u, d_y, rows)), lags])
    on_u = np.zeros((len(on_y), d_u, rows))
    later = np.diff(u, axis=0, prepend=u[:1]).T
    on_u[len(drifts) : len(drifts) + d_u] = np.eye(d_u)[:, :, None] * later
    return on_u, on_y


def _answers(models: Models, order: int) -> np.ndarray:
    """``(draws, d_y, d_u + 1)``: each output's gains, and the size of the slowest pole."""
    d_y = models.level.shape[1]
    C, A = np.split(models.M[:, : d_y + order, :order], [d_y], axis=1)
    D, B = np.split(models.H[:, : d_y + order], [d_y], axis=1)
    gains = gains_at(np.full(1, 1 + 1e-9), A, B, C, D).real
    slowest = np.abs(np.linalg.eigvals(A)).max(axis=1)
    return np.dstack([gains, np.repeat(slowest[:, None], d_y, axis=1)])
