"""One low-order transfer function with a dead time, fitted to the draws' step responses.

Both are compared at the sampling times, where a held step is an exact step. So it does not matter
how a draw writes a delay between samples. Time is in samples until the result is made.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from lti_core._base.arguments import as_count
from lti_core._posterior.export import HIGHEST_PADE, python_control
from lti_core._posterior.overview import Labels, Page, Printable
from lti_core._posterior.verdict import Diagnostics

if TYPE_CHECKING:
    from lti_core._posterior.result import Plants, Result

HIGHEST_ORDER, _DRAWS, _TIMES = 6, 400, 100
# A gap of this share of the response is close enough, however narrow the band.
_CLOSE = 0.02
# Many draws leave the 90 % band at some time, so a fit may too. This is about a 99 % band.
_WIDENED = 1.5
# In radians a sample. A faster pole has died out before the next sample.
_FASTEST = 10.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Nominal(Printable):
    """What ``nominal`` returns: ``numerator(s) / denominator(s) exp(-dead_time s)``.

    It is in continuous time, in the unit of ``dt``. Print it to see its factors, and how far it
    lies from the posterior.
    """

    numerator: np.ndarray
    """Highest power first. The last is the gain, or with an integrator the rate."""
    denominator: np.ndarray
    """Highest power first. It ends in 1, or with an integrator in 1 and 0."""
    dead_time: float
    """It need not be a whole number of samples."""
    _distance: str
    _labels: Labels
    _diagnostics: Diagnostics

    def to_control(self, pade: int = 2) -> Any:
        """A python-control ``TransferFunction``, with a Padé approximation of the dead time.

        ``pade`` is its order, at most 10; 0 leaves the dead time out.
        """
        pade = as_count("pade", pade, minimum=0, maximum=HIGHEST_PADE)
        control = python_control()
        delay = control.tf(*control.pade(self.dead_time, pade))
        return control.tf(self.numerator, self.denominator) * delay

    def _page(self) -> Page:
        above = [str(float(f"{self.numerator[-1]:.3g}")), *_factors(self.numerator)]
        if self.dead_time:
            above.append(f"exp(-{self.dead_time:.3g} s)")
        formula, below = " ".join(above), _factors(self.denominator)
        if below:
            formula += f" / ({' '.join(below)})" if below[1:] else f" / {below[0]}"
        names, time = self._labels, self._labels.time_unit
        path = f"From {names.input(0)} to {names.output(0)}"
        if unit := names.gain_unit(0, 0):
            path += f", in {unit}"
        text = f"{path}; times are in {time or 'the unit of dt'}. {self._distance}"
        if (growth := np.roots(self.denominator).real.max(initial=0)) > 0:
            text += f" It is unstable, with a doubling time of {math.log(2) / growth:.3g}."
        return Page(formula, {}, [text], self._diagnostics)


def _factors(polynomial: np.ndarray) -> list[str]:
    """In time-constant form, the slowest first."""
    factors = []
    for root in sorted(np.roots(polynomial), key=abs):
        if root == 0:
            factors.append("s")
        elif root.imag == 0:
            factors.append(f"({-1 / root.real:.3g} s + 1)")
        elif root.imag > 0:
            square, middle = abs(root) ** -2, -2 * (1 / root).real
            factors.append(f"({square:.3g} s² + {middle:.3g} s + 1)".replace("+ -", "- "))
    return factors


class _Band(NamedTuple):
    """The draws' step responses at some times, and what a fit to them must know."""

    times: np.ndarray
    low: np.ndarray
    median: np.ndarray
    high: np.ndarray
    integrates: bool
    unstable: bool
    jumps: bool
    """Whether the draws have feedthrough."""
    poles: np.ndarray
    """Continuous-time poles to start from, one of each pair."""
    dead_times: set[float]
    """Likewise."""

    @property
    def size(self) -> float:
        return float(np.abs(self.median).max())

    def holds(self, step: np.ndarray, widened: float = 1.0, close: float = 1e-6) -> np.ndarray:
        gap = step - self.median
        room = widened * np.where(gap > 0, self.high - self.median, self.median - self.low)
        return np.abs(gap) <= np.maximum(room, close * self.size)


class _Fit(NamedTuple):
    """The polynomials take the band's last time as their unit, and leave out an integrator."""

    cost: float
    numerator: np.ndarray
    denominator: np.ndarray
    dead_time: float
    step: np.ndarray


def fitted(result: "Result", order: int | None, input: int, output: int) -> Nominal:
    """The first fit that stays close to the draws; failing that, the best."""
    rows = max(len(y) for _, y in result.records)
    band = _band(result._thinned(_DRAWS)._plants(output), input, rows)
    if order == 0 and band.integrates:
        raise ValueError("This plant integrates, so order must be at least 1.")
    tried = []
    for fit in _fits(band, None if order is None else order - band.integrates):
        tried.append(fit)
        if close := band.holds(fit.step, _WIDENED, _CLOSE).all():
            break
    else:
        fit = min(tried, key=lambda fit: fit.cost)
    unit, end = band.times[-1] * result.dt, fit.denominator[-1]
    gap = np.abs(fit.step - band.median).max() / band.size
    reach = np.maximum(band.high - band.median, band.median - band.low).max() / band.size
    distance = (
        f"Up to time {unit:.4g}, its step response stays within {max(gap, 1e-3):.1%} of the "
        f"posterior's median, and the 90% band within {max(reach, 1e-3):.1%}, as shares of the "
        f"largest value. It is inside the band at {band.holds(fit.step).mean():.0%} of the times."
    )
    if not close:
        orders = f"up to order {HIGHEST_ORDER}" if order is None else f"of order {order}"
        distance += f" No model {orders} was found to follow the posterior closely."
    polynomials = fit.numerator, fit.denominator
    above, below = (p * unit ** np.arange(len(p))[::-1] / end for p in polynomials)
    return Nominal(
        numerator=above / unit if band.integrates else above,
        denominator=np.append(below, 0.0) if band.integrates else below,
        dead_time=round(fit.dead_time, 2) * result.dt,
        _distance=distance,
        _labels=result.labels.path(output, input),
        _diagnostics=result.diagnostics,
    )


def _powers(M: np.ndarray, x: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """``(..., n, times)``: ``Mᵏ x`` for each ``k`` in ``counts``, and zero where it is negative."""
    counts = counts.astype(int)[..., None, :]
    states = x[..., None] * (counts >= 0)
    for bit in range(int(counts.max()).bit_length()):
        states, M = np.where(counts >> bit & 1, M @ states, states), M @ M
    return states


def _steps(plants: "Plants", input: int, times: np.ndarray) -> np.ndarray:
    """``(draws, times)``. The step itself is one more state."""
    M = linalg.block_diag(plants.A, np.ones((len(plants.A), 1, 1)))
    M[:, :-1, -1] = plants.B[..., input]
    view, start = np.column_stack([plants.C, plants.D[:, input]])[:, None], np.eye(M.shape[1])[-1]
    whole, late = np.divmod(plants.delay[:, [input]], 1)
    with np.errstate(all="ignore"):
        now, before = ((view @ _powers(M, start, times - whole - k))[:, 0] for k in (0, 1))
        return np.nan_to_num((1 - late) * now + late * before)


def _band(plants: "Plants", input: int, rows: int) -> _Band:
    """It runs until the median has settled, or has grown twentyfold."""
    integrates = bool(plants.integrates.mean() > 0.5)
    plants = type(plants)(*(part[plants.integrates == integrates] for part in plants))
    delay, poles = np.median(plants.delay[:, input]), np.linalg.eigvals(plants.A) + 0j
    radius = np.median(np.abs(poles).max(axis=1))
    if unstable := radius > 1 + 1e-6:
        span = min(3 / np.log(radius), rows)
    else:
        lags = np.unique(np.geomspace(1, 10 * rows, _TIMES).round())
        path = _steps(plants, input, np.floor(delay) + lags)
        if integrates:
            path = _steps(plants, input, np.floor(delay) + lags + 1) - path
        path = np.median(path, axis=0)
        span = 1.5 * lags[np.abs(path - path[-1]) > _CLOSE * np.abs(path).max()].max(initial=0)
    span = max(span, 10)
    # Even spacing follows a ringing response, and geometric spacing a fast start.
    lags = np.r_[np.linspace(0, span, _TIMES), np.geomspace(1, span, _TIMES // 2)]
    if not (unstable or integrates):
        # A fit that has not settled by then must not end at another gain.
        lags = np.r_[lags, np.linspace(span, 4 * span, _TIMES // 4)]
    times = np.unique(np.floor(delay) + lags.round())
    steps = _steps(plants, input, times)
    low, median, high = np.quantile(steps, [0.05, 0.5, 0.95], axis=0)
    if not median.any():
        raise ValueError("The output does not respond to this input, so there is no model of it.")
    central = poles[np.abs(steps - median).max(axis=1).argmin()]
    central = np.log(central[(np.abs(central) > 0.01) & (central.imag >= 0) & (central != 1)])
    starts = np.unique(np.r_[central.round(6), -np.geomspace(4 / span, 2, 4)])
    onset = times[np.argmax(np.abs(median) > _CLOSE * np.abs(median).max())]
    jumps = bool(np.mean(plants.D[:, input] != 0) > 0.5)
    dead_times = {float(delay), max(onset - 0.5, 0.0)}
    return _Band(times, low, median, high, integrates, unstable, jumps, starts, dead_times)


def _fits(band: _Band, wanted: int | None) -> Iterator[_Fit]:
    """By rising numbers of poles and then of zeros. Each order starts from those below it."""
    found: list[list[complex]] = []
    for n in range(HIGHEST_ORDER + 1 - band.integrates if wanted is None else wanted + 1):
        starts = [found[n - 1] + [pole] for pole in band.poles if n > 0 and not pole.imag]
        starts += [found[n - 2] + [p, p.conjugate()] for p in band.poles if n > 1 and p.imag]
        fits = []
        for zeros in range(max(n + band.integrates + band.jumps, 1)):
            fits.append(_fit(band, starts or [[]], zeros))
            if wanted in (None, n):
                yield fits[-1]
        best = min(fits, key=lambda fit: fit.cost)
        found.append(list(np.roots(best.denominator) / band.times[-1]))


def _fit(band: _Band, starts: list[list[complex]], zeros: int) -> _Fit:
    """Least squares over the dead time and the denominator; the numerator enters linearly.

    The denominator is a product of factors of degree 2 and 1, which are stable if their
    coefficients are positive. The search runs over their inverse hyperbolic sines.
    """
    n, unit = len(starts[0]), band.times[-1]
    weights = 1 / np.maximum((band.high - band.low) / 2, _CLOSE * band.size)
    # Between two samples a jump could be anywhere, so it is put at the later one.
    jumps = zeros == n + band.integrates

    def model(x: np.ndarray) -> _Fit:
        factors = (np.r_[1, np.sinh(x[k : min(k + 2, n)])] for k in range(0, n, 2))
        denominator, first = reduce(np.convolve, factors, np.ones(1)), math.ceil(x[-1])
        dead_time = first if jumps else x[-1]
        # The states of this companion matrix are the step responses of sᵏ / denominator.
        F = linalg.companion(np.r_[denominator, np.zeros(1 + band.integrates)]) / unit
        start = linalg.expm(F * (first - dead_time))[:, 0]
        basis = _powers(linalg.expm(F), start, band.times - first)[-1 - zeros :].T
        scales = np.abs(basis).max(axis=0) + 1e-300
        solved = np.linalg.lstsq(basis / scales * weights[:, None], band.median * weights)[0]
        step = basis / scales @ solved
        cost = float(np.sum((weights * (step - band.median)) ** 2))
        return _Fit(cost, solved / scales, denominator, dead_time, step)

    def point(poles: list[complex], dead_time: float) -> np.ndarray:
        paired = unit * np.array(sorted(poles, key=lambda p: (-abs(p.imag), p.real)))
        x = [c for k in range(0, n, 2) for c in np.poly(paired[k : k + 2])[1:].real]
        return np.clip(np.r_[np.arcsinh(x), dead_time], lower, upper)

    powers = 1 + np.arange(n) % 2
    lower = np.r_[-np.arcsinh(20.0**powers) if band.unstable else np.full(n, 1e-3), 0]
    upper = np.r_[np.arcsinh((_FASTEST * unit) ** powers), unit - 1]
    fits = []
    for dead_time in band.dead_times:
        x = min((point(poles, dead_time) for poles in starts), key=lambda x: model(x).cost)
        solution = optimize.least_squares(
            lambda x: weights * (model(x).step - band.median),
            x,
            bounds=(lower, upper),
            ftol=1e-4,
            max_nfev=30,
        )
        fits += [model(x), model(solution.x)]
    return min(fits, key=lambda fit: fit.cost)
