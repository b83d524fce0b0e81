"""The streams averaged in bins of time, with the exact response of each bin to the map.

A cell is the samples of one bin in one pixel. A pixel's unknowns are I, Q, U and the slopes of I,
whatever is to be mapped, since whatever is bright must be in the model.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array, boundaries, doubles, joined
from mpmap._core.compiled import (
    Doubles,
    Doubles2,
    Indices,
    OutDoubles,
    OutDoubles2,
    OutDoubles3,
    kernel,
)
from mpmap.binning.components import responses, selection
from mpmap.binning.data import shown
from mpmap.estimators.gains.wavelets import Haar
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.context import Context
from mpmap.parallel.pixels import PixelSpace
from mpmap.pixels.protocol import Pixelisation
from mpmap.pointing.mask import Mask
from mpmap.tod.streams import SampleBlock, Stream, chunk_rows, read_blocks

_PROBES, _PROBE_SAMPLES = 8, 256
_FEWEST_BINS = 256  # in a stream, if it has that many samples


@kernel
def _scan(bins: Indices, rows: Indices, weights: Doubles2, maps: Doubles2, out: OutDoubles) -> None:
    for i in range(len(bins)):
        total = 0.0
        for c in range(weights.shape[1]):
            total += weights[i, c] * maps[rows[i], c]
        out[bins[i]] += total


@kernel
def _bin(bins: Indices, rows: Indices, weights: Doubles2, x: Doubles, maps: OutDoubles2) -> None:
    for i in range(len(bins)):
        value = x[bins[i]]
        for c in range(weights.shape[1]):
            maps[rows[i], c] += weights[i, c] * value


@kernel
def _gram(bins: Indices, rows: Indices, weights: Doubles2, x: Doubles, out: OutDoubles3) -> None:
    for i in range(len(bins)):
        for c in range(weights.shape[1]):
            for e in range(weights.shape[1]):
                out[rows[i], c, e] += weights[i, c] * weights[i, e] * x[bins[i]]


class Model(NamedTuple):
    grid: Pixelisation
    mask: Mask | None = None
    """Of what is not to be used."""
    harmonics: Sequence[int] = ()
    """Of the HWP's angle, which are taken out of each block."""


class Cells(NamedTuple):
    bins: Array
    """Among those of all this rank's streams."""
    pixels: Array
    """Or their rows in a map."""
    weights: Array
    """(cells, components)."""


class BinnedChunk(NamedTuple):
    rows: slice
    """Of this rank's streams."""
    bins: slice
    haar: Haar
    seconds: float
    """Of a bin."""


class BinnedStreams:
    """Making them is collective, and reads the data once. So is each method that gives a map."""

    def __init__(self, streams: Sequence[Stream], model: Model, context: Context) -> None:
        self.streams, self.comm, self._model, grid = streams, context.comm, model, model.grid
        members = chunk_rows(streams)
        self.groups = ChunkGroups(list(members), self.comm)
        lengths = _bin_lengths(streams, grid, self.groups, context)
        self._bounds = boundaries(-(-s.chunk.samples // lengths[s.chunk.index]) for s in streams)
        headers = [stream.source.header for stream in streams]
        self._slopes = bool(self.comm.total(any(header.nside is None for header in headers)))
        self._polarised = bool(self.comm.total(any(header.polarised for header in headers)))
        self.components = 1 + 2 * self._slopes + 2 * self._polarised
        signal, counts, cells = self._read(lengths, context)
        touched = np.unique(joined((np.unique(part.pixels) for part in cells), np.int64))
        self.space = PixelSpace(touched, self.comm)
        for i, (bins, pixels, weights) in enumerate(cells):
            weights /= counts[bins, None]
            places = np.searchsorted(self.space.pixels, pixels)
            cells[i] = Cells(bins.astype(np.uint32), places.astype(np.uint32), weights)
        self._cells = cells
        self._owners = np.searchsorted(self._bounds, [part.bins[0] for part in cells], "right") - 1
        totals = np.bincount(
            self._owners, [part.weights[:, 0].sum() for part in cells], len(streams)
        )
        filled = np.diff(np.concatenate([[0], np.cumsum(counts > 0)])[self._bounds])
        self.intensity = totals / np.maximum(filled, 1)
        """Each stream's mean weight of I."""
        self.chunks: dict[int, BinnedChunk] = {}
        """Those that are long enough to have wavelets."""
        for index, rows in members.items():
            span = slice(self._bounds[rows.start], self._bounds[rows.stop])
            if (haar := Haar(counts[span].reshape(len(rows), -1) > 0)).levels:
                seconds = lengths[index] / streams[rows[0]].chunk.sample_rate
                self.chunks[index] = BinnedChunk(slice(rows.start, rows.stop), span, haar, seconds)
        signal /= np.maximum(counts, 1)
        self.data = self._transformed(signal)
        """The wavelet coefficients of each chunk's streams."""
        for index, (_, span, haar, _) in self.chunks.items():
            # Samples that never change say nothing, and must not pass for perfect ones.
            rounding = 1e-12 * np.abs(signal[span].reshape(haar.shape)).max(axis=1, keepdims=True)
            haar.usable &= np.abs(self.data[index]) > rounding

    def scan(self, maps: Array) -> dict[int, Array]:
        """The coefficients that `maps` (pixels, components) would give."""
        bins = np.zeros(self._bounds[-1])
        for cells in self._cells:
            _scan(*cells, maps, bins)
        return self._transformed(bins)

    def to_map(self, coefficients: dict[int, Array]) -> Array:
        """The transpose of `scan`, summed over the ranks."""
        bins, maps = np.zeros(self._bounds[-1]), np.zeros((len(self.space.pixels), self.components))
        for index, (_, span, haar, _) in self.chunks.items():
            haar.adjoint(coefficients[index], bins[span].reshape(haar.shape))
        for cells in self._cells:
            _bin(*cells, bins, maps)
        return self.space.reduce(maps)

    def pixel_matrices(self, weights: dict[int, Array]) -> Array:
        """(pixels, components, components): roughly the blocks of P'WP, for W of `weights`."""
        bins, shape = np.zeros(self._bounds[-1]), (len(self.space.pixels), self.components)
        for index, (_, span, haar, _) in self.chunks.items():
            bins[span] = haar.diagonal(weights[index]).ravel()
        blocks = np.zeros((*shape, self.components))
        for cells in self._cells:
            _gram(*cells, bins, blocks)
        self.space.reduce(blocks.reshape(shape[0], self.components**2))
        return blocks

    def leverage(self) -> tuple[Array, Array]:
        """For each stream: the share that it has of its pixels, and its unknowns for each bin."""
        order, count, seen = np.argsort(self._owners, kind="stable"), len(self.streams), []
        starts = np.searchsorted(self._owners[order], np.arange(count + 1))
        total = np.zeros((len(self.space.pixels), 1))
        for s in range(count):
            parts = [self._cells[i] for i in order[starts[s] : starts[s + 1]]]
            rows, at = np.unique(joined((p.pixels for p in parts), np.uint32), return_inverse=True)
            seen.append((rows, np.bincount(at, joined(np.abs(p.weights[:, 0]) for p in parts))))
            total[rows, 0] += seen[-1][1]
        total, found = np.maximum(self.space.reduce(total)[:, 0], 1e-300), np.ones((2, count))
        for s, (rows, hits) in enumerate(seen):
            if hits.any():
                shares = hits / total[rows], np.minimum(self.components / total[rows], 1)
                found[:, s] = np.average(shares, axis=1, weights=hits)
        return found[0], found[1]

    def _transformed(self, bins: Array) -> dict[int, Array]:
        chunks = self.chunks.items()
        return {c: haar.forward(bins[span].reshape(haar.shape)) for c, (_, span, haar, _) in chunks}

    def _read(self, lengths: dict[int, int], context: Context) -> tuple[Array, Array, list[Cells]]:
        """The sum and the number of each bin's good samples, and each block's cells."""
        (signal, counts), cells = np.zeros((2, self._bounds[-1])), []
        with self.comm.together():
            for block in shown(read_blocks(self.streams), self.streams, context):
                good, pixels, weights = self._response(block)
                if not len(good):
                    continue
                length = lengths[self.streams[block.stream].chunk.index]
                bins = self._bounds[block.stream] + (block.start + good) // length
                span, local = slice(bins[0], bins[-1] + 1), bins - bins[0]
                signal[span] += np.bincount(local, _signal(block, good, self._model.harmonics))
                counts[span] += np.bincount(local)
                starts = np.flatnonzero(np.diff(bins, prepend=-1) | np.diff(pixels, prepend=-1))
                cells.append(Cells(bins[starts], pixels[starts], np.add.reduceat(weights, starts)))
        return signal, counts, cells

    def _response(self, block: SampleBlock) -> tuple[Array, Array, Array]:
        """The positions of a block's good samples, their pixels, and their weights."""
        samples, grid = block.samples, self._model.grid
        placed = self.streams[block.stream].source.header.nside is None
        pixels, weights = responses(samples.pointing, grid, selection("IQU"), int(placed))
        if self._slopes and not placed:
            weights = np.pad(weights, [(0, 0), (0, 2)])
        weights = weights if self._polarised else np.delete(weights, [1, 2], axis=1)
        finite = np.isfinite(samples.signal) & np.isfinite(weights @ np.ones(self.components))
        hidden = (mask := self._model.mask) is not None and mask.hides(samples.pointing)
        good = np.flatnonzero(finite & (pixels >= 0) & ~(block.flags | hidden))
        return good, pixels[good], weights.take(good, axis=0)


def _signal(block: SampleBlock, good: Array, harmonics: Sequence[int]) -> Array:
    signal, angle = doubles(block.samples.signal[good]), block.samples.hwp_angle
    if not harmonics or angle is None or not np.isfinite(angle[good]).all():
        return signal
    waves = np.exp(1j * np.outer(doubles(angle[good]), harmonics)).view(np.float64)
    # Differences keep drifts out of the fit.
    return signal - waves @ np.linalg.lstsq(np.diff(waves, axis=0), np.diff(signal))[0]


def _bin_lengths(
    streams: Sequence[Stream], grid: Pixelisation, groups: ChunkGroups, context: Context
) -> dict[int, int]:
    """For each chunk, the samples in which its detectors cross half a pixel. Collective."""
    members = chunk_rows(streams)
    tallies = {index: np.zeros(2) for index in members}
    with context.comm.together():
        for stream in streams:
            span = stream.chunk.span
            step = -(-stream.chunk.samples // _PROBES)
            starts = range(span.start, span.stop, step)
            spans = [(s, min(s + min(step, _PROBE_SAMPLES), span.stop)) for s in starts]
            for samples in stream.source.read([stream.row], spans):
                pixels = samples.pointing.project(grid)[0]
                pixels = pixels[pixels >= 0]
                tallies[stream.chunk.index] += np.array(
                    [len(pixels), np.count_nonzero(np.diff(pixels))]
                )
    groups.sum(tallies)
    lengths = {}
    for index, (count, crossings) in tallies.items():
        longest = streams[members[index][0]].chunk.samples // _FEWEST_BINS
        lengths[index] = max(min(round(count / (2 * crossings + 1)), longest), 1)
    return lengths
