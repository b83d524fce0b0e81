"""Undoing a detector's lag: the signal d of a single pole obeys sky = d + tau dd/dt."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.tod.preprocess.stage import Span, Stage
from mpmap.tod.source import Samples, Source

# The central difference of sixth order. It is right within 1% up to a sixth of the sample rate,
# and short, since each flagged sample spoils all that it reaches.
_DERIVATIVE = np.array([1, -9, 45, 0, -45, 9, -1]) / 60


def parse_time_constants(given: Sequence[str]) -> dict[str, float]:
    """The seconds for each pattern of detector names, from texts such as "a*=0.004"."""
    lags = {}
    for text in given:
        pattern, _, value = (part.strip() for part in text.rpartition("="))
        try:
            lags[pattern] = float(value)
        except ValueError:
            lags[pattern] = -1.0
        if not (pattern and 0 <= lags[pattern] <= 1e6):
            raise InputError(
                f"option 'time_constants' takes NAME=SECONDS with seconds from 0 up, not '{text}'"
            )
    return lags


class Deconvolved(Stage):
    """The source with the time constant of each row, in `seconds`, taken out.

    Noise models stay as they are, which is right below the frequency 1 / (2 pi tau). So do
    auxiliary streams, which did not pass through the detector.
    """

    margin = len(_DERIVATIVE) // 2

    def __init__(self, source: Source, seconds: Sequence[float]) -> None:
        super().__init__(source)
        header = source.header
        if header.bandwidth is not None:
            raise InputError(f"{header.origin}: time constants must be undone before demodulation")
        self._lags = [tau * header.sample_rate for tau in seconds]
        self._ends = np.array([*(first for first, _, _ in header.runs), header.samples])

    def linear(self, row: int, span: Span, signals: Sequence[Array]) -> Array:
        signal = doubles(signals[0])
        if self._lags[row]:
            with np.errstate(invalid="ignore", over="ignore"):  # flagged samples may hold anything
                signal = signal + self._lags[row] * self._spread(signal, _DERIVATIVE)
        return signal[self.inner(span)]

    def apply(self, row: int, span: Span, parts: Sequence[Samples]) -> Samples:
        samples = super().apply(row, span, parts)
        if not self._lags[row]:
            return samples
        flags = np.zeros(span[1] - span[0], bool)
        if parts[0].flags is not None:
            flags = self._spread(parts[0].flags, np.ones(len(_DERIVATIVE)))[self.inner(span)] > 0
        near = np.searchsorted(self._ends, [span[0] - self.margin, span[1] + self.margin])
        for end in self._ends[slice(*near)] - span[0]:
            flags[max(end - self.margin, 0) : max(end + self.margin, 0)] = True
        return replace(samples, flags=flags)

    def _spread(self, values: Array, taps: Array) -> Array:
        return np.convolve(values, taps)[self.margin : -self.margin]
