"""Products of banded columns into dense arrays, for fitting one stream at a time.

`Product` keeps such a product compressed, for many uses. These kernels are for a single one.
"""

from collections.abc import Callable, Sequence

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import (
    Doubles,
    Doubles2,
    Indices,
    Longs,
    OutDoubles,
    OutDoubles2,
    OutDoubles3,
    by_width,
    kernel,
)
from mpmap._core.simd import add_scaled, lane, load, pack
from mpmap.binning.products import Rows

DEPENDENT = 1e-10
"""A column is dropped if projecting out the others leaves less than this of its squared norm."""
_LONGEST_RUN = 256  # samples, whose columns stay in the cache while all their pairs are summed


class Runs:
    """The stretches of `used` samples within which none of the `rows` moves to other columns."""

    def __init__(self, rows: Sequence[Rows], used: Array) -> None:
        breaks = np.zeros(len(used), bool)
        breaks[::_LONGEST_RUN] = True
        for one in rows:
            breaks[1:] |= one.first[1:] != one.first[:-1]
        breaks[1:] |= used[1:] != used[:-1]
        edges = np.append(np.flatnonzero(breaks), len(used))
        kept = used[edges[:-1]]
        self._starts, self._stops = edges[:-1][kept], edges[1:][kept]

    def product(self, left: Rows, right: Rows, shape: tuple[int, int]) -> Array:
        """left' right, over these samples."""
        out = np.zeros(shape)
        factors = left.first, left.values, right.first, right.values
        _add_product(self._starts, self._stops, *factors, out)
        return out


def add_times(rows: Rows, amplitudes: Array, samples: Array) -> None:
    """samples += rows amplitudes."""
    _add_times(rows.values.shape[1])(rows.first, rows.values, amplitudes, samples)


def whitening(grams: Array) -> Array:
    """For each matrix G of (n, k, k), the triangle T with T G T' = 1.

    A column that the earlier ones can replace has a row of zeros.
    """
    triangles = np.zeros_like(grams)
    _whiten(grams.reshape(-1, grams.shape[2]), triangles)
    return triangles


@kernel
def _add_product(
    starts: Longs,
    stops: Longs,
    left_first: Indices,
    left: Doubles2,
    right_first: Indices,
    right: Doubles2,
    out: OutDoubles2,
) -> None:
    """Each run is summed in tiles of 4 x 4, whose lanes beyond the end of a row are ignored."""
    height, width = left.shape[1], right.shape[1]
    lefts, rights = left.reshape(-1), right.reshape(-1)
    for run in range(len(starts)):
        start, stop = starts[run], stops[run]
        row, column = np.int64(left_first[start]), np.int64(right_first[start])
        tiled = max(min(stop, len(left) - 3), start)  # further tiles could reach beyond the arrays
        for i in range(0, height, 4):
            for j in range(0, width, 4):
                a = b = c = d = pack(0.0, 0.0, 0.0, 0.0)
                for t in range(start, tiled):
                    x, y = load(lefts, t * height + i), load(rights, t * width + j)
                    a, b = add_scaled(a, lane(x, 0), y), add_scaled(b, lane(x, 1), y)
                    c, d = add_scaled(c, lane(x, 2), y), add_scaled(d, lane(x, 3), y)
                for k, sums in enumerate((a, b, c, d)):
                    for m in range(min(width - j, 4) if i + k < height else 0):
                        out[np.uint64(row + i + k), np.uint64(column + j + m)] += lane(sums, m)
        for t in range(tiled, stop):
            for i in range(height):
                for j in range(width):
                    out[row + i, column + j] += left[t, i] * right[t, j]


@by_width(*range(1, 11), otherwise=0)
def _add_times(width: int) -> Callable[..., None]:
    def work(first: Indices, values: Doubles2, amplitudes: Doubles, samples: OutDoubles) -> None:
        for t in range(len(first)):
            total = samples[t]
            for k in range(width or values.shape[1]):
                total += values[t, k] * amplitudes[np.uint64(first[t]) + np.uint64(k)]
            samples[t] = total

    return work


@kernel
def _whiten(grams: Doubles2, triangles: OutDoubles3) -> None:
    """Gram-Schmidt, on the inner products alone."""
    size = triangles.shape[1]
    for n in range(len(triangles)):
        for i in range(size):
            left = grams[n * size + i, i]
            triangles[n, i, i] = 1.0
            for j in range(i):
                overlap = 0.0
                for k in range(j + 1):
                    overlap += triangles[n, j, k] * grams[n * size + i, k]
                left -= overlap * overlap
                for k in range(j + 1):
                    triangles[n, i, k] -= overlap * triangles[n, j, k]
            scale = 1 / np.sqrt(left) if left > DEPENDENT * grams[n * size + i, i] else 0.0
            for k in range(i + 1):
                triangles[n, i, k] *= scale
