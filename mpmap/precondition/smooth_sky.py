"""A coarse level of smooth skies, whose matrix S = Z' P' N^-1 P Z is computed and not modelled.

Under steep noise a smooth sky has a millionth of the weight that white noise would give it, so S
must be right to that level. Each of its columns is a spline, scanned and filtered with the true
noise model. Smooth functions need only a few samples between nodes, which makes that cheap.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from mpmap._core.arrays import Array, boundaries
from mpmap.binning.data import BinnedData
from mpmap.binning.tracks import Track, thinned_tracks
from mpmap.noise.filters import inverse_noise
from mpmap.noise.fourier import fast_length
from mpmap.noise.models import DetectorNoise, Spectrum
from mpmap.noise.sampling import AtBaselines, Segments
from mpmap.parallel.chunks import ChunkGroups
from mpmap.precondition.splines import Splines
from mpmap.templates.baselines import Baselines
from mpmap.tod.scan import scan_of

_MOST_NODES, _FEWEST_NODES = 900, 64
_SAMPLES_A_NODE = 2.0
_PIXELS_A_NODE = 2.5  # along a side
_WORK = 200, 2e7  # nodes x thinned samples: so many for each offset, and so many more
_ROUGH_SAMPLES = 50_000  # at which the pixels' departure from the splines is measured
_FLOOR = 1e-9  # of the white weight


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


class SmoothSky:
    """Z S^-1 Z', where Z takes the splines' amplitudes to maps. Everything is collective."""

    def __init__(self, data: BinnedData, baselines: Baselines, groups: ChunkGroups | None) -> None:
        self._comm, sky = data.context.comm, data.sky
        self._solved = np.flatnonzero(data.pixel_sums.solved)
        pixels = data.space.pixels[self._solved]
        speed = scan_of(data.streams, sky.grid.frame, self._comm).speed
        splines, spacing = _choose_splines(data, baselines, sky.grid.centres(pixels), speed)
        self._functions = splines.in_pixels(sky.grid, pixels, sky.width > 3)
        self._columns = [0, *range(3, sky.width)]
        tracks = thinned_tracks(data, lambda s: _step(data, s, spacing, speed))
        scanned = splines.at(np.hstack([np.empty((3, 0)), *(_padded(t) for t in tracks)]))
        matrix = _weighted(scanned, tracks, data, baselines, groups)
        matrix += self._roughness(splines, tracks, data)
        self._comm.sum(matrix)
        owned = (data.pixel_sums.weights * data.space.owned)[self._solved]
        mass = self._comm.sum(owned @ self._functions[0])
        matrix = (matrix + matrix.T) / 2
        matrix += np.diag(1e-6 * np.abs(matrix.diagonal()) + _FLOOR * (mass + mass.mean()))
        # Stiffen the monopole, so that rounding errors along it are not magnified.
        self._factor = cho_factor(matrix + np.outer(mass, mass) / mass.sum(), check_finite=False)

    def apply(self, maps: Array) -> Array:
        """From this rank's term of a weighted map, unreduced, to a map. In place."""
        terms = zip(self._columns, self._functions, strict=True)
        weighted = self._comm.sum(np.sum([maps[self._solved, c] @ z for c, z in terms], axis=0))
        amplitudes = cho_solve(self._factor, weighted, check_finite=False)
        maps.fill(0.0)
        for column, function in zip(self._columns, self._functions, strict=True):
            maps[self._solved, column] = function @ amplitudes
        return maps

    def _roughness(self, splines: Splines, tracks: Sequence[Track], data: BinnedData) -> Array:
        """What it costs that pixels cannot quite follow the splines: nearly the white weight."""
        grid, matrix = data.sky.grid, np.zeros((len(splines.nodes),) * 2)
        if not tracks:
            return matrix
        stride = sum(len(track.rows) for track in tracks) // _ROUGH_SAMPLES + 1
        rows = np.concatenate([track.rows for track in tracks])
        taken = np.flatnonzero(rows >= 0)[::stride]
        each = [stride * t.step * s.weight for t, s in zip(tracks, data.streams, strict=True)]
        weights = np.repeat(each, [len(track.rows) for track in tracks])[taken]
        directions = np.hstack([track.directions for track in tracks]).take(taken, axis=1)
        offsets = grid.offsets(directions, data.space.pixels[rows[taken]])
        places, error = np.searchsorted(self._solved, rows[taken]), splines.at(directions)
        for function, amount in zip(
            self._functions, [np.ones(len(taken)), *offsets.T], strict=False
        ):
            error = error - sparse.diags_array(amount) @ function[places]
        return (error.T @ (sparse.diags_array(weights) @ error)).toarray()


def _step(data: BinnedData, stream: int, spacing: float, speed: float) -> int:
    """The same for all streams of a chunk, on any rank."""
    chunk = data.streams[stream].chunk
    samples = spacing / _SAMPLES_A_NODE * chunk.sample_rate / max(speed, 1e-300)
    return max(round(min(samples, chunk.samples / 16)), 1)


def _choose_splines(
    data: BinnedData, baselines: Baselines, centres: Array, speed: float
) -> tuple[Splines, float]:
    """The finest that pay for themselves, and their spacing."""
    comm, resolution = data.context.comm, data.sky.grid.resolution
    budget = _WORK[0] * comm.total(baselines.layout.size) + _WORK[1]
    pixels = comm.total(np.sum(data.pixel_sums.solved & data.space.owned))
    spacing = resolution * max(math.sqrt(pixels / _MOST_NODES), _PIXELS_A_NODE)
    while True:
        splines = Splines.covering(centres, spacing, comm)
        counts = (
            s.chunk.samples / _step(data, i, spacing, speed) for i, s in enumerate(data.streams)
        )
        most = min(max(budget / comm.total(sum(counts)), _FEWEST_NODES), _MOST_NODES)
        if len(splines.nodes) <= most or spacing > 2:
            return splines, spacing
        spacing *= 1.1


def _padded(track: Track) -> Array:
    """At a fast length, for which the telescope retraces its path."""
    extra = fast_length(len(track.rows)) - len(track.rows)
    return np.pad(track.directions, [(0, 0), (0, extra)], mode="reflect")


def _weighted(
    scanned: sparse.csr_array,
    tracks: Sequence[Track],
    data: BinnedData,
    baselines: Baselines,
    groups: ChunkGroups | None,
) -> Array:
    """This rank's term of scanned' N^-1 scanned."""
    layout, context = baselines.layout, data.context
    bounds = boundaries(fast_length(len(track.rows)) for track in tracks)

    def segments(kind: type[_Thinned]) -> Segments:
        samplings = [kind(o, t.step) for o, t in zip(baselines.samplings, tracks, strict=True)]
        return Segments(layout.models, layout.chunks, bounds, samplings, layout.periodic)

    filters = [inverse_noise(segments(_Thinned), groups, context.threads)]
    if not baselines.linear and any(length > 1 for length in baselines.lengths):
        filters.append(inverse_noise(segments(_Missed), None, context.threads))
    columns, count = scanned.tocsc(), scanned.shape[1]
    matrix, image = np.zeros((count, count)), np.zeros(bounds[-1])
    for j in range(count):
        entries = slice(*columns.indptr[j : j + 2])
        column = np.bincount(columns.indices[entries], columns.data[entries], len(image))
        for noise in filters:
            noise.apply(column.astype(np.float64, copy=False), image)
            matrix[j] += image @ scanned
        context.progress.update(j / count)
    return matrix
