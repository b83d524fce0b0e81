import numpy as np
import pytest
from launching import on_ranks

from mpmap.parallel import pixels, routes
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.launch import wrap
from mpmap.parallel.pixels import PixelSpace

SKY = 12 * 2048**2


def maps_are_summed_where_they_overlap(comm, seed):
    random = np.random.default_rng(seed)
    pool = np.sort(random.choice(SKY if seed % 3 else 5000, 4000, replace=False))
    touched = [pool[random.integers(4000) :][: random.integers(1500)] for _ in range(comm.size)]
    touched[seed % comm.size] = pool[:0]
    total = np.zeros(4000)
    for rank, held in enumerate(touched):
        total[np.searchsorted(pool, held)] += rank + 1
    space = PixelSpace(touched[comm.rank], comm)
    held = pool[total > 0] if pixels.SMALL_MAP else touched[comm.rank]
    assert space.pixels.tolist() == held.tolist()
    maps = np.isin(held, touched[comm.rank])[:, None] * (comm.rank + 1.0) * [1, -2]
    assert (
        space.reduce(maps).tolist() == (total[np.searchsorted(pool, held), None] * [1, -2]).tolist()
    )
    changed = []

    def double(values, rows):
        changed.extend(held[rows if len(rows) else slice(None)])
        values[rows if len(rows) else slice(None)] *= 2

    part = np.isin(held, touched[comm.rank])[:, None] * (comm.rank + 1.0) * [1, -2]
    met = []  # other work is done once, and may communicate while the map's messages travel
    found = space.reduce(part, double, lambda: met.append(comm.shift(comm.rank, 1)))
    assert found.tolist() == (2 * maps).tolist() and met == [(comm.rank - 1) % comm.size]
    assert changed == (held if pixels.SMALL_MAP else held[space.owned]).tolist()
    assert sorted(np.concatenate(comm.allgather(held[space.owned]))) == pool[total > 0].tolist()
    assert comm.total(space.local_dot(maps, maps)) == 5 * total @ total


def a_common_sky_is_owned_evenly_and_summed_in_few_messages(comm):
    pixels.SMALL_MAP, routes._PIECE, routes.BASE = 0, 1 << 19, 2
    space = PixelSpace(np.arange(200_000), comm)
    assert 0.7 < space.owned.mean() * comm.size < 1.3
    before = comm.traffic.messages
    assert (space.reduce(np.ones((200_000, 1))) == comm.size).all()
    assert comm.traffic.messages - before == 2 * np.ceil(np.log2(comm.size))


def within_one_digit_a_pixel_travels_once_each_way(comm):
    pixels.SMALL_MAP, routes.BASE = 0, comm.size
    space = PixelSpace(np.arange(20_000), comm)
    before = comm.traffic.bytes
    assert (space.reduce(np.ones((20_000, 1))) == comm.size).all()
    assert comm.total(comm.traffic.bytes - before) == 2 * 8 * 20_000 * (comm.size - 1)


def chunks_are_summed_over_their_ranks(comm, seed):
    holds = np.random.default_rng(seed).random((comm.size, 6)) < 0.6
    arrays = {
        c: np.full((c, 2), 10.0**comm.rank) for c in np.flatnonzero(holds[comm.rank]).tolist()
    }
    ChunkGroups(list(arrays), comm).sum(arrays)
    for chunk, array in arrays.items():
        assert (array == 10.0 ** np.arange(comm.size) @ holds[:, chunk]).all()


def each_number_is_summed_on_one_rank(comm):
    holds = np.random.default_rng(comm.size).random((comm.size, 9)) < 0.6
    terms = {n: np.array([10.0**comm.rank, n]) for n in np.flatnonzero(holds[comm.rank]).tolist()}
    found = {number: total.tolist() for number, total in comm.sum_in_turn(terms).items()}
    assert found == {
        n: [10.0 ** np.arange(comm.size) @ holds[:, n], n * holds[:, n].sum()]
        for n in range(comm.rank, 9, comm.size)
        if holds[:, n].any()
    }


def separate_skies_exchange_nothing_for_each_pixel(comm):
    pixels.SMALL_MAP, before = 0, comm.traffic.bytes
    assert PixelSpace(np.arange(1 << 18) + (comm.rank << 18), comm).owned.all()
    assert comm.traffic.bytes - before < 1 << 18


def reductions(world):
    comm = wrap(world)
    each_number_is_summed_on_one_rank(comm)
    separate_skies_exchange_nothing_for_each_pixel(comm)
    a_common_sky_is_owned_evenly_and_summed_in_few_messages(comm)
    within_one_digit_a_pixel_travels_once_each_way(comm)
    for seed in range(12):
        routes.BASE = (2, 3, 64)[seed // 4]
        routes._PIECE = 300 if seed % 2 else 1 << 18
        pixels.SMALL_MAP = 0 if seed % 4 else 10**6
        maps_are_summed_where_they_overlap(comm, seed)
        chunks_are_summed_over_their_ranks(comm, seed)


@pytest.mark.parametrize("ranks", [3, 6])
def test_on_ranks(ranks):
    on_ranks(reductions, ranks)
