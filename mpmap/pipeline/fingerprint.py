"""What a checkpoint or a finished run must have in common with the run that continues it."""

import hashlib
import json
import os
import zlib
from collections.abc import Collection, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from mpmap._core.arrays import doubles
from mpmap.io.readers.options import ReadOptions
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline.options import MapOptions
from mpmap.pixels.healpix.grid import Healpix
from mpmap.tod.streams import Stream, read_blocks

RESOURCES = ("threads", "memory", "scratch")
"""Options that say how a map is made, and never change it."""
ADJUSTABLE = (
    *RESOURCES,
    "tol",
    "max_iterations",
    "transfer",
    "transfer_skies",
    "noise_flips",
    "audit",
)
"""A solve can be continued with other values of these."""

# The options of 0.2.0. It recorded no others, so they count only when they change its behaviour.
_RELEASED = """nside nest stokes coord polconv rcond method baseline prior boundary basis order
ground_bins hwp_harmonics destripe_nside gap_fill seed modes solver tol max_iterations threads chunk
detectors exclude start stop pair_difference split split_solve detector_sets input_coord
input_polconv signal_field noise_field boresight_field hwp_field shared_flag_mask detector_flag_mask
view hwp_start""".split()  # noqa: SIM905
_OLD_DEFAULTS: dict[str, Any] = {
    "method": "destripe",
    "prior": "detector",
    "baseline": 1.0,
    "basis": "constant",
    "subpixel": "none",
    "clean": False,
}
"""The values that give 0.2.0's behaviour, where today's defaults do not."""


def as_released(options: MapOptions) -> MapOptions:
    """What the same flags meant to 0.2.0."""
    unnamed = (f.name for f in fields(options) if getattr(options, f.name) == f.default)
    return replace(options, **{n: _OLD_DEFAULTS[n] for n in unnamed if n in _OLD_DEFAULTS})


def recorded(options: MapOptions | ReadOptions, without: Collection[str] = ()) -> dict[str, Any]:
    """The options as flat settings, which equal 0.2.0's for a run that it could have made."""
    values = ((field, getattr(options, field.name)) for field in fields(options))
    return {
        field.name: value
        for field, value in values
        if field.name not in without
        and (field.name in _RELEASED or value != _OLD_DEFAULTS.get(field.name, field.default))
    }


def fingerprint(paths: Sequence[str], settings: object) -> str:
    """A digest of `settings`, and of the names, sizes and times of the files."""
    return digest_of([list(map(file_stamp, paths)), settings])


def digest_of(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def file_stamp(path: str) -> list[Any]:
    status = os.stat(path)
    return [os.path.basename(path), status.st_size, status.st_mtime_ns]


def checksum(streams: Sequence[Stream], comm: Communicator) -> int:
    """A checksum of data in memory, the same however they are distributed. Collective."""
    frequency, sums = np.array([1e-3, 0.1]), []
    for stream in streams:
        name = stream.chunk.index, stream.source.header.detectors[stream.row]
        model = stream.noise and (stream.noise.sigma, stream.noise.excess(frequency).tolist())
        sums.append(zlib.crc32(ascii((name, stream.chunk.sample_rate, model)).encode()))
    with comm.together():
        for block in read_blocks(streams):
            grid = Healpix(streams[block.stream].source.header.nside or 8192)
            samples = block.samples
            aux = [doubles(samples.aux[name]) for name in sorted(samples.aux)]
            pointing = samples.pointing.project(grid)
            for array in (doubles(samples.signal), block.flags, *pointing, *aux):
                sums[block.stream] = zlib.crc32(array.data, sums[block.stream])
    return int(comm.sum(np.array([sum(sums)], np.int64))[0])
