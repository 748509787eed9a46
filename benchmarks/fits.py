"""Whole fits, warm and in a new process."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import lti_core as lti
from benchmarks.cases import Case, make_case
from benchmarks.convergence import chain_quality, quality
from benchmarks.timing import Spread, race, seconds, spread

TURNS = 5
_UNCACHED = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
_IMPORTS = "import jax, numpyro, pandas, scipy.stats"
_FURNACE = """
import lti_core as lti
record = lti.datasets.gas_furnace()
print(lti.fit(record.u, record.y, order=2, delay=2, dt=record.dt))
"""
_NEW_PROCESS = """
import json, resource, sys
import numpy as np
import lti_core as lti
posterior = lti.fit(*np.load(sys.argv[1]), 2, progress=False)
unit = 1 if sys.platform == "darwin" else 1024
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
from lti_core._posterior.diagnosis import sampling_of
r_hat, *sizes = sampling_of(posterior)[0]
print(json.dumps({"peak_bytes": peak, "r_hat": r_hat, "ess": min(sizes)}))
"""


def first_fit(length: int) -> dict[str, float]:
    """A default order-2 fit from the start of a new Python, with no compilation cache."""
    case = make_case(2, length)
    # A child inherits the peak memory of the process that forks it, so a shell forks this one.
    command = ["sh", "-c", '"$@"; exit $?', "sh", sys.executable, "-c", _NEW_PROCESS]
    with tempfile.TemporaryDirectory() as folder:
        command.append(os.path.join(folder, "record.npy"))
        np.save(command[-1], [case.u, case.y])
        elapsed, output = seconds(lambda: subprocess.check_output(command, env=_UNCACHED))
    return {"seconds": elapsed, **json.loads(output)}


def first_furnace() -> dict[str, Spread]:
    """A new Python that fits the gas furnace, in turns with one that only imports."""

    def process(code: str) -> Callable[[], Any]:
        return lambda: subprocess.check_output([sys.executable, "-c", code], env=_UNCACHED)

    return race({"fit": process(_FURNACE), "imports": process(_IMPORTS)}, rounds=5)


def selection() -> dict[str, Any]:
    """``select_order`` over 6 orders and 10 delays, for a plant of order 2 and delay 3."""
    case = make_case(2, 503)
    u, y = case.u[3:], case.y[:-3]
    elapsed, table = seconds(lambda: lti.select_order(u, y, range(1, 7), range(10), progress=False))
    best = {"order": int(table["order"][0]), "delay": int(table["delay"][0])}
    return {"seconds": elapsed, **best, "careful": int(table["reliable"].sum())}


def _timed_fit(u: np.ndarray, y: np.ndarray, order: int, seed: int) -> dict[str, Any]:
    """One default call, search and verdict included."""
    with warnings.catch_warnings(action="ignore", category=lti.FitWarning):
        elapsed, found = seconds(lambda: lti.fit(u, y, order, seed=seed, progress=False))
    return {"seconds": elapsed, **quality(found)}


def _with_gap(y: np.ndarray) -> np.ndarray:
    y = y.copy()
    y[-100:-90] = np.nan
    return y


def easy_fits(case: Case, stan: Callable[[], tuple[float, np.ndarray, int]]) -> dict[str, Any]:
    """Once compiled: three seeds of ours for each run of Stan's, in turns."""
    outputs = {"warm": case.y, "gap": _with_gap(case.y)}
    runs: dict[str, list[dict[str, Any]]] = {"warm": [], "gap": [], "stan": []}
    for y in outputs.values():
        _timed_fit(case.u, y, 2, 0)
    for turn in range(TURNS):
        for name, y in outputs.items():
            runs[name] += [_timed_fit(case.u, y, 2, 3 * turn + k) for k in range(3)]
        elapsed, draws, _ = stan()
        runs["stan"].append({"seconds": elapsed, **chain_quality(draws)})
    return {
        name: {
            "seconds": spread([run["seconds"] for run in own]),
            "ess_per_second": spread([run["ess"] / run["seconds"] for run in own]),
        }
        for name, own in runs.items()
    }


def slowest_fit(u: np.ndarray, y: np.ndarray, order: int) -> dict[str, Any]:
    """The slowest of three seeds, once compiled. It counts as converged only if all did."""
    _timed_fit(u, y, order, 0)
    runs = [_timed_fit(u, y, order, seed) for seed in (1, 2, 3)]
    converged = all(run["converged"] for run in runs)
    return max(runs, key=lambda run: run["seconds"]) | {"converged": converged}


def sizes() -> dict[str, Any]:
    """Longer records, higher orders and more channels."""
    orders = {}
    for order, channels in ((4, 1), (6, 1), (10, 1), (4, 2), (6, 3)):
        case = make_case(order, 1000, channels)
        label = f"{order}, with {channels} inputs and {channels} outputs" if channels > 1 else order
        orders[label] = slowest_fit(case.u, case.y, order)
    case = make_case(6, 1000)
    orders["6, with a gap of 10 samples"] = slowest_fit(case.u, _with_gap(case.y), 6)
    return {"lengths": {T: first_fit(T) for T in (1000, 10_000, 100_000)}, "orders": orders}
