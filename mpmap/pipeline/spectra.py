"""Measuring each stream's noise spectrum, once a destriper has found the sky."""

import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.seeds import generator
from mpmap.estimators.destripe import Destriper
from mpmap.noise.fit import estimate
from mpmap.noise.fit.estimate import Measurement
from mpmap.noise.fit.passband import PassBand
from mpmap.noise.fourier import FourierTransform, cosine_coefficients
from mpmap.pipeline.detector_cuts import FEWEST_SAMPLES
from mpmap.tod.streams import Stream, by_chunk, read_blocks

_HELD_SAMPLES = 1 << 21  # of residuals at a time, unless one stream has more
_MOST_LEVERAGE = 0.6  # a sample that all but sets its own pixel says little about the noise
_QUIETEST = 1e-6  # of the raw scatter; data without noise still need finite weights
_LOUD = 100.0  # times the white level
# In the mean logarithm of the power. A map absorbs up to half of what follows the scan, as well.
_WORSE, _HOPELESS, _EXPLAINED = 0.02, 2.0, 0.8


@dataclass(frozen=True)
class _Parts:
    """One stream, taken apart."""

    signal: Array
    white: Array
    """What the sky, the offsets and any templates leave."""
    offsets: Array
    good: Array
    leverage: Array
    """The share of each sample's noise that the map has absorbed."""


class Spectra:
    """The latest measurements of `streams`, whose first guesses at their noise set the scale."""

    def __init__(self, streams: Sequence[Stream], for_modes: bool) -> None:
        self._floors = [(_QUIETEST * stream.model.sigma) ** 2 for stream in streams]
        self._for_modes, self._transform = for_modes, FourierTransform(1, 1, periodic=False)
        self._passed: dict[int, PassBand] = {}
        self._level = math.inf
        self.measured: list[Measurement] = []

    def begin(self, destriper: Destriper, name: str) -> bool:
        """Measure the first residuals, and say if slopes might make them quieter. Collective.

        If they are noisier than the data, and the map has not even explained the loud
        frequencies, it is an atmosphere's. The data themselves then count as measured. They must
        not otherwise: a bright source would pass for noise, and never come back.
        """
        residuals, raw = self._measure(destriper, name, with_raw=True)
        level, raw_level = (self._mean_logarithm(destriper, one) for one in (residuals, raw))
        loud = [measurement.power > _LOUD * measurement.power[-8:].min() for measurement in raw]
        left, whole = (self._mean_logarithm(destriper, one, loud) for one in (residuals, raw))
        usable = level < raw_level + _WORSE or left < whole - _EXPLAINED
        self.measured, self._level = (residuals, level) if usable else (raw, raw_level)
        return _WORSE < level - raw_level < _HOPELESS

    def measure(self, destriper: Destriper, name: str) -> float:
        """Measure the residuals, and return by how much the spectra have changed. Collective."""
        self.measured, _ = self._measure(destriper, name, with_raw=False)
        before, self._level = self._level, self._mean_logarithm(destriper, self.measured)
        return abs(self._level - before)

    def _measure(self, destriper: Destriper, name: str, with_raw: bool) -> list[list[Measurement]]:
        streams, context = destriper.binned_data.streams, destriper.binned_data.context
        amplitudes, maps, *_ = destriper.solve_amplitudes(name)
        found: list[list[Measurement]] = [[], []]
        with context.comm.together():
            for s, parts in _taken_apart(destriper, amplitudes, maps):
                versions = [self._coefficients(_residual(streams[s], parts))]
                if with_raw:
                    versions.append(self._coefficients(_bridged(streams[s], parts)))
                for number, measurement in enumerate(self._of(s, streams[s], versions)):
                    found[number].append(measurement)
                context.progress.update(len(found[0]) / len(streams))
        return found

    @staticmethod
    def _mean_logarithm(
        destriper: Destriper, measured: Sequence[Measurement], bands: Sequence[Array] | None = None
    ) -> float:
        """Of the power, over the coefficients of all or some `bands` of each stream. Collective."""
        data, sums = destriper.binned_data, np.zeros(2)
        for s, (stream, measurement) in enumerate(zip(data.streams, measured, strict=True)):
            counts = estimate.bands_of(stream.chunk.samples, stream.chunk.sample_rate).counts
            counts = counts if bands is None else counts * bands[s]
            sums += counts @ np.log(measurement.power), counts.sum()
        total, count = data.context.comm.sum(sums)
        return float(total / max(count, 1))

    def _coefficients(self, samples: Array) -> Array:
        if self._transform.length != (length := estimate.measured_length(len(samples))):
            self._transform = FourierTransform(1, length, periodic=False)
        return cosine_coefficients(self._transform, samples[:length])

    def _of(self, s: int, stream: Stream, versions: Sequence[Array]) -> Iterator[Measurement]:
        rate, floor = stream.chunk.sample_rate, self._floors[s]
        bands = estimate.bands_of(stream.chunk.samples, rate)
        powers = [np.maximum(bands.power(coefficients), floor) for coefficients in versions]
        if s not in self._passed:  # the sky hides a stop band in one, and the map in the other
            self._passed[s] = PassBand.of(bands, np.min(powers, axis=0))
        for coefficients, shown in zip(versions, powers, strict=True):
            self._passed[s].refill(coefficients, generator("stop band", stream.detector))
            yield estimate.measure(coefficients, bands, rate, shown, floor, self._for_modes)


def _taken_apart(
    destriper: Destriper, amplitudes: Array, maps: Array
) -> Iterator[tuple[int, _Parts]]:
    data = destriper.binned_data
    for chunk in by_chunk(data.streams):
        samples = data.streams[chunk.start].chunk.samples
        step = max(_HELD_SAMPLES // samples, 1)
        for rows in (chunk[i : i + step] for i in range(0, len(chunk), step)):
            signal, white, offsets, leverage = np.empty((4, len(rows), samples))
            good = np.empty((len(rows), samples), bool)
            for block in read_blocks(data.streams, rows):
                pointing, at = data.locate(block), (block.stream - rows.start, block.span)
                offsets[at], good[at] = destriper.offsets(amplitudes, block), pointing.good
                signal[at] = pointing.signal
                if destriper.templates.families:
                    signal[at] -= destriper.templates.evaluate(amplitudes, block)
                white[at] = signal[at] - pointing.unbin(maps, white[at]) - offsets[at]
                leverage[at] = pointing.variance(data.pixel_sums.covariance)
                leverage[at] *= data.streams[block.stream].weight
            for s, *parts in zip(rows, signal, white, offsets, good, leverage, strict=True):
                yield s, _Parts(*parts)


def _residual(stream: Stream, parts: _Parts) -> Array:
    """Less the sky. Gaps get the offsets and white noise, which keeps the spectrum."""
    usable = parts.good & (parts.leverage < _MOST_LEVERAGE)
    if not usable.all():
        parts.white[~usable] = _white_noise(stream, np.diff(parts.white[usable]), 2, usable)
    absorbed = parts.leverage @ usable / max(np.count_nonzero(usable), 1)
    return (parts.white + (parts.offsets - parts.offsets.mean())) / math.sqrt(1 - absorbed)


def _bridged(stream: Stream, parts: _Parts) -> Array:
    """With the sky left in. Gaps get straight lines and white noise."""
    good, samples = np.flatnonzero(parts.good), parts.signal
    if 0 < len(good) < len(samples):
        gaps = np.flatnonzero(~parts.good)
        thirds = np.diff(samples, 3)[np.convolve(parts.good, np.ones(4), "valid") == 4]
        samples[gaps] = np.interp(gaps, good, samples[good])
        samples[gaps] += _white_noise(stream, thirds, 20, parts.good)
    return samples - samples.mean()


def _white_noise(stream: Stream, changes: Array, gain: float, usable: Array) -> Array:
    """For the gaps, from differences of samples, which have `gain` times their variance."""
    enough = len(changes) >= FEWEST_SAMPLES
    sigma = math.sqrt(changes @ changes / (gain * len(changes))) if enough else stream.model.sigma
    # Seeded by the gaps themselves, which do not depend on where the caller put the observation.
    random = generator("gaps", stream.detector, zlib.crc32(np.packbits(usable).tobytes()))
    return sigma * random.standard_normal(np.count_nonzero(~usable))
