"""Where tempering starts on the collapsed density: at the likelihood's peaks, or at the prior."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, special

from lti_core._base.linalg import flat, log_normal
from lti_core._base.progress import Clock
from lti_core._lab.armax.collapsed.forms import Collapsed, OneOutput, SeveralOutputs
from lti_core._lab.armax.collapsed.peaks import Climber, Peak
from lti_core._samplers.ensemble.proposals import Base, Mixture, Points, Proposal
from lti_core._samplers.ensemble.tempering import Effort

_MOST_PEAKS, _NEGLIGIBLE_PEAK = 4, 15.0
# Several outputs can share the states in many ways.
_PATIENCE = 5
# In standard deviations. A spare pole's peak is within about 5 of an unstable predictor.
_CLEARANCE = 8.0


def bases(
    space: Collapsed, effort: Effort, rng: np.random.Generator, clock: Clock
) -> Iterator[Base]:
    """The best first. The next is tried if a narrow prior leaves too few of its draws.

    The prior reaches more modes than the peaks do. So with one output a peak serves only a hasty
    run, and only if it is sharp and alone. With several, tempering from the prior is too slow.
    """
    form, regression = space.form, space.regression
    several = isinstance(form, SeveralOutputs)
    if several or effort.hasty:
        u, y = max(regression.complete, key=lambda record: len(record[1]))
        climber = Climber(u, y, form.order, form.coloured, bool(regression.spreads.D))
        peaks = climber.search(rng, _PATIENCE if several else 1, clock.tick)
        peaks = [peak for peak in peaks if peak.cost < peaks[0].cost + _NEGLIGIBLE_PEAK]
        if peaks and (several or (len(peaks) == 1 and _is_sharp(space, peaks[0]))):
            yield _around(space, peaks[:_MOST_PEAKS], climber.rows)
    if isinstance(form, OneOutput) and form.coloured:
        yield _fitted_gains(space, form)
    yield _prior(space)


def _is_sharp(space: Collapsed, peak: Peak) -> bool:
    """Whether the predictor stays stable far out along each axis of Laplace's approximation."""
    centre, root = peak.laplace(space.form.own_indices)
    variances, axes = np.linalg.eigh(np.nan_to_num(root @ root.T))
    reach = _CLEARANCE * (axes * np.sqrt(np.abs(variances))).T
    return bool(np.isfinite(space.form.turns_at(centre + np.vstack([reach, -reach]))).all())


def _draw_noise(space: Collapsed, count: int, rng: np.random.Generator) -> np.ndarray:
    d_y, (scale, _, lower) = space.shape[1], space.noise
    spreads = scale * np.eye(d_y) + lower * np.tri(d_y, k=-1)
    return space.noise_coordinates(spreads * rng.normal(size=(count, d_y, d_y)))


def _prior(space: Collapsed) -> Base:
    def draw(count: int, rng: np.random.Generator) -> Points:
        turns, gain = space.form.draw(count, rng)
        return space.at(turns, _draw_noise(space, count, rng), gain, fitted=False)

    return Base(draw, lambda points: points.state.dynamics.log_prior + points.state.log_noise_prior)


def _fitted_gains(space: Collapsed, form: OneOutput) -> Base:
    """The noise from its prior, and the poles from their regression: only ``c`` is left to find."""

    def draw(count: int, rng: np.random.Generator) -> Points:
        turns, noise = form.draw_turns(count, rng), _draw_noise(space, count, rng)
        return space.at(turns, noise, rng.normal(size=flat(turns).shape), fitted=True)

    def log_density(points: Points) -> np.ndarray:
        state = points.state
        log_noise = form.log_uniform + state.filter.log_coefficient_volume + state.log_noise_prior
        return log_noise + log_normal(state.z_score) - state.log_z_score_volume

    return Base(draw, log_density)


def _around(space: Collapsed, peaks: list[Peak], rows: int) -> Base:
    """Laplace's approximation at each peak, with heavier tails."""
    centres, roots, below = [], [], np.tril_indices(space.shape[1], -1)
    for peak in peaks:
        (coefficients, root), scales = peak.laplace(space.form.own_indices), peak.noise.diagonal()
        # The standard errors of a log standard deviation, and of a regression coefficient.
        errors = np.r_[np.full(len(scales), 0.7), scales[below[0]] / scales[below[1]]]
        centres.append(np.r_[space.noise_coordinates(peak.noise[None])[0], coefficients])
        roots.append(linalg.block_diag(np.diag(errors / np.sqrt(rows)), root))
    # The peaks' heights are a rough guide, so the lesser ones get more than their share.
    shares = special.softmax([-peak.cost / 5 for peak in peaks])
    modelled = np.arange(space.charts[0].size) < len(centres[0])
    mixture = Mixture(shares, np.array(centres), np.array(roots))
    proposal = Proposal(space.charts[0], modelled, mixture)
    return Base(proposal.draw, proposal.log_density)
