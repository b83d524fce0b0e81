"""The Gauss-Newton step and the flat field, where the data are awkward."""

from dataclasses import replace

import numpy as np
import pytest
from gains.scenes import fitted, make_map, relative, rms, scene

pytestmark = pytest.mark.filterwarnings("ignore::mpmap.MapWarning", "error::RuntimeWarning")


def test_a_long_gap_in_one_detector_does_not_lower_its_gain():
    made = scene(sky=0)
    for one in made.perfect:
        one.flags[2, 500:2000] = True
    gains, errors, sources = fitted(made.spoilt)
    assert sources == {"atmosphere"} and rms((gains - relative(made.gains)) / errors) < 2
    assert np.abs(gains - relative(made.gains)).max() < 0.04


@pytest.mark.parametrize("seed", [0, 1])
def test_noise_in_a_faint_map_does_not_pull_gains_towards_1(seed):
    made = scene(seed, sky=0.6, air=False, scatter=0.2, shape=(6, 8, 3000))
    gains, _, sources = fitted(made.spoilt)
    assert sources == {"sky"}
    assert np.polyfit(made.gains.ravel(), gains.ravel(), 1)[0] == pytest.approx(1, abs=0.08)


def test_patches_that_share_no_pixel_are_each_calibrated():
    made = scene(air=False, shape=(2, 8, 3000))
    first, second = made.spoilt
    gains = fitted([first, replace(second, phi=second.phi + np.pi)])[0]
    assert rms(relative(gains) - relative(made.gains)) < 1e-3


def test_detectors_at_one_angle_are_calibrated_on_intensity():
    made = scene(air=False, shape=(2, 4, 3000))
    data = [replace(one, psi=0 * one.psi, hwp_angle=None) for one in made.spoilt]
    assert rms(fitted(data, stokes="I")[0] - made.gains) < 0.02
    assert make_map(data, stokes="I", gains="fit").converged
