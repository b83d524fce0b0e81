"""Auxiliary streams stay beside their samples through every stage."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reading import aux_contents

import mpmap
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline.fingerprint import checksum
from mpmap.tod.array_source import ArraySource
from mpmap.tod.preprocess.demodulated import Decimated
from mpmap.tod.preprocess.downsampling import Downsampled
from mpmap.tod.preprocess.gaps import Bridged
from mpmap.tod.preprocess.pairs import PairSource
from mpmap.tod.preprocess.time_constants import Deconvolved
from mpmap.tod.source import Jump
from mpmap.tod.streams import Chunk, Stream

N = 120
# Steps of far more than pi, which would show if they were unwrapped like angles.
HEAT, BIAS = np.split(np.random.default_rng(0).normal(0, 100, (3, N)), [1])
HEAT = HEAT[0]


def source(aux=None, **header):
    theta, phi = np.ones((2, N)), np.tile(np.linspace(0, 1, N), (2, 1))
    pointing = {"theta": theta, "phi": phi, "psi": np.radians([[0], [90]]) + np.zeros(N)}
    aux = {"heat": HEAT, "bias": BIAS} if aux is None else aux
    made = ArraySource(
        mpmap.Observation(signal=BIAS, sample_rate=10.0, aux=aux, **pointing), "scan"
    )
    made.header = replace(made.header, **header)
    return made


@pytest.mark.parametrize(
    ("stage", "expected"),
    [
        (source, lambda x: x),
        (lambda: Deconvolved(source(), [0.3, 0.0]), lambda x: x),
        (lambda: Downsampled(source(), 4), lambda x: x.reshape(-1, 4).mean(axis=1)),
        (lambda: Decimated(source(bandwidth=1.7)), lambda x: x[::3]),
        (
            lambda: Bridged(source(jumps=(Jump(50, 5.3, 3),))),
            lambda x: np.insert(x, 50, [x[49]] * 3),
        ),
    ],
    ids=["none", "time constants", "downsampling", "decimation", "gaps"],
)
def test_a_stage_resamples_them_like_the_signal(stage, expected):
    found = aux_contents(stage(), block=17)
    assert_allclose(found["heat"], [expected(HEAT)] * 2)
    assert_allclose(found["bias"], [expected(row) for row in BIAS])


def test_a_pair_gets_the_mean_of_its_detectors():
    found = aux_contents(PairSource(source(), [0, 1]))
    assert_array_equal(found["heat"], [HEAT])
    assert_allclose(found["bias"], [BIAS.mean(axis=0)])


def test_integers_are_averaged_without_overflow():
    counts = np.full((2, N), 200, np.uint8)
    stages = PairSource(Downsampled(source({"counts": counts}), 2), [0, 1])
    assert_array_equal(aux_contents(stages)["counts"], np.full((1, N // 2), 200))


def test_they_enter_the_checksum_of_a_checkpoint():
    chunk = Chunk(0, "scan", 0, N, 0.0, 10.0)
    sums = [
        checksum([Stream(source(aux), 0, chunk, None)], Communicator())
        for aux in ({"heat": HEAT}, {"heat": HEAT.copy()}, {"heat": HEAT + 1})
    ]
    assert sums[0] == sums[1] != sums[2]


@pytest.mark.parametrize(
    ("aux", "message"),
    [
        ([HEAT], "aux must be a dictionary of arrays by name, not list"),
        ({3: HEAT}, "the names in aux must be printable text, not 3"),
        ({"heat": HEAT[1:]}, r"aux field 'heat' has shape \(119,\), .* \(120,\) or \(2, 120\)"),
        ({"heat": 1j * HEAT}, "aux field 'heat' must hold real numbers"),
        ({"heat": None}, "aux field 'heat' must hold real numbers"),
    ],
)
def test_bad_streams_are_refused(aux, message):
    with pytest.raises(mpmap.InputError, match=f"scan: {message}"):
        source(aux)
