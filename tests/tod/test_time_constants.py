"""A time constant is undone up to the frequency at which a fast HWP puts the polarisation."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import contents

import mpmap
from mpmap.tod.array_source import ArraySource
from mpmap.tod.preprocess.stage import through_stages
from mpmap.tod.preprocess.time_constants import Deconvolved
from mpmap.tod.streams import Chunk, Stream

N, RATE, TAU = 1000, 50.0, 0.02
TIME = np.arange(N) / RATE


def lagged(carrier, frequencies, **keys):
    """Waves before and behind a single pole. All frequencies are in cycles a sample."""
    omega = 2 * np.pi * RATE * np.array(frequencies)[:, None]
    waves = np.exp(1j * (omega * TIME + 1))
    angle = np.pi / 2 * carrier * np.arange(N) % (2 * np.pi)
    pointing = {"pixels": np.zeros(N, int), "psi": np.zeros(N), "hwp_angle": angle} | keys
    signal = (waves / (1 + 1j * omega * TAU)).real.sum(axis=0)
    return waves.real.sum(axis=0), mpmap.Observation(signal=signal, sample_rate=RATE, **pointing)


def undone(scan, block=137):
    return contents(Deconvolved(ArraySource(scan, "scan", 16), [TAU]), block=block)["0"]


@given(st.floats(0.1, 0.45), st.floats(0, 1), st.sampled_from([1, -1]))
def test_any_frequency_up_to_the_carrier_comes_back(carrier, share, sense):
    sky, scan = lagged(sense * carrier, [share * (carrier + 0.02)])
    assert np.abs(undone(scan)["signal"] - sky)[32:-32].max() < 0.01


@pytest.mark.parametrize("carrier", [0.15, 0.25, 0.38, 0.45])
def test_the_carrier_is_exact_beside_flags_too_and_no_more_is_flagged(carrier):
    sky, scan = lagged(carrier, [carrier, 0.002])
    flags = np.isin(np.arange(N), [136, 500, 509])
    scan.signal[flags] = 1e30, np.nan, np.inf
    found = undone(replace(scan, flags=flags))
    assert found["flags"].sum() == 3 * 7 + 2 * 3
    assert np.abs(found["signal"] - sky)[~found["flags"]].max() < 2e-4
    assert np.array_equal(found["signal"], undone(replace(scan, flags=flags), N)["signal"], True)


def test_the_modulation_is_found_in_the_weights_too():
    sky, scan = lagged(0.38, [0.38], hwp_angle=None, psi=np.pi * 0.38 * np.arange(N))
    assert np.abs(undone(scan)["signal"] - sky)[3:-3].max() < 1e-6


def test_a_further_signal_meets_the_same_filters():
    _, scan = lagged(0.38, [0.3], flags=np.arange(N) == 400)
    scan.signal[400] = 1e6
    stream = Stream(
        Deconvolved(ArraySource(scan, "scan", 16), [TAU]), 0, Chunk(0, "", 0, N, 0, RATE), None
    )
    (further,) = through_stages([stream], lambda source: [scan.signal])
    assert np.array_equal(further, undone(scan)["signal"])


@pytest.mark.parametrize(("carrier", "warns"), [(0.44, False), (0.48, True), (0.7, True)])
def test_a_carrier_too_near_nyquist_is_named(carrier, warns, recwarn):
    scan = replace(lagged(carrier, [carrier])[1], noise=mpmap.OneOverF(1.0))
    said = mpmap.make_map(scan, 1, method="bin", clean=False, time_constant=TAU).warnings
    assert (f"observation 0: the polarisation is modulated at {carrier}" in str(said)) == warns
