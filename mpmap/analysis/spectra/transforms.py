"""Spherical harmonic transforms of fields that are zero outside a set of pixels.

A field of spin 0 is real, (n). One of spin s > 0 is complex, like Q + iU, and equals
-sum (G + iC) sY_lm; its coefficients are the rows G and C, which for spin 2 are E and B.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from ducc0 import fft, nufft, sht

from mpmap._core.arrays import Array
from mpmap.analysis.spectra.geometry import Polar, directions, polar_about
from mpmap.pixels.healpix.numbering import nested_to_ring, pixel_area
from mpmap.sim.cmb import ring_geometry, ring_subset

# For wider patches, interpolating every pixel costs more than the smaller transform saves.
_WIDEST_CAP = math.radians(20)
_ACCURACY = 1e-10


class HarmonicTransform(ABC):
    """Sums over pixel centres, in a frame of its own: only `power` is comparable between two."""

    def __init__(self, nside: int, lmax: int, mmax: int) -> None:
        self.lmax, self.mmax, self.area = lmax, mmax, pixel_area(nside)
        self.ell = np.concatenate([np.arange(m, lmax + 1) for m in range(mmax + 1)])

    @abstractmethod
    def analyse(self, field: Array, spin: int) -> Array:
        """(1 or 2, len(ell)): the sum of field x conjugate harmonic x pixel area."""

    @abstractmethod
    def synthesise(self, alm: Array, spin: int) -> Array:
        """(n): the field of these coefficients at the pixel centres."""

    def power(self, left: Array, right: Array) -> Array:
        """(lmax + 1): the sum over all m of left x conjugate right, for two rows."""
        product = left.real * right.real + left.imag * right.imag
        size = self.lmax + 1
        return 2 * np.bincount(self.ell, product, size) - product[:size]


class RingTransform(HarmonicTransform):
    """On the HEALPix rings that hold any of the pixels."""

    def __init__(self, nside: int, pixels: Array, lmax: int) -> None:
        super().__init__(nside, lmax, lmax)
        numbers = nested_to_ring(nside, pixels)
        starts = ring_geometry(nside)["ringstart"].astype(np.int64)
        ring = np.searchsorted(starts, numbers, side="right") - 1
        touched, position = np.unique(ring, return_inverse=True)
        self._rings = ring_subset(nside, touched)
        self._size = int(self._rings["nphi"].sum())
        self._slots = self._rings["ringstart"].astype(np.int64)[position] + numbers - starts[ring]

    def analyse(self, field: Array, spin: int) -> Array:
        band = np.zeros((2 if spin else 1, self._size))
        band[0, self._slots] = self.area * field.real
        if spin:
            band[1, self._slots] = self.area * field.imag
        return sht.adjoint_synthesis(map=band, lmax=self.lmax, spin=spin, **self._rings)

    def synthesise(self, alm: Array, spin: int) -> Array:
        band = sht.synthesis(alm=alm, lmax=self.lmax, spin=spin, **self._rings)[:, self._slots]
        return band[0] + 1j * band[1] if spin else band[0]


class CapTransform(HarmonicTransform):
    """On rings about the centre of a small patch, where few rings and few orders m are needed.

    Within r of the pole, harmonics with m well above l sin r vanish, and the others are polynomials
    in theta of degree about l r / 2. With theta = r cos^2(t / 2) these are Fourier series in t and
    phi, so one non-uniform FFT carries the pixels to rings at Chebyshev's nodes.
    """

    def __init__(self, nside: int, polar: Polar, lmax: int) -> None:
        radius = max(polar.theta.max(), 1e-9)
        super().__init__(nside, lmax, min(_last_order((lmax + 1) * math.sin(radius)), lmax))
        count = _last_order(lmax * radius / 2)
        orders = np.arange(self.mmax + 1, dtype=np.uint64)
        self._legendre = {
            "lmax": lmax,
            "theta": radius * np.cos(math.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2,
            "mval": orders,
            "mstart": orders * (2 * lmax + 1 - orders) // 2,
        }
        self._shape = (2 * count, 2 * self.mmax + 2)
        self._opposite = -np.arange(count), -np.arange(self.mmax + 1)
        self._turns = [polar.outward**spin for spin in range(3)]
        angles = np.stack([2 * np.arccos(np.sqrt(polar.theta / radius)), polar.phi], axis=1)
        self._plan = nufft.plan(
            nu2u=True, coord=angles, grid_shape=self._shape, epsilon=_ACCURACY, fft_order=True
        )

    def analyse(self, field: Array, spin: int) -> Array:
        minus_k, minus_m = self._opposite
        count = len(minus_k)
        points = field * self._turns[spin].conj() * (self.area / (4 * count))
        modes = self._plan.nu2u(points=points, forward=True)
        rings = _dct(modes[:count] + modes[minus_k], kind=3, axis=0)
        plus, minus = rings[:, : self.mmax + 1], rings[:, minus_m].conj()
        parts = [plus + minus, 1j * (minus - plus)] if spin else [plus + minus]
        return sht.leg2alm(leg=np.array(parts), spin=spin, **self._legendre)

    def synthesise(self, alm: Array, spin: int) -> Array:
        minus_k, minus_m = self._opposite
        count = len(minus_k)
        parts = _dct(sht.alm2leg(alm=alm, spin=spin, **self._legendre), kind=2, axis=1)
        real, imaginary = parts[0], parts[1] if spin else 0j
        modes = np.zeros(self._shape, complex)
        modes[:count, minus_m] = np.conj(real) + 1j * np.conj(imaginary)
        modes[:count, : self.mmax + 1] = real + 1j * imaginary
        modes[minus_k] = modes[:count].copy()
        field = self._plan.u2nu(grid=modes, forward=False) * self._turns[spin] / (2 * count)
        return field if spin else field.real


def plan_transform(nside: int, pixels: Array, lmax: int) -> HarmonicTransform:
    """The cheaper transform for these NESTED pixels. Equal pixels give the same frame."""
    vectors = directions(nside, pixels)
    mean = vectors.mean(axis=0)
    length = np.linalg.norm(mean)
    if length > 0.5 and (vectors @ mean).min() > length * math.cos(_WIDEST_CAP):
        return CapTransform(nside, polar_about(mean / length, vectors), lmax)
    return RingTransform(nside, pixels, lmax)


def _dct(values: Array, kind: int, axis: int) -> Array:
    """The cosine transform of complex `values`, along any axis but the last."""
    parts = np.ascontiguousarray(values).view(np.float64)
    return fft.dct(parts, kind, (axis,)).view(np.complex128)


def _last_order(argument: float) -> int:
    """The order beyond which Bessel functions of this argument are below the accuracy."""
    return math.ceil(argument + 8 * argument ** (1 / 3)) + 5
