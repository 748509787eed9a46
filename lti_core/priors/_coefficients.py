"""Priors stated on the coefficients of the characteristic polynomial."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from lti_core._base.ppl import (
    Distribution,
    Draw,
    FixedBeta,
    biject_to,
    check_batch,
    check_scalar_distribution,
)
from lti_core._canonical.polynomials import from_reflections, to_reflections
from lti_core.priors._pole_prior import PolePrior


@dataclass(frozen=True)
class UniformStable(PolePrior):
    """Uniform on the coefficients whose poles all lie inside the unit circle.

    Under it the reflection coefficients are independent, each a stretched Beta variable.
    """

    @staticmethod
    def _shapes(order: int) -> tuple[np.ndarray, np.ndarray]:
        k = np.arange(1.0, order + 1)
        return (k + 1) // 2, k // 2 + 1

    def sample_coefficients(self, order: int, count: int, rng: np.random.Generator) -> np.ndarray:
        return from_reflections(2 * rng.beta(*self._shapes(order), (count, order)) - 1)

    def log_coefficient_density(self, a: Any) -> Any:
        alpha, beta = self._shapes(a.shape[-1])
        log_volume = np.sum((alpha + beta - 1) * np.log(2) + special.betaln(alpha, beta))
        stable = (abs(to_reflections(a)) < 1).all(axis=-1)
        return a.__array_namespace__().where(stable, -log_volume, -np.inf)

    def draw_coefficients(self, draw: Draw, name: str, order: int) -> Array:
        shares = draw(f"{name}_reflection", FixedBeta(*self._shapes(order)))
        return from_reflections(2 * shares - 1)

    def hidden_sites(self, name: str, order: int) -> set[str]:
        return {f"{name}_reflection"}

    def locate_sites(self, name: str, a: np.ndarray) -> dict[str, np.ndarray]:
        shares = np.clip((to_reflections(a) + 1) / 2, 1e-9, 1 - 1e-9)
        return {f"{name}_reflection": special.logit(shares)}


@dataclass(frozen=True)
class Coefficients(PolePrior):
    """Independent coefficients from a NumPyro ``distribution``; stability is not enforced.

    The distribution is of one number, or a batch with one for each of ``a_0 … a_{n-1}``.
    """

    distribution: Distribution

    def __post_init__(self) -> None:
        check_scalar_distribution("distribution", self.distribution)

    def check_order(self, order: int) -> None:
        check_batch("distribution", self.distribution, order)

    def sample_coefficients(self, order: int, count: int, rng: np.random.Generator) -> np.ndarray:
        key = jax.random.key(rng.integers(2**32))
        with jax.numpy_rank_promotion("allow"):
            return np.asarray(self.distribution.expand((order,)).sample(key, (count,)))

    def log_coefficient_density(self, a: Any) -> Any:
        support = self.distribution.support
        with jax.numpy_rank_promotion("allow"):
            inside = support(a)
            densities = self.distribution.log_prob(jnp.where(inside, a, support.feasible_like(a)))
        return jnp.sum(jnp.where(inside, densities, -jnp.inf), axis=-1)

    def draw_coefficients(self, draw: Draw, name: str, order: int) -> Array:
        return draw(name, self.distribution.expand((order,)))

    def locate_sites(self, name: str, a: np.ndarray) -> dict[str, np.ndarray]:
        return {name: np.asarray(biject_to(self.distribution.support).inv(a))}
