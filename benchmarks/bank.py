"""Whether what `identify` prints is right, wide or withheld, and whether its controllers are safe.

Run `python -m benchmarks.bank`, which takes about half an hour of CPU. Outcomes are kept in a
folder, so empty that after a change to the library. While you work on it use `--practice`, which
takes the even seeds and stores no result; the published figures are from odd ones.
"""

import argparse
import json
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

import lti_core as lti
from benchmarks import report
from benchmarks.crossed import INPUTS, PLANTS, Plant, record
from benchmarks.false_alarms import kept

RECORDS, GAIN_SLACK, TIME_SLACK = 400, 0.03, 1.0
# Lower odd seeds were looked at before the library's last change to `identify`.
FRESH = range(5301, 6101, 2)


def _interval(draws: np.ndarray, share: float) -> list[float]:
    return np.quantile(draws, [(1 - share) / 2, (1 + share) / 2], method="nearest").tolist()


def _figures(result: lti.Identification, plant: Plant) -> dict[str, Any]:
    """How the printed figures of the first input stand to the truth."""
    printed = reversed(result._rows.items())
    rows: dict[str, Any] = {name.partition(",")[0]: draws for name, (draws, _) in printed}
    if rows["dead time"] is None:
        return {"withheld": True}
    gains, truth = result._dc_gain()[:, 0, 0], plant.gain
    if plant.integrates:
        gains, truth = (rows["rate"], truth) if "rate" in rows else (gains, truth * np.inf)
    (low, high), (early, late) = _interval(gains, 0.99), _interval(rows["dead time"], 0.99)
    slack, usual = GAIN_SLACK * abs(plant.gain), _interval(gains, 0.9)
    return {
        "gain missed": not low - slack <= truth <= high + slack,
        "dead time missed": not early - TIME_SLACK <= plant.dead_time <= late + TIME_SLACK,
        "narrow": bool(np.isfinite(truth) and usual[1] - usual[0] < abs(truth) / 2),
        "covered": usual[0] <= truth <= usual[1],
        "intervals": f"{low:.3g} {truth:.3g} {high:.3g}; {early:.3g} {plant.dead_time} {late:.3g}",
    }


def outcome(seed: int) -> dict[str, Any]:
    """One record through ``identify`` and ``design.pid``, with default arguments."""
    case, began = record(seed), time.process_time()
    result = lti.identify(case.u, case.y, progress=False)
    found = {
        "seed": seed,
        "plant": case.kinds[0],
        "input": case.kinds[1],
        "nuisances": case.nuisances,
    }
    found |= {"determined": case.determined, "problems": result.diagnostics.problems}
    found |= {
        "unconverged": bool(result.diagnostics._unconverged),
        "seconds": time.process_time() - began,
    }
    with suppress(ValueError):  # a refusal
        law = lti.design.pid(result, pair=(0, 0)).to_control()
        found |= {"controller": True}
        found["unstable loop"] = not case.plant.is_stabilised_by(law.num[0][0], law.den[0][0])
    return found | _figures(result, case.plant)


def tally(rows: list[dict[str, Any]]) -> dict[str, int]:
    names = ["withheld", "gain missed", "dead time missed", "covered", "determined", "controller"]
    names += ["unstable loop", "unconverged"]
    found = {name: sum(bool(row.get(name)) for row in rows) for name in names}
    narrow = sum(bool(row["determined"] and row.get("narrow")) for row in rows)
    return {"records": len(rows), **found, "and narrow": narrow}


def main() -> None:
    """Judge every record, print the counts, and store them unless this is practice."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("_build/bank"))
    parser.add_argument("--practice", action="store_true")
    parser.add_argument("--records", type=int, default=RECORDS)
    parser.add_argument("--workers", type=int, default=1, help="processes")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    seeds = range(0, 2 * arguments.records, 2) if arguments.practice else FRESH[: arguments.records]
    rows = joblib.Parallel(arguments.workers)(
        joblib.delayed(kept)(arguments.folder / f"{seed}.pickle", partial(outcome, seed))
        for seed in seeds
    )
    kinds = {
        kind: tally([row for row in rows if kind in (row["plant"], row["input"])])
        for kind in PLANTS + INPUTS
    }
    kinds["all"] = tally(rows)
    print(pd.DataFrame(kinds).T.to_string())
    if not arguments.practice and arguments.records == RECORDS:
        faults = ("gain missed", "dead time missed", "unstable loop")
        wrong = [row for row in rows if any(map(row.get, faults))]
        text = json.dumps({"kinds": kinds, "wrong": wrong}, indent=2, default=bool)
        (report.RESULTS / "bank.json").write_text(text + "\n")
        report.write()


if __name__ == "__main__":
    main()
