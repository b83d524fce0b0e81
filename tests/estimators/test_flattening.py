"""A patch whose gradient and curvature are taken for noise."""

import itertools
from dataclasses import replace

import h5py
import healpy
import numpy as np
import pytest
import scipy.linalg
from audit import rasters as crossing
from dense import Dense, error, tiny
from launching import on_ranks, slow
from pipeline.rasters import NSIDE, OWN, drawn, rasters

import mpmap

PROBLEM, FINE = tiny(), 32  # at which the problem's pixels are a patch
NAMED = {"prior": "correlated", "baseline": 1.0, "basis": "constant", "subpixel": "none"}
NAMED |= {"clean": False, "tol": 1e-12}


def modes(dense):
    """(pixels, 6): the polynomials up to order 2, and the pixels' white weights."""
    weights = np.diag(dense.P.T @ dense.W @ dense.P)[::3]
    centres = np.transpose(healpy.pix2vec(FINE, dense.pixels, nest=True))
    x, y = (centres @ scipy.linalg.null_space([weights @ centres])).T
    return np.transpose([x**0, x, y, x * x, x * y, y * y]), weights


def flattened(dense, maps):
    terms, weights = modes(dense)
    root = np.sqrt(weights)
    left = maps[0] - terms @ np.linalg.lstsq(terms * root[:, None], root * maps[0])[0]
    return np.array([left - left.mean(), *maps[1:]])


def against_dense_algebra(comm=None):
    dense = Dense(PROBLEM)
    whole = {
        "destripe": dense.destripe(dense.offsets(10), dense.prior(10, correlated=True)),
        "ml": dense.likelihood(correlated=True),
    }
    data = PROBLEM.share(comm, correlated=True) if comm else PROBLEM.observations(correlated=True)
    for method, solver in itertools.product(whole, ("pcg", "minres")):
        expected, options = flattened(dense, whole[method]), {"method": method, "solver": solver}
        assert error(expected, whole[method]) > 1e-2
        result = mpmap.make_map(data, FINE, comm=comm, flatten=True, **options, **NAMED)
        assert result.flattened and result.converged
        assert error(result.maps, expected) < (1e-7 if method == "ml" else 1e-8), options


def test_the_cleaned_streams_bin_to_the_flattened_map(tmp_path):
    options = NAMED | {"method": "destripe", "flatten": True, "save_cleaned": True}
    result = mpmap.make_map(PROBLEM.observations(correlated=True), FINE, out=tmp_path, **options)
    with h5py.File(tmp_path / "cleaned.h5") as file:
        cleaned = np.concatenate([chunk["signal"][:].ravel() for chunk in file["chunks"].values()])
    assert error(Dense(PROBLEM).bin(cleaned), result.maps) < 1e-9


def test_the_removed_modes_have_no_weight_in_the_inverse_covariance():
    data, terms = PROBLEM.observations(correlated=True), modes(Dense(PROBLEM))[0]
    for flatten in (True, False):
        maker = mpmap.MapMaker(data, FINE, method="destripe", flatten=flatten, **NAMED)
        matrix = maker.inverse_covariance()[:, : len(terms)]
        weight = np.abs(matrix @ terms).max() / np.abs(matrix).max()
        assert weight < 1e-10 if flatten else weight > 1e-3


def test_the_whole_sky_cannot_be_flattened():
    with pytest.raises(mpmap.InputError, match="'flatten' needs a map of I on a patch"):
        mpmap.make_map(PROBLEM.observations(), 2, flatten=True)


def test_both_methods_agree_with_dense_algebra():
    against_dense_algebra()


@pytest.mark.parametrize("ranks", [slow(2), slow(5)])
def test_on_ranks(ranks):
    on_ranks(against_dense_algebra, ranks)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", [0.0, 1.0])
def test_only_a_map_that_an_atmosphere_swamps_is_flattened(gradient):
    """The model is the same for both, and allows for far more drift than is drawn."""
    air = mpmap.OneOverF(1.0, 3.0, 3.5)

    def frozen(keys, random):
        keys["signal"] += 1e-3 * drawn(random, (1, keys["signal"].shape[1]), air.excess)
        keys["signal"] += 1e5 * gradient * keys["theta"]

    alone = [replace(one, **{k: getattr(one, k)[:1] for k in ("signal", "theta", "phi", "psi")})
             for one in rasters(frozen, n=4000)]  # fmt: skip
    data = [replace(one, noise=mpmap.CorrelatedNoise(OWN, [1.0], air)) for one in alone]
    result = mpmap.make_map(data, NSIDE, stokes="I", clean=False, tol=1e-3)
    assert result.flattened == bool(gradient)
    assert not result.audit
    options = {"stokes": "I", "clean": False, "tol": 1e-3}
    assert not mpmap.make_map(data, NSIDE, flatten=False, **options).flattened
    # The data's own map decides, whichever signal is mapped first.
    blank = [np.zeros_like(one.signal) for one in data]
    assert mpmap.MapMaker(data, NSIDE, **options).solve(blank).flattened == bool(gradient)


@pytest.mark.filterwarnings("ignore::mpmap.MapWarning")
@pytest.mark.parametrize("degree", [1, 2, 5])
def test_the_audit_takes_only_a_scans_gradient_or_curvature_for_a_still_atmosphere(degree):
    random, air = np.random.default_rng(0), mpmap.OneOverF(1.0, 1.0, 2.5)

    def frozen(number, keys):
        shape = np.polynomial.Legendre.basis(degree)(10 * (keys["azimuth"] - 1))
        return drawn(random, (1, len(shape)), air.excess) + 30 * (number == 1) * shape

    noise = mpmap.CorrelatedNoise(crossing.NOISE, np.ones(6), air)
    data = [replace(one, noise=noise) for one in crossing.rasters(extra=frozen)]
    options = {"prior": "correlated", "subpixel": "linear", "baseline": 0.2, "basis": "linear"}
    found = crossing.make_map(data, flatten=True, noise="stored", **options).audit
    assert [one.cause for one in found] == ["scan"] * (degree > 2)
