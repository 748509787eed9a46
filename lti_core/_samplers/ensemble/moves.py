"""Metropolis moves for a whole ensemble, and the choice among them.

Each chart has three: a *jump* to a fresh draw from a mixture fitted to earlier points, a *slide*
part of the way to such a draw, and a *step* by the difference between two earlier points.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lti_core._samplers.ensemble import proposals
from lti_core._samplers.ensemble.proposals import Mixture, Points, Proposal, Space

_NOT_STANDARD = 0.1
_TAIL_SHARE, _PEAK_SHARE = 0.25, 0.15


class Allowance(NamedTuple):
    """The evaluations that one chart may spend on curvature, and who counts them."""

    chart: int
    evaluations: float
    tick: Callable[[int], bool]


class Guide:
    """Earlier points, worth ``effective`` independent ones, and mixtures fitted on demand.

    The points are ``settled`` if they are draws of the density itself, not of a tempered one.
    """

    def __init__(
        self,
        space: Space,
        points: Points,
        effective: float,
        rng: np.random.Generator,
        settled: bool = True,
        allowance: Allowance | None = None,
    ) -> None:
        self.charts, self._points, self.effective = space.charts, points, effective
        ordered = np.sort(points.watched, axis=0)
        self.spreads = (ordered[-1 - len(ordered) // 6] - ordered[len(ordered) // 6]) / 2 + 1e-300
        self._fitted: dict[int, tuple[np.ndarray, Proposal] | None] = {}
        self._settled, self._allowance = settled, allowance
        self._seed = int(rng.integers(2**32))

    def in_chart(self, index: int) -> tuple[np.ndarray, Proposal] | None:
        """The modelled coordinates and their proposal, unless the chart misses most points."""
        if index not in self._fitted:
            self._fitted[index] = self._fit(index)
        return self._fitted[index]

    def _fit(self, index: int) -> tuple[np.ndarray, Proposal] | None:
        chart, rng = self.charts[index], np.random.default_rng([self._seed, index])
        whole = chart.read(self._points)[0]
        whole = whole[inside := np.isfinite(whole).all(axis=1)]
        if 2 * len(whole) <= len(self._points.x):
            return None
        # Where a prior binds, or at a high temperature, a standard coordinate needs a model too.
        variances = whole.var(axis=0)
        divergences = (whole.mean(axis=0) ** 2 + variances - 1 - np.log(variances)) / 2
        modelled = np.arange(chart.size) < chart.size - chart.standard
        modelled |= divergences > _NOT_STANDARD + 10 / len(whole)
        z = whole[:, modelled]
        if self._settled and not self.effective:
            return z, Proposal(chart, modelled, proposals.fit_unimodal(z))
        proposal = Proposal(chart, modelled, proposals.fit_mixture(z, self.effective, rng))
        if not self._settled:
            return z, proposal
        shortfalls = (self._points.log_density - proposal.log_density(self._points))[inside]
        tails, rows = proposal.mixture.tail_components(z, shortfalls)
        mixture = proposal.mixture.joined(tails, _TAIL_SHARE)
        if self._allowance and self._allowance.chart == index:
            affordable = rows[: int(self._allowance.evaluations // cost(z.shape[1]))]
            shapes = [
                _shape_near(whole[row], root / 2, proposal, self._allowance.tick)
                for row, root in zip(affordable, tails.roots, strict=False)
            ]
            if shapes:
                centres, roots = map(np.array, zip(*shapes, strict=True))
                peaks = Mixture(np.full(len(shapes), 1 / len(shapes)), centres, roots)
                mixture = mixture.joined(peaks, _PEAK_SHARE)
        return z, proposal._replace(mixture=mixture)


def _shape_near(
    point: np.ndarray, root: np.ndarray, proposal: Proposal, tick: Callable[[int], bool]
) -> tuple[np.ndarray, np.ndarray]:
    """The local shape along the modelled coordinates, with the others held."""

    def log_density(z: np.ndarray) -> np.ndarray:
        whole = np.tile(point, (len(z), 1))
        whole[:, proposal.modelled] = z
        points, log_volume = proposal.chart.place(whole)
        tick(len(z))
        return points.log_density + log_volume

    return local_shape(log_density, point[proposal.modelled], root)


_ROUNDS, _DIFFERENCE = 2, 0.03
# The most by which one round may widen a shape, where the density is flat.
_WIDENING = 2.0
_STRIDES = np.array([0.0, 0.1, 0.25, 0.5, 1.0])


def cost(size: int) -> int:
    """The evaluations that ``local_shape`` spends in this many dimensions."""
    return _ROUNDS * (size * (size + 1) + 1 + len(_STRIDES))


def local_shape(
    log_density: Callable[[np.ndarray], np.ndarray], centre: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A centre and a triangular root, improved by damped steps of Newton's method.

    They stay as they are if a wall is too near for the differences.
    """
    size = len(centre)
    unit, (i, j) = np.eye(size), np.triu_indices(size, 1)
    offsets = _DIFFERENCE * np.vstack([unit, unit[i] + unit[j]])
    for _ in range(_ROUNDS):
        values = log_density(centre + np.vstack([np.zeros(size), offsets, -offsets]) @ root.T)
        if not np.isfinite(values).all():
            break
        ahead, behind = np.split(values[1:] - values[0], 2)
        slope, bends = (ahead - behind)[:size] / 2, -(ahead + behind) / _DIFFERENCE**2
        hessian = np.diag(bends[:size])
        hessian[j, i] = (bends[size:] - bends[i] - bends[j]) / 2
        curvatures, axes = np.linalg.eigh(hessian, "L")
        axes /= np.sqrt(np.abs(curvatures) + _WIDENING**-2)
        trials = centre + np.outer(_STRIDES, root @ axes @ axes.T @ slope / _DIFFERENCE)
        centre = trials[np.nan_to_num(log_density(trials), nan=-np.inf).argmax()]
        root = np.linalg.qr((root @ axes).T).R.T
    return centre, root


JUMP, SLIDE, STEP = range(3)
_ACCEPTANCE = {SLIDE: 0.3, STEP: 0.2}
EASY = 0.55
_EXPLORING, _FORGETTING = 0.15, 0.3


class Mover:
    """Makes moves, and favours the kinds that carry the slowest quantities furthest."""

    def __init__(self, space: Space, easy: float) -> None:
        self.easy = easy
        """If the first chart's jumps are taken this often, nothing else needs trying."""
        self.kinds = [(chart, move) for chart in range(len(space.charts)) for move in range(3)]
        self.sizes, self.rates = np.full(len(self.kinds), 0.5), np.zeros(len(self.kinds))
        self._progress: dict[int, np.ndarray] = {}
        self._outcomes: dict[int, list[np.ndarray]] = {}

    @property
    def is_easy(self) -> bool:
        """Whether jumps in the first chart suffice."""
        return bool(self.rates[0] > self.easy)

    def plan(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The kinds of the next sweeps; those that have never been tried come first."""
        kinds = len(self.kinds)
        if self.is_easy:
            return np.zeros(count, int)
        if untried := [k for k in range(kinds) if k not in self._progress]:
            return np.resize(untried + list(self._progress), count)
        gains = np.array([self._progress[k] for k in range(kinds)]) + 1e-6
        shares = np.ones(kinds)
        # Towards the shares that minimise the summed times that the quantities take to mix.
        for _ in range(8):
            shares *= gains @ (shares @ gains) ** -2.0
            shares /= shares.sum()
        ladder = np.cumsum((1 - _EXPLORING) * shares + _EXPLORING / kinds)[:-1]
        return rng.permutation(np.searchsorted(ladder, (np.arange(count) + rng.random()) / count))

    def adapt(self) -> None:
        """Learn from the sweeps since the last call. In between, the moves stay as they are."""
        for kind, outcomes in self._outcomes.items():
            rate, *moved = np.mean(outcomes, axis=0)
            kept = (1 - _FORGETTING) ** len(outcomes)
            recent = np.array(moved)
            self._progress[kind] = kept * self._progress.get(kind, recent) + (1 - kept) * recent
            self.rates[kind], move = rate, self.kinds[kind][1]
            if move != JUMP:
                change = np.exp(3 * (rate - _ACCEPTANCE[move]))
                self.sizes[kind] = np.clip(self.sizes[kind] * change, 1e-3, 1.0)
        self._outcomes.clear()

    def sweep(
        self,
        kind: int,
        points: Points,
        guides: Sequence[Guide],
        rng: np.random.Generator,
        log_target: Callable[[Points], np.ndarray] = lambda points: points.log_density,
    ) -> tuple[Points, np.ndarray]:
        """Propose one move of this kind for each point, and take it by Metropolis' rule.

        Each guide serves an equal part of the points. Also returns each move's chance.
        """
        (index, move), count, guide = self.kinds[kind], len(points.x), guides[0]
        chart, fits = guide.charts[index], [fit for g in guides if (fit := g.in_chart(index))]
        sizes = np.minimum(self.sizes[kind] * np.exp(0.6 * rng.normal(size=count)), 1.0)
        after, acceptance = points, np.zeros(count)
        if len(fits) == len(guides):
            z, log_volume = chart.read(points)
            own_z, own_sizes = np.split(z, len(fits)), np.split(sizes[:, None], len(fits))
            parts = zip(own_z, own_sizes, fits, strict=True)
            moves = [_propose(move, *part, rng) for part in parts]
            proposed, log_odds = map(np.concatenate, zip(*moves, strict=True))
            new, new_log_volume = chart.place(proposed)
            log_odds += log_target(new) + new_log_volume - log_target(points) - log_volume
            possible = np.isfinite(log_odds + new.log_density)
            acceptance = np.where(possible, np.exp(np.minimum(log_odds, 0)), 0.0)
            after = points.where(rng.random(count) < acceptance, new)
        moved = np.minimum(((after.watched - points.watched) / guide.spreads) ** 2, 4)
        self._outcomes.setdefault(kind, []).append(np.r_[acceptance.mean(), moved.mean(axis=0)])
        return after, acceptance


def _propose(
    move: int,
    z: np.ndarray,
    sizes: np.ndarray,
    fitted: tuple[np.ndarray, Proposal],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """New coordinates, and the log odds of proposing the way back against this way."""
    earlier, (_, modelled, mixture) = fitted
    old, standard, proposed = z[:, modelled], z[:, ~modelled], np.empty_like(z)
    if move == JUMP:
        kept, new = np.zeros_like(sizes), mixture.draw(len(z), rng)
    else:
        kept = np.sqrt(1 - np.minimum(sizes * rng.exponential(size=sizes.shape), 1) ** 2)
        if move == SLIDE:
            new = mixture.slide(old, np.sqrt(1 - sizes**2), rng)
        else:
            first, second = earlier[rng.integers(len(earlier), size=(2, len(z)))]
            new = old + sizes * (first - second)
    fresh = kept * standard + np.sqrt(1 - kept**2) * rng.normal(size=standard.shape)
    proposed[:, modelled], proposed[:, ~modelled] = new, fresh
    log_odds = np.sum(fresh**2 - standard**2, axis=1) / 2
    if move != STEP:
        both = mixture.log_density(np.concatenate([old, new]))
        log_odds += both[: len(z)] - both[len(z) :]
    return proposed, log_odds
