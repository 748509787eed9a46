import io
import struct

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat
from scipy.io.matlab import MatlabObject
from scipy.sparse import csc_matrix, issparse

from lti_core._lab.reading.limits import LIMITS

T, U, Y = np.arange(5) / 2, np.array([1, 0, 0, 1, 1]), np.array([2.5, np.nan, 3, -4, 5])
VECTORS = {"t": T, "u": U, "y": Y}
MATRIX = np.c_[T, U, Y]


def structs(*items):
    array = np.empty((1, len(items)), dtype=[(name, object) for name in items[0]])
    for i, item in enumerate(items):
        array[0, i] = tuple(item.values())
    return array


def cells(*items):
    array = np.empty(len(items), dtype=object)
    for i, item in enumerate(items):
        array[i] = item
    return array


def store(group, name, value):
    """Write a value in the layout of version 7.3."""

    def references(items):
        pool = group.file.require_group("#refs#")
        refs = [[store(pool, str(len(pool)), item).ref] for item in items]
        return np.array(refs, dtype=h5py.ref_dtype)

    if isinstance(value, dict) or issparse(value):
        node, kind = group.create_group(name), "struct"
        if issparse(value):
            node.attrs["MATLAB_sparse"], kind, value = value.shape[0], "double", {}
        for field, item in value.items():
            store(node, field, item)
    elif isinstance(value, MatlabObject):
        node = store(group, name, {field: value[field].item() for field in value.dtype.names})
        kind = value.classname
    elif (array := np.atleast_2d(value)).dtype.names:
        node, kind = group.create_group(name), "struct"
        for field in array.dtype.names:
            node[field] = references(array[field].flat)
    elif array.dtype == object:
        pointers = references(array.T.flat).reshape(array.T.shape)
        node, kind = group.create_dataset(name, data=pointers), "cell"
    else:
        kinds = {
            "float64": "double",
            "complex128": "double",
            "float32": "single",
            "bool": "logical",
        }
        kind = kinds.get(array.dtype.name, array.dtype.name)
        if isinstance(value, str):
            array, kind = np.array([[ord(letter) for letter in value]], dtype="u2"), "char"
        elif array.dtype == complex:
            array = array.view([("real", float), ("imag", float)])
        elif array.dtype == bool:
            array = array.astype("u1")
        node = group.create_dataset(name, data=array.T if array.size else array.shape)
        if not array.size:
            node.attrs["MATLAB_empty"] = 1
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def saved(variables, version):
    buffer = io.BytesIO()
    if version != "7.3":
        savemat(buffer, variables, format=min(version, "5"), do_compression=version == "7")
        return buffer.getvalue()
    with h5py.File(buffer, "w", userblock_size=512) as file:
        for name, value in variables.items():
            node = store(file, name, value)
            if name == "series":
                node.attrs["MATLAB_class"] = np.bytes_("timeseries")
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + buffer.getvalue()[128:]


def assert_right(record):
    assert_array_equal(np.c_[record.u, record.y], MATRIX[:, 1:], strict=True)
    assert record.dt == 0.5


@pytest.mark.parametrize("version", ["4", "6", "7", "7.3"])
@pytest.mark.parametrize(
    ("variables", "keys", "name"),
    [
        (VECTORS | {"note": "run 3", "A": np.eye(2)}, ("u", "y", "t"), "y"),
        ({"T": T[:, None], "U": U.astype("i2"), "Y": Y.astype("f4")}, ("u", "y", "t"), "Y"),
        ({"data": MATRIX, "Ts": 0.5, "gains": [1, 2]}, (1, -1, 0), "data(:,3)"),
        ({"data": MATRIX.T}, (1, 2, 0), "data(3,:)"),
        ({"a": MATRIX, "b": MATRIX.T, "t": T}, ("a(:, 2)", "b(3,:)", "t"), "b(3,:)"),
    ],
)
def test_vectors_and_matrices(read, variables, keys, name, version):
    record = read(saved(variables, version), *keys)
    assert_right(record)
    assert record.output_names == (name,)


CAPTURE = {
    "X": {"Name": "", "Data": T, "Unit": "s"},
    "Y": structs(
        {"Name": '"Root"/"Out1"', "Type": 2, "Data": U, "Unit": ""},
        {"Name": "speed", "Type": 2, "Data": Y, "Unit": "°/s"},
    ),
    "Capture": {"SamplingPeriod": 0.1, "Downsampling": 5},
}
SCOPE = {
    "time": T,
    "signals": structs({"values": U > 0, "label": "in"}, {"values": Y[None, None], "label": ""}),
}
LOG = structs(*({"t": t, "u": u, "y": y if y == y else [], "note": "ok"} for t, u, y in MATRIX))
NESTED_LOG = cells(*({"t": t, "io": {"u": u, "y": y}} for t, u, y in MATRIX))


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
@pytest.mark.parametrize(
    ("variables", "keys", "name"),
    [
        (
            {"run": VECTORS | {"name": "Monday", "about": {"u": "valve"}}},
            ("u", "run.y", "t"),
            "run.y",
        ),
        (VECTORS | {"old": {"y": T}}, ("u", "y", "t"), "y"),
        ({"a": {"b": {"data": MATRIX}}}, (1, 2, 0), "a.b.data(:,3)"),
        ({"rig": CAPTURE}, ("rig.Y(1).Data", "Y(2).Data", "X.Data"), "speed"),
        ({"rig": CAPTURE}, ('"Root"/"Out1"', "Speed", "X.Data"), "speed"),
        ({"out": SCOPE}, ("in", "signals(2).values", "time"), "out.signals(2).values"),
        ({"runs": cells(T, VECTORS, "x")}, ("u", "y", "runs{1}"), "runs{2}.y"),
        ({"log": LOG}, ("u", "y", "t"), "log.y"),
        ({"log": NESTED_LOG}, ("u", "y", "t"), "log.io.y"),
    ],
)
def test_structs_and_cells(read, variables, keys, name, version):
    record = read(saved(variables, version), *keys)
    assert_right(record)
    assert record.output_names == (name,)
    if "rig" in variables:
        assert (record.time_unit, record.input_units, record.output_units) == ("s", ("",), ("°/s",))


def test_a_matrix_is_several_channels(read):
    record = read(saved({"u": MATRIX[:, :2], "y": Y}, "7"), time=None)
    assert_array_equal(record.u, MATRIX[:, :2])
    assert record.input_names == ("u(:,1)", "u(:,2)")


@pytest.mark.parametrize("version", ["7", "7.3"])
@pytest.mark.parametrize("matrix", [MATRIX, MATRIX.T])
def test_a_cell_array_of_numbers_keeps_its_shape(read, matrix, version):
    content = saved({"c": matrix.astype(object), "u": U}, version)
    assert_right(read(content, 1, 2, 0))
    assert_array_equal(read(content, "u", "c", None).y, MATRIX, strict=True)


def iddata(inputs, outputs, steps):
    """An iddata with one cell for each experiment, two inputs and one output."""
    fields = {
        "OutputData": cells(*outputs),
        "OutputName": cells("speed"),
        "OutputUnit": cells("rpm"),
        "InputData": cells(*inputs),
        "InputName": cells("load", "drive"),
        "InputUnit": cells("", "V"),
        "Ts": cells(*steps),
        "TimeUnit": "seconds",
    }
    return {"z": MatlabObject(structs(fields), "iddata")}


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_iddata_states_its_interval_names_and_units(read, version):
    content = saved(iddata([MATRIX[:, :2]], [Y], [0.02]) | {"t": 4 * T}, version)
    record = read(content, "InputData{1}", "z.OutputData{1}", None)
    assert (record.dt, record.time_unit) == (0.02, "seconds")
    assert (record.input_names, record.input_units) == (("load", "drive"), ("", "V"))
    assert (record.output_names, record.output_units) == (("speed",), ("rpm",))
    assert_right(read(content, "drive", "speed", None, dt=0.5))
    assert read(content, "drive", "speed", "t").dt == 2


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_each_experiment_of_an_iddata_has_its_own_interval(read, version):
    content = saved(iddata([MATRIX[:, :2]] * 3, [Y] * 3, [0.02, 0.5, []]), version)
    assert_right(read(content, "InputData{2}(:,2)", "OutputData{2}", None))
    with pytest.raises(ValueError, match="differ in their Ts"):
        read(content, "InputData{1}", "OutputData{2}", None)
    with pytest.raises(ValueError, match="Experiment 3, column 'Ts'.*pass dt="):
        read(content, "InputData{3}", "OutputData{3}", None)
    with pytest.raises(ValueError, match="all match 'speed'"):
        read(content, "InputData{1}", "speed", None)


def test_times_follow_the_rules_of_other_files(read):
    content = saved(VECTORS | {"t": [0, 1, 2, 4, 5]}, "7")
    with pytest.raises(ValueError, match="Sample 4, column 't'.*grid=True"):
        read(content)
    assert_array_equal(read(content, grid=True).y[:, 0], np.insert(Y, 3, np.nan))
    with pytest.warns(UserWarning, match="datenum"):
        read(saved(VECTORS | {"t": 739_000 + T / 24}, "7"))


@pytest.mark.parametrize("version", ["7", "7.3"])
@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"rig": CAPTURE}, {"outputs": "z"}, r"no vector .*'rig.Y\(2\).Data' \(5, named 'speed'\)"),
        ({"rig": CAPTURE}, {"outputs": "Data"}, "all match 'Data'"),
        ({}, {"outputs": 1}, "needs one matrix, and the file has 0"),
        ({"a": MATRIX, "b": MATRIX}, {"outputs": 1}, r"has 2. Choose by name, as in 'a\(:,1\)'"),
        ({"a": MATRIX}, {"outputs": 3}, "from 0 to 2"),
        ({"a": MATRIX}, {"outputs": "a(:,0)"}, "indexed from 1"),
        ({"a": MATRIX}, {"inputs": 1, "outputs": "a(:,2)"}, "chosen twice"),
        ({"t": MATRIX}, {}, "time must be one vector"),
        ({"y": Y[:4]}, {}, "'u' has 5 samples, but 'y' has 4"),
        ({"t": 0.25}, {}, "one number, 0.25.*dt="),
        ({"y": T + 1j}, {}, "'y' holds complex numbers"),
        ({"y": csc_matrix(T)}, {}, "'y' holds a sparse matrix"),
        ({"y": "12345"}, {}, "'y' holds text"),
        ({"y": np.zeros((0, 0))}, {}, "'y' holds nothing"),
        ({"y": np.ones((5, 2, 2))}, {}, "neither a vector nor a matrix"),
        ({"y": T * np.nan}, {}, "'y' has no values"),
        ({"y": T + np.inf}, {}, "Sample 1.*finite"),
        ({"u": Y}, {}, "Sample 2, column 'u'.*Only outputs may be missing"),
        ({}, {"skip": 1}, "MATLAB file. Leave out"),
    ],
)
def test_refusals_name_the_cause(read, change, options, message, version):
    with pytest.raises(ValueError, match=message):
        read(saved(VECTORS | change, version), **options)


def with_object(name):
    """A file of version 6 that ends with an object, whose content is kept elsewhere."""

    def element(kind, content):
        return struct.pack("<2I", kind, len(content)) + content + bytes(-len(content) % 8)

    texts = b"".join(element(1, text) for text in (name, b"MCOS", b"timeseries"))
    handle = saved({"x": np.arange(6, dtype="u4")}, "6")[128:]
    return saved(VECTORS, "6") + element(14, element(6, struct.pack("<2I", 17, 0)) + texts + handle)


def test_an_object_is_named_and_spoils_nothing_else(read):
    for content in (with_object(b"series"), saved(VECTORS | {"series": U}, "7.3")):
        assert_right(read(content))
        with pytest.raises(ValueError, match="'series' holds an object"):
            read(content, outputs="series")
        with pytest.raises(ValueError, match=r"here \['series'\], cannot be read"):
            read(content, outputs="series.Data")


@pytest.mark.parametrize("version", ["4", "6", "7", "7.3"])
def test_a_file_cut_short_is_called_damaged(read, version):
    with pytest.raises(ValueError, match="damaged MATLAB file"):
        read(saved(VECTORS, version)[:-20])


@pytest.mark.parametrize("version", ["7", "7.3"])
@pytest.mark.parametrize(
    ("unit", "limit"), [("bytes once unpacked", 8000), ("lines", 4), ("cells", 14)]
)
def test_size_limits(read, monkeypatch, version, unit, limit):
    monkeypatch.setitem(LIMITS, unit, limit)
    with pytest.raises(ValueError, match=f"{unit}, which is the limit"):
        read(saved(VECTORS | {"zeros": np.zeros(1000)}, version))


def test_octaves_stacked_variables_are_not_one_table(read):
    text = "# Created by Octave 9\n# name: a\n1 2\n3 4\n\n# name: b\n5 6\n7 8\n"
    with pytest.raises(ValueError, match="save -v7"):
        read(text, 0, 1, None)
