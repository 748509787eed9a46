"""From a raw record to error bars, with nothing to choose."""

import warnings
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from lti_core._base.arguments import Seed, as_count, as_positive
from lti_core._fitting import structured
from lti_core._fitting.problem import as_rest_input
from lti_core._fitting.screening import column_labels
from lti_core._inference.structures.family import AT_FIRST, Family
from lti_core._results.identification import Identification
from lti_core._results.labels import Labels
from lti_core._results.verdict import FitWarning
from lti_core.priors import PolePrior

_ORDERS, _NOISE_ORDERS, _DRAWS, _BEST_DRAWS = range(11), range(5), 2000, 1000
# A resonance is one mode, and at the price of two poles faint ones would be missed.
_PAIR_WEIGHT = 2.0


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
    feedthrough, an integrator, drift and the noise's own poles, and in a *remainder* that holds
    what no low order does. Wild or clipped readings, and the repeats of a held one, are set aside.
    The keywords narrow the choice. If ``diagnostics`` finds a problem, a ``FitWarning`` says so.

    Args:
        u: The input, ``(T,)`` or ``(T, d_u)``; for several records, a list with one for each.
            ``None`` means no input: a free decay, or a time series. Or give a ``Record``, or a
            list of them, and leave out ``y`` and ``dt``.
        y: The output, likewise. NaN is a missing value.
        dt: The sampling interval; by default 1, or the record's.
        seed: An integer or a JAX key.
        orders: The numbers of poles to consider, an integrator included; by default 0 to 10.
        delays: The delays to consider for each input, in samples, which may be fractions. By
            default any, up to half the longest record. Among several inputs, one that moves often
            needs a clear echo in the output to exceed both 30 and a fiftieth of the record.
        noise_orders: The numbers of the noise's own poles; by default 0 to 4, and up to 16 fixed
            ones more if those leave it predictable. Only the default gives smooth errors a floor.
        integrator: Whether one pole is exactly 1. ``None`` leaves it to the data.
        feedthrough: Whether the input reaches the output at once. Likewise.
        drift: Whether the level moves by itself, as a ramp and a random walk. Likewise.
        rest_input: The input at which the system rested before each record. By default the
            models differ in this too: at rest at the first input, at rest at zero, or not at rest.
        prior: A prior on the stable poles, given their number.
        progress: Show progress once a run has taken three seconds.
        max_seconds: When to stop a run that has not converged; the verdict then says so. By
            default 120 for each output, and more in proportion beyond 5,000 rows. A hard output
            may borrow time from those after it.
    """
    u, y, dt, labels = _unpacked(u, y, dt)
    records = structured.as_any_records(u, y)
    d_u, d_y = (signal.shape[1] for signal in records[0])
    if not d_u and (delays is not None or rest_input is not None):
        raise ValueError("delays and rest_input describe an input, but u is None.")
    rest = None if rest_input is None else as_rest_input(None, rest_input, records)
    rows, undriven = max(len(y) for _, y in records), None if d_u else False
    switches = {
        name: structured.as_switch(name, default if value is None else value, optional=True)
        for name, value, default in (
            ("integrator", integrator, undriven),
            ("feedthrough", feedthrough, undriven),
            ("drift", drift, None),
        )
    }
    family = Family(
        rows=rows,
        delays=[None if delays is None else _as_delays(delays, rows)] * d_u,
        orders=_as_counts("orders", orders, _ORDERS, structured.HIGHEST_ORDER),
        noise_orders=_as_counts(
            "noise_orders", noise_orders, _NOISE_ORDERS, structured.HIGHEST_NOISE_ORDER
        ),
        starts=structured.open_starts(records) if rest is None else [AT_FIRST],
        integrator=switches["integrator"],
        feedthrough=switches["feedthrough"],
        drift=switches["drift"],
        remainder=undriven,
        open_noise=noise_orders is None and bool(d_u),
        deviations=True,
        pair_weight=_PAIR_WEIGHT,
    )
    if family.integrator and not max(family.orders):
        raise ValueError("An integrator counts as a pole, so orders must include 1 or more.")
    family = structured.with_prior(family, prior, dt)
    structured.screen(u, y, records, rest, family)
    limits = (orders, delays, noise_orders, integrator, feedthrough, drift, rest_input, prior)
    result, runs, verdict, evaluations = structured.run(
        family,
        records,
        rest,
        labels or _labels_of(u, y, d_u, d_y),
        dt=dt,
        seed=seed,
        counts=(_DRAWS, _BEST_DRAWS),
        mend=True,
        narrowed=any(limit is not None for limit in limits),
        progress=progress,
        max_seconds=max_seconds,
    )
    if not verdict.ok:
        warnings.warn(repr(verdict), FitWarning, stacklevel=2)
    return Identification(
        **vars(result),
        diagnostics=verdict,
        likeliest=tuple(run.best for run in runs),
        candidates=tuple(run.candidates for run in runs),
        evaluations=evaluations,
    )


def _unpacked(u: Any, y: Any, dt: float | None) -> tuple[Any, Any, float, Labels | None]:
    """The signals, the interval and the labels of records; other arguments pass through."""
    given = u if isinstance(u, list | tuple) and len(u) else [u]
    if not all(hasattr(record, "output_names") for record in given):
        if y is None:
            raise TypeError(
                "identify needs u and y, or a Record. For an output with no input, call "
                "identify(None, y)."
            )
        return u, y, 1.0 if dt is None else as_positive("dt", dt), None
    if y is not None or dt is not None:
        raise TypeError("A Record holds its own y and dt, so leave those out.")
    labels = {
        Labels(r.input_names, r.output_names, r.input_units, r.output_units, r.time_unit)
        for r in given
    }
    intervals = [as_positive("dt", record.dt) for record in given]
    if len(labels) > 1 or np.ptp(intervals) > 0.01 * min(intervals):
        raise ValueError("The records must have the same columns, units and sampling interval.")
    u, y = [record.u for record in given], [record.y for record in given]
    return u if u[0].size else None, y, float(np.mean(intervals)), labels.pop()


def _labels_of(u: Any, y: Any, d_u: int, d_y: int) -> Labels:
    """The names of columns, where the signals have them."""
    plain = Labels.numbered(d_u, d_y)
    inputs, outputs = (
        tuple(map(str, labels)) if labels and len(set(map(str, labels))) == len(names) else names
        for labels, names in (
            (column_labels(u, d_u), plain.inputs),
            (column_labels(y, d_y), plain.outputs),
        )
    )
    return plain._replace(inputs=inputs, outputs=outputs)


def _listed(name: str, given: Any) -> list[Any]:
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not values:
        raise ValueError(f"{name} is empty. Leave it out to consider the usual ones.")
    return values


def _as_counts(name: str, given: Any, usual: range, most: int) -> list[int]:
    values = usual if given is None else _listed(name, given)
    return sorted({as_count(f"Each of {name}", n, minimum=0, maximum=most) for n in values})


def _as_delays(given: Any, rows: int) -> np.ndarray:
    delays = _listed("delays", given)
    for delay in delays:
        if (
            isinstance(delay, bool)
            or not isinstance(delay, Real)
            or not 0 <= float(delay) < rows - 1
        ):
            raise ValueError(
                f"Each of delays must be a number of samples, at least 0 and below {rows - 1} for "
                f"this record, not {delay!r}."
            )
    return np.unique(np.array(delays, float))
