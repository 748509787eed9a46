"""The far tails of a default run, against those of a longer one with another seed.

Run `python -m benchmarks.tails`, which takes about five minutes of CPU.
"""

import json
import warnings
from contextlib import suppress
from typing import Any
from unittest import mock

import numpy as np

import lti_core as lti
from benchmarks import hard, report
from benchmarks.crossed import record
from lti_core._posterior.result import Result
from lti_core.design import _pid_nyquist as nyquist

# Lags, an inverse response and a resonance, each under two of random inputs, steps and one step.
SEEDS = (0, 2, 5, 6, 11, 12)


def compared(usual: Result, long: Result) -> dict[str, float]:
    """The long run's share beyond the usual run's 99 % interval, and unstable under its PI."""
    low, high = np.quantile(usual.dc_gain(), [0.005, 0.995], method="nearest")
    found = {"gain": float(np.mean((long.dc_gain() < low) | (long.dc_gain() > high)))}
    with suppress(ValueError):  # a refusal
        law = lti.design.pid(usual)
        curves = nyquist.curves(long._thinned(5000)._plants(0))
        peaks = nyquist.margins(nyquist.Settings(law.Kc, law.Ti, law.Td).loop(curves))[0]
        found["unstable"] = float(np.isinf(peaks).mean())
    return found


def identified(u: np.ndarray, y: np.ndarray) -> dict[str, float]:
    usual = lti.identify(u, y, progress=False)
    with (
        mock.patch("lti_core._lab.averaging.sampling._FIRST_CYCLES", 50),
        mock.patch("lti_core._lab.averaging.identify._DRAWS", 10_000),
    ):
        long = lti.identify(u, y, seed=1, progress=False, max_seconds=900)
    return compared(usual, long) | {"length": long.evaluations / usual.evaluations}


def fitted(u: np.ndarray, y: np.ndarray) -> dict[str, float]:
    options: dict[str, Any] = {"order": 2, "progress": False}
    usual, long = lti.fit(u, y, **options), lti.fit(u, y, draws=10_000, seed=1, **options)
    return compared(usual, long) | {"length": long.gradients / usual.gradients}


def main() -> None:
    """Compare on each record, and store the shares."""
    furnace = lti.datasets.gas_furnace()
    records = [*((case.u, case.y) for case in map(record, SEEDS)), (furnace.u, furnace.y)]
    with warnings.catch_warnings(action="ignore", category=lti.FitWarning):
        found = {"identify": [identified(u, y) for u, y in records]}
        found["fit"] = [fitted(u, y) for u, y in [*hard.records().values(), *records[:3]]]
    (report.RESULTS / "tails.json").write_text(json.dumps(found, indent=2) + "\n")
    report.write()


if __name__ == "__main__":
    main()
