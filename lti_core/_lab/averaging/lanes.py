"""Numba arithmetic on ``LANES`` numbers at once, which stay together in a vector register.

A recursion in time cannot be vectorised along time, and no compiler finds by itself that it could
be along a batch of models. Arrays of lanes have the shape ``(rows, columns, LANES)``.
"""

import hashlib
import math
import operator
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import caching, cgutils, codegen, serialize

# A value must fit one register, or a tile of sums would not stay in them.
LANES = 8 if "+avx512f" in codegen.get_host_cpu_features() else 4
_VECTOR, _BYTES = ir.VectorType(ir.DoubleType(), LANES), 8 * LANES
# Its result is called without the first argument, which no annotation can say.
_intrinsic: Callable[..., Any] = extending.intrinsic


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _Lanes()
extending.register_model(_Lanes)(
    lambda manager, kind: extending.models.PrimitiveModel(manager, kind, _VECTOR)
)


class _Compressed(caching.CompileResultCacheImpl):
    """Damaged machine code would crash the process, so it is stored under zlib's checksum."""

    def reduce(self, compiled: Any) -> bytes:
        return zlib.compress(serialize.dumps(super().reduce(compiled)))

    def rebuild(self, context: Any, stored: bytes) -> Any:
        return super().rebuild(context, pickle.loads(zlib.decompress(stored)))


class _Cache(caching.FunctionCache):
    """Numba's cache on disk. It only saves time, so no fault in it may stop a fit."""

    _impl_class = _Compressed

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything
            return super().load_overload(signature, context)
        with suppress(OSError):
            self.flush()  # so that the code compiled now takes the place of the damaged

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile at the first call, and keep the code on disk if any folder can be written."""
    # Numba files the code under this name, and would notice no change here by itself.
    digest = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:12]
    function.__qualname__ += f"_{LANES}_{digest}"
    compiled: Any = numba.njit(function, nogil=True, error_model="numpy")
    with suppress(RuntimeError, OSError):  # no folder can be written
        compiled._cache = _Cache(function)
    return compiled


def step(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel. It may not allocate, and so need not count references."""
    return extending.register_jitable(error_model="numpy", _nrt=False)(function)


def blank(rows: int, columns: int) -> np.ndarray:
    """Zeros whose lanes do not straddle two lines of the cache."""
    memory = np.zeros((rows * columns + 1) * LANES)
    skip = -memory.__array_interface__["data"][0] % _BYTES // 8
    return memory[skip : skip + rows * columns * LANES].reshape(rows, columns, LANES)


def to_lanes(table: np.ndarray) -> np.ndarray:
    """``(passes × LANES, ...)`` as ``(passes, entries, LANES)``."""
    passes, entries = len(table) // LANES, math.prod(table.shape[1:])
    lanes = blank(passes, entries)
    lanes[:] = table.reshape(passes, LANES, entries).mT
    return lanes


def from_lanes(lanes: np.ndarray) -> np.ndarray:
    """``(passes, entries, LANES)`` as ``(passes × LANES, entries)``."""
    return lanes.mT.reshape(len(lanes) * LANES, -1)


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    if (kind.dtype, kind.ndim, kind.layout) != (types.float64, 3, "C"):
        raise TypeError(f"{kind} is not an array of lanes.")
    view = context.make_array(kind)(context, builder, array)
    first = builder.bitcast(view.data, _VECTOR.as_pointer())
    start = builder.gep(first, [builder.mul(row, builder.extract_value(view.shape, 1))], True)
    return builder.gep(start, [column], True)


def _vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _LANES:
        return value
    number, index = context.cast(builder, value, kind, types.float64), ir.IntType(32)
    first = builder.insert_element(_VECTOR(None), number, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, LANES)(None))


@_intrinsic
def at(_: Any, array: Any, row: Any, column: Any) -> Any:
    """``array[row, column]``. Neither index is checked, nor may it be negative."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8)

    return _LANES(array, types.intp, types.intp), emit


@_intrinsic
def put(_: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """``array[row, column] = value``, for lanes or a number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _vector(context, builder, value, values[3])
        builder.store(vector, _address(context, builder, array, *values[:3]), align=8)

    return types.void(array, types.intp, types.intp, value), emit


@_intrinsic
def each(_: Any, number: Any) -> Any:
    """The number in every lane."""
    return _LANES(number), lambda context, builder, _, x: _vector(context, builder, number, x[0])


def _function(name: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, label = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, label), values)

    return _intrinsic(lambda _, x: (_LANES(_LANES), emit))


sqrt, log, exp = map(_function, ("sqrt", "log", "exp"))


def _define(operation: Any, instruction: str) -> None:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pair = (_vector(context, builder, *x) for x in zip(signature.args, values, strict=True))
        return getattr(builder, instruction)(*pair, flags=["contract"])

    @extending.type_callable(operation)
    def result(_: Any) -> Any:
        return lambda left, right: _LANES if _LANES in (left, right) else None

    for pair in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
        extending.lower_builtin(operation, *pair)(emit)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
