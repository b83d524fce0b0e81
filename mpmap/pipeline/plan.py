"""`mpmap map --dry-run`: the layout and the memory, from the files' headers."""

import math
import operator
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from mpmap.options import OutputOptions
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline import memory
from mpmap.pipeline.loading import Request, load
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.writing import check_space
from mpmap.tod import distribution
from mpmap.tod.dataset import Dataset
from mpmap.tod.streams import read_blocks

_INTERPRETER = 250e6
_RANKS_SHOWN = 8


def plan(request: Request, output: OutputOptions, ranks: int, comm: Communicator) -> str:
    """What a run on `ranks` would hold. Collective."""
    options, dataset = request.options, load(request, comm).dataset
    check_space(options, dataset, output, comm)
    with comm.together():
        probe = _samples_per_cell(dataset, options)
    compression = next(found for found in comm.allgather(probe) if found)
    whole = replace(dataset, chunks=comm.collect(dict(dataset.chunks), operator.or_))
    return comm.on_first(lambda: "\n".join(_lines(whole, options, ranks, compression)))


def _samples_per_cell(dataset: Dataset, options: MapOptions) -> float | None:
    """The compression of the pointing in this rank's first block, or None if it has no data.

    A cell is a run of consecutive samples in one pixel and one baseline.
    """
    for block in read_blocks(dataset.streams):
        pixels = block.samples.pointing.project(dataset.grid)[0]
        length = max(round(options.seconds * dataset.streams[0].chunk.sample_rate), 1)
        starts = (np.diff(pixels, prepend=-1) != 0) | (
            np.arange(len(pixels)) % min(length, 2**62) == 0
        )
        return len(pixels) / np.count_nonzero(starts)
    return None


def _lines(dataset: Dataset, options: MapOptions, ranks: int, compression: float) -> list[str]:
    portions = [
        distribution.Portion(chunk, 0, range(count)) for chunk, count in dataset.chunks.items()
    ]
    held = defaultdict(list)
    for rank, portion in distribution.distribute(portions, ranks, 0, dataset.samples):
        held[rank].append(portion)

    def samples(rank: int) -> int:
        return sum(portion.samples for portion in held[rank])

    def needed(rank: int) -> float:
        each = ((memory.bytes_needed([p.chunk], options, compression), p) for p in held[rank])
        return sum(size * len(portion.detectors) for size, portion in each)

    sharing = Counter(portion.chunk for own in held.values() for portion in own)
    busiest, idle = max(held, key=samples), ranks - len(held)
    pixels = min(math.prod(dataset.grid.shape), samples(busiest) / compression)
    lines = [
        f"{len(dataset.origins):,} files, {len(dataset.chunks):,} chunks, "
        f"{sum(dataset.chunks.values()):,} streams, {dataset.samples:,} samples",
        f"{ranks:,} ranks, of which {idle:,} have no stream; "
        f"up to {max(sharing.values())} share a chunk",
        f"{'rank':>6} {'chunks':>8} {'streams':>9} {'samples':>16} {'data, MB':>10}",
    ]
    for rank in sorted({*range(min(ranks, _RANKS_SHOWN)), busiest}):
        streams = sum(len(portion.detectors) for portion in held[rank])
        row = f"{rank:6} {len(held[rank]):8,} {streams:9,} {samples(rank):16,}"
        lines.append(f"{row} {needed(rank) / 1e6:10,.1f}")
    least = _INTERPRETER + needed(busiest)
    return [
        *lines,
        f"memory per rank: about {least / 1e6:,.0f} MB, at the {compression:.1f} samples a cell of "
        f"the first block and with {_INTERPRETER / 1e6:.0f} MB for Python,",
        f"  plus {memory.BYTES_A_PIXEL} bytes for each pixel that a rank sees: at most "
        f"{pixels * memory.BYTES_A_PIXEL / 1e6:,.0f} MB",
    ]
