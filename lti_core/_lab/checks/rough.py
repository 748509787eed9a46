"""Rough fits by prediction error, of milliseconds each. No interval rests on them."""

from collections.abc import Iterable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from lti_core._base.regression import interpolated, lagged
from lti_core._lab.checks.correlation import (
    correlation_peaks,
    prewhitened,
    standardised,
)

_NOISE_LAGS, _RUN_IN, _ROUNDS, _STRIDES = 10, 3, 4, (4, 1)
LEAST_ROWS = 40


class Shape(NamedTuple):
    """What a search varies; the delay may be negative."""

    order: int
    delay: int
    feedthrough: bool = False

    @property
    def onset(self) -> int:
        """How many samples after a move of the input the output first responds."""
        return self.delay + 1 - self.feedthrough


class Trial(NamedTuple):
    """A rough fit: its one-step errors, NaN where it has none, and its transfer function."""

    shape: Shape
    errors: np.ndarray
    numerator: np.ndarray
    denominator: np.ndarray

    @property
    def lead(self) -> int:
        """By how many samples the input is late, if a small first term is put down to chance."""
        terms = np.abs(self.numerator)
        return 1 - self.shape.onset - int(terms[0] < 0.1 * terms.max())

    @property
    def spiky(self) -> bool:
        """Whether a few samples hold so much of the misfit that they may have chosen the shape."""
        squares = np.sort(self.errors[np.isfinite(self.errors)] ** 2)
        return bool(len(squares) > 30 and squares[-5:].sum() > squares[:-5].sum())

    @property
    def build_up(self) -> float:
        """The end of its step response, over the first move."""
        return float(self.numerator.sum() / max(self.denominator.sum(), 1e-9) / self.numerator[0])

    def lead_over(self, other: "Trial") -> float:
        """How far its BIC is below the other's, on the samples that both predict."""
        both = np.isfinite(self.errors + other.errors)
        if not both.any():
            return 0.0
        ours, theirs = (np.mean(trial.errors[both] ** 2) + 1e-14 for trial in (self, other))
        extra = 2 * (self.shape.order - other.shape.order)
        extra += self.shape.feedthrough - other.shape.feedthrough
        # A fit that had fewer rows to please suits them better by chance.
        spared = np.isnan(self.errors).sum() - np.isnan(other.errors).sum()
        return float(both.sum() * np.log(theirs / ours) - extra * np.log(both.sum()) - spared / 8)


def best_of(trials: list[Trial]) -> Trial:
    """The trial of least BIC; the earlier one wins a tie."""
    return reduce(lambda best, other: other if other.lead_over(best) > 0 else best, trials)


class Search:
    """Fits of ``y``, ``(T,)``, in which only input ``which`` has a delay, and that varies."""

    def __init__(self, u: np.ndarray, y: np.ndarray, which: int) -> None:
        scaled = standardised(u)
        self.u, self.which = scaled - scaled[0], which
        self.y, self.seen = standardised(y[:, None])[:, 0], np.isfinite(y)
        self.scale = interpolated(y[:, None]).std()
        self.noise_lags = min(_NOISE_LAGS, len(y) // 20) if self.seen.mean() > 0.9 else 0
        self._trials: dict[Shape, Trial] = {}

    def hints(self, sign: int) -> list[int]:
        """Delays, of this sign, at which the output seems to answer the input."""
        cause = prewhitened(self.u[:, self.which])
        return [lag - 1 for _, lag in correlation_peaks(cause, prewhitened(self.y), sign)]

    def best(self, orders: Iterable[int], starts: list[int], allowed: range) -> Trial:
        """The best fit of these orders that a climb from the given delays reaches."""
        found: list[Trial] = []
        # Under a few slow steps the correlations say little, but the valley is wide.
        far = max(allowed[0], allowed[-1], key=abs)
        starts = [*starts, far // 16, far // 8, far // 4, far // 2]
        for order in orders:
            found.append(self._climb(order, starts, allowed))
            starts = [found[0].shape.delay, *starts[:-4][:4]]
        return best_of(found)

    def _climb(self, order: int, starts: list[int], allowed: range) -> Trial:
        """Climb from the best of some delays, and then see whether feedthrough helps."""

        def among(shapes: list[Shape]) -> Trial:
            return best_of([self.fit(shape) for shape in shapes if shape.delay in allowed])

        starts = [min(max(delay, allowed[0]), allowed[-1]) for delay in starts]
        delay = among([Shape(order, delay) for delay in starts]).shape.delay
        for stride in _STRIDES:
            visited = set()
            while delay not in visited:
                visited.add(delay)
                near = [Shape(order, delay + step) for step in (0, -stride, stride)]
                delay = among(near).shape.delay
        return among([Shape(order, delay), *(Shape(order, delay + k, True) for k in (0, 1))])

    def fit(self, shape: Shape) -> Trial:
        """A transfer function with an offset, a free start and autoregressive noise."""
        if shape not in self._trials:
            self._trials[shape] = self._fit(shape)
        return self._trials[shape]

    def _columns(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """What drives the difference equation, the searched input first; and the usable samples."""
        usable, time, columns = self.seen.copy(), np.arange(len(self.y)), []
        for i in sorted(range(self.u.shape[1]), key=lambda i: i != self.which):
            delay = shape.delay if i == self.which else 0
            lags = delay + np.arange(not shape.feedthrough, shape.order + 1)
            columns.append(self.u[np.clip(time[:, None] - lags, 0, len(time) - 1), i])
            # Outside the record the input is unknown, unless this is a test with one step.
            if np.count_nonzero(np.diff(self.u[:, i])) > 1:
                usable &= (delay <= time) & (time < len(time) + delay)
        start = time[:, None] == int(np.argmax(usable)) + np.arange(shape.order)
        return np.column_stack([*columns, np.ones(len(time)), start]), usable

    def _fit(self, shape: Shape) -> Trial:
        from scipy import signal  # its import would outlast a quick fit

        filtered = partial(signal.lfilter, axis=0)
        columns, usable = self._columns(shape)
        first, n, p = int(np.argmax(usable)), shape.order, self.noise_lags
        columns, y, usable = columns[first:], self.y[first:], usable[first:]
        run_in = min(p, _RUN_IN)
        used = np.convolve(usable, np.ones(run_in + 1))[: len(y)] > run_in
        poles, white, least = np.r_[1, -0.9, np.zeros(n - 1)], np.ones(1), np.inf
        best = Trial(shape, np.full(len(self.y), np.nan), np.zeros(1), np.ones(1))
        if used.sum() < 2 * (columns.shape[1] + n + p):
            return best

        def solve(target: np.ndarray, table: np.ndarray) -> np.ndarray:
            return np.linalg.lstsq(table[used], target[used], rcond=1e-12)[0]

        # Steiglitz and McBride's iteration finds the valley, and Gauss-Newton steps descend it.
        for turn in range(2 * _ROUNDS):
            responses = filtered([1], poles, columns)
            whitened, target = filtered(white, [1], responses), filtered(white, [1], y)
            weights = solve(target, whitened)
            errors, model = target - whitened @ weights, responses @ weights
            if (size := np.mean(errors[used] ** 2)) < least:
                padded = np.r_[np.full(first, np.nan), np.where(used, errors, np.nan)]
                least, best = size, Trial(shape, padded, weights[: n + shape.feedthrough], poles)
            descending = turn >= _ROUNDS - 1
            slopes = lagged(filtered(white, poles, model if descending else y), range(1, n + 1))
            poles = reflected(poles + np.r_[0, solve(target, np.c_[-slopes, whitened])[:n]])
            if descending and p:
                white = np.r_[1, -solve(y - model, lagged(y - model, range(1, p + 1)))]
        return best


def reflected(polynomial: np.ndarray) -> np.ndarray:
    """With its roots inside the unit circle."""
    roots = np.roots(polynomial)
    return np.poly(roots / np.maximum(np.abs(roots), 1) ** 2).real
