"""How often a default fit converges: ``python -m benchmarks.convergence``.

The bank holds seeded records of the kinds that trouble a sampler. Each result is appended to the
file as it comes, so a stopped run resumes.
"""

import argparse
import json
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpyro.distributions import Normal
from scipy import signal

import lti_core as lti
from benchmarks import report
from lti_core._base.convergence import mixing

PATH, SIZE = report.RESULTS / "convergence.jsonl", 200
PRIORS = {
    "UniformStable": lti.priors.UniformStable(),
    "RealPoles": lti.priors.RealPoles(),
    "Polar": lti.priors.Polar(),
    "TimeConstants": lti.priors.TimeConstants(0.5, 1000),
    "Damping": lti.priors.Damping((0.02, 1.0), (0.002, 3.0)),
    "Mixture": lti.priors.Mixture(),
    "Coefficients": lti.priors.Coefficients(Normal(0.0, 3.0)),
}
# The default prior gets a third of the records.
_TURNS = [*PRIORS, "UniformStable", "UniformStable"]


class Entry(NamedTuple):
    """One record, and how it is fitted."""

    u: np.ndarray
    y: np.ndarray
    order: int
    options: dict[str, Any]
    labels: dict[str, Any]


def entry(index: int) -> Entry:
    """A plant that the prior allows, whose last mode is weak in half of the cases."""
    rng, prior = np.random.default_rng([12, index]), _TURNS[index % len(_TURNS)]
    order, spare, rows = 1 + index % 4, int(rng.integers(4)), int(rng.choice([300, 600, 1000]))
    stepped, weak, slowest = rng.random() < 0.5, rng.random() < 0.5, rng.choice([10, 50, 300])
    pairs = int(rng.integers(order // 2 + 1))
    pairs = {"RealPoles": 0, "TimeConstants": 0, "Polar": order // 2, "Damping": order // 2}.get(
        prior, pairs
    )
    times = np.sort(np.exp(rng.uniform(0, np.log(slowest), order - pairs)))[::-1]
    times[0] = slowest
    angles = np.where(rng.permutation(len(times)) < pairs, rng.uniform(0.1, 2.5, len(times)), 0)
    u = np.repeat(rng.normal(size=rows), rows // 12 if stepped else 1)[:rows]
    modes = []
    for pole in np.exp(-1 / times + 1j * angles):
        response = (signal.lfilter([0, 1], [1, -pole], u) * np.exp(2j * np.pi * rng.random())).real
        modes.append(response / response.std())
    sizes = np.r_[np.ones(len(modes) - 1), 0.05 if weak and len(modes) > 1 else 1.0]
    noise = signal.lfilter([1], [1, -rng.choice([0, 0.7])], rng.normal(size=rows))
    y = sizes @ modes + rng.choice([0.02, 0.1, 0.3]) * noise / noise.std()
    kind = "output-error" if rng.random() < 0.2 and prior != "Coefficients" else "innovations"
    labels = {"true_order": order, "spare": spare, "prior": prior, "noise": kind, "rows": rows}
    labels |= {"steps": bool(stepped), "slowest": int(slowest)}
    return Entry(u, y, order + spare, {"prior": PRIORS[prior], "noise": kind}, labels)


def quality(posterior: lti.Posterior) -> dict[str, Any]:
    """The worst figures over all parameters, and whether they and the verdict show convergence."""
    values = np.hstack([part.reshape(len(posterior), -1) for part in posterior.parameters.values()])
    found = chain_quality(posterior.by_chain(values))
    complaints = ("The chains", "divergence", "several modes", "too few draws")
    warned = any(words in " ".join(posterior.diagnostics.problems) for words in complaints)
    return found | {"converged": found["converged"] and not warned}


def chain_quality(draws: np.ndarray) -> dict[str, Any]:
    """The same for draws ``(chain, draw, parameter)`` from any sampler."""
    found = mixing(draws)
    least = min(found.bulk_ess, found.tail_ess)
    return {"r_hat": round(found.r_hat, 4), "ess": round(least), "converged": found.suffices()}


def measure(index: int) -> dict[str, Any]:
    """One line of the results. A fit that raises an error counts as not converged."""
    u, y, order, options, labels = entry(index)
    try:
        with warnings.catch_warnings(action="ignore", category=lti.FitWarning):
            posterior = lti.fit(u, y, order, progress=False, **options)
    except ValueError as error:
        return {"index": index, **labels, "converged": False, "error": str(error)}
    return {"index": index, **labels, **quality(posterior), "evaluations": posterior.gradients}


def main() -> None:
    """Fit the records that the file lacks."""
    parser = argparse.ArgumentParser("python -m benchmarks.convergence", description=__doc__)
    parser.add_argument("--restart", action="store_true", help="first delete the stored results")
    if parser.parse_args().restart:
        PATH.unlink(missing_ok=True)
    done = PATH.read_text().splitlines() if PATH.exists() else []
    for index in range(len(done), SIZE):
        line = json.dumps(measure(index))
        with PATH.open("a") as file:
            print(line, file=file)
        print(line, flush=True)
    report.write()


if __name__ == "__main__":
    main()
