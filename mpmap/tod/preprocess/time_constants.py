"""Undoing a detector's lag: the signal d of a single pole obeys sky = d + tau dd/dt."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.pointing.representations import polarised_weights
from mpmap.tod.preprocess.derivative import PLAIN, derivative, narrow_band, response, wide_band
from mpmap.tod.preprocess.stage import Span, Stage, first_pointed, picked, probes
from mpmap.tod.source import Samples, Source

_REACH = len(PLAIN)  # samples that are lost on each side of a flag
# Of the polarised signal: an error that calls for a longer filter, and one that needs a warning.
_NEGLIGIBLE, _HARMFUL = 1e-4, 0.01
_PROBES, _PROBE_SAMPLES = 8, 256
_STEADY = 0.9  # the length of the mean of unit vectors that all turn by about the same angle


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

    Where the polarisation is modulated too fast for the plain derivative, a longer filter takes
    its place. Near a flag a short filter is used instead, so that no more samples are lost.

    Noise models stay as they are, which is right below the frequency 1 / (2 pi tau). So do
    auxiliary streams, which did not pass through the detector.
    """

    def __init__(self, source: Source, seconds: Sequence[float]) -> None:
        super().__init__(source)
        header = source.header
        if header.bandwidth is not None:
            raise InputError(f"{header.origin}: time constants must be undone before demodulation")
        self._lags = [tau * header.sample_rate for tau in seconds]
        self._ends = np.array([*(first for first, _, _ in header.runs), header.samples])
        self._short = self._long = PLAIN
        carrier, lag = _carrier(source), max(self._lags, default=0.0)
        error = lag * abs(response(PLAIN, carrier) - carrier) / math.hypot(1, lag * carrier)
        if error > _NEGLIGIBLE and (wide := wide_band(carrier)) is not None:
            self._long = wide
            self._short = narrow_band(carrier) if len(wide) > _REACH else wide
        elif error > _HARMFUL:
            text = (
                f"the polarisation is modulated at {carrier / math.tau:.2f} of the sample rate, "
                "too near the Nyquist frequency to undo the time constant there, so Q and U are "
                "wrong"
            )
            self.header = replace(header, warnings=(*header.warnings, text))
        self.margin = len(self._long)

    def linear(self, row: int, span: Span, signals: Sequence[Array]) -> Array:
        # Another signal may hold anything under the flags, and must meet the same filters.
        flags = None
        if self._lags[row] and self.margin > _REACH:
            (flags,) = (samples.flags for samples in self.source.read([row], [self.needs(span)]))
        return self._undone(row, span, signals[0], flags)

    def apply(self, row: int, span: Span, parts: Sequence[Samples]) -> Samples:
        (part,), inner = parts, self.inner(span)
        samples = replace(
            picked(part, inner), signal=self._undone(row, span, part.signal, part.flags)
        )
        if not self._lags[row]:
            return samples
        return replace(samples, flags=self._near(span, part.flags, _REACH)[inner])

    def _undone(self, row: int, span: Span, signal: Array, flags: Array | None) -> Array:
        """The deconvolved signal over `span`, from `signal` and `flags` over `needs(span)`."""
        signal = doubles(signal)
        if not self._lags[row]:
            return signal[self.inner(span)]
        with np.errstate(invalid="ignore", over="ignore"):  # flagged samples may hold anything
            slope = derivative(signal, self._long)
            if self.margin > _REACH:
                near = self._near(span, flags, self.margin) | ~np.isfinite(slope)
                slope = np.where(near, derivative(signal, self._short), slope)
            return (signal + self._lags[row] * slope)[self.inner(span)]

    def _near(self, span: Span, flags: Array | None, reach: int) -> Array:
        """Which samples of `needs(span)` lie within `reach` of a flag, a jump or an end."""
        first, stop = self.needs(span)
        near = np.zeros(stop - first, bool)
        if flags is not None and flags.any():
            near = np.convolve(flags, np.ones(2 * reach + 1))[reach:-reach] > 0
        within = np.searchsorted(self._ends, [first, stop + 1])
        for end in self._ends[slice(*within)] - first:
            near[max(end - reach, 0) : end + reach] = True
        return near


def _carrier(source: Source) -> float:
    """The frequency at which the polarisation is modulated, in radians a sample."""
    header = source.header
    if not (header.samples and header.polarised):
        return 0.0
    rates = []
    for samples in first_pointed(source, probes(header.samples, _PROBES, _PROBE_SAMPLES)):
        # The plate's own angle also tells a frequency that is aliased in the weights.
        angle, factor = samples.hwp_angle, 4
        if angle is None:
            angle, factor = np.angle(polarised_weights(samples.pointing)), 1
        with np.errstate(invalid="ignore"):
            turns = np.exp(1j * np.diff(doubles(angle)))
        turns = turns[np.isfinite(turns) & (turns != 1)]  # an angle that was not measured is held
        if len(turns) and abs(mean := turns.mean()) > _STEADY:
            rates.append(factor * abs(float(np.angle(mean))))
    return float(np.median(rates)) if rates else 0.0
