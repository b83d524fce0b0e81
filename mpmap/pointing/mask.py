"""A destriping mask, which is looked up at its own resolution and in its own frame."""

import math
from dataclasses import dataclass, replace

import numpy as np
import numpy.typing as npt

from mpmap._core.arrays import Array
from mpmap._core.geometry import pixell_cards
from mpmap.errors import InputError
from mpmap.pixels.car.geometry import from_cards
from mpmap.pixels.car.grid import Car
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.healpix.numbering import levels_between, ring_to_nested
from mpmap.pixels.protocol import Pixelisation
from mpmap.pointing.representations import Pointing


@dataclass(frozen=True)
class Mask:
    """The sky from which offsets are solved, as one bit for each pixel of `grid`."""

    grid: Healpix | Car
    bits: Array

    @classmethod
    def from_pixels(cls, grid: Healpix | Car, pixels: Array, values: Array) -> "Mask":
        """Keep those of the `pixels` whose value is above one half."""
        kept = np.zeros(grid.count, bool)
        kept[pixels[values > 0.5]] = True
        return cls(grid, np.packbits(kept))

    @classmethod
    def from_map(
        cls, values: npt.ArrayLike, nest: bool, mapped: Pixelisation | None = None
    ) -> "Mask":
        """From a full-sky array or an image of the grid that is `mapped`, both in its frame, or
        from one of pixell's maps."""
        array = np.asarray(values)
        image = from_cards(pixell_cards(values)) if hasattr(values, "wcs") else mapped
        if isinstance(image, Car) and array.ndim > 1:
            if array.shape != image.shape or array.dtype.kind not in "biuf":
                raise InputError(
                    f"mask must be an image of numbers with shape {image.shape}; it has shape "
                    f"{array.shape} and type {array.dtype}"
                )
            kept = image.from_rows(np.flatnonzero(array > 0.5))
            return cls.from_pixels(image, kept, np.ones(len(kept)))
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
        if not isinstance(self.grid, Healpix) or nside >= self.grid.nside:
            return self
        kept = np.unpackbits(self.bits, count=self.grid.count)
        whole = kept.reshape(-1, 4 ** levels_between(self.grid.nside, nside)).all(axis=1)
        return Mask(replace(self.grid, nside=nside), np.packbits(whole))

    def hides(self, pointing: Pointing) -> Array:
        """(n) of bool. What lies off the mask is hidden."""
        found = pointing.project(self.grid)[0]
        pixels = np.maximum(found, 0)
        return ((self.bits[pixels >> 3] >> (7 - (pixels & 7))) & 1 == 0) | (found < 0)
