"""The observation matrix R = M^-1 N in its weighted form, where M = P'WP and N = P'WZP.

Z is the filter. Both M and N are sums over streams, so those of parts of the data add.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpmap._core.arrays import Array
from mpmap._core.compiled import Doubles3, Longs, OutDoubles, OutIndices, kernel
from mpmap.binning.covariance import PixelCovariance


@dataclass(frozen=True, eq=False)
class WeightedMatrix:
    """M and N for k Stokes parameters, with the map's pixel ordering and sign of U."""

    pixels: Array
    """(n), ascending: all that were observed, whether they were solved or cut."""
    weights: Array
    """(n, k, k): M."""
    response: sparse.bsr_array
    """N, with a k x k block for each pair of pixels that the filter ties together."""

    def __add__(self, other: "WeightedMatrix") -> "WeightedMatrix":
        pixels = np.union1d(self.pixels, other.pixels)
        one, two = self._on(pixels), other._on(pixels)
        return WeightedMatrix(pixels, one.weights + two.weights, one.response + two.response)

    def solved(self, rcond: float) -> Array:
        """(n) of bool: the pixels that a map with this threshold keeps."""
        k = self.weights.shape[1]
        padded = np.pad(self.weights, [(0, 0), (0, 3 - k), (0, 3 - k)])
        return PixelCovariance(padded[:, *np.triu_indices(3)].copy(), k, rcond).solved

    def on_solved(self, solved: Array) -> sparse.csr_array:
        """R among the `solved` pixels, in the order of a flattened map (k, solved)."""
        numbers = np.where(solved, np.cumsum(solved) - 1, -1)
        return self._unfolded(self._inverse(solved), numbers, numbers, int(solved.sum()))

    def on_grid(self, solved: Array, count: int) -> sparse.csr_array:
        """R for flattened maps (k, count) of a whole grid. Cut pixels have columns but no rows."""
        rows = np.where(solved, self.pixels, -1)
        return self._unfolded(self._inverse(solved), rows, self.pixels, count)

    def rows_of(self, chosen: Array) -> sparse.csr_array:
        """N for flattened maps (k, n), with only the rows of the `chosen` pixels."""
        places = np.arange(len(self.pixels))
        identity = np.zeros_like(self.weights) + np.eye(self.weights.shape[1])
        return self._unfolded(identity, np.where(chosen, places, -1), places, len(places))

    @classmethod
    def restored(
        cls, pixels: Array, weights: Array, matrix: sparse.csr_array, is_weighted: Array
    ) -> "WeightedMatrix":
        """From a `matrix` for flattened maps (k, n), with R's rows or, if `is_weighted`, N's."""
        n, k = weights.shape[:2]
        order = np.arange(k * n).reshape(k, n).T.ravel()
        blocks = matrix[order][:, order].tobsr((k, k))
        blocks.sort_indices()
        for p in np.flatnonzero(~is_weighted):
            row = blocks.data[blocks.indptr[p] : blocks.indptr[p + 1]]
            row[...] = weights[p] @ row
        return cls(pixels, weights, blocks)

    def _on(self, pixels: Array) -> "WeightedMatrix":
        """The same matrix on `pixels`, which include its own."""
        places, old, k = np.searchsorted(pixels, self.pixels), self.response, self.weights.shape[1]
        weights, counts = np.zeros((len(pixels), k, k)), np.zeros(len(pixels) + 1, np.int64)
        weights[places], counts[places + 1] = self.weights, np.diff(old.indptr)
        parts = old.data, places[old.indices], np.cumsum(counts)
        return WeightedMatrix(pixels, weights, sparse.bsr_array(parts, (k * len(pixels),) * 2))

    def _inverse(self, solved: Array) -> Array:
        inverse = np.zeros_like(self.weights)
        inverse[solved] = np.linalg.inv(self.weights[solved])
        return inverse

    def _unfolded(self, left: Array, rows: Array, columns: Array, count: int) -> sparse.csr_array:
        """left N, with the pixels renumbered out of `count`. A negative number drops one."""
        blocks, k = self.response, left.shape[1]
        starts, partners = blocks.indptr.astype(np.int64), columns[blocks.indices].astype(np.int64)
        kept = np.diff(np.append(0, np.cumsum(partners >= 0))[starts])
        lengths = np.zeros((k, count), np.int64)
        lengths[:, rows[rows >= 0]] = k * kept[rows >= 0]
        indptr = np.append(0, np.cumsum(lengths))
        data, indices = np.empty(indptr[-1]), np.empty(indptr[-1], np.uint32)
        values = np.ascontiguousarray(blocks.data)
        _unfold(starts, partners, values, left, rows.astype(np.int64), indptr, data, indices)
        if indptr[-1] <= np.iinfo(np.int32).max:  # or else SciPy widens the indices too
            indptr = indptr.astype(np.int32)
        return sparse.csr_array((data, indices.view(np.int32), indptr), (k * count,) * 2)


@kernel
def _unfold(
    starts: Longs,
    partners: Longs,
    blocks: Doubles3,
    left: Doubles3,
    rows: Longs,
    indptr: Longs,
    data: OutDoubles,
    indices: OutIndices,
) -> None:
    k = left.shape[1]
    count = (len(indptr) - 1) // k
    for p in range(len(rows)):
        for a in range(k if rows[p] >= 0 else 0):
            at = indptr[a * count + rows[p]]
            for b in range(k):
                for block in range(starts[p], starts[p + 1]):
                    if partners[block] >= 0:
                        total = 0.0
                        for c in range(k):
                            total += left[p, a, c] * blocks[block, c, b]
                        data[at], indices[at] = total, b * count + partners[block]
                        at += 1
