"""From the sampler's models to complete draws, in the caller's units and at an operating point."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lti_core._base.arguments import Records
from lti_core._lab.averaging.family import Models
from lti_core._lab.averaging.lattices import realised
from lti_core._lab.averaging.regression import Regression
from lti_core._lab.averaging.results.draws import (
    AT_FIRST,
    UNKNOWN_STATE,
    OutputDraws,
    levels_ahead,
)
from lti_core._lab.averaging.results.outcome import OutputRun
from lti_core._lab.averaging.whitened import CONSTANT, RAMP

_TRACE_OF_WHITE, _AT_ONCE, _FEW = 1e-4, 100, 32


class Scaling(NamedTuple):
    """The levels and spreads that the signals were scaled by."""

    u_level: np.ndarray
    u_scale: np.ndarray
    y_level: float
    y_scale: float


def completed(
    regression: Regression, models: Models, scaling: Scaling, rng: np.random.Generator
) -> OutputDraws:
    """A draw of the weights for each model; the operating point is ``scaling.u_level``."""
    values = regression.family.values(*models)
    drawn = regression.complete(values, rng)
    noise, places = regression.noise(values), regression.places
    y_scale, gain = scaling.y_scale, scaling.y_scale / scaling.u_scale
    weights, unstable = drawn.weights, values["unstable order"]
    order, start = values["order"] + unstable, values["start"]
    remainder = places.unmodelled.shape[1] * (values["unmodelled"][:, 0] > 0)
    stable = values["poles"][:, : (values["order"].max() + 1) // 2 * 2]
    poles = np.hstack([values["unstable poles"], stable, values["basis poles"]])
    A, C, states = realised(poles, order, unstable, remainder, order.max())
    own = np.take_along_axis(
        weights[:, np.hstack([places.unstable, places.plant]).T], states[..., None], 1
    )
    own *= (np.arange(order.max()) < order[:, None])[..., None]
    rate, ramp = weights[:, places.integrator], weights[:, RAMP]
    unbalanced = (values["integrator"] > 0) & (start == UNKNOWN_STATE)
    balance = np.sum(rate * regression.traces[0].before[start], axis=1)
    white, wander = drawn.white * y_scale**2, (values["random walk"] > 0).astype(int)
    draws = OutputDraws(
        A=A,
        B=np.hstack([own, weights[:, places.unmodelled.T[: remainder.max()]]]) * gain,
        C=C,
        D=weights[:, places.direct] * gain,
        poles=poles,
        rate=rate * gain,
        delay=values["delay"][:, : len(gain)].copy(),
        curve=0 * rate,
        level=scaling.y_level + y_scale * weights[:, CONSTANT],
        bias=y_scale * (unbalanced * ramp - balance),
        slope=y_scale * ~unbalanced * ramp,
        F=noise.F,
        Q=noise.Q,
        h=noise.h * np.sqrt(white)[:, None],
        P0=noise.P0,
        white=white,
        sigma=drawn.sigma * y_scale,
        reach=np.full(len(A), regression.family.prior["new record reach"] * y_scale),
        order=order,
        unstable=unstable.copy(),
        remainder=remainder,
        noise_order=values["noise order"].copy(),
        wander=wander,
        start=start.copy(),
        strength=drawn.strength,
        log_likelihood=drawn.log_likelihood - regression.observed * np.log(y_scale),
    )
    return behind_prefilter(draws, regression.fullest.prefilter, y_scale)


def behind_prefilter(draws: OutputDraws, prefilter: np.ndarray, spread: float) -> OutputDraws:
    """The draws with their noise divided by the prefilter, whose lags become the first states."""
    (count, m), lags = draws.h.shape, len(prefilter) - 1
    if not lags:
        return draws
    F, P0 = np.zeros((2, count, lags + m, lags + m))
    F[:, :lags, :lags], F[:, lags:, lags:] = np.eye(lags, k=-1), draws.F
    F[:, 0] = np.hstack([np.tile(-prefilter[1:], (count, 1)), (draws.h[:, None] @ draws.F)[:, 0]])
    # A row's shocks reach its own value through h, and with them its white noise.
    spreading = np.concatenate([np.zeros((count, lags, m)), np.tile(np.eye(m), (count, 1, 1))], 1)
    spreading[:, 0] = draws.h
    Q = spreading @ draws.Q @ spreading.mT
    Q[:, 0, 0] += draws.white
    P0[:, :lags, :lags], P0[:, lags:, lags:] = spread**2 * np.eye(lags), draws.P0
    return draws._replace(
        F=F,
        Q=Q,
        h=np.tile(np.eye(1, lags + m), (count, 1)),
        P0=P0,
        white=_TRACE_OF_WHITE * draws.white / np.sum(prefilter**2),  # a Kalman filter needs some
        noise_order=draws.noise_order + lags,
    )


def at_operating_point(
    runs: Sequence[OutputRun],
    centres: Sequence[np.ndarray],
    records: Records,
    set_aside: np.ndarray,
    rest: np.ndarray | None,
) -> tuple[list[OutputRun], np.ndarray]:
    """Runs that were made about the inputs ``centres``, moved to one common input; and that input.

    It is chosen so that a simulation lies over the first record, whose ``set_aside`` is given.
    """
    mean = np.vstack([u for u, _ in records]).mean(axis=0)
    u, y = records[0][0], np.where(set_aside, np.nan, records[0][1])
    draws, best = [], []
    for run, centre, column in zip(runs, centres, y.T, strict=True):
        draws.append(_levelled(_moved(run.draws, mean - centre), u, column, mean, rest))
        best.append(_levelled(_moved(run.best, mean - centre), u, column, mean, rest))
    level = _operating_point(draws, u, y, mean) if rest is None else rest
    return [
        run._replace(draws=_moved(draws[j], level - mean), best=_moved(best[j], level - mean))
        for j, run in enumerate(runs)
    ], level


def _levelled(
    draws: OutputDraws, u: np.ndarray, y: np.ndarray, mean: np.ndarray, rest: np.ndarray | None
) -> OutputDraws:
    """Draws about the input ``mean``, with a level that drifts at its mean over the record."""
    level, seen = draws.level.copy(), np.isfinite(y)
    drifting = np.flatnonzero(draws.drifts & (draws.unstable == 0) & seen.any())
    for first in range(0, len(drifting), _AT_ONCE):
        some = draws.take(rows := drifting[first : first + _AT_ONCE])
        simulated = some.simulate(u - mean, levels_ahead(u, rest)[some.start] - mean)
        level[rows] += np.mean((y - simulated)[:, seen], axis=1)
    return draws._replace(level=level)


def _operating_point(
    outputs: Sequence[OutputDraws], u: np.ndarray, y: np.ndarray, mean: np.ndarray
) -> np.ndarray:
    """The input at which the record seems to have rested, or at which integrators stand still."""
    start = np.argmax(np.bincount(np.concatenate([draws.start for draws in outputs])))
    if start != UNKNOWN_STATE:
        return u[0] if start == AT_FIRST else 0 * mean
    moving = [draws.take(draws.integrates) for draws in outputs if draws.integrates.mean() > 0.5]
    if moving:
        rates = np.array([np.median(draws.rate, axis=0) for draws in moving])
        return mean - np.linalg.lstsq(rates, [np.median(draws.bias) for draws in moving])[0]

    def log_misfit(level: np.ndarray) -> float:
        few = (draws.take(slice(None, None, math.ceil(len(draws.A) / _FEW))) for draws in outputs)
        paths = [np.median(draws.simulate(u - mean, level - mean), axis=0) for draws in few]
        return float(np.log(np.nansum((y - np.transpose(paths)) ** 2, axis=0) + 1e-300).mean())

    # A record that began nearly at rest is common, and a simulation should begin there too.
    nearly = min((u[0], 0 * mean), key=log_misfit)
    return nearly if log_misfit(nearly) < log_misfit(mean) - np.log(2) else mean


def _moved(draws: OutputDraws, shift: np.ndarray) -> OutputDraws:
    """The same models about an operating point whose input is higher by ``shift``."""
    level = draws.level + draws.stable_gain() @ shift
    return draws._replace(level=level, bias=draws.bias + draws.rate @ shift)
