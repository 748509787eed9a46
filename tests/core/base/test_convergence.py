import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from lti_core._base import convergence

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def chains(memory, draws=2000):
    noise = np.random.default_rng(0).normal(size=(4, draws, 2))
    return np.exp(signal.lfilter([1], [1, -memory], noise, axis=1))


@pytest.mark.parametrize("memory", [0.0, 0.8, -0.3])
def test_tail_ess_agrees_with_arviz(memory):
    import arviz as az

    draws = chains(memory)
    expected = [az.ess(draws[..., k], method="tail") for k in range(2)]
    # The two cut the sum of autocorrelations off in slightly different ways.
    assert_allclose(convergence.tail_ess(draws), expected, rtol=0.03)


@pytest.mark.parametrize("length", [200, 201])
def test_tied_draws_share_their_rank_as_in_scipy_and_arviz(length):
    import arviz as az

    draws = np.round(chains(0.5, length))
    halves = np.concatenate([draws[:, :100], draws[:, -100:]])
    ranks = stats.rankdata(halves.reshape(800, 2), axis=0).reshape(halves.shape)
    assert_allclose(convergence._normal_scores(draws), stats.norm.ppf((ranks - 3 / 8) / 800.25))
    assert_allclose(convergence.r_hat(draws), [az.rhat(draws[..., k]) for k in range(2)])


def test_a_nan_spoils_only_its_own_quantity():
    clean, draws = chains(0.5, 200), chains(0.5, 200)
    draws[1, 7, 0] = np.nan
    assert_allclose(convergence.r_hat(draws), [np.nan, convergence.r_hat(clean)[1]])
    assert_allclose(convergence.bulk_ess(draws), [0, convergence.bulk_ess(clean)[1]])
    assert_allclose(convergence.tail_ess(draws), [0, convergence.tail_ess(clean)[1]])
