import control
import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import in_units, random_system
from scipy import linalg, stats

import lti_core as lti


def with_poles(poles, **covariances):
    return lti.from_coefficients(np.poly(poles)[:0:-1], np.eye(len(poles))[0], **covariances)


@pytest.mark.parametrize("seed", range(30))
def test_hidden_modes_are_found_in_any_basis_and_units(seed):
    rng = np.random.default_rng(seed)
    n, inputs = 2 + seed % 9, 1 + seed % 2
    system = random_system(rng, n, inputs, inputs)
    A, B, C = (np.array(part) for part in (system.A, system.B, system.C))
    reached = rng.integers(1, n)
    A[reached:, :reached] = B[reached:] = 0
    V = stats.ortho_group.rvs(n, random_state=rng)
    hidden = lti.StateSpace(V @ A @ V.T, V @ B, C @ V.T)
    dual = lti.StateSpace(V @ A.T @ V.T, V @ C.T, B.T @ V.T)
    for spread in (0, 12):
        units = [10 ** rng.uniform(-spread, spread, size) for size in (n, inputs, inputs)]
        verdicts = [
            (lti.is_controllable(s), lti.is_observable(s), lti.is_minimal(s))
            for s in (in_units(each, *units) for each in (system, hidden, dual))
        ]
        assert verdicts == [(True, True, True), (False, True, False), (True, False, False)]


def test_minimality_where_the_krylov_rank_misleads():
    slow = lti.StateSpace(np.diag(np.linspace(0.9, 0.99, 10)), np.ones(10), np.ones(10))
    assert np.linalg.matrix_rank(lti.controllability_matrix(slow)) < 10
    assert lti.is_minimal(slow)
    assert not lti.is_controllable(lti.StateSpace(0.5 * np.eye(2), [1, 2], [1, 1]))
    assert not lti.is_controllable(lti.StateSpace(0.5, 0, 1))
    assert lti.is_minimal(with_poles([0, 0, 0]))
    a = np.poly([0.5, 0.8])[:0:-1]
    assert not lti.is_minimal(lti.from_coefficients(a, [-0.5, 1]))
    assert lti.is_minimal(lti.from_coefficients(a, [-0.5 + 1e-8, 1]))


def test_stability_at_the_edge():
    assert lti.is_stable(lti.StateSpace(1 - 1e-12, 1, 1))
    assert lti.is_stable(with_poles([0.9999, 0.9999]))
    assert lti.is_stable(with_poles([0, 0]))
    assert not lti.is_stable(with_poles([-1.02, 0.5]))
    for value in np.linspace(0.05, 0.95, 19):
        assert not lti.is_stable(with_poles([1, value, -0.3]))
        assert not lti.is_stable(with_poles(np.exp([3j * value, -3j * value])))


def test_matrices_and_gramians_equal_python_control_and_scipy():
    system = random_system(np.random.default_rng(0), 3, 2, 2)
    A, B, C, Sigma = map(np.asarray, (system.A, system.B, system.C, system.Sigma))
    assert_allclose(lti.controllability_matrix(system), control.ctrb(A, B))
    assert_allclose(lti.observability_matrix(system), control.obsv(A, C))
    W_c, W_o = lti.gramians(system)
    assert_allclose(W_c, linalg.solve_discrete_lyapunov(A, B @ B.T), 1e-10)
    assert_allclose(W_o, linalg.solve_discrete_lyapunov(A.T, C.T @ C), 1e-10)
    P, units = linalg.solve_discrete_lyapunov(A, Sigma), np.array([1e-9, 1, 1e9])
    assert_allclose(jax.jit(lti.stationary_covariance)(system), P, 1e-10)
    scaled = lti.stationary_covariance(in_units(system, units))
    assert_allclose(scaled, P * np.outer(units, units), 1e-10)
    assert not lti.stationary_covariance(system.replace(Sigma=0, Omega=0)).any()


@pytest.mark.parametrize("pole", [0.9999, -0.9999])
def test_stationary_covariance_of_a_slow_double_pole(pole):
    P = lti.stationary_covariance(with_poles([pole, pole], Sigma=np.diag([0, 1])))
    assert_allclose(np.diag(P), (1 + pole**2) / (1 - pole**2) ** 3, 1e-6)
    assert np.linalg.eigvalsh(P)[0] > 0


def test_stationary_covariance_with_slow_poles_near_both_ends():
    system = with_poles([0.99, 0.999, -0.999, -0.9995, -0.99], Sigma=1)
    with mpmath.workdps(60):
        A = np.array(mpmath.matrix(np.asarray(system.A).tolist()).tolist())
        pencil = mpmath.eye(25) - mpmath.matrix(np.kron(A, A).tolist())
        exact = np.array(list(mpmath.lu_solve(pencil, np.eye(5).ravel().tolist())), float)
    assert_allclose(lti.stationary_covariance(system).ravel(), exact, 1e-6)


def test_no_stationary_covariance_is_an_error():
    with pytest.raises(ValueError, match="ill-conditioned.*unit circle"):
        lti.stationary_covariance(lti.StateSpace(1 - 1e-12, 1, 1, Sigma=1))
    with pytest.raises(ValueError, match="not stable"):
        lti.gramians(lti.StateSpace(1, 1, 1))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lti.is_stable)(lti.StateSpace(1, 1, 1))


@pytest.mark.parametrize("seed", range(12))
def test_a_cancellation_among_ten_slow_poles(seed):
    rng = np.random.default_rng(seed)
    poles = rng.uniform(0.7, 0.95, 5) * np.exp(1j * rng.uniform(0, 0.9, 5))
    a, b = np.poly([*poles, *poles.conj()])[:0:-1], rng.normal(size=10)
    assert lti.is_minimal(lti.from_coefficients(a, b))
    cancelling = np.convolve(np.poly([poles[0], poles[0].conj()]), b[2:])[::-1]
    assert not lti.is_minimal(lti.from_coefficients(a, cancelling))
