"""Whether the input was logged late, or acts after another delay than the model's."""

import numpy as np

from lti_core._base.arguments import Records
from lti_core._base.regression import lagged
from lti_core._lab.checks.correlation import (
    CLEAR_PEAK,
    excerpt,
    prewhitened,
)
from lti_core._lab.checks.rough import LEAST_ROWS, Search, Shape, Trial
from lti_core._posterior.overview import Labels
from lti_core._posterior.residuals import Residuals, is_stepped
from lti_core._posterior.verdict import Finding

# A difference in BIC that decides between two explanations.
DECISIVE = 16.0


def _lags_like_a_plant(trial: Trial) -> bool:
    """Whether a step response builds up and stays. The inverse of a controller's fades."""
    if trial.shape.onset < -1:
        return bool(abs(trial.build_up * trial.numerator[0]) > 0.3 * np.abs(trial.numerator).max())
    return trial.build_up > 1.5


def _reacts_sooner(search: Search, rows: int) -> bool:
    """Whether the input answers the output's innovations this soon, as a controller does."""
    moves, shocks = prewhitened(search.u[:, search.which]), prewhitened(search.y)
    scale = np.sqrt(np.mean(moves**2) * np.sum(shocks**2)) + 1e-300
    *sooner, then = np.abs(moves @ lagged(shocks, range(rows + 1))) / scale
    return bool(max(sooner[:2]) > max(CLEAR_PEAK, 2 * then))


def _lead(search: Search) -> float:
    """The lead in BIC of a fit whose input was logged late; 0 unless that is believable."""
    reach, late = len(search.y) // 2, _late(search)
    if late.spiky or late.lead < 2:
        return 0.0
    if min(late.lead_over(search.fit(Shape(n, 0))) for n in (1, 2)) < DECISIVE / 2:
        return 0.0
    timely = search.best((1, 2), [0, *search.hints(1)], range(reach))
    margin = min(map(late.lead_over, (timely, search.fit(Shape(3, 0, True)))))
    if is_stepped(search.u[:, search.which]):
        # On a slow plant, a few early rows look much like a jump through D.
        return max(margin + 2 * (timely.shape[1:] == (0, True)), 0.0)
    # An input that its own past foretells, such as a sweep, turns a mere phase into a lead.
    if prewhitened(search.u[:, search.which]).std() < 0.01:
        return 0.0
    if not _lags_like_a_plant(late) or _reacts_sooner(search, late.lead - 1):
        return 0.0
    # Two rows is also how soon a controller acts, so it takes more to be sure.
    needed = DECISIVE + len(search.y) * (1.0 if late.lead == 2 else 0.02)
    return margin if margin > needed else 0.0


def _late(search: Search) -> Trial:
    # One row late is the same as feedthrough, so the search begins at two.
    # Among several inputs, one that may move far finds some place where it mends a rough fit.
    reach = len(search.y) // (2 if search.u.shape[1] == 1 else 10)
    return search.best((1, 2), [-2, *search.hints(-1)], range(-reach, -1))


def late_input(records: Records, labels: Labels, noise: list[float] | None = None) -> list[Finding]:
    """Whether an output answers an input before that input moves; a note, if in doubt.

    ``noise`` is what a sound model leaves of each output. A late input must leave clearly less.
    """
    k, rows = excerpt(records)
    u, y = (signal[rows] for signal in records[k])
    # One late input casts suspicion on the others, so only the clearest is named.
    searches, margins = [], []
    for i in np.flatnonzero(np.ptp(u, axis=0)).tolist():
        for j in np.flatnonzero(np.isfinite(y).sum(axis=0) >= LEAST_ROWS):
            searches.append(search := Search(u, y[:, j], i))
            margin = _lead(search)
            if margin and noise and 1.1 * search.scale * np.nanstd(_late(search).errors) > noise[j]:
                margin = 0.0
            margins.append(margin)
    if not any(margins):
        return []
    search = searches[np.argmax(margins)]
    late, sure = _late(search).lead, max(margins) > DECISIVE
    move = f"fit u[{late}:] against y[:-{late}]"
    if u.shape[1] > 1:
        move = f"move its column up by {late} rows, and drop the last {late} rows of all"
    text = (
        f"The output leads {labels.input(search.which)} by {'' if sure else 'about '}{late} "
        "samples: it responds before the input moves, so the input was probably logged late. "
        f"To align them, {move}."
    )
    if not sure:
        text += " If the log is right, the output jumps with the input: use feedthrough=True."
    return [Finding("lead", text, sure)]


def better_delay(residuals: Residuals, order: int, feedthrough: bool) -> list[Finding]:
    """For one input, the delay at which a rough fit clearly beats a model that has failed."""
    k, rows = excerpt(residuals.records)
    (u, y), delay = residuals.records[k], int(residuals.delays[0])
    search = Search(u[rows], y[rows, residuals.output], 0)
    now = search.fit(Shape(order, delay, feedthrough))
    best = search.best([order], [delay, 0, *search.hints(1)], range(max(len(search.y) // 2, 1)))
    # The rough fit at the present delay may be poor, so the real one must be beaten too.
    real = now._replace(errors=residuals.errors[k][rows] * residuals.noise_sd / search.scale)
    if best.shape == now.shape or best.spiky or min(map(best.lead_over, (now, real))) < DECISIVE:
        return []
    advice = f"delay={best.shape.delay}"
    if best.shape.feedthrough != feedthrough:
        advice += f", feedthrough={best.shape.feedthrough}"
    text = (
        f"{residuals.subject} are correlated with {residuals.labels.input(0)}, so the model misses "
        f"part of the response. Try {advice}: a rough fit with that is clearly better. Or use "
        "identify, which finds the order and the delay."
    )
    return [Finding("delay", text)]
