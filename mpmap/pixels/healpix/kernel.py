"""The kernels from quaternions to NESTED pixels. No loop has a branch, so that each vectorises."""

import math

import numpy as np

from mpmap._core.compiled import Doubles, Doubles2, Longs, OutDoubles, OutLongs, inline, kernel
from mpmap.pixels.tiles import TILE, floor, orient, quarter_turns

_INSIDE = 1e-14  # keeps a cap's pixel off the edge of its face, despite rounding


@inline
def _interleave(column: int, row: int) -> int:
    """The bits of two 16-bit numbers in turn. Both are spread at once, in halves of one word."""
    both = column | (row << 32)
    both = (both | (both << 8)) & 0x00FF00FF00FF00FF
    both = (both | (both << 4)) & 0x0F0F0F0F0F0F0F0F
    both = (both | (both << 2)) & 0x3333333333333333
    both = (both | (both << 1)) & 0x5555555555555555
    return (both | (both >> 31)) & 0xFFFFFFFF


@inline
def _diagonals(order: int, z: float, radius: float, turns: float) -> tuple[float, float]:
    """The two equal-area coordinates whose whole numbers are the pixels' edges, at
    cos(theta) = z, given sqrt(3 (1 - |z|)) and the longitude."""
    nside, north = float(1 << order), z > 0.0
    # Pixel edges are straight lines in (longitude, z) in the belt. A cap is stretched to continue
    # them: its edges are straight in the distances from the quadrant's two sides.
    quadrant = np.floor(turns)
    east, west = (turns - quadrant) * radius, (1.0 - (turns - quadrant)) * radius
    east, west = min(east, 1.0 - _INSIDE), min(max(west, _INSIDE), 1.0 - _INSIDE)
    belt = abs(z) <= 2.0 / 3.0
    up = quadrant + (east if north else 2.0 - west)
    down = quadrant + (2.0 - west if north else east)
    rising = nside * (0.5 + turns - 0.75 * z if belt else up)
    return rising, nside * (0.5 + turns + 0.75 * z if belt else down)


@inline
def _nested_pixel(order: int, diagonals: tuple[float, float]) -> int:
    rising, falling = floor(diagonals[0]), floor(diagonals[1])
    left, right, last = rising >> order, falling >> order, (1 << order) - 1
    face = left | 4 if left == right else (left if left < right else right + 8)
    return (face << (2 * order)) + _interleave(falling & last, last - (rising & last))


@kernel
def project_quaternions(
    boresight: Doubles2,
    hwp: Doubles2,
    offset: Doubles,
    gain_cos: float,
    gain_sin: float,
    order: int,
    pixels: OutLongs,
    weights: OutDoubles,
) -> None:
    """Fill `pixels` (n) and `weights` (3n, interleaved) for one detector, at nside 2^order.

    `boresight` is (4, n) and `offset` the detector's quaternion. The polarisation weights are
    exp(2i psi) times `hwp` (2, n; real and imaginary parts) times `gain_cos + i gain_sin`.
    A quaternion that is zero or not finite gets NaN weights.
    """
    tile = np.empty(6 * TILE)
    for start in range(0, len(pixels), TILE):
        n = min(TILE, len(pixels) - start)
        orient(boresight, hwp, offset, (gain_cos, gain_sin), start, n, tile, weights)
        found = pixels[start:]
        for i in range(n):
            diagonals = _diagonals(order, tile[i], tile[TILE + i], tile[2 * TILE + i])
            found[i] = _nested_pixel(order, diagonals)


@kernel
def pixel_offsets(directions: Doubles2, pixels: Longs, order: int, offsets: OutDoubles) -> None:
    """Fill `offsets` (2n, interleaved) for unit vectors (3, n) in `pixels` at nside 2^order.

    One that is not finite gets zeros, as does one that rounding has moved to another pixel.
    """
    xs, ys, zs = directions[0], directions[1], directions[2]
    for i in range(len(pixels)):
        valid = abs(xs[i]) + abs(ys[i]) + abs(zs[i]) < 2.0
        x, y, z = (xs[i] + 1e-100, ys[i], zs[i]) if valid else (1.0, 0.0, 0.0)
        radius = math.sqrt(3.0 * (x * x + y * y) / (1.0 + abs(z)))
        rising, falling = _diagonals(order, z, radius, quarter_turns(x, y))
        inside = valid & (_nested_pixel(order, (rising, falling)) == pixels[i])
        offsets[2 * i] = falling - np.floor(falling) - 0.5 if inside else 0.0
        offsets[2 * i + 1] = 0.5 - (rising - np.floor(rising)) if inside else 0.0
