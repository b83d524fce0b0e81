"""The kernels from quaternions to NESTED pixels and I, Q, U weights.

Write an attitude (x, y, z, w) as the complex pair A = w + iz and B = y - ix. Then
cos(theta) = |A|^2 - |B|^2, the longitude is the phase of AB, and the position angle is the phase
of AB*. No loop has a branch or calls a library function, so that each vectorises. They are several
and not one, because a processor overlaps the iterations of a short loop only.
"""

import math
from collections.abc import Callable

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import (
    Doubles,
    Doubles2,
    Longs,
    OutDoubles,
    OutDoubles2,
    OutLongs,
    inline,
    kernel,
)

_TILE = 500  # samples that pass through all the loops together, within the first cache
_INSIDE = 1e-14  # keeps a cap's pixel off the edge of its face, despite rounding
_TAN_EIGHTH = math.tan(math.pi / 8)


def _series(function: Callable[[Array], Array], reach: float, terms: int) -> tuple[float, ...]:
    """An even function of t up to `reach`, as coefficients of 1, t^2, t^4 and so on."""
    fit = np.polynomial.Chebyshev.interpolate(
        lambda square: function(np.sqrt(square)), terms - 1, domain=[0, reach**2]
    )
    return tuple(np.real(fit.convert(kind=np.polynomial.Polynomial).coef).tolist())


# Each is good to about 1e-15. The arctangent is in quarter turns, and the others take half turns.
_ARCTANGENT = _series(lambda t: np.arctan(t) / t * 2 / math.pi, _TAN_EIGHTH, 12)
_SINE = _series(lambda t: np.sin(math.pi * t) / t, 0.5, 10)
_COSINE = _series(lambda t: np.cos(math.pi * t), 0.5, 10)


@inline
def _evaluate(series: tuple[float, ...], square: float) -> float:
    """Horner's rule on the even and the odd terms, which do not wait for each other."""
    even = odd = 0.0
    for k in range(len(series) - 2, -1, -2):
        even, odd = even * (square * square) + series[k], odd * (square * square) + series[k + 1]
    return even + odd * square


@kernel
def hwp_phases(angles: Doubles, phases: OutDoubles2) -> None:
    """Fill `phases` (2, n) with the cosine and sine of four times the HWP's `angles`."""
    cosines, sines = phases[0], phases[1]
    for i in range(len(angles)):
        turns = angles[i] * (2 / math.pi)
        half = turns - np.rint(turns)  # half of the phase, in half turns
        sine, cosine = half * _evaluate(_SINE, half * half), _evaluate(_COSINE, half * half)
        cosines[i], sines[i] = cosine * cosine - sine * sine, 2.0 * sine * cosine


@inline
def _quarter_turns(x: float, y: float) -> float:
    """The phase of x + iy in [0, 4)."""
    small, large = min(abs(x), abs(y)), max(abs(x), abs(y))
    folded = small > _TAN_EIGHTH * large
    t = (small - large if folded else small) / (small + large if folded else large)
    turns = t * _evaluate(_ARCTANGENT, t * t) + (0.5 if folded else 0.0)
    turns = 1.0 - turns if abs(y) > abs(x) else turns
    turns = 2.0 - turns if x < 0.0 else turns
    turns = 4.0 - turns if y < 0.0 else turns
    return turns if turns < 4.0 else 0.0


@inline
def _floor(value: float) -> int:
    """Of a number that is not negative. Not every processor has vectors of wider conversions."""
    return np.int64(np.int32(value))  # type: ignore[return-value]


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
    rising, falling = _floor(diagonals[0]), _floor(diagonals[1])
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
    a, b, c, d = offset[0], offset[1], offset[2], offset[3]
    tile = np.empty(6 * _TILE)
    for start in range(0, len(pixels), _TILE):
        n = min(_TILE, len(pixels) - start)
        xs, ys = boresight[0, start:], boresight[1, start:]
        zs, ws = boresight[2, start:], boresight[3, start:]
        for i in range(n):
            x = ws[i] * a + xs[i] * d + ys[i] * c - zs[i] * b
            y = ws[i] * b - xs[i] * c + ys[i] * d + zs[i] * a
            z = ws[i] * c + xs[i] * b - ys[i] * a + zs[i] * d
            w = ws[i] * d - xs[i] * a - ys[i] * b - zs[i] * c
            # The nudge gives a direction exactly on a pole a longitude.
            y, w = y + 1e-100, w + 1e-100
            tile[i], tile[_TILE + i] = w * w + z * z, x * x + y * y
            tile[2 * _TILE + i], tile[3 * _TILE + i] = w * y + z * x, z * y - w * x
            tile[4 * _TILE + i], tile[5 * _TILE + i] = w * y - z * x, z * y + w * x

        hwp_cos, hwp_sin, out = hwp[0, start:], hwp[1, start:], weights[3 * start :]
        for i in range(n):
            north, south = tile[i], tile[_TILE + i]
            real, imaginary = tile[4 * _TILE + i], tile[5 * _TILE + i]
            valid = 1e-6 < north + south < 1e6
            scale = 1.0 / ((north + south) * north * south)
            per_norm, per_product = scale * north * south, scale * (north + south)
            tile[i] = (north - south) * per_norm if valid else 0.0
            tile[_TILE + i] = math.sqrt(6.0 * min(north, south) * per_norm)
            cos, sin = real * real - imaginary * imaginary, 2.0 * real * imaginary
            turn_cos = (hwp_cos[i] * gain_cos - hwp_sin[i] * gain_sin) * per_product
            turn_sin = (hwp_cos[i] * gain_sin + hwp_sin[i] * gain_cos) * per_product
            out[3 * i] = 1.0 if valid else math.nan
            out[3 * i + 1] = cos * turn_cos - sin * turn_sin
            out[3 * i + 2] = cos * turn_sin + sin * turn_cos

        for i in range(n):
            tile[2 * _TILE + i] = _quarter_turns(tile[2 * _TILE + i], tile[3 * _TILE + i])
        found = pixels[start:]
        for i in range(n):
            diagonals = _diagonals(order, tile[i], tile[_TILE + i], tile[2 * _TILE + i])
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
        rising, falling = _diagonals(order, z, radius, _quarter_turns(x, y))
        inside = valid & (_nested_pixel(order, (rising, falling)) == pixels[i])
        offsets[2 * i] = falling - np.floor(falling) - 0.5 if inside else 0.0
        offsets[2 * i + 1] = 0.5 - (rising - np.floor(rising)) if inside else 0.0
