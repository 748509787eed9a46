"""From the sampler's outcome to a result with its verdict."""

from dataclasses import replace

import numpy as np

from lti_core._base.convergence import Mixing
from lti_core._lab.averaging.results.assembly import assembled
from lti_core._lab.averaging.results.curve import curvature
from lti_core._lab.averaging.results.disturbance import standardised_innovations
from lti_core._lab.averaging.results.draws import OutputDraws, resonances
from lti_core._lab.averaging.results.identification import Identification
from lti_core._lab.averaging.results.outcome import Outcome
from lti_core._lab.averaging.results.withheld import Withheld, undetermined_gains
from lti_core._lab.checks.slow_sensor import slow_sensor
from lti_core._lab.checks.verdict import findings, judge_model
from lti_core._posterior.diagnosis import Assumptions
from lti_core._posterior.posterior import Posterior
from lti_core._posterior.residuals import Residuals
from lti_core._posterior.verdict import Finding, Sampling, any_serious, name_rows, verdict
from lti_core.priors import PolePrior

# With one of these problems, the model describes something other than the plant.
_FATAL = ("feedback", "lead", "wrap", "load", "modes")
# A curve is a problem if the slope at either end differs from the average by this share.
_MANY_OUTLIERS, _BENT = 0.05, 0.5
# Where to look for a draw to judge by, as shares of the draws that are likelier.
_RANKS = (0, 0.02, 0.1)
# In standard errors, the excess of a draw's squared innovations that chance explains.
_CHANCE_EXCESS = 2


def identification(outcome: Outcome, narrowed: bool, feedthrough: bool) -> Identification:
    """The result of ``identify``, whose caller may have narrowed it, or asked for feedthrough."""
    runs, sampling = outcome.runs, _sampling(outcome)
    result = Identification(
        records=tuple(outcome.records),
        set_aside=tuple(outcome.set_aside),
        input_level=outcome.input_level,
        rested=outcome.rested,
        dt=outcome.dt,
        labels=outcome.labels,
        outputs=tuple(run.draws for run in runs),
        diagnostics=verdict([], sampling),
        likeliest=tuple(run.best for run in runs),
        candidates=tuple(run.candidates for run in runs),
        evaluations=outcome.evaluations,
        limits=Withheld((("",) * len(outcome.labels.inputs),) * len(runs), (None,) * len(runs)),
    )
    remedy = "The plant may be nonlinear or change with time, or the record may lack an input."
    if narrowed:
        remedy = f"First let identify choose the model, with no keywords. {remedy}"
    with np.errstate(all="ignore"):
        judged = [_residuals(result, outcome, j) for j in range(len(runs))]
        notes = [finding for j in range(len(runs)) for finding in _preparation(outcome, j)]
        if found := _resonances(outcome):
            remedy = "Try fit_modes."
        if not any_serious(found):
            found = findings(result, [own for own, _ in judged], remedy, feedthrough) + found
        limits, found = _withheld(outcome, found)
        curves = [
            curvature(outcome.records, draw, own.errors, len(result)) * [not c for c in causes]
            for (own, draw), causes in zip(judged, limits.causes, strict=True)
        ]
    outputs = [draws._replace(curve=own) for draws, own in zip(result.outputs, curves, strict=True)]
    found = [*_curves(curves, result), *found, *notes]
    diagnostics = verdict(found, sampling)
    if fatal := _fatal(found):
        # Nothing is returned, so all else that might be said of it is beside the point.
        diagnostics = replace(diagnostics, problems=tuple(fatal), notes=())
    return replace(result, outputs=tuple(outputs), diagnostics=diagnostics, limits=limits)


def _fatal(found: list[Finding]) -> list[str]:
    return [finding.text for finding in found if finding.serious and finding.kind in _FATAL]


def _withheld(outcome: Outcome, found: list[Finding]) -> tuple[Withheld, list[Finding]]:
    """What the record does not determine, and the findings with the causes of that among them."""
    inputs, outputs = map(len, outcome.labels[:2])
    if (fatal := _fatal(found)) or not inputs:
        return Withheld((tuple(fatal[:1] * inputs),) * outputs, (None,) * outputs), found
    models = tuple(run.model.reference for run in outcome.runs)
    causes, unknown = [], list[Finding]()
    for j, model in enumerate(models):
        own = undetermined_gains(model, outcome.labels, j) if model else [None] * inputs
        causes.append(tuple(finding.text if finding else "" for finding in own))
        unknown += filter(None, own)
    # These rest on the very figures that are withheld.
    found = [own for own in found if not unknown or own.kind not in ("idle", "gain", "integrator")]
    return Withheld(tuple(causes), models), unknown + found


def _curves(curves: list[np.ndarray], result: Identification) -> list[Finding]:
    found, labels = [], result.labels
    for j, i in np.argwhere(weights := np.median(curves, axis=1)).tolist():
        text = (
            f"The effect of {labels.input(i)} on {labels.output(j)} is curved: the gain is about "
            f"{1 - weights[j, i]:.2g} times its average at the lowest input, and "
            f"{1 + weights[j, i]:.2g} times at the highest. The table, the responses and best give "
            "the average; simulate, predict and forecast follow the curve. For a controller, "
            "record small moves about its operating point."
        )
        found.append(Finding("curve", text, bool(abs(weights[j, i]) > _BENT)))
    return found


def single_model(outcome: Outcome, chains: int, prior: PolePrior | None) -> Posterior:
    """The result of ``fit``, whose draws share their order; ``prior`` is the caller's."""
    outputs = [run.draws if outcome.labels.inputs else run.best for run in outcome.runs]
    records, level, dt = outcome.records, outcome.input_level, outcome.dt
    assumptions = Assumptions(at_rest=outcome.rested, prior=prior and prior.in_steps_of(dt))
    posterior = assembled(outputs, records, level, dt, chains, outcome.evaluations)
    posterior = replace(posterior, assumptions=assumptions, names=outcome.labels)
    return posterior._with_verdict(judge_model(posterior, _sampling(outcome)))


def _sampling(outcome: Outcome) -> Sampling:
    """The worst of each figure among the outputs, each of which had two groups of chains."""
    r_hat, bulk_ess, tail_ess = zip(*(run.convergence.mixing for run in outcome.runs), strict=True)
    converged = all(run.convergence.reached for run in outcome.runs)
    worst, total = Mixing(max(r_hat), min(bulk_ess), min(tail_ess)), len(outcome.runs[0].draws.A)
    return Sampling(worst, 2, total, stopped_after=None if converged else outcome.seconds)


def _residuals(result: Identification, outcome: Outcome, j: int) -> tuple[Residuals, OutputDraws]:
    """Those of the likeliest draw whose innovations are as small as it claims; and that draw.

    A draw does not keep its record's start. One that leaned on a vast transient, as a rare draw
    of many slow poles does, leaves errors that say nothing of the posterior.
    """
    draws, tried = result._without_idle_delays(j, result.outputs[j]), []
    ranked = np.argsort(-draws.log_likelihood, kind="stable")
    for share in _RANKS:
        row = [ranked[int(share * len(ranked))]]
        draw, prompt = result.outputs[j].take(row), draws.take(row)
        errors = [standardised_innovations(prompt, e) for e in _errors(result, outcome, j, draw)]
        squares = np.concatenate([error[np.isfinite(error)] for error in errors]) ** 2
        excess = np.sum(squares - 1) / np.sqrt(2 * max(len(squares), 1))
        tried.append((excess, draw, errors))
        if excess < _CHANCE_EXCESS:
            break
    _, draw, errors = min(tried, key=lambda trial: trial[0])
    # Clipped readings were set aside, but the checks of the sensor must still see them.
    parts = zip(outcome.records, outcome.set_aside, outcome.clipped, strict=True)
    records = tuple((u, np.where(aside & ~clipped, np.nan, y)) for (u, y), aside, clipped in parts)
    return Residuals(errors, float(draw.sigma[0]), records, draw.delay[0], result.labels, j), draw


def _errors(
    result: Identification, outcome: Outcome, j: int, draw: OutputDraws
) -> list[np.ndarray]:
    """For each record, what one draw's response leaves of the samples that were fitted."""
    model, errors, rng = outcome.runs[j].model, [], np.random.default_rng(0)
    for u, y in model.used:
        v, before = (x - result.input_level for x in (u, result._ahead(draw, u)))
        # The draw describes the output with its floor, and would find the bare one too smooth.
        floor = model.noise_floor * rng.normal(size=len(y))
        errors.append(y + floor - draw.simulate(v, before)[0])
    return errors


def _resonances(outcome: Outcome) -> list[Finding]:
    """Whether an output has several lightly damped modes, for which ``fit_modes`` is made."""
    if not outcome.labels.inputs:
        return []
    count = max(resonances(run.best.poles[:, :-2]) for run in outcome.runs)
    too_many_modes = any(run.model.too_many_modes for run in outcome.runs)
    # On a slow machine the search may stop before it has found that the modes are too many.
    # A run on nothing but feedback was stopped on purpose.
    late = [run for run in outcome.runs if not (run.convergence.reached or run.model.only_feedback)]
    if count and not too_many_modes and any(run.model.trails_arx(run.draws) for run in late):
        text = (
            "The plant is resonant, and when the time ran out the fit was still far worse than a "
            "long ARX model. Either ten poles are too few for it, and you should use fit_modes, "
            "or the search needs a larger max_seconds."
        )
        return [Finding("modes", text)]
    if not too_many_modes and count < 2:
        return []
    text = (
        f"The plant has at least {count:.0f} lightly damped modes, and "
        f"{'ten poles are too few for it' if too_many_modes else 'identify holds only a few'}. "
        "For a resonant structure use fit_modes, which finds each mode's frequency and damping."
    )
    return [Finding("modes", text, too_many_modes)]


def _preparation(outcome: Outcome, j: int) -> list[Finding]:
    """What was done to one output's data and likelihood, and how far its run had settled."""
    run, name = outcome.runs[j], outcome.labels.output(j)
    found = slow_sensor(outcome.records, outcome.labels, j, set_aside=True)
    if run.model.false_feedthrough:
        text = (
            f"An input moves against {name} within the same sample, as a controller would move it. "
            "So the model has no feedthrough. If no controller ran, pass feedthrough=True."
        )
        found.append(Finding("loop", text, False))
    if count := sum(map(np.sum, run.model.outliers)):
        seen = sum(np.isfinite(y[:, j]).sum() for _, y in outcome.records)
        text = (
            f"There are outliers of {name} in {name_rows(run.model.outliers)}. They were set aside."
        )
        found.append(Finding("outliers", text, bool(count > _MANY_OUTLIERS * seen)))
    if run.model.noise_floor:
        text = (
            f"The input leaves some frequencies unexcited, and the errors of {name} are smooth. So "
            "that barely excited frequencies do not dominate the likelihood, the model has a noise "
            f"floor with sd {run.model.noise_floor:.2g}, which the noise sd and all predictions "
            "include."
        )
        found.append(Finding("floor", text, False))
    if run.convergence.reached and run.convergence.rough:
        text = (
            f"The two runs for {name} agree on the figures, but had not settled the probabilities "
            "of the models, so take those as rough."
        )
        found.append(Finding("shares", text, False))
    return found
