"""A finer map of I than the one that is solved for, from which to take its derivatives.

A leak through a beam follows the curvature at each sample, which pixels of the beam's own size
cannot give. Each fine pixel's mean is placed at the mean direction of its samples.
"""

from collections.abc import Iterable

import numpy as np

from mpmap._core.arrays import Array
from mpmap.model.sight import Sight
from mpmap.model.sky_derivatives import SkyDerivatives
from mpmap.parallel.communicator import Communicator
from mpmap.pixels.protocol import Pixelisation

_DEGREE = 4  # a lower one smooths the curvature of a beam that spans a few pixels
_MOST_HALVINGS = 2  # of the pixel size
_FEWEST_HITS = 8  # in a fine pixel on average, so that few of them are empty

_Sums = tuple[Array, Array]


def finer_grids(grid: Pixelisation, hits_a_pixel: float) -> list[Pixelisation]:
    """The grids that the data can fill, from the finest down to `grid` itself."""
    grids = [grid]
    while len(grids) <= _MOST_HALVINGS and hits_a_pixel >= _FEWEST_HITS * 4 ** len(grids):
        grids.append(grids[-1].refined())
    return grids[::-1]


def derivatives_of(
    streams: Iterable[tuple[Sight, Array]], grid: Pixelisation, comm: Communicator
) -> SkyDerivatives:
    """Bin each stream's signal of I on the fine `grid`, whole on every rank. Collective."""
    pixels, sums = np.empty(0, np.int64), np.empty((0, 5))
    with comm.together():
        for seen, signal in streams:
            found = seen.block.samples.pointing.project(grid)[0]
            used = seen.located.good & (found >= 0) & (seen.response != 0)
            response = seen.response[used]
            terms = np.vstack(
                [signal[used] / response, np.ones(len(response)), seen.directions[:, used]]
            )
            terms *= seen.stream.weight * response**2
            pixels, sums = _merged((pixels, sums), (found[used], terms.T))
    pixels, sums = comm.combine((pixels, sums), _merged)
    places = sums[:, 2:].T / np.linalg.norm(sums[:, 2:], axis=1)
    return SkyDerivatives(
        grid,
        (pixels, sums[:, 0] / sums[:, 1], sums[:, 1]),
        lambda rows: places.take(rows, axis=1),
        lambda _, theta, phi: grid.pixels_at(theta, phi),
        _DEGREE,
    )


def _merged(one: _Sums, other: _Sums) -> _Sums:
    pixels, rows = np.unique(np.concatenate([one[0], other[0]]), return_inverse=True)
    terms = np.vstack([one[1], other[1]]).T
    return pixels, np.array([np.bincount(rows, term, len(pixels)) for term in terms], float).T
