"""The proposals' mixtures, against SciPy's t and against their own draws."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from lti_core._lab.averaging import mixtures


def fitted(rng):
    """A tilted cloud of three dimensions, and two far clusters of one."""
    cloud = rng.normal(size=(150, 3)) @ [[1, 1, 0], [0, 0.01, 0], [0, 2, 3]]
    clusters = rng.normal(size=(900, 3)) * 0.1 + np.repeat([-5, 5, 5], 300)[:, None]
    points, sizes = np.vstack([cloud, clusters]), np.array([150, 900])
    return cloud, mixtures.fitted(points, sizes, np.array([3, 1]), rng)


def test_few_points_give_one_t_with_their_moments_and_a_wider_copy():
    cloud, laws = fitted(np.random.default_rng(0))
    narrow, wide = (
        stats.multivariate_t(cloud.mean(axis=0), width**2 * np.cov(cloud.T, ddof=0), df=9)
        for width in (1, 1 + 2 / np.sqrt(3))
    )
    expected = np.log(0.92 * narrow.pdf(cloud) + 0.08 * wide.pdf(cloud))
    assert_allclose(laws.log_density(np.zeros(150, int), cloud), expected, rtol=1e-6)


def test_draws_follow_the_density_and_keep_to_the_clusters():
    rng = np.random.default_rng(1)
    laws, grid = fitted(rng)[1], np.linspace(-100, 100, 40_001)
    density = np.exp(laws.log_density(np.ones(len(grid), int), grid[:, None]))
    draws = laws.draw(np.ones(5000, int), rng)
    assert not draws[:, 1:].any()
    cdf = np.cumsum(density) * (grid[1] - grid[0])
    assert stats.kstest(draws[:, 0], lambda x: np.interp(x, grid, cdf)).pvalue > 1e-3
    assert np.mean(np.abs(np.abs(draws[:, 0]) - 5) < 1) > 0.7
