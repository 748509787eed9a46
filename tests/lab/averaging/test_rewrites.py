"""The moves that write one behaviour with other parts, each by itself."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lti_core._base.progress import Clock
from lti_core._lab.averaging import prior
from lti_core._lab.averaging.family import Family, Models, coefficients
from lti_core._lab.averaging.moves import exchange, regroup, reopen, transfer
from lti_core._lab.averaging.regression import Regression, Trace
from lti_core._lab.averaging.results.draws import AT_FIRST, AT_ZERO, UNKNOWN_STATE
from lti_core._lab.averaging.search import Sampler

ROWS = 40
FAMILY = Family(ROWS, [None], range(2, 6), range(4), [AT_FIRST, AT_ZERO, UNKNOWN_STATE])


@pytest.fixture(autouse=True)
def quiet():
    """As in a run, where an impossible proposal is NaN until it is refused."""
    with np.errstate(all="ignore"):
        yield


def test_poles_lead_back_to_their_shares():
    shares = np.random.default_rng(0).uniform(0.01, 0.99, (500, 2))
    poles = np.column_stack(prior.pair_poles(FAMILY.prior, *shares.T))
    assert_allclose(prior.pair_cdf(FAMILY.prior, poles), shares)
    positive = shares[shares > 0.1]
    assert_allclose(prior.real_cdf(FAMILY.prior, prior.real_pole(FAMILY.prior, positive)), positive)


def test_regrouping_changes_neither_the_plant_nor_its_evidence():
    rng = np.random.default_rng(1)
    models = FAMILY.draw(600, rng)
    # So that no size costs the evidence its digits.
    FAMILY.parts("scale", models.z)[:] = -1.3
    counts, z, _ = regroup(FAMILY, models, rng)
    gained = (counts - models.counts)[:, FAMILY.index("pair")[0]]
    assert set(gained) == {-1, 0, 1}
    before, after = FAMILY.values(*models), FAMILY.values(counts, z)
    assert_allclose(coefficients(after["poles"]), coefficients(before["poles"]), atol=1e-10)
    u, y = rng.normal(size=(2, ROWS))
    model = Regression(FAMILY, [Trace(u[:, None], y, np.array([[u[0]], [0], [0.4]]))])
    assert_allclose(model.log_evidence(after), model.log_evidence(before), atol=1e-3)


@pytest.mark.parametrize("move", [regroup, reopen, transfer])
def test_under_the_prior_as_many_chains_go_as_return(move):
    rng = np.random.default_rng(2)
    no_data = SimpleNamespace(family=FAMILY, log_evidence=lambda values, _: 0.0 * values["order"])
    with Clock() as clock:
        sampler = Sampler(no_data, {}, rng, clock, 1)
        start = sampler.evaluated(FAMILY.draw(30_000, rng))
        end = sampler.advanced(start, [partial(move, FAMILY)])
    assert (start.counts != end.counts).any(axis=1).sum() > 500
    change = np.subtract(*(np.hstack([w.counts, w.z, w.z**2]) for w in (end, start)))
    assert (np.abs(change.sum(axis=0)) <= 4 * np.linalg.norm(change, axis=0)).all()


def test_an_exchange_swaps_two_delays_and_is_its_own_reverse():
    family = Family(ROWS, [None] * 3, [1], [0], [AT_FIRST], collinear=True)
    models = family.draw(300, np.random.default_rng(3))
    counts, z, ratio = exchange(family, models, np.random.default_rng(4))
    before, after = (family.values(*own)["delay"][:, :3] for own in (models, (counts, z)))
    assert set((before != after).sum(axis=1)) == {0, 2} and not ratio.any()
    assert_allclose(np.sort(after), np.sort(before))
    back = exchange(family, Models(counts, z), np.random.default_rng(4))
    assert np.array_equal(back[0], models.counts) and np.array_equal(back[1], models.z)
