"""Series in Wigner's functions d^l_ab(theta), which are ducc's harmonics of one order m = a."""

import math
from typing import Any

import numpy as np
from ducc0 import misc, sht

from mpmap._core.arrays import Array


def gauss_legendre(degree: int) -> tuple[Array, Array]:
    """Angles, and weights in cos(theta), that integrate polynomials up to `degree` exactly."""
    count = degree // 2 + 1
    return misc.GL_thetas(count), misc.GL_weights(count, 1) / math.tau


def wigner_series(coefficients: Array, a: int, b: int, theta: Array) -> Array:
    """(len(theta)): the sum over l of coefficients[l] d^l_ab(theta), for a >= 0."""
    lmax = len(coefficients) - 1
    alm = np.zeros((2 if b else 1, lmax + 1), complex)
    alm[0] = coefficients * _norms(lmax)
    leg = sht.alm2leg(alm=alm, **_one_order(a, b, theta, lmax))[:, :, 0]
    return (_mixture(b) @ leg).real


def wigner_moments(values: Array, a: int, b: int, theta: Array, lmax: int) -> Array:
    """(lmax + 1): the sum over the angles of values x d^l_ab(theta); the transposed series."""
    leg = np.multiply.outer(_mixture(b).conj(), values)[:, :, None]
    alm = np.zeros((len(leg), lmax + 1), complex)
    sht.leg2alm(leg=leg, alm=alm, **_one_order(a, b, theta, lmax))
    return alm[0].real * _norms(lmax)


def _one_order(a: int, b: int, theta: Array, lmax: int) -> dict[str, Any]:
    order, start = np.array([a], np.uint64), np.zeros(1, np.uint64)
    return {"spin": abs(b), "lmax": lmax, "theta": theta, "mval": order, "mstart": start}


def _mixture(b: int) -> Array:
    """How ducc's two components, the half sum and half difference of spins +-|b|, give d_ab."""
    if b == 0:
        return np.array([1 + 0j])
    return np.array([-1, 1j]) if b > 0 else (-1) ** -b * np.array([-1, -1j])


def _norms(lmax: int) -> Array:
    return np.sqrt(4 * math.pi / (2 * np.arange(lmax + 1) + 1))
