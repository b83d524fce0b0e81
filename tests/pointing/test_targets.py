"""Bodies, places and ephemerides: where they are, what `avoid` flags, and what `centre` maps."""

from dataclasses import replace

import astropy.units as u
import healpy
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord, get_body
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from launching import in_process, on_ranks
from reading import source_of

import mpmap
from mpmap.pointing.targets import BODIES, Body, Viewpoint

pytestmark = pytest.mark.filterwarnings("ignore::mpmap.MapWarning")
START, SITE, N = 1.6e9, (-67.79, -22.96, 5188.0), 6000
TIMES = START + 10.0 * np.arange(N)
PLAIN = {"method": "bin", "clean": False}


def astropys(body, times, site=SITE):
    """The place of a distant star that would be seen behind the body."""
    with iers.conf.set_temp("auto_download", False):
        place = site and EarthLocation.from_geodetic(*site)
        seen = get_body(body, Time(times, format="unix"), place)
        flat = seen.frame.realize_frame(seen.represent_as("unitspherical"))
        return SkyCoord(flat).icrs


def arcseconds(vectors, wanted):
    return np.degrees(np.linalg.norm(vectors - wanted.cartesian.xyz.value, axis=0)) * 3600


@pytest.mark.parametrize("body", BODIES)
def test_a_body_is_where_astropy_has_it(body):
    times = START + np.array([0, 4e3, 3e4, 2e5])
    for site in (SITE, None):
        path = Body(body).path(Viewpoint(times[0], times[-1], "C", site))
        assert arcseconds(path(times), astropys(body, times, site)).max() < 1


def test_from_l2_the_moon_stays_near_the_sun():
    times = START + 86400.0 * np.arange(30)
    sun, moon = (
        Body(body).path(Viewpoint(times[0], times[-1], "E", "L2"))(times) for body in BODIES[:2]
    )
    assert 13 < np.degrees(np.arccos((sun * moon).sum(axis=0).min())) < 16
    assert np.abs(sun[2]).max() < 1e-3


@pytest.fixture(scope="module")
def moon():
    """At all of TIMES, which take it 9 degrees across the sky."""
    nodes = np.linspace(TIMES[0], TIMES[-1], 60)
    xyz = [np.interp(TIMES, nodes, one) for one in astropys("moon", nodes).cartesian.xyz.value]
    found = SkyCoord(*xyz, representation_type="cartesian").spherical
    return SkyCoord(found.lon, found.lat)


def around(centre, frame="icrs", coord="C"):
    """A scan of a source that moves with `centre`; and the samples' places about that.

    The source has I = 1 + longitude + 2 latitude in degrees, Q = 0.3 and U = -0.2.
    """
    random = np.random.default_rng(0)
    about = centre.transform_to(frame).skyoffset_frame()
    looks = SkyCoord(*random.uniform(-2, 2, (2, N)) * u.deg, frame=about)
    angle = random.uniform(0, np.pi, N)  # from north through east
    ahead = looks.directional_offset_by(angle * u.rad, 1 * u.arcsec).transform_to(frame)
    sky = looks.transform_to(frame)
    signal = (
        1 + looks.lon.deg + 2 * looks.lat.deg + 0.3 * np.cos(2 * angle) + 0.2 * np.sin(2 * angle)
    )
    scan = mpmap.Observation(
        signal=signal,
        theta=np.pi / 2 - sky.spherical.lat.rad,
        phi=sky.spherical.lon.rad,
        psi=np.pi - sky.position_angle(ahead).rad,
        noise=mpmap.OneOverF(1.0),
        **{"sample_rate": 0.1, "start_time": START, "unit": "K", "coord": coord, "site": SITE},
    )
    return scan, looks


def check_centred(scan, looks, **options):
    """Against the same samples with pointing that astropy has centred."""
    found = mpmap.make_map(scan, 128, **PLAIN, **options)
    pixels = healpy.ang2pix(128, looks.lon.deg, looks.lat.deg, nest=True, lonlat=True)
    hits = np.bincount(pixels, minlength=12 * 128**2)
    assert np.abs(found.full_sky("hits") - hits).sum() < 0.01 * N
    slope = replace(scan, signal=looks.lon.deg + 2 * looks.lat.deg)
    rest = found.maps - mpmap.make_map(slope, 128, **PLAIN, **options).maps
    assert np.abs(rest - [[1], [0.3], [-0.2]]).max() < 1e-4
    assert found.coord is None


@pytest.mark.parametrize(("frame", "coord"), [("icrs", "C"), ("galactic", "G")])
def test_a_map_about_the_moon_has_its_places_and_its_angles(moon, frame, coord):
    check_centred(*around(moon, frame, coord), centre=" Moon ")


@pytest.mark.parametrize("text", [(200.0, 88.5), "200, 88.5", "-160 88.5 C", "(2e2;88.5)"])
def test_so_has_one_about_a_place_near_the_pole(text):
    check_centred(*around(SkyCoord(200, 88.5, unit="deg")), centre=text)


def test_coord_chooses_which_north_is_up():
    scan, looks = around(place := SkyCoord(40, 60, unit="deg"))
    centre = place.galactic.l.deg, place.galactic.b.deg, "G"
    check_centred(around(place, "galactic", "G")[0], looks, centre=centre)
    turned = mpmap.make_map(scan, 128, centre=centre, coord="G", **PLAIN)
    north = place.position_angle(SkyCoord(0, 90, unit="deg", frame="galactic")).rad
    flat = replace(scan, signal=looks.lon.deg + 2 * looks.lat.deg)
    rest = turned.maps - mpmap.make_map(flat, 128, centre=centre, coord="G", **PLAIN).maps
    assert np.abs(rest[1] + 1j * rest[2] - (0.3 - 0.2j) * np.exp(2j * north)).max() < 2e-3


def write_ephemeris(path, moon):
    rows = np.append(np.arange(0, N, 200), N - 1)
    table = np.transpose([moon.dec.deg[rows], TIMES[rows], moon.ra.deg[rows]])
    np.savetxt(path, table, delimiter=",", header="Dec (deg),time,RA (deg)", comments="")
    return path


def test_an_ephemeris_serves_as_well(moon, tmp_path):
    check_centred(*around(moon), centre=write_ephemeris(tmp_path / "comet.csv", moon))


def test_the_command_writes_a_car_map_that_says_so(moon, tmp_path):
    mpmap.write_observation(tmp_path / "a.h5", around(moon)[0])
    options = [
        "--car",
        "30",
        "--method",
        "bin",
        "--no-clean",
        "--centre",
        "moon",
        "--avoid",
        "moon=0.7",
        "planets:1",
    ]
    done = in_process("map", tmp_path / "a.h5", "--out", tmp_path / "maps", *options)
    assert done.returncode == 0, done.stderr
    (image, *_), header = fits.getdata(tmp_path / "maps" / "map.fits", header=True)
    assert (header["CENTRE"], header["COORDSYS"]) == ("moon", "UNKNOWN")
    y, x = np.indices(image.shape)
    lon, lat = ((at + 1 - header[f"CRPIX{k}"]) * header[f"CDELT{k}"] for k, at in ((1, x), (2, y)))
    assert not image[np.hypot(lon, lat) < 0.4].any()
    ring = (np.hypot(lon, lat) > 1) & (np.hypot(lon, lat) < 1.8)
    assert np.abs(image - (1 + lon + 2 * lat))[ring].max() < 0.2


def test_the_dipole_is_that_of_the_real_sky(moon):
    scan = around(moon)[0]
    sky, centred = (
        mpmap.make_map(scan, 1, dipole="total", stokes="I", **PLAIN, **more)
        for more in ({}, {"centre": "moon"})
    )
    total = (sky.maps @ sky.hits).item()
    assert abs(total - scan.signal.sum()) > 1e-3 * N
    assert (centred.maps @ centred.hits).item() == pytest.approx(total, rel=1e-9)


@pytest.mark.parametrize("avoid", ["moon=1", ["MOON : 1"], {"moon": 1}, [("moon", 1), "sun=5"]])
def test_avoid_flags_just_what_lies_within_the_radius(moon, avoid):
    scan, looks = around(moon, "galactic", "G")
    distance = looks.separation(moon).deg
    scan = replace(scan, signal=np.where(distance < 0.999, 1e6, 1.0), flags=np.arange(N) < 100)
    result = mpmap.make_map(scan, 8, avoid=avoid, stokes="I", coord="E", **PLAIN)
    assert np.allclose(result.maps, 1) and not result.warnings
    assert abs(result.hits.sum() - (distance[100:] > 1).sum()) <= 3
    assert scan.flags.sum() == 100


def test_the_moon_without_a_site_draws_a_warning(moon):
    result = mpmap.make_map(replace(around(moon)[0], site=None), 8, avoid="moon=1", **PLAIN)
    assert "the site is not known" in str(result.warnings)


def test_toasts_site_is_read(shared):
    ground, space = (
        source_of(min((shared / "peer-data" / name / "tod").glob("*.h5"))).header.site
        for name in ("toast_ground", "toast_satellite")
    )
    assert ground == pytest.approx((-67.786, -22.958, 5200)) and space is None


@pytest.mark.parametrize(
    ("keys", "options", "words"),
    [
        ({}, {"centre": "jupyter"}, "did you mean 'jupiter'"),
        ({}, {"centre": "10,100"}, "no longitude and latitude"),
        ({}, {"centre": 5}, "takes a body"),
        ({}, {"avoid": "sun"}, "TARGET=DEGREES"),
        ({}, {"avoid": "sun=-1"}, "TARGET=DEGREES"),
        ({}, {"avoid": ("sun", 4)}, "TARGET=DEGREES"),
        ({"coord": "E"}, {"centre": "10,20"}, "write 10,20,C or 10,20,E"),
        ({"coord": None}, {"avoid": "sun=4"}, "'avoid': the frame of the data is not recorded"),
        ({"start_time": 0}, {"centre": "mars"}, "mars needs times in Unix seconds"),
        ({"site": "moon"}, {"centre": "mars"}, "site must be"),
        ({"start_time": START + 1}, {"centre": "comet.csv"}, "comet.csv runs from 1600000000 to"),
        ({"theta": None, "phi": None, "pixels": [0] * N}, {"centre": "sun"}, "pixel numbers"),
    ],
)
def test_what_cannot_be_followed_is_refused(moon, keys, options, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_ephemeris("comet.csv", moon)
    plain = {"signal": np.ones(N), "theta": np.ones(N), "phi": np.ones(N), "sample_rate": 0.1}
    scan = mpmap.Observation(**plain | {"coord": "C", "start_time": START} | keys)
    with pytest.raises(mpmap.InputError, match=words):
        mpmap.make_map(scan, 8, **options)


def centred_in_pieces(world, folder):
    options = {"centre": "moon", "avoid": "moon=0.5", "dipole": "orbital", "chunk": 4e4}
    found = mpmap.make_map(mpmap.read(f"{folder}/a.h5"), 64, **options, **PLAIN).maps
    if world is None:
        np.save(f"{folder}/alone.npy", found)
    assert np.allclose(found, np.load(f"{folder}/alone.npy"), rtol=1e-10, atol=1e-12)
    with pytest.raises(mpmap.InputError, match="is no file"):
        mpmap.make_map(mpmap.read(f"{folder}/a.h5"), 64, centre="absent.csv")


@pytest.mark.slow
def test_the_map_is_the_same_on_three_ranks(moon, tmp_path):
    mpmap.write_observation(tmp_path / "a.h5", around(moon)[0])
    centred_in_pieces(None, tmp_path)
    on_ranks(centred_in_pieces, 3, tmp_path)
