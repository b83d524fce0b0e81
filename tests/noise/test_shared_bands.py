"""The inverse of noise whose shared modes each lie in a band, against dense algebra."""

import numpy as np
import pytest
from dense import RATE, eigenvectors
from hypothesis import given
from hypothesis import strategies as st
from launching import on_ranks, slow

import mpmap
from mpmap.noise.filters import CorrelatedFilter
from mpmap.noise.models import DetectorNoise
from mpmap.noise.sampling import AtSamples, Segments
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.launch import wrap
from mpmap.parallel.threads import Threads

BANDS = [(0.0, 0.7013), (0.4007, 2.1011), (0.4007, 1.3003), (3.3001, 5.1)]
"""In Hz. They overlap, and leave a stretch with no mode."""


class Banded:
    """A mode with no power at all outside its band."""

    def __init__(self, low, high):
        self.low, self.high = low, high

    def excess(self, frequency):
        return ((frequency > self.low) & (frequency < self.high)) * 30 / frequency


def model(seed, orthogonal, detectors=5):
    """Couplings that are orthogonal in units of each detector's noise make the core diagonal."""
    random = np.random.default_rng(seed)
    sigmas, couplings = random.uniform(0.5, 2, detectors), random.normal(size=(detectors, 4))
    knees = np.full(detectors, 0.3) if orthogonal else random.uniform(0.1, 1, detectors)
    if orthogonal:
        couplings = np.linalg.qr(couplings)[0] * sigmas[:, None]
    own = [mpmap.OneOverF(sigma, knee, 1.5) for sigma, knee in zip(sigmas, knees)]
    modes = tuple(Banded(*band) for band in BANDS)
    return [DetectorNoise(one, tuple(row), modes) for one, row in zip(own, couplings)]


def dense_inverse(models, x, periodic):
    vectors, cycles = eigenvectors(x.shape[1], periodic)
    own = np.transpose([m.sigma**2 + m.own.excess(cycles * RATE) for m in models])
    power = [mode.excess(cycles * RATE) for mode in models[0].modes]
    couplings = np.array([m.couplings for m in models])
    shared = np.einsum("dk,kf,ek->fde", couplings, power, couplings)
    inverse = np.linalg.inv(own[:, :, None] * np.eye(len(models)) + shared)
    return (np.einsum("fde,ef->df", inverse, x @ vectors.T) @ vectors.conj()).real


def applied(models, x, periodic, comm, threads=1):
    """The product, and the filter that made it."""
    count, n = x.shape
    chunks, bounds = {0: range(count)} if count else {}, n * np.arange(count + 1)
    layout = Segments(models, chunks, bounds, [AtSamples(RATE)] * count, periodic)
    inverse = CorrelatedFilter(layout, ChunkGroups(list(chunks), comm), Threads(threads))
    out = np.empty(x.size)
    inverse.apply(x.ravel().copy(), out)
    return out.reshape(x.shape), inverse


@pytest.mark.parametrize("orthogonal", [True, False])
def test_the_core_is_diagonal_only_for_orthogonal_couplings(orthogonal):
    inverse = applied(model(0, orthogonal), np.ones((5, 120)), False, Communicator())[1]
    bands = inverse._modes[0]._bands
    assert [len(band.power) for band in bands] == [1, 3, 2, 1, 1]
    assert {band.core.ndim for band in bands if len(band.power) > 1} == {2 if orthogonal else 3}


@pytest.mark.parametrize("orthogonal", [True, False])
@given(st.integers(0, 1000), st.integers(2, 150), st.booleans(), st.integers(1, 3))
def test_agrees_with_dense_algebra(orthogonal, seed, n, periodic, threads):
    models, x = model(seed, orthogonal), np.random.default_rng(seed).normal(size=(5, n))
    found = applied(models, x, periodic, Communicator(), threads)[0]
    np.testing.assert_allclose(found, dense_inverse(models, x, periodic), atol=1e-10)


def against_dense_algebra(comm):
    """Couplings that are orthogonal over all detectors are not so over one rank's."""
    x = np.random.default_rng(0).normal(size=(5, 97))
    mine = slice(*[0, 2, 5, 5][comm.rank : comm.rank + 2])
    for orthogonal in (True, False):
        models = model(1, orthogonal)
        found = applied(models[mine], x[mine], False, wrap(comm))[0]
        np.testing.assert_allclose(found, dense_inverse(models, x, False)[mine], atol=1e-10)


@pytest.mark.parametrize("ranks", [2, slow(3)])
def test_on_ranks(ranks):
    on_ranks(against_dense_algebra, ranks)
