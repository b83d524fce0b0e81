"""Streams with their faults flagged and their steps taken out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.tod.preprocess.stage import Span, StreamStage
from mpmap.tod.source import Samples
from mpmap.tod.streams import Stream

CAUSES = ("fill value", "repeat", "glitch", "burst", "step")


@dataclass(frozen=True)
class Repairs:
    """Of one stream, with samples counted from its start."""

    cuts: Array
    """(n, 3): the start, the stop and the place in CAUSES of ascending stretches that lie apart."""
    steps: Array
    """(m), ascending: where each new level starts."""
    levels: Array
    """(m + 1): what is subtracted before the first step, and after each."""

    @classmethod
    def of(
        cls, cuts: Sequence[tuple[int, int, str]], steps: Sequence[tuple[int, float]], samples: int
    ) -> "Repairs":
        """`cuts` may overlap. The stretch between `steps` that is longest keeps its level."""
        apart, reached = [], 0
        for start, stop, cause in sorted(cuts):
            if stop > reached:
                apart.append((max(start, reached), reached := stop, CAUSES.index(cause)))
        places, sizes = np.reshape(sorted(steps), (-1, 2)).T
        levels = np.append(0.0, np.cumsum(sizes))
        levels -= levels[np.argmax(np.diff(places, prepend=0, append=samples))]
        return cls(np.array(apart, np.int64).reshape(-1, 3), places.astype(np.int64), levels)

    def flags(self, start: int, stop: int) -> Array | None:
        starts, stops = self.cuts[:, 0], self.cuts[:, 1]
        among = slice(np.searchsorted(stops, start, "right"), np.searchsorted(starts, stop))
        if not len(ends := np.clip(self.cuts[among, :2], start, stop).ravel()):
            return None
        return np.repeat(
            np.arange(len(ends) + 1) % 2 == 1, np.diff(ends, prepend=start, append=stop)
        )

    def level(self, samples: Array) -> Array:
        return self.levels[np.searchsorted(self.steps, samples, "right")]


class Mended(StreamStage[Repairs]):
    def apply(self, row: int, span: Span, parts: Sequence[Samples]) -> Samples:
        samples, repairs = parts[0], self.findings[row]
        start, stop = span[0] - self.first, span[1] - self.first
        if (flags := repairs.flags(start, stop)) is not None:
            samples = replace(
                samples, flags=flags if samples.flags is None else flags | samples.flags
            )
        if len(repairs.steps):
            signal = doubles(samples.signal) - repairs.level(np.arange(start, stop))
            samples = replace(samples, signal=signal)
        return samples


def before_repairs(stream: Stream) -> tuple[Stream, Repairs | None]:
    """The stream as it came to cleaning, whatever stages followed, and what was done to it."""
    source = stream.source
    while isinstance(source, StreamStage) and not isinstance(source, Mended):
        source = source.source
    if not isinstance(source, Mended):
        return stream, None
    return replace(stream, source=source.source), source.findings[stream.row]
