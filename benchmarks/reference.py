"""The dense reference: a bilinear map of I, solved directly under a simple noise model.

It shares nothing with mpmap's estimators, and serves as their oracle under a real atmosphere. Each
scan's noise is taken to be independent between the coefficients of a cosine transform in time, and
between fixed combinations of the detectors. The cost is the samples times the nodes of the map.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ducc0.fft import dct
from scipy import linalg, ndimage, sparse

from mpmap._core.arrays import Array

PIXEL = 0.17  # degrees
_MODE_BAND = (0.05, 1.5)  # Hz
_SMOOTHING = 9  # coefficients in a running mean
_COLUMNS = 8  # of the normal matrix, made at a time


@dataclass(frozen=True)
class Noise:
    """Of one scan of D detectors and N samples."""

    modes: Array
    """(D, D), with an orthonormal combination of the detectors in each row."""
    variances: Array
    """(D, N), of each mode's cosine coefficients."""

    def weighted(self, signals: Array) -> Array:
        """N^-1 times `signals` (D N, K)."""
        rows = len(self.modes)
        mixed = (self.modes @ signals.reshape(rows, -1)).reshape(*self.variances.shape, -1)
        dct(mixed, type=2, axes=[1], inorm=1, out=mixed)
        mixed /= self.variances[..., None]
        dct(mixed, type=3, axes=[1], inorm=1, out=mixed)
        return (self.modes.T @ mixed.reshape(rows, -1)).reshape(signals.shape)


def measure_noise(signal: Array, sample_rate: float) -> Noise:
    """From the raw data (D, N), sky and all."""
    coefficients = dct(signal, type=2, axes=[1], inorm=1)
    frequency = np.arange(signal.shape[1]) * sample_rate / (2 * signal.shape[1])
    flattened = coefficients / np.sqrt(_smoothed(np.mean(coefficients**2, axis=0)))
    inside = flattened[:, (frequency > _MODE_BAND[0]) & (frequency < _MODE_BAND[1])]
    modes = linalg.eigh(inside @ inside.T)[1].T
    return Noise(modes, _smoothed((modes @ coefficients) ** 2))


class Lattice:
    """Nodes `pixel` degrees apart in longitude and latitude, around a patch without a pole."""

    def __init__(self, theta: Array, phi: Array, pixel: float = PIXEL) -> None:
        self._longitude, self._squeeze = phi.flat[0], np.sin(theta.mean())
        self._step = np.radians(pixel)
        places = self._places(theta, phi)
        self._corner = places.min(axis=1, keepdims=True) - 1
        self._rows, self._width = np.ptp(places, axis=1).astype(int) + 4

    def interpolation(self, theta: Array, phi: Array) -> sparse.csr_array:
        """(directions, nodes), bilinear."""
        places = self._places(theta, phi) - self._corner
        (row, column), (y, x) = places.astype(np.int64), places % 1
        nodes = (row * self._width + column)[:, None] + [0, 1, self._width, self._width + 1]
        shares = np.stack([(1 - y) * (1 - x), (1 - y) * x, y * (1 - x), y * x], axis=1)
        entries = shares.ravel(), nodes.ravel(), np.arange(0, nodes.size + 1, 4)
        return sparse.csr_array(entries, shape=(len(nodes), self._rows * self._width))

    def _places(self, theta: Array, phi: Array) -> Array:
        east = np.angle(np.exp(1j * (phi - self._longitude))) * self._squeeze
        return np.array([theta.ravel(), east.ravel()]) / self._step


def solve(
    pointings: Sequence[sparse.csr_array], noises: Sequence[Noise], signals: Sequence[Array]
) -> Array:
    """(nodes, K): (P' N^-1 P)^-1 P' N^-1 d, from each scan's P, N and K signals d (D N, K)."""
    nodes = pointings[0].shape[1]
    matrix, sums = np.zeros((nodes, nodes)), np.zeros((nodes, signals[0].shape[1]))
    for pointing, noise, signal in zip(pointings, noises, signals, strict=True):
        sums += pointing.T @ noise.weighted(signal)
        used, by_column = np.unique(pointing.indices), pointing.tocsc()
        for columns in np.split(used, range(_COLUMNS, len(used), _COLUMNS)):
            seen = by_column[:, columns].toarray(order="C")
            matrix[:, columns] += pointing.T @ noise.weighted(seen)
    # Nodes that no sample uses, or that one only grazes, are held at 0.
    diagonal = matrix.diagonal()
    matrix[np.diag_indices(nodes)] += 1e-10 * np.median(diagonal[diagonal > 0])
    return linalg.cho_solve(linalg.cho_factor(matrix), sums)


def _smoothed(power: Array) -> Array:
    # A running sum would carry the rounding errors of the lowest frequencies to all others.
    return ndimage.convolve1d(power, np.full(_SMOOTHING, 1 / _SMOOTHING))
