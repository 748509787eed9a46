import warnings

import control
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import assert_same_system, in_units, random_system
from scipy import signal

import lti_core as lti

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SYSTEM = random_system(np.random.default_rng(3), 3)
MATRICES = [np.asarray(getattr(SYSTEM, name)) for name in "ABCD"]
F = np.array([[0, 1, 0], [0, 0, 1], [-1, -2, -3]])
# (4 + 5z + 6z²) / (1 + 2z + 3z² + z³) = 6/z - 13/z² + 31/z³ + …
PATTERNS = {
    "controller": (F, [0, 0, 1], [4, 5, 6]),
    "controllability": (F.T, [1, 0, 0], [6, -13, 31]),
    "observer": (F.T, [4, 5, 6], [0, 0, 1]),
    "observability": (F, [6, -13, 31], [1, 0, 0]),
}
PATTERNS |= {
    f"{form}-reversed": tuple(np.flip(part) for part in parts) for form, parts in PATTERNS.items()
}


@pytest.mark.parametrize("form", lti.FORMS)
def test_patterns_are_exact(form):
    expected = lti.StateSpace(*PATTERNS[form], 7, Gamma=2)
    assert_same_system(lti.from_coefficients([1, 2, 3], [4, 5, 6], 7, form, Gamma=2), expected, 0)
    canonical, _ = lti.to_canonical(SYSTEM, form)
    for name, pattern in zip("ABC", PATTERNS[form], strict=True):
        fixed = np.isin(np.ravel(pattern), (0, 1))
        assert_array_equal(np.ravel(getattr(canonical, name))[fixed], np.ravel(pattern)[fixed])


@pytest.mark.parametrize("form", lti.FORMS)
@pytest.mark.parametrize(("order", "channels"), [(1, 1), (3, 1), (3, 2)])
def test_conversions_agree(form, order, channels):
    shape = (1, channels) if form.startswith("control") else (channels, 1)
    for seed in range(3):
        system = random_system(np.random.default_rng(seed), order, *shape)
        canonical, T = lti.to_canonical(system, form)
        assert_same_system(canonical, lti.transform(system, T), 1e-8)
        built = lti.from_coefficients(*lti.to_coefficients(system), form)
        assert_same_system(canonical, built, 1e-8, "ABCD")
        scaled = in_units(system, np.logspace(-9, 9, order))
        assert_same_system(canonical, lti.to_canonical(scaled, form)[0], 1e-8)


def test_scipy_and_python_control_agree():
    a, b, d = lti.to_coefficients(SYSTEM)
    numerator, denominator = signal.ss2tf(*MATRICES)
    assert_allclose(np.append(a, 1)[::-1], denominator)
    assert_allclose(d * denominator + np.append(b, 0)[::-1], numerator[0])
    ours, _ = lti.to_canonical(SYSTEM, "controller-reversed")
    assert_same_system(ours, lti.StateSpace(*signal.tf2ss(numerator, denominator)), fields="ABCD")
    for form, name in (("controller-reversed", "reachable"), ("observer-reversed", "observable")):
        theirs, inverse = control.canonical_form(control.ss(*MATRICES, dt=1), name)
        ours, T = lti.to_canonical(SYSTEM, form)
        assert_same_system(ours, theirs, fields="ABCD")
        assert_allclose(inverse @ T, np.eye(3), atol=1e-10)


def test_round_trip_has_the_identity_as_jacobian_even_at_a_double_pole():
    def round_trip(theta):
        system = lti.from_coefficients(theta[:2], theta[2:], form="observability")
        return jax.numpy.concatenate(lti.to_coefficients(lti.to_canonical(system)[0])[:2])

    theta = np.array([0.25, -1, 0.3, 1])
    jacobian, value = jax.jit(jax.jacfwd(lambda x: (round_trip(x),) * 2, has_aux=True))(theta)
    assert_allclose(value, theta)
    assert_allclose(jacobian, np.eye(4), atol=1e-12)


@pytest.mark.parametrize("form", ["controller", "observability"])
def test_clustered_poles_are_accurate_or_flagged(form):
    flagged = []
    for order in (3, 6, 8, 10):
        poles = np.linspace(0.9, 0.99, order)
        system = lti.StateSpace(np.diag(poles), np.ones(order), np.ones(order))
        try:
            canonical, _ = lti.to_canonical(system, form)
        except (RuntimeWarning, ValueError) as problem:
            assert "ill-conditioned" in str(problem)
            flagged.append(order)
        else:
            assert_allclose(lti.transfer_function(canonical, 1), np.sum(1 / (1 - poles)), 1e-5)
    assert 3 not in flagged and 10 in flagged
    with pytest.warns(RuntimeWarning, match="ill-conditioned"):
        lti.to_coefficients(system)


def test_a_pole_that_nearly_cancels_a_zero():
    a = np.poly([0.5, 0.8])[:0:-1]
    for gap in (1e-4, 1e-8, 1e-12, 1e-15):
        system = lti.from_coefficients(a, [gap - 0.5, 1], form="observer")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                canonical, _ = lti.to_canonical(system)
            except ValueError as error:
                assert gap < 1e-8 and "ill-conditioned" in str(error)
                continue
        assert_allclose(canonical.C, [[gap - 0.5, 1]], 1e-12)
        assert bool(caught) == (gap < 1e-8)


def test_bad_arguments_are_named():
    hidden = lti.StateSpace(np.diag([0.5, 0.8]), [1, 0], [0, 1])
    for call, message in (
        (lambda: lti.to_canonical(hidden), r"\(A, B\) is uncontrollable"),
        (lambda: lti.to_canonical(hidden, "observer"), r"\(A, C\) is unobservable"),
        (lambda: lti.to_canonical(SYSTEM, "modal"), "Unknown form.*observer-reversed"),
        (lambda: lti.to_canonical(SYSTEM, indices=(3,)), "indices belong"),
        (lambda: lti.to_canonical(hidden.replace(B=np.eye(2), D=0)), "needs one input"),
        (lambda: lti.from_coefficients([0.1, 0.2], np.eye(2)), "needs one input"),
        (lambda: lti.from_coefficients([0.1, 0.2, 1], [1, 2]), "leading 1"),
        (lambda: lti.from_coefficients([], []), "a must have shape"),
        (lambda: lti.from_coefficients([np.nan], [1]), "a must be finite"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
