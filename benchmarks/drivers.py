"""NumPyro's public kernel of NUTS: its default cost, and our driver beside it."""

import functools
from typing import Any

import jax
import numpy as np
from numpyro.infer import NUTS

import lti_core as lti
from benchmarks.convergence import chain_quality
from lti_core._samplers.modes import find_modes
from lti_core._samplers.target import Target
from lti_studies import efficiency

_SYSTEMS, _LENGTH = 20, 400
_CHAINS, _WARMUP, _DRAWS = 4, 500, 1000


def measure() -> dict[str, list[dict[str, Any]]]:
    """For each driver, on the efficiency study: gradients, divergences, R-hat and ESS."""
    results: dict[str, list[dict[str, Any]]] = {"lti_core": [], "NumPyro": []}
    for system in range(_SYSTEMS):
        _, u, y = efficiency.data(system, _LENGTH)
        model = lti.CanonicalModel(2)
        ours = lti.sample(model, u, y, method="nuts", progress=False)
        target = Target(model, list(ours.records))
        mode = find_modes(target, np.random.default_rng(0))[0]
        results["lti_core"].append(
            _row(ours.parameters, ours.gradients, ours.statistics["diverging"])
        )
        results["NumPyro"].append(_public_row(target, mode.z, mode.root, _WARMUP, True))
    return results


def default_nuts(target: Target, mode: np.ndarray) -> dict[str, Any]:
    """The counts of NumPyro's defaults. Over dynamax they would be the same, many minutes later."""
    return _public_row(target, mode, np.eye(len(mode)), 1000, False)


def _public_row(target: Target, *start: Any) -> dict[str, Any]:
    z, steps, diverging = _public(target.layout, target.data, *start)
    parameters = target.instances(np.reshape(z, (-1, target.size)))[0].parameters
    return _row(parameters, steps + target.gradients, diverging)


def _row(parameters: dict[str, Any], gradients: Any, diverging: Any) -> dict[str, Any]:
    draws = np.dstack([np.reshape(p, (_CHAINS, _DRAWS, -1)) for p in parameters.values()])
    counts = {"gradients": int(gradients), "divergences": int(np.sum(diverging))}
    return chain_quality(draws) | counts


@functools.partial(jax.jit, static_argnums=(0, 4, 5))
def _public(layout: Any, data: Any, centre: Any, root: Any, warmup: int, dense: bool) -> Any:
    """Chains that begin at ``centre``, in the coordinates that ``root`` whitens."""
    kernel = NUTS(
        potential_fn=lambda w: layout.potential(centre + root @ w, data), dense_mass=dense
    )

    def step(state: Any, _: None) -> Any:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps, state.diverging)

    def chain(key: Any) -> Any:
        start = kernel.init(key, warmup, 0 * centre, (), {})
        return jax.lax.scan(step, start, length=warmup + _DRAWS)[1]

    white, steps, diverging = jax.lax.map(chain, jax.random.split(jax.random.key(0), _CHAINS))
    return centre + white[:, warmup:] @ root.T, steps.sum(), diverging[:, warmup:]
