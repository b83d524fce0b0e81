"""A destriping mask, which is looked up at its own resolution and in its own frame."""

import math
from dataclasses import dataclass, replace

import numpy as np
import numpy.typing as npt

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.healpix.numbering import levels_between, ring_to_nested
from mpmap.pointing.representations import Pointing


@dataclass(frozen=True)
class Mask:
    """The sky from which offsets are solved, as one bit for each NESTED pixel of `grid`."""

    grid: Healpix
    bits: Array

    @classmethod
    def from_pixels(cls, grid: Healpix, pixels: Array, values: Array) -> "Mask":
        """Keep those of the NESTED `pixels` whose value is above one half."""
        kept = np.zeros(grid.count, bool)
        kept[pixels[values > 0.5]] = True
        return cls(grid, np.packbits(kept))

    @classmethod
    def from_map(cls, values: npt.ArrayLike, nest: bool) -> "Mask":
        """From a full-sky array, in the frame of the map that is being made."""
        array = np.asarray(values)
        nside = math.isqrt(array.size // 12)
        whole = array.shape == (12 * nside**2,) and nside and not nside & (nside - 1)
        if not whole or array.dtype.kind not in "biuf":
            raise InputError(
                "mask must be a full-sky HEALPix array of numbers, at an nside that is a power of "
                f"2; it has shape {array.shape} and type {array.dtype}"
            )
        pixels = np.arange(len(array))
        return cls.from_pixels(
            Healpix(nside), pixels if nest else ring_to_nested(nside, pixels), array
        )

    def coarsened(self, nside: int) -> "Mask":
        """At no more than `nside`, keeping a pixel only if all of it was kept."""
        if nside >= self.grid.nside:
            return self
        kept = np.unpackbits(self.bits, count=self.grid.count)
        whole = kept.reshape(-1, 4 ** levels_between(self.grid.nside, nside)).all(axis=1)
        return Mask(replace(self.grid, nside=nside), np.packbits(whole))

    def hides(self, pointing: Pointing) -> Array:
        """(n) of bool."""
        pixels = np.maximum(pointing.project(self.grid)[0], 0)
        return (self.bits[pixels >> 3] >> (7 - (pixels & 7))) & 1 == 0
