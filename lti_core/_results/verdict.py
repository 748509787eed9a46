"""The verdict on a posterior, and the checks on its sampler."""

import textwrap
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from lti_core._base.convergence import bulk_ess, r_hat
from lti_core._results import model_findings as _model_checks
from lti_core._results.residual_findings import residual_problems
from lti_core._systems.state_space import StateSpace
from lti_core.priors import PolePrior

if TYPE_CHECKING:
    from lti_core._results.posterior import Posterior

_R_HAT, _AMPLE_ESS, _LEAST_ESS = 1.01, 400, 100
_DIVERGENT_SHARE, _RIVAL_MASS = 0.001, 0.05


class FitWarning(UserWarning):
    """``fit`` finished, but its verdict found a problem."""


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """A verdict, and the sampler's figures behind it. Print it to read it."""

    problems: tuple[str, ...]
    """Each problem in plain words, with what to try next; causes come before their symptoms."""
    r_hat: float
    """The largest R-hat of any parameter."""
    ess: float
    """The smallest bulk effective sample size of any parameter."""
    divergences: int
    """How many draws ended in a divergence."""

    @property
    def ok(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    def __repr__(self) -> str:
        count = len(self.problems)
        verdict = f"{count or 'No'} problem{'' if count == 1 else 's'} found"
        figures = f"R-hat {self.r_hat:.3f}, ESS {self.ess:.0f}, divergences {self.divergences}"
        items = [
            textwrap.fill(problem, 88, initial_indent="- ", subsequent_indent="  ")
            for problem in self.problems
        ]
        return "\n".join([f"{verdict} ({figures}).", *items])


def diagnose(
    posterior: "Posterior", *, at_rest: bool = False, prior: PolePrior | None = None
) -> Diagnostics:
    """Run every check, in NumPy, so that nothing compiles.

    ``fit`` adds what its posterior does not show: whether the records began at rest, although
    ``P0`` is wide for the sake of new ones, and the prior on the poles.
    """
    if at_rest:
        parts = {**vars(posterior.systems), "P0": np.zeros(posterior.systems.P0.shape)}
        posterior = replace(posterior, systems=StateSpace.tree_unflatten(None, parts.values()))
    worst, least = _convergence(posterior, list(posterior.parameters.values()))
    divergences = int(np.sum(posterior.statistics["diverging"]))
    # Wild draws may overflow; each check then leaves them out.
    with np.errstate(all="ignore"):
        spare = _model_checks.has_spare_state(posterior)
        unsettled = _model_checks.stability(posterior, spare)
        causes = [
            *_model_checks.excitation(posterior),
            *unsettled,
            *([] if prior is None or unsettled else _model_checks.pole_prior(posterior, prior)),
            *([_model_checks.too_high(posterior.systems.order)] if spare else []),
            *residual_problems(posterior),
            *([] if unsettled else _model_checks.gain(posterior)),
        ]
        remedy = "If it persists once the above is mended, try" if causes else "Try"
        symptoms = _sampler_problems(posterior, worst, least, divergences, remedy)
    return Diagnostics((*causes, *symptoms), worst, least, divergences)


def _convergence(posterior: "Posterior", quantities: list[np.ndarray]) -> tuple[float, float]:
    draws = posterior.by_chain(np.hstack([np.reshape(q, (len(posterior), -1)) for q in quantities]))
    return float(r_hat(draws).max()), float(bulk_ess(draws).min())


def _r_hat_limit(chains: int, draws: int) -> float:
    """1.01, or what chance alone can give chains this short, if a quarter of their draws count."""
    freedom = 2 * chains - 1
    return max(_R_HAT, 1 + 4 * (stats.chi2.isf(0.001, freedom) / freedom - 1) / draws)


def _sampler_problems(
    posterior: "Posterior", worst: float, least: float, divergences: int, remedy: str
) -> list[str]:
    total, problems = len(posterior), []
    # In standard form the search finds many copies of one system, which are no rivals.
    standard = "A" in posterior.parameters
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
            ).format(*_convergence(posterior, [response]))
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
