"""Pointing in azimuth and elevation, against ERFA's own chain and so3g's results."""

import json

import erfa
import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import assert_same, contents, source_of
from scipy.spatial.transform import Rotation

import mpmap
from mpmap.cli.main import parse
from mpmap.pointing.horizon import attitude
from mpmap.pointing.site import Site

ARCSEC = np.pi / 648000


@pytest.mark.filterwarnings("ignore::erfa.ErfaWarning")
@given(st.integers(0, 10**6), st.floats(-180, 180), st.floats(-90, 90), st.floats(0, 1000))
def test_the_line_of_sight_is_erfas(seed, longitude, latitude, pressure):
    random, site = np.random.default_rng(seed), (longitude, latitude, 2000.0)
    times = random.uniform(1.5e9, 2e9) + np.sort(random.uniform(0, 9000, 20))
    azimuth, elevation = random.uniform([[-7], [0.3]], [[7], [1.5]], (2, 20))
    found = attitude(Site.of(site, (pressure, 5, 0.4)), times, azimuth, elevation, np.zeros(20))
    place = (*np.radians(site[:2]), site[2], 0, 0, pressure, 5, 0.4, 2000)
    ra, dec = erfa.atoc13("A", azimuth, np.pi / 2 - elevation, 2440587.5, times / 86400, 0, *place)
    wanted, look = erfa.s2c(ra, dec), Rotation.from_quat(found).apply([0, 0, 1])
    sun = -erfa.pn(erfa.epv00(2440587.5, times / 86400)[0]["p"])[1]
    far = (wanted * sun).sum(axis=1) < 0.9  # ERFA lets the Sun bend light
    assert np.linalg.norm(look - wanted, axis=1)[far].max(initial=0) < 0.03 * ARCSEC


def test_roll_turns_the_x_axis_from_down_towards_the_left():
    def axes(azimuth=1.0, elevation=0.8, roll=0.0):
        angles = np.array([[azimuth], [elevation], [roll]])
        found = attitude(Site.of("act", "vacuum"), np.array([1.7e9]), *angles)
        return Rotation.from_quat(found[0]).apply([[1, 0, 0], [0, 0, 1]])

    down, left = axes(elevation=0.8 - 1e-5)[1] - axes()[1], axes(1 - 1e-5)[1] - axes()[1]
    np.testing.assert_allclose(axes()[0], down / np.linalg.norm(down), atol=1e-3)
    np.testing.assert_allclose(axes(roll=np.pi / 2)[0], left / np.linalg.norm(left), atol=1e-3)


@pytest.mark.parametrize("name", ["plain", "hwp"])
def test_the_attitude_is_so3gs(shared, name):
    case = json.loads((shared / "sotodlib" / name / "case.json").read_text())
    site = Site.of(case["site"]["name"], case["weather"]["name"])
    one = case["pointing_examples_radians_gamma_not_negated"][0]
    found = attitude(site, *np.array([[one[key]] for key in ("t", "az", "el", "roll")]))
    wanted = Rotation.from_euler("ZYZ", [one["ra"], np.pi / 2 - one["dec"], one["psi"]])
    assert (Rotation.from_quat(found[0]) * wanted.inv()).magnitude() < 0.05 * ARCSEC


def scan(**changes):
    time = np.arange(3000) / 10
    fields = {
        "signal": np.sin([time, 2 * time]),
        "azimuth": 2 + 0.1 * np.sin(time),
        "elevation": 0.9 + 0 * time,
        "roll": 0.3,
        "focal_plane": Rotation.from_rotvec([[0, 0.01, 0], [0, 0, 1]]).as_quat(),
        "site": (16.5, 45.0, 300.0),
        "start_time": 1.8e9,
    }
    return mpmap.Observation(sample_rate=10, noise=mpmap.OneOverF(1), **fields | changes)


def as_quaternions(given, times, site):
    boresight = attitude(site, times, given.azimuth, given.elevation, np.full(3000, 0.3))
    return scan(boresight=boresight, elevation=None, roll=None, coord="C")


def test_an_observation_maps_as_its_quaternions_do():
    same = as_quaternions(scan(), 1.8e9 + np.arange(3000) / 10, Site.of((16.5, 45, 300), None))
    found, wanted = (
        mpmap.make_map(s, 64, method="bin", coord="G", stokes="I") for s in (scan(), same)
    )
    np.testing.assert_array_equal(found.hits, wanted.hits)
    np.testing.assert_allclose(found.maps, wanted.maps, atol=1e-9)


def test_a_file_keeps_the_site_and_the_times_and_options_replace_the_site(tmp_path):
    times = 1.8e9 + np.arange(3000) / 10 + 500 * (np.arange(3000) > 999)
    mpmap.write_observation(tmp_path / "a.h5", scan(weather="vacuum"), times=times)
    for options in ({}, {"site": "so", "weather": [900, 10, 0.5]}):
        site = Site.of(options.get("site", scan().site), options.get("weather", "vacuum"))
        mpmap.write_observation(
            tmp_path / "b.h5", as_quaternions(scan(), times, site), overwrite=True
        )
        found, wanted = source_of(tmp_path / "a.h5", **options), source_of(tmp_path / "b.h5")
        assert_same(contents(found, nside=8192), contents(wanted, nside=8192))
    with h5py.File(tmp_path / "a.h5") as new, h5py.File(tmp_path / "b.h5", "r+") as old:
        assert [file.attrs["mpmap_observation"] for file in (new, old)] == [2, 1]
        old["elevation"] = [45.0]  # a further dataset, as 0.2.0 allowed
    assert source_of(tmp_path / "b.h5").header.samples == 3000


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"site": None}, "needs a site"),
        ({"site": "so_sat"}, "did you mean 'so_sat"),
        ({"site": "45,100,0"}, "LAT must be from -90 to 90"),
        ({"weather": (550, 273, 0.2)}, "CELSIUS must be"),
        ({"weather": "550,0,20"}, "HUMIDITY must be from 0 to 1"),
        ({"start_time": 60000.0}, "Unix seconds"),
        ({"elevation": np.full(3000, 50.0)}, "radians"),
        ({"azimuth": None}, "elevation needs azimuth"),
        ({"coord": "G"}, "frame C"),
        ({"psi": np.zeros((2, 3000))}, "elevation or psi"),
    ],
)
def test_faults_are_named(changes, cause):
    with pytest.raises(mpmap.InputError, match=cause):
        mpmap.make_map(scan(**changes), 16)


def test_a_western_longitude_is_no_flag():
    assert parse(["info", "tod", "--site", "-67.8,-23,5200"]).site == "-67.8,-23,5200"
