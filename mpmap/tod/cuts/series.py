"""The usable samples of a piece, and how sharply they bend on each of several scales.

Level l holds the means of 4^l consecutive usable samples. A point's bend is its distance from the
line through its two neighbours, which drifts and slopes leave small.
"""

from collections.abc import Iterable
from functools import cached_property
from statistics import NormalDist
from typing import Self

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap._core.compiled import Doubles, Longs, OutDoubles, OutLongs, kernel
from mpmap.tod.cuts.fill import fill_values
from mpmap.tod.source import Samples

LEVELS = 5
_SIGMAS = 7.0, 8.0  # at which Gaussian noise would reach the limit, on level 0 and above
_FEWEST_POINTS, _NARROW = 64, 64
_NONE = np.empty(0)


@kernel
def _quarter(values: Doubles, means: OutDoubles) -> None:
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for i in range(len(means)):
        at = four * np.uint64(i)
        means[i] = 0.25 * (
            (values[at] + values[at + one]) + (values[at + two] + values[at + three])
        )


@kernel
def _bend(means: Doubles, centres: Doubles, times: Doubles, size: int, bends: OutDoubles) -> None:
    """`centres` are the means' times, and `times` the samples'. Both are empty without gaps."""
    before, here, after, out = means[:-2], means[1:-1], means[2:], bends[1:-1]
    for i in range(len(here)):
        out[i] = abs(here[i] - 0.5 * (before[i] + after[i]))
    for i in range(len(here) if len(times) else 0):
        span = times[np.uint64((i + 3) * size - 1)] - times[np.uint64(i * size)] + 1
        if span > 3 * size:
            # A smooth signal bends more over a longer time, which must not count.
            share = (centres[i + 1] - centres[i]) / (centres[i + 2] - centres[i])
            line = before[i] + share * (after[i] - before[i])
            out[i] = abs(here[i] - line) * (3 * size / span) ** 2


@kernel
def _maxima(bits: Longs, width: int, largest: OutLongs) -> None:
    for i in range(len(largest)):
        window, top = bits[i * width : (i + 1) * width], 0
        for j in range(len(window)):
            top = max(top, window[j])
        largest[i] = top


def _window_maxima(bends: Array, width: int) -> Array:
    # Doubles without a sign are ordered as their bits are, and integer maxima vectorise.
    largest = np.empty(len(bends) // width)
    _maxima(bends.view(np.int64), width, largest.view(np.int64))
    return largest


@kernel
def _remove(
    values: Doubles, index: Longs, ends: Longs, steps: Doubles, kept: OutDoubles, at: OutLongs
) -> int:
    """`ends` are the starts and stops of stretches, by start. Returns how many values are kept."""
    count, following, covered, level = 0, 0, 0, 0.0
    for i in range(len(values)):
        while following < len(steps) and ends[2 * following] <= index[i]:
            covered, level = max(covered, ends[2 * following + 1]), level + steps[following]
            following += 1
        if index[i] >= covered:
            kept[count], at[count] = values[i] - level, index[i]
            count += 1
    return count


def _sigma(maxima: Array, width: int, share: float) -> float:
    """Of the Gaussian noise whose maxima over `width` points would have the same quantile."""
    found = np.partition(maxima, rank := int(share * (len(maxima) - 1) + 0.5))[rank]
    return float(found) / NormalDist().inv_cdf((1 + share ** (1 / width)) / 2)


class Series:
    """`values` at the samples `index` of a piece of `length`; at all of them if `index` is None.

    `sigma` is the white noise that the stream's model states, or 0.
    """

    def __init__(self, values: Array, index: Array | None, length: int, sigma: float) -> None:
        self.values, self._index, self.length, self._sigma = values, index, length, sigma
        self._times = _NONE if index is None else doubles(index)
        self._means, self._centres = [values], [self._times]
        self._bends: dict[int, Array] = {}
        self._maxima: dict[int, Array] = {}
        self._limits: dict[int, float] = {}

    @classmethod
    def of(cls, samples: Samples, sigma: float) -> tuple[Self, Array]:
        """The samples that are unflagged, finite and no fill values; and where the last are."""
        values, flags = doubles(samples.signal), samples.flags
        length, index = len(values), None
        if flags is not None and flags.any():
            values = values[index := np.flatnonzero(~flags)]
        low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
        if not (np.isfinite(low) and np.isfinite(high)):
            finite = np.isfinite(values)
            values, index = (
                values[finite],
                np.flatnonzero(finite) if index is None else index[finite],
            )
            low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
        with np.errstate(over="ignore", invalid="ignore"):
            fill = fill_values(values, low, high) if len(values) else None
        if fill is None:
            return cls(values, index, length, sigma), np.empty(0, np.int64)
        index = np.arange(length) if index is None else index
        return cls(values[~fill], index[~fill], length, sigma), index[fill]

    @property
    def has_gaps(self) -> bool:
        return self._index is not None

    @cached_property
    def index(self) -> Array:
        return np.arange(self.length) if self._index is None else self._index

    @cached_property
    def _extent(self) -> float:
        return float(np.ptp(self.means(2)))

    def samples_at(self, positions: Array) -> Array:
        return positions if self._index is None else self._index[positions]

    def without(self, changes: Iterable[tuple[int, int, float]]) -> "Series":
        """Less the samples from each start to its stop, and less each step from there on."""
        table = np.reshape(sorted(changes), (-1, 3))
        ends, steps = table[:, :2].astype(np.int64).ravel(), doubles(table[:, 2])
        values, index = np.empty_like(self.values), np.empty_like(self.index)
        count = _remove(self.values, self.index, ends, steps, values, index)
        return Series(values[:count], index[:count], self.length, self._sigma)

    def means(self, level: int) -> Array:
        while len(self._means) <= level:
            for pyramid in (self._means, self._centres):
                pyramid.append(np.empty(len(pyramid[-1]) // 4))
                _quarter(pyramid[-2], pyramid[-1])
        return self._means[level]

    def bends(self, level: int) -> Array:
        if level not in self._bends:
            means = self.means(level)
            bends = self._bends[level] = np.empty(len(means))
            bends[:1] = bends[-1:] = 0.0
            _bend(means, self._centres[level], self._times, 4**level, bends)
        return self._bends[level]

    def largest(self, level: int) -> float:
        """Of the bends."""
        rest = self.bends(level)[_NARROW * len(narrow := self._narrow(level)) :]
        return max(narrow.max(initial=0.0), rest.max(initial=0.0))

    def _narrow(self, level: int) -> Array:
        if level not in self._maxima:
            self._maxima[level] = _window_maxima(self.bends(level), _NARROW)
        return self._maxima[level]

    def stretches(self, level: int) -> Array:
        """How many times as long as without gaps each bend but the first and last took."""
        size, count = 4**level, max(len(self.means(level)) - 2, 0)
        spans = self.index[3 * size - 1 :: size][:count] - self.index[::size][:count] + 1
        return spans / (3 * size)

    def limit(self, level: int) -> float:
        """The bend that neither noise nor the ordinary sky reaches; infinite if that is unknown.

        It follows from the largest bends in windows, so that it rises with whatever is frequent:
        a bright sky, the edges of simulated pixels, a line, the turns of the scan.
        """
        if level not in self._limits:
            limit = _SIGMAS[level > 0] * self._roughness(level)
            if 0 < limit < 1e-3 * self._sigma:  # a simulation without noise
                limit = self._sigma
            self._limits[level] = max(limit, 1e-7 * self._extent) if limit else np.inf
        return self._limits[level]

    def _roughness(self, level: int) -> float:
        """As the rms of Gaussian bends; 0 if there are too few."""
        bends, narrow = self.bends(level), self._narrow(level)
        if len(self.values) < 0.8 * self.length:  # bends across gaps are scaled down
            bends = bends[1:-1][self.stretches(level) < 1.3]
            narrow = _window_maxima(bends, _NARROW)
        if len(bends) < _FEWEST_POINTS:
            return 0.0
        if len(narrow) < 8:
            return _sigma(_window_maxima(bends, len(bends) // 8), len(bends) // 8, 0.5)
        group = min(len(narrow) // 8, 8)
        wide = _NARROW * group
        low, high = _sigma(narrow, _NARROW, 0.3), _sigma(_window_maxima(narrow, group), wide, 0.5)
        if level == 0 and high > 2 * low:
            # Most wide windows hold something sharp. Edges survive a median, and glitches do not.
            from scipy.ndimage import median_filter

            edges = Series(median_filter(self.values, 15), self._index, self.length, 0.0).bends(0)
            high = min(high, 1.2 * _sigma(_window_maxima(edges, wide), wide, 0.5))
        return max(low, high)
