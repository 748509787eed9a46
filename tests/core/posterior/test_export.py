import sys
from dataclasses import replace
from unittest import mock

import control
import numpy as np
import pytest
import xarray  # noqa: F401  (loaded before a test swaps sys.modules)
from numpy.testing import assert_allclose, assert_array_equal
from oracles import in_units
from posteriors import around, resonant, two_by_two
from scipy import signal

import lti_core as lti


def test_arviz_gets_chains_statistics_and_data():
    posterior = two_by_two(lengths=(30, 12))
    data = posterior.to_arviz()
    import arviz as az

    assert data.posterior["B"].dims[:2] == ("chain", "draw")
    assert_array_equal(data.posterior["B"].values[1, 4], posterior.systems.B[24])
    assert np.argwhere(data.sample_stats["diverging"].values).tolist() == [[0, 3]]
    second = data.constant_data["record"].values == 1
    assert_array_equal(data.observed_data["y"].values[second], posterior.records[1][1])
    assert len(az.summary(data)) == len(posterior.summary())
    assert float(az.rhat(data)["Gamma_scale"]) == pytest.approx(
        posterior.summary().loc["Gamma_scale", "r_hat"]
    )
    data.posterior["B"].values[:] = 0
    assert posterior.parameters["B"].all()


@pytest.mark.filterwarnings("error::FutureWarning")
def test_arvizs_daily_warning_is_silenced(tmp_path, monkeypatch):
    (tmp_path / "arviz.py").write_text(
        "import warnings; warnings.warn('refactor', FutureWarning)\n"
        "__version__, InferenceData = '0.23.4', dict"
    )
    monkeypatch.syspath_prepend(tmp_path)
    with mock.patch.dict(sys.modules):
        sys.modules.pop("arviz", None)
        groups = resonant().to_arviz()
    assert list(groups) == ["posterior", "sample_stats", "observed_data", "constant_data"]


@pytest.mark.parametrize("delay", [(0, 0), (2, 0), (1, 5)])
def test_discrete_systems_keep_dt_and_the_delay(delay):
    posterior = two_by_two(delay=delay)
    expected, ours = posterior.markov_parameters(12)[9], posterior.to_scipy(9)
    assert_allclose(np.stack(signal.dimpulse(ours, n=12)[1], axis=-1), expected, atol=1e-12)
    theirs = posterior.to_control(9)
    assert (ours.dt, theirs.dt, theirs.nstates) == (0.5, 0.5, 3 + sum(delay))
    assert_allclose(theirs(np.exp(0.5j)), posterior.frequency_response(1.0)[9, 0])


@pytest.mark.parametrize("dt", [1e-3, 1.0, 900.0])
@pytest.mark.parametrize("units", [1.0, 1e6])
def test_continuous_systems_are_those_that_were_sampled(dt, units):
    # A resonance, an integrator and a repeated pole.
    A = np.diag([-0.3, -0.3, 0, -0.5, -0.5]) + np.diag([2.0, 0, 0, 1], 1)
    A[1, 0] = -2
    rng = np.random.default_rng(0)
    truth = control.ss(A / dt, rng.normal(size=(5, 2)) / dt, rng.normal(size=(2, 5)), np.eye(2))
    held = truth.sample(dt, "zoh")
    system = in_units(lti.StateSpace(held.A, held.B, held.C, held.D), [1, units, 1, 1 / units, 1])
    posterior = around(system, dt=dt, spread=0)
    found, other = posterior.to_control(0, continuous=True), posterior.to_scipy(0, continuous=True)
    assert found.dt == 0 and other.dt is None
    assert_allclose(found(0.7j / dt), truth(0.7j / dt), rtol=1e-8)
    assert_array_equal(other.A, found.A)


@pytest.mark.parametrize("order", [0, 1, 2, 3, 10])
def test_a_continuous_delay_is_the_pade_approximation_asked_for(order):
    found = resonant(delay=(3,), dt=0.01).to_control(2, continuous=True, pade=order)
    expected = resonant(dt=0.01).to_control(2, continuous=True)
    s = 1j * np.array([1.0, 30.0, 300.0])
    lag = control.tf(*control.pade(0.03, order))(s) if order else 1
    assert_allclose(found(s), expected(s) * lag, rtol=1e-9)
    assert found.nstates == 2 + order


def test_only_delayed_inputs_get_pade_states():
    system = lti.StateSpace(0.5, [[1, 2]], 1, [1, 1])
    late, prompt = (around(system, delay).to_control(0, True, pade=6) for delay in ((0, 2), (0, 0)))
    assert (late.nstates, prompt.nstates) == (7, 1)
    assert_allclose(late(0.3j), prompt(0.3j) * [1, np.exp(-0.6j)], rtol=1e-9)


@pytest.mark.parametrize(
    "A, message",
    [
        (np.diag([0.5, 0]), "pole at 0,"),
        ([[0, 1], [0, 0]], "pole at 0,"),
        (np.diag([0.5, -0.5]), "-0.5, on the negative real axis"),
        ([[0, 1], [-0.09, -0.6]], "-0.3, on the negative real axis"),
    ],
)
def test_poles_without_a_continuous_counterpart_are_explained(A, message):
    posterior = around(lti.StateSpace(A, [1, 1], [1, 2]), spread=0)
    with pytest.raises(ValueError, match=f"no continuous-time model.*{message}"):
        posterior.to_scipy(0, continuous=True)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"continuous": True}, "here 1.5 time units.*pade=0"),
        ({"continuous": True, "pade": 11}, "pade must be at most 10"),
        ({"pade": 2}, "pade needs continuous=True"),
        ({"continuous": "no"}, "True or False"),
    ],
)
def test_the_delay_is_never_dropped_unasked(options, message):
    with pytest.raises(ValueError, match=message):
        resonant(delay=(3,), dt=0.5).to_control(0, **options)


def chain(poles):
    """All-pass sections in series, whose states are orthonormal like those of identify."""
    A, passed = np.zeros((len(poles), len(poles) + 1)), np.eye(len(poles) + 1)[-1]
    for k, pole in enumerate(poles):
        own, root = np.eye(len(passed))[k], np.sqrt(1 - pole**2)
        A[k], passed = pole * own + root * passed, root * own - pole * passed
    return A[:, :-1].T, A[:, -1]


@pytest.mark.parametrize(
    ("poles", "fillers", "exact"),
    [
        ([0.9, 0.01], 0, True),
        ([0.9, -0.4], 0, False),
        ([0.9, 0.02, 0.03, 0.01], 0, False),
        ([0.9, *[0.05] * 8], 8, False),
        ([0.9, 0, 0, 0], 3, False),
        ([-0.1, 0, 0, 0], 3, False),
    ],
)
def test_a_model_that_identify_chose_is_tame_between_the_samples(poles, fillers, exact):
    A, C = chain(poles)
    B = np.r_[1, np.full(len(poles) - 1, 0.3 if poles[0] > 0 else 1)]
    posterior = around(lti.StateSpace(A, B, C), dt=9.0, spread=0)
    posterior = replace(posterior, extra_states=(fillers, 0), chosen=True)
    smooth, samples = posterior.to_control(0, True), posterior.markov_parameters(31)[0].cumsum()
    fine, size = control.step_response(smooth, np.arange(241) * 9 / 8).outputs, samples.max()
    assert_allclose(fine[::8], samples, atol=(1e-9 if exact else 0.03) * size)
    assert_allclose(fine, np.interp(np.arange(241) / 8, range(31), samples), atol=0.1 * size)
    assert smooth.dcgain() == pytest.approx(posterior.dc_gain().mean())
    assert smooth.poles().real.max() < 0
    assert poles[0] < 0 or np.isclose(smooth.poles(), np.log(0.9) / 9).any()


def test_python_control_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    assert resonant().to_scipy(0).A.shape == (2, 2)
    with pytest.raises(ImportError, match="pip install control"):
        resonant().to_control(0)
