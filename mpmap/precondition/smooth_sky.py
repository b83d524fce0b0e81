"""The spectral preconditioner's term for the smooth skies that offsets can mimic."""

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.model.baselines import Baselines
from mpmap.parallel.chunks import ChunkGroups
from mpmap.precondition.smooth_levels import LevelBuilder


class SmoothSky:
    """The sum of each level's Z S^-1 Z'. It may outlive the cells. All is collective."""

    def __init__(self, data: BinnedData, baselines: Baselines, groups: ChunkGroups | None) -> None:
        self._comm, self._solved = data.context.comm, np.flatnonzero(data.pixel_sums.solved)
        self._space, self._order = data.space, data.sky.order
        self._functions, self._inverse = LevelBuilder(data, baselines, groups).levels()

    def serves(self, data: BinnedData) -> bool:
        """Whether other sums of the same samples have the same pixels."""
        same = (
            data.sky.order == self._order
            and np.array_equal(data.space.pixels, self._space.pixels)
            and np.array_equal(np.flatnonzero(data.pixel_sums.solved), self._solved)
        )
        return not self._comm.total(not same)

    def apply(self, maps: Array) -> Array:
        """From this rank's term of a weighted map, unreduced, to a map. In place."""
        term = maps[self._solved].ravel() @ self._functions
        amplitudes = self._inverse.apply(term)
        maps.fill(0.0)
        maps[self._solved] = (self._functions @ amplitudes).reshape(-1, maps.shape[1])
        return maps
