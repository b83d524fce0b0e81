"""Fitted errors of the instrument, against those that were put in."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from audit.rasters import NSIDE, make_map, only, rasters, share, sky_at
from launching import in_process, on_ranks

import mpmap
from mpmap.model.sky_derivatives import SkyDerivatives
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pointing import quaternions
from mpmap.pointing.axes import position_angles, south_and_east
from mpmap.pointing.representations import Boresight, QuaternionPointing

pytestmark = pytest.mark.filterwarnings("ignore::mpmap.MapWarning", "error::RuntimeWarning")
STEPS = np.array([2.0, -1.0, 0.5, -1.5, 1.0, -1.0])  # with a mean of 0
SMALL = {"samples": 2000, "brightness": 5.0}


def values(result, parameter, index=0):
    rows = [r for r in result.fitted if (r.parameter, r.index) == (parameter, index)]
    return np.array([r.value for r in rows]), np.array([r.error for r in rows])


def distance(one, other):
    """The rms difference of two maps, in units of the white noise."""
    _, here, there = np.intersect1d(one.pixels, other.pixels, return_indices=True)
    left = one.maps[:, here] - other.maps[:, there]
    left[0] -= np.median(left[0])
    return np.sqrt(np.median(left**2 / other.covariance[[0, 3, 5]][:, there]) / 0.455)


def test_gains_angles_and_efficiencies_are_fitted_together():
    true = {"gain": 1 + 0.05 * STEPS, "angle": 0.05 * STEPS[::-1], "efficiency": 1 - 0.1 * STEPS}
    result = make_map(rasters(**SMALL, **true), fit=list(true))
    for name, wanted in true.items():
        found, errors = values(result, name)
        assert np.abs((found - wanted) / errors).max() < 4 and errors.max() < 0.01
    assert distance(result, make_map(rasters(**SMALL))) < 0.5 and not result.audit


def test_a_lag_is_fitted_for_each_observation():
    lags = only(1, 0.04)
    result = make_map(rasters(**SMALL, lag=lags), fit=["lag"], fit_every="Observation")
    assert np.abs(values(result, "lag")[0] - lags.ravel()).max() < 0.003
    assert [r.observation for r in result.fitted[::6]] == ["scan0", "scan1", "scan2"]


@pytest.mark.slow
def test_pointing_and_beams_are_fitted():
    true = {"x": 1e-3 * STEPS, "y": -1e-3 * STEPS[::-1], "width": 2e-5 * STEPS}
    result = make_map(rasters(brightness=20.0, **true), fit=["beam"])
    for found, name in [(("pointing", 0), "x"), (("pointing", 1), "y"), (("beam", 0), "width")]:
        assert np.abs(values(result, *found)[0] - true[name]).max() < 0.15 * true[name].max()
    assert np.abs(values(result, "beam", 1)[0]).max() < 0.3 * true["width"].max()


def test_a_gain_may_change_within_a_chunk():
    data = rasters(**SMALL)
    late = np.arange(2000) >= 1000
    data[0] = replace(data[0], signal=data[0].signal * np.where(late, 1.1, 1.0))
    result = make_map(data, fit=["gain"], fit_every=50)
    rows = [r for r in result.fitted if r.detector == "d0"]
    assert [(r.start, r.stop) for r in rows[:3]] == [(0, 50), (50, 100), (1000, 1050)]
    assert rows[1].value / rows[0].value == pytest.approx(1.1, abs=0.01)


@pytest.mark.parametrize("paired", [False, True])
def test_a_given_map_is_taken_out_by_each_detectors_share(paired):
    def dust(theta, phi):
        return 30 * sky_at(theta, phi, seed=5)[0]

    pixels = hp.query_disc(512, hp.ang2vec(np.pi / 2, 1.0), 0.2, nest=True)
    given = np.zeros(12 * 512**2, np.float32)
    given[pixels] = dust(*np.array(hp.pix2ang(512, pixels, nest=True))[:, None])[0]
    shares, keys = 0.02 * STEPS[:, None], SMALL | {"hwp": False}
    data = rasters(**keys, extra=lambda n, k: shares * dust(k["theta"], k["phi"]))
    result = make_map(data, fit_maps={"dust": given}, pair_difference=paired)
    assert np.abs(values(result, "dust")[0] - shares[:, 0]).max() < 1e-3
    good, bad = (make_map(one, pair_difference=paired) for one in (rasters(**keys), data))
    assert np.std((result.maps - good.maps)[-2:]) < 0.1 * np.std((bad.maps - good.maps)[-2:])


@pytest.mark.slow
def test_fitting_what_is_right_does_no_harm():
    """Flat pixels would differ whenever a sample moves across an edge, so these have slopes."""
    data = rasters(samples=2000, brightness=2.0)
    result = make_map(data, fit=["gain", "angle", "efficiency", "lag", "beam"], subpixel="linear")
    assert distance(result, make_map(data, subpixel="linear")) < 0.5


def test_values_that_a_faint_sky_cannot_tell_stay_nominal():
    result = make_map(rasters(samples=2000, brightness=0.0), fit=["gain", "angle"])
    assert {(r.value, r.error) for r in result.fitted} == {(1, np.inf), (0, np.inf)}
    assert sum("cannot be fitted" in text for text in result.warnings) == 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fit": ["gian"]}, "did you mean 'gain'"),
        ({"fit": ["gain"], "fit_every": "obsrvation"}, "did you mean 'observation'"),
        ({"fit": ["gain"], "fit_every": -1}, "seconds above 0"),
        ({"fit": ["gain"], "fit_every": 0.06}, "the limit is 1,000"),
        ({"fit_every": 10}, "needs fit or fit_maps"),
        ({"fit": ["gain"], "gains": "fit"}, "not both"),
        ({"fit_maps": "dust.fits"}, "NAME=FILE"),
        ({"fit_maps": {"gain": np.ones(12)}}, "cannot name a map 'gain'"),
        ({"fit_maps": {"dust": np.ones(13)}}, "fit_maps 'dust' must be a full-sky"),
        ({"fit_maps": {"dust": np.zeros(12)}}, "no value other than 0"),
        ({"fit_maps": "dust=absent.fits"}, "absent.fits"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(mpmap.InputError, match=cause):
        make_map(rasters(scans=1, samples=2000), **options)


@pytest.mark.parametrize(("name", "cause"), [("lag", "needs directions"), ("angle", "angles")])
def test_data_that_lack_what_a_fit_needs_are_refused(name, cause):
    one = mpmap.Observation(signal=np.arange(99.0), pixels=np.arange(99), sample_rate=1.0)
    with pytest.raises(mpmap.InputError, match=cause):
        make_map([one], fit=[name])


@pytest.mark.slow
def test_the_command_writes_the_fitted_values(tmp_path):
    for one in rasters(**SMALL, gain=1 + 0.05 * STEPS):
        mpmap.write_observation(tmp_path / f"{one.name}.h5", one)
    flags = "--nside", NSIDE, "--out", tmp_path / "maps", "--fit", "Gain", "--fit-every", "1e4"
    done = in_process("map", *tmp_path.glob("*.h5"), *flags)
    assert done.returncode == 0 and "held at 1" in done.stderr
    rows = (tmp_path / "maps" / "fitted.csv").read_text().splitlines()[3:]
    assert [float(row.split(",")[6]) for row in rows] == pytest.approx(1 + 0.05 * STEPS, abs=0.005)


def test_derivatives_of_a_wave_are_those_of_calculus():
    grid, k = Healpix(512), np.array([0.0, 40.0, 70.0])
    pixels = np.sort(hp.query_disc(512, [1.0, 0.0, 0.0], 0.05, nest=True))
    places = grid.centres(pixels)
    points = pixels, np.sin(k @ places + 1), np.ones(len(pixels))
    beside = lambda _, theta, phi: grid.pixels_at(theta, phi)  # noqa: E731
    fine = SkyDerivatives(grid, points, lambda rows: places[:, rows], beside, 4)
    rows = np.flatnonzero(places[0] > np.cos(0.004))
    at = places[:, rows] + [[0.0], [4e-4], [-3e-4]]
    south, east = south_and_east(at)
    x, y = 0.6 * south + 0.8 * east, 0.6 * east - 0.8 * south
    a, b, c, s = k @ x, k @ y, np.cos(k @ at + 1), np.sin(k @ at + 1)
    found = fine.along(rows, at, x)
    np.testing.assert_allclose(found[:2], [a * c, b * c], atol=0.1)
    np.testing.assert_allclose(found[2:], [-a * a * s, -a * b * s, -b * b * s], atol=30)


def test_an_attitude_gives_the_whole_turn_of_its_position_angle():
    theta, phi, psi = np.random.default_rng(0).uniform([[0.1], [0], [-3]], 3, (3, 50))
    attitude = Boresight(quaternions.from_angles(theta, phi, psi - 0.1), None, "C")
    pointing = QuaternionPointing(attitude, quaternions.from_angles(0.0, 0.0, 0.1))
    np.testing.assert_allclose(position_angles(pointing, None, pointing.directions(None)), psi)


def same_values(comm):
    data = rasters(**SMALL, gain=1 + 0.05 * STEPS, x=1e-3 * STEPS)
    options = {"fit": ["gain", "pointing"]}
    alone, shared = (
        make_map(data, **options),
        make_map(share(data, comm.rank), comm=comm, **options),
    )
    for one, other in zip(alone.fitted, shared.fitted, strict=True):
        assert one[:6] == other[:6] and abs(one.value - other.value) < 0.05 * one.error
        assert other.error == pytest.approx(one.error, rel=0.05)


@pytest.mark.slow
def test_the_values_do_not_depend_on_the_ranks():
    on_ranks(same_values, 3)
