"""Inverse noise covariances, applied in Fourier space to offsets or to samples.

At each frequency the covariance between the detectors of a chunk is R = D + V P V': their own
noise D, and modes of power P seen through the couplings V. By Woodbury's identity,

    R^-1 = D^-1 - D^-1 V (P^-1 + V' D^-1 V)^-1 V' D^-1,

so the ranks that share a chunk exchange only the mode amplitudes V' D^-1 x. The zero frequency
has no weight: a detector's DC level never matters.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpmap._core.arrays import Array
from mpmap.noise.fourier import FourierTransform, slot_frequencies
from mpmap.noise.models import DetectorNoise, Spectrum
from mpmap.noise.sampling import Sampling, Segments
from mpmap.noise.shared import SharedModes
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.threads import Threads

_BATCH = 1 << 14  # elements transformed at a time, so that the buffers stay in the cache


class InverseNoise(Protocol):
    """All that an estimator or a preconditioner knows of a noise model."""

    def apply(self, x: Array, out: Array) -> None:
        """out = R^-1 x. The two may be the same array. Collective if detectors share noise."""


def inverse_noise(layout: Segments, groups: ChunkGroups | None, threads: Threads) -> InverseNoise:
    """Without `groups` the detectors are taken as independent, each with all that it sees."""
    if groups is None:
        return IndependentFilter(layout, threads)
    return CorrelatedFilter(layout, groups, threads)


@dataclass(frozen=True)
class _Batch:
    chunk: int
    streams: range
    transform: FourierTransform


def _batches(layout: Segments, threads: Threads) -> list[list[_Batch]]:
    """For each thread."""
    parts = []
    for part in threads.divide(np.diff(layout.bounds).tolist()):
        transform, batches = functools.cache(FourierTransform), []  # with buffers of its own
        for chunk, whole in layout.chunks.items():
            members = range(max(whole.start, part.start), min(whole.stop, part.stop))
            length = layout.length(whole.start)
            step = max(_BATCH // length, 1)
            for streams in (members[i : i + step] for i in range(0, len(members), step)):
                buffers = transform(len(streams), length, layout.periodic)
                batches.append(_Batch(chunk, streams, buffers))
        parts.append(batches)
    return parts


def _gains(layout: Segments, power: float, own: bool, ascending: bool) -> Callable[[range], Array]:
    """For some streams of a chunk, (rows or 1, slots): a `power` of their `own` or whole noise."""

    @functools.cache
    def row(noise: Spectrum | DetectorNoise, sampling: Sampling, length: int) -> Array:
        cycles, slots = slot_frequencies(length, layout.periodic, ascending)
        return np.concatenate([[0.0], sampling.own(noise, cycles[1:]) ** power])[slots]

    def of(streams: range) -> Array:
        noises = [layout.models[i].own if own else layout.models[i] for i in streams]
        rows = [row(n, layout.samplings[streams[0]], layout.length(streams[0])) for n in noises]
        return rows[0][None] if len(set(noises)) == 1 else np.array(rows)

    return of


class IndependentFilter:
    """R^-1, or any other `power` of R, for independent detectors."""

    def __init__(self, layout: Segments, threads: Threads, power: float = -1.0) -> None:
        self._layout, self._threads = layout, threads
        gains = _gains(layout, power, own=False, ascending=False)
        self._parts = [[(b, gains(b.streams)) for b in part] for part in _batches(layout, threads)]

    def apply(self, x: Array, out: Array) -> None:
        def work(part: Sequence[tuple[_Batch, Array]]) -> None:
            for batch, gains in part:
                given, wanted = (self._layout.rows(vector, batch.streams) for vector in (x, out))
                batch.transform.filter(given, gains, wanted)

        self._threads.map(work, self._parts)


class CorrelatedFilter:
    """R^-1 with shared modes. Making and applying it are collective."""

    def __init__(self, layout: Segments, groups: ChunkGroups, threads: Threads) -> None:
        self._layout, self._groups, self._threads = layout, groups, threads
        self._parts = _batches(layout, threads)
        gains = _gains(layout, -1.0, own=True, ascending=True)
        self._modes = SharedModes.of_chunks(
            layout, {chunk: gains(streams) for chunk, streams in layout.chunks.items()}, groups
        )

    def apply(self, x: Array, out: Array) -> None:
        def forward(part: Sequence[_Batch]) -> None:
            for batch in part:
                given = self._layout.rows(x, batch.streams)
                batch.transform.to_ascending(given, self._coefficients(batch))

        def backward(part: Sequence[_Batch]) -> None:
            for batch in part:
                wanted = self._layout.rows(out, batch.streams)
                batch.transform.from_ascending(self._coefficients(batch), wanted)

        self._threads.map(forward, self._parts)
        amplitudes = {chunk: modes.weigh() for chunk, modes in self._modes.items()}
        self._groups.sum(amplitudes)
        for chunk, modes in self._modes.items():
            modes.subtract(amplitudes[chunk])
        self._threads.map(backward, self._parts)

    def _coefficients(self, batch: _Batch) -> Array:
        first = batch.streams.start - self._layout.chunks[batch.chunk].start
        return self._modes[batch.chunk].coefficients[first : first + len(batch.streams)]
