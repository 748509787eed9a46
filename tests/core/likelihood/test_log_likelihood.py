import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import dense_draw, dense_log_likelihood, dense_output_law, in_units, random_system
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import lti_core as lti

# Two shapes serve most tests, since each new one is compiled afresh.
BASE = lti.StateSpace([[0.7, 0.3], [-0.3, 0.7]], [0, 1], [1, 0], Sigma=0.04, Gamma=0.01, P0=1)
MIMO = random_system(np.random.default_rng(0), 3, 2, 2)
CASES = {
    "base": BASE,
    "Sigma = 0": BASE.replace(Sigma=0),
    "Sigma of rank 1": BASE.replace(Sigma=np.outer([0.1, 0.3], [0.1, 0.3])),
    "P0 = 0": BASE.replace(P0=0),
    "Sigma = P0 = 0": BASE.replace(Sigma=0, P0=0),
    "Gamma = 0": BASE.replace(Gamma=0),
    "innovations": lti.to_innovations(BASE).replace(P0=1),
    "integrator": BASE.replace(A=[[1, 0.1], [0, 0.5]]),
    "unstable": BASE.replace(A=[[1.02, 0.1], [0, 0.5]]),
    "nilpotent": BASE.replace(A=[[0, 1], [0, 0]]),
    "unobservable": BASE.replace(A=[[0.5, 0], [1, 0.9]]),
    "two outputs": MIMO,
    "two outputs, singular Gamma": MIMO.replace(Gamma=np.ones((2, 2)), Omega=0),
}
score = jax.jit(jax.grad(lti.log_likelihood))


def record(system, gaps=False, seed=1):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(200 if system.outputs == 1 else 40, system.inputs))
    y = dense_draw(system, u, rng)
    if gaps:
        y[rng.uniform(size=y.shape) < 0.2] = y[0] = y[-1] = np.nan
    return u, y


def random_direction(system, rng):
    """A tangent that keeps each covariance symmetric."""
    moves = {name: rng.normal(size=value.shape) for name, value in vars(system).items()}
    moves |= {name: (moves[name] + moves[name].T) / 100 for name in ("Sigma", "Gamma", "P0")}
    return jax.tree.unflatten(jax.tree.structure(system), moves.values())


def shifted(system, direction, step):
    return jax.tree.map(lambda x, dx: np.asarray(x) + step * dx, system, direction)


def inner(left, right):
    pairs = zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True)
    return sum(np.vdot(x, y) for x, y in pairs)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_value_and_gradient_equal_the_dense_gaussian(name, gaps):
    system = CASES[name]
    u, y = record(system, gaps)
    assert_allclose(lti.log_likelihood(system, u, y), dense_log_likelihood(system, u, y), 1e-9)
    direction, step = random_direction(system, np.random.default_rng(2)), 1e-6
    up, down = (dense_log_likelihood(shifted(system, direction, h), u, y) for h in (step, -step))
    # Central differences of the oracle are good to about five digits.
    assert_allclose(inner(score(system, u, y), direction), (up - down) / (2 * step), 1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_random_systems_with_a_channel_missing(seed):
    system = random_system(np.random.default_rng(seed), 3, 2, 2, radius=0.1 + seed / 10)
    u, y = record(system, seed=seed)
    y[seed:, seed % 2] = np.nan
    assert_allclose(lti.log_likelihood(system, u, y), dense_log_likelihood(system, u, y), 1e-9)
    assert all(np.isfinite(part).all() for part in jax.tree.leaves(score(system, u, y)))


@pytest.mark.parametrize(("order", "inputs"), [(14, 1), (15, 1), (9, 41)])
def test_systems_on_either_side_of_the_largest_single_kernel(order, inputs):
    rng = np.random.default_rng(0)
    system = random_system(rng, order, inputs, radius=0.5)
    u, y = rng.normal(size=(30, inputs)), rng.normal(size=30)
    value, slope = jax.jit(jax.value_and_grad(lti.log_likelihood))(system, u, y)
    assert_allclose(value, dense_log_likelihood(system, u, y), 1e-9)
    direction, step = random_direction(system, rng), 1e-6
    up, down = (dense_log_likelihood(shifted(system, direction, h), u, y) for h in (step, -step))
    assert_allclose(inner(slope, direction), (up - down) / (2 * step), 1e-4)


def statsmodels_value(system, u, y):
    s = {name: np.asarray(value) for name, value in vars(system).items()}
    model = KalmanFilter(system.outputs, system.order, tolerance=0)
    model.bind(np.ascontiguousarray(y, dtype=float))
    model["transition"], model["design"], model["selection"] = s["A"], s["C"], np.eye(system.order)
    model["state_cov"], model["obs_cov"] = s["Sigma"], s["Gamma"]
    model["state_intercept"], model["obs_intercept"] = s["B"] @ u.T, s["D"] @ u.T
    model.initialize_known(np.zeros(system.order), s["P0"])
    return model.loglike()


@pytest.mark.parametrize("gaps", [False, True])
def test_statsmodels_agrees(gaps):
    system = MIMO.replace(Omega=0)
    u, y = record(system, gaps)
    assert_allclose(lti.log_likelihood(system, u, y), statsmodels_value(system, u, y), 1e-10)


def test_float32_arrays_are_computed_in_float64():
    single = np.float32
    A, B = np.diag(single([0.999, 0.9, 0.5, -0.3])), np.ones(4, single)
    system = lti.StateSpace(A, B, B, Sigma=single(1e-2), Gamma=single(1e-8), P0=single(1))
    u = np.random.default_rng(0).normal(size=(5000, 1)).astype(single)
    y = np.asarray(lti.simulate(system, u), single)
    value = lti.log_likelihood(system, u, y)
    assert value.dtype == np.float64
    assert_allclose(value, statsmodels_value(system, u, y), 1e-9)


def test_units_change_only_the_jacobian():
    u, y = record(MIMO)
    inputs, outputs = np.array([1e6, 1e-6]), np.array([1e-9, 1e5])
    scaled = in_units(MIMO, [1e-10, 1, 1e10], inputs, outputs)
    expected = dense_log_likelihood(MIMO, u, y) - len(y) * np.log(outputs).sum()
    assert_allclose(lti.log_likelihood(scaled, u * inputs, y * outputs), expected, 1e-9)


def test_containers_and_a_record_with_nothing_observed():
    u, y = record(BASE, gaps=True)
    value = lti.log_likelihood(BASE, u, y)
    assert value == lti.log_likelihood(BASE, u[:, 0].tolist(), pd.Series(y[:, 0], dtype="Float64"))
    masked = np.ma.array(np.nan_to_num(y), mask=np.isnan(y))
    assert value == lti.log_likelihood(BASE, pd.DataFrame(u), masked)
    assert lti.log_likelihood(BASE, u, y * np.nan) == 0
    assert not any(np.any(part) for part in jax.tree.leaves(score(BASE, u, y * np.nan)))


def test_batched_hessians_equal_the_dense_formula():
    u, y = np.random.default_rng(0).normal(size=(2, 12))
    lags = np.subtract.outer(np.arange(12), np.arange(12)) - 1

    def ours(theta):
        system = lti.StateSpace(theta[0], theta[1], 1, Sigma=theta[2] ** 2, Gamma=0.5)
        return lti.log_likelihood(system, u, y)

    def dense_gradient(theta):
        # An imaginary step differentiates without cancellation.
        def value(pole, gain, scale):
            response = np.where(lags >= 0, pole ** np.maximum(lags, 0), 0)
            covariance = scale**2 * response @ response.T + 0.5 * np.eye(12)
            gap = y - gain * response @ u
            return -(np.log(np.linalg.det(covariance)) + gap @ np.linalg.solve(covariance, gap)) / 2

        return np.array([value(*(theta + 1e-20j * e)).imag / 1e-20 for e in np.eye(3)])

    # In the second row the covariance is steady from the start, but its curvature is not.
    thetas = np.array([[0.8, 1.0, 0.5], [0.3, -2.0, 0.0]])
    both = jax.jacfwd(lambda theta: (jax.grad(ours)(theta),) * 2, has_aux=True)
    for theta, hessian, gradient in zip(thetas, *jax.jit(jax.vmap(both))(thetas), strict=True):
        assert_allclose(gradient, dense_gradient(theta), rtol=1e-9, atol=1e-10)
        steps = [dense_gradient(theta + h) - dense_gradient(theta - h) for h in 1e-6 * np.eye(3)]
        assert_allclose(hessian, np.array(steps) / 2e-6, rtol=1e-7, atol=1e-7)


def test_gradient_in_the_outputs():
    u, y = record(BASE)
    mean, covariance = dense_output_law(BASE, u)
    gradient = jax.jit(jax.grad(lti.log_likelihood, 2))(BASE, u, y)
    assert_allclose(np.ravel(gradient), np.linalg.solve(covariance, mean - y.ravel()), atol=1e-8)


def test_an_output_without_density_is_an_error():
    u, y = record(BASE)
    for system in (BASE.replace(Gamma=0, P0=0), BASE.replace(Gamma=0, Sigma=0)):
        with pytest.raises(ValueError, match="no density"):
            lti.log_likelihood(system, u, y)
    twins = MIMO.replace(C=[[1, 2, 3], [0.1, 0.2, 0.3]], Gamma=0, Omega=0)
    with pytest.raises(ValueError, match="no density"):
        lti.log_likelihood(twins, *record(MIMO))


@pytest.mark.parametrize(
    ("u", "y", "message"),
    [
        (np.ones(5), np.ones(4), "same length"),
        (np.ones((1, 5)), np.ones(5), "u must have shape.*first axis"),
        (np.ones(5), np.ones((5, 2)), "y must have shape"),
        ([1, np.nan], [1, 2], "u must be finite.*NaN at index 1"),
        ([1, 2], [np.inf, 2], "y must be finite.*inf"),
        ([], [], "u is empty"),
        ([1, 2], ["a", "b"], "y must be an array of real"),
        ([1, 2], [1j, 2], "y must be an array of real"),
        (None, [1, 2], "u must hold numbers"),
    ],
)
def test_bad_records_are_named(u, y, message):
    with pytest.raises(ValueError, match=message):
        lti.log_likelihood(BASE, u, y)
