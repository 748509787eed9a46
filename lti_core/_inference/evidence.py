"""The integral of a density that may have ridges and several modes.

Tempered sequential Monte Carlo carries particles from a first guess to the density, and a
mixture of Student distributions is fitted to them on the way. Fresh draws from that mixture
then give the integral by importance sampling, so the adaptation cannot bias it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

LogDensity = Callable[[np.ndarray], np.ndarray]

# Polynomial tails outlast those of the priors, so no weight grows with distance.
_FREEDOM = 8.0
_PARTICLES_A_COMPONENT, _MOST_COMPONENTS = 80, 24
_MOST_TEMPERATURES, _FEWEST_ROUNDS, _MOST_ROUNDS = 40, 4, 14
_GOOD_EFFICIENCY = 0.6
_POOLED_ROUNDS = 6
_DEFENSIVE_SHARE, _NEW_SHARE = 0.05, 0.15
_DRAWS_A_PARTICLE = 4
_LARGEST_ERROR, _FEWEST_DRAWS = 0.3, 50


class Proposal(NamedTuple):
    """A Student mixture: shares ``(K,)``, centres ``(K, d)`` and scale roots ``(K, d, d)``."""

    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent points, ``(count, d)``."""
        k = rng.choice(len(self.shares), count, p=self.shares)
        noise = rng.normal(size=(count, self.centres.shape[1]))
        noise /= np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        return self.centres[k] + np.einsum("nij,nj->ni", self.roots[k], noise)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The normalised log density at each row of ``points``."""
        return np.logaddexp.reduce(self._parts(points)[2])

    def _parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each component: whitened points, their squared lengths, and its term of the sum."""
        d, power = points.shape[1], (_FREEDOM + points.shape[1]) / 2
        white = (points - self.centres[:, None]) @ np.linalg.inv(self.roots).mT
        squares = np.einsum("knd,knd->kn", white, white)
        constant = special.gammaln(power) - special.gammaln(_FREEDOM / 2)
        constant -= d / 2 * np.log(_FREEDOM * np.pi)
        heights = constant + np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        return white, squares, heights[:, None] - power * np.log1p(squares / _FREEDOM)

    def fitted(self, points: np.ndarray) -> "Proposal":
        """One step of EM; components that explain almost no point are dropped."""
        d, (white, squares, terms) = points.shape[1], self._parts(points)
        owned = special.softmax(terms, axis=0)
        counts, weights = owned.sum(axis=1), owned * (_FREEDOM + d) / (_FREEDOM + squares)
        # Each component works in its own whitened coordinates, where thin ridges lose no digits.
        # Its old shape counts as `memory` points, which keeps a small component from collapsing.
        memory = 2.0 * d
        totals = (weights.sum(axis=1) + memory)[:, None, None]
        shift = weights[:, None] @ white / totals
        spread = ((white.mT * weights[:, None]) @ white + memory * np.eye(d)) / totals
        roots = self.roots @ np.linalg.cholesky(spread - shift.mT * shift)
        centres, kept = self.centres + (shift @ self.roots.mT)[:, 0], counts > 2
        return Proposal(counts[kept] / counts[kept].sum(), centres[kept], roots[kept])

    def extended(self, points: np.ndarray) -> "Proposal":
        """With a component at each of ``points``, shaped like the one that explains it best."""
        owners = np.argmax(self._parts(points)[2], axis=0)
        added = Proposal(np.ones(len(points)) / len(points), points, self.roots[owners])
        return self.joined(added, _NEW_SHARE)

    def cautious(self) -> "Proposal":
        """With a wider copy of each component, in equal shares, to reach beyond the outlying."""
        equal = np.full(len(self.shares), 1 / len(self.shares))
        return self.joined(Proposal(equal, self.centres, 2 * self.roots), _NEW_SHARE)

    def joined(self, other: "Proposal", share: float) -> "Proposal":
        """A mixture in which ``other`` has this share."""
        centres, roots = (np.concatenate(pair) for pair in zip(self[1:], other[1:], strict=True))
        return Proposal(np.r_[(1 - share) * self.shares, share * other.shares], centres, roots)

    def steps(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Symmetric steps: half short ones in any direction, half long leaps along a ridge."""
        d = self.centres.shape[1]
        roots = self.roots[rng.choice(len(self.shares), count, p=self.shares)]
        noise = rng.normal(size=(count, d)) * rng.uniform(0.5, 2.5, (count, 1)) / np.sqrt(d)
        # Move one coordinate, and let the others follow by their regression on it.
        leaps = np.flatnonzero(rng.random(count) < 0.5)
        rows = roots[leaps, rng.integers(d, size=len(leaps))]
        lengths = 2 * rng.standard_cauchy(len(leaps)) / np.linalg.norm(rows, axis=1)
        noise[leaps] = rows * lengths[:, None]
        return np.einsum("nij,nj->ni", roots, noise)


class Estimate(NamedTuple):
    """An integral, with the weighted draws whose mean weight it is."""

    log_value: float
    error: float
    """The standard error of ``log_value``."""
    ess: float
    """The effective number of draws."""
    points: np.ndarray
    log_weights: np.ndarray

    @property
    def reliable(self) -> bool:
        """Whether the error is small, and rests on enough draws to be believed."""
        return self.error <= _LARGEST_ERROR and self.ess >= _FEWEST_DRAWS


def effective_size(log_weights: np.ndarray) -> float:
    """How many equally weighted draws these are worth."""
    if not np.isfinite(log_weights.max()):
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def integrate(
    log_density: LogDensity,
    start: Proposal,
    particles: int,
    replicates: int,
    rng: np.random.Generator,
    advance: Callable[[], object] = lambda: None,
) -> Estimate:
    """The mean of independent replicates, each of which adapts a proposal of its own."""
    points, log_weights = [], []
    for _ in range(replicates):
        learnt = _adapt(log_density, start, particles, rng)
        proposal = learnt.joined(start, _DEFENSIVE_SHARE)
        for _ in range(_DRAWS_A_PARTICLE):
            points.append(proposal.draw(particles, rng))
            log_weights.append(log_density(points[-1]) - proposal.log_density(points[-1]))
        advance()
    pooled = np.concatenate(log_weights)
    log_value = special.logsumexp(pooled) - np.log(len(pooled))
    ratios = np.exp(pooled - log_value).reshape(replicates, -1)
    # A few replicates can agree by luck, and the weights can hide a region that one missed.
    variance = max(ratios.mean(axis=1).var(ddof=1) / replicates, ratios.var() / ratios.size)
    summary = float(log_value), float(np.sqrt(variance)), effective_size(pooled)
    return Estimate(*summary, np.concatenate(points), pooled)


def _adapt(
    log_density: LogDensity, start: Proposal, count: int, rng: np.random.Generator
) -> Proposal:
    """Follow ``start^(1 - β) × density^β`` from β = 0 to 1, and stay until the mixture fits."""

    def evaluate(points: np.ndarray) -> np.ndarray:
        """The log of ``start``, and of the density's ratio to it: ``(2, count)``."""
        base = start.log_density(points)
        return np.stack([base, log_density(points) - base])

    def move(
        candidates: np.ndarray, forward: np.ndarray | float, back: np.ndarray | float
    ) -> float:
        """A Metropolis step for every particle; returns the candidates' importance efficiency."""
        new = evaluate(candidates)
        log_weights = new[0] + beta * new[1] - forward
        taken = log_weights - (logs[0] + beta * logs[1] - back) > -rng.exponential(size=count)
        points[taken], logs[:, taken] = candidates[taken], new[:, taken]
        return effective_size(log_weights) / count

    points, proposal, beta = start.draw(count, rng), start, 0.0
    rounds: list[np.ndarray] = []
    logs, components = evaluate(points), min(count // _PARTICLES_A_COMPONENT, _MOST_COMPONENTS)
    if not np.isfinite(logs[1]).any():
        raise ValueError("No draw near the posterior's modes has a finite density.")
    for _ in range(_MOST_TEMPERATURES + _MOST_ROUNDS):
        if beta < 1:
            rise = _next_rise(logs[1], 1 - beta)
            ladder = np.cumsum(special.softmax(rise * logs[1]))
            chosen = np.searchsorted(ladder, (np.arange(count) + rng.random()) / count * ladder[-1])
            points, logs = points[chosen], logs[:, chosen]
            beta = 1.0 if rise == 1 - beta else beta + rise
        move(points + proposal.steps(count, rng), 0.0, 0.0)
        proposal = proposal.fitted(points)
        if len(proposal.shares) < components:
            # Grow towards the particle that the mixture covers worst.
            shortfall = logs[0] + beta * logs[1] - proposal.log_density(points)
            proposal = proposal.extended(points[[np.argmax(shortfall)]])
        fresh = proposal.draw(count, rng)
        efficiency = move(fresh, proposal.log_density(fresh), proposal.log_density(points))
        if beta == 1:
            rounds.append(points.copy())
        good = efficiency > _GOOD_EFFICIENCY
        if len(rounds) >= (_FEWEST_ROUNDS if good else _MOST_ROUNDS):
            break
        proposal = proposal.fitted(points)
    # One population is too few for all the mixture's parameters.
    pooled = np.concatenate(rounds[-_POOLED_ROUNDS:] or [points])
    return proposal.fitted(pooled).fitted(pooled).cautious()


def _next_rise(log_ratios: np.ndarray, remaining: float) -> float:
    """The rise in β that leaves the particles inside the support half their effective number."""
    inside = log_ratios[np.isfinite(log_ratios)]

    def surplus(log_rise: float) -> float:
        return effective_size(np.exp(log_rise) * inside) - len(inside) / 2

    lowest, highest = np.log(1e-300), np.log(remaining)
    if surplus(highest) >= 0:
        return remaining
    return float(np.exp(optimize.bisect(surplus, lowest, highest, xtol=0.02)))
