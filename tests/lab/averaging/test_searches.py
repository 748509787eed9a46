"""The search that tries a remainder in place of many poles, and the runs that follow."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from plants import all_remainder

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


def many_poles_and_their_rival(u, response, rng):
    """The family, the better of two searches without a remainder, and the third search."""
    y = response / response.std() + 0.05 * rng.normal(size=ROWS)
    traces = [Trace(u[:, None], y, np.zeros((3, 1)))]
    poles_only, family = (
        Family(ROWS, [np.zeros(1)], range(9), [0], [AT_ZERO], unmodelled=remainder, **CHOICES)
        for remainder in (False, None)
    )
    with Clock() as clock, np.errstate(all="ignore"):
        sampler = Sampler(Regression(family, traces), hints(family, traces[0]), rng, clock, 1)
        best = max(search.search(sampler.under(poles_only)), key=lambda group: group.height)
        many = sampler.evaluated(best.models)
        assert family.stable_order(many.counts).mean() > 5
        return family, many, search.found(sampler, 2)


@pytest.mark.parametrize("seed", range(2))
def test_a_remainder_is_found_where_it_does_the_work_of_many_poles(seed):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=ROWS)
    family, many, lean = many_poles_and_their_rival(u, all_remainder(u, rng), rng)
    assert family.stable_order(lean.counts).mean() < 2
    assert np.median(lean.log_evidence) > np.median(many.log_evidence)


def test_a_run_does_not_depend_on_the_other(monkeypatch):
    rng = np.random.default_rng(0)
    u, y = rng.normal(size=(2, 60))
    family = Family(60, [np.zeros(1)], range(3), [0], [AT_ZERO], **CHOICES)
    regression = Regression(family, [Trace(u[:, None], y, np.zeros((3, 1)))])
    # Three rounds that disagree, so that the runs also search again, and then one that agrees.
    verdicts = itertools.cycle([Mixing(2, 1e3, 1e3)] * 6 + [Mixing(1, 1e3, 1e3)] * 2)
    monkeypatch.setattr(sampling, "_shedding", lambda *_: False)
    monkeypatch.setattr(sampling, "agreement", lambda _: next(verdicts))
    own, *others = (family.draw(CHAINS, rng) for _ in range(3))
    halves = []
    for other in others:
        with Clock() as clock, np.errstate(all="ignore"):
            sampler = Sampler(regression, {}, np.random.default_rng(1), clock, 1)
            groups = [sampler.evaluated(models) for models in (own, other)]
            halves.append(np.split(sampling._in_rounds(sampler, groups, np.zeros(1, bool))[0].z, 2))
    assert_array_equal(halves[0][0], halves[1][0])
    assert not np.array_equal(halves[0][1], halves[1][1])
