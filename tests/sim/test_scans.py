"""Where the telescope looks, checked with astropy, scipy's rotations and plain vectors."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from mpmap.sim.config import configure
from mpmap.sim.simulation import Simulation


def simulate(scan, **table):
    return Simulation(configure(None, {"scan": {"sample_rate": 1} | scan, **table}))


def pointing(simulation, index):
    return simulation.observation(index, sky=False, noise=False)


def axis(quaternions, vector=(0, 0, 1)):
    return Rotation.from_quat(np.array(quaternions)).apply(vector)


def direction(longitude, latitude):
    a, b = np.radians([longitude, latitude])
    return np.array([np.cos(a) * np.cos(b), np.sin(a) * np.cos(b), np.sin(b)])


def apart(left, right):
    """In degrees."""
    sine = np.linalg.norm(np.cross(left, right), axis=-1)
    return np.degrees(np.arctan2(sine, (left * right).sum(axis=-1)))


@pytest.mark.parametrize("site", [{}, {"latitude": 40, "longitude": 15, "ra": 200, "dec": 20}])
def test_the_sabre_agrees_with_astropy(site):
    from astropy import units
    from astropy.coordinates import AltAz, EarthLocation, SkyCoord
    from astropy.time import Time
    from astropy.utils import iers

    simulation = simulate({"sample_rate": 0.01} | site)
    scan = simulation.config.scan
    place = EarthLocation.from_geodetic(scan.longitude, scan.latitude)
    for index in (0, 1, 9):
        seen = pointing(simulation, index)
        times = Time(seen.start_time + np.arange(43) / seen.sample_rate, format="unix")
        with iers.conf.set_temp("auto_download", False):
            frame = AltAz(obstime=times, location=place)
            sight, down = (
                SkyCoord(*axis(seen.boresight, v).T, representation_type="cartesian").transform_to(
                    frame
                )
                for v in ([0, 0, 1], [1, 0, 0])
            )
        # Aberration and nutation, which the simulator leaves out, come to half an arcminute.
        assert_allclose(sight.alt.deg, 45, atol=0.012)
        assert_allclose((sight.az - seen.azimuth * units.rad).wrap_at("180d").deg, 0, atol=0.017)
        assert_allclose(down.alt.deg, -45, atol=0.012)
        assert (np.sin(seen.azimuth).mean() > 0) == (index % 2 == 0)  # it rises in the east


def test_the_sabre_has_its_throw_and_speed():
    seen = pointing(simulate({"sample_rate": 20, "duration": 100}), 0)
    assert np.degrees(np.ptp(seen.azimuth)) == pytest.approx(19, rel=1e-3)
    sight = axis(seen.boresight)
    assert 20 * apart(sight[1:], sight[:-1]).max() == pytest.approx(1, abs=0.005)


@given(st.floats(-35, 35), st.floats(-30, 30), st.floats(-360, 360), st.integers(0, 9))
def test_the_field_crosses_the_sweep_in_mid_pass(latitude, offset, ra, index):
    scan = {"latitude": latitude, "dec": latitude + offset / 2, "ra": ra}
    simulation = simulate(scan | {"duration": 20, "throw": 0.001})
    sight = axis(pointing(simulation, index).boresight)
    assert apart(sight[10], direction(*simulation.centre)) < 0.001


def test_the_fence_sweeps_a_square_both_ways():
    simulation = simulate({"kind": "fence", "side": 4, "speed": 0.1, "duration": 4000})
    centre, east, north = direction(60, -45), direction(150, 0), direction(60, 45)
    for index, (fast, slow) in enumerate([(east, north), (north, east)]):
        sight = axis(pointing(simulation, index).boresight)
        swept, drifted = (np.degrees(np.arcsin(sight @ way)) for way in (fast, slow))
        assert (sight @ centre > 0.99).all()
        assert_allclose([swept.min(), swept.max()], [-2, 2], atol=0.01)
        assert np.abs(np.diff(swept)).max() == pytest.approx(0.1, rel=0.01)
        assert_allclose(drifted * np.sign(drifted[-1]), np.linspace(-2, 2, 4000), atol=0.01)


def test_the_satellite_spins_precesses_and_orbits():
    scan = {"kind": "satellite", "spin_period": 60, "precession_period": 1000, "year": 30000}
    simulation = simulate(scan | {"duration": 2000})
    seen, times = pointing(simulation, 3), 6000 + np.arange(2000)
    # The spin axis is fixed in the telescope, 50 degrees from its line of sight.
    spin = axis(seen.boresight, direction(180, 40))
    away = direction(360 * times / 30000, 0 * times).T
    assert_allclose(apart(spin, away), 45)
    assert_allclose(spin[:, 2], -np.sin(np.pi / 4) * np.cos(2 * np.pi * times / 1000), atol=1e-12)
    turn = (Rotation.from_quat(np.array(seen.boresight[:2]))).as_matrix()
    rate = Rotation.from_matrix(turn[1] @ turn[0].T).as_rotvec() @ spin[0] / (2 * np.pi)
    assert rate == pytest.approx(1 / 60 + np.cos(np.pi / 4) / 1000, rel=0.003)
    assert (seen.coord, simulation.centre, seen.azimuth) == ("E", None, None)


def test_joined_passes_are_the_separate_ones_end_to_end():
    scan = {"passes": 3, "duration": 50}
    separate = [pointing(simulate(scan), index).boresight for index in range(3)]
    whole = pointing(simulate(scan | {"join": True}), 0).boresight
    assert np.array_equal(whole, np.concatenate(separate))


def test_the_focal_plane_is_a_disc_of_orthogonal_pairs():
    offsets = pointing(simulate({}, focal_plane={"detectors": 200, "radius": 2}), 0).focal_plane
    sight, sensitive = axis(offsets), axis(offsets, [1, 0, 0])
    assert_allclose(sight[::2], sight[1::2], atol=1e-15)
    assert_allclose(apart(sensitive[::2], sensitive[1::2]), 90)
    angles = np.degrees(np.arctan2(sensitive[:, 1], sensitive[:, 0]))
    assert_allclose(angles, np.tile([0, 90, 45, 135], 50), atol=0.05)
    radii = apart(sight, np.array([0, 0, 1]))
    assert 1.98 < radii.max() <= 2 and (radii < 1).mean() == 0.25
    assert np.abs(sight[:, :2].mean(axis=0)).max() < np.radians(0.05)
