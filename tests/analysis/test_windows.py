"""Windows, their derivatives, and the pixel window."""

import healpy as hp
import numpy as np
import pytest

from mpmap.analysis.spectra import (
    Disc,
    Window,
    disc_window,
    largest_disc,
    mask_window,
    pixel_window,
)
from mpmap.errors import InputError

NSIDE = 64
DISC = Disc(60, -45, 30)


def degrees_from(disc, pixels):
    return np.degrees(np.arccos(np.minimum(disc.centre @ hp.pix2vec(NSIDE, pixels, nest=True), 1)))


def holed_mask():
    hole = disc_window(NSIDE, Disc(70, -40, 3), 0).pixels
    return np.setdiff1d(disc_window(NSIDE, Disc(60, -45, 35), 0).pixels, hole)


def test_the_disc_window_is_the_papers_cosine():
    window = disc_window(NSIDE, DISC, 12)
    theta = degrees_from(DISC, np.arange(12 * NSIDE**2))
    assert np.array_equal(window.pixels, np.flatnonzero(theta < 30))
    expected = np.where(theta < 18, 1, 0.5 - 0.5 * np.cos(np.pi * (30 - theta) / 12))
    np.testing.assert_allclose(window.weight, expected[window.pixels], atol=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda: disc_window(NSIDE, DISC, 12),
        lambda: disc_window(NSIDE, Disc(*hp.pix2ang(NSIDE, 99, True, True), 18), 18),
        lambda: mask_window(NSIDE, holed_mask(), 12),
        lambda: mask_window(NSIDE, disc_window(NSIDE, Disc(0, 80, 18), 0).pixels, 12),
        lambda: disc_window(NSIDE, DISC, 20) * mask_window(NSIDE, holed_mask(), 20),
    ],
)
def test_derivatives_match_those_of_healpys_harmonics(make):
    window, lmax = make(), 40
    full = np.zeros((3, 12 * NSIDE**2), complex)
    full[:, hp.nest2ring(NSIDE, window.pixels)] = window.fields
    expected = -hp.map2alm(full[0].real.copy(), lmax, iter=0)
    ell = hp.Alm.getlm(lmax)[0]
    for spin in (1, 2):
        expected *= np.sqrt(np.maximum((ell - spin + 1) * (ell + spin), 0))
        gradient, curl = hp.map2alm_spin([full[spin].real, full[spin].imag], spin, lmax)
        error = np.linalg.norm([gradient - expected, curl])
        # Pixels sample the jumps in the cosine's second derivative to a few per cent.
        assert error < 0.05 * np.linalg.norm(expected)


def test_a_mask_window_is_zero_at_every_edge_and_one_beyond_the_taper():
    window = mask_window(NSIDE, holed_mask(), 8)
    depth = np.minimum(
        35 - degrees_from(DISC, window.pixels), degrees_from(Disc(70, -40, 3), window.pixels) - 3
    )
    assert np.abs(window.weight[depth < 0.3]).max() < 0.02
    assert np.abs(window.weight[depth > 8] - 1).max() < 0.01
    assert window.weight[np.abs(depth - 3.8) < 0.3].mean() == pytest.approx(0.5, abs=0.1)


def test_the_largest_disc_fills_a_round_patch_and_avoids_a_hole():
    disc = largest_disc(NSIDE, disc_window(NSIDE, DISC, 0).pixels)
    assert (disc.longitude, disc.latitude, disc.radius) == pytest.approx((60, -45, 30), abs=1)
    disc = largest_disc(NSIDE, holed_mask())
    assert 19 < disc.radius < 21
    assert np.isin(disc_window(NSIDE, disc, 0).pixels, holed_mask()).all()
    about = largest_disc(NSIDE, holed_mask(), centre=(70, -50))
    assert (about.longitude, about.latitude, about.radius) == pytest.approx((70, -50, 7), abs=0.5)
    with pytest.raises(InputError, match="not observed"):
        largest_disc(NSIDE, holed_mask(), centre=(70, -40))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: disc_window(NSIDE, DISC, 31), "exceeds the radius"),
        (lambda: disc_window(NSIDE, DISC, 1), "3 pixels"),
        (lambda: disc_window(NSIDE, Disc(1, 1, 0.01), 0), "no pixel"),
        (lambda: disc_window(48, DISC, 10), "power of 2"),
        (lambda: Disc(0, 91, 5), "latitude"),
        (lambda: mask_window(NSIDE, [1, 2, 3], 10), "nowhere wider"),
        (lambda: mask_window(NSIDE, [-1], 10), "NESTED"),
        (lambda: Window(NSIDE, [1, 1], [1, 1]), "twice"),
        (lambda: Window(NSIDE, [1, 2], [1, np.nan]), "finite"),
        (lambda: Window(NSIDE, [1], [1]) * Window(NSIDE, [2], [1]), "overlap"),
    ],
)
def test_unusable_windows_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_the_pixel_window_is_the_power_of_finely_drawn_pixels():
    nside, fine, lmax = 2, 128, 6
    parent = hp.ring2nest(fine, np.arange(12 * fine**2)) // (fine // nside) ** 2
    pixels = [0, 1, 2, 3, 16, 17, 18, 19]  # a polar and an equatorial face
    powers = (
        4
        * np.pi
        * (12 * nside**2 / (4 * np.pi)) ** 2
        * np.array([hp.anafast(1.0 * (parent == p), lmax=lmax, iter=0) for p in pixels])
    )
    whole_sky = np.average(powers, axis=0, weights=[2] * 4 + [1] * 4)
    np.testing.assert_allclose(pixel_window(nside, lmax)[0] ** 2, whole_sky, atol=3e-4)
    np.testing.assert_allclose(pixel_window(nside, lmax, [3])[0] ** 2, powers[3], atol=3e-4)
    assert np.abs(powers[3] - whole_sky).max() > 3e-3


def test_the_pixel_window_is_what_averaging_does_to_a_polarised_sky():
    nside, fine, lmax = 32, 256, 64
    rng = np.random.default_rng(3)
    alm = rng.normal(size=(3, hp.Alm.getsize(lmax), 2)) @ [1, 1j]
    alm[:, : lmax + 1] = alm[:, : lmax + 1].real
    averaged = hp.anafast(hp.ud_grade(hp.alm2map(alm, fine), nside), lmax=lmax)[:3]
    sampled = hp.anafast(hp.alm2map(alm, nside), lmax=lmax)[:3]
    expected = pixel_window(nside, lmax)[[0, 1, 1], 45:] ** 2
    ratio = averaged[:, 45:] / sampled[:, 45:] / expected
    assert expected.max() < 0.85
    np.testing.assert_allclose(ratio.mean(axis=1), 1, atol=5e-3)
