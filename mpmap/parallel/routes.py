"""The paths on which each pixel's values travel to one rank, merging as they meet, and back.

The distance round the ring from a rank to a pixel's target is written in base 64, and each hop
removes one digit. So on up to 64 ranks a value travels once, and on up to 4,096 at most twice. A
smaller base would send the same values more often, and a larger one would send many small messages.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array, boundaries, sorted_lookup
from mpmap._core.compiled import Longs, OutDoubles, kernel
from mpmap.parallel.communicator import Communicator

BASE = 64
_PIECE = 1 << 18  # pixels in the messages that are under way together, which bounds the buffers
_TAKE, _ADD, _PUT = range(3)


@kernel
def _copy(
    runs: Longs, width: int, held: OutDoubles, passing: OutDoubles, buffer: OutDoubles, how: int
) -> None:
    """Between `buffer` and the `runs` (start, length) of rows, which go on from held to passing."""
    at = 0
    for run in range(0, len(runs), 2):
        start, size = runs[run] * width, runs[run + 1] * width
        rows = held[start:] if start < len(held) else passing[start - len(held) :]
        part = buffer[at:]
        if how == _TAKE:
            for i in range(size):
                part[i] = rows[i]
        elif how == _ADD:
            for i in range(size):
                rows[i] += part[i]
        else:
            for i in range(size):
                rows[i] = part[i]
        at += size


@dataclass(frozen=True)
class _Rows:
    """The rows that one message carries, as pairs of a start and a length."""

    runs: Array
    count: int

    @classmethod
    def of(cls, rows: Array, held: int) -> "_Rows":
        starts = np.flatnonzero((np.diff(rows, prepend=-2) != 1) | (rows == held))
        runs = np.column_stack([rows[starts], np.diff(starts, append=len(rows))])
        return cls(runs.ravel(), len(rows))

    def listed(self) -> Array:
        starts, lengths = self.runs[::2], self.runs[1::2]
        return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(self.count)


class _Message(NamedTuple):
    """To the rank `stride` further round the ring, and from the one as far before."""

    stride: int
    sent: _Rows
    received: _Rows


class Routes:
    """From each rank's ascending `pixels` to their `targets`, on which all ranks must agree.

    Rows of values are those of `pixels`, followed by those of the passing pixels, which are
    here only because other ranks have sent them. Everything is collective.
    """

    def __init__(self, pixels: Array, targets: Array, comm: Communicator) -> None:
        self._comm, self._held = comm, len(pixels)
        self._hops: list[list[list[_Message]]] = []
        """For each digit, the batches of messages that travel together."""
        self._passing = np.empty(0, np.int64)
        left, unit = ((targets - comm.rank) % comm.size).astype(np.int32), 1
        while unit < comm.size:
            left, unit = self._add_hop(pixels, left, unit), unit * BASE

    def _add_hop(self, pixels: Array, left: Array, unit: int) -> Array:
        """For the digit that counts `unit`s of each row's distance. Return what is then left."""
        strides = range(unit, min(unit * BASE, self._comm.size), unit)
        # A row whose lower digits are not zero has left already.
        digits = np.where(left % unit, 0, left // unit % BASE).astype(np.uint8)
        counts = np.bincount(digits, minlength=len(strides) + 1)
        sent = np.split(np.argsort(digits, kind="stable"), boundaries(counts)[1:-1])[1:]
        known = np.concatenate([pixels, self._passing])
        arrived = [
            self._comm.shift((known[rows], left[rows] - stride), stride)
            for stride, rows in zip(strides, sent, strict=True)
        ]
        received = [sorted_lookup(pixels, numbers) for numbers, _ in arrived]
        for (numbers, distances), rows in zip(arrived, received, strict=True):
            if len(strange := np.flatnonzero(rows < 0)):
                order = np.argsort(self._passing, kind="stable")
                places = sorted_lookup(self._passing[order], numbers[strange])
                rows[strange[places >= 0]] = len(pixels) + order[places[places >= 0]]
                new = strange[places < 0]
                rows[new] = len(left) + np.arange(len(new))
                self._passing = np.concatenate([self._passing, numbers[new]])
                left = np.concatenate([left, distances[new]])
        piece, longest = max(_PIECE // len(strides), 1), max(map(len, [*sent, *received]))
        self._hops.append(
            [
                [
                    _Message(
                        stride, *(_Rows.of(rows[at : at + piece], len(pixels)) for rows in two)
                    )
                    for stride, *two in zip(strides, sent, received, strict=True)
                    if at < max(map(len, two))
                ]
                for at in range(0, longest, piece)
            ]
        )
        return left

    def add_up(self, maps: Array, meanwhile: Callable[[], None] | None = None) -> None:
        """Make the rows of `maps` (pixels, columns) whose target is here the sums of all ranks.

        Other work may be done `meanwhile`, while the last messages travel.
        """
        self._run(maps, list(self._batches(forwards=True)), _ADD, meanwhile)

    def hand_back(self, maps: Array) -> None:
        """Fill the other rows of `maps` from their targets, which must hold them."""
        self._run(maps, list(self._batches(forwards=False)), _PUT)

    def largest(self, values: Array) -> Array:
        """For each of `pixels`, the largest of all ranks' `values`, which are not negative."""
        whole = np.concatenate([values, np.zeros(len(self._passing), values.dtype)])
        for batch in itertools.chain(*map(self._batches, (True, False))):
            incoming = [np.empty(one.received.count, whole.dtype) for one in batch]
            self._exchange(batch, [whole[one.sent.listed()] for one in batch], incoming)
            for one, arrived in zip(batch, incoming, strict=True):
                rows = one.received.listed()
                whole[rows] = np.maximum(whole[rows], arrived)
        return whole[: self._held]

    def _batches(self, forwards: bool) -> Iterator[list[_Message]]:
        # A hop's batches keep their order, since two ranks may have different numbers of them.
        for batch in itertools.chain(*(self._hops if forwards else self._hops[::-1])):
            yield batch if forwards else [_Message(-s, back, out) for s, out, back in batch]

    def _run(
        self,
        maps: Array,
        batches: list[list[_Message]],
        how: int,
        meanwhile: Callable[[], None] | None = None,
    ) -> None:
        assert maps.flags.c_contiguous, "a strided array would be copied, and the result lost"
        width = maps.shape[1]
        values = maps.reshape(-1), np.zeros(width * len(self._passing))
        for number, batch in enumerate(batches or [[]], 1):
            outgoing = [np.empty(width * one.sent.count) for one in batch]
            incoming = [np.empty(width * one.received.count) for one in batch]
            for one, buffer in zip(batch, outgoing, strict=True):
                _copy(one.sent.runs, width, *values, buffer, _TAKE)
            # Only in the last batch: that work may wait for a rank that still expects the next.
            self._exchange(batch, outgoing, incoming, None if number < len(batches) else meanwhile)
            for one, buffer in zip(batch, incoming, strict=True):
                _copy(one.received.runs, width, *values, buffer, how)

    def _exchange(
        self,
        batch: list[_Message],
        outgoing: list[Array],
        incoming: list[Array],
        meanwhile: Callable[[], None] | None = None,
    ) -> None:
        rank, size = self._comm.rank, self._comm.size
        self._comm.exchange(
            {(rank + one.stride) % size: x for one, x in zip(batch, outgoing, strict=True)},
            {(rank - one.stride) % size: x for one, x in zip(batch, incoming, strict=True)},
            meanwhile,
        )
