"""All the columns F of the linear model other than the sky's, as compressed products.

The amplitudes form one vector: the offsets of all streams, and then each stream's amplitudes of the
other blocks. With G = P'WF and F'WF kept in compressed form, no iteration touches a sample. The
offsets' products come from the fused pass over the data, and those of any other block from
`Product`.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array, boundaries, doubles, joined
from mpmap._core.compiled import Doubles, OutDoubles, kernel
from mpmap.binning.data import BinnedData, shown
from mpmap.binning.products import Product, Rows
from mpmap.errors import InputError
from mpmap.model.baselines import Baselines, Offsets
from mpmap.model.basis import Basis
from mpmap.model.block import Block, Columns, owner
from mpmap.model.drifting import Drifting
from mpmap.model.sharing import GroupMean
from mpmap.model.template import check_size
from mpmap.tod.streams import NoiseTimestream, SampleBlock, chunk_rows
from mpmap.tod.view import TOD, contents, read_streams

_ROUNDING = 1e-13  # of a column's mean: a column that varies by less is constant


@dataclass(frozen=True)
class Blocks:
    """What the data hold besides the sky and white noise."""

    offsets: Offsets
    basis: Basis | None = None
    nuisance: tuple[Block, ...] = ()
    """Blocks whose columns are of order 1, such as ground pickup."""
    fitted: tuple[Block, ...] = ()
    """Blocks in any unit, whose amplitudes are reported with their errors."""
    drifting: Drifting | None = None
    """Says which of the nuisance blocks drifts, if one does."""

    @property
    def templates(self) -> tuple[Block, ...]:
        """The blocks that have no prior."""
        return *self.nuisance, *self.fitted

    @property
    def further(self) -> tuple[Block, ...]:
        """All but the offsets."""
        return self.templates if self.basis is None else (self.basis, *self.templates)

    def columns(self, tod: TOD, any_size: Sequence[Block | None] = ()) -> list[Columns]:
        """Of each `further` block. Some may have `any_size`, and the others' sizes are limited."""
        found = []
        for block in self.further:
            try:
                found.append(columns := block.columns(tod))
                if block not in any_size:
                    check_size(columns.size)
            except InputError as error:
                origin = contents(tod)[0].source.header.origin
                where = f"template '{block.name}', for detector {tod.detector}"
                raise InputError(f"{origin}: {where}: {error}") from None
            if block in self.fitted and columns.size == columns.rows.values.shape[1]:
                _subtract_means(columns.rows.values, ~tod.flags)
        return found


@kernel
def _add_tridiagonal(weights: Doubles, links: Doubles, a: Doubles, out: OutDoubles) -> None:
    """out += A a, where A has the row sums `weights`, and `links` beside its diagonal."""
    for i in range(len(weights)):
        out[i] += weights[i] * a[i]
    for i in range(len(links) - 1):
        flow = links[i] * (a[i + 1] - a[i])
        out[i] += flow
        out[i + 1] -= flow


class LinearModel:
    """Making it is collective, and reads the data again if there is more than offsets."""

    def __init__(self, data: BinnedData, baselines: Baselines, blocks: Blocks) -> None:
        self.data, self.baselines, self.blocks = data, baselines, blocks
        self.start = self.size = baselines.layout.size
        """The number of offsets, and of all amplitudes."""
        self.with_sky: list[Product] = []
        """P'WT, where T stands for the further blocks."""
        self.with_offsets: list[Product] = []
        """F'WT, for the offsets F."""
        self.within: list[Product] = []
        """T'WT within each block."""
        self.between: list[Product] = []
        """T'WT between blocks, on one side of the diagonal."""
        self._edges = np.full((len(data.streams), len(blocks.further) + 1), self.start)
        self._sums, self._shared = np.empty(0), np.empty(0, np.int64)
        self._mean: GroupMean | None = None
        self.units = np.empty(0)
        """From the solver's amplitudes of the further blocks to those of their columns."""
        if blocks.further:
            with data.context.progress.stage("pointing"):
                with data.context.comm.together():
                    self._compress()
                self._share()
                self._rescale()

    def span(self, stream: int, block: Block) -> slice:
        """Where a stream's amplitudes of a further block lie."""
        number = self.blocks.further.index(block)
        return slice(*self._edges[stream, number : number + 2].tolist())

    def positions(self, stream: int, blocks: Sequence[Block]) -> Array:
        spans = (self.span(stream, block) for block in blocks)
        return joined((np.arange(span.start, span.stop) for span in spans), np.int64)

    def spans(self, stream: int) -> list[slice]:
        """Where a stream's offsets lie, and where all its other amplitudes do."""
        return [self.baselines.layout.span(stream), slice(*self._edges[stream, [0, -1]].tolist())]

    def share(self, amplitudes: Array) -> Array:
        """Replace the copies of each shared amplitude by their mean, in place. Collective."""
        if self._mean is not None:
            amplitudes[self._shared] = self._mean(amplitudes[self._shared])
        return amplitudes

    def copies(self) -> Array:
        """For each amplitude, how many streams hold a copy of it."""
        found = np.ones(self.size)
        found[self._shared] = 1.0 if self._mean is None else self._mean.members
        return found

    def to_map(self, amplitudes: Array, maps: Array) -> Array:
        """maps = this rank's term of G amplitudes."""
        self.data.cells.to_map(amplitudes, maps)
        for product in self.with_sky:
            product.add_to(amplitudes, maps.reshape(-1))
        return maps

    def subtract_map(self, maps: Array, amplitudes: Array) -> None:
        """amplitudes -= G' maps."""
        self.data.cells.subtract_map(maps, amplitudes)
        for product in self.with_sky:
            product.add_transposed_to(-maps.reshape(-1), amplitudes)

    def add_gram(self, amplitudes: Array, out: Array) -> None:
        """out += F'WF amplitudes."""
        links = self.data.baseline_links
        links = np.empty(0) if links is None else links
        _add_tridiagonal(self.data.baseline_weights, links, amplitudes, out)
        for product in self.within:
            product.add_to(amplitudes, out)
        for product in (*self.with_offsets, *self.between):
            product.add_to(amplitudes, out)
            product.add_transposed_to(amplitudes, out)

    def sums(self, signals: Sequence[Array] | None = None) -> tuple[Array, Array]:
        """P'Wd and F'Wd, of the streams' own signals or of others. Collective."""
        data = self.data
        if signals is None:
            return data.pixel_sums.data, np.concatenate([data.baseline_data, self._sums])
        maps, offsets = data.sums_of(signals, self.baselines)
        further = np.zeros(self.size - self.start)
        with data.context.progress.stage("pointing"), data.context.comm.together():
            for block, columns in self._read() if self.blocks.further else ():
                signal = np.where(data.locate(block).good, doubles(signals[block.stream]), 0.0)
                self._add_sums(block.stream, signal, columns, further, self.start)
        return maps, np.concatenate([offsets, self.units * further])

    def timestream(self, amplitudes: Array) -> NoiseTimestream:
        """F amplitudes, at the samples of any block of them."""

        def offsets(block: SampleBlock) -> Array:
            return self.baselines.values(amplitudes, block.stream, block.span)

        if not self.blocks.further:
            return offsets
        further = self.timestream_of(amplitudes, self.blocks.further)
        return lambda block: offsets(block) + further(block)

    def timestream_of(self, amplitudes: Array, blocks: Sequence[Block]) -> NoiseTimestream:
        """Likewise, of some of the further `blocks` alone."""
        streams, members = self.data.streams, chunk_rows(self.data.streams)
        numbers = list(map(self.blocks.further.index, blocks))
        values = amplitudes[self.start :] * self.units

        # Columns are functions of whole streams, but the samples come a block at a time.
        @functools.lru_cache(self.data.context.threads.count)
        def of_chunk(index: int) -> dict[int, Array]:
            found = {}
            for block in read_streams(streams, members[index]):
                columns, firsts = self._columns(block), self._edges[block.stream] - self.start
                terms = (columns[k].rows.times(values[firsts[k] :]) for k in numbers)
                found[block.stream] = sum(terms, np.zeros(len(block.samples.signal)))
            return found

        return lambda block: of_chunk(streams[block.stream].chunk.index)[block.stream][block.span]

    def named(self, amplitudes: Array, stream: int) -> dict[str, Array]:
        """A stream's offsets and nuisance amplitudes by name, without any that only pad it."""
        count, basis = self.baselines.counts[stream], self.blocks.basis
        found = {"offsets": amplitudes[self.baselines.layout.span(stream)][:count]}
        if basis is not None:
            found[basis.name] = amplitudes[self.span(stream, basis)][: count * basis.width]
        return found | {b.name: amplitudes[self.span(stream, b)] for b in self.blocks.nuisance}

    def _read(self) -> Iterator[tuple[SampleBlock, list[Columns]]]:
        streams = self.data.streams
        for block in shown(read_streams(streams), streams, self.data.context):
            yield block, self._columns(block)

    def _tod(self, block: SampleBlock) -> TOD:
        return TOD(self.data.streams[block.stream], block.samples, self.data.sky.grid.frame)

    def _columns(self, samples: SampleBlock) -> list[Columns]:
        """Of each further block, for a whole stream."""
        blocks = self.blocks
        any_size = blocks.basis, blocks.drifting.block if blocks.drifting else None
        return blocks.columns(self._tod(samples), any_size)

    def _add_sums(
        self, stream: int, signal: Array, columns: Sequence[Columns], sums: Array, start: int
    ) -> None:
        """Add a stream's T'Wd to `sums`, whose first element is that of the amplitude `start`."""
        weighted = self.data.streams[stream].weight * signal
        for (rows, _), first in zip(columns, self._edges[stream], strict=False):
            rows.add_transposed(weighted, sums[first - start :])

    def _compress(self) -> None:
        sums = []
        for block, columns in self._read():
            s, located, first = block.stream, self.data.locate(block), self.size
            self._edges[s] = first + boundaries(size for _, size in columns)
            self.size = int(self._edges[s, -1])
            sums.append(np.zeros(self.size - first))
            self._add_sums(s, np.where(located.good, located.signal, 0.0), columns, sums[-1], first)
            offsets = self.blocks.offsets.columns(self._tod(block)).rows
            offsets = offsets.shifted(self.baselines.layout.bounds[s])
            further = list(map(Rows.shifted, (rows for rows, _ in columns), self._edges[s]))
            product = functools.partial(
                Product.of, good=located.good, weight=self.data.streams[s].weight
            )
            self.with_sky += [product(located.pointing, rows) for rows in further]
            self.with_offsets += [product(offsets, rows) for rows in further]
            self.within += [product(rows, rows) for rows in further]
            if drifting := self.blocks.drifting:
                weight = self.data.streams[s].weight
                self.within.append(drifting.smoothness(self.span(s, drifting.block), weight))
            self.between += itertools.starmap(product, itertools.combinations(further, 2))
        self._sums = joined(sums)
        for terms in (self.with_sky, self.with_offsets, self.within, self.between):
            terms[:] = Product.merged(terms)

    def _share(self) -> None:
        comm, streams = self.data.context.comm, self.data.streams
        if not (shared := [block for block in self.blocks.further if block.scope != "stream"]):
            return
        items = [(s, block) for s in range(len(streams)) for block in shared]
        keys = [(b.name, *(part or "" for part in owner(b.scope, streams[s]))) for s, b in items]
        positions = [self.positions(s, [block]) for s, block in items]
        sizes = list(map(len, positions))
        agreed = comm.combine(dict(zip(keys, sizes, strict=True)), lambda a, b: a | b)
        with comm.together():
            for (s, block), key, size in zip(items, keys, sizes, strict=True):
                if size != agreed[key]:
                    raise InputError(
                        f"template '{block.name}' has {size} columns for detector "
                        f"{streams[s].detector} of {streams[s].chunk.observation}, but "
                        f"{agreed[key]} for another stream that shares its amplitudes"
                    )
        self._shared, self._mean = joined(positions, np.int64), GroupMean(keys, sizes, comm)

    def _rescale(self) -> None:
        """Give the fitted columns an rms of 1, so that the tolerance means the same in any unit."""
        squares, white, scale = np.zeros(self.size), np.zeros(self.size), np.ones(self.size)
        for product in self.within:
            at = product.rows[:, None] + np.arange(product.blocks.shape[1])
            np.add.at(squares, at, np.einsum("bii->bi", product.blocks))
        for s, stream in enumerate(self.data.streams):
            white[self.positions(s, self.blocks.fitted)] = stream.weight * stream.chunk.samples
        scaled = (self.share(white) > 0) & (self.share(squares) > 0)
        scale[scaled] = np.sqrt(white[scaled] / squares[scaled])
        self.units = scale[self.start :].copy()
        self._sums *= self.units
        for product in self.with_sky if self.blocks.fitted else ():
            product.scale(None, scale)
        for product in self.with_offsets + self.within + self.between if self.blocks.fitted else ():
            product.scale(scale, scale)


def _subtract_means(values: Array, used: Array) -> None:
    """A stream's level is free, so this changes no map and no amplitude but the offsets.

    It keeps a small signal on a large level, such as a thermometer's, from being lost in rounding.
    """
    if used.any():
        means = values.mean(axis=0, where=used[:, None])
        values -= means
        values *= np.abs(values[used]).max(axis=0) > _ROUNDING * np.abs(means)
