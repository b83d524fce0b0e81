"""The Earth's orbit about the barycentre of the solar system, from ERFA's series."""

import functools
import math

import erfa
import numpy as np

from mpmap._core.arrays import Array
from mpmap.pointing.quaternions import frame_matrix

UNIX_EPOCH_JD = 2440587.5
FIRST_TIME, LAST_TIME = 1e8, 4e9  # Unix seconds, in 1973 and 2096; other times count as no date
TT_MINUS_UTC = 69.184  # seconds, since 2017; it was at most 25 s less from 1973 on
_STEP = 3 * 3600.0  # seconds; a straight line between such nodes is right to 1e-6 of the velocity
_KM_PER_SECOND = erfa.DAU / 1e3 / erfa.DAYSEC  # in one au a day
_L2_DISTANCE = 1.4965e9 / erfa.DAU  # au from the Earth to the second Lagrange point


def are_dates(first: float, last: float) -> bool:
    """Whether times from `first` to `last` are plausible as Unix seconds."""
    return FIRST_TIME < first <= last < LAST_TIME


def julian_dates(times: Array) -> tuple[float, Array]:
    """Unix seconds as the two parts of a Julian date in terrestrial time, for ERFA."""
    return UNIX_EPOCH_JD, (times + TT_MINUS_UTC) / erfa.DAYSEC


def interpolated(times: Array, nodes: Array, table: Array) -> Array:
    """The rows of `table` (nodes, k), joined by straight lines, as (k, times)."""
    return np.array([np.interp(times, nodes, column) for column in table.T])


def l2_factor(earth: Array) -> Array:
    """The factor (n, 1) that takes the Earth's barycentric positions (n, 3), in au, to L2's."""
    return 1 + _L2_DISTANCE / np.linalg.norm(earth, axis=1, keepdims=True)


def earth_velocity(times: Array, frame: str, at_l2: bool = False) -> Array:
    """The Earth's velocity (3, n) in km/s at Unix `times`, or with `at_l2` that of L2."""
    steps = math.floor(times.min() / _STEP), math.ceil(times.max() / _STEP)
    return interpolated(times, *_velocities(*steps, frame, at_l2))


@functools.lru_cache(maxsize=8)
def _velocities(first: int, last: int, frame: str, at_l2: bool) -> tuple[Array, Array]:
    """The nodes lie at fixed times, so that a sample's velocity does not depend on its block."""
    nodes = np.arange(first, last + 1) * _STEP
    earth = erfa.epv00(*julian_dates(nodes))[1]
    velocity = earth["v"] * _KM_PER_SECOND
    if at_l2:
        velocity *= l2_factor(earth["p"])
    return nodes, velocity if frame == "C" else velocity @ frame_matrix("C", frame).T
