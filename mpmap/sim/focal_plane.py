"""Where the detectors sit, and how they are turned."""

import math

import numpy as np

from mpmap._core.arrays import Array
from mpmap.pointing.quaternions import from_angles
from mpmap.sim.config import FocalPlaneConfig

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def detector_names(config: FocalPlaneConfig) -> tuple[str, ...]:
    """The number of each detector's pair, and A or B."""
    return tuple(f"d{row // 2:04d}{'AB'[row % 2]}" for row in range(config.detectors))


def detector_offsets(config: FocalPlaneConfig) -> Array:
    """(D, 4) quaternions from each detector to the telescope.

    Pairs lie on a sunflower spiral, which fills a disc evenly for any number of them. They measure
    0 and 90 degrees, and 45 and 135 degrees, in turn. A lone pair or detector is on the axis.
    """
    pair, second = np.divmod(np.arange(config.detectors), 2)
    pairs = pair[-1] + 1
    distance = math.radians(config.radius) * np.sqrt((pair + 0.5) / pairs) * (pairs > 1)
    bearing = _GOLDEN_ANGLE * pair
    polarisation = math.pi / 4 * (pair % 2) + math.pi / 2 * second
    return from_angles(distance, bearing, polarisation - bearing)
