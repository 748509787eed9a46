"""The verdict on made-up posteriors, whose faults are known; real ones are in test_fit.py."""

import pickle
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import signal

import lti_core as lti
from lti_core._base import regression
from lti_core._lab.checks.scores import score_tests
from lti_core._lab.checks.verdict import judge_model
from lti_core._posterior import diagnosis

A, B = [0.58, -1.4], [0.5, 1.0]
WHITE = np.random.default_rng(0).normal(size=(400, 2))
TIME = np.arange(400)


def respond(u, a=A, b=B, seed=1, noise=0.1):
    y = signal.lfilter(np.r_[0, b[::-1]], np.r_[1, a[::-1]], u)
    return y + noise * np.random.default_rng(seed).normal(size=len(u))


def scatter(centre, spread=1e-4, draws=1000, seed=2):
    return np.array(centre) + spread * np.random.default_rng(seed).normal(size=(draws, len(centre)))


def from_poles(poles):
    return np.array([np.poly(row).real[:0:-1] for row in poles])


def made_up(u=WHITE[:, 0], y=None, *, a=None, b=None, c=None, free=False, chains=4, **fields):
    """Draws in observer form, by default near the truth, with white noise and a known start."""
    a = scatter(A) if a is None else a
    draws, n = a.shape
    b = scatter(B, draws=draws, seed=3) if b is None else b
    y = respond(u) if y is None else y
    state = np.tile(np.eye(n, k=-1), (draws, 1, 1))
    state[:, :, -1] = -a
    K, Gamma = ((a if c is None else c) - a)[:, :, None], np.full((draws, 1, 1), 0.01)
    inputs = b.reshape(draws, n, -1)
    C, D = np.tile(np.eye(n)[-1:], (draws, 1, 1)), 0 * inputs[:, :1]
    matrices = (state, inputs, C, D, K @ Gamma @ K.mT, Gamma, 0 * state, K @ Gamma)
    parameters = {"a": a, "b": b}
    if free:
        parameters["x0"] = scatter([0] * n, draws=draws, seed=4)[:, None]
        parameters["offset"] = scatter([0], draws=draws, seed=5)
    defaults = {
        "parameters": parameters,
        "statistics": {"diverging": np.zeros(draws, bool), "log_likelihood": np.zeros(draws)},
        "records": ((u.reshape(len(u), -1), y[:, None]),),
        "input_level": np.zeros(inputs.shape[2]),
        "delay": (0,) * inputs.shape[2],
        "rival_mass": 0.0,
        "assumptions": diagnosis.Assumptions(at_rest=not free),
        "judge": judge_model,
    }
    systems = lti.StateSpace.tree_unflatten(None, matrices)
    return lti.Posterior(systems=systems, chains=chains, dt=1.0, gradients=0, **defaults | fields)


def batch(system, u, y):
    """One system of any shape as every draw."""
    leaves = [np.tile(part, (1000, 1, 1)) for part in map(np.asarray, vars(system).values())]
    return replace(
        made_up(),
        systems=lti.StateSpace.tree_unflatten(None, leaves),
        records=((u, y),),
        input_level=np.zeros(system.inputs),
        delay=(0,) * system.inputs,
        assumptions=diagnosis.Assumptions(),
    )


def only(posterior):
    (problem,) = posterior.diagnostics.problems
    return problem


def said(posterior, **assumed):
    stated = replace(posterior, assumptions=replace(posterior.assumptions, **assumed))
    return " ".join(stated.diagnostics.problems)


@pytest.mark.parametrize("free", [False, True])
def test_a_sound_posterior_passes(free):
    verdict = made_up(free=free).diagnostics
    assert verdict.ok and verdict.problems == ()
    assert verdict.r_hat < 1.02 and verdict.ess > 700 and verdict.divergences == 0


def test_a_verdict_lasts_only_as_long_as_what_it_judged():
    stale = lti.Diagnostics(("Stale.",), 2.0, 3.0, 4)
    posterior = made_up()._with_verdict(stale)
    for copy in (replace(posterior), pickle.loads(pickle.dumps(posterior)), deepcopy(posterior)):
        assert replace(copy).diagnostics == stale
    other = made_up(WHITE[:, 1], a=scatter(A, seed=7))
    for name in ("parameters", "systems", "statistics", "records"):
        assert replace(posterior, **{name: getattr(other, name)}).diagnostics.ok
    assert "several modes" in only(replace(posterior, rival_mass=0.3))


def test_the_core_notices_a_model_that_does_not_fit():
    assert made_up(judge=diagnosis.diagnose).diagnostics.ok
    wrong = made_up(y=respond(WHITE[:, 0], b=[0.0, 1.0]), judge=diagnosis.diagnose)
    assert "misses part of the response" in said(wrong)


def test_the_verdict_reads_as_text():
    good, bad = lti.Diagnostics((), 1.0012, 3210.4, 0), lti.Diagnostics(("Oh. " * 40,), 1.2, 7, 3)
    assert repr(good) == "No problems found (R-hat 1.001, ESS 3210)."
    head, *lines = str(bad).splitlines()
    assert head == "1 problem found (R-hat 1.200, ESS 7, divergences 3)." and not bad.ok
    assert lines[0].startswith("- Oh.") and len(lines) == 2


def test_chains_that_disagree_or_crawl_have_not_converged():
    apart, slow = scatter(A), scatter(A, draws=20).repeat(50, axis=0)
    apart[:250] += 2e-4
    assert "not converged" in only(made_up(a=apart))
    assert "not converged" in only(made_up(a=slow))
    assert "not converged" in only(made_up(a=np.tile(A, (1000, 1))))


@pytest.mark.parametrize(("chains", "draws"), [(1, 200), (2, 100), (4, 50)])
def test_short_runs_that_mix_well_are_not_called_unconverged(chains, draws):
    for seed in range(10):
        posterior = made_up(a=scatter(A, draws=chains * draws, seed=seed), chains=chains)
        assert "not converged" not in said(posterior)


def test_chains_that_reach_a_tail_in_few_long_visits_are_warned_of():
    a = scatter(A, draws=4000)
    lowest = np.argsort(a[:, 0])
    # Each half chain has one visit, so R-hat sees nothing.
    visits = np.arange(4000) % 500 < 25
    order = np.empty(4000, int)
    order[visits], order[~visits] = map(
        np.random.default_rng(0).permutation, np.split(lowest, [200])
    )
    verdict = made_up(a=a[order]).diagnostics
    assert verdict.r_hat < 1.01 and verdict.ess > 400
    assert "seldom been to the tails" in only(made_up(a=a[order]))


def test_a_handful_of_draws_is_called_too_few():
    assert "too few draws" in only(made_up(a=scatter(A, draws=20), chains=2))


def test_divergences_and_rival_modes():
    def diverging(count):
        flags = np.arange(1000) < count
        return made_up(statistics={"diverging": flags, "log_likelihood": np.zeros(1000)})

    assert diverging(1).diagnostics.ok and diverging(1).diagnostics.divergences == 1
    assert "12 of 1000 draws ended in a divergence" in only(diverging(12))
    assert "several modes" in only(made_up(rival_mass=0.3))
    assert made_up(rival_mass=0.001).diagnostics.ok


def test_in_standard_form_the_impulse_response_is_judged_too():
    apart = scatter(A) + np.arange(1000)[:, None] // 250
    standard = diagnosis.Assumptions(identifiable=False)
    posterior = made_up(parameters={"A": apart}, rival_mass=0.7, assumptions=standard)
    assert "impulse response has R-hat 1.00" in only(posterior)


@pytest.mark.parametrize(
    ("u", "free", "enough"),
    [
        (np.sin(0.5 * TIME), True, False),
        (np.sin(0.5 * TIME), False, False),
        (5 + np.sin(0.5 * TIME) + (-1.0) ** TIME, True, False),  # the offset takes the constant
        (5 + np.sin(0.5 * TIME) + (-1.0) ** TIME, False, True),
        (np.sin(0.5 * TIME) + np.sin(1.3 * TIME), True, True),
        (np.ones(400), False, True),
        (1.0 * (TIME == 0), False, True),
        (1.0 * (TIME > 1), True, False),
        (1.0 * (TIME > 20), True, True),
        (np.zeros(400), False, False),
    ],
)
def test_excitation(u, free, enough):
    assert ("excites too little" in said(made_up(u, free=free))) != enough


@pytest.mark.parametrize(("second", "enough"), [(0.5, False), (1.3, True)])
def test_records_excite_together(second, enough):
    inputs = np.sin(0.5 * TIME), -np.sin(second * TIME[:300])
    posterior = made_up(
        records=tuple((u[:, None], respond(u, seed=len(u))[:, None]) for u in inputs)
    )
    assert posterior.diagnostics.ok == enough


@pytest.mark.parametrize(
    ("other", "enough"),
    [(WHITE[:, 1], True), (np.sin(TIME), True), (np.r_[0, WHITE[:-1, 0]], False)],
)
def test_a_second_input_must_differ_from_the_first(other, enough):
    u, y = np.c_[WHITE[:, 0], other], respond(WHITE[:, 0]) + respond(other, noise=0)
    posterior = made_up(u, y, b=scatter(np.repeat(B, 2)))
    assert posterior.diagnostics.ok if enough else "inputs excite too little" in only(posterior)


def test_a_wide_gain_is_reported_but_not_one_known_to_be_zero():
    wide = made_up(b=scatter(B, np.array([0.8, 0.01])))
    assert "hardly determines the gain" in wide.diagnostics.notes[-1]
    blocking = made_up(y=respond(WHITE[:, 0], b=[-1, 1]), b=scatter([-1, 1]))
    assert abs(blocking.dc_gain().mean()) < blocking.dc_gain().std()
    assert blocking.diagnostics.ok and not blocking.diagnostics.notes


def test_a_cancelled_pole_is_spare_unless_the_noise_needs_it():
    a, b = from_poles([[0.7, -0.5]])[0], [0.5, 1.0]
    shocks = 0.1 * WHITE[:, 1]
    plain = made_up(y=respond(WHITE[:, 0], a, b), a=scatter(a))
    assert "order looks too high: a pole cancels a zero, which makes a funnel" in only(plain)
    y = respond(WHITE[:, 0], a, b, noise=0) + signal.lfilter([1], [1, 0.5], shocks)
    assert made_up(y=y, a=scatter(a), c=scatter([0, -0.7])).diagnostics.ok


def test_at_order_one_a_spare_state_means_no_dynamics():
    posterior = made_up(y=0.1 * WHITE[:, 1], a=scatter([0.1]), b=scatter([0.0]))
    assert "no dynamics" in only(posterior)


def test_state_strength_is_a_hankel_singular_value_in_any_basis():
    u = np.random.default_rng(6).normal(size=(5000, 1))
    system = made_up().system(0)
    markov = signal.lfilter([0, 1, 0.5], [1, -1.4, 0.58], np.eye(200)[0])
    hankel = markov[1:][np.add.outer(np.arange(99), np.arange(99))]
    expected = len(u) * np.linalg.svd(hankel)[1][1] ** 2 / 0.01
    for moved in (system, lti.transform(system, np.array([[1e3, 2.0], [-50.0, 0.01]]))):
        few = batch(moved, u, respond(u[:, 0])[:, None])._thinned(2)
        strengths = diagnosis.state_strengths([few._models], few.records, 2, offset=False)
        assert strengths == pytest.approx(expected, rel=0.1)  # the input is only nearly white


def with_margins(margins, **options):
    return made_up(a=from_poles(np.c_[1 - margins, np.full(1000, 0.2)]), **options)


def test_the_stability_prior_binds_at_the_circle_but_not_merely_near_it():
    normal = np.random.default_rng(7).normal(size=1000)
    assert "stability prior binds" in said(with_margins(0.005 * np.abs(normal)))
    assert "binds" not in said(with_margins(0.005 + 0.0005 * normal, free=True))
    assert "binds" in said(with_margins(0.001 + 0.0001 * normal, free=True))
    assert "binds" not in said(with_margins(0.001 + 0.0001 * normal))


def test_unstable_draws_are_not_blamed_on_a_prior():
    text = said(with_margins(np.linspace(-0.01, 0.03, 1000)))
    assert "25% of the draws are unstable" in text and "binds" not in text


def test_wildly_unstable_draws_do_not_break_the_verdict():
    posterior = made_up(a=scatter([30.0, -50.0], 1.0))
    assert "100% of the draws are unstable" in said(posterior)


@pytest.mark.parametrize(
    ("prior", "binds"),
    [
        (lti.priors.RealPoles(0.0, 0.9), True),
        (lti.priors.TimeConstants(0.1, -1 / np.log(0.9), dt=1), True),
        (lti.priors.Mixture(real=lti.priors.RealPoles(0.0, 0.9)), True),
        (lti.priors.RealPoles(0.0, 0.905), False),
        (lti.priors.TimeConstants(0.1, 100.0, dt=1), False),
        (lti.priors.UniformStable(), False),
    ],
)
def test_a_pole_prior_binds_only_where_draws_pile_up(prior, binds):
    posterior = with_margins(0.1 + np.random.default_rng(8).exponential(1e-3, 1000))
    assert ("pole prior binds" in said(posterior, prior=prior)) == binds


def test_a_range_of_damping_binds():
    poles = (0.8 - np.random.default_rng(9).exponential(1e-3, 1000)) * np.exp(0.4j)
    posterior = made_up(a=from_poles(np.c_[poles, poles.conj()]))
    least = -np.log(0.8) / np.hypot(np.log(0.8), 0.4)
    assert "prior binds" in said(posterior, prior=lti.priors.Damping((least, 1), (0.1, 2), dt=1))
    assert "prior binds" not in said(posterior, prior=lti.priors.Damping((0.1, 1), (0.1, 2), dt=1))


@pytest.fixture(scope="module")
def two_outputs():
    system = lti.StateSpace(
        [[0.8, 0.2], [-0.3, 0.5]],
        [[1.0, 0.0], [0.5, -1.0]],
        [[1.0, 0.0], [1.0, 2.0]],
        D=[[0.3, 0.0], [0.0, 0.0]],
        Sigma=0.05,
        Gamma=[[0.02, 0.01], [0.01, 0.03]],
        P0=4.0,
        Omega=[[0.01, 0.0], [0.0, -0.01]],
    )
    y = np.array(lti.simulate(system, WHITE, seed=0))
    y[np.random.default_rng(10).random(y.shape) < 0.2] = np.nan
    return system, y


def test_residuals_are_the_kalman_filters_across_gaps(two_outputs):
    system, y = two_outputs
    filtered = lti.kalman_filter(system, WHITE, y)
    spread = np.sqrt(np.diagonal(filtered.output_covariances, axis1=1, axis2=2))
    found = np.transpose([own.errors[0] for own in diagnosis.residuals_of(batch(system, WHITE, y))])
    np.testing.assert_allclose(found, (y - filtered.output_means) / spread, atol=1e-9)


def test_with_several_outputs_the_faulty_one_is_named(two_outputs):
    system, y = two_outputs
    assert batch(system, WHITE, y).diagnostics.ok
    hum = y + np.outer(0.7 * np.sin(2.0 * TIME), [0, 1])
    assert "output 1 are autocorrelated" in said(batch(system, WHITE, hum)).replace("0 and ", "")


def test_coloured_noise_is_not_blamed_on_a_coloured_input():
    u = signal.lfilter([1], [1, -0.9], WHITE[:, 0])
    y = respond(u, noise=0) + signal.lfilter([0.1], [1, -0.9], WHITE[:, 1])
    problem = only(made_up(u, y))
    assert "autocorrelated" in problem and "Try identify" in problem


@pytest.mark.parametrize("free", [False, True])
def test_a_wrong_delay_shows_in_the_residuals(free):
    y = respond(np.r_[np.zeros(30), WHITE[:-30, 0]])
    assert made_up(y=y, delay=(30,), free=free).diagnostics.ok
    for wrong in (27, 33):
        assert "correlated with the input" in said(made_up(y=y, delay=(wrong,), free=free))


def test_the_f_test_agrees_with_statsmodels():
    design = np.random.default_rng(11).normal(size=(80, 6))
    design[:, 0] += 0.4 * design[:, 4]
    small, large = (sm.OLS(design[:, 0], design[:, 1 : k + 1]).fit() for k in (2, 5))
    p = large.compare_f_test(small)[1]
    misfits = [regression.misfit(design.T @ design, k) for k in (2, 5)]
    assert regression.explained(*misfits, 80, p * 0.999) == 0
    share = regression.explained(*misfits, 80, p * 1.001)
    assert share == pytest.approx(1 - large.mse_resid / small.mse_resid)


def test_the_true_system_seldom_fails_the_residual_tests():
    # At a rate of 1 %, six alarms in 100 records have a chance below 0.001.
    u, base, alarms = np.repeat(WHITE[:30, 0], 4), made_up(), 0
    for seed in range(100):
        y = respond(u, seed=seed)
        y[seed % 7 :: 9] = np.nan
        posterior = replace(base, records=((u[:, None], y[:, None]),))
        alarms += not posterior.diagnostics.ok
    assert alarms < 6


@pytest.mark.parametrize("rows", [1, 2, 5, 12])
def test_a_tiny_record_gets_a_verdict_without_residual_tests(rows):
    assert "residuals" not in said(made_up(WHITE[:rows, 0]))


def test_causes_come_before_symptoms():
    a = scatter(A)
    a[:250] += 2e-4
    first, last = made_up(np.sin(0.5 * TIME), a=a).diagnostics.problems
    assert "excites too little" in first and "once the above is fixed" in last


def test_faint_colour_in_a_long_record_is_a_note():
    u, shocks = np.random.default_rng(12).normal(size=(2, 8000))
    y = respond(u, noise=0) + signal.lfilter([0.1, 0.009], [1], shocks)
    verdict = made_up(u, y).diagnostics
    assert verdict.ok and "autocorrelated" in verdict.notes[0]


def test_one_mild_outlier_is_a_note_and_a_jump_is_no_outlier():
    y = respond(WHITE[:, 0])
    verdict = made_up(y=y + 0.8 * (TIME == 123)).diagnostics
    assert verdict.ok and "outliers of the output in sample 123." in verdict.notes[0]
    walk = made_up(y=y + 5.0 * (TIME >= 123), a=scatter(A), c=scatter([0.0, -0.3]))
    assert not walk.diagnostics.ok and "outliers" not in said(walk)


def test_an_added_ramp_does_what_least_squares_says():
    u, ramp = WHITE[:, 0], TIME / 400
    y = respond(u) + 0.05 * ramp
    # With the poles known the model is a regression, and the gain a sum of its weights.
    columns = np.column_stack([respond(u, b=b, noise=0) for b in np.eye(2)])
    small, large = sm.OLS(y, columns).fit(), sm.OLS(y, np.c_[columns, ramp]).fit()
    b = np.random.default_rng(13).multivariate_normal(small.params, small.cov_params(), 1000)
    (tests,) = score_tests(made_up(u, y, a=scatter(A, 0.0), b=b))
    effect = tests.drift(waves=1)
    before, after = (np.sqrt(fit.normalized_cov_params[:2, :2].sum()) for fit in (small, large))
    shift = abs(large.params[:2].sum() - small.params.sum()) / before / np.sqrt(small.scale)
    # The ridge that stands for the prior has about a thousandth of the data's weight.
    assert np.log(effect.chance) == pytest.approx(np.log(large.pvalues[2]), rel=0.02)
    assert (effect.shift, effect.widening) == pytest.approx((shift, after / before), rel=0.02)
