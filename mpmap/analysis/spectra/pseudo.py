"""Pseudo multipoles of a weighted map, plain or pure.

The plain E + iB projects P = Q + iU on W times the second derivative of Y_lm; the pure one, on the
second derivative of W Y_lm. By the product rule the latter is a sum of three transforms: that of
spin s acts on P times the conjugate derivative of W of order 2 - s.
"""

from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array
from mpmap.analysis.spectra.transforms import HarmonicTransform, plan_transform
from mpmap.analysis.spectra.windows import Window

MIXED = ((0, 1), (0, 2), (1, 2))
"""TE, TB and EB, as places among T, E and B."""


@dataclass(frozen=True)
class Purity:
    """Which of the two polarisation estimates are pure."""

    e: bool
    b: bool


def spin_factors(lmax: int, pure: bool) -> dict[int, Array]:
    """For each spin that takes part, the factor (lmax + 1) of its transform."""
    ell = np.arange(2.0, lmax + 1)
    factors = {2: np.ones(len(ell))}
    if pure:
        factors[1] = 2 / np.sqrt((ell - 1) * (ell + 2))
        factors[0] = 1 / np.sqrt((ell - 1) * ell * (ell + 1) * (ell + 2))
    return {spin: np.pad(factor, (2, 0)) for spin, factor in factors.items()}


class PseudoMultipoles:
    """The linear map from I, Q and U on a window's pixels to pseudo T, E and B, up to `lmax`."""

    def __init__(self, window: Window, lmax: int, purity: Purity) -> None:
        self.window, self.purity = window, purity
        self.transform: HarmonicTransform = plan_transform(window.nside, window.pixels, lmax)
        factors = spin_factors(lmax, purity.e or purity.b)
        self._factors = {s: f[self.transform.ell] for s, f in factors.items() if s < 2}

    def __call__(self, maps: Array) -> tuple[Array, Array, Array]:
        """T, E and B of `maps` (3, n). T loses its weighted mean first."""
        analyse, (weight, *derivatives) = self.transform.analyse, self.window.fields
        t = analyse(weight * (maps[0] - weight @ maps[0] / weight.sum()), 0)[0]
        polarisation = maps[1] + 1j * maps[2]
        e, b = analyse(weight * polarisation, 2)
        if self._factors:
            vector = analyse(polarisation * derivatives[0].conj(), 1)
            scalar = -polarisation * derivatives[1].conj()  # spin 0 lacks the others' minus sign
            if self.purity.e:
                e += self._factors[1] * vector[0] + self._factors[0] * analyse(scalar.real, 0)[0]
            if self.purity.b:
                b += self._factors[1] * vector[1] + self._factors[0] * analyse(scalar.imag, 0)[0]
        return t, e, b

    def field_of_e(self, alm: Array) -> Array:
        """(n): the P whose overlap with any map is that of `alm` with the map's pseudo E."""
        synthesise, (weight, *derivatives) = self.transform.synthesise, self.window.fields
        gradient = np.array([alm, 0 * alm])
        field = weight * synthesise(gradient, 2)
        if self.purity.e:
            field += derivatives[0] * synthesise(self._factors[1] * gradient, 1)
            field -= derivatives[1] * synthesise(self._factors[0] * gradient[:1], 0)
        return field

    def powers(self, left: tuple[Array, ...], right: tuple[Array, ...], odd: bool = False) -> Array:
        """(4, lmax + 1): pseudo C_l of TT, EE, BB and TE between two results of a call.

        If `odd`, TB and EB follow. A spectrum of two fields is the mean of its two orders.
        """
        power = self.transform.power
        sums = list(map(power, left, right))
        for i, j in MIXED[: 3 if odd else 1]:
            one = power(left[i], right[j])
            sums.append(one if left is right else (one + power(left[j], right[i])) / 2)
        return np.array(sums) / (2 * np.arange(len(sums[0])) + 1)
