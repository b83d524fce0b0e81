"""The sweeps of a ground scan: a sweep ends where the azimuth turns."""

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap._core.compiled import Doubles, OutDoubles, kernel

_LEAST_THROW = np.radians(0.1)  # a mount rings by less than this, and any scan is wider
_JITTERS = 12  # the range of 1e8 normal deviates, in standard deviations
_MEDIAN_SECOND_DIFFERENCE = 0.6745 * np.sqrt(6)  # the median size of that of unit white noise


def sweep_edges(azimuth: Array, flags: Array | None = None) -> Array:
    """The sample numbers at which sweeps begin, with 0 and N.

    The azimuth (N) is in radians, and may cross north. It is ignored where it is not finite, or
    where `flags` is true. A turn counts only if the scan then retreats by more than 0.1 degrees
    and by more than the encoder's jitter. The farthest sample begins the new sweep, unless ignored
    samples follow it. A pause belongs to the sweep that it ends.
    """
    return _sweeps(azimuth, flags)[0]


def sweep_directions(azimuth: Array, flags: Array | None = None) -> Array:
    """(N): -1 in the sweeps in which the azimuth falls, and +1 in all others."""
    edges, directions = _sweeps(azimuth, flags)
    return np.repeat(directions, np.diff(edges))


def _sweeps(azimuth: Array, flags: Array | None) -> tuple[Array, Array]:
    """The edges, and each sweep's direction."""
    azimuth = doubles(azimuth)
    known = np.isfinite(azimuth)
    samples = np.flatnonzero(known if flags is None else known & np.logical_not(flags))
    path = np.unwrap(azimuth[samples])
    bends = np.abs(np.diff(path, 2))
    jitter = np.median(bends) / _MEDIAN_SECOND_DIFFERENCE if len(bends) else 0.0
    departures = np.zeros(len(path))
    _mark_extremes(path, max(_LEAST_THROW, _JITTERS * float(jitter)), departures)
    extremes = np.flatnonzero(departures)
    turns = extremes[1:]  # the first extreme is only where the scan starts
    # A turn that ignored samples hide lies after the farthest sample that is known.
    starts = samples[turns] + (samples[turns + 1] > samples[turns] + 1)
    directions = departures[extremes] if len(extremes) else np.ones(1)
    edges = np.concatenate([[0], starts, [len(azimuth)]]).astype(np.int64)
    return np.unique(edges), directions[np.diff(edges) > 0].astype(np.int8)


@kernel
def _mark_extremes(path: Doubles, retreat: float, departures: OutDoubles) -> None:
    """Mark each extreme from which the path then retreats this far: +1 a minimum, -1 a maximum."""
    low = high = 0
    direction = 0
    for i in range(len(path)):
        low = i if path[i] <= path[low] else low
        high = i if path[i] >= path[high] else high
        if direction <= 0 and path[i] > path[low] + retreat:
            departures[low], direction, high = 1.0, 1, i
        elif direction >= 0 and path[i] < path[high] - retreat:
            departures[high], direction, low = -1.0, -1, i
