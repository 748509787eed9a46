"""Whether the input causes the output: it may have been logged late, or be a controller's.

Rough fits by prediction error, of milliseconds each, tell these apart. No interval rests on them.
"""

from collections.abc import Iterable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from lti_core._base.arguments import Records
from lti_core._base.regression import explained, interpolated, lagged, misfit
from lti_core._lab.checks.correlation import (
    CLEAR_PEAK,
    correlation_peaks,
    excerpt,
    prewhitened,
    standardised,
)
from lti_core._posterior.overview import Labels
from lti_core._posterior.residuals import Residuals, is_stepped, resolution
from lti_core._posterior.verdict import Finding, percent

_NOISE_LAGS, _RUN_IN, _ROUNDS, _STRIDES = 10, 3, 4, (4, 1)


class Shape(NamedTuple):
    """What a search varies; the delay may be negative."""

    order: int
    delay: int
    feedthrough: bool = False

    @property
    def onset(self) -> int:
        """How many samples after a move of the input the output first responds."""
        return self.delay + 1 - self.feedthrough


class Trial(NamedTuple):
    """A rough fit: its one-step errors, NaN where it has none, and its transfer function."""

    shape: Shape
    errors: np.ndarray
    numerator: np.ndarray
    denominator: np.ndarray

    @property
    def lead(self) -> int:
        """By how many samples the input is late, if a small first term is put down to chance."""
        terms = np.abs(self.numerator)
        return 1 - self.shape.onset - int(terms[0] < 0.1 * terms.max())

    @property
    def spiky(self) -> bool:
        """Whether a few samples hold so much of the misfit that they may have chosen the shape."""
        squares = np.sort(self.errors[np.isfinite(self.errors)] ** 2)
        return bool(len(squares) > 30 and squares[-5:].sum() > squares[:-5].sum())

    def lead_over(self, other: "Trial") -> float:
        """How far its BIC is below the other's, on the samples that both predict."""
        both = np.isfinite(self.errors + other.errors)
        if not both.any():
            return 0.0
        ours, theirs = (np.mean(trial.errors[both] ** 2) + 1e-14 for trial in (self, other))
        extra = 2 * (self.shape.order - other.shape.order)
        extra += self.shape.feedthrough - other.shape.feedthrough
        # A fit that had fewer rows to please suits them better by chance.
        spared = np.isnan(self.errors).sum() - np.isnan(other.errors).sum()
        return float(both.sum() * np.log(theirs / ours) - extra * np.log(both.sum()) - spared / 8)


def best_of(trials: list[Trial]) -> Trial:
    """The trial of least BIC; the earlier one wins a tie."""
    return reduce(lambda best, other: other if other.lead_over(best) > 0 else best, trials)


class Search:
    """Fits of ``y``, ``(T,)``, in which only input ``which`` has a delay, and that varies."""

    def __init__(self, u: np.ndarray, y: np.ndarray, which: int) -> None:
        scaled = standardised(u)
        self.u, self.which = scaled - scaled[0], which
        self.y, self.seen = standardised(y[:, None])[:, 0], np.isfinite(y)
        self.scale = interpolated(y[:, None]).std()
        self.noise_lags = min(_NOISE_LAGS, len(y) // 20) if self.seen.mean() > 0.9 else 0
        self._trials: dict[Shape, Trial] = {}

    def hints(self, sign: int) -> list[int]:
        """Delays, of this sign, at which the output seems to answer the input."""
        cause = prewhitened(self.u[:, self.which])
        return [lag - 1 for _, lag in correlation_peaks(cause, prewhitened(self.y), sign)]

    def best(self, orders: Iterable[int], starts: list[int], allowed: range) -> Trial:
        """The best fit of these orders that a climb from the given delays reaches."""
        found: list[Trial] = []
        # Under a few slow steps the correlations say little, but the valley is wide.
        far = max(allowed[0], allowed[-1], key=abs)
        starts = [*starts, far // 16, far // 8, far // 4, far // 2]
        for order in orders:
            found.append(self._climb(order, starts, allowed))
            starts = [found[0].shape.delay, *starts[:-4][:4]]
        return best_of(found)

    def _climb(self, order: int, starts: list[int], allowed: range) -> Trial:
        """Climb from the best of some delays, and then see whether feedthrough helps."""

        def among(shapes: list[Shape]) -> Trial:
            return best_of([self.fit(shape) for shape in shapes if shape.delay in allowed])

        starts = [min(max(delay, allowed[0]), allowed[-1]) for delay in starts]
        delay = among([Shape(order, delay) for delay in starts]).shape.delay
        for stride in _STRIDES:
            visited = set()
            while delay not in visited:
                visited.add(delay)
                near = [Shape(order, delay + step) for step in (0, -stride, stride)]
                delay = among(near).shape.delay
        return among([Shape(order, delay), *(Shape(order, delay + k, True) for k in (0, 1))])

    def fit(self, shape: Shape) -> Trial:
        """A transfer function with an offset, a free start and autoregressive noise."""
        if shape not in self._trials:
            self._trials[shape] = self._fit(shape)
        return self._trials[shape]

    def _columns(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """What drives the difference equation, the searched input first; and the usable samples."""
        usable, time, columns = self.seen.copy(), np.arange(len(self.y)), []
        for i in sorted(range(self.u.shape[1]), key=lambda i: i != self.which):
            delay = shape.delay if i == self.which else 0
            lags = delay + np.arange(not shape.feedthrough, shape.order + 1)
            columns.append(self.u[np.clip(time[:, None] - lags, 0, len(time) - 1), i])
            # Outside the record the input is unknown, unless this is a test with one step.
            if np.count_nonzero(np.diff(self.u[:, i])) > 1:
                usable &= (delay <= time) & (time < len(time) + delay)
        start = time[:, None] == int(np.argmax(usable)) + np.arange(shape.order)
        return np.column_stack([*columns, np.ones(len(time)), start]), usable

    def _fit(self, shape: Shape) -> Trial:
        from scipy import signal  # its import would outlast a quick fit

        filtered = partial(signal.lfilter, axis=0)
        columns, usable = self._columns(shape)
        first, n, p = int(np.argmax(usable)), shape.order, self.noise_lags
        columns, y, usable = columns[first:], self.y[first:], usable[first:]
        run_in = min(p, _RUN_IN)
        used = np.convolve(usable, np.ones(run_in + 1))[: len(y)] > run_in
        poles, white, least = np.r_[1, -0.9, np.zeros(n - 1)], np.ones(1), np.inf
        best = Trial(shape, np.full(len(self.y), np.nan), np.zeros(1), np.ones(1))
        if used.sum() < 2 * (columns.shape[1] + n + p):
            return best

        def solve(target: np.ndarray, table: np.ndarray) -> np.ndarray:
            return np.linalg.lstsq(table[used], target[used], rcond=1e-12)[0]

        # Steiglitz and McBride's iteration finds the valley, and Gauss-Newton steps descend it.
        for turn in range(2 * _ROUNDS):
            responses = filtered([1], poles, columns)
            whitened, target = filtered(white, [1], responses), filtered(white, [1], y)
            weights = solve(target, whitened)
            errors, model = target - whitened @ weights, responses @ weights
            if (size := np.mean(errors[used] ** 2)) < least:
                padded = np.r_[np.full(first, np.nan), np.where(used, errors, np.nan)]
                least, best = size, Trial(shape, padded, weights[: n + shape.feedthrough], poles)
            descending = turn >= _ROUNDS - 1
            slopes = lagged(filtered(white, poles, model if descending else y), range(1, n + 1))
            poles = _stable(poles + np.r_[0, solve(target, np.c_[-slopes, whitened])[:n]])
            if descending and p:
                white = np.r_[1, -solve(y - model, lagged(y - model, range(1, p + 1)))]
        return best


def _stable(polynomial: np.ndarray) -> np.ndarray:
    roots = np.roots(polynomial)
    return np.poly(roots / np.maximum(np.abs(roots), 1) ** 2).real


_LEAST_ROWS, _ROUNDINGS = 40, 3
# A difference in BIC that decides between two explanations.
DECISIVE = 16.0


def _build_up(trial: Trial) -> float:
    """The end of a step response, over its first move."""
    return float(trial.numerator.sum() / max(trial.denominator.sum(), 1e-9) / trial.numerator[0])


def _lags_like_a_plant(trial: Trial) -> bool:
    """Whether a step response builds up and stays. The inverse of a controller's fades."""
    if trial.shape.onset < -1:
        return bool(
            abs(_build_up(trial) * trial.numerator[0]) > 0.3 * np.abs(trial.numerator).max()
        )
    return _build_up(trial) > 1.5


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
        for j in np.flatnonzero(np.isfinite(y).sum(axis=0) >= _LEAST_ROWS):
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


def may_be_fed_back(x: np.ndarray) -> bool:
    """Whether an input could be a linear controller's: it is neither stepped nor white."""
    lags = min(_NOISE_LAGS, len(x) // 5)
    table = np.column_stack([x - x.mean(), lagged(x - x.mean(), range(1, lags + 1))])
    fits = (misfit(table.T @ table, count) for count in (0, lags))
    return not is_stepped(x) and explained(next(fits), next(fits), len(x), 1e-3) > 0


def feedback(records: Records, labels: Labels, feedthrough: bool = False) -> list[Finding]:
    """Whether an input follows the outputs, and the rest of it has no effect on them.

    A loop whose set point moves passes. With ``feedthrough``, an input and an output that move
    together in one sample are taken to be the plant's doing.
    """
    inputs, found = records[0][0].shape[1], []
    # One record with excitation from outside is enough.
    longest = sorted(records, key=lambda record: -len(record[0]))[:5]
    pieces = [(u[rows], y[rows]) for u, y in longest for _, rows in [excerpt([(u, y)])]]
    for i in range(inputs):
        if share := min(_share_fed_back(u, y, i, feedthrough) for u, y in pieces):
            text = (
                f"In this record {labels.input(i)} is feedback from the output, which predicts "
                f"{percent(share)} of its moves, and too little from outside excites "
                "the loop. So the record does not determine the plant. Record again while you move "
                "the set point, or add a test signal to the input. (If no controller ran, check "
                "that the columns are neither swapped nor shifted.)"
            )
            found.append(Finding("feedback", text))
    return found


def _share_fed_back(u: np.ndarray, y: np.ndarray, i: int, feedthrough: bool) -> float:
    """The share of an input's innovations that the outputs explain; 0 if the loop is excited."""
    y = y[:, np.isfinite(y).mean(axis=0) > 0.5]
    far = min(20, len(u) // (5 * (u.shape[1] + y.shape[1])))
    if len(u) < _LEAST_ROWS or far < 2 or not y.size or is_stepped(u[:, i]):
        return 0.0
    inputs, outputs = standardised(u), standardised(y)
    near = min(far, 6)
    complete = np.convolve(np.isfinite(y).all(axis=1), np.ones(near + 1))[: len(y)] > near
    if (used := complete & (np.arange(len(y)) >= far)).sum() < len(y) / 2:
        used = np.isfinite(y).all(axis=1) & (np.arange(len(y)) >= far)
    own = np.column_stack([np.ones(len(u)), *(lagged(x, range(1, far + 1)) for x in inputs.T)])
    past = np.hstack([lagged(x, range(1, near + 1)) for x in outputs.T])
    table = np.c_[inputs[:, i], own, past, outputs][used]
    counts = np.cumsum([own.shape[1], past.shape[1], y.shape[1]])
    alone, before, at_once = (misfit(table.T @ table, count) for count in counts)
    delayed, instant = (explained(alone, fit, used.sum(), 1e-6) for fit in (before, at_once))
    # Feedthrough also ties a sample's input to its output.
    if feedthrough:
        instant = 0.0
    if not (share := max(delayed, instant)) or alone[0] < 1e-9:
        return 0.0
    columns, law, outside = 1 + counts[2 if instant else 1], np.zeros(counts[2]), np.zeros(len(u))
    law[: columns - 1] = np.linalg.lstsq(table[:, 1:columns], table[:, 0], rcond=1e-10)[0]
    outside[used] = table[:, 0] - table[:, 1:] @ law
    # The controller saw more digits than the log has, and that is no signal from outside.
    answers = np.column_stack([law[counts[1] :], law[counts[0] : counts[1]].reshape(-1, near)])
    steps = np.array([resolution(x) / np.nanstd(x) for x in y.T])
    rounding = np.sum((answers.T * steps) ** 2) / 12 / share + 1e-12
    excited = np.mean(outside**2) > _ROUNDINGS * rounding
    # The past of a sweep foretells nearly all of it, and any output helps a little with the rest.
    if (share < 0.3 and excited) or (share < 0.9 and alone[0] < 1e-3):
        return 0.0
    memory = np.r_[1, -law[1 + i * far : 1 + (i + 1) * far]]
    for x, answer in zip(outputs.T, answers, strict=True):
        if _share_driven(inputs[:, i], x, outside, memory, answer) > 0.5:
            return 0.0
        if excited and correlation_peaks(outside, prewhitened(x))[0][0] > CLEAR_PEAK:
            return 0.0
    if not delayed or (excited and delayed < 0.3):
        # The inverse of a controller has a step response that jumps, and then fades or stays.
        searches = [Search(u, x, i) for x in y.T]
        trials = (best_of([s.fit(Shape(n, 0, True)) for n in (1, 2, 3)]) for s in searches)
        # A white input may meet any plant with a gain, unless the two agree to the last digit.
        most = 1.5 if may_be_fed_back(u[:, i]) or not excited else 0.1
        if max(abs(_build_up(trial)) for trial in trials) > most:
            return 0.0
    return share


def _share_driven(
    u: np.ndarray, y: np.ndarray, outside: np.ndarray, memory: np.ndarray, answer: np.ndarray
) -> float:
    """The share of ``y`` that ``outside`` explains, where ``memory u = answer y + outside``."""
    from scipy import signal

    lags = len(memory) - 1
    table = np.column_stack(
        [lagged(np.c_[y, u], range(1, lags + 1)).reshape(len(y), -1), 1 + 0 * y]
    )
    own, drive = np.linalg.lstsq(table[lags:], y[lags:], rcond=1e-10)[0][:-1].reshape(2, -1)
    series = np.polynomial.polynomial
    drive = np.r_[0, drive]
    loop = series.polysub(np.convolve(memory, np.r_[1, -own]), np.convolve(drive, answer))
    response = signal.lfilter(drive, _stable(loop), outside)[lags:]
    return float(1 - np.var(y[lags:] - response) / np.var(y[lags:]))
