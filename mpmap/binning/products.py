"""Compressed products A' W B of two matrices that each give a sample one short row of values.

Both the pointing and every family of offset functions are such matrices. Consecutive samples that
use the same columns of both merge into one dense block, as they merge into a cell.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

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
    last = -1
    for t in range(len(good)):
        if good[t]:
            if last < 0 or rows[last] != left_first[t] or columns[last] != right_first[t]:
                last += 1
                rows[last], columns[last] = left_first[t], right_first[t]
                blocks[last] = 0.0
            for i in range(left.shape[1]):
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
        rows, columns = np.empty((2, len(good)), np.uint32)
        blocks = np.empty((len(good), left.values.shape[1], right.values.shape[1]))
        factors = (left.first, left.values, right.first, right.values)
        count = _compress(*factors, good, rows, columns, blocks)
        return cls(rows[:count].copy(), columns[:count].copy(), weight * blocks[:count])

    @classmethod
    def sum(cls, terms: Sequence["Product"], shape: tuple[int, int]) -> "Product":
        """Of products whose blocks have the same `shape`."""
        nothing = cls(np.empty(0, np.uint32), np.empty(0, np.uint32), np.empty((0, *shape)))
        parts = zip(*((t.rows, t.columns, t.blocks) for t in (nothing, *terms)), strict=True)
        return cls(*map(np.concatenate, parts))

    def add_to(self, x: Array, out: Array) -> None:
        """out += this x."""
        _multiply(self.rows, self.columns, self.blocks, x, out)

    def add_transposed_to(self, x: Array, out: Array) -> None:
        """out += this' x."""
        _multiply_transposed(self.rows, self.columns, self.blocks, x, out)
