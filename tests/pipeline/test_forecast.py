"""What `auto` chooses follows the chunks that have the weight."""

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
