"""`identify` beside N4SID and Box–Jenkins prediction error, on held-out rows of measured records.

Run `python -m benchmarks.held_out FOLDER`; it takes about an hour. The records are other
people's, so they are not shipped: the book says where each can be had. Records that are in the
stored table are passed over, so delete it to begin again.
"""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lti_core as lti
from benchmarks import classical, report
from benchmarks.timing import machine, seconds

_TABLE = report.RESULTS / "held_out.json"
# Far more time than by default, so that a slow machine seldom cuts a run short.
_RUNS, _SECONDS = 5, 900


class Source(NamedTuple):
    """A file, its columns, and how many of its first rows are fitted; by default half."""

    file: str
    inputs: list[Any]
    outputs: list[Any]
    rows: int | None = None


SOURCES = {
    "DC motor": Source("dc_motor_prbs.csv", ["u"], ["y"]),
    "heater, sine": Source("tclab_sine.csv", ["Q1"], ["T1"]),
    "heater, steps": Source("tclab_step.xlsx", [1], [2]),
    "robot arm": Source("daisy_robot_arm.dat", [0], [1]),
    "wing flutter": Source("daisy_flutter.dat", [0], [1]),
    "two heaters": Source("tclab_two_heaters_random_3s.csv", [1, 2], [3, 4], 150),
    "CD player arm": Source("daisy_cd_player_arm.dat", [0, 1], [2, 3]),
    "dryer": Source("daisy_dryer2.dat", [1, 2, 3], [4, 5, 6], 600),
    "building": Source("building_blg_1.csv", ["Ps", "Ta", "Thm"], ["yTi"]),
    "brushless motor": Source("bldc_dspace.mat", ["cigan.Y(3).Data"], ["cigan.Y(2).Data"]),
    "reaction curve": Source("plc_reaction_curve.csv", ["CV"], ["PV"]),
}


def score(simulated: np.ndarray, y: np.ndarray) -> float:
    """The fit in per cent: 100 is perfect, and 0 no better than the best constant."""
    return round(float(100 * (1 - np.linalg.norm(y - simulated) / np.linalg.norm(y - y.mean()))), 1)


def identified(u: np.ndarray, y: np.ndarray, rows: int) -> dict[str, Any]:
    """One run of ``identify``, and its scores on each output."""
    options: Any = {"max_seconds": _SECONDS, "progress": False}
    with warnings.catch_warnings(action="ignore", category=lti.FitWarning):
        elapsed, result = seconds(lambda: lti.identify(u[:rows], y[:rows], **options))
    paths = result.forecast(u[:rows], y[:rows], u[rows:])
    low, middle, high = np.quantile(paths, [0.05, 0.5, 0.95], axis=0)
    from_rest, verdict = result.simulate(u).mean(axis=0)[rows:], result.diagnostics
    # Errors of neighbouring samples are alike, so even the model's own paths vary in coverage.
    covered = np.mean((low <= y[rows:]) & (y[rows:] <= high), axis=0)
    chance = np.mean(np.mean((low <= paths) & (paths <= high), axis=1) <= covered, axis=0)
    outputs = [
        {
            "mean": score(paths[:, :, j].mean(axis=0), held),
            "median": score(middle[:, j], held),
            "from_rest": score(from_rest[:, j], held),
            "covered": round(100 * covered[j]),
            "chance": round(100 * chance[j], 1),
        }
        for j, held in enumerate(y[rows:].T)
    ]
    found = {"seconds": round(elapsed), "r_hat": round(verdict.r_hat, 3)}
    return found | {"problems": verdict.problems, "outputs": outputs}


def rivals(u: np.ndarray, y: np.ndarray, rows: int, run: int) -> list[dict[str, float]]:
    """The rivals' scores on each output. Their runs differ in the readings' twelfth digit."""
    scores = []
    for j, held in enumerate(y[rows:].T):
        with np.errstate(all="ignore"):
            found = classical.simulations(u, y[:rows] * (1 + run * 1e-12), j)
        scores.append({name: max(score(x[rows:], held) for x in found[name]) for name in found})
    return scores


def compare(u: np.ndarray, y: np.ndarray, rows: int) -> dict[str, Any]:
    """Every method sees the first rows, and then only the input."""
    return {
        "rows": rows,
        "rivals": [rivals(u, y, rows, run) for run in range(_RUNS)],
        "run": identified(u, y, rows),
    }


def main() -> None:
    """Compare on each record in turn, and store the table after each."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    stored = json.loads(_TABLE.read_text()) if _TABLE.exists() else {"records": {}}
    for name, (file, inputs, outputs, rows) in SOURCES.items():
        if name not in stored["records"]:
            record = lti.read_record(folder / file, inputs, outputs, dt=1)
            stored["records"][name] = compare(record.u, record.y, rows or len(record.y) // 2)
            print(name, stored["records"][name], flush=True)
            _TABLE.write_text(json.dumps(stored | {"machine": machine()}, indent=2) + "\n")
    report.write()


if __name__ == "__main__":
    main()
