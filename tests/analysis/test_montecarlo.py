"""MonteCarlo in Python: its maps against make_map, and its noise against the model."""

from dataclasses import replace

import numpy as np
import pytest
from launching import on_ranks

import mpmap
from mpmap.analysis.montecarlo import MonteCarlo
from mpmap.noise.draw import draw_noise
from mpmap.noise.models import per_detector
from mpmap.pipeline.mapper import Mapper
from mpmap.sim.config import SkyConfig, configure
from mpmap.sim.simulation import Simulation
from mpmap.sim.sky import draw_sky

NSIDE, RATE, SAMPLES, NAMES = 4, 10.0, 400, ["a", "b", "c"]
OWN = [mpmap.OneOverF(sigma * 1e-6, 0.3, 1.5) for sigma in (1.0, 2.0, 1.5)]
COUPLINGS, MODE = np.array([[1.0], [0.5], [0.8]]), mpmap.OneOverF(2e-6, 1.0, 1.2)


def observation(rows=(0, 1, 2), **changes):
    random, rows = np.random.default_rng(3), list(rows)
    pixels = np.repeat(random.integers(40, 48, (3, SAMPLES // 8)), 8, axis=1)
    fields = {
        "signal": np.zeros((len(rows), SAMPLES)),
        "pixels": pixels[rows],
        "psi": random.uniform(0, np.pi, pixels.shape)[rows],
        "flags": (random.random(pixels.shape) < 0.1)[rows],
        "noise": mpmap.CorrelatedNoise([OWN[r] for r in rows], COUPLINGS[rows], MODE),
        "detectors": [NAMES[r] for r in rows],
    }
    return mpmap.Observation(sample_rate=RATE, unit="K", **{"name": "night"} | fields | changes)


def streams(data, seed, number):
    i, q, u = draw_sky(SkyConfig(nside=NSIDE), seed, number, np.arange(192))[:, data.pixels]
    signal = i + q * np.cos(2 * data.psi) + u * np.sin(2 * data.psi)
    key = (seed, "model noise", "night", (0.0).hex(), 0, SAMPLES, RATE.hex(), 0, number)
    noise = draw_noise(per_detector(data.noise, 3), NAMES, SAMPLES, RATE, key, False)
    return {"signal": signal, "noise": noise, "total": signal + noise}


@pytest.mark.parametrize(
    "options",
    [{"method": "bin"}, {"prior": "correlated"}, {"method": "ml"}, {"method": "filter"}],
    ids=str,
)
def test_maps_are_those_of_make_map(options):
    data, options = observation(), {**options, "tol": 1e-11}
    simulator = MonteCarlo([data], NSIDE, seed=5, **options)
    made = [*simulator.realisation(7).items(), *simulator.realisation(7, ["total"]).items()]
    assert len(made) == 4
    for kind, result in made:
        signal = streams(data, 5, 7)[kind]
        expected = mpmap.make_map([replace(data, signal=signal)], NSIDE, **options)
        assert np.array_equal(result.pixels, expected.pixels)
        np.testing.assert_allclose(result.maps, expected.maps, rtol=0, atol=1e-12)
        np.testing.assert_allclose(result.binned, expected.binned, rtol=0, atol=1e-12)


def binned_covariance(data, shared):
    """Of the binned map, from dense matrices of the periodic model."""
    good = ~data.flags.ravel()
    pointing = np.zeros((3 * SAMPLES, 3, 8))
    angle = 2 * data.psi.ravel()
    weights = np.stack([np.ones_like(angle), np.cos(angle), np.sin(angle)], axis=1)
    pointing[np.arange(3 * SAMPLES), :, data.pixels.ravel() - 40] = weights * good[:, None]
    pointing = pointing.reshape(-1, 24)
    weighted = pointing.T * np.repeat([own.sigma**-2 for own in OWN], SAMPLES)
    binning = np.linalg.solve(weighted @ pointing, weighted)

    def circulant(model, white):
        frequency = np.fft.rfftfreq(SAMPLES, 1 / RATE)[1:]
        power = model.sigma**2 * (white + np.r_[0, (model.f_knee / frequency) ** model.alpha])
        return np.fft.irfft(power)[np.subtract.outer(*2 * [np.arange(SAMPLES)])]

    mixing = COUPLINGS @ COUPLINGS.T
    noise = np.kron(mixing if shared else np.diag(np.diag(mixing)), circulant(MODE, 0))
    for row, own in enumerate(OWN):
        noise += np.kron(np.diag(np.eye(3)[row]), circulant(own, 1))
    return binning @ noise @ binning.T


def test_noise_maps_have_the_covariance_of_the_model():
    # Detectors that look the same way cannot average their shared mode down.
    data = observation(pixels=np.tile(observation().pixels[0], (3, 1)))
    simulator = MonteCarlo([data], NSIDE, method="bin", boundary="periodic")
    maps = np.array([simulator.realisation(n, "noise")["noise"].maps.ravel() for n in range(500)])

    def chi_square(shared):
        return np.mean(maps.T * np.linalg.solve(binned_covariance(data, shared), maps.T))

    error = np.sqrt(2 / maps.size)
    assert abs(chi_square(shared=True) - 1) < 4 * error
    assert abs(chi_square(shared=False) - 1) > 10 * error


def test_linearity_saves_solves(monkeypatch, tmp_path):
    import healpy

    sky = np.random.default_rng(0).normal(size=(3, 192))
    healpy.write_map(tmp_path / "sky.fits", sky, nest=True, column_units="uK", dtype=float)
    solves, solve = [], Mapper.solve
    monkeypatch.setattr(Mapper, "solve", lambda *given: solves.append(1) or solve(*given))

    cmb = MonteCarlo([observation()], NSIDE)
    for kinds, total in ((("signal", "noise", "total"), 2), (["total"], 3)):
        cmb.realisation(0, kinds)
        assert len(solves) == total
    file = {"kind": "file", "file": tmp_path / "sky.fits"}
    fixed = MonteCarlo([observation()], NSIDE, method="bin", sky=file)
    for number in range(3):
        signal = fixed.realisation(number)["signal"]
        np.testing.assert_allclose(signal.maps, 1e-6 * sky[:, 40:48], atol=1e-16)
    assert len(solves) == 3 + 1 + 3


def split_by_detector(comm):
    rows = [(0, 2), (), (1,)][comm.rank]
    options = {"prior": "correlated", "tol": 1e-11}
    together = MonteCarlo([observation(rows)] if rows else [], NSIDE, comm=comm, **options)
    alone = MonteCarlo([observation()], NSIDE, **options).realisation(2)
    for kind, result in together.realisation(2).items():
        np.testing.assert_allclose(result.maps, alone[kind].maps, rtol=0, atol=1e-12)
    with pytest.raises(mpmap.InputError, match="same realisation"):
        together.realisation(comm.rank)
    with pytest.raises(mpmap.InputError, match="3 detectors named 0"):
        MonteCarlo([observation([comm.rank], detectors=None)], NSIDE, comm=comm)


def test_uneven_and_empty_ranks_draw_the_same_realisation():
    on_ranks(split_by_detector, 3)


@pytest.mark.parametrize(
    ("options", "request_", "message"),
    [
        ({"split": "halves"}, (0,), "cannot use option 'split'"),
        ({"mask": np.zeros(12)}, (0,), "flagged, masked or not finite"),
        ({"method": "filter", "gap_fill": "noise"}, (0,), "same noise in every"),
        ({"sky": {"nside": 8}}, (0,), "cannot be used at nside 8"),
        ({"sky": {"fwmh": 8}}, (0,), "did you mean 'fwhm'"),
        ({}, (-1,), "numbered from 0"),
        ({}, (0, ["nois"]), "did you mean 'noise'"),
    ],
)
def test_bad_input_is_refused(options, request_, message):
    with pytest.raises(mpmap.InputError, match=message):
        MonteCarlo([observation()], NSIDE, **options).realisation(*request_)


def test_only_the_sky_needs_a_temperature():
    simulator = MonteCarlo([replace(observation(), unit="V")], NSIDE)
    assert simulator.realisation(0, ["noise"])["noise"].unit == "V"
    with pytest.raises(mpmap.InputError, match="in the unit 'V'"):
        simulator.realisation(0)


def noise_map(data, **options):
    return MonteCarlo(data, NSIDE, method="bin", **options).realisation(0, "noise")["noise"].maps


@pytest.mark.parametrize("name", ["night", None])
def test_disjoint_times_get_their_own_noise(name):
    once = observation(name=name)
    twice = {key: np.tile(getattr(once, key), 2) for key in ("signal", "pixels", "psi", "flags")}
    data = [replace(once, **twice)]
    early, late = noise_map(data, stop=SAMPLES / RATE), noise_map(data, start=SAMPLES / RATE)
    assert np.abs(early - late).max() > early.std()
    np.testing.assert_allclose(
        noise_map(data, chunk=SAMPLES / RATE), (early + late) / 2, atol=1e-15
    )


def nameless_twins(comm):
    data = [observation(name=None)]
    both = noise_map(data * 2)
    assert np.abs(both - noise_map(data)).max() > both.std() / 2
    np.testing.assert_allclose(noise_map(data, comm=comm), both, rtol=0, atol=1e-15)


def test_nameless_observations_are_independent_on_any_ranks():
    on_ranks(nameless_twins, 2)


def test_a_smooth_sky_and_gain_errors_are_those_of_the_simulator():
    sky, errors = {"nside": 16, "smooth": True}, {"detector": 0.1, "observation": 0.05}
    table = {"seed": 3, "sky": sky, "gain_errors": errors, "flags": {"glitches": 0.05}}
    table |= {"scan": {"duration": 60, "sample_rate": 10}, "focal_plane": {"hwp_rate": 0.7}}
    data = [Simulation(configure(None, table)).observation(1, realisation=2, noise=False)]
    simulator = MonteCarlo(data, 16, sky=sky, gain_errors=errors, seed=3, method="bin")
    made = simulator.realisation(2, "signal")["signal"]
    np.testing.assert_allclose(made.maps, mpmap.make_map(data, 16, method="bin").maps, atol=1e-14)
