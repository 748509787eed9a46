"""A second opinion on what a record can tell, from a model that prefers nothing.

``identify`` prefers few poles and short delays. Where the input cannot tell many plants apart, that
preference picks one, and the interval is narrow. The reference model is a free impulse response for
each input, fitted by least squares. Only its covariance is used, which depends on the inputs and
the size of the noise alone. What it leaves as uncertain as the whole output is withheld.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from lti_core._base.arguments import Records
from lti_core._base.regression import lagged
from lti_core._lab.averaging.results.draws import UNKNOWN_STATE, OutputDraws, levels_ahead
from lti_core._posterior.residuals import resolution

# The response lasts the dead time and so many time constants, but at least so many samples, and
# at most this share of the record. A longer one is smoothed, and has no more than so many weights.
_SETTLING, _SHORTEST, _LONGEST_SHARE, _MOST_TAPS = 5, 30, 0.25, 64
# A slow sensor leaves few readings, and each weight needs so many.
_READINGS_PER_TAP = 3
# Excitation counts for nothing below this share of the input's power, or so many times that of its
# rounding, which an input of few levels does not have.
_FAINT, _ROUNDINGS, _FEW_LEVELS = 1e-4, 4, 10
# In noise variances, a start from rest that cannot be missed.
_VISIBLE = 100.0
# A reading in so many first rows shows the level at rest. Before a later one, much may have passed.
_FIRST_ROWS = 3
# The doubt that a prediction may have, for an input of the usual size.
_TOLERATED = 0.2
# A large gain, as of a resonance or of inputs that nearly cancel, may be in doubt by this share of
# itself, up to so many times the usual limit.
_SHARE_OF_GAIN, _MOST_DOUBT = 0.25, 3.0
_BACKCAST_LAGS, _BLOCK = 8, 10_000


class Reference(NamedTuple):
    """For one output. A *doubt* is a standard deviation, and above 1 the record is silent."""

    centre: np.ndarray
    """Of each input."""
    spread: np.ndarray
    lags: np.ndarray
    summed: np.ndarray
    """Whether the output integrates, so that it responds to the inputs' sums."""
    precision: np.ndarray
    """Of each input's weights, and then of an offset and a ramp."""

    def _doubts(self, weights: np.ndarray, own: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Of each row's combination of the weights, if only the ``own`` ones are unknown."""
        weights, precision = weights[:, own], self.precision[own][:, own]
        return np.sqrt(np.abs(np.sum(weights.conj().T * np.linalg.solve(precision, weights.T), 0)))

    def of_response(self, input: int, angles: np.ndarray, alone: bool = False) -> np.ndarray:
        """The doubt at each frequency; ``alone`` takes the other inputs' effects as known."""
        own = input * len(self.lags) + np.arange(len(self.lags))
        weights = np.zeros((len(angles), len(self.precision)), complex)
        weights[:, own] = np.exp(-1j * np.outer(angles, self.lags))
        doubts = self._doubts(weights, np.r_[own, -2, -1] if alone else slice(None))
        return np.where(np.abs(angles) * self.lags[1] <= np.pi, doubts, np.inf)

    def undetermined(self) -> np.ndarray:
        """For each input, whether its gain is in doubt."""
        return np.array([self.of_response(i, np.zeros(1))[0] > 1 for i in range(len(self.centre))])

    def predicts(self, u: np.ndarray, first: int = 0) -> bool:
        """Whether the response to ``u`` is determined in most rows from the ``first`` on."""
        rows = np.unique(np.linspace(first, len(u) - 1, 500).astype(int))
        (columns,) = self.columns(np.vstack([backcast(u, self.lags[-1]), u]), rows)
        size = np.sqrt(np.mean(columns[:, :-2] ** 2))
        fitted = np.sqrt(len(self.precision) / self.precision[-2, -2])  # the doubt in a fitted row
        return bool(np.median(self._doubts(columns)) <= max(_TOLERATED * size, 3 * fitted))

    def columns(self, u: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Blocks of the regression; ``u`` begins the longest lag ahead of the record."""
        x = u - self.centre
        x = np.cumsum(x, axis=0) - x[: self.lags[-1]].sum(axis=0) if self.summed else x
        if self.lags[1] > 1:
            x = ndimage.gaussian_filter1d(x, self.lags[1], axis=0, mode="nearest", truncate=6)
        for block in np.array_split(rows, 1 + len(rows) // _BLOCK):
            taps = (x / self.spread)[block[:, None] + self.lags[-1] - self.lags].mT
            ramp = self.summed * block / len(u)
            yield np.column_stack([taps.reshape(len(block), -1), np.ones(len(block)), ramp])


def reference(records: Records, draws: OutputDraws, rest: np.ndarray | None) -> Reference:
    """For records whose outputs are ``(T,)``; a pilot fit sets the time scale and the noise."""
    if rest is not None:
        records = [_after_baseline(u, y, rest) for u, y in records]
    u, y = (np.concatenate(signals) for signals in zip(*records, strict=True))
    times = np.nan_to_num(np.abs(draws.time_constant()), posinf=0)
    # An input with no effect has arbitrary times, so the draws must agree on them.
    low, middle, high = np.quantile(draws.delay + _SETTLING * times, [0.1, 0.5, 0.9], axis=0)
    lasting = float(np.max(np.where(high < 3 * low, middle, low), initial=_SHORTEST))
    longest = max(int(min(lasting, _LONGEST_SHARE * max(len(y) for _, y in records))), 2)
    count = np.isfinite(y).sum()
    taps = np.clip(count // _READINGS_PER_TAP, 2, _MOST_TAPS)
    lags, summed = np.arange(0, longest, -(-longest // taps)), draws.integrates.mean() > 0.5
    centred = u - u.mean(axis=0)
    spread = np.vstack([centred[:1], np.cumsum(centred, axis=0) if summed else centred]).std(axis=0)
    gains = np.median(np.abs(draws.stable_gain()), axis=0) * spread / np.nanstd(y)
    spread /= 1 if summed else np.clip(_SHARE_OF_GAIN * gains, 1, _MOST_DOUBT)
    model = Reference(u.mean(axis=0), spread, lags, np.array(summed), np.zeros((0, 0)))
    blocks = (
        block
        for own_u, own_y in records
        for block in model.columns(
            _extended(own_u, lags[-1], draws, rest), np.flatnonzero(np.isfinite(own_y))
        )
    )
    moments = sum(block.T @ block for block in blocks)
    faint = _FAINT if summed else max(_FAINT, *(_rounding(x, longest) for x in u.T))
    noise = max(np.median(draws.sigma) ** 2 / np.nanvar(y), faint * count / longest)
    # The ridge only keeps the matrix invertible: it leaves each weight a doubt of a thousand.
    ridge = 1e-6 + 1e-13 * count / noise
    return model._replace(precision=moments / noise + ridge * np.eye(len(lags) * u.shape[1] + 2))


def _after_baseline(
    u: np.ndarray, y: np.ndarray, rest: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A record that is known to begin at rest, as if its first reading had been logged for a while.

    Else a step in the first row could not be told from an offset, or from a ramp if it is summed.
    """
    rows, first = int(_LONGEST_SHARE * len(y)), np.fmax.reduce(y[:_FIRST_ROWS])
    return np.vstack([np.tile(rest, (rows, 1)), u]), np.r_[np.full(rows, first), y]


def _rounding(x: np.ndarray, longest: int) -> float:
    """The power that an input's rounding could lend to slow moves, over the input's own."""
    if len(np.unique(x)) <= _FEW_LEVELS:
        return 0.0
    held = min(len(x) / np.count_nonzero(np.diff(x)), longest)
    return _ROUNDINGS * held * resolution(x) ** 2 / 12 / x.var()


def _extended(u: np.ndarray, count: int, draws: OutputDraws, rest: np.ndarray | None) -> np.ndarray:
    """With ``count`` earlier samples: at rest if that is known or shows, or else more alike."""
    if rest is not None:
        return np.vstack([np.tile(rest, (count, 1)), u])
    same = np.vstack([backcast(u, count), u])
    rested = draws.take(draws.start != UNKNOWN_STATE)
    if len(rested.A) > len(draws.A) / 2:
        level = levels_ahead(u, None)[np.bincount(rested.start).argmax()]
        still = np.vstack([np.tile(level, (count, 1)), u])
        change = (same - still)[: 2 * count]
        gaps = rested._replace(bias=0 * rested.bias).without_unstable().simulate(change, change[0])
        # A lasting gap would pass for an offset. An unstable mode is never at rest by chance.
        shown = np.sum((gaps[:, count:] - gaps[:, -1:]) ** 2, axis=1) / rested.sigma**2
        if np.median(shown) > _VISIBLE or np.median(rested.unstable):
            return still
    return same


def backcast(u: np.ndarray, count: int) -> np.ndarray:
    """The ``count`` samples ahead of each input, if it behaved then as it does later.

    Each is predicted from the few that follow it, and from the one a period later.
    """
    found = []
    for x in u[:_BLOCK][::-1].T:
        centred, half = x - x.mean(), len(x) // 2
        near = min(_BACKCAST_LAGS, len(x) // 5)
        products = fft.irfft(np.abs(fft.rfft(centred, 2 * len(x))) ** 2)[: half + 1]
        squares = np.cumsum(centred**2)[::-1] + np.cumsum(centred[::-1] ** 2)[::-1]
        mismatch = (squares[: half + 1] - 2 * products) / (len(x) - np.arange(half + 1))
        # The longer a period, the fewer samples confirm it.
        period = near + np.argmin((mismatch + 1e-9 * x.var() * np.arange(half + 1))[near:])
        lags = np.unique([*range(1, near + 1), max(period, 1)])
        table = np.column_stack([lagged(centred, lags), np.ones(len(x))])[lags[-1] :]
        weights, path = np.linalg.lstsq(table, centred[lags[-1] :], rcond=1e-9)[0], list(centred)
        low, high = 2 * centred.min(), 2 * centred.max()
        for _ in range(count):
            path.append(min(max(weights @ [*(path[-lag] for lag in lags), 1], low), high))
        found.append(x.mean() + np.array(path[len(x) :][::-1]))
    return np.column_stack(found)
