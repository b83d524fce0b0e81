"""The weight that the data give to splines on the sky: S = Z' P' N^-1 P Z.

Smooth functions need only a few samples between nodes, so the tracks are thinned. Few splines are
each filtered with the true noise model. For many, N^-1 is replaced by the square of a short filter,
which makes S sparse and still knows which way every track runs.
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from ducc0.fft import dct
from scipy import linalg, sparse

from mpmap._core.arrays import Array, boundaries
from mpmap._core.compiled import (
    Doubles,
    Doubles2,
    Indices,
    Longs,
    OutDoubles,
    OutDoubles2,
    by_width,
    kernel,
)
from mpmap._core.seeds import generator
from mpmap.binning.tracks import Track, end_to_end
from mpmap.model.baselines import Baselines
from mpmap.noise.filters import inverse_noise
from mpmap.noise.fourier import fast_length
from mpmap.noise.models import DetectorNoise, Spectrum
from mpmap.noise.sampling import AtBaselines, Segments
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.context import Context
from mpmap.precondition.splines import REACH, Splines

_TAPS = 6
_CAUTION = 2.0  # times the mean weight, which the finest skies exceed
_SLOWEST, _BANDS = 1 / 100, 16  # in cycles a thinned sample, from which the short filter is fitted


@dataclass(frozen=True)
class _Thinned:
    """Every `step`th sample, with the weights that a destriper gives to each frequency."""

    offsets: AtBaselines
    step: int

    def own(self, noise: Spectrum | DetectorNoise, cycles: Array) -> Array:
        return (noise.sigma**2 + noise.excess(cycles * self.per_second)) / self.step

    def mode(self, spectrum: Spectrum, cycles: Array) -> Array:
        return spectrum.excess(cycles * self.per_second) / self.step

    @property
    def per_second(self) -> float:
        return self.offsets.rate / self.step


@dataclass(frozen=True)
class _Missed(_Thinned):
    """What offsets cannot follow keeps its white weight."""

    def own(self, noise: Spectrum | DetectorNoise, cycles: Array) -> Array:
        missed = 1 - self.offsets.captured(cycles * self.offsets.length / self.step)
        return noise.sigma**2 / (self.step * np.maximum(missed, 1e-15))


class Scanned:
    """Thinned `tracks` end to end, and their noise. Making and using it are collective."""

    def __init__(
        self,
        tracks: Sequence[Track],
        baselines: Baselines,
        groups: ChunkGroups | None,
        context: Context,
    ) -> None:
        self._tracks, self._groups, self._context = tracks, groups, context
        layout, bounds = baselines.layout, boundaries(fast_length(len(t.rows)) for t in tracks)

        def segments(kind: type[_Thinned]) -> Segments:
            samplings = [kind(o, t.step) for o, t in zip(baselines.samplings, tracks, strict=True)]
            return Segments(layout.models, layout.chunks, bounds, samplings, layout.periodic)

        self._layout = segments(_Thinned)
        self._filters = [inverse_noise(self._layout, groups, context.threads)]
        if not baselines.linear and any(length > 1 for length in baselines.lengths):
            self._filters.append(inverse_noise(segments(_Missed), None, context.threads))

    def dense(self, splines: Splines) -> Array:
        """This rank's term of S."""
        scanned = splines.at(*end_to_end(self._tracks))
        columns, count, width = scanned.tocsc(), scanned.shape[1], 3 ** len(splines.axes)
        matrix, (column, image) = np.zeros((count, count)), np.zeros((2, self._layout.size))
        rows = np.asarray(scanned.indices, np.int32).view(np.uint32), scanned.data
        for j in range(count):
            entries = slice(*columns.indptr[j : j + 2])
            np.add.at(column, columns.indices[entries], columns.data[entries])
            for noise in self._filters:
                noise.apply(column, image)
                _add_transposed(width)(*rows, image, matrix[j])
            column[columns.indices[entries]] = 0.0
            self._context.progress.update(j / count)
        return matrix

    def local(self, splines: Splines, stride: int, names: Sequence[str]) -> sparse.csr_array:
        """The upper triangle of this rank's term of S, roughly, between neighbouring nodes.

        Every `stride`th sample stands for the others. `names` are the tracks' detectors'.
        """
        table, layout = np.zeros((len(splines.nodes), splines.neighbours)), self._layout
        codes, places = splines.codes, splines.coordinates.ravel()
        for chunk, taps in self._short_filters(splines, names).items():
            for s in layout.chunks[chunk]:
                scanned = splines.at(self._tracks[s].directions, self._tracks[s].layer)
                shape = -1, 3 ** len(splines.axes)
                entries = scanned.indices.astype(np.int64), scanned.data.reshape(shape)
                scale = (_CAUTION * stride) ** 0.5 / layout.models[s].sigma
                first = first_drawn(names[s], stride)
                _add_squares(*entries, scale * taps, first, stride, codes, places, REACH, table)
        return splines.from_neighbours(table)

    def _short_filters(self, splines: Splines, names: Sequence[str]) -> dict[int, Array]:
        """A filter for each chunk, whose power follows N^-1 over the white weights.

        That is measured on white noise or, under many modes, on a random sky, of which the modes
        hide far more.
        """
        layout, sums = self._layout, {}
        probe, image, term = np.zeros((3, layout.size))
        sky = generator("probe").standard_normal(len(splines.nodes))
        for s, (name, track) in enumerate(zip(names, self._tracks, strict=True)):
            if layout.models[s].has_many_modes:
                probe[layout.span(s)] = splines.at(track.padded(), track.layer) @ sky
            else:
                generator("probe", name).standard_normal(out=probe[layout.span(s)])
        for noise in self._filters:
            noise.apply(probe, term)
            image += term
        for chunk, streams in layout.chunks.items():
            x, y = (dct(layout.rows(one, streams), 2, [1], 1) for one in (probe, image))
            sums[chunk] = np.array([np.einsum("dk,dk->k", x, y), layout.weights(chunk) @ x**2])
        if self._groups is not None:
            self._groups.sum(sums)
        return {chunk: _whitening(*both) for chunk, both in sums.items()}


def first_drawn(detector: str, stride: int) -> int:
    """A detector's first drawn sample. If all were alike, few places of the scan would be drawn."""
    return zlib.crc32(ascii(detector).encode()) % stride


def _whitening(weighted: Array, white: Array) -> Array:
    """The autoregressive filter for the ratio of two spectra of cosine coefficients."""
    count = len(white)
    starts = np.unique((count * np.geomspace(2 * _SLOWEST, 1, _BANDS + 1)[:-1]).astype(np.int64))
    ratio = np.add.reduceat(weighted, starts) / np.add.reduceat(white, starts)
    middles = (starts + np.append(starts[1:], count)) / (2 * count)
    ratio = np.maximum(ratio, 1e-9 * ratio.max() + 1e-100)
    noise = np.exp(np.interp(np.linspace(0, 1, 257), middles, -np.log(ratio)))
    taps = linalg.solve_toeplitz(np.fft.irfft(noise)[:_TAPS], np.eye(_TAPS)[0])
    return taps / np.sqrt(taps[0])


@by_width(9, 27)
def _add_transposed(width: int) -> Callable[..., None]:
    def work(columns: Indices, values: Doubles, samples: Doubles, sums: OutDoubles) -> None:
        for t in range(len(samples)):
            for k in range(width):
                at = np.uint64(width * t + k)
                sums[columns[at]] += values[at] * samples[t]

    return work


@kernel
def _add_squares(
    columns: Longs,
    values: Doubles2,
    taps: Doubles,
    first: int,
    stride: int,
    codes: Longs,
    coordinates: Longs,
    reach: int,
    table: OutDoubles2,
) -> None:
    """Add x x' for each filtered row x of a sparse matrix, if all its nodes are within `reach`."""
    width, row, axes = values.shape[1], np.zeros(len(table)), len(coordinates) // len(table)
    latest, used = np.full(len(table), -1), np.empty(len(taps) * width, np.int64)
    for t in range(first, len(values) - len(taps) + 1, stride):
        count = 0
        for lag in range(len(taps)):
            for k in range(width):
                j = columns[(t + lag) * width + k]
                if latest[j] != t:
                    place, latest[j], row[j], count = count, t, 0.0, count + 1
                    while place and used[place - 1] > j:
                        used[place], place = used[place - 1], place - 1
                    used[place] = j
                row[j] += taps[lag] * values[t + lag, k]
        extent = 0
        for axis in range(axes):
            low = high = coordinates[axes * used[0] + axis]
            for a in range(1, count):
                at = coordinates[axes * used[a] + axis]
                low, high = min(low, at), max(high, at)
            extent = max(extent, high - low)
        for a in range(count if extent <= reach else 0):
            i = np.uint64(used[a])
            for b in range(a, count):
                other = np.uint64(used[b])
                table[i, np.uint64(codes[other] - codes[i])] += row[i] * row[other]
