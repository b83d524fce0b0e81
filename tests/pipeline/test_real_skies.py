"""Skies that are not constant within pixels, and levels that the data do not tell."""

import healpy
import numpy as np
import pytest
from astropy.io import fits
from pipeline.rasters import NSIDE, OWN, SKY, covered, drawn, rasters, scatter

import mpmap

STEEP = mpmap.OneOverF(1.0, 3.0, 3.0)
SOURCE = healpy.ang2vec(1.41, 2.01)


def waves(theta, phi):
    return np.sin(30 * theta + 0.4) + np.cos(24 * phi + 18 * theta)


def smooth_sky(keys, random):
    keys["signal"] = waves(keys["theta"], keys["phi"])


def gain(result):
    expected = waves(*healpy.pix2ang(NSIDE, result.pixels, nest=True))
    return np.polyfit(expected[covered(result)], result.maps[0, covered(result)], 1)[0]


def degrees_from_source(theta, phi):
    cosine = healpy.ang2vec(theta.ravel(), phi.ravel()) @ SOURCE
    return np.degrees(np.arccos(np.minimum(cosine, 1))).reshape(theta.shape)


def bright_source(keys, random):
    keys["signal"] += 300 * 0.5 ** ((degrees_from_source(keys["theta"], keys["phi"]) / 0.6) ** 2)


DISTANCE = degrees_from_source(*healpy.pix2ang(NSIDE, np.arange(12 * NSIDE**2), nest=True))


def streaks(result):
    return scatter(result, where=DISTANCE[result.pixels] > 3)[0]


def test_a_smooth_sky_under_steep_noise_is_kept_by_default_and_lost_with_flat_pixels():
    """The map is linear in the data, so the sky alone shows what is lost of it."""
    data = rasters(smooth_sky, n=4000, noise=STEEP)
    result = mpmap.make_map(data, NSIDE, clean=False)
    flat = mpmap.make_map(data, NSIDE, clean=False, subpixel="none")
    assert result.chosen["subpixel"] == "linear" and result.converged and not result.warnings
    assert gain(result) == pytest.approx(1, abs=0.03) and gain(flat) < 0.5
    assert "flat pixels lose" in flat.chosen["why"]


def test_without_a_prior_a_large_loss_draws_a_warning_whose_advice_mends_it():
    data, options = rasters(smooth_sky, n=4000, noise=OWN), {"prior": "none", "clean": False}
    with pytest.warns(mpmap.MapWarning, match="would lose .* set subpixel to 'linear'"):
        assert gain(mpmap.make_map(data, NSIDE, baseline=1.0, **options)) < 0.9
    for advice in ({"baseline": 1.0, "subpixel": "linear"}, {"baseline": 20.0}):
        result = mpmap.make_map(data, NSIDE, **options | advice)
        assert not result.warnings and gain(result) == pytest.approx(1, abs=0.05)


def test_a_smooth_sky_comes_back_when_the_steep_noise_is_estimated():
    def change(keys, random):
        noise = drawn(random, keys["theta"].shape, lambda f: 1 + STEEP.excess(f))
        keys["signal"] = 30 * waves(keys["theta"], keys["phi"]) + noise

    result = mpmap.make_map(rasters(change), NSIDE)
    assert result.converged and gain(result) / 30 == pytest.approx(1, abs=0.1)


def test_pixel_numbers_under_steep_noise_draw_a_warning():
    def numbered(keys, random):
        keys["pixels"] = healpy.ang2pix(NSIDE, keys.pop("theta"), keys.pop("phi"), nest=True)

    data = rasters(numbered, n=3000, noise=STEEP)
    with pytest.warns(mpmap.MapWarning, match="flat pixels would lose .* only pixel numbers"):
        assert mpmap.make_map(data, NSIDE, clean=False).chosen["subpixel"] == "none"
    assert not mpmap.make_map(data, NSIDE, clean=False, subpixel="none").warnings
    assert not mpmap.make_map(rasters(numbered, n=3000, noise=OWN), NSIDE).warnings


def test_coarse_pixel_numbers_under_white_noise_draw_no_warning():
    def numbered(keys, random):
        keys["pixels"] = healpy.ang2pix(16, keys.pop("theta"), keys.pop("phi"), nest=True)

    data = rasters(numbered, n=3000, noise=mpmap.OneOverF(1.0), sky=0 * SKY)
    assert not mpmap.make_map(data, 16, clean=False, noise="stored").warnings


def test_a_bright_source_keeps_its_flux_and_leaves_no_streaks():
    data, without = rasters(bright_source, noise=OWN), mpmap.make_map(rasters(noise=OWN), NSIDE)
    result, plain = mpmap.make_map(data, NSIDE), mpmap.make_map(data, NSIDE, subpixel="none")
    assert "bright pixels" in result.chosen["why"] and "bright" not in without.chosen["why"]
    assert streaks(result) < 1.15 * streaks(without) < 0.5 * streaks(plain)
    extra, near = result.maps[0] - SKY[0, result.pixels], DISTANCE[result.pixels] < 3
    flux = (extra[near] - extra[~near].mean()).sum() * healpy.nside2pixarea(NSIDE, degrees=True)
    assert flux == pytest.approx(300 * np.pi * 0.6**2 / np.log(2), rel=0.05)


def test_a_mask_keeps_a_source_out_of_the_likelihood():
    options = {"method": "ml", "subpixel": "none", "clean": False}
    data, mask = rasters(bright_source, n=4000, noise=OWN), DISTANCE > 3
    masked, plain = (mpmap.make_map(data, NSIDE, mask=m, **options) for m in (mask, None))
    without = mpmap.make_map(rasters(n=4000, noise=OWN), NSIDE, **options)
    assert masked.converged and masked.pixels.tolist() == plain.pixels.tolist()
    assert streaks(masked) < 1.15 * streaks(without) < 0.5 * streaks(plain)
    source = masked.maps[0] - without.maps[0]
    binned = masked.binned[0] - without.binned[0]
    assert binned.max() > 100 and np.std(source - binned) < 0.2


@pytest.mark.parametrize("method", ["destripe", "ml"])
@pytest.mark.parametrize("hwp", [False, True])
def test_mean_polarisation_is_set_to_zero_only_without_a_hwp(hwp, method, tmp_path):
    sky = SKY + np.array([[0], [3], [-2]])
    data = rasters(n=4000, hwp=hwp, sky=sky, noise=OWN)
    result = mpmap.make_map(data, NSIDE, method=method, out=tmp_path)
    assert result.zero_mean == ("I" if hwp else "IQU")
    assert fits.getheader(tmp_path / "map.fits", 1)["ZEROMEAN"] == result.zero_mean
    expected = sky[1:, result.pixels].mean(axis=1) * hwp
    np.testing.assert_allclose(result.maps[1:].mean(axis=1), expected, atol=0.05 if hwp else 1e-9)
    assert scatter(result, sky).max() < 0.3
