"""How fast and how far the telescope scans, measured on short spans of a few streams."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mpmap._core.arrays import Array
from mpmap.parallel.communicator import Communicator
from mpmap.tod.preprocess.stage import probes
from mpmap.tod.source import Samples, Source
from mpmap.tod.streams import Stream, by_source, names_of

_STREAMS, _SPANS, _SAMPLES = 8, 8, 256
_STRIDE = 16  # samples over which a velocity is measured, so that jitter hardly counts
_BREAK = np.full((3, 1), np.nan)


class _Path(NamedTuple):
    """The length and duration of a few unflagged spans of one stream, and its terms of `Scan`."""

    radians: float
    seconds: float
    extent: float
    middle: Array
    motion: Array


# Several steps of a run need the paths. Reading again would be a quarter of a small map's cost.
_measured: WeakKeyDictionary[Source, dict[object, list[_Path]]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Scan:
    speed: float
    """The mean speed on the sky, in radians a second; 0 if it cannot be measured."""
    extent: float
    """The largest distance between two of a stream's directions, as a chord."""
    middle: Array
    """(3): the sum of the directions that were seen."""
    motions: Mapping[int, Array]
    """(3, 3): the mean of v v' of the velocity v, in each chunk that was measured.

    The choice of those chunks does not depend on the number of ranks.
    """


def scan_of(
    streams: Sequence[Stream], frame: str | None, comm: Communicator, including: int | None = None
) -> Scan:
    """Measure the scan on a few streams, with one from the chunk `including`. Collective.

    A hash of their names picks the streams, so the choice does not depend on the ranks.
    """
    keys = [(hashlib.sha256(ascii(name).encode()).digest(), name[0]) for name in names_of(streams)]
    chosen = comm.lowest(keys, _STREAMS)
    if including is not None and all(chunk != including for _, chunk in chosen):
        chosen += comm.lowest((key for key in keys if key[1] == including), 1)
    own = [s for s, key in enumerate(keys) if key in chosen]
    with comm.together():
        groups = ([streams[s] for s in members] for _, _, members in by_source(streams, own))
        paths = [path for group in groups for path in _paths(group, frame)]
    seen = comm.combine([(keys[s], path) for s, path in zip(own, paths, strict=True)], list.__add__)
    seen.sort(key=lambda pair: pair[0])
    radians, seconds, extents, middles, _ = zip(*(path for _, path in seen), strict=True)
    motions = {
        chunk: np.mean([path.motion for (_, c), path in seen if c == chunk], axis=0)
        for (_, chunk), _ in seen
    }
    speed = sum(radians) / max(sum(seconds), 1e-300)
    return Scan(speed, max(extents), np.sum(middles, axis=0), motions)


def _paths(streams: Sequence[Stream], frame: str | None) -> list[_Path]:
    """The path of each of `streams`, which share a source and a chunk and are read together."""
    source, chunk, rows = streams[0].source, streams[0].chunk, [stream.row for stream in streams]
    known, key = _measured.setdefault(source, {}), (chunk, frame, *rows)
    if key not in known:
        spans = [
            (chunk.first + a, chunk.first + b) for a, b in probes(chunk.samples, _SPANS, _SAMPLES)
        ]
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
        sparser.append(_finite(directions)[:, ::_STRIDE])
    lengths = np.linalg.norm(np.diff(np.hstack(seen)), axis=0)
    path, steps, points = np.nansum(lengths), int(np.sum(lengths >= 0)), np.hstack(sparser)
    extent = np.sqrt(max(2 - 2 * (points.T @ points).min(initial=1.0), 0.0))
    lag = min(_STRIDE, max(spans[0].shape[1] // 4, 1))
    velocities = _finite(np.hstack([one[:, lag:] - one[:, :-lag] for one in spans])) * (rate / lag)
    motion = velocities @ velocities.T / max(velocities.shape[1], 1)
    return _Path(float(path), steps / rate, float(extent), points.sum(axis=1), motion)


def _finite(vectors: Array) -> Array:
    return vectors.compress(np.isfinite(vectors.sum(axis=0)), axis=1)
