"""An identification as a NetCDF file. Every later release must read what this writes."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from lti_core._lab.averaging.lattices import realised
from lti_core._lab.averaging.results.draws import FEATURES, OutputDraws
from lti_core._lab.averaging.results.reference import Reference
from lti_core._lab.averaging.results.withheld import Withheld
from lti_core._posterior import files
from lti_core._posterior.overview import Labels
from lti_core._posterior.verdict import Diagnostics

if TYPE_CHECKING:
    from lti_core._lab.averaging.results.identification import Identification

FORMAT, VERSION = "lti_core.identification", 2
_SQUARE, _NOISE = ("state", "state_2"), ("noise_state", "noise_state_2")
_AXES = {"A": _SQUARE, "B": ("state", "input"), "C": ("state",), "h": _NOISE[:1]}
_AXES |= dict.fromkeys(("F", "Q", "P0"), _NOISE) | {"poles": ("pole", "part")}
_AXES |= dict.fromkeys(("D", "rate", "delay", "curve"), ("input",))
# For each field of a ``Reference``.
_REFERENCE = ("input",), ("input",), ("lag",), (), ("weight", "weight_2")


def _realised(arrays: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    room = arrays["B"].shape[1] - arrays["remainder"].max()
    poles, order, unstable = arrays["poles"], arrays["order"], arrays["unstable"]
    return realised(poles, order, unstable, arrays["remainder"], room)[:2]


def _stored(draws: OutputDraws) -> dict[str, Any]:
    """``A`` and ``C`` are most of the numbers, and are left out if the poles give them back."""
    arrays = draws._asdict() | {"poles": np.dstack([draws.poles.real, draws.poles.imag])}
    if draws.poles.size:
        A, C = _realised(draws._asdict())
        if np.array_equal(A, draws.A) and np.array_equal(C, draws.C):
            del arrays["A"], arrays["C"]
    # Absent parts are zeros, which take no room once compressed.
    return {
        name: (("draw", *_AXES.get(name, ())), values, {}, {"zlib": bool(values.size)})
        for name, values in arrays.items()
    }


def _restored(stored: dict[str, np.ndarray]) -> OutputDraws:
    # Version 1 had no unstable poles and no curves, and did not list the poles.
    arrays = {"unstable": 0 * stored["order"], "curve": 0 * stored["D"], **stored}
    arrays["poles"] = stored.get("poles", np.zeros((len(stored["D"]), 0, 2))) @ np.array([1, 1j])
    if "A" not in arrays:
        arrays["A"], arrays["C"] = _realised(arrays)
    return OutputDraws(*(arrays[name] for name in OutputDraws._fields))


def write(result: "Identification", path: Any) -> None:
    """Records lie end to end, and each output has two groups of draws."""
    import xarray as xr

    u, y = (np.vstack(signals) for signals in zip(*result.records, strict=True))
    lengths = [len(pair[1]) for pair in result.records]
    data = {
        "u": (("row", "input"), u),
        "y": (("row", "output"), y),
        "set_aside": (("row", "output"), np.vstack(result.set_aside)),
        "record": ("row", np.repeat(np.arange(len(lengths)), lengths)),
        "input_level": ("input", result.input_level),
        "rested": ((), result.rested),
    }
    groups = {"data": xr.Dataset(data)}
    for j, model in enumerate(result.limits.references):
        arrays = _stored(result.outputs[j])
        arrays["candidates"] = ("candidate", "column"), result.candidates[j]
        if model:
            arrays |= dict(zip(model._fields, zip(_REFERENCE, model, strict=True), strict=True))
        groups[f"draws_{j}"] = xr.Dataset(arrays)
        groups[f"best_{j}"] = xr.Dataset(_stored(result.likeliest[j]))
    facts = {"dt": result.dt, "evaluations": result.evaluations, "labels": result.labels._asdict()}
    text = json.dumps(
        facts | {"verdict": asdict(result.diagnostics), "withheld": result.limits.causes}
    )
    files.write(groups, {"format": FORMAT, "format_version": VERSION, "facts": text}, text, path)


def saved_fields(file: files.Contents) -> dict[str, Any]:
    """The arguments of ``Identification``."""
    text = str(file.header.get("facts"))
    count = sum(name.startswith("draws_") for name in file.arrays)
    names = [f"{kind}_{j}" for j in range(count) for kind in ("draws", "best")]
    file.check(VERSION, ["data", *names], text)

    def frozen(mapping: dict[str, Any]) -> dict[str, Any]:
        return {key: tuple(v) if isinstance(v, list) else v for key, v in mapping.items()}

    facts, data = json.loads(text), file.arrays["data"]
    draws, best = ([file.arrays[name] for name in names[k::2]] for k in range(2))
    ends = np.flatnonzero(np.diff(data["record"])) + 1
    candidates = [own["candidates"] for own in draws]
    if file.header["format_version"] == 1:
        candidates = [
            np.insert(own, 1 + FEATURES.index("unstable"), 0, axis=1) for own in candidates
        ]
    causes = facts.get("withheld", [[""] * data["u"].shape[1]] * count)
    models = [
        Reference(*(own[name] for name in Reference._fields)) if "lags" in own else None
        for own in draws
    ]
    return {
        "records": tuple(zip(np.split(data["u"], ends), np.split(data["y"], ends), strict=True)),
        "set_aside": tuple(np.split(data["set_aside"], ends)),
        "input_level": data["input_level"],
        "rested": bool(data["rested"]),
        "dt": facts["dt"],
        "labels": Labels(**frozen(facts["labels"])),
        "outputs": tuple(map(_restored, draws)),
        "likeliest": tuple(map(_restored, best)),
        "candidates": tuple(candidates),
        "evaluations": facts["evaluations"],
        "diagnostics": Diagnostics(**frozen(facts["verdict"])),
        "limits": Withheld(tuple(map(tuple, causes)), tuple(models)),
    }
