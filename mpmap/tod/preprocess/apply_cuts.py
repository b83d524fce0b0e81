"""The stage that flags the samples that cleaning cuts, and corrects the jumps that it found."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.tod.preprocess.stage import Span, StreamStage
from mpmap.tod.source import Samples
from mpmap.tod.streams import Stream

CAUSES = ("fill value", "repeat", "glitch", "burst", "step")


@dataclass(frozen=True)
class StreamCuts:
    """The cuts and jump corrections of one stream, with samples counted from its start."""

    ranges: Array
    """(n, 3): the start, stop and index in CAUSES of each cut, ascending and without overlaps."""
    jumps: Array
    """(m), ascending: where each new level starts."""
    levels: Array
    """(m + 1): what is subtracted before the first jump, and after each."""

    @classmethod
    def of(
        cls, cuts: Sequence[tuple[int, int, str]], jumps: Sequence[tuple[int, float]], samples: int
    ) -> "StreamCuts":
        """`cuts` may overlap. The longest stretch between `jumps` keeps its level."""
        disjoint, reached = [], 0
        for start, stop, cause in sorted(cuts):
            if stop > reached:
                disjoint.append((max(start, reached), reached := stop, CAUSES.index(cause)))
        places, sizes = np.reshape(sorted(jumps), (-1, 2)).T
        levels = np.append(0.0, np.cumsum(sizes))
        levels -= levels[np.argmax(np.diff(places, prepend=0, append=samples))]
        return cls(np.array(disjoint, np.int64).reshape(-1, 3), places.astype(np.int64), levels)

    def flags(self, start: int, stop: int) -> Array | None:
        starts, stops = self.ranges[:, 0], self.ranges[:, 1]
        among = slice(np.searchsorted(stops, start, "right"), np.searchsorted(starts, stop))
        if not len(ends := np.clip(self.ranges[among, :2], start, stop).ravel()):
            return None
        return np.repeat(
            np.arange(len(ends) + 1) % 2 == 1, np.diff(ends, prepend=start, append=stop)
        )

    def level(self, samples: Array) -> Array:
        return self.levels[np.searchsorted(self.jumps, samples, "right")]


class ApplyCuts(StreamStage[StreamCuts]):
    def apply(self, row: int, span: Span, parts: Sequence[Samples]) -> Samples:
        samples, cuts = parts[0], self.findings[row]
        start, stop = span[0] - self.first, span[1] - self.first
        if (flags := cuts.flags(start, stop)) is not None:
            samples = samples.flagged(flags)
        if len(cuts.jumps):
            signal = doubles(samples.signal) - cuts.level(np.arange(start, stop))
            samples = replace(samples, signal=signal)
        return samples


def before_cuts(stream: Stream) -> tuple[Stream, StreamCuts | None]:
    """The stream as it came to cleaning, whatever stages followed, and what was done to it."""
    source = stream.source
    while isinstance(source, StreamStage) and not isinstance(source, ApplyCuts):
        source = source.source
    if not isinstance(source, ApplyCuts):
        return stream, None
    return replace(stream, source=source.source), source.findings[stream.row]
