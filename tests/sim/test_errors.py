"""Each injected error is what its true value says, in the conventions of the manual."""

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from launching import in_process
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

import mpmap
from mpmap.sim.config import configure, merge
from mpmap.sim.simulation import Simulation
from mpmap.sim.smooth import smooth_sky

BASE = {
    "scan": {"kind": "fence", "passes": 2, "duration": 100, "sample_rate": 20, "side": 10},
    "focal_plane": {"detectors": 4, "hwp_rate": 0.2},
    "sky": {"nside": 32, "smooth": True, "fwhm": 200},
    "noise": {"add": False},
}
EACH = ("detector", "observation", "common")


def simulation(**tables):
    return Simulation(configure(None, merge(BASE, tables)))


def axes(observation, row):
    """The detector's x, y and z axes on the sky, each (N, 3)."""
    attitude = Rotation.from_quat(observation.boresight.copy())
    return (
        (attitude * Rotation.from_quat(observation.focal_plane[row])).as_matrix().transpose(2, 0, 1)
    )


def seen(made, x, z, angle, efficiency=1.0):
    """The sky towards z, by a detector whose polarisation is `angle` on from x."""
    east = np.cross([0, 0, 1], z)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    south = np.cross(east, z)
    chi = np.arctan2((x * east).sum(axis=1), (x * south).sum(axis=1)) + angle
    i, q, u = smooth_sky(made.config.sky, 0, 0).at(z.T)
    return i + efficiency * (q * np.cos(2 * chi) + u * np.sin(2 * chi))


def test_gain_angle_efficiency_and_pointing_follow_their_conventions():
    sizes = {"angle": 5, "efficiency": 0.2, "pointing": 0.1}
    tables = {f"{name}_errors": dict.fromkeys(EACH, size) for name, size in sizes.items()}
    made = simulation(gain_errors={"detector": 0.1}, **tables)
    data = made.observation(1)
    for row, true in enumerate(made.errors(1)):
        x, y, z = axes(data, row)
        moved = z + true.pointing[0] * x + true.pointing[1] * y
        moved /= np.linalg.norm(moved, axis=1, keepdims=True)
        wanted = true.gain * seen(made, x, moved, 2 * data.hwp_angle + true.angle, true.efficiency)
        assert np.abs(data.signal[row] - wanted).max() < 1e-5 * wanted.std()
        assert (
            np.abs(data.signal[row] - seen(made, x, z, 2 * data.hwp_angle)).max()
            > 0.05 * wanted.std()
        )


@pytest.mark.parametrize("kind", ["fence", "sabre", "satellite"])
def test_a_lag_makes_everything_late(kind):
    tables = {"scan": {"kind": kind}, "hwp_signal": {"amplitudes": [0, 1e-5], "drift": 0.1}}
    tables |= {"scan_signal": {"rms": 1e-5}, "dipole": {"kind": "total"}}
    late = simulation(lag_errors={"detector": 0.1}, **tables)
    time, prompt = np.arange(late.samples) / 20, simulation(**tables).observation(1).signal
    for signal, nominal, true in zip(late.observation(1).signal, prompt, late.errors(1)):
        wanted = CubicSpline(time, nominal)(time - true.lag)
        assert np.abs(signal - wanted)[20:-20].max() < 1e-3 * np.abs(signal - nominal).max()


def test_a_wider_beam_is_that_of_a_wider_simulation():
    tables = {"foreground": {"rms": 1e-4, "lmax": 40}}
    made = simulation(beam_errors={"detector": 0.1}, **tables)
    (true,) = made.errors(0, [2])
    wide = simulation(sky={"fwhm": 200 * true.beam}, **tables).observation(0, [2]).signal
    assert abs(true.beam - 1) > 0.01
    assert np.abs(made.observation(0).signal[2] - wide).max() < 1e-7 * wide.std()


def test_bandpass_errors_scale_the_foreground_that_the_sky_holds():
    tables = {"foreground": {"rms": 1e-4}, "sky": {"smooth": False, "fwhm": 0}}
    made = simulation(bandpass_errors={"detector": 0.1}, **tables)
    data, plain = made.observation(0), simulation(**tables)
    for row, true in enumerate(made.errors(0)):
        pixels = healpy.vec2pix(32, *axes(data, row)[2].T, nest=True)
        excess = data.signal[row] - plain.observation(0, [row]).signal
        assert np.abs(excess - true.bandpass * made.foreground(pixels)).max() < 1e-11
    result = mpmap.make_map(plain.observation(0), 32, method="bin", clean=False)
    assert np.abs(result.maps - plain.sky(result.pixels)).max() < 1e-11
    assert made.foreground(np.arange(12 * 32**2)).std() == pytest.approx(1e-4, rel=0.3)


@pytest.mark.parametrize("part", EACH)
def test_each_part_of_an_error_is_shared_as_its_name_says(part):
    scan, plane = {"passes": 40}, {"detectors": 40}
    made = simulation(scan=scan, focal_plane=plane, angle_errors={part: 2})
    angles = np.degrees([[one.angle for one in made.errors(index)] for index in range(40)])
    assert angles.std() == pytest.approx(2, rel=0.3)
    assert (np.ptp(angles, axis=0).any(), np.ptp(angles, axis=1).any()) == (
        part != "detector",
        part != "common",
    )
    assert made.errors(3, [7]) == made.errors(3)[7:8] != made.errors(3, [7], realisation=1)


@pytest.mark.parametrize("scan", [{"kind": "satellite", "year": 200}, {"kind": "sabre"}])
def test_the_dipole_comes_with_the_velocity_that_takes_it_out(scan):
    data = simulation(scan=scan, sky={"kind": "none"}, dipole={"kind": "total"}).observation(1)
    assert np.linalg.norm(data.velocity, axis=1) == pytest.approx(30, rel=0.02)
    assert np.abs(data.signal).max() > 1e-4
    assert (
        np.abs(mpmap.make_map(data, 8, method="bin", clean=False, dipole="total").maps).max()
        < 1e-10
    )
    assert simulation(scan=scan).observation(1).velocity is None


def test_a_satellite_moves_at_right_angles_to_its_axis_of_precession():
    scan = {"kind": "satellite", "year": 200, "spin_angle": 0, "precession_angle": 0}
    made = simulation(scan=scan, focal_plane={"detectors": 1}, dipole={"kind": "orbital"})
    data = made.observation(0)
    assert np.allclose(np.cross(axes(data, 0)[2], data.velocity), [0, 0, 29.78])


def test_a_source_moves_and_is_seen_only_by_the_named_observations():
    source = {"peak": 2.0, "speed": 1000, "observations": [1]}
    made = simulation(sky={"kind": "none"}, source=source)
    data = made.observation(1)
    place = SkyCoord(*made.source(data.start_time + np.arange(made.samples) / 20), unit="deg")
    assert place.ra.deg[0] == pytest.approx(60 + 1000 * 100 / 86400) and place.dec.deg[0] == -45
    looks = SkyCoord(*healpy.vec2ang(axes(data, 0)[2], lonlat=True), unit="deg")
    assert np.allclose(data.signal[0], 2 * 0.5 ** (looks.separation(place).arcmin / 100) ** 2)
    assert data.signal.max() > 1 and not made.observation(0).signal.any()


@pytest.mark.parametrize("drift", [0, 0.1])
def test_the_plates_signal_has_its_harmonics_and_its_drift(drift):
    plate = {"amplitudes": [0, 3, 0, 1], "drift": drift, "drift_time": 30}
    made = simulation(scan={"duration": 2000}, sky={"kind": "none"}, hwp_signal=plate)
    turns = made.observation(0).signal.reshape(-1, 100)
    sizes = np.abs(np.fft.rfft(turns))[:, 1:5] / 50
    # The mean of a drift over 27 independent stretches scatters by a fifth of its rms.
    assert sizes.mean(axis=0) == pytest.approx([0, 3, 0, 1], abs=1e-9 + 3 * 3 * drift / 5)
    assert sizes[:, 1].std() == pytest.approx(3 * drift, rel=0.2, abs=1e-9)


def test_the_scans_signal_repeats_with_the_sweep():
    tables = {"sky": {"kind": "none"}, "scan": {"speed": 5 * 2 * np.pi / 20}}  # a period of 20 s
    alike = simulation(scan_signal={"rms": 1, "harmonics": 30}, **tables).observation(0).signal
    assert np.allclose(alike[:, 400:], alike[0, :-400]) and alike.std() == pytest.approx(1, abs=0.3)
    own = simulation(scan_signal={"rms": 1, "harmonics": 30, "scatter": 0.1}, **tables)
    assert (own.observation(0).signal - alike).std() == pytest.approx(0.1, rel=0.3)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"bandpass_errors": {"detector": 0.1}}, "need foreground.rms"),
        ({"beam_errors": {"detector": 0.1}, "sky": {"smooth": False}}, "need sky.smooth"),
        ({"source": {"peak": 1}, "sky": {"fwhm": 0}}, "need a beam"),
        ({"source": {"peak": 1, "observations": [2]}}, "the last is 1"),
        ({"hwp_signal": {"drift": 0.1}}, "needs hwp_signal.amplitudes"),
        ({"hwp_signal": {"amplitudes": [1]}, "focal_plane": {"hwp_rate": 0}}, "plate that turns"),
    ],
)
def test_a_setting_that_would_be_ignored_is_refused(tables, words):
    with pytest.raises(mpmap.InputError, match=words):
        simulation(**tables)


def test_a_monte_carlo_refuses_what_it_would_not_add(tmp_path):
    options = [
        "--preset",
        "array",
        "--nside",
        "8",
        "--realisations",
        "1",
        "--set",
        "lag_errors.common=0.01",
    ]
    done = in_process("montecarlo", *options, "--out", tmp_path / "out")
    assert done.returncode == 2 and "cannot add lag_errors" in done.stderr
