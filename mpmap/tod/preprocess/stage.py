"""A stage is a Source made of another. Stages chain, and change each block as it is read."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.pixels.protocol import Pixelisation
from mpmap.pointing.representations import Pointing, x_axis
from mpmap.tod.source import Header, Samples, Source
from mpmap.tod.streams import Stream

T = TypeVar("T")
Span = tuple[int, int]


@dataclass(frozen=True)
class PickedPointing:
    """The pointing of the samples at `index`."""

    pointing: Pointing
    index: Array | slice

    def project(self, grid: Pixelisation) -> tuple[Array, Array]:
        pixels, weights = self.pointing.project(grid)
        return np.ascontiguousarray(pixels[self.index]), doubles(weights[self.index])

    def directions(self, frame: str | None) -> Array:
        return doubles(self.pointing.directions(frame)[:, self.index])

    def x_axis(self) -> Array | None:
        return None if (axis := x_axis(self.pointing)) is None else axis[:, self.index]


def picked(samples: Samples, index: Array | slice) -> Samples:
    """The samples at `index`, with their pointing, flags, angles and auxiliary streams."""
    arrays = {k: v[index] for k, v in vars(samples).items() if isinstance(v, np.ndarray)}
    aux = {name: values[index] for name, values in samples.aux.items()}
    return replace(samples, pointing=PickedPointing(samples.pointing, index), aux=aux, **arrays)


def probes(samples: int, count: int, length: int) -> list[Span]:
    """Up to `count` spans of at most `length`, spread evenly over one or more `samples`."""
    stride = -(-samples // count)
    return [(at, min(at + min(stride, length), samples)) for at in range(0, samples, stride)]


def first_pointed(source: Source, spans: Sequence[Span]) -> list[Samples]:
    """The `spans` of the first detector that has any pointing in them, or nothing if none has."""
    for row in range(len(source.header.detectors)):
        read = list(source.read([row], spans))
        if any(np.isfinite(samples.pointing.directions(None)).any() for samples in read):
            return read
    return []


class Stage:
    """The base class, which changes nothing. A subclass overrides methods, and may set `header`.

    `linear` holds the linear operation on the signal. Simulated signals and noise pass through it
    too. `apply` holds all that concerns only the real data: flags, pointing, auxiliary streams and
    subtracted offsets.
    """

    margin = 0
    """How many samples beyond each end of a span it needs, as far as the source has them."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.header: Header = source.header

    def members(self, row: int) -> Sequence[int]:
        """The rows of the source of which `row` is made."""
        return (row,)

    def needs(self, span: Span) -> Span:
        """The samples of the source of which those of `span` are made."""
        return max(span[0] - self.margin, 0), min(span[1] + self.margin, self.source.header.samples)

    def linear(self, row: int, span: Span, signals: Sequence[Array]) -> Array:
        """The signal over `span`, from that of each of the `members` over `needs(span)`."""
        return signals[0][self.inner(span)]

    def apply(self, row: int, span: Span, parts: Sequence[Samples]) -> Samples:
        """The Samples over `span`. By default `linear` gives the signal and `parts[0]` the rest."""
        samples = picked(parts[0], self.inner(span)) if self.margin else parts[0]
        return replace(samples, signal=self.linear(row, span, [part.signal for part in parts]))

    def positions(self, samples: Array) -> Array:
        """Where in the source each of `samples` lies; -1 for one that this stage has made up."""
        return samples

    def inner(self, span: Span) -> slice:
        """Where `span` lies within `needs(span)`."""
        first = self.needs(span)[0]
        return slice(span[0] - first, span[1] - first)

    def read(self, rows: Sequence[int], spans: Sequence[Span]) -> Iterator[Samples]:
        members = [self.members(row) for row in rows]
        wanted = [member for group in members for member in group]
        parts = self.source.read(wanted, [self.needs(span) for span in spans])
        for span in spans:
            for row, group in zip(rows, members, strict=True):
                yield self.apply(row, span, [next(parts) for _ in group])
        next(parts, None)  # lets the source close its file


class StreamStage(Stage, Generic[T]):
    """A stage that holds a fitted value, such as a gain, for each stream of one source and chunk.

    `findings` holds the values by row, and `first` is the chunk's first sample in the source.

        class Calibrated(StreamStage[float]):
            def linear(self, row, span, signals):
                return signals[0] / self.findings[row]

        streams = Calibrated.wrap(streams, gains)
    """

    def __init__(self, source: Source, findings: Mapping[int, T], first: int) -> None:
        super().__init__(source)
        self.findings, self.first = findings, first

    @classmethod
    def wrap(cls, streams: Sequence[Stream], findings: Sequence[T]) -> list[Stream]:
        """`streams` behind this stage, with a finding each. Their noise models stay as they are."""
        stages: dict[tuple[int, int], tuple[StreamStage[T], dict[int, T]]] = {}
        wrapped = []
        for stream, finding in zip(streams, findings, strict=True):
            # Streams of one source and chunk must share one stage, or `read_blocks` would read
            # their boresight once for each.
            if (key := (id(stream.source), stream.chunk.index)) not in stages:
                found: dict[int, T] = {}
                stages[key] = cls(stream.source, found, stream.chunk.first), found
            stage, found = stages[key]
            found[stream.row] = finding
            wrapped.append(replace(stream, source=stage))
        return wrapped


def underlying(stream: Stream) -> tuple[Source, list[int]]:
    """The source at the start of a stream's chain, and the rows of it that the stream uses."""
    source, rows = stream.source, [stream.row]
    while isinstance(source, Stage):
        rows = [member for row in rows for member in source.members(row)]
        source = source.source
    return source, rows


def source_samples(stream: Stream) -> Array:
    """For each sample of a stream, its number in the file or array; -1 where a gap is bridged."""
    source, samples = stream.source, np.arange(stream.chunk.span.start, stream.chunk.span.stop)
    while isinstance(source, Stage):
        samples = np.where(samples < 0, -1, source.positions(np.maximum(samples, 0)))
        source = source.source
    return samples


def source_runs(stream: Stream) -> Array:
    """`source_samples`, run-length encoded as (runs, 4).

    A row holds a run's first sample in the stream, its first sample in the file, its length, and
    its stride in the file.
    """
    source, chunk = stream.source, stream.chunk
    while isinstance(source, Stage) and type(source).positions is Stage.positions:
        source = source.source
    if not isinstance(source, Stage):
        return np.array([[0, chunk.first, chunk.samples, 1]])
    numbers = source_samples(stream)
    here = np.flatnonzero(numbers >= 0)
    steps, adjacent = np.diff(numbers[here]), np.diff(here) == 1
    step = int(np.median(steps[adjacent])) if adjacent.any() else 1
    starts = np.flatnonzero(np.append(True, ~adjacent | (steps != step))[: len(here)])
    counts = np.diff(starts, append=len(here))
    return np.column_stack(
        [here[starts], numbers[here[starts]], counts, np.full_like(counts, step)]
    )


def through_stages(streams: Sequence[Stream], signal_of: Callable[[Source], Any]) -> list[Array]:
    """Each stream's samples, had its underlying source held another signal. Not collective.

    `signal_of(source)` is called once for each source that starts a chain. It returns (D, N) in the
    unit of that source's header, or anything else that gives (N) for each row that is used. Only
    the stages' linear parts act: the real data's gains apply, and their steps are not subtracted.
    The results may be views, and may hold anything where the stream is flagged.

        given = {id(s): further_signal(s.header, signals[i]) for i, s in dataset.sources.items()}
        mapper.solve(through_stages(mapper.streams, lambda source: given[id(source)]))
    """
    signals: dict[int, Any] = {}

    def carry(source: Source, row: int, span: Span) -> Array:
        if isinstance(source, Stage):
            needed = source.needs(span)
            parts = [carry(source.source, member, needed) for member in source.members(row)]
            return source.linear(row, span, parts)
        if id(source) not in signals:
            signals[id(source)] = signal_of(source)
        samples: Array = signals[id(source)][row][span[0] : span[1]]
        return samples

    return [carry(s.source, s.row, (s.chunk.span.start, s.chunk.span.stop)) for s in streams]
