"""Pick columns from the variables of a MATLAB file. SciPy reads it, or h5py from version 7.3."""

import io
import math
import re
import struct
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy

from lti_core._lab.reading.cells import Cell, Column, fold, unit_in_name
from lti_core._lab.reading.limits import check_size, parsing

# The last four bytes of the header give the version and the byte order.
_HEADER = 128
_VERSION_5, _VERSION_7_3 = (b"\0\1IM", b"\1\0MI"), (b"\0\2IM", b"\2\0MI")
_COMPRESSED = 15
_DAMAGED = "a damaged MATLAB file"
# A variable is an array, or the words for what it holds instead.
_SPARSE, _OBJECT = "a sparse matrix", "an object, such as a table or a timeseries"
_SLICE = re.compile(r"(.+)\((?: *: *, *(\d+)| *(\d+) *, *:) *\)")
# dSPACE, Simulink and iddata keep a signal's name and unit beside its samples.
_SAMPLES = re.compile(r"(.*\.)(input|output|)(?:data|values)(?:\{(\d+)\})?")
_LISTED = 20


def is_matlab(data: bytes) -> bool:
    if data[_HEADER - 4 : _HEADER] in _VERSION_5 + _VERSION_7_3:
        return True
    # Version 4 has no signature, only the description of its first matrix.
    for order in "<>":
        kind, _, _, imaginary, length = struct.unpack(f"{order}5I", data[:20].ljust(20))
        name = data[20 : 20 + min(length, 64)]
        if kind < 1053 and imaginary < 2 and name[:1].isalpha() and name.find(0) == length - 1:
            return True
    return False


class MatlabFile:
    """The vectors and matrices of a MAT-file. Time runs along the longer side of a matrix."""

    def __init__(self, data: bytes) -> None:
        load = _load_hdf5 if data[_HEADER - 4 : _HEADER] in _VERSION_7_3 else _load_classic
        self._variables = _within((name, _flatten(value)) for name, value in load(data).items())
        self._caseless = {path.casefold(): value for path, value in self._variables.items()}
        self._arrays = {
            path: value.squeeze()
            for path, value in self._variables.items()
            if _holds(value, "biuf") and value.size > 1
        }
        self._numbers_read = 0

    def columns(self, key: str | int) -> list[Column]:
        """The column with this name or position. A matrix's name stands for all of its own."""
        if isinstance(key, int):
            key = self._name_at(key)
        part = None if self._matching(key) else _SLICE.fullmatch(key)
        path = self._find(part[1] if part else key)
        array = self._arrays[path]
        if array.ndim == 1:
            if part:
                raise ValueError(f"{path!r} is a vector. Choose it by its name alone.")
            return [self._column(path, "", 1, array)]
        by_rows = part[3] is not None if part else array.shape[0] < array.shape[1]
        signals, index = (array, "({},:)") if by_rows else (array.T, "(:,{})")
        numbers = [int(part[2] or part[3])] if part else range(1, len(signals) + 1)
        labels = [fold(label) for label in self._beside(path, "name", "label")]
        if len(labels) == len(signals) and labels.count(fold(key)) == 1:
            numbers = [labels.index(fold(key)) + 1]
        if not 1 <= numbers[0] <= len(signals):
            raise ValueError(
                f"There is no {key!r}: {self._describe(path)} is indexed from 1, as in MATLAB."
            )
        return [self._column(path, index.format(n), n, signals[n - 1]) for n in numbers]

    def _column(self, path: str, index: str, number: int, values: np.ndarray) -> Column:
        self._numbers_read += len(values)
        check_size(len(values), "lines", repr(path))
        check_size(self._numbers_read, "cells", "The choice")
        cells: list[Cell] = ["NaN" if math.isnan(x) else x for x in values.astype(float).tolist()]
        labels, units = self._beside(path, "name", "label"), self._beside(path, "unit", "units")
        # One unit serves all the columns of a matrix, but one name cannot.
        label = labels[number - 1] if len(labels) * len(values) == self._arrays[path].size else ""
        unit = units[min(number, len(units)) - 1] or unit_in_name(label)
        samples = range(1, len(cells) + 1)
        source, timing = path + index, self._timing(path)
        return Column(label or source, samples, cells, unit, "sample", source, timing=timing)

    def _timing(self, path: str) -> Column | None:
        """The ``Ts`` of the iddata whose samples are at ``path``. Each experiment has its own."""
        samples = _SAMPLES.fullmatch(path.casefold())
        steps: Any = samples and samples[2] and self._caseless.get(samples[1] + "ts")
        if not samples or not _holds(steps, "iuf") or not steps.size:
            return None
        experiment = min(int(samples[3] or 1), steps.size)
        unit: Any = self._caseless.get(samples[1] + "timeunit")
        unit = "".join(unit.flat[:1]) if _holds(unit, "U") else ""
        step = float(steps.flat[experiment - 1])
        return Column("Ts", [experiment], ["" if math.isnan(step) else step], unit, "experiment")

    def _name_at(self, position: int) -> str:
        matrices = [path for path, array in self._arrays.items() if array.ndim == 2]
        if len(matrices) != 1:
            example = f", as in '{matrices[0]}(:,1)'" if matrices else ""
            raise ValueError(
                f"A position needs one matrix, and the file has {len(matrices)}. Choose by "
                f"name{example}. {self._contents()}"
            )
        height, width = self._arrays[path := matrices[0]].shape
        count = min(height, width)
        if not -count <= position < count:
            raise ValueError(
                f"There is no column {position}: {self._describe(path)} has positions "
                f"from 0 to {count - 1}."
            )
        number = position % count + 1
        return f"{path}({number},:)" if height < width else f"{path}(:,{number})"

    def _matching(self, key: str) -> list[str]:
        """The variables that answer to a name: in full, by its last parts, or by their label."""
        if key in self._variables:
            return [key]
        for spell in (str, fold):
            found = [
                path
                for path in self._variables
                if spell(f".{path}").endswith(spell(f".{key}"))
                or spell(key) in map(spell, filter(None, self._beside(path, "name", "label")))
            ]
            if found:
                return [path for path in found if path in self._arrays] or found
        return []

    def _find(self, key: str) -> str:
        found = self._matching(key)
        if len(found) > 1:
            raise ValueError(f"{found[:_LISTED]} all match {key!r}. Give the name in full.")
        if not found:
            raise ValueError(f"There is no vector or matrix {key!r}. {self._contents()}")
        path, value = found[0], self._variables[found[0]]
        if _holds(value, "biuf") and value.size == 1:
            raise ValueError(
                f"{path!r} holds one number, {value.item():.12g}. If that is the time between "
                "samples, pass it as dt=."
            )
        if path not in self._arrays:
            if not isinstance(value, str):
                kind = "text" if _holds(value, "U") else "complex numbers"
                value = kind if value.size else "nothing"
            raise ValueError(f"{path!r} holds {value}. Save the samples as full, real vectors.")
        if self._arrays[path].ndim > 2:
            raise ValueError(f"{self._describe(path)} is neither a vector nor a matrix.")
        return path

    def _beside(self, path: str, *fields: str) -> list[str]:
        """The texts in one of these fields of the struct whose samples are at ``path``."""
        if samples := _SAMPLES.fullmatch(path.casefold()):
            for field in fields:
                texts: Any = self._caseless.get(samples[1] + samples[2] + field)
                if _holds(texts, "U") and texts.size:
                    return [text.strip() for text in texts.flat]
        return [""]

    def _describe(self, path: str) -> str:
        size = " by ".join(map(str, self._arrays[path].shape))
        labels = ", ".join(repr(label) for label in self._beside(path, "name", "label") if label)
        return f"{path!r} ({size}, named {labels})" if labels else f"{path!r} ({size})"

    def _contents(self) -> str:
        paths = sorted(self._arrays, key=lambda path: -self._arrays[path].size)
        listed = [self._describe(path) for path in paths[:_LISTED]]
        if len(paths) > _LISTED:
            listed.append(f"and {len(paths) - _LISTED} more")
        contents = f"The file has {', '.join(listed) or 'no vectors or matrices'}."
        if objects := [path for path, value in self._variables.items() if value is _OBJECT]:
            contents += (
                f" Objects such as tables and timeseries, here {objects[:_LISTED]}, cannot be "
                "read: save their samples as vectors."
            )
        return contents


def _holds(value: Any, kinds: str) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in kinds


def _flatten(value: Any) -> dict[str, Any]:
    """Every variable inside a value, under the rest of its name: ``.Y(2).Data`` or ``{1}``."""
    if scipy.sparse.issparse(value):
        return {"": _SPARSE}
    if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction):
        return {"": _OBJECT}
    if not isinstance(value, np.ndarray) or not value.size or not value.dtype.hasobject:
        return {"": np.empty(0) if value is None else value}
    items = value.ravel("F")
    if names := value.dtype.names:
        elements = [_within((f".{n}", _flatten(item[n])) for n in names) for item in items]
        if len(elements) == 1:
            return elements[0]
    else:
        elements = [_flatten(item) for item in items]
    # A log has one element for each sample, and each of its fields is a signal.
    if all(element.keys() == elements[0].keys() for element in elements):
        log = {name: _gather([e[name] for e in elements], value.shape) for name in elements[0]}
        if all(signal is not None for signal in log.values()):
            return log
    left, right = ("(", ")") if names else ("{", "}")
    return _within((f"{left}{i}{right}", element) for i, element in enumerate(elements, start=1))


def _within(parts: Iterable[tuple[str, dict[str, Any]]]) -> dict[str, Any]:
    """The variables of several parts, each under its part's name."""
    return {name + rest: leaf for name, part in parts for rest, leaf in part.items()}


def _gather(items: list[Any], shape: tuple[int, ...]) -> Any:
    """One array from the number or the text of each sample; ``None`` for anything else."""
    filled = [item for item in items if isinstance(item, str) or item.size]
    if all(_holds(item, "biufc") and item.size == 1 for item in filled):
        numbers = [item.item() if item.size else np.nan for item in items]
        return np.reshape(numbers, shape, order="F")
    if all(_holds(item, "U") for item in filled):
        return np.array(["".join(item.flat) for item in items])
    return filled[0] if all(isinstance(item, str) for item in filled) else None


def _load_classic(data: bytes) -> dict[str, Any]:
    with parsing(_DAMAGED):
        if data[_HEADER - 4 : _HEADER] in _VERSION_5:
            check_size(_unpacked_size(data), "bytes once unpacked")
        # Older SciPy calls every object "None", and keeps its name in a field.
        return {
            value["s0"].item().decode() if _is_unnamed(name, value) else name: value
            for name, value in scipy.io.loadmat(io.BytesIO(data)).items()
            if not name.startswith("__")
        }


def _is_unnamed(name: str, value: Any) -> bool:
    return name == "None" and "s0" in (value.dtype.names or ())


def _unpacked_size(data: bytes) -> int:
    """The sum of the sizes that the variables declare, found without unpacking them."""
    tag = struct.Struct("<2I" if data[_HEADER - 2 : _HEADER] == b"IM" else ">2I")
    total, at = 0, _HEADER
    while at < len(data):
        kind, size = tag.unpack_from(data, at)
        content = memoryview(data)[at + tag.size : at + tag.size + size]
        at += tag.size + size
        if kind == _COMPRESSED:
            size = tag.unpack(zlib.decompressobj().decompress(content, tag.size))[1]
        total += size
    return total


def _load_hdf5(data: bytes) -> dict[str, Any]:
    import h5py

    sizes: list[int] = []
    with parsing(_DAMAGED), h5py.File(io.BytesIO(data)) as file:
        file.visititems(lambda _, node: sizes.append(getattr(node, "nbytes", 0)))
        check_size(sum(sizes), "bytes once unpacked")
        return {name: _from_hdf5(file[name]) for name in file if not name.startswith("#")}


def _from_hdf5(node: Any) -> Any:
    """The value as SciPy gives it for earlier versions. HDF5 holds each array transposed."""
    import h5py

    kind = node.attrs.get("MATLAB_class", "")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if "MATLAB_sparse" in node.attrs:
        return _SPARSE
    if node.attrs.get("MATLAB_empty"):
        return np.empty(0)
    if kind in ("struct", "iddata") and isinstance(node, h5py.Group):
        fields = {name: _from_hdf5(field) for name, field in node.items()}
        # The fields of a struct array are lists of references, with no class of their own.
        single = any("MATLAB_class" in field.attrs for field in node.values())
        columns = [np.fromiter([f], object) if single else f for f in fields.values()]
        layout = [(name, object) for name in fields]
        return np.rec.fromarrays(columns, layout) if fields else np.empty(0)
    if isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype):
        items = (_from_hdf5(node.file[item]) for item in node[()].flat)
        return np.fromiter(items, object).reshape(node.shape).T
    if kind == "char":
        lines = node[()].T.astype("<u2")
        return np.array([line.tobytes().decode("utf-16-le", "replace") for line in lines])
    if not re.fullmatch(r"double|single|logical|u?int\d+", kind):
        return _OBJECT
    return node[()].T  # complex numbers come as pairs, and are refused later
