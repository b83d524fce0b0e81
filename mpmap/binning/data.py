"""Reading the data once, and keeping what binning and destriping need of it."""

import copy
import functools
import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mpmap._core.arrays import Array, doubles, sorted_lookup, sorted_union
from mpmap._core.remainder import INVERTIBLE
from mpmap.binning import accumulator
from mpmap.binning.accumulator import Accumulator
from mpmap.binning.bright import bright_pixels
from mpmap.binning.cells import CompressedPointing, Page
from mpmap.binning.components import SUBPIXEL_TERMS, responses, selection
from mpmap.binning.covariance import PixelCovariance
from mpmap.binning.packed import PackedPointing
from mpmap.binning.samples import Located, Residuals
from mpmap.binning.view import View
from mpmap.errors import InputError
from mpmap.noise.sampling import Segments
from mpmap.parallel.context import Context
from mpmap.parallel.pixels import PixelSpace
from mpmap.pixels.layers import bands_in, in_layers, layers_of, plane_of
from mpmap.pixels.protocol import Pixelisation
from mpmap.pointing.axes import stepped
from mpmap.pointing.mask import Mask
from mpmap.tod.bands import band_of
from mpmap.tod.streams import SampleBlock, Stream, read_blocks

_BLOCK = 1 << 15  # pixels whose matrices are inverted at a time
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # a matrix, from its upper triangle


class BaselineLayout(Protocol):
    """What compressing the pointing needs to know of the baselines."""

    layout: Segments
    linear: bool

    def place(self, block: SampleBlock) -> tuple[int, int, int]: ...

    def add_sums(self, stream: int, samples: Array, offsets: Array) -> None: ...

    def spread(self, values: Sequence[float] | Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class MapSpec:
    """What is solved for."""

    grid: Pixelisation
    """It is `Layered` if each band has its own sky."""
    stokes: str
    rcond: float
    mask: Mask | None = None
    space: PixelSpace | None = None
    """The pixels to hold, if they are known to include all that will be hit."""
    order: int = 0
    """The degree of I within a pixel: 0 is flat, 1 has slopes, and 2 curvature too."""
    curvature_prior: float = 0.0
    """The weight that holds the curvatures at zero, over that which a pixel's samples give them."""
    mixing: Callable[[Stream], Array] | None = None
    """Each stream's mixing matrix (3, len(stokes)), unless all see the sky as it is mapped."""
    find_bright: bool = False
    """Whether to look for bright sources, and to leave them out as a mask would."""
    bright_share: float = 0.1
    """The share of the data that sources may fill. A larger one also finds fainter sources."""
    bright: Array | None = None
    """Their pixels, ascending, once some have been found."""

    @property
    def width(self) -> int:
        return len(self.stokes) + SUBPIXEL_TERMS[self.order]

    @functools.cached_property
    def plain_mixing(self) -> Array:
        return selection(self.stokes)

    def locate(self, block: SampleBlock, stream: Stream) -> tuple[tuple[Array, Array], Array]:
        """The pixels and responses of a block's samples, and their flags."""
        mixing = self.plain_mixing if self.mixing is None else doubles(self.mixing(stream))
        pixels, weights = responses(block.samples.pointing, plane_of(self.grid), mixing, self.order)
        pointing = in_layers(self.grid, pixels, self.layer_of(stream)), weights
        flags = block.flags
        if self.mask is not None:
            flags = flags | self.mask.hides(block.samples.pointing, block.samples.aux)
        if self.bright is not None:
            flags = flags | (sorted_lookup(self.bright, pointing[0]) >= 0)
        return pointing, flags

    def around(self, pixels: Array) -> Array:
        """The pixels that touch these, some of them several times."""
        steps = np.array(list(itertools.product([-1, 0, 1], repeat=2)))
        theta, phi = stepped(self.grid.centres(pixels), self.grid.resolution * steps)
        return self.pixels_beside(pixels.repeat(len(steps)), theta, phi)

    def pixels_beside(self, pixels: Array, theta: Array, phi: Array) -> Array:
        """The pixels at these directions, each in the same band's sky as that one of `pixels`."""
        return in_layers(self.grid, self.grid.pixels_at(theta, phi), layers_of(self.grid, pixels))

    def layer_of(self, stream: Stream) -> int:
        """The number of the sky that the stream sees."""
        bands = bands_in(self.grid)
        return bands.index(band_of(stream)) if bands else 0


class PixelSums:
    """The sums of some samples over all ranks, on `space.pixels`. Making it is collective."""

    def __init__(self, accumulators: Sequence[Accumulator], sky: MapSpec, context: Context) -> None:
        self.space = sky.space or PixelSpace(_touched(accumulators), context.comm)
        self.rows = [part.rows_in(self.space.pixels) for part in accumulators]
        sums, subpixel = _summed(accumulators, self.rows, self.space)
        count = len(sums)
        self.hits, self.data = np.empty(count, np.int64), np.empty((count, sky.width))
        """P' W d."""
        self.largest = 0.0
        """The largest trace of a pixel's M."""
        self.total_weight = np.zeros((len(sky.stokes),) * 2)
        """This rank's term of the sum of M's blocks for the Stokes components."""
        cut: list[tuple[Array, Array]] = []
        covariance, scatter = None, np.empty((2, count * sky.find_bright))
        # From the end, so that the sums give back their memory as fast as the rest takes it.
        for start in reversed(range(0, max(count, 1), _BLOCK)):
            block, more, span = sums[start:], subpixel[start : len(sums)], slice(start, len(sums))
            part = PixelCovariance(
                block, len(sky.stokes), sky.rcond, more[:, :, :-1], sky.curvature_prior
            )
            covariance = part.place_in(covariance, start, count)
            self._take(block, more, span, part.solved)
            lost = (~part.solved | (part.rcond < INVERTIBLE)) & (self.hits[span] > 0)
            rows = np.flatnonzero(lost & self.space.owned[span])
            cut.append((start + rows, block[rows][:, _triangle(len(sky.stokes))]))
            if sky.find_bright:
                scatter[:, span] = block[:, [accumulator.SCATTER, accumulator.FREEDOM]].T
            del block
            sums.resize((start, accumulator.COLUMNS), refcheck=False)
        assert covariance is not None
        self.covariance, self.solved = covariance, covariance.solved
        self.cut_rows, self.cut_weights = map(np.concatenate, zip(*cut[::-1], strict=True))
        """This rank's pixels whose M cannot be had from its inverse, and M's upper triangle."""
        self.bright = np.empty(0, np.int64)
        if sky.find_bright:
            mine = self.space.owned & self.solved
            squares, freedom = scatter[:, mine]
            self.bright = bright_pixels(
                self.space.pixels[mine],
                squares,
                freedom,
                sky.bright_share,
                sky.around,
                context.comm,
            )
        self.invalid = int(context.comm.total(sum(part.invalid for part in accumulators)))
        self.off_map = int(context.comm.total(sum(part.off_map for part in accumulators)))

    def _take(self, sums: Array, subpixel: Array, span: slice, solved: Array) -> None:
        stokes = self.data.shape[1] - subpixel.shape[1]
        self.hits[span] = sums[:, accumulator.HITS]
        self.data[span, :stokes] = sums[:, accumulator.DATA : accumulator.DATA + stokes]
        self.data[span, stokes:] = subpixel[:, :, -1]
        ii, qq, uu = (sums[:, column] for column in accumulator.DIAGONAL)
        self.largest = max(self.largest, float((ii + qq + uu).max(initial=0.0)))
        counted = (self.space.owned[span] & solved).astype(np.float64)
        self.total_weight += (counted @ sums)[_SYMMETRIC[:stokes, :stokes]]

    @property
    def weights(self) -> Array:
        """The first element of each solved pixel's M, which for a map with I is II; else 0."""
        root = self.covariance.factor[:, 0]
        return np.divide(1.0, root**2, out=np.zeros_like(root), where=root > 0)

    def weigh(self, term: Array, meanwhile: Callable[[], None] | None = None) -> Array:
        """M^-1 times the sum of all ranks' `term` of a map, in place. Collective."""
        return self.space.reduce(term, self.covariance.apply, meanwhile)

    def bin(self, weighted: Array) -> Array:
        """M^-1 times a reduced map, as a new array."""
        return self.covariance.apply(weighted.copy())


def _triangle(stokes: int) -> Array:
    """The columns of a pixel's sums that hold the upper triangle of M."""
    return _SYMMETRIC[np.triu_indices(stokes)]


def _touched(accumulators: Sequence[Accumulator]) -> Array:
    return functools.reduce(sorted_union, (part.pixels for part in accumulators))


def _summed(
    accumulators: Sequence[Accumulator], rows: Sequence[Array], space: PixelSpace
) -> tuple[Array, Array]:
    """`Accumulator.take_sums`, over all threads and ranks."""
    held = len(space.pixels)
    parts = (part.take_sums(own, held) for part, own in zip(accumulators, rows, strict=True))
    sums, subpixel = next(parts)
    for other_sums, other_subpixel in parts:
        sums += other_sums
        subpixel += other_subpixel
    if columns := subpixel.shape[1] * subpixel.shape[2]:
        space.reduce(subpixel.reshape(held, columns))
    return space.reduce(sums), subpixel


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
    """The data's `pixel_sums` and, if there are `baselines`, the matrices F'WF and G. Collective.

    If bright sources are found, the data are read again without them, and `sky` lists them.
    """

    def __init__(
        self,
        streams: Sequence[Stream],
        sky: MapSpec,
        baselines: BaselineLayout | None,
        context: Context,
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

    @classmethod
    def of_sums(
        cls, sums: PixelSums, streams: Sequence[Stream], sky: MapSpec, context: Context
    ) -> "BinnedData":
        """Without baselines, from `sums` that another pass over the streams has made."""
        data = cls.__new__(cls)
        data.streams, data.sky, data.context = streams, sky, context
        data.pixel_sums, data.space = sums, sums.space
        require_pixels(sums, sky, context)
        sums.rows.clear()
        return data

    def under(self, streams: Sequence[Stream]) -> "BinnedData":
        """The same sums and cells, for these streams with other noise of the same white level."""
        other = copy.copy(self)
        other.streams = streams
        return other

    def _sum(self, baselines: BaselineLayout | None) -> Sequence[Accumulator]:
        (accumulators,) = _read(self.streams, self.sky, [View()], baselines, self.context)
        with self.context.progress.stage("set-up"):
            self.pixel_sums = PixelSums(accumulators, self.sky, self.context)
        self.space = self.pixel_sums.space
        return accumulators

    def _compress(self, accumulators: Sequence[Accumulator], baselines: BaselineLayout) -> None:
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

    def locate(self, block: SampleBlock) -> Located:
        """Look up a block's samples in these maps."""
        pointing, flags = self.sky.locate(block, self.streams[block.stream])
        signal = doubles(block.samples.signal)
        return Located.of(*pointing, signal, flags, self.space.pixels, self.pixel_sums.solved)

    def residuals(
        self, block: SampleBlock, maps: Array, into: Residuals | None = None
    ) -> Residuals:
        """Compare a block's samples with `maps`, `into` arrays of its length or new ones."""
        into = Residuals.empty(len(block.samples.signal)) if into is None else into
        weight = self.streams[block.stream].weight
        into.fill(self.locate(block), weight, maps, self.pixel_sums.covariance)
        return into

    def packed_pointing(self, single: bool = False) -> PackedPointing:
        """Read the data again, and keep P in `single` or double precision. Collective."""
        blocks = shown(read_blocks(self.streams), self.streams, self.context)
        lengths = [stream.chunk.samples for stream in self.streams]
        varying = self.sky.width - ("I" in self.sky.stokes)
        with self.context.progress.stage("pointing"), self.context.comm.together():
            return PackedPointing(((b, self.locate(b)) for b in blocks), lengths, varying, single)

    @functools.cached_property
    def _kept_pointing(self) -> PackedPointing:
        return self.packed_pointing()

    def sums_of(
        self,
        signals: Iterable[Array],
        baselines: BaselineLayout | None = None,
        pointing: PackedPointing | None = None,
    ) -> tuple[Array, Array]:
        """P'Wd and F'Wd of other `signals`, one for each stream. Collective.

        Without a `pointing`, the first call reads it and keeps it.
        """
        pointing = pointing or self._kept_pointing
        maps = np.zeros_like(self.pixel_sums.data)
        sums = np.zeros(0 if baselines is None else baselines.layout.size)
        with self.context.progress.stage("pointing"), np.errstate(invalid="ignore", over="ignore"):
            for s, (stream, signal) in enumerate(zip(self.streams, signals, strict=True)):
                weighted = np.multiply(signal[: stream.chunk.samples], stream.weight, dtype=float)
                weighted[pointing.gaps[s]] = 0.0
                pointing.bin(s, weighted, maps)
                if baselines is not None:
                    baselines.add_sums(s, weighted, sums)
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
    baselines: BaselineLayout | None,
    context: Context,
) -> list[tuple[Accumulator, ...]]:
    """For each view, each thread's accumulator."""
    parts = context.threads.divide([stream.chunk.samples for stream in streams])

    kind = len(sky.stokes), sky.width, baselines is not None, bool(baselines and baselines.linear)

    def work(part: range) -> list[Accumulator]:
        accumulators = [Accumulator(sky.grid.count, *kind) for _ in views]
        blocks = read_blocks(streams, part)
        for block in shown(blocks, streams[: part.stop], context) if part is parts[0] else blocks:
            stream = streams[block.stream]
            pointing, flags = sky.locate(block, stream)
            place = (0, len(flags), 0) if baselines is None else baselines.place(block)
            for view, target in zip(views, accumulators, strict=True):
                if view.span is None or view.span(stream):
                    target.add(pointing, *view.of(block, stream, flags), stream.weight, place)
        for target in accumulators:
            target.finish()
        return accumulators

    with context.progress.stage("pointing"), context.comm.together():
        return list(zip(*context.threads.map(work, parts), strict=True))
