"""The chain of stages, and further signals through it."""

from dataclasses import replace

import numpy as np
import pytest

import mpmap
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.specs import dataset_spec
from mpmap.tod import streams as reading
from mpmap.tod.dataset import from_observations
from mpmap.tod.preprocess.stage import Stage, StreamStage, through_stages, underlying
from mpmap.tod.streams import read_blocks

N = 300


class Calibrated(StreamStage[float]):
    def linear(self, row, span, signals):
        return signals[0] / self.findings[row]


class Levelled(StreamStage[float]):
    def apply(self, row, span, parts):
        return replace(parts[0], signal=parts[0].signal - self.findings[row])


class Smoothed(Stage):
    margin = 2

    def linear(self, row, span, signals):
        return np.convolve(signals[0], np.ones(5))[2:-2][self.inner(span)]


def paired(signal):
    psi = np.radians([[0], [45], [90], [135]]) + np.zeros(N)
    theta, phi = np.full((4, N), 1.0), np.tile(np.linspace(0, 1, N), (4, 1))
    data = mpmap.Observation(signal=signal, theta=theta, phi=phi, psi=psi, sample_rate=1.0)
    options = MapOptions(nside=4, pair_difference=True, chunk=100)
    return from_observations([data], dataset_spec(options), Communicator())


def signals_of(streams):
    signals = [np.empty(stream.chunk.samples) for stream in streams]
    for block in read_blocks(streams):
        signals[block.stream][block.span] = block.samples.signal
    return np.array(signals)


@pytest.mark.parametrize("block", [7, 1000])
def test_further_signals_get_the_gains_but_not_the_subtractions(monkeypatch, block):
    monkeypatch.setattr(reading, "BLOCK", block)
    real, other = np.random.default_rng(0).normal(size=(2, 4, N))
    dataset, gains, levels = paired(real), np.arange(1.0, 7), np.arange(10.0, 16)
    smoothed = Smoothed(dataset.streams[0].source)
    streams = [replace(stream, source=smoothed) for stream in dataset.streams]
    streams = Calibrated.wrap(Levelled.wrap(streams, levels), gains)

    def expected(signal):
        rows = [np.convolve(row, np.ones(5), "same") for row in (signal[:2] - signal[2:]) / 2]
        return np.reshape(rows, (2, 3, 100)).swapaxes(0, 1).reshape(6, 100)

    assert np.allclose(signals_of(streams), (expected(real) - levels[:, None]) / gains[:, None])
    assert np.allclose(through_stages(streams, lambda _: other), expected(other) / gains[:, None])
    assert underlying(streams[1]) == (dataset.sources[0], [1, 3])


def test_wrapped_neighbours_are_still_read_together():
    streams = Calibrated.wrap(paired(np.ones((4, N))).streams, np.ones(6))
    assert streams[0].source is streams[1].source is not streams[2].source
