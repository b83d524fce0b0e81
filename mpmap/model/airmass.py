"""The atmosphere's mean emission, which grows with the airmass 1 / sin(elevation)."""

import numpy as np
from numpy.polynomial import legendre

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.model.template import Template
from mpmap.tod.view import TOD

_STEADY = 1e-9  # a smaller range of airmass is rounding, in a scan at constant elevation


def airmass(degree: int) -> Template:
    """Each stream has Legendre polynomials of degrees 1 to `degree`, over its range of airmass.

    The boresight's elevation stands for the detector's, and the higher degrees absorb the offset.
    """

    def columns(tod: TOD) -> Array:
        assert tod.elevation is not None
        seen = tod.elevation[~tod.flags]
        if not ((seen > 0) & (seen < np.pi)).all():
            raise InputError("an unflagged elevation is not above the horizon, or not in radians")
        low, high = (1 / np.sin(seen)).min(initial=np.inf), (1 / np.sin(seen)).max(initial=0.0)
        if not high - low > _STEADY:
            return np.zeros((degree, len(tod)))
        sine = np.sin(np.nan_to_num(tod.elevation, posinf=0.0, neginf=0.0))
        mass = 1 / np.maximum(sine, 1 / high)
        return legendre.legvander(2 * (mass - low) / (high - low) - 1, degree).T[1:]

    return Template("airmass", columns)
