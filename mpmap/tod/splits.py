"""Dividing a data set into parts with independent noise, for null tests."""

import operator
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.names import split_stem
from mpmap.errors import InputError, suggestion
from mpmap.parallel.communicator import Communicator
from mpmap.tod.dataset import Dataset
from mpmap.tod.directions import Directions, Flagged, Runs
from mpmap.tod.patterns import detector_of, picks
from mpmap.tod.properties import Value, property_names, property_of, spelt
from mpmap.tod.streams import Stream

MOST_PARTS = 4096  # of one split; each is a map in memory and three files


@dataclass(frozen=True)
class Part:
    """One part of a split."""

    name: str
    span: Callable[[Stream], range]
    """The samples of a stream that belong to it, counted from the stream's start."""
    labels: Mapping[str, str] = field(default_factory=dict)
    """What it holds, as in `MapResult.labels`."""
    hidden: Callable[[Stream], Runs] | None = None
    """The samples within `span` that do not belong to it."""

    def restrict(self, streams: list[Stream]) -> list[Stream]:
        if self.hidden is not None:
            streams = Flagged.wrap(streams, list(map(self.hidden, streams)))
        spans = ((stream, self.span(stream)) for stream in streams)
        return [replace(s, chunk=s.chunk.part(span.start, span.stop)) for s, span in spans if span]


@dataclass(frozen=True)
class Split:
    name: str
    parts: Sequence[Part]

    @property
    def has_null(self) -> bool:
        """Whether half the difference of its first two parts is mapped too."""
        return len(self.parts) == 2 or self.name == "detectors"


def splits_of(
    dataset: Dataset,
    names: Sequence[str],
    detector_sets: Sequence[str],
    paired: bool,
    comm: Communicator,
) -> list[Split]:
    """The splits with these `names`, whose parts are named like "halves-1". Collective.

    `detector_sets` are the parts of the split "detectors", each as patterns joined by commas.
    `paired` says that the streams are pair differences.
    """
    found = []
    for name in dict.fromkeys(names):
        if name == "halves":
            parts = [Part(f"{name}-{n}", span) for n, span in enumerate(_halves(dataset, comm), 1)]
        elif name == "odd-even":
            parts = [Part(f"{name}-{rest + 1}", _every_other_chunk(rest)) for rest in (0, 1)]
        elif name == "detectors":
            parts = _detector_sets(dataset, detector_sets, paired, comm)
        elif name == "direction":
            parts = _directions(dataset, comm)
        else:
            parts = _by_property(dataset, name, comm)
        found.append(Split(name, parts))
        for part in () if name.startswith("by:") else parts:
            if not comm.total(any(part.span(stream) for stream in dataset.streams)):
                raise InputError(
                    f"the split's part {part.name} holds no data; it needs more chunks or detectors"
                )
    maps = [part.name for split in found for part in split.parts]
    maps += [f"{split.name}-null" for split in found if split.has_null]
    for stem, count in Counter(map(split_stem, maps)).items():
        if count > 1:
            raise InputError(f"two maps of the splits would both be named {stem}; rename a value")
    return found


def _whole(belongs: Callable[[Stream], object]) -> Callable[[Stream], range]:
    return lambda stream: range(stream.chunk.samples if belongs(stream) else 0)


def _every_other_chunk(rest: int) -> Callable[[Stream], range]:
    return _whole(lambda stream: stream.chunk.index % 2 == rest)


def _halves(dataset: Dataset, comm: Communicator) -> list[Callable[[Stream], range]]:
    """The spans before and after the time by which half of all samples are taken. Collective."""
    table = [(c.start_time, c.seconds, c.sample_rate * n) for c, n in dataset.chunks.items()]
    everyone = comm.collect(table, operator.add)
    middle = comm.on_first(lambda: _middle(*np.array(everyone).T))
    return [
        lambda stream: range(stream.chunk.sample_at(middle)),
        lambda stream: range(stream.chunk.sample_at(middle), stream.chunk.samples),
    ]


def _middle(starts: Array, lengths: Array, rates: Array) -> float:
    times = np.concatenate([starts, starts + lengths])
    order = np.argsort(times)
    flow = np.maximum(np.cumsum(np.concatenate([rates, -rates])[order]), 0)
    taken = np.concatenate([[0], np.cumsum(flow[:-1] * np.diff(times[order]))])
    return float(np.interp(taken[-1] / 2, taken, times[order]))


def _detector_sets(
    dataset: Dataset, given: Sequence[str], paired: bool, comm: Communicator
) -> list[Part]:
    held = {stream.detector for stream in dataset.streams}
    if given:
        groups = [[name.strip() for name in text.split(",")] for text in given]
        tests = [_picked_by(patterns) for patterns in groups]
        with comm.together():
            for stream in dataset.streams:
                if sum(test(stream) for test in tests) > 1:
                    raise InputError(
                        f"detector {stream.detector} is in more than one of detector_sets"
                    )
    else:
        names = sorted(comm.combine(held, operator.or_), key=lambda name: (len(name), name))
        # Neighbours by name are usually an orthogonal pair, which polarisation needs together.
        step = 2 if len(names) > 2 and not paired else 1
        sets = [{name for i, name in enumerate(names) if i // step % 2 == side} for side in (0, 1)]
        tests = [_among(one) for one in sets]
    parts = []
    for number, test in enumerate(tests, 1):
        own = {detector_of(stream.detector) for stream in dataset.streams if test(stream)}
        few = comm.combine(sorted(own)[:2], lambda some, more: sorted({*some, *more})[:2])
        labels = {"detector": few[0]} if len(few) == 1 else {}
        parts.append(Part(f"detectors-{number}", _whole(test), labels))
    return parts


def _picked_by(patterns: Sequence[str]) -> Callable[[Stream], bool]:
    return lambda stream: picks(stream.source.header, stream.row, patterns)


def _among(names: set[str]) -> Callable[[Stream], bool]:
    return lambda stream: stream.detector in names


def _directions(dataset: Dataset, comm: Communicator) -> list[Part]:
    with comm.together():
        directions = Directions(dataset.streams)

    def part(number: int, word: str, hidden: Callable[[Stream], Runs]) -> Part:
        span = _whole(lambda stream: not hidden(stream).is_always)
        if not comm.total(any(map(span, dataset.streams))):
            raise InputError("split 'direction' needs a scan whose azimuth runs both ways")
        return Part(f"direction-{number}", span, {"split": f"azimuth {word}"}, hidden)

    return [part(1, "rising", directions.falling), part(2, "falling", directions.rising)]


def _by_property(dataset: Dataset, split: str, comm: Communicator) -> list[Part]:
    """Split by a property. Text gives a part for each value. Collective.

    Numbers give two parts, with as nearly equal numbers of samples as their values allow.
    """
    column = split.removeprefix("by:")
    samples = _samples_by_value(dataset, column, comm)
    texts = sorted({spelt(value) for value in samples})
    if len(texts) == 1:
        raise InputError(f"split '{split}' needs two values, and all data have {texts[0]}")
    if not any(isinstance(value, str) for value in samples):
        numbers = sorted(map(float, samples))
        below = np.cumsum([samples[number] for number in numbers])
        imbalance = np.abs(2 * below[:-1] - below[-1])
        limit = numbers[np.flatnonzero(imbalance == imbalance.min())[-1]]

        def is_low(stream: Stream) -> bool:
            return float(_value(stream, column)) <= limit

        low, high = ({"split": f"{column} {sign} {spelt(limit)}"} for sign in ("<=", ">"))
        return [
            Part(f"{split}-1", _whole(is_low), low),
            Part(f"{split}-2", _whole(lambda stream: not is_low(stream)), high),
        ]
    if len(texts) > MOST_PARTS:
        raise InputError(f"split '{split}' has {len(texts):,} parts; the limit is {MOST_PARTS:,}")

    def part(text: str) -> Part:
        labels = {"split": f"{column} = {text}"} | ({column: text} if column == "detector" else {})
        return Part(f"{split}-{text}", _whole(lambda s: spelt(_value(s, column)) == text), labels)

    return list(map(part, texts))


def _value(stream: Stream, column: str) -> Value:
    """A stream's property, or "" if unknown. A detector's demodulated streams share its name."""
    value = detector_of(stream.detector) if column == "detector" else property_of(stream, column)
    return "" if value is None else value


def _samples_by_value(dataset: Dataset, column: str, comm: Communicator) -> Counter[Value]:
    samples = Counter[Value]()
    for stream in dataset.streams:
        samples[_value(stream, column)] += stream.chunk.samples
    samples = comm.combine(samples, operator.add)
    with comm.together():
        for stream in (stream for stream in dataset.streams if _value(stream, column) == ""):
            header = stream.source.header
            if len(samples) == 1:
                hint = suggestion(column, property_names(header))
                raise InputError(f"option 'split': the data have no property '{column}'; {hint}")
            raise InputError(
                f"{header.origin}: detector {stream.detector} has no {column} to split by; select "
                f"the detectors '{column}=*'"
            )
    return samples
