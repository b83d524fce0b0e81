"""Long streams are padded to a fast length, and threads share out streams. Neither may show."""

from dataclasses import replace

import numpy as np
import pytest
from dense import NSIDE, RATE, Dense, error, tiny

import mpmap

PROBLEM = tiny(3)
DENSE = Dense(PROBLEM)


def solve(problem, prior, **options):
    observations = problem.observations(correlated=prior == "correlated")
    plain = {"tol": 1e-12, "basis": "constant", "baseline": 1.0}
    return mpmap.make_map(observations, NSIDE, prior=prior, **plain | options)


def extended(problem, *lengths):
    """With flagged samples at the end of each scan, which is what padding is said to be."""

    def longer(scan, length):
        def pad(values, axis, fill=0):
            widths = [(0, 0)] * values.ndim
            widths[axis] = (0, length - values.shape[axis])
            return np.pad(values, widths, constant_values=fill)

        arrays = {key: pad(getattr(scan, key), 1) for key in ("signal", "pixels", "weights")}
        return replace(scan, flags=pad(scan.flags, 1, True), **arrays)

    return replace(problem, scans=list(map(longer, problem.scans, lengths)))


@pytest.mark.parametrize("prior", ["detector", "correlated"])
def test_padded_offsets_agree_with_dense_algebra(prior, monkeypatch):
    """46 and 28 baselines of 3 samples. The first become 48; the others are a fast number."""
    monkeypatch.setattr("mpmap.model.baselines.Offsets.padded.__defaults__", (10,))
    padded, correlated = Dense(extended(PROBLEM, 48 * 3, 84)), prior == "correlated"
    maps = solve(PROBLEM, prior, method="destripe", baseline=3 / RATE).maps
    assert error(maps, padded.destripe(padded.offsets(3), padded.prior(3, correlated))) < 1e-8
    assert 1e-6 < error(maps, DENSE.destripe(DENSE.offsets(3), DENSE.prior(3, correlated))) < 0.02


@pytest.mark.parametrize("prior", ["detector", "correlated"])
def test_padded_samples_agree_with_dense_algebra(prior, monkeypatch):
    """137 samples become 140."""
    monkeypatch.setattr("mpmap.estimators.timestreams.PAD_ABOVE", 10)
    maps, correlated = solve(PROBLEM, prior, method="ml").maps, prior == "correlated"
    assert error(maps, Dense(extended(PROBLEM, 140, 84)).likelihood(correlated)) < 1e-7
    assert 1e-6 < error(maps, DENSE.likelihood(correlated)) < 0.02


@pytest.mark.parametrize("prior", ["none", "detector", "correlated"])
def test_threads_destripe_as_dense_algebra_does(prior):
    precision = None if prior == "none" else DENSE.prior(5, prior == "correlated")
    expected = DENSE.destripe(DENSE.offsets(5), precision)
    for threads in (2, 3, 9):  # within a chunk, and more than there are streams
        result = solve(PROBLEM, prior, method="destripe", baseline=5 / RATE, threads=threads)
        assert error(result.maps, expected) < 1e-8


@pytest.mark.parametrize("prior", ["detector", "correlated"])
def test_threads_find_the_dense_likelihood(prior):
    expected = DENSE.likelihood(prior == "correlated")
    for threads in (2, 3, 9):
        assert error(solve(PROBLEM, prior, method="ml", threads=threads).maps, expected) < 1e-7
