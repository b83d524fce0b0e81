"""Inverting the coarse levels in pieces, which the ranks share out."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launching import on_ranks
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

import mpmap
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.launch import wrap
from mpmap.precondition import coarse, smooth_levels
from mpmap.precondition.pieces import PiecewiseInverse, cut
from mpmap.precondition.splines import REACH, Splines
from mpmap.sim.config import configure
from mpmap.sim.simulation import Simulation

WIDE = {
    "scan": {"passes": 4, "duration": 3600, "sample_rate": 4, "spin_period": 240, "year": 28800},
    "sky": {"kind": "none", "nside": 16},
    "noise": {"f_knee": 0.3, "alpha": 2},
}
STEEP = {
    "scan": {"passes": 4, "duration": 600, "sample_rate": 47},
    "sky": {"kind": "none", "nside": 256},
    "noise": {"f_knee": 2, "alpha": 3},
}
QUIET = {"clean": False, "audit": False, "method": "destripe"}


@given(st.integers(1, 60), st.integers(0, 4), st.floats(0.01, 3), st.integers(0, 99))
def test_the_squares_of_the_weights_add_up_to_one(count, halvings, margin, seed):
    places = np.random.default_rng(seed).integers(0, 9, (count, 3))
    total, pieces = np.zeros(count), cut(places, halvings, margin)
    for nodes, weights in pieces:
        assert len(nodes) and (np.diff(nodes) > 0).all()
        total[nodes] += weights**2
    assert len(pieces) == 2**halvings and total == pytest.approx(1)


def pieces_give_the_sum_of_their_dense_inverses(world):
    comm, random = wrap(world) if world else Communicator(), np.random.default_rng(0)
    roots, vectors = random.normal(size=(comm.size, 40, 30)), random.normal(size=(comm.size, 32))
    terms, pieces = roots.swapaxes(1, 2) @ roots, cut(random.random((30, 2)), 2, 0.1)
    inverse, factorised = PiecewiseInverse(comm), []

    def invert(matrix, piece):
        factorised.append(piece)
        return splu(matrix.tocsc()).solve

    inverse.add(sparse.csr_array(terms[comm.rank]), pieces, invert, first=2)
    expected = np.zeros((32, 32))
    for nodes, weights in pieces:
        block = np.linalg.inv(terms.sum(axis=0)[np.ix_(nodes, nodes)])
        expected[np.ix_(nodes + 2, nodes + 2)] += np.outer(weights, weights) * block
    found = inverse.apply(vectors[comm.rank].copy())
    np.testing.assert_allclose(found, expected @ vectors.sum(axis=0), atol=1e-12)
    assert len(factorised) == len(range(comm.rank, 4, comm.size))


def test_pieces_against_dense_algebra():
    pieces_give_the_sum_of_their_dense_inverses(None)
    on_ranks(pieces_give_the_sum_of_their_dense_inverses, 5)


@pytest.mark.parametrize("spread", [0.1, 9.0], ids=["patch", "sphere"])
def test_a_table_of_neighbours_becomes_the_matrix_that_it_stands_for(spread):
    random = np.random.default_rng(1)
    directions = np.array([[0], [0], [1.0]]) + spread * random.normal(size=(3, 60))
    directions /= np.linalg.norm(directions, axis=0)
    splines = Splines.covering(directions, min(spread / 4, 0.4), 1, Communicator()).in_layers(2)
    count, places = len(splines.nodes), splines.coordinates
    layer = np.arange(count) // (count // 2)
    near = (np.abs(places[:, None] - places).max(axis=2) <= REACH) & (layer[:, None] == layer)
    matrix = np.triu(random.random((count, count)) * near)
    (i, j), table = np.nonzero(matrix), np.zeros((count, splines.neighbours))
    table[i, splines.codes[j] - splines.codes[i]] = matrix[i, j]
    assert not near[0, : count // 2].all() and (j - i).max() < splines.bandwidth(np.arange(count))
    np.testing.assert_array_equal(splines.from_neighbours(table).toarray(), matrix)


def shared_out(preset, changes, comm):
    simulation = Simulation(configure(preset, changes))
    return [simulation.observation(i) for i in range(comm.rank, simulation.count, comm.size)]


def a_wide_sky_is_factorised_by_all_ranks(comm):
    data, found = shared_out("satellite", WIDE, comm), []
    plain = {"baseline": 1.0, "basis": "constant", "subpixel": "none", "tol": 1e-11} | QUIET
    for most in (1, 1e9, 4e3):  # no sparse level, one piece, and as many as there are ranks
        with (
            mock.patch.multiple(coarse, MOST_DENSE=100, _SPARSE_WORK=1e3, _CELLS_A_LINK=1e-3),
            mock.patch.multiple(coarse, _MOST_LINKS=most, _GROWTH=1.1),
            mock.patch("scipy.sparse.linalg.splu", wraps=splu) as factorise,
        ):
            result = mpmap.make_map(data, 16, comm=comm, **plain)
        found.append((result, comm.allgather(len(factorise.mock_calls))))
    (dense, _), (whole, first), (divided, each) = found
    assert first == [1, 0, 0, 0] and each == [1, 1, 1, 1]
    assert divided.converged and divided.iterations < 0.75 * dense.iterations
    np.testing.assert_allclose(divided.maps, whole.maps, atol=1e-5 * whole.maps.std())


def test_a_wide_sky_is_factorised_by_all_ranks():
    on_ranks(a_wide_sky_is_factorised_by_all_ranks, 4)


def splines_in_pieces_converge_as_fast_as_in_one(comm):
    data, found = shared_out("paper", STEEP, comm), []
    for nodes in (1e9, 400):
        with (
            mock.patch.object(smooth_levels, "_NODES_A_PIECE", nodes),
            mock.patch.object(linalg, "cholesky_banded", wraps=linalg.cholesky_banded) as factorise,
        ):
            result = mpmap.make_map(
                data, 256, comm=comm, baseline=0.1, subpixel="linear", tol=1e-9, **QUIET
            )
        found.append((result, comm.allgather(len(factorise.mock_calls))))
    (whole, one), (divided, several) = found
    assert sum(one) == 1 and min(several) >= 1
    assert divided.converged and divided.iterations <= 1.2 * whole.iterations
    np.testing.assert_allclose(divided.maps, whole.maps, atol=1e-3 * whole.maps.std())


@pytest.mark.slow
def test_splines_in_pieces_converge_as_fast_as_in_one():
    on_ranks(splines_in_pieces_converge_as_fast_as_in_one, 3)
