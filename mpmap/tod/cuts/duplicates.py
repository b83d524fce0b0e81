"""Samples that two observations both hold: files that overlap, or one that is passed twice.

Times alone do not tell, since unrelated arrays often all start at 0. Where chunks overlap, the
later one's first samples are looked for in the earlier one, with their signal and pointing.
"""

import bisect
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.parallel.communicator import Communicator
from mpmap.pointing.representations import weights_of
from mpmap.tod.streams import Chunk, Stream, by_source

_COMPARED = 128  # samples, which noise never makes equal by chance
_CLOCK_DRIFT = 1e-3  # by which a clock may run off the sample rate, and so misplace the copy
_LEAST_SLACK = 2  # samples searched on each side, for rounded time stamps
_MOST_SLACK = 4096  # samples, which bounds the size of a probe
_SAME_POINTING = 1e-6  # allows for pointing that one file stores in single precision


class _Probe(NamedTuple):
    """Some samples of a stream around the time at which a chunk starts."""

    detector: str
    time: float
    chunk: Chunk
    first: int
    values: Array
    """(n, 3): the signal, and a number each for the direction and the polarisation angle."""
    holder: tuple[int, int]
    """The rank, and the stream's position there."""


def repeated_samples(
    streams: Sequence[Stream], overlaps: Array, comm: Communicator
) -> dict[int, tuple[int, str]]:
    """The streams that begin with a copy of another's samples. Collective.

    Each one's position maps to the number of copied samples and the observation that has them
    first. `overlaps` are the times at which a chunk starts while another is running.
    """
    if not len(overlaps):
        return {}
    with comm.together():
        probes = list(_probes(streams, overlaps.tolist(), comm.rank))
    groups = defaultdict(list)
    for probe in comm.post((zlib.crc32(ascii(p.detector).encode()) % comm.size, p) for p in probes):
        groups[probe.detector, probe.time].append(probe)
    replies = (
        (copy.holder[0], (copy.holder[1], count, original.observation))
        for group in groups.values()
        for copy, count, original in _matches(group)
    )
    return {s: (count, name) for s, count, name in sorted(comm.post(replies))}


def _probes(streams: Sequence[Stream], times: Sequence[float], rank: int) -> Iterator[_Probe]:
    for source, chunk, members in by_source(streams):
        ends = (chunk.start_time, chunk.start_time + chunk.seconds)
        for time in times[slice(*(bisect.bisect_left(times, end) for end in ends))]:
            at = chunk.sample_at(time)
            slack = min(_LEAST_SLACK + int(_CLOCK_DRIFT * at), _MOST_SLACK) if at else 0
            first, stop = max(at - slack, 0), min(at + slack + _COMPARED, chunk.samples)
            read = source.read(
                [streams[s].row for s in members], [(chunk.first + first, chunk.first + stop)]
            )
            for s, samples in zip(members, read, strict=True):
                weights = weights_of(samples.pointing)
                # Any fixed mixture of x, y and z tells two tracks apart.
                where = [1.0, 2.0, 4.0] @ samples.pointing.directions(None)
                values = np.column_stack([doubles(samples.signal), where, weights[:, 1]])
                yield _Probe(streams[s].detector, time, chunk, first, values, (rank, s))


def _matches(group: Sequence[_Probe]) -> Iterator[tuple[_Probe, int, Chunk]]:
    """Each probe that starts its stream and repeats an earlier one, for how many samples."""
    seen: dict[bytes, list[tuple[_Probe, int]]] = defaultdict(list)  # by the signal's value
    for probe in sorted(group, key=lambda probe: (probe.chunk.index, probe.holder)):
        starts = probe.chunk.start_time == probe.time
        for earlier, at in seen[probe.values[0, 0].tobytes()] if starts else ():
            common = min(len(earlier.values) - at, len(probe.values))
            ours, theirs = probe.values[:common], earlier.values[at : at + common]
            same = np.array_equal(ours[:, 0], theirs[:, 0], equal_nan=True)
            signal = ours[np.isfinite(ours[:, 0]), 0]
            # Constant signals, such as the zeros of a simulation's input, are equal but no copies.
            distinctive = len(signal) and (
                signal.min() < signal.max() or (common == 1 and signal[0] != 0)
            )
            same_pointing = np.allclose(
                ours[:, 1:], theirs[:, 1:], rtol=0, atol=_SAME_POINTING, equal_nan=True
            )
            if same and distinctive and same_pointing:
                left = earlier.chunk.samples - earlier.first - at
                yield probe, min(left, probe.chunk.samples), earlier.chunk
        for at in range(1 if starts else len(probe.values)):
            seen[probe.values[at, 0].tobytes()].append((probe, at))
