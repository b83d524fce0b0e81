"""Dividing a data set into parts with independent noise, for null tests."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.parallel.communicator import Communicator
from mpmap.tod.dataset import Dataset
from mpmap.tod.patterns import picks
from mpmap.tod.streams import Stream


@dataclass(frozen=True)
class Part:
    """One part of a split."""

    name: str
    span: Callable[[Stream], range]
    """The samples of a stream that belong to it, counted from the stream's start."""

    def restrict(self, streams: list[Stream]) -> list[Stream]:
        spans = ((stream, self.span(stream)) for stream in streams)
        return [replace(s, chunk=s.chunk.part(span.start, span.stop)) for s, span in spans if span]


def parts(
    dataset: Dataset,
    splits: Sequence[str],
    detector_sets: Sequence[str],
    paired: bool,
    comm: Communicator,
) -> list[Part]:
    """The parts of each of `splits`, named like "halves-1". Collective.

    `detector_sets` are the parts of the split "detectors", each as patterns joined by commas.
    `paired` says that the streams are pair differences.
    """
    found = []
    for split in dict.fromkeys(splits):
        if split == "halves":
            spans = _halves(dataset, comm)
        elif split == "odd-even":
            spans = [_whole(lambda s: s.chunk.index % 2 == 0), _whole(lambda s: s.chunk.index % 2)]
        else:
            spans = [
                _among(names) for names in _detector_sets(dataset, detector_sets, paired, comm)
            ]
        found += [Part(f"{split}-{number}", span) for number, span in enumerate(spans, 1)]
    for part in found:
        if not comm.total(any(part.span(stream) for stream in dataset.streams)):
            raise InputError(
                f"the split's part {part.name} holds no data; it needs more chunks or detectors"
            )
    return found


def _whole(belongs: Callable[[Stream], object]) -> Callable[[Stream], range]:
    return lambda stream: range(stream.chunk.samples if belongs(stream) else 0)


def _among(names: set[str]) -> Callable[[Stream], range]:
    return _whole(lambda stream: stream.detector in names)


def _halves(dataset: Dataset, comm: Communicator) -> list[Callable[[Stream], range]]:
    """Before and after the time by which half of all samples have been taken."""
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
) -> list[set[str]]:
    held = {stream.detector for stream in dataset.streams}
    if given:
        patterns = [[name.strip() for name in text.split(",")] for text in given]
        sets = [
            {s.detector for s in dataset.streams if picks(s.source.header, s.row, group)}
            for group in patterns
        ]
        with comm.together():
            for name in sorted(held):
                if sum(name in names for names in sets) > 1:
                    raise InputError(f"detector {name} is in more than one of detector_sets")
        return sets
    names = sorted(comm.combine(held, operator.or_), key=lambda name: (len(name), name))
    # Neighbours by name are usually an orthogonal pair, which polarisation needs together.
    step = 2 if len(names) > 2 and not paired else 1
    return [{name for i, name in enumerate(names) if i // step % 2 == side} for side in (0, 1)]
