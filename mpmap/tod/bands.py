"""Grouping streams by their frequency band."""

import operator
from collections import defaultdict
from collections.abc import Sequence

from mpmap.parallel.communicator import Communicator
from mpmap.tod.properties import property_of
from mpmap.tod.streams import Stream


def band_of(stream: Stream) -> str:
    """The name of the stream's band; empty if the data do not give one."""
    return str(property_of(stream, "band") or "")


def by_band(streams: Sequence[Stream], comm: Communicator) -> dict[str, list[int]]:
    """For each band of any rank, in order of name: the positions of its `streams`. Collective."""
    positions = defaultdict(list)
    for position, stream in enumerate(streams):
        positions[band_of(stream)].append(position)
    return {band: positions[band] for band in sorted(comm.combine(set(positions), operator.or_))}
