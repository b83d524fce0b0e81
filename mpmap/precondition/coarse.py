"""The preconditioner's second level: the large-scale sky that offsets can mimic.

K = F'WF + Ca^-1 leaves out the term -G' M^-1 G, which nearly cancels it for smooth skies. Keeping
that term for I in coarse pixels, Woodbury's identity gives the inverse

    K^-1 + K^-1 Gc' S^-1 Gc K^-1,    S = Mc - Gc K^-1 Gc'.

On a patch S is small and dense. On a wide sky each pixel is tied to few others, so S is sparse and
may have many more. It then grows with the ranks, each of which inverts at most one piece of it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, cho_factor

from mpmap._core.arrays import Array, sorted_union
from mpmap._core.compiled import Bools, Doubles, Indices, OutDoubles, OutIndices, OutLongs, kernel
from mpmap._core.simd import prefetch
from mpmap.binning.data import BinnedData
from mpmap.model.baselines import Baselines
from mpmap.parallel.communicator import Communicator
from mpmap.pixels.layers import layer_count
from mpmap.precondition import coarse_matrix
from mpmap.precondition.coarse_matrix import KERNEL_CYCLES, CoarsePointing
from mpmap.precondition.offset_inverse import CorrelatedOffsetInverse, priors_at
from mpmap.precondition.pieces import Inverse, Piece, PiecewiseInverse, cut

MOST_DENSE = 1500  # coarse pixels
_FINEST = 12 * 128**2  # coarse pixels on the whole sky
_CUBE_PER_CELL = 500  # factorising S may cost about as much as a few iterations
_SPARSE_WORK = 18  # likewise links^1.5 of a piece, for each cell of one rank
_MOST_LINKS, _GROWTH = 1.5e6, 2.5  # and how many times as many there are between halved pixels
_CELLS_A_LINK = 8  # at which making and sending a rank's term of S costs about one iteration
_MARGIN = 3  # coarse pixels by which a piece is wider than its share
_FLOOR = 1e-5  # the level of a separate patch has no weight at all


@kernel
def _collect(
    pixels: Indices,
    weights: Doubles,
    columns: Indices,
    ends: Indices,
    coarse: Indices,
    solved: Bools,
    count: int,
    width: int,
    cursors: OutLongs,
    entries: OutIndices,
    values: OutDoubles,
) -> None:
    """Merge each run's cells by coarse pixel. With no room for `entries`, only count them."""
    latest, place = np.full(count, -1), np.zeros(count, np.uint64)
    cell, filling = np.uint64(0), len(entries) > 0
    for context in range(len(columns)):
        cursor = np.uint64(cursors[columns[context]])
        while cell < ends[context]:
            if filling:
                prefetch(weights, np.uint64(width) * cell)
            if solved[pixels[cell]]:
                c = coarse[pixels[cell]]
                new = latest[c] != context
                place[c], latest[c] = cursor if new else place[c], context
                cursor += np.uint64(new)
                if filling:
                    entries[place[c]] = c
                    values[place[c]] += weights[np.uint64(width) * cell]
            cell += np.uint64(1)
        cursors[columns[context]] = cursor


@kernel
def _restrict(
    columns: Indices, entries: Indices, values: Doubles, offsets: Doubles, sky: OutDoubles
) -> None:
    for e in range(len(entries)):
        sky[entries[e]] += values[e] * offsets[columns[e]]


class _Coarsened(NamedTuple):
    """Coarse pixels, each of 2^halvings of the map's."""

    halvings: int
    observed: Array
    """The numbers of those that any rank solves, ascending."""
    rows: Array
    """The place among those of each of this rank's pixels. It is valid only for solved ones."""


class CoarseSky:
    """Gc' S^-1 Gc, with or without a prior, and with any `correlated` modes. Collective."""

    def __init__(
        self,
        binned_data: BinnedData,
        baselines: Baselines,
        with_prior: bool,
        correlated: CorrelatedOffsetInverse | None,
    ) -> None:
        self._comm = comm = binned_data.context.comm
        layout, modes = baselines.layout, {} if correlated is None else correlated.modes
        most_modes = comm.combine(max((m.count for m in modes.values()), default=0), max)
        cells = comm.total(len(binned_data.cells))
        most = min((_CUBE_PER_CELL * cells) ** (1 / 3), MOST_DENSE) / max(most_modes, 1) ** (1 / 3)
        dense = _coarsened_to(binned_data, most)
        self._pointing, self._columns = _compress(binned_data, dense)
        prior = priors_at(baselines, KERNEL_CYCLES, own=correlated is not None)
        alone = prior if with_prior and correlated is None else None
        matrix, untied = coarse_matrix.independent_laplacian(self._pointing, layout, alone)
        if correlated is not None:
            groups = correlated.groups
            held = (layout.length(m.streams[0]) / len(groups.ranks[c]) for c, m in modes.items())
            matrix += coarse_matrix.correlated_laplacian(
                self._pointing, layout, prior, modes, groups, comm.total(sum(held))
            )
        self._inverse, floors = PiecewiseInverse(comm), baselines.spread(untied + _FLOOR)
        invert = self._inverter(floors)
        if alone is None or (fine := _finer(binned_data, dense, matrix, cells / comm.size)) is None:
            self._inverse.add(matrix, [Piece.whole(len(matrix))], invert)
            return
        self._pointing, self._columns = _compress(binned_data, fine)
        term = coarse_matrix.sparse_laplacian(self._pointing, layout, alone)
        links = _links(np.diff(term.indptr), comm)[0]
        if (shares := min(links / _affordable(cells / comm.size), comm.size)) < 2:
            self._inverse.add(term, [Piece.whole(term.shape[0])], self._inverter(floors))
            return
        places, parents = _places_and_parents(binned_data, fine, dense)
        margin = _MARGIN * binned_data.sky.grid.resolution * 2 ** (fine.halvings / 2)
        self._inverse.add(term, cut(places, int(math.log2(shares)), margin), self._inverter(floors))

        def invert_in_parents(summed: Array, _: Piece) -> Inverse:
            inverse = invert(summed, Piece.whole(len(summed)))
            return lambda sky: inverse(np.bincount(parents, sky, len(summed)))[parents]

        self._inverse.add(matrix, [Piece.whole(len(parents))], invert_in_parents)

    def correct(self, offsets: Array, residual: Array, out: Array) -> None:
        """out = residual + Gc' S^-1 Gc offsets. `out` may be `offsets`."""
        sky = self._inverse.apply(self._to_sky(offsets))
        out[:] = residual
        _restrict(self._pointing.pixels, self._columns, self._pointing.values, sky, out)

    def _to_sky(self, offsets: Array) -> Array:
        sky = np.zeros(self._pointing.count)
        _restrict(self._columns, self._pointing.pixels, self._pointing.values, offsets, sky)
        return sky

    def _inverter(self, floors: Array) -> Callable[[Any, Piece], Inverse]:
        """For the present pixels. `floors` are the shares of the baselines' weights left untied."""
        terms = [self._to_sky(x) for x in (floors, np.ones(len(floors)))]
        ground, mass = np.abs(self._comm.sum(np.array(terms)))
        return lambda matrix, piece: _inverse(matrix, ground[piece.nodes], mass[piece.nodes])


def _inverse(matrix: Array | sparse.csr_array, ground: Array, mass: Array) -> Inverse:
    """The inverse of S with `ground` added to its diagonal, for pixels of this `mass`."""
    diagonal = (matrix.diagonal() + ground) * (1 + _FLOOR)
    diagonal += diagonal <= 0
    if isinstance(matrix, np.ndarray):
        np.fill_diagonal(matrix, diagonal)
        factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)[0]

        def solve(sky: Array) -> Array:
            return blas.dtrsv(factor, blas.dtrsv(factor, sky, trans=1))
    else:
        from scipy.sparse.linalg import splu

        whole = (matrix + sparse.diags_array(diagonal - matrix.diagonal())).tocsc()
        solve = splu(whole, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
    # Give the monopole a weight, so that rounding errors along it are not magnified.
    level = solve(mass)
    level /= math.sqrt(max(mass.sum() + mass @ level, 1e-300))
    return lambda sky: solve(sky) - (level @ sky) * level


def _compress(binned_data: BinnedData, coarse: _Coarsened) -> tuple[CoarsePointing, Array]:
    """Gc, and the baseline of each of its entries."""
    count = len(coarse.observed)
    pages = [page for part in binned_data.cells.parts for page in part]
    sky = coarse.rows, binned_data.pixel_sums.solved, count, binned_data.sky.width
    weights = binned_data.baseline_weights
    counts = np.zeros(len(weights), np.int64)
    for page in pages:
        _collect(*page.arrays, *sky, counts, np.empty(0, np.uint32), np.empty(0))
    columns = np.repeat(np.arange(len(weights), dtype=np.uint32), counts)
    pixels, values = np.empty_like(columns), np.zeros(len(columns))
    cursors = np.cumsum(counts) - counts
    for page in pages:
        _collect(*page.arrays, *sky, cursors, pixels, values)
    starts = np.concatenate([[0], cursors]).astype(np.uint32)
    return CoarsePointing(starts, pixels, values, count, weights), columns


def _coarsened(data: BinnedData, halvings: int) -> _Coarsened:
    """Collective."""
    parents = data.sky.grid.coarsen(data.space.pixels, halvings)
    mine = np.flatnonzero(np.bincount(parents[data.pixel_sums.solved]))
    observed = data.context.comm.combine(mine.astype(np.uint32), sorted_union)
    return _Coarsened(halvings, observed, np.searchsorted(observed, parents).astype(np.uint32))


def _fewest_halvings(data: BinnedData) -> int:
    return max(math.ceil(math.log2(data.sky.grid.count / _FINEST)), 0)


def _coarsened_to(data: BinnedData, most: float) -> _Coarsened:
    """The finest coarse pixels of which there are at `most` so many. Collective."""
    most, halvings = max(most, 12 * layer_count(data.sky.grid)), _fewest_halvings(data)
    while (count := len((found := _coarsened(data, halvings)).observed)) > most:
        halvings += max(int(math.log2(count / most)), 1)
    return found


def _affordable(cells: float) -> float:
    """The links of a piece of S that a rank with so many `cells` may factorise."""
    return min((_SPARSE_WORK * cells) ** (2 / 3), _MOST_LINKS)


def _links(in_rows: Array, comm: Communicator) -> tuple[float, float]:
    """About how many S has, and the ranks' terms on average, from this one's. Collective."""
    total, ranks = comm.sum(np.array([in_rows, in_rows > 0], float))
    # Ranks that see the same pixel have much the same links there.
    return max(np.sum(total / np.maximum(ranks, 1)), 1.0), max(total.sum() / comm.size, 1.0)


def _finer(data: BinnedData, dense: _Coarsened, term: Array, cells: float) -> _Coarsened | None:
    """Pixels for a sparse S, if ranks with so many `cells` can afford far finer. Collective."""
    comm, piece = data.context.comm, _affordable(cells)
    whole, each = _links(np.count_nonzero(term, axis=1), comm)
    growth = min(comm.size * piece / whole, max(piece, cells / _CELLS_A_LINK) / each)
    finer = min(int(math.log(growth, _GROWTH)), dense.halvings - _fewest_halvings(data))
    return _coarsened(data, dense.halvings - finer) if finer >= 2 else None


def _places_and_parents(
    data: BinnedData, fine: _Coarsened, dense: _Coarsened
) -> tuple[Array, Array]:
    """Each `fine` pixel's mean direction (n, 3), and its row among the `dense`. Collective."""
    mine = data.space.owned & data.pixel_sums.solved
    values = *data.sky.grid.centres(data.space.pixels[mine]), dense.rows[mine], None
    terms = np.array([np.bincount(fine.rows[mine], x, len(fine.observed)) for x in values], float)
    means = data.context.comm.sum(terms)[:-1] / terms[-1]
    return means[:3].T, np.rint(means[3]).astype(np.int64)
