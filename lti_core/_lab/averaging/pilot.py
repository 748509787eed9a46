"""Everything that ``identify`` decides from the data before it samples, in named stages.

Each stage adjusts the data, the likelihood or the prior of one output. The first ones look at the
signals alone, and the later ones at a pilot fit. Their decisions then stay fixed, so the posterior
leaves out any doubt about them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from lti_core._base.arguments import Records
from lti_core._base.linalg import flat
from lti_core._base.progress import Clock
from lti_core._base.regression import lagged, residual
from lti_core._lab.averaging import search
from lti_core._lab.averaging.completion import Scaling, completed
from lti_core._lab.averaging.family import Family, Models
from lti_core._lab.averaging.hints import hints
from lti_core._lab.averaging.outliers import confirmed_outliers, reproduced, suspects
from lti_core._lab.averaging.prior import prior_for
from lti_core._lab.averaging.regression import NO_PREFILTER, Regression, Trace, usable_rows
from lti_core._lab.averaging.results.disturbance import standardised_innovations
from lti_core._lab.averaging.results.draws import (
    CLEAR_STRENGTH,
    UNKNOWN_STATE,
    OutputDraws,
    levels_ahead,
    resonances,
)
from lti_core._lab.averaging.results.reference import Reference, reference
from lti_core._lab.averaging.search import Ensemble, Sampler
from lti_core._lab.checks import correlation
from lti_core._lab.checks.feedback import feedback, may_be_fed_back
from lti_core._posterior.overview import Labels

# In standard deviations: a mean this near to zero was subtracted, and one this far is a level.
_CENTRED, _REMOTE = 1e-3, 3.0
# The usual delay window, in samples and as a share of the record; an input with few moves has none.
_WINDOW, _WINDOW_SHARE, _ARX_LAGS, _FEW_MOVES = 30, 0.02, 4, 50
# The least eigenvalue of the inputs' correlations; for two inputs, a correlation of 0.9.
_COLLINEAR = 0.1
# A band is empty if it is this share of all frequencies, with less than this share of the peak.
_WIDE, _FAINT, _SEGMENT = 0.1, 1e-6, 64
# The noise floor over the errors' size.
_FLOOR = 0.5
_MOST_PREFILTERS, _MOST_LAGS, _ROWS_PER_LAG, _LARGEST_ROOT = 6, 16, 15, 0.999
# A prefilter must remove this share of the innovations' variance, and spare this share of the rows.
_WORTHWHILE, _SPARED = 0.2, 0.85
# With so many resonances, the fit is compared with an ARX model of so many lags.
_MANY_MODES, _LONG_ARX = 4, 60


@dataclass(frozen=True)
class FixedModel:
    """The prior, data and likelihood of one output, as the stages leave them."""

    family: Family
    records: Records
    """Their outputs are ``(T,)``."""
    rest: np.ndarray | None
    """The input at which the caller says that the records began."""
    outliers: list[np.ndarray]
    ignored: list[np.ndarray]
    """For each record, the samples that the likelihood treats as missing."""
    prefilter: np.ndarray = field(default_factory=NO_PREFILTER.copy)
    noise_floor: float = 0.0
    false_feedthrough: bool = False
    """Whether feedthrough was ruled out, because it looked like a controller's doing."""
    only_feedback: bool = False
    """Whether an input is feedback and nothing else."""
    too_many_modes: bool = False
    """Whether the plant has more resonances than the family has poles for."""
    reference: Reference | None = None
    """The second opinion, if it finds the record silent on some gain."""

    @cached_property
    def used(self) -> Records:
        pairs = zip(self.records, self.ignored, strict=True)
        return [(u, np.where(mask, np.nan, y)) for (u, y), mask in pairs]

    @cached_property
    def scaling(self) -> Scaling:
        """Signals are taken about their means, unless they may be deviations from rest."""
        u, y = (np.concatenate(signals) for signals in zip(*self.used, strict=True))
        mean = u.mean(axis=0)
        u_scale = np.sqrt(np.mean((u - (mean if self.rest is None else self.rest)) ** 2, axis=0))
        if self.family.deviations:
            return Scaling(0 * mean, u_scale, 0.0, float(np.nanstd(y)))
        return Scaling(mean, u_scale, float(np.nanmean(y)), float(np.nanstd(y)))

    @cached_property
    def regression(self) -> Regression:
        u_level, u_scale, y_level, y_scale = self.scaling
        traces = [
            Trace(
                (u - u_level) / u_scale,
                (y - y_level) / y_scale,
                (levels_ahead(u, self.rest) - u_level) / u_scale,
                self.prefilter,
                self.noise_floor / y_scale,
            )
            for u, y in self.used
        ]
        return Regression(self.family, traces)

    def sampler(self, rng: np.random.Generator, clock: Clock, deadline: float) -> Sampler:
        regression = self.regression
        return Sampler(regression, hints(self.family, regression.fullest), rng, clock, deadline)

    def completed(self, models: Models, rng: np.random.Generator) -> OutputDraws:
        """Whole draws in the caller's units, about the input ``scaling.u_level``."""
        return completed(self.regression, models, self.scaling, rng)

    def simulated(self, draws: OutputDraws, u: np.ndarray) -> np.ndarray:
        level = self.scaling.u_level
        return draws.simulate(u - level, levels_ahead(u, self.rest)[draws.start] - level)

    def trails_arx(self, draws: OutputDraws) -> bool:
        """Whether a long ARX model predicts far better than draws that could use all ten poles."""
        if max(self.family.orders) != self.family.prior["highest order"] or self.noise_floor:
            return False
        u, y = max(self.used, key=lambda record: np.isfinite(record[1]).sum())
        both = np.column_stack([y, u])[: correlation.MOST_ROWS]
        lags = min(_LONG_ARX, len(both) // (5 * both.shape[1]))
        table = np.column_stack([flat(lagged(both, range(lags + 1))), np.ones(len(both))])[lags:]
        table = table[np.isfinite(table).all(axis=1)]
        if len(table) < 2 * table.shape[1]:
            return False
        left = residual(table[:, 0], table[:, 1:])
        return bool(left @ left / (len(table) - table.shape[1]) < np.median(draws.sigma) ** 2 / 2)


class Pilot(NamedTuple):
    """The model so far, and the chains and rough draws of its latest fit."""

    model: FixedModel
    groups: list[Ensemble]
    draws: OutputDraws


# Fits a model, afresh or from the given groups of chains.
Fit = Callable[[FixedModel, Sequence[Ensemble]], Pilot]


def prepare(
    family: Family,
    records: Records,
    rest: np.ndarray | None,
    rng: np.random.Generator,
    clock: Clock,
    deadline: float,
    automatic: bool,
    open_noise: bool,
) -> Pilot:
    """Run the stages on records whose outputs are ``(T,)``.

    Unless ``automatic``, outliers are only named, and the offset is left free. With ``open_noise``,
    the noise may get a floor or a prefilter.
    """

    def fit(model: FixedModel, begun: Sequence[Ensemble]) -> Pilot:
        sampler = model.sampler(rng, clock, deadline).within(search.SEARCH_SHARE)
        groups = search.climbed(sampler, begun) if begun else search.search(sampler)
        best = max(groups, key=lambda group: group.height)
        return Pilot(model, groups, model.completed(best.take(slice(0, None, 4)).models, rng))

    clock.say("searching")
    deviations = automatic and may_be_deviations(records)
    family = replace(
        family, deviations=deviations, windows=delay_windows(records), collinear=collinear(records)
    )
    suspected = [suspects(y) & automatic for _, y in records]
    pilot = _first_fit(FixedModel(family, records, rest, suspected, suspected), fit)
    pilot = _with_outliers(_without_false_feedthrough(pilot, fit), set_aside=automatic)
    if open_noise:
        if floor := noise_floor(pilot.draws, records):
            pilot = fit(replace(pilot.model, noise_floor=floor), ())
        else:
            pilot = _with_prefilter(pilot, fit)
    if automatic and family.delays:
        pilot = _with_second_opinion(pilot)
    return _without_first_samples(pilot)


def may_be_deviations(records: Records) -> bool:
    """Whether zero may be where one output rests at zero input, on grounds outside the records.

    A zero that was made from the readings themselves, by taking away their mean, the first of them
    or a baseline, has their noise in it. To believe in it would count that noise twice.
    """
    u, y = (np.concatenate(signals) for signals in zip(*records, strict=True))
    for own_u, own_y in records:
        seen = own_y[np.isfinite(own_y)]
        if not own_u[0].any() or not seen[:1].any() or abs(seen.mean()) < _CENTRED * seen.std():
            return False
    both = np.column_stack([u, y])
    return bool((np.abs(np.nanmean(both, axis=0)) < _REMOTE * np.nanstd(both, axis=0)).all())


def collinear(records: Records) -> bool:
    """Whether some inputs nearly move together.

    A prior that expects weak inputs would then give their joint effect to one of them.
    """
    u = np.concatenate([u for u, _ in records])
    return u.shape[1] > 1 and bool(
        np.linalg.eigvalsh(np.nan_to_num(np.corrcoef(u.T)))[0] < _COLLINEAR
    )


def delay_windows(records: Records) -> list[int] | None:
    """The longest delay of each of several inputs; no limits for a single one.

    A weak input that may wait for half the record finds some delay at which it fits whatever the
    model lacks. So a long delay needs a significant cross-correlation with the residuals of a short
    ARX model. An input with few moves is exempt, for even a true delay of it leaves no clear peak.
    """
    u, y = max(records, key=lambda record: np.isfinite(record[1]).sum())
    longest = prior_for(max(len(y) for _, y in records))["longest delay"]
    if u.shape[1] < 2 or longest <= _WINDOW:
        return None
    usual = max(_WINDOW, int(_WINDOW_SHARE * len(y)))
    u, y = (correlation.standardised(x[: correlation.MOST_ROWS]) for x in (u, y[:, None]))
    past = [np.ones(len(y)), lagged(y[:, 0], range(1, _ARX_LAGS + 1))]
    left = residual(y[:, 0], np.column_stack([*past, *(lagged(x, range(_ARX_LAGS)) for x in u.T)]))

    def window(x: np.ndarray) -> int:
        if np.count_nonzero(np.diff(x)) < _FEW_MOVES:
            return longest
        size, lag = correlation.correlation_peaks(correlation.prewhitened(x), left)[0]
        return max(usual, 2 * lag) if size > correlation.DECISIVE_PEAK else usual

    return [min(window(x), longest) for x in u.T]


def _first_fit(model: FixedModel, fit: Fit) -> Pilot:
    """A fit without the suspected outliers, unless those spikes may be the response itself."""
    pilot = fit(model, ())
    kept = [np.zeros_like(mask) for mask in model.outliers]
    if np.median(pilot.draws.strength) > CLEAR_STRENGTH:
        # A fit can explain the tail of the response to a pulse, and still miss its peak.
        delays = np.median(pilot.draws.delay, axis=0).astype(int)
        pairs = zip(model.records, model.outliers, strict=True)
        kept = [mask & ~_after_pulses(u, delays) for (u, _), mask in pairs]
    if model.family.delays and sum(map(np.sum, kept)) < sum(map(np.sum, model.outliers)):
        second = fit(replace(model, outliers=kept, ignored=kept), ())
        explained = [
            reproduced(np.median(second.model.simulated(second.draws, u), axis=0), y)[mask & ~own]
            for (u, y), mask, own in zip(model.records, model.outliers, kept, strict=True)
        ]
        if np.concatenate(explained).mean() >= 0.5:
            return second
    return pilot


def _after_pulses(u: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """The samples at which a response may peak, for inputs that consist of short pulses."""
    near = np.zeros(len(u), bool)
    for x, delay in zip(u.T, delays, strict=True):
        if not np.ptp(ndimage.median_filter(x, 7)):
            near |= lagged(x != np.median(x), range(delay - 3, delay + 5)).any(axis=1)
    return near


def _without_false_feedthrough(pilot: Pilot, fit: Fit) -> Pilot:
    """Rule out feedthrough that a controller explains, by answering each reading at once.

    Such an input holds the sample's own noise, which feedthrough would seem to predict. It is
    neither stepped, white nor band-limited, and its feedthrough opposes the plant's response.
    """
    model, _, draws = pilot
    u = max((u for u, _ in model.records), key=len)
    direct = np.median(draws.D, axis=0) * [may_be_fed_back(x) for x in u.T]
    if model.family.feedthrough is not None or not direct.any() or band_centre(model.records):
        return pilot
    causal = fit(
        replace(model, family=replace(model.family, feedthrough=False), false_feedthrough=True), ()
    )
    steps = causal.draws.markov_parameters(len(u) // 3).sum(axis=1)
    return causal if (direct * np.median(steps, axis=0) < 0).any() else pilot


def _with_outliers(pilot: Pilot, set_aside: bool) -> Pilot:
    """Replace the suspects by the readings that the pilot fit cannot account for."""
    model, _, draws = pilot
    outliers = [
        confirmed_outliers(draws, model.simulated(draws, u), y, suspected)
        for (u, y), suspected in zip(model.records, model.outliers, strict=True)
    ]
    ignored = outliers if set_aside else model.ignored
    return pilot._replace(model=replace(model, outliers=outliers, ignored=ignored))


def band_centre(records: Records) -> float | None:
    """The angle that halves the inputs' power; ``None`` unless they all leave one band empty."""
    inputs = [u for u, _ in records if len(u) >= 2 * _SEGMENT and u.size]
    if not inputs:
        return None
    # Much overlap, so that no step hides in the tails of the windows.
    options = {"window": "blackmanharris", "nperseg": _SEGMENT, "noverlap": 7 * _SEGMENT // 8}
    power = np.sum([len(u) * signal.welch(u, axis=0, **options)[1] for u in inputs], axis=0)
    if (power < _FAINT * power.max(axis=0)).all(axis=1).mean() < _WIDE:
        return None
    below = np.cumsum(power / power.sum(axis=0), axis=0).mean(axis=1)
    return 2 * np.pi * max(int(np.argmax(below >= 0.5)), 1) / _SEGMENT


def noise_floor(draws: OutputDraws, records: Records) -> float:
    """The standard deviation of white noise to allow for, beyond the record's own; often 0.

    The likelihood weighs each frequency by the inverse of the errors' spectrum. Errors from the
    plant's own imperfections fade out with a band-limited input, and barely excited frequencies
    would then dominate the likelihood. Errors with large innovations have a floor already.
    """
    if (angle := band_centre(records)) is None:
        return 0.0
    states = np.arange(draws.h.shape[1])
    variance = np.sum(draws.h**2 * (states < draws.noise_order[:, None]), axis=1)
    # A slow disturbance may be large and yet spare the input's band, which must not be drowned.
    seen = draws.h[:, None] @ np.linalg.inv(np.exp(1j * angle) * np.eye(len(states)) - draws.F)
    density = (seen @ draws.Q @ seen.conj().mT).real.ravel()
    floor = _FLOOR * min(np.median(np.sqrt(draws.white + part)) for part in (variance, density))
    return float(floor) if floor > np.median(draws.sigma) else 0.0


def _with_prefilter(pilot: Pilot, fit: Fit) -> Pilot:
    """Fit an AR prefilter and the model in turn, while the innovations stay predictable.

    Noise that has passed an anti-aliasing filter falls more steeply than any sum of a few
    autoregressions. Left in the innovations, it would be fitted by spare poles of the plant.
    """
    for turn in range(_MOST_PREFILTERS):
        model, groups, draws = pilot
        draw = draws.take([np.argmax(draws.log_likelihood)])
        errors = [y - model.simulated(draw, u)[0] for u, y in model.used]
        if (better := _better_prefilter(draw, errors, model.prefilter)) is None:
            break
        # The first prefilter may undo the whole fit, and later ones only refine it.
        pilot = fit(replace(model, prefilter=better), groups if turn else ())
    return pilot


def _better_prefilter(
    draw: OutputDraws, errors: list[np.ndarray], prefilter: np.ndarray
) -> np.ndarray | None:
    """The autoregression that BIC chooses in place of one draw's ``prefilter``, if it gains much.

    It is fitted to what the rest of the draw's noise model leaves of ``errors``.
    """
    # A gap after each record keeps the lags from reaching into another.
    white = np.concatenate([np.r_[standardised_innovations(draw, own), np.nan] for own in errors])
    noise = np.where(np.isnan(white), np.nan, signal.lfilter([1], prefilter, np.nan_to_num(white)))
    seen = np.isfinite(noise).sum()
    most = min(_MOST_LAGS, seen // _ROWS_PER_LAG)
    while most and usable_rows(noise, most).sum() < _SPARED * seen:
        most -= 1
    if not most:
        return None
    rows = usable_rows(noise, most)
    table = lagged(noise, range(most + 1))[rows]
    fits = [
        np.r_[1, -np.linalg.lstsq(table[:, 1 : 1 + n], table[:, 0])[0]] for n in range(most + 1)
    ]
    left = np.array([np.sum((table[:, : len(own)] @ own) ** 2) for own in fits])
    best = int(np.argmin(len(table) * np.log(left) + np.log(len(table)) * np.arange(most + 1)))
    if not best or not left[best] < (1 - _WORTHWHILE) * np.sum(white[rows] ** 2):
        return None
    roots = np.roots(fits[best])
    return np.poly(roots * np.minimum(_LARGEST_ROOT / np.abs(roots), 1)).real


def _with_second_opinion(pilot: Pilot) -> Pilot:
    """Find what the record cannot tell, so that no time is spent on making that converge."""
    model, inputs = pilot.model, len(pilot.model.family.delays)
    second = reference(model.used, pilot.draws, model.rest)
    records, labels = [(u, y[:, None]) for u, y in model.used], Labels.numbered(inputs, 1)
    loop = feedback(records, labels, bool(model.family.feedthrough))
    modes = resonances(pilot.draws.poles[:, :-2])
    doubtful = second if second.undetermined().any() else None
    model = replace(
        model,
        reference=doubtful,
        only_feedback=bool(loop),
        too_many_modes=modes >= _MANY_MODES and model.trails_arx(pilot.draws),
    )
    return pilot._replace(model=model)


def _without_first_samples(pilot: Pilot) -> Pilot:
    """Ignore the samples that respond, after a delay, to inputs from before the record."""
    model, groups, _ = pilot
    values = model.family.values(*search.joined(search.contenders(model.family, groups)).models)
    if np.mean(values["start"] == UNKNOWN_STATE) <= 0.5:
        return pilot
    ignored = [
        mask | (np.arange(len(u)) < unforeseeable(values["delay"][:, : u.shape[1]], u))
        for (u, _), mask in zip(model.records, model.ignored, strict=True)
    ]
    return pilot._replace(model=replace(model, ignored=ignored))


def unforeseeable(delays: np.ndarray, u: np.ndarray) -> int:
    """How many first samples those are, given draws of the ``delays``.

    The draws must agree on a delay, for that of an idle input is arbitrary.
    """
    count = 0
    for column, own in zip(u.T, delays.T, strict=True):
        low, high = np.ceil(np.quantile(own, [0.1, 0.9])).astype(int)
        if high <= 2 * low + 2:
            # Those samples have bent the delay too, so more go if the baseline can spare them.
            count = max(count, high, min(2 * high, int(np.argmax(column != column[0])) // 2))
    return min(count, len(u) // 2)
