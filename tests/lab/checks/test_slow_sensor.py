"""Readings joined by straight lines are told from outputs that are straight of themselves."""

import numpy as np
import pytest
from plants import lag, stepped

from lti_core._lab.checks.slow_sensor import interpolated_rows, stale_rows

TIME = np.arange(600)


def between_readings(u, y):
    return stale_rows([(u.reshape(len(y), -1), y[:, None])], 0, interpolated_rows)[0]


def logged(y, written):
    return np.array([float(format(value, written)) for value in y])


@pytest.mark.parametrize(
    ("period", "written"),
    [(period, written) for period in (3, 12) for written in (".12f", ".4f", ".2f", ".6g")]
    + [(6, ".1f"), (12, ".1f"), (25, ".1f")],
)
def test_a_fixed_period_shows_through_the_rounding_of_the_log(period, written):
    for seed in range(10):
        u, y = stepped(seed, rows=600, hold=50, tau=20, noise=0.05)
        lines = np.interp(TIME, TIME[::period], y[::period])
        assert np.array_equal(between_readings(u, logged(lines, written)), TIME % period > 0)
        assert not between_readings(u, logged(y, written)).any()


@pytest.mark.parametrize("jitter", [0, 0.5])
def test_of_readings_between_samples_the_nearest_samples_are_kept(jitter):
    for seed in range(10):
        u, y = stepped(seed, rows=600, hold=50, tau=20, noise=0.05)
        gaps = 12.3 * (1 + jitter * np.random.default_rng(seed).uniform(-1, 1, 60))
        times = np.r_[0, np.cumsum(gaps)]
        lines = np.interp(TIME, times, np.interp(times, TIME, y))
        kept = np.flatnonzero(~between_readings(u, lines))[:-1]
        distances = np.abs(kept[:, None] - times).min(axis=1)
        # A reading that hardly bends the output may show in only one of its two neighbours.
        assert distances.max() < 1 and np.mean(distances < 0.501) > 0.9
        assert len(kept) >= 0.9 * np.sum(times < 599)
        assert between_readings(u, lines.round(2)).mean() > 0.8


def test_gaps_in_the_log_hide_no_interpolation():
    u, y = stepped(rows=600, hold=50, tau=20, noise=0.05)
    lines = np.interp(TIME, TIME[::12], y[::12]).round(1)
    lines[[5, *range(100, 104)]] = np.nan
    assert np.array_equal(between_readings(u, lines), (TIME % 12 > 0) & np.isfinite(lines))


@pytest.mark.parametrize("decimals", [0, 1, 2, 3])
@pytest.mark.parametrize("tau", [3, 20, 100])
def test_a_smooth_response_with_no_noise_but_its_rounding_is_left_alone(tau, decimals):
    for seed in range(5):
        u, y = stepped(seed, rows=600, hold=50, tau=tau, noise=0)
        assert not between_readings(u, y.round(decimals)).any()
        assert not between_readings(u, lag(y, 5).round(decimals)).any()


def test_a_noisy_response_has_no_lines():
    assert interpolated_rows(stepped()[1]) is None


def test_exact_data_are_neither_held_nor_interpolated():
    rng = np.random.default_rng(3)
    u, other = np.repeat(rng.choice([-1.0, 1], 120), 5), np.repeat(rng.normal(size=25), 24)
    inputs, late = np.c_[u, other], np.r_[np.zeros(7), other[:-7]]
    for y in (3 * u, np.r_[0, np.cumsum(u)[:-1]], np.cumsum(u), np.cumsum(u + late)):
        assert not stale_rows([(inputs, y[:, None])], 0)[0].any()
        assert not between_readings(inputs, y).any()


def test_a_sensor_may_be_in_step_with_the_input():
    u, y = stepped(rows=600, hold=12, tau=20, noise=0.05)
    lines = np.interp(TIME, TIME[::12], y[::12])
    assert np.array_equal(between_readings(u, lines), TIME % 12 > 0)


@pytest.mark.parametrize(
    ("inputs", "hold", "levels"), [(2, 2, 2), (3, 5, 2), (1, 5, 99), (6, 3, 99)]
)
def test_inputs_that_move_between_readings_do_not_hide_a_slow_sensor(inputs, hold, levels):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.integers(levels, size=(600 // hold, inputs)) / levels, hold, axis=0)
    readings = (lag(u.sum(axis=1), 20) + 0.02 * rng.normal(size=600))[::10]
    (held,) = stale_rows([(u, np.repeat(readings, 10)[:, None])], 0)
    assert np.array_equal(held, TIME % 10 > 0)
    assert np.array_equal(between_readings(u, np.interp(TIME, TIME[::10], readings)), held)
