"""A chunk's noise model, from its detectors' samples once the sky has been taken out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array
from mpmap.noise.fit.adaptive import adaptive_power, has_lines
from mpmap.noise.fit.bands import Bands, PowerLaws, make_bands, own_table, white_level
from mpmap.noise.fit.eigenmodes import fit_eigenmodes
from mpmap.noise.fit.modes import FactorModel
from mpmap.noise.fourier import fast_length
from mpmap.noise.models import FEW_MODES, DetectorNoise, Spectrum, TabulatedSpectrum
from mpmap.parallel.team import Team

MOST_CORRELATED = 256  # detectors in the correlation matrix that is kept for plots
_CORRELATED_BANDS, _MOST_SHOWN = 24, 3000


@dataclass(frozen=True)
class Measurement:
    """What has been measured of one stream's noise."""

    power: Array
    """The variance per sample in each band."""
    thinned: Array
    """Its cosine coefficients at `Bands.thinned`."""
    fine: Array
    """Those at `Bands.fine`, in single precision and in units of `scale`, if modes are wanted."""
    scale: float
    detail: tuple[Array, Array] | None
    """If it has lines: frequencies that resolve them, and the power there."""
    shown: Array
    """The power in each band before any stop band was filled."""


class Diagnostics(NamedTuple):
    """What was measured of the detectors of a chunk, for plots."""

    frequency: Array
    power: Array
    """(detectors, bands), as a variance per sample."""
    correlation: Array
    """The correlation matrix of at most MOST_CORRELATED detectors, in the bands above white."""


def measured_length(samples: int) -> int:
    """How many of a chunk's samples are transformed: nearly all, at a length that is fast."""
    shorter = (int(samples * (1 - step / 500)) for step in range(16))
    return next((n for n in map(fast_length, shorter) if n <= samples), samples)


def bands_of(samples: int, rate: float) -> Bands:
    return make_bands(measured_length(samples), rate)


def measure(
    coefficients: Array,
    bands: Bands,
    rate: float,
    powers: tuple[Array, Array],
    floor: float,
    for_modes: bool,
) -> Measurement:
    """Measure a stream from its cosine `coefficients`. A resolved spectrum is held above `floor`.

    `powers` are those in the bands, before and after any stop band was filled.
    """
    (shown, power), squares, detail = powers, coefficients**2, None
    if has_lines(squares, bands, power):
        places, resolved = adaptive_power(squares[1:])
        detail = (places + 1) * rate / (2 * len(squares)), np.maximum(resolved, floor)
    scale = float(np.sqrt(power[-1]))
    fine = (coefficients[bands.fine if for_modes else slice(0)] / scale).astype(np.float32)
    return Measurement(power, coefficients[bands.thinned], fine, scale, detail, shown)


def fit_chunk(
    samples: int, rate: float, measured: Sequence[Measurement], modes: int | None, team: Team
) -> list[DetectorNoise]:
    """Fit each detector's own spectrum and `modes` shared ones; None leaves that to the data.

    Each rank of the `team` gives and gets the rows of its own detectors. Collective over them.
    """
    bands, factors = bands_of(samples, rate), None
    if modes != 0 and len(bands.frequency) > 1:
        factors = FactorModel(np.array([one.thinned for one in measured]), bands, modes, team)
    found = 0 if factors is None else len(factors.power)
    lines = team.sum(any(measurement.detail for measurement in measured))
    if modes is None and (found > FEW_MODES or (found and lines)):
        fine = np.array([m.scale * m.fine.astype(np.float64) for m in measured])
        return fit_eigenmodes(fine, bands.fine * rate / (2 * bands.edges[-1]), rate, team)
    return _few_modes(bands, measured, factors, rate)


def for_diagnostics(measured: Sequence[Measurement], team: Team) -> list[Measurement]:
    """`measured` without the coefficients that `diagnostics` does not read: nearly all."""
    stride, nothing = -(-team.detectors // MOST_CORRELATED), np.empty(0)
    return [
        replace(one, fine=nothing, thinned=nothing if row % stride else one.thinned)
        for row, one in enumerate(measured, team.rows.start)
    ]


def diagnostics(samples: int, rate: float, measured: Sequence[Measurement]) -> Diagnostics:
    """A chunk's diagnostics, from what `for_diagnostics` has kept of all its detectors."""
    bands = bands_of(samples, rate)
    chosen = np.array([one.thinned for one in measured if len(one.thinned)])
    return Diagnostics(*_shown(bands, measured), _correlation(chosen, bands))


def _few_modes(
    bands: Bands, measured: Sequence[Measurement], factors: FactorModel | None, rate: float
) -> list[DetectorNoise]:
    total = np.array([measurement.power for measurement in measured])
    own, counts = total, np.broadcast_to(bands.counts, total.shape)
    couplings: list[list[float]] = [[]] * len(measured)
    shared: tuple[Spectrum, ...] = ()
    if factors is not None and len(factors.power):
        # Where the modes hardly matter, all of a band's coefficients measure the own noise.
        share = factors.own / factors.total
        own = np.where(share > 0.9, share * total, factors.own)
        counts = np.where(share > 0.9, bands.counts, bands.thinned_counts)
        couplings = factors.couplings.tolist()
        shared = tuple(_mode_spectrum(bands, power, rate) for power in factors.power)
    laws = PowerLaws(bands.frequency, own)
    laws.improve(own, counts, steps=40)
    spectra = laws.spectra(own, counts, rate)
    for d, measurement in enumerate(() if shared else measured):
        if measurement.detail is not None:
            spectra[d] = own_table(*measurement.detail, white_level(own[d], counts[d]), rate)
    return [DetectorNoise(s, tuple(c), shared) for s, c in zip(spectra, couplings, strict=True)]


def _shown(bands: Bands, measured: Sequence[Measurement]) -> tuple[Array, Array]:
    """Frequencies and the power measured there, as finely as any lines were resolved."""
    details = [measurement.detail for measurement in measured if measurement.detail is not None]
    if not details:
        return bands.frequency, np.array([measurement.shown for measurement in measured])
    frequency = details[0][0][:: len(details[0][0]) // _MOST_SHOWN + 1]
    tables = (
        measurement.detail or (bands.frequency, measurement.power) for measurement in measured
    )
    logarithms = [
        np.interp(frequency, nodes, np.log(power))
        + np.interp(frequency, bands.frequency, np.log(m.shown / m.power))
        for (nodes, power), m in zip(tables, measured, strict=True)
    ]
    return frequency, np.exp(logarithms)


def _mode_spectrum(bands: Bands, power: Array, rate: float) -> Spectrum:
    """A table in which all the power is correlated, smoothed where the bands are narrow."""
    padded = np.pad(power, 1, mode="edge")
    trend = np.clip(np.median(power[1:8] / power[: len(power[1:8])]), 0.3, 1.0)
    neighbours = (padded[:-2] * trend + padded[2:] / trend) / 2
    counts = bands.thinned_counts
    power = (counts * power + 8 * neighbours) / (counts + 8)
    white = 1e-6 * power.min()
    return TabulatedSpectrum(bands.frequency, (power + white) / rate, rate, np.sqrt(white))


def _correlation(chosen: Array, bands: Bands) -> Array:
    level = bands.thinned_mean(chosen**2).mean(axis=0)
    loud = level > 2 * white_level(level, bands.thinned_counts)
    used = loud if np.count_nonzero(loud) > 2 else np.arange(len(level)) < _CORRELATED_BANDS
    low = chosen * np.repeat(used / np.sqrt(level + 1e-300), bands.thinned_counts)
    low /= np.linalg.norm(low, axis=1, keepdims=True) + 1e-300
    return low @ low.T
