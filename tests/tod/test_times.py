"""Jitter, gaps and repeats in the samples' times."""

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpmap
from mpmap.io.readers.inputs import find_files, open_sources
from mpmap.io.readers.options import ReadOptions
from mpmap.io.readers.times import find_jumps, measured_rate
from mpmap.tod.preprocess.gaps import Bridged
from mpmap.tod.preprocess.stage import source_samples, through_stages
from mpmap.tod.streams import Chunk, Stream

RATE, START = 10.0, 1.7e9


def stored(times):
    return h5py.File.in_memory().create_dataset("times", data=times)


def bridged(folder, ticks, values=None):
    """A file with a sample at each of `ticks`, whose signal and pointing tell which it is."""
    values = np.asarray(ticks if values is None else values, float)
    data = mpmap.Observation(signal=values, theta=1 + 0 * values, phi=1e-5 * values, sample_rate=10)
    mpmap.write_observation(folder / "x.h5", data, times=START + np.asarray(ticks) / RATE)
    return Bridged(open_sources(find_files([str(folder)])[0], ReadOptions())[0])


def contents(source, block):
    n = source.header.samples
    parts = list(source.read([0], [(s, min(s + block, n)) for s in range(0, n, block)]))
    flags = [np.zeros(len(p.signal), bool) if p.flags is None else p.flags for p in parts]
    x, y, _ = np.hstack([part.pointing.directions(None) for part in parts])
    return np.hstack([p.signal for p in parts]), np.hstack(flags), np.arctan2(y, x)


@pytest.mark.parametrize("jitter", [0.02, 0.1, 0.2, 0.35])
@pytest.mark.parametrize("drift", [0, 5e-4])
def test_jitter_is_no_gap_and_hides_none(jitter, drift):
    ticks = np.delete(np.arange(150_000), [3000, 65_537, *range(90_000, 90_250)])
    noise = jitter * np.random.default_rng(1).normal(size=len(ticks))
    times = stored(START + (ticks * (1 + drift) + noise) / RATE)
    jumps = find_jumps(times, RATE)
    assert [jump.sample for jump in jumps] == pytest.approx([3000, 65_536, 89_998], abs=3)
    assert [jump.missing for jump in jumps] == pytest.approx([1, 1, 250], abs=0.2 + 3 * jitter)
    assert measured_rate(times) == pytest.approx(RATE / (1 + drift), rel=4e-4)


@pytest.mark.parametrize("error", [0.6, -0.8, 3, -1e9])
def test_one_wrong_time_stamp_is_no_gap(error):
    ticks = np.arange(100.0)
    ticks[40] += error
    assert find_jumps(stored(START + ticks / RATE), RATE) == ()


@given(
    st.dictionaries(st.integers(1, 398), st.integers(1, 30), max_size=9),
    st.integers(1, 500),
    st.integers(0, 60),
)
def test_every_sample_is_put_at_its_time_once(tmp_path_factory, gaps, block, again):
    ticks = np.cumsum([1 + gaps.get(i, 0) for i in range(400)]) - 1
    written = np.r_[ticks[:200], ticks[200 - again :]]
    source = bridged(tmp_path_factory.mktemp("gaps"), written)
    if (np.diff(written)[:-1] + np.diff(written)[1:] == 2)[np.diff(written)[1:] != 1].any():
        return  # a gap that the next step undoes is one wrong stamp
    signal, flags, phi = contents(source, block)
    assert source.header.jumps == () and np.array_equal(np.flatnonzero(~flags), ticks)
    assert np.array_equal(signal[ticks], ticks) and np.allclose(phi[ticks], 1e-5 * ticks)
    whole = 0, len(flags)
    assert (source.added(whole), source.dropped(whole)) == (sum(gaps.values()), again)
    stream = Stream(source, 0, Chunk(0, "", *whole, 0.0, RATE), None)
    assert np.array_equal(through_stages([stream], lambda _: [-written])[0][ticks], -ticks)
    numbers = source_samples(stream)
    assert np.array_equal(written[numbers[ticks]], ticks) and (numbers[flags] == -1).all()


def test_long_gaps_and_a_clock_that_is_set_back_stay_jumps(tmp_path):
    ticks = np.r_[0:500, 510:1000, 2000:2500, 2100:2600]
    source = bridged(tmp_path, ticks, np.arange(len(ticks)))
    times = [START + 200, START + 210]
    assert [jump[:2] for jump in source.header.jumps] == [(1000, times[0]), (1500, times[1])]
    assert np.count_nonzero(~contents(source, 300)[1]) == len(ticks)


def test_a_first_detector_without_pointing_makes_no_repeat_of_a_clock_set_back(tmp_path):
    ticks, phi = np.r_[0:500, 100:600], np.outer([np.nan, 1e-5], np.arange(1000))
    data = mpmap.Observation(signal=np.ones_like(phi), theta=1 + 0 * phi, phi=phi, sample_rate=RATE)
    mpmap.write_observation(tmp_path / "x.h5", data, times=START + ticks / RATE)
    source = Bridged(open_sources(find_files([str(tmp_path)])[0], ReadOptions())[0])
    assert source.header.samples == 1000


def test_gaps_that_would_outweigh_the_data_are_not_bridged(tmp_path):
    ticks = np.delete((300 * np.arange(10)[:, None] + np.arange(50)).ravel(), 20)
    header = bridged(tmp_path, ticks).header
    assert (header.samples, len(header.jumps)) == (500, 9)


def test_turnarounds_of_no_whole_length_do_not_shift_the_times(tmp_path):
    ticks = (120.4 * np.arange(50)[:, None] + np.arange(100)).ravel()
    signal, flags, _ = contents(bridged(tmp_path, ticks), 1000)
    assert np.abs(signal - np.arange(len(signal)))[~flags].max() < 0.51


def test_info_gives_the_span_with_its_gaps(tmp_path, mpmap_command):
    bridged(tmp_path, np.r_[0:500, 600:1000])
    said = mpmap_command("info", tmp_path).stdout
    assert " 100.0 " in said and "1: 10 s are missing" in said
