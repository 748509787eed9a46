"""A verdict: the findings on a model and its residuals, and then those on its sampler."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lti_core._base.convergence import RIVAL_MASS, Mixing, thresholds, too_many_divergences

_LEAST_ESS, _MOST_NAMED = 100, 8
_NOT_CONVERGED, _IN_DOUBT = "The chains have not converged", "The chains may not have converged"


class FitWarning(UserWarning):
    """A fit finished, but its verdict found a problem."""


class Finding(NamedTuple):
    """A problem if it is ``serious``, and otherwise a note."""

    kind: str
    """A label for programs, such as ``"clipping"``."""
    text: str
    """What was found, and what to try."""
    serious: bool = True


class Sampling(NamedTuple):
    mixing: Mixing
    chains: int
    total: int
    """The number of draws in all chains together."""
    divergences: int = 0
    rival_mass: float = 0.0
    stopped_after: float | None = None
    """The time budget in seconds, if the run used it up."""
    invariant: Mixing | None = None
    """For a model that is not identifiable, the mixing of its impulse response."""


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
    notes: tuple[str, ...] = ()
    """Findings that leave the intervals valid. They raise no warning, and ``ok`` ignores them."""

    @property
    def ok(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    @property
    def _sentences(self) -> list[str]:
        return [*self.problems, *(f"Note: {note}" for note in self.notes)]

    @property
    def _unconverged(self) -> list[str]:
        """The problems that deny convergence. A saved verdict keeps only their words."""
        return [text for text in self.problems if text.startswith((_NOT_CONVERGED, _IN_DOUBT))]

    def _figures(self, by_nuts: bool = False) -> str:
        """Only NUTS can diverge, so of any other sampler a count of zero says nothing."""
        figures = f"R-hat {self.r_hat:.3f}, ESS {self.ess:.0f}"
        if by_nuts or self.divergences:
            figures += f", divergences {self.divergences}"
        return figures

    @property
    def _bullets(self) -> list[str]:
        wrapper = textwrap.TextWrapper(88, initial_indent="- ", subsequent_indent="  ")
        return [wrapper.fill(text) for text in self._sentences]

    def __repr__(self) -> str:
        count = len(self.problems)
        verdict = f"{count or 'No'} problem{'' if count == 1 else 's'} found"
        return "\n".join([f"{verdict} ({self._figures()}).", *self._bullets])


def verdict(findings: Sequence[Finding], sampling: Sampling) -> Diagnostics:
    """These findings, followed by the sampler's, which are often their symptoms."""
    causes = [finding.text for finding in findings if finding.serious]
    notes = tuple(finding.text for finding in findings if not finding.serious)
    remedy = "If it persists once the above is fixed, try" if causes else "Try"
    problems = (*causes, *_sampler_problems(sampling, remedy))
    r_hat, bulk_ess, _ = sampling.mixing
    return Diagnostics(problems, r_hat, bulk_ess, sampling.divergences, notes)


def any_serious(findings: Sequence[Finding]) -> bool:
    return any(finding.serious for finding in findings)


def _sampler_problems(sampling: Sampling, remedy: str) -> list[str]:
    problems = []
    # In standard form the search finds many copies of one system, which do not count.
    if sampling.rival_mass > RIVAL_MASS and sampling.invariant is None:
        problems.append(
            "The posterior has several modes: other models explain the data too, hold roughly "
            f"{sampling.rival_mass:.0%} of the probability, and were missed by some chains. "
            f"{remedy} a pole prior that says what you know, or more data."
        )
    if text := _mixing_problem(sampling, remedy):
        problems.append(text)
    if too_many_divergences(sampling.divergences, sampling.total):
        problems.append(
            f"{sampling.divergences} of {sampling.total} draws ended in a divergence, so the "
            f"sampler may have missed a narrow part of the posterior. {remedy} target_accept=0.99."
        )
    return problems


def _mixing_problem(sampling: Sampling, remedy: str) -> str | None:
    (r_hat, bulk_ess, tail_ess), total = sampling.mixing, sampling.total
    limit, ample = thresholds(sampling.chains, total // sampling.chains)
    mixed = sampling.mixing.suffices(limit, ample)
    figures = f"R-hat is {r_hat:.3f}, and {total} draws are worth {bulk_ess:.0f} independent ones"
    if sampling.stopped_after is not None:
        return (
            f"{_IN_DOUBT if mixed else _NOT_CONVERGED}: the sampler needed more than its budget of "
            f"{sampling.stopped_after:g} seconds. {figures}. {remedy} a larger max_seconds."
        )
    if r_hat > limit or bulk_ess < ample:
        advice = f"{remedy} more warmup and more draws."
        if invariant := sampling.invariant:
            advice = (
                "In standard form many A, B and C are the same system, so chains need not agree "
                f"on them; the impulse response has R-hat {invariant.r_hat:.3f} and ESS "
                f"{invariant.bulk_ess:.0f}. Try a CanonicalModel."
            )
        return f"{_NOT_CONVERGED}: {figures}. {advice}"
    if bulk_ess < _LEAST_ESS:
        return (
            f"There are too few draws to trust an interval or to judge convergence: {total} "
            f"draws are worth {bulk_ess:.0f} independent ones. Raise draws."
        )
    if not mixed:
        return (
            f"The chains have seldom been to the tails: for the ends of an interval, {total} "
            f"draws are worth {tail_ess:.0f} independent ones. {remedy} more draws."
        )
    return None


def percent(share: float) -> str:
    """A share of a variance, in words that never claim all of it."""
    return f"{100 * share:.2g}%" if share < 0.99 else "nearly all"


def name_rows(masks: list[np.ndarray], join: int = 1) -> str:
    """The marked samples of each record, counted from 0. Those within ``join`` make one stretch."""
    names = []
    for k, mask in enumerate(masks):
        rows = np.flatnonzero(mask)
        where = f" of record {k}" if len(masks) > 1 else ""
        for run in np.split(rows, np.flatnonzero(np.diff(rows) > join) + 1) if len(rows) else ():
            names.append(f"{run[0]} to {run[-1]}{where}" if len(run) > 1 else f"{run[0]}{where}")
    noun = "samples" if sum(map(np.sum, masks)) > 1 else "sample"
    more = f" and {len(names) - _MOST_NAMED} more places" if len(names) > _MOST_NAMED else ""
    return f"{noun} {', '.join(names[:_MOST_NAMED])}{more}"
