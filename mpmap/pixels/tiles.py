"""The loops from quaternions to directions and I, Q, U weights, which all pixelisations share.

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
    OutDoubles2,
    inline,
    kernel,
)

TILE = 500  # samples that pass through all the loops together, within the first cache
_TAN_EIGHTH = math.tan(math.pi / 8)


def even_series(function: Callable[[Array], Array], reach: float, terms: int) -> tuple[float, ...]:
    """An even function of t up to `reach`, as coefficients of 1, t^2, t^4 and so on."""
    fit = np.polynomial.Chebyshev.interpolate(
        lambda square: function(np.sqrt(square)), terms - 1, domain=[0, reach**2]
    )
    return tuple(np.real(fit.convert(kind=np.polynomial.Polynomial).coef).tolist())


# Each is good to about 1e-15. The arctangent is in quarter turns, and the others take half turns.
_ARCTANGENT = even_series(lambda t: np.arctan(t) / t * 2 / math.pi, _TAN_EIGHTH, 12)
_SINE = even_series(lambda t: np.sin(math.pi * t) / t, 0.5, 10)
_COSINE = even_series(lambda t: np.cos(math.pi * t), 0.5, 10)


@inline
def evaluate(series: tuple[float, ...], square: float) -> float:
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
        sine, cosine = half * evaluate(_SINE, half * half), evaluate(_COSINE, half * half)
        cosines[i], sines[i] = cosine * cosine - sine * sine, 2.0 * sine * cosine


@inline
def quarter_turns(x: float, y: float) -> float:
    """The phase of x + iy in [0, 4)."""
    small, large = min(abs(x), abs(y)), max(abs(x), abs(y))
    folded = small > _TAN_EIGHTH * large
    t = (small - large if folded else small) / (small + large if folded else large)
    turns = t * evaluate(_ARCTANGENT, t * t) + (0.5 if folded else 0.0)
    turns = 1.0 - turns if abs(y) > abs(x) else turns
    turns = 2.0 - turns if x < 0.0 else turns
    turns = 4.0 - turns if y < 0.0 else turns
    return turns if turns < 4.0 else 0.0


@inline
def floor(value: float) -> int:
    """Of a number that is not negative. Not every processor has vectors of wider conversions."""
    return np.int64(np.int32(value))  # type: ignore[return-value]


@inline
def orient(
    boresight: Array,
    hwp: Array,
    offset: Array,
    gain: tuple[float, float],
    start: int,
    n: int,
    tile: Array,
    weights: Array,
) -> None:
    """Fill the `weights` of n samples from `start`, as `Pixelisation.project` describes them.

    The first three of the six rows of `tile` get z = cos(theta), sqrt(3 (1 - |z|)), and the
    longitude in quarter turns. A quaternion that is zero or not finite gets NaN weights.
    """
    a, b, c, d = offset[0], offset[1], offset[2], offset[3]
    gain_cos, gain_sin = gain
    xs, ys = boresight[0, start:], boresight[1, start:]
    zs, ws = boresight[2, start:], boresight[3, start:]
    for i in range(n):
        x = ws[i] * a + xs[i] * d + ys[i] * c - zs[i] * b
        y = ws[i] * b - xs[i] * c + ys[i] * d + zs[i] * a
        z = ws[i] * c + xs[i] * b - ys[i] * a + zs[i] * d
        w = ws[i] * d - xs[i] * a - ys[i] * b - zs[i] * c
        # The nudge gives a direction exactly on a pole a longitude.
        y, w = y + 1e-100, w + 1e-100
        tile[i], tile[TILE + i] = w * w + z * z, x * x + y * y
        tile[2 * TILE + i], tile[3 * TILE + i] = w * y + z * x, z * y - w * x
        tile[4 * TILE + i], tile[5 * TILE + i] = w * y - z * x, z * y + w * x

    hwp_cos, hwp_sin, out = hwp[0, start:], hwp[1, start:], weights[3 * start :]
    for i in range(n):
        north, south = tile[i], tile[TILE + i]
        real, imaginary = tile[4 * TILE + i], tile[5 * TILE + i]
        valid = 1e-6 < north + south < 1e6
        scale = 1.0 / ((north + south) * north * south)
        per_norm, per_product = scale * north * south, scale * (north + south)
        tile[i] = (north - south) * per_norm if valid else 0.0
        tile[TILE + i] = math.sqrt(6.0 * min(north, south) * per_norm)
        cos, sin = real * real - imaginary * imaginary, 2.0 * real * imaginary
        turn_cos = (hwp_cos[i] * gain_cos - hwp_sin[i] * gain_sin) * per_product
        turn_sin = (hwp_cos[i] * gain_sin + hwp_sin[i] * gain_cos) * per_product
        out[3 * i] = 1.0 if valid else math.nan
        out[3 * i + 1] = cos * turn_cos - sin * turn_sin
        out[3 * i + 2] = cos * turn_sin + sin * turn_cos

    for i in range(n):
        tile[2 * TILE + i] = quarter_turns(tile[2 * TILE + i], tile[3 * TILE + i])
