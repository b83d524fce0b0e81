from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from dense import NSIDE, OWN, RATE, Dense, error, excess, template_columns, tiny
from launching import on_ranks, slow

import mpmap
from benchmarks.workloads import simulated

PROBLEM = tiny(2)
DENSE = Dense(PROBLEM)
TEMPLATES = {"basis": "constant", "baseline": 1.0, "ground_bins": 3, "hwp_harmonics": (1, 3)}


def joint_solution(prior):
    F = np.hstack([DENSE.offsets(10), DENSE.per_stream(template_columns)])
    return DENSE.destripe(F, None if prior == "none" else DENSE.prior(10, prior == "correlated"))


def functions_of(basis, length):
    x = (np.arange(length) + 0.5) / length * 2 - 1
    if basis == "legendre":
        return np.column_stack([x**0, x, 1.5 * x**2 - 0.5])
    return np.column_stack([x**0, np.sin(np.pi * x), np.cos(np.pi * x)])


def basis_solution(basis, prior, periodic, length=20):
    """The prior is the covariance of a fit to noise that repeats, or repeats in mirror image."""
    functions = functions_of(basis, length)
    fit = np.linalg.pinv(functions)

    def precision(scan, row):
        count = -(-scan.signal.shape[1] // length)
        period = count * (1 if periodic else 2)
        frequency = np.abs(np.fft.fftfreq(period * length, 1 / RATE))
        spectrum = [0, *excess(OWN[row], frequency[1:])]
        samples = scipy.linalg.circulant(np.fft.ifft(spectrum).real) + 1e-6 * OWN[row][
            0
        ] ** 2 * np.eye(period * length)
        if not periodic:
            samples = samples + samples[:, ::-1]
        fits = np.kron(np.eye(count), fit)
        covariance = fits @ samples[: count * length, : count * length] @ fits.T
        level = np.tile([1.0, 0, 0], count)
        inverse = np.linalg.inv(covariance + np.outer(level, level))
        pull = inverse @ level
        return inverse - np.outer(pull, pull) / (level @ pull)

    matrix = None if prior == "none" else DENSE.per_stream(precision)
    return DENSE.destripe(DENSE.offsets(length, functions), matrix)


@pytest.mark.parametrize("solver", ["pcg", "minres"])
@pytest.mark.parametrize("prior", ["none", "detector", "correlated"])
def test_templates_agree_with_a_dense_joint_solve(prior, solver):
    data = PROBLEM.observations(correlated=prior == "correlated")
    result = mpmap.make_map(data, NSIDE, prior=prior, solver=solver, tol=1e-12, **TEMPLATES)
    assert result.converged and error(result.maps, joint_solution(prior)) < 1e-8


@pytest.mark.parametrize("solver", ["pcg", "minres"])
@pytest.mark.parametrize("basis", ["legendre", "fourier"])
@pytest.mark.parametrize(
    "prior,boundary", [("none", "open"), ("detector", "open"), ("detector", "periodic")]
)
def test_bases_agree_with_their_dense_systems(basis, prior, boundary, solver):
    options = {"basis": basis, "order": 2 if basis == "legendre" else 1, "baseline": 2.0}
    options |= {"prior": prior, "boundary": boundary, "solver": solver, "tol": 1e-12}
    result = mpmap.make_map(PROBLEM.observations(), NSIDE, **options)
    assert result.converged
    assert error(result.maps, basis_solution(basis, prior, boundary == "periodic")) < 1e-7


def same_on_ranks(comm):
    for by in ("detector", "time"):
        for prior in ("detector", "correlated"):
            data = PROBLEM.share(comm, by, correlated=prior == "correlated")
            result = mpmap.make_map(data, NSIDE, prior=prior, tol=1e-12, comm=comm, **TEMPLATES)
            assert error(result.maps, joint_solution(prior)) < 1e-8
        options = {"basis": "legendre", "order": 2, "baseline": 2.0, "tol": 1e-12}
        result = mpmap.make_map(PROBLEM.share(comm, by), NSIDE, comm=comm, **options)
        assert error(result.maps, basis_solution("legendre", "detector", False)) < 1e-7


@pytest.mark.parametrize("ranks", [2, *(slow(ranks) for ranks in (3, 4, 5))])
def test_on_ranks(ranks):
    on_ranks(same_on_ranks, ranks)


def test_pickup_a_hundred_times_the_noise_is_removed():
    changes = {
        "scan": {"passes": 4, "duration": 1500, "sample_rate": 20},
        "focal_plane": {"detectors": 4, "hwp_rate": 1.1},
        "sky": {"nside": 64},
    }
    clean = simulated("paper", changes)
    level = 100 * clean.simulation.sigma

    def spoilt(one):
        azimuth = np.unwrap(one.azimuth)
        bins = np.minimum((azimuth - azimuth.min()) / np.ptp(azimuth) * 12, 11).astype(int)
        pickup = (
            np.cos(np.arange(12.0))[bins] + np.sin(2 * one.hwp_angle) + np.cos(4 * one.hwp_angle)
        )
        return replace(one, signal=one.signal + level * np.array([[1], [-1], [2], [1]]) * pickup)

    dirty = replace(clean, observations=[spoilt(one) for one in clean.observations])
    options = {"ground_bins": 12, "hwp_harmonics": (2, 4), "tol": 1e-9}
    runs = [
        clean.make_map(),
        clean.make_map(**options),
        dirty.make_map(**options),
        dirty.make_map(),
    ]
    plain, fitted, removed, left = (clean.residual(r.pixels, r.maps) for r in runs)
    np.testing.assert_allclose(removed, fitted, rtol=1e-3)
    assert (removed[1:] < 1.1 * plain[1:]).all() and removed[0] < 3 * plain[0]
    assert (left > 30 * removed).all()


def test_a_further_signal_reuses_the_templates():
    other = PROBLEM.with_signal(lambda scan: scan.signal[:, ::-1])
    options = {"tol": 1e-12, "basis": "legendre", "baseline": 2.0, **TEMPLATES}
    result = mpmap.MapMaker(PROBLEM.observations(), NSIDE, **options).solve(
        [s.signal for s in other.scans]
    )
    assert error(result.maps, mpmap.make_map(other.observations(), NSIDE, **options).maps) < 1e-8
