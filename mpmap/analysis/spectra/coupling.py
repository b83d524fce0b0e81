"""Transfer matrices: the mean binned pseudo spectra that a unit C_l at each l of the sky gives.

A pseudo spectrum is a sum over pairs of pixels, so its mean is one integral over their separation:
of the sky's correlation function, the window's, and the bin's. All three are series in Wigner's d,
and Gauss-Legendre quadrature is exact for their product. This equals the usual sums of 3j symbols,
at the cost of one row for each bin instead of one for each l.

The window's spectra are those of its values at the pixel centres, to every multipole that can
couple. The matrices therefore hold for the pixel sums as they are, aliasing included.
"""

import itertools
import math

import numpy as np

from mpmap._core.arrays import Array
from mpmap.analysis.spectra.pseudo import PseudoMultipoles, Purity, spin_factors
from mpmap.analysis.spectra.transforms import plan_transform
from mpmap.analysis.spectra.wigner import gauss_legendre, wigner_moments, wigner_series
from mpmap.analysis.spectra.windows import Window

TT, EE, BB, TE = range(4)


def transfer_matrix(pseudo: PseudoMultipoles, averaging: Array, sky_lmax: int) -> Array:
    """(4, bins, 4, sky_lmax + 1), for bins given as `averaging` (bins, lmax + 1) of pseudo C_l."""
    lmax, purity = pseudo.transform.lmax, pseudo.purity
    pairs = _PixelPairs(pseudo.window, lmax, sky_lmax, purity.e or purity.b)
    e, b = spin_factors(lmax, purity.e), spin_factors(lmax, purity.b)
    scalar = {0: np.ones(lmax + 1)}

    matrix = np.zeros((4, len(averaging), 4, sky_lmax + 1))
    for index, row in enumerate(averaging):
        matrix[TT, index, TT] = pairs.coupling(row, scalar, scalar, 0, 0)
        matrix[TE, index, TE] = pairs.coupling(row, e, scalar, 2, 0)
        for own, other, factors in ((EE, BB, e), (BB, EE, b)):
            # <P P*> carries EE + BB, and <P P> carries EE - BB.
            total = pairs.coupling(row, factors, factors, 2, 2)
            difference = pairs.coupling(row, factors, factors, 2, -2)
            matrix[own, index, own] = (total + difference) / 2
            matrix[own, index, other] = (total - difference) / 2
    lost_tt, lost_te = _lost_with_mean(pseudo, averaging, sky_lmax)
    matrix[TT, :, TT] -= lost_tt
    matrix[TE, :, TE] -= lost_te
    return matrix


def odd_transfer_matrix(pseudo: PseudoMultipoles, averaging: Array, sky_lmax: int) -> Array:
    """(2, bins, sky_lmax + 1): the same for TB and EB, each of which responds only to itself."""
    lmax, purity = pseudo.transform.lmax, pseudo.purity
    pairs = _PixelPairs(pseudo.window, lmax, sky_lmax, purity.e or purity.b)
    e, b = spin_factors(lmax, purity.e), spin_factors(lmax, purity.b)
    scalar = {0: np.ones(lmax + 1)}
    tb = np.array([pairs.coupling(row, b, scalar, 2, 0) for row in averaging])
    eb = np.array([pairs.coupling(row, e, b, 2, -2) for row in averaging])
    # B is the E of the polarisation turned by 45 degrees, so TB loses what TE would.
    turned = PseudoMultipoles(pseudo.window, lmax, Purity(purity.b, purity.b))
    return np.array([tb - _lost_with_mean(turned, averaging, sky_lmax)[1], eb])


class _PixelPairs:
    """The correlation functions of a window and its derivatives, at the quadrature's nodes."""

    def __init__(self, window: Window, lmax: int, sky_lmax: int, derivatives: bool) -> None:
        self._sky_lmax = sky_lmax
        self._theta, self._weights = gauss_legendre(2 * (lmax + sky_lmax))
        transform = plan_transform(window.nside, window.pixels, lmax + sky_lmax)
        fields = window.fields[: 3 if derivatives else 1]
        alms = [transform.analyse(-f if k else f, k) for k, f in enumerate(fields)]
        self._correlations: dict[tuple[int, int], Array] = {}
        for j, k in itertools.product(range(len(alms)), repeat=2):
            gradient = transform.power(alms[j][0], alms[k][0])
            curl = transform.power(alms[j][1], alms[k][1]) if j and k else 0
            for sign in (1, -1):
                series = wigner_series(gradient + sign * curl, j, sign * k, self._theta)
                self._correlations[j, sign * k] = series

    def coupling(
        self, row: Array, left: dict[int, Array], right: dict[int, Array], a: int, b: int
    ) -> Array:
        """(sky_lmax + 1): a bin's response to a correlation d^l_ab between fields of spin a and b.

        `left` and `right` give, by spin, the factors of the transforms applied to each field.
        """
        sign = -1 if b < 0 else 1
        integrand = np.zeros(len(self._theta))
        for s, t in itertools.product(left, right):
            kernel = wigner_series(row * left[s] * right[t], s, sign * t, self._theta)
            integrand += kernel * self._correlations[a - s, b - sign * t]
        moments = wigner_moments(integrand * self._weights, a, b, self._theta, self._sky_lmax)
        return moments * (2 * np.arange(self._sky_lmax + 1) + 1) / (8 * math.pi)


def _lost_with_mean(pseudo: PseudoMultipoles, averaging: Array, sky_lmax: int) -> Array:
    """(2, bins, sky_lmax + 1): what removing the weighted mean takes from the TT and TE matrices.

    On a small patch the mean holds much of the sky's power at low l. Removing it subtracts
    mean x w_lm from the pseudo multipoles, where w_lm are the window's own.
    """
    window, near = pseudo.window, pseudo.transform
    far = plan_transform(window.nside, window.pixels, sky_lmax)
    own = near.analyse(window.weight, 0)[0]
    mean = far.analyse(window.weight, 0)[0] / (window.weight.sum() * far.area)
    own_power, mean_power = near.power(own, own), far.power(mean, mean)

    lost = np.empty((2, len(averaging), sky_lmax + 1))
    for index, row in enumerate(averaging / (2 * np.arange(near.lmax + 1) + 1)):
        alm = row[near.ell] * own
        t = far.analyse(window.weight * near.synthesise(alm[None], 0), 0)[0]
        e = far.analyse(pseudo.field_of_e(alm), 2)[0]
        lost[0, index] = 2 * far.power(t, mean) - (row @ own_power) * mean_power
        lost[1, index] = far.power(e, mean)
    return lost
