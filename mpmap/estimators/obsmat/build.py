"""Summing the weighted observation matrix, one stream at a time.

For orthonormal templates U, a stream of weight w adds w P'P - w (P'U) (P'U)' to N. The left factor
sums over the samples that are binned, and the right one over those that are fitted. A sweep's
polynomials tie together the pixels of that sweep, any further templates those of the whole stream,
and shared ones those of all the streams that share them.
"""

import itertools
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array, joined
from mpmap.binning.products import Rows
from mpmap.estimators.covariance.rows import stokes_signs
from mpmap.estimators.filterbin import FilterBin
from mpmap.estimators.obsmat.matrix import WeightedMatrix
from mpmap.estimators.obsmat.pattern import BlockSum, Pattern
from mpmap.model.gram import Runs
from mpmap.model.stream_fits import StreamFit


class _Track(NamedTuple):
    """Where a stream's binned samples lie among the matrix's pixels."""

    fit: StreamFit
    binned: Array
    """(n): whether each sample enters the map."""
    pixels: Array
    """The matrix's pixels that the stream sees, ascending."""
    places: Array
    """(n): each sample's position in those."""
    visits: Array
    """For each sweep in turn, the positions of its pixels."""
    visit_of: Array
    """(n): each sample's entry in `visits`."""
    sweeps: list[slice]
    """Each sweep's part of `visits`."""


class MatrixBuilder:
    """Call `mark`, and then `compute`. Each reads the data once, and everything is collective."""

    def __init__(self, estimator: FilterBin, nested: bool, polconv: str) -> None:
        self._fits, self._shared = estimator.fits, estimator.own.shared
        self._data = data = estimator.binned_data
        held, sums, comm = data.space.pixels, data.pixel_sums, data.context.comm
        numbers = held if nested or not len(held) else data.sky.grid.to_rows(held)

        def everywhere(chosen: Array) -> Array:
            return joined(comm.allgather(numbers[data.space.owned & chosen]), np.int64)

        self.pixels = np.sort(everywhere(sums.hits > 0))
        self.solved = np.isin(self.pixels, everywhere(sums.solved))
        self._places = np.searchsorted(self.pixels, numbers)
        self._signs = stokes_signs(data.sky.stokes, polconv)
        self.shared_values = 2 * len(self.pixels) * len(self._signs) * len(self._shared.amplitudes)
        """How many numbers the shared templates take, while the matrix is summed."""
        self.streams = np.empty(0, np.int64)
        """After `mark`: a checksum of the name, time and pointing of each stream of all ranks."""

    def mark(self) -> int:
        """Find which pairs of pixels the filter ties together, and return their number."""
        comm, shared, checksums = self._data.context.comm, self._shared, []
        self._pattern = pattern = Pattern(len(self.pixels))
        seen = np.zeros((len(shared.groups), len(self.pixels)))
        with comm.together():
            for track in self._tracks():
                stream = self._fits.streams[track.fit.block.stream]
                name = ascii((stream.chunk.observation, stream.chunk.start_time, stream.detector))
                path = self.pixels[track.pixels[track.places[track.binned]]]
                checksums.append(zlib.crc32(path.data) << 31 | zlib.crc32(name.encode()) >> 1)
                if self._fits.shared:
                    seen[shared.group_of[shared.positions(stream)[0]], track.pixels] = 1.0
                elif self._fits.own:
                    pattern.mark(track.pixels)
                else:
                    for sweep in track.sweeps:
                        pattern.mark(track.pixels[track.visits[sweep]])
        self._seen = [np.flatnonzero(row) for row in comm.sum(seen)]
        for pixels in self._seen:
            pattern.mark(pixels)
        self.streams = np.sort(joined(comm.allgather(np.array(checksums, np.int64)), np.int64))
        return pattern.merge(comm)

    def compute(self) -> WeightedMatrix:
        comm, shared = self._data.context.comm, self._shared
        n, k = len(self.pixels), len(self._signs)
        total, weights = self._pattern.zeros(k), np.zeros((n, k, k))
        del self._pattern
        factors = np.zeros((2, n, k, len(shared.amplitudes)))
        with comm.together():
            for track in self._tracks():
                self._add(track, total, weights, factors)
        comm.sum(factors)
        groups = list(zip(self._seen, shared.groups, strict=True))
        for pixels, (members, root) in groups[comm.rank :: comm.size]:
            left, right = factors[..., members][:, pixels] @ root
            total.add(pixels, -left, right)
        return WeightedMatrix(self.pixels, comm.sum(weights), total.total(weights, comm))

    def _add(self, track: _Track, total: BlockSum, weights: Array, factors: Array) -> None:
        """One stream's terms: of N without M, of M, and of the shared templates' two factors."""
        fit, k = track.fit, len(self._signs)
        stream, responses = self._fits.streams[fit.block.stream], fit.responses * self._signs
        pointing = Rows((k * track.places).astype(np.uint32), responses)
        alone = Rows(np.zeros_like(pointing.first), responses)
        own = Runs([pointing], track.binned).product(pointing, alone, (k * len(track.pixels), k))
        weights[track.pixels] += stream.weight * own.reshape(-1, k, k)
        left = right = _factors(track, pointing, track.binned)
        if not np.array_equal(fitted := track.binned & fit.regression.used, track.binned):
            right = _factors(track, pointing, fitted)
        for sweep in track.sweeps:
            pixels = track.pixels[track.visits[sweep]]
            total.add(pixels, -stream.weight * left[0][sweep], right[0][sweep])
        total.add(track.pixels, -stream.weight * left[1], right[1])
        places = np.ix_(track.pixels, np.arange(k), self._shared.positions(stream))
        for side, target in zip((left, right), factors, strict=True):
            target[places] += stream.weight * side[2]

    def _tracks(self) -> Iterator[_Track]:
        held, context = self._data.space.pixels, self._data.context
        for fit in self._fits.read():
            context.progress.update(fit.block.stream / len(self._fits.streams))
            context.comm.poll()
            binned = fit.usable & (fit.pixels >= 0)
            binned[fit.unfiltered] = False
            if not binned.any():
                continue
            (rows, _), triangles = fit.regression.polynomials, fit.regression.triangles
            places, visit_of = np.zeros((2, len(binned)), np.int64)
            found = self._places[np.searchsorted(held, fit.pixels[binned])]
            pixels, places[binned] = np.unique(found, return_inverse=True)
            keys = rows.first.astype(np.int64) // triangles.shape[1] * len(pixels) + places
            visits, visit_of[binned] = np.unique(keys[binned], return_inverse=True)
            edges = np.searchsorted(visits, len(pixels) * np.arange(len(triangles) + 1))
            sweeps = list(itertools.starmap(slice, itertools.pairwise(edges)))
            yield _Track(fit, binned, pixels, places, visits % len(pixels), visit_of, sweeps)


def _factors(track: _Track, pointing: Rows, samples: Array) -> tuple[Array, Array, Array]:
    """P'U over these `samples`, as (visits or pixels, k, columns).

    The three are for the polynomials, for the stream's own further columns and for what those
    leave of the shared ones, which are not yet orthonormal.
    """
    regression, k = track.fit.regression, pointing.values.shape[1]
    rows, width = regression.polynomials.rows, regression.triangles.shape[1]
    visiting = Rows((k * track.visit_of).astype(np.uint32), pointing.values)
    runs = Runs([visiting, *(other for other, _ in regression.further)], samples)
    alone = Rows(np.zeros_like(rows.first), rows.values)
    along = runs.product(visiting, alone, (k * len(track.visits), width)).reshape(-1, k, width)
    height = k * len(track.pixels)
    products = [runs.product(pointing, other, (height, n)) for other, n in regression.further]
    further = np.hstack([np.empty((height, 0)), *products]).reshape(len(track.pixels), k, -1)
    overlaps = regression.overlaps.reshape(len(track.sweeps), width, further.shape[2])
    for sweep, triangle, overlap in zip(track.sweeps, regression.triangles, overlaps, strict=True):
        along[sweep] = along[sweep] @ triangle.T
        further[track.visits[sweep]] -= along[sweep] @ overlap
    own, shared = (
        np.ascontiguousarray(part.T).reshape(len(track.pixels), k, len(part))
        for part in regression.eliminate(further.reshape(height, further.shape[2]).T)
    )
    return along, own, shared
