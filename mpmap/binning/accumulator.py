"""The one pass over the samples: sums for each pixel, and the cells that replace the samples."""

import math

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import (
    Bools,
    Doubles,
    Doubles2,
    Indices,
    Longs,
    OutBools,
    OutDoubles,
    OutDoubles2,
    OutIndices,
    OutLongs,
    kernel,
)
from mpmap._core.simd import add_scaled, is_finite, lane, load, pack, prefetch, store
from mpmap.binning.cells import OpenPage, Page
from mpmap.binning.shaped import ShapedPage, add_further

# The columns of a pixel's sums: the upper triangle of P'WP for I, Q and U, then P'Wd, the samples,
# and the scatter within cells with its degrees of freedom.
DIAGONAL, DATA, HITS, SCATTER, FREEDOM, COLUMNS = [0, 3, 5], slice(6, 9), 9, 10, 11, 12

# While they are summed, a row is I, Q and U each times (I, Q, U, d), and then the last three.
_WIDTH, _SOURCES = 15, (0, 1, 2, 5, 6, 10, 3, 7, 11, 12, 13, 14)
_SUBMAP_BITS = 8
_SUBMAP = 1 << _SUBMAP_BITS
_SUBMAPS, _PIXELS, _CELLS, _RUNS, _INVALID, _OFF_MAP = range(6)


@kernel
def _accumulate(
    pixels: Longs,
    weights: Doubles,
    signal: Doubles,
    flags: Bools,
    weight: float,
    column: int,
    remaining: int,
    length: int,
    submaps: OutIndices,
    rows: OutIndices,
    seen: OutLongs,
    sums: OutDoubles,
    cell_pixels: OutIndices,
    cell_weights: OutDoubles,
    cell_hits: OutIndices,
    cell_signal: OutDoubles,
    run_columns: OutIndices,
    run_ends: OutIndices,
    counts: OutLongs,
) -> None:
    """Add a block whose first `remaining` samples, and then every `length`, are one baseline."""
    one, three, zero = np.uint64(1), np.uint64(3), pack(0.0, 0.0, 0.0, 0.0)
    cell, run = np.uint64(counts[_CELLS]), np.uint64(counts[_RUNS])
    i, stop = np.uint64(0), np.uint64(len(pixels))
    while i < stop:
        end, first_cell = min(i + np.uint64(remaining), stop), cell
        while i < end:
            # Testing each sample for NaN is slow, so only a cell whose sum shows one does that.
            pixel, start, careful = pixels[i], i, False
            while True:
                i, hits, invalid, squares = start, 0, 0, 0.0
                by_i = by_q = by_u = total = zero
                while i < end and pixels[i] == pixel:
                    at = three * i
                    prefetch(weights, at)
                    prefetch(signal, i)
                    if not flags[i]:
                        wi, wq, wu = weights[at], weights[at + one], weights[at + one + one]
                        sample = pack(wi, wq, wu, signal[i])
                        if careful and not is_finite(sample):
                            invalid += 1
                        else:
                            by_i, by_q = add_scaled(by_i, wi, sample), add_scaled(by_q, wq, sample)
                            by_u = add_scaled(by_u, wu, sample)
                            total, hits = add_scaled(total, 1.0, sample), hits + 1
                            squares += lane(sample, 3) ** 2
                    i += one
                if careful or is_finite(total):
                    break
                careful = True
            if pixel < 0:
                counts[_OFF_MAP] += hits
                continue
            counts[_INVALID] += invalid
            if hits:
                # The pixel's row, which is new if the pixel is. Both tables count from 1.
                submap = np.uint32(pixel >> _SUBMAP_BITS)
                if not submaps[submap]:
                    for entry in range(_SUBMAP):
                        rows[counts[_SUBMAPS] * _SUBMAP + entry] = 0
                    seen[counts[_SUBMAPS]] = submap
                    counts[_SUBMAPS] += 1
                    submaps[submap] = counts[_SUBMAPS]
                place = np.uint64((submaps[submap] - 1) * _SUBMAP + (pixel & (_SUBMAP - 1)))
                if not rows[place]:
                    for entry in range(_WIDTH):
                        sums[counts[_PIXELS] * _WIDTH + entry] = 0.0
                    counts[_PIXELS] += 1
                    rows[place] = counts[_PIXELS]
                row = np.uint32(rows[place] - 1)
                for k, products in enumerate((by_i, by_q, by_u)):
                    first = np.uint64(_WIDTH * row + 4 * k)
                    store(sums, first, add_scaled(load(sums, first), weight, products))
                last = np.uint64(_WIDTH * row + 12)
                sums[last] += hits
                sums[last + one] += weight * (squares - lane(total, 3) ** 2 / hits)
                sums[last + one + one] += hits - 1
                # The next cell overwrites the fourth lane.
                store(cell_weights, three * cell, add_scaled(zero, weight, total))
                cell_pixels[cell], cell_hits[cell], cell_signal[cell] = row, hits, lane(total, 3)
                cell += one
        if cell > first_cell:
            run_columns[run], run_ends[run] = column, cell
            run += one
        column, remaining = column + 1, length
    counts[_CELLS], counts[_RUNS] = cell, run


@kernel
def _list(seen: Longs, submaps: Indices, rows: Indices, pixels: OutLongs) -> None:
    count = 0
    for submap in seen:
        for entry in range(_SUBMAP):
            if rows[(np.int64(submaps[submap]) - 1) * _SUBMAP + entry]:
                pixels[count] = submap * _SUBMAP + entry
                count += 1


@kernel
def _match(held: Longs, submaps: Indices, rows: Indices, positions: OutIndices) -> None:
    for position, pixel in enumerate(held):
        submap = np.int64(submaps[pixel >> _SUBMAP_BITS]) - 1
        row = rows[(submap << _SUBMAP_BITS) + (pixel & (_SUBMAP - 1))] if submap >= 0 else 0
        if row:
            positions[row - 1] = position


@kernel
def _rows_of(
    pixels: Longs,
    weights: Doubles2,
    signal: Doubles,
    flags: Bools,
    submaps: Indices,
    rows: Indices,
    found: OutLongs,
) -> None:
    """The row of each sample that `_accumulate` has added, and -1 for the others."""
    for t, pixel in enumerate(pixels):
        total = (signal[t] + weights[t, 0]) + (weights[t, 1] + weights[t, 2])
        found[t] = -1
        if pixel >= 0 and not flags[t] and abs(total) < math.inf:
            submap = np.int64(submaps[pixel >> _SUBMAP_BITS]) - 1
            found[t] = np.int64(rows[(submap << _SUBMAP_BITS) + (pixel & (_SUBMAP - 1))]) - 1


@kernel
def _narrow(count: int, sums: OutDoubles) -> None:
    """From rows of _WIDTH to rows of COLUMNS, in place."""
    taken = np.empty(COLUMNS)
    for row in range(count):
        for k, column in enumerate(_SOURCES):
            taken[k] = sums[_WIDTH * row + column]
        for k in range(COLUMNS):
            sums[COLUMNS * row + k] = taken[k]


@kernel
def _permute(rows: Indices, moved: OutBools, sums: OutDoubles2) -> None:
    """Move each of the first rows to its place in `rows`, and leave zeros where none comes."""
    carried = np.empty(COLUMNS)
    for first in range(len(rows)):
        if moved[first]:
            continue
        for k in range(COLUMNS):
            carried[k], sums[first, k] = sums[first, k], 0.0
        row = first
        while row < len(rows) and not moved[row]:
            moved[row], row = True, np.int64(rows[row])  # type: ignore[assignment]
            for k in range(COLUMNS):
                carried[k], sums[row, k] = sums[row, k], carried[k]


class Accumulator:
    """Sums over the samples added so far, for the pixels that they have hit.

    Its memory follows the observed pixels. Of the table that spans the whole sky, with one entry
    for each submap, only the pages that are touched ever exist.
    """

    def __init__(
        self, sky_pixels: int, keep_cells: bool, width: int = 3, linear: bool = False
    ) -> None:
        """Samples respond to `width` components, and baselines are constant or `linear`."""
        self._shape = width, linear
        self._further = np.zeros((0, width - 3, width + 1))
        self._shaped: list[ShapedPage] | None = [] if keep_cells and (width > 3 or linear) else None
        self._submaps = np.zeros(-(-sky_pixels // _SUBMAP), np.uint32)
        self._rows = np.zeros(0, np.uint32)
        self._seen = np.zeros(0, np.int64)
        self._sums = np.zeros(0)
        self._counts = np.zeros(6, np.int64)
        self._keep_cells = keep_cells and self._shaped is None
        self._pages: list[OpenPage] = []

    @property
    def pixels(self) -> Array:
        """Those that were hit, ascending."""
        pixels = np.empty(self._counts[_PIXELS], np.int64)
        _list(np.sort(self._seen[: self._counts[_SUBMAPS]]), self._submaps, self._rows, pixels)
        return pixels

    @property
    def invalid(self) -> int:
        """Unflagged samples that were left out because they, or their pointing, are not finite."""
        return int(self._counts[_INVALID])

    @property
    def off_map(self) -> int:
        """Unflagged samples that have no pixel."""
        return int(self._counts[_OFF_MAP])

    def add(
        self,
        pointing: tuple[Array, Array],
        signal: Array,
        flags: Array,
        weight: float,
        baseline: tuple[int, int, int],
    ) -> None:
        """Add n samples: their pixels (n) and weights (n, width), `signal` (n) and `flags` (n).

        `baseline` is the first sample's offset, the samples left in it, and a baseline's length.
        """
        pixels, weights = pointing
        self._make_room(len(pixels))
        page, tables = (
            self._pages[-1],
            (self._submaps, self._rows, self._seen, self._sums),
        )
        stokes = np.ascontiguousarray(weights[:, :3])
        place = baseline if self._keep_cells else (0, len(pixels), 0)
        samples, before = (pixels, stokes.reshape(-1), signal, flags), self._counts[_PIXELS]
        _accumulate(*samples, weight, *place, *tables, *page.arrays, self._counts)
        page.cells, page.runs = self._counts[_CELLS], self._counts[_RUNS]
        if self._shaped is None and weights.shape[1] == 3:
            return
        rows = np.empty(len(pixels), np.int64)
        _rows_of(pixels, stokes, signal, flags, self._submaps, self._rows, rows)
        if weights.shape[1] > 3:
            self._further = _grown(self._further, before, self._counts[_PIXELS])
            self._further[before : self._counts[_PIXELS]] = 0.0
            add_further(weights.shape[1])(rows, weights, signal, weight, self._further)
        if self._shaped is not None:
            if not self._shaped or not self._shaped[-1].has_room(len(rows)):
                self._shaped.append(ShapedPage(len(rows), *self._shape))
            self._shaped[-1].add(rows, weights, signal, weight, baseline)

    def rows_in(self, held: Array) -> Array:
        """For each row of sums, its pixel's position in the ascending `held`, which has all."""
        rows = np.empty(self._counts[_PIXELS], np.uint32)
        _match(held, self._submaps, self._rows, rows)
        return rows

    def finish(self) -> None:
        """Give back the memory that only adding needs."""
        _narrow(count := self._counts[_PIXELS], self._sums)
        self._sums.resize((count, COLUMNS), refcheck=False)

    def take_sums(self, rows: Array, held: int) -> tuple[Array, Array]:
        """The finished sums (held, COLUMNS), in these `rows`.

        They keep their memory. With them come the rows of P'WP for any further components, each
        beside its P'Wd.
        """
        sums, further = self._sums, np.zeros((held, *self._further.shape[1:]))
        if further.size:
            further[rows] = self._further[: len(rows)]
        del self._further, self._sums, self._rows, self._submaps
        sums.resize((held, COLUMNS), refcheck=False)
        _permute(rows, np.zeros(len(rows), bool), sums)
        return sums, further

    def close_pages(self, rows: Array, solved: Array, totals: Array) -> list[Page]:
        """The cells, as `OpenPage.close` leaves them."""
        pages = self._pages if self._shaped is None else self._shaped
        return [pages.pop(0).close(rows, solved, totals) for _ in range(len(pages))]

    def _make_room(self, samples: int) -> None:
        submaps, pixels, cells = self._counts[:_RUNS].tolist()
        most_submaps = min(submaps + samples, len(self._submaps))
        self._rows = _grown(self._rows, submaps * _SUBMAP, most_submaps * _SUBMAP)
        self._seen = _grown(self._seen, submaps, most_submaps)
        if len(self._sums) < _WIDTH * (pixels + samples):
            # In place, and by little, since this is the largest array of a large map.
            self._sums.resize(_WIDTH * (pixels + pixels // 64 + 5 * samples // 4), refcheck=False)
        if not self._keep_cells:
            self._counts[[_CELLS, _RUNS]] = cells = 0
        if not self._pages or cells + samples > self._pages[-1].capacity:
            self._pages.append(OpenPage(samples))
            self._counts[[_CELLS, _RUNS]] = 0


def _grown(array: Array, used: int, needed: int) -> Array:
    if needed <= len(array):
        return array
    larger = np.empty((2 * needed, *array.shape[1:]), array.dtype)
    larger[:used] = array[:used]
    return larger
