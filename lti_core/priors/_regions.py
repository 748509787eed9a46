"""Poles that are uniform over a region of the plane."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lti_core.priors._independent import IndependentPoles, Split
from lti_core.priors._intervals import as_interval, between, share


@dataclass(frozen=True)
class RealPoles(IndependentPoles):
    """Independent real poles, uniform on ``(low, high)``.

    The defaults give the paper's uniform real prior, and ``(0, 0.9)`` its restricted region.
    """

    low: float = -1.0
    high: float = 1.0

    def __post_init__(self) -> None:
        low, high = as_interval("low and high", (self.low, self.high), -1, 1)
        vars(self).update(low=low, high=high)

    def split_poles(self, order: int) -> Split:
        return Split(order, self, Polar())

    def pole_at(self, quantile: Any) -> Any:
        return between((self.low, self.high), quantile)

    def quantile_of(self, pole: Any) -> Any:
        return share((self.low, self.high), pole)

    def log_pole_density(self, pole: Any) -> Any:
        return -np.log(self.high - self.low)


@dataclass(frozen=True)
class Polar(IndependentPoles):
    """Independent conjugate pairs, uniform in area over a range of radius and angle.

    At an odd order one more pole is real, and uniform within the largest radius.
    """

    radius: tuple[float, float] = (0.0, 1.0)
    angle: tuple[float, float] = (0.0, np.pi)

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", as_interval("radius", self.radius, 0, 1))
        object.__setattr__(self, "angle", as_interval("angle", self.angle, 0, np.pi))

    def split_poles(self, order: int) -> Split:
        return Split(order % 2, RealPoles(-self.radius[1], self.radius[1]), self)

    def pair_at(self, first: Any, second: Any) -> tuple[Any, Any]:
        return between(np.square(self.radius), second) ** 0.5, between(self.angle, first)

    def quantiles_of(self, radius: Any, angle: Any) -> tuple[Any, Any]:
        return share(self.angle, angle), share(np.square(self.radius), radius**2)

    def log_pair_density(self, radius: Any, angle: Any) -> Any:
        area = np.ptp(np.square(self.radius)) * np.ptp(self.angle) / 2
        return radius.__array_namespace__().log(radius / area)
