"""index.sqlite: a row for each part of a season, and what is known of the files that were read.

Each part's folder holds a copy of its row, so a part that was finished is never lost with a run
that was killed before it could write the index. Only one process writes the index.
"""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from mpmap.errors import InputError
from mpmap.io.atomic import atomic
from mpmap.io.runs.record import read_json, write_json

NAME, VERSION = "index.sqlite", 1
PARTS, ROW = "parts", "part.json"
Cell = str | float | None
Row = dict[str, Cell]
COLUMNS = (
    *("folder", "name", "error", "observation", "start", "stop", "detectors", "hits", "pixels"),
    *("weight", "weight_qu", "converged", "warnings", "audit", "findings", "bands"),
    "fingerprint",
)
"""Every index has these columns. It gains one more for each property of the data."""
MOST_COLUMNS = 1000  # half of SQLite's limit
_APPLICATION = 0x6D706D70  # "mpmp", by which SQLite's header names the format
_WAIT_SECONDS = 60.0  # for another program that is reading the index


class Index:
    """An open index. Each change is saved at once, and whole or not at all."""

    def __init__(self, database: sqlite3.Connection, folder: Path) -> None:
        self._database, self._folder = database, folder

    def rows(self) -> list[Row]:
        """The parts' rows in order of time, including finished parts that are not entered yet."""
        found = self._database.execute("SELECT * FROM parts")
        names = [column[0] for column in found.description]
        rows = [dict(zip(names, values, strict=True)) for values in found]
        rows = list({row["folder"]: row for row in [*rows, *self.unentered()]}.values())
        return sorted(rows, key=lambda row: (row.get("start") or 0, row["folder"]))

    def unentered(self) -> list[Row]:
        entered = self._database.execute("SELECT folder FROM parts WHERE error IS NULL")
        place = self._folder / PARTS
        names = set(os.listdir(place) if place.is_dir() else ()) - {name for (name,) in entered}
        paths = (place / name / ROW for name in sorted(names))
        return [_read_row(path) for path in paths if path.exists()]

    def enter(self, rows: Iterable[Mapping[str, Cell]]) -> None:
        known = {row[1].lower() for row in self._database.execute("PRAGMA table_info(parts)")}
        with self._database as database:
            for row in rows:
                for name in (name for name in row if name.lower() not in known):
                    if len(known) < MOST_COLUMNS:
                        database.execute(f"ALTER TABLE parts ADD COLUMN {_quoted(name)}")
                        known.add(name.lower())
                names = [name for name in row if name.lower() in known]
                columns, marks = ", ".join(map(_quoted, names)), ", ".join("?" * len(names))
                query = f"INSERT OR REPLACE INTO parts ({columns}) VALUES ({marks})"
                database.execute(query, [row[name] for name in names])

    def forget(self, folders: Iterable[str]) -> None:
        with self._database as database:
            database.executemany("DELETE FROM parts WHERE folder = ?", ((f,) for f in folders))

    def notes(self) -> dict[str, Any]:
        """The JSON values, by name, that a run has stored with `note` for the next run."""
        found = self._database.execute("SELECT name, json FROM notes")
        return {name: json.loads(text) for name, text in found}

    def note(self, notes: Mapping[str, Any]) -> None:
        pairs = ((name, json.dumps(value)) for name, value in notes.items())
        with self._database as database:
            database.executemany("INSERT OR REPLACE INTO notes VALUES (?, ?)", pairs)


@contextmanager
def opened(folder: Path) -> Iterator[Index]:
    """The index of a season. Any error in using it is an InputError that names it."""
    path = folder / NAME
    try:
        uri = f"{path.absolute().as_uri()}?mode=rw"  # which falls back to reading alone
        with closing(sqlite3.connect(uri, _WAIT_SECONDS, uri=True)) as database:
            if database.execute("PRAGMA application_id").fetchone() != (_APPLICATION,):
                raise InputError(f"{path}: it is not an index that mpmap wrote")
            if (version := database.execute("PRAGMA user_version").fetchone()[0]) != VERSION:
                raise InputError(f"{path}: its version is {version}; this mpmap reads {VERSION}")
            yield Index(database, folder)
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be used: {error}") from None


def create(folder: Path) -> None:
    """An empty index, in place of any other."""
    try:
        with atomic(folder / NAME) as temporary, closing(sqlite3.connect(temporary)) as database:
            database.executescript(
                f"""BEGIN; PRAGMA application_id = {_APPLICATION}; PRAGMA user_version = {VERSION};
                CREATE TABLE parts ({", ".join(COLUMNS)}, PRIMARY KEY (folder));
                CREATE TABLE notes (name PRIMARY KEY, json); COMMIT;"""
            )
    except sqlite3.Error as error:
        raise InputError(f"{folder / NAME}: cannot be written: {error}") from None


def read_rows(folder: Path) -> list[Row]:
    with opened(folder) as index:
        return index.rows()


def write_row(part: Path, row: Mapping[str, Cell]) -> None:
    """Write the row's copy in a part's folder. It marks the part as finished, so write it last."""
    write_json(part / ROW, {"version": VERSION, "row": row})


def _read_row(path: Path) -> Row:
    row = read_json(path, VERSION, "row", "a part of a season")["row"]
    return dict.fromkeys(COLUMNS) | row | {"folder": path.parent.name}


def _quoted(name: str) -> str:
    """A column's name, which may come from a user's file, as SQL."""
    return '"' + name.replace('"', '""') + '"'
