"""The short way from measured data to a posterior."""

import warnings
from collections.abc import Sequence
from typing import Any

from lti_core._base.arguments import Seed
from lti_core._fitting.problem import prepare
from lti_core._fitting.sample import sample
from lti_core._results.posterior import Posterior
from lti_core._results.verdict import FitWarning, diagnose
from lti_core.priors import PolePrior


def fit(
    u: Any,
    y: Any,
    order: int,
    delay: int | Sequence[int] = 0,
    dt: float = 1.0,
    seed: Seed = 0,
    *,
    prior: PolePrior | None = None,
    noise: str = "innovations",
    feedthrough: bool = False,
    initial: str | None = None,
    rest_input: Any = None,
    indices: tuple[int, ...] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    target_accept: float = 0.9,
    max_tree_depth: int = 10,
    progress: bool = True,
    method: str = "auto",
    max_seconds: float | None = None,
) -> Posterior:
    """Fit a stable linear model to measured data, and answer in the caller's units.

    The signals are scaled to unit spread, so units never change the answer. On that scale the
    priors are Gaussian with standard deviation 2 for the numerator, 5 for the operating point
    and 10 for the initial state, and half-normal with scale 1 for the noise. The model is a
    ``CanonicalModel`` in observer form, or in observability-index form for several outputs.
    If ``diagnostics`` finds a problem, a ``FitWarning`` says so.

    Args:
        u: The input, ``(T,)`` or ``(T, d_u)``; for several records, a list with one for each.
        y: The output, likewise. NaN is a missing value.
        order: The number of states.
        delay: Samples of delay beyond the one in the state equation; one number, or one for
            each input. Unless the system starts at rest, the first ``delay`` outputs are left
            out, since they depend on inputs from before the record.
        dt: The sampling interval.
        seed: An integer or a JAX key.
        prior: A prior on the poles, for one output; by default ``priors.UniformStable()``.
        noise: ``"innovations"`` models coloured noise, and ``"output-error"`` white
            measurement noise alone.
        feedthrough: Whether the delayed input reaches the output at once, through ``D``.
        initial: ``"unknown"`` infers each record's initial state, and ``"rest"`` says that the
            system began in its steady state. The default is ``"rest"`` if ``rest_input`` is
            given, and ``"unknown"`` if not.
        rest_input: The input at which the system rested; by default its first value.
        indices: For several outputs, how many states each contributes; see ``CanonicalModel``.
        chains: As in ``sample``.
        draws: As in ``sample``.
        warmup: As in ``sample``.
        target_accept: As in ``sample``, but higher by default.
        max_tree_depth: As in ``sample``.
        progress: As in ``sample``.
        method: As in ``sample``.
        max_seconds: As in ``sample``.
    """
    problem = prepare(
        u,
        y,
        order,
        delay=delay,
        dt=dt,
        prior=prior,
        noise=noise,
        feedthrough=feedthrough,
        initial=initial,
        rest_input=rest_input,
        indices=indices,
    )
    scaled = sample(
        problem.model,
        *zip(*problem.scaled, strict=True),
        seed=seed,
        chains=chains,
        draws=draws,
        warmup=warmup,
        target_accept=target_accept,
        max_tree_depth=max_tree_depth,
        progress=progress,
        method=method,
        max_seconds=max_seconds,
    )
    unscaled = problem.unscale(scaled)
    verdict = diagnose(unscaled)
    if not verdict.ok:
        warnings.warn(repr(verdict), FitWarning, stacklevel=2)
    return Posterior.judged(unscaled, verdict)
