"""flags.h5, which says why each sample was left out. docs/cleaning.md has the layout."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from mpmap.io.runs.stream_files import Record, write_records
from mpmap.parallel.communicator import Communicator
from mpmap.tod.preprocess.apply_cuts import CAUSES, before_cuts
from mpmap.tod.preprocess.stage import source_samples
from mpmap.tod.streams import Stream, read_blocks

NAME = "flags.h5"
CODES = ("used", "flagged", "not finite", "gap", *CAUSES)


def write_flags(path: Path, streams: Sequence[Stream], comm: Communicator) -> None:
    """Write each sample's index in `CODES`, holding one stream at a time. Collective."""
    write_records(path, "flags", {"codes": list(CODES)}, _records(streams), comm)


def _records(streams: Sequence[Stream]) -> Iterator[Record]:
    for stream in streams:
        codes, (raw, cuts) = np.zeros(stream.chunk.samples, np.uint8), before_cuts(stream)
        for start, stop, cause in cuts.ranges if cuts else ():
            codes[start:stop] = CODES.index(CAUSES[cause])
        for block in read_blocks([raw]):
            codes[block.span][~np.isfinite(block.samples.signal)] = CODES.index("not finite")
            codes[block.span][block.flags] = CODES.index("flagged")
        codes[source_samples(stream) < 0] = CODES.index("gap")
        yield Record.of(stream, {"flags": codes})
