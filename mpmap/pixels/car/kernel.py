"""The kernels from quaternions to CAR pixels, whose numbers interleave the bits of x and y.

A `plane` is the longitude of the map's middle, the pixels in a quarter turn of longitude, half the
width, the row of the equator, the rows in a quarter turn of latitude, and the height. Angles are
in quarter turns, and pixel (0, 0) reaches from 0 to 1 along each axis.
"""

import math

import numpy as np

from mpmap._core.compiled import Doubles, Doubles2, Longs, OutDoubles, OutLongs, inline, kernel
from mpmap.pixels.tiles import TILE, evaluate, even_series, floor, orient, quarter_turns

# From sqrt(3 (1 - |z|)) to the distance from the nearer pole, good to about 1e-14.
_FROM_POLE = even_series(lambda t: np.arcsin(t / math.sqrt(6)) / t * 4 / math.pi, math.sqrt(3), 18)

Plane = tuple[float, float, float, float, float, float]


@inline
def _spread(bits: int) -> int:
    """The bits of a 32-bit number, with a zero before each."""
    bits = (bits | (bits << 16)) & 0x0000FFFF0000FFFF
    bits = (bits | (bits << 8)) & 0x00FF00FF00FF00FF
    bits = (bits | (bits << 4)) & 0x0F0F0F0F0F0F0F0F
    bits = (bits | (bits << 2)) & 0x3333333333333333
    return (bits | (bits << 1)) & 0x5555555555555555


@inline
def _squeeze(bits: int) -> int:
    """The inverse of `_spread`."""
    bits &= 0x5555555555555555
    bits = (bits | (bits >> 1)) & 0x3333333333333333
    bits = (bits | (bits >> 2)) & 0x0F0F0F0F0F0F0F0F
    bits = (bits | (bits >> 4)) & 0x00FF00FF00FF00FF
    bits = (bits | (bits >> 8)) & 0x0000FFFF0000FFFF
    return (bits | (bits >> 16)) & 0xFFFFFFFF


@inline
def _position(plane: Plane, z: float, radius: float, turns: float) -> tuple[float, float]:
    """x and y at cos(theta) = z, given sqrt(3 (1 - |z|)) and the longitude."""
    middle, columns, half_width, equator, rows, _ = plane
    east = turns - middle
    # The limits keep a pole, and the seam of a map that closes, inside despite rounding.
    east = (east - 4.0 * np.rint(0.25 * east)) * (1.0 - 1e-14)
    latitude = min(1.0 - radius * evaluate(_FROM_POLE, radius * radius), 1.0 - 1e-14)
    return half_width + columns * east, equator + rows * (latitude if z > 0.0 else -latitude)


@kernel
def project_quaternions(
    boresight: Doubles2,
    hwp: Doubles2,
    offset: Doubles,
    gain_cos: float,
    gain_sin: float,
    plane: Doubles,
    pixels: OutLongs,
    weights: OutDoubles,
) -> None:
    """`Pixelisation.project`, into `pixels` (n) and `weights` (3n, interleaved)."""
    fixed = plane[0], plane[1], plane[2], plane[3], plane[4], plane[5]
    width, height, tile = 2.0 * plane[2], plane[5], np.empty(6 * TILE)
    for start in range(0, len(pixels), TILE):
        n = min(TILE, len(pixels) - start)
        orient(boresight, hwp, offset, (gain_cos, gain_sin), start, n, tile, weights)
        for i in range(n):
            x, y = _position(fixed, tile[i], tile[TILE + i], tile[2 * TILE + i])
            inside = (x >= 0.0) & (x < width) & (y >= 0.0) & (y < height)
            # Pointing that is no number needs a pixel, or it would not be counted as invalid.
            outside = -1.0 if tile[TILE + i] < 2.0 else 0.0
            tile[i], tile[TILE + i] = x if inside else outside, y if inside else 0.0
        found = pixels[start:]
        for i in range(n):
            number = _spread(floor(tile[i])) | (_spread(floor(tile[TILE + i])) << 1)
            found[i] = number if tile[i] >= 0.0 else -1


@kernel
def pixel_offsets(directions: Doubles2, pixels: Longs, plane: Doubles, offsets: OutDoubles) -> None:
    """Fill `offsets` (2n, interleaved) for unit vectors (3, n) in `pixels`.

    One that is not finite gets zeros, as does one that rounding has moved to another pixel.
    """
    fixed = plane[0], plane[1], plane[2], plane[3], plane[4], plane[5]
    xs, ys, zs = directions[0], directions[1], directions[2]
    for i in range(len(pixels)):
        radius = math.sqrt(3.0 * (xs[i] * xs[i] + ys[i] * ys[i]) / (1.0 + abs(zs[i])))
        x, y = _position(fixed, zs[i], radius, quarter_turns(xs[i] + 1e-100, ys[i]))
        x, y = x - _squeeze(pixels[i]) - 0.5, y - _squeeze(pixels[i] >> 1) - 0.5
        inside = (abs(x) <= 0.5) & (abs(y) <= 0.5)
        offsets[2 * i], offsets[2 * i + 1] = x if inside else 0.0, y if inside else 0.0


@kernel
def interleave(xs: Longs, ys: Longs, pixels: OutLongs) -> None:
    for i in range(len(pixels)):
        pixels[i] = _spread(xs[i]) | (_spread(ys[i]) << 1)


@kernel
def separate(pixels: Longs, xs: OutLongs, ys: OutLongs) -> None:
    for i in range(len(pixels)):
        xs[i], ys[i] = _squeeze(pixels[i]), _squeeze(pixels[i] >> 1)
