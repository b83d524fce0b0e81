"""Inverting M = P' W P, one 3 x 3 block for each pixel.

The inverse is kept as the triangle T of M^-1 = T' T. Unlike the inverse itself, it loses only half
of the digits in a pixel that is nearly degenerate.
"""

import math

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import Doubles2, OutDoubles, OutDoubles2, inline, kernel

_SINGULAR = 1e-13  # below this, an eigenvalue ratio is rounding error


@inline
def _largest_eigenvalue(a: float, b: float, c: float, d: float, e: float, f: float) -> float:
    """Of the symmetric matrix with upper triangle (a b c; d e; f), by solving its cubic."""
    mean = (a + d + f) / 3
    a, d, f = a - mean, d - mean, f - mean
    spread = math.sqrt((a * a + d * d + f * f + 2 * (b * b + c * c + e * e)) / 6)
    if spread <= 1e-30 * mean:
        return mean
    determinant = a * (d * f - e * e) - b * (b * f - e * c) + c * (b * e - d * c)
    cosine = min(max(determinant / (2 * spread**3), -1.0), 1.0)
    return mean + 2 * spread * math.cos(math.acos(cosine) / 3)


@kernel
def _invert(
    sums: Doubles2, with_i: bool, with_qu: bool, cut: float, factor: OutDoubles2, rcond: OutDoubles
) -> None:
    for p in range(len(sums)):
        a, b, c, d, e, f = sums[p, 0], sums[p, 1], sums[p, 2], sums[p, 3], sums[p, 4], sums[p, 5]
        # A component that is not mapped is uncoupled, with an eigenvalue that changes no ratio.
        if not with_qu:
            b, c, d, e, f = 0.0, 0.0, a, 0.0, a
        if not with_i:
            a, b, c = (d + f) / 2, 0.0, 0.0
        scale = 1 / (a + d + f)
        a, b, c, d, e, f = a * scale, b * scale, c * scale, d * scale, e * scale, f * scale
        second = d - b * b / a
        third = f - c * c / a - (e - b * c / a) ** 2 / second
        if not (a > _SINGULAR and second > _SINGULAR and third > _SINGULAR):
            continue
        t00, t11, t22 = 1 / math.sqrt(a), 1 / math.sqrt(second), 1 / math.sqrt(third)
        t10, t21 = -b / a * t11, -(e - b * c / a) / second * t22
        t20 = -(c * t22 + b * t21) / a
        ii, iq, qq = t00 * t00 + t10 * t10 + t20 * t20, t10 * t11 + t20 * t21, t11 * t11 + t21 * t21
        smallest = 1 / _largest_eigenvalue(ii, iq, t20 * t22, qq, t21 * t22, t22 * t22)
        rcond[p] = min(smallest / _largest_eigenvalue(a, b, c, d, e, f), 1.0)
        if rcond[p] < cut and b == 0 and c == 0:
            # Demodulated streams measure I apart from Q and U, with weights of any ratio.
            mean, spread = (d + f) / 2, math.hypot((d - f) / 2, e)
            rcond[p] = (mean - spread) / (mean + spread)
        if rcond[p] >= max(cut, _SINGULAR):
            root = math.sqrt(scale)
            factor[p, 0] = root * t00 if with_i else 0.0
            for k, value in enumerate((t10, t11, t20, t21, t22)):
                factor[p, k + 1] = root * value if with_qu else 0.0


@kernel
def _apply(factor: Doubles2, maps: OutDoubles2) -> None:
    for p in range(len(maps)):
        i, q, u = maps[p, 0], maps[p, 1], maps[p, 2]
        first = factor[p, 0] * i
        second = factor[p, 1] * i + factor[p, 2] * q
        third = factor[p, 3] * i + factor[p, 4] * q + factor[p, 5] * u
        maps[p, 0] = factor[p, 0] * first + factor[p, 1] * second + factor[p, 3] * third
        maps[p, 1] = factor[p, 2] * second + factor[p, 4] * third
        maps[p, 2] = factor[p, 5] * third


class PixelCovariance:
    """M^-1, from `sums` whose first six columns are the upper triangle of M.

    It is zero in pixels whose `rcond`, the smallest over the largest eigenvalue, is below `cut`,
    and for the components that are not among `stokes`.
    """

    def __init__(self, sums: Array, stokes: str, cut: float) -> None:
        self.factor, self.rcond = np.zeros((len(sums), 6)), np.zeros(len(sums))
        _invert(sums, "I" in stokes, "Q" in stokes, cut, self.factor, self.rcond)
        self.solved = self.rcond >= max(cut, _SINGULAR)

    def apply(self, maps: Array) -> Array:
        """Multiply `maps` (pixels, 3) by M^-1, in place."""
        _apply(self.factor, maps)
        return maps

    def upper_triangle(self, rows: Array) -> Array:
        """(6, len(rows)): II, IQ, IU, QQ, QU and UU of M^-1."""
        a, b, c, d, e, f = self.factor.take(rows, axis=0).T.copy()
        return np.array([a * a + b * b + d * d, b * c + d * e, d * f, c * c + e * e, e * f, f * f])
