"""Result tables on disk: one CSV row for each fit, written so that a kill loses nothing."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import pandas as pd

from lti_studies.study import Row, seed_of

FORMAT = 1
STORED = Path(__file__).with_name("results")
_TEXT = dict.fromkeys(("id", "status", "error", "settings", "software", "hardware"), str)


def load(name: str, scale: str = "paper", directory: str | Path = STORED) -> pd.DataFrame:
    """A study's table; by default the one that ships with the package."""
    return _read(Path(directory) / scale / f"{name}.csv")


def load_draws(name: str, scale: str = "paper", directory: str | Path = STORED) -> pd.DataFrame:
    """A study's thinned draws; the column ``id`` names the row of the table that each is from."""
    return _read(Path(directory) / scale / f"{name}.draws.csv")


def _read(path: Path) -> pd.DataFrame:
    if not path.exists():
        raise FileNotFoundError(f"There is no table {path}. Run the study with that scale first.")
    try:
        table = pd.read_csv(path, dtype=_TEXT)
    except ValueError as error:
        raise ValueError(f"{path} is not a study's table: {error}") from None
    if not {"format", "id"} <= set(table):
        raise ValueError(f"{path} is not a study's table: it lacks the column format or id.")
    _check_format(path, set(table["format"]))
    return table


def _check_format(path: Path, found: set[Any]) -> None:
    if unknown := found - set(range(1, FORMAT + 1)):
        raise ValueError(
            f"{path} has format {unknown.pop()}, and this release reads formats up to {FORMAT}. "
            "Upgrade the package."
        )


def _write(path: Path, text: str) -> None:
    """Afterwards ``path`` holds the old text or the new, never a part of either."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f"{path.name}.tmp")
    with scratch.open("w", encoding="utf-8", newline="") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    scratch.replace(path)


class Store:
    """The files of one study at one scale.

    Each finished fit becomes a file in ``NAME.parts``. ``merge`` folds those into the table and
    only then deletes them; a row that is in both places counts once.
    """

    def __init__(self, directory: str | Path, scale: str, name: str) -> None:
        folder = Path(directory) / scale
        self.table, self.draws = folder / f"{name}.csv", folder / f"{name}.draws.csv"
        self.parts = folder / f"{name}.parts"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out of these files. The lock ends with its process, even in a crash."""
        lock = filelock.FileLock(self.table.with_suffix(".lock"))
        try:
            held = lock.acquire(blocking=False)
        except filelock.Timeout:
            print(f"Waiting for another run that is writing {self.table}.", file=sys.stderr)
            held = lock.acquire()
        with held:
            yield

    def add(self, row: Row) -> None:
        """Store one fit."""
        name = f"{seed_of(row['id'])}-{row['seed']}.json"
        _write(self.parts / name, json.dumps(row, default=lambda value: value.tolist()))

    def rows(self) -> dict[str, Row]:
        """Every finished fit, by its id."""
        rows = _read(self.table).to_dict("records") if self.table.exists() else []
        for path in sorted(self.parts.glob("*.json")):
            rows.append(json.loads(path.read_text(encoding="utf-8")))
            _check_format(path, {rows[-1]["format"]})
        return {row["id"]: row for row in rows}

    def merge(self, order: list[str]) -> pd.DataFrame:
        """Write the table with its rows in ``order``, and return it."""
        rows = self.rows()
        order = [key for key in order if key in rows]  # a retry leaves other fits undone
        draws = dict(list(_read(self.draws).groupby("id"))) if self.draws.exists() else {}
        for key, row in rows.items():
            if "thinned" in row:
                draws[key] = pd.DataFrame({"format": FORMAT, "id": key, **row.pop("thinned")})
        if draws:
            _write(self.draws, _as_csv(pd.concat([draws[k] for k in order if k in draws]), 6))
        table = pd.DataFrame([rows[key] for key in order])
        last = ["error", "settings", "software", "hardware"]
        _write(self.table, _as_csv(table[[*table.columns.drop(last), *last]], 7))
        self._remove_parts()
        return _read(self.table)

    def clear(self) -> None:
        """Delete every result."""
        self._remove_parts()
        self.table.unlink(missing_ok=True)
        self.draws.unlink(missing_ok=True)

    def _remove_parts(self) -> None:
        if self.parts.exists():
            for path in list(self.parts.iterdir()):
                path.unlink()
            self.parts.rmdir()


def _as_csv(table: pd.DataFrame, digits: int) -> str:
    return table.to_csv(index=False, float_format=f"%.{digits}g", lineterminator="\n")
