"""The posterior of ``fit`` in Stan, through PyStan."""

import contextlib
import io
import re
import uuid
from pathlib import Path
from typing import Any

import httpstan.cache
import numpy as np
import stan

from benchmarks.timing import Spread, seconds, spread
from lti_core._base.convergence import bulk_ess
from lti_core._inference.modes import find_modes
from lti_core._inference.nuts import Settings, run_chain
from lti_core._inference.target import Target

_REPORTED = ("a", "b", "c", "level", "x0", "sigma")


def measure(target: Target, mode: np.ndarray, repeats: int) -> dict[str, Any]:
    """Build afresh, check the density against ours, and sample with chains begun at the mode."""
    u, y = (signal[:, 0] for signal in target.records[0])
    # A new comment keeps PyStan from finding an earlier build.
    code = f"{Path(__file__).with_name('innovations.stan').read_text()}// {uuid.uuid4()}"
    with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
        build, model = seconds(lambda: stan.build(code, data={"T": len(y), "u": u, "y": y}))
        try:
            point = mode + 0.1
            theirs = np.r_[model.log_prob(point.tolist()), model.grad_log_prob(point.tolist())]
            np.testing.assert_allclose(-theirs, np.r_[target.value_and_gradient(point)], rtol=1e-7)
            start = _start(model, mode)
            times, sizes = np.array([_sample(model, start) for _ in range(repeats)]).T
            gradients = _gradients_in_turn(model, start, target)
        finally:
            httpstan.cache.delete_model_directory(model.model_name)
    return {
        "first_seconds": build + times[0],
        "seconds": spread(times),
        "ess_per_second": spread(sizes / times),
        "sampler_gradient": gradients,
    }


def _start(model: Any, mode: np.ndarray) -> dict[str, Any]:
    values = iter(model.constrain_pars(mode.tolist()))
    return {
        name: [next(values) for _ in range(shape[0])] if shape else next(values)
        for name, shape in zip(model.param_names, model.dims, strict=True)
    }


def _sample(model: Any, start: dict[str, Any]) -> tuple[float, float]:
    elapsed, fit = seconds(lambda: model.sample(num_chains=4, num_samples=1000, init=[start] * 4))
    # PyStan interleaves the chains.
    draws = np.vstack([fit[name] for name in _REPORTED]).reshape(-1, 1000, 4).T
    return elapsed, float(bulk_ess(draws).min())


def _gradients_in_turn(model: Any, start: dict[str, Any], target: Target) -> dict[str, Spread]:
    """Seconds for each gradient of one chain, the sampler's own work included, in nine turns."""
    mode = find_modes(target, np.random.default_rng(0))[0]
    settings = Settings(draws=1000, warmup=100, target_accept=0.9, max_tree_depth=10)

    def ours(seed: int) -> float:
        elapsed, chain = seconds(lambda: run_chain(target, mode, settings, seed, int))
        return elapsed / (chain.warmup_gradients + chain.statistics["n_steps"].sum())

    def theirs() -> float:
        fit = model.sample(num_chains=1, num_warmup=200, num_samples=200, init=[start])
        # By Stan's own clock, so that PyStan's work does not count.
        sampling = re.search(rb"([0-9.]+) seconds \(Sampling\)", fit.stan_outputs[0])
        assert sampling is not None
        return float(sampling[1]) / fit["n_leapfrog__"].sum()

    ours(0)
    times = np.array([(ours(seed), theirs()) for seed in range(9)])
    return {"lti_core": spread(times[:, 0]), "stan": spread(times[:, 1])}
