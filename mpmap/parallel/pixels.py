"""Summing maps over ranks that see the same sky, different skies, or anything between."""

from collections.abc import Callable

import numpy as np

from mpmap._core.arrays import Array, sorted_union
from mpmap._core.compiled import Bools, Doubles2, kernel
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.routes import Routes

SMALL_MAP = 1 << 15  # every rank holds all observed pixels if they are this few
_TILE_BITS = 8  # of a pixel's number; pixels that differ only in these mostly share an owner


@kernel
def _dot(left: Doubles2, right: Doubles2, counted: Bools) -> float:
    total = 0.0
    for p in range(len(counted)):
        if counted[p]:
            term = 0.0
            for c in range(left.shape[1]):
                term += left[p, c] * right[p, c]
            total += term
    return total


class PixelSpace:
    """The `pixels` (NESTED, ascending) that this rank holds of every map, and their reduction.

    Each pixel is `owned` by exactly one rank, which counts it in sums over the map and writes it.
    Of a small map every rank holds all, and a reduction is one allreduce. Otherwise a rank holds
    only what it has `touched`, and a pixel is owned by one of those that have, drawn by lot. A
    pixel that one rank alone sees never travels. Everything but `local_dot` is collective.
    """

    def __init__(self, touched: Array, comm: Communicator) -> None:
        self._comm = comm
        self._routes: Routes | None = None
        self.pixels = touched
        if comm.size > 1:
            owners = self._owners(touched)
            if owners is not None:
                self._routes, self.owned = Routes(touched, owners, comm), owners == comm.rank
                return
        self.owned = np.full(len(self.pixels), comm.rank == 0)

    @property
    def is_divided(self) -> bool:
        """Whether ranks hold only what they have touched."""
        return self._routes is not None

    def _owners(self, touched: Array) -> Array | None:
        """None for a small map, all of whose `pixels` are then held."""
        comm = self._comm
        small = comm.combine(touched if len(touched) <= SMALL_MAP else None, _small_union)
        if small is not None:
            self.pixels = small
            return None
        starts = np.flatnonzero(np.diff(touched >> _TILE_BITS, prepend=-1))
        tiles, sizes = touched[starts] >> _TILE_BITS, np.diff(starts, append=len(touched))
        counters = (_scrambled(tiles) % comm.size).astype(np.int32)
        lots = _scrambled(tiles * comm.size + comm.rank) % (2**31 // comm.size)
        lots = (lots * comm.size + comm.rank).astype(np.int32)
        # Only in the tiles that other ranks see too are lots drawn pixel by pixel.
        by_tile, shared = Routes(tiles, counters, comm), np.zeros(len(tiles), bool)
        for place in (comm.rank, comm.size - comm.rank):
            shared |= by_tile.largest(np.full(len(tiles), place, np.int32)) > place
        owners = np.full(len(touched), comm.rank, np.int32)
        among, sizes = np.repeat(shared, sizes), sizes[shared]
        routes = Routes(touched[among], np.repeat(counters[shared], sizes), comm)
        owners[among] = routes.largest(np.repeat(lots[shared], sizes)) % comm.size
        return owners

    def reduce(
        self,
        maps: Array,
        then: Callable[[Array, Array], object] | None = None,
        meanwhile: Callable[[], None] | None = None,
    ) -> Array:
        """Replace this rank's contribution (len(pixels), columns) by the sum over all ranks.

        `then` may change the summed rows in place. It is given the map and a mask of the rows that
        it is to change, which is empty for all. Of a large map, each is changed on one rank only.
        Other work may be done `meanwhile`, while the terms of a large map travel.
        """
        if self._routes is None:
            self._comm.sum(maps)
            if then is not None:
                then(maps, self.owned[:0])
            if meanwhile is not None:
                meanwhile()
            return maps
        self._routes.add_up(maps, meanwhile)
        if then is not None:
            then(maps, self.owned)
        self._routes.hand_back(maps)
        return maps

    def local_dot(self, left: Array, right: Array) -> float:
        """This rank's term of the inner product of two reduced maps."""
        return _dot(left, right, self.owned)


def _small_union(one: Array | None, other: Array | None) -> Array | None:
    if one is None or other is None:
        return None
    both = sorted_union(one, other)
    return both if len(both) <= SMALL_MAP else None


def _scrambled(numbers: Array) -> Array:
    """A hash of each, below 2^32."""
    mixed = numbers.astype(np.uint64) + np.uint64(1)
    for _ in range(3):
        mixed *= np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio
        mixed ^= mixed >> np.uint64(32)
    return (mixed >> np.uint64(32)).astype(np.int64)
