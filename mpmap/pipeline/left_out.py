"""Finding the records of streams among those that were left out."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from mpmap.tod.selection import LeftOut
from mpmap.tod.streams import Stream


def reasons_for(streams: Sequence[Stream], records: Iterable[LeftOut]) -> list[LeftOut]:
    """Those of `records` that `LeftOut.of` made for these streams."""
    by_detector = defaultdict(list)
    for record in records:
        by_detector[record.observation, record.detector].append(record)
    return [
        record
        for stream in streams
        for record in by_detector[stream.chunk.observation, stream.detector]
        if record.reason.endswith(LeftOut.of(stream, "").reason)  # which names the chunk
    ]
