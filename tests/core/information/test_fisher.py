import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import dense_output_law, random_system
from scipy import linalg

import lti_core as lti

RNG = np.random.default_rng(0)
BASE, *DIRECTIONS = (random_system(RNG, 3, 2, 2, radius=0.7) for _ in range(5))
U = RNG.normal(size=(12, 2))
LONG = RNG.normal(size=60)


def every_field(theta):
    """Each parameter moves all eight matrices of a system with two inputs and two outputs."""
    fields = {name: np.asarray(value) for name, value in vars(BASE).items()}
    for index, direction in enumerate(DIRECTIONS):
        for name, value in vars(direction).items():
            fields[name] = fields[name] + theta[index] * np.asarray(value)
    return lti.StateSpace(**fields)


def first_order(theta):
    return lti.StateSpace(theta[0], theta[1], 1, Sigma=theta[2], Gamma=theta[3])


def standard(theta):
    return lti.StateSpace(theta[:4].reshape(2, 2), theta[4:6], theta[6:8], theta[8], Gamma=0.3)


def dense_information(build, theta, u, step=1e-6):
    precision = np.linalg.inv(dense_output_law(build(theta), u)[1])
    slopes = []
    for move in step * np.eye(len(theta)):
        above, below = (dense_output_law(build(at), u) for at in (theta + move, theta - move))
        slopes.append([(high - low) / (2 * step) for high, low in zip(above, below, strict=True)])
    return np.array(
        [
            [m @ precision @ k + np.trace(precision @ V @ precision @ W) / 2 for k, W in slopes]
            for m, V in slopes
        ]
    )


@pytest.mark.parametrize("seed", range(4))
def test_equals_the_dense_formula_when_every_field_moves(seed):
    theta = np.random.default_rng(seed).uniform(0, 0.3, 4)
    expected = dense_information(every_field, theta, U)
    np.testing.assert_allclose(lti.fisher_information(every_field, theta, U), expected, rtol=1e-6)


@pytest.mark.parametrize("pole", [0.0, -0.9, 1.0, 1.05])
def test_equals_the_dense_formula_whether_stable_or_not(pole):
    theta = np.array([pole, 0.7, 0.2, 0.5])
    found = lti.fisher_information(first_order, theta, LONG)
    np.testing.assert_allclose(found, dense_information(first_order, theta, LONG), 1e-6, 1e-6)


def test_a_second_call_does_not_trace_again():
    traces = []

    def build(theta):
        if isinstance(theta, jax.core.Tracer):
            traces.append(theta)
        return lti.StateSpace(0, 1, 1, Gamma=jnp.exp(theta[0]))

    lti.fisher_information(build, [0.0], LONG)
    count = len(traces)
    found = lti.fisher_information(build, [1.0], -LONG)
    assert len(traces) == count > 0
    np.testing.assert_allclose(found, [[len(LONG) / 2]])


def test_an_input_can_be_designed_by_gradient():
    def about_the_gain(u):
        return lti.fisher_information(lambda t: lti.StateSpace(0, 1, 1, t[0], Gamma=2), [1], u)[
            0, 0
        ]

    np.testing.assert_allclose(jax.jit(jax.grad(about_the_gain))(LONG), LONG)


def test_rate_is_what_one_more_period_adds():
    theta = np.full(4, 0.02)
    long, short = (lti.fisher_information(every_field, theta, np.tile(U, (k, 1))) for k in (21, 20))
    rate = lti.information_rate(every_field, theta, U)
    np.testing.assert_allclose(rate, (np.asarray(long) - np.asarray(short)) / len(U), rtol=1e-8)


def test_white_input_is_a_sum_of_rare_impulses():
    theta, root, period = np.full(4, 0.02), np.array([[1.0, 0.0], [0.5, 2.0]]), 300
    impulses = np.zeros((2 * period, 2))
    impulses[[0, period]] = np.sqrt(2 * period) * root.T
    np.testing.assert_allclose(
        lti.information_rate(every_field, theta, input_covariance=root @ root.T),
        lti.information_rate(every_field, theta, impulses),
        rtol=1e-8,
    )


@pytest.mark.parametrize("variance", [1e-12, 1.0, 1e12])
def test_rate_of_an_autoregression_has_its_closed_form(variance):
    rate = lti.information_rate(first_order, [0.8, 0, variance, 0], input_covariance=variance)
    expected = [1 / (1 - 0.8**2), 1, 1 / (2 * variance**2)]
    np.testing.assert_allclose(np.diag(rate)[:3], expected, rtol=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_standard_form_loses_the_tangents_of_its_orbit_in_any_units(seed):
    rng = np.random.default_rng(seed)
    system = random_system(rng)
    A, B, C, D = (np.asarray(part) for part in (system.A, system.B, system.C, system.D))
    information = np.asarray(lti.fisher_information(standard, np.r_[A.ravel(), *B, *C, *D], LONG))
    units = 10.0 ** rng.uniform(-8, 8, 9)
    found = lti.information_rank(information * np.outer(units, units))
    tangents = [
        np.r_[(A @ X - X @ A).ravel(), *(-X @ B), *(C @ X), 0] for X in np.eye(4).reshape(4, 2, 2)
    ]
    assert found.rank == 5
    angles = linalg.subspace_angles(found.null_space * units[:, None], np.transpose(tangents))
    assert angles.max() < 1e-6


def test_rank_of_a_parameter_with_no_effect():
    found = lti.information_rank(np.diag([1e-30, 0, 1e30]))
    assert found.rank == 2
    np.testing.assert_array_equal(np.abs(found.null_space), [[0], [1], [0]])
    assert lti.information_rank(np.zeros((2, 2))).rank == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(3),), "square"),
        (([[1, 0], [1, 1]],), "symmetric"),
        (([[1, 2], [2, 1]],), "semidefinite"),
        (([[-1]],), "semidefinite"),
        (([[np.nan]],), "finite"),
        ((np.eye(2), 1), "tolerance"),
    ],
)
def test_rank_refuses(arguments, message):
    with pytest.raises(ValueError, match=message):
        lti.information_rank(*arguments)


@pytest.mark.parametrize(
    ("build", "theta", "u", "error", "message"),
    [
        (BASE, [0.5], LONG, TypeError, "build must be a function"),
        (lambda theta: theta, [0.5], LONG, TypeError, "must be a StateSpace"),
        (lambda theta: lti.StateSpace(np.tanh(theta), 1, 1), [0.5], LONG, TypeError, "jax.numpy"),
        (first_order, [0.5, 1, 1], LONG, ValueError, "too short"),
        (first_order, np.ones((2, 4)), LONG, ValueError, "theta must be a vector"),
        (first_order, [0.5, 1, -0.1, 1], LONG, ValueError, "Sigma is not a covariance"),
        (first_order, [0.5, 1, 0, 0], LONG, ValueError, "no density"),
        (first_order, [0.5, 1, 1, 1], U, ValueError, "u must have shape"),
    ],
)
def test_information_refuses(build, theta, u, error, message):
    with pytest.raises(error, match=message):
        lti.fisher_information(build, theta, u)


@pytest.mark.parametrize(
    ("theta", "u", "message"),
    [
        ([1.0, 1, 1, 1], LONG, "not stable"),
        ([0.5, 1, 0, 0], LONG, "an output is free of noise"),
        ([0.5, 1, 1, 1], None, "Describe the input"),
    ],
)
def test_rate_refuses(theta, u, message):
    with pytest.raises(ValueError, match=message):
        lti.information_rate(first_order, theta, u)


def test_rate_refuses_noise_with_a_zero_on_the_unit_circle():
    def differenced(theta):
        return lti.StateSpace(theta[0], 1, 1, Sigma=1, Gamma=1, Omega=-1)

    with pytest.raises(ValueError, match="no stable steady state|zero of the noise"):
        lti.information_rate(differenced, [0.0], LONG)
