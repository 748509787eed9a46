"""``identify``, and the options of ``fit`` that use its models: from arguments to draws."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from lti_core._base import arguments
from lti_core._base.arguments import Records, Seed
from lti_core._base.progress import Clock
from lti_core._base.runtime import warn_once_if_slow
from lti_core._lab import screening
from lti_core._lab.averaging.completion import at_operating_point
from lti_core._lab.averaging.family import Family
from lti_core._lab.averaging.outliers import sensor_faults
from lti_core._lab.averaging.pilot import prepare
from lti_core._lab.averaging.prior import prior_for
from lti_core._lab.averaging.results.draws import AT_FIRST, AT_ZERO, UNKNOWN_STATE
from lti_core._lab.averaging.results.findings import identification, single_model
from lti_core._lab.averaging.results.identification import Identification
from lti_core._lab.averaging.results.outcome import Outcome
from lti_core._lab.averaging.sampling import sample_output
from lti_core._lab.averaging.search import SEARCH_SHARE, search
from lti_core._lab.averaging.values import MOST_INPUTS, MOST_NOISE_POLES, MOST_POLES
from lti_core._lab.screening import as_rest_input, labels_of, unpacked
from lti_core._posterior.overview import Labels
from lti_core._posterior.posterior import Posterior
from lti_core._posterior.verdict import FitWarning
from lti_core._samplers.nuts import Settings
from lti_core._samplers.sample import as_budget, check_size
from lti_core.priors import PolePrior

_DRAWS, _BEST_DRAWS, _FEWEST_VALUES = 2000, 1000, 10


def identify(
    u: Any,
    y: Any = None,
    dt: float | None = None,
    seed: Seed = 0,
    *,
    orders: int | Iterable[int] | None = None,
    delays: float | Iterable[float] | None = None,
    noise_orders: int | Iterable[int] | None = None,
    integrator: bool | None = None,
    feedthrough: bool | None = None,
    drift: bool | None = None,
    rest_input: Any = None,
    prior: PolePrior | None = None,
    progress: bool = True,
    max_seconds: float | None = None,
) -> Identification:
    """Identify a linear plant, without being told its order, its delay or its noise.

    Each output gets a posterior over models. They differ in order, in each input's delay, in
    feedthrough, an integrator, up to two unstable poles, drift and the noise's own poles, and in
    whether they allow for unmodelled dynamics (the *remainder* of the result's table). Outliers,
    clipped readings and those that are held or interpolated are set aside. A figure that the record
    does not determine is withheld. The keywords narrow the choice of models.

    Args:
        u: The input, ``(T,)`` or ``(T, d_u)``; for several records, a list with one for each.
            ``None`` means no input: a free decay, or a time series. Or give a ``Record``, or a
            list of them, and leave out ``y`` and ``dt``.
        y: The output, likewise. NaN is a missing value.
        dt: The sampling interval; by default 1, or the record's.
        seed: An integer or a JAX key. It changes the searches and the draws, but not the posterior.
        orders: The numbers of poles to consider, an integrator included; by default 0 to 10.
        delays: The delays to consider for each input, in samples, which may be fractions. By
            default any, up to half the longest record. Among several inputs, a delay longer than
            both 30 samples and a fiftieth of the record needs a significant cross-correlation,
            unless that input seldom moves.
        noise_orders: The numbers of the noise's own poles; by default 0 to 4. Only the default
            allows an AR prefilter of up to 16 further poles, or a noise floor.
        integrator: Whether one pole is exactly 1. ``None`` leaves it to the data.
        feedthrough: Whether the input reaches the output at once. Likewise.
        drift: Whether the level moves by itself, as a ramp and a random walk. Likewise.
        rest_input: The input at which the system rested before each record. By default the
            models differ in this too: at rest at the first input, at rest at zero, or not at rest.
        prior: A prior on the stable poles, given their number. It rules out unstable ones.
        progress: Show progress once a run has taken three seconds.
        max_seconds: When to stop a run that has not converged; the verdict then says so. By
            default 120 for each output, and more in proportion beyond 5,000 samples. A hard one
            may borrow time from those after it.

    Returns:
        An :class:`~lti_core.Identification`, with 2,000 draws that are averaged over the models.
        Print it for the gain, time constant and dead time with their intervals. Its ``table``
        ranks the models, ``best`` is the posterior of the first, and ``diagnostics`` is the
        verdict. If that finds a problem, a ``FitWarning`` says so too.
    """
    u, y, dt, labels = unpacked(u, y, dt)
    records = as_any_records(u, y)
    d_u, d_y = (signal.shape[1] for signal in records[0])
    if not d_u and (delays is not None or rest_input is not None):
        raise ValueError("delays and rest_input describe an input, but u is None.")
    rest = None if rest_input is None else as_rest_input(None, rest_input, records)
    rows = max(len(y) for _, y in records)
    integrator = arguments.as_switch("integrator", integrator, optional=True)
    feedthrough = arguments.as_switch("feedthrough", feedthrough, optional=True)
    usual = prior_for(rows)
    order, noise_order = usual["highest order"], usual["highest noise order"]
    family = Family(
        rows=rows,
        delays=[None if delays is None else _as_delays(delays, rows)] * d_u,
        orders=_as_counts("orders", orders, order, MOST_POLES),
        noise_orders=_as_counts("noise_orders", noise_orders, noise_order, MOST_NOISE_POLES),
        starts=open_starts(records) if rest is None else [AT_FIRST],
        integrator=integrator if d_u else bool(integrator),
        feedthrough=feedthrough if d_u else bool(feedthrough),
        drift=arguments.as_switch("drift", drift, optional=True),
        unmodelled=None if d_u else False,
        unstable=None if d_u and prior is None else False,
        favours_pairs=True,
    )
    if family.integrator and not max(family.orders):
        raise ValueError("An integrator counts as a pole, so orders must include 1 or more.")
    family = with_prior(family, prior, dt)
    screen(u, y, records, rest, family)
    limits = (orders, delays, noise_orders, integrator, feedthrough, drift, rest_input, prior)
    outcome = run(
        family,
        records,
        rest,
        labels or labels_of(u, y, d_u, d_y),
        dt=dt,
        seed=seed,
        counts=(_DRAWS, _BEST_DRAWS),
        automatic=True,
        open_noise=noise_orders is None and d_u > 0,
        progress=progress,
        max_seconds=max_seconds,
    )
    narrowed = any(limit is not None for limit in limits)
    result = identification(outcome, narrowed, bool(feedthrough))
    if not result.diagnostics.ok:
        warnings.warn(repr(result.diagnostics), FitWarning, stacklevel=2)
    return result


def _listed(name: str, given: Any) -> list[Any]:
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not values:
        raise ValueError(f"{name} is empty. Leave it out to consider the usual ones.")
    return values


def _as_counts(name: str, given: Any, usual: int, most: int) -> list[int]:
    values = range(usual + 1) if given is None else _listed(name, given)
    counts = {arguments.as_count(f"Each of {name}", n, minimum=0, maximum=most) for n in values}
    return sorted(counts)


def _as_delays(given: Any, rows: int) -> np.ndarray:
    delays = _listed("delays", given)
    for delay in delays:
        is_number = isinstance(delay, Real) and not isinstance(delay, bool)
        if not is_number or not 0 <= float(delay) < rows - 1:
            raise ValueError(
                f"Each of delays must be a number of samples, at least 0 and below {rows - 1} for "
                f"this record, not {delay!r}."
            )
    return np.unique(np.array(delays, float))


def as_any_records(u: Any, y: Any) -> Records:
    """As ``as_records``, but ``u`` may be ``None``, which gives inputs of no columns."""
    if u is not None:
        return arguments.as_records(u, y)
    parts = y if isinstance(y, list | tuple) else []
    if len(parts) and all(np.ndim(part) and len(part) > len(parts) for part in parts):
        blanks: Any = [np.zeros(len(part)) for part in parts]
    else:
        blanks = np.zeros(np.shape(y)[:1] or 1)
    return [(blank[:, :0], output) for blank, output in arguments.as_records(blanks, y)]


def with_prior(family: Family, prior: Any, dt: float) -> Family:
    if prior is None:
        return family
    if not isinstance(prior, PolePrior):
        raise TypeError(f"prior must be a PolePrior, such as priors.RealPoles(), not {prior!r}.")
    scaled, refusals = prior.in_steps_of(dt), {}
    integrators = [0] if family.integrator is False else [0, 1]
    stable = {n - k for n in family.orders for k in integrators if n > k}
    for n in sorted(stable):
        try:
            scaled.check_order(n)
        except ValueError as error:
            refusals[n] = error
    if refusals and refusals.keys() == stable:
        raise refusals[min(refusals)]

    def log_density(a: np.ndarray) -> np.ndarray:
        if a.shape[1] in refusals:
            return np.full(len(a), -np.inf)
        return np.asarray(scaled.log_coefficient_density(a))

    return replace(family, pole_prior=log_density)


def open_starts(records: Records) -> list[int]:
    if not records[0][0].size:
        return [UNKNOWN_STATE]
    if any(u[0].any() for u, _ in records):
        return [AT_FIRST, AT_ZERO, UNKNOWN_STATE]
    return [AT_FIRST, UNKNOWN_STATE]


def screen(u: Any, y: Any, records: Records, rest: np.ndarray | None, family: Family) -> None:
    check_size(records, max(family.orders))
    all_u, all_y = (np.vstack(signals) for signals in zip(*records, strict=True))
    names = screening.channel_names("y", y, all_y.shape[1])
    screening.screen_outputs(all_y, names)
    needed = _FEWEST_VALUES + min(family.orders) * (2 + all_u.shape[1]) + min(family.noise_orders)
    for name, count in zip(names, np.isfinite(all_y).sum(axis=0), strict=True):
        if count < needed:
            raise ValueError(f"{name} has too few samples: {count} usable, and needs {needed}.")
    if all_u.shape[1] > MOST_INPUTS:
        raise ValueError(f"u has {all_u.shape[1]} columns, and the limit is {MOST_INPUTS}.")
    if all_u.size:
        screening.screen_inputs(all_u, rest, screening.channel_names("u", u, all_u.shape[1]))
    elif family.integrator or family.feedthrough:
        raise ValueError(
            "With no input there is no integrator or feedthrough. For a level that wanders, "
            "pass drift=True."
        )


def run(
    family: Family,
    records: Records,
    rest: np.ndarray | None,
    labels: Labels,
    *,
    dt: float,
    seed: Seed,
    counts: tuple[int, int],
    automatic: bool,
    open_noise: bool,
    progress: bool,
    max_seconds: float | None,
) -> Outcome:
    """For each output in turn, fix a model with ``prepare`` and then sample it.

    If ``automatic``, outliers, clipped readings and the repeats of held ones are set aside.
    """
    rng, seconds = arguments.as_generator(seed), as_budget(max_seconds, records, 0, plain=False)
    aside, clipped = ([np.zeros(y.shape, bool) for _, y in records] for _ in range(2))
    runs, centres, outputs = [], [], len(labels.outputs)
    # The pilot always has the default seed, so that the posterior depends on the record alone.
    usual = arguments.as_generator(0)
    reseeded = rng.bit_generator.state != usual.bit_generator.state
    warn_once_if_slow()
    with Clock(seconds, progress) as clock, np.errstate(all="ignore"):
        for j, (own, pilots) in enumerate(
            zip(rng.spawn(outputs), usual.spawn(outputs), strict=True)
        ):
            if automatic:
                for k, (held, limited) in enumerate(sensor_faults(records, j)):
                    aside[k][:, j], clipped[k][:, j] = held | limited, limited
            pairs = zip(records, aside, strict=True)
            single = [(u, np.where(mask[:, j], np.nan, y[:, j])) for (u, y), mask in pairs]
            # Outputs differ in difficulty, so each later one is only sure of half an even share.
            deadline = 1 - (1 - clock.spent) * (outputs - j - 1) / (outputs - j) / 2
            model, groups, _ = prepare(
                family, single, rest, pilots, clock, deadline, automatic, open_noise
            )
            sampler = model.sampler(own if reseeded else pilots, clock, deadline)
            if reseeded:  # Another seed should be another test of the searches too.
                groups = search(sampler.within(SEARCH_SHARE))
            runs.append(sample_output(model, sampler, groups, counts))
            centres.append(model.scaling.u_level)
            if automatic:
                for mask, outliers in zip(aside, model.outliers, strict=True):
                    mask[:, j] |= outliers
    runs, level = at_operating_point(runs, centres, records, aside[0], rest)
    rested = rest is not None
    return Outcome(
        runs, records, aside, clipped, level, rested, dt, labels, seconds, clock.evaluations
    )


def structured_fit(
    u: Any,
    y: Any,
    labels: Labels | None,
    order: int,
    settings: Settings,
    *,
    noise_order: int | None,
    integrator: bool,
    drift: bool,
    seed: Seed,
    max_seconds: float | None,
    progress: bool,
    delay: Any,
    dt: float,
    prior: Any,
    noise: str,
    feedthrough: bool,
    initial: str | None,
    rest_input: Any,
) -> Posterior:
    """One of the models of ``identify``, for each output, without unmodelled dynamics."""
    records = as_any_records(u, y)
    order = arguments.as_count("order", order, maximum=MOST_POLES)
    d_u, d_y = (signal.shape[1] for signal in records[0])
    lengths = [len(y) for _, y in records]
    rows = max(lengths)
    arguments.check_choice("noise", noise, ("innovations", "output-error"))
    if noise_order is not None:
        most = MOST_NOISE_POLES
        noise_orders = [arguments.as_count("noise_order", noise_order, minimum=0, maximum=most)]
        if noise_order and noise == "output-error":
            raise ValueError('noise="output-error" is white, so noise_order must be 0 or None.')
    elif noise == "output-error":
        noise_orders = [0]
    else:
        most = prior_for(rows)["highest noise order"] if d_u else MOST_NOISE_POLES
        noise_orders = list(range(1 + min(order, most)))
    if not d_u and (np.any(delay) or rest_input is not None or initial not in (None, "unknown")):
        raise ValueError("delay, initial and rest_input describe an input, but u is None.")
    rest = screening.as_rest_input(initial, rest_input, records)
    delays = screening.as_delays(delay, d_u, min(lengths)) if d_u else ()
    # With no input, each pole is either a free decay or the colour of the noise.
    shared = not d_u and noise_order is None and prior is None

    def has_all_poles(values: np.ndarray) -> np.ndarray:
        return values["order"] + values["noise order"] == order

    family = Family(
        rows=rows,
        delays=[np.array([lag], float) for lag in delays],
        orders=range(order + 1) if shared else [order],
        noise_orders=noise_orders if d_u or shared or noise_order is not None else [0],
        starts=[UNKNOWN_STATE if rest is None else AT_FIRST],
        integrator=integrator,
        feedthrough=feedthrough,
        drift=drift,
        unmodelled=False,
        condition=has_all_poles if shared else None,
    )
    family = with_prior(family, prior, dt)
    screen(u, y, records, rest, family)
    outcome = run(
        family,
        records,
        rest,
        labels or screening.labels_of(u, y, d_u, d_y),
        dt=dt,
        seed=seed,
        counts=(settings.chains * settings.draws,) * 2,
        automatic=False,
        open_noise=False,
        progress=progress,
        max_seconds=max_seconds,
    )
    return single_model(outcome, settings.chains, prior)
