"""Transforms and Wigner's functions, against healpy and the closed form."""

from math import comb, factorial, sqrt

import healpy as hp
import numpy as np
import pytest

from mpmap.analysis.spectra.transforms import CapTransform, RingTransform, plan_transform
from mpmap.analysis.spectra.wigner import wigner_moments, wigner_series


def wigner_d(ell, a, b, theta):
    if ell < max(a, abs(b)):
        return 0 * theta
    scale = sqrt(
        factorial(ell + a) * factorial(ell - a) / (factorial(ell + b) * factorial(ell - b))
    )
    return scale * sum(
        (-1) ** (a - b + k)
        * comb(ell + b, k)
        * comb(ell - b, ell - a - k)
        * np.cos(theta / 2) ** (2 * ell + b - a - 2 * k)
        * np.sin(theta / 2) ** (a - b + 2 * k)
        for k in range(max(0, b - a), min(ell + b, ell - a) + 1)
    )


@pytest.mark.parametrize("a", [0, 1, 2])
@pytest.mark.parametrize("b", [-2, -1, 0, 1, 2])
def test_wigner_series_and_moments_match_the_closed_form(a, b):
    theta = np.array([0.01, 0.7, 1.9, 3.0])
    table = np.array([wigner_d(ell, a, b, theta) for ell in range(8)])
    coefficients, values = np.arange(1.0, 9), np.array([1.0, -2, 3, 5])
    assert np.allclose(wigner_series(coefficients, a, b, theta), coefficients @ table, atol=1e-12)
    assert np.allclose(wigner_moments(values, a, b, theta, 7), table @ values, atol=1e-12)


@pytest.mark.parametrize("spin", [0, 1, 2])
@pytest.mark.parametrize(
    ("centre", "radius", "kind"),
    [((60, -45), 15, CapTransform), ((0, 90), 12, CapTransform), ((0, 10), 40, RingTransform)],
)
def test_transforms_of_a_patch_match_healpy(centre, radius, kind, spin):
    nside, lmax = 32, 120
    pixels = hp.query_disc(nside, hp.ang2vec(*centre, lonlat=True), np.radians(radius), nest=True)
    ring = hp.nest2ring(nside, pixels)
    parts = np.random.default_rng(0).normal(size=(2, len(pixels)))
    full = np.zeros((2, 12 * nside**2))
    full[:, ring] = parts
    if spin:
        field, expected = parts[0] + 1j * parts[1], hp.map2alm_spin(full, spin, lmax)
        back = np.array([1, 1j]) @ hp.alm2map_spin(expected, nside, spin, lmax)
    else:
        field, expected = parts[0], [hp.map2alm(full[0], lmax, iter=0)]
        back = hp.alm2map(expected[0], nside)

    transform = plan_transform(nside, pixels, lmax)
    assert isinstance(transform, kind)
    alm = transform.analyse(field, spin)
    for ours, theirs in zip(alm, expected, strict=True):
        power = transform.power(ours, ours) / (2 * np.arange(lmax + 1) + 1)
        np.testing.assert_allclose(power, hp.alm2cl(theirs), rtol=1e-8)
    np.testing.assert_allclose(transform.synthesise(alm, spin), back[ring], atol=1e-8)
