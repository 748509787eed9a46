"""Run a study's jobs on one machine or on a Dask cluster, and resume where a run stopped."""

import functools
import os
import platform
import sys
from collections.abc import Iterator, Sequence
from importlib import metadata
from numbers import Integral
from pathlib import Path

import joblib
import pandas as pd
from joblib.externals.loky.process_executor import TerminatedWorkerError
from tqdm import tqdm

from lti_studies.study import Job, Row, Study, seed_of
from lti_studies.tables import FORMAT, Store

_PACKAGES = ("lti-core", "jax", "numpyro", "numpy", "scipy")
_DIED = "The worker died: it crashed, or was killed, perhaps for want of memory."


def run(
    study: Study,
    scale: str,
    directory: str | Path,
    *,
    workers: int = 1,
    scheduler: str | None = None,
    restart: bool = False,
    retry: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Do the jobs that ``directory`` does not hold yet, and return the whole table.

    ``workers`` counts local processes; ``scheduler`` is the address of a Dask scheduler to use
    instead. ``restart`` deletes this study's results at this scale, once the first new fit is
    done. ``retry`` lists the ids of failed or unfinished fits, and only those are done; an empty
    list stands for all that failed. If another run is writing the same table, this one waits.
    """
    if not isinstance(workers, Integral) or workers < 1:
        raise ValueError(f"workers must be at least 1, and whole, not {workers!r}.")
    if restart and retry is not None:
        raise ValueError("Give restart or retry, not both: a restart leaves nothing to retry.")
    jobs, store = study.jobs(scale), Store(directory, scale, study.name)
    stamps = {job.id: study.stamp(job) for job in jobs}
    with store.locked():
        done = {} if restart else _finished(store, stamps)
        undone = [job for job in jobs if job.id not in done]
        todo = undone if retry is None else _again(jobs, done, retry)
        store.parts.mkdir(exist_ok=True)  # Fail now if nothing can be written.
        if scheduler:
            rows = _on_cluster(study, todo, scheduler)
        elif workers > 1:
            rows = _in_processes(study, todo, workers)
        else:
            rows = _in_this_process(study, todo, store.parts / "running.txt")
        hidden = bool(os.environ.get("TQDM_DISABLE"))
        kept = len(done.keys() - {job.id for job in todo})
        bar = tqdm(rows, study.name, kept + len(todo), initial=kept, unit="fit", disable=hidden)
        for row in bar:
            if restart:  # Only a finished fit proves that the request can be met.
                store.clear()
                restart = False
            store.add(row)
        return store.merge(list(stamps))


def do_job(study: Study, job: Job) -> Row:
    """One row of the table. A fit that raises an error gets a row too."""
    try:
        outcome = study.fit(seed_of(study.name, job.id), **job.case, **job.settings)
        return _row(study, job, outcome)
    except Exception as error:
        return _failure(study, job, f"{type(error).__name__}: {error}")


def tally(table: pd.DataFrame) -> str:
    """How many fits there are, and how many failed or did not converge."""
    failed, unconverged = ((table["status"] == word).sum() for word in ("failed", "unconverged"))
    return f"{len(table)} fits, {failed} failed, {unconverged} not converged"


def _row(study: Study, job: Job, outcome: Row) -> Row:
    seed = seed_of(study.name, job.id)
    row = {"format": FORMAT, "id": job.id, **job.case, "seed": seed, "status": "ok", "error": ""}
    return row | outcome | {"settings": study.stamp(job), **_machine()}


def _failure(study: Study, job: Job, message: str) -> Row:
    return _row(study, job, {"status": "failed", "error": message})


def _finished(store: Store, stamps: dict[str, str]) -> dict[str, Row]:
    """The stored fits, which must have been made with the settings that the study has now."""
    done = store.rows()
    for key, row in done.items():
        if row["settings"] != stamps.get(key):
            now = f"asks for '{stamps[key]}'" if key in stamps else "has no such fit"
            raise ValueError(
                f"{store.table} holds results made with other settings: '{key}' used "
                f"'{row['settings']}', and the study now {now}. Choose another --output, or "
                "pass --restart to delete them."
            )
    return done


def _again(jobs: list[Job], done: dict[str, Row], ids: Sequence[str]) -> list[Job]:
    """The jobs that a retry asks for."""
    if isinstance(ids, str) or not isinstance(ids, Sequence):
        raise ValueError(f"retry must be a list of ids, not {ids!r}.")
    if not ids and not done:
        raise ValueError("There are no results to retry. Check the scale and the output folder.")
    failed = [key for key, row in done.items() if row["status"] == "failed"]
    for key in ids:
        if all(key != job.id for job in jobs):
            raise ValueError(f"The study has no fit {key!r}. An id looks like {jobs[0].id!r}.")
        if key in done and key not in failed:
            raise ValueError(f"The fit {key!r} did not fail, and would give the same row again.")
    return [job for job in jobs if job.id in (ids or failed)]


def _in_this_process(study: Study, jobs: list[Job], note: Path) -> Iterator[Row]:
    """A fit can take this process down with it, so leave its name for the next run."""
    if note.exists():
        print(
            f"The last run ended during the fit {note.read_text(encoding='utf-8')!r}. If that fit "
            "crashed it, pass --workers 2 to record the failure and go on.",
            file=sys.stderr,
        )
    for job in jobs:
        note.write_text(job.id, encoding="utf-8")
        yield do_job(study, job)


def _in_processes(study: Study, jobs: list[Job], workers: int) -> Iterator[Row]:
    def attempt(batch: list[Job]) -> Iterator[Row]:
        pool = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
        for row in pool(joblib.delayed(do_job)(study, job) for job in batch):
            del waiting[row["id"]]
            yield row

    waiting = {job.id: job for job in jobs}
    while waiting:
        try:
            yield from attempt(list(waiting.values()))
        except TerminatedWorkerError:
            # The pool does not say whose worker died, so each job that was running goes alone.
            for job in list(waiting.values())[:workers]:
                try:
                    yield from attempt([job])
                except TerminatedWorkerError:
                    del waiting[job.id]
                    yield _failure(study, job, _DIED)


def _on_cluster(study: Study, jobs: list[Job], address: str) -> Iterator[Row]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise ValueError("scheduler needs Dask: pip install 'lti-core[dask]'.") from None
    # Rows come back to this process, so the workers need no shared file system.
    with Client(address, set_as_default=False) as client:
        futures = {client.submit(functools.partial(do_job, study, j), pure=False): j for j in jobs}
        for future in as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except KilledWorker:
                yield _failure(study, futures[future], _DIED)
            except Exception as error:  # not the fit's own, which do_job catches
                raise OSError(
                    f"The cluster could not run the fit {futures[future].id!r}: {error!r}. Check "
                    "that it is up, and that this package is installed on it."
                ) from error


@functools.cache
def _machine() -> dict[str, str]:
    software = [f"python={platform.python_version()}"]
    for package in _PACKAGES:
        found = next(iter(metadata.distributions(name=package)), None)
        software.append(f"{package}={found.version if found else 'source'}")
    processor, info = platform.processor() or "unknown processor", Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    hardware = f"{processor}; {os.cpu_count()} cores; {platform.system()} {platform.machine()}"
    return {"software": " ".join(software), "hardware": hardware}
