"""The usable samples of a piece, their second differences, and the threshold for an event.

Scale s holds the means m of 4^s consecutive usable samples. The second difference at point i is
|m[i] - (m[i - 1] + m[i + 1]) / 2|. It is a high-pass filter: drifts and slopes leave it small,
while a glitch or a jump stands out.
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

SCALES = 5  # means of 1 to 256 samples; anything slower is left to the noise model
_SAMPLE_SIGMAS = 7.0  # the threshold on scale 0, which Gaussian noise passes once in 4e11 samples
_MEAN_SIGMAS = 8.0  # on the other scales, where fewer points make the rms less certain
_NOISELESS = 1e-3  # of the model's white noise: a lower threshold means a signal-only simulation
_ROUNDING = 1e-7  # of the signal's range: the least threshold, for such data without a model

# The rms is estimated from the maxima in windows.
_FEWEST_POINTS = 64  # fewer second differences give no threshold
_FEWEST_WINDOWS = 8  # so that a few events do not move the median of the maxima
_NARROW_WINDOW = 64  # points; short enough that many windows are free of even frequent glitches
_NARROW_QUANTILE = 0.3  # of their maxima, so that 70% of these windows may hold a glitch
_QUIET_QUANTILE = 0.1  # of their maxima; with noise, this lies close to the median
_NOISE_SPREAD = 1000  # times that quantile, which the median of no noise exceeds
_NARROW_PER_WIDE = 8  # a wide window is long enough to hold the sky's recurring features
_MOSTLY_USABLE = 0.8  # below this share of usable samples, points at gaps would lower the rms
_LONGEST_SPAN = 1.3  # times the time without gaps, for a point that then still counts
_CROWDED = 2  # wide over narrow rms, above which most wide windows hold something sharp
_MEDIAN_FILTER = 15  # samples; removes glitches of up to 7 samples, and keeps edges
_EDGE_ALLOWANCE = 1.2  # a median filter also rounds the edges off a little

_NO_TIMES = np.empty(0)


@kernel
def _means_of_four(values: Doubles, means: OutDoubles) -> None:
    # Unsigned indices spare numba its test for negative ones.
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for i in range(len(means)):
        at = four * np.uint64(i)
        means[i] = 0.25 * (
            (values[at] + values[at + one]) + (values[at + two] + values[at + three])
        )


@kernel
def _second_differences(
    means: Doubles, centres: Doubles, times: Doubles, size: int, result: OutDoubles
) -> None:
    """`centres` are the means' times, and `times` the samples'. Both are empty without gaps."""
    before, here, after, out = means[:-2], means[1:-1], means[2:], result[1:-1]
    for i in range(len(here)):
        out[i] = abs(here[i] - 0.5 * (before[i] + after[i]))
    for i in range(len(here) if len(times) else 0):
        span = times[np.uint64((i + 3) * size - 1)] - times[np.uint64(i * size)] + 1
        if span > 3 * size:
            # These three points span a gap. The second difference of a smooth signal grows as the
            # square of the time spanned, so it is scaled back to what it would be without the gap.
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


def _window_maxima(values: Array, width: int) -> Array:
    # Non-negative doubles are ordered as their bits are, and integer maxima vectorise.
    largest = np.empty(len(values) // width)
    _maxima(values.view(np.int64), width, largest.view(np.int64))
    return largest


@kernel
def _remove(
    values: Doubles, index: Longs, ends: Longs, jumps: Doubles, kept: OutDoubles, at: OutLongs
) -> int:
    """`ends` are the starts and stops of the cuts, by start. Returns how many values are kept."""
    count, following, covered, level = 0, 0, 0, 0.0
    for i in range(len(values)):
        while following < len(jumps) and ends[2 * following] <= index[i]:
            covered, level = max(covered, ends[2 * following + 1]), level + jumps[following]
            following += 1
        if index[i] >= covered:
            kept[count], at[count] = values[i] - level, index[i]
            count += 1
    return count


def _gaussian_rms(maxima: Array, width: int, quantile: float = 0.5) -> float:
    """The rms of Gaussian noise whose maxima over `width` points have the same `quantile`."""
    found = np.partition(maxima, rank := int(quantile * (len(maxima) - 1) + 0.5))[rank]
    return float(found) / NormalDist().inv_cdf((1 + quantile ** (1 / width)) / 2)


class Series:
    """`values` at the samples `index` of a piece of `length`; at all of them if `index` is None.

    `sigma` is the white noise that the stream's model states, or 0.
    """

    def __init__(self, values: Array, index: Array | None, length: int, sigma: float) -> None:
        self.values, self._index, self.length, self._sigma = values, index, length, sigma
        self._times = _NO_TIMES if index is None else doubles(index)
        self._means, self._centres = [values], [self._times]
        self._differences: dict[int, Array] = {}
        self._maxima: dict[int, Array] = {}
        self._thresholds: dict[int, float] = {}

    @classmethod
    def of(cls, samples: Samples, sigma: float) -> tuple[Self, Array]:
        """The series of the unflagged, finite samples without fill values, and where those are."""
        values, flags = doubles(samples.signal), samples.flags
        length, index = len(values), None
        if flags is not None and flags.any():
            values = values[index := np.flatnonzero(~flags)]
        low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
        if not (np.isfinite(low) and np.isfinite(high)):
            finite = np.isfinite(values)
            values = values[finite]
            index = np.flatnonzero(finite) if index is None else index[finite]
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

    def samples_at(self, positions: Array) -> Array:
        return positions if self._index is None else self._index[positions]

    def without(self, cuts: Iterable[tuple[int, int, float]]) -> "Series":
        """For each (start, stop, jump): drop those samples, and subtract the jump from the rest."""
        table = np.reshape(sorted(cuts), (-1, 3))
        ends, jumps = table[:, :2].astype(np.int64).ravel(), doubles(table[:, 2])
        values, index = np.empty_like(self.values), np.empty_like(self.index)
        count = _remove(self.values, self.index, ends, jumps, values, index)
        return Series(values[:count], index[:count], self.length, self._sigma)

    def means(self, scale: int) -> Array:
        while len(self._means) <= scale:
            for pyramid in (self._means, self._centres):
                pyramid.append(np.empty(len(pyramid[-1]) // 4))
                _means_of_four(pyramid[-2], pyramid[-1])
        return self._means[scale]

    def second_differences(self, scale: int) -> Array:
        """One absolute value for each of the means; 0 for the first and the last."""
        if scale not in self._differences:
            means = self.means(scale)
            result = self._differences[scale] = np.empty(len(means))
            result[:1] = result[-1:] = 0.0
            _second_differences(means, self._centres[scale], self._times, 4**scale, result)
        return self._differences[scale]

    def largest(self, scale: int) -> float:
        """The largest second difference."""
        narrow = self._narrow_maxima(scale)
        rest = self.second_differences(scale)[_NARROW_WINDOW * len(narrow) :]
        return max(narrow.max(initial=0.0), rest.max(initial=0.0))

    def spans(self, scale: int) -> Array:
        """The time that each inner second difference spans, over what it would without gaps."""
        size, count = 4**scale, max(len(self.means(scale)) - 2, 0)
        spans = self.index[3 * size - 1 :: size][:count] - self.index[::size][:count] + 1
        return spans / (3 * size)

    def threshold(self, scale: int) -> float:
        """The second difference that neither noise nor ordinary sky reaches; infinite if unknown.

        It follows from the maxima in windows, so it rises with whatever is frequent: a bright sky,
        the edges of simulated pixels, a spectral line, the turnarounds of the scan.
        """
        if scale not in self._thresholds:
            threshold = (_MEAN_SIGMAS if scale else _SAMPLE_SIGMAS) * self._rms(scale)
            if 0 < threshold < _NOISELESS * self._sigma:
                threshold = self._sigma
            elif threshold and threshold < self._rounding and not self._has_noise:
                threshold = 0.0
            self._thresholds[scale] = max(threshold, self._rounding) if threshold else np.inf
        return self._thresholds[scale]

    @cached_property
    def _rounding(self) -> float:
        # The range of the means of 16 samples is quicker to find than that of the samples.
        return _ROUNDING * float(np.ptp(self.means(2)))

    @cached_property
    def _has_noise(self) -> bool:
        """Whether the quieter windows share one level.

        On the flanks of a simulated source they do not. With no noise to compare it with, all of
        the source would be an event.
        """
        maxima = self._narrow_maxima(0)
        return bool(np.median(maxima) < _NOISE_SPREAD * np.quantile(maxima, _QUIET_QUANTILE))

    def _narrow_maxima(self, scale: int) -> Array:
        if scale not in self._maxima:
            self._maxima[scale] = _window_maxima(self.second_differences(scale), _NARROW_WINDOW)
        return self._maxima[scale]

    def _rms(self, scale: int) -> float:
        """A robust rms of the second differences; 0 if there are too few."""
        differences, narrow = self.second_differences(scale), self._narrow_maxima(scale)
        if len(self.values) < _MOSTLY_USABLE * self.length:
            differences = differences[1:-1][self.spans(scale) < _LONGEST_SPAN]
            narrow = _window_maxima(differences, _NARROW_WINDOW)
        if len(differences) < _FEWEST_POINTS:
            return 0.0
        if len(narrow) < _FEWEST_WINDOWS:
            width = len(differences) // _FEWEST_WINDOWS
            return _gaussian_rms(_window_maxima(differences, width), width)
        group = min(len(narrow) // _FEWEST_WINDOWS, _NARROW_PER_WIDE)
        width = _NARROW_WINDOW * group
        narrow_rms = _gaussian_rms(narrow, _NARROW_WINDOW, _NARROW_QUANTILE)
        wide_rms = _gaussian_rms(_window_maxima(narrow, group), width)
        if scale == 0 and wide_rms > _CROWDED * narrow_rms:
            # Frequent pixel edges should raise the threshold, and frequent glitches should not.
            # Only the edges survive a median filter.
            from scipy.ndimage import median_filter

            filtered = Series(
                median_filter(self.values, _MEDIAN_FILTER), self._index, self.length, 0.0
            )
            edges = _window_maxima(filtered.second_differences(0), width)
            wide_rms = min(wide_rms, _EDGE_ALLOWANCE * _gaussian_rms(edges, width))
        return max(narrow_rms, wide_rms)
