"""The preconditioner's second level: the large-scale sky that offsets can mimic.

K = F'WF + Ca^-1 leaves out the term -G' M^-1 G, which nearly cancels it for smooth skies. Keeping
that term for I in coarse pixels, Woodbury's identity gives the inverse

    K^-1 + K^-1 Gc' S^-1 Gc K^-1,    S = Mc - Gc K^-1 Gc'.

Rank 0 alone factorises S. On a patch it is dense. On a wide sky each pixel is tied to few others,
so S is sparse and may have many more.
"""

import math
import operator
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import blas, cho_factor

from mpmap._core.arrays import Array, sorted_union
from mpmap._core.compiled import Bools, Doubles, Indices, OutDoubles, OutIndices, OutLongs, kernel
from mpmap._core.simd import prefetch
from mpmap.binning.data import BinnedData
from mpmap.model.baselines import Baselines
from mpmap.pixels.layers import layer_count
from mpmap.precondition import coarse_matrix
from mpmap.precondition.coarse_matrix import KERNEL_CYCLES, CoarsePointing
from mpmap.precondition.offset_inverse import CorrelatedOffsetInverse, priors_at

MOST_DENSE = 1500  # coarse pixels
_FINEST = 12 * 128**2  # coarse pixels on the whole sky
_CUBE_PER_CELL = 500  # factorising S may cost about as much as a few iterations
_SPARSE_WORK = 18  # likewise links^1.5 for each cell of one rank, since the others wait
_MOST_LINKS, _GROWTH = 1.5e6, 2.5  # and how many times as many there are between halved pixels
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
        halvings = _halvings(binned_data, most)
        self._pointing, self._columns = _compress(binned_data, halvings)
        prior = priors_at(baselines, KERNEL_CYCLES, own=correlated is not None)
        alone = prior if with_prior and correlated is None else None
        matrix, untied = coarse_matrix.independent_laplacian(self._pointing, layout, alone)
        if correlated is not None:
            groups = correlated.groups
            held = (layout.length(m.streams[0]) / len(groups.ranks[c]) for c, m in modes.items())
            matrix += coarse_matrix.correlated_laplacian(
                self._pointing, layout, prior, modes, groups, comm.total(sum(held))
            )
        comm.sum_on_first(matrix)
        if alone is not None:
            spare = halvings - _fewest_halvings(binned_data)
            if finer := comm.on_first(lambda: _finer(matrix, cells / comm.size, spare)):
                self._pointing, self._columns = _compress(binned_data, halvings - finer)
                term = coarse_matrix.sparse_laplacian(self._pointing, layout, alone)
                matrix = comm.collect(term, operator.add)
        terms = [self._to_sky(x) for x in (baselines.spread(untied + _FLOOR), np.ones(layout.size))]
        ground, mass = np.abs(comm.sum_on_first(np.array(terms)))
        self._inverse = np.asarray if comm.rank else _inverse(matrix, ground, mass)

    def correct(self, offsets: Array, residual: Array, out: Array) -> None:
        """out = residual + Gc' S^-1 Gc offsets. `out` may be `offsets`."""
        sky = self._comm.apply_to_sum(self._inverse, self._to_sky(offsets))
        out[:] = residual
        _restrict(self._pointing.pixels, self._columns, self._pointing.values, sky, out)

    def _to_sky(self, offsets: Array) -> Array:
        sky = np.zeros(self._pointing.count)
        _restrict(self._columns, self._pointing.pixels, self._pointing.values, offsets, sky)
        return sky


def _finer(matrix: Array, cells: float, spare: int) -> int:
    """How often the pixels of a dense S may be halved, for a rank that has so many `cells`."""
    affordable = min((_SPARSE_WORK * cells) ** (2 / 3), _MOST_LINKS)
    finer = min(int(math.log(affordable / (int(np.count_nonzero(matrix)) or 1), _GROWTH)), spare)
    return finer if finer >= 2 else 0


def _inverse(
    matrix: Array | sparse.csr_array, ground: Array, mass: Array
) -> Callable[[Array], Array]:
    """Of S with `ground` added to its diagonal, for pixels of this `mass`."""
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


def _compress(binned_data: BinnedData, halvings: int) -> tuple[CoarsePointing, Array]:
    """Gc, and the baseline of each of its entries. Collective."""
    parents, observed = _coarsened(binned_data, halvings)
    coarse, count = np.searchsorted(observed, parents).astype(np.uint32), len(observed)
    pages = [page for part in binned_data.cells.parts for page in part]
    sky, weights = (
        (coarse, binned_data.pixel_sums.solved, count, binned_data.sky.width),
        binned_data.baseline_weights,
    )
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


def _coarsened(binned_data: BinnedData, halvings: int) -> tuple[Array, Array]:
    """The coarse pixel of each of this rank's, and those that any rank solves. Collective."""
    parents = binned_data.sky.grid.coarsen(binned_data.space.pixels, halvings)
    mine = np.flatnonzero(np.bincount(parents[binned_data.pixel_sums.solved]))
    return parents, binned_data.context.comm.combine(mine.astype(np.uint32), sorted_union)


def _fewest_halvings(binned_data: BinnedData) -> int:
    return max(math.ceil(math.log2(binned_data.sky.grid.count / _FINEST)), 0)


def _halvings(binned_data: BinnedData, most: float) -> int:
    """Of the map's resolution, which leave at `most` so many coarse pixels. Collective."""
    halvings, most = (
        _fewest_halvings(binned_data),
        max(most, 12 * layer_count(binned_data.sky.grid)),
    )
    while (count := len(_coarsened(binned_data, halvings)[1])) > most:
        halvings += max(int(math.log2(count / most)), 1)
    return halvings
