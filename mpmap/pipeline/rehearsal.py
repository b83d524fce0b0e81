"""Mapping a small part of a data set, to learn what the whole will cost.

What `auto` chooses, how well the pointing compresses, how many iterations are needed and how fast
the processor is cannot be read from a header. A rehearsal measures them all with the real code.
"""

import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpmap._core.compiled import seconds_compiling
from mpmap.errors import InputError
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.context import Context
from mpmap.parallel.progress import Progress, peak_memory
from mpmap.parallel.threads import Threads
from mpmap.pipeline.limits import limited
from mpmap.pipeline.loading import Loaded, Request
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.run import Run
from mpmap.tod.dataset import Dataset
from mpmap.tod.streams import Stream, by_chunk

_FIRST, _MOST = 1 << 17, 1 << 25  # samples
_GROWTH = 4  # from one rehearsal to the next
_ENOUGH = 4.0  # seconds more than the one before: enough to tell what further samples cost
_LEAST_SLOPE = 0.25  # of the mean cost of a sample, should the smaller rehearsal have been unlucky
_CHUNKS = 4  # so that scans cross
_DETECTORS = 36  # enough for many shared modes
_TOGETHER = 6  # neighbouring streams, which are whole pairs and whole demodulated detectors


@dataclass(frozen=True)
class Rehearsal:
    streams: Sequence[Stream]
    samples: int
    chosen: MapOptions
    """With nothing left to `auto`."""
    why: str
    learns: bool
    """Whether the noise is learned."""
    width: int
    """The numbers in a pixel, with any slopes and curvatures."""
    pixels: int
    seconds: float
    """Of the processor, without those of starting."""
    slope: float
    """The seconds that each further sample takes."""
    peak: int
    """The process's memory, in bytes."""
    idle: int
    """What it held before it mapped anything."""
    earlier: "Rehearsal | None" = None
    """The smaller rehearsal that came before this one."""


def rehearse(request: Request, loaded: Loaded) -> Rehearsal:
    """Map ever larger parts in this process alone, until one takes long enough to be timed."""
    whole, wanted = loaded.dataset.samples, _FIRST
    # Any other split could find one of its parts empty in so few data.
    split = {"split": ("halves",) * bool(request.options.split), "detector_sets": ()}
    options = replace(request.options, threads=1, memory=None, **split)  # type: ignore[arg-type]
    request, idle = replace(request, options=options), peak_memory()
    earlier: Rehearsal | None = None
    while True:
        is_last = wanted >= min(whole, _MOST)
        try:
            found = _mapped(request, replace(loaded, dataset=_part(loaded.dataset, wanted)), idle)
        except InputError:  # so few data may not solve any pixel
            if is_last:
                raise
        else:
            more = found.seconds - earlier.seconds if earlier else 0.0
            if earlier and (added := found.samples - earlier.samples) > found.samples / 2:
                slope = np.clip(more / added, _LEAST_SLOPE * found.slope, found.slope)
                found = replace(found, slope=float(slope))
            if is_last or more > _ENOUGH:
                return replace(found, earlier=earlier)
            earlier = found
        wanted *= _GROWTH


def _mapped(request: Request, loaded: Loaded, idle: int) -> Rehearsal:
    comm, started = Communicator(), time.process_time() - seconds_compiling()
    with limited(request.options, comm):
        run = Run(request, loaded, Context(comm, Progress(comm, loud=False), Threads()))
        run.solve(deferred=True)
    seconds, mapper = time.process_time() - seconds_compiling() - started, run.mapper
    data, samples = mapper.estimator.binned_data, loaded.dataset.samples
    return Rehearsal(
        streams=loaded.dataset.streams,
        samples=samples,
        chosen=mapper.options,
        why=str(mapper.choice).partition(";")[0],
        learns=mapper.estimated,
        width=data.sky.width,
        pixels=len(data.space.pixels),
        seconds=seconds,
        slope=seconds / samples,
        peak=peak_memory(),
        idle=idle,
    )


def _part(dataset: Dataset, samples: int) -> Dataset:
    """About so many samples: evenly spread detectors, in the middles of evenly spread chunks."""
    if samples >= dataset.samples:
        return dataset
    groups, typical = by_chunk(dataset.streams), dataset.samples / len(dataset.streams)
    count, present = min(len(groups), _CHUNKS), len(dataset.streams) / len(groups)
    detectors = _DETECTORS * max(math.floor(samples / (count * typical * _DETECTORS)), 1)
    each = min(detectors, present)
    count = min(max(count, math.floor(samples / (each * typical))), len(groups))
    share, streams = min(samples / (count * each * typical), 1.0), []
    for number in range(count):
        # With an odd step, both of two alternating kinds of scan are taken.
        group = groups[number * ((len(groups) // count - 1) | 1)]
        step = max(len(group) // detectors, 1)
        rows = [s for i, s in enumerate(group) if i // _TOGETHER % step == 0][:detectors]
        chunk = dataset.streams[rows[0]].chunk
        length = math.ceil(share * chunk.samples)
        middle = chunk.part(start := (chunk.samples - length) // 2, start + length)
        streams += [replace(dataset.streams[s], chunk=middle) for s in rows]
    total = sum(stream.chunk.samples for stream in streams)
    totals = dataset.totals._replace(chunks=count, streams=len(streams), samples=total)
    chunks = dict(Counter(stream.chunk for stream in streams))
    return replace(dataset, streams=streams, chunks=chunks, totals=totals)
