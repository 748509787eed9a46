"""What every prior on the poles can do, and the machinery of priors stated on the poles."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logit

from lti_core._base.arguments import Seed, as_array, as_count, as_generator
from lti_core._base.ppl import Distribution, Draw, FixedBeta, dist
from lti_core._canonical.polynomials import from_poles

# Starting points keep this far from the edge of a prior, where its coordinates are infinite.
EDGE = 1e-4
# Far past any order at which coefficients still hold their roots.
_LARGEST_ORDER = 100


class PolePrior(ABC):
    """A prior on the coefficients ``a_0 … a_{n-1}`` of the characteristic polynomial."""

    def sample(self, order: int, count: int, seed: Seed = 0) -> np.ndarray:
        """Draw coefficients: ``(count, order)``."""
        order, count = as_count("order", order, maximum=_LARGEST_ORDER), as_count("count", count)
        self._check(order)
        return self._sample(order, count, as_generator(seed))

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
        self._check(a.shape[-1])
        with np.errstate(all="ignore"):
            return jnp.asarray(self._log_density(a))

    @abstractmethod
    def _sample(self, order: int, count: int, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def _log_density(self, a: Any) -> Any: ...

    @abstractmethod
    def _draw(self, draw: Draw, name: str, order: int) -> Array:
        """Coefficients from coordinates that have no labels to switch and no walls."""

    @abstractmethod
    def _locate(self, name: str, a: np.ndarray) -> dict[str, np.ndarray]:
        """Unconstrained values for the sites of ``_draw`` that give ``a``, or come near it.

        Values that are not finite mean that there is no such point.
        """

    def _check(self, order: int) -> None:  # noqa: B027
        """Refuse an order at which this prior is not defined."""

    def _components(self, order: int) -> list[tuple[float, "PolePrior"]]:
        """Weights and parts, each of which one run of NUTS can cover."""
        self._check(order)
        return [(1.0, self)]

    def _in_steps_of(self, dt: float) -> "PolePrior":
        """This prior for the sampling interval ``dt``."""
        return self


@dataclass(frozen=True)
class Split(PolePrior):
    """Independent poles, ``real_count`` of them real and the others in conjugate pairs.

    ``real`` maps ``(0, 1)`` to a pole, and ``pairs`` the unit square to a radius and an angle.
    Each also has the inverse map, and the log density of its result.
    """

    real_count: int
    real: Any
    pairs: Any

    def _from_quantiles(self, real: Any, first: Any, second: Any) -> Any:
        return from_poles(self.real._pole(real), *self.pairs._pair(first, second))

    def _sample(self, order: int, count: int, rng: np.random.Generator) -> np.ndarray:
        pairs = rng.random((2, count, (order - self.real_count) // 2))
        return self._from_quantiles(rng.random((count, self.real_count)), *pairs)

    def _log_density(self, a: Any) -> Any:
        xp, order = a.__array_namespace__(), a.shape[-1]
        shift = np.broadcast_to(np.eye(order)[1:], (*a.shape[:-1], order - 1, order))
        poles = xp.linalg.eigvals(xp.concat([shift, -a[..., None, :]], axis=-2))
        is_real = poles.imag == 0
        # Stand-ins keep the branch that is not taken, and its gradient, finite.
        real = xp.where(is_real, poles.real, 0.5)
        upper = xp.where(is_real, 0.5j, poles.real + 1j * xp.abs(poles.imag))
        radius, angle = xp.abs(upper), xp.angle(upper)
        first, second = self.pairs._quantiles(radius, angle)
        inside = xp.where(
            is_real, _inside(self.real._quantile(real)), _inside(first) & _inside(second)
        )
        # A pair in polar coordinates adds 2ρ to Vieta's Jacobian; each member carries half.
        pair = (self.pairs._log_pair_density(radius, angle) - xp.log(2 * radius)) / 2
        each = xp.where(is_real, self.real._log_pole_density(real), pair)
        i, j = np.triu_indices(order, 1)
        vandermonde = xp.log(xp.abs(poles[..., i] - poles[..., j])).sum(axis=-1)
        orderings = math.lgamma(self.real_count + 1) + math.lgamma(
            (order - self.real_count) / 2 + 1
        )
        supported = inside.all(axis=-1) & (is_real.sum(axis=-1) == self.real_count)
        return xp.where(supported, orderings + each.sum(axis=-1) - vandermonde, -np.inf)

    def _draw(self, draw: Draw, name: str, order: int) -> Array:
        pairs = (order - self.real_count) // 2
        real = _draw_ordered(draw, f"{name}_real", self.real_count)
        first = _draw_ordered(draw, f"{name}_frequency", pairs)
        second = draw(f"{name}_decay", dist.Uniform().expand((pairs,))) if pairs else first
        return self._from_quantiles(real, first, second)

    def _locate(self, name: str, a: np.ndarray) -> dict[str, np.ndarray]:
        poles = np.roots(np.r_[1.0, a[::-1]]).astype(complex)
        poles = poles[np.lexsort((poles.real, np.abs(poles.imag)))]
        real, paired = poles[: self.real_count].real, poles[self.real_count :]
        # Two real poles that must become a pair meet halfway, a little off the axis.
        height = np.where(paired[::2].imag == 0, 0.01, abs(paired[::2].imag))
        paired = (paired[::2].real + paired[1::2].real) / 2 + 1j * height
        with np.errstate(all="ignore"):
            real = self.real._quantile(real)
            first, second = self.pairs._quantiles(np.abs(paired), np.angle(paired))
        real, first, second = (
            np.clip(np.nan_to_num(q), EDGE, 1 - EDGE) for q in (real, first, second)
        )
        return {
            f"{name}_real": _locate_ordered(real),
            f"{name}_frequency": _locate_ordered(first),
            f"{name}_decay": logit(second[np.argsort(first)]),
        }


class IndependentPoles(PolePrior):
    """A prior that is one ``Split`` at each order."""

    @abstractmethod
    def _split(self, order: int) -> Split: ...

    def _sample(self, order: int, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._split(order)._sample(order, count, rng)

    def _log_density(self, a: Any) -> Any:
        return self._split(a.shape[-1])._log_density(a)

    def _draw(self, draw: Draw, name: str, order: int) -> Array:
        return self._split(order)._draw(draw, name, order)

    def _locate(self, name: str, a: np.ndarray) -> dict[str, np.ndarray]:
        return self._split(len(a))._locate(name, a)


def _draw_ordered(draw: Draw, name: str, count: int) -> Array:
    """Sorted uniform numbers: each takes a Beta share of what the one before left."""
    if count == 0:
        return jnp.zeros(0)
    shares = draw(name, FixedBeta(np.ones(count), np.arange(count, 0.0, -1)))
    values = [shares[0]]
    for k in range(1, count):
        values.append(values[-1] + (1 - values[-1]) * shares[k])
    return jnp.stack(values)


def _locate_ordered(values: np.ndarray) -> np.ndarray:
    ends = np.r_[0.0, np.sort(values)]
    shares = np.diff(ends) / (1 - ends[:-1])
    # Ties, and values clipped to the edge, move to where the density has a slope.
    return logit(np.where(shares <= EDGE, 100 * EDGE, np.minimum(shares, 1 - EDGE)))


def _inside(quantile: Any) -> Any:
    return (quantile > 0) & (quantile < 1)


def as_interval(name: str, value: Any, lowest: float, highest: float) -> tuple[float, float]:
    """Two increasing, finite numbers within limits."""
    is_sequence = isinstance(value, tuple | list) or getattr(value, "ndim", 0) == 1
    ends = [np.asarray(end)[()] for end in value] if is_sequence else []
    numbers = len(ends) == 2 and all(isinstance(end, Real) and math.isfinite(end) for end in ends)
    if not numbers or not lowest <= ends[0] < ends[1] <= highest:
        raise ValueError(
            f"{name} must be two increasing numbers between {lowest:g} and {highest:g}, "
            f"not {value!r}."
        )
    return float(ends[0]), float(ends[1])


def check_batch(name: str, distribution: Distribution, count: int | None = None) -> None:
    """Refuse a batch of distributions, unless it has one for each of ``count`` numbers."""
    if distribution.batch_shape not in ((), (count,)):
        wanted = "one number" if count is None else f"one number, or a batch of {count}"
        raise ValueError(
            f"{name} must be a distribution of {wanted}, but its parameters have shape "
            f"{distribution.batch_shape}."
        )


def between(ends: Any, quantile: Any) -> Any:
    """The quantile function of the uniform distribution between two ends."""
    return ends[0] + (ends[1] - ends[0]) * quantile


def share(ends: Any, value: Any) -> Any:
    """The inverse of ``between``."""
    return (value - ends[0]) / (ends[1] - ends[0])
