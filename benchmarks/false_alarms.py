"""How often a verdict complains of a sound record, and how often it passes a wrong gain.

Run `python -m benchmarks.false_alarms` for `fit`, which takes about eight minutes of CPU, and add
`--method identify` for `identify`, which takes an hour. Each outcome is kept in a folder, so a run
that was stopped goes on where it was. Empty the folder after a change to the records or to the
library; but the posteriors of `fit` are judged again, so those outlast a change to its verdict.
While you work on a verdict use `--batch 1` or higher, which has other seeds and stores no result.
"""

import argparse
import json
import pickle
import warnings
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import joblib
import numpy as np
from scipy import stats

import lti_core as lti
from benchmarks import report
from benchmarks.faults import FAULTS, SOUND, Case, faulty_case, sound_case

SETTINGS: dict[str, Any] = {"draws": 250, "warmup": 250, "max_seconds": 30, "progress": False}
EACH_SOUND, EACH_FAULT, FAR = 40, 20, 4.0


def kept(path: Path, compute: Callable[[], Any]) -> Any:
    """What ``compute`` gives, or what it gave before."""
    if not path.exists():
        with warnings.catch_warnings(action="ignore", category=lti.FitWarning):
            outcome = compute()
        draft = path.with_suffix(".part")
        draft.write_bytes(pickle.dumps(outcome))
        draft.replace(path)
    return pickle.loads(path.read_bytes())


def gain_error(gains: np.ndarray, truth: float) -> float:
    """In standard deviations. A few infinite draws must not excuse the finite ones."""
    finite = gains[np.isfinite(gains)]
    if np.isnan(gains).all():
        return np.nan
    if np.isinf(truth):
        return 0.0 if len(finite) < 0.95 * gains.size else -np.inf
    if len(finite) < 0.05 * gains.size:
        return np.inf
    return float((finite.mean() - truth) / finite.std())


def identified(case: Case) -> tuple[np.ndarray, Any]:
    """The gains and the verdict. It is told only of a rest that the record cannot show."""
    rest = case.options.get("rest_input")
    result = lti.identify(case.u, case.y, rest_input=rest, progress=False)
    withheld = bool(result.limits.cause(0, 0))  # which is neither far off nor covered
    return np.full(1, np.nan) if withheld else result.dc_gain(), result.diagnostics


def judge(method: str, kind: str, seed: int, batch: int, folder: Path) -> dict[str, Any]:
    """Fit one record, unless that was done before, and give the verdict on it."""
    rng = np.random.default_rng([batch, zlib.crc32(kind.encode()), seed])
    case = (sound_case if kind in SOUND else faulty_case)(kind, rng, seed)
    path = folder / f"{method} {batch} {kind} {seed}.pickle"
    if method == "identify":
        gains, verdict = kept(path, lambda: identified(case))
    else:
        stored = kept(path, lambda: lti.fit(case.u, case.y, **case.options, **SETTINGS))
        posterior = replace(stored, judged=None)
        gains, verdict = posterior.dc_gain(), posterior.diagnostics
    low, high = np.quantile(gains, [0.05, 0.95], method="nearest")
    return {
        "kind": kind,
        "seed": seed,
        "gain_error": round(gain_error(gains, case.gain), 1),
        "covered": bool(low <= case.gain <= high),
        "problems": verdict.problems,
        "notes": verdict.notes,
    }


def tally(rows: list[dict[str, Any]]) -> dict[str, int]:
    """How many fits were warned of, had the fault named, and had a gain far from the truth."""
    far = [row for row in rows if abs(row["gain_error"]) > FAR]
    texts = [(FAULTS.get(row["kind"]), " ".join(row["problems"] + row["notes"])) for row in rows]
    return {
        "fits": len(rows),
        "warned": sum(bool(row["problems"]) for row in rows),
        "only_noted": sum(bool(row["notes"]) and not row["problems"] for row in rows),
        "named": sum(words is not None and words in text for words, text in texts),
        "covered": sum(row["covered"] for row in rows),
        "gain_far": len(far),
        "gain_far_and_passed": sum(not row["problems"] for row in far),
    }


def summary(rows: list[dict[str, Any]], sound: bool) -> dict[str, Any]:
    """The counts in all and by kind, and each verdict that was wrong."""
    rows = [row for row in rows if (row["kind"] in SOUND) == sound]
    wrong = [
        row
        for row in rows
        if (row["problems"] if sound else not row["problems"] and abs(row["gain_error"]) > FAR)
    ]
    interval = stats.binomtest(len(wrong), len(rows)).proportion_ci(0.95)
    kinds = SOUND if sound else FAULTS
    return {
        **tally(rows),
        "interval_95": [round(end, 4) for end in interval],
        "kinds": {kind: tally([row for row in rows if row["kind"] == kind]) for kind in kinds},
        "wrong": [{**row, "gain_error": str(row["gain_error"])} for row in wrong],
    }


def main() -> None:
    """Judge every record of a batch, and store the counts of batch 0."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=("fit", "identify"), default="fit")
    parser.add_argument("--folder", type=Path, default=Path("_build/false_alarms"))
    parser.add_argument("--batch", type=int, default=0, help="other batches are half as large")
    parser.add_argument("--workers", type=int, default=1, help="processes")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    counts = dict.fromkeys(SOUND, EACH_SOUND) | dict.fromkeys(FAULTS, EACH_FAULT)
    rows = []
    for kind, count in counts.items():
        seeds = range(count // 2 if arguments.batch else count)
        rows += joblib.Parallel(arguments.workers)(
            joblib.delayed(judge)(arguments.method, kind, seed, arguments.batch, arguments.folder)
            for seed in seeds
        )
        print(kind, tally(rows[-len(seeds) :]), flush=True)
    found = {"jax": jax.__version__, "sound": summary(rows, True), "faulty": summary(rows, False)}
    if not arguments.batch:
        name = "false_alarms" + "_identify" * (arguments.method == "identify")
        (report.RESULTS / f"{name}.json").write_text(json.dumps(found, indent=2) + "\n")
        report.write()


if __name__ == "__main__":
    main()
