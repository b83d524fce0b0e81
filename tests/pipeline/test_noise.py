from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from dense import tiny
from launching import on_ranks

import mpmap
from benchmarks.workloads import simulated
from mpmap.noise.draw import draw_noise
from mpmap.noise.models import per_detector
from mpmap.pipeline import rounds
from mpmap.sim.config import merge

SMALL = {
    "scan": {"passes": 2, "duration": 3000, "sample_rate": 20},
    "focal_plane": {"detectors": 4, "hwp_rate": 1.1},
    "sky": {"nside": 64},
}
FLAGS = {"flags": {"turnarounds": 0.1, "glitches": 0.0556}}


def intensity_error(workload, **options):
    result = workload.make_map(**options)
    return workload.residual(result.pixels, result.maps)[0]


@pytest.mark.parametrize("flags", [{}, FLAGS])
def test_a_bright_sky_and_flags_do_not_bias_the_fit(flags):
    workload = simulated("paper", SMALL | flags)
    sigma = workload.simulation.sigma
    sky = 30 * sigma * np.random.default_rng(0).normal(size=(12 * 64**2, 3))
    bright = [
        replace(one, signal=one.signal + 1e4 * sigma + (sky[one.pixels] * one.weights).sum(axis=2))
        for one in workload.observations
    ]
    fits = [model for chunk in mpmap.estimate_noise(bright, 64) for model in chunk["noise"]]
    assert len(fits) == 8
    np.testing.assert_allclose([fit.sigma for fit in fits], sigma, rtol=0.015)
    assert np.mean([fit.f_knee for fit in fits]) == pytest.approx(0.2, rel=0.12)
    assert np.mean([fit.alpha for fit in fits]) == pytest.approx(1.9, abs=0.1)
    assert intensity_error(workload.changed(noise=None)) < 1.03 * intensity_error(workload)


def test_white_noise_gets_no_knee_that_matters():
    workload = simulated("paper", SMALL | {"noise": {"f_knee": 0}})
    for fit in mpmap.estimate_noise(workload.observations, 64)[0]["noise"]:
        assert fit.excess(np.array([0.02]))[0] < 0.3 * fit.sigma**2
        assert fit.sigma == pytest.approx(workload.simulation.sigma, rel=0.02)


def test_a_spectrum_with_a_bump_is_tabulated():
    workload = simulated("paper", SMALL | {"sky": {"kind": "none", "nside": 64}})
    frequency = np.geomspace(1e-4, 10, 300)
    psd = (1 + 0.02 / frequency + 20 * np.exp(-((np.log(frequency / 0.3) / 0.4) ** 2))) / 20
    model = per_detector(mpmap.TabulatedSpectrum(frequency, psd, 20.0), 4)
    data = [
        replace(one, signal=draw_noise(model, one.detectors, 60000, 20.0, (i,), False))
        for i, one in enumerate(workload.observations)
    ]
    for fit in mpmap.estimate_noise(data, 64)[0]["noise"]:
        assert isinstance(fit, mpmap.TabulatedSpectrum)
        assert fit.sigma == pytest.approx(1, rel=0.03)
        assert fit.excess(np.array([0.3]))[0] == pytest.approx(20, rel=0.35)


@pytest.mark.slow
def test_a_common_mode_is_found_and_lowers_the_residual():
    changes = {"focal_plane": {"detectors": 12}, "atmosphere": {"coupling_scatter": 0.1}}
    # Finer than the preconditioner's coarse pixels, with which it would be all but exact.
    changes["sky"] = {"nside": 256}
    workload = simulated("common-mode", merge(SMALL, changes | FLAGS))
    blind = workload.changed(noise=None)
    found = mpmap.estimate_noise(blind.observations, 256, prior="correlated")[0]["noise"]
    true = workload.observations[0].noise
    at = np.array([0.03])
    covariances = [
        sum(np.outer(v, v) * mode.excess(at) for v, mode in zip(model.couplings.T, model.modes))
        for model in (found, true)
    ]
    ratio = covariances[0] / covariances[1]
    assert 0.6 < ratio.mean() < 1.5 and ratio.std() < 0.01 * ratio.mean()
    separate, joint = (blind.make_map(prior=prior) for prior in ("detector", "correlated"))
    errors = [workload.residual(r.pixels, r.maps)[0] for r in (separate, joint)]
    assert errors[1] < 0.6 * errors[0] and joint.iterations <= separate.iterations


def test_independent_detectors_get_no_modes_and_lose_nothing():
    blind = simulated("paper", SMALL).changed(noise=None)
    chunks = mpmap.estimate_noise(blind.observations, 64, prior="correlated")
    assert [len(chunk["noise"].modes) for chunk in chunks] == [0, 0]
    assert intensity_error(blind, prior="correlated") < 1.02 * intensity_error(blind)
    forced = mpmap.estimate_noise(blind.observations, 64, prior="correlated", modes=4)
    assert forced[0]["noise"].couplings.shape == (4, 4)


def test_dead_and_constant_detectors_are_dropped_and_reported():
    workload = simulated("paper", SMALL).changed(noise=None)
    first = workload.observations[0]
    signal = first.signal.copy()
    signal[0], signal[3] = 7.0, np.nan
    result = mpmap.make_map([replace(first, signal=signal), workload.observations[1]], 64)
    assert [(i.detector, i.reason.split()[0]) for i in result.left_out] == [
        ("d0000A", "constant"),
        ("d0001B", "dead,"),
    ]
    assert result.hits.sum() == 6 * 60000


@pytest.mark.parametrize("kind,reason", [("stuck", "constant"), ("quiet", "dead, with a scatter")])
def test_a_nearly_dead_detector_does_not_take_all_the_weight(kind, reason):
    workload = simulated("paper", SMALL).changed(noise=None)
    first = workload.observations[0]
    signal = first.signal.copy()
    signal[1] = 5 + (1e-10 * np.random.default_rng(0).normal(size=60000) if kind == "quiet" else 0)
    signal[1, 300] += 1e-8
    result = mpmap.make_map([replace(first, signal=signal)], 64)
    assert len(result.left_out) == 1 and result.left_out[0].reason.startswith(reason)
    np.testing.assert_allclose(
        result.maps, mpmap.make_map([first], 64, exclude="d0000B").maps, atol=1e-12
    )


def test_the_order_of_observations_does_not_matter_and_given_models_are_kept():
    data = [one.observation(noise=None, name=None, start_time=0) for one in tiny(flagged=0.3).scans]
    maps = [mpmap.make_map(order, 2, tol=1e-10).maps for order in (data, data[::-1])]
    np.testing.assert_allclose(*maps, atol=1e-4)
    short = tiny(shapes=((1, 12),)).observations()
    result = mpmap.make_map([*data, *short], 2)
    assert not result.left_out and result.hits.sum() > mpmap.make_map(data, 2).hits.sum()


def test_data_without_noise_still_come_back():
    workload = simulated("paper", SMALL | {"noise": {"add": False}}).changed(noise=None)
    for prior in ("detector", "correlated"):
        result = workload.make_map(prior=prior)
        assert result.converged and (workload.residual(result.pixels, result.maps) < 1e-6).all()


def failing_fit(comm):
    random, shape = np.random.default_rng(comm.rank), (2, 2000)
    arrays = {"signal": random.normal(size=shape), "pixels": random.integers(0, 12, shape)}
    data = mpmap.Observation(sample_rate=10, **arrays)
    if comm.rank == 1:
        mock.patch(
            "mpmap.noise.fit.estimate.fit_chunk", side_effect=mpmap.InputError("unfit")
        ).start()
    with pytest.raises(mpmap.InputError, match="unfit"):
        mpmap.estimate_noise([data], 1, comm=comm)


def test_a_fit_that_fails_does_so_on_all_ranks():
    on_ranks(failing_fit, 2, timeout=120)


def test_the_cells_are_kept_if_the_first_guess_is_wrong_by_one_factor(monkeypatch):
    """The steps of a bright sky pass for white noise at first, alike in all streams."""
    workload = simulated("paper", SMALL)
    sky = 6 * workload.simulation.sigma * np.random.default_rng(0).normal(size=12 * 64**2)
    bright = [replace(one, signal=one.signal + sky[one.pixels]) for one in workload.observations]
    made, build = [], rounds.Rounds.destriper

    def watched(self, *arguments):
        destriper = build(self, *arguments)
        made.append((destriper.binned_data.cells, self.scale))
        return destriper

    def fitted():
        fits = [model for chunk in mpmap.estimate_noise(bright, 64) for model in chunk["noise"]]
        return [(fit.sigma, fit.f_knee, fit.alpha) for fit in fits]

    monkeypatch.setattr(rounds.Rounds, "destriper", watched)
    kept = fitted()
    assert made[1][0] is made[0][0] and made[1][1] > 1.1
    monkeypatch.setattr(rounds, "_MOST_CHANGE", 0.0)
    np.testing.assert_allclose(kept, fitted(), rtol=0.01)
    assert made[-1][0] is not made[-2][0]
