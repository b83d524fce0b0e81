"""TB and EB, the correction for a filter, and the spectra and null tests of coadds."""

import csv
import functools
import itertools
from dataclasses import replace

import healpy
import numpy as np
import pytest
from launching import in_process
from scipy import sparse

import mpmap
from mpmap.analysis.spectra import (
    Bins,
    Disc,
    FilterResponse,
    SpectrumEstimator,
    disc_window,
    mask_window,
    null_probabilities,
    read_spectra,
)

NSIDE, LMAX = 8, 15
ALL, BINS = np.arange(12 * NSIDE**2), Bins((2, 7, 12, LMAX + 1), "Cl")
WINDOW = disc_window(NSIDE, Disc(40, 20, 75), 30)


def sky_of(alm):
    return healpy.reorder(healpy.alm2map(np.asarray(alm), NSIDE, LMAX), r2n=True)


def random_alm(seed):
    alm = np.random.default_rng(seed).normal(size=(3, healpy.Alm.getsize(LMAX), 2)) @ [1, 1j]
    alm[:, : LMAX + 1].imag = 0
    return alm * (healpy.Alm.getlm(LMAX)[0] > 1)


@functools.cache
def estimator(pure="B"):
    return SpectrumEstimator(WINDOW, BINS, pure=pure, sky_lmax=LMAX, odd=True)


def test_tb_and_eb_of_the_whole_sky_are_healpys():
    one = random_alm(0)
    one[2] += 0.5 * one[1] - 0.3 * one[0]
    other = one + random_alm(1)
    whole = SpectrumEstimator(
        mask_window(NSIDE, ALL, 0), BINS, pure="none", sky_lmax=LMAX, odd=True
    )
    found = whole.cross((ALL, sky_of(one)), (ALL, sky_of(other)))
    cl = (healpy.alm2cl(one, other) + healpy.alm2cl(other, one)) / 2  # TT EE BB TE EB TB
    np.testing.assert_allclose(found.rows, cl[[0, 1, 2, 3, 5, 4]] @ BINS.averaging().T, atol=0.03)
    assert found.eb.min() > 0.4 and found.tb.max() < -0.1


@pytest.mark.parametrize("pure", ["none", "B"])
def test_tb_and_eb_of_a_patch_are_the_summed_response_to_every_harmonic(pure):
    """Skies of B and of -B differ only in TB and EB."""
    ell, found = 9, 0
    for m, phase in [(0, 1), *itertools.product(range(1, ell + 1), np.array([1, 1j]) / 2**0.5)]:
        alm = np.zeros((3, healpy.Alm.getsize(LMAX)), complex)
        for sign in (1, -1):
            alm[:, healpy.Alm.getidx(LMAX, ell, m)] = phase * np.array([1, 2, 3 * sign])
            found += sign / 2 * estimator(pure).estimate(ALL, sky_of(alm)).odd
    theory = np.outer([1, 4, 9, 2, 3, 6], np.arange(LMAX + 1) == ell)
    np.testing.assert_allclose(found, estimator(pure).bin_theory(theory).odd, atol=1e-8)


def test_a_filter_that_turns_and_shrinks_the_polarisation_is_undone():
    """A turn by 2 a takes E to E cos + B sin, which mixes EE, BB and EB, and TE with TB."""
    turn = np.array([[0.9, 0, 0], [0, 0.6, -0.3], [0, 0.3, 0.6]])
    response = FilterResponse.measure(estimator("EB"), lambda sky: [(ALL, turn @ sky)], skies=12)
    own = np.einsum("sbtb->stb", response.matrix)[..., 1:].mean(axis=-1)
    expected = {(0, 0): 0.81, (1, 1): 0.36, (2, 1): 0.09, (5, 1): 0.18, (5, 5): 0.27, (4, 3): 0.27}
    for place, value in expected.items():
        assert own[place] == pytest.approx(value, abs=0.02)
    sky = sky_of(random_alm(2) * [[1], [1], [0.1]])
    true, seen = (estimator("EB").estimate(ALL, one) for one in (sky, turn @ sky))
    assert abs(response.correct(seen).bb - true.bb).max() < 0.25 * (seen.bb / 0.36 - true.bb).min()


def test_no_filter_needs_no_correction_and_a_blind_one_is_refused():
    plain = FilterResponse.measure(estimator(), lambda sky: [(ALL, sky)] * 2, skies=1, reach=1)
    np.testing.assert_allclose(plain.matrix.reshape(18, 18), np.eye(18), atol=1e-12)
    blind = FilterResponse.measure(estimator(), lambda sky: [(ALL, 0 * sky)], skies=1)
    with pytest.raises(mpmap.InputError, match="the filter leaves"):
        blind.correct(estimator().estimate(ALL, sky_of(random_alm(0))))
    with pytest.raises(mpmap.InputError, match="other bins, windows"):
        plain.correct(estimator("none").estimate(ALL, sky_of(random_alm(0))))


def test_the_shapes_of_a_response_must_be_positive_at_the_last_multipole_too():
    shapes = np.ones((3, LMAX + 1))
    shapes[:, LMAX] = 0
    with pytest.raises(mpmap.InputError, match="finite and positive"):
        FilterResponse.measure(estimator(), lambda sky: [(ALL, sky)], shapes=shapes)


def test_the_command_undoes_an_observation_matrix(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    turn, sky = np.array([[0.5, 0, 0], [0, 0.6, -0.3], [0, 0.3, 0.6]]), sky_of(random_alm(4))
    sparse.save_npz("matrix.npz", sparse.kron(turn, sparse.eye(len(ALL)), "csr"))
    flags = ["--pure", "none", "--bins", 2, 9, "--lmax", LMAX, "--quantity", "Cl", "--odd"]
    more = ["--observation-matrix", "matrix.npz", "--filter-skies", 2]
    for name, maps, own in (("sky", sky, []), ("seen", turn @ sky, more)):
        healpy.write_map(f"{name}.fits", maps, nest=True, dtype=float)
        assert in_process("spectra", f"{name}.fits", "--out", name, *flags, *own).returncode == 0
    np.testing.assert_allclose(read_spectra("seen").rows, read_spectra("sky").rows, atol=0.03)
    sparse.save_npz("matrix.npz", sparse.eye(36, format="csr"))
    assert (
        "is not that of IQU at nside 8" in in_process("spectra", "sky.fits", *flags, *more).stderr
    )


def night(number, sky, band="f090", pickup=0.0):
    """Each pixel at three angles. Wet nights, which are the odd ones, may have `pickup` in B."""
    pixels, psi = np.repeat(ALL, 3), np.tile(np.radians([0, 60, 120]), len(ALL))
    i, q, u = (sky + number % 2 * pickup * sky_of(random_alm(9) * [[0], [0], [1]]))[:, pixels]
    noise = np.random.default_rng([number, int(band[1:])]).normal(0, 10, len(psi))
    return mpmap.Observation(
        signal=i + q * np.cos(2 * psi) + u * np.sin(2 * psi) + noise,
        pixels=pixels,
        psi=psi,
        sample_rate=1.0,
        noise=mpmap.OneOverF(10.0),
        name=f"night{number}",
        start_time=1e4 * number,
        detectors=[band],
        properties={"band": band, "pwv": 1 + number % 2},
    )


@pytest.mark.slow
def test_the_command_crosses_bundles_and_bands_and_finds_a_failed_null(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sky = sky_of(random_alm(3))
    data = [night(k, sky) for k in range(8)] + [night(k, 2 * sky, "f150", 2) for k in range(8)]
    options = {"method": "bin", "clean": False, "each": ["observation", "band"], "out": "season"}
    mpmap.make_map(data, NSIDE, **options)
    total, maps = mpmap.coadd("season", bundles=2, null="pwv", flips=19), {}
    total.write("sum")
    for name, band in total.bands.items():
        maps[name] = [band.splits[f"bundle-{k}"].full_sky() for k in (1, 2)]
    flags = ["--pure", "none", "--bins", 2, 7, 12, "--lmax", LMAX, "--quantity", "Cl"]
    done = in_process("spectra", "sum", *flags)
    assert done.returncode == 0 and not done.stderr
    low, high = ([healpy.reorder(m, n2r=True) for m in maps[band]] for band in maps)
    pairs = [(low[0], high[1]), (low[1], high[0])]
    cl = np.mean([healpy.anafast(*p[::s], lmax=LMAX, iter=0) for p in pairs for s in (1, -1)], 0)
    found = read_spectra("spectra_f090_x_f150.txt")
    np.testing.assert_allclose(found.rows, cl[[0, 1, 2, 3, 5, 4]] @ BINS.averaging().T, 0.02, 0.05)
    with open("spectra_nulls.csv") as file:
        rows = list(csv.DictReader(line for line in file if line[0] != "#"))
    chances = {(row["map"], row["spectrum"]): float(row["probability"]) for row in rows}
    assert len(chances) == 12 and chances["f150", "BB"] <= 0.1 < chances["f090", "BB"]
    mpmap.coadd("season", where="band=f150", bundles=2, seed=1).write("other")
    assert (
        "share observations"
        in in_process("spectra", "sum/band=f090", "other", *flags, "--overwrite").stderr
    )
    assert "mpmap coadd first" in in_process("spectra", "season", "--overwrite").stderr


def test_null_probabilities_are_uniform_even_if_the_halves_have_unequal_weights():
    """Only the noise is drawn anew. One side of the null is ten times heavier than the other."""
    random, found = np.random.default_rng(0), []
    one = mpmap.make_map([night(0, np.zeros((3, len(ALL))))], NSIDE, method="bin", clean=False)

    def drawn(variance):
        covariance = variance * one.covariance
        maps = random.normal(size=one.maps.shape) * np.sqrt(covariance[[0, 3, 5]])
        return replace(one, maps=maps, covariance=covariance)

    for _ in range(15):
        splits = {f"flip-{k}": drawn(1.0) for k in range(9)} | {"pwv-null": drawn(3.0)}
        found += null_probabilities(estimator(), replace(one, splits=splits))["pwv"].values()
    assert np.mean(found) == pytest.approx(0.55, abs=0.08) and len(set(found)) == 10
