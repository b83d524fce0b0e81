"""Compressed pointing: the sparse matrix G = P' W F, which takes offsets to weighted maps.

A cell is the consecutive samples of one baseline in one pixel: the pixel's row in the map and the
summed, noise-weighted response to each component. A run is the consecutive cells of one baseline:
the column of its offset, and where its cells end. Cells lie in pages, in the order of reading.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import Bools, Doubles, Indices, OutDoubles, OutIndices, by_width, kernel
from mpmap._core.simd import prefetch
from mpmap.parallel.threads import Threads


@by_width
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
        one, two, step = np.uint64(1), np.uint64(2), np.uint64(width)
        cell = np.uint64(0)
        for run in range(len(columns)):
            offset, end = offsets[columns[run]], np.uint64(ends[run])
            prefetch(pixels, cell)
            while cell < end:
                row, at = step * pixels[cell], step * cell
                prefetch(weights, at)
                i, q, u = weights[at], weights[at + one], weights[at + two]
                maps[row] += offset * i
                maps[row + one] += offset * q
                maps[row + two] += offset * u
                for c in range(3, width):
                    maps[row + np.uint64(c)] += offset * weights[at + np.uint64(c)]
                cell += one

    return work


@by_width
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
        one, two, step = np.uint64(1), np.uint64(2), np.uint64(width)
        cell = np.uint64(0)
        for run in range(len(columns)):
            i = q = u = rest = 0.0
            end = np.uint64(ends[run])
            prefetch(pixels, cell)
            while cell < end:
                row, at = step * pixels[cell], step * cell
                prefetch(weights, at)
                i += weights[at] * maps[row]
                q += weights[at + one] * maps[row + one]
                u += weights[at + two] * maps[row + two]
                further = 0.0
                for c in range(3, width):
                    further += weights[at + np.uint64(c)] * maps[row + np.uint64(c)]
                rest += further
                cell += one
            offsets[columns[run]] -= i + q + u + rest

    return work


@kernel
def _settle(
    pixels: OutIndices,
    hits: Indices,
    signal: Doubles,
    columns: Indices,
    ends: Indices,
    rows: Indices,
    solved: Bools,
    baseline_hits: OutDoubles,
    baseline_signal: OutDoubles,
) -> None:
    cell = np.uint64(0)
    for run in range(len(columns)):
        count, total = 0, 0.0
        while cell < ends[run]:
            pixels[cell] = row = rows[pixels[cell]]
            if solved[row]:
                count, total = count + hits[cell], total + signal[cell]
            cell += np.uint64(1)
        baseline_hits[columns[run]] += count
        baseline_signal[columns[run]] += total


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
    """A page being filled, whose cells still carry their samples' number and summed signal.

    Which pixels are cut is known only when all data have been read. These two sums then let a
    baseline's totals leave those pixels out, without reading the data again.
    """

    CAPACITY = 1 << 19  # memory that is never written to costs nothing

    def __init__(self, needed: int) -> None:
        self.cells = self.runs = 0
        self.capacity = max(self.CAPACITY, needed)
        pixels, hits, columns, ends = (np.empty(self.capacity, np.uint32) for _ in range(4))
        weights, signal = np.empty(3 * self.capacity + 1), np.empty(self.capacity)
        self.arrays = (pixels, weights, hits, signal, columns, ends)

    def close(self, rows: Array, solved: Array, totals: Array) -> Page:
        """Renumber the pixels by `rows`, and add to `totals` what lies in `solved` pixels.

        Its rows are F'1, F'd and the off-diagonal of F'F, which constant baselines do not have.
        """
        pixels, weights, cell_hits, cell_signal, columns, ends = self.arrays
        runs = columns[: self.runs].copy(), ends[: self.runs].copy()
        _settle(pixels, cell_hits, cell_signal, *runs, rows, solved, totals[0], totals[1])
        return Page(pixels[: self.cells], weights[: 3 * self.cells], *runs)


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
            for page in pages:
                self._scatter(*page.arrays, offsets, target.reshape(-1))

        self._threads.map(work, zip(self.parts, [maps, *self._scratch], strict=True))
        for other in self._scratch:
            maps += other

    def subtract_map(self, maps: Array, offsets: Array) -> None:
        """offsets -= G' maps."""

        def work(pages: Sequence[Page]) -> None:
            # Backwards, since `to_map` has just left the last pages in the cache.
            for page in reversed(pages):
                self._gather(*page.arrays, maps.reshape(-1), offsets)

        self._threads.map(work, self.parts)
