"""Turnarounds, which all detectors share, and glitches, which are each detector's own."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.seeds import Key, generator
from mpmap.sim.config import FlagsConfig


def turnarounds(swing: Array, share: float) -> Array:
    """(n) of bool: the `share` of the time that a sinusoidal `swing` spends nearest its ends."""
    return np.abs(swing) > math.cos(math.pi / 2 * share)


class Glitches:
    """Spikes of one length that strike each detector at random through one observation."""

    def __init__(self, config: FlagsConfig, samples: int, rate: float, key: Key) -> None:
        self.samples, self._key = samples, key
        self._length = min(max(round(config.glitch_length * rate), 1), samples)
        # The chance that a sample starts a glitch, allowing for those that overlap.
        self._chance = -math.expm1(math.log1p(-config.glitches) / self._length)

    def starts(self, name: str) -> Array:
        """When a detector's glitches begin, ascending, from one length before the first sample."""
        random = generator(*self._key, name)
        # A glitch may have begun before the observation did.
        span = self.samples + self._length
        return np.sort(random.choice(span, random.binomial(span, self._chance), replace=False))

    def flags(self, starts: Array, first: int, stop: int) -> Array:
        """(stop - first) of bool."""
        return self._ages(starts, first, stop) < self._length

    def spikes(self, name: str) -> Array:
        """(samples) that jump to 1 and decay, and are 0 wherever they are not flagged."""
        ages = self._ages(self.starts(name), 0, self.samples)
        flagged = ages < self._length
        spikes = np.zeros(self.samples)
        spikes[flagged] = np.exp(-5 * ages[flagged] / self._length)
        return spikes

    def _ages(self, starts: Array, first: int, stop: int) -> Array:
        """(stop - first): how many samples ago the latest glitch began, or at least its length."""
        low, high = first + self._length, stop + self._length
        before, until = np.searchsorted(starts, [low, high])
        within, earlier = starts[before:until], starts[before - 1] if before else 0
        latest = np.repeat(np.append(earlier, within), np.diff(within, prepend=low, append=high))
        return np.arange(low, high) - latest


class LazyFlags:
    """(D, N) flags that slice like an array, but hold only the starts of the glitches."""

    dtype = np.dtype(bool)
    ndim = 2

    def __init__(self, glitches: Glitches, names: Sequence[str], shared: Array | None) -> None:
        self._glitches, self._names, self._shared = glitches, names, shared
        self._starts: dict[int, Array] = {}
        self.shape = (len(names), glitches.samples)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Array:
        rows, span = index if isinstance(index, tuple) else (index, slice(None))
        chosen = np.arange(len(self))[rows]
        if chosen.ndim == 0:
            return self._row(int(chosen), span)
        return np.array([self._row(row, span) for row in chosen], dtype=bool)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype=dtype).reshape(self.shape)

    def _row(self, row: int, span: Any) -> Array:
        if not isinstance(span, slice) or span.step not in (None, 1):
            return self._row(row, slice(None))[span]
        if row not in self._starts:
            self._starts[row] = self._glitches.starts(self._names[row])
        first, stop, _ = span.indices(self.shape[1])
        flags = self._glitches.flags(self._starts[row], first, max(first, stop))
        return flags if self._shared is None else flags | self._shared[span]
