"""Many modes, against the directions that made the data."""

import numpy as np
import pytest

from mpmap.noise.fit import eigenmodes
from mpmap.parallel.team import Team

DETECTORS, COUNT, MODES = 12, 1200, 7


def worst_leak(seed):
    """The share of a true mode that the nearest fitted one misses."""
    random, k = np.random.default_rng(seed), np.arange(1, COUNT + 1)
    vectors = np.linalg.qr(random.normal(size=(DETECTORS, MODES)))[0]
    # Spectra that cross, so that modes of equal mean power are far apart at most frequencies.
    power = 1e3 * 10 ** (2 * np.sin(k / 40 + 0.9 * np.arange(MODES)[:, None])) * (k < COUNT / 3)
    data = vectors @ (np.sqrt(power) * random.normal(size=power.shape))
    data += random.normal(size=data.shape)
    rows = eigenmodes.fit_eigenmodes(data, k / COUNT, 2.0, Team(DETECTORS))
    couplings = np.array([row.couplings for row in rows])
    overlaps = (vectors.T @ couplings) ** 2 / (couplings**2).sum(axis=0)
    return 1 - overlaps.max(axis=1).min()


@pytest.mark.parametrize("seed", range(3))
def test_modes_whose_spectra_cross_are_told_apart_as_eigenvectors_are_not(seed, monkeypatch):
    assert worst_leak(seed) < 0.01
    monkeypatch.setattr(eigenmodes, "_STEPS", 0)
    assert worst_leak(seed) > 0.1
