"""The search for peaks, against least squares in the time domain, and the choice of indices."""

import numpy as np
import pytest
from scipy import optimize, signal

import lti_core as lti
from lti_core._lab.armax.collapsed.peaks import Climber
from lti_core._lab.armax.fit import prepare

U, E, OTHER = np.random.default_rng(0).normal(size=(3, 601))
FAST, SLOW = (signal.lfilter([0, 1], [1, -pole], U) for pole in (-0.4, 0.8))


def test_the_peak_and_its_spread_are_those_of_least_squares():
    y = SLOW + FAST + signal.lfilter([1, -0.3, 0.2], np.poly([-0.4, 0.8]), E / 3) + 5
    # The record begins in motion.
    u, y, lags = U[100:], y[100:], np.eye(3)

    def errors(theta):
        a, c, b, start = np.r_[1, theta[:2]], np.r_[1, theta[2:4]], theta[4:6] @ lags[1:], theta[7:]
        return signal.lfilter(a, c, y - theta[6], zi=start)[0] - signal.lfilter(b, c, u)

    best = optimize.least_squares(errors, np.zeros(9))
    covariance = np.linalg.inv(best.jac.T @ best.jac)[3:1:-1, 3:1:-1] * best.fun.var()
    (peak,) = Climber(u[:, None], y[:, None], 2, True, False).search(np.random.default_rng(0), 1)
    F, root = peak.laplace((2,))
    # The search stops within a fifth of a standard deviation.
    assert np.abs(np.linalg.solve(root, -F - best.x[3:1:-1])).max() < 0.2
    np.testing.assert_allclose(root @ root.T, covariance, atol=0.05 * covariance.max())
    assert peak.noise.item() == pytest.approx(best.fun.std(), rel=1e-3)


@pytest.mark.parametrize(
    ("first", "second", "suitable"),
    [(SLOW + FAST, SLOW - FAST, [(1, 1)]), (SLOW + FAST, SLOW + 0.98 * FAST, [(2, 0), (0, 2)])],
)
def test_the_indices_stay_equal_unless_the_sensors_are_alike(first, second, suitable):
    y = np.c_[first + E / 10, second + OTHER / 10]
    assert prepare(U, y, 2).model.indices in suitable
    assert prepare(U, y, 2, indices=(1, 1)).model.indices == (1, 1)
    found = lti.fit(U, y, 2, progress=False)
    assert found.diagnostics.ok and np.abs(found.parameters["F"]).max() < 3
    assert np.allclose(np.sort(found.poles().real).mean(axis=0), [-0.4, 0.8], atol=0.01)
