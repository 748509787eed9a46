"""``design.pid`` on draws made by hand, against python-control and closed forms."""

import sys
from dataclasses import replace
from unittest import mock

import control
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from posteriors import around, judged, two_by_two
from scipy import stats

import lti_core as lti
from lti_core._base.convergence import Mixing
from lti_core._lab.averaging.results.assembly import assembled
from lti_core._posterior.verdict import Sampling, verdict

LAGS = lti.StateSpace([[0.9, 0], [0.2, 0.8]], [0.2, 0], [0, 1])
INTEGRATING = lti.StateSpace([[0.7, 0], [0.1, 1]], [0.3, 0], [0, 1])


def with_gains(gains, system=LAGS, delay=2, dt=1.0):
    """Draws that differ only by these factors."""
    posterior = around(system, (delay,), dt, draws=len(gains), spread=0.0)
    parts = vars(posterior.systems) | {"B": posterior.systems.B * np.array(gains)[:, None, None]}
    systems = jax.tree.unflatten(jax.tree.structure(system), parts.values())
    return judged(replace(posterior, systems=systems))


def scattered(spread, draws=400):
    return np.exp(spread * np.random.default_rng(0).normal(size=draws))


def with_outliers(tuning, checking, factor):
    """So many of each half's 400 draws have a gain of ``factor`` or a little more."""
    gains = np.ones((2, 400))
    for half, count in zip(gains, (tuning, checking), strict=True):
        half[:count] = factor * (1 + np.arange(count) / 10)
    return with_gains(gains.ravel())


def is_unstable(plant, controller):
    return np.abs(control.feedback(plant * controller.to_control()).poles()).max() > 1


@pytest.mark.parametrize(
    ("system", "delay", "derivative"),
    [(LAGS, 0, False), (LAGS, 3, True), (LAGS, 40, False), (INTEGRATING, 2, False)],
)
def test_the_margins_are_those_of_python_control(system, delay, derivative):
    posterior = with_gains(scattered(0.05), system, delay, dt=0.5)
    controller = lti.design.pid(posterior, derivative=derivative)
    assert (controller.Td > 0) == derivative and controller.Td <= controller.Ti / 4
    for k in (0, 7):
        loop = posterior.to_control(200 + k) * controller.to_control()
        response = control.frd(loop, np.geomspace(2e-3, 6.2, 600))
        gain, phase, distance, *_ = control.stability_margins(response)
        ours = controller.gain_margin[k], controller.phase_margin[k], controller.sensitivity[k]
        assert_allclose(ours, (gain, phase, 1 / distance), rtol=0.01)
    assert controller.risk == 0 and np.median(controller.sensitivity) < 1.62


@pytest.mark.parametrize("system", [LAGS, INTEGRATING])
def test_the_loop_is_well_damped_and_its_summed_error_is_ti_over_kc(system):
    posterior = with_gains(np.ones(400), system, dt=0.5)
    controller, plant = lti.design.pid(posterior), posterior.to_control(0)
    law, times = controller.to_control(), np.arange(1500) * 0.5
    load = control.step_response(control.feedback(plant, law), times).outputs
    assert 0.5 * load.sum() == pytest.approx(controller.Ti / controller.Kc)
    assert np.abs(load).sum() < 1.25 * load.sum()
    assert 1 < control.step_response(control.feedback(plant * law), times).outputs.max() < 1.3


def test_the_risk_is_the_share_of_kept_back_draws_with_unstable_poles():
    posterior = with_outliers(12, 8, factor=5.0)
    controller = lti.design.pid(posterior, risk=0.03)
    unstable = [is_unstable(posterior.to_control(k), controller) for k in range(400, 415)]
    assert np.array_equal(unstable, np.isinf(controller.sensitivity[:15]))
    assert controller.risk == sum(unstable) / 400 > 0
    # The limit is the risk at which so few failures would be a surprise, in any of three attempts.
    assert stats.binom.cdf(sum(unstable), 400, controller.risk_bound) == pytest.approx(0.05 / 3)
    assert "The risk holds this loop back" in repr(controller)


def test_a_smaller_risk_gives_a_slower_loop():
    posterior = with_outliers(20, 20, factor=5.0)
    bold, wary = (lti.design.pid(posterior, risk) for risk in (0.2, 0.01))
    assert wary.Kc / wary.Ti < bold.Kc / bold.Ti / 1.5
    assert wary.risk <= 0.01 < bold.risk and "holds this loop back" not in repr(bold)


def test_the_kept_back_draws_do_not_tune():
    first, second = (lti.design.pid(with_outliers(0, count, 20.0)) for count in (0, 3))
    assert (first.Kc, first.Ti, first.risk, second.risk) == (second.Kc, second.Ti, 0, 3 / 400)


def test_a_failed_check_makes_the_tuning_stricter_and_then_refuses():
    assert lti.design.pid(with_outliers(2, 2, 20.0)).risk == 2 / 400
    stricter = lti.design.pid(with_outliers(2, 5, 20.0))
    assert stricter.risk <= 0.01 and np.median(stricter.gain_margin) > 20
    with pytest.raises(ValueError, match="No PI controller was found"):
        lti.design.pid(with_outliers(0, 5, 20.0))


def test_correlated_draws_count_for_less():
    posterior = with_gains(scattered(0.05, 800))
    sticky = posterior._with_verdict(lti.Diagnostics((), 1.0, 100.0, 0))
    assert lti.design.pid(sticky, 0.1).risk_bound == pytest.approx(1 - (0.05 / 3) ** (1 / 50))
    with pytest.raises(ValueError, match="too small to check.* takes 200 .* worth 50"):
        lti.design.pid(sticky)


@pytest.mark.parametrize("units", [-1.0, 1e-9, 1e9])
def test_units_and_sign_change_only_the_units_and_sign_of_the_settings(units):
    plain = lti.design.pid(with_gains(scattered(0.1)))
    other = lti.design.pid(with_gains(units * scattered(0.1), dt=60.0))
    assert_allclose([other.Kc * units, other.Ti / 60], [plain.Kc, plain.Ti])
    assert ("controller lowers" if units < 0 else "controller raises") in repr(other)


def test_a_doubtful_sign_is_refused_unless_the_caller_knows_it():
    posterior = with_outliers(20, 20, factor=-1e-3)
    with pytest.raises(ValueError, match="sign of the gain is in doubt.* 5.00%"):
        lti.design.pid(posterior)
    assert lti.design.pid(posterior, risk=0.06).risk == 0.05
    assert len(lti.design.pid(posterior, sign=1).sensitivity) == 380
    with pytest.raises(ValueError, match="contradicts sign=-1"):
        lti.design.pid(posterior, sign=-1)
    with pytest.raises(ValueError, match="gain is zero or"):
        lti.design.pid(with_gains(np.zeros(400)))


def test_an_unstable_plant_is_stabilised_if_it_can_be():
    mild, wild = (with_gains(np.ones(400), lti.StateSpace(p, 1, 1), delay=1) for p in (1.01, 3))
    assert not is_unstable(mild.to_control(0), lti.design.pid(mild))
    with pytest.raises(ValueError, match="No PID controller was found"):
        lti.design.pid(wild, derivative=True, sensitivity=10)


@pytest.mark.parametrize(("delay", "sensitivity"), [(0, 1.6), (1, 2.0), (3, 3.0)])
@pytest.mark.parametrize("gain", [0.1, -0.1])
def test_an_unstable_plant_gets_the_sign_opposite_to_its_gain(gain, delay, sensitivity):
    system = lti.StateSpace(1.05, gain, 1)
    posterior = with_gains(scattered(0.02), system, delay)
    controller = lti.design.pid(posterior, sensitivity=sensitivity)
    assert controller.Kc * posterior.dc_gain().mean() < 0
    assert not is_unstable(control.tf(gain, [1, -1.05] + [0] * delay, 1), controller)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_integral_time_is_at_least_an_eighth_of_the_ultimate_period(sign):
    plant = control.tf(1, [100, 1, 1]).sample(1.0)
    A, B, C, _ = control.ssdata(plant)
    controller = lti.design.pid(with_gains(sign * np.ones(400), lti.StateSpace(A, B, C), delay=10))
    crossover = control.margin(control.frd(plant / control.tf("z") ** 10, np.geomspace(0.01, 0.2)))
    assert controller.Ti == pytest.approx(2 * np.pi / crossover[2] / 8, rel=0.05)


def test_the_limits_on_gain_and_sensitivity_bind():
    posterior = with_gains(np.ones(400))
    # The search finds Ti to 3.5 %, and Kc to 1 %.
    assert 0.1 / 1.045 < lti.design.pid(posterior, max_gain=0.1).Kc <= 0.1
    assert_allclose(lti.design.pid(posterior, sensitivity=1.3).sensitivity, 1.3, rtol=0.01)


def test_a_pair_is_chosen_among_several_signals():
    posterior = two_by_two(draws=400, spread=0.001)
    controller = lti.design.pid(posterior, pair=(1, 0))
    loop = posterior.to_control(200)[1, 0] * controller.to_control()
    points = np.exp(1j * np.geomspace(1e-3, np.pi, 500))
    # The draws have feedthrough, which is as it stands behind this input's delay.
    peak = np.abs(1 / (1 + loop(points))).max()
    assert controller.sensitivity[0] == pytest.approx(peak, rel=0.01)
    with pytest.raises(ValueError, match=r"has 2 and 2.*pair=\(0, 0\)"):
        lti.design.pid(posterior)


@pytest.fixture(scope="module")
def identified():
    """An integrating plant with a negative gain, a dead time between samples, and units."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(size=30), 4)
    y = -np.cumsum(np.convolve(u, [0, 0, 0.1, 0.3, 0.1])[:120]) + 0.2 * rng.normal(size=120)
    record = lti.Record(u[:, None], y[:, None], 2.0, ("valve",), ("level",))
    record = replace(record, input_units=("%",), output_units=("cm",), time_unit="s")
    narrow = {"orders": [1, 2], "noise_orders": [0, 1], "drift": False, "feedthrough": False}
    return lti.identify(record, delays=[1.5, 2], rest_input=0, progress=False, **narrow)


def test_an_identification_is_tuned_on_all_its_candidates(identified, tmp_path):
    controller, (draws,) = lti.design.pid(identified), identified.outputs
    assert draws.remainder.any() and draws.integrates.any() and np.any(draws.delay % 1)
    angles, some = np.geomspace(1e-3, np.pi, 400), np.arange(0, 1000, 25)
    responses = draws.take(1000 + some).frequency_response(angles)[..., 0]
    peaks = np.abs(1 / (1 + responses * controller.to_control()(np.exp(1j * angles)))).max(axis=1)
    assert_allclose(controller.sensitivity[some], peaks, rtol=0.01)
    text = " ".join(repr(controller).split())
    assert f"Kc = {controller.Kc:.3g} % per cm, Ti = {controller.Ti:.3g} s, dt = 2 s" in text
    assert "the controller lowers valve when level is too low" in controller._repr_html_()
    identified.save(tmp_path / "level.nc")
    assert repr(lti.design.pid(lti.load(tmp_path / "level.nc"))) == repr(controller)


def test_the_noise_of_a_posterior_is_no_part_of_the_loop(identified):
    (draws,) = identified.outputs
    alike = draws.integrates & (draws.order == 1)
    noisy = np.flatnonzero(alike & (draws.noise_order > 0) & (draws.delay[:, 0] == 1.5))
    parts = [draws.take(np.resize(noisy, 400))], identified.records, identified.input_level
    posterior = judged(assembled(*parts, 2.0, 2, 0))
    controller = lti.design.pid(posterior)
    assert posterior.extra_states[1] > 0
    loop = control.frd(posterior.to_control(200) * controller.to_control(), np.geomspace(1e-3, 1.5))
    assert controller.phase_margin[0] == pytest.approx(control.margin(loop)[1], rel=0.01)


def test_a_bad_verdict_is_passed_on():
    posterior = judged(with_gains(np.ones(400)), "The residuals are odd.")
    with pytest.warns(lti.FitWarning, match="only as sound as the fit"):
        assert "The residuals are odd." in repr(lti.design.pid(posterior))


def test_chains_of_identify_that_did_not_converge_give_no_controller(identified):
    sampling = Sampling(Mixing(1.3, 900.0, 900.0), 2, 2000)
    for told in (sampling, sampling._replace(stopped_after=5.0)):
        failed = verdict([], told)
        for result in (
            replace(identified, diagnostics=failed),
            identified.best._chosen_under(failed),
        ):
            with pytest.raises(ValueError, match="No risk can be stated.*have not converged"):
                lti.design.pid(result)
    with pytest.warns(lti.FitWarning, match="have not converged"):
        lti.design.pid(with_gains(np.ones(400))._with_verdict(failed))


def test_a_path_that_the_record_leaves_open_is_refused_first(monkeypatch):
    def refuse(self, output, input):
        raise ValueError(f"Output {output} and input {input} are not determined.")

    monkeypatch.setattr(lti.Posterior, "_check_determined", refuse)
    with pytest.raises(ValueError, match="Output 1 and input 0 are not"):
        lti.design.pid(two_by_two(), risk=1e-6, pair=(1, 0))
    with pytest.raises(ValueError, match="Output 1 and input 0 are not"):
        two_by_two().nominal(output=1)


def test_only_the_export_needs_python_control():
    with mock.patch.dict(sys.modules, {"control": None}):
        controller = lti.design.pid(with_gains(np.ones(400)))
        with pytest.raises(ImportError, match="pip install control"):
            controller.to_control()


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"risk": 0}, "risk must be a positive"),
        ({"risk": np.nan}, "risk must be a positive"),
        ({"risk": 5}, "at most 0.5"),
        ({"risk": 1e-6}, "too small to check"),
        ({"sensitivity": 1.0}, "from 1.1 to 10"),
        ({"derivative": "no"}, "True or False"),
        ({"max_gain": -1}, "max_gain must be a positive"),
        ({"sign": 2}, "sign must be"),
        ({"pair": (0, 1)}, "input in pair must be at most 0"),
        ({"pair": 0}, "one output and one input"),
    ],
)
def test_a_bad_request_is_named(request_, message):
    with pytest.raises(ValueError, match=message):
        lti.design.pid(with_gains(np.ones(400)), **request_)


def test_what_has_no_loop_is_refused():
    with pytest.raises(TypeError, match="Identification, not StateSpace"):
        lti.design.pid(LAGS)
    series = replace(with_gains(np.ones(400)), records=((np.zeros((9, 0)), np.ones((9, 1))),))
    with pytest.raises(ValueError, match="no input"):
        lti.design.pid(series)
