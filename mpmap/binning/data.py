"""Reading the data once, and keeping what binning and destriping need of it."""

import copy
import functools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mpmap._core.arrays import Array, boundaries, doubles, sorted_lookup, sorted_union
from mpmap.binning import accumulator
from mpmap.binning.accumulator import Accumulator
from mpmap.binning.bright import bright_pixels
from mpmap.binning.cells import CompressedPointing, Page
from mpmap.binning.components import STOKES, responses
from mpmap.binning.covariance import PixelCovariance
from mpmap.binning.products import Rows
from mpmap.binning.samples import Explained, SamplePointing
from mpmap.errors import InputError
from mpmap.noise.sampling import Segments
from mpmap.parallel.context import Context
from mpmap.parallel.pixels import PixelSpace
from mpmap.pixels.protocol import Pixelisation
from mpmap.pointing.mask import Mask
from mpmap.tod.streams import NoiseTimestream, SampleBlock, Stream, read_blocks

_BLOCK = 1 << 15  # pixels


class Offsets(Protocol):
    """What compressing the pointing needs to know of the baselines."""

    layout: Segments
    lengths: list[int]
    linear: bool

    def place(self, block: SampleBlock) -> tuple[int, int, int]: ...

    def rows(self, stream: int, samples: Array) -> Rows: ...

    def spread(self, values: Sequence[float] | Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class MapSpec:
    """What is solved for."""

    grid: Pixelisation
    stokes: str
    rcond: float
    mask: Mask | None = None
    space: PixelSpace | None = None
    """The pixels to hold, if they are known to include all that will be hit."""
    components: tuple[str, ...] = STOKES
    find_bright: bool = False
    """Whether to look for bright sources, and to leave them out as a mask would."""
    bright: Array | None = None
    """Their pixels, ascending, once some have been found."""

    @property
    def width(self) -> int:
        return len(self.components)

    def locate(self, block: SampleBlock) -> tuple[tuple[Array, Array], Array]:
        """The pixels and responses of a block's samples, and their flags."""
        pointing, flags = responses(block.samples.pointing, self.grid, self.components), block.flags
        if self.mask is not None:
            flags = flags | self.mask.hides(block.samples.pointing)
        if self.bright is not None:
            flags = flags | (sorted_lookup(self.bright, pointing[0]) >= 0)
        return pointing, flags


@dataclass(frozen=True)
class View:
    """What to bin: other `signals`, less a `drift`, over a `span` of each stream."""

    signals: Sequence[Array] | None = None
    drift: NoiseTimestream | None = None
    span: Callable[[Stream], range] | None = None

    def of(self, block: SampleBlock, stream: Stream, flags: Array) -> tuple[Array, Array]:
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
        self.space = sky.space or PixelSpace(_touched(accumulators), context.comm)
        self.rows = [part.rows_in(self.space.pixels) for part in accumulators]
        sums, further = _summed(accumulators, self.rows, self.space)
        count = len(sums)
        self.hits, self.data = np.empty(count, np.int64), np.empty((count, sky.width))
        """P' W d."""
        self.largest = 0.0
        """The largest trace of a pixel's M."""
        self.polarised_weight = np.zeros((2, 2))
        """This rank's term of the sum of M's blocks for Q and U."""
        covariance, scatter = None, np.empty((2, count * sky.find_bright))
        # From the end, so that the sums give back their memory as fast as the rest takes it.
        for start in reversed(range(0, max(count, 1), _BLOCK)):
            block, more, span = sums[start:], further[start : len(sums)], slice(start, len(sums))
            part = PixelCovariance(block, sky.stokes, sky.rcond, more[:, :, :-1])
            covariance = part.place_in(covariance, start, count)
            self._take(block, more, span, part.solved)
            if sky.find_bright:
                scatter[:, span] = block[:, [accumulator.SCATTER, accumulator.FREEDOM]].T
            del block
            sums.resize((start, accumulator.COLUMNS), refcheck=False)
        assert covariance is not None
        self.covariance, self.solved = covariance, covariance.solved
        self.bright = np.empty(0, np.int64)
        if sky.find_bright:
            mine = self.space.owned & self.solved
            squares, freedom = scatter[:, mine]
            self.bright = bright_pixels(self.space.pixels[mine], squares, freedom, context.comm)
        self.invalid = int(context.comm.total(sum(part.invalid for part in accumulators)))
        self.off_map = int(context.comm.total(sum(part.off_map for part in accumulators)))

    def _take(self, sums: Array, further: Array, span: slice, solved: Array) -> None:
        self.hits[span] = sums[:, accumulator.HITS]
        self.data[span, :3], self.data[span, 3:] = sums[:, accumulator.DATA], further[:, :, -1]
        ii, qq, uu = (sums[:, column] for column in accumulator.DIAGONAL)
        self.largest = max(self.largest, float((ii + qq + uu).max(initial=0.0)))
        counted = (self.space.owned[span] & solved).astype(np.float64)
        self.polarised_weight += (counted @ sums)[[[3, 4], [4, 5]],]

    @property
    def weights(self) -> Array:
        """The element II of each pixel's M, where I is solved for, and 0 elsewhere."""
        root = self.covariance.factor[:, 0]
        return np.divide(1.0, root**2, out=np.zeros_like(root), where=root > 0)

    def weigh(self, term: Array) -> Array:
        """M^-1 times the sum of all ranks' `term` of a map, in place. Collective."""
        return self.space.reduce(term, self.covariance.apply)

    def bin(self, weighted: Array) -> Array:
        """M^-1 times a reduced map, as a new array."""
        return self.covariance.apply(weighted.copy())


def _touched(accumulators: Sequence[Accumulator]) -> Array:
    return functools.reduce(sorted_union, (part.pixels for part in accumulators))


def _summed(
    accumulators: Sequence[Accumulator], rows: Sequence[Array], space: PixelSpace
) -> tuple[Array, Array]:
    """`Accumulator.take_sums`, over all threads and ranks."""
    held = len(space.pixels)
    parts = (part.take_sums(own, held) for part, own in zip(accumulators, rows, strict=True))
    sums, further = next(parts)
    for other_sums, other_further in parts:
        sums += other_sums
        further += other_further
    if columns := further.shape[1] * further.shape[2]:
        space.reduce(further.reshape(held, columns))
    return space.reduce(sums), further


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
    """The data's `coverage` and, if there are `baselines`, the matrices F'WF and G. Collective.

    If bright sources are found, the data are read again without them, and `sky` lists them.
    """

    def __init__(
        self, streams: Sequence[Stream], sky: MapSpec, baselines: Offsets | None, context: Context
    ) -> None:
        self.streams, self.sky, self.context = streams, sky, context
        accumulators = self._sum(baselines)
        if len(self.pixel_sums.bright):
            self.sky = replace(sky, find_bright=False, bright=self.pixel_sums.bright)
            accumulators = self._sum(baselines)
        with context.progress.stage("set-up"):
            require_pixels(self.pixel_sums, sky, context)
            if baselines is not None:
                self._compress(accumulators, baselines)
        self.pixel_sums.rows.clear()

    def under(self, streams: Sequence[Stream]) -> "BinnedData":
        """The same sums and cells, for these streams with other noise of the same white level."""
        other = copy.copy(self)
        other.streams = streams
        return other

    def _sum(self, baselines: Offsets | None) -> Sequence[Accumulator]:
        (accumulators,) = _read(self.streams, self.sky, [View()], baselines, self.context)
        with self.context.progress.stage("set-up"):
            self.pixel_sums = PixelSums(accumulators, self.sky, self.context)
        self.space = self.pixel_sums.space
        return accumulators

    def _compress(self, accumulators: Sequence[Accumulator], baselines: Offsets) -> None:
        pixel_sums, totals = self.pixel_sums, np.zeros((3, baselines.layout.size))

        def close(job: tuple[Accumulator, Array]) -> list[Page]:
            part, rows = job
            return part.close_pages(rows, pixel_sums.solved, totals)

        pages = self.context.threads.map(close, zip(accumulators, pixel_sums.rows, strict=True))
        self.cells = CompressedPointing(pages, pixel_sums.data.shape, self.context.threads)
        weights = baselines.spread([stream.weight for stream in self.streams])
        self.baseline_weights = totals[0] * weights
        """The sum of each row of F'WF, which for constant baselines is its diagonal."""
        self.baseline_data = totals[1] * weights
        """F' W d."""
        self.baseline_links = totals[2] * weights if baselines.linear else None
        """The element of F'WF between each offset and the next."""

    def locate(
        self, block: SampleBlock, into: SamplePointing | None = None, start: int = 0
    ) -> SamplePointing:
        """Enter a block's samples as rows of these maps, `into` a longer pointing or a new one."""
        into = into or SamplePointing(len(block.samples.signal), self.sky.width)
        pointing, flags = self.sky.locate(block)
        data = doubles(block.samples.signal), flags
        into.fill(start, pointing, data, (self.space.pixels, self.pixel_sums.solved))
        return into

    def explain(self, block: SampleBlock, maps: Array, into: Explained | None = None) -> Explained:
        """Compare a block's samples with `maps`, `into` arrays of its length or new ones."""
        into = Explained.empty(len(block.samples.signal)) if into is None else into
        pointing, flags = self.sky.locate(block)
        samples, weight = (
            (*pointing, doubles(block.samples.signal), flags),
            self.streams[block.stream].weight,
        )
        into.fill(samples, weight, self.space.pixels, maps, self.pixel_sums.covariance)
        return into

    def sample_pointing(self, bounds: Array) -> SamplePointing:
        """Read the data again, and keep every sample: stream s from `bounds[s]` on. Collective."""
        pointing = SamplePointing(int(bounds[-1]), self.sky.width)
        with self.context.progress.stage("pointing"), self.context.comm.together():
            for block in shown(read_blocks(self.streams), self.streams, self.context):
                self.locate(block, pointing, int(bounds[block.stream]) + block.start)
        return pointing

    @functools.cached_property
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
                if baselines is not None and baselines.linear:
                    good = np.flatnonzero(pointing.good[bounds[s] : bounds[s + 1]])
                    baselines.rows(s, good).add_transposed(stream.weight * signal[good], sums)
                elif baselines is not None:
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


def shown(
    blocks: Iterable[SampleBlock], streams: Sequence[Stream], context: Context
) -> Iterator[SampleBlock]:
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

    kind = baselines is not None, sky.width, baselines is not None and baselines.linear

    def work(part: range) -> list[Accumulator]:
        accumulators = [Accumulator(sky.grid.count, *kind) for _ in views]
        blocks = read_blocks(streams, part)
        for block in shown(blocks, streams[: part.stop], context) if part is parts[0] else blocks:
            stream, (pointing, flags) = streams[block.stream], sky.locate(block)
            place = (0, len(flags), 0) if baselines is None else baselines.place(block)
            for view, target in zip(views, accumulators, strict=True):
                target.add(pointing, *view.of(block, stream, flags), stream.weight, place)
        for target in accumulators:
            target.finish()
        return accumulators

    with context.progress.stage("pointing"), context.comm.together():
        return list(zip(*context.threads.map(work, parts), strict=True))
