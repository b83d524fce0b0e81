"""Angles that seem to be in degrees. Radians may wind on for ever, so size alone does not tell."""

import math

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.pointing.representations import Directions
from mpmap.tod.cuts.pieces import thinned
from mpmap.tod.source import Samples

_PROBED = 4096
# What radians stay below, unless they wind. A psi may hold an HWP's angle and a detector's number.
_LARGEST = {"phi": 2.5 * math.pi, "azimuth": 4 * math.pi, "hwp_angle": 4 * math.pi, "psi": 40.0}


def in_degrees(samples: Samples) -> set[str]:
    """The angles that seem to be, judged from the first unflagged samples."""
    count = len(samples.signal)
    index = (
        np.arange(min(count, _PROBED))
        if samples.flags is None
        else np.flatnonzero(~samples.flags)[:_PROBED]
    )
    given = {"hwp_angle": samples.hwp_angle, "azimuth": samples.azimuth, "psi": samples.psi}
    angles = {name: values[index] for name, values in given.items() if values is not None}
    if isinstance(pointing := thinned(samples.pointing, index), Directions):
        angles["phi"] = pointing.phi
    return {name for name, values in angles.items() if _in_degrees(name, values)}


def _in_degrees(name: str, values: Array) -> bool:
    values = doubles(values)
    if not np.fmax.reduce(np.abs(values), initial=0.0) > _LARGEST[name]:
        return False
    values = values[np.abs(values) < 1e12]
    if len(values) < 2 or np.quantile(size := np.abs(values), 0.9) <= _LARGEST[name]:
        return False
    steps = np.diff(values)
    travelled, net = np.abs(steps).sum(), abs(values[-1] - values[0])
    if net > math.pi and net > 0.9 * travelled:
        # It winds. No HWP or telescope turns by half a circle in each sample.
        return name != "psi" and bool(np.median(np.abs(steps)) > math.pi)
    return bool(_LARGEST[name] < np.median(size) * 4 and np.quantile(size, 0.9) <= 1080)
