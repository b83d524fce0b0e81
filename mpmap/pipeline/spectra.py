"""Measuring each stream's noise spectrum, once a destriper has found the sky."""

import functools
import math
import weakref
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.seeds import generator
from mpmap.binning.data import PixelSums
from mpmap.binning.samples import Residuals
from mpmap.estimators.destripe import Destriper
from mpmap.noise.fit import estimate
from mpmap.noise.fit.bands import Bands
from mpmap.noise.fit.estimate import Measurement
from mpmap.noise.fit.passband import PassBand
from mpmap.noise.fit.reflection import reflect_into
from mpmap.noise.fourier import FourierTransform, cosine_coefficients
from mpmap.pipeline.detector_cuts import FEWEST_SAMPLES
from mpmap.precondition import offset_inverse
from mpmap.tod.streams import Stream, by_chunk, read_blocks

_HELD_SAMPLES = 1 << 21  # of residuals at a time, unless one stream has more
_MOST_LEVERAGE = 0.6  # a sample that all but sets its own pixel says little about the noise
_ABSENT = 0.1  # an offset is in a gap below this share of its weight, averaged over detectors
_QUIETEST = 1e-6  # of the raw scatter; data without noise still need finite weights
_LOUD = 100.0  # times the white level
# Differences in mean log power between the first residuals and the raw samples.
_WORSE = 0.02  # a rise beyond this means that subtracting the map has added noise
_HOPELESS = 2.0  # beyond this rise, slopes within pixels are not tried
_EXPLAINED = 0.8  # a fall in the loud bands that shows sky; a map absorbs up to half of a drift too
_UNSEEN = math.sqrt(8)  # chi-squared of a stream: the error of a band of 4 coefficients, the fewest
# Single precision pays for streams that outgrow the cache, and errs by 1e-4 of the white noise.
_LONG, _MOST_RANGE = 1 << 16, 500.0


@dataclass(frozen=True)
class _Parts:
    """One stream, taken apart. `_residual` and `_bridged` each use up their own arrays."""

    signal: Array
    white: Array
    """What the sky, the offsets and any templates leave."""
    offsets: Array
    good: Array
    leverage: Array
    """The share of each sample's noise that the map has absorbed."""


class Spectra:
    """The latest noise spectra of `streams`. Their first guessed models set a floor on power."""

    def __init__(self, streams: Sequence[Stream], for_modes: bool) -> None:
        self._floors = [(_QUIETEST * stream.model.sigma) ** 2 for stream in streams]
        self._for_modes, self._transform = for_modes, functools.lru_cache(2)(FourierTransform)
        self._subtracted: tuple[weakref.ref[PixelSums], Array] | None = None
        """The sums and the amplitudes of the sky that the latest measurements are without."""
        self._passed: dict[int, PassBand] = {}
        self.measured: list[Measurement] = []

    def begin(self, destriper: Destriper, name: str) -> bool:
        """Measure the first residuals, and say if slopes might make them quieter. Collective.

        If the residuals are noisier than the data, and the map does not even explain the loud
        frequencies, the map is mostly atmosphere, and the raw samples are measured instead. In any
        other case that would learn a bright source as noise, which no later round could undo.
        """
        amplitudes, maps, *_ = destriper.solve_amplitudes(name)
        residuals, raw = [], []

        def both(s: int, stream: Stream, parts: _Parts) -> None:
            left, whole = (
                self._coefficients(stream, f(stream, parts)) for f in (_residual, _bridged)
            )
            shown, plain = (self._power(s, stream, one) for one in (left, whole))
            if s not in self._passed:
                # The sky hides a stop band in one, and the map in the other.
                self._passed[s] = PassBand.of(_bands(stream), np.minimum(shown, plain))
            residuals.append(self._measurement(s, stream, left, shown))
            raw.append(self._refilled_power(s, stream, whole, plain))

        _each_stream(destriper, amplitudes, maps, both)
        powers = [measurement.power for measurement in residuals], raw
        level, raw_level = (self._mean_logarithm(destriper, one) for one in powers)
        loud = [power > _LOUD * power[-8:].min() for power in raw]
        left, whole = (self._mean_logarithm(destriper, one, loud) for one in powers)
        self.measured = residuals
        self._subtracted = weakref.ref(destriper.binned_data.pixel_sums), amplitudes
        if not (level < raw_level + _WORSE or left < whole - _EXPLAINED):
            # Only now in full, since resolving the sky's lines would cost more than all the rest.
            self._measure(destriper, amplitudes, maps, _bridged)
            self._subtracted = None
        return _WORSE < level - raw_level < _HOPELESS

    def measure(self, destriper: Destriper, name: str, scale: float) -> bool:
        """Measure the residuals, and say whether that was needed. Collective.

        The data are not read if the sky hardly differs from the one last subtracted. The
        destriper's noise rms is `scale` times too large.
        """
        amplitudes, maps, *_ = destriper.solve_amplitudes(name)
        sums, comm = destriper.binned_data.pixel_sums, destriper.binned_data.context.comm
        if self._subtracted and self._subtracted[0]() is sums:
            visible = scale**2 * _visibility(destriper, amplitudes - self._subtracted[1])
            if visible < _UNSEEN * comm.total(len(self.measured)):
                return False
        self._measure(destriper, _with_gaps_reflected(destriper, amplitudes), maps, _residual)
        self._subtracted = weakref.ref(sums), amplitudes
        return True

    def _measure(
        self,
        destriper: Destriper,
        amplitudes: Array,
        maps: Array,
        samples_of: Callable[[Stream, _Parts], Array],
    ) -> None:
        def one(s: int, stream: Stream, parts: _Parts) -> None:
            coefficients = self._coefficients(stream, samples_of(stream, parts))
            shown = self._power(s, stream, coefficients)
            self.measured.append(self._measurement(s, stream, coefficients, shown))

        self.measured = []
        _each_stream(destriper, amplitudes, maps, one)

    @staticmethod
    def _mean_logarithm(
        destriper: Destriper, powers: Sequence[Array], bands: Sequence[Array] | None = None
    ) -> float:
        """The mean log power of the coefficients in all or some `bands`. Collective."""
        data, sums = destriper.binned_data, np.zeros(2)
        for s, (stream, power) in enumerate(zip(data.streams, powers, strict=True)):
            counts = _bands(stream).counts if bands is None else _bands(stream).counts * bands[s]
            sums += counts @ np.log(power), counts.sum()
        total, count = data.context.comm.sum(sums)
        return float(total / max(count, 1))

    def _coefficients(self, stream: Stream, samples: Array) -> Array:
        length = estimate.measured_length(len(samples))
        loudest = len(samples) * (_MOST_RANGE * stream.model.sigma) ** 2
        single = length > _LONG and bool(1e-40 < samples @ samples < min(loudest, 1e40))
        return cosine_coefficients(self._transform(1, length, False, single), samples[:length])

    def _power(self, s: int, stream: Stream, coefficients: Array) -> Array:
        return np.maximum(_bands(stream).power(coefficients), self._floors[s])

    def _refilled_power(self, s: int, stream: Stream, coefficients: Array, shown: Array) -> Array:
        """Fill any stop band of the `coefficients`, whose power was `shown`."""
        if self._passed[s] == PassBand(1, len(coefficients)):
            return shown
        self._passed[s].refill(coefficients, generator("stop band", stream.detector))
        return self._power(s, stream, coefficients)

    def _measurement(
        self, s: int, stream: Stream, coefficients: Array, shown: Array
    ) -> Measurement:
        power, rate = self._refilled_power(s, stream, coefficients, shown), stream.chunk.sample_rate
        if power.min() < _LOUD * self._floors[s]:
            # Data without noise leave rounding errors, in which a fit would find modes and lines.
            dither = generator("floor", stream.detector, stream.chunk.index)
            coefficients += self._floors[s] ** 0.5 * dither.standard_normal(len(coefficients))
        return estimate.measure(
            coefficients, _bands(stream), rate, (shown, power), self._floors[s], self._for_modes
        )


def _with_gaps_reflected(destriper: Destriper, amplitudes: Array) -> Array:
    """With the offsets in shared gaps replaced by mirror images of those beside them. Collective.

    In such a gap the offsets follow the noise model alone. Measuring them would give back that
    model, and deepen any chance dip in its spectrum with each round.
    """
    if not destriper.preconditioner.is_spectral:  # a smooth spectrum has no dips to deepen
        return amplitudes
    layout, weights = destriper.baselines.layout, destriper.binned_data.baseline_weights
    white, amplitudes = destriper.baselines.white_weights, amplitudes.copy()
    members = dict(layout.chunks)
    if destriper.groups is None:
        members = {s: range(s, s + 1) for s in range(len(white))}
    margins = {
        key: (layout.rows(weights, streams) / white[streams, None] - _ABSENT).sum(axis=0)
        for key, streams in members.items()
    }
    if destriper.groups is not None:
        destriper.groups.sum(margins)
    for key, streams in members.items():
        reflect_into(layout.rows(amplitudes, streams), margins[key] < 0)
    return amplitudes


def _visibility(destriper: Destriper, change: Array) -> float:
    """The chi-squared m'(M - G K^-1 G')m of the map m that a `change` of amplitudes makes.

    Modes and templates, which would hide more of it, are left out. Collective.
    """
    if destriper.preconditioner.is_spectral:  # the banded K would not do
        return math.inf
    data, offsets = destriper.binned_data, np.zeros(destriper.baselines.layout.size)
    maps = data.pixel_sums.bin(weighted := destriper.to_map(change))
    data.cells.subtract_map(maps, offsets)
    hidden = np.empty_like(offsets)
    offset_inverse.independent(data, destriper.baselines, own=True).apply(offsets, hidden)
    term = data.space.local_dot(maps, weighted) - float(offsets @ hidden)
    return abs(data.context.comm.total(term))


def _bands(stream: Stream) -> Bands:
    return estimate.bands_of(stream.chunk.samples, stream.chunk.sample_rate)


def _each_stream(
    destriper: Destriper,
    amplitudes: Array,
    maps: Array,
    use: Callable[[int, Stream, _Parts], None],
) -> None:
    """Read the data, and `use` each stream in turn, taken apart. Collective."""
    data, held = destriper.binned_data, Residuals.empty(0, 0)
    model = destriper.model
    templates = model.timestream_of(amplitudes, model.blocks.further)
    with data.context.comm.together():
        for chunk in by_chunk(data.streams):
            samples = data.streams[chunk.start].chunk.samples
            step = min(max(_HELD_SAMPLES // samples, 1), len(chunk))
            held = held if held.good.shape == (step, samples) else Residuals.empty(step, samples)
            for rows in (chunk[i : i + step] for i in range(0, len(chunk), step)):
                for block in read_blocks(data.streams, rows):
                    at = block.stream - rows.start, block.span
                    signal, white, *_ = data.residuals(block, maps, held.part(at))
                    if model.blocks.further:
                        signal -= (pickup := templates(block))
                        white -= pickup
                for s in rows:
                    signal, white, leverage, good = held.part(s - rows.start)
                    offsets = destriper.baselines.values(amplitudes, s, slice(0, samples))
                    white -= offsets
                    use(s, data.streams[s], _Parts(signal, white, offsets, good, leverage))
                    data.context.progress.update((s + 1) / len(data.streams))


def _residual(stream: Stream, parts: _Parts) -> Array:
    """The samples less the sky. Gaps get the offsets and white noise, which keeps the spectrum."""
    usable = parts.good & (parts.leverage < _MOST_LEVERAGE)
    if not usable.all():
        parts.white[~usable] = _white_noise(stream, np.diff(parts.white[usable]), 2, usable)
        parts.leverage[~usable] = 0.0
    absorbed = parts.leverage.sum() / max(np.count_nonzero(usable), 1)
    # Scaling the offsets too would give each detector a gain of its own for the shared noise.
    residual = np.multiply(parts.white, 1 / math.sqrt(1 - absorbed), out=parts.white)
    residual += parts.offsets
    residual -= parts.offsets.mean()
    return residual


def _bridged(stream: Stream, parts: _Parts) -> Array:
    """The samples with the sky left in. Gaps get straight lines and white noise."""
    good, samples = np.flatnonzero(parts.good), parts.signal
    if 0 < len(good) < len(samples):
        gaps = np.flatnonzero(~parts.good)
        thirds = np.diff(samples, 3)[np.convolve(parts.good, np.ones(4), "valid") == 4]
        samples[gaps] = np.interp(gaps, good, samples[good])
        samples[gaps] += _white_noise(stream, thirds, 20, parts.good)
    samples -= samples.mean()
    return samples


def _white_noise(stream: Stream, changes: Array, gain: float, usable: Array) -> Array:
    """White noise for the gaps. `changes` are sample differences, of `gain` times its variance."""
    enough = len(changes) >= FEWEST_SAMPLES
    sigma = math.sqrt(changes @ changes / (gain * len(changes))) if enough else stream.model.sigma
    # Seeded by the gaps themselves, which do not depend on where the caller put the observation.
    random = generator("gaps", stream.detector, zlib.crc32(np.packbits(usable).tobytes()))
    return sigma * random.standard_normal(np.count_nonzero(~usable))
