"""The kernel from quaternions to NESTED pixels and I, Q, U weights.

Write an attitude (x, y, z, w) as the complex pair A = w + iz and B = y - ix. Then
cos(theta) = |A|^2 - |B|^2, the longitude is the phase of AB, and the position angle is the phase
of AB*. The loop has no branch and calls no library function, so that it vectorises.
"""

import math

import numpy as np

from mpmap.compiled import Doubles, Doubles2, OutDoubles, OutLongs, inline, kernel

_TAN_EIGHTH = math.tan(math.pi / 8)


def _arctangent_series() -> tuple[float, ...]:
    """atan(t) / t in quarter turns, as a polynomial in t^2, good to 1e-15 up to tan(pi / 8)."""
    fit = np.polynomial.Chebyshev.interpolate(
        lambda s: np.arctan(np.sqrt(s)) / np.sqrt(s), 10, domain=[0, _TAN_EIGHTH**2]
    )
    return tuple(np.multiply(fit.convert(kind=np.polynomial.Polynomial).coef[::-1], 2 / math.pi))


_SERIES = _arctangent_series()


@inline
def _quarter_turns(x: float, y: float) -> float:
    """The phase of x + iy in [0, 4)."""
    small, large = min(abs(x), abs(y)), max(abs(x), abs(y))
    folded = small > _TAN_EIGHTH * large
    t = (small - large if folded else small) / (small + large if folded else large)
    series = 0.0
    for coefficient in _SERIES:
        series = series * (t * t) + coefficient
    turns = t * series + (0.5 if folded else 0.0)
    turns = 1.0 - turns if abs(y) > abs(x) else turns
    turns = 2.0 - turns if x < 0.0 else turns
    turns = 4.0 - turns if y < 0.0 else turns
    return turns if turns < 4.0 else 0.0


@inline
def _spread_bits(value: int) -> int:
    """Put a zero between the bits of a 16-bit number."""
    value = (value | (value << 8)) & 0x00FF00FF
    value = (value | (value << 4)) & 0x0F0F0F0F
    value = (value | (value << 2)) & 0x33333333
    return (value | (value << 1)) & 0x55555555


@inline
def _nested_pixel(order: int, z: float, from_pole: float, turns: float) -> int:
    """HEALPix's pixel at cos(theta) = z, given 1 - |z| and the longitude in quarter turns."""
    nside = 1 << order
    last = nside - 1
    # The equatorial belt, where pixel edges are straight in (longitude, z).
    rising = int(nside * (0.5 + turns - 0.75 * z))
    falling = int(nside * (0.5 + turns + 0.75 * z))
    left, right = rising >> order, falling >> order
    belt_face = left | 4 if left == right else (left if left < right else right + 8)
    # The polar caps.
    quadrant = int(turns)
    radius = nside * math.sqrt(3.0 * from_pole)
    east = min(int((turns - quadrant) * radius), last)
    west = min(int((1.0 - (turns - quadrant)) * radius), last)

    belt, north = abs(z) <= 2.0 / 3.0, z > 0.0
    face = belt_face if belt else (quadrant if north else quadrant + 8)
    column = falling & last if belt else (last - west if north else east)
    row = last - (rising & last) if belt else (last - east if north else west)
    return (face << (2 * order)) + _spread_bits(column) + (_spread_bits(row) << 1)


@kernel
def project_quaternions(
    boresight: Doubles2,
    plate: Doubles2,
    offset: Doubles,
    gain_cos: float,
    gain_sin: float,
    order: int,
    pixels: OutLongs,
    weights: OutDoubles,
) -> None:
    """Fill `pixels` (n) and `weights` (3n, interleaved) for one detector, at nside 2^order.

    `boresight` is (4, n) and `offset` the detector's quaternion. The polarisation weights are
    exp(2i psi) times `plate` (2, n; real and imaginary parts) times `gain_cos + i gain_sin`.
    A quaternion that is zero or not finite gets NaN weights.
    """
    a, b, c, d = offset[0], offset[1], offset[2], offset[3]
    xs, ys, zs, ws = boresight[0], boresight[1], boresight[2], boresight[3]
    plate_cos, plate_sin = plate[0], plate[1]
    for i in range(len(pixels)):
        x = ws[i] * a + xs[i] * d + ys[i] * c - zs[i] * b
        y = ws[i] * b - xs[i] * c + ys[i] * d + zs[i] * a
        z = ws[i] * c + xs[i] * b - ys[i] * a + zs[i] * d
        w = ws[i] * d - xs[i] * a - ys[i] * b - zs[i] * c
        valid = 1e-6 < x * x + y * y + z * z + w * w < 1e6
        # The nudge gives a direction exactly on a pole a longitude.
        x, z = (x if valid else 1.0), (z if valid else 1.0)
        y, w = (y + 1e-100 if valid else 1.0), (w + 1e-100 if valid else 1.0)

        north, south = w * w + z * z, x * x + y * y
        scale = 1.0 / ((north + south) * north * south)
        per_norm, per_product = scale * north * south, scale * (north + south)
        turns = _quarter_turns(w * y + z * x, z * y - w * x)
        pixels[i] = _nested_pixel(
            order, (north - south) * per_norm, 2.0 * min(north, south) * per_norm, turns
        )

        real, imaginary = w * y - z * x, z * y + w * x
        cos = (real * real - imaginary * imaginary) * per_product
        sin = 2.0 * real * imaginary * per_product
        turn_cos = plate_cos[i] * gain_cos - plate_sin[i] * gain_sin
        turn_sin = plate_cos[i] * gain_sin + plate_sin[i] * gain_cos
        weights[3 * i] = 1.0 if valid else math.nan
        weights[3 * i + 1] = cos * turn_cos - sin * turn_sin
        weights[3 * i + 2] = cos * turn_sin + sin * turn_cos
