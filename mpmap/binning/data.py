"""Reading the data once, and keeping what binning and destriping need of it."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from mpmap._core.arrays import Array, boundaries, doubles, joined
from mpmap.binning import accumulator
from mpmap.binning.accumulator import Accumulator
from mpmap.binning.cells import CompressedPointing, Page
from mpmap.binning.covariance import PixelCovariance
from mpmap.binning.samples import SamplePointing
from mpmap.errors import InputError
from mpmap.noise.filters import Segments
from mpmap.parallel.context import Context
from mpmap.parallel.pixels import PixelSpace
from mpmap.pixels.protocol import Pixelisation
from mpmap.pointing.mask import Mask
from mpmap.tod.streams import Block, NoiseTimestream, Stream, read_blocks


class Offsets(Protocol):
    """What compressing the pointing needs to know of the baselines."""

    layout: Segments
    lengths: list[int]

    def place(self, block: Block) -> tuple[int, int, int]: ...

    def spread(self, values: Sequence[float] | Array) -> Array: ...


@dataclass(frozen=True)
class MapSpec:
    """What is solved for."""

    grid: Pixelisation
    stokes: str
    rcond: float
    mask: Mask | None = None
    space: PixelSpace | None = None
    """The pixels to hold, if they are known to include all that will be hit."""

    def flags(self, block: Block) -> Array:
        if self.mask is None:
            return block.flags
        return block.flags | self.mask.hides(block.samples.pointing)


@dataclass(frozen=True)
class View:
    """What to bin: other `signals`, less a `drift`, over a `span` of each stream."""

    signals: Sequence[Array] | None = None
    drift: NoiseTimestream | None = None
    span: Callable[[Stream], range] | None = None

    def of(self, block: Block, stream: Stream, flags: Array) -> tuple[Array, Array]:
        signal = doubles(block.samples.signal)
        if self.signals is not None:
            flags, signal = (
                flags | ~np.isfinite(signal),
                doubles(self.signals[block.stream][block.span]),
            )
        if self.span is not None:
            span, sample = self.span(stream), np.arange(block.span.start, block.span.stop)
            flags = flags | (sample < span.start) | (sample >= span.stop)
        return signal if self.drift is None else signal - self.drift(block), flags


class PixelSums:
    """The sums of some samples over all ranks, on `space.pixels`. Making it is collective."""

    def __init__(self, accumulators: Sequence[Accumulator], sky: MapSpec, context: Context) -> None:
        touched = joined((part.pixels for part in accumulators), np.int64)
        touched.sort()
        touched = touched[np.diff(touched, prepend=-1) > 0]
        self.space = sky.space or PixelSpace(touched, sky.grid.count, context.comm)
        self.rows = [part.rows_in(self.space.pixels) for part in accumulators]
        sums = np.zeros((len(self.space.pixels), accumulator.COLUMNS))
        for part, rows in zip(accumulators, self.rows, strict=True):
            part.move_sums(rows, sums)
        self.space.reduce(sums)
        self.hits = sums[:, accumulator.HITS].astype(np.int64)
        self.largest = float(sums[:, accumulator.DIAGONAL].sum(axis=1).max(initial=0.0))
        """The largest trace of a pixel's M."""
        self.covariance = PixelCovariance(sums, sky.stokes, sky.rcond)
        self.solved = self.covariance.solved
        self.data = sums[:, accumulator.DATA].copy()
        """P' W d."""
        self.invalid = int(context.comm.total(sum(part.invalid for part in accumulators)))
        self.off_map = int(context.comm.total(sum(part.off_map for part in accumulators)))

    def bin(self, weighted: Array) -> Array:
        """M^-1 times a reduced map, as a new array."""
        return self.covariance.apply(weighted.copy())


def bin_views(
    streams: Sequence[Stream], sky: MapSpec, views: Sequence[View], context: Context
) -> list[PixelSums]:
    """Each view's sums on the same pixels, in one pass. The first must include the others."""
    coverages: list[PixelSums] = []
    for accumulators in _read(streams, sky, views, None, context):
        with context.progress.stage("set-up"):
            coverages.append(PixelSums(accumulators, sky, context))
        sky = replace(sky, space=coverages[0].space)
    return coverages


class BinnedData:
    """The data's `coverage` and, if there are `baselines`, the matrices F'WF and G. Collective."""

    def __init__(
        self, streams: Sequence[Stream], sky: MapSpec, baselines: Offsets | None, context: Context
    ) -> None:
        self.streams, self.sky, self.context = streams, sky, context
        (accumulators,) = _read(streams, sky, [View()], baselines, context)
        with context.progress.stage("set-up"):
            self.pixel_sums = pixel_sums = PixelSums(accumulators, sky, context)
            self.space = pixel_sums.space
            require_pixels(pixel_sums, sky, context)
            if baselines is not None:
                self._compress(accumulators, baselines)

    def _compress(self, accumulators: Sequence[Accumulator], baselines: Offsets) -> None:
        pixel_sums, (hits, signal) = self.pixel_sums, np.zeros((2, baselines.layout.size))

        def close(job: tuple[Accumulator, Array]) -> list[Page]:
            part, rows = job
            return part.close_pages(rows, pixel_sums.solved, hits, signal)

        pages = self.context.threads.map(close, zip(accumulators, pixel_sums.rows, strict=True))
        self.cells = CompressedPointing(pages, len(self.space.pixels), self.context.threads)
        weights = baselines.spread([stream.weight for stream in self.streams])
        self.baseline_weights = hits * weights
        """The diagonal of F'WF."""
        self.baseline_data = signal * weights
        """F' W d."""

    def locate(self, block: Block, into: SamplePointing, start: int = 0) -> SamplePointing:
        """Enter a block's samples as rows of this survey's maps."""
        pointing = block.samples.pointing.project(self.sky.grid)
        data = doubles(block.samples.signal), self.sky.flags(block)
        into.fill(start, pointing, data, (self.space.pixels, self.pixel_sums.solved))
        return into

    def sample_pointing(self, bounds: Array) -> SamplePointing:
        """Read the data again, and keep every sample: stream s from `bounds[s]` on. Collective."""
        pointing = SamplePointing(int(bounds[-1]))
        with self.context.progress.stage("pointing"), self.context.comm.together():
            for block in shown(read_blocks(self.streams), self.streams, self.context):
                self.locate(block, pointing, int(bounds[block.stream]) + block.start)
        return pointing

    @cached_property
    def kept(self) -> tuple[SamplePointing, Array]:
        """The pointing of the streams end to end, and their bounds, for mapping further signals."""
        bounds = boundaries(stream.chunk.samples for stream in self.streams)
        return self.sample_pointing(bounds), bounds

    def sums_of(self, signals: Sequence[Array], baselines: Offsets | None) -> tuple[Array, Array]:
        """P'Wd and F'Wd of other `signals`, one for each stream. Collective."""
        pointing, bounds = self.kept
        maps = np.zeros_like(self.pixel_sums.data)
        sums = np.zeros(0 if baselines is None else baselines.layout.size)
        with self.context.progress.stage("pointing"):
            for s, (stream, signal) in enumerate(zip(self.streams, signals, strict=True)):
                length = 0 if baselines is None else baselines.lengths[s]
                totals = pointing.bin(doubles(signal), maps, int(bounds[s]), stream.weight, length)
                if baselines is not None:
                    sums[baselines.layout.span(s)][: len(totals)] = totals
            if self.context.comm.total(not np.isfinite(maps).all()):
                raise InputError("a further signal must be finite wherever the first one was")
            return self.space.reduce(maps), sums


def require_pixels(pixel_sums: PixelSums, sky: MapSpec, context: Context) -> None:
    """Refuse data of which nothing is left to map. Collective."""
    hits, solved = context.comm.sum(np.array([pixel_sums.hits.sum(), pixel_sums.solved.sum()]))
    if not hits:
        causes = "flagged, masked" if sky.mask else "flagged"
        causes += f", off the map ({sky.grid})" * bool(pixel_sums.off_map)
        raise InputError(f"nothing is left to map: every sample is {causes} or not finite")
    if not solved:
        coarser = "nside" if len(sky.grid.shape) == 1 else "the resolution"
        raise InputError(
            f"no pixel at {sky.grid} is seen at enough angles to solve for "
            f"{sky.stokes} with rcond {sky.rcond:g}; lower {coarser} or rcond, or map stokes I"
        )


def shown(blocks: Iterable[Block], streams: Sequence[Stream], context: Context) -> Iterator[Block]:
    """`blocks` of `streams`, with progress shown and the time for reading counted apart."""
    total, done, reading = sum(stream.chunk.samples for stream in streams), 0, 0.0
    asked = time.perf_counter()
    for block in blocks:
        reading += time.perf_counter() - asked
        yield block
        done += len(block.samples.signal)
        context.progress.update(done / total)
        asked = time.perf_counter()
    context.progress.reassign("reading", reading)


def _read(
    streams: Sequence[Stream],
    sky: MapSpec,
    views: Sequence[View],
    baselines: Offsets | None,
    context: Context,
) -> list[tuple[Accumulator, ...]]:
    """For each view, each thread's tally."""
    parts = context.threads.divide([stream.chunk.samples for stream in streams])

    def work(part: range) -> list[Accumulator]:
        accumulators = [
            Accumulator(sky.grid.count, keep_cells=baselines is not None) for _ in views
        ]
        blocks = read_blocks(streams, part)
        for block in shown(blocks, streams[: part.stop], context) if part is parts[0] else blocks:
            stream, flags = streams[block.stream], sky.flags(block)
            pointing = block.samples.pointing.project(sky.grid)
            place = (0, len(flags), 0) if baselines is None else baselines.place(block)
            for view, target in zip(views, accumulators, strict=True):
                target.add(pointing, *view.of(block, stream, flags), stream.weight, place)
        return accumulators

    with context.progress.stage("pointing"), context.comm.together():
        return list(zip(*context.threads.map(work, parts), strict=True))
