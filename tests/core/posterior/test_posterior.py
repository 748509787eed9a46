from dataclasses import replace

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import dense_output_law
from posteriors import around, judged, resonant, two_by_two
from scipy import linalg, signal, stats

import lti_core as lti
from lti_core._posterior.overview import Labels, Page, pole_times
from lti_core._systems.invariants import largest_first


@pytest.fixture(scope="module")
def posterior():
    return two_by_two()


def plain(posterior, draw):
    system = posterior.system(draw)
    return control.ss(*(np.array(getattr(system, name)) for name in "ABCD"), posterior.dt)


def conditional(posterior, draw, u, y, rows):
    """The dense law of some rows given the values in y, for delays of 2 and 0."""
    drive = np.column_stack([u[:-2, 0], u[2:, 1]]) - posterior.input_level
    mean, covariance = dense_output_law(posterior.system(draw), drive)
    mean += np.tile(posterior.output_level[draw], len(drive))
    values = y[2:].ravel()
    seen = np.flatnonzero(~np.isnan(values))
    wanted = np.arange(-4, len(mean)).reshape(-1, 2)[rows].ravel()
    cross = covariance[np.ix_(seen, wanted)]
    slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], cross).T
    return (
        mean[wanted] + slopes @ (values[seen] - mean[seen]),
        covariance[np.ix_(wanted, wanted)] - slopes @ cross,
    )


@pytest.mark.parametrize("draw", [0, 17, -1])
def test_invariants_agree_with_python_control(posterior, draw):
    system, omega = plain(posterior, draw), np.array([0.1, 1.0, 6.0])
    for ours, theirs in ((posterior.poles(), system.poles()), (posterior.zeros(), system.zeros())):
        assert_allclose(np.poly(ours[draw]), np.poly(theirs), atol=1e-9)
        assert (np.diff(np.abs(ours[draw])) <= 1e-12).all()
    assert_allclose(posterior.dc_gain()[draw], system.dcgain())
    delay = np.exp(-0.5j * omega[:, None, None] * [2, 0])
    expected = np.moveaxis(system(np.exp(0.5j * omega)), -1, 0) * delay
    assert_allclose(posterior.frequency_response(omega)[draw], expected)


def test_zeros_that_a_draw_lacks_are_at_infinity():
    posterior = resonant(spread=0)
    posterior.systems.C[1] = [0.5, 0]
    assert_allclose(posterior.zeros()[:3, 0], [-0.5, np.inf, -0.5])
    wide = around(lti.StateSpace(np.diag([0.5, 0.2]), [[1, 2], [3, 1]], [1, 1]))
    assert wide.zeros().shape == (40, 0)


def test_responses_agree_with_scipy_and_keep_the_delay(posterior):
    system = plain(posterior, 5)
    matrices = (system.A, system.B, system.C, system.D, 1)
    late, prompt = signal.dimpulse(matrices, n=8)[1]
    expected = np.stack([np.vstack([np.zeros((2, 2)), late[:-2]]), prompt], axis=-1)
    for count in (1, 2, 8):
        assert_allclose(posterior.markov_parameters(count)[5], expected[:count])
    u = posterior.records[0][0]
    drive = np.column_stack([np.r_[0, 0, u[:-2, 0] - 1], u[:, 1] - 2])
    expected = signal.dlsim(matrices, drive)[1] + posterior.parameters["offset"][5]
    assert_allclose(posterior.simulate(u)[5], expected)


@pytest.mark.parametrize(
    "gaps", [[], [(2, 0), (2, 1), (9, 1)], [(28, 0), (28, 1), (29, 0), (29, 1)]]
)
def test_predictions_are_the_dense_conditional_means(posterior, gaps):
    u, y = (part.copy() for part in posterior.records[0])
    for gap in gaps:
        y[gap] = np.nan
    expected = [conditional(posterior, 7, u, y[:t], [t])[0] for t in range(2, 30)]
    predicted = posterior.predict(u, y)[7]
    assert_allclose(predicted[2:], expected, atol=1e-9)
    assert_allclose(predicted[:2], [posterior.output_level[7]] * 2)


def test_unseen_inputs_before_the_record_do_not_mislead_the_predictions():
    system = lti.StateSpace([[0, 1], [-0.58, 1.4]], [0, 1], [0.5, 1], Gamma=1e-10, P0=100)
    posterior = around(system, delay=(4,), spread=0)
    u = np.random.default_rng(0).normal(size=60)
    y = 5 + signal.lfilter([0, 0, 0, 0, 0, 1, 0.5], [1, -1.4, 0.58], u - 1)
    assert_allclose(posterior.predict(u[30:], y[30:])[0, 6:, 0], y[36:], atol=1e-7)


@pytest.mark.parametrize("gaps", [[], [(10, 0), (10, 1), (25, 1)], [(t, 0) for t in range(26)]])
def test_forecasts_have_the_dense_conditional_law(gaps):
    posterior = two_by_two(draws=6000, spread=0)
    u, y = posterior.records[0]
    past = y[:26].copy()
    for gap in gaps:
        past[gap] = np.nan
    paths = posterior.forecast(u[:26], past, u[26:], seed=1)
    mean, covariance = conditional(posterior, 0, u, past, slice(26, 30))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (paths.reshape(6000, 8) - mean).T)
    error = 4.5 / np.sqrt(6000)
    assert_allclose(white.mean(axis=1), 0, atol=error)
    assert_allclose(np.cov(white), np.eye(8), atol=np.sqrt(2) * error)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-4
    assert np.array_equal(paths, posterior.forecast(u[:26], past, u[26:], seed=1))
    assert not np.array_equal(paths, posterior.forecast(u[:26], past, u[26:], seed=2))


@pytest.mark.parametrize("pole", [0.9, 1.2])
def test_forecasts_after_a_long_record_have_the_steady_filters_spread(pole):
    A, C = np.diag([pole, 0.5]), np.ones((1, 2))
    posterior = around(lti.StateSpace(A, [1, 1], C, Sigma=1, Gamma=2, P0=1), draws=4010, spread=0)
    paths = posterior.forecast(np.ones(400), np.full(400, 5), [1])[:, 0, 0]
    sd = np.sqrt(linalg.solve_discrete_are(A.T, C.T, np.eye(2), 2).sum() + 2)
    assert stats.kstest(paths, stats.norm(5, sd).cdf).pvalue > 1e-4
    assert paths.std() == pytest.approx(sd, rel=4.5 / np.sqrt(2 * 4010))


def test_each_draw_is_predicted_by_its_own_system():
    posterior = two_by_two(draws=124)
    u, y = posterior.records[0]
    predicted = posterior.predict(u, y)
    assert predicted.shape == (124, 30, 2)
    for draw in (49, 50, 123):
        assert_allclose(predicted[draw, 29], conditional(posterior, draw, u, y[:29], [29])[0])


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("memory, shift", [(0.0, 0.0), (0.8, 0.0), (-0.3, 0.0), (0.5, 1.0)])
def test_summary_agrees_with_arviz(memory, shift):
    import arviz as az

    noise = np.random.default_rng(0).normal(size=(2, 2000))
    chains = np.exp(signal.lfilter([1], [1, -memory], noise) + [[0], [shift]])
    row = resonant(draws=4000).summary({"x": chains.ravel()}).loc["x"]
    assert row["r_hat"] == pytest.approx(float(az.rhat(chains)), abs=1e-9)
    # The two cut the sum of autocorrelations off in slightly different ways.
    assert row["ess_bulk"] == pytest.approx(float(az.ess(chains)), rel=0.03)
    assert_allclose(row[["5%", "95%"]], np.percentile(chains, [5, 95]))
    assert_allclose(row[["mean", "sd"]], [chains.mean(), stats.tstd(chains.ravel())])


@pytest.mark.filterwarnings("error")
def test_a_constant_has_no_r_hat_but_chains_stuck_apart_have_a_huge_one(posterior):
    table = posterior.summary({"D": np.zeros(40), "c": np.full(40, 0.1), "x": np.arange(40) // 20})
    assert table["r_hat"].isna().tolist() == [True, True, False] and table["r_hat"]["x"] > 1e6


def test_responses_in_batches_equal_those_in_one_piece(posterior, monkeypatch):
    u = posterior.records[0][0]
    whole = posterior.simulate(u), posterior.markov_parameters(15)
    monkeypatch.setattr("lti_core._likelihood.batch_filter._BLOCK_ROWS", 7)
    assert_allclose(posterior.simulate(u), whole[0], 1e-12)
    assert_allclose(posterior.markov_parameters(15), whole[1], 1e-12)


def test_summary_names_each_number(posterior):
    table = posterior.summary()
    assert table.loc["B[2, 1]", "mean"] == pytest.approx(posterior.systems.B[:, 2, 1].mean())
    assert len(table) == 2 + 6 + 1


def test_the_view_gives_gain_poles_noise_and_verdict():
    posterior = resonant(spread=0, dt=2.0, delay=(3,))
    time, period = -4 / np.log(0.58), 4 * np.pi / np.arctan2(0.3, 0.7)
    rows = {line.rsplit(None, 3)[0]: line.split()[-3] for line in repr(posterior).splitlines()[2:6]}
    assert rows == {
        "gain": "8.33",
        "time constant, poles 0 and 1": f"{time:.3g}",
        "period, poles 0 and 1": f"{period:.3g}",
        "noise sd": "0.1",
    }
    assert "delay 3, dt 2" in repr(posterior) and "no problem found" in repr(posterior)
    page = judged(posterior, "ESS < 400.")._repr_html_()
    assert "<td>8.33</td>" in page and "<li>ESS &lt; 400.</li>" in page and "1 problem" in page


@pytest.mark.filterwarnings("error")
def test_the_view_copes_with_odd_poles_and_narrow_intervals():
    odd = around(lti.StateSpace(np.diag([1.2, -0.5, 0]), [1, 1, 1], [1, 1, 1]))
    lines = repr(odd).splitlines()
    assert lines[3].startswith("doubling time, pole 0")
    assert float(lines[3].split()[-3]) == pytest.approx(np.log(2) / np.log(1.2), rel=0.05)
    assert "(negative)" in lines[4] and lines[5].endswith(" 0")
    assert len(set(repr(resonant(spread=1e-7)).splitlines()[2].split())) == 4


def test_a_row_follows_one_mode_though_the_moduli_swap():
    rng = np.random.default_rng(0)
    radii = 0.98 + 1e-3 * rng.normal(size=(400, 3))
    pairs = radii[:, :2] * np.exp(2j * np.pi / np.array([8, 20]))
    poles = largest_first(np.column_stack([pairs, pairs.conj(), radii[:, 2], np.full(400, 0.5)]))
    rows = pole_times(poles, 1.0)
    assert_allclose(rows.pop("time constant, pole 5"), 1 / np.log(2))
    assert_allclose([rows.pop(f"period, pair {name}") for name in "bc"], [[20] * 400, [8] * 400])
    assert list(rows) == ["time constant, pole a", "time constant, pair b", "time constant, pair c"]
    assert_allclose(np.transpose(list(rows.values())), -1 / np.log(radii[:, ::-1]))


def test_the_view_has_names_and_units_and_counts_divergences_only_for_nuts():
    names = Labels(("heat",), ("oven",), ("W",), ("K",), "s")
    named = replace(resonant(), names=names)._with_verdict(lti.Diagnostics((), 1.0, 900.0, 0))
    for text in ("heat to oven; order 2", "gain (K per W)", "and 1 (s)", "sd (K)", "divergences 0"):
        assert text in repr(named)
    assert "divergences" not in repr(replace(named, statistics={})._with_verdict(named.diagnostics))


def test_a_withheld_figure_spans_the_columns():
    verdict = lti.Diagnostics((), 1.0, 900.0, 0)
    page = Page("Title", {"gain": None, "noise sd": np.ones(5)}, [], verdict)
    _, head, withheld, shown, _ = page.as_text().splitlines()
    assert withheld.split(None, 1) == ["gain", "not determined"]
    assert len(head) == len(withheld) == len(shown)
    assert '<td colspan="3">not determined</td>' in page.as_html()
    assert "not determined" in page._replace(figures={"gain": None}).as_text()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_chosen_model_has_its_own_mixing_and_its_parents_findings(tmp_path):
    import arviz as az

    parent = lti.Diagnostics(("Odd.",), 1.0, 1e4, 0, ("Note.",))
    best = resonant(draws=400)._chosen_under(parent)
    own, draws = best.diagnostics, best.parameters
    moving = map(best.by_chain, (draws["offset"][:, 0], draws["B"][:, 1, 0], draws["Gamma_scale"]))
    r_hats, sizes = zip(*((float(az.rhat(x)), float(az.ess(x))) for x in moving), strict=True)
    assert own.r_hat == pytest.approx(max(r_hats)) and own.ess == pytest.approx(
        min(sizes), rel=0.05
    )
    assert (own.problems, own.notes) == (parent.problems, parent.notes)
    best.save(tmp_path / "best.nc")
    assert lti.load(tmp_path / "best.nc").chosen


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda p, u, y: p.system(40), "draw must be at most 39"),
        (lambda p, u, y: p.simulate(u.T), r"u must have shape \(T, 2\)"),
        (lambda p, u, y: p.predict(u, y[1:]), "same length"),
        (lambda p, u, y: p.predict(u[:2], y[:2]), "more than the delay"),
        (lambda p, u, y: p.forecast(u, y, u * np.nan), "future_u must be finite"),
        (lambda p, u, y: p.markov_parameters(0), "count must be at least 1"),
        (lambda p, u, y: p.summary({"poles": p.poles()}), "must be real"),
        (lambda p, u, y: p.summary(p.dc_gain()), "must be a dict"),
        (lambda p, u, y: p.by_chain(u), r"shape \(40, ...\)"),
    ],
)
def test_bad_arguments_are_named(posterior, call, message):
    with pytest.raises(ValueError, match=message):
        call(posterior, *posterior.records[0])


def test_infinite_responses_are_errors():
    with pytest.raises(ValueError, match="gain is infinite"):
        around(lti.StateSpace(1, 1, 1), spread=0).dc_gain()
    with pytest.raises(OverflowError, match="unstable"):
        around(lti.StateSpace(100, 1, 1)).markov_parameters(200)


def test_a_model_without_an_offset_has_its_operating_point_at_zero(posterior):
    assert np.array_equal(replace(posterior, parameters={}).output_level, np.zeros((40, 2)))
