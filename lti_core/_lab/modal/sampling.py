"""Draws of the poles: from Laplace's Gaussian if importance weights bear it out, else by HMC."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from lti_core._lab.modal.density import Density, Point, log_prior
from lti_core._samplers.ensemble.tempering import effective_size, resampled

CHAINS, DRAWS = 4, 400
# Below this, HMC reaches the same effective sample size sooner.
_LEAST_EFFICIENCY = 0.3
_BATCH, _WARMUP, _MOST_STEPS = 100, 10, 16


class Draw(NamedTuple):
    """One value of every unknown. ``z`` is ``θ`` in units in which the Gaussian is standard."""

    z: np.ndarray
    theta: np.ndarray
    coefficients: np.ndarray
    offset: np.ndarray
    log_likelihood: float
    """Of ``θ``, with the linear unknowns integrated out, up to a constant."""
    log_weight: float
    """The log of the posterior over the Gaussian, up to a constant."""


class Sampled(NamedTuple):
    """``DRAWS`` draws, chain after chain."""

    draws: list[Draw]
    efficiency: float
    """The effective share of the Gaussian's draws, by their importance weights."""
    steps: int
    """The leapfrog steps of a trajectory, or 0 if the weights sufficed."""


class Sampler:
    """For the posterior about one of its peaks."""

    def __init__(self, density: Density, peak: Point, rng: np.random.Generator) -> None:
        self._density, self._centre, self._rng = density, peak.theta, rng
        self._scale = linalg.inv(linalg.cholesky(peak.information))

    def run(self) -> Sampled:
        """Propose until the weights are worth ``DRAWS`` draws; if they prove poor, run HMC."""
        proposals = self._proposals(_BATCH)
        while (efficiency := _efficiency(proposals)) >= _LEAST_EFFICIENCY:
            if efficiency * len(proposals) >= DRAWS:
                return Sampled(self._resampled(proposals, DRAWS), efficiency, 0)
            proposals += self._proposals(_BATCH)
        starts, steps = self._resampled(proposals, CHAINS), 1
        # The warm-up doubles the number of steps until most trajectories are accepted.
        accepted = 0.0
        while accepted < 0.75 and steps < _MOST_STEPS:
            steps *= 2
            chains, rates = zip(*(self._chain(s, _WARMUP, steps) for s in starts), strict=True)
            starts, accepted = [chain[-1] for chain in chains], float(np.mean(rates))
        draws = [draw for s in starts for draw in self._chain(s, DRAWS // CHAINS, steps)[0]]
        return Sampled(draws, efficiency, steps)

    def _at(self, z: np.ndarray, derivatives: int) -> Point | None:
        """``None`` so far out in the tails that the arithmetic fails."""
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                theta = self._centre + (self._scale @ z).reshape(-1, 2)
                return self._density.at(theta, derivatives)
        except (np.linalg.LinAlgError, FloatingPointError):
            return None

    def _completed(self, z: np.ndarray, point: Point) -> Draw:
        coefficients, weights = self._density.draw(point, self._rng)
        logs = point.log_density - log_prior(point.theta), point.log_density + z @ z / 2
        return Draw(z, point.theta, coefficients, weights[:, 0], *logs)

    def _proposals(self, count: int) -> list[Draw]:
        normals = self._rng.normal(size=(count, self._centre.size))
        return [self._completed(z, point) for z in normals if (point := self._at(z, 0))]

    def _resampled(self, proposals: list[Draw], count: int) -> list[Draw]:
        """Copies stay side by side, where the ESS of a chain sees them."""
        weights = special.softmax([draw.log_weight for draw in proposals])
        return [proposals[k] for k in resampled(weights, count, self._rng)]

    def _chain(self, start: Draw, length: int, steps: int) -> tuple[list[Draw], float]:
        """Draws, and the mean probability of acceptance.

        A trajectory follows the Gaussian exactly for about a quarter turn, which alone would give
        an independent draw. Between steps it is kicked by what the Gaussian leaves out.
        """
        here, draws, rates = (start.z, self._density.at(start.theta, 1)), [], []
        for _ in range(length):
            z, momentum = here[0], self._rng.normal(size=len(start.z))
            point: Point | None = here[1]
            before = here[1].log_density - momentum @ momentum / 2
            angle = self._rng.uniform(0.8, 1.2) * np.pi / 2 / steps
            for step in range(steps + 1):
                if point is None:
                    break
                kick = self._scale.T @ point.gradient.ravel() + z
                momentum = momentum + kick * (angle if 0 < step < steps else angle / 2)
                if step < steps:
                    turned = (z + 1j * momentum) * np.exp(-1j * angle)
                    z, momentum, point = turned.real, turned.imag, self._at(turned.real, 1)
            after = point.log_density - momentum @ momentum / 2 if point else -np.inf
            rates.append(np.exp(np.minimum(after - before, 0)))
            if point and self._rng.random() < rates[-1]:
                here = z, point
            draws.append(self._completed(*here))
        return draws, float(np.mean(rates))


def _efficiency(proposals: list[Draw]) -> float:
    return float(effective_size(np.array([draw.log_weight for draw in proposals])) / len(proposals))
