"""The NumPy filter for batches, against SciPy's recursion and the plain Kalman filter."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import random_system
from scipy import signal

import lti_core as lti
from lti_core._likelihood.batch_filter import as_models, one_step, parts, recursion


@pytest.mark.parametrize(("n", "rows"), [(1, 5), (3, 1), (3, 4001)])
def test_recursion_is_dlsim(n, rows):
    rng = np.random.default_rng(1)
    F, drives, x = (rng.uniform(-0.3, 0.3, (2, n, width)) for width in (n, rows, 1))
    for k, path in enumerate(recursion(F, drives, x)):
        system = F[k], np.eye(n), np.eye(n), np.zeros((n, n)), 1
        expected = signal.dlsim(system, np.pad(drives[k].T, ((0, 1), (0, 0))), x0=x[k, :, 0])[2]
        assert_allclose(path.T, expected, atol=1e-12)


@pytest.mark.parametrize("missing", [0.0, 0.01, 0.3])
def test_each_draw_is_filtered_from_its_own_first_row(missing):
    rng, first = np.random.default_rng(2), np.array([0, 7])
    systems = [random_system(rng, order=3, inputs=2, outputs=2, radius=0.8) for _ in first]
    u, y = rng.normal(size=(2, 300, 2))
    y[rng.random(y.shape) < missing] = np.nan
    models = as_models(jax.tree.map(lambda *each: np.stack(each), *systems), np.ones((2, 2)))
    means, variances = one_step(models, u.T[None], y.T[None], first)
    for k, t in enumerate(first):
        plain = lti.kalman_filter(systems[k], u[t:], y[t:] - 1)
        assert_allclose(means[k, :, t:].T, plain.output_means + 1, atol=1e-9)
        assert_allclose(variances[k, :, t:].T, plain.output_covariances.diagonal(0, 1, 2), 1e-9)


@pytest.mark.parametrize("draws", [2, 120])
def test_the_parts_of_a_model_predict_as_the_whole_does(draws):
    """States 0 and 1 each serve one output; 2 and 3 are a known delay line into an unstable 0."""
    rng = np.random.default_rng(3)
    A = [[1.1, 0, 1, 0], [0, 0.8, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]]
    C, unknown = [[1, 0, 0.5, 0], [0, 1, 0, 0.3]], np.diag([1.0, 1, 0, 0])
    system = lti.StateSpace(A, [0, 1, 0, 1], C, Sigma=unknown / 9, Gamma=1, P0=unknown)
    u, y = rng.normal(size=(500, 1)), rng.normal(size=(500, 2))
    y[[7, 300], [0, 1]] = np.nan
    models = as_models(jax.tree.map(lambda x: np.stack([x] * draws), system), np.ones((draws, 2)))
    expected, found = lti.kalman_filter(system, u, y - 1).output_means + 1, []
    for outputs, part, inputs in parts(models, u.T[None]):
        found.append((*outputs, part.M.shape[2]))
        means = one_step(part, inputs, y[:, outputs].T[None])[0]
        assert_allclose(means[-1].T, expected[:, outputs], atol=1e-9)
    assert found == [(0, 1), (1, 1)]
