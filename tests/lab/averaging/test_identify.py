"""``identify``, and the options that ``fit`` shares with it, on records as people log them."""

import itertools
import re
import sys
import warnings
from dataclasses import replace
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plants import all_remainder, lag, logged_late, loop, one_step, stepped
from scipy import signal

import lti_core as lti
from lti_core._base.convergence import Mixing
from lti_core._lab.averaging import sampling
from lti_core._lab.averaging.pilot import delay_windows, may_be_deviations
from lti_core._lab.averaging.results.findings import _residuals
from lti_core._lab.checks.answers import _two_steps

NAME = "<b>cost</b> $ per $x_"
TIME = np.arange(400)


def identify(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=lti.FitWarning):
        return lti.identify(*arguments, progress=False, **options)


def assert_near(draws, truth, within):
    """The truth lies among the draws, and their middle half is no further from it than this."""
    low, lower, upper, high = np.quantile(draws, [0.001, 0.25, 0.75, 0.999], method="nearest")
    assert low <= truth <= high and truth - within < lower and upper < truth + within


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    """A dead time of 40.5 rows, a lost reading and an error code, in a file with awkward names."""
    u, y = stepped(hold=10, noise=0.05)
    y += 20 + lag(np.repeat(u, 2), 20, delay=81)[::2] - lag(u, 10)
    y[[100, 217]] = np.nan, 85
    path = tmp_path_factory.mktemp("logged") / "log.csv"
    rows = (f"{2 * t},{a},{b}" for t, a, b in zip(TIME, u, y, strict=True))
    path.write_text("\n".join([f"time,power,{NAME}", "s,W,K", *rows]))
    record = lti.read_record(path, "power", NAME, "time")
    return record, identify(record)


def test_gain_time_constant_and_dead_time_come_in_the_files_units(logged):
    _, result = logged
    summary, best = result.summary(), result.table.iloc[0]
    rows = ["gain", "time constant", "dead time", "noise sd"]
    assert_allclose(summary.loc[rows, "median"].astype(float), [2, 20, 81, 0.05], rtol=0.08)
    assert summary.loc[rows, "unit"].tolist() == ["K per W", "s", "s", "K"]
    assert_near(result.dc_gain(), 2, 0.01)
    assert (best["order"], best["delay"]) == (1, pytest.approx(40.5, abs=0.1))
    assert result.table["probability"].is_monotonic_decreasing
    assert result.table["probability"].sum() == pytest.approx(1)


def test_an_outlier_is_named_and_set_aside(logged):
    record, result = logged
    assert result.diagnostics.ok and "sample 217" in result.diagnostics.notes[0]
    assert np.flatnonzero(result.set_aside[0]).tolist() == [217]
    errors = record.y - result.predict(record.u, record.y).mean(axis=0)
    assert np.abs(errors[218:230]).max() < 0.2


def test_responses_are_those_of_the_plant(logged):
    _, result = logged
    pulse = lag(np.repeat(signal.unit_impulse(150), 2), 20, delay=81)[::2]
    assert_allclose(result.markov_parameters(150).mean(axis=0)[:, 0, 0], pulse, atol=0.01)
    spectrum = pulse @ np.exp(-0.1j * np.arange(150))
    assert_allclose(result.frequency_response([0.05]).mean(), spectrum, atol=0.02)
    steps = result.simulate(result.input_level + np.ones(150))[:, :, 0]
    assert_allclose((steps - steps[:, :1]).mean(axis=0), pulse.cumsum(), atol=0.02)


def test_the_best_candidate_exports_with_its_delay(logged):
    best = logged[1].best
    assert_near(best.poles()[:, 0].real, np.exp(-0.1), 0.002)
    _, (response,) = signal.dimpulse(best.to_scipy(0), n=60)
    assert_allclose(response[:, 0], best.markov_parameters(60)[0, :, 0, 0], atol=1e-12)
    assert_allclose(response[:, 0], logged[1].markov_parameters(60).mean(axis=0).ravel(), atol=0.01)


def test_names_stay_text(logged):
    record, result = logged
    assert NAME in repr(result) and "<b>" not in result._repr_html_()
    for plot in (lti.plots.step, lti.plots.impulse, lti.plots.bode):
        panel = np.ravel(plot(result))[0]
        panel.figure.canvas.draw()
        assert panel.get_title() == f"power to {NAME}"
    panel = lti.plots.prediction(result, record.u, record.y)
    panel.figure.canvas.draw()
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("time (s)", f"{NAME} (K)")
    with pytest.raises(TypeError, match="result.best"):
        lti.plots.poles(result)
    plt.close("all")


def test_both_kinds_of_result_come_back_from_a_file(logged, tmp_path):
    record, result = logged
    for saved in (result, result.best):
        saved.save(tmp_path / "saved.nc")
        assert saved is result.best or (tmp_path / "saved.nc").stat().st_size < 2e6
        loaded = lti.load(tmp_path / "saved.nc")
        assert type(loaded) is type(saved) and repr(loaded) == repr(saved)
        past = record.u[:60], record.y[:60], record.u[60:65]
        assert_array_equal(loaded.forecast(*past), saved.forecast(*past))


def test_a_drifting_step_gives_the_gain():
    u, y = one_step()
    y += 0.01 * TIME[:200]
    result = identify(u, y)
    assert result.diagnostics.ok and result.table["drift"][0]
    assert_near(result.dc_gain(), 2, 0.1)
    assert abs(np.median(result.simulate(u).mean(axis=1)) - y.mean()) < 0.05


def test_a_change_of_load_in_one_step_test_is_named_and_its_advice_gives_the_gain():
    u, y = one_step(tau=15)
    y += lag(1.5 * (TIME[:200] >= 80), 15)
    options = {"orders": [1, 2], "delays": 0, "noise_orders": 0, "drift": False}
    problem = identify(u, y, **options).diagnostics.problems[0]
    row = int(re.search(r"the first (\d+) samples", problem).group(1))
    result = identify(u[:row], y[:row], **options)
    assert abs(row - 80) <= 2 and result.diagnostics.ok
    assert_near(result.dc_gain(), 2, 0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_second_pole_or_a_second_step_is_no_change_of_load(seed):
    u, y = one_step(seed, noise=0.02)
    ringing = signal.lfilter([0, 0.01], [1, -1.95, 0.96], u) + y - lag(u, 30)
    assert not _two_steps(u, y + lag(u, 4), 0) and not _two_steps(u, ringing, 0)
    late = 1.0 * (TIME[:200] >= 120)
    assert not _two_steps(u + late, y + lag(late, 30), 0)
    assert _two_steps(u, y + lag(late, 30), 0)[:2] == pytest.approx((120, 2), rel=0.01)


def test_a_record_that_begins_nearly_at_rest_is_simulated_from_there():
    u, y = stepped(tau=40, noise=0.02)
    y += 0.5 * np.exp(-TIME / 40)
    result = identify(u - u[0], y - lag(0 * u + u[0], 40), orders=1, noise_orders=0, drift=False)
    assert result.input_level == 0
    assert abs(result.simulate(u[:50] - u[0])[:, 0].mean()) < 0.05


def slow_deviations():
    """The input has a mean, so that a higher gain and a higher offset look alike."""
    rng = np.random.default_rng(0)
    u = 0.2 + rng.normal(size=400)
    return u, lag(u, 80) + 0.05 * rng.normal(size=400)


def test_a_zero_that_was_made_from_the_readings_is_not_believed():
    u, y = slow_deviations()
    assert may_be_deviations([(u[:, None], y)])
    resting = np.r_[0, u[1:]]
    for own_u, own_y in ((u, y - y.mean()), (u, y - y[0]), (resting, y), (u, y + 9), (u + 9, y)):
        assert not may_be_deviations([(own_u[:, None], own_y)])


def test_deviations_from_rest_sharpen_a_slow_gain_and_an_offset_does_not_bias_it():
    u, y = slow_deviations()
    spreads = []
    for offset in (0, 0.05, 9):
        result = identify(u, y + offset, rest_input=0, **NARROW)
        assert_near(result.dc_gain(), 2, 0.3)
        assert result.simulate(0 * u[:1]).mean() == pytest.approx(offset, abs=0.025)
        spreads.append(result.dc_gain().std())
    assert spreads[0] < 0.9 * min(spreads[1:])


def test_poles_give_way_to_a_remainder_that_holds_the_whole_plant():
    rng = np.random.default_rng(0)
    u, y = rng.normal(size=400), 0.05 * rng.normal(size=400)
    y += all_remainder(u, rng) / 4
    result = identify(u, y, delays=0, noise_orders=0, drift=False, rest_input=0)
    assert result.table["probability"] @ result.table["order"] < 3 and result.table["remainder"][0]


def test_noise_behind_a_steep_filter_is_whitened():
    rng = np.random.default_rng(0)
    b, a = signal.butter(6, 0.3)
    u = np.repeat(rng.normal(size=100), 3)
    noise = signal.lfilter(0.3 * b, a, rng.normal(size=400))[100:]
    y = lag(u, 5) + noise + 1e-4 * rng.normal(size=300)
    result = identify(u[:250], y[:250], orders=1, delays=0, drift=False, integrator=False)
    assert result.diagnostics.ok and result.table["noise_order"][0] > 4
    assert_near(result.dc_gain(), 2, 0.1)
    # Kolmogorov's formula: no predictor does better than the geometric mean of the spectrum.
    spectrum = np.abs(signal.freqz(0.3 * b, a)[1]) ** 2 + 1e-8
    errors = (y - result._thinned(50).predict(u, y).mean(axis=0)[:, 0])[250:]
    assert errors.std() < 1.5 * np.exp(np.log(spectrum).mean() / 2)


def test_an_early_step_is_not_taken_for_the_start_of_the_record():
    result = identify(*one_step(tau=20, delay=8, rows=150, at=10, noise=0.1))
    summary, (draws,) = result.summary(), result.outputs
    # In a long run, about a tenth of the draws have an unknown start, and so a vaguer gain.
    assert np.mean(draws.start == 0) > 0.8
    assert_allclose(np.quantile(draws.dc_gain()[draws.start == 0], [0.05, 0.95]), 2, atol=0.05)
    assert_allclose(summary.loc["dead time", ["5%", "95%"]].astype(float), 8, atol=0.6)


def test_each_output_has_its_own_model_over_several_records():
    rng, us, ys = np.random.default_rng(0), [], []
    for rows in (150, 100):
        u = np.repeat(rng.normal(size=(rows // 5, 2)), 5, axis=0)
        u[:5] = 0
        tank = np.r_[0, np.cumsum(0.3 * u[:-1, 1])]
        us.append(u)
        ys.append(
            np.c_[lag(u[:, 0], 4, delay=3) - lag(u[:, 1], 4), tank] + rng.normal(0, 0.03, (rows, 2))
        )
    result = identify(us, ys, orders=[1, 2], noise_orders=0, drift=False, rest_input=0)
    first, second = (rows.iloc[0] for _, rows in result.table.groupby("output"))
    assert first["delay"] == pytest.approx((3, 0), abs=0.1)
    assert not first["integrator"] and second["integrator"]
    assert_near(result.dc_gain()[:, 0, 1], -2, 0.03)
    assert result.summary().loc["rate, input 1 to output 1", "median"] == pytest.approx(
        0.3, rel=0.02
    )
    assert_allclose(result.simulate(us[1]).mean(axis=0), ys[1], atol=0.15)
    assert_allclose(result.best.simulate(us[1]).mean(axis=0), ys[1], atol=0.15)
    idle = [note for note in result.diagnostics.notes if note.startswith("No effect")]
    assert len(idle) == 1 and "of input 0 on output 1" in idle[0]


def test_held_readings_count_once():
    u, y = stepped()
    result = identify(u, y[TIME - TIME % 4], orders=1, noise_orders=0, drift=False)
    assert result.diagnostics.ok and "held" in result.diagnostics.notes[0]
    assert result.set_aside[0].sum() == 300
    assert_near(result.dc_gain(), 2, 0.02)


def test_the_repeats_in_a_new_record_are_passed_over_like_gaps():
    u, y = stepped()
    result = identify(u, y[TIME - TIME % 4], orders=1, noise_orders=1, drift=False)._thinned(20)
    u, y = stepped(seed=1)
    logged, fresh = y[TIME - TIME % 4], np.where(TIME % 4, np.nan, y)
    assert_array_equal(result.predict(u, logged), result.predict(u, fresh))


def test_predictions_do_not_wait_out_the_delay_of_an_idle_input():
    def record(seed, rows):
        live, idle, shocks = np.random.default_rng(seed).normal(size=(3, rows))
        return np.c_[live, idle], lag(live, 5) + signal.lfilter([0.03], [1, -0.99], shocks)

    result = identify(*record(0, 400), orders=1, noise_orders=1, delays=0, drift=False)
    (draws,) = result._thinned(200).outputs
    late = replace(result, outputs=(draws._replace(delay=draws.delay + [0, 150]),))
    u, y = record(1, 100)
    errors = y - late.predict(u, y).mean(axis=0)[:, 0]
    assert np.sqrt(np.mean(errors[10:] ** 2)) < 0.04
    assert late.forecast(u, y, u[:1]).std() < 0.04


def test_a_forecast_of_held_readings_covers_the_log_and_without_the_repeats_the_plant():
    u, y = stepped(rows=800)
    log = y[np.arange(800) // 8 * 8]
    result = identify(u[:403], log[:403], orders=1, noise_orders=0, drift=False)

    def covered(past, future):
        low, high = np.quantile(result.forecast(u[:403], past, u[403:])[..., 0], [0.05, 0.95], 0)
        return np.mean((low <= future) & (future <= high))

    fresh = np.where(np.arange(403) % 8, np.nan, log[:403])
    # The log has only 50 fresh readings, so this is three binomial standard deviations.
    assert covered(log[:403], log[403:]) > 0.77 and covered(fresh, y[403:]) > 0.8
    assert covered(fresh, log[403:]) < 0.7


def test_clipped_readings_are_set_aside_but_a_repeated_code_is_no_limit():
    (u, y), options = one_step(), {"orders": 1, "noise_orders": 0, "drift": False}
    result = identify(u, np.minimum(y, 9), **options)
    assert_array_equal(result.set_aside[0][:, 0], y >= 9)
    assert "were set aside" in result.diagnostics.problems[0] and not result.diagnostics.notes[1:]
    assert_near(result.dc_gain(), 2, 0.15)
    y[40::25] = 85
    assert identify(u, y, **options).diagnostics.ok


NARROW = {"orders": 1, "delays": [0, 1], "noise_orders": 0, "drift": False, "integrator": False}


@pytest.mark.parametrize(
    ("record", "words"),
    [
        (loop(), "is feedback"),
        ((one_step()[0], np.minimum(one_step()[1], 9)), "sits at a limit"),
        ((stepped()[0], np.random.default_rng(1).normal(size=400)), "No input explains"),
        (stepped(delay=60, hold=1), "The delay may be about 60"),
    ],
)
def test_a_record_without_an_answer_warns(record, words):
    with pytest.warns(lti.FitWarning) as caught:
        lti.identify(*record, progress=False, **NARROW)
    assert words in " ".join(str(caught[0].message).split())


def test_a_flexible_model_does_not_explain_a_late_input_away():
    u, y = stepped(seed=1)
    assert "leads the input by 3 samples" in identify(logged_late(u, 3), y).diagnostics.problems[0]


def test_among_several_inputs_a_long_delay_needs_a_correlation_peak_or_an_input_with_few_moves():
    rng = np.random.default_rng(0)
    u = np.c_[rng.normal(size=(400, 3)), TIME > 100]
    y = lag(u[:, 0], 5, delay=2) + lag(u[:, 1], 5, delay=60) + 0.1 * rng.normal(size=400)
    near, far, idle, step = delay_windows([(u, y)])
    assert near == idle == 30 and 60 < far < step == 200
    assert delay_windows([(u[:, :1], y)]) is None


def test_a_run_that_is_cut_short_says_so():
    assert (
        "budget of 0.01 seconds" in identify(*stepped(), max_seconds=0.01).diagnostics.problems[-1]
    )


def test_orders_that_hardly_agree_get_a_note(monkeypatch):
    def run(r_hat):
        verdicts = itertools.cycle(Mixing(each, 1e3, 1e3) for each in (1, 1, r_hat))
        monkeypatch.setattr(sampling, "agreement", lambda _: next(verdicts))
        return identify(*stepped(rows=60, hold=3, tau=3), **NARROW).diagnostics

    calm, restless = run(1), run(1.03)
    assert restless.ok and "as rough" in restless.notes[0] and not calm.notes


def judged_residuals(result, ignored=0):
    """As the verdict sees them, if the likelihood also ``ignored`` so many first samples."""
    ((u, y),), (aside,) = result.records, result.set_aside
    used = np.where(aside[:, 0] | (np.arange(len(y)) < ignored), np.nan, y[:, 0])
    outcome = SimpleNamespace(
        records=result.records,
        set_aside=result.set_aside,
        clipped=[np.zeros_like(aside)],
        runs=[SimpleNamespace(model=SimpleNamespace(noise_floor=0.0, used=[(u, used)]))],
    )
    return _residuals(result, outcome, 0)[0]


def test_the_residuals_of_a_few_stray_draws_raise_no_alarm_but_those_of_all_do(logged):
    _, result = logged
    (draws,) = result.outputs

    def findings(share):
        stray = draws.log_likelihood >= np.quantile(draws.log_likelihood, 1 - share)
        spoilt = draws._replace(B=draws.B * (1 + 0.2 * stray[:, None, None]))
        return judged_residuals(replace(result, outputs=(spoilt,))).findings("")

    assert not findings(0.005) and any(finding.serious for finding in findings(1))


def test_samples_that_the_likelihood_ignored_are_not_judged(logged):
    every, later = (judged_residuals(logged[1], ignored).errors[0] for ignored in (0, 110))
    assert np.isfinite(every[101:110]).all() and np.isnan(later[:110]).all()


def test_the_peak_of_the_response_to_a_pulse_is_no_outlier_but_a_later_spike_is():
    u = 1.0 * (TIME[:200] == 30)
    y = lag(u, 1, delay=3) + 0.012 * np.random.default_rng(1).normal(size=200)
    y[120] = 9999
    result = identify(u, y, **NARROW | {"delays": None})
    assert np.flatnonzero(result.set_aside[0]).tolist() == [120]
    assert_near(result.dc_gain(), 2, 0.2)


def test_a_resonant_structure_is_sent_to_fit_modes(logged):
    u, noise = np.random.default_rng(0).normal(size=(2, 300))
    y = sum(signal.lfilter([0, 1], [1, -1.96 * np.cos(w), 0.98**2], u) for w in (0.6, 1.5))
    result = identify(u, y + noise, **NARROW | {"orders": 4, "delays": 0})
    assert "at least 2 lightly damped modes" in result.diagnostics.notes[0]
    assert "fit_modes" in result.diagnostics.notes[0]
    assert "fit_modes" not in repr(logged[1].diagnostics)


def test_fit_keeps_the_names_of_columns_with_every_engine():
    u, y = stepped(rows=60, hold=3, tau=3)
    signals = pd.Series(u, name="heat"), pd.Series(y, name="temp")
    for options in ({}, {"noise_order": 0}):
        posterior = lti.fit(*signals, 1, draws=250, progress=False, **options)
        assert posterior.labels[:2] == (("heat",), ("temp",))


def test_the_seed_fixes_the_draws():
    u, y = stepped(rows=60, hold=3, tau=3)
    first, again, other = (identify(u, y, seed=s, **NARROW).dc_gain() for s in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"orders": []}, "orders is empty"),
        ({"orders": 13}, "Each of orders"),
        ({"delays": [-3]}, "Each of delays"),
        ({"delays": "2"}, "Each of delays"),
        ({"drift": "yes"}, "drift must be True, False or None"),
        ({"orders": 0, "integrator": True}, "counts as a pole"),
        ({"dt": 0}, "dt"),
        ({"prior": "stable"}, "must be a PolePrior"),
        ({"u": np.ones(400)}, "constant"),
        ({"y": np.ones(400)}, "constant"),
        ({"y": np.ones(399)}, "399"),
        ({"y": None}, "needs u and y"),
        ({"u": TIME[:6], "y": TIME[:6] ** 2}, "too few samples"),
        ({"u": None, "delays": 3}, "u is None"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        lti.identify(**dict(zip("uy", stepped(), strict=True)) | options)


def test_records_must_match(logged):
    record = logged[0]
    with pytest.raises(ValueError, match="same columns, units and sampling interval"):
        lti.identify([record, replace(record, dt=3.0)])
    with pytest.raises(TypeError, match="holds its own"):
        lti.identify(record, dt=1)


def test_fit_gives_the_noise_poles_of_its_own():
    u, y = stepped(hold=4, noise=0)
    y += signal.lfilter([0.1], [1, -1.5, 0.8], np.random.default_rng(1).normal(size=400))
    posterior = lti.fit(u[:300], y[:300], 1, noise_order=2, progress=False)
    assert posterior.poles().shape == (4000, 1)
    assert_near(posterior.poles().real, np.exp(-0.1), 0.005)
    errors = y - posterior.predict(u, y).mean(axis=0)[:, 0]
    assert errors[300:].std() == pytest.approx(0.1, rel=0.25)


def test_fit_takes_an_integrator():
    u = stepped(hold=25)[0] - 5
    b, a, _ = signal.cont2discrete(([10], [0.1, 1, 0]), 0.01)
    y = signal.lfilter(b[0], a, u) + 0.01 * np.random.default_rng(1).normal(size=400)
    posterior = lti.fit(u, y, 2, dt=0.01, integrator=True, progress=False)
    assert_array_equal(posterior.poles()[:, 0], 1)
    assert_near(posterior.parameters["rate"], 10, 0.05)
    assert_near(-0.01 / np.log(posterior.poles()[:, 1].real), 0.1, 0.002)
    assert np.isposinf(posterior.dc_gain()).all()
    for plot in (lti.plots.step, lti.plots.impulse, lti.plots.bode, lti.plots.residuals):
        assert np.isfinite(np.ravel(plot(posterior))[0].get_ylim()).all()
    plt.close("all")


def test_fit_takes_drift():
    u, y = stepped()
    assert_near(lti.fit(u, y + 0.01 * TIME, 1, drift=True, progress=False).dc_gain(), 2, 0.03)


def test_fit_takes_a_free_decay():
    y = 25 * np.exp(-TIME / 300) * np.cos(0.3 * TIME) + np.random.default_rng(0).normal(size=400)
    posterior = lti.fit(None, y, 2, progress=False)
    rates = np.log(posterior.poles()[:, 0])
    assert_near(-1 / rates.real, 300, 20)
    assert_near(rates.imag, 0.3, 0.001)
    ahead = posterior.forecast(None, y[:380], 20).mean(axis=0)[:, 0]
    assert_allclose(ahead, (25 * np.exp(-TIME / 300) * np.cos(0.3 * TIME))[380:], atol=0.7)
    with pytest.raises(ValueError, match="no input"):
        posterior.to_scipy(0)


def test_the_seed_changes_the_draws_but_not_the_model_that_is_sampled(monkeypatch):
    module, fixed = sys.modules[lti.identify.__module__], []
    prepare = module.prepare
    monkeypatch.setattr(module, "prepare", lambda *a: fixed.append(prepare(*a)) or fixed[-1])
    u, y = stepped(tau=3, hold=20, noise=0.05)
    one, other = (identify(u, y, seed=seed, **NARROW) for seed in (0, 1))
    assert np.array_equal(fixed[0].draws.B, fixed[1].draws.B)
    assert not np.array_equal(one.dc_gain(), other.dc_gain())
