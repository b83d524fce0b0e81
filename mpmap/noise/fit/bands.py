"""Power spectra in bands of frequency, and the models that are fitted to them.

Power is a variance per sample: the mean square of orthonormal cosine coefficients.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array, boundaries
from mpmap.noise.models import OneOverF, Spectrum, TabulatedSpectrum

_RATIO, _NARROWEST = 1.25, 4  # of a band's edges; and its least width, in coefficients
_THINNED = 96  # coefficients of each band that are kept for finding shared modes
_FINE = 1 << 14  # `Bands.fine` has all coefficients below this, and at most as many above
_SLOPES = (0.3, 4.0)  # the range of a fitted alpha
_TYPICAL_SLOPE = 1.5
_TOLERANCE = 0.05  # a fit may be this far off in any band, however well the band is measured
_LEAST_EXCESS = 0.01  # of the white level, in a table
SMOOTHING = 16  # in a smoothed band, the fit has the weight of this many coefficients


@dataclass(frozen=True)
class Bands:
    """The cosine coefficients 1 to n - 1 of n samples, in bands of growing width."""

    edges: Array
    frequency: Array
    """In Hz: where a typical spectrum equals its mean over the band."""
    thinned: Array
    """The indices of some coefficients of each band, evenly spread."""
    thinned_edges: Array
    fine: Array
    """The indices of many more, with all the slowest, for resolving the modes' spectra."""

    @property
    def counts(self) -> Array:
        return np.diff(self.edges)

    @property
    def thinned_counts(self) -> Array:
        return np.diff(self.thinned_edges)

    def power(self, coefficients: Array) -> Array:
        bands = (coefficients[low:high] for low, high in itertools.pairwise(self.edges.tolist()))
        return np.array([band @ band for band in bands]) / self.counts

    def thinned_mean(self, values: Array) -> Array:
        """The mean in each band of `values` (..., len(thinned))."""
        return np.add.reduceat(values, self.thinned_edges[:-1], axis=-1) / self.thinned_counts


@functools.lru_cache(maxsize=16)
def make_bands(samples: int, rate: float) -> Bands:
    edges = [1]
    while (edge := max(round(edges[-1] * _RATIO), edges[-1] + _NARROWEST)) * 1.1 < samples:
        edges.append(edge)
    edges.append(samples)
    pieces = [
        np.linspace(low, high - 1, min(high - low, _THINNED)).round().astype(np.int64)
        for low, high in itertools.pairwise(edges)
    ]
    typical = np.array([np.mean(k**-_TYPICAL_SLOPE) ** (-1 / _TYPICAL_SLOPE) for k in pieces])
    ends = boundaries(map(len, pieces))
    faster = np.geomspace(_FINE, max(samples - 1, _FINE), _FINE).astype(np.int64)
    fine = np.union1d(np.arange(1, min(samples, _FINE)), faster[faster < samples])
    return Bands(
        np.array(edges), typical * rate / (2 * samples), np.concatenate(pieces), ends, fine
    )


class PowerLaws:
    """White noise plus a power law for each of some spectra, fitted by Whittle's likelihood."""

    def __init__(self, frequency: Array, power: Array) -> None:
        """First guesses, from `power` (spectra, bands)."""
        third = max(len(frequency) // 3, 1)
        self._pivot = frequency[third // 2]
        self._log_frequency = np.log(frequency / self._pivot)
        white = np.median(power[:, -third:], axis=1)
        excess = np.maximum(np.median(power[:, :third], axis=1) - white, white)
        self._values = np.log([white, excess, np.full_like(white, np.exp(_TYPICAL_SLOPE))]).T
        # Where the knee is above the Nyquist frequency, nothing else bounds the white level.
        self._least_white = np.log(0.1 * power[:, -third:].min(axis=1))

    def _parts(self) -> tuple[Array, Array]:
        white, height, slope = self._values.T[:, :, None]
        return np.exp(white), np.exp(height - slope * self._log_frequency)

    @property
    def power(self) -> Array:
        return np.add(*self._parts())

    def improve(self, power: Array, counts: Array, steps: int) -> None:
        """Damped Fisher scoring. A weak prior on the slope settles spectra that are white."""
        weights = _effective(counts) / 2
        for _ in range(steps):
            white, excess = self._parts()
            model = white + excess
            slopes = np.stack(np.broadcast_arrays(white, excess, -excess * self._log_frequency), 1)
            slopes /= model[:, None]
            weighted = slopes * weights[..., None, :]
            fisher = weighted @ slopes.swapaxes(1, 2) + np.diag([0.1, 0.1, 2.0])
            gradient = weighted @ (np.minimum(power / model, 5.0) - 1)[:, :, None]
            gradient[:, 2, 0] += 2 * (_TYPICAL_SLOPE - self._values[:, 2])
            step = np.linalg.solve(fisher, gradient)[:, :, 0]
            self._values += step / np.maximum(np.abs(step * [1, 1, 3]).max(axis=1), 1)[:, None]
            self._values[:, 0] = np.maximum(self._values[:, 0], self._least_white)
            self._values[:, 2] = np.clip(self._values[:, 2], *_SLOPES)

    def smoothed(self, power: Array, counts: Array) -> Array:
        """`power`, drawn towards the fit in bands of few coefficients."""
        return (counts * power + SMOOTHING * self.power) / (counts + SMOOTHING)

    def spectra(self, power: Array, counts: Array, rate: float) -> list[Spectrum]:
        """For each row of `power`, its fitted OneOverF, or a smoothed table if that fits badly."""
        ratio, bands = power / self.power, power.shape[1]
        deviance = (_effective(counts) * (ratio - 1 - np.log(ratio))).sum(axis=1)
        frequency = self._pivot * np.exp(self._log_frequency)
        leaning = SMOOTHING * np.clip(self.power, power / 3, 3 * power)  # the fit may be far off
        tables = (counts * power + leaning) / (counts + SMOOTHING)
        found: list[Spectrum] = []
        for (white, height, slope), misfit, table, count in zip(
            self._values, deviance, tables, np.broadcast_to(counts, power.shape), strict=True
        ):
            if bands < 4 or misfit < bands + 6 * np.sqrt(2 * bands):
                knee = self._pivot * np.exp(min((height - white) / slope, 15.0))
                found.append(OneOverF(np.exp(white / 2), knee, slope))
            else:
                found.append(own_table(frequency, table, white_level(table, count), rate))
        return found


def white_level(power: Array, counts: Array) -> float:
    """The mean of the quietest of the upper bands, which lines have not raised."""
    power, counts = power[-16:], counts[-16:]
    margin = 1 + 2 * np.sqrt(2 / _effective(counts))
    quiet = power / margin <= (power * margin).min()
    return float(np.average(power[quiet], weights=counts[quiet]))


def own_table(frequency: Array, power: Array, white: float, rate: float) -> TabulatedSpectrum:
    """A detector's measured `power`, held above its `white` level: a dip would get great weight."""
    excess = np.maximum(power - white, _LEAST_EXCESS * white)
    return TabulatedSpectrum(frequency, (white + excess) / rate, rate, np.sqrt(white))


def _effective(counts: Array) -> Array:
    """The bands' `counts`, lowered so that no band's relative error is below `_TOLERANCE`."""
    return 1 / (1 / counts + _TOLERANCE**2 / 2)
