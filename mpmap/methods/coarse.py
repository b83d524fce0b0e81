"""The preconditioner's second level: the large-scale sky that offsets can mimic.

K = F'WF + Ca^-1 leaves out the term -G' M^-1 G, which nearly cancels it for smooth skies. Keeping
that term for I in coarse pixels, Woodbury's identity gives the inverse

    K^-1 + K^-1 Gc' S^-1 Gc K^-1,    S = Mc - Gc K^-1 Gc'.

S is the stiffness of a network of springs: two coarse pixels are tied whenever a detector sees
them within the time over which its noise is correlated. It is built from those springs, so that it
is positive and needs no solve for each pixel.
"""

import functools
from collections.abc import Callable

import numpy as np

from mpmap.arrays import Array
from mpmap.compiled import (
    Bools,
    Doubles,
    Indices,
    Longs,
    OutDoubles,
    OutDoubles2,
    OutIndices,
    OutLongs,
    kernel,
)
from mpmap.methods.baselines import Baselines
from mpmap.methods.survey import Survey
from mpmap.pointing.healpix import levels_between

MOST_PIXELS = 1500
_FINEST_NSIDE = 128
_CUBE_PER_CELL = 500  # inverting S may cost about as much as a few iterations
_LAG_EDGES = np.array([0, 1, 2, 3, 5, 8, 13, 21, 35, 58, 95, 156, 257])
_WEAKEST_SPRINGS = 3e-3
_FLOOR = 1e-5  # the monopole has no stiffness at all

KERNEL_CYCLES = np.arange(1, _LAG_EDGES[-1]) / (2 * (_LAG_EDGES[-1] - 1))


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
def _tie(
    starts: Indices,
    entries: Indices,
    values: Doubles,
    scale: Doubles,
    lags: Longs,
    strengths: Doubles,
    springs: OutDoubles2,
) -> None:
    """Add one stream's springs, each to one of its two places in the matrix."""
    n = len(scale)
    for b in range(n):
        for k in range(len(lags)):
            other = b + lags[k] if b + lags[k] < n else (b + lags[k]) % n
            strength = strengths[k] * scale[b] * scale[other]
            for e in range(starts[b], starts[b + 1]):
                row, pull = entries[np.uint64(e)], strength * values[np.uint64(e)]
                for f in range(starts[other], starts[other + 1]):
                    springs[row, entries[np.uint64(f)]] += pull * values[np.uint64(f)]


@kernel
def _restrict(
    columns: Indices, entries: Indices, values: Doubles, offsets: Doubles, sky: OutDoubles
) -> None:
    for e in range(len(entries)):
        sky[entries[e]] += values[e] * offsets[columns[e]]


def springs_of(prior: Array) -> tuple[Array, Array, float]:
    """Lags in baselines, their strengths, and the strength left over, from K^-1's kernel.

    `prior` is Ca^-1 at KERNEL_CYCLES, in units of the white weight. Long lags are taken in groups.
    """
    response = np.fft.irfft(np.concatenate([[1.0], 1 / (1 + prior)]))[: _LAG_EDGES[-1]]
    response[[0, -1]] /= 2
    strengths = np.maximum(np.add.reduceat(response, _LAG_EDGES[:-1]), 0.0)
    kept = 2 * np.cumsum(strengths[::-1])[::-1] > _WEAKEST_SPRINGS
    lags = (_LAG_EDGES[:-1] + _LAG_EDGES[1:] - 1) // 2
    return lags[kept], strengths[kept], 2 * float(strengths[~kept].sum())


class CoarseSky:
    """Gc' S^-1 Gc. `prior` gives a stream's Ca^-1 as `springs_of` takes it. Collective."""

    def __init__(self, survey: Survey, baselines: Baselines, prior: Callable[[int], Array]) -> None:
        self._comm = survey.run.comm
        coarse, self.pixels = _choose_pixels(survey)
        starts = self._build(survey, coarse, baselines.layout.size)
        self._inverse = np.linalg.inv(self._stiffness(survey, baselines, starts, prior))
        self._inverse = (self._inverse + self._inverse.T) / 2

    def correct(self, offsets: Array, residual: Array, out: Array) -> None:
        """out = residual + Gc' S^-1 Gc offsets. `out` may be `offsets`."""
        sky = np.zeros(self.pixels)
        _restrict(self._columns, self._entries, self._values, offsets, sky)
        sky = self._inverse @ self._comm.sum(sky)
        out[:] = residual
        _restrict(self._entries, self._columns, self._values, sky, out)

    def _build(self, survey: Survey, coarse: Array, columns: int) -> Array:
        """Gc, with its entries in the order of their baselines. Returns where each one's start."""
        pages = [page for part in survey.cells.parts for page in part]
        sky = coarse, survey.coverage.solved, self.pixels
        counts = np.zeros(columns, np.int64)
        for page in pages:
            _collect(*page.arrays, *sky, counts, np.empty(0, np.uint32), np.empty(0))
        self._columns = np.repeat(np.arange(columns, dtype=np.uint32), counts)
        self._entries, self._values = np.empty_like(self._columns), np.zeros(len(self._columns))
        cursors = np.cumsum(counts) - counts
        for page in pages:
            _collect(*page.arrays, *sky, cursors, self._entries, self._values)
        return np.concatenate([[0], cursors]).astype(np.uint32)

    def _stiffness(
        self, survey: Survey, baselines: Baselines, starts: Array, prior: Callable[[int], Array]
    ) -> Array:
        weights = survey.baseline_weights
        scale = np.divide(1.0, np.sqrt(weights), out=np.zeros_like(weights), where=weights > 0)
        springs, spare = np.zeros((self.pixels, self.pixels)), []
        known: dict[int, tuple[Array, Array, float]] = {}
        for s in range(len(survey.streams)):
            if id(spectrum := prior(s)) not in known:
                known[id(spectrum)] = springs_of(spectrum)
            (lags, strengths, rest), span = known[id(spectrum)], baselines.layout.span(s)
            matrix = starts[span.start : span.stop + 1], self._entries, self._values
            _tie(*matrix, scale[span], lags, strengths, springs)
            spare.append(rest + _FLOOR)
        anchors = np.zeros(self.pixels)
        _restrict(self._columns, self._entries, self._values, baselines.spread(spare), anchors)
        np.fill_diagonal(springs, anchors)
        anchors = np.abs(self._comm.sum(springs).diagonal())
        np.fill_diagonal(springs, 0.0)
        springs = np.abs(springs + springs.T)
        return np.diag(springs.sum(axis=1) + np.where(anchors > 0, anchors, 1.0)) - springs


def _choose_pixels(survey: Survey) -> tuple[Array, int]:
    """The coarse pixel of each of the map's, and their number: the most that pay for themselves."""
    comm, nside = survey.run.comm, min(survey.sky.grid.nside, _FINEST_NSIDE)
    parents = survey.space.pixels >> 2 * levels_between(survey.sky.grid.nside, nside)
    seen = np.zeros(12 * nside**2, np.int32)
    seen[parents[survey.coverage.solved]] = 1
    observed = comm.sum(seen) > 0
    most = min((_CUBE_PER_CELL * comm.total(len(survey.cells))) ** (1 / 3), MOST_PIXELS)
    while np.count_nonzero(observed) > max(most, 12):
        observed, parents = functools.reduce(np.logical_or, observed.reshape(-1, 4).T), parents >> 2
    number = np.searchsorted(np.flatnonzero(observed), parents)
    return number.astype(np.uint32), int(np.count_nonzero(observed))
