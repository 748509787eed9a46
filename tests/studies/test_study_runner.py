import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import toy_study
from toy_study import STUDY

from lti_studies import __main__ as command, tables
from lti_studies.runner import run, tally
from lti_studies.study import Job, find, seed_of

HERE = Path(__file__).parent


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    directory = tmp_path_factory.mktemp("reference")
    run(STUDY, "quick", directory)
    return directory


@pytest.fixture
def importable(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, (HERE, HERE.parents[1]))))


def test_failed_and_unconverged_fits_keep_their_rows(reference):
    table = tables.load("toy", "quick", reference)
    assert list(table["k"]) == list(range(8))
    assert tally(table) == "8 fits, 1 failed, 1 not converged"
    assert table["error"][2] == 'FloatingPointError: no, "never"\nconverges'
    assert table["seed"].nunique() == 8
    assert table["software"].str.contains("numpy=").all() and table["hardware"].notna().all()
    draws = tables.load_draws("toy", "quick", reference)
    means = draws.groupby("id")["x"].mean()
    assert list(means) == pytest.approx(list(table["mean"].dropna()), abs=1e-5)


def test_a_killed_run_resumes_with_nothing_lost_or_doubled(
    tmp_path, reference, importable, monkeypatch, capsys
):
    log, output = tmp_path / "log", tmp_path / "output"
    monkeypatch.setenv("TOY_LOG", str(log))
    arguments = [sys.executable, toy_study.__file__, output]
    environment = os.environ | {"TOY_HANG": "4"}
    with subprocess.Popen(arguments, env=environment, stdout=subprocess.PIPE, text=True) as child:
        line = child.stdout.readline()
        child.kill()
    assert line == "hanging\n"
    run(STUDY, "quick", output)
    assert log.read_text().split() == list("012344567")
    assert "ended during the fit 'k=4'" in capsys.readouterr().err
    assert contents(output) == contents(reference)


def test_a_second_run_waits_for_the_first_and_takes_over_if_that_dies(
    tmp_path, reference, importable, monkeypatch
):
    log, output = tmp_path / "log", tmp_path / "output"
    monkeypatch.setenv("TOY_LOG", str(log))
    monkeypatch.setenv("TQDM_DISABLE", "1")
    arguments = [sys.executable, toy_study.__file__, output]
    environment = os.environ | {"TOY_HANG": "4"}
    with subprocess.Popen(arguments, env=environment, stdout=subprocess.PIPE, text=True) as first:
        first.stdout.readline()
        with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as second:
            line, begun = second.stderr.readline(), log.read_text().split()
            first.kill()
            second.communicate()
    assert line.startswith("Waiting for another run") and begun == list("01234")
    assert second.returncode == 0 and log.read_text().split() == list("012344567")
    assert contents(output) == contents(reference)


# Eight fits and two tables are each flushed and renamed; then eight parts are deleted.
@pytest.mark.parametrize(
    ("owner", "name", "call"),
    [(os, "fsync", k) for k in range(10)] + [(Path, "unlink", k) for k in (0, 3, 7)],
)
def test_a_stop_at_any_write_is_harmless(tmp_path, reference, monkeypatch, owner, name, call):
    real, calls = getattr(owner, name), iter(range(100))

    def stopping(*arguments, **options):
        if next(calls) == call:
            raise KeyboardInterrupt
        return real(*arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, name, stopping)
        run(STUDY, "quick", tmp_path)
    run(STUDY, "quick", tmp_path)
    assert contents(tmp_path) == contents(reference)


def test_a_finished_run_does_no_work(tmp_path, reference):
    run(STUDY, "quick", tmp_path)
    run(STUDY._replace(fit=None), "quick", tmp_path)
    assert contents(tmp_path) == contents(reference)


def test_results_do_not_depend_on_workers(tmp_path, reference, importable):
    run(STUDY, "quick", tmp_path, workers=2)
    assert contents(tmp_path) == contents(reference)


def test_results_do_not_depend_on_order(tmp_path, reference):
    backwards = run(STUDY._replace(plan=lambda s: toy_study.plan(s)[::-1]), "quick", tmp_path)
    assert backwards[::-1].reset_index(drop=True).equals(tables.load("toy", "quick", reference))


def test_a_dask_cluster_gives_the_same_files(tmp_path, reference):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        run(STUDY, "quick", tmp_path, scheduler=cluster.scheduler_address)
        assert sum(w.state.executed_count for w in cluster.workers.values()) == 8
    assert contents(tmp_path) == contents(reference)


@pytest.mark.parametrize(
    "change",
    [
        {"revision": 2},
        {"plan": lambda scale: [Job({"k": k}, {"size": 4}) for k in range(8)]},
        {"plan": lambda scale: toy_study.plan(scale)[1:]},
    ],
)
def test_results_made_with_other_settings_are_refused_and_kept(tmp_path, reference, change):
    run(STUDY, "quick", tmp_path)
    with pytest.raises(ValueError, match="other settings.*--restart"):
        run(STUDY._replace(**change), "quick", tmp_path)
    assert contents(tmp_path) == contents(reference)
    run(STUDY._replace(**change), "quick", tmp_path, restart=True)
    assert contents(tmp_path) != contents(reference)


def test_seeds_never_change():
    # The first four bytes of SHA-256("abc"), from the standard's own example, less one bit.
    assert seed_of("abc") == 0xBA7816BF >> 1


def test_format_1_opens_and_resumes_in_every_release(tmp_path):
    # Written by release 0.1.0. Never make these files again.
    stored = HERE / "format_1"
    table, draws = tables.load("toy", "quick", stored), tables.load_draws("toy", "quick", stored)
    assert tally(table) == "8 fits, 1 failed, 1 not converged"
    assert list(table["id"]) == [f"k={k}" for k in range(8)]
    assert table["error"][2] == 'FloatingPointError: no, "never"\nconverges'
    means = draws.groupby("id")["x"].mean()
    assert list(means) == pytest.approx(list(table["mean"].dropna()), abs=1e-5)  # six digits
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    assert run(STUDY._replace(fit=None), "quick", tmp_path).equals(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--scheduler", "tcp://127.0.0.1:1"], "needs Dask"),
        (["--workers", "0"], "workers must be"),
        (["--retry"], "not both"),
    ],
)
def test_a_refused_restart_deletes_nothing(
    tmp_path, reference, monkeypatch, capsys, options, message
):
    shutil.copytree(reference, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(command, "find", lambda name: STUDY)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert command.main(["geometry", "--output", str(tmp_path), "--restart", *options]) == 2
    assert message in capsys.readouterr().err
    assert contents(tmp_path) == contents(reference)


def test_a_restart_on_a_malformed_address_deletes_nothing(tmp_path, reference):
    pytest.importorskip("distributed")
    shutil.copytree(reference, tmp_path, dirs_exist_ok=True)
    with pytest.raises(ValueError, match="nonsense"):
        run(STUDY, "quick", tmp_path, scheduler="nonsense://127.0.0.1:1", restart=True)
    assert contents(tmp_path) == contents(reference)


@pytest.mark.parametrize("ids", [[], ["k=2"]])
def test_a_failed_fit_is_named_and_retried_alone(tmp_path, monkeypatch, capsys, ids):
    monkeypatch.setattr(command, "find", lambda name: STUDY)
    arguments = ["geometry", "--output", str(tmp_path)]
    assert command.main(arguments) == 1
    assert "k=2 failed: FloatingPointError" in capsys.readouterr().out
    before = tables.load("toy", "quick", tmp_path)
    monkeypatch.setenv("TOY_MENDED", "1")
    monkeypatch.setenv("TOY_LOG", str(tmp_path / "log"))
    assert command.main([*arguments, "--retry", *ids]) == 0
    assert (tmp_path / "log").read_text() == "2\n"
    after = tables.load("toy", "quick", tmp_path)
    assert after["mean"][2] == 0.5 and after["error"].isna().all()
    assert after["mean"].drop(2).equals(before["mean"].drop(2))


def test_a_fit_that_kills_a_dask_worker_is_named(tmp_path, importable):
    distributed = pytest.importorskip("distributed")
    study = STUDY._replace(plan=lambda scale: toy_study.plan(scale)[3:4], fit=toy_study.deadly_fit)
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, "allowed_failures": 0},
    ) as cluster:
        table = run(study, "quick", tmp_path, scheduler=cluster.scheduler_address)
    assert list(table["id"]) == ["k=3"] and "worker died" in table["error"][0]


def test_a_retry_takes_only_failed_or_unfinished_fits(tmp_path, reference):
    with pytest.raises(ValueError, match="no results to retry"):
        run(STUDY, "quick", tmp_path, retry=[])
    assert list(run(STUDY, "quick", tmp_path, retry=["k=0"])["id"]) == ["k=0"]
    for ids, message in [(["k=9"], "no fit 'k=9'"), (["k=0"], "did not fail"), ("k=2", "a list")]:
        with pytest.raises(ValueError, match=message):
            run(STUDY, "quick", tmp_path, retry=ids)
    run(STUDY, "quick", tmp_path)
    assert contents(tmp_path) == contents(reference)


def test_a_fit_that_kills_its_worker_is_named_and_can_be_retried(tmp_path, reference, importable):
    table = run(STUDY._replace(fit=toy_study.deadly_fit), "quick", tmp_path, workers=2)
    assert list(table["id"][table["error"].str.contains("worker died", na=False)]) == ["k=3"]
    assert tally(table) == "8 fits, 2 failed, 1 not converged"
    run(STUDY, "quick", tmp_path, retry=["k=3"])
    assert contents(tmp_path) == contents(reference)


@pytest.mark.parametrize(
    ("text", "message"),
    [("format,id\n99,a\n", "format 99"), ("x,y\n1,2\n", "not a study's"), ("", "not a study's")],
)
def test_other_files_are_refused(tmp_path, text, message):
    (tmp_path / "paper").mkdir()
    (tmp_path / "paper" / "bad.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        tables.load("bad", directory=tmp_path)


def test_bad_requests_name_their_cause(tmp_path):
    with pytest.raises(ValueError, match="scale must be"):
        run(STUDY, "huge", tmp_path)
    with pytest.raises(ValueError, match="workers must be"):
        run(STUDY, "quick", tmp_path, workers=0)
    with pytest.raises(ValueError, match="name must be"):
        find("figure 4")
    with pytest.raises(FileNotFoundError, match="Run the study"):
        tables.load("toy", "full", tmp_path)


def test_the_command_reports_failures_and_bad_requests(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(command, "find", lambda name: STUDY)
    assert command.main(["geometry", "--output", str(tmp_path)]) == 1
    assert "8 fits, 1 failed, 1 not converged" in capsys.readouterr().out
    assert command.main(["geometry", "--output", str(tmp_path / "quick" / "toy.csv")]) == 2
    assert capsys.readouterr().err.startswith("error:")
