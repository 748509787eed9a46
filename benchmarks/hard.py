"""Records that trouble NUTS, and the time that NumPyro and Stan take to converge on them."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpyro.infer import NUTS
from scipy import signal

from benchmarks.cases import fit_target
from benchmarks.convergence import chain_quality
from lti_core._base.convergence import DIVERGENT_SHARE
from lti_core._samplers.target import Target

# Other benchmarks take the records alone, and should not need Stan.
if TYPE_CHECKING:
    from benchmarks.stan_peer import Program

LIMIT = 40.0
# A peer that fails tries again as its user would, with more draws and shorter steps.
_ATTEMPTS = ((1000, 0.8), (2000, 0.95), (4000, 0.99))
_WARMUP, _CHUNK = 1000, 50


def records() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each is fitted at order 2, for which the Stan program is tuned."""
    white, levels, noise = np.random.default_rng(0).normal(size=(3, 1000))
    steps = np.repeat(levels[:5], 200)

    def lag(u: np.ndarray, pole: float) -> np.ndarray:
        return signal.lfilter([0, 1 - pole], [1, -pole], u)

    return {
        "a spare pole": (white, lag(white, 0.8) + 0.01 * noise),
        "a slow pole and a weak one": (
            steps,
            lag(steps, 0.997) + 0.03 * lag(steps, 0.8) + 0.01 * noise,
        ),
        "a double integrator": (white, np.cumsum(np.cumsum(np.r_[0, white[:-1]])) + 10 * noise),
    }


def measure(program: "Program") -> dict[str, Any]:
    """For each record and sampler, the last attempt. Compiling is left out for all."""
    results = {}
    for name, (u, y) in records().items():
        target, mode = fit_target(u, y)
        results[name] = {
            "NumPyro": _attempts(partial(_numpyro, target, mode)),
            "Stan": _attempts(partial(program.attempt, target, mode)),
        }
    return {"limit": LIMIT, "records": results}


def _attempts(attempt: Any) -> dict[str, Any]:
    """The first attempt that converges within the limit for all of them, or the last to finish."""
    last: dict[str, Any] = {"converged": False}
    remaining = LIMIT
    for draws, accept in _ATTEMPTS:
        if (outcome := attempt(draws, accept, remaining)) is None:
            break
        elapsed, values, divergences = outcome
        last = {"seconds": elapsed, **chain_quality(values), "divergences": int(divergences)}
        last["converged"] &= bool(divergences <= DIVERGENT_SHARE * 4 * draws)
        remaining -= elapsed
        if last["converged"]:
            break
    return last


def _numpyro(target: Target, mode: np.ndarray, draws: int, accept: float, limit: float) -> Any:
    """NumPyro's own kernel on our density, with a dense metric, in four chains from the mode."""
    kernel = NUTS(
        potential_fn=lambda z: target.layout.potential(z, target.data),
        dense_mass=True,
        target_accept_prob=accept,
    )
    starts = [
        kernel.init(jax.random.key(k), _WARMUP, jax.numpy.asarray(mode), (), {}) for k in range(4)
    ]

    def step(state: Any, _: None) -> Any:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.diverging)

    advance = jax.jit(lambda state: jax.lax.scan(step, state, length=_CHUNK))
    advance(advance(starts[0])[0])
    begun = time.perf_counter()

    def chain(state: Any) -> list[Any]:
        chunks: list[Any] = []
        while len(chunks) * _CHUNK < _WARMUP + draws and time.perf_counter() - begun < limit:
            state, chunk = advance(state)
            chunks.append(jax.device_get(chunk))
        return chunks[_WARMUP // _CHUNK :]

    with ThreadPoolExecutor(4) as pool:
        chains = list(pool.map(chain, starts))
    if (elapsed := time.perf_counter() - begun) >= limit:
        return None
    z, diverging = (np.concatenate([chunk[k] for c in chains for chunk in c]) for k in range(2))
    parameters = target.instances(z)[0].parameters.values()
    return (
        elapsed,
        np.concatenate([p.reshape(4, draws, -1) for p in parameters], axis=2),
        diverging.sum(),
    )
