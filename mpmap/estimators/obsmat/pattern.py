"""A sparse matrix that is a sum of dense terms, each among its own set of pixels.

The sets are marked first. That gives the matrix's exact size before any of it is computed.
"""

import numpy as np
from scipy import sparse

from mpmap._core.arrays import Array, joined
from mpmap._core.compiled import Doubles2, Indices, Longs, OutDoubles3, kernel
from mpmap.parallel.communicator import Communicator

_PANEL = 1 << 19  # values that are worked on at a time: they stay in the cache, and fit a message
_FEWEST_ROWS = 16  # pixels of a panel, below which a matrix product is slow
_STRIDE = 16  # blocks that a search along a row skips at a time


class Pattern:
    """Which pairs of n pixels have a block, as one bit each. Every pixel pairs with itself."""

    def __init__(self, n: int) -> None:
        self._bits, pixels = np.zeros((n, -(-n // 8)), np.uint8), np.arange(n)
        self._bits[pixels, pixels // 8] = 128 >> pixels % 8
        self._panels = _panels(n, n // 8 + 1)

    def mark(self, pixels: Array) -> None:
        """Pair all of these ascending pixels with each other."""
        if len(pixels):
            first, members = pixels[0] // 8, np.zeros(pixels[-1] + 1, bool)
            members[pixels] = True
            packed = np.packbits(members[8 * first :])
            self._bits[pixels, first : first + len(packed)] |= packed

    def merge(self, comm: Communicator) -> int:
        """Take in the other ranks' pairs, and return the number of blocks. Collective."""
        for panel in self._panels:
            self._bits[panel] = comm.combine(self._bits[panel], np.bitwise_or)
        return sum(int(np.bitwise_count(self._bits[panel]).sum()) for panel in self._panels)

    def zeros(self, k: int) -> "BlockSum":
        """A matrix of k x k blocks."""
        counts = joined(
            (np.bitwise_count(self._bits[p]).sum(axis=1, dtype=int) for p in self._panels), np.int64
        )
        partners = (
            np.unpackbits(self._bits[p], axis=1).nonzero()[1].astype(np.uint32)
            for p in self._panels
        )
        return BlockSum(np.append(0, np.cumsum(counts)), joined(partners, np.uint32), k)


class BlockSum:
    """Row p has the blocks from `starts[p]` up to `starts[p + 1]`, in ascending `partners`."""

    def __init__(self, starts: Array, partners: Array, k: int) -> None:
        self._starts, self._partners, self._k = starts, partners, k
        self._blocks = np.zeros((len(partners), k, k))

    def add(self, pixels: Array, left: Array, right: Array) -> None:
        """Add left right' among `pixels`, which have been marked. Both are (pixels, k, rank)."""
        k, rank = left.shape[1:]
        for panel in _panels(len(pixels), len(pixels) * k * k) if rank else ():
            term = left[panel].reshape(-1, rank) @ right.reshape(-1, rank).T
            _scatter(self._starts, self._partners, pixels[panel], pixels, term, self._blocks)

    def total(self, diagonal: Array, comm: Communicator) -> sparse.bsr_array:
        """The sum over the ranks, plus these (n, k, k) on the diagonal. Collective."""
        for panel in _panels(len(self._blocks), self._k**2):
            comm.sum(self._blocks[panel])
        for p, block in enumerate(diagonal):
            row = slice(*self._starts[p : p + 2])
            self._blocks[row][np.searchsorted(self._partners[row], np.uint32(p))] += block
        parts = self._blocks, self._partners.view(np.int32), self._starts
        return sparse.bsr_array(parts, (self._k * len(diagonal),) * 2)


def _panels(rows: int, length: int) -> list[slice]:
    step = max(_PANEL // max(length, 1), _FEWEST_ROWS)
    return [slice(start, start + step) for start in range(0, rows, step)]


@kernel
def _scatter(
    starts: Longs,
    partners: Indices,
    rows: Longs,
    columns: Longs,
    term: Doubles2,
    blocks: OutDoubles3,
) -> None:
    k = blocks.shape[1]
    for i in range(len(rows)):
        at, stop = starts[rows[i]], starts[rows[i] + 1]
        for j in range(len(columns)):
            while at + _STRIDE < stop and partners[at + _STRIDE] <= columns[j]:
                at += _STRIDE
            while partners[at] < columns[j]:
                at += 1
            for a in range(k):
                for b in range(k):
                    blocks[np.uint64(at), a, b] += term[np.uint64(i * k + a), np.uint64(j * k + b)]
