"""Filters for the derivative in time, which are right at the frequency of the polarisation.

A filter is the coefficients c of the central differences x[t + k] - x[t - k], for k from 1 on.
Frequencies are in radians a sample, so a perfect filter's `response` at w is w.
"""

import functools
import math

import numpy as np
from scipy.linalg import null_space

from mpmap._core.arrays import Array

PLAIN = np.array([45, -9, 1]) / 60
"""The difference of sixth order. It is right within 1% up to a sixth of the sample rate."""
_TOLERANCE = 0.01  # of the derivative, anywhere in the band
# How far the band may extend above the carrier, in cycles a sample. The first that fits is used.
_SIDEBANDS = (0.08, 0.05, 0.02)
_LONGEST = 32  # coefficients, which reach a carrier at 0.45 of the sample rate
_FREQUENCIES = 256  # at which a filter is fitted: several for each of its ripples


def response(coefficients: Array, frequency: float) -> float:
    return float(2 * coefficients @ np.sin(frequency * np.arange(1, len(coefficients) + 1)))


def derivative(signal: Array, coefficients: Array) -> Array:
    """The derivative (n) of `signal` (n), per sample. Samples beyond the ends count as zero."""
    taps = np.concatenate([coefficients[::-1], [0.0], -coefficients])
    return np.convolve(signal, taps)[len(coefficients) : -len(coefficients)]


@functools.lru_cache(maxsize=64)
def wide_band(carrier: float) -> Array | None:
    """The shortest filter that is right from 0 to beyond the `carrier`; None if it is too long.

    It is a least-squares fit, under three exact conditions: the slope at 0, and the value and the
    slope at the carrier. So neither intensity nor polarisation is shifted or turned.
    """
    edges = (carrier + math.tau * sideband for sideband in _SIDEBANDS)
    filters = (_fitted(carrier, edge) for edge in edges if edge < math.pi)
    return next((found for found in filters if found is not None), None)


def _fitted(carrier: float, edge: float) -> Array | None:
    band = np.linspace(0, edge, _FREQUENCIES + 1)[1:, None]
    for length in range(len(PLAIN), _LONGEST + 1):
        k = np.arange(1, length + 1)
        exact = 2 * np.array([k, np.sin(k * carrier) / carrier, k * np.cos(k * carrier)])
        relative, free = 2 * np.sin(band * k) / band, null_space(exact)
        found = np.linalg.lstsq(exact, np.ones(len(exact)))[0]
        found += free @ np.linalg.lstsq(relative @ free, 1 - relative @ found)[0]
        if np.abs(relative @ found - 1).max() < _TOLERANCE:
            return found
    return None


def narrow_band(carrier: float) -> Array:
    """A filter as short as `PLAIN`, of fourth order at 0, and exact at the `carrier`."""
    k = np.arange(1, len(PLAIN) + 1)
    return np.linalg.solve(2 * np.array([k, k**3, np.sin(k * carrier)]), [1, 0, carrier])
