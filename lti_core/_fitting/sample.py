"""Sample the posterior of a model that the caller states."""

from typing import Any

import jax
import numpy as np
from scipy import special

from lti_core._base.arguments import Seed, as_generator, as_records
from lti_core._base.progress import progress_bar
from lti_core._base.runtime import warn_once_if_slow
from lti_core._fitting.limits import as_settings, check_draws, check_size
from lti_core._inference.bridge import bridge_log_evidence
from lti_core._inference.chains import Run, run_nuts
from lti_core._inference.model import Model
from lti_core._inference.target import Target
from lti_core._results.assumptions import Assumptions
from lti_core._results.posterior import Posterior


def sample(
    model: Model,
    u: Any,
    y: Any,
    *,
    seed: Seed = 0,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    target_accept: float = 0.8,
    max_tree_depth: int = 10,
    progress: bool = True,
) -> Posterior:
    """Sample the posterior of ``model`` with NUTS, in the raw units of ``u`` and ``y``.

    A search from several starts finds the modes. Chains are shared among them by mass, and
    each adapts its step size and a dense metric. Check ``diagnostics`` on the result.

    Args:
        model: A ``CanonicalModel`` or a ``StandardModel``.
        u: The input, ``(T, d_u)``, or a list with one for each record.
        y: The output, ``(T, d_y)``, or a list of them. NaN is a missing value.
        seed: An integer or a JAX key.
        chains: How many chains to run.
        draws: Draws kept from each chain.
        warmup: Draws that each chain spends adapting.
        target_accept: The acceptance rate to adapt to; higher means smaller steps.
        max_tree_depth: A draw takes fewer than ``2**max_tree_depth`` gradients.
        progress: Show a progress bar once a run has taken ten seconds.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a CanonicalModel or a StandardModel, not {model!r}.")
    records = as_records(u, y, model.inputs, model.outputs)
    check_size(records, model.order)
    if all(np.isnan(y).all() for _, y in records):
        raise ValueError("y holds no observation: every value is NaN.")
    settings = as_settings(chains, draws, warmup, target_accept, max_tree_depth)
    rng = as_generator(seed)
    warn_once_if_slow()
    weights, parts = zip(*model._components(), strict=True)
    check_draws(model, len(records), len(parts) * int(chains) * settings.draws)
    total = len(parts) * chains * (warmup + draws)
    with progress_bar(total, "draw", progress) as bar:
        runs = [run_nuts(Target(part, records), chains, settings, rng, bar) for part in parts]
    return _as_posterior(runs, np.array(weights), rng)


def _as_posterior(runs: list[Run], weights: np.ndarray, rng: np.random.Generator) -> Posterior:
    chains, draws, size = runs[0].z.shape
    if len(runs) > 1:
        evidence = [bridge_log_evidence(r.target, r.z, r.statistics["lp"], rng)[0] for r in runs]
        weights = special.softmax(np.log(weights) + evidence)
    parts = []
    for run in runs:
        instances, log_prior = run.target.instances(run.z.reshape(-1, size))
        statistics = {name: value.ravel() for name, value in run.statistics.items()}
        parts.append((instances, {**statistics, "log_likelihood": statistics["lp"] - log_prior}))
    # Each draw comes from one part of a mixture, chosen by its posterior probability.
    choice = rng.choice(len(runs), chains * draws, p=weights), np.arange(chains * draws)
    (systems, parameters), statistics = jax.tree.map(lambda *x: np.stack(x)[choice], *parts)
    target = runs[0].target
    return Posterior(
        parameters=parameters,
        systems=systems,
        statistics=statistics,
        chains=chains,
        records=tuple(target.records),
        input_level=np.zeros(target.model.inputs),
        delay=(0,) * target.model.inputs,
        dt=1.0,
        rival_mass=float(weights @ [run.rival_mass for run in runs]),
        gradients=sum(run.gradients for run in runs),
        assumptions=assumptions_of(target.model),
    )


def assumptions_of(model: Model) -> Assumptions:
    """What the verdict needs to know of a model."""
    return Assumptions(
        identifiable=model.identifiable,
        feedthrough=model.feedthrough is not None,
        offset=model.offset is not None,
        at_rest=model._starts_at_rest,
    )
