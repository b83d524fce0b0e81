"""Slopes within pixels, against dense algebra."""

from dataclasses import replace

import healpy
import numpy as np
import pytest
from dense import DEGENERATE, NSIDE, RATE, Dense, error
from estimators.sloped import (
    CENTRAL,
    GRAZING,
    TEMPLATES,
    WOBBLING,
    Sloped,
    places,
    pointed,
    templates,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import on_ranks, slow

import mpmap
from mpmap.parallel import pixels
from mpmap.pipeline import mapper
from mpmap.pipeline.choice import choose
from mpmap.pixels.healpix.grid import Healpix

PROBLEM = pointed()
DENSE = Sloped(PROBLEM)
F = DENSE.offsets(10)
PRIORS = ["none", "detector", "correlated"]
NAMED = {"subpixel": "linear", "basis": "constant", "baseline": 1.0, "clean": False, "tol": 1e-12}


def solve(prior, problem=PROBLEM, method="destripe", **options):
    data = problem.observations(correlated=prior == "correlated")
    return mpmap.make_map(data, NSIDE, method=method, prior=prior, **NAMED | options)


def matrix(prior, dense=DENSE, length=10):
    return None if prior == "none" else dense.prior(length, prior == "correlated")


def half(problem, second):
    """Of the 747 samples, half are taken by the first scan's 125th of 137."""
    first, last = problem.scans
    early = replace(first, flags=first.flags | ((np.arange(137) >= 125) != second))
    return replace(problem, scans=[early, replace(last, flags=last.flags | (not second))])


@pytest.mark.parametrize("nside", [1, 2, 64, 4096])
def test_offsets_are_the_places_of_healpys_finest_pixels(nside):
    vectors = np.random.default_rng(nside).normal(size=(3, 3000))
    vectors[:2, :200] *= 1e-3  # near the poles
    vectors /= np.linalg.norm(vectors, axis=0)
    fine, side = healpy.vec2pix(2**29, *vectors, nest=True), 2**29 // nside
    expected = (np.transpose(healpy.pix2xyf(2**29, fine, nest=True)[:2]) % side + 0.5) / side - 0.5
    found = Healpix(nside, None).offsets(vectors, fine // side**2)
    np.testing.assert_allclose(found, expected, atol=1 / side)


def test_the_problem_has_every_kind_of_pixel_and_its_slopes_matter():
    kinds = [DENSE.slopes[pixel] for pixel in (0, CENTRAL, GRAZING, WOBBLING)]
    assert kinds == [(2, 2), (1, 1), (1, 1), (2, 1)] and DEGENERATE not in DENSE.pixels
    assert error(DENSE.destripe(F), Dense(PROBLEM).destripe(F)) > 1e-2


@pytest.mark.parametrize("solver", ["pcg", "minres"])
@pytest.mark.parametrize("prior", PRIORS)
def test_the_destriper_agrees_with_a_dense_solve(prior, solver):
    result = solve(prior, solver=solver)
    assert result.converged and result.pixels.tolist() == DENSE.pixels.tolist()
    assert error(result.maps, DENSE.destripe(F, matrix(prior))) < 1e-8
    assert error(result.binned, Dense(PROBLEM).bin()) < 1e-12
    assert result.hits.tolist() == DENSE.hits.tolist()


def test_the_covariance_is_that_of_the_slopes_that_are_kept():
    starts = range(0, DENSE.width, 3)
    expected = [DENSE.map_covariance[k:, k:][np.triu_indices(3)] for k in starts]
    np.testing.assert_allclose(solve("detector").covariance.T, expected, rtol=1e-8)


@pytest.mark.parametrize("solver", ["pcg", "minres"])
@pytest.mark.parametrize("prior", PRIORS[1:])
def test_the_likelihood_agrees_with_dense_least_squares(prior, solver):
    result = solve(prior, method="ml", solver=solver)
    assert result.converged and error(result.maps, DENSE.likelihood(prior == "correlated")) < 1e-7


@pytest.mark.parametrize("method", ["destripe", "ml"])
@pytest.mark.parametrize("held", [0.0, 0.2])
def test_with_curvature(method, held, monkeypatch):
    monkeypatch.setattr(mapper, "choose", lambda *a: replace(choose(*a), curvature_prior=held))
    dense, result = Sloped(PROBLEM, curved=held), solve("correlated", method=method)
    solved = dense.likelihood(True) if method == "ml" else dense.destripe(F, matrix("correlated"))
    assert "with curvature" in result.chosen["why"]
    assert error(result.maps, solved) < (1e-7 if method == "ml" else 1e-8)
    assert error(solved, DENSE.destripe(F, matrix("correlated"))) > 1e-2


def test_intensity_alone():
    dense = Sloped(PROBLEM, "I")
    assert error(solve("detector", stokes="I").maps, dense.destripe(F, dense.prior(10))) < 1e-8
    assert error(solve("detector", method="ml", stokes="I").maps, dense.likelihood()) < 1e-7


@pytest.mark.parametrize("prior", PRIORS)
def test_with_templates(prior):
    expected = DENSE.destripe(np.hstack([F, templates(DENSE)]), matrix(prior))
    assert error(solve(prior, **TEMPLATES).maps, expected) < 1e-8


@pytest.mark.parametrize("prior", PRIORS)
def test_masked_pixels_are_mapped_and_tell_nothing_of_the_noise(prior):
    hidden = [3, WOBBLING] if prior != "none" else [3]
    offsets = Sloped(PROBLEM, hidden=hidden).amplitudes(F, matrix(prior))
    result = solve(prior, mask=~np.isin(np.arange(48), hidden))
    assert error(result.maps, DENSE.bin(DENSE.d - F @ offsets, centred=True)) < 1e-8


@pytest.mark.parametrize("prior", PRIORS)
def test_halves_are_binned_with_their_own_slopes(prior):
    cleaned = DENSE.d - F @ DENSE.amplitudes(F, matrix(prior))
    level = [[DENSE.bin(cleaned)[0].mean()], [0], [0]]
    result = solve(prior, split="halves")
    for second in (False, True):
        dense, part = Sloped(half(PROBLEM, second)), result.splits[f"halves-{1 + second}"]
        assert part.pixels.tolist() == dense.pixels.tolist()
        assert error(part.maps, dense.bin(cleaned) - level) < 1e-8


@settings(max_examples=8)
@given(st.integers(0, 1000), st.integers(4, 60), st.floats(0, 0.4), st.integers(1, 3))
def test_any_baseline_flags_and_threads(seed, length, flagged, threads):
    problem = pointed(seed, ((2, 100 + seed % 23), (1, 61)), flagged)
    dense = Sloped(problem)
    result = solve("detector", problem, baseline=length / RATE, threads=threads)
    assert error(result.maps, dense.destripe(dense.offsets(length), dense.prior(length))) < 1e-8


def test_many_blocks_and_pages(monkeypatch):
    monkeypatch.setattr("mpmap.tod.streams.BLOCK", 16)
    monkeypatch.setattr("mpmap.binning.cells.OpenPage.CAPACITY", 40)
    assert error(solve("detector").maps, DENSE.destripe(F, DENSE.prior(10))) < 1e-8
    assert error(solve("detector", method="ml").maps, DENSE.likelihood()) < 1e-7


@pytest.mark.parametrize("method", ["destripe", "ml"])
def test_a_linear_sky_comes_back_as_its_central_values(method):
    slopes = np.random.default_rng(1).normal(size=(48, 2))
    problem = PROBLEM.with_signal(
        lambda s: (
            np.einsum("dtc,cdt->dt", s.weights, PROBLEM.sky[:, s.pixels])
            + (slopes[s.pixels] * places(s.theta, s.phi)).sum(axis=-1)
        )
    )

    def wrong(subpixel):
        result = solve("detector", problem, method, subpixel=subpixel, tol=1e-10)
        covered = ~np.isin(result.pixels, [GRAZING, WOBBLING])
        left = (result.maps - PROBLEM.sky[:, result.pixels])[:, covered]
        return np.abs(left - [[left[0].mean()], [0], [0]]).max()

    assert wrong("linear") < 1e-7 and wrong("none") > 0.01


def test_pixel_numbers_are_refused():
    scan = PROBLEM.scans[0]
    numbered = replace(scan.observation(), theta=None, phi=None, pixels=scan.pixels)
    with pytest.raises(mpmap.InputError, match="only pixel numbers"):
        mpmap.make_map([numbered], NSIDE, **NAMED)


def against_dense_algebra(comm):
    joint, prior = np.hstack([F, templates(DENSE)]), DENSE.prior(10)
    masked = F @ Sloped(PROBLEM, hidden=[3]).amplitudes(F, prior)
    cases = [
        ("destripe", "none", {}, DENSE.destripe(F)),
        ("destripe", "correlated", TEMPLATES, DENSE.destripe(joint, matrix("correlated"))),
        ("destripe", "detector", {"mask": np.arange(48) != 3}, DENSE.bin(DENSE.d - masked, True)),
        ("ml", "correlated", {}, DENSE.likelihood(correlated=True)),
    ]
    for by in ("detector", "time"):
        for method, name, options, expected in cases:
            data = PROBLEM.share(comm, by, correlated=name == "correlated")
            options = NAMED | options | {"method": method, "prior": name, "split": "halves"}
            result = mpmap.make_map(data, NSIDE, comm=comm, **options)
            assert error(result.maps, expected) < (1e-7 if method == "ml" else 1e-8), (by, options)
            alone = solve(**options).splits["halves-2"]
            assert error(result.splits["halves-2"].maps, alone.maps) < 1e-7, (by, options)
        pixels.SMALL_MAP = 0  # maps are now exchanged in parts


@pytest.mark.parametrize("ranks", [2, slow(3), slow(5)])
def test_on_ranks(ranks):
    on_ranks(against_dense_algebra, ranks)
