"""What the elements of a vector are, samples or offsets, and so which spectrum their noise has."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpmap._core.arrays import Array
from mpmap.noise.models import DetectorNoise, Spectrum
from mpmap.noise.offsets import floored, knot_spectrum, offset_spectrum


class Sampling(Hashable, Protocol):
    """What the elements of a vector are, and so which spectrum they have."""

    @property
    def per_second(self) -> float: ...

    def own(self, noise: Spectrum | DetectorNoise, cycles: Array) -> Array:
        """The variance of a detector's noise, at positive `cycles` per element."""

    def mode(self, spectrum: Spectrum, cycles: Array) -> Array:
        """The same for a shared mode."""


@dataclass(frozen=True)
class AtSamples:
    per_second: float

    def own(self, noise: Spectrum | DetectorNoise, cycles: Array) -> Array:
        return noise.sigma**2 + noise.excess(cycles * self.per_second)

    def mode(self, spectrum: Spectrum, cycles: Array) -> Array:
        return spectrum.excess(cycles * self.per_second)


@dataclass(frozen=True)
class AtBaselines:
    rate: float
    length: int

    @property
    def per_second(self) -> float:
        return self.rate / self.length

    def own(self, noise: Spectrum | DetectorNoise, cycles: Array) -> Array:
        return floored(self.mode(noise, cycles), cycles, noise.sigma**2 / self.length)

    def mode(self, spectrum: Spectrum | DetectorNoise, cycles: Array) -> Array:
        return offset_spectrum(spectrum.excess, cycles, self.length, self.rate)

    @property
    def link(self) -> float:
        """The off-diagonal of F'F without flags, over `length`."""
        return 0.0

    def captured(self, cycles: Array) -> Array:
        """The share of the power of a wave, of any `cycles` a baseline, that offsets can follow."""
        response = np.sinc(cycles) / np.sinc(cycles / self.length)
        return response**2 if not self.link else response**4 / self.mass(cycles)

    def mass(self, cycles: Array) -> Array:
        """The eigenvalues of F'F without flags, over `length`."""
        return 1 - 4 * self.link * np.sin(np.pi * cycles) ** 2


@dataclass(frozen=True)
class AtKnots(AtBaselines):
    def mode(self, spectrum: Spectrum | DetectorNoise, cycles: Array) -> Array:
        return knot_spectrum(spectrum.excess, cycles, self.length, self.rate)

    @property
    def link(self) -> float:
        return (1 - self.length**-2) / 6


@dataclass(frozen=True)
class Fitted:
    """Offsets as they are fitted to unflagged samples, white noise and all: Ca + (F'WF)^-1."""

    offsets: AtBaselines

    @property
    def per_second(self) -> float:
        return self.offsets.per_second

    def own(self, noise: Spectrum | DetectorNoise, cycles: Array) -> Array:
        white = noise.sigma**2 / (self.offsets.length * self.offsets.mass(cycles))
        return self.offsets.own(noise, cycles) + white

    def mode(self, spectrum: Spectrum, cycles: Array) -> Array:
        return self.offsets.mode(spectrum, cycles)


@dataclass(frozen=True)
class Segments:
    """A vector with one segment for each stream. Those of a chunk have the same length."""

    models: Sequence[DetectorNoise]
    chunks: Mapping[int, range]
    """The positions of each chunk's streams."""
    bounds: Array
    samplings: Sequence[Sampling]
    periodic: bool

    @property
    def size(self) -> int:
        return int(self.bounds[-1])

    def length(self, stream: int) -> int:
        return int(self.bounds[stream + 1] - self.bounds[stream])

    def span(self, stream: int) -> slice:
        return slice(int(self.bounds[stream]), int(self.bounds[stream + 1]))

    def rows(self, vector: Array, streams: range) -> Array:
        """The segments of some streams of one chunk, as a two-dimensional view."""
        span = slice(self.bounds[streams.start], self.bounds[streams.stop])
        return vector[span].reshape(len(streams), -1)

    def couplings(self, chunk: int) -> Array:
        """(this rank's detectors, modes)."""
        return np.array([self.models[s].couplings for s in self.chunks[chunk]])

    def weights(self, chunk: int) -> Array:
        """The inverse white variance of a sample of each of this rank's detectors."""
        return np.array([self.models[s].sigma ** -2 for s in self.chunks[chunk]])
