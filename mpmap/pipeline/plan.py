"""The forecast of a run's layout, memory and time, for `info`, `map --dry-run` and `submit`.

A rehearsal on a small part of the data gives the time for each sample, and the memory that does
not grow with the data. `memory.py` gives the rest.
"""

import functools
import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array, joined
from mpmap._core.storage import budget
from mpmap.errors import InputError
from mpmap.io.readers.options import ReadOptions
from mpmap.options import DataOptions, OutputOptions
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline import memory
from mpmap.pipeline.limits import limit_of
from mpmap.pipeline.loading import Request, load
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.rehearsal import Rehearsal, rehearse
from mpmap.pipeline.writing import check_space
from mpmap.pixels.protocol import Pixelisation
from mpmap.tod import distribution
from mpmap.tod.streams import BLOCK, Stream, by_chunk, read_blocks

_RANKS_SHOWN = 8
_LOADING_SECONDS = 1.0  # for a rank to load its kernels from the cache
_SECONDS_A_PIXEL = 1e-7  # to write the five files of a full-sky IQU map
_PROBED = 1 << 23  # samples of pointing, from which a rank's pixels are estimated
_UNSEEN = 0.1  # if a larger share of the patches is crossed only once, many were missed


@dataclass(frozen=True)
class Cost:
    """The forecast memory and time of a run on some number of ranks."""

    ranks: int
    memory: float
    """The peak of the busiest rank in bytes, if nothing limits it."""
    seconds: float
    """That rank's time, without waiting for disks or for other ranks."""

    @property
    def core_hours(self) -> float:
        return self.ranks * self.seconds / 3600


class Plan:
    """The forecast of a run. One process makes it alone, and writes nothing."""

    def __init__(
        self,
        data: DataOptions,
        options: MapOptions,
        reading: ReadOptions,
        output: OutputOptions | None = None,
    ) -> None:
        request = Request.of(data, options, reading, comm := Communicator())
        self._request, self._start = request, time.process_time() + _LOADING_SECONDS
        self._loaded = load(request, comm)
        self.dataset = dataset = self._loaded.dataset
        self._limit = limit_of(options, comm)
        if output is not None:
            check_space(options, dataset, output, comm)
        self._written = 0 if output and output.partial else math.prod(dataset.grid.shape)

    @functools.cached_property
    def rehearsal(self) -> Rehearsal:
        return rehearse(self._request, self._loaded)

    def shares(self, ranks: int) -> dict[int, list[Stream]]:
        """The streams of each rank that has any."""
        streams, held = self.dataset.streams, defaultdict[int, list[Stream]](list)
        portions = [distribution.Portion(streams[r[0]].chunk, 0, r) for r in by_chunk(streams)]
        for rank, portion in distribution.distribute(portions, ranks, 0, self.dataset.samples):
            held[rank] += [streams[s] for s in portion.detectors]
        return held

    def cost(self, ranks: int) -> Cost:
        tried, busiest = self.rehearsal, max(self.shares(ranks).values(), key=_samples)
        pixels, samples_a_pixel = _coverage(busiest, self.dataset.grid)

        def needed(streams: Sequence[Stream], pixels: float) -> float:
            chunks = [stream.chunk for stream in streams]
            data = memory.bytes_needed(chunks, tried.chosen, samples_a_pixel, tried.width)
            return data + pixels * memory.BYTES_A_PIXEL * tried.width / 3

        rehearsed = needed(tried.streams, tried.pixels)
        more = needed(busiest, pixels) - rehearsed
        # The count adds up arrays that are never all held at once, and large rehearsals show that.
        earlier = tried.earlier or tried
        if (counted := rehearsed - needed(earlier.streams, earlier.pixels)) > tried.idle:
            more *= min((tried.peak - earlier.peak) / counted, 1.0)
        seconds = tried.seconds + tried.slope * (_samples(busiest) - tried.samples)
        seconds += self._start + _SECONDS_A_PIXEL * self._written / ranks
        return Cost(ranks, max(tried.peak + more, tried.idle), seconds)

    def lines(self, ranks: int) -> Iterator[str]:
        dataset, held = self.dataset, self.shares(ranks)
        chunks = {rank: {stream.chunk for stream in own} for rank, own in held.items()}
        sharing = Counter(chunk for own in chunks.values() for chunk in own)
        yield (
            f"{len(dataset.origins):,} files, {len(dataset.chunks):,} chunks, "
            f"{len(dataset.streams):,} streams, {dataset.samples:,} samples"
        )
        yield (
            f"{ranks:,} ranks, of which {ranks - len(held):,} have no stream; "
            f"up to {max(sharing.values())} share a chunk"
        )
        yield f"{'rank':>6} {'chunks':>8} {'streams':>9} {'samples':>16} {'share':>7}"
        busiest = max(held, key=lambda rank: _samples(held[rank]))
        for rank in sorted({*range(min(ranks, _RANKS_SHOWN)), busiest}):
            own = held.get(rank, [])
            row = f"{rank:6} {len(chunks.get(rank, ())):8,} {len(own):9,} {_samples(own):16,}"
            yield f"{row} {_samples(own) / dataset.samples:7.1%}"
        try:
            cost, tried = self.cost(ranks), self.rehearsal
        except InputError as error:
            yield f"memory per rank and time: unknown, since a rehearsal has failed: {error}"
            return
        noise = "learned" if tried.learns else "given"
        yield f"rehearsed on {tried.samples:,} samples: {tried.why}, noise {noise}"
        yield f"memory per rank: about {cost.memory / 1e9:.3g} GB"
        if self._limit.is_given and (rest := cost.memory - budget.ARRAYS * self._limit.size) > 0:
            yield f"  of which about {rest / 1e9:.2g} GB would go to scratch, under {self._limit}"
        yield f"time: about {cost.seconds:,.0f} s, which is {cost.core_hours:.3g} core-hours"


def _samples(streams: Sequence[Stream]) -> int:
    return sum(stream.chunk.samples for stream in streams)


def _coverage(streams: Sequence[Stream], grid: Pixelisation) -> tuple[float, float]:
    """How many pixels the streams hit, and how many samples in a row stay in one.

    Only some streams are read. They miss pixels, but not the patches that hold several, so the area
    is measured in the smallest patches that are nearly all crossed more than once.
    """
    total = _samples(streams)
    count = min(max(_PROBED * len(streams) // total, 4), len(streams))
    chosen = sorted(np.random.default_rng(0).permutation(len(streams))[:count].tolist())
    crossings, read = [], 0
    for block in read_blocks(streams, chosen, few=_PROBED // (count * BLOCK) + 1):
        pixels = block.samples.pointing.project(grid)[0]
        crossings.append(_without_repeats(pixels[(pixels >= 0) & ~block.flags]))
        read += len(pixels)
    pixels = joined(crossings, np.int64)
    samples_a_pixel = read / max(len(pixels), 1)
    for halvings in range(0, 14, 2):
        visits = np.unique(_without_repeats(grid.coarsen(pixels, halvings)), return_counts=True)[1]
        if read == total or np.sum(visits == 1) <= _UNSEEN * len(visits):
            break
    return min(len(visits) << halvings, total / samples_a_pixel, grid.count), samples_a_pixel


def _without_repeats(pixels: Array) -> Array:
    return pixels[np.diff(pixels, prepend=-1) != 0]
