"""Transfer matrices against brute force: the response to every real harmonic, one at a time."""

import functools

import healpy as hp
import numpy as np
import pytest

from mpmap.analysis.spectra import Bins, Disc, SpectrumEstimator, Window, disc_window

NSIDE, SKY_LMAX = 8, 11
BINS = Bins((2, 6, 10))


@functools.cache
def harmonics():
    """(l, NESTED maps of a T, an E and a B mode), for real modes that are orthonormal."""
    modes = []
    for index, (ell, m) in enumerate(zip(*hp.Alm.getlm(SKY_LMAX), strict=True)):
        for value in np.array([1, 1j]) / np.sqrt(2) if m else [1]:
            alm = np.zeros((3, 3, hp.Alm.getsize(SKY_LMAX)), complex)
            alm[:, :, index] = value * np.diag([1, ell > 1, ell > 1])
            modes.append((ell, [hp.reorder(hp.alm2map(a, NSIDE), r2n=True) for a in alm]))
    return modes


def ragged_window(radius):
    """With random weights and derivatives, so that no term can vanish by symmetry."""
    pixels = disc_window(NSIDE, Disc(60, -45, radius), 0).pixels
    a, b, c, d, e = np.random.default_rng(1).random((5, len(pixels)))
    return Window(NSIDE, pixels, a, 3 * (b + 1j * c), 9 * (d - 1j * e))


@pytest.mark.parametrize(("pure", "radius"), [("none", 70), ("B", 50), ("EB", 18)])
def test_the_transfer_matrix_is_the_summed_response_to_each_mode(pure, radius):
    estimator = SpectrumEstimator(ragged_window(radius), BINS, pure=pure, sky_lmax=SKY_LMAX)
    response = functools.partial(estimator.pseudo_spectra, np.arange(12 * NSIDE**2))
    expected = np.zeros((4, len(BINS), 4, SKY_LMAX + 1))
    for ell, (t, e, b) in harmonics():
        # I and P do not mix, so one call gives the responses to TT, EE and TE.
        both = response(t + e)
        for row, column in ((0, 0), (1, 1), (2, 1), (3, 3)):
            expected[row, :, column, ell] += both[row]
        expected[:, :, 2, ell] += response(b)
    for row in range(4):
        scale = np.abs(expected[row]).max()
        np.testing.assert_allclose(estimator.transfer[row], expected[row], atol=1e-8 * scale)


def test_plain_pseudo_spectra_are_healpys_of_the_weighted_map():
    window, count = ragged_window(70), 12 * NSIDE**2
    maps = np.random.default_rng(2).normal(size=(3, count))
    weight = np.zeros(count)
    weight[window.pixels] = window.weight
    weighted = weight * (maps - [[np.average(maps[0], weights=weight)], [0], [0]])
    cl = hp.anafast(hp.reorder(weighted, n2r=True), lmax=9, iter=0)[:4]
    ell = np.arange(10)
    expected = (cl * ell * (ell + 1) / (2 * np.pi))[:, 2:].reshape(4, 2, 4).mean(axis=2)
    ours = SpectrumEstimator(window, BINS, pure="none").pseudo_spectra(np.arange(count), maps)
    np.testing.assert_allclose(ours, expected, rtol=1e-9)
