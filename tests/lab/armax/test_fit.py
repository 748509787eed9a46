"""`fit` on data as people bring it. The base case has poles 0.7 ± 0.3i and 200 rows."""

import json
import os
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import lti_core as lti
from lti_core._lab.armax.fit import prepare
from lti_core._samplers.target import Target

POLE, GAIN = 0.7 + 0.3j, 1.5 / 0.18
QUICK = {"chains": 2, "draws": 300, "warmup": 200, "progress": False}
# An ill-posed fit would otherwise take a thousand gradients a draw.
CUT_SHORT = {"draws": 150, "max_tree_depth": 7}


def respond(u, poles=(POLE, 0.7 - 0.3j), seed=1, noise=0.1):
    y = signal.lfilter([0, 1, 0.5], np.poly(poles).real, u)
    return y + noise * np.random.default_rng(seed).normal(size=len(u))


U = np.random.default_rng(0).normal(size=200)
Y = respond(U)


def fit(u, y, order=2, **options):
    with warnings.catch_warnings(action="ignore", category=lti.FitWarning):
        return lti.fit(u, y, order, **QUICK | options)


def said(posterior):
    return " ".join(posterior.diagnostics.problems)


def assert_finds(draws, truth, within):
    """The draws are as tight as stated, and the truth is within four standard deviations."""
    assert draws.std() < within
    assert abs(draws.mean() - truth) < 4 * draws.std()


def assert_same_problem(one, other):
    for ours, theirs in zip(one.scaled, other.scaled, strict=True):
        np.testing.assert_allclose(np.hstack(ours), np.hstack(theirs), atol=1e-9)
    assert Target(one.model, one.scaled).layout == Target(other.model, other.scaled).layout


@pytest.fixture(scope="module")
def base():
    return fit(U, Y)


def test_the_base_case_is_recovered_without_a_warning():
    with warnings.catch_warnings(action="error"):
        posterior = lti.fit(U, Y, 2, progress=False)
    assert posterior.diagnostics.ok and len(posterior) == 4000
    assert_finds(posterior.poles()[:, 0], POLE, 0.01)
    assert_finds(posterior.dc_gain(), GAIN, 0.1)
    assert_finds(posterior.parameters["Gamma_scale"], 0.1, 0.01)


@pytest.mark.parametrize(
    ("u_unit", "u_zero", "y_unit", "y_zero"),
    [(1, 0, 1e6, 0), (1, 0, 1e-6, 0), (2000, 0, 1, 0), (1, 0, 1, 300), (0.01, -40, 1e3, 1e5)],
)
def test_units_never_change_the_answer(base, u_unit, u_zero, y_unit, y_zero):
    u, y = u_unit * U + u_zero, y_unit * Y + y_zero
    assert_same_problem(prepare(u, y, 2), prepare(U, Y, 2))
    posterior = fit(u, y)
    # Rounding sends the chains along other paths, so they agree to Monte Carlo error.
    error = 5 * np.sqrt(2 / min(base.diagnostics.ess, posterior.diagnostics.ess))
    for ours, theirs in [
        (posterior.poles()[:, 0], base.poles()[:, 0]),
        (posterior.dc_gain() * u_unit / y_unit, base.dc_gain()),
        ((posterior.output_level - y_zero) / y_unit, base.output_level),
        (posterior.systems.Gamma / y_unit**2, base.systems.Gamma),
        (
            posterior.statistics["log_likelihood"] + 200 * np.log(y_unit),
            base.statistics["log_likelihood"],
        ),
    ]:
        assert abs(ours.mean() - theirs.mean()) < error * theirs.std()
    assert "residuals" not in said(posterior) and "order" not in said(posterior)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda x: x[:, None],
        lambda x: x.tolist(),
        lambda x: x[:, None].tolist(),
        lambda x: [x],
        lambda x: pd.Series(x, index=np.arange(200) + 7),
        lambda x: pd.DataFrame({"x": x}),
        lambda x: x.astype(np.int16),
        lambda x: x.astype(np.float32),
    ],
)
def test_containers_give_the_same_problem(wrap):
    u, y = np.round(100 * U), np.round(100 * Y)
    assert_same_problem(prepare(wrap(u), wrap(y), 2), prepare(u, y, 2))


def test_a_seed_repeats_a_fit_and_dt_only_relabels_it(base):
    fast = fit(U.tolist(), pd.Series(Y), dt=0.001)
    np.testing.assert_array_equal(fast.poles(), base.poles())
    np.testing.assert_allclose(fast.frequency_response([400.0]), base.frequency_response([0.4]))
    assert not np.array_equal(fit(U, Y, seed=1).poles(), base.poles())


def spoil(signal, value):
    return np.where(np.arange(200) == 17, value, signal)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u": U[None], "y": Y[None]}, r"u has shape \(1, 200\).*transpose"),
        ({"y": Y[:-1]}, "same length, but u has 200 samples and y 199"),
        ({"u": spoil(U, np.nan)}, "u must be finite.*NaN at index 17"),
        ({"u": spoil(U, np.inf)}, "u must be finite.*inf"),
        ({"y": spoil(Y, -np.inf)}, "y must be finite.*inf"),
        ({"y": spoil(Y, 1e300)}, "y spans.*missing value"),
        ({"u": 1e-200 * U}, "u spans.*units"),
        ({"y": np.nan * Y}, "y holds no usable observation"),
        ({"y": 0 * Y + 3}, "y is constant"),
        ({"u": 0 * U}, "u is constant at 0,"),
        ({"u": 0 * U + 50}, "u is constant at 50.*rest_input"),
        ({"u": 0 * U + 50, "initial": "rest"}, "u is constant at 50.*rest_input"),
        ({"u": pd.DataFrame({"Q1": U, "Q2": 0})}, "u column 'Q2' is constant"),
        ({"u": np.c_[U, 3 - 2 * U]}, "inputs.*move together"),
        ({"y": np.c_[Y, 32 + 1.8 * Y]}, "outputs.*move together"),
        ({"u": U[:10], "y": Y[:10], "order": 6}, "y has too few samples for order 6"),
        ({"u": [U, U], "y": [Y, Y[1:]]}, "In record 1.*same length"),
        ({"u": [U, U]}, "several records"),
        ({"u": [U, U + 1], "y": [Y, Y], "initial": "rest"}, "give rest_input"),
        ({"order": 0}, "order must be at least 1"),
        ({"order": 2.5}, "order must be an integer"),
        ({"delay": -1}, r"delay must be at least 0.*fit u\[1:\] against y\[:-1\]"),
        ({"delay": 2.5}, "delay must be an integer.*delay=3 with feedthrough=True"),
        ({"delay": 201}, "delay is 201 samples.*200 samples"),
        ({"delay": (1, 2)}, "delay must be one integer"),
        ({"dt": 0}, "dt must be a positive"),
        ({"noise": "pink"}, "Unknown noise.*output-error"),
        ({"initial": "zero"}, "Unknown initial"),
        ({"initial": "unknown", "rest_input": 0}, "rest_input says"),
        ({"rest_input": [0, 0]}, "rest_input must be a number"),
        ({"feedthrough": "no"}, "feedthrough must be True or False"),
        ({"prior": lti.priors.TimeConstants(1, 9, dt=2)}, "prior has dt=2"),
    ],
)
def test_bad_input_is_refused_before_any_sampling(monkeypatch, changes, message):
    monkeypatch.delattr("lti_core._lab.armax.fit.sample_with")
    with pytest.raises(ValueError, match=message):
        lti.fit(**{"u": U, "y": Y, "order": 2} | changes)


def test_a_list_of_rows_is_one_record_and_a_list_of_arrays_several():
    rows = prepare(np.c_[U, U**2].tolist(), Y.tolist(), 1)
    assert [u.shape for u, _ in rows.scaled] == [(200, 2)]
    several = prepare([U[:100], U[100:]], (Y[:100], Y[100:]), 1)
    assert [u.shape for u, _ in several.scaled] == [(100, 1)] * 2


def test_order_six_for_order_two_looks_too_high():
    with pytest.warns(lti.FitWarning, match="order looks too high"):
        posterior = lti.fit(U, Y, 6, **QUICK | CUT_SHORT)
    assert all(np.isfinite(values).all() for values in posterior.parameters.values())
    assert "a pole cancels a zero" in said(posterior) and "residuals" not in said(posterior)


@pytest.mark.parametrize("pole", [1.02, 1.0])
def test_the_stability_prior_binds(pole):
    posterior = fit(U, respond(U, (pole, 0.5)), **CUT_SHORT)
    assert "stability prior binds" in posterior.diagnostics.problems[0]


def test_one_sinusoid_excites_too_little():
    u = np.sin(0.5 * np.arange(200))
    assert "input excites too little" in fit(u, respond(u), **CUT_SHORT).diagnostics.problems[0]


def test_a_far_initial_state_does_not_bias_the_poles():
    A, B, C = np.array([[0, 1], [-0.58, 1.4]]), [[0], [1]], [[0.5, 1]]
    scores = []
    for seed in range(5):
        u, noise = np.random.default_rng(seed).normal(size=(2, 60))
        y = signal.dlsim((A, B, C, 0, 1), u, x0=[10, -5])[1][:, 0] + 0.1 * noise
        a = fit(u, y, draws=150).parameters["a"]
        assert (a.std(axis=0) < 0.02).all()
        scores.append((a.mean(axis=0) - [0.58, -1.4]) / a.std(axis=0))
    assert np.abs(np.mean(scores, axis=0)).max() < 3.5 / np.sqrt(5)


def test_a_delay_is_fitted_kept_and_missed_if_left_out():
    y = respond(np.r_[np.ones(5), U[:-5]])
    posterior = fit(U, y, delay=5)
    assert_finds(posterior.poles()[:, 0], POLE, 0.01)
    markov = posterior.markov_parameters(7)[:, :, 0, 0]
    assert not markov[:, :6].any() and "residuals" not in said(posterior)
    assert_finds(markov[:, 6], 1.0, 0.02)
    assert "correlated with the input" in said(fit(U, y, **CUT_SHORT))


def test_gaps_in_the_output():
    y = np.where(np.random.default_rng(2).random(200) < 0.2, np.nan, Y)
    y[[0, -1]] = np.nan
    posterior = fit(U, y)
    assert_finds(posterior.poles()[:, 0], POLE, 0.01)
    assert "residuals" not in said(posterior)


def test_exact_data_give_the_exact_system():
    posterior = fit(U, respond(U, noise=0))
    np.testing.assert_allclose(posterior.poles()[:, 0], POLE, atol=1e-5)
    assert "residuals" not in said(posterior) and "order" not in said(posterior)


def test_a_step_from_rest_with_a_prior_on_time_constants():
    u, options = np.full(200, 50.0), {"dt": 2.0, "rest_input": 10, "noise": "output-error"}
    poles = np.exp(-2 / np.array([60.0, 15.0]))
    y = 20 + respond((u - 10) * 0.7 * np.prod(1 - poles) / 1.5, poles)
    prior = lti.priors.TimeConstants(2.0, 100.0)
    posterior = fit(u, y, prior=prior, **options)
    assert_finds(posterior.dc_gain(), 0.7, 0.01)
    assert_finds(-2 / np.log(posterior.poles()[:, 0].real), 60.0, 2.0)
    assert_finds(posterior.output_level, 20.0, 0.2)
    assert not any(words in said(posterior) for words in ("excites", "binds", "residuals"))
    assert replace(posterior).diagnostics == posterior.diagnostics
    # A changed copy is judged anew, and still as a record from rest.
    assert replace(posterior, gradients=0).diagnostics == posterior.diagnostics
    slower = 20 + respond(0.01 * (u - 10), np.exp(-2 / np.array([130.0, 15.0])))
    assert "pole prior binds" in said(fit(u, slower, prior=prior, **options | CUT_SHORT))


def test_several_records_inputs_and_delays_with_feedthrough():
    rng, us, ys = np.random.default_rng(3), [], []
    for rows in (50, 80, 120):
        # Each record is the end of a longer run, so it has an initial state of its own.
        u = rng.normal(size=(rows + 30, 2))
        y = respond(u[:, 0] - 2 * np.roll(u[:, 1], 3), seed=rows) + 0.4 * u[:, 0]
        us.append(u[30:] * [1, 1000])
        ys.append(y[30:])
    options = {"delay": (0, 3), "feedthrough": True, "noise": "output-error"}
    posterior = fit(us, ys, **options)
    assert_finds(posterior.poles()[:, 0], POLE, 0.01)
    assert_finds(posterior.dc_gain()[:, 0, 1], -2 * GAIN / 1000, 1e-4)
    assert_finds(posterior.parameters["D"][:, 0, 0], 0.4, 0.02)
    assert "residuals" not in said(posterior)

    # The log-likelihood, in the caller's units, is a sum over the records.
    A, B, C, D = (getattr(posterior.systems, name)[0] for name in "ABCD")
    draw, total = {name: values[0] for name, values in posterior.parameters.items()}, 0
    for u, y, x0 in zip(us, ys, draw["x0"], strict=True):
        drive = np.c_[u[3:, 0], u[:-3, 1]] - posterior.input_level
        mean = signal.dlsim((A, B, C, D, 1), drive, x0=x0)[1][:, 0] + draw["offset"]
        total += stats.norm.logpdf(y[3:], mean, draw["Gamma_scale"]).sum()
    assert posterior.statistics["log_likelihood"][0] == pytest.approx(total, rel=1e-9)

    forward, backward = prepare(us, ys, 2, **options), prepare(us[::-1], ys[::-1], 2, **options)
    assert_same_problem(forward, replace(backward, scaled=backward.scaled[::-1]))
    one, other = (Target(problem.model, problem.scaled) for problem in (forward, backward))
    z = rng.normal(size=one.size) / 3
    swapped = z.copy()
    swapped[one.places["x0"]] = z[one.places["x0"]].reshape(3, 2)[::-1].ravel()
    assert one.value_and_gradient(z)[0] == pytest.approx(other.value_and_gradient(swapped)[0])


def test_with_several_outputs_an_unknown_start_is_integrated_out():
    y = np.c_[Y, respond(U, (0.5, 0.2), seed=2)]
    unknown, resting = prepare(U, y, 2), prepare(U, y, 2, initial="rest")
    assert unknown.model.x0 is None and unknown.model.P0 > 0 and not unknown.model._starts_at_rest
    assert resting.model._starts_at_rest and not prepare(U, Y, 2).model._starts_at_rest


def test_jax_may_be_used_before_the_import(base):
    script = f"""
import json, sys, jax
jax.numpy.ones(3).block_until_ready()
import lti_core as lti
a = lti.fit(*json.load(sys.stdin), 2, **{QUICK}).parameters["a"]
print(json.dumps([str(a.dtype), a.tolist()]))
"""
    data = json.dumps([U.tolist(), Y.tolist()])
    # The child must not inherit the settings that the import has made in this process.
    env = {k: v for k, v in os.environ.items() if k not in ("XLA_FLAGS", "JAX_ENABLE_X64")}
    output = subprocess.check_output([sys.executable, "-c", script], input=data, text=True, env=env)
    dtype, a = json.loads(output)
    ours, error = base.parameters["a"], 5 * np.sqrt(2 / base.diagnostics.ess)
    assert dtype == "float64"
    assert (np.abs(np.mean(a, axis=0) - ours.mean(axis=0)) < error * ours.std(axis=0)).all()
    np.testing.assert_allclose(np.std(a, axis=0), ours.std(axis=0), rtol=error)
