"""Cutting observations into chunks, and dealing their streams to ranks.

Chunks follow from the data and the options alone, so no result depends on the number of ranks.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from mpmap.errors import InputError
from mpmap.options import MapOptions
from mpmap.tod.source import Header
from mpmap.tod.streams import Chunk

MAX_CHUNKS = 10**7


@dataclass(frozen=True)
class Portion:
    """One chunk of some of the detectors of one source."""

    chunk: Chunk
    source: int
    detectors: range
    """Positions among the source's selected detectors."""


def cut(headers: Sequence[Header], counts: Sequence[int], options: MapOptions) -> list[Portion]:
    """Every chunk of every source, in order of time. `counts` are their numbers of detectors."""
    holders: dict[Chunk, list[int]] = {}
    for source, header in enumerate(headers):
        for chunk in _chunks(header, options) if counts[source] else ():
            holders.setdefault(chunk, []).append(source)
    in_order = sorted(holders, key=lambda c: (c.start_time, len(c.observation), c.observation))
    return [
        Portion(replace(chunk, index=index), source, range(counts[source]))
        for index, chunk in enumerate(in_order)
        for source in holders[chunk]
    ]


def _chunks(header: Header, options: MapOptions) -> Iterator[Chunk]:
    for first, length, time in header.runs:
        run = Chunk(0, header.name, first, length, time, header.sample_rate, header.place)
        start = 0 if options.start is None else run.sample_at(options.start)
        samples = (run.samples if options.stop is None else run.sample_at(options.stop)) - start
        if samples <= 0:
            continue
        longest = samples
        if options.chunk is not None:
            longest = round(min(options.chunk * header.sample_rate, samples))
            if longest < min(2, samples) or samples > longest * MAX_CHUNKS:
                raise InputError(
                    f"{header.origin}: a chunk of {options.chunk:g} s is too short for "
                    f"{samples} samples at {header.sample_rate:g} Hz"
                )
        pieces = -(-samples // longest)
        bounds = [start + samples * piece // pieces for piece in range(pieces + 1)]
        yield from itertools.starmap(run.part, itertools.pairwise(bounds))


def deal(portions: Sequence[Portion], ranks: int) -> Iterator[tuple[int, Portion]]:
    """Each rank's portions: consecutive streams, with nearly equal numbers of samples.

    Many observations are thus split in time and a single one by detector, and as few ranks as
    possible share a chunk. A stream goes to the rank whose share holds its middle sample.
    """
    total = sum(portion.chunk.samples * len(portion.detectors) for portion in portions)
    before = 0
    for portion in portions:
        samples, count, done = portion.chunk.samples, len(portion.detectors), 0
        while done < count:
            rank = (2 * (before + done * samples) + samples) * ranks // (2 * total)
            reach = 2 * total * (rank + 1) - (2 * before + samples) * ranks
            stop = min(-(-reach // (2 * samples * ranks)), count)
            yield rank, replace(portion, detectors=portion.detectors[done:stop])
            done = stop
        before += samples * count
