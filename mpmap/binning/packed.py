"""The matrix P in little memory, for the methods that apply it again and again.

A run is the consecutive samples of a stream that share their pixel and their response to I. Only
the responses to the other components are kept for each sample. A gap responds to nothing.
"""

import math
from collections.abc import Callable

import numpy as np

from mpmap._core.arrays import Array, doubles, joined, sorted_lookup
from mpmap._core.compiled import (
    Bools,
    Doubles,
    Indices,
    Longs,
    OutDoubles,
    OutIndices,
    OutLongs,
    OutReals,
    Reals,
    by_width,
)
from mpmap._core.simd import prefetch
from mpmap.binning.data import BinnedData, shown
from mpmap.tod.streams import SampleBlock, read_blocks


@by_width
def _pack(width: int) -> Callable[..., int]:
    def work(
        pixels: Longs,
        weights: Doubles,
        signal: Doubles,
        flags: Bools,
        others: OutReals,
        run_pixels: OutLongs,
        ends: OutIndices,
        intensities: OutReals,
    ) -> int:
        """Returns the number of runs. One of unusable samples has a negative pixel."""
        run, pixel, intensity, one = np.uint64(0), -2, 0.0, np.uint64(1)
        for t in range(len(pixels)):
            at, to = np.uint64(width * t), np.uint64((width - 1) * t)
            prefetch(weights, at)
            total = (signal[t] + weights[at]) + (weights[at + one] + weights[at + one + one])
            usable = pixels[t] >= 0 and not flags[t] and abs(total) < math.inf
            here, response = (pixels[t], weights[at]) if usable else (-1, 0.0)
            run += np.uint64(t > 0 and (here != pixel) | (response != intensity))
            run_pixels[run], intensities[run], ends[run] = here, response, t + 1
            pixel, intensity = here, response
            for c in range(width - 1):
                others[to + np.uint64(c)] = weights[at + np.uint64(c + 1)]
        return np.int64(run) + 1  # type: ignore[return-value]

    return work


def _packed(data: BinnedData, block: SampleBlock, others: Array) -> tuple[tuple[Array, ...], Array]:
    """Fill `others`. Returns the runs' rows, ends and intensities, and the block's gaps."""
    (pixels, weights), flags = data.sky.locate(block)
    found = [np.empty(len(pixels), kind) for kind in (np.int64, np.uint32, others.dtype)]
    samples = pixels, weights.reshape(-1), doubles(block.samples.signal), flags
    count = _pack(data.sky.width)(*samples, others.reshape(-1), *found)
    seen, ends, intensities = (array[:count] for array in found)
    rows = sorted_lookup(data.space.pixels, seen)
    good = rows >= 0
    good[good] = data.pixel_sums.solved[rows[good]]
    gaps = np.empty(0, np.int64)
    if not good.all():
        gaps = np.flatnonzero(np.repeat(~good, np.diff(ends, prepend=0)))
        others[gaps] = 0.0
    runs = (rows * good).astype(np.uint32), ends + np.uint32(block.start), intensities * good
    return runs, block.start + gaps


@by_width
def _unbin(width: int) -> Callable[..., None]:
    def work(
        rows: Indices,
        ends: Indices,
        intensities: Reals,
        others: Reals,
        maps: Doubles,
        samples: OutDoubles,
    ) -> None:
        t, one, two, step = np.uint64(0), np.uint64(1), np.uint64(2), np.uint64(width - 1)
        for run in range(len(rows)):
            row, end = np.uint64(width) * rows[run], np.uint64(ends[run])
            i, q, u = intensities[run] * maps[row], maps[row + one], maps[row + two]
            prefetch(others, step * t)
            while t < end:
                at = step * t
                value = i + others[at] * q + others[at + one] * u
                for c in range(3, width):
                    value += others[at + np.uint64(c - 1)] * maps[row + np.uint64(c)]
                samples[t] = value
                t += one

    return work


@by_width
def _bin(width: int) -> Callable[..., None]:
    def work(
        rows: Indices,
        ends: Indices,
        intensities: Reals,
        others: Reals,
        samples: Doubles,
        maps: OutDoubles,
    ) -> None:
        t, one, two, step = np.uint64(0), np.uint64(1), np.uint64(2), np.uint64(width - 1)
        for run in range(len(rows)):
            row, end = np.uint64(width) * rows[run], np.uint64(ends[run])
            i = q = u = 0.0
            prefetch(others, step * t)
            while t < end:
                at, d = step * t, samples[t]
                i, q, u = i + d, q + others[at] * d, u + others[at + one] * d
                for c in range(3, width):
                    maps[row + np.uint64(c)] += others[at + np.uint64(c - 1)] * d
                t += one
            maps[row] += intensities[run] * i
            maps[row + one] += q
            maps[row + two] += u

    return work


class PackedPointing:
    """P for the streams of `data`, each padded to its length in `bounds`. Making it is collective.

    Maps are (pixels, components). The responses are kept in `single` precision or in double.
    """

    def __init__(self, data: BinnedData, bounds: Array, single: bool) -> None:
        streams, width, real = data.streams, data.sky.width, np.float32 if single else np.float64
        self._bin, self._unbin = _bin(width), _unbin(width)
        others = np.empty((bounds[-1], width - 1), real)
        runs: list[list[tuple[Array, ...]]] = [[] for _ in streams]
        gaps: list[list[Array]] = [[] for _ in streams]
        self._streams: dict[int, tuple[Array, ...]] = {}
        with data.context.progress.stage("pointing"), data.context.comm.together():
            for block in shown(read_blocks(streams), streams, data.context):
                s, samples = block.stream, streams[block.stream].chunk.samples
                own = others[bounds[s] : bounds[s] + samples]
                found, unusable = _packed(data, block, own[block.span])
                runs[s].append(found)
                gaps[s].append(bounds[s] + unusable)
                if block.span.stop == samples:
                    self._streams[s] = (
                        *map(np.concatenate, zip(*runs[s], strict=True)),
                        own.reshape(-1),
                    )
                    gaps[s].append(np.arange(bounds[s] + samples, bounds[s + 1]))
                    runs[s].clear()
        self.gaps = joined((some for stream in gaps for some in stream), np.int64)
        """Ascending, and counted through all the streams. The padding is among them."""

    def unbin(self, stream: int, maps: Array, samples: Array) -> None:
        """samples = P maps, except in the gaps, which may be left as they are."""
        if len(maps):
            self._unbin(*self._streams[stream], maps.reshape(-1), samples)

    def bin(self, stream: int, samples: Array, maps: Array) -> None:
        """maps += P' samples. Gaps may hold any finite number."""
        if len(maps):
            self._bin(*self._streams[stream], samples, maps.reshape(-1))
