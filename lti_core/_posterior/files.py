"""A result for other programs: NetCDF files, and ArviZ's scheme.

Files are written in one step and checked when read. Every later release must read them.
"""

import hashlib
import io
import json
import os
import uuid
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lti_core._posterior.overview import Labels
from lti_core._posterior.verdict import Diagnostics
from lti_core._systems.state_space import StateSpace

if TYPE_CHECKING:
    from lti_core._posterior.posterior import Posterior

_HDF5 = b"\x89HDF\r\n\x1a\n"
# Some damage makes the HDF5 library loop for ever, so a hash of the bytes is checked before it
# sees them. The hash follows the HDF5 data, where other readers never look.
_SEAL, _HASH_BYTES = b"lti_core sha256:", 32

Arrays = dict[str, dict[str, np.ndarray]]


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name or a Path, not {type(path).__name__}.")
    return Path(path).expanduser()


def _digest(arrays: Arrays, groups: Sequence[str], text: str) -> str:
    """A hash of the contents, which survives another program's copying or repacking."""
    digest = hashlib.sha256(text.encode())
    for group in groups:
        for name, values in sorted(arrays[group].items()):
            digest.update(f"{group}/{name}:{','.join(map(str, values.shape))};".encode())
            digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
    return digest.hexdigest()


class Contents(NamedTuple):
    """A file's attributes and raw arrays."""

    path: Any
    header: dict[str, Any]
    arrays: Arrays

    def damaged(self, why: str) -> ValueError:
        return ValueError(f"{self.path} is damaged, or was changed after it was saved: {why}.")

    def check(self, newest: int, groups: Sequence[str], text: str) -> None:
        if not _is_known(self.header, newest) or not self.arrays.keys() >= set(groups):
            raise self.damaged("its format version or one of its groups is missing")
        if _digest(self.arrays, groups, text) != self.header.get("digest"):
            raise self.damaged("its contents do not match their checksum")


def _is_known(header: dict[str, Any], newest: int) -> bool:
    return str(header.get("format_version")) in map(str, range(1, newest + 1))


def write(groups: dict[str, Any], header: dict[str, Any], text: str, path: Any) -> None:
    """Write beside the target and then rename, so that a failure leaves an old file whole.

    ``groups`` are xarray datasets. The digest covers them, in their order, and ``text``.
    """
    import xarray as xr

    target = _as_path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"path must name a file, but {path} is a folder.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise PermissionError(f"Cannot save to {path}: it is read-only, or not a plain file.")
    arrays = {key: {name: group[name].values for name in group} for key, group in groups.items()}
    root = xr.Dataset(attrs={**header, "digest": _digest(arrays, list(groups), text)})
    # In memory first, so that a full disk gives Python's plain error and not one from HDF5.
    content = xr.DataTree.from_dict({"/": root, **groups}).to_netcdf(engine="h5netcdf")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(content)
            file.write(_SEAL + hashlib.sha256(content).digest())
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, f"Cannot save to {path}: {error.strerror or error}") from None
    finally:
        if draft.exists():
            draft.unlink()


def read(path: Any, formats: dict[str, int]) -> Contents:
    """A file of one of these formats and newest versions, or a ``ValueError`` that says why not."""
    with open(_as_path(path), "rb") as file:
        if file.read(len(_HDF5)) != _HDF5:
            raise ValueError(
                f"{path} is not a saved posterior, or is damaged: it does not begin as a "
                "NetCDF-4 file does."
            )
        content = _HDF5 + file.read()
    damaged = Contents(path, {}, {}).damaged
    end = len(content) - len(_SEAL) - _HASH_BYTES
    sealed = content[end:].startswith(_SEAL)
    if sealed and hashlib.sha256(content[:end]).digest() != content[-_HASH_BYTES:]:
        raise damaged("its checksum is wrong")
    try:
        header, arrays = _parsed(content, formats)
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise damaged(f"it is cut short or cannot be read ({error})") from None
    if (newest := formats.get(str(header.get("format")))) is None:
        raise ValueError(f"{path} is not a saved posterior: no result's save method wrote it.")
    version = header.get("format_version")
    if isinstance(version, np.integer) and version > newest:
        raise ValueError(
            f"{path} has format version {version}, newer than the version {newest} that this "
            "release reads. Upgrade lti-core."
        )
    return Contents(path, header, arrays)


def _parsed(content: bytes, formats: dict[str, int]) -> tuple[dict[str, Any], Arrays]:
    """The attributes and the raw arrays; not through xarray, whose decoding may change."""
    import h5netcdf

    with h5netcdf.File(io.BytesIO(content), "r") as file:
        header = dict(file.attrs)
        if not _is_known(header, formats.get(str(header.get("format")), 0)):
            return header, {}
        return header, {
            key: {
                name: np.asarray(data[...], bool if data.attrs.get("dtype") == "bool" else None)
                for name, data in file[key].variables.items()
                if name not in data.dimensions and np.dtype(data.dtype).kind in "biuf"
            }
            for key in file.groups
        }


FORMAT, VERSION = "lti_core.posterior", 2
_GROUPS = ("posterior", "sample_stats", "observed_data", "constant_data", "systems", "fit")
_MATRICES: dict[str, tuple[str, ...]] = {
    "A": ("state", "state_2"),
    "B": ("state", "input"),
    "C": ("output", "state"),
    "D": ("output", "input"),
    "Sigma": ("state", "state_2"),
    "Gamma": ("output", "output_2"),
    "P0": ("state", "state_2"),
    "Omega": ("state", "output"),
}
# ArviZ would take a statistic called log_likelihood for one term of each observation.
TOTAL_LOG_LIKELIHOOD = "total_log_likelihood"


def draws_dataset(
    posterior: "Posterior", arrays: dict[str, Any], dims: dict[str, tuple[str, ...]] | None = None
) -> Any:
    """Arrays ``(draws, ...)`` as an xarray dataset over ``chain``, ``draw`` and further axes."""
    import xarray as xr

    variables = {}
    for name, values in arrays.items():
        rest = dims[name] if dims else [f"{name}_dim_{k}" for k in range(np.ndim(values) - 1)]
        variables[name] = (("chain", "draw", *rest), posterior.by_chain(values).copy())
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})


def arviz_groups(posterior: "Posterior") -> dict[str, Any]:
    """The datasets of ArviZ's scheme. Several records lie end to end."""
    import xarray as xr

    statistics = {
        TOTAL_LOG_LIKELIHOOD if name == "log_likelihood" else name: values
        for name, values in posterior.statistics.items()
    }
    u, y = (np.vstack(signals) for signals in zip(*posterior.records, strict=True))
    record = np.concatenate([np.full(len(pair[0]), k) for k, pair in enumerate(posterior.records)])
    rows = {"row": np.arange(len(u))}
    return {
        "posterior": draws_dataset(posterior, posterior.parameters),
        "sample_stats": draws_dataset(posterior, statistics),
        "observed_data": xr.Dataset({"y": (("row", "output"), y)}, rows),
        "constant_data": xr.Dataset({"u": (("row", "input"), u), "record": ("row", record)}, rows),
    }


def as_arviz(posterior: "Posterior") -> Any:
    """The container that the installed ArviZ works on."""
    import xarray as xr

    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor on the first import of each day.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    groups = arviz_groups(posterior)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def write_posterior(posterior: "Posterior", path: Any) -> None:
    """ArviZ's groups, and two more for the systems and the settings."""
    import xarray as xr

    groups, verdict = arviz_groups(posterior), posterior.diagnostics
    matrices = {name: getattr(posterior.systems, name) for name in _MATRICES}
    groups["systems"] = draws_dataset(posterior, matrices, _MATRICES)
    groups["fit"] = xr.Dataset(
        {
            "input_level": ("input", posterior.input_level),
            "delay": ("input", np.array(posterior.delay, int)),
            "extra_states": ("role", np.array(posterior.extra_states)),
            "dt": float(posterior.dt),
            "rival_mass": float(posterior.rival_mass),
            "gradients": int(posterior.gradients),
            "r_hat": float(verdict.r_hat),
            "ess": float(verdict.ess),
            "divergences": int(verdict.divergences),
        }
    )
    problems = json.dumps(list(verdict.problems))
    header = {"format": FORMAT, "format_version": VERSION, "problems": problems}
    header["notes"] = json.dumps(list(verdict.notes))
    header["names"] = json.dumps(posterior.names)
    header["chosen"] = int(posterior.chosen)
    write({key: groups[key] for key in _GROUPS}, header, problems, path)


def posterior_fields(file: Contents) -> tuple[dict[str, Any], Diagnostics]:
    """The arguments of ``Posterior`` and the verdict, or a ``ValueError`` that names the fault."""
    problems, arrays = str(file.header.get("problems")), file.arrays
    file.check(VERSION, _GROUPS, problems)
    try:
        notes = tuple(map(str, json.loads(file.header.get("notes", "[]"))))
        names = json.loads(file.header.get("names", "null"))
        names = names and Labels._make(tuple(n) if isinstance(n, list) else n for n in names)
    except (TypeError, ValueError):
        raise file.damaged("its names or notes cannot be read") from None

    def pooled(group: str) -> dict[str, np.ndarray]:
        return {
            "log_likelihood" if name == TOTAL_LOG_LIKELIHOOD else name: np.concatenate(values)
            for name, values in arrays[group].items()
        }

    fit, matrices, record = arrays["fit"], pooled("systems"), arrays["constant_data"]["record"]
    u, y = arrays["constant_data"]["u"], arrays["observed_data"]["y"]
    fields = {
        "parameters": pooled("posterior"),
        "systems": StateSpace.tree_unflatten(None, [matrices[name] for name in _MATRICES]),
        "statistics": pooled("sample_stats"),
        "chains": len(arrays["systems"]["A"]),
        "records": tuple((u[record == k], y[record == k]) for k in range(record[-1] + 1)),
        "input_level": fit["input_level"],
        "delay": tuple(fit["delay"].tolist()),
        "dt": float(fit["dt"]),
        "rival_mass": float(fit["rival_mass"]),
        "gradients": int(fit["gradients"]),
        "names": names,
        "chosen": bool(file.header.get("chosen", 0)),
        # Version 1 had no extra states.
        "extra_states": tuple(fit.get("extra_states", np.zeros(2, int)).tolist()),
    }
    figures = float(fit["r_hat"]), float(fit["ess"]), int(fit["divergences"])
    return fields, Diagnostics(tuple(json.loads(problems)), *figures, notes)
