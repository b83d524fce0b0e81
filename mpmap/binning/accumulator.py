"""The one pass over the samples: sums for each pixel, and the cells that replace the samples."""

import math
from collections.abc import Callable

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
    OutDoubles3,
    OutIndices,
    OutLongs,
    by_width,
    kernel,
)
from mpmap._core.simd import add_scaled, is_finite, lane, load, pack, prefetch, store
from mpmap.binning.cells import OpenPage, Page
from mpmap.binning.components import WIDTHS

# The columns of a pixel's sums: the upper triangle of P'WP for three Stokes components, of which a
# map may use only the first one or two; then P'Wd, the hits, and the scatter within cells with its
# degrees of freedom.
DIAGONAL, DATA, HITS, SCATTER, FREEDOM, COLUMNS = [0, 3, 5], 6, 9, 10, 11, 12
# While they are summed, a row holds each component times (the three, and d), and then the last
# three columns. `_SOURCES` says where in such a row each of the final columns is.
_WIDTH, _SOURCES = 15, (0, 1, 2, 5, 6, 10, 3, 7, 11, 12, 13, 14)
_SUBMAP_BITS = 8
_SUBMAP = 1 << _SUBMAP_BITS
_SUBMAPS, _PIXELS, _INVALID, _OFF_MAP = range(4)


@by_width(1, 2, 3)
def _accumulate(stokes: int) -> Callable[..., None]:
    def work(
        pixels: Longs,
        weights: Doubles2,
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
        counts: OutLongs,
        cell_pixels: OutIndices,
        cell_weights: OutDoubles,
        cell_totals: OutDoubles2,
        run_columns: OutIndices,
        run_ends: OutIndices,
        cell_counts: OutLongs,
    ) -> None:
        """The fused pass: the sums of the Stokes components, and cells of constant baselines.

        The first `remaining` samples are one baseline, and so is every `length` after them.
        """
        one, zero = np.uint64(1), pack(0.0, 0.0, 0.0, 0.0)
        cell, run = np.uint64(cell_counts[0]), np.uint64(cell_counts[1])
        i, stop = np.uint64(0), np.uint64(len(pixels))
        flat, step = weights.reshape(-1), np.uint64(weights.shape[1])
        while i < stop:
            end, first_cell = min(i + np.uint64(remaining), stop), cell
            while i < end:
                # Testing each sample for NaN is slow, so a cell is summed again, with that test,
                # only if its sum is not finite.
                pixel, start, careful = pixels[i], i, False
                while True:
                    i, hits, invalid, squares = start, 0, 0, 0.0
                    by_i = by_q = by_u = total = zero
                    while i < end and pixels[i] == pixel:
                        at = step * i
                        prefetch(flat, at)
                        prefetch(signal, i)
                        if not flags[i]:
                            wi, wq = flat[at], flat[at + one] if stokes > 1 else 0.0
                            wu = flat[at + one + one] if stokes > 2 else 0.0
                            sample = pack(wi, wq, wu, signal[i])
                            if careful and not is_finite(sample):
                                invalid += 1
                            else:
                                by_i = add_scaled(by_i, wi, sample)
                                by_q = add_scaled(by_q, wq, sample)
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
                if not hits:
                    continue
                # Find the pixel's row, or give it a new one. Both tables count from 1.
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
                # The next cell overwrites the lanes that this one does not need.
                store(cell_weights, np.uint64(stokes) * cell, add_scaled(zero, weight, total))
                cell_pixels[cell] = row
                cell_totals[cell, 0], cell_totals[cell, 1] = hits, lane(total, 3)
                cell += one
            if cell > first_cell:
                run_columns[run], run_ends[run] = column, cell
                run += one
            column, remaining = column + 1, length
        cell_counts[0], cell_counts[1] = cell, run

    return work


@by_width(*WIDTHS[2:])
def _add_subpixel(width: int) -> Callable[..., None]:
    def work(
        rows: Longs, weights: Doubles2, signal: Doubles, weight: float, sums: OutDoubles3
    ) -> None:
        """Add to `sums` (pixels, terms, width + 1) the subpixel terms' rows of P'WP and P'Wd."""
        stokes = width - sums.shape[1]
        for t in range(len(rows)):
            if rows[t] >= 0:
                row = np.uint64(rows[t])
                for e in range(sums.shape[1]):
                    response = weight * weights[t, np.uint64(stokes + e)]
                    for c in range(width):
                        sums[row, e, c] += response * weights[t, c]
                    sums[row, e, width] += response * signal[t]

    return work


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
        total = signal[t]
        for c in range(min(weights.shape[1], 3)):
            total += weights[t, c]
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
        self, sky_pixels: int, stokes: int, width: int, keep_cells: bool, linear: bool = False
    ) -> None:
        """Samples respond to `width` components, of which the first `stokes` are Stokes ones."""
        self._stokes, self._width, self._linear = stokes, width, linear
        self._subpixel = np.zeros((0, width - stokes, width + 1))
        self._submaps = np.zeros(-(-sky_pixels // _SUBMAP), np.uint32)
        self._rows = np.zeros(0, np.uint32)
        self._seen = np.zeros(0, np.int64)
        self._sums = np.zeros(0)
        self._counts = np.zeros(4, np.int64)
        self._keep_cells = keep_cells
        self._pages: list[OpenPage] = []
        self._scratch: OpenPage | None = None

    @property
    def pixels(self) -> Array:
        """The pixels that were hit, ascending."""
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
        samples = pixels, weights, signal, flags
        tables = self._submaps, self._rows, self._seen, self._sums, self._counts
        has_terms, before = self._width > self._stokes, self._counts[_PIXELS]
        if self._keep_cells and not (has_terms or self._linear):
            page = self._page_for(len(pixels))
            _accumulate(self._stokes)(*samples, weight, *baseline, *tables, *page.arrays)
            return
        # The fused pass cannot make these cells, so those that it does make are thrown away.
        page = self._scratch_for(len(pixels))
        _accumulate(self._stokes)(*samples, weight, 0, len(pixels), 0, *tables, *page.arrays)
        if not (has_terms or self._keep_cells):
            return
        rows = np.empty(len(pixels), np.int64)
        _rows_of(*samples, self._submaps, self._rows, rows)
        if has_terms:
            self._subpixel = _grown(self._subpixel, before, self._counts[_PIXELS])
            self._subpixel[before : self._counts[_PIXELS]] = 0.0
            _add_subpixel(self._width)(rows, weights, signal, weight, self._subpixel)
        if self._keep_cells:
            self._page_for(len(pixels)).add(rows, weights, signal, weight, baseline)

    def rows_in(self, held: Array) -> Array:
        """For each row of sums, its pixel's position in the ascending `held`, which has all."""
        rows = np.empty(self._counts[_PIXELS], np.uint32)
        _match(held, self._submaps, self._rows, rows)
        return rows

    def finish(self) -> None:
        """Give back the memory that only adding needs."""
        _narrow(count := self._counts[_PIXELS], self._sums)
        self._sums.resize((count, COLUMNS), refcheck=False)
        self._scratch = None

    def take_sums(self, rows: Array, held: int) -> tuple[Array, Array]:
        """The finished sums (held, COLUMNS), in these `rows`.

        They keep their memory. With them come the rows of P'WP for any subpixel terms, each
        beside its P'Wd.
        """
        sums, subpixel = self._sums, np.zeros((held, *self._subpixel.shape[1:]))
        if subpixel.size:
            subpixel[rows] = self._subpixel[: len(rows)]
        del self._subpixel, self._sums, self._rows, self._submaps
        sums.resize((held, COLUMNS), refcheck=False)
        _permute(rows, np.zeros(len(rows), bool), sums)
        return sums, subpixel

    def close_pages(self, rows: Array, solved: Array, totals: Array) -> list[Page]:
        """The cells, as `OpenPage.close` leaves them."""
        pages = self._pages
        return [pages.pop(0).close(rows, solved, totals) for _ in range(len(pages))]

    def _make_room(self, samples: int) -> None:
        submaps, pixels = self._counts[[_SUBMAPS, _PIXELS]].tolist()
        most_submaps = min(submaps + samples, len(self._submaps))
        self._rows = _grown(self._rows, submaps * _SUBMAP, most_submaps * _SUBMAP)
        self._seen = _grown(self._seen, submaps, most_submaps)
        if len(self._sums) < _WIDTH * (pixels + samples):
            # In place, and by little, since this is the largest array of a large map.
            self._sums.resize(_WIDTH * (pixels + pixels // 64 + 5 * samples // 4), refcheck=False)

    def _page_for(self, samples: int) -> OpenPage:
        if not self._pages or not self._pages[-1].has_room(samples):
            self._pages.append(OpenPage(samples, self._width, self._linear))
        return self._pages[-1]

    def _scratch_for(self, samples: int) -> OpenPage:
        if self._scratch is not None:
            self._scratch.counts.fill(0)
        if self._scratch is None or not self._scratch.has_room(samples):
            self._scratch = OpenPage(samples, self._stokes)
        return self._scratch


def _grown(array: Array, used: int, needed: int) -> Array:
    if needed <= len(array):
        return array
    larger = np.empty((2 * needed, *array.shape[1:]), array.dtype)
    larger[:used] = array[:used]
    return larger
