"""Draws that differ in order, delay and noise, and their responses."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from lti_core._likelihood.batch_filter import recursion

_BATCH_NUMBERS = 2**22
# The share of its size below which a step response has not yet begun in earnest.
_FAINT_START = 0.05
# A damping ratio below about this counts as light.
_LIGHT = 0.1
# How a record began: at rest at its first input, at rest at zero input, or in an unknown state.
AT_FIRST, AT_ZERO, UNKNOWN_STATE = range(3)


class OutputDraws(NamedTuple):
    """The first axis of each array is the draw. Time is in samples; states not in use are zeros.

    With ``v`` the delayed input about its operating point, the output is

        level + bias t + (C (z - A)⁻¹ B + D + rate / (z - 1)) v + drift + noise
    """

    A: np.ndarray
    """The unstable poles' states, the stable ones', and those of the unmodelled dynamics."""
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    poles: np.ndarray
    """Two unstable, the stable, and the basis's two; ``realised`` makes ``A`` and ``C`` of them."""
    rate: np.ndarray
    """``(draws, d_u)``, the integrator's gain."""
    delay: np.ndarray
    """``(draws, d_u)``; a fraction mixes two neighbouring samples of the input."""
    curve: np.ndarray
    """``(draws, d_u)``, the weight of each input's square; mostly 0. Only the result applies it."""
    level: np.ndarray
    bias: np.ndarray
    """How fast an integrating output moves when the input is at its operating point."""
    slope: np.ndarray
    """The steady part of the drift."""
    F: np.ndarray
    """The noise is ``h·x + N(0, white)``, where ``x ← F x + N(0, Q)``, first ``N(0, P0)``."""
    Q: np.ndarray
    h: np.ndarray
    P0: np.ndarray
    white: np.ndarray
    sigma: np.ndarray
    """The standard deviation of the innovations."""
    reach: np.ndarray
    """How far from ``level`` a new record may begin."""
    order: np.ndarray
    """The number of poles, without the integrator."""
    unstable: np.ndarray
    """How many of them are outside the unit circle."""
    remainder: np.ndarray
    """The number of states of the unmodelled dynamics."""
    noise_order: np.ndarray
    wander: np.ndarray
    """1 if a random walk follows the noise's poles."""
    start: np.ndarray
    """How the fitted records began: at rest at the first input, at rest at zero, or unknown."""
    strength: np.ndarray
    """What the inputs explain beyond all else, in variances of the innovations."""
    log_likelihood: np.ndarray

    def take(self, rows: Any) -> "OutputDraws":
        return OutputDraws(*(part[rows] for part in self))

    @property
    def integrates(self) -> np.ndarray:
        return np.count_nonzero(self.rate, axis=1) > 0

    @property
    def drifts(self) -> np.ndarray:
        return (self.slope != 0) | (self.wander > 0)

    def _settled(self) -> np.ndarray:
        return np.linalg.solve(np.eye(self.A.shape[1]) - self.A, self.B)

    def stable_gain(self) -> np.ndarray:
        """``(draws, d_u)``: the gain at equilibrium, without the integrator."""
        return (self.C[:, None] @ self._settled())[:, 0] + self.D

    def dc_gain(self) -> np.ndarray:
        """``(draws, d_u)``; infinite with an integrator."""
        return np.where(self.rate != 0, np.copysign(np.inf, self.rate), self.stable_gain())

    def frequency_response(self, angles: np.ndarray) -> np.ndarray:
        """``(draws, F, d_u)``, at angles in radians a sample."""
        gains = np.empty((len(self.A), len(angles), self.B.shape[2]), complex)
        whole, late = np.divmod(self.delay, 1)
        # Most draws use few of the states, and the others would only slow the solving.
        sizes = np.where(self.remainder > 0, self.A.shape[1], self.order)
        for n in np.unique(sizes):
            rows = np.flatnonzero(sizes == n)
            A, B, C = self.A[rows, :n, :n], self.B[rows, :n], self.C[rows, None, :n]
            for k, z in enumerate(np.exp(1j * angles)):
                gains[rows, k] = (C @ np.linalg.solve(z * np.eye(n) - A, B))[:, 0]
        for k, z in enumerate(np.exp(1j * angles)):
            if z == 1:
                gains[:, k] = self.dc_gain()
            else:
                plain = gains[:, k] + self.D + self.rate / (z - 1)
                gains[:, k] = plain * z**-whole * (1 - late + late / z)
        return gains

    def markov_parameters(self, count: int) -> np.ndarray:
        """``(draws, count, d_u)``, delay included."""
        stride, rows = math.isqrt(count) + 1, [self.C[:, None]]
        while len(rows) < stride:
            rows.append(rows[-1] @ self.A)
        views, leap, x = np.concatenate(rows, 1), np.linalg.matrix_power(self.A, stride), self.B
        pieces = [self.D[:, None]]
        for _ in range(count // stride + 1):
            pieces.append(views @ x + self.rate[:, None])
            x = leap @ x
        return self._delayed(np.concatenate(pieces, axis=1)[:, :count])

    def _delayed(self, signals: np.ndarray) -> np.ndarray:
        """``(draws, T, d_u)``: each draw's signals, which are 0 ahead, after its delays."""
        whole, late = np.divmod(self.delay[:, None], 1)
        times = np.arange(signals.shape[1])[:, None] - whole.astype(int)
        padded = np.pad(signals, ((0, 0), (1, 0), (0, 0)))
        now, before = (np.take_along_axis(padded, np.maximum(times + k, 0), 1) for k in (1, 0))
        return (1 - late) * now + late * before

    def simulate(self, v: np.ndarray, before: np.ndarray, causal: bool = False) -> np.ndarray:
        """``(draws, T)`` without drift or noise; ``before`` is each draw's input ahead of ``v``.

        Unless ``causal``, an unstable mode starts in the one state from which it stays bounded.
        That suits a filter, which finds the true state, and would lose it in a vast response.
        """
        rows, length = len(v), fft.next_fast_len(2 * len(v), real=True)
        before = before + np.zeros_like(self.D)
        spectrum, outputs = fft.rfft(v, length, axis=0), np.outer(self.bias, np.arange(rows))
        outputs += (self.level + np.sum(self.stable_gain() * before, axis=1))[:, None]
        outputs += np.outer(np.sum(self.rate * before, axis=1), np.arange(rows))
        size = max(_BATCH_NUMBERS // (length * max(v.shape[1], 1)), 1)
        for first in range(0, len(outputs) if v.size else 0, size):
            draws = slice(first, first + size)
            pulses = self.take(draws).without_unstable().markov_parameters(rows)
            product = np.sum(fft.rfft(pulses, length, axis=1) * spectrum, axis=2)
            outputs[draws] += fft.irfft(product, length)[:, :rows]
            outputs[draws] -= np.cumsum(pulses @ before[draws, :, None], axis=1)[..., 0]
            for n in (1, 2):
                if len(own := first + np.flatnonzero(self.unstable[draws] == n)):
                    outputs[own] += self.take(own)._runaway(n, v - before[own, None], causal)
        return outputs

    def without_unstable(self) -> "OutputDraws":
        kept = np.arange(self.A.shape[1]) >= self.unstable[:, None]
        return self._replace(A=self.A * kept[:, None], C=self.C * kept, unstable=0 * self.unstable)

    def _runaway(self, n: int, v: np.ndarray, causal: bool) -> np.ndarray:
        """The response of the first ``n`` states to each draw's own ``v``, which is 0 ahead."""
        A, drives = self.A[:, :n, :n], self.B[:, :n] @ self._delayed(v).mT
        if causal:
            states = recursion(A, drives, 0 * drives[:, :, :1])
        else:
            back = np.linalg.inv(A)
            states = recursion(back, -back @ drives[:, :, ::-1], 0 * drives[:, :, :1])[:, :, ::-1]
        return (self.C[:, None, :n] @ states)[:, 0, :-1]

    def time_constant(self) -> np.ndarray:
        """``(draws, d_u)``: the time from the end of the delay to 63 % of a step's effect.

        With an integrator it is how far the output lags behind a ramp. Both are the time constant
        if there is one stable pole. With an unstable pole it is infinite.
        """
        stable = self.without_unstable()
        gain, x, leap = stable.stable_gain(), stable._settled(), stable.A
        with np.errstate(all="ignore"):
            left = np.nan_to_num(1 - self.D / gain)
            found, time, step = np.where(left > 1 / math.e, np.nan, 0.0), 0, 1
            while np.isnan(found).any() and step < 2**40:
                for _ in range(16):
                    x, before = leap @ x, left
                    left = np.nan_to_num((stable.C[:, None] @ x)[:, 0] / gain)
                    curved = (1 + np.log(before)) / np.log(before / left)
                    share = np.where(left > 0, curved, (before - 1 / math.e) / (before - left))
                    crossed = np.isnan(found) & (left <= 1 / math.e)
                    found = np.where(crossed, time + share * step, found)
                    time += step
                leap, step = leap @ leap, 2 * step
            found = np.where(self.rate != 0, -gain / self.rate, found)
        return np.where(self.unstable[:, None], np.inf, found)

    def dead_time(self, horizon: int) -> np.ndarray:
        """``(draws, d_u)``: the delay; but in every fourth draw, the end of a faint false start.

        A step response may stir, return to zero, and only then rise. One test cannot tell such a
        precursor from a passing disturbance, so the interval spans both readings.
        """
        found, some = self.delay.copy(), self.take(slice(1, None, 4))
        steps = np.cumsum(some._replace(delay=0 * some.delay).markov_parameters(horizon), axis=1)
        times, sizes = np.arange(horizon)[:, None], np.abs(steps)
        rise = np.argmax(sizes >= _FAINT_START * sizes.max(axis=1, keepdims=True), axis=1)[:, None]
        steps *= np.sign(np.take_along_axis(steps, rise, axis=1))
        falls = (np.maximum.accumulate(np.maximum(steps, 0), axis=1) - steps) * (times < rise)
        # It lasts until the response stays above the largest fall.
        found[1::4] += np.max(
            times * (times < rise) * (steps <= falls.max(axis=1)[:, None]), axis=1
        )
        return found


def resonances(poles: np.ndarray) -> float:
    """The median number of lightly damped pairs in each row."""
    light = (poles.imag > 0) & (np.abs(poles) > np.exp(-_LIGHT * np.angle(poles)))
    return float(np.median(light.sum(axis=1)))


def opening_level(u: np.ndarray) -> np.ndarray:
    """A guess at the input ahead of a record: the first value of a slow one, the mean of a fast."""
    centred = u - u.mean(axis=0)
    moves, power = np.sum(np.diff(u, axis=0) ** 2, axis=0), np.sum(centred**2, axis=0)
    memory = np.clip(1 - moves / np.maximum(2 * power, 1e-300), 0, 1)
    return u.mean(axis=0) + memory * centred[0]


def levels_ahead(u: np.ndarray, rest: np.ndarray | None) -> np.ndarray:
    """``(3, d_u)``: the input ahead of a record, for each value of ``OutputDraws.start``."""
    return np.array([u[0] if rest is None else rest, 0 * u[0], opening_level(u)])


# Chance alone seldom lets an input explain this many variances of the innovations.
CLEAR_STRENGTH = 16.0
FEATURES = ("order", "feedthrough", "integrator", "remainder", "noise_order", "drift", "unstable")
