"""The spectral preconditioner's term for the smooth skies that offsets can mimic."""

import numpy as np
from scipy import sparse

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
        levels = LevelBuilder(data, baselines, groups).levels()
        self._inverses = [level.inverse for level in levels if level.inverse is not None]
        self._functions = sparse.hstack([level.functions for level in levels], format="csr")
        self._edges = np.cumsum([level.functions.shape[1] for level in levels])[:-1]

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
        amplitudes = self._comm.apply_to_sum(self._solve, term)
        maps.fill(0.0)
        maps[self._solved] = (self._functions @ amplitudes).reshape(-1, maps.shape[1])
        return maps

    def _solve(self, weighted: Array) -> Array:
        parts = zip(self._inverses, np.split(weighted, self._edges), strict=True)
        return np.concatenate([inverse(part) for inverse, part in parts])
