"""``nominal`` gives back plants that python-control sampled, with dead times between samples."""

from dataclasses import replace

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from posteriors import around, judged, two_by_two
from scipy import linalg, signal

import lti_core as lti
from lti_core._posterior.overview import Labels


def sampled(numerator, denominator, dead_time, dt=1.0, **options):
    """Exactly: one more state holds the last input, which acts for a part of each sample."""
    whole, late = divmod(dead_time / dt, 1)
    plant = control.tf2ss(numerator, denominator)
    full, rest = plant.sample(dt), plant.sample(dt * (1 - late))
    A = linalg.block_diag(full.A, 0)
    A[:-1, -1:] = full.B - rest.B
    system = lti.StateSpace(A, np.vstack([rest.B, 1]), np.append(plant.C, 0), plant.D)
    return around(system, (int(whole),), dt, **{"spread": 0, "lengths": (300,), **options})


@pytest.mark.parametrize(
    ("numerator", "denominator", "dead_time", "formula"),
    [
        ([2], [10, 1], 3.5, "2.0 exp(-3.5 s) / (10 s + 1)"),
        ([-8, 2], [30, 13, 1], 2.25, "2.0 (-4 s + 1) exp(-2.25 s) / ((10 s + 1) (3 s + 1))"),
        ([-1.5], [16, 0.8, 1], 40.3, "-1.5 exp(-40.3 s) / (16 s² + 0.8 s + 1)"),
        ([3], [64, 16, 1], 0, None),
        ([-2], [-20, 1], 1.5, "-2.0 exp(-1.5 s) / (-20 s + 1)"),
        ([5, 1], [10, 1], 2, "1.0 (5 s + 1) exp(-2 s) / (10 s + 1)"),
    ],
)
def test_a_sampled_plant_comes_back(numerator, denominator, dead_time, formula):
    nominal = sampled(numerator, denominator, dead_time).nominal()
    assert_allclose(nominal.numerator, numerator, rtol=2e-3)
    assert_allclose(nominal.denominator, denominator, rtol=2e-3)
    assert nominal.dead_time == pytest.approx(dead_time, abs=0.011)
    assert formula in (None, str(nominal).splitlines()[0])
    assert ("doubling time of 13.9" in " ".join(str(nominal).split())) == (denominator[0] < 0)


@pytest.mark.parametrize(("dt", "gain"), [(1e-3, 1e-9), (900.0, 1e9)])
def test_an_integrator_comes_back_in_any_units(dt, gain):
    # By partial fractions, 1 / (s (5 s + 1)) is 1 / s - 5 / (5 s + 1).
    pole = np.exp(-1 / 5)
    system = lti.StateSpace(np.diag([1, pole]), [gain * dt, -5 * gain * dt * (1 - pole)], [1, 1])
    posterior = around(system, (2,), dt, spread=0)
    nominal = posterior.nominal()
    assert_allclose([*nominal.numerator, nominal.dead_time], [gain, 2 * dt], rtol=1e-3)
    assert_allclose(nominal.denominator, [5 * dt, 1, 0], rtol=1e-3)
    assert list(posterior.nominal(order=1).denominator) == [1, 0]
    with pytest.raises(ValueError, match="integrates, so order must be at least 1"):
        posterior.nominal(order=0)


def test_a_static_gain_has_no_pole():
    nominal = around(lti.StateSpace(0, 3, 1), (1,), 0.5).nominal()
    assert (list(nominal.denominator), nominal.dead_time) == ([1], 1)
    assert nominal.numerator == pytest.approx([3], rel=0.01)


def test_each_path_of_the_wood_berry_column_comes_back():
    gains, lags = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
    poles = np.exp(-1 / lags)
    # The first input reaches the second output through six more states.
    A, B = linalg.block_diag(np.diag(poles.ravel()), np.eye(6, k=1)), np.zeros((10, 2))
    A[2, 4], B[[0, 1, 9, 3], [0, 1, 0, 1]] = 1, 1
    C = np.pad(linalg.block_diag(*(gains * (1 - poles))), ((0, 0), (0, 6)))
    posterior = around(lti.StateSpace(A, B, C), (1, 3), spread=0)
    for (j, i), dead_time in np.ndenumerate([[1, 3], [7, 3]]):
        found = posterior.nominal(input=i, output=j)
        figures = [*found.numerator, *found.denominator, found.dead_time]
        assert_allclose(figures, [gains[j, i], lags[j, i], 1, dead_time], rtol=1e-3)


def test_the_printed_gap_is_that_of_the_step_responses():
    posterior = sampled([1.5], [16, 3, 1], 2.5)
    posterior = judged(replace(posterior, names=Labels(("u<",), ("y",), ("V",), ("m",), "s")))
    nominal, times = posterior.nominal(order=1), np.arange(60)
    (gain,), (lag, _) = nominal.numerator, nominal.denominator
    ours = -gain * np.expm1(-np.maximum(times - nominal.dead_time, 0) / lag)
    truth = posterior.markov_parameters(60)[0].cumsum()
    text = " ".join(str(nominal).split())
    assert f"within {np.abs(ours - truth).max() / truth.max():.1%} of the posterior's" in text
    assert "No model of order 1" in text and "No model" not in str(posterior.nominal(order=2))
    assert "From u&lt; to y, in m per V; times are in s." in nominal._repr_html_()


def test_a_pole_that_the_record_cannot_show_is_left_out():
    rng = np.random.default_rng(0)
    u, noise = np.repeat(rng.choice([-1.0, 1.0], 20), 10), rng.normal(size=200)
    b, a, _ = signal.cont2discrete(([2], [24, 11, 1]), 1.0)
    y = signal.lfilter(b[0], a, u) + 0.5 * noise
    posterior = lti.fit(u, y, 2, noise="output-error", draws=250, progress=False)
    assert len(posterior.nominal().denominator) == 2
    assert len(sampled([2], [24, 11, 1], 0).nominal().denominator) == 3


def test_the_export_has_the_pade_approximation_asked_for():
    nominal, s = sampled([2], [10, 1], 3.5).nominal(), 0.2j
    assert nominal.to_control(pade=0)(s) == pytest.approx(2 / (10 * s + 1), rel=1e-3)
    exact = 2 * np.exp(-3.5 * s) / (10 * s + 1)
    assert nominal.to_control()(s) == pytest.approx(exact, rel=1e-3)
    assert len(nominal.to_control().poles()) == 3
    with pytest.raises(ValueError, match="pade must be at most 10"):
        nominal.to_control(11)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 7}, "order must be at most 6"),
        ({"input": 2}, "input must be at most 1"),
        ({"output": -1}, "output must be at least 0"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        two_by_two().nominal(**options)


def test_a_path_without_a_response_is_refused():
    with pytest.raises(ValueError, match="does not respond"):
        around(lti.StateSpace(0.5, 0, 1)).nominal()
