"""How fast and how far the telescope scans, measured on short spans of a few streams."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpmap.parallel.communicator import Communicator
from mpmap.tod.streams import Stream, names_of

_STREAMS, _SPANS, _SAMPLES = 8, 8, 256
_BREAK = np.full((3, 1), np.nan)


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
        seen = [
            _probe_path(s, frame) for s, key in zip(streams, keys, strict=True) if key in chosen
        ]
    seen = comm.combine(seen, lambda some, others: some + others)
    paths, seconds, extents = np.array(sorted(seen)).T
    speed = paths.sum() / max(seconds.sum(), 1e-300)
    return Scan(float(speed), float(extents.max()), frozenset(chunk for _, chunk in chosen))


def _probe_path(stream: Stream, frame: str | None) -> tuple[float, float, float]:
    """The length in radians, the duration and the extent of a few unflagged spans of the scan."""
    chunk, seen, sparser = stream.chunk, [], []
    stride = -(-chunk.samples // _SPANS)
    starts = range(chunk.first, chunk.span.stop, stride)
    spans = [(s, min(s + min(stride, _SAMPLES), chunk.span.stop)) for s in starts]
    for samples in stream.source.read([stream.row], spans):
        directions = samples.pointing.directions(frame)
        if samples.flags is not None:
            directions = np.where(samples.flags, np.nan, directions)
        seen += [directions, _BREAK]
        sparser.append(directions.compress(np.isfinite(directions.sum(axis=0)), axis=1)[:, ::16])
    lengths = np.linalg.norm(np.diff(np.hstack(seen)), axis=0)
    path, steps, points = np.nansum(lengths), int(np.sum(lengths >= 0)), np.hstack(sparser)
    extent = np.sqrt(max(2 - 2 * (points.T @ points).min(initial=1.0), 0.0))
    return float(path), steps / chunk.sample_rate, float(extent)
