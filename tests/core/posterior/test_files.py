import os
from dataclasses import fields, replace
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from posteriors import judged, resonant, two_by_two

import lti_core as lti

# Never write these files again: they stand for those that people have kept.
VERSION_1 = Path(__file__).parents[2] / "released/posterior_version_1.nc"
VERSION_2 = VERSION_1.with_name("posterior_version_2.nc")
IDENTIFICATION_1 = VERSION_1.with_name("identification_version_1.nc")


def assert_same(posterior, other):
    for name in {field.name for field in fields(posterior)} - {"judge", "judged"}:
        pair = [getattr(each, name) for each in (posterior, other)]
        assert type(pair[0]) is type(pair[1]), name
        jax.tree.map(lambda a, b: assert_array_equal(a, b, strict=True), *pair)
    assert list(posterior.parameters) == list(other.parameters)
    assert posterior.diagnostics == other.diagnostics


@pytest.fixture
def copy(tmp_path):
    path = tmp_path / "fit.nc"
    path.write_bytes(VERSION_1.read_bytes())
    return path


def test_everything_comes_back(tmp_path):
    posterior = judged(two_by_two(lengths=(30, 7, 12)), "A pole at 0.9 ± 0.1.", 'Two\n"lines".')
    posterior.records[1][1][[0, 6], 1] = np.nan
    posterior.save(tmp_path / "mesure é 1")
    assert_same(posterior, lti.load(str(tmp_path / "mesure é 1")))
    assert os.listdir(tmp_path) == ["mesure é 1"]


def test_notes_come_back_and_are_shown(tmp_path):
    verdict = lti.Diagnostics((), 1.004, 812.5, 0, notes=("Row 3 is <odd>.",))
    resonant()._with_verdict(verdict).save(tmp_path / "fit.nc")
    posterior = lti.load(tmp_path / "fit.nc")
    assert posterior.diagnostics == verdict and verdict.ok
    assert repr(verdict).endswith("- Note: Row 3 is <odd>.") and "- Note: Row 3" in repr(posterior)
    assert "<li>Note: Row 3 is &lt;odd&gt;.</li>" in posterior._repr_html_()


def test_a_version_2_file_opens():
    posterior = lti.load(VERSION_2)
    assert (posterior.extra_states, posterior.poles().shape, posterior.delay) == (
        (0, 1),
        (8, 1),
        (2,),
    )
    assert_allclose(posterior.markov_parameters(5)[5, 3:, 0, 0], [0.5653323266, 0.4075402265])
    assert_allclose(posterior.predict(*posterior.records[0])[5, 35], 13.37387071)


def test_a_version_1_identification_opens():
    result = lti.load(IDENTIFICATION_1)
    assert repr(result).startswith("Identification: power to temp (°C); 40 samples, dt 0.5")
    assert "row 30" in result.diagnostics.notes[0] and result.set_aside[0][30, 0]
    assert result.table.loc[0, ["order", "delay", "noise_order"]].tolist() == [1, 2, 1]
    assert_allclose(result.table["probability"][0], 0.8394097222)
    assert_allclose(result.markov_parameters(5)[5, 3:, 0, 0], [0.5652923059, 0.4065824164])
    assert_allclose(result.predict(*result.records[0])[5, 35], 13.3466708109)
    assert_allclose(result.best.dc_gain(), lti.load(VERSION_2).dc_gain())


def test_a_version_1_identification_is_whole_when_saved_again(tmp_path):
    old = lti.load(IDENTIFICATION_1)
    old.save(tmp_path / "again.nc")
    new = lti.load(tmp_path / "again.nc")
    assert repr(new) == repr(old) and new.table.equals(old.table)
    for before, after in zip(old.outputs[0], new.outputs[0], strict=True):
        assert np.array_equal(before, after)


def test_an_edited_identification_is_refused(tmp_path):
    with xr.open_datatree(IDENTIFICATION_1, engine="h5netcdf") as tree:
        tree.load()["draws_0"]["B"].values[0] += 1
        tree.to_netcdf(tmp_path / "edited.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match="do not match their checksum"):
        lti.load(tmp_path / "edited.nc")


def test_a_version_1_file_opens():
    posterior = lti.load(VERSION_1)
    assert (len(posterior), posterior.chains, posterior.delay, posterior.dt) == (8, 2, (2, 0), 0.5)
    assert (posterior.rival_mass, posterior.gradients) == (0.125, 12345)
    assert posterior.diagnostics == lti.Diagnostics(("A pole at 0.9 ± 0.1.",), 1.004, 812.5, 1)
    assert list(posterior.parameters) == ["offset", "B", "Gamma_scale"]
    assert [y.shape for _, y in posterior.records] == [(9, 2), (5, 2)]
    assert np.argwhere(np.isnan(posterior.records[1][1])).tolist() == [[3, 1]]
    assert np.flatnonzero(posterior.statistics["diverging"]).tolist() == [3]
    assert posterior.input_level.tolist() == [1, 2]
    assert_allclose(
        [part[5, 1, 0] for part in jax.tree.leaves(posterior.systems)],
        [
            -0.8294353931,
            0.1953233448,
            0.4455735538,
            -0.2588480648,
            0.074643812,
            -0.6921057595,
            -0.0156171448,
            -0.0737136804,
        ],
    )
    assert_allclose(posterior.output_level[5], [4.9895699892, 5.0026841708])
    assert_allclose(posterior.statistics["log_likelihood"][5], 0.0476727312)
    assert_allclose([part[4, 1] for part in posterior.records[1]], [3.066036739, 3.995198993])


@pytest.mark.filterwarnings("ignore::FutureWarning", "error::UserWarning")
def test_arviz_opens_a_file_and_its_copy_still_loads(tmp_path):
    import arviz as az

    posterior = two_by_two()
    posterior.save(tmp_path / "fit.nc")
    data = az.from_netcdf(tmp_path / "fit.nc")
    assert_array_equal(data.posterior["B"].values, posterior.by_chain(posterior.systems.B))
    assert data.sample_stats["diverging"].dtype == bool
    data.to_netcdf(str(tmp_path / "copy.nc"))
    assert_same(posterior, lti.load(tmp_path / "copy.nc"))


def test_any_damage_is_noticed(copy):
    whole, rng = copy.read_bytes(), np.random.default_rng(0)
    for at in [0, 9, *rng.integers(len(whole) - 5000, size=30)]:
        flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
        for broken in (flipped, whole[:at], whole[:at] + b"?" * 4096 + whole[at + 4096 :]):
            copy.write_bytes(broken)
            with pytest.raises(ValueError, match="damaged"):
                lti.load(copy)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda file: file.attrs.modify("format_version", 3), "version 3, newer.*Upgrade"),
        (lambda file: file.attrs.pop("format_version"), "version or one of its groups is missing"),
        (lambda file: file.pop("systems"), "one of its groups is missing"),
        (lambda file: file["fit/delay"].write_direct(np.array([3, 0])), "changed after it was"),
        (lambda file: file.attrs.modify("notes", "[1"), "notes cannot be read"),
        (lambda file: file.attrs.modify("problems", "[]"), "changed after it was"),
    ],
)
def test_newer_and_edited_files_are_refused(copy, change, message):
    with h5py.File(copy, "r+") as file:
        change(file)
    with pytest.raises(ValueError, match=message):
        lti.load(copy)


def test_foreign_files_are_refused(tmp_path):
    (tmp_path / "text").write_text("u,y\n1,2\n")
    xr.Dataset({"x": ("t", [1.0])}).to_netcdf(tmp_path / "netcdf", engine="h5netcdf")
    with h5py.File(tmp_path / "hdf", "w") as file:
        file["x"] = [1.0]
    for name in ("text", "netcdf", "hdf"):
        with pytest.raises(ValueError, match=f"{name} is not a saved posterior"):
            lti.load(tmp_path / name)
    with pytest.raises(FileNotFoundError, match="absent"):
        lti.load(tmp_path / "absent")


def test_a_failed_save_leaves_the_old_file_and_nothing_else(copy, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="Cannot save to .*fit.nc: No space"):
        resonant().save(copy)
    assert copy.read_bytes() == VERSION_1.read_bytes()
    assert os.listdir(copy.parent) == ["fit.nc"]


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_saving_again_keeps_a_link_and_the_permissions(copy):
    link = copy.with_name("link.nc")
    link.symlink_to(copy)
    copy.chmod(0o600)
    judged(replace(lti.load(link), dt=3.0)).save(link)
    assert link.is_symlink() and lti.load(copy).dt == 3 and copy.stat().st_mode & 0o777 == 0o600


def test_bad_paths_are_explained(tmp_path):
    with pytest.raises(IsADirectoryError, match="is a folder"):
        resonant().save(tmp_path)
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        resonant().save(tmp_path / "absent" / "fit.nc")
    with pytest.raises(TypeError, match="path must be"):
        lti.load(3)
