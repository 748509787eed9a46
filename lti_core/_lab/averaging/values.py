"""From a model's standard normal coordinates to its parameters, in one compiled loop."""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import extending

from lti_core._lab.averaging import prior as laws
from lti_core._lab.averaging.lanes import kernel, step
from lti_core._lab.averaging.prior import Law, prior_for
from lti_core._lab.averaging.results.draws import AT_ZERO, UNKNOWN_STATE

MOST_POLES, MOST_NOISE_POLES, MOST_INPUTS, MOST_SECTIONS = 12, 6, 8, 9

# The parameters of one model. Whatever belongs to an absent part, or to no input, is 0.
VALUES = np.dtype(
    [
        ("order", np.intp),  # the number of stable poles
        ("poles", complex, MOST_POLES),  # the pairs come first
        ("unstable order", np.intp),
        ("unstable poles", complex, 2),
        ("delay", float, MOST_INPUTS),
        ("start", np.intp),
        ("scale", float),  # the unit of the sizes, over the sd of the innovations
        ("size", float),
        ("emphasis", float, MOST_INPUTS),  # a factor on all the sizes of each input
        ("transient", float),
        ("feedthrough", float, MOST_INPUTS),
        ("integrator", float),
        ("offset", float),
        ("ramp", float),
        ("unmodelled", float, MOST_SECTIONS),  # the size of each section
        ("basis poles", complex, 2),  # which each of those sections repeats
        ("noise order", np.intp),
        ("noise pairs", complex, (MOST_NOISE_POLES // 2, 2)),
        ("pair powers", float, MOST_NOISE_POLES // 2),  # variances, over that of the white noise
        ("noise reals", float, MOST_NOISE_POLES),
        ("real powers", float, MOST_NOISE_POLES),
        ("random walk", float),
    ]
)
_KNOTS = 6
_AS_A_STEP: Any = {"_nrt": False, "error_model": "numpy"}


@cache
def compiled_prior(T: int) -> np.ndarray:
    """The prior's table as one record. A law is its levels, its values, and whether in logs."""
    entries = {}
    for name, entry in prior_for(T).items():
        if isinstance(entry, Law):
            levels, values = np.array(list(entry.quantiles.items())).T
            rows = levels, np.log(values) if entry.logarithmic else values, [entry.logarithmic]
            entry = [np.pad(row, (0, _KNOTS - len(row)), "edge") for row in rows]
        entries[name] = np.array(entry, float)
    fields = [(name, float, entry.shape) for name, entry in entries.items()]
    return np.array([tuple(entries.values())], fields)


@extending.overload(laws.quantile, jit_options=_AS_A_STEP)
def _quantile(law: Any, p: Any) -> Any:
    def interpolated(law: Any, p: Any) -> Any:
        k, p = 1, min(p, law[0, -1])
        while law[0, k] < p:
            k += 1
        share = max(p - law[0, k - 1], 0.0) / (law[0, k] - law[0, k - 1])
        value = law[1, k - 1] + share * (law[1, k] - law[1, k - 1])
        return math.exp(value) if law[2, 0] else value

    return interpolated


quantile = laws.quantile
real_pole, pair_poles, delay_at = step(laws.real_pole), step(laws.pair_poles), step(laws.delay_at)


@step
def _size(law: Any, place: Any, count: Any, p: Any, absent: float) -> float:
    return quantile(law, p[place[1]]) if count[place[0]] else absent


@kernel
def fill(priors: Any, places: Any, delays: Any, counts: Any, z: Any, p: Any, values: Any) -> None:
    """``places`` has each kind's column in ``counts`` and its first in ``z``.

    Each input's row of ``delays`` holds its window, how many delays are listed, and those.
    """
    prior, place = priors[0], places[0]
    for k in range(len(values)):
        v, count = values[k], counts[k]
        for j in range(len(p)):
            p[j] = math.erfc(-z[k, j] / math.sqrt(2)) / 2 if z[k, j] else 0.5
        v["scale"] = _size(prior["signal-to-noise ratio"], place["scale"], count, p, 0.0)
        v["size"] = _size(prior["plant size"], place["size"], count, p, 0.0)
        v["transient"] = _size(prior["transient size"], place["transient"], count, p, 0.0)
        v["integrator"] = _size(prior["integrator size"], place["integrator"], count, p, 0.0)
        v["ramp"] = _size(prior["ramp size"], place["ramp"], count, p, 0.0)
        v["random walk"] = _size(prior["random walk power"], place["random walk"], count, p, 0.0)
        flat = prior["offset size"]
        v["offset"] = _size(prior["small offset size"], place["small offset"], count, p, flat)
        v["start"] = AT_ZERO * count[place["at zero"][0]]
        v["start"] += UNKNOWN_STATE * count[place["transient"][0]]
        _plant_poles(prior, place, count, p, v)
        _inputs(prior, place, delays, count, p, v)
        _unmodelled(prior, place, count, p, v)
        _noise(prior, place, count, p, v)


@step
def _plant_poles(prior: Any, place: Any, count: Any, p: Any, v: Any) -> None:
    pairs, reals, poles = count[place["pair"][0]], count[place["real"][0]], v["poles"]
    for n in range(pairs):
        j = place["pair"][1] + 2 * n
        poles[2 * n], poles[2 * n + 1] = pair_poles(prior, p[j], p[j + 1])
    for n in range(reals):
        poles[2 * pairs + n] = real_pole(prior, p[place["real"][1] + n])
    v["order"], poles = 2 * pairs + reals, v["unstable poles"]
    v["unstable order"] = count[place["unstable real"][0]]
    for n in range(v["unstable order"]):
        poles[n] = math.exp(quantile(prior["growth rate"], p[place["unstable real"][1] + n]))
    if count[place["unstable pair"][0]]:
        j = place["unstable pair"][1]
        angle = quantile(prior["natural frequency"], p[j])
        poles[0] = np.exp(quantile(prior["growth rate"], p[j + 1]) + 1j * angle)
        poles[1], v["unstable order"] = poles[0].conjugate(), 2


@step
def _inputs(prior: Any, place: Any, delays: Any, count: Any, p: Any, v: Any) -> None:
    for i in range(len(delays)):
        present, share = count[place["delay 0"][0] + i], p[place["delay 0"][1] + i]
        if delays[i, 1]:
            # Without the part, the delay is the least listed; with it, any other is as likely.
            delay = delays[i, 2 + present * int(1 + share * (delays[i, 1] - 1.000001))]
        else:
            delay = delay_at(prior, share, delays[i, 0]) if present else 0.0
        v["delay"][i], v["emphasis"][i] = delay, 1.0
        if count[place["weak 0"][0] + i]:
            v["emphasis"][i] = quantile(prior["weak input factor"], p[place["weak 0"][1] + i])
        # After a delay, feedthrough would only be another way to write a shorter one.
        prompt = delay == 0 or (place["insists"] and delay % 1 == 0)
        if prompt and count[place["feedthrough"][0]]:
            v["feedthrough"][i] = v["size"]


@step
def _unmodelled(prior: Any, place: Any, count: Any, p: Any, v: Any) -> None:
    if count[place["unmodelled"][0]]:
        j, ringing = place["unmodelled"][1], prior["basis frequency"]
        size = v["size"] * quantile(prior["relative size"], p[j])
        taper = quantile(prior["taper"], p[j + 3])
        for n in range(place["sections"]):
            v["unmodelled"][n] = size * (n + 1.0) ** -taper
        angle = quantile(ringing, p[j + 2]) if p[j + 2] > ringing[0, 0] else 0.0
        pole = np.exp(1j * angle - 1 / quantile(prior["basis time constant"], p[j + 1]))
        v["basis poles"][0], v["basis poles"][1] = pole, pole.conjugate()


@step
def _noise(prior: Any, place: Any, count: Any, p: Any, v: Any) -> None:
    pairs, reals = count[place["noise pair"][0]], count[place["noise real"][0]]
    v["noise order"] = 2 * pairs + reals
    for n in range(pairs):
        j = place["noise pair"][1] + 3 * n
        v["noise pairs"][n, 0], v["noise pairs"][n, 1] = pair_poles(prior, p[j], p[j + 1])
        v["pair powers"][n] = quantile(prior["noise power"], p[j + 2])
    for n in range(reals):
        j = place["noise real"][1] + 2 * n
        v["noise reals"][n] = real_pole(prior, p[j])
        v["real powers"][n] = quantile(prior["noise power"], p[j + 1])


@kernel
def tidy(layout: Any, counts: Any, z: Any) -> None:
    """Sort the parts of each kind, and zero the absent ones. ``layout`` is the ``Kind`` of each."""
    for k in range(len(z)):
        for kind in range(len(layout)):
            width, most, first = layout[kind, 0], layout[kind, 1], layout[kind, 2]
            count = min(counts[k, kind], most)
            for j in range(first + width * count, first + width * most):
                z[k, j] = 0.0
            for part in range(1, count):
                j = first + width * part
                while j > first and z[k, j - width] > z[k, j]:
                    for i in range(j, j + width):
                        z[k, i - width], z[k, i] = z[k, i], z[k, i - width]
                    j -= width
