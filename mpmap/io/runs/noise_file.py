"""Saved noise models, one for each chunk. docs/formats.md gives the layout."""

import json
import os
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import h5py
import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.io import hdf5, noise_group
from mpmap.io.runs.nameless import saved_names
from mpmap.noise.models import DetectorNoise
from mpmap.parallel.communicator import Communicator
from mpmap.tod.dataset import Dataset
from mpmap.tod.selection import LeftOut
from mpmap.tod.streams import Chunk, Stream, by_chunk

MARK, VERSION = "mpmap_noise_version", 1
SAVED = "noise.h5"  # its name in the folder of mpmap noise
ESTIMATED = "estimated_noise.h5"  # its name among the products of a run
_CHECKPOINT = "mpmap_checkpoint"  # the attribute in which a checkpoint describes itself
Path = str | os.PathLike[str]


@dataclass(frozen=True)
class ChunkNoise:
    """The model of some or all detectors of a chunk, followed by the rest of its `NoiseFit`."""

    chunk: Chunk
    detectors: tuple[str, ...]
    rows: tuple[DetectorNoise, ...]
    frequency: Array
    power: Array
    correlation: Array


def write_noise(
    path: Path,
    fits: Sequence[ChunkNoise],
    dead: Sequence[LeftOut],
    unit: str,
    comm: Communicator,
    checkpoint: Mapping[str, Any] | None = None,
) -> None:
    """Write the models and the dead detectors that each rank holds. Collective.

    With the description of a `checkpoint`, the file can be read by `read_checkpoint`.
    """
    held: list[ChunkNoise | LeftOut] = [*fits, *dead]
    with comm.funnelled(held) as items:
        if comm.rank == 0:
            with hdf5.created(path) as file:
                file.attrs.update({MARK: VERSION, "unit": unit})
                chunks, left_out = list[Chunk](), []
                for item in items:
                    if isinstance(item, LeftOut):
                        left_out.append(astuple(item))
                    else:
                        _write_chunk(file.create_group(f"chunks/{len(chunks)}"), item)
                        chunks.append(item.chunk)
                file["observations"] = hdf5.strings([chunk.observation for chunk in chunks])
                if any(chunk.place for chunk in chunks):
                    # A folder's name need not be UTF-8.
                    paths = [(c.place or "").encode(errors="replace").decode() for c in chunks]
                    file["paths"] = hdf5.strings(paths)
                file["start_times"] = [chunk.start_time for chunk in chunks]
                file["samples"] = [chunk.samples for chunk in chunks]
                file["sample_rates"] = [chunk.sample_rate for chunk in chunks]
                file["left_out"] = hdf5.strings(left_out).reshape(-1, 3)
                if checkpoint is not None:
                    file.attrs[_CHECKPOINT] = json.dumps(checkpoint)
                    file["indices"] = [chunk.index for chunk in chunks]


def _write_chunk(group: h5py.Group, fit: ChunkNoise) -> None:
    group["detectors"] = hdf5.strings(fit.detectors)
    noise_group.write_rows(group.create_group("model"), fit.rows)
    group["frequency"], group["power"] = fit.frequency, fit.power
    group["correlation"] = fit.correlation


def read_fits(path: Path, most: int) -> Iterator[ChunkNoise]:
    """Up to `most` of the file's chunks, evenly spread over it."""
    with hdf5.opened(path) as file:
        chunks = _chunks(file)
        for chunk in chunks[:: max(-(-len(chunks) // most), 1)]:
            yield _read_chunk(file, chunk.index, chunk)


def read_checkpoint(
    path: Path, chunks: Collection[Chunk] = ()
) -> tuple[dict[str, Any], list[ChunkNoise], list[LeftOut]]:
    """A checkpoint's description, its fits to any of a run's `chunks`, and its dead detectors."""
    with hdf5.opened(path) as file:
        about = dict(json.loads(hdf5.text(file, _CHECKPOINT)))
        if not chunks:
            return about, [], []
        wanted = {chunk.index: chunk for chunk in chunks}
        saved = sorted((index, n) for n, index in enumerate(hdf5.table(file, "indices").tolist()))
        fits = [_read_chunk(file, n, wanted[index]) for index, n in saved if index in wanted]
        listed = np.reshape(hdf5.texts(file, "left_out"), (-1, 3)).tolist()
        return about, fits, [LeftOut(*row) for row in listed]


def _read_chunk(file: h5py.File, number: int, chunk: Chunk) -> ChunkNoise:
    group = hdf5.subgroup(file, f"chunks/{number}")
    rows = noise_group.read_rows(hdf5.subgroup(group, "model"))
    measured = (hdf5.table(group, name) for name in ("frequency", "power", "correlation"))
    return ChunkNoise(chunk, tuple(hdf5.texts(group, "detectors")), tuple(rows), *measured)


def read_unit(path: Path) -> str:
    with hdf5.opened(path) as file:
        return hdf5.text(file, "unit")


def with_saved_noise(dataset: Dataset, path: Path) -> Dataset:
    """`dataset` with each stream's model from the saved chunk that overlaps it most.

    The streams of a chunk that none overlaps are left without a model.
    """
    streams: list[Stream] = []
    left_out = list(dataset.left_out)
    with hdf5.opened(path) as file:
        saved = defaultdict(list)
        for chunk in _chunks(file):
            saved[chunk.observation].append(chunk)
        if (unit := hdf5.text(file, "unit")) != dataset.unit:
            raise InputError(f"its unit is '{unit}', but that of the data is '{dataset.unit}'")
        listed = np.reshape(hdf5.texts(file, "left_out"), (-1, 3)).tolist()
        dead = {(observation, name): reason for observation, name, reason in listed}
        places = {name: None for name, _ in dead} | {n: c[0].place for n, c in saved.items()}
        renamed = saved_names(dataset.nameless, places)
        for rows in by_chunk(dataset.streams):
            chunk, models = dataset.streams[rows[0]].chunk, {}
            known_as = renamed.get(chunk.observation, chunk.observation)
            best = max(saved[known_as], key=chunk.overlap, default=None)
            if best is not None and chunk.overlap(best) > 0:
                if not np.isclose(best.sample_rate, chunk.sample_rate, rtol=1e-4):
                    raise InputError(f"observation {chunk.observation} had another sample rate")
                group = hdf5.subgroup(file, f"chunks/{best.index}")
                names = hdf5.texts(group, "detectors")
                found = noise_group.read_rows(hdf5.subgroup(group, "model"), len(names))
                models = dict(zip(names, found, strict=True))
            for stream in (dataset.streams[row] for row in rows):
                key = known_as, stream.detector
                if stream.detector in models:
                    streams.append(replace(stream, noise=models[stream.detector]))
                elif key in dead:
                    left_out.append(LeftOut(chunk.observation, stream.detector, dead[key]))
                elif not models:
                    streams.append(replace(stream, noise=None))
                else:
                    raise InputError(no_model_for(stream))
    return replace(dataset, streams=streams, left_out=left_out)


def no_model_for(stream: Stream) -> str:
    """The complaint about a saved model that lacks this stream."""
    return (
        f"it has no model for detector {stream.detector} of observation "
        f"{stream.chunk.observation} at {stream.chunk.start_time:.0f} s"
    )


def _chunks(file: h5py.File) -> list[Chunk]:
    """The saved chunks. The index of each is the number of its HDF5 group."""
    if MARK not in file.attrs:
        raise InputError("it is not a noise model that mpmap saved")
    if (version := hdf5.number(file, MARK)) != VERSION:
        raise InputError(f"its version is {version:g}, and this mpmap reads {VERSION}")
    names = hdf5.texts(file, "observations")
    columns = (hdf5.table(file, key).tolist() for key in ("samples", "start_times", "sample_rates"))
    places = hdf5.texts(file, "paths") if "paths" in file else [""] * len(names)
    rows = zip(names, *columns, places, strict=True)
    return [
        Chunk(index, name, 0, samples, start, rate, place or None)
        for index, (name, samples, start, rate, place) in enumerate(rows)
    ]
