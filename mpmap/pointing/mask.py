"""A destriping mask, which is looked up at its own resolution and in its own frame."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import numpy.typing as npt

from mpmap._core.arrays import Array
from mpmap.pixels.car.grid import Car
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.healpix.numbering import levels_between
from mpmap.pixels.protocol import Pixelisation
from mpmap.pointing.representations import Pointing
from mpmap.pointing.sky_map import gridded


@dataclass(frozen=True)
class Mask:
    """The sky from which offsets are solved, as one bit for each pixel of `grid`."""

    grid: Healpix | Car
    bits: Array
    field: str | None = None
    """An auxiliary stream, which also hides the samples at which it is not 0."""

    @classmethod
    def with_field(cls, sky: "Mask | None", field: str) -> "Mask":
        return replace(sky or cls(Healpix(1), np.packbits(np.ones(12, bool))), field=field)

    @classmethod
    def from_pixels(cls, grid: Healpix | Car, pixels: Array, values: Array) -> "Mask":
        """Keep those of the `pixels` whose value is above one half."""
        kept = np.zeros(grid.count, bool)
        kept[pixels[values > 0.5]] = True
        return cls(grid, np.packbits(kept))

    @classmethod
    def from_map(cls, values: npt.ArrayLike, nest: bool, mapped: Pixelisation | None) -> "Mask":
        """From a full-sky array or an image of the grid that is `mapped`, both in its frame, or
        from one of pixell's maps."""
        return cls.from_pixels(*gridded(values, nest, mapped, "mask"))

    def coarsened(self, nside: int) -> "Mask":
        """At no more than `nside`, keeping a pixel only if all of it was kept."""
        if not isinstance(self.grid, Healpix) or nside >= self.grid.nside:
            return self
        kept = np.unpackbits(self.bits, count=self.grid.count)
        whole = kept.reshape(-1, 4 ** levels_between(self.grid.nside, nside)).all(axis=1)
        return replace(self, grid=replace(self.grid, nside=nside), bits=np.packbits(whole))

    def hides(self, pointing: Pointing, aux: Mapping[str, Array]) -> Array:
        """(n) of bool. What lies off the mask is hidden."""
        found = pointing.project(self.grid)[0]
        pixels = np.maximum(found, 0)
        hidden = ((self.bits[pixels >> 3] >> (7 - (pixels & 7))) & 1 == 0) | (found < 0)
        return hidden if self.field is None else hidden | (aux[self.field] != 0)
