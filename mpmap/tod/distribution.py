"""Cutting observations into chunks, and distributing their streams over the ranks.

Chunks follow from the data and the options alone, so no result depends on the number of ranks.
"""

import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpmap._core.arrays import Array, joined
from mpmap.errors import InputError
from mpmap.parallel.communicator import Communicator
from mpmap.tod.source import Header
from mpmap.tod.streams import Chunk

MAX_CHUNKS = 10**7
_QUANTILES = 8  # start times that each rank contributes to the splitters of the parallel sort


@dataclass(frozen=True, kw_only=True)
class ChunkSpec:
    """How observations are cut into chunks, with all times in seconds. None sets no limit."""

    longest: float | None = None
    start: float | None = None
    stop: float | None = None


@dataclass(frozen=True)
class Portion:
    """One chunk of some of the detectors of one source."""

    chunk: Chunk
    source: int
    """Its place among the sources of all ranks."""
    detectors: range
    """Positions among the source's selected detectors."""
    home: tuple[int, int] = (0, 0)
    """The number of the file or rank that holds the source, and the source's position in it."""

    @property
    def samples(self) -> int:
        return self.chunk.samples * len(self.detectors)


def cut(
    header: Header, count: int, spec: ChunkSpec, source: int, home: tuple[int, int]
) -> list[Portion]:
    """Every chunk of a source with `count` detectors. The chunks have no index yet."""
    chunks = _chunks(header, spec) if count else ()
    return [Portion(chunk, source, range(count), home) for chunk in chunks]


def in_order(portions: Sequence[Portion], comm: Communicator) -> list[Portion]:
    """Sort the portions of all ranks by time, number their chunks, and return this rank's part.

    This is a sample sort: quantiles of the start times decide which rank sorts which range, so
    portions that start together come to the same rank. Collective.
    """
    times = np.array([portion.chunk.start_time for portion in portions])
    some = np.sort(times)[:: len(times) // _QUANTILES + 1]
    known = np.sort(joined(comm.allgather(some)))
    sorters = np.searchsorted(known[len(known) * np.arange(1, comm.size) // comm.size], times)
    holders: dict[Chunk, list[Portion]] = {}
    for portion in comm.post(zip(sorters.tolist(), portions, strict=True)):
        holders.setdefault(portion.chunk, []).append(portion)
    ordered = sorted(holders, key=lambda c: (c.start_time, len(c.observation), c.observation))
    found = []
    for index, chunk in enumerate(ordered, comm.before(len(ordered), operator.add, 0)):
        numbered = replace(chunk, index=index)
        found += [replace(portion, chunk=numbered) for portion in holders[chunk]]
    return found


def overlaps(portions: Sequence[Portion], comm: Communicator) -> Array:
    """The times at which a portion starts within another. They must be `in_order`. Collective."""
    chunks = [portion.chunk for portion in portions]
    starts = np.array([chunk.start_time for chunk in chunks])
    ends = [chunk.start_time + chunk.seconds - 0.5 / chunk.sample_rate for chunk in chunks]
    reached = comm.before(max(ends, default=-math.inf), max, -math.inf)
    within = starts < np.maximum.accumulate([reached, *ends])[:-1]
    return comm.combine(np.unique(starts[within]), np.union1d)


def _chunks(header: Header, spec: ChunkSpec) -> Iterator[Chunk]:
    for first, length, time in header.runs:
        run = Chunk(0, header.name, first, length, time, header.sample_rate, header.place)
        start = 0 if spec.start is None else run.sample_at(spec.start)
        samples = (run.samples if spec.stop is None else run.sample_at(spec.stop)) - start
        if samples <= 0:
            continue
        longest = samples
        if spec.longest is not None:
            longest = round(min(spec.longest * header.sample_rate, samples))
            if longest < min(2, samples) or samples > longest * MAX_CHUNKS:
                raise InputError(
                    f"{header.origin}: a chunk of {spec.longest:g} s is too short for "
                    f"{samples} samples at {header.sample_rate:g} Hz"
                )
        pieces = -(-samples // longest)
        bounds = [start + samples * piece // pieces for piece in range(pieces + 1)]
        yield from itertools.starmap(run.part, itertools.pairwise(bounds))


def distribute(
    portions: Sequence[Portion], ranks: int, before: int, total: int
) -> Iterator[tuple[int, Portion]]:
    """Each rank's portions: consecutive streams, with nearly equal numbers of samples.

    Many observations are thus split in time and a single one by detector, and as few ranks as
    possible share a chunk. A stream goes to the rank whose share holds its middle sample.
    `total` counts the samples of all ranks, and `before` those that precede these portions.
    """
    for portion in portions:
        samples, count, done = portion.chunk.samples, len(portion.detectors), 0
        while done < count:
            rank = (2 * (before + done * samples) + samples) * ranks // (2 * total)
            reach = 2 * total * (rank + 1) - (2 * before + samples) * ranks
            stop = min(-(-reach // (2 * samples * ranks)), count)
            yield rank, replace(portion, detectors=portion.detectors[done:stop])
            done = stop
        before += samples * count
