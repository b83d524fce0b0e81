import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mpmap.parallel.communicator import Communicator
from mpmap.tod.distribution import ChunkSpec, Portion, cut, distribute, in_order
from mpmap.tod.source import Header, Jump
from mpmap.tod.streams import Chunk


def header(name, start, samples, **more):
    fields = {"origin": name, "format": "", "detectors": (), "noise": (), "sample_rate": 10.0}
    return Header(name=name, start_time=start, samples=samples, **fields, **more)


@given(
    st.lists(st.tuples(st.integers(1, 1000), st.integers(1, 40)), min_size=1), st.integers(1, 70)
)
def test_every_stream_is_distributed_once_in_order_and_evenly(shapes, ranks):
    portions = [Portion(Chunk(i, "", 0, n, 0, 1), i, range(d)) for i, (n, d) in enumerate(shapes)]
    half, total = len(shapes) // 2, sum(n * d for n, d in shapes)
    stretches = (portions[:half], 0), (portions[half:], sum(n * d for n, d in shapes[:half]))
    pieces = [
        piece for some, before in stretches for piece in distribute(some, ranks, before, total)
    ]
    distributed = [(rank, p.source, d) for rank, p in pieces for d in p.detectors]
    assert [item[1:] for item in distributed] == [
        (p.source, d) for p in portions for d in p.detectors
    ]
    assert distributed == sorted(distributed) and distributed[-1][0] < ranks
    loads = np.bincount(
        [r for r, _, _ in distributed], [shapes[s][0] for _, s, _ in distributed], ranks
    )
    assert np.abs(loads - loads.mean()).max() <= max(n for n, _ in shapes)


def test_chunks_end_at_jumps_and_are_shared_by_parts_of_an_observation():
    late = header("b", 500.0, 100, jumps=(Jump(30, 600.0, 970),))
    spec, sources = ChunkSpec(longest=4, start=1), [late, header("a", 0.0, 50), late]
    pieces = [p for s, one in enumerate(sources) for p in cut(one, 2, spec, s, (s, 0))]
    portions = in_order(pieces, Communicator())
    found = [
        (p.chunk.index, p.source, p.chunk.first, p.chunk.samples, p.chunk.start_time)
        for p in portions
    ]
    assert found == [
        (0, 1, 10, 40, 1.0),
        *[(1, source, 0, 30, 500.0) for source in (0, 2)],
        *[(2, source, 30, 35, 600.0) for source in (0, 2)],
        *[(3, source, 65, 35, 603.5) for source in (0, 2)],
    ]
