"""The fast filter against the plain one, and against 80-digit arithmetic where that fails too."""

import jax
import mpmath
import numpy as np
import pytest
from oracles import precise_log_likelihood, random_system

import lti_core as lti
from lti_core._canonical.companion import form_matrices
from lti_core._likelihood import fast_filter
from lti_core._likelihood.kalman import plain_log_likelihood
from lti_core._systems.state_space import stacked

LENGTH = 400
CLUSTERED = [0.99, 0.98, 0.97, 0.9]
plain = jax.jit(jax.value_and_grad(plain_log_likelihood))


@jax.jit
def fast(terms, u, y):
    span = fast_filter.observed_span(y)
    value, score = fast_filter.value_and_score(terms, u, y, span)
    return value, score, fast_filter.forward(terms, u, y, span).switch


def record(system, rng, gaps=()):
    u = rng.normal(size=(LENGTH, system.inputs))
    y = np.array(lti.simulate(system, u, seed=int(rng.integers(1000))))
    y[list(gaps)] = np.nan
    return u, y


def assert_same_as_plain(system, u, y, x0=None):
    terms = stacked(system, x0)
    (value, score, switch), (expected, expected_score) = fast(terms, u, y), plain(terms, u, y)
    assert value == pytest.approx(float(expected), rel=1e-9)
    for part, expected_part in zip(score, expected_score, strict=True):
        size = float(np.abs(expected_part).max())
        np.testing.assert_allclose(part, expected_part, atol=1e-6 * size)
    return switch


VARIANTS = {
    "full": lambda s: s,
    "no process noise": lambda s: s.replace(Sigma=0, Omega=0),
    "no process noise, known start": lambda s: s.replace(Sigma=0, Omega=0, P0=0),
    "no measurement noise": lambda s: s.replace(Gamma=0, Omega=0),
    "high signal-to-noise": lambda s: s.replace(Sigma=1e-8, Gamma=1e-8, Omega=0, P0=1e-6),
    "innovations": lti.to_innovations,
}


@pytest.mark.parametrize("gaps", [(), (0, 1, 90, 91, LENGTH - 1), range(5, LENGTH, 5)])
@pytest.mark.parametrize("radius", [0.5, 0.9, 0.999])
@pytest.mark.parametrize("variant", VARIANTS)
def test_value_and_gradient_equal_the_plain_filter(variant, radius, gaps):
    rng = np.random.default_rng(0)
    for _ in range(3):
        system = VARIANTS[variant](random_system(rng, 4, radius=radius))
        assert_same_as_plain(system, *record(system, rng, gaps))


@pytest.mark.parametrize("trailing_gap", range(4))
def test_unrolled_loops_cover_every_row(trailing_gap):
    rng = np.random.default_rng(trailing_gap)
    system = random_system(rng, 2)
    u, y = record(system, rng, range(LENGTH - trailing_gap, LENGTH))
    assert assert_same_as_plain(system, u, y) < 100


def test_several_outputs_with_one_channel_missing_and_a_mean_initial_state():
    rng = np.random.default_rng(1)
    for _ in range(10):
        system = random_system(rng, 3, inputs=2, outputs=2)
        u, y = record(system, rng)
        y[rng.integers(50, size=8), 0] = np.nan
        assert assert_same_as_plain(system, u, y, rng.normal(size=3)) < LENGTH


def test_the_steady_gain_is_taken_only_once_settled_and_past_the_last_gap():
    rng = np.random.default_rng(2)
    system = random_system(rng, 4, radius=0.7)
    assert assert_same_as_plain(system, *record(system, rng)) < 60
    assert 300 < assert_same_as_plain(system, *record(system, rng, [300])) < 360
    drifting = system.replace(A=np.diag([0.9999, 0.5, 0.2, 0.1]), Sigma=1e-9, Omega=0)
    assert assert_same_as_plain(drifting, *record(drifting, rng)) == LENGTH


def precise_value_and_slope(terms, u, y):
    with mpmath.workdps(80):
        value = precise_log_likelihood(terms, u, y)
        slope = (precise_log_likelihood(terms, u, y, ((4, 3), "1e-40")) - value) * 1e40
    return np.array([value, slope], float)


@pytest.mark.parametrize("form", ["controller", "observer"])
@pytest.mark.parametrize(
    "noise",
    [
        {"Gamma": 0.01},
        {"Gamma": 0.01, "P0": 1.0},
        {"Gamma": 0.01, "Sigma": 1e-6, "P0": 1.0},
        {"Gamma": 1e-6, "Sigma": 1e-12, "P0": 1e-4},
    ],
)
def test_slow_clustered_poles_in_companion_form(form, noise):
    b = 1e-5 * np.array([1.0, 0.5, -0.3, 0.2])
    free = b[None, :] if form == "controller" else b[:, None]
    system = lti.StateSpace(*form_matrices(form, np.poly(CLUSTERED)[:0:-1], free), **noise)
    u, y = record(system, np.random.default_rng(3))
    terms = stacked(system)
    value, score, _ = fast(terms, u, y)
    expected = precise_value_and_slope(terms, u, y)
    # No float64 method can beat the change that one rounding of a coefficient of A makes.
    nudged = terms._replace(M=terms.M.at[4, 3].add(np.spacing(float(terms.M[4, 3]))))
    rounding = np.abs(precise_value_and_slope(nudged, u, y) - expected)
    assert value == pytest.approx(expected[0], rel=1e-9, abs=rounding[0])
    assert score.M[4, 3] == pytest.approx(expected[1], rel=1e-5, abs=rounding[1])
