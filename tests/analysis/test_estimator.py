"""The estimator on skies that healpy draws."""

import functools

import healpy as hp
import numpy as np
import pytest

from mpmap.analysis.spectra import (
    Bins,
    Disc,
    SpectrumEstimator,
    disc_window,
    mask_window,
    mean_spectra,
    pixel_window,
)
from mpmap.errors import InputError

NSIDE, LMAX, FWHM, COUNT = 32, 64, 120.0, 150
DISC = Disc(60, -45, 40)
BINS = Bins((2, 11, 21, 31, 41, 51, 65))
PIXELS = disc_window(NSIDE, DISC, 0).pixels
WINDOW = disc_window(NSIDE, DISC, 15)
ELL = np.arange(LMAX + 1)
FLAT = np.where(ELL > 1, 2 * np.pi / np.maximum(ELL * (ELL + 1), 1), 0)
THEORY = FLAT * np.array([100 + 3 * ELL, 1 + ELL / 8, 0.010 + ELL / 2, 10 + ELL / 2])


def draw(rng, theory, fwhm=FWHM):
    """(3, all pixels), NESTED."""
    tt, ee, bb, te = theory
    unit = rng.normal(size=(3, hp.Alm.getsize(LMAX), 2)) @ [1, 1j] / np.sqrt(2)
    unit[:, : LMAX + 1] = np.sqrt(2) * unit[:, : LMAX + 1].real
    shared = te / np.sqrt(np.where(tt > 0, tt, 1))
    alm = [
        hp.almxfl(unit[0], np.sqrt(tt)),
        hp.almxfl(unit[0], shared) + hp.almxfl(unit[1], np.sqrt(ee - shared**2)),
        hp.almxfl(unit[2], np.sqrt(bb)),
    ]
    return hp.reorder(hp.alm2map(alm, NSIDE, fwhm=np.radians(fwhm / 60)), r2n=True)


@functools.cache
def skies(with_b):
    rng = np.random.default_rng(4)
    return [draw(rng, THEORY * [[1], [1], [with_b], [1]])[:, PIXELS] for _ in range(COUNT)]


@functools.cache
def estimator(kind):
    holed = np.setdiff1d(PIXELS, disc_window(NSIDE, Disc(80, -35, 4), 0).pixels)
    window, pure = {
        "plain": (WINDOW, "none"),
        "pure": (WINDOW, "B"),
        "two windows": ({2: disc_window(NSIDE, DISC, 30), 11: WINDOW}, "B"),
        "mask": (mask_window(NSIDE, holed, 20), "EB"),
    }[kind]
    return SpectrumEstimator(window, BINS, pure=pure, beam=FWHM, sky_lmax=LMAX)


def estimates(kind, with_b):
    return np.array([estimator(kind).estimate(PIXELS, sky).values for sky in skies(with_b)])


def pulls(values, expected):
    return (values.mean(axis=0) - expected) / values.std(axis=0, ddof=1) * np.sqrt(len(values))


@pytest.mark.parametrize("kind", ["plain", "two windows", "mask"])
def test_mean_spectra_are_unbiased(kind):
    values, expected = estimates(kind, True), estimator(kind).bin_theory(THEORY).values
    assert np.abs(pulls(values, expected)).max() < 3.5
    # The sample is large enough to show an error of 10% in any spectrum.
    assert np.abs(pulls(values, 1.1 * expected)).max(axis=1).min() > 3.5


def test_without_b_the_pure_estimator_finds_none_and_scatters_far_less():
    pure, plain = estimates("pure", False)[:, 2], estimates("plain", False)[:, 2]
    assert np.abs(pulls(pure, 0)).max() < 3.5
    assert (pure.std(axis=0) < plain.std(axis=0) / 4).all()


def test_flat_spectra_come_back_exactly():
    levels = np.array([[100], [1], [0.05], [5]])
    binned = estimator("two windows").bin_theory(levels * FLAT)
    np.testing.assert_allclose(binned.values, levels * np.ones(len(BINS)), rtol=1e-9)


@pytest.mark.parametrize("pure", ["none", "EB"])
def test_the_full_sky_gives_healpys_spectra(pure):
    maps, everywhere = draw(np.random.default_rng(5), THEORY[[0, 1, 1, 3]], 0), np.arange(12288)
    window = mask_window(NSIDE, everywhere, 0)
    ours = SpectrumEstimator(window, Bins(range(2, 42), "Cl"), pure=pure).estimate(everywhere, maps)
    expected = hp.anafast(hp.reorder(maps, n2r=True), lmax=LMAX)[:4, 2:41]
    scale = np.array([*expected[:3], np.sqrt(expected[0] * expected[1])])
    assert np.abs((ours.values - expected) / scale).max() < 5e-3


def test_crossing_splits_or_subtracting_the_noise_bias_removes_noise():
    pure, rng = estimator("pure"), np.random.default_rng(6)
    noise = 3 * rng.normal(size=(60, 3, 3, len(PIXELS)))
    noisy = [sky + n[:2] for sky, n in zip(skies(True), noise, strict=False)]
    expected = pure.bin_theory(THEORY).values
    crossed = np.array([pure.cross((PIXELS, a), (PIXELS, b)).values for a, b in noisy])
    assert np.abs(pulls(crossed, expected)).max() < 3.5

    autos = [pure.estimate(PIXELS, a) for a, _ in noisy]
    bias = mean_spectra(pure.estimate(PIXELS, n[2]) for n in noise)
    assert pulls(np.array([a.values for a in autos]), expected)[2].max() > 20
    # The bias has as large an error as the mean that it is taken from.
    cleaned = np.array([(a - bias).values for a in autos])
    assert np.abs(pulls(cleaned, expected)).max() < 3.5 * np.sqrt(2)


def test_three_splits_give_the_mean_of_their_pairs():
    cross = estimator("pure").cross
    a, b, c = ((PIXELS, sky) for sky in skies(True)[:3])
    pairs = mean_spectra([cross(b, a), cross(a, c), cross(c, b)])
    np.testing.assert_allclose(cross(a, b, c).values, pairs.values, rtol=1e-9)


def test_the_monopole_the_order_and_pixels_outside_do_not_matter():
    sky, order = skies(True)[0], np.random.default_rng(7).permutation(len(PIXELS) + 1)
    pixels = np.append(PIXELS, 0)[order]
    maps = np.hstack([sky + np.array([[1e6], [0], [0]]), np.full((3, 1), np.nan)])[:, order]
    estimate = estimator("pure").estimate
    np.testing.assert_allclose(estimate(pixels, maps).values, estimate(PIXELS, sky).values, 1e-7)


def test_a_given_beam_and_the_pixel_window_multiply():
    beam = hp.gauss_beam(np.radians(FWHM / 60), LMAX, pol=True).T[:2]
    given = SpectrumEstimator(WINDOW, BINS, beam=beam * pixel_window(NSIDE, LMAX, PIXELS))
    built = SpectrumEstimator(WINDOW, BINS, beam=FWHM, pixel_window=True, sky_lmax=LMAX)
    values = [e.estimate(PIXELS, skies(True)[0]).values for e in (given, built)]
    np.testing.assert_allclose(*values, rtol=1e-8)


@pytest.mark.parametrize("bad", [np.nan, hp.UNSEEN, None])
def test_pixels_missing_under_the_window_are_counted(bad):
    pixels, maps = PIXELS, skies(True)[0].copy()
    if bad is None:
        pixels, maps = pixels[2:], maps[:, 2:]
    else:
        maps[1, :2] = bad
    with pytest.raises(InputError, match=f"no value in 2 of the window's {len(PIXELS)}"):
        estimator("pure").estimate(pixels, maps)


def test_a_bias_from_another_set_up_is_refused():
    with pytest.raises(InputError, match="different windows"):
        estimator("pure").bin_theory(THEORY) - estimator("two windows").bin_theory(THEORY)


@pytest.mark.parametrize(
    ("window", "bins", "options", "message"),
    [
        (disc_window(NSIDE, DISC, 0), BINS, {}, "tapered"),
        ({2: WINDOW, 12: WINDOW}, BINS, {}, "bin must start"),
        ({11: WINDOW}, BINS, {}, "first bin"),
        (WINDOW, Bins((2, 97)), {}, "allows 95"),
        (WINDOW, BINS, {"beam": np.ones(10)}, "beam ends"),
        (WINDOW, BINS, {"beam": np.zeros(70)}, "told apart"),
        (WINDOW, BINS, {"pure": True}, "one of"),
        (disc_window(NSIDE, Disc(0, 0, 15), 10), Bins(range(2, 30)), {}, "told apart"),
    ],
)
def test_unusable_set_ups_are_refused(window, bins, options, message):
    with pytest.raises(InputError, match=message):
        SpectrumEstimator(window, bins, **options)


def test_linear_bins_end_at_multiples_of_the_width():
    assert Bins.linear(40, 120).edges == (2, 41, 81, 121)
    assert Bins.linear(40, 130).edges == (2, 41, 81, 131)
    assert Bins.linear(1, 4).edges == (2, 3, 4, 5)
