"""A user's loop over time-ordered data.

Ranks hold different numbers of streams, and each may leave the loop early, so the loop itself
cannot communicate. Whatever can fail is therefore tried before it starts, by all ranks together.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from mpmap._core.settings import build
from mpmap.errors import InputError
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.specs import dataset_spec
from mpmap.pixels.healpix.grid import Healpix
from mpmap.tod.dataset import Dataset, DatasetSpec
from mpmap.tod.streams import Stream, read_blocks
from mpmap.tod.view import TOD, read_streams

# No sample is added or dropped, and any pointing will do: with or without polarisation angles, or
# as pixel numbers of any resolution.
_AS_STORED = {"nside": 1, "stokes": "I", "method": "bin", "clean": False}


def iterate(
    make: Callable[[DatasetSpec], Dataset], selection: Mapping[str, Any], comm: Communicator
) -> Iterator[TOD]:
    """This rank's streams of the data set that `make` gives. Collective, but the result is not."""
    with comm.guard():
        with comm.together():
            options = build(MapOptions, {**selection, **_AS_STORED})
        comm.require_same(options, "options")
        dataset = make(dataset_spec(options))
        if comm.size > 1:
            with comm.together():
                _check_readable(dataset.streams)
    return _views(dataset, comm)


def _check_readable(streams: Sequence[Stream]) -> None:
    for block in read_blocks(streams):
        header = streams[block.stream].source.header
        if header.nside is not None:  # pixel numbers are checked only when they are used
            try:
                block.samples.pointing.project(Healpix(1))
            except InputError as error:
                raise InputError(f"{header.origin}: {error}") from None


def _views(dataset: Dataset, comm: Communicator) -> Iterator[TOD]:
    with comm.guard():
        try:
            for block in read_streams(dataset.streams):
                yield TOD(dataset.streams[block.stream], block.samples, dataset.frame)
        except InputError as error:
            if comm.size == 1:
                raise
            # The other ranks cannot be told any more, so the guard must end the job.
            raise RuntimeError(f"the data changed while they were read: {error}") from None
