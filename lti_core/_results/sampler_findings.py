"""Whether the sampler has explored the posterior."""

import numpy as np
from scipy import stats

from lti_core._base.convergence import bulk_ess, r_hat
from lti_core._results.draws import Draws

_R_HAT, _AMPLE_ESS, _LEAST_ESS = 1.01, 400, 100
_DIVERGENT_SHARE, _RIVAL_MASS = 0.001, 0.05


def convergence(posterior: Draws, quantities: list[np.ndarray]) -> tuple[float, float]:
    """The largest R-hat and the smallest bulk effective sample size among the quantities."""
    draws = posterior.by_chain(np.hstack([np.reshape(q, (len(posterior), -1)) for q in quantities]))
    # A sampled quantity that never moves is stuck.
    worst = r_hat(draws).max()
    return np.inf if np.isnan(worst) else float(worst), float(bulk_ess(draws).min())


def _r_hat_limit(chains: int, draws: int) -> float:
    """1.01, or what chance alone can give chains this short, if a quarter of their draws count."""
    freedom = 2 * chains - 1
    return max(_R_HAT, 1 + 4 * (stats.chi2.isf(0.001, freedom) / freedom - 1) / draws)


def sampler_problems(
    posterior: Draws, worst: float, least: float, divergences: int, remedy: str
) -> list[str]:
    """Rival modes, chains that disagree or are too short, and divergences."""
    total, problems = len(posterior), []
    # In standard form the search finds many copies of one system, which are no rivals.
    standard = not posterior.assumed.identifiable
    if posterior.rival_mass > _RIVAL_MASS and not standard:
        problems.append(
            "The posterior has rival modes: other models explain the data too, hold roughly "
            f"{posterior.rival_mass:.0%} of the probability, and were missed by some chains. "
            f"{remedy} a pole prior that says what you know, or more data."
        )
    limit = _r_hat_limit(posterior.chains, total // posterior.chains)
    if worst > limit or least < min(_AMPLE_ESS, total / 10):
        advice = f"{remedy} more warmup and more draws."
        if standard:
            response = posterior.markov_parameters(2 * posterior.systems.order + 1)[:, 1:]
            advice = (
                "In standard form many A, B and C are the same system, so chains need not agree "
                "on them; the impulse response has R-hat {:.3f} and ESS {:.0f}. "
                "Try a CanonicalModel."
            ).format(*convergence(posterior, [response]))
        problems.append(
            f"The chains have not converged: R-hat is {worst:.3f}, and {total} draws are worth "
            f"{least:.0f} independent ones. {advice}"
        )
    elif least < _LEAST_ESS:
        problems.append(
            f"There are too few draws to trust an interval or to judge convergence: {total} "
            f"draws are worth {least:.0f} independent ones. Raise draws."
        )
    if divergences > max(1, _DIVERGENT_SHARE * total):
        problems.append(
            f"{divergences} of {total} draws ended in a divergence, so the sampler may have "
            f"missed a narrow part of the posterior. {remedy} target_accept=0.99."
        )
    return problems
