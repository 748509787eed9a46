"""The verdict on a posterior that has already allowed for order, delay, drift and colour."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from lti_core._inference.structures.sampled import CLEAR_STRENGTH, Sampled
from lti_core._likelihood.disturbance import standardised_innovations
from lti_core._likelihood.ensemble import Ensemble
from lti_core._results.averaged import Averaged
from lti_core._results.delay_search import FAR_ECHO, echoes, surprises
from lti_core._results.finding import Finding, name_rows, percent
from lti_core._results.load_step import load_step
from lti_core._results.record_findings import record_findings
from lti_core._results.regression import explained, lagged_moments, misfit
from lti_core._results.verdict import Diagnostics

_LEVEL, _LAGS, _STRETCHES = 0.001, 20, 6
# Shares of the residuals' variance, and a ratio of their sizes, beyond which intervals move.
_COLOURED, _DRIVEN, _UNEVEN = 0.25, 0.05, 3.0
_MANY_WILD = 0.05
# Where to look for a draw to judge by, as shares of the draws that are likelier.
_RANKS = (0, 0.02, 0.1)
_IDLE_DRAWS, _IDLE_ROWS = 64, 20_000
# With less noise than this share of an output's reach, its residuals are only rounding.
_EXACT = 2e-6


def judge(
    result: Averaged,
    runs: Sequence[Sampled],
    clipped: list[np.ndarray],
    seconds: float,
    mended: bool,
    narrowed: bool,
) -> Diagnostics:
    """Findings on the record, on each output, and on the sampler, in that order."""
    # Rows at a limit were set aside, but the checks of the record must still see them.
    hidden = [mask & ~own for mask, own in zip(result.set_aside, clipped, strict=True)]
    used = [(u, np.where(m, np.nan, y)) for (u, y), m in zip(result.records, hidden, strict=True)]
    with np.errstate(all="ignore"):
        doubts = [
            _answer(result, j) + _residuals(result, j, narrowed, run.floor)
            for j, run in enumerate(runs)
        ]
        # Rough fits can mistake a slow plant for a late input. A good fit overrules them.
        sound = not any(f.serious and f.kind != "colour" for own in doubts for f in own)
        sound &= all(_explains_well(draws, len(used[0][0])) for draws in result.outputs)
        noise = [float(np.median(draws.sigma)) for draws in result.outputs] if sound else None
        found = record_findings(used, any(map(np.any, clipped)), noise)
        found = [f for f in found if f.kind != "lead" or f.serious]
        # A faulty record leaves traces that pass for other faults.
        faulty = any(finding.serious for finding in found)
        for j, run in enumerate(runs):
            found += _rows(result, j, hidden, run.wild, not mended) + doubts[j] * (not faulty)
            found += _floor(result, j, run.floor) + _shares(result, j, run)
    worst, least = max(run.r_hat for run in runs), min(run.ess for run in runs)
    if not all(run.converged for run in runs):
        text = (
            f"The chains have not converged: the sampler stopped at its budget of {seconds:g} "
            f"seconds, with R-hat {worst:.3f} and an ESS of {least:.0f}. Try a larger max_seconds, "
            "or narrow the choice of orders and delays."
        )
        found.append(Finding("sampler", text))
    problems, notes = (
        tuple(finding.text for finding in found if finding.serious == serious)
        for serious in (True, False)
    )
    return Diagnostics(problems, worst, least, 0, notes)


def _explains_well(draws: Ensemble, rows: int) -> bool:
    """Whether the inputs outweigh the innovations, with no jump through ``D``."""
    return bool(np.median(draws.strength) > rows / 2 and draws.D.any(axis=1).mean() < 0.5)


def _name(names: tuple[str, ...], k: int) -> str:
    return f"the {names[k]}" if names[k] in ("input", "output") else names[k]


def _rows(
    result: Averaged, j: int, hidden: list[np.ndarray], wild: list[np.ndarray], kept: bool
) -> list[Finding]:
    name, found, count = _name(result.labels.outputs, j), [], sum(map(np.sum, wild))
    seen = sum(np.isfinite(y[:, j]).sum() for _, y in result.records)
    if repeats := sum(np.sum(mask[:, j] & ~w) for mask, w in zip(hidden, wild, strict=True)):
        text = (
            f"The readings of {name} are held: each stands about {seen / (seen - repeats):.2g} "
            "times, so the sensor is slower than the log. Only the first of each was used."
        )
        found.append(Finding("held", text, False))
    if count:
        text = f"There are wild readings of {name} in {name_rows(wild)}. "
        text += "If the sensor failed there, set y to NaN." if kept else "They were set aside."
        found.append(Finding("outliers", text, bool(kept or count > _MANY_WILD * seen)))
    return found


def _floor(result: Averaged, j: int, floor: float) -> list[Finding]:
    text = (
        "The input leaves some frequencies empty, and the errors of "
        f"{_name(result.labels.outputs, j)} are smooth. So that the faintest frequencies do not "
        f"decide the fit, it allows for further white noise of sd {floor:.2g}, which the noise sd "
        "and all predictions include."
    )
    return [Finding("floor", text, False)] if floor else []


def _shares(result: Averaged, j: int, run: Sampled) -> list[Finding]:
    text = (
        f"The probabilities of the models for {_name(result.labels.outputs, j)} were still "
        "shifting when the gain and the noise had settled, so take them as rough. A second seed "
        "shows how rough."
    )
    return [Finding("shares", text, False)] if run.converged and run.flowing else []


def _answer(result: Averaged, j: int) -> list[Finding]:
    """Whether the inputs explain anything, and whether they fix the gain."""
    draws, labels = result.outputs[j], result.labels
    name, found = _name(labels.outputs, j), []
    if not labels.inputs:
        return []
    if np.median(draws.strength) < CLEAR_STRENGTH:
        text = (
            f"No input explains any of {name}: drift and noise alone fit as well, so the gain and "
            "the times mean nothing. Check the columns and any limit on the delay, or move the "
            "input further and more often."
        )
        return [Finding("idle", text)]
    idle = _idle_inputs(result, draws) if len(labels.inputs) > 1 else []
    for i in idle:
        text = (
            f"No effect of {labels.inputs[i]} on {name} can be told from zero, so its time "
            "constant and dead time mean nothing."
        )
        found.append(Finding("idle", text, False))
    if 0.05 < (chance := draws.integrates.mean()) < 0.95:
        text = (
            f"The record cannot tell whether {name} settles: it integrates, with an infinite gain, "
            f"in {chance:.0%} of the draws. A longer record with steps both ways would tell; if "
            "you know, pass integrator=True or False."
        )
        found.append(Finding("integrator", text, False))
    if chance < 0.5:
        found += _load(result, j)
        u, y = (np.vstack(signals) for signals in zip(*result.records, strict=True))
        low, middle, high = np.quantile(draws.dc_gain()[~draws.integrates], [0.05, 0.5, 0.95], 0)
        # Without the signals' own ratio, a gain that is known to be near zero would count.
        ratio = np.nanstd(y[:, j]) / np.sqrt(np.mean((u - result.input_level) ** 2, axis=0))
        vague = np.flatnonzero(high - low > np.maximum(np.abs(middle), ratio))
        for i in np.setdiff1d(vague, idle).astype(int).tolist():
            text = (
                f"The record hardly determines the gain from {_name(labels.inputs, i)} to {name}, "
                "as its interval shows. If you need it, hold the input until the output settles."
            )
            found.append(Finding("gain", text, False))
    return found


def _load(result: Averaged, j: int) -> list[Finding]:
    """Whether a single step test holds a change of load that the draws take for the response."""
    (u, y), draws = result.records[0], result.outputs[j]
    if len(result.records) > 1 or u.shape[1] > 1:
        return []
    y = np.where(result.set_aside[0], np.nan, y)[:, j]
    if (step := load_step(u[:, 0], y, float(np.median(draws.delay)))) is None:
        return []
    low, high = np.quantile(draws.dc_gain(), [0.025, 0.975], method="nearest")
    if low <= step.gain <= high:
        return []
    text = (
        f"From about row {step.row}, {_name(result.labels.outputs, j)} moves as if the load had "
        f"changed. If it did, the gain is about {step.gain:.3g}, which the interval misses. One "
        f"step cannot tell: keep to the first {step.row} rows, or repeat it in both directions."
    )
    return [Finding("jump", text)]


def _idle_inputs(result: Averaged, draws: Ensemble) -> list[int]:
    """Those whose part in the output differs more between draws than it does from nothing."""
    u = max((u for u, _ in result.records), key=len)[:_IDLE_ROWS] - result.input_level
    few, idle = draws.take(slice(None, None, max(len(draws.A) // _IDLE_DRAWS, 1))), []
    rest = few.simulate(0 * u, 0 * u[0])
    for i, only in enumerate(np.eye(u.shape[1])):
        moves = np.diff(few.simulate(u * only, 0 * u[0]) - rest)
        if np.sum(moves.mean(axis=0) ** 2) < np.sum(moves.var(axis=0)):
            idle.append(i)
    return idle


def _standardised(result: Averaged, j: int, draw: Ensemble, floor: float) -> list[np.ndarray]:
    """One draw's innovations over their standard deviations, for each record."""
    errors, rng = [], np.random.default_rng(0)
    for (u, y), mask in zip(result.records, result.set_aside, strict=True):
        v, before = (x - result.input_level for x in (u, result._ahead(draw, u)))
        error = np.where(mask, np.nan, y)[:, j] - draw.simulate(v, before)
        # The draw describes the output with its floor, and would find the bare one too smooth.
        errors.append(standardised_innovations(draw, error[0] + floor * rng.normal(size=len(y))))
    return errors


def _likely_draw(result: Averaged, j: int, floor: float) -> tuple[Ensemble, list[np.ndarray]]:
    """The likeliest draw whose innovations are as small as it claims, and those innovations.

    A draw does not keep its record's start. One that leaned on a vast transient, as a rare draw
    of many slow poles does, leaves errors that say nothing of the posterior.
    """
    draws, tried = result.outputs[j], []
    ranked = np.argsort(-draws.log_likelihood, kind="stable")
    for share in _RANKS:
        draw = draws.take([ranked[int(share * len(ranked))]])
        errors = _standardised(result, j, draw, floor)
        squares = np.concatenate([error[np.isfinite(error)] for error in errors]) ** 2
        excess = np.sum(squares - 1) / np.sqrt(2 * max(len(squares), 1))
        tried.append((excess, draw, errors))
        if excess < 2:
            break
    return min(tried, key=lambda trial: trial[0])[1:]


def _residuals(result: Averaged, j: int, narrowed: bool, floor: float) -> list[Finding]:
    """What a likely draw leaves: a missed response, colour, and uneven noise."""
    (draw, errors), inputs = _likely_draw(result, j, floor), len(result.input_level)
    pooled = np.concatenate(errors)
    pooled, level = pooled[np.isfinite(pooled)], _LEVEL / len(result.outputs)
    lags, rows = min(_LAGS, len(pooled) // (4 * (1 + inputs))), len(pooled)
    if not lags or draw.sigma[0] < _EXACT * draw.reach[0]:
        return []
    moments, found = np.zeros(()), []
    for (u, _), error in zip(result.records, errors, strict=True):
        terms = [(np.nan_to_num(error), range(lags + 1)), (np.ones(len(u)), range(1))]
        # A controller ties the input to the residual of its own row, so lag 0 is left out.
        for x, delay in zip((u - u.mean(axis=0)).T, draw.delay[0], strict=True):
            first = max(int(delay) - lags // 2, 1)
            terms.append((x, range(first, first + lags)))
        moments = moments + lagged_moments(terms, np.flatnonzero(np.isfinite(error)))
    alone, past, constant, every = (misfit(moments, k) for k in (0, lags, lags + 1, len(moments)))
    subject = f"The residuals of {_name(result.labels.outputs, j)}"
    remedy = (
        "Let identify choose the model, with no keywords; if it did, the" if narrowed else "The"
    )
    k = max(range(len(errors)), key=lambda k: len(errors[k]))
    for i, x in enumerate(result.records[k][0].T):
        size, lag = echoes(surprises(x), np.nan_to_num(errors[k]))[0] if np.ptp(x) else (0, 0)
        if (narrowed or inputs > 1) and size > FAR_ECHO and lag > draw.delay[0, i] + lags:
            text = (
                f"{subject} echo {_name(result.labels.inputs, i)} {lag} rows later, beyond the "
                f"delays that were allowed. Allow a delay of about {lag - 1}: for identify, "
                f"pass delays=range({lag + lags})."
            )
            return [Finding("delay", text)]
    if share := explained(constant, every, rows, level):
        text = f"{subject} are correlated with the input, which predicts {percent(share)} of their "
        text += f"variance, so the model misses part of the response. {remedy} plant may be "
        found.append(Finding("response", text + "nonlinear, or change with time.", share > _DRIVEN))
    if share := explained(alone, past, rows, level):
        text = (
            f"{subject} are autocorrelated: their past predicts {percent(share)} of their variance"
        )
        # By this factor, the variance of a slow answer is larger than the model believes.
        factor = 1 + 2 * moments[0, 1 : lags + 1].sum() / moments[0, 0]
        serious = share > _COLOURED or (share > _COLOURED / 5 and factor > 2)
        text += f", so the intervals cannot be trusted. {remedy} record may lack an input" * bool(
            serious
        )
        found.append(Finding("colour", text + ".", bool(serious)))
    return found + _uneven(pooled, subject, level)


def _uneven(errors: np.ndarray, subject: str, level: float) -> list[Finding]:
    """Kruskal and Wallis's test on the residuals' sizes in several stretches."""
    rows, count = len(errors), min(_STRETCHES, len(errors) // 20)
    if count < 2:
        return []
    stretch = np.arange(rows) * count // rows
    lengths, ranks = np.bincount(stretch), np.argsort(np.argsort(np.abs(errors)))
    means = np.bincount(stretch, ranks) / lengths - (rows - 1) / 2
    sizes = np.sqrt(np.bincount(stretch, errors**2) / lengths)
    ratio = sizes.max() / max(sizes.min(), 1e-3 * sizes.max())
    if (
        special.chdtrc(count - 1, 12 * lengths @ means**2 / (rows * (rows + 1))) > level
        or ratio < 1.5
    ):
        return []
    text = (
        f"{subject} change in size, by a factor of {ratio:.2g} over the record, and the intervals "
        "assume the average. To check, identify the quiet and the noisy rows apart, by setting y "
        "to NaN in the others."
    )
    return [Finding("variance", text, bool(sizes.max() ** 2 > _UNEVEN * np.mean(errors**2)))]
