"""The curvature of the log-likelihood and log-posterior of one record, and the mode."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from scipy import linalg

from lti_core._base.arguments import as_array, as_count, as_record, is_traced
from lti_core._base.linalg import symmetrize
from lti_core._base.runtime import on_cpu
from lti_core._information import fisher
from lti_core._information.fisher import RANK_TOLERANCE, Build
from lti_core._likelihood.kalman import NO_DENSITY, plain_log_likelihood
from lti_core._systems.state_space import stacked

LogPrior = Callable[[Any], Any]
# Minus a log density, its gradient and its Hessian.
Expansion = tuple[Any, Any, Any]
# At a mode a Newton step is under 1e-4 standard deviations and changes the curvature by under 1%.
_STEP_TOLERANCE, _CURVATURE_TOLERANCE, _NEWTON_STEPS = 1e-4, 1e-2, 8


class Laplace(NamedTuple):
    """The Gaussian ``N(mode, covariance)`` that matches a posterior at its peak."""

    mode: np.ndarray
    """``(p,)``, the MAP estimate; with no prior, the maximum-likelihood estimate."""
    covariance: np.ndarray
    """``(p, p)``, the inverse of minus the Hessian of the log-posterior there."""
    log_density: float
    """The log-likelihood plus the log-prior there; compare it between starts."""


def observed_information(build: Build, theta: Any, u: Any, y: Any) -> Array:
    """Minus the Hessian of the log-likelihood at ``theta``, ``(p, p)``, by autodiff.

    ``build`` is as in ``fisher_information``, which is the mean of this matrix over records
    drawn at ``theta``. Away from a maximum it may be indefinite. NaN in ``y`` is a missing value.
    """
    theta, system = fisher.checked_build(build, theta)
    expansion = _expand_likelihood(build, theta, *as_record(u, y, system.inputs, system.outputs))
    if not is_traced(expansion):
        _require_finite(expansion, None, theta, "theta")
    return expansion[2]


def posterior_curvature(
    build: Build, draws: Any, u: Any, y: Any, log_prior: LogPrior | None = None
) -> np.ndarray:
    """Minus the Hessian of the log-posterior, averaged over posterior ``draws``: ``(p, p)``.

    ``draws`` has shape ``(count, p)``; ``build`` and ``log_prior`` are as in ``laplace``. If the
    posterior density falls smoothly to zero at the edge of its support, the inverse of the
    result is a lower bound on the posterior covariance.
    """
    draws = as_array("draws", draws)
    if draws.ndim != 2 or draws.size == 0:
        raise ValueError(f"draws must have shape (count, parameters), not {draws.shape}.")
    _, expand = _objective(build, draws[0], u, y, log_prior, "A row of draws")
    total = np.zeros((draws.shape[1],) * 2)
    for index, theta in enumerate(draws):
        expansion = expand(theta)
        _require_finite(expansion, log_prior, theta, f"draws[{index}]")
        total += expansion[2]
    return total / len(draws)


def laplace(
    build: Build,
    theta: Any,
    u: Any,
    y: Any,
    log_prior: LogPrior | None = None,
    *,
    max_steps: int = 200,
) -> Laplace:
    """Climb from ``theta`` to a mode of the posterior, and fit a Gaussian there.

    ``build`` is as in ``fisher_information``. ``log_prior`` maps ``theta`` to a number, using
    ``jax.numpy``, and may be minus infinity. Without it the mode is the maximum-likelihood
    (prediction-error) estimate. The search is local, by a trust region with exact Hessians:
    try several starts. Let ``theta`` hold the logarithm of a variance, so that it stays positive.

    Raises ``RuntimeError`` if no mode is reached, or if the curvature there is singular.
    """
    max_steps = as_count("max_steps", max_steps)
    theta, expand = _objective(build, theta, u, y, log_prior, "theta")
    _require_finite(expand(theta), log_prior, theta, "theta")
    theta = _climb(expand, theta, max_steps)
    try:
        theta = _settle(expand, theta)
        fisher.checked_build(build, theta)
    except ValueError as error:
        message = f"laplace ended at an invalid system, theta = {theta}: {error}"
        raise RuntimeError(message) from None
    value, _, hessian = expand(theta)
    root = _inverse_root(hessian)
    return Laplace(theta, root @ root.T, -float(value))


def _climb(expand: Any, start: np.ndarray, max_steps: int) -> np.ndarray:
    """Search in units of the curvature at the start."""
    scale = fisher.diagonal_scale(expand(start)[2])

    def scaled(x: np.ndarray) -> Expansion:
        value, gradient, hessian = expansion = expand(start + x / scale)
        # A step into overflow, or off the prior's support, is refused and the region shrinks.
        if not _is_finite(expansion) or np.abs(hessian / np.outer(scale, scale)).max() > 1e100:
            return np.inf, np.zeros(len(x)), np.eye(len(x))
        return float(value), gradient / scale, hessian / np.outer(scale, scale)

    result = scipy.optimize.minimize(
        lambda x: scaled(x)[:2],
        np.zeros(len(start)),
        jac=True,
        hess=lambda x: scaled(x)[2],
        method="trust-exact",
        options={"maxiter": max_steps, "gtol": 1e-6, "max_trust_radius": 1e8},
    )
    if result.status == 1:
        raise RuntimeError(
            f"laplace did not converge in max_steps={max_steps} steps. Start nearer the mode, "
            "or add a log_prior if the data leave some parameter free."
        )
    return start + result.x / scale


def _settle(expand: Any, theta: np.ndarray) -> np.ndarray:
    """Newton steps until the curvature holds still.

    A small gradient is not enough. Beside a ridge, or on the way to infinity, the Hessian is
    positive definite too, but it shrinks with every step.
    """
    for _ in range(_NEWTON_STEPS):
        value, gradient, hessian = expand(theta)
        root = _inverse_root(hessian, gradient)
        step = root.T @ gradient
        following = theta - root @ step
        after = expand(following)
        if not _is_finite(after) or after[0] > value + 1e-6 * (1 + abs(value)):
            break
        change = np.linalg.norm(root.T @ after[2] @ root - np.eye(len(theta)), 2)
        theta = following
        if np.linalg.norm(step) < _STEP_TOLERANCE and change < _CURVATURE_TOLERANCE:
            return theta
    raise RuntimeError(_no_peak(theta))


def _no_peak(theta: Any = None) -> str:
    where = "" if theta is None else f" (it stopped at theta = {theta})"
    return (
        f"laplace did not converge to a peak{where}. The maximum may lie on the edge of the "
        "prior's support, at infinity (a variance tending to zero), or on a ridge where the "
        "curvature is singular."
    )


def _inverse_root(hessian: np.ndarray, gradient: np.ndarray | None = None) -> np.ndarray:
    """``Z`` with ``Z Zᵀ`` the inverse of a Hessian, which must be positive definite."""
    scale = fisher.diagonal_scale(hessian)
    values, vectors = linalg.eigh(hessian / np.outer(scale, scale))
    if values[0] > RANK_TOLERANCE * values[-1]:
        return vectors / np.sqrt(values) / scale[:, None]
    if gradient is not None and np.abs(gradient / scale).max() > 100 * _STEP_TOLERANCE:
        raise RuntimeError(_no_peak())
    # What is left of the gradient bends a ridge either way, by about as much as the worst case.
    floor = max(RANK_TOLERANCE * values[-1], -100 * values[0]) if values[0] > -1e-6 else 0.0
    raise RuntimeError(
        f"The curvature is singular or indefinite where the search ended: only "
        f"{np.sum(values > floor)} of {len(values)} directions curve clearly downwards, so there "
        "is no Gaussian approximation. Use a canonical form, a lower order, a richer input, "
        "another start or a log_prior; information_rank shows the directions that the data miss."
    )


def _objective(
    build: Build, theta: Any, u: Any, y: Any, log_prior: LogPrior | None, name: str
) -> tuple[np.ndarray, Callable[[np.ndarray], Expansion]]:
    """Check the arguments; return ``theta`` and the expansion of minus the log-posterior."""
    theta, system = fisher.checked_build(build, theta, name)
    u, y = as_record(u, y, system.inputs, system.outputs)
    if log_prior is not None and not callable(log_prior):
        raise TypeError(f"log_prior must be a function of theta, not {type(log_prior).__name__}.")

    @lru_cache(maxsize=4)
    def expand(key: bytes) -> Any:
        at = np.frombuffer(key)
        parts = [_expand_likelihood(build, at, u, y)]
        if log_prior is not None:
            parts.append(_expand_prior(log_prior, at))
        with np.errstate(invalid="ignore"):
            return tuple(sum(map(np.asarray, terms)) for terms in zip(*parts, strict=True))

    return theta, lambda at: expand(at.tobytes())


def _is_finite(expansion: Expansion) -> bool:
    return all(np.isfinite(part).all() for part in expansion)


def _require_finite(
    expansion: Expansion, log_prior: LogPrior | None, theta: np.ndarray, name: str
) -> None:
    if _is_finite(expansion):
        return
    if log_prior is not None and not _is_finite(_expand_prior(log_prior, theta)):
        raise ValueError(f"log_prior or one of its derivatives is not finite at {name}.")
    if np.isfinite(expansion[0]):
        raise ValueError(f"The log-likelihood has no finite second derivative at {name}.")
    raise ValueError(f"The log-likelihood is not finite at {name}. {NO_DENSITY}")


def _expand(log_density: Callable[[Array], Array], theta: Array) -> Expansion:
    def gradient(at: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(log_density)(at)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(theta)
    return -value, -slope, -symmetrize(hessian)


@on_cpu
@partial(jax.jit, static_argnums=0)
def _expand_likelihood(build: Build, theta: Array, u: Array, y: Array) -> Expansion:
    def log_likelihood(at: Array) -> Array:
        return plain_log_likelihood(stacked(fisher.traced_call("build", build, at)), u, y)

    return _expand(log_likelihood, theta)


@partial(jax.jit, static_argnums=0)
def _expand_prior(log_prior: LogPrior, theta: Array) -> Expansion:
    def log_density(at: Array) -> Array:
        value = jnp.asarray(fisher.traced_call("log_prior", log_prior, at), dtype=float)
        if value.shape != ():
            raise ValueError(f"log_prior must return one number, not shape {value.shape}.")
        return value

    return _expand(log_density, theta)
