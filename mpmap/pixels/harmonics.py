"""Skies that are smooth: spherical harmonics, evaluated at any directions."""

import math
from dataclasses import dataclass

import numpy as np
from ducc0 import sht

from mpmap._core.arrays import Array, doubles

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

    @classmethod
    def summed(cls, values: Array, directions: Array, lmax: int) -> "Harmonics":
        """The adjoint of `at`: the harmonics of point sources (1 or 3, n) at `directions`."""
        alm = np.zeros((len(values), (lmax + 1) * (lmax + 2) // 2), complex)
        if values.size:
            common, values = {"lmax": lmax, "loc": angles(directions), **_ACCURACY}, doubles(values)
            sht.adjoint_synthesis_general(map=values[:1], alm=alm[:1], spin=0, **common)
            if len(values) == 3:
                sht.adjoint_synthesis_general(map=values[1:], alm=alm[1:], spin=2, **common)
        return cls(alm, lmax)

    def products(self, other: "Harmonics") -> Array:
        """(len(alm), lmax + 1): the sums over m of a_lm times the conjugate of the other's."""
        terms = (self.alm * other.alm.conj()).real
        terms[:, self.lmax + 1 :] *= 2  # for negative m
        ell = multipoles(self.lmax)
        return np.array([np.bincount(ell, row) for row in terms])


def multipoles(lmax: int) -> Array:
    """The l of each coefficient."""
    return np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])


def angles(directions: Array) -> Array:
    """(n, 2): the colatitude, and the longitude from 0 to 2 pi, of vectors (3, n)."""
    x, y, z = directions
    return np.stack([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) % math.tau], axis=1)
