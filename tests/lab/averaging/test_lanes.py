"""Arithmetic in vector registers, against NumPy's; and the cache of compiled kernels."""

import errno
import os

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lti_core._lab.averaging.lanes import (
    LANES,
    at,
    blank,
    each,
    exp,
    from_lanes,
    kernel,
    log,
    put,
    sqrt,
    to_lanes,
)


@numba.njit
def mixed(given, found):
    for p in range(len(given)):
        x, y = at(given, p, 0), at(given, p, 1)
        total = each(2)
        total += sqrt(x) * log(y) - 1 / exp(x)
        put(found, p, 0, total)
        put(found, p, 1, p)


def test_each_lane_gets_what_numpy_gives():
    table = np.random.default_rng(0).uniform(0.1, 5, (3 * LANES, 2))
    mixed(to_lanes(table), found := blank(3, 2))
    (x, y), (total, passes) = table.T, from_lanes(found).T
    assert_allclose(total, 2 + np.sqrt(x) * np.log(y) - np.exp(-x), rtol=1e-13)
    assert_array_equal(passes, np.arange(3).repeat(LANES))


def test_an_array_of_another_kind_is_refused_before_it_is_read():
    with pytest.raises(TypeError, match="not an array of lanes"):
        mixed(np.ones((3, 2, LANES), np.float32), blank(3, 2))


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def comes_from_disk():
    """Make and call a kernel, as a new process would."""

    @kernel
    def twice(x):
        return 2 * x

    assert twice(1.5) == 3
    return bool(twice.stats.cache_hits)


DAMAGE = {
    "emptied": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "zeroed in part": lambda data: (data[:200] + bytes(len(data) // 2) + data)[: len(data)],
    "one bit flipped": lambda data: data[:-99] + bytes([data[-99] ^ 1]) + data[-98:],
}


@pytest.mark.parametrize(
    ("file", "damage"),
    [("*.nbi", "emptied"), ("*.nbi", "cut short"), *(("*.nbc", damage) for damage in DAMAGE)],
)
def test_a_damaged_cache_is_replaced(cache, file, damage):
    assert not comes_from_disk()
    (path,) = cache.rglob(file)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert not comes_from_disk()
    assert comes_from_disk()


@pytest.mark.parametrize("damaged", [False, True])
def test_a_full_disk_costs_only_the_compilation(cache, monkeypatch, damaged):
    def full(*paths):
        raise OSError(errno.ENOSPC, "No space left on device")

    if damaged:
        comes_from_disk()
        next(cache.rglob("*.nbi")).write_bytes(b"")
    monkeypatch.setattr(os, "replace", full)
    assert not comes_from_disk() and not comes_from_disk()


def test_a_kernel_needs_no_folder_that_can_be_written(monkeypatch):
    def refuse(*paths, **options):
        raise PermissionError

    monkeypatch.setattr(os, "makedirs", refuse)
    assert not comes_from_disk() and not comes_from_disk()
