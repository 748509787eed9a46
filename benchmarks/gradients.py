"""The cost of one value and gradient, called from Python, beside dynamax and statsmodels."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lti_core as lti
from benchmarks import peers
from benchmarks.cases import MEASUREMENT_SD, PROCESS_SD, fit_target, make_case
from benchmarks.timing import race, seconds
from lti_core._samplers.target import Target


def measure() -> dict[str, Any]:
    """Every comparison, with nothing compiled beforehand."""
    jax.config.update("jax_enable_compilation_cache", False)
    return {
        "order 2": likelihood(2, 1250),
        "order 8": likelihood(8, 500),
        "companion": companion_posterior(8, 500),
        "two by two": likelihood(4, 1000, channels=2),
        "posterior": log_posterior(),
    }


def compiled(function: Callable[..., Any], *arguments: Any) -> Callable[[], np.ndarray]:
    """A call that returns the value and the gradient in the first argument, as one vector."""

    @jax.jit
    def both(*arguments: Any) -> jax.Array:
        value, gradient = jax.value_and_grad(function)(*arguments)
        return jnp.concatenate([value[None], gradient])

    arguments = jax.device_put(arguments)
    return lambda: np.asarray(both(*arguments))


def _compare(contenders: dict[str, Callable[[], np.ndarray]]) -> dict[str, Any]:
    cold = {name: seconds(run) for name, run in contenders.items()}
    ours = cold["lti_core"][1]
    for name, (_, theirs) in cold.items():
        # dynamax adds a jitter of 1e-9, and statsmodels stops its covariance early.
        np.testing.assert_allclose(theirs[0], ours[0], rtol=1e-8, err_msg=name)
        np.testing.assert_allclose(theirs, ours, atol=1e-5 * np.abs(ours[1:]).max(), err_msg=name)
    return {name: {**warm, "cold": cold[name][0]} for name, warm in race(contenders).items()}


def likelihood(order: int, length: int, channels: int = 1) -> dict[str, Any]:
    """``log_likelihood`` in all entries of ``A``, ``B``, ``C`` and both noise levels."""
    case = make_case(order, length, channels)

    def ours(theta: Any, u: Any, y: Any) -> Any:
        return lti.log_likelihood(case.system(theta), u, y)

    def dynamax(theta: Any, u: Any, y: Any) -> Any:
        start = jnp.zeros(order), jnp.eye(order)
        return peers.dynamax_log_likelihood(case.matrices(theta), *start, u, y)

    return _compare(
        {
            "lti_core": compiled(ours, case.theta, case.u, case.y),
            "dynamax": compiled(dynamax, case.theta, case.u, case.y),
            "statsmodels": peers.statsmodels_value_and_gradient(case),
        }
    )


def companion_posterior(order: int, length: int) -> dict[str, Any]:
    """The log posterior of the paper's canonical model, from rest, at the true coefficients."""
    case, model = make_case(order, length), lti.CanonicalModel(order)
    target = Target(model, [(case.u, case.y)])
    a, b, _ = lti.to_coefficients(case.system(case.theta))
    sites = {"Sigma_scale": np.log(PROCESS_SD), "Gamma_scale": np.log(MEASUREMENT_SD), "b": b}
    sites |= lti.priors.UniformStable().locate_sites("a", a)
    point = jnp.hstack([sites[name] for name in target.places])

    def dynamax(z: Any, u: Any, y: Any) -> Any:
        (system, _), log_prior = target.layout.read(z)
        matrices = system.A, system.B, system.C, system.Sigma, system.Gamma
        start = jnp.zeros(order), system.P0
        return -log_prior - peers.dynamax_log_likelihood(matrices, *start, u, y)

    return _compare(
        {
            "lti_core": lambda: np.asarray(target.compiled(point, target.data)),
            "dynamax": compiled(dynamax, point, case.u, case.y),
        }
    )


def log_posterior() -> dict[str, Any]:
    """That of ``fit`` at order 2 and T = 1250, near its mode."""
    case = make_case(2, 1250)
    target, mode = fit_target(case.u, case.y)
    point = jnp.asarray(mode + 0.01)
    jax.clear_caches()  # The mode search has compiled it, and the first call should be cold.

    def dynamax(z: Any, u: Any, y: Any) -> Any:
        return peers.dynamax_potential(target, z, u, y)

    return _compare(
        {
            "lti_core": lambda: np.asarray(target.compiled(point, target.data)),
            "dynamax": compiled(dynamax, point, *target.records[0]),
        }
    )
