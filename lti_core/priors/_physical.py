"""Poles stated by time constants, or by damping and frequency."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lti_core._base.arguments import as_positive
from lti_core.priors._independent import IndependentPoles, Split
from lti_core.priors._intervals import as_interval, between, share
from lti_core.priors._regions import Polar


@dataclass(frozen=True)
class TimeConstants(IndependentPoles):
    """Real poles ``exp(-dt/τ)``, with ``log τ`` uniform between two time constants.

    ``dt`` is the sampling interval, in the units of ``τ``. ``fit`` fills in its own; any other
    use needs it to be given.
    """

    shortest: float
    longest: float
    dt: float | None = None

    def __post_init__(self) -> None:
        as_positive("shortest", self.shortest)
        as_interval("shortest and longest", (self.shortest, self.longest), 0, np.inf)
        as_positive("dt", 1.0 if self.dt is None else self.dt)

    def check_order(self, order: int) -> None:
        self._log_steps()

    def in_steps_of(self, dt: float) -> "TimeConstants":
        return _with_step(self, dt)

    def split_poles(self, order: int) -> Split:
        return Split(order, self, Polar())

    def _log_steps(self) -> np.ndarray:
        return np.log(np.array([self.shortest, self.longest]) / _step(self))

    def pole_at(self, quantile: Any) -> Any:
        xp = quantile.__array_namespace__()
        return xp.exp(-xp.exp(-between(self._log_steps(), quantile)))

    def quantile_of(self, pole: Any) -> Any:
        xp = pole.__array_namespace__()
        return share(self._log_steps(), -xp.log(-xp.log(pole)))

    def log_pole_density(self, pole: Any) -> Any:
        xp = pole.__array_namespace__()
        return -xp.log(-pole * xp.log(pole) * np.ptp(self._log_steps()))


@dataclass(frozen=True)
class Damping(IndependentPoles):
    """Conjugate pairs with a uniform damping ``ratio`` and a log-uniform natural ``frequency``.

    Frequencies are in radians per unit of time; ``dt`` is as in ``TimeConstants``. At an odd
    order one more pole is real, with its corner frequency in the same range.
    """

    ratio: tuple[float, float]
    frequency: tuple[float, float]
    dt: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "ratio", as_interval("ratio", self.ratio, 0, 1))
        object.__setattr__(self, "frequency", as_interval("frequency", self.frequency, 0, np.inf))
        as_positive("the lowest frequency", self.frequency[0])
        if self.dt is not None:
            self._log_frequencies()

    def check_order(self, order: int) -> None:
        self._log_frequencies()

    def in_steps_of(self, dt: float) -> "Damping":
        return _with_step(self, dt)

    def split_poles(self, order: int) -> Split:
        corner = TimeConstants(1 / self.frequency[1], 1 / self.frequency[0], self.dt)
        return Split(order % 2, corner, self)

    def _log_frequencies(self) -> np.ndarray:
        dt = _step(self)
        if self.frequency[1] * dt > np.pi:
            raise ValueError(
                f"frequency reaches {self.frequency[1]:g}, above the Nyquist frequency "
                f"π/dt = {np.pi / dt:g}."
            )
        return np.log(np.array(self.frequency) * dt)

    def pair_at(self, first: Any, second: Any) -> tuple[Any, Any]:
        xp = first.__array_namespace__()
        frequency = xp.exp(between(self._log_frequencies(), first))
        ratio = between(self.ratio, second)
        return xp.exp(-ratio * frequency), frequency * xp.sqrt(1 - ratio**2)

    def quantiles_of(self, radius: Any, angle: Any) -> tuple[Any, Any]:
        xp = radius.__array_namespace__()
        frequency = xp.hypot(xp.log(radius), angle)
        ratio = -xp.log(radius) / frequency
        return share(self._log_frequencies(), xp.log(frequency)), share(self.ratio, ratio)

    def log_pair_density(self, radius: Any, angle: Any) -> Any:
        xp = radius.__array_namespace__()
        frequency = xp.hypot(xp.log(radius), angle)
        widths = np.ptp(self._log_frequencies()) * np.ptp(self.ratio)
        return xp.log(angle / (radius * frequency**3 * widths))


def _step(prior: Any) -> float:
    if prior.dt is None:
        raise ValueError(
            f"{type(prior).__name__} needs dt, the sampling interval, which only fit fills in. "
            "Give dt=1 if time is counted in samples."
        )
    return as_positive("dt", prior.dt)


def _with_step(prior: Any, dt: float) -> Any:
    if prior.dt is not None and not np.isclose(prior.dt, dt, rtol=1e-2, atol=0):
        raise ValueError(f"prior has dt={prior.dt:g}, but the data have dt={dt:g}.")
    return replace(prior, dt=dt)
