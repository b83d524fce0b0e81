"""What detectors record besides the CMB and noise, each as a function of a few arrays."""

import math

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.seeds import Key, complex_normals, generator
from mpmap.pixels.harmonics import Harmonics, multipoles
from mpmap.sim.cmb import gaussian_beam
from mpmap.sim.error_config import ForegroundConfig, HwpSignalConfig, ScanSignalConfig

_DUST_MODES = 2 / 3, 1 / 3  # the shares of E and B in the dust's polarised power, after Planck
_DUST_SLOPE = -2.6  # of C_l, as the intensity of Galactic dust has
_WAVES = 16  # sinusoids of random frequency, whose sum is a nearly Gaussian drift


def draw_foreground(config: ForegroundConfig, fwhm: float, key: Key) -> Harmonics:
    """A Gaussian field in K, whose expected rms is that before the beam."""
    ell, lmax = np.arange(config.lmax + 1), config.lmax
    spectrum = (ell > 1) * np.maximum(ell, 1.0) ** _DUST_SLOPE
    spectrum *= 4 * math.pi * config.rms**2 / (spectrum @ (2 * ell + 1))
    sizes = (np.sqrt(spectrum / 2) * gaussian_beam(fwhm, lmax)[0])[multipoles(lmax)]
    polarised = config.polarisation * np.sqrt(_DUST_MODES) if config.polarisation else ()
    random = generator(*key)
    alm = np.array([k * sizes * complex_normals(random, len(sizes)) for k in (1, *polarised)])
    alm[:, : lmax + 1] = math.sqrt(2) * alm[:, : lmax + 1].real  # m = 0
    return Harmonics(alm, lmax)


def with_beam(sky: Harmonics, fwhm: float, factor: float) -> Harmonics:
    """`sky` with its Gaussian beam of `fwhm` arcminutes replaced by one `factor` times as wide."""
    if factor == 1:
        return sky
    old, new = (gaussian_beam(width, sky.lmax) for width in (fwhm, factor * fwhm))
    ratio = np.divide(new, old, out=np.zeros_like(old), where=old > 0)
    return Harmonics(sky.alm * ratio[[0, 1, 1][: len(sky.alm)]][:, multipoles(sky.lmax)], sky.lmax)


def point_source(directions: Array, source: Array, fwhm: float) -> Array:
    """A Gaussian of peak 1 and `fwhm` arcminutes, between unit vectors (3, n)."""
    angle = 2 * np.arcsin(np.minimum(np.linalg.norm(directions - source, axis=0) / 2, 1))
    return 0.5 ** ((2 * angle / math.radians(fwhm / 60)) ** 2)


def hwp_signal(
    config: HwpSignalConfig, angle: Array, times: Array, detector: Key, stream: Key
) -> Array:
    """(n) in K: a sum of harmonics of the half-wave plate's `angle` (n), at `times` in seconds.

    The key `detector` seeds each harmonic's phase, and `stream` the drift of its amplitude.
    """
    total = np.zeros(len(angle))
    for harmonic, amplitude in enumerate(config.amplitudes, 1):
        if amplitude:
            phase = generator(*detector, harmonic).uniform(0, math.tau)
            size: Array | float = 1.0
            if config.drift:
                size += config.drift * _wander(times / config.drift_time, (*stream, harmonic))
            total += amplitude * size * np.cos(harmonic * angle + phase)
    return total


def scan_signal(config: ScanSignalConfig, phase: Array, shared: Key, stream: Key) -> Array:
    """A random Fourier series in the scan's `phase`, with equal power in each harmonic."""
    common, own = (complex_normals(generator(*key), config.harmonics) for key in (shared, stream))
    terms = config.rms * (common + config.scatter * own) / math.sqrt(config.harmonics)
    return np.polynomial.polynomial.polyval(np.exp(1j * phase), [0, *terms]).real


def _wander(times: Array, key: Key) -> Array:
    """A smooth random function with a variance of 1, and the correlation exp(-lag^2 / 2)."""
    random, total = generator(*key), np.zeros(len(times))
    for frequency, phase in zip(random.normal(size=_WAVES), random.random(_WAVES), strict=True):
        total += np.cos(frequency * times + math.tau * phase)
    return total * math.sqrt(2 / _WAVES)
