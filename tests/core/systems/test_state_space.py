import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import assert_same_system, dense_law, dense_output_law, in_units, random_system
from scipy import signal

import lti_core as lti

BASE = {"A": [[0.7, 0.3], [-0.3, 0.7]], "B": [0, 1], "C": [1, 0]}
SYSTEM = random_system(np.random.default_rng(0), 3, 2, 2)
U = np.random.default_rng(1).normal(size=(6, 2))


def test_shorthands_become_float64_matrices():
    system = lti.StateSpace(np.float32(BASE["A"]), [0, 1], [1, 0], 2, Sigma=3, Gamma=4)
    shapes = [value.shape for value in vars(system).values()]
    assert shapes == [(2, 2), (2, 1), (1, 2), (1, 1), (2, 2), (1, 1), (2, 2), (2, 1)]
    assert all(value.dtype == np.float64 for value in vars(system).values())
    assert_array_equal(system.Sigma, 3 * np.eye(2))
    assert (system.order, system.inputs, system.outputs) == (2, 1, 1)
    assert lti.StateSpace(0.5, 1, 2).A.shape == (1, 1)


def test_a_system_is_immutable_and_owns_its_values():
    A = np.array(BASE["A"])
    system = lti.StateSpace(A, [0, 1], [1, 0])
    A[0, 0] = 9
    assert system.A[0, 0] == 0.7
    with pytest.raises(dataclasses.FrozenInstanceError):
        system.A = A
    assert system.replace(Gamma=2).Gamma == 2 and system.Gamma == 0
    with pytest.raises(ValueError, match="Gamma"):
        system.replace(Gamma=-2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((2, 3))}, "A must be a square"),
        ({"A": [[np.nan, 0], [0, 0]]}, "A must be finite.*NaN"),
        ({"A": np.eye(2) * 1j}, "A must be an array of real"),
        ({"A": [[1, 2], [3]]}, "A must be an array of real"),
        ({"B": [1, 2, 3]}, "B must have shape"),
        ({"B": None}, "B must hold numbers"),
        ({"C": [[1], [0]]}, "C must have shape"),
        ({"C": "ab"}, "C must be an array of real"),
        ({"D": [1, 2]}, "D must have shape"),
        ({"Sigma": [1, 2]}, "Sigma must be a scalar or have shape"),
        ({"Sigma": [[1, 0.5], [0, 1]]}, "Sigma.*not symmetric"),
        ({"P0": [[1e-20, 2e-20], [2e-20, 1e-20]]}, "P0.*not positive"),
        ({"Gamma": -1e-30}, "Gamma.*not positive"),
        ({"Gamma": np.inf}, "Gamma must be finite"),
        ({"Sigma": 1, "Gamma": 1, "Omega": [1, 1]}, "Omega.*not positive"),
    ],
)
def test_bad_fields_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        lti.StateSpace(**{**BASE, **change})


def test_noise_free_simulation_has_the_timing_of_scipy():
    system = SYSTEM.replace(Sigma=0, Gamma=0, P0=0, Omega=0)
    matrices = [np.asarray(getattr(system, name)) for name in "ABCD"]
    _, y, x = signal.dlsim((*matrices, 1), U, x0=[1, 2, 3])
    ours = lti.simulate(system, U, x0=[1, 2, 3], return_states=True)
    assert_allclose(ours[0], y, atol=1e-13)
    assert_allclose(ours[1], x, atol=1e-13)
    impulse = np.outer(np.arange(6) == 0, [0, 1])
    assert_allclose(lti.simulate(system, impulse), lti.markov_parameters(system, 6)[:, :, 1])


def test_simulated_paths_have_the_dense_law():
    count = 20_000
    keys = jax.random.split(jax.random.key(0), count)
    y, x = jax.jit(jax.vmap(lambda key: lti.simulate(SYSTEM, U, key, return_states=True)))(keys)
    mean, covariance, _ = dense_law(SYSTEM, U)
    paths = np.concatenate([y, x], axis=2).reshape(count, -1)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (paths - mean).T)
    # Five standard errors, over about 500 entries.
    assert np.abs(white.mean(axis=1)).max() < 5 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(len(mean))).max() < 5 * np.sqrt(2 / count)


def test_seeds_and_containers():
    y = lti.simulate(SYSTEM, U, seed=3)
    assert_array_equal(y, lti.simulate(SYSTEM, U.tolist(), seed=jax.random.key(3)))
    assert_array_equal(y, lti.simulate(SYSTEM, pd.DataFrame(U), seed=jax.random.PRNGKey(3)))
    assert not np.allclose(y, lti.simulate(SYSTEM, U, seed=4))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u": U.T}, "u must have shape"),
        ({"u": U[:0]}, "u is empty"),
        ({"u": U * np.nan}, "u must be finite"),
        ({"seed": 1.5}, "seed"),
        ({"x0": [1, 2]}, "x0 must have shape"),
    ],
)
def test_bad_simulations_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        lti.simulate(SYSTEM, **{"u": U, **change})


def test_overflow_batches_and_other_types_are_refused():
    with pytest.raises(OverflowError, match="unstable"):
        lti.simulate(SYSTEM.replace(A=1e100 * np.eye(3)), U)
    with pytest.raises(ValueError, match="vmap"):
        lti.simulate(jax.tree.map(lambda x: np.stack([x, x]), SYSTEM), U)
    with pytest.raises(TypeError, match="StateSpace"):
        lti.simulate(BASE, U)


def test_transform_keeps_the_law_and_composes():
    T, S = np.random.default_rng(2).normal(size=(2, 3, 3))
    moved = lti.transform(SYSTEM, T)
    assert_allclose(T @ moved.B, SYSTEM.B)
    for ours, theirs in zip(dense_output_law(moved, U), dense_output_law(SYSTEM, U), strict=True):
        assert_allclose(ours, theirs, atol=1e-10)
    assert_same_system(lti.transform(moved, S), lti.transform(SYSTEM, T @ S))


def test_transform_takes_any_units_but_no_singular_matrix():
    units = np.array([1e-12, 1, 1e12])
    assert_same_system(lti.transform(in_units(SYSTEM, units), np.diag(units)), SYSTEM)
    with pytest.raises(ValueError, match="T must be invertible"):
        lti.transform(SYSTEM, np.arange(9).reshape(3, 3))
    with pytest.raises(ValueError, match="T must have shape"):
        lti.transform(SYSTEM, np.eye(2))
