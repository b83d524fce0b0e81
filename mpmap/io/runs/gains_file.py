"""Tables of gains, as a run saves them and as users write them. docs/gains.md gives the layout."""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Sequence

from mpmap._core.gains import WORDS, Gain, checked_gain
from mpmap.errors import InputError, suggestion
from mpmap.io.runs.tables import write_table
from mpmap.io.text import read_text
from mpmap.parallel.communicator import Communicator

NAME, VERSION = "gains.csv", 1
Path = str | os.PathLike[str]
_NUMERIC = ("gain", "start", "stop", "error")


def write_gains(path: Path, rows: Sequence[Gain], comm: Communicator) -> None:
    """Write the rows that each rank holds, in order of time and name. Collective."""
    with comm.funnelled([rows]) as parts:
        if comm.rank == 0:
            every = in_order([row for part in parts for row in part])
            write_table(path, "gains", VERSION, Gain._fields, every)


def in_order(rows: Sequence[Gain]) -> tuple[Gain, ...]:
    return tuple(sorted(rows, key=lambda r: (r.start or 0.0, r.observation or "", r.detector)))


def gains_path(option: object) -> str | None:
    """The file that the option `gains` names, itself or by its folder, if it names one."""
    if not isinstance(option, str) or option in WORDS:
        return None
    path = os.path.join(option, NAME) if os.path.isdir(option) else option
    if not os.path.exists(path):
        hint = "" if os.sep in path or "." in path else f"; {suggestion(path, WORDS)}"
        raise InputError(f"option 'gains': there is no file {path}{hint}")
    return path


def read_gains(path: Path) -> tuple[Gain, ...]:
    text = read_text(os.fspath(path), "strict")
    # Only lines above the heading are comments or titles, since a detector's name may begin with #.
    above = text[: _heading_start(text)]
    if (version := re.search(r"#\s*version:\s*(.*\S)", above)) and version[1] != str(VERSION):
        raise InputError(f"{path}: its version is {version[1]}, and this mpmap reads {VERSION}")
    body = text[len(above) :]
    mark = next((mark for mark in ",;\t" if mark in body.partition("\n")[0]), " ")
    body = _without_padding(body, mark)
    lines, rows = csv.reader(io.StringIO(body), delimiter=mark, skipinitialspace=True), []
    try:
        heading = [name.strip().lower() for name in next(lines, []) if name.strip()]
        if not {"detector", "gain"} <= set(heading) or len(set(heading)) < len(heading):
            raise InputError("must name each column once, with detector and gain among them")
        for cells in filter(any, lines):
            if any(cells[len(heading) :]):
                raise InputError(f"has {len(cells)} columns, not {len(heading)}")
            row = dict(zip(heading, cells, strict=False))
            numbers = {name: _plain_number(row[name], mark) for name in _NUMERIC if name in row}
            rows.append(checked_gain(row | numbers))
    except (InputError, csv.Error) as error:
        number = above.count("\n") + max(lines.line_num, 1)
        raise InputError(f"{path}: line {number}: {error}") from None
    if not rows:
        raise InputError(f"{path}: it holds no gains")
    return tuple(rows)


def _heading_start(text: str) -> int:
    """The first line with the names of both required columns and of no unknown one.

    Failing that, it is the first line that is not a comment, so that the message can name it.
    """
    lines = list(re.finditer(r"^[ \t]*[^#\s].*", text, re.MULTILINE))
    for line in lines:
        if {"detector", "gain"} <= set(re.findall(r"\w+", line[0].lower())) <= set(Gain._fields):
            return line.start()
    return lines[0].start() if lines else 0


def _without_padding(body: str, mark: str) -> str:
    """Take the blanks off the end of each cell. What is in quotes stays as it is."""
    parts = re.split(r'("[^"]*")', body)
    padding = re.compile(rf" +(?=[{mark}\n])" if mark == "\t" else rf"[ \t]+(?=[{mark}\n])")
    parts[-1] += "\n"
    parts[::2] = (padding.sub("", part.replace("\N{NO-BREAK SPACE}", " ")) for part in parts[::2])
    return "".join(parts)


def _plain_number(cell: str, mark: str) -> str:
    """Spreadsheets that separate cells with semicolons write a decimal comma."""
    plain = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    return plain.replace(",", ".") if mark == ";" and "." not in plain else plain
