"""Text that people typed or saved from a spreadsheet: TOML settings and tables of numbers."""

import codecs
import csv
import importlib
import math
import os
import re
import tomllib
import unicodedata
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.io.atomic import reason

_CODECS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma", ".lzma": "lzma"}
MAX_BYTES = 2**26

# UTF-32 comes first, since one of its marks begins with one of UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|[-+]?(nan|inf(inity)?)", re.IGNORECASE)
_FREQUENCY = re.compile(r"(f|nu|freq[a-z]*|[mk]?hz)(?![a-z])", re.IGNORECASE)
_HERTZ = re.compile(r"(?<![a-z])([a-z]?)hz", re.IGNORECASE)
_AMPLITUDE = re.compile(
    r"(?<![a-z])(asd|amplitude|sqrt|rthz|db|log)|\N{SQUARE ROOT}", re.IGNORECASE
)
_SPREADSHEET_FAULT = re.compile(r"#(N/A|NAME\?|(DIV/0|VALUE|REF|NUM|NULL)!)")

Line = tuple[int, str]


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The tables of a TOML file, with its keys as they are spelt."""
    name = os.fspath(path)
    text = _read_text(name, "strict")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        quoted = f": {line[:80]!r}" if line else ""
        raise InputError(f"{name}: not valid TOML: {error}{quoted}") from None


def read_spectrum_table(path: str | os.PathLike[str]) -> tuple[Array, Array]:
    """Frequency in Hz, increasing, and power spectral density, from a table of two columns."""
    name = os.fspath(path)
    # Numbers are ASCII in every code page, so what cannot be decoded is in a comment or title.
    text = unicodedata.normalize("NFKC", _read_text(name, "replace")).replace("\N{MINUS SIGN}", "-")
    try:
        return _spectrum(list(_content(text)))
    except (InputError, csv.Error) as error:
        raise InputError(f"{name}: {error}") from None


def read_columns(path: str | os.PathLike[str], layout: str) -> Array:
    """(columns, rows) of numbers between blanks, commas or semicolons, with comments after #.

    `layout` ends any message about the content, and says what the file should hold.
    """
    name = os.fspath(path)
    text = _read_text(name, "replace").replace("\N{MINUS SIGN}", "-")
    rows: list[list[float]] = []
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole if _SPREADSHEET_FAULT.search(whole) else whole.partition("#")[0]
        if not (line := line.rstrip().rstrip(",;")):
            continue
        # One kind of separator, so that a decimal comma cannot pass for another column.
        cells = line.split(next((mark for mark in ";," if mark in line), None))
        cells = [cell.strip().strip('"') for cell in cells]
        if not all(map(_NUMBER.fullmatch, cells)):
            fault = "holds something else (decimals need a point, and a heading needs a #)"
        elif rows and len(cells) != len(rows[0]):
            fault = f"has {len(cells)} columns, not {len(rows[0])}"
        else:
            rows.append([float(cell.lower().replace("d", "e")) for cell in cells])
            continue
        raise InputError(
            f"{name} is not a table of numbers: line {number}, {line[:60]!r}, {fault}; {layout}"
        )
    return np.array(rows, ndmin=2).T


def _read_text(name: str, errors: str) -> str:
    """The text with newlines as \\n."""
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
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}: line {line} is not {encoding.upper()} text (byte {raw[error.start]:#x}); "
            "save the file as UTF-8"
        ) from None
    if "\0" in text:
        raise InputError(f"{name}: is not a text file")
    return re.sub("\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each ASCII character.
    if len(raw) >= 2 and raw[:2].count(0) == 1:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"


def _content(text: str) -> Iterator[Line]:
    """The lines that hold something, with their numbers and without comments."""
    in_rows = False
    for number, whole in enumerate(text.split("\n"), 1):
        if fault := _SPREADSHEET_FAULT.search(whole):
            raise InputError(f"line {number}: holds the spreadsheet error {fault[0]}")
        line, _, comment = (part.strip() for part in whole.partition("#"))
        if _cells(line) and line[0] not in "%!":
            in_rows = in_rows or _has_data(line)
            yield number, line
        elif (
            not in_rows and len(names := _cells(comment)) == 2 and any(map(_FREQUENCY.match, names))
        ):
            yield number, comment  # numpy's savetxt writes the heading as a comment


def _cells(line: str) -> list[str]:
    """The cells of a line that are not empty."""
    delimiter = next((mark for mark in ";\t|," if mark in line), None)
    if delimiter is None:
        # A unit in brackets belongs to the name before it.
        cells = re.split(r"\s+(?![\s(\[])", line)
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell for cell in (cell.strip(" \t\"',") for cell in cells) if cell]


def _spectrum(lines: list[Line]) -> tuple[Array, Array]:
    first = next((i for i, (_, line) in enumerate(lines) if _has_data(line)), len(lines))
    if len(lines) - first < 2:
        raise InputError("a spectrum needs two or more rows of frequency and power")
    column, hertz = _heading(lines[first - 1]) if first else (0, 1.0)
    table = np.array([_row(line) for line in lines[first:]])
    frequency, psd = hertz * table[:, column], table[:, 1 - column]
    steps = np.diff(frequency) * (1 if frequency[-1] >= frequency[0] else -1)
    if (steps <= 0).any():
        number, line = lines[first + 1 + int(np.argmax(steps <= 0))]
        raise InputError(f"line {number}: the frequency repeats or is out of order: {line!r}")
    order = np.argsort(frequency)
    return frequency[order], psd[order]


def _has_data(line: str) -> bool:
    """Whether this is a row, perhaps a faulty one, rather than a title or the heading."""
    return bool(_NUMBER.fullmatch(_cells(line)[0].replace(",", ".")))


def _heading(heading: Line) -> tuple[int, float]:
    """Which column is the frequency, and the factor from its unit to Hz."""
    number, line = heading
    cells = _cells(line)
    if _NUMBER.fullmatch(cells[-1]):
        raise InputError(
            f"line {number}: expected two numbers, not {line[:80]!r}; a title needs a # before it"
        )
    if len(cells) != 2:
        if any(prefix for prefix in _HERTZ.findall(line)):
            raise InputError(f"line {number}: separate the two names with a comma: {line!r}")
        return 0, 1.0
    column = int(bool(_FREQUENCY.match(cells[1])) and not _FREQUENCY.match(cells[0]))
    if _AMPLITUDE.search(cells[1 - column]):
        raise InputError(f"line {number}: '{cells[1 - column]}' is not a power spectral density")
    if _AMPLITUDE.search(cells[column]):
        raise InputError(f"line {number}: '{cells[column]}' is not a frequency")
    unit = _HERTZ.search(cells[column])
    factor = {"": 1.0, "m": 1e-3, "k": 1e3, "K": 1e3}.get(unit[1] if unit else "")
    if factor is None:
        raise InputError(f"line {number}: the unit of '{cells[column]}' must be Hz, mHz or kHz")
    return column, factor


def _row(row: Line) -> list[float]:
    number, line = row
    cells = _cells(line)
    if len(cells) != 2 or not all(_NUMBER.fullmatch(cell) for cell in cells):
        comma = re.search(r"\d,\d", line) and "." not in line
        hint = "; write decimals with a point, not a comma" if comma else ""
        raise InputError(
            f"line {number}: expected two numbers, frequency and power, not {line[:80]!r}{hint}"
        )
    values = [float(cell.lower().replace("d", "e")) for cell in cells]
    if not all(0 <= value < math.inf for value in values):
        raise InputError(f"line {number}: values must be finite and not negative: {line!r}")
    return values
