import jax.numpy as jnp
import numpy as np
import pytest
from oracles import dense_log_likelihood
from scipy import optimize, signal, stats

import lti_core as lti

RNG = np.random.default_rng(0)
U = RNG.normal(size=60)
CLEAN = signal.lfilter([0, 1], [1, -0.7], U)
Y = CLEAN + 0.5 * RNG.normal(size=60)
REGRESSORS = np.column_stack([CLEAN, U])


def noisy(theta):
    return lti.StateSpace(theta[0], theta[1], 1, Sigma=jnp.exp(theta[2]), Gamma=0.1)


def linear(theta):
    return lti.StateSpace(0.7, 1, theta[0], theta[1], Gamma=0.25)


def standard(theta):
    return lti.StateSpace(theta[0], theta[1], theta[2], Gamma=0.25)


def gaussian(theta):
    return -jnp.sum(theta**2) / 2 - len(theta) * np.log(2 * np.pi) / 2


def below_half(theta):
    return jnp.where(theta[0] < 0.5, 0.0, -jnp.inf)


def test_observed_information_is_the_dense_hessian_with_gaps():
    theta, y = np.array([0.6, 0.8, -1.0]), np.where(np.arange(60) % 7 == 3, np.nan, Y)

    def second(a, b):
        corners = [(1, a + b), (-1, a - b), (-1, b - a), (1, -a - b)]
        return sum(sign * dense_log_likelihood(noisy(theta + at), U, y) for sign, at in corners)

    moves = 1e-4 * np.eye(3)
    expected = -np.array([[second(a, b) for a in moves] for b in moves]) / 4e-8
    np.testing.assert_allclose(lti.observed_information(noisy, theta, U, y), expected, rtol=1e-5)


def test_laplace_is_exact_for_a_conjugate_model():
    precision = REGRESSORS.T @ REGRESSORS / 0.25 + np.eye(2)
    found = lti.laplace(linear, [30, -30], U, Y, gaussian)
    np.testing.assert_allclose(found.mode, np.linalg.solve(precision, REGRESSORS.T @ Y / 0.25))
    np.testing.assert_allclose(found.covariance, np.linalg.inv(precision))
    evidence = stats.multivariate_normal(cov=REGRESSORS @ REGRESSORS.T + 0.25 * np.eye(60))
    volume = np.linalg.slogdet(2 * np.pi * found.covariance)[1] / 2
    assert found.log_density + volume == pytest.approx(evidence.logpdf(Y))
    draws = [[0, 1], [2, 3]]
    np.testing.assert_allclose(lti.posterior_curvature(linear, draws, U, Y, gaussian), precision)


def test_posterior_curvature_averages_over_the_draws():
    draws = np.array([[0.6, 0.8, -1.0], [0.2, 1.5, 0.0]])
    each = [lti.observed_information(noisy, theta, U, Y) for theta in draws]
    np.testing.assert_allclose(lti.posterior_curvature(noisy, draws, U, Y), np.mean(each, axis=0))


@pytest.mark.parametrize("start", [[0, 0, 0], [-0.9, 5, 2], [1.2, -1, -3]])
def test_without_a_prior_the_mode_maximises_the_dense_likelihood(start):
    found = lti.laplace(noisy, start, U, Y)

    def loss(theta):
        return -dense_log_likelihood(noisy(theta), U, Y)

    assert found.log_density == pytest.approx(-loss(found.mode))
    np.testing.assert_allclose(optimize.approx_fprime(found.mode, loss, 1e-7), 0, atol=1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_of_a_parameter_do_not_matter(unit):
    reference = lti.laplace(noisy, [0.3, 0.5, 0], U, Y)
    found = lti.laplace(noisy, [0.3, 0.5 * unit, 0], U / unit, Y)
    np.testing.assert_allclose(found.mode / [1, unit, 1], reference.mode, rtol=1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_a_ridge_is_refused_from_any_start(seed):
    start = np.random.default_rng(seed).uniform(0.1, [0.9, 3, 3])
    with pytest.raises(RuntimeError, match="singular"):
        lti.laplace(standard, start, U, Y)


def test_a_prior_gives_the_ridge_a_peak():
    _, b, c = lti.laplace(standard, [0.5, 2, 0.3], U, Y, gaussian).mode
    assert b == pytest.approx(c)


def test_a_saddle_is_not_a_mode():
    with pytest.raises(RuntimeError, match="singular"):
        lti.laplace(standard, [0.5, 0, 0], U, Y)


def test_a_variance_that_runs_to_zero_is_refused():
    with pytest.raises(RuntimeError, match="at infinity"):
        lti.laplace(noisy, [0.5, 0.5, 0], U, CLEAN)


def test_a_maximum_on_the_edge_of_the_prior_is_refused():
    with pytest.raises(RuntimeError, match="did not converge"):
        lti.laplace(linear, [0, 0], U, Y, below_half)


def test_running_out_of_steps_is_reported():
    with pytest.raises(RuntimeError, match="max_steps=2"):
        lti.laplace(noisy, [-0.9, 5, 2], U, Y, max_steps=2)


@pytest.mark.parametrize(
    ("log_prior", "error", "message"),
    [
        (below_half, ValueError, "log_prior .* not finite at theta"),
        (lambda theta: -(theta**2), ValueError, "one number"),
        (lambda theta: stats.norm.logpdf(theta).sum(), TypeError, "jax.numpy"),
        (0.0, TypeError, "log_prior must be a function"),
    ],
)
def test_bad_priors(log_prior, error, message):
    with pytest.raises(error, match=message):
        lti.laplace(linear, [1, 0], U, Y, log_prior)


def test_bad_records_and_draws():
    with pytest.raises(ValueError, match="same length"):
        lti.observed_information(linear, [1, 0], U, Y[1:])
    with pytest.raises(ValueError, match="not finite at theta"):
        lti.observed_information(standard, [1e9, 1, 1], U, Y)
    with pytest.raises(ValueError, match="draws must have shape"):
        lti.posterior_curvature(linear, [1, 0], U, Y)
    with pytest.raises(ValueError, match=r"not finite at draws\[1\]"):
        lti.posterior_curvature(linear, [[0, 0], [1, 0]], U, Y, below_half)
