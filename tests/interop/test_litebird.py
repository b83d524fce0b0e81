"""Observations that litebird_sim simulates, distributes, saves and bins itself."""

from pathlib import Path

import litebird_sim as lbs
import numpy as np
import pytest
from astropy.time import Time
from astropy.utils import iers
from launching import on_ranks
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from reading import aux_contents

import mpmap

iers.conf.auto_download = False


def simulated(folder, start=0.0, **blocks):
    simulation = lbs.Simulation(
        imo=lbs.Imo(flatfile_location=lbs.PTEP_IMO_LOCATION),
        base_path=folder,
        start_time=start,
        duration_s=3600.0,
        random_seed=1,
    )
    simulation.set_instrument(lbs.InstrumentInfo(name="a", spin_boresight_angle_rad=0.9))
    scanning = lbs.SpinningScanningStrategy(0.8, precession_rate_hz=1e-4, spin_rate_hz=2e-3)
    simulation.set_scanning_strategy(scanning, delta_time_s=10.0)
    simulation.set_hwp(lbs.IdealHWP(ang_speed_radpsec=4.817, start_angle_rad=0.3))
    noise = {"net_ukrts": 50.0, "fknee_mhz": 50.0, "alpha": 1.5, "sampling_rate_hz": 5.0}
    detectors = [lbs.DetectorInfo(name=f"d{k}", pol_angle_rad=0.6 * k, **noise) for k in range(3)]
    simulation.create_observations(detectors, **blocks)
    simulation.prepare_pointings()
    for one in simulation.observations:
        for row, number in enumerate(one.det_idx):
            drawn = np.random.default_rng([number, one.n_samples]).normal(size=(2, one.n_samples))
            one.tod[row] = 1e-4 * drawn[0] + 1e-5 * np.cumsum(drawn[1])
    return simulation


def held_and_stored(world, folder):
    layouts = [{"num_of_obs_per_detector": 3}]
    layouts += [{"n_blocks_det": world.size, "split_list_over_processes": False}]
    layouts += [{"n_blocks_time": world.size, "split_list_over_processes": False}]
    starts = [0.0, Time(2462502.5, format="jd", scale="tai"), Time(1.6e9, format="gps")]
    for number, (start, blocks) in enumerate(zip(starts, layouts)):
        simulation = simulated(Path(folder, str(number)), start, **blocks)
        for one in simulation.observations:
            one.local_flags = (np.arange(one.n_samples) // 40 % 9 == one.det_idx[:, None]) * 1
        simulation.write_observations()
        world.Barrier()
        choice = {"hwp_start": "first-piece" if number else "file"}
        stored = mpmap.read(Path(folder, str(number), "tod"), **choice)
        wanted = mpmap.make_map(stored, 8, tol=1e-10)
        found = mpmap.make_map(mpmap.from_litebird(simulation.observations), 8, tol=1e-10)
        assert_array_equal(found.hits, wanted.hits)
        assert 0.85 * 54000 < found.hits.sum() < 0.9 * 54000
        assert_allclose(found.maps, wanted.maps, atol=1e-5 * wanted.maps.std())


def test_memory_gives_the_map_of_files(tmp_path):
    held_and_stored(MPI.COMM_WORLD, str(tmp_path))


def test_so_it_does_on_three_ranks(tmp_path):
    on_ranks(held_and_stored, 3, tmp_path)


@pytest.mark.parametrize("precomputed", [False, True])
def test_the_binned_map_is_litebird_sims(tmp_path, precomputed):
    simulation = simulated(tmp_path)
    (one,) = simulation.observations
    if precomputed:
        one.precompute_pointings()
    data = mpmap.from_litebird(one)
    result = mpmap.make_map(data, 8, method="bin", coord="G", nest=False)
    theirs = lbs.make_binned_map(8, [one]).binned_map
    theirs = np.asarray(getattr(theirs, "values", theirs))
    assert_allclose(result.maps, theirs[:, result.pixels], atol=1e-4 * result.maps.std())
    assert np.shares_memory(next(data.open(one, "").read([1], [(5, 99)])).signal, one.tod)
    with pytest.raises(mpmap.InputError, match="no time-ordered data 'tdo'; did you mean 'tod'"):
        mpmap.make_map(mpmap.from_litebird(one, signal_field="tdo"), 8)


def test_aux_is_any_attribute(tmp_path):
    (one,) = simulated(tmp_path).observations
    one.heat = np.arange(one.n_samples)
    data = mpmap.from_litebird(one, aux=["heat", "tod"])
    found = aux_contents(data.open(one, "scan"))
    assert_array_equal([found["heat"], found["tod"]], [[one.heat] * 3, one.tod])
    for name, message in [("haet", "is missing; did you mean 'heat'"), ("det_idx", "has shape")]:
        with pytest.raises(mpmap.InputError, match=f"observation 0: aux field '{name}' {message}"):
            mpmap.make_map(mpmap.from_litebird(one, aux=[name]), 4)


def test_channels_are_bands(tmp_path):
    simulation = simulated(tmp_path)
    simulation.observations[0].channel = np.array(["L1-040", "L1-060", "L1-040"])
    picked = mpmap.from_litebird(simulation.observations).streams(
        detectors="band=L1-040&net_ukrts=50"
    )
    assert [stream.detector for stream in picked] == ["d0", "d2"]


def test_its_dipole_is_subtracted(tmp_path):
    simulation = simulated(tmp_path, Time("2025-03-01"))
    (one,) = simulation.observations
    one.tod[:], one.bandcenter_ghz = 0, np.full(3, 100.0)
    simulation.add_dipole(dipole_type=lbs.DipoleType.TOTAL_EXACT)
    options = {"method": "bin", "clean": False, "stokes": "I", "dipole": "total"}
    # What is left is that of the satellite's motion about the Lagrange point, 0.1 km/s at most.
    assert np.abs(mpmap.make_map(mpmap.from_litebird(one), 8, **options).maps).max() < 1e-6
    motion = simulation.pos_and_vel
    total = motion.compute_velocities(one.start_time, 1 / one.sampling_rate_hz, one.n_samples)
    one.velocity = total - motion.orbit.solar_velocity_ecl_xyz_km_s
    assert np.abs(mpmap.make_map(mpmap.from_litebird(one), 8, **options).maps).max() < 3e-9
