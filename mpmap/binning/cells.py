"""Compressed pointing: the sparse matrix G = P' W F, which takes offsets to weighted maps.

A cell is the consecutive samples of one baseline in one pixel: the pixel's row in the map and the
summed, noise-weighted response to each component. A run is the consecutive cells of one baseline:
the column of its offset, and where its cells end. Cells lie in pages, in the order of reading.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import (
    Bools,
    Doubles,
    Doubles2,
    Indices,
    Longs,
    OutDoubles,
    OutDoubles2,
    OutIndices,
    OutLongs,
    by_width,
    kernel,
)
from mpmap._core.simd import prefetch
from mpmap._core.storage import budget
from mpmap.binning.components import WIDTHS
from mpmap.parallel.threads import Threads

_ARRAYS = operator.attrgetter("arrays")


@by_width(*WIDTHS)
def scatter(width: int) -> Callable[..., None]:
    def work(
        pixels: Indices,
        weights: Doubles,
        columns: Indices,
        ends: Indices,
        offsets: Doubles,
        maps: OutDoubles,
    ) -> None:
        """maps += G offsets, with the components interleaved in `maps` and in `weights`."""
        one, step, cell = np.uint64(1), np.uint64(width), np.uint64(0)
        for run in range(len(columns)):
            offset, end = offsets[columns[run]], np.uint64(ends[run])
            prefetch(pixels, cell)
            while cell < end:
                row, at = step * pixels[cell], step * cell
                prefetch(weights, at)
                for c in range(width):
                    maps[row + np.uint64(c)] += offset * weights[at + np.uint64(c)]
                cell += one

    return work


@by_width(*WIDTHS)
def gather(width: int) -> Callable[..., None]:
    def work(
        pixels: Indices,
        weights: Doubles,
        columns: Indices,
        ends: Indices,
        maps: Doubles,
        offsets: OutDoubles,
    ) -> None:
        """offsets -= G' maps, the negative adjoint of `scatter`."""
        one, step, cell = np.uint64(1), np.uint64(width), np.uint64(0)
        for run in range(len(columns)):
            total, end = 0.0, np.uint64(ends[run])
            prefetch(pixels, cell)
            while cell < end:
                row, at = step * pixels[cell], step * cell
                prefetch(weights, at)
                seen = weights[at] * maps[row]
                for c in range(1, width):
                    seen += weights[at + np.uint64(c)] * maps[row + np.uint64(c)]
                total += seen
                cell += one
            offsets[columns[run]] -= total

    return work


@by_width(*WIDTHS)
def _add_cells(width: int) -> Callable[..., None]:
    def work(
        rows: Longs,
        weights: Doubles2,
        signal: Doubles,
        weight: float,
        baseline: Longs,
        pixels: OutIndices,
        cells: OutDoubles,
        totals: OutDoubles2,
        columns: OutIndices,
        ends: OutIndices,
        counts: OutLongs,
    ) -> None:
        """A linear baseline is a triangle about its knot, so each sample is in two runs."""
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
                    for k in range(2 + linear):
                        totals[cell, k] = 0.0
                    for c in range(width):
                        cells[np.uint64(width * cell + c)] = 0.0
                height = 1.0 - linear * abs(t - knot) * (1.0 / length)
                for c in range(width):
                    cells[np.uint64(width * cell + c)] += weight * height * weights[t, c]
                totals[cell, 0] += height
                totals[cell, 1] += height * signal[t]
                if linear and t > knot:
                    totals[cell, 2] += height * (1.0 - height)
            if previous >= 0:
                columns[run], ends[run], run = column, cell + 1, run + 1
            column, knot = column + 1, knot + length
        counts[0], counts[1] = cell + 1, run

    return work


@kernel
def _renumber_and_total(
    pixels: OutIndices,
    cell_totals: Doubles2,
    columns: Indices,
    ends: Indices,
    rows: Indices,
    solved: Bools,
    totals: OutDoubles2,
) -> None:
    cell, linear = np.uint64(0), cell_totals.shape[1] > 2
    for run in range(len(columns)):
        count = signal = link = 0.0
        while cell < ends[run]:
            pixels[cell] = row = rows[pixels[cell]]
            if solved[row]:
                count, signal = count + cell_totals[cell, 0], signal + cell_totals[cell, 1]
                link += cell_totals[cell, 2] if linear else 0.0
            cell += np.uint64(1)
        totals[0, columns[run]] += count
        totals[1, columns[run]] += signal
        if linear:
            totals[2, columns[run]] += link


@dataclass(frozen=True)
class Page:
    pixels: Array
    weights: Array
    columns: Array
    ends: Array

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.pixels, self.weights, self.columns, self.ends


class OpenPage:
    """A page being filled, whose cells still carry their terms of F'1, F'd and F'F.

    Which pixels are cut is known only when all data have been read. These terms then let a
    baseline's totals leave those pixels out, without reading the data again.
    """

    CAPACITY = 1 << 19  # cells; memory that is never written to costs nothing

    def __init__(self, samples: int, width: int, linear: bool = False) -> None:
        """With room for at least so many `samples`, which respond to `width` components."""
        self._width, self._linear = width, linear
        size = max(self.CAPACITY, (1 + linear) * samples)
        with budget.streamed():
            pixels, columns, ends = (np.empty(size, np.uint32) for _ in range(3))
            # The fused pass stores four numbers at a time, so it writes a little past the end.
            weights, totals = np.empty(width * size + 3), np.empty((size, 2 + linear))
        self.counts = np.zeros(2, np.int64)
        """The number of cells, and of runs."""
        self.arrays = (pixels, weights, totals, columns, ends, self.counts)

    def has_room(self, samples: int) -> bool:
        return self.counts[0] + (1 + self._linear) * samples <= len(self.arrays[0])

    def add(
        self, rows: Array, weights: Array, signal: Array, weight: float, place: tuple[int, int, int]
    ) -> None:
        """Add samples in these `rows` of the map. Those with a negative row are left out."""
        baseline = np.array([*place, self._linear])
        _add_cells(self._width)(rows, weights, signal, weight, baseline, *self.arrays)

    def close(self, rows: Array, solved: Array, totals: Array) -> Page:
        """Renumber the pixels by `rows`, and add to `totals` what lies in `solved` pixels.

        Its rows are F'1, F'd and the off-diagonal of F'F, which constant baselines do not have.
        """
        pixels, weights, cell_totals, columns, ends, (cells, count) = self.arrays
        runs = columns[:count].copy(), ends[:count].copy()
        _renumber_and_total(pixels, cell_totals, *runs, rows, solved, totals)
        return Page(pixels[:cells], weights[: self._width * cells], *runs)


class CompressedPointing:
    """This rank's columns of G, as one list of pages for each thread. Maps are of `shape`.

    Cells in cut pixels stay, and have no effect: every map is zero there.
    """

    def __init__(
        self, parts: Sequence[Sequence[Page]], shape: tuple[int, int], threads: Threads
    ) -> None:
        self.parts, self._threads = parts, threads
        self._scratch = np.empty((len(parts) - 1, *shape))
        self._scatter, self._gather = scatter(shape[1]), gather(shape[1])

    def __len__(self) -> int:
        return sum(len(page.pixels) for pages in self.parts for page in pages)

    def to_map(self, offsets: Array, maps: Array) -> None:
        """maps = G offsets, before any reduction."""

        def work(job: tuple[Sequence[Page], Array]) -> None:
            pages, target = job
            target.fill(0.0)
            for page in budget.prefetched(pages, _ARRAYS):
                self._scatter(*page.arrays, offsets, target.reshape(-1))

        self._threads.map(work, zip(self.parts, [maps, *self._scratch], strict=True))
        for other in self._scratch:
            maps += other

    def subtract_map(self, maps: Array, offsets: Array) -> None:
        """offsets -= G' maps."""

        def work(pages: Sequence[Page]) -> None:
            # Backwards, since `to_map` has just left the last pages in the cache.
            for page in budget.prefetched(pages[::-1], _ARRAYS):
                self._gather(*page.arrays, maps.reshape(-1), offsets)

        self._threads.map(work, self.parts)
