"""Bad detectors, copies of data, angles in degrees, and models that do not fit."""

from dataclasses import replace

import numpy as np
import pytest
from cleaning.field import MODEL, NSIDE, RATE, SKY, Cleaned, N, cut, scans
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import mpmap

pytestmark = pytest.mark.filterwarnings("ignore::mpmap.errors.MapWarning")
GOOD = scans()
FAULTS = {
    "blind": lambda signal, white: white,
    "reversed": lambda signal, white: -signal,
    "dead": lambda signal, white: 1e-3 * white,
    "too noisy": lambda signal, white: signal + 40 * white,
    "constant": lambda signal, white: 7.0,
}


def spoilt(data, rows, fault):
    for number, scan in enumerate(data):
        white = np.random.default_rng(number).normal(size=scan.signal[rows].shape)
        scan.signal[rows] = FAULTS[fault](scan.signal[rows], white)
    return data


@pytest.mark.parametrize(("detectors", "rows", "noise"), [(4, [1], MODEL), (10, [0, 7], None)])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_detector_is_left_out_by_name(fault, detectors, rows, noise):
    found = Cleaned(spoilt(scans(1, detectors, noise, n=6000), rows, fault))
    assert set(found.left_out) == {(f"scan{s}", str(row)) for s in (0, 1) for row in rows}
    assert all(reason.startswith(fault) for reason in found.left_out.values())
    assert found.share_cut == 0


@pytest.mark.parametrize("fault", ["blind", "reversed"])
def test_without_a_sky_the_atmosphere_shows_it(fault):
    data = scans(2, 8, None, 0 * SKY, n=6000)
    for scan in data:
        scan.signal[:] += np.random.default_rng(int(scan.start_time)).normal(size=6000).cumsum()
    assert not Cleaned(data).left_out
    assert set(Cleaned(spoilt(data, [5], fault)).left_out) == {("scan0", "5"), ("scan1", "5")}


def test_a_quiet_detector_that_sees_the_sky_stays():
    data, silent = scans(3, 8, None, 0.2 * SKY), scans(3, 8, None, 0 * SKY)
    for scan, noise in zip(data, silent):
        scan.signal[2] -= 0.88 * noise.signal[2]
    assert not Cleaned(data).warnings


def test_a_pair_goes_with_its_blind_detector():
    found = Cleaned(spoilt(scans(detectors=6), [3], "blind"), pair_difference=True)
    assert set(found.left_out) == {("scan0", "2-3"), ("scan1", "2-3")}
    assert "its detector 3 is blind" in found.left_out["scan0", "2-3"]


def test_a_detector_without_pointing_is_left_out_alone():
    scan = GOOD[0]
    angles = np.column_stack([scan.phi[0], scan.theta[0], scan.psi[0]])
    plane = np.array([[0, 0, 0, 1], [np.nan] * 4, [0, 0, 1, 1]])
    mount = {"boresight": Rotation.from_euler("ZYZ", angles).as_quat(), "focal_plane": plane}
    scan = replace(scan, signal=scan.signal[[0, 2, 1]], theta=None, phi=None, psi=None, **mount)
    result = mpmap.make_map([scan], NSIDE, method="bin")
    ((_, name, reason),) = (vars(item).values() for item in result.left_out)
    assert name == "1" and reason.startswith("without pointing") and result.hits.sum() == 2 * N
    with pytest.raises(mpmap.InputError, match="every detector is without pointing"):
        mpmap.make_map([replace(GOOD[0], phi=np.nan * GOOD[0].phi)], NSIDE)


@settings(max_examples=8)
@given(st.integers(1, 6000), st.sampled_from(["scan0", "other", None]), st.booleans())
def test_samples_that_two_observations_hold_count_once(overlap, name, whole):
    first = 0 if whole else 6000 - overlap
    later = cut(GOOD[0], np.s_[first:], name=name, start_time=first / RATE)
    result = mpmap.make_map(
        [GOOD[0] if whole else cut(GOOD[0], np.s_[:6000]), later], NSIDE, method="bin"
    )
    assert result.hits.sum() == 4 * N and result.warnings


def test_other_data_of_the_same_times_and_pointing_are_no_copy():
    assert not Cleaned([GOOD[0], replace(scans(1)[0], name="again")]).warnings


@pytest.mark.parametrize("name", ["phi", "psi", "hwp_angle", "azimuth"])
def test_angles_in_degrees_draw_a_warning(name):
    scan = replace(GOOD[0], azimuth=GOOD[0].phi[0])
    (warning,) = Cleaned([replace(scan, **{name: np.degrees(getattr(scan, name))})]).warnings
    assert f"{name} seems to be in degrees" in warning


def test_radians_may_wind():
    turns = 9.3 * np.arange(N) / RATE + 200
    assert not Cleaned([replace(GOOD[0], hwp_angle=turns, psi=GOOD[0].psi + turns)]).warnings
    assert Cleaned([replace(GOOD[0], hwp_angle=np.degrees(turns))]).warnings


@pytest.mark.parametrize(
    ("model", "walk", "said"),
    [
        (MODEL.scaled(1e-3), 1, "check the model's unit"),
        (MODEL.scaled(20), 1, "scatter only 0.05"),
        (MODEL, 40, "a knee that is too low"),
        (replace(MODEL, f_knee=15), 1, "a knee that is too high"),
        (mpmap.OneOverF(1.5, 0.2, 1.5), 1, None),
    ],
)
def test_a_model_that_is_far_off_draws_a_warning(model, walk, said):
    data = scans(noise=MODEL)[:1] + scans(noise=model, walk=walk)[1:]
    options = {"method": "destripe", "prior": "detector", "noise": "stored"}
    warnings = mpmap.make_map(data, NSIDE, **options).warnings
    assert len(warnings) == bool(said)
    assert all(said in text and "of scan1" in text for text in warnings)


def test_data_without_noise_fit_any_model():
    noise = scans(sky=0 * SKY)
    data = [replace(scan, signal=scan.signal - own.signal) for scan, own in zip(GOOD, noise)]
    assert not mpmap.make_map(data, NSIDE).warnings
