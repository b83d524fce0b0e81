"""Spectra at the resolution that the data call for: fine at lines and peaks, and coarse between."""

import numpy as np

from mpmap._core.arrays import Array
from mpmap.noise.fit.bands import Bands

_NARROWEST = 4  # coefficients on either side
_CONFIDENCE = 1.2  # standard errors within which a wider mean must agree with the narrower ones
_LINES = {8: 9.0, 64: 3.0}  # width in coefficients: the power, over its band's, that is a line


def adaptive_power(squares: Array) -> tuple[Array, Array]:
    """A smoothed spectrum: some indices of the squared coefficients, and the mean around each.

    A mean widens for as long as its confidence interval meets those of all narrower ones
    (Goldenshluger and Nemirovski's rule), and to a quarter of its position at most.
    """
    totals = tail_sums(squares)
    at = np.r_[0 : len(squares) - 1 : 2, len(squares) - 1]
    low, high = np.zeros(len(at)), np.full(len(at), np.inf)
    open_, reach, reaches = np.ones(len(at), bool), _NARROWEST, np.full(len(at), _NARROWEST)
    best = latest = running_mean(totals, at, reach)[0]
    while open_.any():
        mean, count = running_mean(totals, at, reach)
        margin = np.exp(_CONFIDENCE * np.sqrt(2 / count))
        low, high = np.maximum(low, mean / margin), np.minimum(high, mean * margin)
        open_ &= low <= high
        # The last width that agrees has usually begun to blur what stopped the next.
        best, latest = np.where(open_, latest, best), mean
        reaches[open_], reach = reach, 2 * reach + 1
        best = np.where(open_ & (4 * reach > at), mean, best)
        open_ &= 4 * reach <= at
    kept = np.arange(len(at)) % np.maximum((reaches + 1) // 8, 1) == 0
    kept[-1] = True
    return at[kept], np.maximum(best[kept], 1e-300)


def tail_sums(squares: Array) -> Array:
    """(..., n + 1): the sums from each index to the end, which add the small values first."""
    totals = np.zeros((*squares.shape[:-1], squares.shape[-1] + 1))
    np.cumsum(squares[..., ::-1], axis=-1, out=totals[..., -2::-1])
    return totals


def running_mean(totals: Array, at: Array, reach: Array | int) -> tuple[Array, Array]:
    """From `tail_sums`: the mean within `reach` of each index `at`, and how many values it has."""
    first, stop = np.maximum(at - reach, 0), np.minimum(at + reach + 1, totals.shape[-1] - 1)
    return (totals[..., first] - totals[..., stop]) / (stop - first), stop - first


def has_lines(squares: Array, bands: Bands, power: Array) -> bool:
    """Whether a few cosine coefficients together stand far above the `power` of their band."""
    means, finer = squares, 1
    for width, limit in _LINES.items():
        group, finer = width // finer, width
        means = means[: len(means) // group * group].reshape(-1, group) @ np.full(group, 1 / group)
        wide = np.flatnonzero(bands.counts >= 2 * width)
        # A mean belongs to the band in which it starts.
        firsts = -(-bands.edges // width)
        tops = np.maximum.reduceat(np.append(means, 0.0), np.minimum(firsts, len(means)))
        if (tops[wide] > limit * power[wide]).any():
            return True
    return False
