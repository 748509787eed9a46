"""Right, wide or withheld: records that do not determine the plant, and some that do."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import lag, loop, one_step, stepped
from scipy import signal

import lti_core as lti
from lti_core._lab.averaging.family import Family
from lti_core._lab.averaging.pilot import collinear
from lti_core._lab.averaging.results.reference import Reference, backcast

TIME = np.arange(600)
QUICK = {"orders": [1, 2], "noise_orders": 0, "drift": False, "integrator": False}


def identify(u, y, **options):
    with warnings.catch_warnings(action="ignore", category=lti.FitWarning):
        return lti.identify(u, y, progress=False, **QUICK | options)


def noisy(y, sd=0.02):
    return y + sd * np.random.default_rng(0).normal(size=len(y))


def square(half):
    return np.where(TIME // half % 2, 1.0, -1.0)


def assert_withheld(result, words):
    assert words in " ".join(result.diagnostics.problems)
    assert result.summary()["median"].isna().all() and "not determined" in result._repr_html_()
    step = result.input_level + 3 * np.eye(1, len(result.input_level)).repeat(100, axis=0)
    calls = [result.dc_gain, result.nominal, lambda: result.best, lambda: result.table]
    calls += [lambda: result.markov_parameters(5), lambda: result.frequency_response([0.01])]
    calls += [lambda: result.simulate(step), lambda: result.forecast(*result.records[0], step)]
    calls += [lambda: lti.design.pid(result, pair=(0, 0)), lambda: lti.plots.step(result)]
    for call in calls:
        with pytest.raises(ValueError, match=f"not determined.*{words}"):
            call()


def test_a_square_wave_that_was_already_running_gives_only_its_own_continuation(tmp_path):
    u = square(10)
    y = noisy(lag(u, 3, delay=12))
    result = identify(u[300:500], y[300:500])
    result.save(tmp_path / "square.nc")
    for own in (result, lti.load(tmp_path / "square.nc")):
        assert_withheld(own, "repeats itself")
        paths = own.forecast(u[300:500], y[300:500], u[500:])
        assert_allclose(paths.mean(axis=0)[:, 0], y[500:], atol=0.1)


@pytest.mark.parametrize(("half", "first"), [(10, 0), (50, 320)])
def test_a_square_wave_gives_the_gain_from_rest_or_if_the_plant_settles(half, first):
    u = square(half)
    result = identify(u[first:][:280], noisy(lag(u, 3, delay=2))[first:][:280])
    assert result.diagnostics.ok
    assert_allclose(np.quantile(result.dc_gain(), [0.05, 0.95]), 2, atol=0.03)


def test_two_flows_in_a_ratio_are_not_told_apart_by_their_rounding():
    flow = 10 + stepped(hold=8, rows=200)[0]
    u = np.c_[flow, 0.37 * flow].round(1)
    y = noisy(lag(flow, 4) - lag(0.37 * flow, 4), 0.01)
    assert_withheld(identify(u, y, orders=1, delays=0, max_seconds=3), "move together")


def test_a_loop_at_a_fixed_set_point_gives_nothing():
    assert_withheld(identify(*loop(wait=0, rows=300)), "is feedback")


def test_an_angle_that_wraps_is_named():
    u = stepped(rows=200, hold=25)[0]
    y = noisy(np.cumsum(lag(u, 3)), 0.2) % 360
    assert_withheld(identify(u, y, orders=1, delays=0, integrator=True), "wraps round")


def test_a_band_limited_input_gives_the_response_in_its_band_alone(tmp_path):
    band = signal.butter(6, [0.2, 0.5], "bandpass", output="sos")
    u = signal.sosfilt(band, np.random.default_rng(1).normal(size=600))
    b, a = [0, 0.5], [1, -0.9, 0.7]
    result = identify(u[200:], noisy(signal.lfilter(b, a, u))[200:], orders=2, delays=0)
    assert (
        result.diagnostics.ok
        and "not determined" in repr(result)
        and "not determined" in repr(result.best)
    )
    found = result.frequency_response([0.8, 1.2]).mean(axis=0).ravel()
    assert_allclose(found, signal.freqz(b, a, [0.8, 1.2])[1], atol=0.03)
    assert_allclose(result.best.poles().mean(axis=0), np.roots(a), atol=0.02)
    assert np.isnan(result.best.parameters["gain"]).all()
    best = result.best
    for call in (
        best.dc_gain,
        best.nominal,
        lambda: best.to_scipy(0),
        lambda: best.save(tmp_path / "b.nc"),
    ):
        with pytest.raises(ValueError, match="not determined"):
            call()
    drawn = lti.plots.bode(result)[0].lines[0].get_xdata()
    assert 0.3 < np.nanmin(drawn) < 0.65 and 1.5 < np.nanmax(drawn) < 2.4
    plt.close("all")


def test_more_modes_than_ten_poles_can_hold_are_sent_to_fit_modes():
    u = np.random.default_rng(1).normal(size=400)
    y = sum(
        signal.lfilter([0, np.sin(w)], [1, -1.98 * np.cos(w), 0.99**2], u)
        for w in np.arange(1, 11) / 4
    )
    with pytest.warns(lti.FitWarning):
        result = lti.identify(u, noisy(y), delays=0, noise_orders=0, drift=False, progress=False)
    assert_withheld(result, "ten poles are too few")


def test_a_resonant_fit_that_time_left_far_behind_is_withheld():
    u = np.random.default_rng(1).normal(size=400)
    y = sum(
        signal.lfilter([0, np.sin(w)], [1, -1.98 * np.cos(w), 0.99**2], u) for w in (0.3, 0.8, 1.5)
    )
    with pytest.warns(lti.FitWarning):
        result = lti.identify(u, noisy(y), progress=False, max_seconds=1e-6)
    assert_withheld(result, "when the time ran out")


def test_a_simulation_of_the_fitted_input_starts_as_the_record_did():
    u, y = stepped(rows=200, hold=20, tau=30, noise=0.02)
    y += 15 * np.exp(-TIME[:200] / 30)
    result = identify(u, y, orders=1, delays=0)
    assert_allclose(np.median(result.simulate(np.r_[u, u]), axis=0)[:200, 0], y, atol=0.1)


def test_the_doubt_is_the_standard_error_of_least_squares():
    u = np.random.default_rng(2).normal(size=(205, 2))
    model = Reference(np.zeros(2), np.ones(2), np.arange(6), np.array(False), None)
    (X,) = model.columns(u, np.arange(200))
    assert_allclose(X[:, 6:12], np.lib.stride_tricks.sliding_window_view(u[:, 1], 6)[:, ::-1])
    model = model._replace(precision=X.T @ X + 1e-9 * np.eye(14))
    expected = np.linalg.inv(X[:, :-1].T @ X[:, :-1])[6:12, 6:12].sum()
    assert_allclose(model.of_response(1, np.zeros(1)) ** 2, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "u", [square(37), np.sin(0.3 * TIME) + np.sin(0.71 * TIME), 1.0 * (TIME > 70)]
)
def test_a_backcast_continues_waves_and_a_rest(u):
    assert_allclose(backcast(u[50:, None], 50)[:, 0], u[:50], atol=1e-3)


def test_a_curved_valve_is_named_and_followed():
    u = stepped(hold=5, rows=300)[0] / 5 - 1
    y = noisy(lag(u + u**2 / 2, 4.5, gain=1))
    result = identify(u, y, orders=1, delays=0, noise_orders=1)
    assert "is curved" in result.diagnostics.problems[0]
    for held in (0.95, -0.95):
        low, high = np.quantile(result.forecast(u, y, np.full(40, held))[:, -1], [0.05, 0.95])
        assert low < held + held**2 / 2 < high < low + 0.7


def test_a_faint_false_start_widens_the_dead_time():
    u, y = one_step(tau=18, delay=20, rows=150, noise=0.05)
    y[32:35] -= 0.3
    low, high = identify(u, y, orders=[1, 2, 3]).summary().loc["dead time", ["5%", "95%"]]
    assert low <= 20 <= high


def test_a_switch_just_before_the_log_adds_no_poles():
    u = np.r_[np.full(30, -1.0), np.repeat([1.0, -1, 1], 60)]
    result = identify(u[31:], noisy(lag(u, 5, delay=4), 0.05)[31:], orders=[1, 2, 3])
    assert result.table.loc[0, ["order", "delay"]].tolist() == [1, 4]


@pytest.mark.parametrize(
    ("period", "decimals", "tolerance"), [(12, 4, 0.5), (12, 1, 1), (12.3, 2, 1)]
)
def test_interpolated_readings_are_set_aside(period, decimals, tolerance):
    u, y = stepped(rows=600, hold=50, delay=10)
    times = np.arange(0, 600, period)
    y = np.interp(TIME, times, np.interp(times, TIME, y)).round(decimals)
    result = identify(u, y, orders=1)
    assert "are interpolated" in result.diagnostics.notes[0]
    low, high = result.summary().loc["dead time", ["5%", "95%"]]
    assert 10 - tolerance <= low <= 10 <= high <= 10 + tolerance


@pytest.mark.parametrize(("tau", "missing"), [(5, 0), (40, 0), (10, 1)])
def test_a_log_that_begins_with_its_step_gives_the_gain_once_the_rest_is_known(tau, missing):
    u = np.full(200, 5.0)
    y = 20 + noisy(lag(u, tau, delay=3), 0.1)
    y[:missing] = np.nan
    result = identify(u, y, rest_input=0)
    assert result.diagnostics.ok
    assert_allclose(np.quantile(result.dc_gain(), [0.05, 0.95]), 2, atol=0.05)


def test_a_log_that_begins_with_its_step_gives_the_rate_of_an_integrator():
    u = np.full(200, 5.0)
    result = identify(u, noisy(0.05 * np.cumsum(lag(u, 8)), 0.1), rest_input=0, integrator=True)
    assert_allclose(result.summary().loc["rate", ["5%", "95%"]].astype(float), 0.1, atol=0.002)


def test_fewer_readings_than_the_response_has_lags_can_still_give_the_gain():
    u, y = stepped(rows=600, hold=50, tau=20, noise=0.05)
    result = identify(u, np.where(TIME % 15, np.nan, y), orders=1, delays=0)
    assert_allclose(np.quantile(result.dc_gain(), [0.05, 0.95]), 2, atol=0.05)


def test_inputs_that_nearly_move_together_are_not_presumed_weak():
    u, other, noise = np.random.default_rng(0).normal(size=(3, 200))
    for share, expected in ((0.1, 0), (3, 0.4)):
        inputs = np.c_[u, u + share * other]
        family = Family(200, [None] * 2, [1], [0], [0], collinear=collinear([(inputs, noise)]))
        counts, _ = family.draw(2000, np.random.default_rng(1))
        assert counts[:, family.index("weak 0")].mean() == pytest.approx(expected, abs=0.04)
