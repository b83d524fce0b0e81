"""The spectrum of correlated noise after averaging over baselines, which is the prior Ca."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, legendre

from mpmap._core.arrays import Array

Excess = Callable[[Array], Array]

_NEAR_ALIASES = 48
_KNOT_ALIASES = 12
_NODES = 10
# Least variance of an offset, in units of the white noise averaged over a baseline: a flat part,
# and a random walk far slower than any that matters. They keep the prior of a model with no
# correlated noise finite, and leave the spectrum of any other alone.
FLAT_FLOOR, _WALK_FLOOR = 1e-6, 1e-8


@functools.cache
def _far_aliases() -> tuple[Array, Array, Array]:
    """Frequencies (nodes, m) and weights that sum all aliases but the nearest, at Chebyshev
    nodes between 0 and 1/2 cycles a baseline; and the matrix from those sums to a series."""
    inverse, weights = legendre.leggauss(12)
    edge = 1 / (_NEAR_ALIASES + 0.5)  # beyond which the sum is an integral over 1 / m
    far = 2 / (edge * (inverse + 1))
    aliases = np.concatenate([np.arange(1, _NEAR_ALIASES + 1), far])
    counts = np.concatenate([np.ones(_NEAR_ALIASES), weights * edge / 2 * far**2])
    nodes = chebyshev.chebpts1(_NODES)
    cycles = np.abs((nodes[:, None] + 1) / 4 + np.concatenate([aliases, -1 - aliases]))
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
    return cycles, np.tile(counts, 2) / cycles**2, to_series


def offset_spectrum(excess: Excess, cycles: Array, length: int, rate: float) -> Array:
    """The eigenvalues of Ca at `cycles` in (0, 1/2] per baseline of `length` samples.

    With T = length / rate they are 1/T times the sum over m of S(f + m/T) sinc^2(pi T (f + m/T)).
    The two nearest terms are evaluated; the others are smooth in f, and are interpolated.
    """
    per_second = rate / length
    far, weights, to_series = _far_aliases()
    series = to_series @ (excess(far * per_second) * weights).sum(axis=1)
    total = chebyshev.chebval(4 * cycles - 1, series)
    for near in (cycles, 1 - cycles):
        total += excess(near * per_second) / near**2
    return total * (np.sin(np.pi * cycles) / np.pi) ** 2 / length


def floored(spectrum: Array, cycles: Array, white: float) -> Array:
    """`spectrum`, held above a floor far below `white`, the variance of a baseline's mean."""
    floor = np.maximum(FLAT_FLOOR, _WALK_FLOOR / (2 * np.sin(np.pi * cycles)) ** 2)
    return np.maximum(spectrum, white * floor)


def knot_spectrum(excess: Excess, cycles: Array, length: int, rate: float) -> Array:
    """The eigenvalues of Ca for linear offsets: knots `length` samples apart, fitted to the noise.

    A triangle's response H falls so fast that only the nearest aliases count. The eigenvalues are
    the sum of S H^2 over the square of the sum of H^2, divided by `length`.
    """
    total, norm = np.zeros((2, len(cycles)))
    count, height = min(length, _KNOT_ALIASES), np.sin(np.pi * cycles) / length
    for alias in range(-(count // 2), count - count // 2):
        per_sample = np.abs(cycles + alias) / length
        response = np.square(np.square(height / np.sin(np.pi * per_sample)))
        total += response * excess(per_sample * rate)
        norm += response
    return total / (norm**2 * length)
