"""Measured spectra against the formula, and the flags."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, signal

from mpmap.noise.models import per_detector
from mpmap.sim.config import configure, merge
from mpmap.sim.simulation import Simulation

RATE = 20
SIGMA = 3 * RATE**0.5


def simulate(samples, detectors, **table):
    base = {
        "scan": {"passes": 2, "duration": samples / RATE, "sample_rate": RATE},
        "focal_plane": {"detectors": detectors},
        "sky": {"kind": "none", "nside": 4},
        "noise": {"net": 3, "f_knee": 0.5},
    }
    return Simulation(configure(None, merge(base, table)))


def assert_spectrum(left, right, model, window, first=1, count=None):
    """The mean cross-spectrum of rows is `model(f)` in every octave, within 4.5 standard errors."""
    frequency, power = signal.csd(
        left, right, RATE, window, left.shape[-1], detrend=False, return_onesided=False
    )
    edges = [first * 2**n for n in range(20) if first * 2**n < len(frequency) // 2]
    for low, high in zip(edges, [*edges[1:], len(frequency) // 2], strict=True):
        ratios = (power[:, low:high].real * RATE / model(frequency[low:high])).mean(axis=1)
        assert abs(ratios.mean() - 1) < 4.5 * ratios.std() / len(ratios) ** 0.5, (low, high)


@pytest.mark.parametrize(
    ("periodic", "samples", "alpha", "f_min"),
    [
        (True, 4096, 1.9, 0),
        (True, 1001, 1, 0),
        (True, 1000, 1.9, 0.1),
        (False, 9001, 1.9, 0),
        (False, 1000, 1, 0),
        (False, 1001, 1.9, 0.1),
    ],
)
def test_the_spectrum_is_the_model(periodic, samples, alpha, f_min):
    settings = {"periodic": periodic, "alpha": alpha, "f_min": f_min}
    noise = simulate(samples, 200, noise=settings).noise(0)

    def model(f):
        return SIGMA**2 * (f**alpha + 0.5**alpha) / (f**alpha + f_min**alpha)

    # A stream that is not periodic needs a window, which mixes the lowest frequencies.
    assert_spectrum(noise, noise, model, *(("boxcar", 1) if periodic else ("hann", 4)))


def test_only_periodic_noise_wraps_around():
    def variance(lag):
        """Of the difference of two samples, from the spectrum."""
        drift = integrate.quad(
            lambda u: (0.5 * lag / RATE / u) ** 1.9 * np.sin(np.pi * u) ** 2, 0, 50, limit=500
        )
        return SIGMA**2 * (2 + 8 * drift[0] / lag)

    cut, ring = (simulate(200, 1000, noise={"periodic": p}).noise(0) for p in (False, True))
    for lag in (10, 100, 199):
        assert np.var(cut[:, lag] - cut[:, 0]) == pytest.approx(variance(lag), rel=0.15)
    assert np.var(ring[:, -1] - ring[:, 0]) == pytest.approx(np.var(np.diff(ring)), rel=0.15)


@pytest.mark.parametrize("periodic", [False, True])
def test_the_common_mode_has_its_cross_spectrum(periodic):
    air = {"kind": "common", "f_knee": 2, "alpha": 1.5, "coupling_scatter": 0.5}
    simulation = simulate(512, 2, atmosphere=air, noise={"periodic": periodic, "alpha": 1})
    left, right = np.stack([simulation.noise(0, realisation=n) for n in range(200)], axis=1)
    (a,), (b,) = simulation.observation(0).noise.couplings
    assert abs(np.log(a / b)) > 0.1

    def common(f):
        return SIGMA**2 * (2 / f) ** 1.5

    def total(f):
        return a * a * common(f) + SIGMA**2 * (1 + 0.5 / f)

    assert_spectrum(left, right, lambda f: a * b * common(f), "hann", 4)
    assert_spectrum(left, left, total, "hann", 4)


def test_scattered_detectors_follow_the_model_that_is_reported():
    scatter = {"net_scatter": 0.3, "knee_scatter": 0.6, "periodic": True}
    seen = simulate(1024, 400, noise=scatter).observation(1)
    sigmas, knees = np.array([(m.own.sigma, m.own.f_knee) for m in per_detector(seen.noise, 400)]).T
    assert_allclose(np.log([sigmas / SIGMA, knees / 0.5]).std(axis=1), [0.3, 0.6], rtol=0.15)

    def model(f):
        return sigmas[:, None] ** 2 * (1 + (knees[:, None] / f) ** 1.9)

    assert_spectrum(seen.signal, seen.signal, model, "boxcar")


def test_detectors_observations_realisations_and_seeds_are_independent():
    one, other = (simulate(10000, 2, seed=seed, noise={"f_knee": 0}) for seed in (0, 1))
    streams = np.concatenate([one.noise(0), one.noise(1), one.noise(0, None, 1), other.noise(0)])
    assert_allclose(np.cov(streams) / SIGMA**2, np.eye(8), atol=0.05)


@given(
    st.integers(2, 300),
    st.lists(st.integers(0, 5), min_size=1, unique=True),
    st.sampled_from(["none", "common", "screen"]),
)
def test_a_detector_does_not_depend_on_the_others_asked_for(samples, rows, kind):
    table = {
        "atmosphere": {"kind": kind, "coupling_scatter": 0.2, "aperture": 50},
        "flags": {"glitches": 0.2, "turnarounds": 0.2},
        "sky": {"kind": "cmb", "nside": 16},
    }
    whole = simulate(samples, 6, **table).observation(1)
    part = simulate(samples, 6, **table).observation(1, rows)
    assert np.isfinite(whole.signal).all()
    assert_array_equal(part.signal, whole.signal[rows])
    assert_array_equal(part.flags, whole.flags[rows])


def test_turnarounds_flag_their_share_where_the_scan_is_slowest():
    seen = simulate(80000, 2, flags={"turnarounds": 0.1}).observation(0, noise=False)
    speed = np.abs(np.gradient(seen.azimuth))
    assert seen.flags.mean() == pytest.approx(0.1, abs=0.002)
    assert speed[seen.flags].max() <= speed[~seen.flags].min() * 1.001


@pytest.mark.parametrize("share", [0.02, 0.6])
def test_glitches_have_their_share_and_are_all_flagged(share):
    flags = {"glitches": share, "glitch_length": 0.25, "glitch_height": 50}
    simulation = simulate(20000, 40, flags=flags)
    seen = simulation.observation(0)
    spikes = seen.signal - simulate(20000, 40).noise(0)
    assert seen.flags.mean() == pytest.approx(share, rel=0.06)
    assert (seen.flags[0] & seen.flags[1]).mean() < 1.1 * share**2 + 0.002
    assert_array_equal(spikes != 0, seen.flags)
    assert spikes.max() == pytest.approx(50 * SIGMA)
    lazy = simulation.observation(0, sky=False, noise=False, realisation=3).flags
    assert_array_equal(lazy[7, 100:9000], seen.flags[7, 100:9000])


def test_the_flagged_preset_flags_15_per_cent():
    simulation = Simulation(configure("flagged", {"scan": {"sample_rate": 5}}))
    flags = simulation.observation(0, sky=False, noise=False).flags
    assert np.mean(np.asarray(flags)) == pytest.approx(0.15, abs=0.004)


def test_noise_can_be_left_out_while_its_model_stays():
    seen = simulate(100, 2, noise={"add": False}, flags={"glitches": 0.5}).observation(0)
    assert not seen.signal.any() and seen.noise[0].sigma == pytest.approx(SIGMA)
