"""Offsets and cleaned time streams, filed by chunk and detector and never by rank.

docs/formats.md gives the layout.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.io import hdf5
from mpmap.parallel.communicator import Communicator
from mpmap.tod.preprocess.stage import source_runs
from mpmap.tod.streams import Chunk, NoiseTimestream, Stream, read_blocks

VERSION = 1
_STORED_CHUNK = 1 << 16


@dataclass(frozen=True)
class Record:
    chunk: Chunk
    detector: str
    arrays: Mapping[str, Array]
    """One-dimensional, and as long as those of the chunk's other detectors."""
    runs: Array
    """Where the chunk's samples lie in their file, as `source_runs` gives it."""

    @classmethod
    def of(cls, stream: Stream, arrays: Mapping[str, Array]) -> "Record":
        return cls(stream.chunk, stream.detector, arrays, source_runs(stream))


def amplitude_records(
    streams: Sequence[Stream],
    amplitudes: Callable[[int], dict[str, Array]],
    monopoles: Sequence[float],
) -> Iterator[Record]:
    for s, stream in enumerate(streams):
        named = amplitudes(s)
        yield Record.of(stream, named | {"offsets": named["offsets"] + monopoles[s]})


def cleaned_records(streams: Sequence[Stream], drift: NoiseTimestream) -> Iterator[Record]:
    """Each stream's signal minus `drift`, and its flags. One stream is held at a time."""
    for s, stream in enumerate(streams):
        signal, flags = np.empty(stream.chunk.samples), np.empty(stream.chunk.samples, np.uint8)
        for block in read_blocks(streams, [s]):
            signal[block.span] = doubles(block.samples.signal) - drift(block)
            flags[block.span] = block.flags | ~np.isfinite(signal[block.span])
        yield Record.of(stream, {"signal": signal, "flags": flags})


def write_records(
    path: str | os.PathLike[str],
    kind: str,
    attributes: Mapping[str, Any],
    records: Iterable[Record],
    comm: Communicator,
) -> None:
    """Write every rank's records through rank 0, one at a time. Collective."""
    with comm.funnelled(records) as arriving:
        if comm.rank == 0:
            with hdf5.created(path) as file:
                file.attrs.update({f"mpmap_{kind}_version": VERSION, **attributes})
                for record in arriving:
                    _append(_group(file, record), record)


def _group(file: h5py.File, record: Record) -> h5py.Group:
    chunk = record.chunk
    name = f"chunks/{chunk.index:06d}"
    if name not in file:
        group = file.create_group(name)
        file[f"runs/{chunk.index:06d}"] = record.runs
        first = record.runs[0, 1] if len(record.runs) else -1
        group.attrs.update(observation=chunk.observation, first_sample=first)
        group.attrs.update(samples=chunk.samples, start_time=chunk.start_time)
        group.attrs.update(sample_rate=chunk.sample_rate)
        group.create_dataset("detectors", (0,), h5py.string_dtype(), maxshape=(None,))
    return file[name]


def _append(group: h5py.Group, record: Record) -> None:
    row = len(group["detectors"])
    for name, values in record.arrays.items():
        if not row:
            n = len(values)
            shapes = {"maxshape": (None, n), "chunks": (1, min(n, _STORED_CHUNK))}
            group.create_dataset(name, (0, n), values.dtype, **shapes)
    for name, value in {"detectors": record.detector, **record.arrays}.items():
        group[name].resize(row + 1, axis=0)
        group[name][row] = value
