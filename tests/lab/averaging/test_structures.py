"""The posterior over models: its density against a dense one, and its moves against the prior."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats

import lti_core as lti
from lti_core._base.progress import Clock
from lti_core._lab.averaging import sampling
from lti_core._lab.averaging.completion import Scaling, behind_prefilter, completed
from lti_core._lab.averaging.family import Family, Models
from lti_core._lab.averaging.hints import hints
from lti_core._lab.averaging.identify import with_prior
from lti_core._lab.averaging.pilot import unforeseeable
from lti_core._lab.averaging.prior import prior_for
from lti_core._lab.averaging.regression import Regression, Trace
from lti_core._lab.averaging.results.disturbance import continued, disturbance, left_out, predicted
from lti_core._lab.averaging.results.draws import AT_FIRST, AT_ZERO, UNKNOWN_STATE
from lti_core._lab.averaging.search import Sampler

ROWS, AHEAD = 40, 3000
SHAPE, RATE = (prior_for(ROWS)[f"variance {name}"] for name in ("shape", "rate"))
STARTS = [AT_FIRST, AT_ZERO, UNKNOWN_STATE]
FAMILY = Family(ROWS, [None], range(5), range(4), STARTS, unstable=None, deviations=True)


def tame_models(family, count):
    """Prior draws in which each rare part is common, and no size costs the oracle its digits."""
    rng = np.random.default_rng(0)
    counts, _ = family.draw(count, rng)
    rare = family.index("integrator", "feedthrough", "ramp", "random walk")
    counts[:, rare] = rng.random((count, len(rare))) < 0.4
    growing = np.array([[0, 0], [0, 0], [0, 0], [1, 0], [2, 0], [0, 1]])
    counts[:, family.index("unstable real", "unstable pair")] = rng.choice(growing, count)
    z = rng.uniform(-1.5, 0.4, (count, len(family.owners[0])))
    family.parts("scale", z)[:] = -1.3
    family.parts("pair", z)[:, :, 1] += 1  # so that responses die away within AHEAD rows
    return Models(counts, family.tidied(counts, z))


def named(values):
    """One model's parameters, as attributes."""
    return SimpleNamespace(**{key.replace(" ", "_"): values[key] for key in values.dtype.names})


def unstable_modes(v):
    """For each unstable state, its free response. A pair's are a cosine and a sine."""
    first, second = v.unstable_poles[:, None] ** np.arange(ROWS)
    return np.array([first.real, first.imag if first.imag.any() else second.real])[
        : v.unstable_order
    ]


def orthonormal(poles):
    """Rows of impulse responses that span the strictly proper systems with these poles."""
    pulse = signal.lfilter([1], np.poly(poles).real, signal.unit_impulse(AHEAD))
    return linalg.qr(linalg.toeplitz(np.r_[0, pulse[:-1]], np.zeros(len(poles))), mode="economic")[
        0
    ].T


def kautz(poles):
    """Each pair's own basis, behind the all-pass filters of the pairs before it."""
    a, responses = np.poly(poles[:2]).real, list(orthonormal(poles[:2]))
    while len(responses) < len(poles):
        responses.append(signal.lfilter(a[::-1], a, responses[-2]))
    return responses


def dense_columns(v, trace):
    """Each regressor times its prior size, from SciPy's filters, after a long rest."""
    before, time = trace.before[v.start, 0], np.arange(ROWS)
    u = np.interp(time - v.delay[0], np.r_[-1, time], np.r_[before, trace.u[:, 0]])

    def response(pulse, x, ahead):
        return ahead * pulse.sum() + np.convolve(pulse[:ROWS], x - ahead)[:ROWS]

    basis = orthonormal(v.poles[: v.order]) if v.order else []
    started = time < np.argmax(np.isfinite(trace.y))
    rate = v.integrator / max(np.cumsum(trace.u - before).std(), 1)
    columns = [v.offset + 0 * time, v.feedthrough[0] * u, v.ramp / ROWS * time]
    columns += [
        rate * np.r_[0, np.cumsum(u - before)[:-1]],
        rate * (v.start == UNKNOWN_STATE) * time,
    ]
    columns += [v.size * response(pulse, u, before) for pulse in basis]
    columns += [v.transient * response(pulse, 1.0 * started, 1.0) for pulse in basis]
    for size, pulse in zip(v.unmodelled.repeat(2), kautz(np.tile(v.basis_poles, 9)), strict=True):
        columns.append(size * response(pulse, u, before))
    gains = 1 / (1 - v.unstable_poles)
    gains = [gains[0].real, gains[0].imag if gains[0].imag else gains[1].real]
    for pole, mode, gain in zip(v.unstable_poles, unstable_modes(v), gains, strict=False):
        size = v.size * np.sqrt(abs(pole) ** 2 - 1)
        columns.append(size * (gain * before + np.convolve(np.r_[0, mode], u - before)[:ROWS]))
    return np.transpose(columns)


def dense_noise(v):
    """White noise, autoregressions of unit variance, a random walk, and unstable modes."""
    time = np.arange(ROWS)
    V = np.eye(ROWS) + v.random_walk * (ROWS + np.minimum.outer(time, time))
    shocks = 1 + v.random_walk
    parts = zip(
        [*v.noise_pairs, *v.noise_reals[:, None]], [*v.pair_powers, *v.real_powers], strict=True
    )
    for poles, power in parts:
        pulse = signal.lfilter([1], np.poly(poles).real, signal.unit_impulse(20 * AHEAD))
        V += (
            power
            * linalg.toeplitz([pulse[k:] @ pulse[: len(pulse) - k] for k in time])
            / (pulse @ pulse)
        )
        shocks += power / (pulse @ pulse)
    shocks *= v.start == UNKNOWN_STATE
    return V + shocks * (3 * v.scale) ** 2 * unstable_modes(v).T @ unstable_modes(v)


def setting(gaps):
    rng = np.random.default_rng(1)
    u, y = rng.normal(size=(2, ROWS))
    y[[0, 1, 17, 18] if gaps else []] = np.nan
    trace = Trace(u[:, None], y, np.array([[u[0]], [-0.3], [0.4]]))
    return Regression(FAMILY, [trace]), trace, tame_models(FAMILY, 40)


def dense_law(values, k, trace):
    """The regressors, and the noise's covariance over τ², on the rows that were seen."""
    v, seen = named(values[k]), np.isfinite(trace.y)
    V = dense_noise(v)[np.ix_(seen, seen)]
    V /= v.scale**2 * np.exp(np.linalg.slogdet(V)[1] / seen.sum())
    return dense_columns(v, trace)[seen], V, trace.y[seen]


@pytest.mark.parametrize("gaps", [False, True])
def test_the_evidence_is_the_dense_student_t(gaps):
    model, trace, models = setting(gaps)
    values, expected = FAMILY.values(*models), []
    assert {0, 1, 2} <= set(values["order"]) & set(values["noise order"])
    assert (values["delay"] % 1).any() and set(values["unstable order"]) == {0, 1, 2}
    for k in range(len(models.z)):
        X, V, y = dense_law(values, k, trace)
        shape = (X @ X.T + V) * RATE / SHAPE
        expected.append(stats.multivariate_t(shape=shape, df=2 * SHAPE).logpdf(y))
    assert_allclose(model.log_evidence(values), expected, atol=1e-3)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_floor_adds_the_mean_misfit_of_its_noise(gaps):
    _, trace, models = setting(gaps)
    values, expected, floor = FAMILY.values(*models), [], 0.7
    for k in range(len(models.z)):
        X, V, y = dense_law(values, k, trace)
        law = stats.multivariate_t(shape=X @ X.T + V, df=2 * SHAPE)
        # Stretched, y has the misfit that the noise would add to it on average.
        added = floor**2 * np.trace(np.linalg.inv(V)) / (y @ np.linalg.solve(law.shape, y))
        expected.append(law.logpdf(np.sqrt(1 + added) * y))
    model = Regression(FAMILY, [trace._replace(floor=floor)])
    assert_allclose(model.log_evidence(values), expected, atol=1e-3)


def test_records_share_the_plant_but_not_their_transients_or_noise():
    _, first, models = setting(gaps=True)
    u, y = np.random.default_rng(10).normal(size=(2, ROWS))
    second = Trace(u[:, None], y, np.array([[u[0]], [-0.3], [0.4]]))
    values, expected = FAMILY.values(*models), []
    values["integrator"] = 0
    seen = np.isfinite(both := np.r_[first.y, y])
    for k in range(len(models.z)):
        v = named(values[k])
        one, two = (dense_columns(v, trace) for trace in (first, second))
        own = np.isin(np.arange(one.shape[1]), 5 + v.order + np.arange(v.order))
        level = prior_for(ROWS)["record level size"] * (v.ramp > 0) * np.repeat([0, 1], ROWS)
        transients = linalg.block_diag(one[:, own], two[:, own])
        X = np.column_stack([np.vstack([one, two])[:, ~own], transients, level])[seen]
        V = linalg.block_diag(*[dense_noise(v)] * 2)[np.ix_(seen, seen)]
        V /= v.scale**2 * np.exp(np.linalg.slogdet(V)[1] / seen.sum())
        law = stats.multivariate_t(shape=X @ X.T + V, df=2 * SHAPE)
        expected.append(law.logpdf(both[seen]))
    assert_allclose(Regression(FAMILY, [first, second]).log_evidence(values), expected, atol=1e-3)


def test_the_evidence_depends_on_neither_a_models_company_nor_the_core():
    model, _, _ = setting(gaps=True)
    values = FAMILY.values(*tame_models(FAMILY, 131))
    alone = [model.log_evidence(values[[k]])[0] for k in range(131)]
    with Clock() as clock:
        assert_allclose(model.log_evidence(values, clock.share), alone, rtol=1e-10)


def test_an_input_without_emphasis_leaves_the_evidence_of_the_others():
    _, trace, models = setting(gaps=False)
    family = replace(FAMILY, delays=[None, None])
    one = FAMILY.values(*models)
    other = np.random.default_rng(8).normal(size=(ROWS, 1))
    both = Trace(np.hstack([other, trace.u]), trace.y, np.hstack([other[:3], trace.before]))
    two = one.copy()
    for name in ("delay", "feedthrough", "emphasis"):
        two[name] = np.roll(one[name], 1, axis=1)
    alone, beside = Regression(FAMILY, [trace]).log_evidence(one), Regression(family, [both])
    assert_allclose(beside.log_evidence(two), alone, atol=1e-6)
    two["emphasis"] = 1
    assert np.abs(beside.log_evidence(two) - alone).max() > 1


def test_completed_draws_have_the_dense_posterior_mean():
    model, trace, models = setting(gaps=False)
    values, rng = FAMILY.values(*models), np.random.default_rng(2)
    # The transient is not kept, so only models that begin at rest can be simulated whole.
    for k in np.flatnonzero(values["start"] != UNKNOWN_STATE)[:12]:
        copies = Models(*(np.repeat(part[[k]], 256, axis=0) for part in models))
        draws = completed(model, copies, Scaling(np.zeros(1), np.ones(1), 0.0, 1.0), rng)
        paths = draws.simulate(trace.u, trace.before[values["start"][k]], causal=bool(k % 2))
        paths += np.outer(draws.slope, np.arange(ROWS))
        X, V, y = dense_law(values, k, trace)
        gaps = paths - X @ X.T @ np.linalg.solve(X @ X.T + V, y)
        # A bounded response differs from the causal one by a free response.
        modes = unstable_modes(named(values[k]))[: 0 if k % 2 else 2]
        gaps -= gaps @ np.linalg.pinv(modes) @ modes
        assert (np.abs(gaps.mean(axis=0)) < 4.5 * stats.sem(gaps)).all()


@pytest.fixture(scope="module")
def draws():
    model, models = setting(gaps=False)[0], tame_models(FAMILY, 150)
    scaling = Scaling(np.zeros(1), np.full(1, 2.0), 5.0, 3.0)
    return completed(model, models, scaling, np.random.default_rng(3))


def test_the_responses_of_draws_agree_with_each_other(draws):
    draws, angles = draws.take(~draws.integrates & (draws.unstable == 0)), np.array([0, 0.1, 2.0])
    pulses = draws.markov_parameters(3 * AHEAD)[:, :, 0]
    spectra = pulses @ np.exp(-1j * np.outer(np.arange(3 * AHEAD), angles))
    assert_allclose(draws.frequency_response(angles)[:, :, 0], spectra, atol=1e-8)
    assert_allclose(draws.dc_gain()[:, 0], pulses.sum(axis=1), atol=1e-8)
    lags = draws.take((draws.order == 1) & (draws.remainder == 0) & (draws.D[:, 0] == 0))
    lags = lags.take(lags.A[:, 0, 0] > 0.1)
    assert len(lags.A)
    assert_allclose(lags.time_constant()[:, 0], -1 / np.log(lags.A[:, 0, 0]))


def test_the_watched_response_is_that_of_the_completed_draws():
    model, _, models = setting(gaps=False)
    values, scaling = FAMILY.values(*models), Scaling(np.zeros(1), np.ones(1), 0.0, 1.0)
    draws = completed(model, models, scaling, np.random.default_rng(0))
    weights = model.complete(values, np.random.default_rng(0)).weights
    expected = draws._replace(delay=0 * draws.delay).frequency_response(np.array([0.3]))[:, 0]
    assert_allclose(model.responses(values, weights, np.exp(0.3j)), expected)


def test_predictions_are_those_of_the_dense_gaussian(draws):
    rng = np.random.default_rng(4)
    errors = rng.normal(size=ROWS)
    errors[25] = np.nan
    for k in range(8):
        draw = draws.take([k])._replace(delay=np.zeros((1, 1)), reach=np.ones(1))
        F, Q, h, P, white, _ = (part[0] for part in disturbance(draw)[0])
        law = np.zeros((ROWS + 1, ROWS + 1))
        for s in range(ROWS + 1):
            law[s:, s] = [h @ np.linalg.matrix_power(F, lag) @ P @ h for lag in range(ROWS + 1 - s)]
            P = F @ P @ F.T + Q
        law += np.tril(law, -1).T + white * np.eye(ROWS + 1)

        def given(t, rows, law=law):
            rows = [row for row in rows if row not in (25, t)]
            weights = np.linalg.solve(law[np.ix_(rows, rows)], law[rows, t])
            return weights @ errors[rows], law[t, t] - weights @ law[rows, t]

        assert_allclose(np.array(predicted(draw, errors[None]))[:, 0, 30], given(30, range(30)))
        mean, variance = given(10, range(ROWS))
        found = np.array(left_out(draw, errors))[:, 10]
        assert_allclose(found, [errors[10] - mean, np.sqrt(variance)])
        mean, variance = given(ROWS, range(ROWS))
        ahead = continued(draw.take([0] * 500), np.tile(errors, (500, 1)), 1, rng)[:, 0]
        assert stats.kstest(ahead, "norm", (mean, np.sqrt(variance))).pvalue > 1e-4


def test_each_part_of_the_noise_is_stationary_with_unit_variance():
    noise = setting(gaps=False)[0].noise(FAMILY.values(*tame_models(FAMILY, 40)))
    steady = noise.P0.diagonal(0, 1, 2).max(axis=1) == 1
    assert steady.any()
    assert_allclose(
        (noise.F @ noise.P0 @ noise.F.mT + noise.Q)[steady], noise.P0[steady], atol=1e-12
    )


@pytest.mark.parametrize("inputs", [1, 2])
def test_the_moves_keep_the_prior(inputs):
    rng, family = np.random.default_rng(5), replace(FAMILY, delays=[None] * inputs)
    no_data = SimpleNamespace(family=family, log_evidence=lambda values, _: 0.0 * values["order"])
    with Clock() as clock, np.errstate(all="ignore"):
        sampler = Sampler(
            no_data,
            hints(family, setting(False)[1]._replace(u=rng.normal(size=(ROWS, inputs)))),
            rng,
            clock,
            1,
        )
        start = sampler.evaluated(family.draw(4000, rng))
        # The guides are far from the prior, so a wrong ratio would pull the chains their way.
        guides = start._replace(**tame_models(family, 900)._asdict())
        end = sampler.advanced(start, 4 * sampler.moves(guides))
    fresh = family.draw(40_000, rng)
    assert np.mean((start.counts != end.counts).any(axis=1)) > 0.8
    found, expected = (np.hstack([m.counts, m.z, m.z**2]) for m in (end, fresh))
    errors = expected.std(axis=0) * np.sqrt(1 / len(found) + 1 / len(expected))
    assert (np.abs(found.mean(axis=0) - expected.mean(axis=0)) <= 4 * errors).all()


def test_the_weight_of_a_pair_is_its_odds_against_two_real_poles():
    family = replace(FAMILY, orders=[2], integrator=False, unstable=False, favours_pairs=True)
    counts, _ = family.draw(10_000, np.random.default_rng(12))
    assert counts[:, family.index("pair")].mean() == pytest.approx(2 / 3, abs=0.02)


def test_tidying_sorts_the_parts_that_are_present_and_no_others():
    rng = np.random.default_rng(13)
    counts, z = FAMILY.draw(500, rng)
    z = rng.normal(size=z.shape)
    tidy = FAMILY.tidied(counts, z)
    for k, name in enumerate(FAMILY.kinds):
        for row, count in enumerate(counts[:, k]):
            given, found = (FAMILY.parts(name, x)[row].tolist() for x in (z, tidy))
            assert found[:count] == sorted(given[:count]) and not np.any(found[count:])


def test_a_callers_prior_replaces_ours():
    ours = replace(FAMILY, orders=[2], integrator=False, unstable=False, favours_pairs=True)
    models = ours.draw(100_000, np.random.default_rng(6))
    theirs = with_prior(ours, lti.priors.UniformStable(), 1)
    weights = np.exp(theirs.log_prior(*models) - ours.log_prior(*models))
    poles = ours.values(*models)["poles"][:, :2]
    # The stability triangle has probability 1; a third of it has real poles, and a0 averages 1/3.
    for value, expected in (
        (1, 1),
        (poles[:, 0].imag == 0, 1 / 3),
        (poles.prod(axis=1).real, 1 / 3),
    ):
        assert abs(np.mean(weights * value) - expected) < 4 * stats.sem(weights * value) < 0.1


def test_searches_that_disagree_or_chains_that_stick_do_not_converge():
    watched = np.random.default_rng(7).normal(size=(2, 8, 128, 3))
    assert sampling.agreement(watched).suffices()
    assert sampling.agreement(watched + np.array([0, 1])[:, None, None, None]).r_hat > 1.05
    assert sampling.agreement(watched + np.arange(8)[:, None, None] / 4).r_hat > 1.05
    assert sampling.agreement(watched[:, :1] + 0.01 * watched).bulk_ess < 300


def test_chains_that_stick_in_a_tail_do_not_converge():
    watched = np.random.default_rng(7).normal(size=(2, 8, 128, 1))
    watched[:, :, :6] += 10
    mixing = sampling.agreement(watched)
    assert mixing.r_hat < 1.01 and mixing.tail_ess < 400 < mixing.bulk_ess
    assert not mixing.suffices()


@pytest.mark.parametrize("kind", ["real", "unmodelled", "transient", "noise real"])
def test_a_trend_in_any_part_is_told_from_its_coming_and_going(kind):
    rng = np.random.default_rng(11)
    one, other = (FAMILY.draw(256, rng) for _ in range(2))
    assert not sampling._has_trend(FAMILY, one, other)
    fewer = Models(one.counts.copy(), one.z)
    fewer.counts[:30, FAMILY.index(kind)] = 0
    assert sampling._has_trend(FAMILY, one, fewer) and sampling._has_trend(FAMILY, fewer, one)


PREFILTER = np.array([1, -1.2, 0.7, -0.1])


@pytest.mark.parametrize("gaps", [False, True])
def test_with_a_prefilter_the_evidence_is_that_of_the_filtered_rows(gaps):
    _, trace, models = setting(gaps)
    values, expected = FAMILY.values(*models), []
    # The prefilter's own start leaves a free response, which only an unknown state takes up.
    values = values[values["unstable order"] == 0]
    used = np.isfinite(signal.lfilter(PREFILTER, 1, trace.y)) & (np.arange(ROWS) >= 3)
    passing = linalg.toeplitz(np.pad(PREFILTER, (0, ROWS - 4)), np.zeros(ROWS))[used]
    for k in range(len(values)):
        v = named(values[k])
        X, V = passing @ dense_columns(v, trace), dense_noise(v)[np.ix_(used, used)]
        V /= v.scale**2 * np.exp(np.linalg.slogdet(V)[1] / used.sum())
        law = stats.multivariate_t(shape=X @ X.T + V, df=2 * SHAPE)
        expected.append(law.logpdf(passing @ np.nan_to_num(trace.y)))
    model = Regression(FAMILY, [trace._replace(prefilter=PREFILTER)])
    assert_allclose(model.log_evidence(values), expected, atol=1e-3)


def test_noise_behind_a_prefilter_has_its_spectrum_divided_by_the_taps():
    model, _, models = setting(gaps=False)
    scaling = Scaling(np.zeros(1), np.ones(1), 0.0, 1.0)
    plain = completed(model, models, scaling, np.random.default_rng(0))

    def spectrum(draws, z):
        seen = draws.h[:, None] @ np.linalg.inv(z * np.eye(draws.h.shape[1]) - draws.F)
        return (seen @ draws.Q @ seen.conj().mT).real.ravel() + draws.white

    for z in np.exp([0.1j, 1j, 3j]):
        expected = spectrum(plain, z) / abs(np.polyval(PREFILTER, z)) ** 2
        assert_allclose(spectrum(behind_prefilter(plain, PREFILTER, 1.0), z), expected, rtol=1e-3)


@pytest.mark.parametrize(("step", "spread", "lost"), [(5, 0, 9), (100, 0, 18), (100, 20, 0)])
def test_the_first_rows_go_if_the_draws_agree_on_a_delay(step, spread, lost):
    u = 1.0 * (np.arange(300)[:, None] >= step)
    assert unforeseeable(9.0 + spread * np.arange(8)[:, None], u) == lost
