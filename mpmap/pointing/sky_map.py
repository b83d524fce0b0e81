"""A map that the user gives, which is looked up at its own resolution and in its own frame."""

import math
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from mpmap._core.arrays import Array, sorted_lookup
from mpmap._core.geometry import pixell_cards
from mpmap.errors import InputError
from mpmap.pixels.car.geometry import from_cards
from mpmap.pixels.car.grid import Car
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.healpix.numbering import ring_to_nested
from mpmap.pixels.protocol import Pixelisation
from mpmap.pointing.representations import Pointing


@dataclass(frozen=True, eq=False)
class SkyMap:
    """`values` in the ascending `pixels` of `grid`, of which there is at least one."""

    grid: Healpix | Car
    pixels: Array
    values: Array

    def at(self, pointing: Pointing) -> Array:
        """The map's values (n) along `pointing`; zero where it has none."""
        rows = sorted_lookup(self.pixels, pointing.project(self.grid)[0])
        return np.where(rows < 0, 0.0, self.values[rows])


def gridded(
    given: npt.ArrayLike, nest: bool, mapped: Pixelisation | None, name: str
) -> tuple[Healpix | Car, Array, Array]:
    """The grid, pixels and values of an array that the option `name` gives.

    It is a full-sky array, or an image of the grid that is `mapped`, or one of pixell's maps.
    """
    array = np.asarray(given)
    image = from_cards(pixell_cards(given)) if hasattr(given, "wcs") else mapped
    found = f"it has shape {array.shape} and type {array.dtype}"
    if isinstance(image, Car) and array.ndim > 1:
        if array.shape != image.shape or array.dtype.kind not in "biuf":
            raise InputError(
                f"{name} must be an image of numbers with shape {image.shape}; {found}"
            )
        places = np.flatnonzero(array)
        return image, image.from_rows(places), array.ravel()[places]
    nside = math.isqrt(array.size // 12)
    whole = array.shape == (12 * nside**2,) and nside and not nside & (nside - 1)
    if not whole or array.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must be a full-sky HEALPix array of numbers, at an nside that is a power of "
            f"2; {found}"
        )
    pixels = np.arange(len(array))
    return Healpix(nside), pixels if nest else ring_to_nested(nside, pixels), array
