"""Which way the azimuth runs at each sample of a data set, for the split by direction."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array, joined
from mpmap.errors import InputError
from mpmap.tod.preprocess.stage import Span, StreamStage
from mpmap.tod.source import Samples
from mpmap.tod.streams import Stream, read_blocks
from mpmap.tod.sweeps import sweep_directions


@dataclass(frozen=True)
class Runs:
    """A boolean for each sample of a chunk, stored as its `first` value and its changes."""

    first: bool
    changes: Array
    """Ascending: the samples at which the value differs from the one before."""

    def at(self, span: slice) -> Array:
        passed = np.searchsorted(self.changes, np.arange(span.start, span.stop), "right")
        return (passed % 2 == 0) == self.first

    @property
    def is_always(self) -> bool:
        return self.first and not len(self.changes)


class Directions:
    """Where the azimuth rises and where it falls, read from one stream of each source and chunk.

    Flags are not used, as they differ between detectors. A wrong azimuth under a flag makes a
    false sweep that ends with it.
    """

    def __init__(self, streams: Sequence[Stream]) -> None:
        self._falling: dict[tuple[str, int], Runs] = {}
        for stream in (stream for stream in streams if _key(stream) not in self._falling):
            if not (header := stream.source.header).has_azimuth:
                raise InputError(
                    f"{header.origin}: it holds no azimuth, which split 'direction' needs"
                )
            azimuths = (block.samples.azimuth for block in read_blocks([stream]))
            falling = sweep_directions(joined(one for one in azimuths if one is not None)) < 0
            self._falling[_key(stream)] = Runs(bool(falling[0]), 1 + np.diff(falling).nonzero()[0])

    def falling(self, stream: Stream) -> Runs:
        return self._falling[_key(stream)]

    def rising(self, stream: Stream) -> Runs:
        falling = self.falling(stream)
        return Runs(not falling.first, falling.changes)


class Flagged(StreamStage[Runs]):
    """Flags the samples of each stream at which its `Runs` are true."""

    def apply(self, row: int, span: Span, parts: Sequence[Samples]) -> Samples:
        within = slice(span[0] - self.first, span[1] - self.first)
        return parts[0].flagged(self.findings[row].at(within))


def _key(stream: Stream) -> tuple[str, int]:
    return stream.source.header.origin, stream.chunk.index
