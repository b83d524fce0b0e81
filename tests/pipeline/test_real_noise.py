"""Noise that is not 1/f, as the defaults meet it, and what they then choose."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
from launching import on_ranks
from pipeline.rasters import NSIDE, OWN, RATE, SKY, drawn, rasters, scatter

import mpmap
from benchmarks.workloads import simulated

PLAIN = {"method": "destripe", "prior": "detector", "basis": "constant", "baseline": 1.0}
HIGH_KNEE, AIR = mpmap.OneOverF(1.0, 2.0, 2.5), mpmap.OneOverF(1.0, 1.5, 3.0)


def high_knee(keys, random):
    keys["signal"] += drawn(random, keys["signal"].shape, HIGH_KNEE.excess)


def atmosphere(keys, random):
    keys["signal"] += drawn(random, (1, keys["signal"].shape[1]), AIR.excess)


def filtered(*design):
    def change(keys, random):
        sections = scipy.signal.butter(4, *design, fs=RATE, output="sos")
        keys["signal"] = scipy.signal.sosfiltfilt(sections, keys["signal"])

    return rasters(change, hwp=False, sky=0 * SKY)


def choice(result):
    return {name: result.chosen[name] for name in PLAIN}


def test_a_high_knee_is_mapped_nearly_as_well_as_the_true_likelihood_does():
    data = rasters(high_knee)
    result = mpmap.make_map(data, NSIDE, subpixel="none")
    known = [replace(one, noise=HIGH_KNEE) for one in data]
    best, plain = (
        mpmap.make_map(known, NSIDE, subpixel="none", **o) for o in ({"method": "ml"}, PLAIN)
    )
    assert result.converged and (scatter(result) < 1.2 * scatter(best)).all()
    assert scatter(plain)[0] > 1.5 * scatter(best)[0]


def test_a_line_is_weighted_down():
    def line(keys, random):
        phase = 2 * np.pi * 1.17 * np.arange(8000) / RATE + random.uniform(0, 6, (4, 1))
        keys["signal"] += 20 * np.sin(phase)

    data = rasters(line)
    result, plain = mpmap.make_map(data, NSIDE), mpmap.make_map(data, NSIDE, **PLAIN)
    without = mpmap.make_map(rasters(), NSIDE)
    assert (
        result.converged and scatter(result)[0] < 1.5 * scatter(without)[0] < scatter(plain)[0] / 2
    )


@pytest.mark.parametrize("cutoff", [4.0, 8.0])
def test_low_passed_data_scatter_as_their_covariance_says(cutoff):
    result = mpmap.make_map(filtered(cutoff), NSIDE)
    ratio = np.std(result.maps[1] / np.sqrt(result.covariance[3]))
    assert result.converged and 0.5 < ratio < 1.5


def test_high_passed_data_converge_as_others_do():
    result = mpmap.make_map(filtered(0.1, "high"), NSIDE)
    whole = mpmap.make_map(rasters(hwp=False, sky=0 * SKY), NSIDE)
    assert result.converged and result.iterations <= 2 * whole.iterations
    assert (scatter(result, 0 * SKY) < 1.2 * scatter(whole, 0 * SKY)).all()


@pytest.mark.parametrize(
    "detectors,n", [(4, 8000), pytest.param(200, 3000, marks=pytest.mark.slow)]
)
def test_independent_detectors_get_no_modes_and_their_own_white_levels(detectors, n):
    data = rasters(n=n, detectors=detectors)
    for chunk in mpmap.estimate_noise(data, NSIDE, prior="correlated"):
        noise = chunk["noise"]
        sigmas = np.array([own.sigma for own in noise.detectors])
        assert np.shape(noise.couplings) == (detectors, 0)
        assert abs(sigmas.mean() - 1) < 0.03 and np.abs(sigmas - 1).max() < 0.1


@pytest.mark.slow
def test_many_modes_are_found():
    couplings = np.random.default_rng(1).normal(size=(32, 8))

    def shared(keys, random):
        keys["signal"] += couplings @ drawn(random, (8, 6000), AIR.excess)

    data = rasters(shared, n=6000, detectors=32)
    for chunk in mpmap.estimate_noise(data, NSIDE, prior="correlated"):
        noise, at = chunk["noise"], np.array([0.4])
        power = np.concatenate([mode.excess(at) for mode in noise.modes])
        values, vectors = np.linalg.eigh(noise.couplings * power @ np.transpose(noise.couplings))
        found = vectors[:, -8:]
        missed = np.linalg.norm(couplings - found @ (found.T @ couplings)) / np.linalg.norm(
            couplings
        )
        own = np.median([one.excess(at) for one in noise.detectors])
        assert missed < 0.05 and values[-8] > 100 > values[-9] and own < 1


def test_the_paper_preset_keeps_the_plainest_choice():
    changes = {"scan": {"passes": 4, "duration": 600}, "sky": {"nside": 64}}
    paper = simulated("paper", changes, expanded=False)
    result = mpmap.make_map(paper.observations, paper.nside)
    assert choice(result) == PLAIN and not result.warnings


@pytest.mark.filterwarnings("ignore:with the baseline and basis")
def test_options_that_are_given_are_obeyed():
    data = rasters(atmosphere, n=2000, noise=mpmap.CorrelatedNoise(OWN, np.ones(4), AIR))
    options = {"clean": False, "tol": 0.1}
    free = mpmap.make_map(data, NSIDE, **options).chosen
    assert free["prior"] == "correlated" and free["baseline"] < 1 and free["subpixel"] == "linear"
    for name, value in [
        *PLAIN.items(),
        ("subpixel", "none"),
        ("method", "ml"),
        ("basis", "linear"),
    ]:
        assert mpmap.make_map(data, NSIDE, **options, **{name: value}).chosen[name] == value


def same_choice(comm):
    """Rank 0 holds three detectors of four, rank 1 the other, and any further rank nothing."""
    rows = slice(*[0, 3, 4, 4][comm.rank : comm.rank + 2])
    names = ("signal", "theta", "phi", "psi", "detectors")
    data = rasters(atmosphere, n=3000, detectors=4)
    data = [replace(one, detectors=list("abcd")) for one in data]
    held = [replace(o, **{n: getattr(o, n)[rows] for n in names}) for o in data] * (comm.rank < 2)
    alone, result = mpmap.make_map(data, NSIDE), mpmap.make_map(held, NSIDE, comm=comm)
    assert choice(alone) != PLAIN and result.chosen == alone.chosen, (result.chosen, alone.chosen)
    np.testing.assert_allclose(result.maps, alone.maps, atol=0.01 * scatter(alone)[0])


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.slow
def test_the_choice_does_not_depend_on_the_ranks(ranks):
    on_ranks(same_choice, ranks)
