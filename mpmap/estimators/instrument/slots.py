"""Which pieces of which streams share a value of the instrument."""

import math
import operator
from collections.abc import Sequence
from typing import Literal

import numpy as np

from mpmap._core.arrays import Array, boundaries
from mpmap.model.sharing import GroupMean
from mpmap.parallel.communicator import Communicator
from mpmap.tod.streams import Stream

Interval = Literal["run", "observation", "chunk"] | float
"""How long a detector keeps a value: throughout, for one of those, or for so many seconds."""


class Slots:
    """A slot is one detector over one interval. Making it and its sums are collective.

    Arrays have a row for each piece of each stream, so the streams of a slot each hold a copy of
    its values. A chunk that is longer than the interval is cut into equal pieces. A shorter one
    goes whole into the interval that holds its middle.
    """

    def __init__(self, streams: Sequence[Stream], every: Interval, comm: Communicator) -> None:
        self.streams, self.every, self.comm = streams, every, comm
        starts = (stream.chunk.start_time for stream in streams)
        self._start = comm.combine(min(starts, default=math.inf), min)
        counts = [self._pieces(stream) for stream in streams]
        self.edges = [
            np.linspace(0, stream.chunk.samples, count + 1).round().astype(np.int64)
            for stream, count in zip(streams, counts, strict=True)
        ]
        self.bounds = boundaries(counts)
        self._mean = GroupMean(list(map(self.key, streams)), counts, comm)
        self.copies = self._mean.members[:, None]

    def key(self, stream: Stream) -> tuple[str, str]:
        """The stream's interval and detector. Streams with the same key share their values."""
        chunk, every = stream.chunk, self.every
        if every in ("run", "observation"):
            return chunk.observation * (every == "observation"), stream.detector
        if isinstance(every, str) or self._pieces(stream) > 1:
            return f"chunk {chunk.index}", stream.detector
        middle = chunk.start_time + chunk.seconds / 2 - self._start
        return f"interval {middle // every:.0f}", stream.detector

    def rows(self, stream: int) -> slice:
        return slice(*self.bounds[stream : stream + 2].tolist())

    def spread(self, values: Array) -> Array:
        """From a row for each stream to a row for each piece."""
        return np.repeat(values, np.diff(self.bounds), axis=0)

    def pooled(self, values: Array) -> Array:
        """(pieces, k): the sum over the copies in each slot."""
        return np.column_stack([self._mean(column) for column in values.T]) * self.copies

    def total(self, values: Array) -> Array:
        """(k): the sum over all slots, of `values` (pieces, k) whose copies are equal."""
        return self.comm.sum((values / self.copies).sum(axis=0))

    def mean(self, values: Array, among: Array) -> Array:
        """Likewise the mean over the slots `among`, or 0 if there is none."""
        count = self.total(among.astype(np.float64))
        return self.total(np.where(among, values, 0.0)) / np.maximum(count, 0.5)

    def any(self, among: Array) -> Array:
        return self.comm.combine(np.asarray(among.any(axis=0)), operator.or_)

    def _pieces(self, stream: Stream) -> int:
        if isinstance(self.every, str):
            return 1
        return math.ceil(min(stream.chunk.seconds / self.every - 1e-9, stream.chunk.samples)) or 1
