"""Offsets that are joined straight lines, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg
from dense import MODES, NSIDE, OWN, RATE, Dense, eigenvectors, error, excess
from estimators.sloped import TEMPLATES, Sloped, pointed, templates
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import on_ranks, slow

import mpmap
from mpmap.noise.offsets import knot_spectrum

PROBLEM = pointed(1)
DENSE = Dense(PROBLEM)
NAMED = {"method": "destripe", "subpixel": "none", "basis": "linear", "clean": False, "tol": 1e-12}


def triangles(n, length):
    knots = np.arange(-(-n // length) + 1)
    return np.maximum(1 - np.abs(np.arange(n)[:, None] / length - knots), 0)


def fitted_power(model, count, length):
    """At k / count cycles a knot, from k = 1: that of a least-squares fit to noise on a ring."""
    n = count * length
    apart = (np.arange(n)[:, None] / length - np.arange(count) + count / 2) % count - count / 2
    fit = np.linalg.pinv(np.maximum(1 - np.abs(apart), 0))
    spectrum = [0, *excess(model, np.abs(np.fft.fftfreq(n, 1 / RATE))[1:])]
    covariance = fit @ scipy.linalg.circulant(np.fft.ifft(spectrum).real) @ fit[0]
    return np.fft.fft(covariance).real[1:]


def precision(scan, length, correlated, periodic):
    d, count = len(scan.signal), -(-scan.signal.shape[1] // length) + 1

    def power(model):
        return fitted_power(model, count * (1 if periodic else 2), length)[: count - 1]

    covariance = np.transpose([power(own) for own in OWN[:d]])[:, :, None] * np.eye(d)
    for coupling, mode in zip(scan.couplings.T, MODES if correlated else []):
        covariance += power(mode)[:, None, None] * np.outer(coupling, coupling)
    vectors = eigenvectors(count, periodic)[0]
    blocks = np.einsum("fi,fde,fj->diej", vectors.conj(), np.linalg.inv(covariance), vectors)
    return blocks.real.reshape(d * count, d * count)


def expected(prior, length=10, dense=DENSE, periodic=False, further=()):
    F = dense.per_stream(lambda scan, row: triangles(scan.signal.shape[1], length))
    blocks = [precision(scan, length, prior == "correlated", periodic) for scan in dense.scans]
    matrix = None if prior == "none" else scipy.linalg.block_diag(*blocks)
    return dense.destripe(np.hstack([F, *further]), matrix)


def solve(prior, length=10, problem=PROBLEM, **options):
    data = problem.observations(correlated=prior == "correlated")
    return mpmap.make_map(data, NSIDE, prior=prior, baseline=length / RATE, **NAMED | options)


@pytest.mark.parametrize("alpha", [1.0, 2.0, 11 / 3])
@pytest.mark.parametrize("length", [1, 2, 5, 12, 13, 50])
def test_the_knots_spectrum_is_that_of_a_fit(length, alpha):
    """Beyond 12 samples a baseline, the furthest aliases are left out."""
    model = (2.0, 0.3, alpha)
    ours = knot_spectrum(mpmap.OneOverF(*model).excess, np.arange(1, 9) / 16, length, RATE)
    tolerance = 1e-9 if length <= 12 else 1e-3
    np.testing.assert_allclose(ours, fitted_power(model, 16, length)[:8], rtol=tolerance)


@pytest.mark.parametrize("solver,boundary", [("pcg", "open"), ("minres", "periodic")])
@pytest.mark.parametrize("prior", ["none", "detector", "correlated"])
def test_agrees_with_a_dense_solve(prior, solver, boundary):
    result = solve(prior, solver=solver, boundary=boundary)
    assert error(result.maps, expected(prior, periodic=boundary == "periodic")) < 1e-8
    assert result.converged and error(result.binned, DENSE.bin()) < 1e-12


@pytest.mark.parametrize("prior", ["detector", "correlated"])
def test_with_slopes_and_templates(prior):
    maps = solve(prior, subpixel="linear", **TEMPLATES).maps
    assert error(maps, expected(prior, dense=Sloped(PROBLEM), further=[templates(DENSE)])) < 1e-8


@settings(max_examples=8)
@given(st.integers(0, 1000), st.integers(1, 12), st.floats(0, 0.4), st.integers(1, 3))
def test_any_baseline_flags_and_threads(seed, length, flagged, threads):
    problem = pointed(seed, ((2, 100 + seed % 23), (1, 61)), flagged)
    result = solve("correlated", length, problem, threads=threads)
    assert error(result.maps, expected("correlated", length, Dense(problem))) < 1e-8


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("prior,length", [("detector", 7), ("correlated", 12), ("none", 37)])
def test_many_blocks_and_pages(prior, length, threads, monkeypatch):
    monkeypatch.setattr("mpmap.tod.streams.BLOCK", 16)
    monkeypatch.setattr("mpmap.binning.cells.OpenPage.CAPACITY", 40)
    assert error(solve(prior, length, threads=threads).maps, expected(prior, length)) < 1e-8


@pytest.mark.parametrize("subpixel,algebra", [("none", Dense), ("linear", Sloped)])
def test_further_signals(subpixel, algebra, monkeypatch):
    monkeypatch.setattr("mpmap.tod.streams.BLOCK", 16)
    random = np.random.default_rng(2)
    other = PROBLEM.with_signal(lambda s: random.normal(size=s.signal.shape).cumsum(axis=1))
    options = NAMED | {"prior": "correlated", "baseline": 1.0, "subpixel": subpixel}
    maker = mpmap.MapMaker(PROBLEM.observations(correlated=True), NSIDE, **options)
    maps = maker.solve([scan.signal for scan in other.scans]).maps
    assert error(maps, expected("correlated", dense=algebra(other))) < 1e-8
    assert error(maker.solve().maps, expected("correlated", dense=algebra(PROBLEM))) < 1e-8


def test_knots_only_precondition_the_likelihood():
    assert error(solve("correlated", method="ml").maps, DENSE.likelihood(correlated=True)) < 1e-7


def against_dense_algebra(comm):
    for prior in ("detector", "correlated"):
        maps = expected(prior)
        for by in ("detector", "time"):
            data = PROBLEM.share(comm, by, correlated=prior == "correlated")
            result = mpmap.make_map(data, NSIDE, prior=prior, baseline=1.0, comm=comm, **NAMED)
            assert error(result.maps, maps) < 1e-8, (prior, by)


@pytest.mark.parametrize("ranks", [2, slow(3)])
def test_on_ranks(ranks):
    on_ranks(against_dense_algebra, ranks)
