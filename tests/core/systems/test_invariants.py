import control
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import in_units, random_system
from scipy import signal

import lti_core as lti

SYSTEM = random_system(np.random.default_rng(0), 3, 2, 2)
PEER = control.ss(*(np.asarray(getattr(SYSTEM, name)) for name in "ABCD"), dt=1)


def test_poles_come_largest_first():
    expected = [-0.9, 0.7 + 0.3j, 0.7 - 0.3j, 0.1]
    system = lti.from_coefficients(np.poly(expected)[:0:-1], np.ones(4))
    assert_allclose(lti.poles(system), expected)
    assert_allclose(jax.jit(lti.poles)(system), expected)


@pytest.mark.parametrize("roots", [[], [0.3], [2.0, -0.5], [0.1 + 0.5j, 0.1 - 0.5j, 0.0]])
def test_zeros_at_each_relative_degree_in_any_basis_and_units(roots):
    b = np.pad(np.atleast_1d(np.poly(roots))[::-1], (0, 3 - len(roots)))
    system = lti.from_coefficients(np.poly([0.9, 0.6, -0.2, -0.7])[:0:-1], b)
    moved = lti.transform(system, np.random.default_rng(0).normal(size=(4, 4)))
    for each in (system, moved, in_units(moved, [1e-8, 1, 1e8, 1], 1e9, 1e-9)):
        assert_allclose(lti.zeros(each), roots, atol=1e-9)


def test_zeros_with_several_channels():
    assert_allclose(np.poly(lti.zeros(SYSTEM)), np.poly(PEER.zeros()))
    A, B, C = PEER.A, PEER.B, PEER.C
    (zero,) = lti.zeros(SYSTEM.replace(D=0))
    assert abs(np.linalg.det(C @ np.linalg.solve(zero * np.eye(3) - A, B))) < 1e-10
    assert lti.zeros(lti.StateSpace(A, B[:, 0], C)).size == 0
    shared = np.array([[-0.4, 1, 0], [0, -0.4, 1]]).T[:, :, None]
    assert_allclose(lti.zeros(lti.from_coefficients([0.1, 0.2, 0.3], shared)), [0.4])


def test_markov_parameters_and_hankel_matrix():
    _, responses = signal.dimpulse((PEER.A, PEER.B, PEER.C, PEER.D, 1), n=6)
    M = np.stack(responses, axis=2)
    assert_allclose(lti.markov_parameters(SYSTEM, 6), M)
    assert_allclose(lti.markov_parameters(SYSTEM, 1), M[:1])
    expected = np.block([[M[1], M[2], M[3]], [M[2], M[3], M[4]]])
    assert_allclose(lti.hankel_matrix(SYSTEM, 2, 3), expected)


def test_transfer_function_equals_python_control():
    z = np.exp(1j * np.linspace(0, 3, 5))
    assert_allclose(lti.transfer_function(SYSTEM, z), np.moveaxis(PEER(z), 2, 0))
    assert_allclose(lti.transfer_function(SYSTEM, 1), PEER.dcgain())


def test_invariants_under_jit_vmap_and_grad():
    def invariants(pole):
        system = lti.StateSpace(pole, 1, 2)
        gain, hankel = lti.transfer_function(system, 1), lti.hankel_matrix(system, 2, 2)
        return lti.poles(system)[0].real, gain[0, 0].real, hankel[1, 1]

    poles = np.array([0.5, -0.2])
    slopes = jax.jit(jax.vmap(jax.jacrev(invariants)))(poles)
    assert_allclose(slopes, [np.ones(2), 2 / (1 - poles) ** 2, 4 * poles])


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="count"):
        lti.markov_parameters(SYSTEM, 2.5)
    with pytest.raises(ValueError, match="columns"):
        lti.hankel_matrix(SYSTEM, 2, 0)
    with pytest.raises(OverflowError, match="unstable"):
        lti.markov_parameters(SYSTEM.replace(A=1e100 * np.eye(3)), 6)
    for z in (np.nan, "one", None):
        with pytest.raises(ValueError, match="z must be"):
            lti.transfer_function(SYSTEM, z)
    with pytest.raises(ValueError, match="z holds a pole"):
        lti.transfer_function(lti.StateSpace(1, 1, 1), 1)


@pytest.mark.parametrize("form", ["controller", "observer"])
@pytest.mark.parametrize("poles", [np.linspace(0.6, 0.95, 10), np.linspace(0, 1e-9, 10)])
def test_zeros_of_a_badly_scaled_companion_form(form, poles):
    b = np.random.default_rng(0).normal(size=10)
    system = lti.from_coefficients(np.poly(poles)[:0:-1], b, form=form)
    assert_allclose(b[-1] * np.poly(lti.zeros(system))[::-1], b, atol=1e-11)
