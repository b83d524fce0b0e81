"""Recognising data that have been filtered, whose stop band says nothing about their noise."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mpmap._core.arrays import Array
from mpmap.noise.fit.bands import Bands

_PLATEAU = 4  # consecutive bands of nearly equal power, which give a white level
_FLAT = 1.25  # the ratio by which their powers may differ, beyond chance
_FEWEST = 24  # coefficients that each of those bands must have
_DEEP = 30.0  # how far below the white level a high-pass filter takes some band
_STOPPED, _FLOOR = 3.0, 100.0  # ratios of the white level to a stop band's, and to a flat one's
# Below this share of the Nyquist frequency, a plateau may be an atmosphere's and no white level.
_LOWEST_CUTOFF = 1 / 16
_MEDIAN_SQUARE = 0.4549  # of a Gaussian variable with a variance of 1


@dataclass(frozen=True)
class PassBand:
    """The cosine coefficients from `first` to `stop` that a filter has left alone."""

    first: int
    stop: int

    @classmethod
    def of(cls, bands: Bands, power: Array) -> "PassBand":
        """Find the pass band from a stream's `power` in each of the `bands`."""
        whole, usable = cls(1, int(bands.edges[-1])), np.flatnonzero(bands.counts >= _FEWEST)
        if len(usable) < _PLATEAU:
            return whole
        windows = sliding_window_view(power[usable], _PLATEAU)
        chance = np.exp(2.5 * np.sqrt(2 / bands.counts[usable[: len(windows)]]))
        is_fast = bands.edges[usable[_PLATEAU - 1 :] + 1] >= _LOWEST_CUTOFF * whole.stop
        flat = np.flatnonzero(
            is_fast & (windows.max(axis=1) < _FLAT * chance * windows.min(axis=1))
        )
        if not len(flat):
            return whole
        levels = np.median(windows[flat], axis=1)
        # Beyond a filter there may be a floor of rounding errors, which is flat too.
        floor = flat[-1] == len(windows) - 1 and levels.max() > _FLOOR * levels[-1]
        if floor and np.count_nonzero(above := levels > _FLOOR * levels[-1]) > 1:
            flat, levels = flat[above], levels[above]
        white, plateau, stop = levels[-1], usable[flat[-1]], whole.stop
        if power[-1] < white / _STOPPED:
            stop = bands.edges[plateau + np.argmax(power[plateau:] < 0.9 * levels[-3:].max())]
        emptied = np.flatnonzero(
            power[:plateau] < white / (_STOPPED * (1 + 20 / bands.counts[:plateau]))
        )
        first = (
            1
            if len(emptied) < 3 or power[emptied].min() > white / _DEEP
            else min(2 * bands.edges[emptied[-1] + 1], bands.edges[plateau])
        )
        return cls(int(first), int(max(stop, bands.edges[plateau + 1])))

    def refill(self, coefficients: Array, random: np.random.Generator) -> None:
        """Put noise in the stop bands: white above the pass band, and a random walk below it."""
        if self.stop < len(coefficients):
            passed, stopped = coefficients[self.stop // 2 : self.stop], coefficients[self.stop :]
            level = np.sqrt(np.median(passed**2) / _MEDIAN_SQUARE)
            stopped[:] = level * random.standard_normal(len(stopped))
        if self.first > 1:
            level = np.sqrt(np.mean(coefficients[self.first : 2 * self.first] ** 2))
            rise = self.first / np.arange(1, self.first)
            coefficients[1 : self.first] = level * rise * random.standard_normal(self.first - 1)
