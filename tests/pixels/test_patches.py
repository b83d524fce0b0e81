"""Enlarged patches, means over pixels, and powers in bands."""

import healpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mpmap.parallel.communicator import Communicator
from mpmap.pixels.bands import Bands
from mpmap.pixels.car.geometry import whole_sky
from mpmap.pixels.harmonics import Harmonics
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.patches import Patch, find_patches, quadrature_points

PLACES = st.tuples(st.floats(0, 360), st.floats(-90, 90))


def random_sky(lmax, random):
    alm = random.normal(size=(3, healpy.Alm.getsize(lmax), 2)) @ [1, 1j]
    alm[:, : lmax + 1] = alm[:, : lmax + 1].real
    alm[1:, healpy.Alm.getlm(lmax)[0] < 2] = 0
    return Harmonics(alm, lmax)


def disc(nside, place, degrees):
    return healpy.query_disc(
        nside, healpy.ang2vec(*place, lonlat=True), np.radians(degrees), nest=True
    )


@given(PLACES, st.sampled_from([0.01, 0.3, 2.0]))
def test_analysis_is_the_adjoint_of_synthesis(place, radius):
    random, centre = np.random.default_rng(0), healpy.ang2vec(*place, lonlat=True)
    directions = centre[:, None] + random.uniform(-0.5, 0.5, (3, 50)) * radius
    directions /= np.linalg.norm(directions, axis=0)
    patch, sky, values = Patch(centre, radius), random_sky(12, random), random.normal(size=(3, 50))
    forward = np.sum(patch.synthesis(sky, directions) * values)
    assert sky.products(patch.analysis(values, directions, 12)).sum() == pytest.approx(
        forward, abs=1e-4
    )


@pytest.mark.parametrize("place", [(30, 10), (200, -88), (0, 90)])
def test_a_patch_turns_polarisation_as_a_rotation_of_the_sphere_does(place):
    sky, (longitude, latitude) = random_sky(10, np.random.default_rng(1)), np.radians(place)
    rotated = sky.alm.copy()
    healpy.rotate_alm(rotated, 0.0, np.pi / 2 - latitude, longitude)
    directions = Healpix(8).centres(disc(8, place, 25))
    barely = Patch(healpy.ang2vec(*place, lonlat=True), 0.5 - 1e-9)
    assert_allclose(
        barely.synthesis(sky, directions), Harmonics(rotated, 10).at(directions), atol=1e-5
    )


def test_quadrature_points_give_the_mean_over_a_pixel():
    sky, pixels = random_sky(32, np.random.default_rng(2)), np.arange(0, 3072, 7)
    inside = Healpix(256).centres((256 * pixels[:, None] + np.arange(256)).ravel())
    means = sky.at(inside)[0].reshape(-1, 256).mean(axis=1)
    found = np.mean(
        [sky.at(points)[0] for points in quadrature_points(Healpix(16), pixels)], axis=0
    )
    assert np.std(found - means) < 0.01 * means.std()
    assert np.std(sky.at(Healpix(16).centres(pixels))[0] - means) > 0.08 * means.std()


def test_far_fields_are_patches_of_their_own():
    grid, places = Healpix(1024), [(10, 10), (12, 10), (250, -70)]
    pixels = np.concatenate([disc(1024, place, 0.5) for place in places])
    patches = find_patches(grid, pixels, Communicator())
    labels = patches.of(np.array([healpy.ang2vec(*place, lonlat=True) for place in places]).T)
    assert labels[0] == labels[1] != labels[2]
    radii = [np.degrees(patches.members[label].radius) for label in labels[1:]]
    assert_allclose(radii, [1.55, 0.55], atol=0.03)


@pytest.mark.parametrize(
    ("nside", "degrees", "ell"), [(4096, 0.5, 4000), (256, 10, 200), (32, 180, 30)]
)
def test_a_wave_falls_in_its_own_band_with_its_mean_square(nside, degrees, ell):
    grid, pixels = Healpix(nside), disc(nside, (90, 0), degrees)
    wave = np.polynomial.legendre.Legendre.basis(ell)(grid.centres(pixels)[2])
    maps = np.array([wave + 5 * wave.std(), 0 * wave, 0 * wave])
    edges = [round(ell * share) for share in (0.4, 0.8, 1.2, 1.6)]
    patches = find_patches(grid, pixels, Communicator())
    bands = Bands(edges, grid, patches, pixels, np.ones(len(pixels)), Communicator())
    products = bands.products(maps, -2 * maps)[:, :, 0] / wave.var()
    assert_allclose(products[0, 0], [0, 1, 0], atol=0.04)
    assert_allclose(products[..., 1] / products[0, 0, 1], [[1, -2], [-2, 4]])


def test_quadrature_points_serve_rectangular_pixels_too():
    grid, sky = whole_sky(180, "C"), random_sky(32, np.random.default_rng(3))
    theta, phi = np.meshgrid(np.arange(15.125, 165, 0.25), np.arange(10.625, 13.5, 0.25))
    theta, phi = np.radians(theta.ravel()), np.radians(phi.ravel())
    pixels, places = np.unique(grid.pixels_at(theta, phi), return_inverse=True)
    assert len(pixels) == 50
    values = sky.at(healpy.ang2vec(theta, phi).T)[0]
    means = np.bincount(places, values * np.sin(theta)) / np.bincount(places, np.sin(theta))
    found = np.mean([sky.at(points)[0] for points in quadrature_points(grid, pixels)], axis=0)
    assert np.std(found - means) < 0.01 * means.std()
    assert np.std(sky.at(grid.centres(pixels))[0] - means) > 0.04 * means.std()
