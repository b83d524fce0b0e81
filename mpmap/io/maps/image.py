"""The values of a CAR image."""

import math
from collections.abc import Iterator, Sequence
from typing import IO

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.io.maps.table import exactly, scaled
from mpmap.pixels.car.geometry import from_cards
from mpmap.pixels.fits import Cards, whole_number

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_MAX_PLANES = 10_000


class Image:
    """The planes of the image at whose data `file` stands."""

    def __init__(self, file: IO[bytes], header: Cards) -> None:
        self._file, self._header, self.grid = file, header, from_cards(header)
        axes = range(3, whole_number(header, "NAXIS") + 1)
        planes = math.prod(whole_number(header, f"NAXIS{axis}", 1) for axis in axes)
        if header.get("BITPIX") not in _TYPES or planes > _MAX_PLANES:
            raise InputError(f"its BITPIX is unknown, or it has more than {_MAX_PLANES} planes")
        self.names = [str(header.get(f"PLANE{n + 1}", "")) for n in range(planes)]
        self.units = [str(header.get("BUNIT", "")).strip()] * planes

    def pieces(
        self, chosen: Sequence[int], zeros: bool, size: int
    ) -> Iterator[tuple[Array, Array]]:
        """The pixels (n) that are not 0 or NaN in all planes, and their values (chosen, n)."""
        kind, total = np.dtype(_TYPES[self._header["BITPIX"]]), math.prod(self.grid.shape)
        step, planes = size // kind.itemsize, {}
        for plane in range(max(chosen) + 1):
            kept = []
            for start in range(0, total, step):
                data = exactly(self._file, min(step, total - start) * kind.itemsize)
                values = self._values(np.frombuffer(data, kind))
                valid = np.flatnonzero((values != 0) & ~np.isnan(values))
                kept.append((start + valid, values[valid]))
            planes[plane] = [np.concatenate(parts) for parts in zip(*kept, strict=True)]
        numbers = np.unique(np.concatenate([planes[plane][0] for plane in chosen]))
        maps = np.zeros((len(chosen), len(numbers)))
        for row, plane in zip(maps, chosen, strict=True):
            row[np.searchsorted(numbers, planes[plane][0])] = planes[plane][1]
        yield self.grid.from_rows(numbers), maps

    def _values(self, stored: Array) -> Array:
        with np.errstate(invalid="ignore"):  # widening a signalling NaN
            values = scaled(stored, self._header, "BSCALE", "BZERO").astype(np.float64)
        if stored.dtype.kind != "f" and isinstance(blank := self._header.get("BLANK"), int):
            values[stored == blank] = np.nan
        return values
