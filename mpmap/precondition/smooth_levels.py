"""Two levels of smooth skies, for which the preconditioner inverts S = Z' P' N^-1 P Z.

Under steep noise a smooth sky has a millionth of the weight that white noise would give it, so the
coarse level's S is computed and not modelled. The fine level's is rough. It serves the scales up to
the knee, and the narrow stripes that are left where scans hardly cross. It grows with the data,
and is inverted in pieces. Their number follows that of the nodes, and not that of the ranks.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import linalg, sparse

from mpmap._core.arrays import Array, joined
from mpmap.binning.components import mixed
from mpmap.binning.data import BinnedData
from mpmap.binning.tracks import Track, thinned_tracks
from mpmap.model.baselines import Baselines
from mpmap.parallel.chunks import ChunkGroups
from mpmap.pixels.layers import layer_count, layers_of
from mpmap.precondition.pieces import Inverse, Piece, PiecewiseInverse, cut
from mpmap.precondition.sky_weight import Scanned, first_drawn
from mpmap.precondition.splines import REACH, Splines
from mpmap.tod.scan import scan_of

_MOST_NODES, _FEWEST_NODES = 200, 64
_SAMPLES_A_NODE, _NODES_A_WAVE = 2.0, 10.0  # at most, for the wave that is scanned at the knee
_PIXELS_A_NODE, _PIXELS_A_FINE_NODE = 2.5, 1.0  # along a side
_WORK = 200, 2e7  # nodes x thinned samples: so many for each offset, and so many more
_MOST_ELEMENTS = 2e7  # of a rank's term of the fine level's matrix
# Elements of the fine level's factors for each offset: up to _MOST_ELEMENTS, and beyond that.
_BANDED_WORK = 100, 4
_NODES_A_PIECE = 4096
_DRAWS = 25  # samples for each node, where some stand for the others
_FLOOR = 1e-9  # of the white weight
_BENDING = 1e-3  # of a typical node's weight: what holds a node that few samples touch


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
        """The number of solved pixels in one band's sky."""

    def levels(self) -> tuple[sparse.csr_array, PiecewiseInverse]:
        """Z and S^-1, of the coarse level and, if it pays, of the fine one beside it.

        Z takes amplitudes to maps of this rank's solved pixels.
        """
        coarse, spacing = self._coarse_splines()
        fine, ratio = self._fine_splines(spacing)
        steps = [self._step(s, spacing / ratio) for s in range(len(self._data.streams))]
        # Offsets mimic a sky in their padding too, where it must not seem to cost nothing.
        tracks = thinned_tracks(self._data, steps, self._baselines.covered)
        thinner = [
            track.thinned(max(round(self._step(s, spacing) / track.step), 1))
            for s, track in enumerate(tracks)
        ]
        inverse = PiecewiseInverse(self._comm)
        functions = [self._add_dense(coarse, thinner, inverse)]
        if fine is not None:
            functions.append(self._add_banded(fine, tracks, inverse, len(coarse.nodes)))
        return sparse.hstack(functions, format="csr"), inverse

    def _scanned(self, tracks: Sequence[Track]) -> Scanned:
        return Scanned(tracks, self._baselines, self._groups, self._data.context)

    def _add_dense(
        self, splines: Splines, tracks: Sequence[Track], inverse: PiecewiseInverse
    ) -> sparse.csr_array:
        """Add this level to `inverse`, and return its Z."""
        functions, mass = self._in_pixels(splines)
        term = self._scanned(tracks).dense(splines)
        term += self._roughness(splines, functions, tracks).toarray()

        def invert(matrix: Array, _: Piece) -> Inverse:
            matrix = (matrix + matrix.T) / 2
            matrix += _held(splines, matrix.diagonal(), mass).toarray()
            # Give each layer's monopole a weight, so that rounding along it is not magnified.
            masses = mass.reshape(self._layers, -1)
            matrix += linalg.block_diag(*(np.outer(m, m) / (m.sum() or 1.0) for m in masses))
            factor = linalg.cho_factor(matrix, check_finite=False)
            return partial(linalg.cho_solve, factor, check_finite=False)

        inverse.add(term, [Piece.whole(len(term))], invert)
        return functions

    def _add_banded(
        self, splines: Splines, tracks: Sequence[Track], inverse: PiecewiseInverse, first: int
    ) -> sparse.csr_array:
        """Likewise, after the `first` nodes of the other level."""
        functions, mass = self._in_pixels(splines)
        stride, streams = self._stride(splines, tracks, 2 * _DRAWS), self._data.streams
        term = self._scanned(tracks).local(splines, stride, [one.detector for one in streams])
        term += sparse.triu(self._roughness(splines, functions, tracks), format="csr")
        held = sparse.triu(_held(splines, self._comm.sum(term.diagonal()), mass), format="csr")

        def invert(matrix: sparse.csr_array, piece: Piece) -> Inverse:
            bands = _in_bands(matrix + piece.of(held), splines.bandwidth(piece.nodes))
            factor = linalg.cholesky_banded(bands.T, True, lower=True, check_finite=False)
            return partial(linalg.cho_solve_banded, (factor, True), check_finite=False)

        inverse.add(term, _cut(splines), invert, first)
        return functions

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
        """The samples to which one thinned sample corresponds, the same throughout a chunk."""
        chunk = self._data.streams[stream].chunk
        samples = spacing / _SAMPLES_A_NODE * chunk.sample_rate / max(self._speed, 1e-300)
        return max(round(min(samples, chunk.samples / 16)), 1)

    def _thinned(self, spacing: float) -> float:
        streams = enumerate(self._data.streams)
        return self._comm.total(
            sum(one.chunk.samples / self._step(s, spacing) for s, one in streams)
        )

    def _splines(self, spacing: float) -> Splines:
        pixels_a_node = (spacing / self._data.sky.grid.resolution) ** 2
        splines = Splines.covering(self._centres, spacing, pixels_a_node, self._comm)
        return splines.in_layers(self._layers)

    def _coarse_splines(self) -> tuple[Splines, float]:
        """The finest splines that the dense level can afford, and their spacing in radians."""
        side = max(math.sqrt(self._pixels / _MOST_NODES), _PIXELS_A_NODE)
        spacing, budget = self._data.sky.grid.resolution * side, _WORK[0] * self._offsets + _WORK[1]
        while True:
            splines, affordable = self._splines(spacing), budget / self._thinned(spacing)
            most = min(max(affordable / self._layers, _FEWEST_NODES), _MOST_NODES)
            if len(splines.nodes) <= most * self._layers or spacing > 2:
                return splines, spacing
            spacing *= 1.1

    def _knee(self) -> float:
        """The highest frequency, in Hz, at which any correlated noise exceeds its white noise."""
        fastest = 1e-9
        for model, rate in {(s.model, s.chunk.sample_rate) for s in self._data.streams}:
            frequencies = rate * np.geomspace(1e-5, 0.5, 64)
            # Many modes would be dear to add up, and come of an atmosphere that is fast.
            many = model.has_many_modes
            power = np.full(len(frequencies), np.inf) if many else model.excess(frequencies)
            fastest = frequencies[power > model.sigma**2].max(initial=fastest)
        return self._comm.combine(float(fastest), max)

    def _fine_splines(self, coarse: float) -> tuple[Splines | None, float]:
        """The finest that the fine level can afford, and the `coarse` spacing over theirs."""
        small, large = (each * self._offsets for each in _BANDED_WORK)
        budget = min(small, _MOST_ELEMENTS + large)
        # A square lattice has so many nodes along a side if it is in one piece, or in several.
        across = max((budget / REACH) ** (1 / 3), (budget / REACH / _NODES_A_PIECE**0.5) ** 0.5)
        side = max(math.sqrt(self._pixels) / across, _PIXELS_A_FINE_NODE)
        at_knee = self._speed / (_NODES_A_WAVE * self._knee())
        spacing = max(self._data.sky.grid.resolution * side, at_knee)
        while 1.3 * spacing < coarse:
            splines = self._splines(spacing)
            fits = self._thinned(spacing) < 2 * self._offsets + 1e6
            if fits and len(splines.nodes) * splines.neighbours <= _MOST_ELEMENTS:
                factors = (len(one.nodes) * splines.bandwidth(one.nodes) for one in _cut(splines))
                if sum(factors) <= budget:
                    return splines, coarse / spacing
            spacing *= 1.1
        return None, 1.0


def _cut(splines: Splines) -> list[Piece]:
    halvings = math.ceil(math.log2(len(splines.nodes) / splines.layers / _NODES_A_PIECE))
    return cut(splines.coordinates, max(halvings, 0), REACH)


def _held(splines: Splines, diagonal: Array, mass: Array) -> sparse.csr_array:
    """A small penalty on roughness, which makes a matrix with this `diagonal` safe to invert."""
    bends, floor = splines.bends(), 1e-6 * np.abs(diagonal) + _FLOOR * (mass + mass.mean())
    return _BENDING * np.abs(diagonal).mean() * (bends.T @ bends) + sparse.diags_array(floor)


def _in_bands(upper: sparse.csr_array, count: int) -> Array:
    """(nodes, count): each row of a symmetric matrix, from the diagonal of its `upper` triangle.

    An element beyond the bands goes to the diagonal, which keeps the matrix positive.
    """
    entries, bands = upper.tocoo(), np.zeros((upper.shape[0], count))
    rows, columns, values = entries.row, entries.col, entries.data
    inside = columns - rows < count
    bands[rows[inside], (columns - rows)[inside]] = values[inside]
    for ends in (rows, columns):
        np.add.at(bands[:, 0], ends[~inside], np.abs(values[~inside]))
    return bands
