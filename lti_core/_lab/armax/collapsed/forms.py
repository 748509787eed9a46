"""The density that is left for the sampler, in the coordinates of each canonical form.

The sampler's own coordinates are the turns of the predictor, and its gain in the normal basis.
Densities are per unit of those, and so are the volumes of other coordinates.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from numpy.linalg import diagonal
from scipy import special

from lti_core._base.linalg import cholesky, eigenvalues, flat, in_batches, log_normal, solve
from lti_core._base.runtime import on_cpu
from lti_core._canonical import normal_pairs
from lti_core._canonical.companion import from_reflections
from lti_core._canonical.normal_pairs import Indices
from lti_core._lab.armax.collapsed.regression import Predictor, Regression
from lti_core._samplers.ensemble.proposals import Chart, Points, joined
from lti_core.priors import Coefficients, IndependentPoles, PolePrior, UniformStable


class Filter(NamedTuple):
    """A batch of predictors in their normal bases, before their gains are known."""

    turns: np.ndarray
    A: np.ndarray
    C: np.ndarray
    characteristic: np.ndarray
    coefficients: np.ndarray
    """``F`` of its index form. A spare pole moves them along a straight line."""
    log_coefficient_volume: np.ndarray
    """``log |∂coefficients / ∂turns|``."""
    basis: np.ndarray
    """From the normal basis to the model's, if the gain were zero."""
    log_volume: np.ndarray
    """The same for ``poles`` and ``noise_gain`` together."""


class Dynamics(NamedTuple):
    """The same predictors, with their gains, in the model's terms."""

    poles: np.ndarray
    """``a``, or ``F``."""
    noise_gain: np.ndarray
    """``c``, or ``K``."""
    basis: np.ndarray
    log_prior: np.ndarray
    unwalled: np.ndarray
    """Coordinates for ``poles`` that put the walls of their prior at infinity."""
    log_unwalled_volume: np.ndarray
    """``log |∂poles / ∂unwalled|``."""


class View(NamedTuple):
    """Coordinates for the dynamics, with ``log |∂(turns, gain) / ∂z|``; and the way back."""

    read: Callable[[Filter, Dynamics], tuple[np.ndarray, np.ndarray]]
    locate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _polynomial(turns: np.ndarray) -> np.ndarray:
    return from_reflections(np.tanh(flat(turns)[:, ::-1]))


def _log_levinson_volume(turns: np.ndarray) -> np.ndarray:
    """``log |∂a / ∂turns|``, from the powers of ``1 ± r`` in Levinson's Jacobian."""
    k, twice = np.arange(turns.shape[1], 0, -1), 2 * turns[..., 0]
    above = np.log(2) + np.minimum(twice, 0) - np.log1p(np.exp(-np.abs(twice)))
    return above @ ((k + 1) // 2) + (above - twice) @ (k // 2 + 1)


class OneOutput:
    """The observer form: ``a`` has the pole prior, and ``c`` is uniform, or else equal to ``a``."""

    def __init__(self, order: int, prior: PolePrior, coloured: bool) -> None:
        self.order, self.own_indices, self.prior, self.coloured = order, (order,), prior, coloured
        self.log_uniform = float(UniformStable().log_coefficient_density(np.zeros(order)))
        self._split = prior.split_poles(order) if isinstance(prior, IndependentPoles) else None
        self._log_poles = prior.log_coefficient_density
        if isinstance(prior, Coefficients):
            # Its density is NumPyro's, which would compile again for each size of batch.
            self._log_poles = partial(in_batches, on_cpu(jax.jit(self._log_poles)), size=256)
        polynomials = View(self._read_polynomials, self._locate_polynomials)
        unwalled = View(self._read_unwalled, self._locate_unwalled)
        if coloured:
            self.views = [polynomials, unwalled]
        else:
            self.views = [unwalled] if self._split else []

    def filter(self, turns: np.ndarray) -> Filter:
        (A, C), c = normal_pairs.normal_pair(self.own_indices, turns), _polynomial(turns)
        rows = [C]
        for k in range(self.order - 1, 0, -1):
            rows.append(rows[-1] @ A + c[:, k, None, None] * C)
        # The rows are triangular, so their determinant is a product.
        log_gain_volume = np.log(diagonal(np.concatenate(rows, axis=1))).sum(axis=1)
        log_volume, basis = _log_levinson_volume(turns), np.concatenate(rows[::-1], axis=1)
        both = log_volume + self.coloured * log_gain_volume
        return Filter(turns, A, C, c, -c, log_volume, basis, both)

    def turns_at(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of ``Filter.coefficients``."""
        return normal_pairs.polynomial_turns(-coefficients)

    def with_gain_prior(self, filter: Filter, factor: np.ndarray) -> np.ndarray:
        """No prior on the poles is Gaussian."""
        return factor

    def dynamics(self, filter: Filter, gain: np.ndarray) -> Dynamics:
        """The two polynomials and their prior."""
        a = filter.characteristic - (filter.basis @ gain)[..., 0]
        # The regression fails for a few wild predictors. Those get a pole far outside any prior.
        a = np.where(np.isfinite(a), a, 1e50)
        if self._split is None:
            log_poles, z = self._log_poles(a), normal_pairs.polynomial_turns(a)
            log_volume = _log_levinson_volume(z)
        else:
            log_poles, z = self._split._density_and_logits(a)
            log_volume = self._split._log_logit_density(z) - log_poles
        log_prior = log_poles + self.coloured * self.log_uniform + filter.log_volume
        return Dynamics(a, filter.characteristic, filter.basis, log_prior, flat(z), log_volume)

    def draw_turns(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return normal_pairs.polynomial_turns(
            UniformStable().sample_coefficients(self.order, count, rng)
        )

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        a = self.prior.sample_coefficients(self.order, count, rng)
        return self._with_gain(a, self.draw_turns(count, rng))

    def matrices(self, dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``A``, ``C`` and ``K`` of the observer form."""
        a, n = dynamics.poles, self.order
        A, C = np.tile(np.eye(n, k=-1), (len(a), 1, 1)), np.tile(np.eye(n)[-1], (len(a), 1, 1))
        A[..., -1] = -a
        return A, C, (dynamics.noise_gain - a)[..., None]

    def _with_gain(self, a: np.ndarray, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.coloured:
            return normal_pairs.polynomial_turns(a), np.zeros((*a.shape, 1))
        filter = self.filter(turns)
        return turns, solve(filter.basis, (filter.characteristic - a)[..., None])

    def _read_polynomials(
        self, filter: Filter, dynamics: Dynamics
    ) -> tuple[np.ndarray, np.ndarray]:
        return np.hstack([dynamics.poles, dynamics.noise_gain]), -filter.log_volume

    def _locate_polynomials(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._with_gain(
            z[:, : self.order], normal_pairs.polynomial_turns(z[:, self.order :])
        )

    def _read_unwalled(self, filter: Filter, dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
        z, log_volume = dynamics.unwalled, dynamics.log_unwalled_volume - filter.log_volume
        if not self.coloured:
            return z, log_volume
        return np.hstack([z, flat(filter.turns)]), log_volume + filter.log_coefficient_volume

    def _locate_unwalled(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = z[:, : self.order]
        a = _polynomial(own) if self._split is None else self._split._at_logits(own)
        return self._with_gain(a, z[:, self.order :, None])


class SeveralOutputs:
    """The observability-index form, with Gaussian priors on its turns and on ``K``.

    The volume ``dF dK`` is the same in every index form, and the same for a system as for its
    predictor. So a coloured model's predictor can have indices of its own, which suit the data.
    """

    def __init__(
        self, indices: Indices, own: Indices, turn_spread: float, gain_spread: float, coloured: bool
    ) -> None:
        self.indices, self.own_indices, self.coloured = indices, own, coloured
        self.order, self.outputs = sum(indices), len(indices)
        self._turn_spread, self._gain_spread = turn_spread, gain_spread
        self.views = [View(self._read_unwalled, self._locate_unwalled)] if coloured else []

    def filter(self, turns: np.ndarray) -> Filter:
        A, C = normal_pairs.normal_pair(self.own_indices, turns)
        poles, c = eigenvalues(A), np.eye(1, self.order + 1).repeat(len(A), axis=0) + 0j
        for pole in poles.T:
            c[:, 1:] -= pole[:, None] * c[:, :-1]
        F, rows = normal_pairs.form_rows(self.own_indices, A, C)
        log_volume = normal_pairs.log_form_volume(self.own_indices, turns, poles)
        both = log_volume + self.coloured * self.outputs * np.linalg.slogdet(rows)[1]
        basis = normal_pairs.observed_rows(self.indices, A, C)[0]
        return Filter(turns, A, C, c[:, :0:-1].real, flat(F), log_volume, basis, both)

    def turns_at(self, coefficients: np.ndarray) -> np.ndarray:
        F = coefficients.reshape(-1, self.outputs, self.order)
        return normal_pairs.normalize(
            self.own_indices, *normal_pairs.form_pair(self.own_indices, F)
        )[0]

    def with_gain_prior(self, filter: Filter, factor: np.ndarray) -> np.ndarray:
        """``K`` is a polynomial in the gain. Its prior is linearised at the fitted gain."""
        (count, d_y, n), C = filter.C.shape, filter.C
        stacked = solve(factor[:, :-1, :-1].mT, factor[:, -1, :-1, None])
        gain = stacked.reshape(count, d_y, n).mT
        A, rows = filter.A + gain @ C, [C]
        for _ in range(max(self.indices) - 1):
            rows.append(rows[-1] @ A)
        # The rows of K are those of C Aᵏ gain, and the gain is inside each A as well.
        after = [np.broadcast_to(np.eye(d_y), (count, d_y, d_y)), *(row @ gain for row in rows)]
        blocks = []
        for k in range(len(rows)):
            slopes = sum(np.einsum("pis,pjc->picjs", rows[m], after[k - m]) for m in range(k + 1))
            slopes, used = np.reshape(slopes, (count, d_y, d_y, -1)), np.array(self.indices) > k
            target = slopes @ stacked[:, None] - after[k + 1][..., None]
            block = np.concatenate([slopes, target], axis=3)[:, used]
            blocks.append(block.reshape(count, -1, n * d_y + 1))
        prior = np.concatenate(blocks, axis=1) / self._gain_spread
        return cholesky(factor @ factor.mT + prior.mT @ prior)

    def dynamics(self, filter: Filter, gain: np.ndarray) -> Dynamics:
        """``F``, ``K`` and their prior."""
        A = filter.A + gain @ filter.C
        F, basis = normal_pairs.form_rows(self.indices, A, filter.C)
        K, turns, log_volume, log_prior = basis @ gain, filter.turns, filter.log_volume, 0.0
        if self.coloured:
            turns, _, log_volume = normal_pairs.normalize(self.indices, A, filter.C)
            log_prior = log_normal(K, self._gain_spread) + filter.log_volume - log_volume
        log_prior += log_normal(turns, self._turn_spread)
        return Dynamics(F, K, basis, log_prior, flat(turns), log_volume)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Turns from the prior, with a small gain: its own prior makes few stable predictors."""
        turns, gain = rng.normal(size=(2, count, self.order, self.outputs))
        return self._turn_spread * turns, gain * self.coloured / 100

    def matrices(self, dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``A``, ``C`` and ``K`` of the index form."""
        return *normal_pairs.form_pair(self.indices, dynamics.poles), dynamics.noise_gain

    def _read_unwalled(self, filter: Filter, dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
        z = np.hstack([dynamics.unwalled, flat(dynamics.noise_gain)])
        return z, dynamics.log_unwalled_volume - filter.log_volume

    def _locate_unwalled(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        turns, K = z.reshape(len(z), 2, self.order, self.outputs).swapaxes(0, 1)
        F = normal_pairs.form_rows(self.indices, *normal_pairs.normal_pair(self.indices, turns))[0]
        A, C = normal_pairs.form_pair(self.indices, F)
        turns, basis, _ = normal_pairs.normalize(self.own_indices, A - K @ C, C)
        return turns, solve(basis, K)


# Unless a form's noise is ``coloured``, its gain is zero.
Form = OneOutput | SeveralOutputs


class NoisePrior(NamedTuple):
    """Centred Gaussians on the entries of ``L``; on its diagonal, cut off below ``floor``."""

    scale: float
    floor: float
    lower: float


class State(NamedTuple):
    filter: Filter
    dynamics: Dynamics
    noise: np.ndarray
    """The logs of the diagonal of ``L``, then each entry below it over its column's diagonal."""
    log_noise_prior: np.ndarray
    z_score: np.ndarray
    """The gain, standardised by its regression on the data."""
    log_z_score_volume: np.ndarray


class Collapsed:
    """A ``Space``. In its first two charts the gain follows the predictor, by its regression."""

    def __init__(self, regression: Regression, form: Form, noise: NoisePrior) -> None:
        self.regression, self.form, self.noise = regression, form, noise
        self.shape = regression.order, regression.outputs
        self._below = np.tril_indices(regression.outputs, -1)
        self._noises = regression.outputs + len(self._below[0])
        standard = form.coloured * regression.order * regression.outputs
        size = self._noises + regression.order * regression.outputs + standard
        self.charts = [
            Chart(partial(self._read, straight), partial(self._place, straight), size, standard)
            for straight in (True, False)
        ]
        self.charts += [
            Chart(partial(self._view, v), partial(self._place_in, v), size) for v in form.views
        ]

    def noise_root(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``L``, and the log prior density of its coordinates."""
        d_y, (rows, columns) = self.shape[1], self._below
        scales = self.noise.floor + np.exp(noise[:, :d_y])
        root = scales[:, None] * np.eye(d_y)
        root[:, rows, columns] = noise[:, d_y:] * scales[:, columns]
        log_prior = log_normal(scales, self.noise.scale)
        log_prior += log_normal(root[:, rows, columns], self.noise.lower)
        log_prior += noise[:, :d_y].sum(axis=1) + np.log(scales[:, columns]).sum(axis=1)
        return root, log_prior - d_y * special.log_ndtr(-self.noise.floor / self.noise.scale)

    def noise_coordinates(self, root: np.ndarray) -> np.ndarray:
        """Nearly the inverse of ``noise_root``: it leaves out the floor."""
        scales = np.abs(diagonal(root))
        return np.hstack([np.log(scales), (root / scales[:, None])[:, *self._below]])

    def unpack(self, x: np.ndarray) -> tuple[Predictor, np.ndarray, Dynamics]:
        """The predictors, their gains and the dynamics, from ``Points.x``."""
        turns, gain = x[:, self._noises :].reshape(-1, 2, *self.shape).swapaxes(0, 1)
        filter, root = self.form.filter(turns), self.noise_root(x[:, : self._noises])[0]
        predictor = Predictor(filter.A, filter.C, filter.characteristic, root)
        return predictor, gain, self.form.dynamics(filter, gain)

    def at(self, turns: np.ndarray, noise: np.ndarray, given: np.ndarray, fitted: bool) -> Points:
        """Points, given their gain or, if it is ``fitted``, its z-score."""
        valid = np.isfinite(np.hstack([flat(turns), flat(given)])).all(axis=1)
        if len(valid) > (most := self.regression.batch):
            batches = (slice(first, first + most) for first in range(0, len(valid), most))
            return joined([self.at(turns[k], noise[k], given[k], fitted) for k in batches])
        if valid.all():
            return self._evaluate(turns, noise, given, fitted)
        # An unstable predictor has no turns. Its point is a copy of another, with no density.
        kept = valid if valid.any() else [0]
        points = self._evaluate(turns[kept], noise[kept], given[kept], fitted)
        points = points.take(np.cumsum(valid) - 1)
        return points._replace(log_density=np.where(valid, points.log_density, -np.inf))

    def _evaluate(
        self, turns: np.ndarray, noise: np.ndarray, given: np.ndarray, fitted: bool
    ) -> Points:
        regression, coloured, count = self.regression, self.form.coloured, len(turns)
        filter, (root, log_noise_prior) = self.form.filter(turns), self.noise_root(noise)
        predictor = Predictor(filter.A, filter.C, filter.characteristic, root)
        moments = regression.moments(predictor) if coloured else None
        gain, z_score, log_volume = np.zeros(turns.shape), np.zeros((count, 0)), np.zeros(count)
        if moments is not None:
            factor = regression.gain_factor(moments, filter.basis, root)
            factor = self.form.with_gain_prior(filter, factor)
            slope, centre = factor[:, :-1, :-1].mT, factor[:, -1, :-1]
            gain, z_score, log_volume = given, given, -np.log(diagonal(slope)).sum(axis=1)
            if fitted:
                gain = solve(slope, (centre + z_score)[..., None]).reshape(turns.mT.shape).mT
            else:
                z_score = np.einsum("pij,pj->pi", slope, flat(gain.mT)) - centre
        dynamics = self.form.dynamics(filter, gain)
        log_likelihood = regression.integrate(predictor, gain, dynamics.basis, moments)[0]
        log_density = dynamics.log_prior + log_noise_prior + log_likelihood
        watched = [dynamics.poles, dynamics.noise_gain] if coloured else [dynamics.poles]
        watched += [noise, log_likelihood]
        return Points(
            np.hstack([noise, flat(turns), flat(gain)]),
            np.where(np.isfinite(log_density), log_density, -np.inf),
            np.hstack([flat(part) for part in watched]),
            State(filter, dynamics, noise, log_noise_prior, z_score, log_volume),
        )

    def _read(self, straight: bool, points: Points) -> tuple[np.ndarray, np.ndarray]:
        state, filter = points.state, points.state.filter
        z = filter.coefficients if straight else flat(filter.turns)
        log_volume = state.log_z_score_volume - straight * filter.log_coefficient_volume
        return np.hstack([state.noise, z, state.z_score]), log_volume

    def _place(self, straight: bool, z: np.ndarray) -> tuple[Points, np.ndarray]:
        end = self._noises + self.shape[0] * self.shape[1]
        own = z[:, self._noises : end]
        turns = self.form.turns_at(own) if straight else own.reshape(-1, *self.shape)
        points = self.at(turns, z[:, : self._noises], z[:, end:], fitted=True)
        return points, self._read(straight, points)[1]

    def _view(self, view: View, points: Points) -> tuple[np.ndarray, np.ndarray]:
        z, log_volume = view.read(points.state.filter, points.state.dynamics)
        return np.hstack([points.state.noise, z]), log_volume

    def _place_in(self, view: View, z: np.ndarray) -> tuple[Points, np.ndarray]:
        turns, gain = view.locate(z[:, self._noises :])
        points = self.at(turns, z[:, : self._noises], gain, fitted=False)
        return points, self._view(view, points)[1]
