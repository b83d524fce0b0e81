"""The samples, a few streams at a time, for the methods that work at the sample rate.

A gap is a sample that is flagged, lies in a cut pixel, or pads its stream to a fast length. Each
has an unknown of its own, through the matrix E, so the stream stays continuous and what the gap
held has no effect.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from mpmap._core.arrays import Array, boundaries, joined
from mpmap.binning.data import BinnedData
from mpmap.binning.products import Rows
from mpmap.errors import InputError
from mpmap.model.baselines import Baselines, Offsets
from mpmap.noise.fourier import fast_length
from mpmap.noise.sampling import AtSamples, Segments
from mpmap.tod.streams import Chunk, NoiseTimestream, SampleBlock, Stream, chunk_rows, read_blocks

PAD_ABOVE = 1 << 14
_READ_AHEAD = 1 << 21  # samples, so that detectors can share the reading of their pointing


def sample_layout(streams: Sequence[Stream], offsets: Offsets) -> tuple[Segments, Baselines]:
    """The streams end to end, and baselines that cover their padding too."""
    sizes = {chunk: _padded(chunk, offsets) for chunk in {stream.chunk for stream in streams}}
    lengths, covered = ([sizes[stream.chunk][k] for stream in streams] for k in (0, 1))
    samplings = [AtSamples(stream.chunk.sample_rate) for stream in streams]
    models, periodic = [stream.model for stream in streams], offsets.periodic
    layout = Segments(models, chunk_rows(streams), boundaries(lengths), samplings, periodic)
    return layout, Baselines(streams, offsets, covered)


def _padded(chunk: Chunk, offsets: Offsets) -> tuple[int, int]:
    """A stream's length, and how much of it lies between offsets.

    Under a spectrum with peaks, knots precondition well only if their stream ends where it does.
    """
    length = offsets.padded(chunk.samples, PAD_ABOVE)
    step = offsets.length(chunk.sample_rate, chunk.samples)
    is_fast = fast_length(2 * step) == 2 * step < length // 64
    if offsets.linear and not offsets.periodic and length > PAD_ABOVE and is_fast:
        length = step * fast_length(-(-chunk.samples // step) + 1)
        return length, length - step
    return length, length


class Timestreams:
    """P and E, with P in `single` or double precision. Making it reads the data, collectively."""

    def __init__(
        self, binned_data: BinnedData, layout: Segments, baselines: Baselines, single: bool = False
    ) -> None:
        self.layout, self.binned_data = layout, binned_data
        self.pointing = binned_data.packed_pointing(single)
        parts = []
        for s, (stream, gaps) in enumerate(
            zip(binned_data.streams, self.pointing.gaps, strict=True)
        ):
            first, stop = layout.bounds[s : s + 2]
            parts += [first + gaps, np.arange(first + stream.chunk.samples, stop)]
        self.gaps = joined(parts, np.int64)
        """The gaps' ascending positions, counted through all the streams and their padding."""
        self._gap_bounds = np.searchsorted(self.gaps, layout.bounds)
        rows = [baselines.rows(s, self.gaps_of(s)) for s in range(len(layout.models))]
        values = joined(part.values.ravel() for part in rows).reshape(-1, 1 + baselines.linear)
        self._gap_rows = Rows(joined((part.first for part in rows), np.uint32), values)
        self._offsets = baselines.layout.size
        variances = [1 / stream.weight for stream in binned_data.streams]
        self.gap_variance = np.repeat(variances, np.diff(self._gap_bounds))

    def gap_span(self, stream: int, start: int = 0) -> slice:
        return slice(*(start + self._gap_bounds[stream : stream + 2]))

    def gaps_of(self, stream: int) -> Array:
        """The positions of a stream's gaps, counted from its start."""
        return self.gaps[self.gap_span(stream)] - self.layout.bounds[stream]

    def gaps_to_offsets(self, values: Array) -> Array:
        """F' E values."""
        offsets = np.zeros(self._offsets)
        self._gap_rows.add_transposed(values, offsets)
        return offsets

    def offsets_to_gaps(self, offsets: Array) -> Array:
        """E' F offsets."""
        return self._gap_rows.times(offsets)

    def scan(self, stream: int, maps: Array, gaps: Array, samples: Array) -> None:
        """One stream's samples = P maps + E gaps."""
        self.pointing.unbin(stream, maps, samples)
        samples[self.gaps_of(stream)] = gaps[self.gap_span(stream)]

    def add_scanned(self, stream: int, samples: Array, maps: Array, gaps: Array) -> None:
        """The adjoint of `scan`. It adds to `maps`, and fills the stream's `gaps`."""
        self.pointing.bin(stream, samples, maps)
        gaps[self.gap_span(stream)] = samples[self.gaps_of(stream)]

    def binned(self, signals: Iterable[Array]) -> Array:
        """M^-1 P' W d with flat pixels, from a signal for each stream. Collective."""
        data = self.binned_data
        return data.pixel_sums.covariance.of_stokes(data.sums_of(signals, None, self.pointing)[0])

    def as_given(self, signals: Sequence[Array] | None) -> Array:
        """The binned map of the streams' own signals, or of others. Collective."""
        sums = self.binned_data.pixel_sums
        return sums.covariance.of_stokes(sums.data) if signals is None else self.binned(signals)

    def as_timestream(self, samples: Array, means: Sequence[float]) -> NoiseTimestream:
        def noise(block: SampleBlock) -> Array:
            return samples[self.layout.span(block.stream)][block.span] + means[block.stream]

        return noise


class MeanSubtracted:
    """The streams' own signals or others, less their `means` and with lines across their gaps.

    Neither changes a solution. Both keep out of |b| what would only loosen the tolerance.
    """

    def __init__(self, timestreams: Timestreams, signals: Sequence[Array] | None) -> None:
        self._timestreams, self._signals = timestreams, signals
        self.means = [0.0] * len(timestreams.layout.models)
        """Each stream's mean, which is set when `rows` returns that stream."""
        self._held: dict[int, tuple[range, Array]] = {}
        self._failures: list[InputError] = []

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Raise any failure to read only on leaving, so the body may communicate. Collective."""
        yield
        self._held.clear()
        with self._timestreams.binned_data.context.comm.together():
            if self._failures:
                raise self._failures[0]

    def rows(self, streams: range, thread: int = 0) -> Array:
        """Some streams of one chunk, (streams, length). Ask for each once, inside `reading`."""
        held = self._held[thread][0] if thread in self._held else range(0)
        if streams[0] not in held or streams[-1] not in held:
            self._held.pop(thread, None)
            self._held[thread] = self._read(streams)
        held, samples = self._held[thread]
        rows = samples[streams.start - held.start : streams.stop - held.start]
        for s, row in zip(streams, rows, strict=True):
            self.means[s] = _subtract_mean(row, self._timestreams.gaps_of(s))
        return rows

    def whole(self) -> Array:
        """All streams end to end. Collective."""
        layout = self._timestreams.layout
        samples = np.empty(layout.size)
        with self.reading():
            for s in range(len(layout.models)):
                samples[layout.span(s)] = self.rows(range(s, s + 1))
        return samples

    def _read(self, wanted: range) -> tuple[range, Array]:
        layout, streams = self._timestreams.layout, self._timestreams.binned_data.streams
        length = layout.length(wanted.start)
        if self._signals is None:
            last = layout.chunks[streams[wanted.start].chunk.index].stop
            wanted = range(wanted.start, min(wanted.stop + _READ_AHEAD // length, last))
        samples = np.empty((len(wanted), length))
        if self._signals is not None:
            for row, s in zip(samples, wanted, strict=True):
                row[: len(self._signals[s])] = self._signals[s]
            return wanted, samples
        try:
            for block in read_blocks(streams, wanted):
                samples[block.stream - wanted.start, block.span] = block.samples.signal
        except InputError as error:
            self._failures.append(error)
            samples.fill(0.0)
        return wanted, samples


def _subtract_mean(samples: Array, gaps: Array) -> float:
    samples[gaps] = 0.0
    mean = float(samples.sum()) / max(len(samples) - len(gaps), 1)
    samples -= mean
    bridge_gaps(samples, gaps)
    return mean


def bridge_gaps(samples: Array, gaps: Array) -> None:
    """Draw straight lines across the ascending positions `gaps`, unless there is nothing else."""
    if 0 < len(gaps) < len(samples):
        breaks = np.flatnonzero(np.diff(gaps) > 1)
        ends = gaps[np.append(0, breaks + 1)] - 1, gaps[np.append(breaks, -1)] + 1
        edges = np.column_stack(ends).ravel()
        edges = edges[(edges >= 0) & (edges < len(samples))]
        samples[gaps] = np.interp(gaps, edges, samples[edges])
