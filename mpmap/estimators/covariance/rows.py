"""The rows of the matrix: which pixel and component each stands for, and their white weight."""

import numpy as np

from mpmap._core.arrays import Array, joined, symmetric
from mpmap.binning.data import BinnedData


def stokes_signs(stokes: str, polconv: str) -> Array:
    """The factor of each Stokes parameter in the output: -1 for U in the IAU convention, else 1."""
    return np.array([-1.0 if c == "U" and polconv == "IAU" else 1.0 for c in stokes])


class MatrixRows:
    """Row c n + p is component c of `pixels[p]`, as in a result's maps. Making it is collective.

    A map's values are H P'W d, where H drops the slopes from M^-1. Its white covariance is
    C = H M H', and C^-1 H takes the place of the identity where a pixel has slopes.
    """

    def __init__(self, data: BinnedData, nested: bool, polconv: str) -> None:
        space, sums, sky = data.space, data.pixel_sums, data.sky
        self.held = np.flatnonzero(sums.solved)
        """The solved pixels among those of this rank's maps."""
        numbers = space.pixels[self.held]
        numbers = numbers if nested or not len(numbers) else sky.grid.to_rows(numbers)
        self.owned = space.owned[self.held]
        self.pixels = np.sort(joined(data.context.comm.allgather(numbers[self.owned]), np.int64))
        self.stokes, self.size = sky.stokes, len(sky.stokes) * len(self.pixels)
        self.places = np.searchsorted(self.pixels, numbers)
        self.numbers = self.places[:, None] + len(self.pixels) * np.arange(len(sky.stokes))
        """(held, stokes): the rows of each."""

        signs = stokes_signs(sky.stokes, polconv)
        units = (np.tile(unit, (len(space.pixels), 1)) for unit in np.eye(sky.width))
        inverse_m = [sums.covariance.apply(unit) for unit in units]
        means = np.stack([sums.covariance.pixel_means(column) for column in inverse_m], axis=2)
        self._inverse_m = np.stack(inverse_m, axis=2)[self.held]
        self.means = means[self.held] * signs[:, None]
        """(held, stokes, components): H."""
        white = symmetric(sums.covariance.upper_triangle(self.held).T, len(sky.stokes))
        self.weight = np.linalg.inv(white * np.outer(signs, signs))
        """(held, stokes, stokes): C^-1."""
        self.weighted_means = self.weight @ self.means

    def slopes(self) -> Array:
        """(held, slopes, components): V, where V'V = M^-1 - H' C^-1 H is what the map omits."""
        omitted = self._inverse_m - self.means.swapaxes(1, 2) @ self.weighted_means
        values, vectors = np.linalg.eigh(omitted)
        roots = (vectors * np.sqrt(np.maximum(values, 0.0))[:, None]).swapaxes(1, 2)
        return roots[:, len(self.stokes) :]

    def add_white(self, matrix: Array) -> None:
        """matrix += C^-1, in the pixels that this rank owns."""
        numbers = self.numbers[self.owned]
        matrix[numbers[:, :, None], numbers[:, None]] += self.weight[self.owned]
