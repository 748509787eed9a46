"""The verdict on a fit to measured data, whichever engine made it.

Any fault leaves traces that pass for other faults, and their advice would mislead. So the checks
go from the sensor to the experiment, the model and the sampler, and a cause hides its symptoms.
"""

import numpy as np

from lti_core._lab.checks import answers, causality, causes, sensor
from lti_core._lab.checks.correlation import CLEAR_PEAK
from lti_core._lab.checks.feedback import feedback
from lti_core._lab.checks.scores import ScoreTests, score_tests
from lti_core._lab.checks.slow_sensor import slow_sensor
from lti_core._posterior import diagnosis
from lti_core._posterior.posterior import Posterior
from lti_core._posterior.residuals import LEVEL, Residuals
from lti_core._posterior.result import Result
from lti_core._posterior.verdict import Diagnostics, Finding, Sampling, any_serious, verdict

_REMEDY = (
    "Try identify, which finds the order, the delay and the noise model. If it objects too, the "
    "plant may be nonlinear, or the record may lack an input."
)
# What each kind of problem also brings about, and so hides.
_SYMPTOMS = {
    "delay": ("stability", "spare", "no dynamics", "idle", "gain"),
    "outliers": ("spare", "no dynamics", "idle", "gain"),
    "response": ("spare",),
    "no dynamics": ("idle", "gain"),
    "stability": ("drift", "gain"),
    "prior": ("drift", "response"),
}
# Beyond this order the rough fits are slow, and too often stuck to be worth quoting.
_HIGHEST_SEARCHED = 6


def judge_model(posterior: Posterior, sampling: Sampling | None = None) -> Diagnostics:
    with np.errstate(all="ignore"):
        residuals = diagnosis.residuals_of(posterior)
        found = findings(posterior, residuals, _REMEDY, bool(posterior.systems.D.any()))
    return verdict(found, sampling or diagnosis.sampling_of(posterior))


def findings(
    result: Result, residuals: list[Residuals], remedy: str, feedthrough: bool
) -> list[Finding]:
    """``remedy`` is the advice for a poor model; the caller may have asked for ``feedthrough``."""
    records, labels = list(residuals[0].records), result.labels
    # An average over models has allowed for much that a single one can only be told of.
    single = result if isinstance(result, Posterior) else None
    found = [finding for own in residuals for finding in sensor.wrapping(own)]
    for own in residuals:
        found += slow_sensor(records, labels, own.output)
    found = found or sensor.clipping(records, labels, not single)
    if not any_serious(found):
        fit = _Fit(result, single, residuals, remedy)
        found += fit.experiment(feedthrough) or fit.model()
    elif not single:
        found += feedback(records, labels, feedthrough)
    return found


class _Fit:
    """What the checks of the experiment and of the model share."""

    def __init__(
        self, result: Result, single: Posterior | None, residuals: list[Residuals], remedy: str
    ) -> None:
        self.result, self.single, self.residuals, self.remedy = result, single, residuals, remedy
        self.tests: list[ScoreTests | None] = [None] * len(residuals)
        if single and single.delay and single.systems.order <= diagnosis.MOST_FILTERED_STATES:
            self.tests = score_tests(single)
        self.idle = [answers.idle_inputs(result, own.output) for own in residuals]
        self.left = [finding for own in residuals if own.testable for finding in self._left(own)]

    def experiment(self, feedthrough: bool) -> list[Finding]:
        """An input that was logged late, or that a controller moved."""
        records, labels = list(self.residuals[0].records), self.result.labels
        few = self.result._thinned(100)
        direct = any(few._plants(own.output).D.any(axis=1).mean() > 0.5 for own in self.residuals)
        loop = feedback(records, labels, feedthrough)
        failed = any_serious([finding for finding in self.left if finding.kind != "colour"])
        poor = failed or direct or any(idle.all() for idle in self.idle)
        # The search for a late input is slow, so it waits for a reason.
        if not (loop or poor or any(map(self._is_doubtful, self.residuals))):
            return []
        # Rough fits can mistake a slow plant for a late input. A good fit overrules them.
        noise = None if poor else [own.noise_sd for own in self.residuals]
        late = causality.late_input(records, labels, noise)
        if any_serious(late) or (late and failed and not loop):
            return [finding._replace(serious=True) for finding in late]
        return loop

    def model(self) -> list[Finding]:
        """What the model fails to explain, and what the record fails to determine."""
        found = []
        for j, idle in enumerate(self.idle):
            found += answers.no_effect(self.result, j, idle)
        found += self.left
        if self.single:
            found = diagnosis.identifiability_of(self.single) + found
            found = self._wrong_delay(self.single, found) or found
        kinds = {finding.kind for finding in found if finding.serious}
        hidden = {symptom for kind in kinds for symptom in _SYMPTOMS.get(kind, ())}
        found = [finding for finding in found if finding.kind not in hidden]
        if "gain" in hidden:
            return found
        gains = self.result._dc_gain()
        stable = np.median(np.abs(self.result._stable_poles()).max(axis=1, initial=0)) < 1
        for j, idle in enumerate(self.idle):
            found += answers.vague_gains(self.result, j, gains[:, j], idle)
            settles = stable and np.isinf(gains[:, j]).any(axis=1).mean() < 0.5
            if settles and not any_serious(found):
                found += answers.load_step(self.residuals[j], gains[:, j])
        return found

    def _wrong_delay(self, single: Posterior, found: list[Finding]) -> list[Finding]:
        """A wrong delay can cause any of the findings, so a rough fit at others comes first."""
        is_small = single.systems.D[0].size == 1 and single._order <= _HIGHEST_SEARCHED
        if not (is_small and any_serious(found) and self.residuals[0].testable):
            return []
        feedthrough = bool(single.systems.D.any())
        return causality.better_delay(self.residuals[0], single._order, feedthrough)

    def _is_doubtful(self, residuals: Residuals) -> bool:
        if not residuals.testable:
            return False
        tests = self.tests[residuals.output]
        if residuals.driven or residuals.coloured:
            return True
        if tests and min(effect.chance for effect in tests.response) < 10 * LEVEL:
            return True
        return any(size > CLEAR_PEAK - 0.5 for size, _ in causes.peaks(residuals, sign=-1))

    def _left(self, residuals: Residuals) -> list[Finding]:
        """The cause that explains most of one output's residuals; failing that, their symptoms."""
        suspects, rows = causes.long_delay(residuals), len(residuals.pooled)
        symptoms = residuals.findings(self.remedy)
        if tests := self.tests[residuals.output]:
            suspects += causes.wrong_response(residuals, tests, self.remedy)
            # To a model of white noise, any slow colour looks like drift.
            colour = 0 if len(tests.columns) > 1 else -rows * np.log(1 - residuals.coloured)
            suspects += [own for own in causes.drift(residuals, tests) if own.evidence > colour]
        if self.single:
            suspects += causes.ripple(residuals)
        if residuals.inflation > 1:
            needed = causality.DECISIVE * residuals.inflation
            suspects = [suspect for suspect in suspects if suspect.evidence > needed]
        if self.single:
            suspects += causes.outliers(self.single, residuals)
        if not (serious := [suspect for suspect in suspects if suspect.finding.serious]):
            said = {finding.kind for finding in symptoms}
            return [finding for finding, _ in suspects if finding.kind not in said] + symptoms
        missed = [f for f in symptoms if f.kind == "response" and f.serious]
        if missed and all(suspect.finding.kind != "response" for suspect in serious):
            serious.append(causes.Suspect(missed[0], -rows * np.log(1 - residuals.driven)))
        serious.sort(key=lambda suspect: -suspect.evidence)
        needed = serious[0].evidence - causality.DECISIVE
        return [finding for finding, evidence in serious if evidence > needed]
