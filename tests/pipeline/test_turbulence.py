"""The defaults under a small frozen turbulent layer, scored against the dense reference."""

import functools
import re

import healpy
import numpy as np
import pytest
from scipy import ndimage

import mpmap
from benchmarks import reference
from mpmap.pipeline import memory

NSIDE, RATE, SAMPLES = 512, 20.0, 4000
TIME = np.arange(SAMPLES) / RATE
RING = 0.3 * np.exp(2j * np.pi * np.arange(6) / 6)
FEEDS = np.r_[0, RING, 3**0.5 * 1j * RING][:, None]  # degrees, as x + iy
SWEEP = 1.5 * (2 * np.abs(TIME / 3.1 % 2 - 1) - 1)
TRACK = FEEDS + SWEEP + 1j * np.linspace(-1.5, 1.5, SAMPLES)
PLACES = np.exp(1j * np.radians([0, 90, 40, 130]))[:, None, None] * TRACK
THETA, PHI = 1.5 + np.radians(PLACES.imag), 1.0 + np.radians(PLACES.real)
SEEN = np.flatnonzero(np.bincount(healpy.ang2pix(NSIDE, THETA, PHI, nest=True)[abs(PLACES) < 1.3]))
CENTRES = healpy.pix2ang(NSIDE, SEEN, nest=True)


def sky(theta, phi):
    """Waves of 0.7 to 2 degrees, with an rms of a sample's white noise over 4."""
    random = np.random.default_rng(0)
    k = 360 / random.uniform(0.7, 2, 30) * np.exp(2j * np.pi * random.random(30))
    phases = np.multiply.outer(theta, k.imag) + np.multiply.outer(phi, k.real)
    return np.cos(phases + random.uniform(0, 7, 30)).sum(axis=-1) / (4 * 15**0.5)


@functools.cache
def noise():
    """White, and a Kolmogorov screen that drifts past each scan at 0.3 degrees a second."""
    random, scans = np.random.default_rng(1), []
    k = np.hypot(*np.meshgrid(np.fft.fftfreq(256, 0.1), np.fft.rfftfreq(1024, 0.1), indexing="ij"))
    shape = (k**2 + 0.05**2) ** (-11 / 12) * np.exp(-((k / 0.8) ** 2))
    for wind in 0.3 * np.exp(2j * np.pi * random.random(4)):
        screen = np.fft.irfft2(shape * np.fft.rfft2(random.normal(size=(256, 1024))))
        at = 10 * ((FEEDS + SWEEP) * abs(wind) / wind + abs(wind) * TIME)
        seen = ndimage.map_coordinates(screen, [at.imag, at.real], mode="grid-wrap")
        scans.append(50 * seen / screen.std() + random.normal(size=seen.shape))
    return np.array(scans)


def mapped(signal, order=slice(None)):
    names = np.arange(len(FEEDS)).astype(str)[order].tolist()
    data = [
        mpmap.Observation(
            signal=d[order], theta=t[order], phi=p[order], detectors=names, sample_rate=RATE
        )
        for d, t, p in zip(signal, THETA, PHI)
    ]
    result = mpmap.make_map(data, NSIDE)
    assert result.converged and not result.warnings and result.chosen["prior"] == "correlated"
    rows = np.searchsorted(result.pixels, SEEN)
    return result.maps[0, rows], np.sqrt(result.covariance[0, rows])


@functools.cache
def with_sky():
    return mapped(noise() + sky(THETA, PHI))


def small_scales(values):
    """Without polynomials up to order 4, which a nearly frozen atmosphere hides."""
    x, y = (100 * (angle - angle.mean()) for angle in CENTRES)
    smooth = np.transpose([x**i * y**j for i in range(5) for j in range(5 - i)])
    return values - smooth @ np.linalg.lstsq(smooth, values)[0]


def by_reference(signal):
    lattice = reference.Lattice(THETA, PHI)
    nodes = reference.solve(
        [lattice.interpolation(*scan) for scan in zip(THETA, PHI)],
        [reference.measure_noise(scan, RATE) for scan in signal],
        list(signal.reshape(4, -1, 1)),
    )
    return lattice.interpolation(*CENTRES) @ nodes[:, 0]


def score(faint, bright, true):
    """The share of a sky that comes back if the noise is learned with it, and the noise over that.

    The maps are those with the `true` sky once and twice.
    """
    true = small_scales(true)
    transfer = small_scales(bright - faint) @ true / (true @ true)
    return transfer, (small_scales(faint) / transfer - true).std()


def test_the_sky_comes_back_whole_and_nearly_as_quiet_as_in_the_dense_reference():
    faint, bright = (noise() + times * sky(THETA, PHI) for times in (1, 2))
    inside = healpy.pix2ang(4 * NSIDE, 16 * SEEN[:, None] + np.arange(16), nest=True)
    transfer, left = score(with_sky()[0], mapped(bright)[0], sky(*inside).mean(axis=1))
    assert transfer == pytest.approx(1, abs=0.03)
    assert left < 1.25 * score(by_reference(faint), by_reference(bright), sky(*CENTRES))[1]


def test_the_order_of_the_detectors_does_not_matter():
    order = np.random.default_rng(2).permutation(len(FEEDS))
    moved, white = mapped(noise() + sky(THETA, PHI), order)
    assert np.sqrt(np.mean(((moved - with_sky()[0]) / white) ** 2)) < 0.05


def test_a_choice_that_does_not_fit_in_memory_is_refused_with_options_that_do(monkeypatch):
    steep = mpmap.OneOverF(1.0, f_knee=2.0, alpha=3.0)
    scan = {"signal": noise()[0], "theta": THETA[0], "phi": PHI[0], "sample_rate": RATE}
    data = [mpmap.Observation(**scan, noise=steep)]
    monkeypatch.setattr(memory, "machine_memory", lambda: 1.5e6)
    monkeypatch.setattr(memory, "free_space", lambda folder: 1e6)
    with pytest.raises(mpmap.InputError, match="these data call for") as refusal:
        mpmap.MapMaker(data, NSIDE, noise="stored")
    seconds, basis = re.search(r"baseline (\S+) and basis '(\w+)'", str(refusal.value)).groups()
    options = {"method": "destripe", "baseline": float(seconds), "basis": basis}
    assert mpmap.MapMaker(data, NSIDE, noise="stored", **options).solve().converged
