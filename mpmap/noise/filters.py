"""Inverse noise covariances, applied in Fourier space to offsets or to samples.

At each frequency the covariance between the detectors of a chunk is R = D + V P V': their own
noise D, and modes of power P seen through the couplings V. By Woodbury's identity,

    R^-1 = D^-1 - D^-1 V (P^-1 + V' D^-1 V)^-1 V' D^-1,

so the ranks that share a chunk exchange only the mode amplitudes V' D^-1 x. The zero frequency
has no weight: a detector's DC level never matters.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mpmap._core.arrays import Array, boundaries
from mpmap.noise.fourier import FourierTransform, slot_frequencies
from mpmap.noise.models import DetectorNoise, Spectrum
from mpmap.noise.sampling import Sampling, Segments
from mpmap.noise.shared import SharedModes
from mpmap.noise.thinned import Thinned
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.threads import Threads

_BATCH = 1 << 14  # elements transformed at a time, so that the buffers stay in the cache

T = TypeVar("T")
_Transforms = Callable[[int, int], FourierTransform]
Given = Callable[[range, int], Array]
"""Takes some streams of a chunk and a thread's number, and returns the input (streams, length)."""
Wanted = Callable[[range, int], AbstractContextManager[Array]]
"""Likewise a context whose array holds the result on leaving. That may be the input's array."""


class InverseNoise(ABC):
    """All that an estimator or a preconditioner knows of a noise model."""

    _layout: Segments

    @abstractmethod
    def pipe(self, given: Given, wanted: Wanted) -> None:
        """Apply R^-1 a few streams at a time. Collective if detectors share noise."""

    def apply(self, x: Array, out: Array) -> None:
        """out = R^-1 x. The two may be the same array. Collective if detectors share noise."""
        rows = self._layout.rows
        self.pipe(lambda some, _: rows(x, some), lambda some, _: nullcontext(rows(out, some)))


def inverse_noise(
    layout: Segments, groups: ChunkGroups | None, threads: Threads, single: bool = False
) -> InverseNoise:
    """R^-1. Without `groups` the detectors are independent, and modes count as their own noise.

    Only then can the precision be `single`: cancelling modes between detectors needs double.
    """
    if groups is None:
        return IndependentFilter(layout, threads, single=single)
    return CorrelatedFilter(layout, groups, threads)


@dataclass(frozen=True)
class _Batch:
    chunk: int
    streams: range
    transform: FourierTransform


def _batches(
    layout: Segments, chunks: Sequence[int], transforms: Sequence[_Transforms], threads: Threads
) -> list[list[_Batch]]:
    """For each thread, the batches of streams of these `chunks` that it transforms."""
    wholes = [layout.chunks[chunk] for chunk in chunks]
    firsts = boundaries(map(len, wholes)).tolist()
    shares = threads.divide([layout.length(s) for whole in wholes for s in whole])
    parts: list[list[_Batch]] = [[] for _ in shares]
    for part, share, transform in zip(parts, shares, transforms, strict=True):
        for chunk, whole, first in zip(chunks, wholes, firsts, strict=False):
            members = whole[max(share.start - first, 0) : max(share.stop - first, 0)]
            length = layout.length(whole.start)
            step = max(_BATCH // length, 1)
            for streams in (members[i : i + step] for i in range(0, len(members), step)):
                part.append(_Batch(chunk, streams, transform(len(streams), length)))
    return parts


def _transforms(layout: Segments, threads: Threads, single: bool = False) -> list[_Transforms]:
    """A cache of transforms for each thread, since each needs buffers of its own."""
    make = functools.partial(FourierTransform, periodic=layout.periodic, single=single)
    return [functools.cache(make) for _ in range(threads.count)]


def _gains(
    layout: Segments, power: float, own: bool, ascending: bool, keep: Callable[[Array], T]
) -> Callable[[range], T]:
    """A function from some streams of a chunk to their filter's gains, (streams or 1, slots).

    The gains are the noise spectrum to this `power`, without the shared modes if `own`. They are
    stored as `keep` returns them, and equal ones are the same object.
    """

    @functools.cache
    def rows(noises: tuple[Spectrum | DetectorNoise, ...], sampling: Sampling, length: int) -> T:
        cycles, slots = slot_frequencies(length, layout.periodic, ascending)
        gains, row = np.empty((len(noises), len(slots))), np.zeros(len(cycles))
        for noise, target in zip(noises, gains, strict=True):
            row[1:] = sampling.own(noise, cycles[1:]) ** power
            target[:] = row[slots]
        return keep(gains)

    def of(streams: range) -> T:
        noises = tuple(layout.models[i].own if own else layout.models[i] for i in streams)
        distinct = noises[:1] if len(set(noises)) == 1 else noises
        return rows(distinct, layout.samplings[streams[0]], layout.length(streams[0]))

    return of


class IndependentFilter(InverseNoise):
    """R^-1, or any other `power` of R, for independent detectors."""

    def __init__(
        self, layout: Segments, threads: Threads, power: float = -1.0, single: bool = False
    ) -> None:
        self._layout, self._threads = layout, threads
        keep: Callable[[Array], Array | Thinned] = Thinned if single else np.asarray
        gains = _gains(layout, power, False, False, keep)
        parts = _batches(layout, list(layout.chunks), _transforms(layout, threads, single), threads)
        self._parts = [[(batch, gains(batch.streams)) for batch in part] for part in parts]

    def pipe(self, given: Given, wanted: Wanted) -> None:
        def work(thread: int) -> None:
            restore = functools.lru_cache(1)(Thinned.restore)
            for batch, kept in self._parts[thread]:
                gains = restore(kept) if isinstance(kept, Thinned) else kept
                rows = given(batch.streams, thread)
                with wanted(batch.streams, thread) as out:
                    batch.transform.filter(rows, gains, out)

        self._threads.map(work, range(len(self._parts)))


class CorrelatedFilter(InverseNoise):
    """R^-1 with shared modes. Making and applying it are collective.

    It holds the coefficients of one chunk at a time. Those that other ranks share go together, or
    each rank would wait for the one before.
    """

    def __init__(self, layout: Segments, groups: ChunkGroups, threads: Threads) -> None:
        self._layout, self._groups, self._threads = layout, groups, threads
        gains = _gains(layout, -1.0, True, True, np.asarray)
        self._modes = SharedModes.of_chunks(
            layout, {chunk: gains(streams) for chunk, streams in layout.chunks.items()}, groups
        )
        self._shared = [chunk for chunk in layout.chunks if len(groups.ranks[chunk]) > 1]
        turns = [self._shared, *([c] for c in layout.chunks if len(groups.ranks[c]) == 1)]
        transforms = _transforms(layout, threads)
        self._turns = [(turn, _batches(layout, turn, transforms, threads)) for turn in turns]
        bounds = [boundaries(math.prod(self._modes[c].shape) for c in turn) for turn in turns]
        memory = np.empty(max(ends[-1] for ends in bounds))
        self._coefficients = {
            chunk: memory[start:stop].reshape(self._modes[chunk].shape)
            for turn, ends in zip(turns, bounds, strict=True)
            for chunk, start, stop in zip(turn, ends, ends[1:], strict=False)
        }

    def pipe(self, given: Given, wanted: Wanted) -> None:
        def forward(job: tuple[int, Sequence[_Batch]]) -> None:
            for batch in job[1]:
                batch.transform.to_ascending(given(batch.streams, job[0]), self._rows(batch))

        def backward(job: tuple[int, Sequence[_Batch]]) -> None:
            for batch in job[1]:
                with wanted(batch.streams, job[0]) as out:
                    batch.transform.from_ascending(self._rows(batch), out)

        for chunks, parts in self._turns:
            self._threads.map(forward, enumerate(parts))
            amplitudes = {c: self._modes[c].weigh(self._coefficients[c]) for c in chunks}
            if chunks is self._shared:
                self._groups.sum(amplitudes)
            for chunk in chunks:
                self._modes[chunk].subtract(amplitudes[chunk], self._coefficients[chunk])
            self._threads.map(backward, enumerate(parts))

    def _rows(self, batch: _Batch) -> Array:
        first = batch.streams.start - self._layout.chunks[batch.chunk].start
        return self._coefficients[batch.chunk][first : first + len(batch.streams)]
