"""The far tails of a default `identify`, against those of a far longer run with another seed.

Run `python -m benchmarks.tails`, which takes about ten minutes of CPU.
"""

import json
import warnings
from contextlib import suppress
from typing import Any
from unittest import mock

import numpy as np

import lti_core as lti
from benchmarks import report
from benchmarks.crossed import record
from lti_core.design import _pid_nyquist as nyquist

# Lags, an inverse response and a resonance, under random inputs, steps and one step.
SEEDS = [seed for seed in range(15) if seed % 5 < 3]
_LONG = {"sampling._FIRST_CYCLES": 60, "identify._DRAWS": 20_000}


def compared(u: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    """The shares of the long run's draws beyond the usual run's intervals, and unstable under its PI."""
    usual = lti.identify(u, y, progress=False)
    patches = [
        mock.patch(f"lti_core._lab.averaging.{name}", value) for name, value in _LONG.items()
    ]
    with patches[0], patches[1]:
        long = lti.identify(u, y, seed=1, progress=False, max_seconds=900)
    found: dict[str, Any] = {"length": long.evaluations / usual.evaluations}
    for name in ("gain", "dead time"):
        ours, theirs = (own._rows[name][0] for own in (usual, long))
        low, high = np.quantile(ours, [0.005, 0.995], method="nearest")
        found[name] = float(np.mean((theirs < low) | (theirs > high)))
    with suppress(ValueError):  # a refusal
        law = lti.design.pid(usual)
        loop = nyquist.Settings(law.Kc, law.Ti, law.Td).loop(
            nyquist.curves(long._thinned(4000)._plants(0))
        )
        found["unstable"] = float(np.isinf(nyquist.margins(loop)[0]).mean())
    return found


def main() -> None:
    """Compare on each record, and store the shares."""
    furnace = lti.datasets.gas_furnace()
    records = [*((case.u, case.y) for case in map(record, SEEDS)), (furnace.u, furnace.y)]
    with warnings.catch_warnings(action="ignore", category=lti.FitWarning):
        rows = [compared(u, y) for u, y in records]
    (report.RESULTS / "tails.json").write_text(json.dumps(rows, indent=2) + "\n")
    print(report.write())


if __name__ == "__main__":
    main()
