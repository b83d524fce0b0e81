"""Skies that are smooth: spherical harmonics, evaluated at any directions."""

import math
from dataclasses import dataclass

import numpy as np
from ducc0 import sht

from mpmap._core.arrays import Array

BATCH = 2**22  # directions worth evaluating at a time: each call costs a whole transform
# A fixed oversampling, so that the rounding does not depend on how many directions there are.
_ACCURACY = {"epsilon": 1e-8, "sigma_min": 1.49, "sigma_max": 1.51}


@dataclass(frozen=True, eq=False)
class Harmonics:
    """A band-limited sky."""

    alm: Array
    """(1 or 3, count): T, or T, E and B, in healpy's order."""
    lmax: int

    def at(self, directions: Array) -> Array:
        """(3, n): I, Q and U in the COSMO convention at unit vectors (3, n), to 1e-8."""
        values = np.zeros(directions.shape)
        if not values.size:
            return values
        common = {"lmax": self.lmax, "loc": angles(directions), **_ACCURACY}
        sht.synthesis_general(alm=self.alm[:1], map=values[:1], spin=0, **common)
        if len(self.alm) == 3:
            sht.synthesis_general(alm=self.alm[1:], map=values[1:], spin=2, **common)
        return values


def angles(directions: Array) -> Array:
    """(n, 2): the colatitude, and the longitude from 0 to 2 pi, of vectors (3, n)."""
    x, y, z = directions
    return np.stack([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) % math.tau], axis=1)
