"""Reading maps from FITS files, piece by piece: HEALPix tables and CAR images."""

import gzip
import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpmap._core.arrays import Array, joined
from mpmap.errors import InputError
from mpmap.io.maps import image, table
from mpmap.pixels.car.geometry import from_cards
from mpmap.pixels.car.grid import Car
from mpmap.pixels.fits import BLOCK, Cards, read_header, whole_number, word
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.healpix.table import UNSEEN as UNSEEN

_PIECE_BYTES = 1 << 22

Choice = int | Callable[[Sequence[str]], Sequence[int]] | None
"""So many of the first columns, a function from all their names to some positions, or all."""


@dataclass(frozen=True, eq=False)
class StoredMap:
    """The pixels of a file that have a value."""

    pixels: Array
    """(n) ascending numbers in `grid`, which for HEALPix are NESTED."""
    maps: Array
    """(columns, n) float64, in the file's own unit and convention."""
    grid: Healpix | Car
    unit: str
    """Of the first column; empty if the file does not say."""
    polconv: str
    """COSMO or IAU. A file that does not say is COSMO, unless it has a STOKES axis."""
    names: tuple[str, ...]
    units: tuple[str, ...]

    @property
    def frame(self) -> str | None:
        """C, E or G; None if the file does not say."""
        return self.grid.frame

    @property
    def nside(self) -> int:
        """Of a map that `read_healpix` has returned."""
        assert isinstance(self.grid, Healpix)
        return self.grid.nside


def read_map(
    path: str | os.PathLike[str], *, columns: Choice = None, zeros: bool = True
) -> StoredMap:
    """The maps of a HEALPix table, or the planes of a CAR image. Not collective.

    A pixel is left out if it is UNSEEN or NaN in every float column (with integer columns only:
    TNULL in every one). If just some of its columns lack a value, they hold NaN. In an image, or
    without `zeros`, 0 counts as no value too.
    """
    with _opened(path, "a map") as file:
        header = _map_header(file)
        if _is_image(header):
            return _read(image.Image(file, header), header, columns, False)
        return _read(table.Table(file, header, None), header, columns, zeros)


def read_healpix(
    path: str | os.PathLike[str],
    *,
    columns: Choice = None,
    frame: str | None = None,
    zeros: bool = True,
    advice: str = "",
) -> StoredMap:
    """`read_map` for HEALPix alone. `frame` stands in for COORDSYS; `advice` is for CAR maps."""
    with _opened(path, "a HEALPix map") as file:
        header = _map_header(file)
        if _is_image(header):
            raise InputError(f"it is an image, such as a CAR map{advice}")
        return _read(table.Table(file, header, frame), header, columns, zeros)


def read_geometry(path: str | os.PathLike[str]) -> Car:
    """The grid of a CAR image, of which only the header is read. Not collective."""
    with _opened(path, "a geometry", whole=False) as file:
        header = _map_header(file)
        if not _is_image(header):
            raise InputError("it is a table, such as a HEALPix map; for those give nside")
        return from_cards(header)


@contextmanager
def _opened(path: str | os.PathLike[str], kind: str, whole: bool = True) -> Iterator[Any]:
    try:
        with open(path, "rb") as file:
            if file.peek(2)[:2] != b"\x1f\x8b":
                yield file
                return
            with gzip.open(file) as unpacked:
                yield unpacked
                while whole and unpacked.read(_PIECE_BYTES):  # the checksum comes last
                    pass
                return
    except InputError as error:
        reason = str(error)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        reason = "its gzip stream is truncated or damaged"
    except OSError as error:
        reason = error.strerror or str(error)
    raise InputError(f"cannot read {path} as {kind}: {reason}")


def _is_image(header: Cards) -> bool:
    return word(header, "XTENSION") in ("", "IMAGE")


def _map_header(file: Any) -> Cards:
    """Of a primary image of the sky, or else the first extension. Leaves the file at its data."""
    if not file.peek(9).startswith(b"SIMPLE  ="):
        raise InputError("it is not a FITS file")
    primary = read_header(file)
    if "CTYPE2" in primary and primary.get("NAXIS"):
        return primary
    if axes := whole_number(primary, "NAXIS"):
        size = abs(whole_number(primary, "BITPIX", -64)) // 8
        for axis in range(axes):
            size *= whole_number(primary, f"NAXIS{axis + 1}")
        file.seek(min(size + -size % BLOCK, 2**62), os.SEEK_CUR)
    header = read_header(file) if file.peek(1)[:1] == b"X" else {}
    if header.get("ZIMAGE"):
        raise InputError("its image is compressed in tiles; unpack it with funpack")
    if word(header, "XTENSION") != "BINTABLE" and "CTYPE2" not in header:
        raise InputError("it holds no table of pixels, and no image with sky coordinates")
    return header


def _read(
    content: table.Table | image.Image, header: Cards, choice: Choice, zeros: bool
) -> StoredMap:
    names = content.names
    chosen = list(choice(names) if callable(choice) else range(len(names))[:choice])
    polconv = _polconv(header) if len(chosen) > 1 else "COSMO"
    found, values = [], []
    for pixels, maps in content.pieces(chosen, zeros, _PIECE_BYTES):
        found.append(pixels)
        values.append(maps)
    pixels, maps = _in_order(joined(found, np.int64), values, len(chosen))
    units = tuple(content.units[k] for k in chosen)
    return StoredMap(
        pixels, maps, content.grid, units[0], polconv, tuple(names[k] for k in chosen), units
    )


def _polconv(header: Cards) -> str:
    polconv = word(header, "POLCCONV") or word(header, "POLCONV")
    if not polconv and word(header, "CTYPE3") == "STOKES":
        return "IAU"  # the FITS standard's convention, which pixell also assumes
    if polconv not in ("COSMO", "IAU", "", "UNKNOWN"):
        raise InputError(f"its POLCCONV must be COSMO or IAU, not '{polconv}'")
    return "IAU" if polconv == "IAU" else "COSMO"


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
