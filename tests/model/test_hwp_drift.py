"""An HWP signal whose amplitudes drift: against dense algebra, on long scans and across a mask."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from dense import NSIDE, OWN, RATE, Dense, error, tiny
from launching import on_ranks

import mpmap

pytestmark = pytest.mark.filterwarnings("ignore::mpmap.MapWarning")
PROBLEM = tiny(3)
OPTIONS = {"basis": "constant", "baseline": 1.0, "hwp_harmonics": (3, 1), "hwp_drift": 10.0}


def columns(scan, row):
    n = scan.signal.shape[1]
    intervals = int(np.ceil(n / RATE / 10))
    x = np.abs((np.arange(n)[:, None] + 0.5) * intervals / n - np.arange(-1, intervals + 2))
    splines = (np.maximum(2 - x, 0) ** 3 - 4 * np.maximum(1 - x, 0) ** 3) / 6
    waves = [f(k * scan.hwp_angle) for k in (1, 3) for f in (np.sin, np.cos)]
    return np.hstack([splines * wave[:, None] for wave in waves])


def steps(scan, row):
    difference = np.diff(np.eye(columns(scan, row).shape[1] // 4), axis=0)
    return np.kron(np.eye(4), difference.T @ difference) / OWN[row][0] ** 2


def dense_solution():
    dense = Dense(PROBLEM)
    F = np.hstack([dense.offsets(10), dense.per_stream(columns)])
    return dense.destripe(F, scipy.linalg.block_diag(dense.prior(10), dense.per_stream(steps)))


def test_it_agrees_with_a_dense_solve():
    result = mpmap.make_map(PROBLEM.observations(), NSIDE, prior="detector", tol=1e-12, **OPTIONS)
    assert result.converged and error(result.maps, dense_solution()) < 1e-8


def same_on_ranks(comm):
    for by in ("detector", "time"):
        data = PROBLEM.share(comm, by)
        result = mpmap.make_map(data, NSIDE, prior="detector", tol=1e-12, comm=comm, **OPTIONS)
        assert error(result.maps, dense_solution()) < 1e-8


@pytest.mark.slow
def test_so_it_does_on_three_ranks():
    on_ranks(same_on_ranks, 3)


@pytest.fixture(scope="module")
def long_scan():
    """Noise of 1 and no sky, under harmonics 2 and 4 of 200 and 20, which drift by a fifth."""
    random, time = np.random.default_rng(0), np.arange(60_000) / 10
    angle, size = 2 * np.pi * 0.53 * time, 200 * (1 + 0.2 * np.sin(time / 60))
    pixels = np.repeat(random.integers(1, 12, 6000), 10)
    pixels[30_000:30_500] = 0
    return mpmap.Observation(
        signal=size * (np.cos(2 * angle + 1) + 0.1 * np.sin(4 * angle))
        + random.normal(size=60_000),
        pixels=pixels,
        psi=np.repeat(random.uniform(0, np.pi, 6000), 10),
        hwp_angle=angle,
        sample_rate=10.0,
        noise=mpmap.OneOverF(1.0),
    )


def residuals(scan, **options):
    """Of the map, in units of its white noise."""
    options = {"method": "destripe", "clean": False, "hwp_harmonics": [2, 4]} | options
    result = mpmap.make_map(scan, 1, prior="none", baseline=100.0, subpixel="none", **options)
    return np.abs(result.maps) / np.sqrt(result.covariance[[0, 3, 5]]), result.iterations


def test_a_long_scan_may_have_thousands_of_amplitudes(long_scan):
    left, iterations = residuals(long_scan, hwp_drift=10)
    assert left.max() < 3.5 and iterations < 30
    assert residuals(long_scan)[0].max() > 5


def test_the_amplitudes_are_carried_across_a_mask_five_knots_long(long_scan):
    assert residuals(long_scan, hwp_drift=10, mask=np.arange(12) > 0)[0][:, 0].max() < 4


def test_filter_and_bin_takes_a_long_scan_in_chunks(long_scan):
    options = {"method": "filterbin", "clean": False, "hwp_harmonics": [2, 4], "hwp_drift": 20}
    with pytest.raises(mpmap.InputError, match="1,212 columns, and the limit is 1,000"):
        mpmap.make_map(long_scan, 1, **options)
    assert np.abs(mpmap.make_map(long_scan, 1, chunk=1000, **options).maps).max() < 0.15


def test_a_plate_that_stands_still_is_no_obstacle(long_scan):
    signal = np.random.default_rng(1).normal(size=60_000)
    still = replace(long_scan, signal=signal, hwp_angle=np.full(60_000, 0.4))
    assert residuals(still, hwp_drift=200)[0][:, 1:].max() < 4


@pytest.mark.parametrize(
    ("options", "words"),
    [({"hwp_harmonics": []}, "needs hwp_harmonics"), ({"hwp_drift": 1}, "at least 10 s")],
)
def test_what_cannot_drift_is_refused(options, words):
    with pytest.raises(mpmap.InputError, match=words):
        mpmap.make_map(PROBLEM.observations(), NSIDE, **OPTIONS | options)
