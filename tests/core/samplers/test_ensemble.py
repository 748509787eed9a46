"""The ensemble sampler on densities whose moments and integrals are known."""

import functools
import itertools

import numpy as np
import pytest
from scipy import signal, stats

import lti_core as lti
from lti_core._base.convergence import bulk_ess, r_hat
from lti_core._base.progress import Clock
from lti_core._samplers.ensemble import tempering
from lti_core._samplers.ensemble.chains import Goal, run_chains
from lti_core._samplers.ensemble.moves import EASY, Mover, cost, local_shape
from lti_core._samplers.ensemble.proposals import Base, Chart, Mixture, Points, Proposal, joined
from lti_core._samplers.ensemble.tempering import Effort, Task, Tempered, bridge, search


class Plain:
    """A density with its own coordinates as a chart, and their arcsinh as another if ``bent``."""

    def __init__(self, log_density, size, bent=False):
        self.log_density = log_density
        self.charts = [Chart(lambda points: (points.x, np.zeros(len(points.x))), self.place, size)]
        self.charts += [Chart(self.read_bent, self.place_bent, size)] * bent

    def place(self, x):
        values = self.log_density(x)
        return Points(x, np.where(np.isfinite(values), values, -np.inf), x, ()), np.zeros(len(x))

    def read_bent(self, points):
        return np.arcsinh(points.x), np.log1p(points.x**2).sum(axis=1) / 2

    def place_bent(self, z):
        points = self.place(np.sinh(z))[0]
        return points, self.read_bent(points)[1]


def walked(space, spread, goal, particles=256):
    size, rng = space.charts[0].size, np.random.default_rng(0)
    ball = Mixture(np.ones(1), np.zeros((1, size)), spread * np.eye(size)[None])
    start = Proposal(space.charts[0], np.ones(size, bool), ball)
    base = Base(start.draw, start.log_density)
    task = Task(space, lambda *_: [base], [Effort(particles, 0.3, 20)], 256)
    with Clock() as clock:
        return run_chains(space, search(task, 4, rng, clock)[0], goal, rng, clock)


def integral(space, done, fresh, chart=0):
    halves, walkers = [joined(team.recent) for team in done.teams], len(done.teams[0].points.x)
    with np.errstate(all="ignore"):
        return bridge(space, chart, halves, walkers, fresh, np.random.default_rng(1))


def banana(x):
    return stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 1:], x[:, :1] ** 2, 0.2).sum(axis=1)


def funnel(x):
    log_variance = np.clip(x[:, :1], -50, 50)
    spread = stats.norm.logpdf(x[:, 1:], 0, np.exp(log_variance / 2))
    return stats.norm.logpdf(x[:, 0]) + spread.sum(axis=1)


def deep_funnel(x):
    return funnel(x) - stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 0], 0, 3)


def thin_slab_with_walls(x):
    inside = np.where(abs(x[:, 0]) < 1, -np.log(2), -np.inf)
    return inside + stats.norm.logpdf(x[:, 1:], x[:, :1], 1e-2).sum(axis=1)


def two_modes(x, width=0.25):
    """One has a fifth of the mass."""
    light, heavy = (stats.norm.logpdf(x, *law).sum(axis=1) for law in [(-1, width), (1, 0.25)])
    return np.logaddexp(np.log(0.2) + light, np.log(0.8) + heavy)


def narrow_mode(x):
    """At a high temperature, the lighter mode has almost none of the mass."""
    return two_modes(x, 0.1)


def two_modes_uniform(first, rest, width=0.25):
    x = np.dstack([first, rest])
    return 0.2 * stats.norm.cdf(x, -1, width) + 0.8 * stats.norm.cdf(x, 1, 0.25)


def as_uniform(*normals):
    return stats.norm.cdf(np.concatenate(normals, axis=-1))


# For each density, a map that makes every coordinate of its draws uniform.
UNIFORM = {
    banana: lambda a, rest: as_uniform(a, (rest - a**2) / 0.2),
    funnel: lambda a, rest: as_uniform(a, rest / np.exp(a / 2)),
    deep_funnel: lambda a, rest: as_uniform(a / 3, rest / np.exp(a / 2)),
    thin_slab_with_walls: lambda a, rest: np.dstack([(a + 1) / 2, as_uniform((rest - a) / 1e-2)]),
    two_modes: two_modes_uniform,
    narrow_mode: functools.partial(two_modes_uniform, width=0.1),
}


@functools.cache
def solved(log_density):
    space = Plain(log_density, 4, bent=log_density is deep_funnel)
    spread = 1.0 if log_density in (two_modes, narrow_mode) else 0.5
    # A run of 256 particles often loses the narrow mode, which the book gives as a limit.
    particles = 1024 if log_density is narrow_mode else 256
    return space, walked(space, spread, Goal(64, 1000, 500), particles)


@pytest.mark.parametrize("log_density", UNIFORM)
def test_draws_of_awkward_densities_have_the_right_quantiles(log_density):
    done = solved(log_density)[1]
    x = done.trace.x
    assert done.finished and r_hat(x).max() <= 1.01 and bulk_ess(x).min() >= 400
    uniform = UNIFORM[log_density](x[..., :1], x[..., 1:])
    for level in (0.05, 0.2, 0.5, 0.8, 0.95):
        below = 1.0 * (uniform < level)
        error = np.sqrt(level * (1 - level) / bulk_ess(below))
        assert (abs(below.mean(axis=(0, 1)) - level) < 4 * error).all()
        assert error.max() < 0.025


@pytest.mark.parametrize("log_density", UNIFORM)
def test_awkward_densities_integrate_to_one(log_density):
    space, done = solved(log_density)
    for chart in range(len(space.charts)):
        found = integral(space, done, 1000, chart)
        assert found.reliable and found.error < 0.05
        assert abs(found.log_value) < 4 * found.error


def test_the_local_shape_of_a_gaussian_is_its_own():
    rng = np.random.default_rng(0)
    root, centre = np.tril(rng.normal(size=(6, 6))) + 2 * np.eye(6), rng.normal(size=6)
    law, calls = stats.multivariate_normal(centre, 1e-4 * root @ root.T), []

    def log_density(x):
        calls.append(len(x))
        return law.logpdf(x)

    found, shape = local_shape(log_density, law.rvs(random_state=rng), np.eye(6))
    np.testing.assert_allclose(found, centre, atol=1e-5)
    # The damping adds a quarter to the curvature.
    np.testing.assert_allclose(1.25 * shape @ shape.T, law.cov, atol=1e-3 * law.cov.max())
    assert sum(calls) == cost(6)


def test_a_local_shape_beside_a_wall_stays_as_it_was():
    start = np.array([0.999, 0.999]), np.eye(2)
    np.testing.assert_equal(local_shape(thin_slab_with_walls, *start), start)


def test_a_light_mode_of_another_shape_fills_from_a_single_chain():
    size, rng = 8, np.random.default_rng(0)
    turn, widths = stats.ortho_group.rvs(size, random_state=rng), np.geomspace(0.01, 1, size)
    heavy = stats.multivariate_normal(np.zeros(size), np.diag(widths**2))
    light = stats.multivariate_normal(np.full(size, 3.0), turn * widths**2 @ turn.T)
    space = Plain(lambda x: np.logaddexp(heavy.logpdf(x), light.logpdf(x) - np.log(9)), size)
    starts = heavy.rvs((4, 64), random_state=rng)
    starts[0, 0] = light.rvs(random_state=rng)
    runs = [Tempered(space.place(x)[0], 0.0, Mover(space, EASY), 0) for x in starts]
    with Clock() as clock:
        done = run_chains(space, runs, Goal(64, 1000, 500, patience=10), rng, clock)
    there = 1.0 * (done.trace.x[..., 0] > 0.1)
    assert done.finished and abs(there.mean() - 0.1) < 4 * np.sqrt(0.09 / bulk_ess(there)) < 0.06


def test_a_density_that_defeats_the_proposal_is_not_reliable():
    def rough(x):
        return stats.norm.logpdf(x).sum(axis=1) + 8 * np.sin(1e4 * x).sum(axis=1)

    space = Plain(rough, 6)
    done = walked(space, 1.0, Goal(8, 128, 8, patience=5))
    assert not done.finished and not integral(space, done, 200).reliable


def test_a_density_with_no_support_is_refused():
    with pytest.raises(ValueError, match="Too few starting points"):
        walked(Plain(lambda x: np.full(len(x), -np.inf), 2), 1.0, Goal(8, 128, 8))


@pytest.fixture
def mixture():
    rng = np.random.default_rng(0)
    roots = np.tril(rng.normal(size=(2, 3, 3)))
    return Mixture(np.array([0.3, 0.7]), rng.normal(size=(2, 3)), roots)


def test_the_density_of_a_mixture_is_that_of_scipy(mixture):
    points = mixture.draw(20, np.random.default_rng(0))
    expected = sum(
        share * stats.multivariate_t(centre, root @ root.T, mixture._freedom).pdf(points)
        for share, centre, root in zip(mixture.shares, mixture.centres, mixture.roots, strict=True)
    )
    np.testing.assert_allclose(mixture.log_density(points), np.log(expected))


@pytest.mark.parametrize("slides", [0, 3])
def test_a_mixture_draws_from_its_density_and_sliding_keeps_it(mixture, slides):
    rng, direction = np.random.default_rng(0), np.array([1.0, -2.0, 0.5])
    z = mixture.draw(20_000, rng)
    for _ in range(slides):
        z = mixture.slide(z, np.full((len(z), 1), 0.6), rng)
    spreads = np.linalg.norm(direction @ mixture.roots, axis=1)
    law = stats.t(mixture._freedom, mixture.centres @ direction, spreads)
    assert stats.kstest(z @ direction, lambda v: law.cdf(v[:, None]) @ mixture.shares).pvalue > 1e-3


def scripted_search(monkeypatch, places):
    """Tempered runs of equal height that end at these places, two at a time."""
    rng, places = np.random.default_rng(0), iter(places)

    def ended(place, number):
        x = place + rng.normal(size=(50, 1))
        return Tempered(Points(x, np.zeros(50), x, ()), -0.01 * number, None, 0)

    made = map(ended, places, itertools.count())
    monkeypatch.setattr(Task, "run", lambda *_: [next(made), next(made)])
    with Clock() as clock:
        runs, confirmed = search(Task(None, None, [Effort(50, 0.3, 20)], 256), 2, rng, clock)
    return len(runs), confirmed, len(list(places))


def test_a_search_goes_on_until_a_second_run_finds_the_best_place(monkeypatch):
    assert scripted_search(monkeypatch, [0, 100, 200, 0, 300, 400]) == (2, True, 2)


def test_a_place_that_only_one_run_finds_is_not_confirmed(monkeypatch):
    assert scripted_search(monkeypatch, range(0, 1000, 100)) == (2, False, 2)


def test_a_fit_whose_searches_never_agree_has_not_converged(monkeypatch):
    monkeypatch.setattr(tempering, "_agree", lambda *_: False)
    monkeypatch.setattr(tempering, "_SEARCHING_SHARE", 0)
    u, noise = np.random.default_rng(0).normal(size=(2, 100))
    with pytest.warns(lti.FitWarning, match="may not have converged"):
        lti.fit(u, signal.lfilter([0, 1], [1, -0.7], u) + 0.1 * noise, order=1, progress=False)
