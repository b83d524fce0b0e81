"""Cross-spectra of time streams in octaves, within each of which red noise is nearly white."""

import functools

import numpy as np
from scipy import fft

from mpmap._core.arrays import Array
from mpmap.estimators.timestreams import bridge_gaps

EDGES = np.array([1, *(2 ** np.arange(4, 33))])
"""In cosine coefficients. The mean is left out, and the first band has enough for a variance."""
_TAPERED = 0.1  # of a stream, half at each end


def counts(samples: int) -> Array:
    """The number of coefficients in each band. The last full band takes in any remainder."""
    edges = np.where(samples < 2 * EDGES, samples, EDGES)
    edges[0] = 1
    return np.diff(edges)


def frequencies(samples: int, rate: float) -> Array:
    """The geometric middle of each band, in Hz."""
    return np.sqrt(EDGES[:-1] * (EDGES[:-1] + counts(samples))) * rate / (2 * samples)


def bridged(values: Array, good: Array) -> Array:
    """A copy of `values` (N) with straight lines across the gaps; zeros if nothing is `good`."""
    filled = np.where(good, values, 0.0)
    bridge_gaps(filled, np.flatnonzero(~good))
    return filled


def transform(values: Array) -> Array:
    """The cosine coefficients of `values` (..., N), in which white noise keeps its variance.

    The first band spans four octaves, so it is prewhitened as for a random walk. Otherwise its
    first coefficient, and with it any drift or step, would outweigh the rest.
    """
    # The transform mirrors a stream at its ends, where a slope or a line would leave a kink that
    # leaks into all bands. Tapering the differences rounds that kink, and keeps any drift.
    differences = np.diff(values, prepend=values[..., :1]) * _taper(values.shape[-1])
    coefficients = fft.dct(np.cumsum(differences, axis=-1), norm="ortho")
    first = coefficients[..., : EDGES[1]]
    first *= np.arange(first.shape[-1]) / np.sqrt(EDGES[1])
    return coefficients


@functools.lru_cache(maxsize=4)
def _taper(samples: int) -> Array:
    """Tukey's window, with a mean square of 1."""
    from_the_end = 1 - np.abs((2 * np.arange(samples) + 1) / samples - 1)
    window = np.sin(np.pi / 2 * np.minimum(from_the_end / _TAPERED, 1.0)) ** 2
    return window / np.sqrt(np.mean(window**2))


def cross_power(x: Array, y: Array) -> Array:
    """(..., bands): the mean of x y over each band of coefficients (..., N); 0 in empty bands."""
    sizes, power = counts(x.shape[-1]), np.zeros((*x.shape[:-1], len(EDGES) - 1))
    used = sizes > 0
    power[..., used] = np.add.reduceat(x * y, EDGES[:-1][used], axis=-1) / sizes[used]
    return power


def weighted_mean(values: Array, weights: Array) -> tuple[Array, Array]:
    """The mean over the last axis, and its variance if the `weights` are inverse variances."""
    total = weights.sum(axis=-1)
    variance = np.divide(1.0, total, out=np.full_like(total, np.inf), where=total > 0)
    return ratio((weights * values).sum(axis=-1), total), variance


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, and 0 where bottom is 0."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom != 0)
