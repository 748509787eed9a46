"""The checks that need no model, on records with a known fault and on their innocent twins."""

from functools import partial

import numpy as np
import pytest
from plants import lag, logged_late, loop, one_step, stepped
from scipy import signal

from lti_core._lab.checks import causality, sensor
from lti_core._lab.checks.feedback import feedback
from lti_core._lab.checks.rough import Search, Shape
from lti_core._lab.checks.slow_sensor import repeated_rows, slow_sensor
from lti_core._posterior.overview import Labels
from lti_core._posterior.verdict import any_serious, name_rows

RNG = np.random.default_rng(0)
WHITE, NOISE = RNG.normal(size=(2, 400))


def records(*pairs):
    return [(u.reshape(len(u), -1), y.reshape(len(y), -1)) for u, y in pairs]


held_readings = partial(slow_sensor, j=0)


def run(check, records):
    return check(records, Labels.numbered(*(signal.shape[1] for signal in records[0])))


def record_findings(records):
    found = run(held_readings, records) or run(sensor.clipping, records)
    if any_serious(found):
        return found
    return found + (run(causality.late_input, records) or run(feedback, records))


def only(*pairs):
    (finding,) = record_findings(records(*pairs))
    return finding


@pytest.mark.parametrize("resolution", [1e-13, 0.01, 0.1, 0.5])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_coarse_or_exact_output_is_neither_held_nor_clipped(resolution, noise):
    for u, y in (stepped(hold=100, noise=noise), one_step(tau=4, noise=noise)):
        assert not record_findings(records((u, resolution * np.round(y / resolution))))


def test_an_exact_copy_of_steps_is_not_held():
    u, _ = stepped(hold=10)
    assert not run(held_readings, records((u, 2 * logged_late(u, 3))))


@pytest.mark.parametrize(("period", "words"), [(10, "10"), (2, "2"), (4.5, "4.5")])
def test_held_readings(period, words):
    u, y = stepped()
    measured = np.ceil(np.arange(400) // period * period).astype(int)
    finding = only((u, y[measured]))
    assert finding.kind == "held" and f"one sample in about {words} is fresh" in finding.text
    assert np.array_equal(repeated_rows(y[measured]).rows, measured != np.arange(400))


def test_a_stray_reading_does_not_make_a_coarse_sensor_look_held():
    y = stepped(noise=0.3)[1].round()
    y[100] += 7.1
    assert repeated_rows(y) is None


@pytest.mark.parametrize("sign", [1, -1])
def test_clipping_names_the_limit_and_the_rows(sign):
    u, y = one_step()
    finding = only((u, sign * np.minimum(y, 9).round(2)))
    assert finding.kind == "clipping" and finding.serious
    assert f"exactly {9 * sign}, within samples {np.argmax(y > 8.995)} to 199." in finding.text


def test_a_few_clipped_readings_are_a_note_and_name_their_output():
    u, y = stepped(rows=800)
    finding = only((u, np.c_[y, np.minimum(y, np.sort(y)[-9])]))
    assert not finding.serious and "9 readings of output 1 are exactly" in finding.text


@pytest.mark.parametrize("rows", [2, 3, 30])
def test_a_late_input_is_measured(rows):
    resonant = signal.lfilter([0, 1, 0.4], [1, -1.4, 0.58], WHITE) + 0.1 * NOISE
    for u, y in (stepped(), (WHITE, resonant)):
        finding = only((logged_late(u, rows), y))
        assert finding.kind == "lead" and f"fit u[{rows}:] against y[:-{rows}]" in finding.text


def test_of_two_inputs_the_late_one_is_named():
    u, y = stepped()
    finding = only((np.c_[u, logged_late(WHITE, 4)], y + lag(WHITE, 10, gain=10)))
    assert "leads input 1 by 4 samples" in finding.text


def test_of_several_inputs_only_a_short_lead_is_believed():
    u, y = stepped()
    late, response = logged_late(WHITE, 60), lag(WHITE, 10, gain=10)
    assert run(causality.late_input, records((late, response + 0.1 * NOISE)))
    assert not run(causality.late_input, records((np.c_[u, late], y + response)))


@pytest.mark.parametrize("wait", [0, 1])
@pytest.mark.parametrize("derivative", [0, 2])
def test_a_loop_needs_a_moving_set_point(wait, derivative):
    still, moved = (loop(0, size, wait, derivative) for size in (0, 3))
    assert only(still).kind == "feedback"
    assert not record_findings(records(moved))
    assert not run(feedback, records(still, moved))


def test_feedthrough_long_delays_and_predictable_inputs_are_innocent():
    smooth = signal.lfilter([1], [1, -0.8], WHITE)
    waves = np.sin(np.outer(np.arange(400), np.linspace(0.02, 0.5, 15)) + NOISE[:15]).sum(axis=1)
    square = 1.0 * (np.arange(400) // 25 % 2)
    for u, y in [
        (smooth, signal.lfilter([0.5, 0.3], [1, -0.7], smooth)),
        (WHITE, signal.lfilter([1, -0.9], [1, -0.5], WHITE)),
        (waves.round(3), lag(waves, 5)),
        (square, lag(square, 5, delay=45)),
    ]:
        assert not record_findings(records((u, y + 0.02 * NOISE)))
    assert not run(feedback, records((WHITE, 3 * WHITE)))


@pytest.mark.parametrize("rows", [1, 2, 7, 41])
def test_tiny_constant_and_empty_signals_give_no_finding(rows):
    u, y = WHITE[:rows], NOISE[:rows]
    for pair in ((u, y), (0 * u, y), (u, 0 * y), (u, np.nan * y), (np.empty((rows, 0)), y)):
        assert not record_findings([(np.c_[pair[0]], np.c_[pair[1]])])


@pytest.mark.parametrize("gaps", [0.0, 0.05, 0.3])
def test_the_search_finds_a_delay_and_the_pole(gaps):
    u, y = stepped(delay=23)
    y[np.random.default_rng(1).random(400) < gaps] = np.nan
    search = Search(u[:, None], y, 0)
    best = search.best([1, 2], [0, *search.hints(1)], range(200))
    assert best.shape == Shape(1, 23)
    assert -best.denominator[1] == pytest.approx(np.exp(-0.1), abs=0.002)


def test_rows_are_named_by_stretch_and_record():
    mask = np.isin(np.arange(20), [3, 4, 5, 9])
    assert name_rows([mask]) == "samples 3 to 5, 9"
    assert name_rows([mask], join=4) == "samples 3 to 9"
    assert name_rows([mask[:3], mask[:4]]) == "sample 3 of record 1"
    assert name_rows([np.arange(20) % 2 == 0]).endswith("12, 14 and 2 more places")


def test_a_sweep_cannot_show_a_late_input():
    time = np.arange(600)
    sweep = np.sin(0.1 * time + 3e-4 * time**2)
    y = lag(sweep, 5) + 1e-3 * np.random.default_rng(0).normal(size=600)
    assert not run(causality.late_input, [(sweep[:-4, None], y[4:, None])])
