"""The matrix F of offsets: where each stream's baselines lie."""

from collections.abc import Sequence

import numpy as np

from mpmap._core.arrays import Array, boundaries
from mpmap.binning.products import Rows
from mpmap.noise.fourier import fast_length
from mpmap.noise.sampling import AtBaselines, AtKnots, Segments
from mpmap.options import MapOptions
from mpmap.tod.streams import SampleBlock, Stream, chunk_rows

PAD_ABOVE = 1024


def padded(length: int, options: MapOptions, above: int = PAD_ABOVE) -> int:
    """The length at which a stream's noise is transformed.

    A large prime factor makes a transform up to ten times slower. So a long open stream is
    extended by a few unknowns that have no data, which only moves its boundary further away.
    """
    wanted = options.prior != "none" and options.boundary == "open" and length > above
    return fast_length(length) if wanted else length


def baseline_length(options: MapOptions, rate: float, samples: int) -> int:
    """In a stream of so many `samples`."""
    return max(round(min(options.seconds * rate, samples)), 1)


class Baselines:
    """Offsets of `lengths[s]` samples from the start of stream s; its last one may be shorter.

    If they are `linear`, an offset is the value at a baseline's start, straight lines join them,
    and a stream has one more. `samples` are the streams' lengths, if they have been extended.
    """

    def __init__(
        self, streams: Sequence[Stream], options: MapOptions, samples: Sequence[int] | None = None
    ) -> None:
        self.streams = streams
        chunks = [stream.chunk for stream in streams]
        samples = [chunk.samples for chunk in chunks] if samples is None else samples
        self.lengths = [
            baseline_length(options, chunk.sample_rate, n)
            for chunk, n in zip(chunks, samples, strict=True)
        ]
        self.linear = options.basis == "linear"
        self.counts = [
            -(-n // length) + self.linear for n, length in zip(samples, self.lengths, strict=True)
        ]
        sizes = {count: padded(count, options) for count in set(self.counts)}
        sampling = AtKnots if self.linear else AtBaselines
        self.samplings = [
            sampling(c.sample_rate, n) for c, n in zip(chunks, self.lengths, strict=True)
        ]
        self.layout = Segments(
            [stream.model for stream in streams],
            chunk_rows(streams),
            boundaries(sizes[count] for count in self.counts),
            self.samplings,
            options.boundary == "periodic",
        )

    @property
    def covered(self) -> list[int]:
        """The samples that each stream's offsets span, with their padding."""
        sizes = enumerate(self.lengths)
        return [(self.layout.length(s) - self.linear) * length for s, length in sizes]

    def place(self, block: SampleBlock) -> tuple[int, int, int]:
        """The offset of a block's first sample, the samples left in it, and a baseline's length."""
        length = self.lengths[block.stream]
        baseline, used = divmod(block.start, length)
        return int(self.layout.bounds[block.stream]) + baseline, length - used, length

    def rows(self, stream: int, samples: Array) -> Rows:
        """Those of F for some samples, which count from the start of the stream."""
        length, last = self.lengths[stream], self.counts[stream] - 1 - self.linear
        baseline = np.minimum(samples // length, last)
        first = (self.layout.bounds[stream] + baseline).astype(np.uint32)
        if not self.linear:
            return Rows(first, np.ones((len(samples), 1)))
        later = np.minimum(samples / length - baseline, 1.0)  # level beyond the last knot
        return Rows(first, np.stack([1 - later, later], axis=1))

    def values(self, offsets: Array, stream: int, span: slice) -> Array:
        """F offsets, over a span of one stream's samples."""
        length = self.lengths[stream]
        first, skipped = divmod(span.start, length)
        count = span.stop - span.start
        if length > count:
            return self.rows(stream, np.arange(span.start, span.stop)).times(offsets)
        own = offsets[self.layout.bounds[stream] + first :][
            : -(-(skipped + count) // length) + self.linear
        ]
        if self.linear:
            later = np.arange(length) / length
            whole = (np.outer(own[:-1], 1 - later) + np.outer(own[1:], later)).ravel()
        else:
            whole = np.repeat(own, length)
        return whole[skipped : skipped + count]

    def spread(self, values: Sequence[float] | Array) -> Array:
        """A vector of offsets, from one value for each stream."""
        return np.repeat(np.asarray(values, dtype=np.float64), np.diff(self.layout.bounds))

    def totals(self, offsets: Array) -> Array:
        """The sum over each stream."""
        return np.add.reduceat(offsets, self.layout.bounds[:-1])
