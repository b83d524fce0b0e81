"""Uncompressed pointing: the matrix P, for the methods that work at the sample rate."""

import math
from collections.abc import Callable

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import (
    Bools,
    Doubles,
    Doubles2,
    Doubles3,
    Indices,
    Longs,
    OutBools,
    OutDoubles,
    OutDoubles2,
    OutIndices,
    by_width,
    kernel,
)
from mpmap._core.simd import prefetch
from mpmap.binning.covariance import PixelCovariance


@kernel
def _locate(
    pixels: Longs,
    weights: Doubles2,
    signal: Doubles,
    flags: Bools,
    held: Longs,
    solved: Bools,
    rows: OutIndices,
    kept_weights: OutDoubles2,
    kept_signal: OutDoubles,
    good: OutBools,
) -> None:
    previous, row, usable = -1, np.uint64(0), False
    for i in range(len(pixels)):
        if pixels[i] != previous:
            # A binary search without branches, which could not be predicted.
            previous, row, among = pixels[i], np.uint64(0), len(held)
            while among > 1:
                half = among // 2
                row += np.uint64(half * (held[row + np.uint64(half)] <= previous))
                among -= half
            usable = among > 0 and held[row] == previous and solved[row]
        total = (signal[i] + weights[i, 0]) + (weights[i, 1] + weights[i, 2])
        if usable and not flags[i] and abs(total) < math.inf:
            rows[i], kept_signal[i], good[i] = row, signal[i], True
            for c in range(weights.shape[1]):
                kept_weights[i, c] = weights[i, c]


@by_width
def _unbin(width: int) -> Callable[..., None]:
    def work(rows: Indices, weights: Doubles, maps: Doubles, samples: OutDoubles) -> None:
        one, two, step = np.uint64(1), np.uint64(2), np.uint64(width)
        for t in range(len(rows)):
            row, at = step * rows[t], step * np.uint64(t)
            prefetch(weights, at)
            rest = weights[at + one] * maps[row + one] + weights[at + two] * maps[row + two]
            for c in range(3, width):
                rest += weights[at + np.uint64(c)] * maps[row + np.uint64(c)]
            samples[t] = weights[at] * maps[row] + rest

    return work


@by_width
def _bin(width: int) -> Callable[..., None]:
    def work(
        rows: Indices,
        weights: Doubles,
        good: Bools,
        samples: Doubles,
        scale: float,
        length: int,
        maps: OutDoubles2,
        sums: OutDoubles,
    ) -> None:
        t, one, two, step = np.uint64(0), np.uint64(1), np.uint64(2), np.uint64(width)
        for baseline in range(-(-len(rows) // length)):
            total, end = 0.0, np.uint64(min((baseline + 1) * length, len(rows)))
            while t < end:
                row, i, q, u = rows[t], 0.0, 0.0, 0.0
                prefetch(rows, t)
                while t < end and rows[t] == row:
                    d, at = samples[t] if good[t] else 0.0, step * t
                    prefetch(weights, at)
                    prefetch(samples, t)
                    i, q, u = (
                        i + weights[at] * d,
                        q + weights[at + one] * d,
                        u + weights[at + two] * d,
                    )
                    for c in range(3, width):
                        maps[row, c] += scale * weights[at + np.uint64(c)] * d
                    total += d
                    t += one
                maps[row, 0] += scale * i
                maps[row, 1] += scale * q
                maps[row, 2] += scale * u
            sums[baseline] = scale * total

    return work


@kernel
def _variance(
    rows: Indices, weights: Doubles2, factor: Doubles2, further: Doubles3, variance: OutDoubles
) -> None:
    for t in range(len(rows)):
        f, i, q, u = factor[rows[t]], weights[t, 0], weights[t, 1], weights[t, 2]
        variance[t] = (f[0] * i) ** 2 + (f[1] * i + f[2] * q) ** 2
        variance[t] += (f[3] * i + f[4] * q + f[5] * u) ** 2
        for e in range(further.shape[1]):
            seen = 0.0
            for c in range(further.shape[2]):
                seen += further[rows[t], e, c] * weights[t, c]
            variance[t] += seen * seen


class SamplePointing:
    """P for `size` samples. Maps are (pixels, `width`).

    A sample is `good` if it is unflagged, finite and in a solved pixel. Any other is a gap, whose
    weights and `signal` are zero.
    """

    def __init__(self, size: int, width: int) -> None:
        self.rows, self.weights = np.zeros(size, np.uint32), np.zeros((size, width))
        self._bin, self._unbin = _bin(width), _unbin(width)
        self.signal, self.good = np.zeros(size), np.zeros(size, bool)

    def fill(
        self,
        start: int,
        pointing: tuple[Array, Array],
        data: tuple[Array, Array],
        sky: tuple[Array, Array],
    ) -> None:
        """Enter a block: its pixels and weights, its signal and flags, and the map's pixels and
        which of them are solved."""
        span = slice(start, start + len(pointing[0]))
        kept = self.rows[span], self.weights[span], self.signal[span], self.good[span]
        _locate(*pointing, *data, *sky, *kept)

    def unbin(self, maps: Array, samples: Array) -> Array:
        """samples = P maps."""
        if len(maps):
            self._unbin(self.rows, self.weights.reshape(-1), maps.reshape(-1), samples)
        else:
            samples.fill(0.0)
        return samples

    def variance(self, covariance: PixelCovariance) -> Array:
        """The diagonal of P M^-1 P': the variance of the binned map, as each sample sees it."""
        variance = np.zeros(len(self.rows))
        if len(covariance.factor):
            _variance(self.rows, self.weights, covariance.factor, covariance.further, variance)
        return variance

    def bin(
        self, samples: Array, maps: Array, start: int = 0, scale: float = 1.0, length: int = 0
    ) -> Array:
        """maps += scale x P' samples, for `samples` from `start` on. Gaps may hold anything.

        Returns scale x the sum of the good samples in each baseline of `length`, or in all.
        """
        span, length = slice(start, start + len(samples)), length or max(len(samples), 1)
        sums = np.zeros(-(-len(samples) // length))
        if len(maps):
            pointing = self.rows[span], self.weights[span].reshape(-1), self.good[span]
            self._bin(*pointing, samples, scale, length, maps, sums)
        return sums
