"""Amplitudes that several streams share, on whichever ranks those lie.

Every stream keeps its own copy of a shared amplitude, so products and checkpoints need not know of
the sharing. The solver keeps the copies equal by averaging them, which is an orthogonal projection:
with that projection S, it solves S A S x = S b.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpmap._core.arrays import Array, boundaries, joined
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.pixels import PixelSpace


class GroupMean:
    """Averages arrays of equal `sizes` that have equal `keys`, over all ranks. All is collective.

    The arrays lie end to end. Keys must be sortable, and must not be too many for one rank to hold.
    """

    def __init__(self, keys: Sequence[Any], sizes: Sequence[int], comm: Communicator) -> None:
        table = comm.combine(dict(zip(keys, sizes, strict=True)), lambda a, b: a | b)
        ordered = sorted(table)
        starts = dict(zip(ordered, boundaries(table[key] for key in ordered), strict=False))
        numbers = joined((starts[key] + np.arange(table[key]) for key in keys), np.int64)
        # A rank holds only its own groups' sums, as it holds only the pixels that it sees.
        self._space = PixelSpace(np.unique(numbers), comm)
        self._slots = np.searchsorted(self._space.pixels, numbers)
        self.members = self._sums(np.ones(len(numbers)))
        """For each value, the size of its group."""

    def __call__(self, values: Array) -> Array:
        return self._sums(values) / self.members

    def _sums(self, values: Array) -> Array:
        sums = np.bincount(self._slots, values, len(self._space.pixels)).astype(np.float64)
        return self._space.reduce(sums[:, None])[self._slots, 0]
