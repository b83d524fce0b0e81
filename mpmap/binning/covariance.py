"""Inverting M = P' W P, one block for each pixel.

The inverse is kept as the triangle T of M^-1 = T' T. Unlike the inverse itself, it loses only half
of the digits in a pixel that is nearly degenerate. The subpixel terms add a row to T for each
combination of them that the pixel's samples determine; any other combination is held at zero.
"""

import copy
import math

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import Bools, Doubles2, Doubles3, OutDoubles, OutDoubles2, inline, kernel

_ALL = np.empty(0, bool)
_SINGULAR = 1e-13  # below this, an eigenvalue ratio is rounding error
_NARROWEST = 1e-5  # least variance, in pixels squared, of the samples' places along a slope
_SLOPES = 2
_MOST_INFLATION = 1.0  # of the variance of I, Q or U, for which a slope is left out of the map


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
    sums: Doubles2, stokes: int, cut: float, factor: OutDoubles2, rcond: OutDoubles
) -> None:
    for p in range(len(sums)):
        a, b, c, d, e, f = sums[p, 0], sums[p, 1], sums[p, 2], sums[p, 3], sums[p, 4], sums[p, 5]
        # A smaller block is padded to 3 x 3, with eigenvalues that change no ratio.
        if stokes == 1:
            d = f = a
        elif stokes == 2:
            f = (a + d) / 2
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
        if rcond[p] < cut and stokes == 3 and b == 0 and c == 0:
            # Demodulated streams measure I apart from Q and U, with weights of any ratio.
            mean, spread = (d + f) / 2, math.hypot((d - f) / 2, e)
            rcond[p] = (mean - spread) / (mean + spread)
        if rcond[p] >= max(cut, _SINGULAR):
            for k, value in enumerate((t00, t10, t11, t20, t21, t22)):
                if k < factor.shape[1]:
                    factor[p, k] = math.sqrt(scale) * value


@kernel
def _apply(factor: Doubles2, subpixel: Doubles3, maps: OutDoubles2, only: Bools) -> None:
    """maps = T'T maps, where `subpixel` (pixels, terms, components) has the last rows of T."""
    terms, width = subpixel.shape[1], maps.shape[1]
    stokes, seen = width - terms, np.empty(terms)
    row = -1
    while (row := row + 1) < len(maps):
        while row < len(only) - 1 and not only[np.uint64(row)]:
            row += 1
        p = np.uint64(row)
        if len(only) and not only[p]:
            continue
        for e in range(terms):
            seen[e] = 0.0
            for k in range(width):
                seen[e] += subpixel[p, e, k] * maps[p, k]
        a, i = factor[p, 0], maps[p, 0]
        if stokes == 3:
            b, c, d, g, f = factor[p, 1], factor[p, 2], factor[p, 3], factor[p, 4], factor[p, 5]
            second, third = b * i + c * maps[p, 1], d * i + g * maps[p, 1] + f * maps[p, 2]
            maps[p, 0] = a * (a * i) + b * second + d * third
            maps[p, 1], maps[p, 2] = c * second + g * third, f * third
        elif stokes == 2:
            second = factor[p, 1] * i + factor[p, 2] * maps[p, 1]
            maps[p, 0], maps[p, 1] = a * (a * i) + factor[p, 1] * second, factor[p, 2] * second
        else:
            maps[p, 0] = a * (a * i)
        for k in range(width if terms else 0):
            total = maps[p, k] if k < stokes else 0.0
            for e in range(terms):
                total += subpixel[p, e, k] * seen[e]
            maps[p, k] = total


class PixelCovariance:
    """M^-1, for maps of so many `stokes` components and e subpixel terms.

    The first six columns of `sums` are the upper triangle of a 3 x 3 matrix, whose leading block is
    M for the Stokes components. `rows` (pixels, e, stokes + e) are M's rows for the subpixel terms.
    The inverse is zero in pixels whose `rcond`, the smallest over the largest eigenvalue of the
    Stokes block, is below `cut`. M includes a prior on any curvatures, of this share of the weight
    that even coverage would give them.
    """

    def __init__(
        self, sums: Array, stokes: int, cut: float, rows: Array | None = None, prior: float = 0.0
    ) -> None:
        self.factor = np.zeros((len(sums), stokes * (stokes + 1) // 2))
        """T for the Stokes components, row by row."""
        self.rcond = np.zeros(len(sums))
        _invert(sums, stokes, cut, self.factor, self.rcond)
        self.solved = self.rcond >= max(cut, _SINGULAR)
        self.subpixel = np.empty((len(sums), 0, stokes))
        """(pixels, e, stokes + e): the rest of T."""
        if rows is not None and rows.shape[1]:
            held = np.eye(rows.shape[2])[stokes:] * (np.arange(rows.shape[1]) >= _SLOPES)[:, None]
            rows = rows + prior / 12 * sums[:, :1, None] * held
            self.subpixel = self._subpixel_rows(rows, sums[:, 0])

    @property
    def stokes(self) -> int:
        return self.subpixel.shape[2] - self.subpixel.shape[1]

    def place_in(
        self, whole: "PixelCovariance | None", start: int, count: int
    ) -> "PixelCovariance":
        """Copy these pixels into `whole`, or into a new one of `count` pixels, and return that."""
        if whole is None:
            whole = copy.copy(self)
            for name, part in vars(self).items():
                setattr(whole, name, np.empty((count, *part.shape[1:]), part.dtype))
        for name, part in vars(self).items():
            getattr(whole, name)[start : start + len(part)] = part
        return whole

    def _subpixel_rows(self, rows: Array, weight: Array) -> Array:
        """From the eigenvectors of the subpixel terms' Schur complement in M."""
        k = self.stokes
        vectors = np.stack([self.of_stokes(row) for row in rows.transpose(1, 0, 2)], axis=1)
        values, turn = np.linalg.eigh(rows[:, :, k:] - vectors @ rows[:, :, :k].swapaxes(1, 2))
        kept = (values > _NARROWEST * weight[:, None]) & self.solved[:, None]
        turn = turn.swapaxes(1, 2) * (kept / np.sqrt(np.where(kept, values, 1.0)))[:, :, None]
        return np.ascontiguousarray(np.concatenate([-turn @ vectors, turn], axis=2))

    def apply(self, maps: Array, only: Array = _ALL) -> Array:
        """Multiply `maps` (pixels, components) by M^-1, in place: all rows, or `only` a mask's."""
        _apply(self.factor, self.subpixel, maps, only)
        return maps

    def restrict(self, maps: Array) -> None:
        """Take out of `maps`, in place, the combinations of subpixel terms that are held at 0."""
        if self.subpixel.shape[1]:
            k = self.stokes
            maps[:, k:] = np.einsum("pe,pec->pc", self._amounts(maps), self.subpixel[:, :, k:])

    def _amounts(self, maps: Array) -> Array:
        """(pixels, e): how much of each subpixel row of T `maps` hold."""
        terms = self.subpixel[:, :, self.stokes :]
        norms = np.maximum(np.einsum("pec,pec->pe", terms, terms), 1e-300)
        return np.einsum("pec,pc->pe", terms, maps[:, self.stokes :]) / norms

    def of_stokes(self, weighted: Array) -> Array:
        """(pixels, stokes): the map of P'Wd with flat pixels, as a new array."""
        maps = weighted[:, : self.stokes].copy()
        _apply(self.factor, np.empty((len(maps), 0, self.stokes)), maps, _ALL)
        return maps

    def pixel_means(self, maps: Array) -> Array:
        """The Stokes components of solved `maps`, less the slopes that would make them noisy.

        Such slopes are poorly measured, and I would be extrapolated along them from where the
        samples lie. Without them it is the mean of the samples, as in a binned map.
        """
        if not self.subpixel.shape[1]:
            return maps
        k, amounts = self.stokes, self._amounts(maps) * self._noisy(slice(None))
        return maps[:, :k] - np.einsum("pe,pec->pc", amounts, self.subpixel[:, :, :k])

    def upper_triangle(self, rows: Array) -> Array:
        """(elements, len(rows)): the upper triangle of the covariance of `pixel_means`."""
        triangle = self._stokes_triangle(rows)
        if self.subpixel.shape[1]:
            kept = self.subpixel[rows, :, : self.stokes] * ~self._noisy(rows)[:, :, None]
            i, j = np.triu_indices(self.stokes)
            triangle += (kept[:, :, i] * kept[:, :, j]).sum(axis=1).T
        return triangle

    def _stokes_triangle(self, rows: Array | slice) -> Array:
        k, columns = self.stokes, self.factor[rows].T.copy()
        t = dict(zip([(r, c) for r in range(k) for c in range(r + 1)], columns, strict=True))
        pairs = [(i, j) for i in range(k) for j in range(i, k)]
        return np.array([sum(t[r, i] * t[r, j] for r in range(j, k)) for i, j in pairs])

    def _noisy(self, rows: Array | slice) -> Array:
        variances = self._stokes_triangle(rows)[np.equal(*np.triu_indices(self.stokes))].T[:, None]
        added = self.subpixel[rows, :, : self.stokes] ** 2
        return np.max(added > _MOST_INFLATION * variances, axis=2)
