"""Every sample held in memory, for the methods that apply the noise model at the sample rate.

A gap is a sample that is flagged, lies in a cut pixel, or pads its stream to a fast length. Each
has an unknown of its own, through the matrix E, so the stream stays continuous and what the gap
held has no effect.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array, boundaries, joined
from mpmap.binning.data import BinnedData
from mpmap.binning.products import Rows
from mpmap.errors import InputError
from mpmap.noise.sampling import AtSamples, Segments
from mpmap.options import MapOptions
from mpmap.templates.baselines import Baselines, padded
from mpmap.tod.streams import Block, NoiseTimestream, Stream, chunk_rows

PAD_ABOVE = 1 << 14


def sample_layout(streams: Sequence[Stream], options: MapOptions) -> tuple[Segments, Baselines]:
    """The streams end to end, and baselines that cover their padding too."""
    sizes = {n: padded(n, options, PAD_ABOVE) for n in {s.chunk.samples for s in streams}}
    lengths = [sizes[stream.chunk.samples] for stream in streams]
    samplings = [AtSamples(stream.chunk.sample_rate) for stream in streams]
    models, periodic = [stream.model for stream in streams], options.boundary == "periodic"
    layout = Segments(models, chunk_rows(streams), boundaries(lengths), samplings, periodic)
    return layout, Baselines(streams, options, lengths)


class Levelled(NamedTuple):
    """Signals, ready to be filtered. They may be shared, so nothing here is to be changed."""

    binned: Array
    """Their map, as they were given."""
    means: list[float]
    samples: Array
    """End to end, less their `means`, and with straight lines across the gaps."""


class Timestreams:
    """Making them is collective, and reads the data again."""

    def __init__(self, binned_data: BinnedData, layout: Segments, baselines: Baselines) -> None:
        self.layout, self._binned_data = layout, binned_data
        self.pointing = binned_data.sample_pointing(layout.bounds)
        self.gaps = np.flatnonzero(~self.pointing.good)
        self._gap_bounds = np.searchsorted(self.gaps, layout.bounds)
        within = [self.gaps[self.gap_span(s)] - start for s, start in enumerate(layout.bounds[:-1])]
        rows = [baselines.rows(s, t) for s, t in enumerate(within)]
        values = joined(part.values.ravel() for part in rows).reshape(-1, 1 + baselines.linear)
        self._gap_rows = Rows(joined((part.first for part in rows), np.uint32), values)
        self._offsets = baselines.layout.size
        variances = [1 / stream.weight for stream in binned_data.streams]
        self.gap_variance = np.repeat(variances, np.diff(self._gap_bounds))

    def gap_span(self, stream: int, start: int = 0) -> slice:
        return slice(*(start + self._gap_bounds[stream : stream + 2]))

    def gaps_to_offsets(self, values: Array) -> Array:
        """F' E values."""
        offsets = np.zeros(self._offsets)
        self._gap_rows.add_transposed(values, offsets)
        return offsets

    def offsets_to_gaps(self, offsets: Array) -> Array:
        """E' F offsets."""
        return self._gap_rows.times(offsets)

    def binned(self, samples: Array) -> Array:
        """M^-1 P' W samples, for I, Q and U alone. Collective."""
        binned_data = self._binned_data
        maps = np.zeros_like(binned_data.pixel_sums.data)
        for s, stream in enumerate(binned_data.streams):
            span = self.layout.span(s)
            self.pointing.bin(samples[span], maps, span.start, stream.weight)
        return binned_data.pixel_sums.covariance.of_stokes(binned_data.space.reduce(maps))

    def load(self, signals: Sequence[Array] | None) -> Levelled:
        """The streams' own signals, or others. Collective."""
        if signals is None:
            return self._own
        samples = np.zeros(self.layout.size)
        for start, signal in zip(self.layout.bounds, signals, strict=False):
            samples[start : start + len(signal)] = signal
        samples[self.gaps] = 0.0
        if self._binned_data.context.comm.total(not np.isfinite(samples.sum())):
            raise InputError("a further signal must be finite wherever the first one was")
        return Levelled(self.binned(samples), self._level(samples), samples)

    @cached_property
    def _own(self) -> Levelled:
        pixel_sums, samples = self._binned_data.pixel_sums, self.pointing.signal
        return Levelled(
            pixel_sums.covariance.of_stokes(pixel_sums.data), self._level(samples), samples
        )

    def _level(self, samples: Array) -> list[float]:
        """Subtract each stream's mean, bridge its gaps by straight lines, and return the means.

        Neither changes a solution. Both keep out of |b| what would only loosen the tolerance.
        """
        means = []
        for s in range(len(self.layout.models)):
            span = self.layout.span(s)
            stream, good = samples[span], self.pointing.good[span]
            gaps = self.gaps[self.gap_span(s)] - span.start
            means.append(float(stream.sum()) / max(len(stream) - len(gaps), 1))
            stream -= means[-1]
            if 0 < len(gaps) < len(stream):
                edges = np.flatnonzero(good[1:] != good[:-1])
                edges += ~good[edges]
                stream[gaps] = np.interp(gaps, edges, stream[edges])
        return means

    def as_drift(self, samples: Array, means: Sequence[float]) -> NoiseTimestream:
        def drift(block: Block) -> Array:
            return samples[self.layout.span(block.stream)][block.span] + means[block.stream]

        return drift
