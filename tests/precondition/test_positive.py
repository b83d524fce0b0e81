"""Conjugate gradients need a preconditioner that is symmetric and positive."""

import numpy as np
import pytest
from dense import NSIDE
from estimators.sloped import TEMPLATES, pointed

import mpmap

pytestmark = pytest.mark.filterwarnings("ignore:with the baseline and basis")
PROBLEM = pointed(2, flagged=0.25)
KINDS = {
    "gentle": {"basis": "constant", "subpixel": "none"},
    "knots": {"basis": "linear", "subpixel": "none"},
    "slopes": {"basis": "constant", "subpixel": "linear"},
    "steep": {"basis": "constant", "subpixel": "none"},
}


def matrix(operator, size):
    columns = np.empty((size, size))
    for unit, column in zip(np.eye(size), columns):
        operator(unit, column)
    return columns.T


@pytest.mark.parametrize("templates", [{}, TEMPLATES], ids=["offsets", "templates"])
@pytest.mark.parametrize("prior", ["detector", "correlated"])
@pytest.mark.parametrize("kind", KINDS)
def test_it_is_symmetric_and_positive(kind, prior, templates):
    data = PROBLEM.observations(correlated=prior == "correlated")
    if kind == "steep":
        own, air = mpmap.OneOverF(1, 0.3, 3), mpmap.OneOverF(1, 2, 11 / 3)
        data = [
            scan.observation(noise=mpmap.CorrelatedNoise(own, scan.couplings[:, 0], air))
            for scan in PROBLEM.scans
        ]
    options = {"method": "destripe", "prior": prior, "baseline": 1.0, "clean": False}
    destriper = mpmap.MapMaker(data, NSIDE, **options | KINDS[kind] | templates)._mapper.estimator
    assert destriper.preconditioner.is_spectral == (kind != "gentle")
    size = len(destriper.solve_amplitudes("map")[0])
    inverse = matrix(destriper.preconditioner.apply, size)
    scale = np.sqrt(np.diag(inverse))
    assert (scale > 0).all()
    inverse /= np.outer(scale, scale)
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-8)
    values, vectors = np.linalg.eigh(inverse)
    # Ground bins add up to a stream's level, which the offsets already have.
    redundant = 7 if templates else 0
    assert (np.abs(values[:redundant]) < 1e-12).all() and values[redundant] > 1e-10
    system = matrix(destriper.system.apply, size) * np.outer(scale, scale)
    reached = vectors[:, redundant:]
    found = [np.linalg.matrix_rank(one, rtol=1e-11) for one in (system, system @ reached)]
    assert found[0] == found[1]
