import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense_draw, dense_output_law, dense_state_law, random_system

import lti_core as lti

T = 10
FULL = random_system(np.random.default_rng(0), 3, 2, 2)
SYSTEMS = {
    "correlated noise": FULL,
    "no process noise": FULL.replace(Sigma=0, Omega=0),
    "no measurement noise": FULL.replace(Gamma=0, Omega=0),
    "rank one, known start": FULL.replace(Sigma=np.ones((3, 3)), P0=0, Omega=0),
    "innovations": lti.to_innovations(FULL),
    "unstable": FULL.replace(A=1.3 * np.asarray(FULL.A)),
}


def record(system, gaps):
    rng = np.random.default_rng(1)
    u = rng.normal(size=(T, 2))
    y = dense_draw(system, u, rng)
    if gaps:
        y[[0, 4, -1]] = y[2, 0] = y[6, 1] = np.nan
    return u, y


def up_to(y, rows):
    return np.where(np.arange(len(y))[:, None] < rows, y, np.nan)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", SYSTEMS)
def test_filter_and_smoother_equal_the_dense_conditionals(name, gaps):
    system = SYSTEMS[name]
    u, y = record(system, gaps)
    filtered = [np.asarray(part) for part in lti.kalman_filter(system, u, y)]
    smoothed = [np.asarray(part) for part in lti.kalman_smoother(system, u, y)]
    for t in range(T):
        for rows, (means, covariances) in (
            (t + 1, filtered[:2]),
            (t, filtered[2:4]),
            (T, smoothed),
        ):
            mean, covariance = dense_state_law(system, u, up_to(y, rows))
            assert_allclose(means[t], mean[t], atol=1e-9)
            assert_allclose(covariances[t], covariance[t, :, t], atol=1e-9)


def test_output_predictions_are_the_cholesky_factor_of_the_dense_law():
    u, y = record(FULL, gaps=False)
    mean, covariance = dense_output_law(FULL, u)
    root = np.linalg.cholesky(covariance)
    white = np.linalg.solve(root, y.ravel() - mean).reshape(T, 2, 1)
    blocks = root.reshape(T, 2, T, 2)[np.arange(T), :, np.arange(T)]
    filtered = lti.kalman_filter(FULL, u, y)
    assert_allclose(filtered.output_covariances, blocks @ blocks.transpose(0, 2, 1), atol=1e-10)
    assert_allclose(filtered.output_means, y - (blocks @ white)[..., 0], atol=1e-10)


def test_state_paths_have_the_joint_conditional_law():
    u, y = record(FULL, gaps=True)
    count = 10_000
    paths = np.asarray(lti.sample_states(FULL, u, y, count, seed=0))
    assert paths.shape == (count, T, 3)
    assert_array_equal(paths, lti.sample_states(FULL, u, y, count, seed=0))
    mean, covariance = dense_state_law(FULL, u, y)
    root = np.linalg.cholesky(covariance.reshape(3 * T, -1))
    white = np.linalg.solve(root, (paths - mean).reshape(count, -1).T)
    # Five standard errors, over about 500 entries.
    assert np.abs(white.mean(axis=1)).max() < 5 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(3 * T)).max() < 5 * np.sqrt(2 / count)

    exact = SYSTEMS["no measurement noise"]
    u, y = record(exact, gaps=False)
    paths = np.asarray(lti.sample_states(exact, u, y, count))
    assert np.abs(paths @ np.asarray(exact.C).T + u @ np.asarray(exact.D).T - y).max() < 1e-9


@pytest.mark.parametrize("Sigma", [0, 1e-2])
@pytest.mark.parametrize("P0", [1, 1e4])
def test_covariances_stay_valid_for_a_slow_pole_and_a_precise_sensor(Sigma, P0):
    single = np.float32
    A, B = np.diag(single([0.999, 0.9, 0.5, -0.3])), np.ones(4, single)
    system = lti.StateSpace(A, B, B, Sigma=single(Sigma), Gamma=single(1e-8), P0=single(P0))
    u = np.random.default_rng(0).normal(size=5000).astype(single)
    y = np.asarray(lti.simulate(system, u), single)
    filtered, smoothed = lti.kalman_filter(system, u, y), lti.kalman_smoother(system, u, y)
    for covariances in (filtered.covariances, filtered.predicted_covariances, smoothed.covariances):
        assert covariances.dtype == np.float64
        assert_array_equal(covariances, np.swapaxes(np.asarray(covariances), 1, 2))
        values = np.linalg.eigvalsh(covariances)
        assert np.all(values[:, 0] >= -1e-9 * values[:, -1])
    if not Sigma:
        # Without process noise, smoothing x[0] is a linear regression.
        design = np.diag(A).astype(float) ** np.arange(5000)[:, None]
        precision = design.T @ design / system.Gamma.item() + np.eye(4) / P0
        assert_allclose(np.asarray(smoothed.covariances)[0], np.linalg.inv(precision), rtol=1e-3)


@pytest.mark.parametrize("run", [lti.kalman_filter, lti.kalman_smoother])
def test_bad_records_are_named(run):
    u, y = record(FULL, gaps=False)
    with pytest.raises(ValueError, match="same length"):
        run(FULL, u, y[1:])
    with pytest.raises(ValueError, match="y must have shape"):
        run(FULL, u, y[:, 0])
    with pytest.raises(ValueError, match="no density"):
        run(FULL.replace(Gamma=0, Omega=0, P0=0), u, y)


def test_bad_count_is_named():
    with pytest.raises(ValueError, match="count"):
        lti.sample_states(FULL, *record(FULL, gaps=False), count=0)
