"""Summing maps over ranks that see the same sky, different skies, or anything between."""

from collections.abc import Sequence

import numpy as np

from mpmap._core.arrays import Array, joined
from mpmap.parallel.communicator import Communicator

# Every rank holds all observed pixels if they are this few, or if ranks see this share of them.
SMALL_MAP = 1 << 17
SHARED_COVERAGE = 0.75
_REGIONS = 12 * 64**2  # the sky is divided between ranks in this many pieces at most


class PixelSpace:
    """The `pixels` (NESTED, ascending) that this rank holds of every map, and their reduction.

    Where ranks see much the same patch, each holds all of it and a reduction is one allreduce.
    Otherwise each holds only what it has `touched`. The sky is then divided into regions, and
    the rank that keeps a region sums those of its pixels that several ranks see.

    Each pixel is `owned` by exactly one rank, which counts it in sums over the map and writes it.
    Making a space and `reduce` are collective.
    """

    def __init__(self, touched: Array, sky_pixels: int, comm: Communicator) -> None:
        self._comm = comm
        self.pixels, self.owned = touched, np.full(len(touched), comm.rank == 0)
        self.is_shared = True
        if comm.size == 1:
            return
        bounds = _region_bounds(touched, sky_pixels, comm)
        visitors = comm.alltoall(np.split(touched, bounds[1:-1]))
        kept, first, visits = np.unique(
            joined(visitors, np.int64), return_index=True, return_counts=True
        )
        union, held = comm.sum(np.array([len(kept), len(touched)]))
        if union <= SMALL_MAP or held >= SHARED_COVERAGE * union * comm.size:
            self.pixels = joined(comm.allgather(kept), np.int64)
            self.owned = np.full(len(self.pixels), comm.rank == 0)
        else:
            self.is_shared = False
            self._plan(bounds, visitors, kept, first, visits > 1)

    def _plan(
        self, bounds: Array, visitors: Sequence[Array], kept: Array, first: Array, common: Array
    ) -> None:
        """Agree with each keeper on the pixels to exchange. The first visitor owns a pixel."""
        replies, start = [], 0
        self._common = int(common.sum())
        self._visited: dict[int, Array] = {}
        place = np.cumsum(common) - 1
        for rank, pixels in enumerate(visitors):
            at = np.searchsorted(kept, pixels)
            replies.append((common[at], first[at] == np.arange(start, start + len(pixels))))
            start += len(pixels)
            if common[at].any():
                self._visited[rank] = place[at[common[at]]]
        answers = self._comm.alltoall(replies)
        self.owned = joined((owned for _, owned in answers), bool)
        self._sent = {
            rank: bounds[rank] + np.flatnonzero(wanted)
            for rank, (wanted, _) in enumerate(answers)
            if wanted.any()
        }

    def reduce(self, maps: Array) -> Array:
        """Replace this rank's contribution (len(pixels), columns) by the sum over all ranks."""
        if self.is_shared:
            return self._comm.sum(maps)
        columns = maps.shape[1]
        mine = {rank: maps.take(rows, axis=0) for rank, rows in self._sent.items()}
        theirs = {rank: np.empty((len(rows), columns)) for rank, rows in self._visited.items()}
        self._swap(mine, theirs)
        total = np.zeros((self._common, columns))
        for rank, rows in self._visited.items():
            total[rows] += theirs[rank]
        self._swap({rank: total.take(rows, axis=0) for rank, rows in self._visited.items()}, mine)
        for rank, rows in self._sent.items():
            maps[rows] = mine[rank]
        return maps

    def local_dot(self, left: Array, right: Array) -> float:
        """This rank's term of the inner product of two reduced maps."""
        return float(np.einsum("pc,pc->p", left, right) @ self.owned)

    def _swap(self, outgoing: dict[int, Array], incoming: dict[int, Array]) -> None:
        here = self._comm.rank
        if here in outgoing:
            incoming[here][:] = outgoing[here]
        self._comm.exchange(
            {rank: array for rank, array in outgoing.items() if rank != here},
            {rank: array for rank, array in incoming.items() if rank != here},
        )


def _region_bounds(touched: Array, sky_pixels: int, comm: Communicator) -> Array:
    """Where in `touched` each rank's region starts, such that keepers have equal work."""
    regions = min(_REGIONS, sky_pixels)
    size = sky_pixels // regions
    load = np.cumsum(comm.sum(np.bincount(touched // size, minlength=regions)))
    starts = np.searchsorted(load, load[-1] * np.arange(1, comm.size) / comm.size) + 1
    return np.concatenate([[0], np.searchsorted(touched, starts * size), [len(touched)]])
