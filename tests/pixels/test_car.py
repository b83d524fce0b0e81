"""CAR grids, checked against astropy's WCS and FITS."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from launching import on_ranks
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from mpmap._core.geometry import plain_geometry
from mpmap.errors import InputError
from mpmap.io.maps.read import read_geometry, read_healpix, read_map
from mpmap.io.maps.write import write_map
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.launch import wrap
from mpmap.pixels.car.geometry import from_cards, whole_sky
from mpmap.pixels.car.grid import Car
from mpmap.pixels.fits import Column, Layout
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pointing.representations import Boresight, Directions, QuaternionPointing

GRIDS = [
    Car(300, 500, 3.0, (100.5, 400.5), (-0.3, 0.2), "C"),  # across longitude 0
    Car(360, 181, 0.5, (180.5, 91.0), (-1.0, 1.0), "G"),  # the whole sky, centres at the poles
    Car(70, 45, 200.0, (30.0, 60.0), (2.0, -1.5), "E"),  # mirrored
    whole_sky(0.5, "C"),
]


def wcs_of(grid):
    return WCS(fits.Header(grid.world_cards()))


def random_pointing(seed, n=1200):
    random = np.random.default_rng(seed)
    boresight, offset = Rotation.random(n, random), Rotation.random(None, random)
    shared = Boresight(boresight.as_quat(), random.uniform(0, 7, n), None)
    x, y, z = (boresight * offset).apply([0, 0, 1]).T
    return QuaternionPointing(shared, offset.as_quat(), 0.4, 0.9), np.arctan2(y, x), np.arcsin(z)


@given(st.sampled_from(GRIDS), st.integers(0, 10**6))
def test_pixels_and_offsets_are_those_of_the_wcs(grid, seed):
    pointing, longitude, latitude = random_pointing(seed)
    exact = np.array(wcs_of(grid).wcs_world2pix(np.degrees(longitude), np.degrees(latitude), 0))
    x, y = np.rint(exact)
    inside = (x >= 0) & (x < grid.width) & (y >= 0) & (y < grid.height)
    pixels, weights = pointing.project(grid)
    assert inside.sum() > 100 and pixels.max() < grid.count
    assert_array_equal(pixels >= 0, inside)
    assert_array_equal(grid.to_rows(pixels[inside]), (y * grid.width + x)[inside])
    assert_array_equal(grid.from_rows(grid.to_rows(pixels[inside])), pixels[inside])
    assert_array_equal(weights, pointing.project(Healpix(1))[1])
    assert_array_equal(
        Directions(np.pi / 2 - latitude, longitude, weights).project(grid)[0], pixels
    )
    offsets = grid.offsets(pointing.directions(None), pixels)
    assert_allclose(offsets, np.where(inside, exact - [x, y], 0).T, atol=1e-7)


@pytest.mark.parametrize("grid", GRIDS)
def test_centres_and_finer_grids(grid):
    pointing = random_pointing(1)[0]
    pixels, finer = pointing.project(grid)[0], pointing.project(grid.refined())[0]
    assert_array_equal(grid.refined().coarsen(finer, 2), pixels)
    pixels = pixels[pixels >= 0]
    longitude, latitude = np.radians(wcs_of(grid).wcs_pix2world(*grid.places_of(pixels), 0))
    flat = np.cos(latitude) * np.exp(1j * longitude)
    assert_allclose(grid.centres(pixels), [flat.real, flat.imag, np.sin(latitude)], atol=1e-12)
    assert grid.refined().resolution == pytest.approx(grid.resolution / 2, rel=1e-3)


@pytest.mark.parametrize("arcmin", [60, 7, 0.5])
def test_the_whole_sky_has_its_poles_and_its_seam(arcmin):
    grid = whole_sky(arcmin, None)
    seam = np.radians(180 + arcmin / 120)
    turns = Rotation.from_euler("ZY", [[0, 0], [0, np.pi], [seam, 1], [np.pi, 1]])
    pointing = QuaternionPointing(Boresight(turns.as_quat(), None, None), np.array([0, 0, 0, 1.0]))
    pixels = pointing.project(grid)[0]
    assert (pixels >= 0).all()
    assert grid.places_of(pixels)[1][:2].tolist() == [grid.height - 1, 0]
    assert grid.resolution**2 * grid.width * grid.height == pytest.approx(4 * np.pi, rel=2e-3)


@pytest.mark.parametrize("quaternion", [[0.0] * 4, [np.nan] * 4])
def test_nonsense_has_a_pixel_and_no_weight(quaternion):
    boresight = Boresight(np.array([quaternion]), None, None)
    pointing = QuaternionPointing(boresight, np.array([0, 0, 0, 1.0]))
    (pixel,), weights = pointing.project(GRIDS[2])
    assert pixel >= 0 and np.isnan(weights[0, 0])
    assert not GRIDS[2].offsets(pointing.directions(None), np.array([pixel])).any()


def write(path, comm, mine=slice(None)):
    random = np.random.default_rng(0)
    numbers, values = random.permutation(150_000)[:900], random.normal(size=(3, 900))
    columns = [Column(name, "K", row[mine]) for name, row in zip("IQU", values)]
    grid = GRIDS[0]
    write_map(path, grid, grid.from_rows(numbers[mine]), columns, Layout(), {"NITER": 3}, comm)
    image = np.zeros((3, 150_000))
    image[:, numbers] = values
    return image.reshape(3, 500, 300)


def test_astropy_and_mpmap_read_the_image(tmp_path):
    image = write(path := tmp_path / "m.fits", Communicator())
    with fits.open(path) as file:
        file.verify("exception")
        header = file[0].header
        assert_array_equal(file[0].data, image)
    assert header.index("CDELT2") < 36 and (header["BUNIT"], header["POLCCONV"]) == ("K", "COSMO")
    assert (
        read_geometry(path)
        == from_cards(plain_geometry((image.shape, WCS(header).celestial)))
        == GRIDS[0]
    )
    (packed := tmp_path / "m.fits.gz").write_bytes(gzip.compress(path.read_bytes()))
    stored = read_map(packed)
    assert len(stored.pixels) == 900 and stored.names == ("I", "Q", "U")
    assert_array_equal(stored.maps, image.reshape(3, -1)[:, stored.grid.to_rows(stored.pixels)])
    with pytest.raises(InputError, match=r"m\.fits as a HEALPix map: it is an image"):
        read_healpix(path)


def write_in_parallel(world, folder):
    write(Path(folder, "three.fits"), wrap(world), [slice(7), slice(0), slice(7, None)][world.rank])


def test_ranks_write_the_same_bytes(tmp_path):
    on_ranks(write_in_parallel, 3, tmp_path, timeout=120)
    write(tmp_path / "one.fits", Communicator())
    assert (tmp_path / "one.fits").read_bytes() == (tmp_path / "three.fits").read_bytes()


def test_a_scaled_image_in_an_extension_with_a_cd_matrix(tmp_path):
    cards = {k: v for k, v in GRIDS[2].world_cards().items() if not k.startswith("CDELT")}
    hdu = fits.ImageHDU(
        np.eye(45, 70, dtype="u2"), fits.Header(cards | {"CD1_1": 2, "CD2_2": -1.5})
    )
    hdu.writeto(tmp_path / "m.fits")
    stored = read_map(tmp_path / "m.fits")
    assert stored.grid == GRIDS[2] and stored.maps.tolist() == [[1.0] * 45]


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, "RA---TAN and DEC--TAN"),
        ({"CRVAL2": -40.0}, "CRVAL2 must be 0"),
        ({"PC1_2": 0.1}, "PC1_2 must be 0"),
        ({"CUNIT1": "rad"}, "must be deg"),
        ({"CDELT1": 0.0}, "cannot be 0 degrees"),
        ({"CRPIX1": "middle"}, "CRPIX1 must be a number"),
        ({"RADESYS": "FK4"}, "RADESYS"),
        ({"RADESYS": "FK5", "EQUINOX": 1975.0}, "EQUINOX must be 2000"),
        ({"RADESYS": "", "EPOCH": 1950.0}, "EPOCH must be 2000"),
        ({"CTYPE1": "ELON-CAR", "CTYPE2": "ELAT-CAR", "RADESYS": "FK4"}, "RADESYS"),
        ({"PV1_2": 30.0}, "PV1_2 must be 0"),
    ],
)
def test_other_projections_are_refused(tmp_path, cards, cause):
    fits.writeto(tmp_path / "m.fits", np.ones((2, 2)), fits.Header(GRIDS[0].world_cards() | cards))
    with pytest.raises(InputError, match=rf"m\.fits as a geometry: .*{cause}"):
        read_geometry(tmp_path / "m.fits")


@pytest.mark.parametrize(
    "cards",
    [
        {"LATPOLE": -90.0},
        {"LATPOLE": 0.0},
        {"LATPOLE": 20.0},
        {"PV1_4": -90.0},
        {"RADESYS": "FK5", "EQUINOX": 2000.0},
        {"EQUINOX": 1975.0},  # which the ICRS does not heed
    ],
)
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_a_copied_geometry_lies_where_astropy_puts_it(cards):
    wcs = WCS(fits.Header(GRIDS[0].world_cards() | cards))
    x, y = np.array([[0, 299, 17], [5, 499, 250]])
    wanted = wcs.pixel_to_world(x, y).icrs
    stored = GRIDS[0].world_cards() | cards | {"NAXIS1": 300, "NAXIS2": 500}
    for grid in map(from_cards, (stored, plain_geometry((GRIDS[0].shape, wcs)))):
        assert_allclose(grid.centres(grid.pixels_of(x, y)), wanted.cartesian.xyz, atol=1e-6)
        assert wcs_of(grid).pixel_to_world(x, y).separation(wanted).arcsec.max() < 0.1


def test_a_stokes_axis_without_a_convention_is_iau(tmp_path):
    header = fits.Header(GRIDS[0].world_cards() | {"WCSAXES": 3, "CTYPE3": "STOKES"})
    fits.writeto(tmp_path / "m.fits", np.ones((3, 2, 2)), header)
    assert read_map(tmp_path / "m.fits").polconv == "IAU"
