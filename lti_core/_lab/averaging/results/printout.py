"""The rows and the sentences that an identification prints."""

from typing import TYPE_CHECKING

import numpy as np

from lti_core._lab.averaging.results.assembly import own_poles
from lti_core._lab.averaging.results.draws import FEATURES
from lti_core._posterior import overview

if TYPE_CHECKING:
    from lti_core._lab.averaging.results.identification import Identification

# For each name, its draws, or ``None`` if they are withheld; and its unit.
Rows = dict[str, tuple[np.ndarray | None, str]]

_PARTS = {
    "unstable": "instability",
    "integrator": "an integrator",
    "feedthrough": "feedthrough",
    "drift": "drift",
    "remainder": "unmodelled dynamics",
}
_MEANINGS = {
    "time constant": "The time constant runs from the end of the dead time to 63% of a step's "
    "effect.",
    "rate": "The output integrates: the rate is its slope for each unit of input, and its time "
    "constant is how far it lags behind that ramp.",
    "doubling time": "The plant is unstable: left alone, a deviation doubles in the doubling time, "
    "and the gain holds only at a balance that a controller keeps.",
    "order": "The order is the number of poles.",
    "feedthrough": "Feedthrough is a response within the same sample.",
    "unmodelled dynamics": "Unmodelled dynamics are a small further response, beyond those poles.",
}
_LONGEST_START = 2000


def rows_of(result: "Identification", j: int) -> Rows:
    """One output's figures. Poles are the best candidate's, and all else is averaged."""
    draws, best, labels, dt = result.outputs[j], result.likeliest[j], result.labels, result.dt
    time, rows, causes = labels.time_unit, Rows(), result.limits.causes[j]
    integrates, grows = draws.integrates.mean() > 0.5, np.mean(draws.unstable > 0) > 0.5
    usual, gains = draws.take(draws.integrates == integrates), draws.dc_gain()
    horizon = min(max(len(y) for _, y in result.records) // 3, _LONGEST_START)
    lags, waits = usual.time_constant() * dt, draws.dead_time(horizon) * dt
    for i, cause in enumerate(causes):
        unit = labels.gain_unit(j, i)
        per_time = f"{unit} per {time}" if unit and time else ""
        own = (
            {"rate": (usual.rate[:, i] / dt, per_time)}
            if integrates
            else {"gain": (gains[:, i], unit)}
        )
        own |= {} if grows else {"time constant": (lags[:, i], time)}
        own["dead time"] = waits[:, i], time
        path = f", {labels.pair(j, i)}" if len(causes) * len(labels.outputs) > 1 else ""
        rows |= {name + path: (None if cause else v, unit) for name, (v, unit) in own.items()}
    name, poles = f", {labels.outputs[j]}" if len(labels.outputs) > 1 else "", own_poles(best)
    angles = np.median(np.abs(np.log(poles + 1e-300j)), axis=0)
    known = not causes or any(
        result.limits.determined(j, i, angles).all() for i in range(len(causes))
    )
    if grows and known:
        with np.errstate(divide="ignore"):
            growth = np.log(np.abs(draws.poles[:, :2]).max(axis=1, initial=1))
            rows[f"doubling time{name}"] = dt * np.log(2) / growth, time
    # Single poles mean little while the order is in doubt.
    settled = np.mean(draws.order == best.order[0]) > 0.5 or not causes
    if known and settled and poles.shape[1] > bool(causes):
        rows |= {key + name: (v, time) for key, v in overview.pole_times(poles, dt).items()}
    rows[f"noise sd{name}"] = (
        None if result.limits.common_cause(j) else draws.sigma,
        labels.output_units[j],
    )
    return rows


def choice(result: "Identification", j: int) -> str:
    """The best candidate in words, and how sure each of its features is."""
    candidates, labels = result.candidates[j], result.labels
    chances, (best, *_) = candidates[:, 0], candidates
    columns = dict(zip(FEATURES, candidates[:, 1:].T, strict=False))

    def chance(agree: np.ndarray) -> str:
        return f"{chances[agree].sum():.0%}"

    order, noise = columns["order"], columns["noise_order"]
    words = [f"order {order[0]:.0f} ({chance(order == order[0])})"]
    for i, delay in enumerate(best[1 + len(FEATURES) :]):
        share = np.mean(abs(result.outputs[j].delay[:, i] - delay) <= 0.5)
        whose = f" from {labels.input(i)}" if len(labels.inputs) > 1 else ""
        if not result.limits.cause(j, i):
            samples = f"{round(delay, 1):g} sample{'' if round(delay, 1) == 1 else 's'}"
            words.append(f"a delay of {samples}{whose} ({share:.0%})")
    colour = f"noise of order {noise[0]:.0f}" if noise[0] else "white noise"
    words.append(f"{colour} ({chance(noise == noise[0])})")
    parts = [(text, columns[key] > 0) for key, text in _PARTS.items()]
    words += [f"{text} ({chance(has)})" for text, has in parts if has[0]]
    others = [
        f"{text} ({chance(has)})" for text, has in parts if not has[0] and chances @ has > 0.05
    ]
    also = f" Also possible: {', '.join(others)}." if others else ""
    return (
        f"The best of {len(chances)} candidates for {labels.output(j)} holds {best[0]:.0%} of the "
        f"probability: {', '.join(words)}.{also}"
    )


def page(result: "Identification", rows: Rows) -> overview.Page:
    labels, count = result.labels, sum(len(y) for _, y in result.records)
    signals = " to ".join(", ".join(side) for side in (labels.inputs, labels.outputs) if side)
    title = f"Identification: {signals}; {count:,} samples, dt {result.dt:g} {labels.time_unit}"
    figures = {f"{name} ({unit})" if unit else name: v for name, (v, unit) in rows.items()}
    choices = [
        choice(result, j) for j in range(len(labels.outputs)) if not result.limits.common_cause(j)
    ]
    shown = {name.partition(",")[0] for name, (values, _) in rows.items() if values is not None}
    if "rate" in shown or not labels.inputs:
        shown.discard("time constant")
    words = [
        text for word, text in _MEANINGS.items() if word in shown or f"{word} " in " ".join(choices)
    ]
    legend = [" ".join(words)] if words else []
    return overview.Page(title.strip(), figures, choices + legend, result.diagnostics)
