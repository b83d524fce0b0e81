"""Haar wavelets, in which red noise is nearly white and a glitch or a step stays in its place.

A coefficient of level j is the difference between two neighbouring sums of 2^j bins. The levels lie
one after another from the finest, and a stream's mean is not among them.
"""

import itertools

import numpy as np

from mpmap._core.arrays import Array, boundaries

_FEWEST = 8  # coefficients in a level: with fewer, its variance cannot be told
_MOST_IN_MEDIAN = 2048
MEDIAN = 0.455  # of the square of a unit normal
_HUBER = 3.0


class Haar:
    """For rows of bins, of which the `good` (D, n) hold data. A gap repeats its nearest bin."""

    def __init__(self, good: Array) -> None:
        self.shape = good.shape
        sizes = [n for j in range(1, 64) if (n := good.shape[1] >> j) >= _FEWEST]
        self.levels = list(itertools.starmap(slice, itertools.pairwise(boundaries(sizes))))
        self.size, self._sizes = sum(sizes), sizes
        self._gaps, self._nearest = _nearest_good(good)
        self.usable = np.empty((len(good), self.size), bool)
        """Where more than half of a coefficient's bins are good."""
        share = good.astype(np.float32)
        for level, size in zip(self.levels, sizes, strict=True):
            share = (share[:, : 2 * size : 2] + share[:, 1 : 2 * size : 2]) / 2
            self.usable[:, level] = share > 0.5

    def forward(self, bins: Array) -> Array:
        """The coefficients (D, size) of `bins` (D, n), whose gaps are filled."""
        flat, out = bins.reshape(-1), np.empty(self.usable.shape)
        flat[self._gaps] = flat[self._nearest]
        for j, (level, size) in enumerate(zip(self.levels, self._sizes, strict=True), 1):
            first, second = bins[:, : 2 * size : 2], bins[:, 1 : 2 * size : 2]
            np.subtract(first, second, out=out[:, level])
            out[:, level] *= 0.5 ** (j / 2)
            bins = first + second
        return out

    def adjoint(self, coefficients: Array, bins: Array) -> None:
        """Fill `bins` with the transpose of `forward`."""
        total = np.zeros((len(bins), self._sizes[-1]))
        for j in range(len(self.levels), 0, -1):
            difference, size = coefficients[:, self.levels[j - 1]] * 0.5 ** (j / 2), total.shape[1]
            finer = bins if j == 1 else np.empty((len(bins), self._sizes[j - 2]))
            np.add(total, difference, out=finer[:, : 2 * size : 2])
            np.subtract(total, difference, out=finer[:, 1 : 2 * size : 2])
            finer[:, 2 * size :], total = 0.0, finer
        flat = bins.reshape(-1)
        np.add.at(flat, self._nearest, flat[self._gaps])
        flat[self._gaps] = 0.0

    def diagonal(self, weights: Array) -> Array:
        """(D, n): the weight of each bin on its own, if its coefficients have these."""
        total = np.zeros(self.shape)
        for j, level in enumerate(self.levels, 1):
            spread = np.repeat(weights[:, level] / 2**j, 2**j, axis=1)
            total[:, : spread.shape[1]] += spread
        return total

    def spread(self, values: Array) -> Array:
        """(..., size), from a value (..., levels) for each level."""
        return np.repeat(values, self._sizes, axis=-1)

    def sums(self, values: Array) -> Array:
        """(..., levels), of `values` (..., size)."""
        return np.add.reduceat(values, [level.start for level in self.levels], axis=-1)

    def variances(self, coefficients: Array, usable: Array) -> Array:
        """(rows, levels), from the median of the squares; infinite where too few are usable."""
        found = np.empty((len(coefficients), len(self.levels)))
        for j, (level, size) in enumerate(zip(self.levels, self._sizes, strict=True)):
            some = slice(level.start, level.stop, size // _MOST_IN_MEDIAN | 1)
            kept = usable[:, some]
            squares, counts = np.where(kept, coefficients[:, some] ** 2, np.inf), kept.sum(axis=1)
            median = np.sort(squares)[np.arange(len(counts)), counts // 2] / MEDIAN
            found[:, j] = np.where(counts < _FEWEST // 2, np.inf, median)
        return found

    def weights(self, residuals: Array, variances: Array) -> Array:
        """Huber's, under which an outlier pulls no harder than a residual of three sigma."""
        inverse = self.spread(1 / variances)
        return self.usable * inverse / np.maximum(np.abs(residuals) * np.sqrt(inverse) / _HUBER, 1)


def _nearest_good(good: Array) -> tuple[Array, Array]:
    """The flat positions of the bins that are not good, and of the nearest good one of each."""
    gaps, nearest = [np.empty(0, int)], [np.empty(0, int)]
    for number in np.flatnonzero(~good.all(axis=1)):
        row = good[number]
        held, lacking = np.flatnonzero(row), np.flatnonzero(~row)
        if len(held):
            found = held[np.searchsorted((held[1:] + held[:-1]) / 2, lacking)]
            gaps.append(number * len(row) + lacking)
            nearest.append(number * len(row) + found)
    return np.concatenate(gaps), np.concatenate(nearest)
