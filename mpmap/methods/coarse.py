"""The preconditioner's second level: the large-scale sky that offsets can mimic.

K = F'WF + Ca^-1 leaves out the term -G' M^-1 G, which nearly cancels it for smooth skies. Keeping
that term for I in coarse pixels, Woodbury's identity gives the inverse

    K^-1 + K^-1 Gc' S^-1 Gc K^-1,    S = Mc - Gc K^-1 Gc'.
"""

import numpy as np
from scipy.linalg import blas, cho_factor

from mpmap.arrays import Array
from mpmap.compiled import Bools, Doubles, Indices, OutDoubles, OutIndices, OutLongs, kernel
from mpmap.methods import stiffness
from mpmap.methods.baselines import Baselines
from mpmap.methods.smoother import CorrelatedSmoother, priors_at
from mpmap.methods.stiffness import KERNEL_CYCLES, CoarsePointing
from mpmap.methods.survey import Survey
from mpmap.pointing.healpix import levels_between
from mpmap.pointing.lanes import prefetch

MOST_PIXELS = 1500
_FINEST_NSIDE = 128
_CUBE_PER_CELL = 500  # factorising S may cost about as much as a few iterations
_FLOOR = 1e-5  # the level of a separate patch has no stiffness at all


@kernel
def _collect(
    pixels: Indices,
    weights: Doubles,
    columns: Indices,
    ends: Indices,
    coarse: Indices,
    solved: Bools,
    count: int,
    cursors: OutLongs,
    entries: OutIndices,
    values: OutDoubles,
) -> None:
    """Merge each run's cells by coarse pixel. With no room for `entries`, only count them."""
    latest, place = np.full(count, -1), np.zeros(count, np.uint64)
    cell, filling = np.uint64(0), len(entries) > 0
    for run in range(len(columns)):
        cursor = np.uint64(cursors[columns[run]])
        while cell < ends[run]:
            if filling:
                prefetch(weights, np.uint64(3) * cell)
            if solved[pixels[cell]]:
                c = coarse[pixels[cell]]
                new = latest[c] != run
                place[c], latest[c] = cursor if new else place[c], run
                cursor += np.uint64(new)
                if filling:
                    entries[place[c]] = c
                    values[place[c]] += weights[np.uint64(3) * cell]
            cell += np.uint64(1)
        cursors[columns[run]] = cursor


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
        survey: Survey,
        baselines: Baselines,
        with_prior: bool,
        correlated: CorrelatedSmoother | None,
    ) -> None:
        self._comm, layout = survey.run.comm, baselines.layout
        modes = {} if correlated is None else correlated.modes
        most_modes = max(self._comm.allgather(max((m.count for m in modes.values()), default=0)))
        self._pointing, self._columns = _compress(survey, *_choose_pixels(survey, most_modes))
        prior = priors_at(baselines, KERNEL_CYCLES, own=correlated is not None)
        alone = prior if with_prior and correlated is None else None
        matrix, untied = stiffness.independent_stiffness(self._pointing, layout, alone)
        if correlated is not None:
            groups = correlated.groups
            held = (layout.length(m.streams[0]) / len(groups.ranks[c]) for c, m in modes.items())
            total = self._comm.total(sum(held))
            matrix += stiffness.correlated_stiffness(
                self._pointing, layout, prior, modes, groups, total
            )
        diagonal = np.einsum("ii->i", matrix)
        diagonal += np.abs(self._to_sky(baselines.spread(untied + _FLOOR)))
        self._comm.sum(matrix)
        diagonal *= 1 + _FLOOR
        diagonal += diagonal <= 0
        # Stiffen the monopole, so that rounding errors along it are not magnified.
        mass = np.abs(self._comm.sum(self._to_sky(np.ones(layout.size))))
        matrix = blas.dsyr(1 / max(mass.sum(), 1e-300), mass, a=matrix.T, overwrite_a=True)
        self._factor = cho_factor(matrix, overwrite_a=True, check_finite=False)[0]

    def correct(self, offsets: Array, residual: Array, out: Array) -> None:
        """out = residual + Gc' S^-1 Gc offsets. `out` may be `offsets`."""
        sky = self._comm.sum(self._to_sky(offsets))
        sky = blas.dtrsv(self._factor, blas.dtrsv(self._factor, sky, trans=1))
        out[:] = residual
        _restrict(self._pointing.pixels, self._columns, self._pointing.values, sky, out)

    def _to_sky(self, offsets: Array) -> Array:
        sky = np.zeros(self._pointing.count)
        _restrict(self._columns, self._pointing.pixels, self._pointing.values, offsets, sky)
        return sky


def _compress(survey: Survey, coarse: Array, count: int) -> tuple[CoarsePointing, Array]:
    """Gc, and the baseline of each of its entries."""
    pages = [page for part in survey.cells.parts for page in part]
    sky, weights = (coarse, survey.coverage.solved, count), survey.baseline_weights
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


def _choose_pixels(survey: Survey, modes: int) -> tuple[Array, int]:
    """The coarse pixel of each of the map's, and their number: the most that pay for themselves."""
    comm, nside = survey.run.comm, min(survey.sky.grid.nside, _FINEST_NSIDE)
    parents = survey.space.pixels >> 2 * levels_between(survey.sky.grid.nside, nside)
    seen = np.zeros(12 * nside**2, np.int32)
    seen[parents[survey.coverage.solved]] = 1
    observed = comm.sum(seen) > 0
    most = min((_CUBE_PER_CELL * comm.total(len(survey.cells))) ** (1 / 3), MOST_PIXELS)
    most /= max(modes, 1) ** (1 / 3)
    while np.count_nonzero(observed) > max(most, 12):
        observed, parents = observed[::2] | observed[1::2], parents >> 1
    number = np.searchsorted(np.flatnonzero(observed), parents)
    return number.astype(np.uint32), int(np.count_nonzero(observed))
