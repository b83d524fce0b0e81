"""Fill values, glitches, bursts and steps go; the sky and the noise stay."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from cleaning.field import CENTRE, NSIDE, RATE, SKY, Cleaned, N, map_error, scans, source
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal as filters
from scipy.spatial.transform import Rotation

import mpmap
from mpmap.sim.config import configure
from mpmap.sim.simulation import Simulation
from mpmap.tod.cuts import pieces

pytestmark = pytest.mark.filterwarnings("ignore::mpmap.errors.MapWarning")
GOOD = scans()
SIGNS, TIMES, ROWS = st.sampled_from([-1, 1]), st.integers(200, N - 200), st.integers(0, 3)
few = settings(max_examples=12)


def copies():
    return [replace(scan, signal=scan.signal.copy()) for scan in GOOD]


def decades(low, high):
    return st.floats(low, high).map(lambda power: 10**power)


@few
@given(
    st.sampled_from([hp.UNSEEN, -999.0, 32767.0, 1e38, -1e300, 0.0]),
    st.sampled_from([0.002, 0.05, 0.4]),
    st.booleans(),
)
def test_fill_values_of_any_size_go_and_nothing_else(value, share, scattered):
    data = copies()
    missing = np.random.default_rng(1).random(N) < share if scattered else np.arange(N) < share * N
    data[1].signal[2, missing] = value
    found = Cleaned(data)
    assert np.array_equal(np.isnan(found.signals["scan1", "2"]), missing)
    assert found.warnings == [f"cleaning took out {missing.sum():,} fill values"]


def test_a_reading_that_is_held_goes():
    data = copies()
    data[0].signal[0, 500:540] = data[0].signal[0, 500]
    assert np.isnan(Cleaned(data).signals["scan0", "0"]).nonzero()[0].tolist() == [*range(500, 540)]


@few
@given(decades(1.6, 6), SIGNS, decades(-1, 1.3), st.integers(1, N - 1), st.booleans())
def test_a_glitch_goes_with_its_tail(height, sign, decay, time, everywhere):
    data, tail = copies(), np.exp(-np.arange(N - time) / decay)
    data[0].signal[slice(None) if everywhere else 1, time:] += sign * height * tail
    found = Cleaned(data)
    assert found.left(GOOD) < 6 and "step" not in found.about["causes"]
    assert 0 < found.share_cut < (20 + 30 * decay) * (4 if everywhere else 1) / (8 * N)


def test_a_slow_tail_is_no_step():
    data = copies()
    for row, time in enumerate([1500, 4100, 7300, 9800]):
        data[0].signal[row, time:] += 30 * np.exp(-np.arange(N - time) / 30)
    assert list(Cleaned(data).about["causes"]) == ["glitch"]


def test_glitches_in_one_sample_of_a_hundred_go():
    data, random = copies(), np.random.default_rng(2)
    for scan in data:
        scan.signal[:] += 60 * (random.random((4, N)) < 0.01)
    found = Cleaned(data)
    missed = [found.signals["scan0", str(row)] - GOOD[0].signal[row] > 30 for row in range(4)]
    assert np.mean(missed) < 2e-4 and found.share_cut < 0.08


BURSTS = {
    "noise": lambda n: 30 * np.random.default_rng(3).normal(size=(4, n)),
    "plateau": lambda n: np.full(n, 80.0),
    "bump": lambda n: 500 * np.hanning(n),
    "tone": lambda n: 100 * np.sin(1.3 * np.arange(n)),
}


@pytest.mark.parametrize("length", [24, 200])
@pytest.mark.parametrize("kind", BURSTS)
def test_a_burst_in_all_detectors_goes(kind, length):
    data = copies()
    data[1].signal[:, 7100 : 7100 + length] += BURSTS[kind](length)
    found = Cleaned(data)
    assert found.left(GOOD) < 5 and found.share_cut < 1.5 * length / N


@few
@given(
    st.lists(st.tuples(decades(1.7, 5), SIGNS, ROWS), min_size=1, max_size=4),
    TIMES,
    st.sampled_from([0, 1, 8, 120]),
)
def test_steps_are_taken_out_whether_or_not_they_are_flagged(steps, first, flagged):
    data, flags = copies(), np.zeros((4, N), bool)
    for number, (size, sign, row) in enumerate(steps):
        time = 200 + (first + 2900 * number) % (N - 400)
        data[0].signal[row, time:] += sign * size
        flags[row, time - flagged : time + flagged] = True
    found = Cleaned([replace(data[0], flags=flags), data[1]])
    assert found.about["causes"]["step"]["events"] == len(steps)
    # The sky differs by 3 between the two sides of a gap.
    assert found.left(GOOD) < 10 and found.share_cut < flags.mean() / 2 + 1e-3


def test_steps_in_long_gaps_of_many_streams_are_not_taken_for_sky():
    data, random = copies(), np.random.default_rng(6)
    flags = np.zeros((2, 4, N), bool)
    for number, row in np.ndindex(2, 4):
        time = random.integers(500, N - 500)
        data[number].signal[row, time:] += 10 ** random.uniform(2, 4)
        flags[number, row, time - 100 : time + 100] = True
    found = Cleaned([replace(scan, flags=own) for scan, own in zip(data, flags)])
    assert found.about["causes"]["step"]["events"] == 8 and found.left(GOOD) < 10


def test_a_step_where_pieces_overlap_is_taken_out_once(monkeypatch):
    monkeypatch.setattr(pieces, "LENGTH", N // 2)
    data = copies()
    data[0].signal[1, N // 2 :] += 500
    found = Cleaned(data)
    ((_, size),) = found.about["streams"][0]["steps"]
    assert size == pytest.approx(500, abs=5) and found.left(GOOD) < 5


def dirty():
    data = copies()
    data[0].signal[0, 3000:3003] = -999
    data[0].signal[:, 5000:5030] += 2000 * np.exp(-np.arange(30) / 3)
    data[1].signal[3, 6000:] += 700
    return data


@pytest.mark.parametrize(
    "options",
    [
        {"method": "destripe", "prior": "detector"},
        {"method": "destripe", "prior": "none", "subpixel": "none"},
        {"method": "ml", "prior": "detector"},
        {"method": "destripe", "prior": "detector", "noise": "estimate"},
    ],
)
def test_the_map_is_as_good_as_without_the_faults(options):
    result, best = (mpmap.make_map(data, NSIDE, **options) for data in (dirty(), GOOD))
    assert map_error(result) < 1.1 * map_error(best) and not best.warnings
    assert len(result.warnings) == 1 and "4 glitches" in result.warnings[0]


def test_without_cleaning_the_faults_stay():
    result = mpmap.make_map(dirty(), NSIDE, clean=False, method="destripe")
    assert map_error(result) > 1 and result.hits.sum() == 8 * N


def test_further_signals_keep_the_flags_but_have_no_step_taken_out():
    maker = mpmap.MapMaker(dirty(), NSIDE, method="bin")
    result = maker.solve([np.full((4, N), 5.0)] * 2)
    assert np.allclose(result.maps[0], 5) and result.hits.sum() < 8 * N - 100


@pytest.mark.parametrize("fwhm", [0.15, 0.5, 2])
@pytest.mark.parametrize("height", [5, 100, 10_000])
def test_sources_are_left_alone(height, fwhm):
    places = CENTRE + np.array([[0.001, 0.002], [0.031, -0.017], [-0.049, 0.02]])
    seen = [sum(source(scan, height, fwhm, where) for where in places) for scan in GOOD]
    found = Cleaned([replace(scan, signal=scan.signal + more) for scan, more in zip(GOOD, seen)])
    assert found.share_cut == 0 and not found.warnings


def test_a_glitch_goes_from_a_field_with_bright_pixels():
    sky = SKY.copy()
    sky[0] += 3000 * (np.random.default_rng(4).random(sky.shape[1]) < 0.03)
    bright = scans(sky=sky)
    data = [replace(scan, signal=scan.signal.copy()) for scan in bright]
    assert not Cleaned(data).warnings
    data[0].signal[0, 4000] += 20_000
    assert Cleaned(data).left(bright) == 0


def steep(random):
    frequency = np.maximum(np.fft.rfftfreq(2 * N, 1 / RATE), 1e-3)
    return np.fft.irfft(np.fft.rfft(random.normal(size=2 * N)) * (3 / frequency) ** (11 / 6))[:N]


HARMLESS = {
    "atmosphere": lambda scan, random: scan.signal + steep(random),
    "line": lambda scan, random: scan.signal + 30 * np.sin(0.2 * np.arange(N)),
    "plate": lambda scan, random: scan.signal + 1000 * np.sin(2 * scan.hwp_angle),
    "low-passed": lambda scan, random: filters.sosfiltfilt(LOW_PASS, scan.signal),
    "coarse": lambda scan, random: np.round(scan.signal / 3).astype(np.int16),
    "offset": lambda scan, random: (scan.signal + 1e5).astype(np.float32),
    "gains": lambda scan, random: scan.signal * np.array([[0.5], [1], [2], [1.3]]),
    "no noise": lambda scan, random: SKY[0, hp.ang2pix(NSIDE, scan.theta, scan.phi, nest=True)],
    "zero": lambda scan, random: 0 * scan.signal,
}
LOW_PASS = filters.butter(4, 0.2, output="sos")


@pytest.mark.parametrize("flagged", [0, 0.1, 0.6])
@pytest.mark.parametrize("kind", HARMLESS)
def test_good_data_are_left_alone(kind, flagged):
    random = np.random.default_rng(5)
    flags = (random.random((4, N)) < flagged) & (np.arange(N) > 4000)
    flags |= bool(flagged) & (np.arange(N) % 239 < 30)
    data = [replace(s, signal=HARMLESS[kind](s, random), flags=flags, noise=None) for s in GOOD]
    found = Cleaned(data)
    assert not found.warnings and found.share_cut == flags.mean()


@pytest.mark.parametrize("preset", ["demo", "flagged", "screen", "satellite"])
def test_the_simulator_s_data_are_left_alone(preset):
    sizes = {"scan": {"passes": 2, "duration": 600}, "focal_plane": {"detectors": 4}}
    others = {"sky": {"nside": 64}, "noise": {"net_scatter": 0.7, "knee_scatter": 1}}
    simulation = Simulation(configure(preset, sizes | others))
    assert not Cleaned([simulation.observation(i) for i in range(2)], 64).warnings


def test_the_sky_may_step_where_the_pointing_leaps():
    sizes = {"scan": {"passes": 4, "duration": 200}, "focal_plane": {"detectors": 4}}
    others = {"sky": {"nside": 64, "smooth": True}, "noise": {"net": 1e-7}}
    scan = Simulation(configure("paper-fence", sizes | others)).observation(0)
    assert not Cleaned([scan], 64).warnings
    scan.signal[0, 20_000:] += 1.0
    assert Cleaned([scan], 64).about["causes"]["step"]["events"] == 1


@pytest.mark.parametrize("peak", [30, 10_000])
def test_the_galaxy_is_left_alone(shared, peak):
    path = shared / "public-data/healpy/wmap_band_iqumap_r9_7yr_V_v4_udgraded32.fits"
    galaxy, data = hp.read_map(path), []
    simulation = Simulation(configure("satellite", {"sky": {"kind": "none"}}))
    for scan in map(simulation.observation, range(4)):
        axes = Rotation.from_quat(scan.focal_plane).apply([0, 0, 1.0])
        pixels = [hp.vec2pix(32, *Rotation.from_quat(scan.boresight).apply(a).T) for a in axes]
        sky = galaxy[pixels] * peak * simulation.sigma / galaxy.max()
        data.append(replace(scan, signal=scan.signal + sky))
    assert not Cleaned(data, 32).warnings


def test_interference_and_steps_in_observed_data_go(shared):
    found = Cleaned(mpmap.read(shared / "observed/srt-ic443"), 4096)
    assert len({stream.chunk for stream in found.streams}) == 2
    assert np.nanmax(np.abs(np.diff(found.signals["ic443-dec", "LCP"]))) < 0.2
    assert sum(count["samples"] for count in found.about["causes"].values()) < 0.01 * 331_834
    found = Cleaned(mpmap.read(shared / "observed/srt-7feed/flat"), 4096)
    for values in found.signals.values():
        assert np.abs(np.diff(values[np.isfinite(values)])).max() < 0.07  # from 0.4
