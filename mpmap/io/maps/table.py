"""The values of a HEALPix table."""

import re
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.pixels.fits import Cards, frame_of, whole_number, word
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.healpix.table import UNSEEN

_TYPES = {"L": "S1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_OTHER_BITS = {"A": 8, "X": 1, "C": 64, "M": 128, "P": 64, "Q": 128}  # of columns that are no maps


class Table:
    """The columns of numbers in the table at whose data `file` stands, but for pixel numbers."""

    def __init__(self, file: IO[bytes], header: Cards, frame: str | None) -> None:
        if word(header, "PIXTYPE") not in ("", "HEALPIX"):
            raise InputError(f"its PIXTYPE is '{header['PIXTYPE']}'")
        self._file, self._header = file, header
        self._row, self._explicit = _row_type(header), _is_explicit(header)
        nside = _nside(header, self._row, self._explicit)
        if (ordering := word(header, "ORDERING")) not in ("RING", "NESTED", "NEST"):
            raise InputError(f"its ORDERING must be RING or NESTED, and is {ordering or 'missing'}")
        self._nest = ordering != "RING"
        self.grid = Healpix(nside, frame or frame_of(word(header, "COORDSYS")))
        self._numbers = list(self._row.names or ())[self._explicit :]
        if not self._numbers:
            raise InputError("it holds pixel numbers but no map")
        self.names = [str(header.get(f"TTYPE{n}", "")) for n in self._numbers]
        units = (header.get(f"TUNIT{n}") or header.get("BUNIT", "") for n in self._numbers)
        self.units = [str(unit).strip() for unit in units]

    def pieces(
        self, chosen: Sequence[int], zeros: bool, size: int
    ) -> Iterator[tuple[Array, Array]]:
        """The pixels (n) that have a value, and their values (chosen, n), by `size` bytes."""
        row, header, numbers = self._row, self._header, [self._numbers[k] for k in chosen]
        floats = [row[n].base.kind == "f" for n in numbers]
        deciding = floats if any(floats) else slice(None)
        step, rows = max(size // row.itemsize, 1), whole_number(header, "NAXIS2")
        for start in range(0, rows, step):
            table = np.frombuffer(exactly(self._file, min(step, rows - start) * row.itemsize), row)
            maps = np.array([_values(table, header, n) for n in numbers])
            empty = np.isnan(maps[deciding])
            valid = np.flatnonzero(~(empty if zeros else empty | (maps[deciding] == 0)).all(axis=0))
            if len(valid):
                yield self._pixels(table, start, valid), maps[:, valid]

    def _pixels(self, table: Array, start: int, valid: Array) -> Array:
        pixels = valid + start * self._row[0].shape[0]
        if self._explicit:
            pixels = scaled(table["1"].ravel()[valid], self._header, "TSCAL1", "TZERO1")
        pixels = pixels.astype(np.int64)
        if pixels.min() < 0 or pixels.max() >= self.grid.count:
            raise InputError(f"it holds pixel numbers that do not exist at {self.grid}")
        return pixels if self._nest else self.grid.from_rows(pixels)


def _values(table: Array, header: Cards, number: str) -> Array:
    """One column as float64, with NaN where it has no value."""
    stored = table[number].ravel()
    if stored.dtype.kind == "S":
        return (stored == b"T").astype(np.float64)
    with np.errstate(invalid="ignore"):  # widening a signalling NaN
        values = scaled(stored, header, f"TSCAL{number}", f"TZERO{number}").astype(np.float64)
    if stored.dtype.kind == "f":
        # UNSEEN may have been through single precision.
        values[(values > UNSEEN * (1 + 1e-5)) & (values < UNSEEN * (1 - 1e-5))] = np.nan
    elif isinstance(null := header.get(f"TNULL{number}"), int):
        values[stored == null] = np.nan
    return values


def scaled(stored: Array, header: Cards, scale_key: str, zero_key: str) -> Array:
    scale, zero = header.get(scale_key, 1), header.get(zero_key, 0)
    if isinstance(scale, str) or isinstance(zero, str):
        raise InputError(f"its {scale_key} or {zero_key} is not a number")
    if (scale, zero) == (1, 0):
        return stored
    if (scale, zero) == (1, 2**63):  # unsigned 64-bit integers, which a float sum would round
        return stored.astype(np.uint64) ^ np.uint64(zero)
    return stored.astype(np.float64) * scale + float(zero)


def _row_type(header: Cards) -> np.dtype[Any]:
    """A row of the table. Its columns of real numbers are the fields "1", "2", ..., each of shape
    (pixels in a row)."""
    names, formats, offsets, size = [], [], [], 0
    for number in range(1, whole_number(header, "TFIELDS") + 1):
        form = word(header, f"TFORM{number}")
        if not (match := re.fullmatch(r"(\d{0,10})(?:([LBIJKED])|([AXCMPQ]).*)", form)):
            raise InputError(f"its column {number} has the unknown TFORM '{form}'")
        repeat = int(match[1] or 1)
        if match[2] and repeat:
            names.append(str(number))
            formats.append((_TYPES[match[2]], (repeat,)))
            offsets.append(size)
            size += np.dtype(_TYPES[match[2]]).itemsize * repeat
        elif match[3]:
            size += -(-_OTHER_BITS[match[3]] * repeat // 8)
    if len({shape for _, shape in formats}) != 1:
        raise InputError("its table has no columns of real numbers, or some of different lengths")
    if size != whole_number(header, "NAXIS1") or size >= 2**31:
        raise InputError("its columns do not add up to NAXIS1, or to less than 2 GB a row")
    return np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": size})


def _is_explicit(header: Cards) -> bool:
    """Whether the first column holds pixel numbers."""
    scheme, extent = word(header, "INDXSCHM"), word(header, "OBJECT")
    if scheme not in ("", "EXPLICIT", "IMPLICIT"):
        raise InputError(f"its INDXSCHM must be IMPLICIT or EXPLICIT, not '{scheme}'")
    if (scheme, extent) == ("IMPLICIT", "PARTIAL"):
        raise InputError("its OBJECT is PARTIAL, but its INDXSCHM is IMPLICIT")
    named = not scheme and word(header, "TTYPE1") == "PIXEL"
    explicit = scheme == "EXPLICIT" or extent == "PARTIAL" or named
    if explicit and word(header, "TFORM1").lstrip("0123456789") not in tuple("BIJK"):
        raise InputError("it is a partial map, but its first column does not hold pixel numbers")
    return explicit


def _nside(header: Cards, row: np.dtype[Any], explicit: bool) -> int:
    length = whole_number(header, "NAXIS2") * row[0].shape[0]
    stated = explicit or "NSIDE" in header
    nside = whole_number(header, "NSIDE") if stated else round((length / 12) ** 0.5)
    if not explicit and length != 12 * nside**2:
        sky = f"a full sky at NSIDE {nside}" if stated else "a full sky at any nside"
        raise InputError(f"its {length} values are not {sky}")
    if not 0 < nside <= 2**29 or nside & (nside - 1):
        raise InputError(f"its nside must be a power of 2, not {nside}")
    return nside


def exactly(file: IO[bytes], size: int) -> bytes:
    data = file.read(size)
    if len(data) < size:
        raise InputError("it is truncated")
    return data
