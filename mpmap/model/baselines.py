"""The block F of offsets, which stands for the correlated noise: one amplitude a baseline."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mpmap._core.arrays import Array, boundaries
from mpmap._core.storage import budget
from mpmap.binning.products import Rows
from mpmap.model.block import Columns, Scope
from mpmap.noise.fourier import fast_length
from mpmap.noise.sampling import AtBaselines, AtKnots, Segments
from mpmap.tod.streams import SampleBlock, Stream, chunk_rows
from mpmap.tod.view import TOD

PAD_ABOVE = 1024  # a shorter transform is quick at any length
BYTES_AN_OFFSET = 150
"""The memory for each offset, in the vectors of the solver and of its preconditioner."""
Prior = Literal["none", "detector", "correlated"]


@dataclass(frozen=True)
class Offsets:
    """The block of baselines of so many `seconds`, from the start of each stream.

    If they are `linear`, an offset is the value at a baseline's start, straight lines join those
    knots, and a stream has one more offset than baselines. Their `prior` is the noise model: each
    detector's, or one with the modes that detectors share. The noise may be `periodic`.
    """

    seconds: float = 1.0
    linear: bool = False
    prior: Prior = "detector"
    periodic: bool = False

    @property
    def name(self) -> str:
        return "offsets"

    @property
    def scope(self) -> Scope:
        return "stream"

    def length(self, rate: float, samples: int) -> int:
        """The samples in a baseline, for a stream of so many `samples`. The last has fewer."""
        return max(round(min(self.seconds * rate, samples)), 1)

    def count(self, rate: float, samples: int) -> int:
        """The number of offsets of such a stream."""
        return -(-samples // self.length(rate, samples)) + self.linear

    def padded(self, length: int, above: int = PAD_ABOVE) -> int:
        """The length at which a stream's noise is transformed.

        A large prime factor makes a transform up to ten times slower. So a long open stream is
        extended by a few unknowns that have no data, which only moves its boundary further away.
        """
        wanted = self.prior != "none" and not self.periodic and length > above
        return fast_length(length) if wanted else length

    def rows(self, samples: Array, length: int, count: int) -> Rows:
        """The rows of F at some `samples` of a stream with `count` offsets, `length` apart."""
        baseline = np.minimum(samples // length, count - 1 - self.linear)
        if not self.linear:
            return Rows(baseline.astype(np.uint32), np.ones((len(samples), 1)))
        later = np.minimum(samples / length - baseline, 1.0)  # level beyond the last knot
        return Rows(baseline.astype(np.uint32), np.stack([1 - later, later], axis=1))

    def columns(self, tod: TOD) -> Columns:
        length, count = (f(tod.sample_rate, len(tod)) for f in (self.length, self.count))
        return Columns(self.rows(np.arange(len(tod)), length, count), self.padded(count))


class Baselines:
    """Where the `offsets` of this rank's streams lie in a vector, and quick products with F.

    `samples` are the streams' lengths, if they have been extended.
    """

    def __init__(
        self, streams: Sequence[Stream], offsets: Offsets, samples: Sequence[int] | None = None
    ) -> None:
        self.streams, self.offsets, self.linear = streams, offsets, offsets.linear
        rates = [stream.chunk.sample_rate for stream in streams]
        samples = [stream.chunk.samples for stream in streams] if samples is None else samples
        self.lengths = list(map(offsets.length, rates, samples))
        self.counts = list(map(offsets.count, rates, samples))
        sizes = {count: offsets.padded(count) for count in set(self.counts)}
        self.samplings = list(map(AtKnots if self.linear else AtBaselines, rates, self.lengths))
        self.layout = Segments(
            [stream.model for stream in streams],
            chunk_rows(streams),
            boundaries(sizes[count] for count in self.counts),
            self.samplings,
            offsets.periodic,
        )
        budget.expect(BYTES_AN_OFFSET * self.layout.size)

    @property
    def covered(self) -> list[int]:
        """The samples that each stream's offsets span, with their padding."""
        sizes = enumerate(self.lengths)
        return [(self.layout.length(s) - self.linear) * length for s, length in sizes]

    @property
    def white_weights(self) -> Array:
        """The weight of an unflagged baseline of each stream."""
        return np.array([stream.weight for stream in self.streams]) * self.lengths

    def place(self, block: SampleBlock) -> tuple[int, int, int]:
        """The offset of a block's first sample, the samples left in it, and a baseline's length."""
        length = self.lengths[block.stream]
        baseline, used = divmod(block.start, length)
        return int(self.layout.bounds[block.stream]) + baseline, length - used, length

    def rows(self, stream: int, samples: Array) -> Rows:
        """The rows of F for some samples, which count from the start of the stream."""
        rows = self.offsets.rows(samples, self.lengths[stream], self.counts[stream])
        return rows.shifted(self.layout.bounds[stream])

    def values(self, offsets: Array, stream: int, span: slice) -> Array:
        """F offsets, over a span of one stream's samples."""
        length = self.lengths[stream]
        first, skipped = divmod(span.start, length)
        count = span.stop - span.start
        if length > count:
            return self.rows(stream, np.arange(span.start, span.stop)).times(offsets)
        needed = -(-(skipped + count) // length) + self.linear
        own = offsets[self.layout.bounds[stream] + first :][:needed]
        if self.linear:
            later = np.arange(length) / length
            whole = (np.outer(own[:-1], 1 - later) + np.outer(own[1:], later)).ravel()
        else:
            whole = np.repeat(own, length)
        return whole[skipped : skipped + count]

    def add_sums(self, stream: int, samples: Array, offsets: Array) -> None:
        """offsets += F' samples, for the whole of one stream."""
        length, own = self.lengths[stream], offsets[self.layout.span(stream)]
        sums = np.add.reduceat(samples, starts := np.arange(0, len(samples), length))
        own[: len(sums)] += sums
        if self.linear:
            later = np.add.reduceat(samples * (np.arange(len(samples)) % length), starts) / length
            own[: len(sums)] -= later
            own[1 : len(sums) + 1] += later

    def spread(self, values: Sequence[float] | Array) -> Array:
        """A vector of offsets, from one value for each stream."""
        return np.repeat(np.asarray(values, dtype=np.float64), np.diff(self.layout.bounds))

    def totals(self, offsets: Array) -> Array:
        """The sum over each stream."""
        return np.add.reduceat(offsets, self.layout.bounds[:-1])
