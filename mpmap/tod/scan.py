"""How fast and how far the telescope scans, measured on short spans of a few streams."""

import itertools
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from mpmap._core.arrays import Array
from mpmap.parallel.communicator import Communicator
from mpmap.tod.source import Samples, Source
from mpmap.tod.streams import Stream, names_of

_STREAMS, _SPANS, _SAMPLES = 8, 8, 256
_BREAK = np.full((3, 1), np.nan)

_Path = tuple[float, float, float]
"""The length in radians, the duration and the extent of a few unflagged spans of the scan."""
# Several steps of a run ask, and reading again would be a quarter of the cost of a small map.
_measured: WeakKeyDictionary[Source, dict[object, list[_Path]]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Scan:
    speed: float
    """The mean, in radians a second; 0 if it cannot be told."""
    extent: float
    """The largest distance between two of a stream's directions, as a chord."""
    chunks: frozenset[int]
    """The chunks that were measured. Their choice does not depend on the number of ranks."""


def scan_of(streams: Sequence[Stream], frame: str | None, comm: Communicator) -> Scan:
    """Collective."""
    keys = [(zlib.crc32(ascii(name).encode()), name[0]) for name in names_of(streams)]
    chosen = comm.lowest(keys, _STREAMS)
    with comm.together():
        own = [stream for stream, key in zip(streams, keys, strict=True) if key in chosen]
        groups = itertools.groupby(own, lambda stream: (id(stream.source), stream.chunk))
        seen = [path for _, group in groups for path in _paths(list(group), frame)]
    seen = comm.combine(seen, lambda some, others: some + others)
    paths, seconds, extents = np.array(sorted(seen)).T
    speed = paths.sum() / max(seconds.sum(), 1e-300)
    return Scan(float(speed), float(extents.max()), frozenset(chunk for _, chunk in chosen))


def _paths(streams: Sequence[Stream], frame: str | None) -> list[_Path]:
    """Of streams of one source and chunk, which are read together."""
    source, chunk, rows = streams[0].source, streams[0].chunk, [stream.row for stream in streams]
    known, key = _measured.setdefault(source, {}), (chunk, frame, *rows)
    if key not in known:
        stride = -(-chunk.samples // _SPANS)
        starts = range(chunk.first, chunk.span.stop, stride)
        spans = [(s, min(s + min(stride, _SAMPLES), chunk.span.stop)) for s in starts]
        read = [_directions(samples, frame) for samples in source.read(rows, spans)]
        known[key] = [_path(read[i :: len(rows)], chunk.sample_rate) for i in range(len(rows))]
    return known[key]


def _directions(samples: Samples, frame: str | None) -> Array:
    directions = samples.pointing.directions(frame)
    return np.where(False if samples.flags is None else samples.flags, np.nan, directions)


def _path(spans: Sequence[Array], rate: float) -> _Path:
    seen, sparser = [], []
    for directions in spans:
        seen += [directions, _BREAK]
        sparser.append(directions.compress(np.isfinite(directions.sum(axis=0)), axis=1)[:, ::16])
    lengths = np.linalg.norm(np.diff(np.hstack(seen)), axis=0)
    path, steps, points = np.nansum(lengths), int(np.sum(lengths >= 0)), np.hstack(sparser)
    extent = np.sqrt(max(2 - 2 * (points.T @ points).min(initial=1.0), 0.0))
    return float(path), steps / rate, float(extent)
