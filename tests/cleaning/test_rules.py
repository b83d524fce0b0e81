"""The cases that the special rules of cleaning exist for. Each test fails without its rule."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from cleaning.field import CENTRE, SKY, Cleaned, N, scans, source

import mpmap

TIME = np.arange(N)
QUIET = scans(sky=0 * SKY)


def tail(start, height, decay):
    return np.where(start <= TIME, height * np.exp(-np.maximum(TIME - start, 0) / decay), 0)


def with_fault(fault, flags=None):
    """QUIET, with `fault` added to its first stream."""
    signal = QUIET[0].signal.copy()
    signal[0] += fault
    return [replace(QUIET[0], signal=signal, flags=flags), QUIET[1]]


def observation(signal, theta, phi, name="scan"):
    angles = {"theta": theta, "phi": phi, "psi": 0 * theta}
    return mpmap.Observation(signal=signal, sample_rate=50.0, name=name, **angles)


def test_a_glitch_on_the_tail_of_another_makes_no_step():
    found = Cleaned(with_fault(tail(5000, 1000, 30) + tail(5050, 1000, 30)))
    assert "step" not in found.about["causes"] and found.left(QUIET) < 3


def test_the_tail_of_a_glitch_whose_peak_is_flagged_goes():
    found = Cleaned(with_fault(tail(5000, 100, 10), flags=abs(TIME - 5002) < 8))
    assert found.left(QUIET) < 4


def test_a_step_that_overshoots_is_measured_where_it_has_settled():
    found = Cleaned(with_fault(tail(5000, 300, np.inf) + tail(5000, 300, 8)))
    ((_, size),) = found.about["streams"][0]["steps"]
    assert size == pytest.approx(300, abs=8)


def test_interference_that_pauses_is_one_burst():
    on = (abs(TIME - 5000) < 450) & (TIME % 150 < 120)
    found = Cleaned(with_fault(30 * np.random.default_rng(0).normal(size=N) * on))
    assert np.isnan(found.signals["scan0", "0"][4600:5400]).all()


def test_one_garbage_value_is_a_fill_value_and_hides_no_step():
    found = Cleaned(with_fault(1e15 * (TIME == 3000) + tail(7000, 100, np.inf)))
    assert set(found.about["causes"]) == {"fill value", "step"} and found.left(QUIET) < 3


def test_a_source_that_one_detector_crosses_once_stays():
    theta, phi = np.full((1, N), CENTRE[0]), CENTRE[1] + 1e-4 * (TIME[None] - N // 2)
    scan = observation(np.random.default_rng(0).normal(size=(1, N)), theta, phi)
    assert not Cleaned([replace(scan, signal=scan.signal + source(scan, 500, 0.1))]).warnings


def test_a_scan_may_turn_on_the_flank_of_a_source():
    """The slope of the signal reverses there within one sample."""
    sweep = 0.3 * abs(TIME / 485 % 2 - 1)
    theta, phi = CENTRE[0] + np.linspace(-0.15, 0.15, N)[None], CENTRE[1] - 0.012 - sweep[None]
    scan = observation(np.random.default_rng(0).normal(size=(1, N)), theta, phi)
    assert not Cleaned([replace(scan, signal=scan.signal + source(scan, 1000, 1))], 64).warnings


def test_pixel_edges_that_a_sparse_scan_crosses_once_stay():
    random, time = np.random.default_rng(1), np.arange(2 * N)
    theta = np.array([[1.57], [1.62]]) + 0.5 * np.sin(1e-4 * time)
    phi = 1 + 1.3e-4 * time + 0 * theta
    sky = 6 * random.normal(size=12 * 32**2)[hp.ang2pix(32, theta, phi)]
    scan = observation(sky + random.normal(size=sky.shape), theta, phi)
    assert not Cleaned([scan], 32).warnings


def test_a_blind_detector_is_found_on_a_sparse_scan():
    random, time, data = np.random.default_rng(0), np.arange(40_000), []
    for name in "ab":
        offsets = random.uniform(-0.1, 0.1, (2, 6, 1))
        theta = 1.57 + offsets[0] + 0.25 * np.sin(time * random.uniform(4e-4, 8e-4))
        phi = 1 + offsets[1] + 0.25 * np.sin(time * random.uniform(1e-4, 3e-4))
        sky = 30 * np.sin(60 * theta) * np.sin(60 * phi) * (np.arange(6) != 2)[:, None]
        data.append(observation(sky + random.normal(size=sky.shape), theta, phi, name))
    assert set(Cleaned(data, 64).left_out) == {("a", "2"), ("b", "2")}


def test_a_noisy_detector_does_not_hide_a_blind_one():
    data, random = scans(noise=None, n=6000), np.random.default_rng(0)
    for scan in data:
        scan.signal[2] += 300 * random.normal(size=6000)
        scan.signal[3] = random.normal(size=6000)
    assert len(Cleaned(data).left_out) == 4


def test_a_detector_that_sees_the_sky_need_not_share_the_pickup_of_the_others():
    data = scans(2, 8, None, 4 * SKY)
    for scan in data:
        scan.signal[1:] += 20 * np.sin(TIME / 15)
    assert not Cleaned(data).warnings


def test_a_lone_source_without_noise_or_model_is_not_cut_among_flags():
    flags = (np.random.default_rng(5).random((4, N)) < 0.6) & (TIME > 4000) | (TIME % 239 < 30)
    cleaned = Cleaned(
        [replace(s, signal=source(s, 1, 0.3), flags=flags, noise=None) for s in QUIET]
    )
    assert cleaned.share_cut == pytest.approx(flags.mean(), abs=1e-9) and not cleaned.left_out


def test_garbage_far_above_the_noise_is_cut_without_a_model():
    data = [replace(scan, noise=None) for scan in with_fault(1e15 * (TIME == 5000))]
    assert Cleaned(data).left(QUIET) < 1
