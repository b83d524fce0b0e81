"""The signal that all detectors of a chunk share, as a flat field and as noise.

Each stream is x = u a + n, with the common mode a, the stream's coupling u, and its own noise n.
The coupling is the slope of x against the common mode of the other detectors, so that the stream's
own noise cannot bias it. Each octave gives a slope, and is weighted by what its residuals show.

The same powers are the noise model of the fit to the sky. That fit needs a new model after each
step, and the map's own noise estimate, with its rounds of destriping, costs more than all of them.
"""

from collections.abc import Sequence

import numpy as np

from mpmap._core.arrays import Array
from mpmap.estimators.instrument import octaves
from mpmap.estimators.instrument.combine import Chunks, Measured
from mpmap.estimators.instrument.octaves import bridged, cross_power, ratio, transform
from mpmap.estimators.instrument.step import Residual
from mpmap.noise.models import DetectorNoise, TabulatedSpectrum

_ROUNDS = 3  # each divides the error of the couplings by about the number of detectors
_FAINT = 0.1  # a stream below this share of the mean rms may be blind, and gets little weight
_SLOW = 0.5  # Hz; a faster shared signal may be a line, such as the HWP's, which is no flat field
# A line leaks a white floor into the slow bands. An atmosphere is red, so a band counts only if
# its shared power is this many times that of the band at `_SLOW`.
_ABOVE_LEAK = 4.0
# Turbulence that the detectors do not share still follows the common mode, with a correlation of
# about this size in each octave. More samples do not average that away.
_ALIGNMENT = 0.4
_LEAST_OF_TYPICAL = 0.5  # of the chunk's typical noise: the least that a slope's weight assumes
_WHITE_ABOVE = 1.0  # Hz; the bands above this give the white level
_QUIETEST = 1e-14  # of a stream's loudest band: a floor on the power of data without noise
_LEAST_EXCESS = 1e-3  # of the white level: a floor on correlated power, which the prior inverts


class CommonMode:
    """The fit to the `residuals` of the streams of `chunks`. Making it is collective.

    Powers are arrays (streams, bands), as a variance per sample.
    """

    def __init__(self, residuals: Sequence[Residual], chunks: Chunks) -> None:
        self._chunks, shape = chunks, (len(residuals), len(octaves.EDGES) - 1)
        spans = [(s.chunk.samples, s.chunk.sample_rate) for s in chunks.streams]
        self._frequencies = np.reshape([octaves.frequencies(*span) for span in spans], shape)
        self._sizes = np.reshape([octaves.counts(samples) for samples, _ in spans], shape)
        self._slow = (self._sizes > 0) & (self._frequencies < _SLOW)
        self._good = [residual.good for residual in residuals]
        self._kept = np.array([good.mean() for good in self._good])
        self._filled = [bridged(residual.values, residual.good) for residual in residuals]
        self._coefficients = list(map(transform, self._filled))
        self._total = np.reshape([cross_power(x, x) for x in self._coefficients], shape)
        # Gaps hold no noise, and the map has absorbed as much as it has unknowns.
        freedom = [(r.good.sum() - r.unknowns) / len(r.good) for r in residuals]
        self._freedom = np.maximum(freedom, 1 / self._sizes.sum(axis=1))[:, None]
        size = np.sqrt(self._total[:, 0])
        self._couplings = self._normalised(size)
        self._loudness = size**2 + (_FAINT * chunks.mean(size, np.ones(len(size)))) ** 2
        for _ in range(_ROUNDS):
            self._improve()
        del self._filled, self._coefficients

    def mean_log_power(self) -> float:
        """The mean logarithm of the power, over all streams and octaves alike. Collective."""
        logs = np.log((self._total / self._freedom)[self._total > 0])
        total, count = self._chunks.comm.sum(np.array([logs.sum(), len(logs)]))
        return float(total / max(count, 1))

    def white_levels(self) -> Array:
        """Each stream's white rms over the mean of its chunk. Collective."""
        return self._normalised(np.sqrt(self._white()))

    def flat_field(self, intensity: Array) -> Measured:
        """The couplings over each stream's weight of `intensity`, or nothing where that is 0.

        Their sizes have a mean of 1 in each chunk. Collective.
        """
        sighted, response = intensity != 0, ratio(self._couplings, intensity)
        scale = intensity * self._chunks.mean(np.abs(response), sighted)
        variances = np.divide(
            self._variances, scale**2, out=np.full(len(scale), np.inf), where=scale != 0
        )
        field = Measured(ratio(self._couplings, scale), variances)
        # Without an atmosphere the couplings are noise, of which a few may look precise by chance.
        return field.only(self._chunks.mean(field.useful().known, sighted) > 0.5).useful()

    def noise_models(self) -> list[DetectorNoise]:
        """Each stream's own spectrum, and its coupling to the spectrum of the common mode."""
        models = []
        own, white = self._own / self._freedom, self._white() / self._freedom[:, 0]
        for rows in self._chunks.rows.values():
            first = rows.start
            used, rate = self._sizes[first] > 0, self._chunks.streams[first].chunk.sample_rate
            frequencies, shared = self._frequencies[first, used], self._shared[first, used]
            # What is shared but white, as a bright sky within pixels is, counts as each detector's
            # white noise. Offsets that had to follow it could mimic any sky, and stall the solver.
            floor = shared[frequencies >= min(_WHITE_ABOVE, frequencies[-1])].min()
            modes: tuple[TabulatedSpectrum, ...] = ()
            if (shared := np.maximum(shared - floor, 0.0)).any():
                modes = (_spectrum(frequencies, shared, _QUIETEST * shared.max(), rate),)
            for s in range(rows.start, rows.stop):
                level = self._couplings[s] ** 2 * floor
                spectrum = _spectrum(frequencies, own[s, used] + level, white[s] + level, rate)
                models.append(DetectorNoise(spectrum, (self._couplings[s],) * len(modes), modes))
        return models

    def chi_squared(self, signals: Sequence[Array]) -> tuple[Array, Array]:
        """x' N^-1 x of `signals` x: for each stream alone, and for its whole chunk. Collective."""
        chunks, u, own = self._chunks, self._couplings[:, None], self._own / self._freedom
        alone, common = np.zeros(len(signals)), {c: np.zeros(1) for c in chunks.rows}
        for s, (stream, signal) in enumerate(zip(chunks.streams, signals, strict=True)):
            x = transform(bridged(signal, self._good[s]))[1:]
            weighted = x / np.repeat(own[s], self._sizes[s])
            alone[s] = x @ weighted
            common[stream.chunk.index] = common[stream.chunk.index] + u[s] * weighted
        chunks.groups.sum(common)
        # By Woodbury's identity, the common mode hides (u'Wx)^2 / (1 / S + u'Wu) of x'Wx.
        variance = self._shared / (1 + self._shared * chunks.total(ratio(u**2, own)))
        found = chunks.total(alone)
        for c, rows in chunks.rows.items():
            found[rows] -= common[c] ** 2 @ np.repeat(variance[rows.start], self._sizes[rows.start])
        return alone, np.maximum(found, 0.0)

    def _improve(self) -> None:
        """Measure the powers, and move each coupling to its slope against the others."""
        chunks, u = self._chunks, self._couplings[:, None]
        weights = ratio(self._couplings, self._loudness)
        cross, others = self._powers_of_others(weights)
        # The Wiener filter of the others' mean: the part of its power that is the common mode's.
        w = weights[:, None]
        shared = ratio(chunks.total(w * cross), chunks.total(w * u * self._kept[:, None]))
        wiener = np.clip(ratio(chunks.total(w * cross), chunks.total(w * u * others)), 0.0, 1.0)
        self._shared = np.maximum(shared, 0.0)
        left = self._total - 2 * u * wiener * cross + (u * wiener) ** 2 * others
        self._own = np.maximum(left, _QUIETEST * self._total.max(axis=1, keepdims=True))
        slopes, self._variances = self._slopes(
            ratio(cross, wiener * others), wiener**2 * others * self._red_bands()
        )
        # Two detectors would only change places if each went the whole way to the other.
        share = ratio(weights * self._couplings, chunks.total(weights * self._couplings))
        steps = np.where(self._variances < np.inf, slopes - self._couplings, 0.0)
        self._couplings = self._normalised(self._couplings + (1 - share) * steps)

    def _powers_of_others(self, weights: Array) -> tuple[Array, Array]:
        """The cross power of each stream with the weighted mean of the others; and its power."""
        chunks, u, sums = self._chunks, self._couplings, {}
        for c, rows in chunks.rows.items():
            sums[c] = np.zeros(len(self._filled[rows.start]))
            for s in range(rows.start, rows.stop):
                sums[c] += weights[s] * self._filled[s]
        chunks.groups.sum(sums)
        norms = ratio(chunks.total(weights != 0) > 1, chunks.total(weights * u) - weights * u)
        cross, power = np.zeros((2, *self._total.shape))
        for s, (stream, good) in enumerate(zip(chunks.streams, self._good, strict=True)):
            others = norms[s] * (sums[stream.chunk.index] - weights[s] * self._filled[s])
            # The slope is unbiased only if both sides have the same gaps.
            with_gaps = bridged(others, good)
            y = transform(with_gaps)
            cross[s], power[s] = cross_power(self._coefficients[s], y), cross_power(y, y)
            # In the next round's mean, this stream's gaps follow the others.
            self._filled[s] = bridged(self._filled[s], good) + u[s] * (others - with_gaps)
        return cross, power

    def _red_bands(self) -> Array:
        """Where the shared power is slow, and stands above what a line could leak."""
        fastest = np.maximum(self._slow.sum(axis=1, keepdims=True) - 1, 0)
        leak = np.take_along_axis(self._shared, fastest, axis=1)
        return self._slow & (self._shared > _ABOVE_LEAK * leak)

    def _slopes(self, slopes: Array, signal: Array) -> tuple[Array, Array]:
        """The mean of the bands' `slopes` against a template of power `signal`, with variances."""
        # A band of few coefficients may be quiet by chance, so no stream is trusted to be much
        # quieter than the geometric mean of its chunk.
        squares = self._couplings[:, None] ** 2
        logs = np.log(np.maximum(ratio(self._own, squares), np.finfo(float).tiny))
        typical = squares * np.exp(self._chunks.mean(logs, np.minimum(squares, 1.0)))
        own = np.maximum(self._own, _LEAST_OF_TYPICAL * typical)
        turbulence = np.maximum(own - self._white()[:, None], 0.0)
        samples = self._sizes * self._kept[:, None]
        weights = ratio(signal, ratio(own, samples) + _ALIGNMENT**2 * turbulence)
        mean, variance = octaves.weighted_mean(slopes, weights)
        # Bands that disagree show that the errors are too small.
        misfit = self._chunks.total((weights * (slopes - mean[:, None]) ** 2).sum(axis=1))
        freedom = self._chunks.total(np.maximum(np.count_nonzero(weights, axis=1) - 1, 0))
        return mean, variance * np.maximum(ratio(misfit, freedom), 1.0)

    def _white(self) -> Array:
        """Each stream's median own power in the fast bands, or in its last one."""
        used = self._sizes > 0
        fast = used & ((self._frequencies > _WHITE_ABOVE) | ~np.roll(used, -1, axis=1))
        return np.array([np.median(own[bands]) for own, bands in zip(self._own, fast, strict=True)])

    def _normalised(self, couplings: Array) -> Array:
        return ratio(couplings, self._chunks.mean(np.abs(couplings), np.ones(len(couplings))))


def _spectrum(frequencies: Array, power: Array, white: float, rate: float) -> TabulatedSpectrum:
    """A table that never falls towards low frequencies, where a dip is mostly sample variance."""
    excess = np.maximum.accumulate(np.maximum(power - white, _LEAST_EXCESS * white)[::-1])[::-1]
    return TabulatedSpectrum(frequencies, (white + excess) / rate, rate, np.sqrt(white))
