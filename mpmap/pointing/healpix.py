"""HEALPix grids. Inside mpmap, pixel numbers are always NESTED."""

from dataclasses import dataclass

import numpy as np
from ducc0.healpix import Healpix_Base

from mpmap.arrays import Array


@dataclass(frozen=True)
class Grid:
    """A resolution and a sky frame (C, E or G). Without a frame, pointing is not rotated."""

    nside: int
    frame: str | None = None

    @property
    def pixels(self) -> int:
        return 12 * self.nside**2


def angles_to_pixels(nside: int, theta: Array, phi: Array) -> Array:
    """NESTED pixels of colatitudes in [0, pi] and finite longitudes."""
    return Healpix_Base(nside, "NEST").ang2pix(np.stack([theta, phi], axis=-1))


def ring_to_nested(nside: int, pixels: Array) -> Array:
    return Healpix_Base(nside, "NEST").ring2nest(np.ascontiguousarray(pixels, dtype=np.int64))


def nested_to_ring(nside: int, pixels: Array) -> Array:
    return Healpix_Base(nside, "NEST").nest2ring(np.ascontiguousarray(pixels, dtype=np.int64))


def levels_between(fine: int, coarse: int) -> int:
    """How many times the nside `coarse` doubles to reach `fine`."""
    return (fine // coarse).bit_length() - 1
