"""What every prior on the poles can do, and the two that are stated on the coefficients."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to
from scipy import special

from lti_core._base.arguments import Seed, as_array, as_count, as_generator, check_memory
from lti_core._canonical.companion import from_reflections, to_reflections
from lti_core.priors._entries import Draw, FixedBeta, check_batch, check_scalar_distribution

# Far past any order at which coefficients still hold their roots.
_LARGEST_ORDER = 100


class PolePrior(ABC):
    """A prior on the coefficients ``a_0 … a_{n-1}`` of the characteristic polynomial.

    Call ``sample`` and ``log_density``. A subclass implements the four abstract methods.
    """

    def sample(self, order: int, count: int, seed: Seed = 0) -> np.ndarray:
        """Draw coefficients: ``(count, order)``."""
        order, count = as_count("order", order, maximum=_LARGEST_ORDER), as_count("count", count)
        check_memory(f"Drawing {count:,} polynomials", count * order, "Lower count.")
        self.check_order(order)
        return self.sample_coefficients(order, count, as_generator(seed))

    def log_density(self, a: Any) -> Array:
        """The normalised log density at ``a``, ``(..., order)``; minus infinity off the support.

        JAX can trace it. A prior stated on the poles is unbounded near a repeated pole, and
        rounding decides whether the members of a tight cluster count as real.
        """
        a = as_array("a", a)
        if a.ndim == 0 or not 1 <= a.shape[-1] <= _LARGEST_ORDER:
            raise ValueError(
                f"a must have shape (..., order), with an order from 1 to {_LARGEST_ORDER}, "
                f"not {a.shape}."
            )
        self.check_order(a.shape[-1])
        with np.errstate(all="ignore"):
            return jnp.asarray(self.log_coefficient_density(a))

    @abstractmethod
    def sample_coefficients(self, order: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """``sample``, for arguments that have been checked."""

    @abstractmethod
    def log_coefficient_density(self, a: Any) -> Any:
        """``log_density``, for a NumPy or JAX array that has been checked."""

    @abstractmethod
    def draw_coefficients(self, draw: Draw, name: str, order: int) -> Array:
        """Coefficients from coordinates that have no labels to switch and no walls.

        ``draw(site, distribution)`` gives the value of one site, as ``numpyro.sample`` does. Begin
        each site's name with ``name``, since a model may use the prior for two polynomials.
        """

    @abstractmethod
    def locate_sites(self, name: str, a: np.ndarray) -> dict[str, np.ndarray]:
        """Unconstrained values of those sites that give ``a``, or come near it.

        Values that are not finite mean that there is no such point.
        """

    def hidden_sites(self, name: str, order: int) -> set[str]:
        """The sites that only serve the sampler, and stay out of ``Posterior.parameters``."""
        return set()

    def check_order(self, order: int) -> None:  # noqa: B027
        """Refuse an order at which this prior is not defined."""

    def _components(self, order: int) -> list[tuple[float, "PolePrior"]]:
        """Weights and parts, each of which one run of NUTS can cover."""
        self.check_order(order)
        return [(1.0, self)]

    def in_steps_of(self, dt: float) -> "PolePrior":
        """This prior for the sampling interval ``dt``."""
        return self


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
