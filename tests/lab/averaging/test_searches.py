"""The two searches, and the runs that follow."""

import itertools

import numpy as np
from numpy.testing import assert_array_equal
from plants import all_remainder
from scipy import signal

import lti_core as lti
from lti_core._base.convergence import Mixing
from lti_core._base.progress import Clock
from lti_core._lab.averaging import sampling, search
from lti_core._lab.averaging.family import Family
from lti_core._lab.averaging.hints import hints
from lti_core._lab.averaging.regression import Regression, Trace
from lti_core._lab.averaging.results.draws import AT_ZERO
from lti_core._lab.averaging.search import CHAINS, Sampler

ROWS = 400
CHOICES = {"drift": False, "integrator": False, "feedthrough": False}


def test_a_remainder_is_found_where_it_does_the_work_of_many_poles():
    rng = np.random.default_rng(0)
    u = rng.normal(size=ROWS)
    response = all_remainder(u, rng)
    y = response / response.std() + 0.05 * rng.normal(size=ROWS)
    options = {"delays": 0, "noise_orders": 0, "rest_input": 0, "progress": False}
    (draws,) = lti.identify(u, y, **options, **CHOICES).outputs
    assert draws.remainder.all() and draws.order.mean() < 2


def test_the_runs_begin_in_opposite_corners():
    # Under a slow wave, a ramp and coloured noise can pass for poles of the plant.
    rng = np.random.default_rng(0)
    u = np.sin(np.arange(200) / 15)
    noise = signal.lfilter([0.02], [1, -0.9], rng.normal(size=200))
    traces = [Trace(u[:, None], signal.lfilter([0, 0.05], [1, -0.95], u) + noise, np.zeros((3, 1)))]
    family = Family(200, [np.zeros(1)], range(9), range(3), [AT_ZERO])
    with Clock() as clock, np.errstate(all="ignore"):
        sampler = Sampler(Regression(family, traces), {}, rng, clock, 1)
        groups = search.search(sampler)
        runs = map(sampling._Run.begun, sampler.split(2), groups, search.WHITE)
        few, many = (family.stable_order(run.chains.counts).mean() for run in runs)
    with_ramp, without = (group.counts[:, family.index("ramp")].mean() for group in groups)
    assert with_ramp > without + 0.2
    assert many > few + 1


def scripted_runs(monkeypatch, gaps, others, trending=0):
    """For each of the other run's starts: both runs' last states, and how they converged.

    ``gaps`` gives, round by round, the R-hat of every quantity. So many rounds are ``trending``.
    """
    rng = np.random.default_rng(0)
    u, y = rng.normal(size=(2, 60))
    family = Family(60, [np.zeros(1)], range(3), [0], [AT_ZERO], **CHOICES)
    regression = Regression(family, [Trace(u[:, None], y, np.zeros((3, 1)))])
    verdicts = itertools.cycle(Mixing(gap, 1e3, 1e3) for gap in np.repeat(gaps, 3))
    trends = iter([True] * trending)
    monkeypatch.setattr(sampling, "_has_trend", lambda *_: next(trends, False))
    monkeypatch.setattr(sampling, "agreement", lambda _: next(verdicts))
    own = family.draw(CHAINS, rng)
    for _ in range(others):
        with Clock(1e6) as clock, np.errstate(all="ignore"):
            sampler = Sampler(regression, {}, np.random.default_rng(1), clock, 1)
            groups = [sampler.evaluated(models) for models in (own, family.draw(CHAINS, rng))]
            states, convergence = sampling._in_rounds(sampler, groups, np.zeros(1, bool))
        yield *np.split(states.z, 2), convergence


def test_until_they_agree_a_run_does_not_depend_on_the_other(monkeypatch):
    # Three rounds that disagree, so that the runs also search again.
    one, other = scripted_runs(monkeypatch, [2, 2, 2, 1], others=2)
    assert_array_equal(one[0], other[0])
    assert not np.array_equal(one[1], other[1])
    assert one[2].reached


def test_runs_that_roughly_agree_pool_their_proposals(monkeypatch):
    one, other = scripted_runs(monkeypatch, [2, 1.04, 1], others=2)
    assert not np.array_equal(one[0], other[0])
    assert one[2].reached


def test_runs_that_agree_only_after_pooling_have_not_converged(monkeypatch):
    monkeypatch.setattr(sampling, "_SHARE_ALONE", 0)
    ((*_, convergence),) = scripted_runs(monkeypatch, [2, 2, 1], others=1)
    assert convergence.mixing.suffices() and not convergence.reached


def test_runs_that_agree_go_on_while_they_drift_together(monkeypatch):
    (calm,), (drifting,) = (scripted_runs(monkeypatch, [1.008], 1, rounds) for rounds in (0, 3))
    assert len(drifting[0]) > 2 * len(calm[0]) and drifting[2].reached


def test_a_broad_peak_in_the_noise_is_found_from_its_hint():
    rng = np.random.default_rng(2)
    u, white, shocks = rng.normal(size=(3, 2000))
    peak = signal.lfilter([1], np.poly(0.9 * np.exp([2.8j, -2.8j])).real, shocks)
    trace = Trace(u[:, None], u + white + 0.6 * peak / peak.std(), np.zeros((3, 1)))
    family = Family(2000, [np.zeros(1)], [0], [0, 2], [AT_ZERO], **CHOICES | {"feedthrough": True})
    pair = family.index("noise pair")[0]
    with Clock() as clock, np.errstate(all="ignore"):
        sampler = Sampler(Regression(family, [trace]), hints(family, trace), rng, clock, 1)
        models = family.draw(2 * CHAINS, rng)
        start = sampler.evaluated(models).take(models.counts[:, pair] == 0)
        end = sampler.advanced(start.take(slice(CHAINS)), 10 * sampler.moves(start)[1:2])
    poles = family.values(*end.models)["noise pairs"][:, 0, 0]
    assert np.mean(np.abs(np.abs(np.angle(poles)) - 2.8) < 0.15) > 0.1
