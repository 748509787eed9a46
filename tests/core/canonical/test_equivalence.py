import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import assert_same_system, dense_output_law, in_units, random_system

import lti_core as lti

SYSTEM = random_system(np.random.default_rng(0), 3, 2, 2)


@pytest.mark.parametrize("seed", range(12))
def test_the_transform_is_recovered_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n, channels = [(1, 1), (3, 1), (3, 2), (10, 1)][seed % 4]
    system, T = random_system(rng, n, channels, channels), rng.normal(size=(n, n))
    left, right, inputs, outputs = (10 ** rng.uniform(-8, 8, k) for k in (n, n, channels, channels))
    other = in_units(lti.transform(system, T), right, inputs, outputs)
    found = lti.find_transform(in_units(system, left, inputs, outputs), other)
    assert_allclose(found * right / left[:, None], T, atol=1e-7)


def test_clustered_poles_in_modal_coordinates():
    system = lti.StateSpace(np.diag(np.linspace(0.9, 0.99, 10)), np.ones(10), np.ones(10))
    T = np.random.default_rng(0).normal(size=(10, 10))
    assert_allclose(lti.find_transform(system, lti.transform(system, T)), T, atol=1e-8)


@pytest.mark.parametrize("name", "ABCD")
def test_different_systems_are_refused(name):
    other = SYSTEM.replace(**{name: np.asarray(getattr(SYSTEM, name)) * 1.0001})
    with pytest.raises(ValueError, match="not equivalent"):
        lti.find_transform(SYSTEM, other)


def test_other_sizes_and_hidden_modes_are_refused():
    with pytest.raises(ValueError, match="not equivalent: their orders"):
        lti.find_transform(SYSTEM, lti.StateSpace(0.5, 1, 1))
    with pytest.raises(ValueError, match="other is not minimal"):
        lti.find_transform(SYSTEM, SYSTEM.replace(A=np.eye(3)))


@pytest.mark.parametrize(
    "changes",
    [{}, {"Gamma": 0, "Omega": 0}, {"Sigma": 0, "Omega": 0}, {"A": 1.2 * np.asarray(SYSTEM.A)}],
)
def test_innovations_form_has_the_steady_state_law(changes):
    system, u = SYSTEM.replace(**changes), np.ones((6, 2))
    A, C, Sigma, Gamma, Omega, P = (
        np.asarray(getattr(system, name)) for name in ("A", "C", "Sigma", "Gamma", "Omega", "P0")
    )
    for _ in range(500):
        cross = A @ P @ C.T + Omega
        P = A @ P @ A.T + Sigma - cross @ np.linalg.solve(C @ P @ C.T + Gamma, cross.T)
        P = (P + P.T) / 2
    form = lti.to_innovations(system)
    expected = dense_output_law(system.replace(P0=P if Sigma.any() else 0), u)[1]
    assert_allclose(dense_output_law(form, u)[1], expected, atol=1e-9)
    assert_same_system(lti.to_innovations(form), form)
    states, outputs = np.array([1e-9, 1, 1e9]), np.array([1e-8, 1e6])
    scaled = lti.to_innovations(in_units(system, states, 1, outputs))
    assert_same_system(in_units(scaled, 1 / states, 1, 1 / outputs), form)


def test_random_walk_in_noise_has_the_golden_gain():
    form = lti.to_innovations(lti.StateSpace(1, 1, 1, Sigma=1, Gamma=1))
    assert_allclose(form.Omega.item() / form.Gamma.item(), (np.sqrt(5) - 1) / 2)


@pytest.mark.parametrize(
    "system", [lti.StateSpace(0.5, 1, 1), lti.StateSpace(2, 1, 0, Sigma=1, Gamma=1)]
)
def test_no_innovations_form_is_an_error(system):
    with pytest.raises(ValueError, match="no innovations form"):
        lti.to_innovations(system)
