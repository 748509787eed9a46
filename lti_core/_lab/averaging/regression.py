"""Given its poles, delays and noise, a model is a regression, and its weights are integrated out.

    y = offset + ramp + transient + Σ (plant + unmodelled + integrator + feedthrough) u + noise

The weights are independent normals with standard deviations ``τ × size``, and ``τ²`` is inverse
gamma. The innovations have the standard deviation ``τ / scale``, in the geometric mean over time.

An unstable mode's response would overflow. So its state joins those of the noise, and the Kalman
filter follows it as the input pushes it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from lti_core._lab.averaging import batches, whitened
from lti_core._lab.averaging.family import Family
from lti_core._lab.averaging.lanes import LANES, blank, from_lanes, to_lanes
from lti_core._lab.averaging.lattices import growing, states_at
from lti_core._lab.averaging.values import compiled_prior
from lti_core._lab.averaging.whitened import CONSTANT, LEVEL, OUTPUT, PASSED, RAMP, SOURCES

NO_PREFILTER = np.ones(1)
# A step in the white variance, over that of the innovations, for a difference quotient.
_WHITENING = 1e-6
# Two lattices. The second state of an integrator holds the input at which it balances. Both states
# of the other hold the last input, which pushes an unstable mode.
_FIXED_LATTICES = np.array([1, -1, 1, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 1, 0, 0, 1, 0, 0, 0, 0, 0.0])
# Shares out so many jobs, by calling a function with each part of their indices.
Spread = Callable[[Callable[[np.ndarray], None], int], None]


def usable_rows(y: np.ndarray, lags: int) -> np.ndarray:
    """The samples that were observed, and so were this many before them."""
    return np.convolve(np.isfinite(y), np.ones(lags + 1))[: len(y)] > lags


class Trace(NamedTuple):
    """One record of one output, scaled."""

    u: np.ndarray
    y: np.ndarray
    before: np.ndarray
    """``(3, d_u)``: the input ahead of the record, for each way to start."""
    prefilter: np.ndarray = NO_PREFILTER
    """A monic filter that every signal passes before the noise is modelled."""
    floor: float = 0.0
    """The log-likelihood is averaged over white noise of this size, added to ``y``."""

    @property
    def used(self) -> np.ndarray:
        return usable_rows(self.y, len(self.prefilter) - 1)


class Noise(NamedTuple):
    """``h·x`` beside unit white noise, where ``x ← F x + N(0, Q)`` begins as ``N(0, P0)``."""

    F: np.ndarray
    Q: np.ndarray
    h: np.ndarray
    P0: np.ndarray


class Completed(NamedTuple):
    """A draw of what was integrated out."""

    weights: np.ndarray
    """One for each signal."""
    sigma: np.ndarray
    white: np.ndarray
    """The variance of the noise's white part."""
    strength: np.ndarray
    """What the inputs explain beyond all else, in variances of the innovations."""
    log_likelihood: np.ndarray


class Regression:
    """The records of one output, and the place of each column among the kernel's signals."""

    def __init__(self, family: Family, traces: Sequence[Trace]) -> None:
        self.family, self.traces, inputs = family, traces, len(family.delays)
        self.observed = sum(int(trace.used.sum()) for trace in traces)
        self.fullest = max(traces, key=lambda trace: np.isfinite(trace.y).sum())
        self._rows, self._prior = _joined(traces), family.prior
        # Chains of sections: the transient's, then three for each input, then the pushes. The
        # transient is the response to one more source, which is 1 until the first row that is used.
        plant, tail = (max(family.orders) + 1) // 2, family.sections
        chains = [(inputs, [*range(plant)])]
        for i in range(inputs):
            chains += [(i, [*range(plant)]), (i, [plant] * tail), (i, [plant + 1])]
        chains += [(i, [plant + 2]) for i in range(inputs)]
        # An integrator balances at the first record's input, and the others start from their own.
        wires = [
            (lattice, source, PASSED if k else SOURCES + source, 0 if lattice > plant else -1)
            for source, chain in chains
            for k, lattice in enumerate(chain)
        ]
        self.signals = SOURCES + inputs + 1 + 2 * len(wires)
        pushes, direct = self.signals - 2 * inputs, SOURCES + np.arange(inputs)
        transient, driven = np.split(np.arange(SOURCES + inputs + 1, pushes), [2 * plant])
        unstable = np.arange(pushes, self.signals)
        own = driven.reshape(inputs, 2 * (plant + tail + 1))
        self.places = batches.Places(
            transient=transient,
            plant=own[:, : 2 * plant].copy(),
            unmodelled=own[:, 2 * plant : -2].copy(),
            unstable=unstable.reshape(-1, 2),
            integrator=own[:, -2].copy(),
            direct=direct,
        )
        columns = np.r_[LEVEL, transient, CONSTANT, RAMP, direct, driven, unstable, OUTPUT]
        self._wiring = whitened.Wiring(np.array(wires, np.intp), columns, 1 + 2 * plant, pushes)
        # An integrator's size refers to the spread of the sum of its input.
        sums = [np.cumsum(trace.u[:, None] - traces[0].before, axis=0) for trace in traces]
        self._sum_spreads = np.maximum(np.concatenate(sums).std(axis=0), 1.0)

    def _batch(self, values: np.ndarray) -> tuple[whitened.Batch, np.ndarray]:
        """The models in lanes, and the place of each there."""
        blocks = (values["noise order"] + (values["random walk"] > 0) + 1) // 2
        blocks += values["unstable order"] > 0
        # Models of like cost share a pass, since each pays for the largest.
        costs = values["transient"] > 0, values["order"], blocks, values["unmodelled"][:, 0] > 0
        turn, passes = np.lexsort(costs), -(-len(values) // LANES)
        lattices = 11 * (len(self.places.transient) // 2 + 1) + len(_FIXED_LATTICES)
        widths = self.signals, len(self.places.direct) + 1, 1, lattices, 12 * blocks.max()
        batch = whitened.Batch(*(blank(passes, width) for width in widths))
        batch.lattices[:, -len(_FIXED_LATTICES) :] = _FIXED_LATTICES[:, None]
        padded = turn.take(np.arange(passes * LANES), mode="clip")
        prior, facts = compiled_prior(self.family.rows), (self.family.rows, len(self.traces))
        batches.fill(prior, values, padded, self.places, self._sum_spreads, facts, batch)
        return batch, np.argsort(turn)

    def _variance_prior(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The shape and rate of the inverse-gamma prior on the variance of the innovations."""
        return self._prior["variance shape"], self._prior["variance rate"] / values["scale"] ** 2

    def log_evidence(self, values: np.ndarray, spread: Spread | None = None) -> np.ndarray:
        """The log density of the scaled output under each model."""
        batch, slots = self._batch(values)
        misfit, occam = from_lanes(self._regressed(batch, None, spread))[slots].T[:2]
        shape, rate = self._variance_prior(values)
        half = self.observed / 2
        constant = special.gammaln(shape + half) - special.gammaln(shape) - half * np.log(2 * np.pi)
        fit = shape * np.log(rate) - (shape + half) * np.log(rate + misfit / 2)
        return np.where(misfit > 0, fit - occam + constant, np.nan)

    def complete(self, values: np.ndarray, rng: np.random.Generator) -> Completed:
        (batch, slots), half = self._batch(values), self.observed / 2
        sizes = from_lanes(batch.sizes)
        shocks = rng.normal(size=sizes.shape) * (sizes > 0)
        shocks[:, [OUTPUT, *self._wiring.columns[: self._wiring.own]]] = 0
        found = from_lanes(self._regressed(batch, to_lanes(shocks), None))[slots]
        misfit, _, spread, explained = found.T[: whitened.WEIGHTS]
        shape, rate = self._variance_prior(values)
        variance = (rate + misfit / 2) / rng.gamma(shape + half, size=len(values))
        mean, swing = np.hsplit(found[:, whitened.WEIGHTS :], 2)
        drawn = mean + np.sqrt(variance)[:, None] * swing
        squares = misfit + variance * np.sum(shocks[slots] ** 2, axis=1) - np.sum(drawn**2, axis=1)
        log_likelihood = -half * np.log(2 * np.pi * variance) - squares / variance / 2
        figures = np.sqrt(variance), variance / spread, explained / variance, log_likelihood
        return Completed(drawn * sizes[slots], *figures)

    def responses(self, values: np.ndarray, weights: np.ndarray, z: complex) -> np.ndarray:
        """``(count, d_u)``: each input's transfer function at ``z``, without its delay."""
        places, count = self.places, len(values)
        total = weights[:, places.direct] + weights[:, places.integrator] / (z - 1)
        basis = np.tile(values["basis poles"], self.family.sections)
        stable = values["poles"][:, : len(places.transient)]
        for poles, own in ((stable, places.plant), (basis, places.unmodelled)):
            total += (weights[:, own] @ states_at(poles, z).reshape(count, len(poles.T), 1))[..., 0]
        a, b, c, d, g, h = (entry[:, None] for entry in growing(*values["unstable poles"].T))
        seen = np.dstack([g * (z - d) + h * c, g * b + h * (z - a)])
        return total + np.sum(weights[:, places.unstable] * seen, 2) / ((z - a) * (z - d) - b * c)

    def noise(self, values: np.ndarray) -> Noise:
        stable = values.copy()
        stable["unstable order"] = 0
        batch, slots = self._batch(stable)
        table = from_lanes(batch.noise)[slots].reshape(len(values), -1, 6)
        index = np.arange(table.shape[1])
        F, Q = (table[:, :, k + index % 2] * (index[:, None] // 2 == index // 2) for k in (0, 2))
        return Noise(F, Q, table[:, :, 4], table[:, :, 5, None] * np.eye(len(index)))

    def _regressed(
        self, batch: whitened.Batch, shocks: np.ndarray | None, spread: Spread | None
    ) -> np.ndarray:
        """Lanes, as ``regress`` fills them, with the floor's misfit added."""

        def regress(batch: whitened.Batch, shocks: np.ndarray | None) -> np.ndarray:
            noise = batch.sizes[:, :0].copy() if shocks is None else shocks
            found = blank(len(noise), whitened.WEIGHTS + 2 * noise.shape[1])
            run = partial(whitened.regress, self._rows, self._wiring, batch, noise, found)
            if spread:
                spread(run, len(found))
            else:
                run(np.arange(len(found)))
            return found

        found = regress(batch, shocks)
        if floor := self.fullest.floor:
            # On average it adds its variance times the trace of the noise's precision, which is
            # the slope of the log determinant in the white variance.
            colour = found[:, whitened.SPREAD]
            whiter, bare = 1 + _WHITENING * colour, blank(*batch.sizes.shape[:2])
            bare[:, OUTPUT], fainter = 1, batch.noise.copy()
            fainter[:, 4::6] /= np.sqrt(whiter)[:, None]
            after = regress(batch._replace(sizes=bare, noise=fainter), None)[:, whitened.SPREAD]
            trace = self.observed * np.log(whiter * after / colour) / _WHITENING
            found[:, whitened.MISFIT] += floor**2 * trace
        return found


def _joined(traces: Sequence[Trace]) -> whitened.Rows:
    started = [np.cumsum(np.isfinite(trace.y)) > 0 for trace in traces]
    sources = np.column_stack([np.vstack([trace.u for trace in traces]), ~np.concatenate(started)])
    y = np.concatenate([trace.y for trace in traces])
    return whitened.Rows(
        np.array(sources.T, float, order="C"),
        np.where(np.isfinite(y), y, 0.0),
        np.concatenate([trace.used for trace in traces]).astype(float),
        np.cumsum([0, *(len(trace.y) for trace in traces)]),
        np.array([np.column_stack([trace.before, np.ones(3)]) for trace in traces]),
        np.array(traces[0].prefilter, float),
    )
