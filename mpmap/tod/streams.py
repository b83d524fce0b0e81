"""The unit of data: a stream is one detector over one chunk of time."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.noise.models import DetectorNoise
from mpmap.tod.source import Samples, Source

BLOCK = 1 << 15  # samples read at a time: enough to hide Python, few enough to stay in the cache


@dataclass(frozen=True)
class Chunk:
    """Evenly spaced samples of one observation. Noise is correlated only within a chunk."""

    index: int
    """Its place in time among the chunks of all ranks."""
    observation: str
    first: int
    """Its first sample, counted from the start of the observation."""
    samples: int
    start_time: float
    sample_rate: float
    place: str | None = None
    """As in the observation's header."""

    @property
    def seconds(self) -> float:
        return self.samples / self.sample_rate

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.samples)

    def times(self, span: slice) -> Array:
        """The times in seconds of the samples of `span`, which counts from the chunk's start."""
        return self.start_time + np.arange(span.start, span.stop) / self.sample_rate

    def sample_at(self, time: float) -> int:
        """How many of the chunk's samples come before `time`."""
        # The allowance is for times that were rounded as seconds since 1970.
        position = np.ceil((time - self.start_time) * self.sample_rate - 1e-3)
        return int(min(max(position, 0), self.samples))

    def overlap(self, other: "Chunk") -> float:
        """The seconds that both cover; negative if they lie apart."""
        stop = min(self.start_time + self.seconds, other.start_time + other.seconds)
        return stop - max(self.start_time, other.start_time)

    def part(self, start: int, stop: int) -> "Chunk":
        time = self.start_time + start / self.sample_rate
        return replace(self, first=self.first + start, samples=stop - start, start_time=time)


@dataclass(frozen=True)
class Stream:
    source: Source
    row: int
    chunk: Chunk
    noise: DetectorNoise | None

    @property
    def detector(self) -> str:
        # Names are hashed, and numpy's strings would not hash as Python's do.
        return str(self.source.header.detectors[self.row])

    @property
    def model(self) -> DetectorNoise:
        """`noise`, for code that runs after every stream has been given a model."""
        assert self.noise is not None
        return self.noise

    @property
    def weight(self) -> float:
        """The inverse of a sample's white variance."""
        return self.model.sigma**-2


@dataclass(frozen=True)
class SampleBlock:
    """Some consecutive samples of a stream."""

    stream: int
    """Its position in the list of streams."""
    start: int
    """Counted from the start of the stream."""
    samples: Samples

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + len(self.samples.signal))

    @property
    def flags(self) -> Array:
        flags = self.samples.flags
        if flags is None:
            return np.zeros(len(self.samples.signal), bool)
        return np.ascontiguousarray(flags)


NoiseTimestream = Callable[[SampleBlock], Array]
"""What an estimator takes out of a block's samples before it bins them."""


def by_source(
    streams: Sequence[Stream], chosen: Iterable[int] | None = None
) -> Iterator[tuple[Source, Chunk, list[int]]]:
    """Group consecutive positions `chosen`, or all, whose streams can be read in one call."""
    positions = range(len(streams)) if chosen is None else chosen
    for _, group in itertools.groupby(
        positions, lambda i: (id(streams[i].source), streams[i].chunk)
    ):
        members = list(group)
        yield streams[members[0]].source, streams[members[0]].chunk, members


def read_blocks(
    streams: Sequence[Stream], chosen: Iterable[int] | None = None, few: int | None = None
) -> Iterator[SampleBlock]:
    """The samples of the streams at the positions `chosen`, or of all, a block at a time.

    Detectors of the same file and chunk alternate block by block, so that shared fields such as
    the boresight are read once. With `few`, a long stream gives only about so many blocks, evenly
    spread.
    """
    for source, chunk, members in by_source(streams, chosen):
        starts = range(0, chunk.samples, BLOCK)
        starts = starts[:: max(len(starts) // few, 1) if few else 1]
        spans = [(chunk.first + s, chunk.first + min(s + BLOCK, chunk.samples)) for s in starts]
        read = source.read([streams[i].row for i in members], spans)
        for (start, member), samples in zip(itertools.product(starts, members), read, strict=True):
            yield SampleBlock(member, start, samples)


def middles(streams: Sequence[Stream], rows: Sequence[int], length: int) -> Iterator[SampleBlock]:
    """The middle `length` samples of each of the streams at the positions `rows`."""
    for source, chunk, members in by_source(streams, rows):
        start = max((chunk.samples - length) // 2, 0)
        span = chunk.first + start, chunk.first + min(start + length, chunk.samples)
        read = source.read([streams[s].row for s in members], [span])
        for s, samples in zip(members, read, strict=True):
            yield SampleBlock(s, start, samples)


def by_chunk(streams: Sequence[Stream]) -> list[range]:
    """The positions of each chunk's streams, which always lie together."""
    groups, start = [], 0
    for _, members in itertools.groupby(streams, lambda stream: stream.chunk.index):
        groups.append(range(start, start := start + len(list(members))))
    return groups


def chunk_rows(streams: Sequence[Stream]) -> dict[int, range]:
    """`by_chunk`, under the index of each chunk."""
    return {streams[rows[0]].chunk.index: rows for rows in by_chunk(streams)}


def names_of(streams: Sequence[Stream]) -> list[tuple[int, str]]:
    """What identifies each stream on any number of ranks: its chunk's index and its detector."""
    return [(stream.chunk.index, stream.detector) for stream in streams]
