"""Cells and sums for more than the fused pass takes: further components, and linear baselines.

A linear baseline is a triangle about its knot, two baselines wide, so each sample is in two runs.
"""

from collections.abc import Callable

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import (
    Bools,
    Doubles,
    Doubles2,
    Indices,
    Longs,
    OutDoubles2,
    OutDoubles3,
    OutIndices,
    OutLongs,
    by_width,
    kernel,
)
from mpmap.binning.cells import Page


@by_width
def add_further(width: int) -> Callable[..., None]:
    def work(
        rows: Longs, weights: Doubles2, signal: Doubles, weight: float, sums: OutDoubles3
    ) -> None:
        """Add to `sums` (pixels, width - 3, width + 1) the further rows of P'WP beside P'Wd."""
        for t in range(len(rows)):
            if rows[t] >= 0:
                row = np.uint64(rows[t])
                for e in range(width - 3):
                    response = weight * weights[t, 3 + e]
                    for c in range(width):
                        sums[row, e, c] += response * weights[t, c]
                    sums[row, e, width] += response * signal[t]

    return work


@by_width
def _add_cells(width: int) -> Callable[..., None]:
    def work(
        rows: Longs,
        weights: Doubles2,
        signal: Doubles,
        weight: float,
        baseline: Longs,
        pixels: OutIndices,
        cells: OutDoubles2,
        totals: OutDoubles2,
        columns: OutIndices,
        ends: OutIndices,
        counts: OutLongs,
    ) -> None:
        column, remaining, length, linear = baseline[0], baseline[1], baseline[2], baseline[3]
        cell, run, knot = counts[0] - 1, counts[1], remaining - length
        while knot - linear * (length - 1) < len(rows):
            previous = -1
            for t in range(max(knot - linear * (length - 1), 0), min(knot + length, len(rows))):
                if rows[t] < 0:
                    continue
                if rows[t] != previous:
                    cell, previous = cell + 1, rows[t]
                    pixels[cell] = previous
                    totals[cell, 0] = totals[cell, 1] = totals[cell, 2] = 0.0
                    for c in range(width):
                        cells[cell, c] = 0.0
                height = 1.0 - linear * abs(t - knot) * (1.0 / length)
                for c in range(width):
                    cells[cell, c] += weight * height * weights[t, c]
                totals[cell, 0] += height
                totals[cell, 1] += height * signal[t]
                totals[cell, 2] += height * (1.0 - height) if t > knot else 0.0
            if previous >= 0:
                columns[run], ends[run], run = column, cell + 1, run + 1
            column, knot = column + 1, knot + length
        counts[0], counts[1] = cell + 1, run

    return work


@kernel
def _settle(
    pixels: OutIndices,
    cells: Doubles2,
    columns: Indices,
    ends: Indices,
    rows: Indices,
    solved: Bools,
    totals: OutDoubles2,
) -> None:
    cell = 0
    for run in range(len(columns)):
        while cell < ends[run]:
            pixels[cell] = row = rows[pixels[cell]]
            for k in range(3 * solved[row]):
                totals[k, columns[run]] += cells[cell, k]
            cell += 1


class ShapedPage:
    """An `OpenPage` of `width` components, for constant or `linear` baselines."""

    CAPACITY = 1 << 19

    def __init__(self, needed: int, width: int, linear: bool) -> None:
        size, self._linear = max(self.CAPACITY, 2 * needed), linear
        pixels, columns, ends = (np.empty(size, np.uint32) for _ in range(3))
        self._arrays = (pixels, np.empty((size, width)), np.empty((size, 3)), columns, ends)
        self._counts = np.zeros(2, np.int64)

    def has_room(self, samples: int) -> bool:
        return self._counts[0] + 2 * samples <= len(self._arrays[0])

    def add(
        self, rows: Array, weights: Array, signal: Array, weight: float, place: tuple[int, int, int]
    ) -> None:
        """Samples in these `rows` of the accumulator, which are negative for those to leave out."""
        baseline, add = np.array([*place, self._linear]), _add_cells(weights.shape[1])
        add(rows, weights, signal, weight, baseline, *self._arrays, self._counts)

    def close(self, rows: Array, solved: Array, totals: Array) -> Page:
        (pixels, weights, sums, columns, ends), (cells, count) = self._arrays, self._counts
        runs = columns[:count].copy(), ends[:count].copy()
        _settle(pixels, sums, *runs, rows, solved, totals)
        return Page(pixels[:cells], weights[:cells].reshape(-1), *runs)
