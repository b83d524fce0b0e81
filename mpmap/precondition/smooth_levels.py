"""Two levels of smooth skies, for which the preconditioner inverts S = Z' P' N^-1 P Z.

Under steep noise a smooth sky has a millionth of the weight that white noise would give it, so the
coarse level's S is computed and not modelled. The fine level's is rough. It serves the scales up to
the knee, and the narrow stripes that are left where scans hardly cross.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from mpmap._core.arrays import Array, joined
from mpmap.binning.components import mixed
from mpmap.binning.data import BinnedData
from mpmap.binning.tracks import Track, thinned_tracks
from mpmap.model.baselines import Baselines
from mpmap.parallel.chunks import ChunkGroups
from mpmap.pixels.layers import layer_count, layers_of
from mpmap.precondition.sky_weight import TAPS, Scanned, first_drawn
from mpmap.precondition.splines import Splines
from mpmap.tod.scan import scan_of

_MOST_NODES, _FEWEST_NODES = 200, 64
_SAMPLES_A_NODE, _NODES_A_WAVE = 2.0, 10.0  # at most, for the wave that is scanned at the knee
_PIXELS_A_NODE, _PIXELS_A_FINE_NODE = 2.5, 1.0  # along a side
_WORK = 200, 2e7  # nodes x thinned samples: so many for each offset, and so many more
_BANDED_WORK = 100, 2e7  # elements of the fine level's factor: so many for each offset, and at most
_DRAWS = 25  # samples for each node, where some stand for the others
_FLOOR = 1e-9  # of the white weight
_BENDING = 1e-3  # of a typical node's weight: what holds a node that few samples touch


class Level(NamedTuple):
    functions: sparse.csr_array
    """Z, which takes amplitudes to maps of this rank's solved pixels."""
    inverse: Callable[[Array], Array] | None
    """S^-1, which only rank 0 holds."""


class LevelBuilder:
    """All is collective."""

    def __init__(self, data: BinnedData, baselines: Baselines, groups: ChunkGroups | None) -> None:
        self._data, self._baselines, self._groups = data, baselines, groups
        self._comm, grid = data.context.comm, data.sky.grid
        self._solved = np.flatnonzero(data.pixel_sums.solved)
        self._centres = grid.centres(data.space.pixels[self._solved])
        self._speed = scan_of(data.streams, grid.frame, self._comm).speed
        self._offsets = self._comm.total(baselines.layout.size)
        self._layers = layer_count(grid)
        self._pixels = self._comm.total(data.space.owned[self._solved].sum()) / self._layers
        """Of one layer."""

    def levels(self) -> list[Level]:
        """The coarse one, and the fine one if it pays."""
        coarse, spacing = self._coarse_splines()
        fine, ratio = self._fine_splines(spacing)
        steps = [self._step(s, spacing / ratio) for s in range(len(self._data.streams))]
        # Offsets mimic a sky in their padding too, where it must not seem to cost nothing.
        tracks = thinned_tracks(self._data, steps, self._baselines.covered)
        thinner = [
            track.thinned(max(round(self._step(s, spacing) / track.step), 1))
            for s, track in enumerate(tracks)
        ]
        dense = self._dense(coarse, thinner)
        return [dense] if fine is None else [dense, self._banded(fine, tracks)]

    def _scanned(self, tracks: Sequence[Track]) -> Scanned:
        return Scanned(tracks, self._baselines, self._groups, self._data.context)

    def _dense(self, splines: Splines, tracks: Sequence[Track]) -> Level:
        functions, mass = self._in_pixels(splines)
        matrix = self._scanned(tracks).dense(splines)
        matrix += self._roughness(splines, functions, tracks).toarray()
        self._comm.sum_on_first(matrix)
        if self._comm.rank:
            return Level(functions, None)
        matrix = (matrix + matrix.T) / 2
        matrix += _held(splines, matrix.diagonal(), mass).toarray()
        # Give each layer's monopole a weight, so that rounding errors along it are not magnified.
        masses = mass.reshape(self._layers, -1)
        matrix += linalg.block_diag(*(np.outer(m, m) / (m.sum() or 1.0) for m in masses))
        factor = linalg.cho_factor(matrix, check_finite=False)
        return Level(functions, partial(linalg.cho_solve, factor, check_finite=False))

    def _banded(self, splines: Splines, tracks: Sequence[Track]) -> Level:
        functions, mass = self._in_pixels(splines)
        stride, streams = self._stride(splines, tracks, 2 * _DRAWS), self._data.streams
        names = [stream.detector for stream in streams]
        matrix = self._scanned(tracks).banded(splines, _bands(splines), stride, names)
        _add_to_bands(self._roughness(splines, functions, tracks), matrix)
        self._comm.sum_on_first(matrix)
        if self._comm.rank:
            return Level(functions, None)
        _add_to_bands(_held(splines, matrix[:, 0], mass), matrix)
        factor = linalg.cholesky_banded(matrix.T, True, lower=True, check_finite=False)
        return Level(
            functions, partial(linalg.cho_solve_banded, (factor, True), check_finite=False)
        )

    def _in_pixels(self, splines: Splines) -> tuple[sparse.csr_array, Array]:
        """Z on the solved pixels, and each function's white weight."""
        data, sky = self._data, self._data.sky
        functions = splines.in_pixels(
            sky.grid, data.space.pixels[self._solved], sky.stokes, sky.order
        )
        owned = (data.pixel_sums.weights * data.space.owned)[self._solved]
        return functions, self._comm.sum(owned @ functions[:: sky.width])

    def _stride(self, splines: Splines, tracks: Sequence[Track], draws: int) -> int:
        samples = self._comm.total(sum(len(track.rows) for track in tracks))
        return max(int(samples / (draws * len(splines.nodes))), 1)

    def _roughness(
        self, splines: Splines, functions: sparse.csr_array, tracks: Sequence[Track]
    ) -> sparse.csr_array:
        """What it costs that pixels cannot quite follow the splines: nearly the white weight."""
        data, sky, stride = self._data, self._data.sky, self._stride(splines, tracks, _DRAWS)
        if not tracks:
            return sparse.csr_array((len(splines.nodes),) * 2)
        rows = np.concatenate([track.rows for track in tracks])
        firsts = (first_drawn(stream.detector, stride) for stream in data.streams)
        places = joined(
            (np.arange(len(t.rows)) - f for t, f in zip(tracks, firsts, strict=True)), int
        )
        taken = np.flatnonzero((rows >= 0) & (places % stride == 0))
        each = [stride * t.step * s.weight for t, s in zip(tracks, data.streams, strict=True)]
        roots = np.repeat(np.sqrt(each), [len(track.rows) for track in tracks])[taken]
        directions = np.hstack([track.directions for track in tracks]).take(taken, axis=1)
        offsets = sky.grid.offsets(directions, data.space.pixels[rows[taken]])
        responses = mixed(np.outer(roots, [1.0, 0.0, 0.0]), sky.plain_mixing, offsets, sky.order)
        columns = sky.width * np.searchsorted(self._solved, rows[taken])[:, None] + range(sky.width)
        entries = responses.ravel(), columns.ravel(), sky.width * np.arange(len(taken) + 1)
        pointing = sparse.csr_array(entries, shape=(len(taken), functions.shape[0]))
        layers = layers_of(sky.grid, data.space.pixels[rows[taken]])
        error = sparse.diags_array(roots) @ splines.at(directions, layers) - pointing @ functions
        return error.T @ error

    def _step(self, stream: int, spacing: float) -> int:
        """The same for all streams of a chunk, on any rank."""
        chunk = self._data.streams[stream].chunk
        samples = spacing / _SAMPLES_A_NODE * chunk.sample_rate / max(self._speed, 1e-300)
        return max(round(min(samples, chunk.samples / 16)), 1)

    def _thinned(self, spacing: float) -> float:
        streams = enumerate(self._data.streams)
        return self._comm.total(
            sum(one.chunk.samples / self._step(s, spacing) for s, one in streams)
        )

    def _splines(self, spacing: float) -> Splines:
        return Splines.covering(self._centres, spacing, self._comm).in_layers(self._layers)

    def _coarse_splines(self) -> tuple[Splines, float]:
        """The finest that pay for themselves, and their spacing."""
        side = max(math.sqrt(self._pixels / _MOST_NODES), _PIXELS_A_NODE)
        spacing, budget = self._data.sky.grid.resolution * side, _WORK[0] * self._offsets + _WORK[1]
        while True:
            splines, affordable = self._splines(spacing), budget / self._thinned(spacing)
            most = min(max(affordable / self._layers, _FEWEST_NODES), _MOST_NODES)
            if len(splines.nodes) <= most * self._layers or spacing > 2:
                return splines, spacing
            spacing *= 1.1

    def _knee(self) -> float:
        """In Hz: the fastest drift that exceeds its white noise."""
        fastest = 1e-9
        for model, rate in {(s.model, s.chunk.sample_rate) for s in self._data.streams}:
            frequencies = rate * np.geomspace(1e-5, 0.5, 64)
            # Many modes would be dear to add up, and come of an atmosphere that is fast.
            many = model.has_many_modes
            power = np.full(len(frequencies), np.inf) if many else model.excess(frequencies)
            fastest = frequencies[power > model.sigma**2].max(initial=fastest)
        return self._comm.combine(float(fastest), max)

    def _fine_splines(self, coarse: float) -> tuple[Splines | None, float]:
        """Likewise, and by what ratio they are finer than the `coarse` spacing."""
        budget = min(_BANDED_WORK[0] * self._offsets, _BANDED_WORK[1])
        side = max(math.sqrt(self._pixels) / (budget / TAPS) ** (1 / 3), _PIXELS_A_FINE_NODE)
        at_knee = self._speed / (_NODES_A_WAVE * self._knee())
        spacing = max(self._data.sky.grid.resolution * side, at_knee)
        while 1.3 * spacing < coarse:
            splines = self._splines(spacing)
            fits = self._thinned(spacing) < 2 * self._offsets + 1e6
            if fits and len(splines.nodes) * _bands(splines) <= budget:
                return splines, coarse / spacing
            spacing *= 1.1
        return None, 1.0


def _bands(splines: Splines) -> int:
    return splines.bandwidth(3 + math.ceil(TAPS / _SAMPLES_A_NODE))


def _held(splines: Splines, diagonal: Array, mass: Array) -> sparse.csr_array:
    """What makes a matrix with this `diagonal` safe to invert."""
    bends, floor = splines.bends(), 1e-6 * np.abs(diagonal) + _FLOOR * (mass + mass.mean())
    return _BENDING * np.abs(diagonal).mean() * (bends.T @ bends) + sparse.diags_array(floor)


def _add_to_bands(symmetric: sparse.csr_array, matrix: Array) -> None:
    """An element beyond the bands goes to the diagonal, which keeps the matrix positive."""
    entries = sparse.coo_array(symmetric)
    below = entries.row - entries.col
    inside, beyond = (below >= 0) & (below < matrix.shape[1]), np.abs(below) >= matrix.shape[1]
    np.add.at(matrix, (entries.col[inside], below[inside]), entries.data[inside])
    np.add.at(matrix[:, 0], entries.row[beyond], np.abs(entries.data[beyond]))
