"""Compressed products A' W B of two matrices that each give a sample one short row of values.

The pointing and every block of the linear model are such matrices. Consecutive samples that
use the same columns of both merge into one dense block, as they merge into a cell.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpmap._core.arrays import Array, doubles
from mpmap._core.compiled import (
    Bools,
    Doubles,
    Doubles2,
    Doubles3,
    Indices,
    OutDoubles,
    OutDoubles3,
    OutIndices,
    kernel,
)


@dataclass(frozen=True)
class Rows:
    """Sample t has `values[t]` (n, width) in the columns from `first[t]` (n, uint32) on."""

    first: Array
    values: Array

    def shifted(self, columns: int) -> "Rows":
        return Rows((self.first + np.int64(columns)).astype(np.uint32), self.values)

    def times(self, vector: Array) -> Array:
        taken = vector[self.first[:, None] + np.arange(self.values.shape[1])]
        return np.einsum("tk,tk->t", self.values, taken)

    def add_transposed(self, samples: Array, vector: Array) -> None:
        """vector += this' samples."""
        _add_transposed(self.first, self.values, doubles(samples), vector)


@kernel
def _add_transposed(first: Indices, values: Doubles2, samples: Doubles, vector: OutDoubles) -> None:
    for t in range(len(first)):
        for k in range(values.shape[1]):
            vector[first[t] + k] += values[t, k] * samples[t]


@kernel
def _compress(
    left_first: Indices,
    left: Doubles2,
    right_first: Indices,
    right: Doubles2,
    good: Bools,
    rows: OutIndices,
    columns: OutIndices,
    blocks: OutDoubles3,
) -> int:
    """Returns the number of blocks. If there is no room for any, it only counts them."""
    last, row, column = -1, left_first[0], right_first[0]
    for t in range(len(good)):
        if good[t]:
            if last < 0 or row != left_first[t] or column != right_first[t]:
                last, row, column = last + 1, left_first[t], right_first[t]
                if len(rows):
                    rows[last], columns[last] = row, column
            for i in range(left.shape[1] if len(rows) else 0):
                for j in range(right.shape[1]):
                    blocks[last, i, j] += left[t, i] * right[t, j]
    return last + 1


@kernel
def _multiply(
    rows: Indices, columns: Indices, blocks: Doubles3, x: Doubles, out: OutDoubles
) -> None:
    for b in range(len(rows)):
        for i in range(blocks.shape[1]):
            total = 0.0
            for j in range(blocks.shape[2]):
                total += blocks[b, i, j] * x[columns[b] + j]
            out[rows[b] + i] += total


@kernel
def _multiply_transposed(
    rows: Indices, columns: Indices, blocks: Doubles3, x: Doubles, out: OutDoubles
) -> None:
    for b in range(len(rows)):
        for j in range(blocks.shape[2]):
            total = 0.0
            for i in range(blocks.shape[1]):
                total += blocks[b, i, j] * x[rows[b] + i]
            out[columns[b] + j] += total


@dataclass(frozen=True)
class Product:
    """A sum of dense `blocks`, each with its first row and column."""

    rows: Array
    columns: Array
    blocks: Array

    @classmethod
    def of(cls, left: Rows, right: Rows, good: Array, weight: float) -> "Product":
        """weight x left' right, over the `good` samples."""
        factors = left.first, left.values, right.first, right.values, good
        nothing = np.empty(0, np.uint32)
        count = _compress(*factors, nothing, nothing, np.empty((0, 0, 0)))
        rows, columns = np.empty((2, count), np.uint32)
        blocks = np.zeros((count, left.values.shape[1], right.values.shape[1]))
        _compress(*factors, rows, columns, blocks)
        blocks *= weight
        return cls(rows, columns, blocks)

    @classmethod
    def merged(cls, terms: Iterable["Product"]) -> list["Product"]:
        """The same sum, with one term for each shape of block."""
        alike = defaultdict(list)
        for term in terms:
            alike[term.blocks.shape[1:]].append((term.rows, term.columns, term.blocks))
        return [cls(*map(np.concatenate, zip(*parts, strict=True))) for parts in alike.values()]

    def scale(self, left: Array | None, right: Array) -> None:
        """Multiply in place by diagonal matrices. Without `left`, only on the right."""
        height, width = map(np.arange, self.blocks.shape[1:])
        self.blocks[...] *= right[self.columns[:, None] + width][:, None]
        if left is not None:
            self.blocks[...] *= left[self.rows[:, None] + height][:, :, None]

    def as_sparse(self, shape: tuple[int, int]) -> sparse.csr_array:
        height, width = (np.arange(n, dtype=np.uint32) for n in self.blocks.shape[1:])
        i, j = np.broadcast_arrays(
            self.rows[:, None, None] + height[:, None], self.columns[:, None, None] + width
        )
        return sparse.csr_array((self.blocks.ravel(), (i.ravel(), j.ravel())), shape)

    def add_to(self, x: Array, out: Array) -> None:
        """out += this x."""
        _multiply(self.rows, self.columns, self.blocks, x, out)

    def add_transposed_to(self, x: Array, out: Array) -> None:
        """out += this' x."""
        _multiply_transposed(self.rows, self.columns, self.blocks, x, out)
