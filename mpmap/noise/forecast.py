"""What a choice of baselines and prior does to a map, roughly, from the noise model alone.

A wave of wavenumber k, scanned at speed v in any direction, shows at the frequencies
k v cos(angle) / 2 pi. An estimator that gives those the weights q leaves it the variance
<q^2 N> / <q>^2. Pixels that cannot follow the wave add a rough part c, at frequencies where q is
high, and the estimator then shrinks the wave by the share c q_high / (c q_high + <q>).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpmap._core.arrays import Array
from mpmap.noise.sampling import AtBaselines

_WAVES = 32
_WITH_SLOPES = 500.0  # (k x pixel)^4 over the share of a wave's power that slopes miss


def frequency_edges(rate: float, seconds: float) -> Array:
    return np.geomspace(min(0.5 / seconds, rate / 8), rate / 2, 241)


def rough_share(size: float, slopes: bool) -> float:
    """The share of a wave's power that pixels miss. `size` is its wavenumber x the pixel size."""
    return size**4 / _WITH_SLOPES if slopes else size**2 / 12


@dataclass(frozen=True)
class Weights:
    """The mean over detectors of q and of q^2 N, in units of the white noise, in each band."""

    response: Array
    variance: Array


@dataclass(frozen=True)
class Forecast:
    """One chunk's forecast. Spectra are means between `edges` in Hz, over the white noise."""

    edges: Array
    own: Array
    """A typical detector's own excess."""
    modes: Array
    """(k, bands): each mode's excess, summed over the detectors."""
    detectors: float
    speed: float
    resolution: float
    longest: float
    """The least wavenumber that matters."""

    def weights(self, offsets: AtBaselines | None, correlated: bool) -> Weights:
        """The weights that a destriper gives, or maximum likelihood if `offsets` is None."""
        excess = self.own + np.vstack([np.zeros_like(self.own), self.modes])
        assumed = excess if correlated else self.own + self.modes.sum(axis=0) / self.detectors
        response, variance = self._filtered(offsets, excess, np.broadcast_to(assumed, excess.shape))
        return Weights(self._over_detectors(response), self._over_detectors(variance))

    def variances(self, weights: Weights) -> Array:
        """The map's variance on all scales and on the smaller alone, over that of white noise."""
        waves = np.geomspace(self.longest, 4 * math.pi / self.resolution, _WAVES)
        shares = self._shares(waves)
        each = (shares @ weights.variance) / (shares @ weights.response) ** 2
        # Waves shorter than pixels still reach the map, as far as a pixel's mean lets them.
        amounts = waves**2 / (1 + (waves * self.resolution / math.pi) ** 3)
        small = waves**2 > self.longest * math.pi / self.resolution
        return np.array([np.average(each[s], weights=amounts[s]) for s in (slice(None), small)])

    def loss(
        self, offsets: AtBaselines | None, correlated: bool, wave: float, slopes: bool
    ) -> float:
        """The share of a smooth sky that is lost at this wavenumber."""
        rough, smooth = self.parts(offsets, correlated, wave, slopes)
        return rough / (rough + smooth)

    def parts(
        self,
        offsets: AtBaselines | None,
        correlated: bool,
        wave: float,
        slopes: bool,
        pace: float = 1.0,
    ) -> tuple[float, float]:
        """The weights c q_high and <q>, of a wave that is crossed at `pace` times the speed."""
        response = self.weights(offsets, correlated).response
        seen = response
        if correlated and len(self.modes):
            # A long wave is nearly the same in all detectors, as the strongest modes are.
            total = (self.own + self.modes.sum(axis=0))[None]
            apart = min((wave / self.longest) ** 2 / 100, 1.0)
            seen = apart * response + (1 - apart) * self._filtered(offsets, total, total)[0][0]
        steps = 2 * math.pi / self.resolution * np.arange(1, 9)
        high = np.average(self._shares(steps) @ response, weights=steps**-2)
        rough = high * rough_share(wave * self.resolution, slopes)
        return float(rough), float(self._shares(np.array([wave * max(pace, 1e-9)]))[0] @ seen)

    @cached_property
    def _frequency(self) -> Array:
        return np.sqrt(self.edges[:-1] * self.edges[1:])

    def _over_detectors(self, values: Array) -> Array:
        """The mean over detectors, from `values` (1 + k, bands): without modes, then with each."""
        changed = values[0] + (values[1:] - values[0]).sum(axis=0) / self.detectors
        return np.maximum(changed, values.min(axis=0))

    def _shares(self, waves: Array) -> Array:
        """(waves, bands): each wave's share of power in each band. End bands take all beyond."""
        highest = waves[:, None] * self.speed / (2 * math.pi)
        below = 2 / math.pi * np.arcsin(np.minimum(self.edges[1:-1] / highest, 1.0))
        return np.diff(below, prepend=0.0, append=1.0)

    def _filtered(
        self, offsets: AtBaselines | None, excess: Array, assumed: Array
    ) -> tuple[Array, Array]:
        if offsets is None:
            return 1 / (1 + assumed), (1 + excess) / (1 + assumed) ** 2
        cycles = self._frequency / offsets.per_second
        captured = np.minimum(offsets.captured(cycles), 1.0)
        folded = np.abs(cycles - np.round(cycles)) * offsets.per_second
        alias = np.minimum(np.searchsorted(self.edges[1:], folded), len(cycles) - 1)
        prior = (captured * assumed)[:, alias]
        response = (1 + (1 - captured) * prior) / (1 + prior)
        # What the offsets miss of each slow wave comes back near the frequency of the baselines.
        missed = captured * (1 - captured) * (prior / (1 + prior)) ** 2 * excess
        near = min(offsets.per_second, self.speed / (2 * self.resolution), self.edges[-1])
        near = max(near, 2 * self.edges[1])
        images = (self._frequency > near / 2) & (self._frequency < 1.5 * near)
        level = (missed * (cycles < 0.5)) @ np.diff(self.edges) / (np.diff(self.edges) @ images)
        white = 1 - captured * (1 - 1 / (1 + prior) ** 2)
        return response, white + response**2 * excess + level[:, None] * images
