"""The dipole is exact, and leaves the data after their gains and before a pair's difference."""

import dataclasses

import astropy.units as u
import h5py
import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord, get_body_barycentric_posvel
from astropy.time import Time
from launching import in_process
from reading import source_of

import mpmap
from mpmap.tod.array_source import ArraySource
from mpmap.tod.dipole import dipole, has_velocity

N, START, FRAMES = 3000, 1.75e9, {"C": "icrs", "E": "barycentricmeanecliptic", "G": "galactic"}


def doppler(theta, phi, velocity, coord):
    """In uK, from the photon's energy in the rest frame of the CMB."""
    apex = SkyCoord(264.021, 48.253, unit="deg", frame="galactic").transform_to(FRAMES[coord])
    beta = (369.816 * apex.cartesian.xyz.value + velocity) / 299792.458
    energy = 1 - (healpy.ang2vec(theta, phi) * beta).sum(axis=-1)
    return 2.72548e6 * (np.cos(np.arcsin(np.linalg.norm(beta, axis=-1))) / energy - 1)


def earth(times, coord):
    velocity = get_body_barycentric_posvel("earth", Time(times, format="unix"))[1]
    turned = SkyCoord(velocity * u.s, frame="icrs").transform_to(FRAMES[coord])
    return turned.cartesian.xyz.to_value("km").T


def circling(n=N):
    angle = 2 * np.pi * np.arange(n) / n
    return 30 * np.stack([np.cos(angle), np.sin(angle), 0.1 * np.cos(angle)], axis=1)


def scan(velocity, coord="E", gains=(1.0, 1.0), **keys):
    """A pair that sees nothing but the total dipole."""
    random, n = np.random.default_rng(0), len(velocity)
    theta, phi = np.arccos(random.uniform(-1, 1, n)), random.uniform(0, 2 * np.pi, n)
    defaults = {"unit": "uK_CMB", "sample_rate": 1.0, "velocity": velocity, "coord": coord}
    return mpmap.Observation(
        signal=np.outer(gains, doppler(theta, phi, velocity, coord)),
        theta=[theta] * 2,
        phi=[phi] * 2,
        psi=random.uniform(0, np.pi, n) + np.array([[0], [np.pi / 2]]),
        noise=mpmap.OneOverF(1.0),
        detectors=["a", "b"],
        **defaults | keys,
    )


def binned(data, **options):
    """In uK."""
    return 1e6 * mpmap.make_map(data, 2, method="bin", clean=False, **options).maps


@pytest.mark.parametrize("coord", "CEG")
def test_the_total_dipole_goes_in_any_frame(coord):
    data = scan(circling(20_000), coord)
    assert np.abs(binned(data)).max() > 3000
    assert np.abs(binned(data, dipole="total", coord="G")).max() < 2e-3


def test_the_orbital_dipole_leaves_what_the_barycentre_sees():
    moving, resting = scan(circling()), scan(np.zeros((N, 3)))
    assert np.abs(binned(moving, dipole="orbital") - binned(resting)).max() < 1e-3


def test_without_a_velocity_the_earths_is_used():
    times = START + 3600.0 * np.arange(500)
    data = scan(earth(times, "G"), "G", sample_rate=1 / 3600, start_time=START)
    assert np.abs(binned(dataclasses.replace(data, velocity=None), dipole="total")).max() < 5e-3


@pytest.mark.parametrize("pairs", [False, True])
def test_the_gains_come_first(pairs):
    data, options = (
        scan(circling(), gains=(1.1, 0.8)),
        {"dipole": "total", "pair_difference": pairs},
    )
    assert np.abs(binned(data, **options)).max() > 10
    assert np.abs(binned(data, gains={"a": 1.1, "b": 0.8}, **options)).max() < 2e-3


@pytest.mark.parametrize("pairs", [False, True])
def test_each_detector_sees_it_with_its_own_weight_of_intensity(pairs):
    data = scan(circling(), gains=(1.1, 0.8))
    rows = [np.broadcast_to([[1.1], [0.8]], (2, N)), np.cos(2 * data.psi), np.sin(2 * data.psi)]
    data = dataclasses.replace(data, psi=None, weights=np.stack(rows, axis=-1))
    assert np.abs(binned(data, dipole="total", pair_difference=pairs)).max() < 2e-3


def test_a_further_signal_loses_nothing():
    maker = mpmap.MapMaker(scan(circling()), 2, method="bin", clean=False, dipole="total")
    assert not maker.solve([np.zeros((2, N))]).maps.any()


@pytest.mark.parametrize("jump", [0, 20, 1e7, -1e7])
def test_a_file_keeps_the_velocity_across_a_jump_and_in_chunks(jump, tmp_path):
    velocity, times = circling(10_000), np.arange(10_000.0)
    velocity[5001:] *= -1
    times[5001:] += jump
    data = scan(velocity if jump else circling(10_000))
    mpmap.write_observation(tmp_path / "a.h5", data, times=times)
    assert np.abs(binned(mpmap.read(tmp_path), dipole="total", chunk=1700)).max() < 2e-3


def test_the_noise_is_learned_without_it(tmp_path):
    data = scan(circling())
    noisy = data.signal + np.random.default_rng(1).normal(size=(2, N))
    data = dataclasses.replace(data, signal=noisy, noise=None)
    mpmap.write_observation(tmp_path / "a.h5", data)
    options = "--nside", 2, "--dipole", "total", "--out", tmp_path / "out"
    done = in_process("noise", tmp_path / "a.h5", *options)
    assert done.returncode == 0, done.stderr
    result = mpmap.make_map(
        mpmap.read(tmp_path / "a.h5"), 2, method="bin", dipole="total", noise=str(tmp_path / "out")
    )
    assert 1e12 * np.median(result.covariance[0] * result.hits) == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"unit": "K_RJ"}, "its unit is 'K_RJ'"),
        ({"unit": ""}, "its unit is not recorded"),
        ({"coord": None}, "frame is not recorded"),
        ({"velocity": None}, "no velocity, and its times"),
        ({"velocity": 1e3 * circling()}, "must be in km/s"),
        ({"velocity": np.nan * circling()}, "not finite throughout"),
    ],
)
def test_what_cannot_give_a_dipole_is_refused_only_if_one_is_wanted(keys, words):
    data = dataclasses.replace(scan(circling()), **keys)
    assert not has_velocity(ArraySource(data, "scan").header)
    assert binned(data).size
    with pytest.raises(mpmap.InputError, match=f"observation 0: option 'dipole'.*{words}"):
        binned(data, dipole="orbital")


def test_a_file_with_another_velocity_of_its_own_still_opens(tmp_path):
    mpmap.write_observation(tmp_path / "a.h5", dataclasses.replace(scan(circling()), velocity=None))
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["velocity"] = np.ones(N)
    assert binned(mpmap.read(tmp_path)).size
    with pytest.raises(mpmap.InputError, match=r"a.h5: option.*velocity has shape \(3000,\)"):
        binned(mpmap.read(tmp_path), dipole="total")


def test_it_equals_litebird_sims(shared):
    with h5py.File(shared / "experiments" / "litebird_year.h5") as file:
        theta, phi, theirs, daily = (
            file[n][:] for n in ("theta", "phi", "dipole", "daily_velocity")
        )
    times, days = np.arange(len(theta)) / len(theta), np.linspace(0, 1, len(daily))
    velocity = np.array([np.interp(times, days, column) for column in daily.T])
    directions = healpy.ang2vec(theta.astype(float), phi.astype(float)).T
    assert np.abs(1e6 * dipole(directions, velocity, "E", "total") - theirs).max() < 2e-3


def test_toasts_velocity_is_read(shared):
    path = next((shared / "peer-data" / "toast_satellite").rglob("*.h5"))
    with h5py.File(path) as file:
        times, velocity = file["shared/times"][:], file["shared/velocity"][:]
    assert np.abs(source_of(path).header.velocity.at(times).T - velocity).max() < 1e-4
