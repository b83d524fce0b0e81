"""A choice of samples to bin, such as one part of a split."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.tod.directions import Runs
from mpmap.tod.streams import NoiseTimestream, SampleBlock, Stream


@dataclass(frozen=True)
class View:
    """What to bin: other `signals`, less some `noise`, over a `span` of each stream."""

    signals: Sequence[Array] | None = None
    noise: NoiseTimestream | None = None
    span: Callable[[Stream], range] | None = None
    hidden: Callable[[Stream], Runs] | None = None
    """Further samples to leave out."""

    def of(self, block: SampleBlock, stream: Stream, flags: Array) -> tuple[Array, Array]:
        """The signal to bin and its flags, for one block of a stream."""
        signal = doubles(block.samples.signal)
        if self.signals is not None:
            flags = flags | ~np.isfinite(signal)
            signal = doubles(self.signals[block.stream][block.span])
        if self.span is not None:
            span, sample = self.span(stream), np.arange(block.span.start, block.span.stop)
            flags = flags | (sample < span.start) | (sample >= span.stop)
        if self.hidden is not None:
            flags = flags | self.hidden(stream).at(block.span)
        return signal if self.noise is None else signal - self.noise(block), flags
