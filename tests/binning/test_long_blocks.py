"""Kernels do not check their bounds, so a page must hold all the cells of any block."""

import numpy as np
import pytest

import mpmap
from mpmap.binning.cells import OpenPage


@pytest.mark.parametrize("basis", ["constant", "linear"])
def test_a_block_longer_than_a_page_gives_the_same_map(basis, monkeypatch):
    """Every sample is in another pixel than the last, and so is a cell."""
    n = OpenPage.CAPACITY + 50_000
    random, pixels = np.random.default_rng(0), np.arange(n) % 47
    signal = np.sin(pixels) + random.normal(size=n)
    noise = mpmap.OneOverF(1.0, 0.01, 1.0)
    data = [mpmap.Observation(signal=signal, pixels=pixels, sample_rate=100.0, noise=noise)]
    options = {"method": "destripe", "prior": "none", "basis": basis, "baseline": 100.0}
    options |= {"subpixel": "none", "clean": False, "tol": 1e-10}
    expected = mpmap.make_map(data, 2, **options)
    monkeypatch.setattr("mpmap.tod.streams.BLOCK", 2 * OpenPage.CAPACITY)
    maker = mpmap.MapMaker(data, 2, **options)
    (page,) = maker._mapper.estimator.binned_data.cells.parts[0]
    assert len(page.pixels) >= page.ends[-1] >= n
    np.testing.assert_allclose(maker.solve().maps, expected.maps, atol=1e-9)
