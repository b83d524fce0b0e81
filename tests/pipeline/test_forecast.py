"""What `auto` chooses follows the chunks that have the weight, and how they cross."""

import healpy
import numpy as np
import pytest

import mpmap


def scans(knee_of_the_last, sigma_of_the_last, count=12):
    """Scans of 8 detectors, of which only the last may have a knee that matters."""
    random, time = np.random.default_rng(0), np.arange(400) / 10
    theta, phi = 1.5 + 0.2 * np.abs(time / 4 % 2 - 1), 1 + 0.005 * time
    angles = {"theta": np.tile(theta, (8, 1)), "phi": np.tile(phi, (8, 1))}
    noises = [mpmap.OneOverF(1.0, 1e-3, 1.5)] * (count - 1)
    noises.append(mpmap.OneOverF(sigma_of_the_last, knee_of_the_last, 2.0))
    return [
        mpmap.Observation(
            signal=noise.sigma * random.normal(size=(8, 400)),
            sample_rate=10.0,
            start_time=100.0 * number,
            noise=noise,
            **angles,
        )
        for number, noise in enumerate(noises)
    ]


@pytest.mark.parametrize("count", [5, 12])
@pytest.mark.parametrize(("sigma", "subpixel"), [(0.03, "linear"), (30.0, "none")])
def test_a_drifting_scan_calls_for_slopes_only_if_it_has_the_weight(count, sigma, subpixel):
    result = mpmap.make_map(scans(0.5, sigma, count), 64, stokes="I", clean=False, noise="stored")
    assert result.chosen["subpixel"] == subpixel


def raster(turn):
    """Sweeps at this angle, over a wave of 1000 sigma that runs across those at an angle of 0."""
    time = np.arange(3000) / 5
    x, y = 0.26 * np.abs(time / 17 % 2 - 1) - 0.13, np.linspace(-0.13, 0.13, len(time))
    theta, phi = x * np.cos(turn) - y * np.sin(turn), x * np.sin(turn) + y * np.cos(turn)
    return mpmap.Observation(
        signal=1000 * np.sin(12 * phi[None]),
        theta=1.5 + theta[None],
        phi=1 + phi[None],
        sample_rate=5.0,
        start_time=1e4 * turn,
        noise=mpmap.OneOverF(1.0, 0.012, 1.5),
    )


def test_a_scan_that_is_not_cross_linked_gets_slopes_and_keeps_its_sky():
    def kept(data, **options):
        options |= {"stokes": "I", "clean": False, "audit": False, "noise": "stored", "nest": True}
        result = mpmap.make_map(data, 64, **options)
        sky = 1000 * np.sin(12 * (healpy.pix2ang(64, result.pixels, nest=True)[1] - 1))
        return result.chosen["subpixel"], np.polyfit(sky, result.maps[0], 1)[0]

    assert kept([raster(0.0)], subpixel="none")[1] < 0.9
    assert kept([raster(0.0)]) == ("linear", pytest.approx(1, abs=0.03))
    assert kept([raster(0.0), raster(np.pi / 2)]) == ("none", pytest.approx(1, abs=0.03))
