"""The transfer function, against responses that are known."""

import itertools
import json
import warnings
from dataclasses import replace

import healpy
import numpy as np
import pytest
from launching import on_ranks, slow
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import j0

import mpmap
from mpmap.io.runs.transfer_file import read_transfer
from mpmap.pipeline.transfer import measure_transfer
from mpmap.pixels.healpix.grid import Healpix
from mpmap.sim.config import configure
from mpmap.sim.simulation import Simulation

SMALL = {
    "scan": {"passes": 2, "duration": 400, "sample_rate": 10, "throw": 10, "speed": 1},
    "focal_plane": {"detectors": 2, "hwp_rate": 0.9},
    "sky": {"nside": 64, "smooth": True, "fwhm": 0},
    "noise": {"f_knee": 0.3, "alpha": 2},
    "flags": {"glitches": 0.02},
}


def observations(table, **parts):
    simulation = Simulation(configure(None, table))
    return [simulation.observation(i, **parts) for i in range(simulation.count)]


def sprinkled(centres, radius, count, shift=0.0):
    """Samples at random within `radius` degrees of each (longitude, latitude)."""
    random, scans = np.random.default_rng(0), []
    for centre in centres:
        height = random.uniform(np.cos(np.radians(radius)), 1, count)
        around = healpy.ang2vec(np.arccos(height), random.uniform(0, 2 * np.pi, count))
        turn = healpy.Rotator(rot=[centre[0], centre[1] - 90], inv=True)
        theta, phi = healpy.vec2ang(around @ turn.mat.T)
        angles = {"theta": theta, "phi": phi, "psi": random.uniform(0, np.pi, count)}
        noise = mpmap.OneOverF(1.0)
        scans.append(mpmap.Observation(signal=0 * phi, sample_rate=1.0, noise=noise, **angles))
    return scans


@pytest.mark.parametrize(
    ("centres", "radius", "nside", "options"),
    [
        ([(0, 0)], 180, 8, {}),
        ([(94, 22)], 0.25, 4096, {"nest": False}),
        ([(10, 90)], 4, 256, {"polconv": "IAU"}),
        ([(0, -30), (200, 60)], 0.2, 4096, {"stokes": "I"}),
    ],
)
def test_binning_dense_samples_keeps_the_whole_sky(centres, radius, nside, options):
    data = sprinkled(centres, radius, (300_000 if radius == 180 else 100_000) // len(centres))
    found = mpmap.make_map(data, nside, method="bin", transfer=True, **options).transfer
    assert list(found.amplitude) == (["I"] if "stokes" in options else ["I", "P"])
    assert found.edges[0] < 300 / radius + 2 and found.edges[-1] > 2 * nside
    for name, amplitude in found.amplitude.items():
        # The pixel window, which the response must not hold, is 0.85 in the last band.
        assert_allclose(amplitude, 1, atol=0.015)
        assert_allclose(found.power[name], 1, atol=0.03)


def test_a_car_map_has_one_too():
    found = mpmap.make_map(sprinkled([(30, -60)], 1, 100_000), car=4, method="bin", transfer=True)
    assert found.transfer.edges[-1] > 1700
    assert_allclose(list(found.transfer.amplitude.values()), 1, atol=0.015)


@pytest.mark.parametrize(("radius", "nside", "shift"), [(0.5, 4096, 0.02), (40, 64, 1.2)])
def test_a_pointing_error_gives_a_bessel_function(radius, nside, shift):
    (scan,) = sprinkled([(50, 0)], radius, 200_000)
    moved = replace(scan, theta=scan.theta + np.radians(shift))
    true, wrong = (mpmap.MapMaker([one], nside, method="bin")._mapper for one in (scan, moved))
    found = measure_transfer(
        true.streams,
        Healpix(nside),
        wrong.solve().result,
        lambda _, signals: wrong.solve(signals).result,
        2,
        true.context,
    )
    bands = [np.arange(*ends) + 0.5 for ends in itertools.pairwise(found.edges)]
    expected = [np.average(j0(ell * np.radians(shift)), weights=1 / ell) for ell in bands]
    assert expected[0] > 0.98 and expected[-1] < 0.2
    for name in "IP":
        assert_allclose(found.amplitude[name], expected, atol=0.04)
        assert (abs(found.amplitude[name] - expected) < 4 * found.error[name]).all()
        assert_allclose(found.power[name], 1, atol=0.1)


@pytest.mark.parametrize("pair_difference", [False, True])
def test_the_blur_of_downsampling_is_seen(pair_difference):
    # A mean of 23 samples spans up to two pixels. The plate is slow, or Q and U would vanish.
    scan = {"kind": "fence", "duration": 2500, "sample_rate": 20, "side": 10, "speed": 1.5}
    plane = {"detectors": 2, "hwp_rate": 0.03}
    data = observations(
        SMALL | {"scan": SMALL["scan"] | scan, "flags": {}, "focal_plane": plane}, sky=False
    )
    options = {"method": "bin", "transfer": True, "pair_difference": pair_difference}
    sharp, blurred = (
        mpmap.make_map(data, 64, downsample=factor, **options).transfer.amplitude["P"]
        for factor in (1, 23)
    )
    assert sharp[-1] > 0.97 and blurred[0] > 0.95 and blurred[-1] < 0.92


def test_the_map_is_unchanged_and_further_signals_cost_no_test_sky():
    data = observations(SMALL)
    maker = mpmap.MapMaker(data, 64, transfer=True, split="halves")
    plain = mpmap.make_map(data, 64, split="halves")
    assert_array_equal(maker.solve().maps, plain.maps)
    assert plain.transfer is None and maker.solve([one.signal for one in data]).transfer is None


def test_pixel_numbers_draw_a_warning_and_no_pixel_window():
    (scan,) = sprinkled([(0, 0)], 20, 20_000)
    pixels = healpy.ang2pix(32, scan.theta, scan.phi, nest=True)
    with pytest.warns(mpmap.MapWarning, match="only the map's pixel numbers"):
        data = [replace(scan, theta=None, phi=None, pixels=pixels)]
        found = mpmap.make_map(data, 32, method="bin", transfer=True).transfer
    assert_allclose(found.amplitude["I"], 1, atol=1e-6)


def test_a_tiny_map_is_made_without_one():
    with pytest.warns(mpmap.MapWarning, match="too few pixels"):
        result = mpmap.make_map(sprinkled([(0, 0)], 0.1, 100), 4, method="bin", transfer=True)
    assert result.transfer is None and len(result.pixels)


def test_a_test_sky_that_does_not_converge_is_reported():
    with warnings.catch_warnings(action="ignore"):
        result = mpmap.make_map(observations(SMALL), 64, transfer=True, max_iterations=1)
    assert not result.transfer.converged
    assert any("test sky's map has not converged" in text for text in result.warnings)


def same_on_any_ranks(comm):
    for data, nside, method in [
        (observations(SMALL), 64, "destripe"),
        (sprinkled([(0, -30), (200, 60)], 0.3, 5000), 1024, "bin"),
    ]:
        options = {"method": method, "transfer": True, "tol": 1e-10}
        alone = mpmap.make_map(data, nside, **options).transfer
        shared = mpmap.make_map(data[comm.rank :: comm.size], nside, comm=comm, **options).transfer
        assert_array_equal(shared.edges, alone.edges)
        for name in "IP":
            assert_allclose(shared.amplitude[name], alone.amplitude[name], atol=1e-6)


@pytest.mark.parametrize("ranks", [3, slow(2)])
def test_ranks(ranks):
    on_ranks(same_on_any_ranks, ranks)


def test_the_file_is_written_read_and_replaced(tmp_path):
    data = observations(SMALL)
    found = mpmap.make_map(data, 64, transfer=True, out=tmp_path).transfer
    read = read_transfer(tmp_path)
    assert_array_equal(read.edges, found.edges)
    assert_array_equal(read.power["P"], found.power["P"])
    content = json.loads((tmp_path / "transfer.json").read_text())
    for change, cause in [
        ({"version": 3}, "its version is 3"),
        ({"version": 2, "mixing": [1.0]}, "its mixing needs"),
        ({"edges": content["edges"][::-1]}, "rising edges"),
        ({"power": {"I": [1.0]}}, "missing or malformed"),
        ({"error": {"I": [], "P": []}}, "for each band"),
    ]:
        (tmp_path / "other.json").write_text(json.dumps(content | change))
        with pytest.raises(mpmap.InputError, match=rf"other\.json.*{cause}"):
            read_transfer(tmp_path / "other.json")
    mpmap.make_map(data, 64, out=tmp_path, overwrite=True)
    assert not (tmp_path / "transfer.json").exists()
