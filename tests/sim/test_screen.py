"""The atmosphere's screen, measured from the detectors' data alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special
from scipy.spatial.transform import Rotation

from mpmap.sim.config import configure, merge
from mpmap.sim.simulation import Simulation

# The telescope stares, so the wind alone moves the layer. Detector noise is 1 in these units.
STARING = {
    "scan": {"passes": 1, "duration": 600, "sample_rate": 10, "throw": 0.001, "elevation": 60},
    "focal_plane": {"detectors": 24, "radius": 2},
    "sky": {"kind": "none", "fwhm": 0},
    "noise": {"net": 10**-0.5, "f_knee": 0},
    "atmosphere": {"kind": "screen", "outer_scale": 200, "aperture": 2, "wind_from": 40},
}


def air(table, realisations=1):
    """The observation, and what the screen adds (realisations, pairs, samples)."""
    table = merge(STARING, table)
    under = Simulation(configure(None, table))
    clear = Simulation(configure(None, merge(table, {"atmosphere": {"kind": "none"}})))
    rows = range(0, len(under.detectors), 2)
    added = [under.noise(0, rows, n) - clear.noise(0, rows, n) for n in range(realisations)]
    return under.observation(0, rows, noise=False), np.array(added)


def footprints(seen):
    """(pairs, 2) metres east and north, at which the lines of sight meet the layer."""
    azimuth, elevation = seen.azimuth.mean(), np.radians(60)
    level = np.array([np.sin(azimuth), np.cos(azimuth), 0])
    ahead = np.cos(elevation) * level + [0, 0, np.sin(elevation)]
    down = np.sin(elevation) * level - [0, 0, np.cos(elevation)]
    sight = Rotation.from_quat(seen.focal_plane).apply([0, 0, 1])
    sight = sight @ [down, np.cross(ahead, down), ahead]
    return 1000 * sight[:, :2] / sight[:, 2:]


def covariance(distances):
    """The Hankel transform of the layer's spectrum under a beam of 2 m, up to a factor."""
    k = np.geomspace(1e-5, 1.5, 4000)
    power = (k**2 + 200.0**-2) ** (-11 / 6) * np.exp(-((2 * np.pi * k * 2 / 2.3548) ** 2))
    return special.j0(2 * np.pi * np.multiply.outer(distances, k)) @ (power * k**2)


@pytest.fixture(scope="module")
def staring():
    return air({}, 8)


def test_the_structure_function_is_kolmogorov(staring):
    added = staring[1]
    lags = np.array([1, 2, 4, 8, 16, 32, 64, 128])  # a sample is a metre
    measured = np.array([np.mean((added[..., n:] - added[..., :-n]) ** 2) for n in lags])
    expected = covariance(0.0) - covariance(lags)
    assert_allclose(measured / measured[2], expected / expected[2], rtol=0.1)


def test_correlation_falls_with_distance(staring):
    seen, added = staring
    places, (i, j) = footprints(seen), np.triu_indices(12, 1)
    expected = covariance(np.linalg.norm(places[i] - places[j], axis=1)) / covariance(0.0)
    measured = np.corrcoef(np.concatenate(added, axis=1))[i, j]
    assert np.ptp(expected) > 0.4
    assert_allclose(measured, expected, atol=0.06)


def test_the_wind_carries_the_layer_from_its_azimuth(staring):
    seen, added = staring
    upwind = footprints(seen) @ [np.sin(np.radians(40)), np.cos(np.radians(40))]
    for row in range(1, 12):
        overlap = sum(signal.correlate(one[row], one[0]) for one in np.diff(added))
        delay = signal.correlation_lags(5999, 5999)[overlap.argmax()]
        assert delay == pytest.approx(upwind[0] - upwind[row], abs=12)
    assert np.ptp(upwind) > 50


@pytest.mark.parametrize(
    ("throw", "layers"),
    [
        (0.001, {}),
        (5, {}),
        (5, {"heights": [200, 900], "wind_speeds": [6, 12], "strengths": [5, 1]}),
    ],
)
def test_the_power_is_the_white_level_at_the_knee(throw, layers):
    table = {
        "scan": {"throw": throw},
        "focal_plane": {"detectors": 2},
        "atmosphere": {"f_knee": 0.3, **layers},
    }
    frequency, power = signal.welch(air(table, 6)[1], 10, nperseg=1000, return_onesided=False)
    near = (frequency > 0.2) & (frequency < 0.45)
    level = 10 * power[..., near] * (frequency[near] / 0.3) ** (8 / 3)
    assert level.mean() == pytest.approx(1, abs=0.15)


def test_a_pair_sees_the_same_air_and_no_model_is_claimed():
    table = merge(STARING, {"scan": {"duration": 100}, "atmosphere": {"f_knee": 100}})
    seen = Simulation(configure(None, table)).observation(0, [0, 1])
    assert seen.signal[0].std() > 100 and seen.noise is None
    assert np.std(seen.signal[0] - seen.signal[1]) == pytest.approx(2**0.5, rel=0.1)


def test_each_layer_has_its_own_wind_and_strength():
    # At one height and speed, two layers differ only by when they reach each detector.
    layers = {"heights": [1000, 1000], "winds_from": [40, 220], "strengths": [3, 1]}
    seen, added = air({"atmosphere": layers}, 6)
    upwind = footprints(seen) @ [np.sin(np.radians(40)), np.cos(np.radians(40))]
    aside = footprints(seen) @ [np.cos(np.radians(40)), -np.sin(np.radians(40))]
    pairs = [(i, j) for i in range(12) for j in range(12) if upwind[i] - upwind[j] > 40]
    i, j = min(pairs, key=lambda pair: abs(aside[pair[0]] - aside[pair[1]]))
    overlap = sum(signal.correlate(one[j], one[i]) for one in np.diff(added, 2))
    lags = signal.correlation_lags(5998, 5998)
    later, earlier = overlap[lags > 0], overlap[lags < 0][::-1]
    assert_allclose([later.argmax(), earlier.argmax()], upwind[i] - upwind[j], atol=8)
    assert later.max() / earlier.max() == pytest.approx(3, rel=0.35)


def test_lower_layers_are_shared_more_widely():
    def differences(heights):
        added = air({"atmosphere": {"heights": heights}}, 3)[1]
        return np.var(added - added.mean(axis=1, keepdims=True))

    low, high, both = differences([100]), differences([1000]), differences([100, 1000])
    assert low < 0.1 * high and both == pytest.approx((low + high) / 2, rel=0.25)


def test_one_listed_layer_is_the_plain_screen():
    short = {"scan": {"duration": 30}}
    listed = {"height": 5, "heights": [1000], "wind_speeds": [10], "winds_from": [40]}
    assert np.array_equal(air(short)[1], air(short | {"atmosphere": listed})[1])
