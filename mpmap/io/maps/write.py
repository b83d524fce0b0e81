"""Writing HEALPix maps that are spread over the ranks to FITS files.

A binary table is a header followed by big-endian rows, so it is written here directly: importing
astropy or healpy would take longer than writing the maps.
"""

import math
import numbers
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.io.atomic import atomic
from mpmap.io.maps.read import BLOCK, ESCAPED, UNSEEN
from mpmap.parallel.communicator import Communicator
from mpmap.pixels.healpix.numbering import nested_to_ring

MAX_FULL_SKY_NSIDE = 8192
_RANGE = 1 << 16  # pixels that rank 0 holds at a time
_PRIMARY = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}


@dataclass(frozen=True, eq=False)
class Column:
    """One map. Its name, unit and type must be the same on every rank, even one with no pixels."""

    name: str
    unit: str
    values: Array
    """(len(pixels)) float64 or int64."""

    @property
    def is_integer(self) -> bool:
        return self.values.dtype.kind in "biu"


@dataclass(frozen=True)
class MapFile:
    """How a file is ordered and labelled. `frame` and `polconv` only label: no value is changed."""

    nside: int
    nest: bool = True
    partial: bool = False
    frame: str | None = None
    polconv: str = "COSMO"


def check_size(layout: MapFile, columns_total: int, folder: str | os.PathLike[str]) -> None:
    """Refuse full-sky files, of `columns_total` maps in all, that are too large for `folder`.

    The folder need not exist yet. Not collective.
    """
    if layout.partial:
        return
    size = 8 * columns_total * 12 * layout.nside**2
    problem = f"full-sky output at nside {layout.nside} would take {size / 1e9:.3g} GB"
    advice = "ask for partial output, which holds only the observed pixels"
    if layout.nside > MAX_FULL_SKY_NSIDE:
        raise InputError(f"{problem}, and the limit is nside {MAX_FULL_SKY_NSIDE}; {advice}")
    place = Path(folder).absolute()
    free = shutil.disk_usage(next(p for p in (place, *place.parents) if os.path.exists(p))).free
    if size > free:
        raise InputError(f"{problem}, and {folder} has {free / 1e9:.3g} GB free; {advice}")


def write_healpix(
    path: str | os.PathLike[str],
    pixels: Array,
    columns: Sequence[Column],
    layout: MapFile,
    header: Mapping[str, Any],
    comm: Communicator,
) -> None:
    """Write the NESTED `pixels` of all ranks, which must not overlap, to one file. Collective.

    Other pixels, and NaN, become UNSEEN in float columns; they are 0 in integer ones. Rank 0's
    `header` gives further cards: numbers, booleans or text, with None left out. FITS allows only
    printable ASCII, so other text is written with backslash escapes, which `read_healpix` undoes.
    """
    with comm.together():
        rows = _rows(np.asarray(pixels, dtype=np.int64), columns, layout)
    count = int(comm.sum(np.array([len(rows)]))[0])
    ranges = _gathered(rows, comm)
    with comm.drained(ranges):
        if comm.rank == 0:
            start = _header(_PRIMARY) + _header(_table_cards(columns, layout, count, header))
            body = _listed(ranges) if layout.partial else _filled(ranges, columns, layout.nside)
            _write(Path(path), start, body)


def _rows(pixels: Array, columns: Sequence[Column], layout: MapFile) -> Array:
    """(n, 1 + columns) int64 in file order: the pixel's number, then its values' FITS bytes."""
    if pixels.min(initial=0) < 0 or pixels.max(initial=0) >= 12 * layout.nside**2:
        raise InputError(f"some pixels to be written do not exist at nside {layout.nside}")
    if not layout.nest and len(pixels):
        pixels = nested_to_ring(layout.nside, pixels)
    order = np.argsort(pixels, kind="stable")
    rows = np.empty((len(pixels), 1 + len(columns)), np.int64)
    rows[:, 0] = pixels[order]
    for place, column in enumerate(columns, 1):
        if column.values.shape != pixels.shape:
            raise InputError(f"column {column.name} does not have one value for each pixel")
        rows[:, place] = _stored(column, column.values[order])
    return rows


def _stored(column: Column, values: Array) -> Array:
    """The big-endian bytes of `values`, as int64 so that columns of both types share one array."""
    if column.is_integer:
        return values.astype(">i8").view(np.int64)
    return np.where(np.isnan(values), np.float64(UNSEEN), values).astype(">f8").view(np.int64)


def _gathered(rows: Array, comm: Communicator) -> Iterator[Array]:
    """On rank 0, all ranks' rows in order, one occupied range at a time; elsewhere, nothing."""
    occupied, starts, sizes = np.unique(rows[:, 0] // _RANGE, return_index=True, return_counts=True)
    own = {int(r): rows[a : a + n] for r, a, n in zip(occupied, starts, sizes, strict=True)}
    senders: dict[int, dict[int, int]] = {}
    for rank, held in enumerate(comm.funnel([{r: len(part) for r, part in own.items()}])):
        for number, size in held.items():
            senders.setdefault(number, {})[rank] = size
    for number in comm.broadcast(sorted(senders)):
        if comm.rank:
            comm.exchange({0: own[number]} if number in own else {}, {})
            continue
        width = rows.shape[1]
        parts = {r: np.empty((n, width), np.int64) for r, n in senders[number].items() if r}
        comm.exchange({}, parts)
        merged = np.concatenate([own.get(number, rows[:0]), *parts.values()])
        yield merged[np.argsort(merged[:, 0], kind="stable")] if parts else merged


def _distinct(rows: Array) -> Array:
    if (rows[1:, 0] == rows[:-1, 0]).any():
        raise InputError("a pixel to be written is given more than once")
    return rows


def _listed(ranges: Iterable[Array]) -> Iterator[Array]:
    """The table of a partial file, piece by piece."""
    for rows in map(_distinct, ranges):
        rows[:, 0] = rows[:, 0].astype(">i8").view(np.int64)
        yield rows


def _filled(ranges: Iterable[Array], columns: Sequence[Column], nside: int) -> Iterator[Array]:
    """The table of a full-sky file, piece by piece."""
    blank = [_stored(column, np.array([0 if column.is_integer else np.nan])) for column in columns]
    empty = np.tile(np.concatenate(blank), (_RANGE, 1))
    total, done = 12 * nside**2, 0
    for rows in map(_distinct, ranges):
        start = int(rows[0, 0]) // _RANGE * _RANGE
        yield from (empty for _ in range(done, start, _RANGE))
        piece = empty[: total - start].copy()
        piece[rows[:, 0] - start] = rows[:, 1:]
        yield piece
        done = start + _RANGE
    yield from (empty[: total - start] for start in range(done, total, _RANGE))


def _write(path: Path, start: bytes, body: Iterable[Array]) -> None:
    with atomic(path) as temporary, open(temporary, "wb") as file:
        file.write(start)
        for piece in body:
            file.write(piece.data)
        file.write(bytes(-file.tell() % BLOCK))


def _table_cards(
    columns: Sequence[Column], layout: MapFile, count: int, further: Mapping[str, Any]
) -> dict[str, Any]:
    total = 12 * layout.nside**2
    fields = [Column("PIXEL", "", np.empty(0, np.int64))] * layout.partial + list(columns)
    cards: dict[str, Any] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2}
    cards |= {"NAXIS1": 8 * len(fields), "NAXIS2": count if layout.partial else total}
    cards |= {"PCOUNT": 0, "GCOUNT": 1, "TFIELDS": len(fields)}
    for number, field in enumerate(fields, 1):
        cards[f"TTYPE{number}"] = field.name
        cards[f"TFORM{number}"] = "K" if field.is_integer else "D"
        cards[f"TUNIT{number}"] = field.unit or None
    cards |= {"PIXTYPE": "HEALPIX", "ORDERING": "NESTED" if layout.nest else "RING"}
    cards |= {"NSIDE": layout.nside, "COORDSYS": layout.frame, "POLCCONV": layout.polconv}
    if layout.partial:
        cards |= {"INDXSCHM": "EXPLICIT", "OBJECT": "PARTIAL"}
    else:
        cards |= {"INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY", "FIRSTPIX": 0, "LASTPIX": total - 1}
    cards["BAD_DATA"] = UNSEEN
    for key, value in further.items():
        name = key.upper()
        reserved = name in cards or name in ("END", "CONTINUE", "HIERARCH", ESCAPED)
        if reserved or not re.fullmatch("[A-Z0-9_-]{1,40}", name):
            raise InputError(f"'{key}' cannot be the name of a further FITS card")
        cards[name] = value
    return cards


def _header(cards: Mapping[str, Any]) -> bytes:
    lines = [line for key, value in cards.items() for line in _card(key, value)]
    if any("\\" in line for line in lines):
        lines += _card(ESCAPED, True)
    if any(line.startswith("CONTINUE") for line in lines):
        lines += _card("LONGSTRN", "OGIP 1.0")
    text = "".join(line.ljust(80) for line in [*lines, "END"])
    return (text + " " * (-len(text) % BLOCK)).encode("ascii")


def _card(key: str, value: Any) -> list[str]:
    """The lines of one card, each of at most 80 characters."""
    start = f"{key:8}= " if len(key) <= 8 else f"HIERARCH {key} = "
    if value is None:
        return []
    if key in ("COMMENT", "HISTORY"):
        return [f"{key:8}{piece}" for piece in _packed(_characters(str(value)), 72)]
    if isinstance(value, bool | np.bool_):
        return [f"{start}{'T' if value else 'F':>20}"]
    if isinstance(value, numbers.Integral) and abs(int(value)) < 2**64:
        return [f"{start}{int(value):>20}"]
    if isinstance(value, float | np.floating) and math.isfinite(value):
        digits, mark, exponent = repr(float(value)).upper().partition("E")
        return [f"{start}{digits + '.0' * ('.' not in digits) + mark + exponent:>20}"]
    quoted = [character.replace("'", "''") for character in _characters(str(value))]
    if len(start) + len(text := "".join(quoted)) <= 78:
        return [f"{start}'{text:8}'"]
    first, *rest = _packed(quoted, 77 - len(start))
    return [f"{start}'{first}&'", *(f"CONTINUE  '{piece}&'" for piece in rest), "CONTINUE  ''"]


def _characters(text: str) -> list[str]:
    """Each character in printable ASCII."""
    characters = [character.encode("unicode_escape").decode() for character in text]
    # FITS drops a final space and takes a final & for a continuation. Astropy misreads a quote
    # that comes before a slash or another quote.
    for match in re.finditer(r"[ &]\Z|'(?= */|')", text):
        characters[match.start()] = f"\\x{ord(match[0]):02x}"
    return characters


def _packed(characters: Iterable[str], width: int) -> list[str]:
    """Pieces of at most `width`, between which no escape or doubled quote is cut."""
    pieces = [""]
    for character in characters:
        if len(pieces[-1]) + len(character) > width:
            pieces.append("")
        pieces[-1] += character
    return pieces
