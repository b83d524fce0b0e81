"""HEALPix's pixel numbers. Inside mpmap, pixel numbers are always NESTED."""

import math

import numpy as np
import numpy.typing as npt
from ducc0.healpix import Healpix_Base

from mpmap._core.arrays import Array
from mpmap.errors import InputError


def checked_pixels(nside: int, pixels: npt.ArrayLike) -> Array:
    """`pixels` as int64 (n), if they are pixel numbers at `nside`."""
    if nside < 1 or nside & (nside - 1):
        raise InputError(f"nside must be a power of 2, not {nside}")
    numbers = np.asarray(pixels)
    if not numbers.size:
        raise InputError("there are no pixels")
    whole = numbers.ndim == 1 and numbers.dtype.kind in "iu"
    if not whole or numbers.min() < 0 or numbers.max() >= 12 * nside**2:
        raise InputError(f"pixels must be a list of NESTED pixel numbers at nside {nside}")
    return np.ascontiguousarray(numbers, dtype=np.int64)


def pixel_area(nside: int) -> float:
    """In steradians."""
    return math.pi / (3 * nside**2)


def ring_to_nested(nside: int, pixels: Array) -> Array:
    return Healpix_Base(nside, "NEST").ring2nest(np.ascontiguousarray(pixels, dtype=np.int64))


def nested_to_ring(nside: int, pixels: Array) -> Array:
    return Healpix_Base(nside, "NEST").nest2ring(np.ascontiguousarray(pixels, dtype=np.int64))


def levels_between(fine: int, coarse: int) -> int:
    """How many times the nside `coarse` doubles to reach `fine`."""
    return (fine // coarse).bit_length() - 1
