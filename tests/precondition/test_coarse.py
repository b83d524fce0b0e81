"""The coarse level: its sparse matrix, and its growth on a wide sky."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launching import on_ranks
from scipy import linalg
from scipy.sparse.linalg import splu

import mpmap
from mpmap.noise.sampling import Segments
from mpmap.precondition import coarse, coarse_matrix
from mpmap.sim.config import configure
from mpmap.sim.simulation import Simulation

PRIOR = (coarse_matrix.KERNEL_CYCLES / 0.1) ** 2
WIDE = {
    "scan": {"passes": 2, "duration": 7200, "sample_rate": 4, "spin_period": 240, "year": 28800},
    "sky": {"kind": "none", "nside": 16},
    "noise": {"f_knee": 0.3, "alpha": 2},
}
PLAIN = {"baseline": 1.0, "basis": "constant", "subpixel": "none", "clean": False, "tol": 1e-11}


@given(st.lists(st.integers(1, 40), max_size=3), st.integers(0, 99))
def test_a_sky_costs_the_squares_of_its_changes(lengths, seed):
    random, bounds = np.random.default_rng(seed), np.cumsum([0, *lengths])
    matrix = random.random((bounds[-1], 7)) * (random.random((bounds[-1], 7)) < 0.3)
    weights, (rows, pixels) = matrix.sum(axis=1), np.nonzero(matrix)
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1)).astype(np.uint32)
    pointing = coarse_matrix.CoarsePointing(
        starts, pixels.astype(np.uint32), matrix[rows, pixels], 7, weights
    )
    layout = Segments([SimpleNamespace()] * len(lengths), {}, bounds, [], False)
    strengths, sky = coarse_matrix._strengths(PRIOR), random.normal(size=7)
    strengths *= coarse_matrix._kept(strengths[None])[0]
    scaled, cost = matrix / np.sqrt(weights + 1e-300)[:, None], 0.0
    for stream in np.split(scaled, bounds[1:-1]):
        for lag, strength in zip(coarse_matrix._LAGS, strengths):
            pairs = stream.T @ np.roll(stream, -lag, axis=0)
            cost += strength * np.sum(pairs * np.subtract.outer(sky, sky) ** 2)
    with mock.patch.object(coarse_matrix, "_BATCH", 16):
        sparse = coarse_matrix.sparse_laplacian(pointing, layout, lambda _: PRIOR)
    dense, _ = coarse_matrix.independent_laplacian(pointing, layout, lambda _: PRIOR)
    assert [sky @ sparse @ sky, sky @ dense @ sky] == pytest.approx([cost, cost])


def a_wide_sky_gets_more_pixels_and_the_same_map_sooner(comm):
    rank, size = (0, 1) if comm is None else (comm.rank, comm.size)
    simulation = Simulation(configure("satellite", WIDE))
    # Of several ranks, the first has no data.
    data = [simulation.observation(i) for i in range(2) if size == 1 or rank == i + 1]
    found = []
    for work in (1e-9, 1e3):
        with (
            mock.patch.multiple(coarse, MOST_DENSE=100, _SPARSE_WORK=work),
            mock.patch.object(coarse, "cho_factor", wraps=linalg.cho_factor) as dense,
            mock.patch("scipy.sparse.linalg.splu", wraps=splu) as sparse,
        ):
            maker = mpmap.MapMaker(data, 16, comm=comm, **PLAIN)
        factorised = [call.args[0].shape[0] for call in dense.mock_calls + sparse.mock_calls]
        found.append((factorised, maker.solve()))
    (few, slower), (many, faster) = found
    assert few == many == [] if rank else max(few) <= 100 and max(many) > 1000
    assert slower.converged and faster.converged and faster.iterations < 0.6 * slower.iterations
    np.testing.assert_allclose(faster.maps, slower.maps, atol=1e-5 * slower.maps.std())


def test_a_wide_sky():
    a_wide_sky_gets_more_pixels_and_the_same_map_sooner(None)


def test_a_wide_sky_on_ranks():
    on_ranks(a_wide_sky_gets_more_pixels_and_the_same_map_sooner, 3)
