"""From the parameters of some models to the lanes that the regression's kernel reads."""

from typing import Any, NamedTuple

import numpy as np

from lti_core._lab.averaging import lattices
from lti_core._lab.averaging.lanes import LANES, kernel, step
from lti_core._lab.averaging.results.draws import UNKNOWN_STATE
from lti_core._lab.averaging.whitened import CONSTANT, LEVEL, OUTPUT, RAMP, Batch

lattice, growing = step(lattices.lattice), step(lattices.growing)


class Places(NamedTuple):
    """Where each column is among the kernel's signals. All but the first have a row an input."""

    transient: np.ndarray
    plant: np.ndarray
    unmodelled: np.ndarray
    unstable: np.ndarray
    integrator: np.ndarray
    direct: np.ndarray


@kernel
def fill(
    priors: Any, values: Any, turn: Any, places: Places, spreads: Any, facts: Any, batch: Batch
) -> None:
    """Put the models in the lanes in this ``turn``.

    ``spreads`` are those of the summed inputs, for each start. ``facts`` are the length of the
    longest record, and the number of records.
    """
    prior, sections = priors[0], len(places.transient) // 2
    for slot in range(len(turn)):
        v, p, lane = values[turn[slot]], slot // LANES, slot % LANES
        _sizes(prior, v, places, spreads[v["start"]], facts, batch.sizes[p, :, lane])
        _noise(prior, v, batch.noise[p, :, lane])
        batch.start[p, 0, lane] = v["start"]
        for i in range(len(places.direct)):
            batch.delay[p, i, lane] = v["delay"][i]
        own = batch.lattices[p, :, lane]
        for s in range(sections + 1):
            poles = v["poles"][2 * s :] if s < sections else v["basis poles"][:]
            for n, entry in enumerate(lattice(poles[0], poles[1])):
                own[11 * s + n] = entry


@step
def _sizes(prior: Any, v: Any, places: Places, spreads: Any, facts: Any, sizes: Any) -> None:
    """The prior standard deviation of each signal's weight, over that of the innovations."""
    scale, ramp = v["scale"], (v["ramp"] / facts[0]) ** 2
    sizes[OUTPUT], sizes[CONSTANT] = 1, scale * v["offset"]
    # Where the level moves, each later record has one of its own.
    if facts[1] > 1 and (v["ramp"] or v["integrator"]):
        sizes[LEVEL] = scale * prior["record level size"]
    for n in range(v["order"]):
        sizes[places.transient[n]] = scale * v["transient"]
    for i in range(len(places.direct)):
        emphasis = scale * v["emphasis"][i]
        for n in range(v["order"]):
            sizes[places.plant[i, n]] = emphasis * v["size"]
        for n in range(places.unmodelled.shape[1]):
            sizes[places.unmodelled[i, n]] = emphasis * v["unmodelled"][n // 2]
        for n in range(v["unstable order"]):
            # As for the stable pole that mirrors it.
            unit = np.sqrt(abs(v["unstable poles"][n]) ** 2 - 1)
            sizes[places.unstable[i, n]] = emphasis * v["size"] * unit
        sizes[places.direct[i]] = emphasis * v["feedthrough"][i]
        rate = v["emphasis"][i] * v["integrator"] / spreads[i]
        sizes[places.integrator[i]] = scale * rate
        # An integrator that did not start at rest balances at an unknown input, and so ramps.
        ramp += rate**2 if v["start"] == UNKNOWN_STATE else 0.0
    sizes[RAMP] = scale * np.sqrt(ramp)


@step
def _put(noise: Any, state: int, row: Any) -> int:
    for n, entry in enumerate(row):
        noise[6 * state + n] = entry
    return state + 1


@step
def _single(noise: Any, state: int, pole: float, shock: float, power: float, start: float) -> int:
    if state % 2:
        return _put(noise, state, (0.0, pole, 0.0, shock, np.sqrt(power), start))
    return _put(noise, state, (pole, 0.0, shock, 0.0, np.sqrt(power), start))


@step
def _noise(prior: Any, v: Any, noise: Any) -> None:
    """As ``Batch.noise``: the unstable modes, then pairs, real poles and the random walk.

    The parts of the noise are independent, and each has unit variance.
    """
    state = np.intp(0)
    if v["unstable order"]:
        a, b, c, d, g, h = growing(v["unstable poles"][0], v["unstable poles"][1])
        state = _put(noise, state, (a, b, 0.0, 0.0, g, 0.0))
        state = _put(noise, state, (c, d, 0.0, 0.0, h, 0.0))
    for n in range(len(v["pair powers"])):
        if v["pair powers"][n]:
            a, b, one, c, d, two = lattice(v["noise pairs"][n, 0], v["noise pairs"][n, 1])[:6]
            size = np.sqrt(v["pair powers"][n])
            state = _put(noise, state, (a, b, one * one, one * two, size, 1.0))
            state = _put(noise, state, (c, d, one * two, two * two, 0.0, 1.0))
    for n in range(len(v["real powers"])):
        if v["real powers"][n]:
            pole = v["noise reals"][n]
            state = _single(noise, state, pole, 1 - pole**2, v["real powers"][n], 1.0)
    if v["random walk"]:
        state = _single(noise, state, 1.0, 1.0, v["random walk"], prior["random walk start"])
    if v["unstable order"] and v["start"] == UNKNOWN_STATE:
        shocks = 1.0  # about the variance of the innovations, to which the scale refers
        for n in range(state):
            shocks += noise[6 * n + 4] ** 2 * noise[6 * n + 2 + n % 2]
        noise[5] = noise[11] = shocks * (prior["unstable start size"] * v["scale"]) ** 2
