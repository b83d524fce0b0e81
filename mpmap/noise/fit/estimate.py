"""A chunk's noise model, from its detectors' samples once the sky has been taken out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array
from mpmap.noise.fit.bands import Bands, PowerLaws, make_bands
from mpmap.noise.fit.modes import FactorModel
from mpmap.noise.fourier import fast_length
from mpmap.noise.models import DetectorNoise, Spectrum, TabulatedSpectrum

MOST_CORRELATED = 256  # detectors in the correlation matrix that is kept for plots
_CORRELATED_BANDS = 24


@dataclass(frozen=True)
class Measurement:
    """Of one stream."""

    power: Array
    """In each band."""
    thinned: Array
    """Some of its cosine coefficients."""


class NoiseFit(NamedTuple):
    """The model of the detectors of a chunk, beside what was measured."""

    rows: tuple[DetectorNoise, ...]
    frequency: Array
    power: Array
    """(detectors, bands), as a variance per sample."""
    correlation: Array
    """At low frequencies, between at most MOST_CORRELATED detectors, evenly spread."""


def measured_length(samples: int) -> int:
    """How many of a chunk's samples are transformed: nearly all, at a length that is fast."""
    return min(fast_length(int(0.97 * samples)), samples)


def bands_of(samples: int, rate: float) -> Bands:
    return make_bands(measured_length(samples), rate)


def fit_chunk(
    samples: int, rate: float, measured: Sequence[Measurement], modes: int | None
) -> NoiseFit:
    """Fit each detector's own spectrum and `modes` shared ones; None leaves that to the data."""
    bands = bands_of(samples, rate)
    total = np.array([measurement.power for measurement in measured])
    coefficients = np.array([measurement.thinned for measurement in measured])
    own, counts = total, np.broadcast_to(bands.counts, total.shape)
    couplings: list[list[float]] = [[]] * len(measured)
    shared: tuple[Spectrum, ...] = ()
    if modes != 0 and len(bands.frequency) > 1:
        factors = FactorModel(coefficients, bands, modes)
        # Where the modes hardly matter, all of a band's coefficients measure the own noise.
        share = factors.own / factors.total
        own = np.where(share > 0.9, share * total, factors.own)
        counts = np.where(share > 0.9, bands.counts, bands.thinned_counts)
        couplings = factors.couplings.tolist()
        shared = tuple(_mode_spectrum(bands, power, rate) for power in factors.power)
    laws = PowerLaws(bands.frequency, own)
    laws.improve(own, counts, steps=40)
    spectra = laws.spectra(own, counts, rate)
    rows = (DetectorNoise(s, tuple(c), shared) for s, c in zip(spectra, couplings, strict=True))
    correlation = _correlation(coefficients, bands)
    return NoiseFit(tuple(rows), bands.frequency, total, correlation)


def _mode_spectrum(bands: Bands, power: Array, rate: float) -> Spectrum:
    """A table in which all the power is correlated, smoothed where the bands are narrow."""
    padded = np.pad(power, 1, mode="edge")
    trend = np.clip(np.median(power[1:8] / power[: len(power[1:8])]), 0.3, 1.0)
    neighbours = (padded[:-2] * trend + padded[2:] / trend) / 2
    counts = bands.thinned_counts
    power = (counts * power + 8 * neighbours) / (counts + 8)
    white = 1e-6 * power.min()
    return TabulatedSpectrum(bands.frequency, (power + white) / rate, rate, np.sqrt(white))


def _correlation(coefficients: Array, bands: Bands) -> Array:
    chosen = coefficients[:: -(-len(coefficients) // MOST_CORRELATED)]
    level = np.repeat(bands.thinned_mean(chosen**2).mean(axis=0), bands.thinned_counts)
    stop = bands.thinned_edges[min(_CORRELATED_BANDS, len(bands.frequency))]
    low = (chosen / np.sqrt(level + 1e-300))[:, :stop]
    low /= np.linalg.norm(low, axis=1, keepdims=True) + 1e-300
    return low @ low.T
