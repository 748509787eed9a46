"""Unstable plants, in open loop and under feedback."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import lti_core as lti

QUICK = {"orders": [1, 2], "noise_orders": [0, 1], "drift": False, "progress": False}


def binary(rng, rows, hold):
    return np.repeat(rng.choice([-1.0, 1], rows // hold), hold)


@pytest.fixture(scope="module")
def held():
    """0.1 / (z - 1.05) under a controller that answers at once. Free, it would grow by 1e21."""
    rng = np.random.default_rng(0)
    set_point, noise = binary(rng, 1000, 20), 0.05 * rng.normal(size=1000)
    y = signal.lfilter([0, 0.2], [1, -0.85], set_point - noise) + noise
    u = 2 * (set_point - y)
    y[[300, 301]] = np.nan
    return u, y, lti.identify(u[:900], y[:900], **QUICK)


def test_a_loop_gives_the_pole_and_the_doubling_time(held):
    result = held[2]
    assert result.diagnostics.ok and result.table.loc[0, ["order", "unstable"]].tolist() == [1, 1]
    assert not result.table["feedthrough"].any() and "The plant is unstable" in repr(result)
    assert_allclose(np.quantile(result.best.poles().real, [0.05, 0.95]), 1.05, atol=0.002)
    times = result.summary().loc["doubling time", ["5%", "95%"]].astype(float)
    assert_allclose(times, np.log(2) / np.log(1.05), rtol=0.04)
    assert_allclose(np.median(result.dc_gain()), -2, rtol=0.01)


def test_predictions_are_those_of_the_kalman_filter(held):
    u, y, result = held
    for few in (result._thinned(40), result.best._thinned(40)):
        # The innovations of an unstable plant are its pole times the sensor's noise.
        errors = (y - few.predict(u, y).mean(axis=0)[:, 0])[20:]
        assert np.nanstd(errors) == pytest.approx(1.05 * 0.05, rel=0.07)
    low, high = np.quantile(result.forecast(u[:900], y[:900], u[900:930])[..., 0], [0.01, 0.99], 0)
    assert ((low < y[900:930]) & (y[900:930] < high)).mean() > 0.9 and (high - low).max() < 1


def test_a_simulation_runs_away_and_its_controller_holds_the_plant(held):
    result = held[2]
    steps = np.median(result.simulate(result.input_level + np.ones(41)), axis=0)[:, 0]
    assert_allclose(steps - steps[0], 2 * (1.05 ** np.arange(41) - 1), rtol=0.05, atol=0.01)
    law = lti.design.pid(result).to_control()
    closed = np.polyadd(np.convolve(law.den[0][0], [1, -1.05]), 0.1 * law.num[0][0])
    assert np.abs(np.roots(closed)).max() < 1


def test_it_comes_back_from_a_file(held, tmp_path):
    held[2].save(tmp_path / "unstable.nc")
    for before, after in zip(
        held[2].outputs[0], lti.load(tmp_path / "unstable.nc").outputs[0], strict=True
    ):
        assert_array_equal(before, after)


def test_a_growing_oscillation_in_open_loop():
    rng, pole = np.random.default_rng(1), 1.012 * np.exp(0.4j)
    u = binary(rng, 200, 4)
    y = signal.lfilter([0, 0.1], np.poly([pole, pole.conjugate()]).real, u)
    result = lti.identify(u, y + 0.05 * rng.normal(size=200), **QUICK)
    assert result.table["unstable"][0] == 2
    assert_allclose(result.best.poles()[:, 0], pole, atol=0.002)
