"""The calibration's truths must come from the model that it fits."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from oracles import dense_log_likelihood
from scipy import stats

import lti_core as lti
from lti_studies import calibration


@pytest.mark.parametrize("case", ["order_3", "gaps", "two_outputs"])
def test_the_true_likelihood_is_the_models_own(case):
    model, truth, u, y = calibration.simulate(case, 0)
    assert np.isnan(y).any() == (case == "gaps")
    A, B, C, K = (
        (truth["F"], truth["B"], np.eye(2), truth["K"]) if "F" in truth else observer_form(truth)
    )
    root = np.diag(truth["Gamma_scale"])
    root[1:, 0] = truth.get("Gamma_lower", 0)
    Gamma, x0 = root @ root.T, truth.get("x0", np.zeros(2))
    system = lti.StateSpace(
        A, B, C, Sigma=K @ Gamma @ K.T, Gamma=Gamma, P0=model.P0, Omega=K @ Gamma
    )
    free = np.array([C @ np.linalg.matrix_power(A, t) @ x0 for t in range(len(y))])
    expected = dense_log_likelihood(system, u, y - truth["offset"] - free)
    assert truth["log_likelihood"] == pytest.approx(expected, rel=1e-6)


def observer_form(truth):
    system = lti.from_coefficients(truth["a"], truth["b"], form="observer")
    return *map(np.asarray, (system.A, system.B, system.C)), (truth["c"] - truth["a"])[:, None]


def test_the_true_dynamics_of_two_outputs_follow_the_models_prior_on_stable_predictors():
    rng = np.random.default_rng(0)
    truths = [calibration._two_outputs(rng)[0] for _ in range(500)]
    ours = np.array([np.r_[truth["F"].ravel(), truth["K"].ravel()] for truth in truths])
    model = calibration.simulate("two_outputs", 0)[0]

    def draw(key):
        sites = handlers.trace(handlers.seed(model, key)).get_trace()
        return sites["F"]["value"], sites["K"]["value"]

    with jax.numpy_rank_promotion("allow"):
        F, K = map(np.asarray, jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 20_000)))
    stable = np.abs(np.linalg.eigvals(F - K)).max(axis=1) < 1
    theirs = np.hstack([F.reshape(-1, 4), K.reshape(-1, 4)])[stable]
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 1e-3
