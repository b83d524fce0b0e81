import healpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from mpmap.pixels.healpix.grid import Healpix
from mpmap.pointing.quaternions import frame_matrix
from mpmap.pointing.representations import Boresight, Directions, QuaternionPointing, stokes_weights


def by_trigonometry(rotations):
    look, across = rotations.apply([0, 0, 1]), rotations.apply([1, 0, 0])
    theta, phi = healpy.vec2ang(look)
    south = np.transpose([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)])
    east = np.transpose([-np.sin(phi), np.cos(phi), 0 * phi])
    return theta, phi, np.arctan2((across * east).sum(axis=1), (across * south).sum(axis=1))


@given(st.integers(0, 10**6), st.integers(0, 15), st.sampled_from([None, "E", "G"]))
def test_quaternions_give_healpys_pixels_and_the_angles_weights(seed, order, frame):
    random = np.random.default_rng(seed)
    boresight, offset = Rotation.random(500, random), Rotation.random(None, random)
    plate = random.uniform(0, 7, 500)
    pointing = QuaternionPointing(
        Boresight(boresight.as_quat(), plate, "C"), offset.as_quat(), 0.4, 0.9
    )
    pixels, weights = pointing.project(Healpix(2**order, frame))
    turn = Rotation.from_matrix(healpy.Rotator(coord=["C", frame or "C"]).mat)
    theta, phi, psi = by_trigonometry(turn * boresight * offset)
    assert np.array_equal(pixels, healpy.ang2pix(2**order, theta, phi, nest=True))
    chi = psi + 2 * plate + 0.4
    expected = np.transpose([chi**0, 0.9 * np.cos(2 * chi), 0.9 * np.sin(2 * chi)])
    np.testing.assert_allclose(weights, expected, atol=1e-8)


def test_angles_rotate_between_frames_as_healpy_does():
    random = np.random.default_rng(0)
    theta, phi, psi = random.uniform(0, [[3.1], [6.2], [3.1]], (3, 200))
    pixels, weights = Directions(theta, phi, stokes_weights(psi), "E").project(Healpix(256, "G"))
    rotator = healpy.Rotator(coord="EG")
    assert np.array_equal(pixels, healpy.ang2pix(256, *rotator(theta, phi), nest=True))
    np.testing.assert_allclose(
        weights, stokes_weights(psi + rotator.angle_ref(theta, phi)), atol=1e-7
    )


@pytest.mark.parametrize(
    "quaternion,valid",
    [([0, 0, 0, 1], True), ([1, 0, 0, 0], True), ([0] * 4, False), ([np.nan] * 4, False)],
)
def test_poles_have_a_pixel_and_nonsense_has_no_weight(quaternion, valid):
    boresight = Boresight(np.array([quaternion], float), None, None)
    (pixel,), weights = QuaternionPointing(boresight, np.array([0, 0, 0, 1.0])).project(Healpix(8))
    assert 0 <= pixel < 768 and np.isfinite(weights).all() == valid
    assert not valid or np.sin(healpy.pix2ang(8, pixel, nest=True)[0]) < 0.11


@pytest.mark.parametrize("frames", ["CE", "CG", "EC", "EG", "GC", "GE", "GG"])
def test_the_frames_are_those_of_healpy(frames):
    expected = healpy.Rotator(coord=frames).mat
    np.testing.assert_allclose(frame_matrix(*frames), expected, rtol=0, atol=1e-14)
