"""A mixture over the number of real poles."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from lti_core._base.arguments import as_array, as_count
from lti_core._base.ppl import (
    Draw,
)
from lti_core.priors._independent import Split
from lti_core.priors._physical import Damping, TimeConstants
from lti_core.priors._pole_prior import PolePrior
from lti_core.priors._regions import Polar, RealPoles


@dataclass(frozen=True)
class Mixture(PolePrior):
    """A mixture over the number of real poles.

    ``weights`` maps that number to its weight, such as ``{2: 1, 0: 2}`` at order 2; by default
    every possible number weighs the same. Real poles follow ``real`` and pairs follow ``pairs``.
    ``sample`` and ``fit`` run NUTS on each part, and weigh the parts by their evidence.
    """

    weights: Mapping[int, float] | None = None
    real: RealPoles | TimeConstants = RealPoles()
    pairs: Polar | Damping = Polar()

    def __post_init__(self) -> None:
        if not isinstance(self.real, RealPoles | TimeConstants):
            raise TypeError(f"real must be RealPoles or TimeConstants, not {self.real!r}.")
        if not isinstance(self.pairs, Polar | Damping):
            raise TypeError(f"pairs must be Polar or Damping, not {self.pairs!r}.")
        if self.weights is None:
            return
        if not isinstance(self.weights, Mapping):
            raise TypeError("weights must map numbers of real poles to weights: {2: 1, 0: 2}.")
        for count in self.weights:
            as_count("a number of real poles in weights", count, minimum=0)
        values = as_array("weights", list(self.weights.values()))
        if values.ndim != 1 or (values < 0).any() or not values.any():
            raise ValueError(
                f"weights must be non-negative numbers, not all zero, but are {self.weights}."
            )
        # A copy, so that a later change to the caller's mapping cannot pass by these checks.
        vars(self).update(weights=dict(zip(map(int, self.weights), values.tolist(), strict=True)))

    def check_order(self, order: int) -> None:
        self._components(order)

    def _components(self, order: int) -> list[tuple[float, PolePrior]]:
        self.real.check_order(order)
        self.pairs.check_order(order)
        possible = range(order % 2, order + 1, 2)
        weights = self.weights or dict.fromkeys(possible, 1.0)
        if not set(weights) <= set(possible):
            raise ValueError(
                f"weights has keys {sorted(weights)}, but at order {order} the number of real "
                f"poles is one of {list(possible)}."
            )
        return [
            (weight / sum(weights.values()), Split(count, self.real, self.pairs))
            for count, weight in sorted(weights.items())
            if weight > 0
        ]

    def in_steps_of(self, dt: float) -> "Mixture":
        parts: Any = (self.real.in_steps_of(dt), self.pairs.in_steps_of(dt))
        return Mixture(self.weights, *parts)

    def sample_coefficients(self, order: int, count: int, rng: np.random.Generator) -> np.ndarray:
        weights, parts = zip(*self._components(order), strict=True)
        choices = rng.choice(len(parts), count, p=weights)
        return np.stack([p.sample_coefficients(order, count, rng) for p in parts])[
            choices, np.arange(count)
        ]

    def log_coefficient_density(self, a: Any) -> Any:
        parts = [
            np.log(w) + part.log_coefficient_density(a) for w, part in self._components(a.shape[-1])
        ]
        # The parts have disjoint supports, so the largest is their sum.
        return a.__array_namespace__().stack(parts).max(axis=0)

    def draw_coefficients(self, draw: Draw, name: str, order: int) -> Array:
        parts = self._components(order)
        if len(parts) > 1:
            raise ValueError(
                "One run of NUTS cannot change the number of real poles. Pass the model to "
                "lti_core.sample, which runs each part of a Mixture, or give one number all weight."
            )
        return parts[0][1].draw_coefficients(draw, name, order)

    def hidden_sites(self, name: str, order: int) -> set[str]:
        return self._components(order)[0][1].hidden_sites(name, order)

    def locate_sites(self, name: str, a: np.ndarray) -> dict[str, np.ndarray]:
        return self._components(len(a))[0][1].locate_sites(name, a)
