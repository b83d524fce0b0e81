"""Text that people typed or saved from a spreadsheet: TOML settings and tables of numbers."""

import csv
import importlib
import json
import os
import re
import tomllib
import unicodedata
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.io.atomic import reason

_CODECS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma", ".lzma": "lzma"}
MAX_BYTES = 2**26
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|[-+]?(nan|inf(inity)?)", re.IGNORECASE)
_FREQUENCY = re.compile(r"(f|nu|freq[a-z]*|[mk]?hz)(?![a-z])", re.IGNORECASE)
_POWER = re.compile(r"psd|power", re.IGNORECASE)
_HERTZ = re.compile(r"(?<![a-z])([a-z]?)hz", re.IGNORECASE)
_AMPLITUDE = re.compile(
    r"(?<![a-z])(asd|amplitude|sqrt|rthz|db|log)|\N{SQUARE ROOT}", re.IGNORECASE
)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(DIV/0|VALUE|REF|NUM|NULL)!)")


@dataclass
class _Line:
    place: str
    text: str
    cells: list[str]
    is_comment: bool = False

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}: {self.text[:80]!r}")

    def numbers(self, columns: Sequence[int], expected: str) -> list[float]:
        cells = [self.cells[k] if k < len(self.cells) else "" for k in columns]
        if all(map(_NUMBER.fullmatch, cells)):
            return [float(cell.lower().replace("d", "e")) for cell in cells]
        if broken := _SPREADSHEET_ERROR.search(self.text):
            raise self.error(f"holds the spreadsheet error {broken[0]}")
        hint = "; write all decimals with a point, or all with a comma between semicolons"
        raise self.error(f"expected {expected}" + hint * bool(re.search(r"\d,\d", self.text)))


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The tables of a TOML file, with its keys as they are spelt."""
    name = os.fspath(path)
    text = read_text(name, "strict")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        quoted = f": {line[:80]!r}" if line else ""
        raise InputError(f"{name}: not valid TOML: {error}{quoted}") from None


def read_spectrum_table(path: str | os.PathLike[str]) -> tuple[Array, Array]:
    """Frequency in Hz, increasing, and power spectral density. Further columns are ignored."""
    above, rows = _table(path)
    if len(rows) < 2:
        raise InputError(f"{path}: a spectrum needs two or more rows of frequency and power")
    columns, hertz = _heading(above, len(rows[0].cells))
    table = np.array([row.numbers(columns, "two numbers, frequency and power") for row in rows])
    if not (valid := ((table >= 0) & (table < np.inf)).all(axis=1)).all():
        raise rows[valid.argmin()].error("values must be finite and not negative")
    frequency, psd = hertz * table[:, 0], table[:, 1]
    steps = np.diff(frequency) * (1 if frequency[-1] >= frequency[0] else -1)
    if (steps <= 0).any():
        raise rows[1 + np.argmax(steps <= 0)].error("the frequency repeats or is out of order")
    return np.sort(frequency), psd[np.argsort(frequency)]


def read_columns(path: str | os.PathLike[str], layout: str, names: Sequence[str] = ()) -> Array:
    """(columns, rows) of a table of numbers. `layout` says in messages what it should hold.

    `names` are patterns for the starts of headings. If each has a column, only those are returned.
    """
    above, rows = _table(path)
    width = len(rows[0].cells) if rows else 0
    columns = _named_columns(above, names, width) if names else None
    values = [r.numbers(columns or range(len(r.cells)), f"numbers ({layout})") for r in rows]
    return np.array(values, ndmin=2).T


def _named_columns(above: list[_Line], names: Sequence[str], width: int) -> list[int] | None:
    for line in reversed(above):
        cells = line.cells if len(line.cells) == width else list(filter(None, line.cells))
        found = [[k for k, c in enumerate(cells) if re.match(n, c, re.IGNORECASE)] for n in names]
        if len(cells) == width and all(len(columns) == 1 for columns in found):
            return [columns[0] for columns in found]
    return None


def read_text(name: str, errors: str) -> str:
    """The text with newlines as \\n. `errors` is as for `bytes.decode`."""
    try:  # not every Python is built with all of them
        codec = importlib.import_module(_CODECS.get(os.path.splitext(name)[1], "io"))
    except ImportError:
        raise InputError(f"{name}: this Python cannot unpack it") from None
    try:
        with codec.open(name, "rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {reason(error)}") from None
    except (EOFError, zlib.error, getattr(codec, "LZMAError", EOFError)):
        raise InputError(f"{name}: its compressed stream is truncated or damaged") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{name}: is larger than {MAX_BYTES >> 20} MiB, the limit for text")
    try:
        # JSON's rule tells UTF-8, -16 and -32 apart for any text that has a byte-order mark or
        # starts with an ASCII character.
        text = raw.decode(json.detect_encoding(raw), errors)
    except UnicodeDecodeError as error:
        raise InputError(f"{name}: {_decoding_problem(error)}") from None
    if "\0" in text:
        raise InputError(f"{name}: is not a text file")
    return re.sub("\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def _decoding_problem(error: UnicodeDecodeError) -> str:
    if b"\0" in error.object:
        return "is not a text file, or is damaged"
    line, byte = error.object.count(b"\n", 0, error.start) + 1, error.object[error.start]
    return (
        f"line {line} is not {error.encoding.upper()} text (byte {byte:#x}); save the file as UTF-8"
    )


def _table(path: str | os.PathLike[str]) -> tuple[list[_Line], list[_Line]]:
    """The titles, headings and comments above a table, and its rows without empty columns."""
    # Numbers are ASCII in every code page, so what cannot be decoded is in a comment or title.
    text = unicodedata.normalize("NFKC", read_text(os.fspath(path), "replace"))
    above: list[_Line] = []
    rows: list[_Line] = []
    for number, whole in enumerate(text.replace("\N{MINUS SIGN}", "-").split("\n"), 1):
        place, broken = f"{path}: line {number}", _SPREADSHEET_ERROR.search(whole)
        line, _, comment = (whole, "", "") if broken else whole.partition("#")
        if any(cells := _cells(line)) and line.strip()[0] not in "%!":
            first = next(filter(None, cells)).replace(",", ".")
            is_row = rows or broken or _NUMBER.fullmatch(first)
            (rows if is_row else above).append(_Line(place, line.strip(), cells))
        elif not rows:
            above.append(_Line(place, comment.strip(), _cells(comment), is_comment=True))
    # If all rows hold the same number of values, empty cells are just spacing. Otherwise an empty
    # cell in a used column is a missing value, and is kept so that it is reported.
    even = len({sum(map(bool, row.cells)) for row in rows}) == 1
    used = {k for row in rows for k, cell in enumerate(row.cells) if cell}
    points = any("." in cell for row in rows for cell in row.cells if _NUMBER.fullmatch(cell))
    commas = not points and all(";" in row.text for row in rows)
    for row in rows:
        kept = [cell for k, cell in enumerate(row.cells) if cell or (k in used and not even)]
        row.cells = [c.replace(",", ".") for c in kept] if commas else kept
    width = min((len(row.cells) for row in rows), default=0)
    for row in rows:
        if any(map(_NUMBER.fullmatch, row.cells[width:])):
            odd = row if len(rows[0].cells) == width else min(rows, key=lambda r: len(r.cells))
            raise odd.error(f"has {len(odd.cells)} columns, not {len(rows[0].cells)}")
    return above, rows


def _cells(line: str) -> list[str]:
    """Split at the first kind of separator that leaves only numbers, or else at the first."""
    marks = [mark for mark in ";\t|," if mark in line and len(line) < csv.field_size_limit()]
    splits = [next(csv.reader([line], delimiter=mark, skipinitialspace=True)) for mark in marks]
    splits.append(re.split(r"\s+(?![\s(\[])", line.strip()))  # a unit in brackets is in the name
    splits = [[cell.strip().strip(" \t\"',;") for cell in cells] for cells in splits]
    return next((s for s in splits if all(map(_NUMBER.fullmatch, filter(None, s)))), splits[0])


def _heading(above: list[_Line], width: int) -> tuple[tuple[int, int], float]:
    """The columns of frequency and power, and the factor from the frequency's unit to Hz."""
    for line in reversed(above):
        names = [name for name in line.cells if name]
        names = line.cells if len(line.cells) == width > 2 else names  # pandas names no index
        found = [k for k, name in enumerate(names) if _FREQUENCY.match(name)]
        if not line.is_comment or (found and len(names) == width):  # savetxt writes a comment
            break
    else:
        return (0, 1), 1.0
    if any(map(_NUMBER.fullmatch, names[1:] if len(names) == width else names[-1:])):
        raise line.error("expected two numbers, or a title with a # before it")
    if len(names) != width or width < 2:
        if any(_HERTZ.findall(line.text)) or (width > 2 and found and found[0]):
            raise line.error("give each column one name, and separate the names with commas")
        return (0, 1), 1.0
    first = found[0] if found else 0
    others = [*range(first + 1, width), *range(first)]
    second = next((k for k in others if _POWER.match(names[k])), others[0])
    for column, meaning in ((second, "a power spectral density"), (first, "a frequency")):
        if _AMPLITUDE.search(names[column]):
            raise line.error(f"'{names[column]}' is not {meaning}")
    prefix = [*_HERTZ.findall(names[first]), ""][0]
    if prefix not in ("", "m", "k", "K"):
        raise line.error(f"the unit of '{names[first]}' must be Hz, mHz or kHz")
    return (first, second), {"": 1.0, "m": 1e-3}.get(prefix, 1e3)
