"""Angles that seem to be in degrees.

Size alone does not tell, since an unwrapped angle in radians grows without limit.
"""

import math

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.pointing.representations import Directions
from mpmap.tod.cuts.pieces import pointing_at
from mpmap.tod.source import Samples

_PROBED = 4096  # samples; the unit does not change along a stream
_GARBAGE = 1e12  # larger values are no angle in either unit
_HIGH_QUANTILE = 0.9  # stands for the size of the angles, so that a few wild ones do not count
_LARGEST_DEGREES = 1080  # three turns; an angle that stays above this is not in degrees either
_LOW_MEDIAN = 4  # times below the limit for radians: the large values are then only outliers
_STEADY = 0.9  # of its whole path, which an unwrapped angle covers in one direction
# What radians stay below, unless they are unwrapped. A psi may be a sum of several angles.
_LARGEST = {"phi": 2.5 * math.pi, "azimuth": 4 * math.pi, "hwp_angle": 4 * math.pi, "psi": 40.0}


def in_degrees(samples: Samples) -> set[str]:
    """The angles that seem to be in degrees, judged from the first unflagged samples."""
    count = len(samples.signal)
    index = (
        np.arange(min(count, _PROBED))
        if samples.flags is None
        else np.flatnonzero(~samples.flags)[:_PROBED]
    )
    given = {"hwp_angle": samples.hwp_angle, "azimuth": samples.azimuth, "psi": samples.psi}
    angles = {name: values[index] for name, values in given.items() if values is not None}
    if isinstance(pointing := pointing_at(samples.pointing, index), Directions):
        angles["phi"] = pointing.phi
    return {name for name, values in angles.items() if _in_degrees(name, values)}


def _in_degrees(name: str, values: Array) -> bool:
    values = doubles(values)
    if not np.fmax.reduce(np.abs(values), initial=0.0) > _LARGEST[name]:
        return False
    values = values[np.abs(values) < _GARBAGE]
    if len(values) < 2 or np.quantile(size := np.abs(values), _HIGH_QUANTILE) <= _LARGEST[name]:
        return False
    steps = np.diff(values)
    travelled, net = np.abs(steps).sum(), abs(values[-1] - values[0])
    if net > math.pi and net > _STEADY * travelled:
        # The angle is unwrapped. No HWP or telescope turns by half a circle in each sample.
        return name != "psi" and bool(np.median(np.abs(steps)) > math.pi)
    return bool(
        _LARGEST[name] < _LOW_MEDIAN * np.median(size)
        and np.quantile(size, _HIGH_QUANTILE) <= _LARGEST_DEGREES
    )
