"""Reading HEALPix maps from FITS files, piece by piece."""

import gzip
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from mpmap._core.arrays import Array, joined
from mpmap.errors import InputError
from mpmap.pixels.fits import BLOCK, Cards, frame_of, read_header, whole_number, word
from mpmap.pixels.healpix.numbering import ring_to_nested
from mpmap.pixels.healpix.table import UNSEEN

_PIECE_BYTES = 1 << 22
_TYPES = {"L": "S1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_OTHER_BITS = {"A": 8, "X": 1, "C": 64, "M": 128, "P": 64, "Q": 128}  # of columns that are no maps


@dataclass(frozen=True, eq=False)
class HealpixFile:
    """The pixels of a file that have a value."""

    pixels: Array
    """(n) ascending NESTED numbers."""
    maps: Array
    """(columns, n) float64, in the file's own unit and convention."""
    nside: int
    frame: str | None
    """C, E or G; None if the file does not say."""
    unit: str
    """Of the first column; empty if the file does not say."""
    polconv: str
    """COSMO or IAU. A file that does not say is COSMO, as HEALPix defines."""
    names: tuple[str, ...]
    units: tuple[str, ...]


def read_healpix(
    path: str | os.PathLike[str],
    *,
    columns: int | None = None,
    frame: str | None = None,
    zeros: bool = True,
) -> HealpixFile:
    """The maps in a file's first extension, or the first `columns` of them. Not collective.

    A pixel is left out if it is UNSEEN or NaN in every float column (with integer columns only:
    TNULL in every one). If just some of its columns lack a value, they hold NaN. `frame` stands in
    for COORDSYS. Without `zeros`, 0 counts as no value, as it does in a map of hits.
    """
    try:
        with _opened(path) as file:
            return _read(file, columns, frame, zeros)
    except InputError as error:
        reason = str(error)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        reason = "its gzip stream is truncated or damaged"
    except OSError as error:
        reason = error.strerror or str(error)
    raise InputError(f"cannot read {path} as a HEALPix map: {reason}")


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[Any]:
    with open(path, "rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            yield file
            return
        with gzip.open(file) as unpacked:
            yield unpacked
            while unpacked.read(_PIECE_BYTES):  # the checksum comes last
                pass


def _read(file: IO[bytes], columns: int | None, frame: str | None, zeros: bool) -> HealpixFile:
    header = _table_header(file)
    row, explicit = _row_type(header), _is_explicit(header)
    nside = _nside(header, row, explicit)
    ordering = word(header, "ORDERING")
    if ordering not in ("RING", "NESTED", "NEST"):
        raise InputError(f"its ORDERING must be RING or NESTED, and is {ordering or 'missing'}")
    frame = frame or frame_of(word(header, "COORDSYS"))
    numbers = [int(name) for name in row.names or ()][explicit:][:columns]
    polconv = _polconv(header) if len(numbers) > 1 else "COSMO"
    if not numbers:
        raise InputError("it holds pixel numbers but no map")
    found, values = [], []
    for pixels, maps in _pieces(file, header, numbers, explicit, zeros):
        if pixels.min(initial=0) < 0 or pixels.max(initial=0) >= 12 * nside**2:
            raise InputError(f"it holds pixel numbers that do not exist at nside {nside}")
        found.append(ring_to_nested(nside, pixels) if ordering == "RING" else pixels)
        values.append(maps)
    pixels, maps = _in_order(joined(found, np.int64), values, len(numbers))
    names = tuple(str(header.get(f"TTYPE{n}", "")) for n in numbers)
    units = tuple(str(header.get(f"TUNIT{n}") or header.get("BUNIT", "")).strip() for n in numbers)
    return HealpixFile(pixels, maps, nside, frame, units[0], polconv, names, units)


def _polconv(header: Cards) -> str:
    polconv = word(header, "POLCCONV") or word(header, "POLCONV")
    if polconv not in ("COSMO", "IAU", "", "UNKNOWN"):
        raise InputError(f"its POLCCONV must be COSMO or IAU, not '{polconv}'")
    return "IAU" if polconv == "IAU" else "COSMO"


def _pieces(
    file: IO[bytes], header: Cards, numbers: list[int], explicit: bool, zeros: bool
) -> Iterator[tuple[Array, Array]]:
    """The file's own numbers (n) and the values (columns, n) of valid pixels, piece by piece."""
    row, rows = _row_type(header), whole_number(header, "NAXIS2")
    floats = [row[str(n)].base.kind == "f" for n in numbers]
    deciding = floats if any(floats) else slice(None)
    step = max(_PIECE_BYTES // row.itemsize, 1)
    for start in range(0, rows, step):
        table = np.frombuffer(_exactly(file, min(step, rows - start) * row.itemsize), row)
        maps = np.array([_values(table, header, n) for n in numbers])
        empty = np.isnan(maps[deciding])
        valid = np.flatnonzero(~(empty if zeros else empty | (maps[deciding] == 0)).all(axis=0))
        if explicit:
            pixels = _scaled(table["1"].ravel()[valid], header, 1).astype(np.int64)
        else:
            pixels = valid + start * row[0].shape[0]
        if len(valid):
            yield pixels, maps[:, valid]


def _values(table: Array, header: Cards, number: int) -> Array:
    """One column as float64, with NaN where it has no value."""
    stored = table[str(number)].ravel()
    if stored.dtype.kind == "S":
        return (stored == b"T").astype(np.float64)
    with np.errstate(invalid="ignore"):  # widening a signalling NaN
        values = _scaled(stored, header, number).astype(np.float64)
    if stored.dtype.kind == "f":
        # UNSEEN may have been through single precision.
        values[(values > UNSEEN * (1 + 1e-5)) & (values < UNSEEN * (1 - 1e-5))] = np.nan
    elif isinstance(null := header.get(f"TNULL{number}"), int):
        values[stored == null] = np.nan
    return values


def _scaled(stored: Array, header: Cards, number: int) -> Array:
    scale, zero = header.get(f"TSCAL{number}", 1), header.get(f"TZERO{number}", 0)
    if isinstance(scale, str) or isinstance(zero, str):
        raise InputError(f"its TSCAL{number} or TZERO{number} is not a number")
    if (scale, zero) == (1, 0):
        return stored
    if (scale, zero) == (1, 2**63):  # unsigned 64-bit integers, which a float sum would round
        return stored.astype(np.uint64) ^ np.uint64(zero)
    return stored.astype(np.float64) * scale + float(zero)


def _in_order(pixels: Array, pieces: list[Array], columns: int) -> tuple[Array, Array]:
    """Ascending pixels and their maps. Empties `pieces`, so that no value is held twice."""
    maps, end = np.empty((columns, len(pixels))), len(pixels)
    while pieces:
        piece = pieces.pop()
        maps[:, end - piece.shape[1] : end] = piece
        end -= piece.shape[1]
    if (pixels[1:] > pixels[:-1]).all():
        return pixels, maps
    order = np.argsort(pixels)
    pixels = pixels[order]
    if (pixels[1:] == pixels[:-1]).any():
        raise InputError("it lists a pixel more than once")
    for values in maps:
        values[:] = values[order]
    return pixels, maps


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


def _table_header(file: Any) -> Cards:
    """The header of the first extension, leaving the file at its data."""
    if not file.peek(9).startswith(b"SIMPLE  ="):
        raise InputError("it is not a FITS file")
    primary = read_header(file)
    if axes := whole_number(primary, "NAXIS"):
        size = abs(whole_number(primary, "BITPIX", -64)) // 8
        for axis in range(axes):
            size *= whole_number(primary, f"NAXIS{axis + 1}")
        file.seek(min(size + -size % BLOCK, 2**62), os.SEEK_CUR)
    header = read_header(file) if file.peek(1)[:1] == b"X" else {}
    if word(header, "XTENSION") != "BINTABLE":
        raise InputError("it holds no table of pixels")
    if word(header, "PIXTYPE") not in ("", "HEALPIX"):
        raise InputError(f"its PIXTYPE is '{header['PIXTYPE']}'")
    return header


def _exactly(file: IO[bytes], size: int) -> bytes:
    data = file.read(size)
    if len(data) < size:
        raise InputError("it is truncated")
    return data
