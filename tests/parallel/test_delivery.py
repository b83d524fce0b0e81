"""Parcels passed round the ring, and an index of which each rank holds a stretch."""

import functools
import operator

import numpy as np
from launching import on_ranks

from mpmap import Observation
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.launch import wrap
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.specs import dataset_spec
from mpmap.tod.array_source import ArraySource
from mpmap.tod.dataset import from_sources


def parcels_arrive_in_few_messages(comm):
    for seed in range(5):
        sends = np.random.default_rng(seed).random((comm.size, comm.size)) < seed / 4
        before = comm.traffic.messages
        arrived = comm.deliver({int(r): (comm.rank, r) for r in np.flatnonzero(sends[comm.rank])})
        senders = np.flatnonzero(sends[:, comm.rank]).tolist()
        assert list(arrived.items()) == [(r, (r, comm.rank)) for r in senders]
        assert comm.traffic.messages - before == np.ceil(np.log2(comm.size))
    assert comm.combine([comm.rank], operator.add) == list(range(comm.size))
    assert comm.before([comm.rank], operator.add, []) == list(range(comm.rank))


def opened(file):
    """No source, one or two, out of order in time, and some overlapping."""
    zeros = np.zeros((1 + file % 4, 20 + file), int)
    about = {"signal": zeros, "pixels": zeros, "sample_rate": 1, "start_time": file * 37 % 41 * 50}
    return [
        ArraySource(Observation(**about, name=f"{file}-{n}"), f"{file}.h5", 1)
        for n in range(file % 3)
    ]


def the_index_is_that_of_one_rank(comm, files):
    openers, options = [functools.partial(opened, f) for f in files], MapOptions(nside=1, chunk=25)
    alone, dealt = (from_sources(openers, dataset_spec(options), c) for c in (Communicator(), comm))

    def listed(dataset):
        places = {id(source): place for place, source in dataset.sources.items()}
        return [(places[id(s.source)], s.chunk, s.row) for s in dataset.streams]

    assert comm.combine(listed(dealt), operator.add) == listed(alone)
    assert comm.combine(list(dealt.chunks.items()), operator.add) == list(alone.chunks.items())
    assert (dealt.totals, dealt.given) == (alone.totals, alone.given)
    assert dealt.overlaps.tolist() == alone.overlaps.tolist() != []
    assert dealt.origins == ([] if comm.rank else alone.origins)
    own = dealt.for_streams({chunk: -chunk.index for chunk in dealt.chunks}, comm)
    assert own == {s.chunk: -s.chunk.index for s in dealt.streams}
    return len(dealt.chunks) / len(alone.chunks)


def everything(world):
    comm = wrap(world)
    parcels_arrive_in_few_messages(comm)
    assert the_index_is_that_of_one_rank(comm, range(60)) < 2 / comm.size
    the_index_is_that_of_one_rank(comm, [0, 2])


def test_on_ranks():
    on_ranks(everything, 5, timeout=120)
