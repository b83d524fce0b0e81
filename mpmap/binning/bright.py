"""Finding bright compact sources, whose structure within a pixel would be taken for noise."""

from collections.abc import Callable

import numpy as np

from mpmap._core.arrays import Array, joined
from mpmap.parallel.communicator import Communicator

_LEVELS = np.logspace(-6, 12, 1801)
_SPREADS = 8.0  # above the median, in units of its distance from an upper quantile
_LEAST_RATIO = 1.5
_SURPRISE = 25.0  # minus the logarithm of the chance that noise alone scatters so much
_WING_SIGMAS, _WING_RINGS = 4.0, 2  # beside a source a smaller excess counts, for so many pixels
_ALONG_AN_EDGE = 3  # bright neighbours, more than a pixel beside a compact source has


def bright_pixels(
    pixels: Array,
    scatter: Array,
    freedom: Array,
    share: float,
    neighbours: Callable[[Array], Array],
    comm: Communicator,
) -> Array:
    """The `pixels` of all ranks, ascending, whose samples differ far more than is usual.

    `scatter` is each pixel's chi-square of consecutive samples about their mean, which no drift
    affects, with `freedom` degrees of freedom. Sources may fill a `share` of the data before they
    raise the limit. Collective.
    """
    reduced = np.clip(scatter / np.maximum(freedom, 1), _LEVELS[0], _LEVELS[-1])
    places = np.minimum((100 * np.log10(reduced / _LEVELS[0])).astype(np.int64), len(_LEVELS) - 1)
    below = np.cumsum(comm.sum(np.bincount(places, freedom, len(_LEVELS)).astype(np.float64)))
    median, high = _LEVELS[np.searchsorted(below, np.array([0.5, 1 - share]) * below[-1])]
    usual = max(median, 1.0)
    chance = freedom + 2 * np.sqrt(_SURPRISE * freedom) + 2 * _SURPRISE  # Laurent and Massart
    limit = max(median + _SPREADS * (high - median), _LEAST_RATIO * usual)
    found = pixels[(reduced > limit) & (scatter > max(high, 1.0) * chance) & (freedom > 0)]
    found = np.sort(joined(comm.allgather(found), np.int64))
    # A source that only some observations see would streak the map with its wings alone.
    wings = pixels[scatter > usual * (freedom + _WING_SIGMAS * np.sqrt(2 * freedom))]
    for _ in range(_WING_RINGS if len(found) else 0):
        near, touching = np.unique(neighbours(found), return_counts=True)
        # A scan that grazes a wide source shows no scatter there, so its edge is widened too.
        more = np.intersect1d(pixels, near[np.isin(near, wings) | (touching >= _ALONG_AN_EDGE)])
        found = np.union1d(found, joined(comm.allgather(more), np.int64))
    return found
