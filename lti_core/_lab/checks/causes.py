"""What may have spoilt one output's residuals: outliers, a ripple, drift, or a wrong response."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lti_core._base.regression import lagged, residual
from lti_core._lab.checks.correlation import DECISIVE_PEAK, correlation_peaks, excerpt, prewhitened
from lti_core._lab.checks.scores import WAVES, ScoreTests
from lti_core._posterior.diagnosis import likely_draw, residuals_of
from lti_core._posterior.posterior import Posterior
from lti_core._posterior.residuals import LAGS, Residuals
from lti_core._posterior.verdict import Finding, name_rows, percent

# An outlier is so many times the usual size near it. Rounding and the like stay below this.
_OUTLYING, _NEIGHBOURS = 6.0, 41
# So many outliers in succession are a jump to another level.
_JUMP = 10
# Intervals that should be wider by less than this factor have not moved.
_WIDER = 1.25


class Suspect(NamedTuple):
    """A possible cause, and about twice the log-likelihood that mending it gains."""

    finding: Finding
    evidence: float


def outliers(posterior: Posterior, residuals: Residuals) -> list[Suspect]:
    """Readings far from their prediction. Each misleads the next, so it is left out in turn."""
    j, draw, tame = residuals.output, likely_draw(posterior), residuals.errors
    limits = [np.maximum(_OUTLYING * _usual_sizes(errors), 2.0) for errors in tame]
    masks = [np.zeros(len(errors), bool) for errors in tame]
    for _ in range(2 * _JUMP):
        large = [np.abs(errors) > limit for errors, limit in zip(tame, limits, strict=True)]
        if not any(map(np.any, large)):
            break
        records = []
        for (u, y), mask, rows in zip(residuals.records, masks, large, strict=True):
            mask |= rows & ~lagged(rows, range(1, 4)).any(axis=1)
            records.append((u, np.where(np.outer(mask, np.arange(y.shape[1]) == j), np.nan, y)))
        tame = residuals_of(replace(draw, records=tuple(records)))[j].errors
    if not any(map(np.any, masks)):
        return []
    kept, errors = ~np.concatenate(masks), np.concatenate(residuals.errors)
    # The draw has bent to suit the outliers, so its errors may be smaller with them than without.
    usual = min(np.nanmean(e[kept] ** 2) for e in (errors, np.concatenate(tame)))
    ratio, name = max(np.nanmean(errors**2) / usual, 1.0), residuals.labels.output(j)
    evidence = len(residuals.pooled) * np.log(ratio)
    jumps: list[Any] = [lagged(mask, range(0, -_JUMP, -1)).all(axis=1) for mask in masks]
    if any(map(np.any, jumps)):
        starts = [rows & ~lagged(rows, [1])[:, 0] for rows in jumps]
        text = (
            f"At {name_rows(starts)}, {name} jumps and does not come back. If the load changed or "
            "the sensor slipped there, cut the record at the jump, and fit the parts one by one."
        )
        return [Suspect(Finding("jump", text), evidence)]
    text = (
        f"There are outliers of {name} in {name_rows(masks)}. They make the noise look at least "
        f"{np.sqrt(ratio):.3g} times as large as it is. If the sensor failed there, set y to NaN."
    )
    return [Suspect(Finding("outliers", text, bool(ratio > _WIDER**2)), evidence)]


def _usual_sizes(errors: np.ndarray) -> np.ndarray:
    """A standard deviation for each sample that outliers do not raise, but a noisy stretch does."""
    seen, sizes = np.isfinite(errors), np.full(len(errors), np.inf)
    if seen.sum() > _NEIGHBOURS:
        values = np.abs(errors[seen])
        windows = sliding_window_view(values, _NEIGHBOURS)[:: _NEIGHBOURS // 8]
        middles = _NEIGHBOURS // 2 + _NEIGHBOURS // 8 * np.arange(len(windows))
        near = np.interp(np.arange(len(values)), middles, np.quantile(windows, 0.68, axis=1))
        sizes[seen] = np.maximum(near, np.quantile(values, 0.8) / 1.28)
    return sizes


def ripple(residuals: Residuals) -> list[Suspect]:
    """Whether one sinusoid holds most of what is predictable in the longest record's residuals."""
    errors = max(residuals.errors, key=len)
    seen, size = np.isfinite(errors), 16 * len(errors)
    rows, lowest = int(seen.sum()), 16 * 4
    if rows < 50:
        return []
    power = np.abs(np.fft.rfft(np.nan_to_num(errors), size))
    peak = lowest + int(np.argmax(power[lowest:-1]))
    left, middle, right = power[peak - 1 : peak + 2]
    between = np.clip((left - right) / min(left - 2 * middle + right, -1e-300) / 2, -0.5, 0.5)
    frequency = 2 * np.pi * (peak + between) / size
    angles = frequency * np.flatnonzero(seen)
    rest = residual(errors[seen], np.c_[np.sin(angles), np.cos(angles)])
    share = 1 - np.sum(rest**2) / np.sum(errors[seen] ** 2)
    chance = 2 * rows * (1 - share) ** (rows / 2 - 1)
    if not chance < residuals.level or share < 0.6 * residuals.coloured:
        return []
    text = (
        f"{residuals.subject} are autocorrelated: a ripple with a period of "
        f"{2 * np.pi / frequency:.4g} samples makes {percent(share)} of their variance. Add "
        f"np.sin(w * t) and np.cos(w * t) as inputs, where t counts the samples and w = "
        f"{frequency:.{len(str(rows)) + 2}f}."
    )
    # Its amplitude, its phase and the search for its frequency gain about 12 by chance.
    return [Suspect(Finding("ripple", text, bool(share > 0.05)), -rows * np.log(1 - share) - 12)]


def peaks(residuals: Residuals, sign: int = 1) -> list[tuple[float, int]]:
    """For each input, the size and lag at which the residuals best follow it, or precede it."""
    k, rows = excerpt(residuals.records)
    u, errors = residuals.records[k][0][rows], np.nan_to_num(residuals.errors[k][rows])
    return [correlation_peaks(prewhitened(x), errors, sign)[0] for x in u.T]


def long_delay(residuals: Residuals) -> list[Suspect]:
    """Whether the residuals follow an input much later than the model lets it act."""
    # After a single move of the input, any later disturbance would make such a peak.
    found, moves = [], np.hstack([np.diff(u.T) != 0 for u, _ in residuals.records]).sum(axis=1)
    for i, (size, lag) in enumerate(peaks(residuals)):
        if moves[i] > 1 and size > DECISIVE_PEAK and lag > residuals.delays[i] + LAGS // 2:
            text = (
                f"{residuals.subject} are correlated with {residuals.labels.input(i)} of {lag} "
                f"samples before, so the model misses part of the response. The delay may be about "
                f"{lag - 1}; identify considers it if you pass delays=range({lag + LAGS})."
            )
            found.append(Suspect(Finding("delay", text), size**2))
    return found


def drift(residuals: Residuals, tests: ScoreTests) -> list[Suspect]:
    """Whether a ramp, or a few slow waves, in each record would explain the residuals."""
    found = []
    for waves in (1, 3, WAVES):
        effect = tests.drift(waves)
        # A ramp that would move the answer far is worth a warning on less proof.
        if effect.chance < residuals.level * (10 if waves == 1 and effect.shift > 3 else 1):
            found.append(effect)
    if not found:
        return []
    effect = max(found, key=lambda effect: effect.evidence)
    wider = f", and makes its interval {effect.widening:.1f} times as wide"
    text = (
        f"The level of {residuals.labels.output(residuals.output)} drifts: allowing for that "
        f"shifts the answer by {effect.shift:.1f} standard deviations"
        f"{wider if effect.widening > _WIDER else ''}. Try drift=True. If nothing can drift, the "
        "plant has a mode that this order, or the prior, rules out."
    )
    serious = effect.shift > 1 or effect.widening > _WIDER
    return [Suspect(Finding("drift", text, bool(serious)), effect.evidence)]


def wrong_response(residuals: Residuals, tests: ScoreTests, remedy: str) -> list[Suspect]:
    """Whether another delay or further lags would explain the residuals."""
    level = residuals.level**residuals.inflation
    if not (effects := [effect for effect in tests.response if effect.chance < level]):
        return []
    text = f"{residuals.subject} are correlated with the input"
    if max(effect.shift for effect in effects) > 1:
        finding = Finding("response", f"{text}, so the model misses part of the response. {remedy}")
    else:
        finding = Finding("response", f"{text}, but too weakly to move the intervals.", False)
    return [Suspect(finding, max(effect.evidence for effect in effects))]
