"""Sums over just those ranks that hold detectors of the same chunk."""

import copy
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from mpmap._core.arrays import Array
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.team import Team


class ChunkGroups:
    """For each of this rank's chunks, the `ranks` that share it. Making it is collective."""

    def __init__(self, chunks: Sequence[int], comm: Communicator) -> None:
        self._comm, chunks = comm, sorted(set(chunks))
        holders = defaultdict(list)
        for chunk, rank in comm.post((chunk % comm.size, (chunk, comm.rank)) for chunk in chunks):
            holders[chunk].append(rank)
        replies = ((rank, (chunk, ranks)) for chunk, ranks in holders.items() for rank in ranks)
        self.ranks: dict[int, list[int]] = dict(sorted(comm.post(replies)))

    def my_share(self, chunk: int) -> slice:
        """This rank's items of a list that the chunk's ranks divide between them."""
        return slice(self.ranks[chunk].index(self._comm.rank), None, len(self.ranks[chunk]))

    def shared_in_turn(self) -> list[int]:
        """The chunks that this rank shares, in an order in which to work on one at a time.

        All ranks follow one order, so none waits for ever. In the order of time, each would wait
        for the rank before it; so even chunks come first, shuffled.
        """
        shared = (chunk for chunk, ranks in self.ranks.items() if len(ranks) > 1)
        return sorted(shared, key=lambda c: (c % 2, zlib.crc32(str(c).encode()), c))

    def team(self, chunk: int, held: int) -> "Team":
        """The ranks of `chunk`, of whose detectors this one has `held`. Collective over them."""
        alone, ranks = copy.copy(self), self.ranks[chunk]
        alone.ranks = {chunk: ranks}
        return Team(held, ranks.index(self._comm.rank), len(ranks), lambda x: alone.sum({chunk: x}))

    def sum(self, arrays: Mapping[int, Array]) -> None:
        """Sum each chunk's float64 array in place, up a binary tree of its ranks and down again.

        A rank waits only for those with which it shares a chunk. Chunks that it has to itself may
        be left out of `arrays`.
        """
        largest = max(map(len, self.ranks.values()), default=1)
        strides = [1 << level for level in range((largest - 1).bit_length())]
        for stride in strides:
            for chunk, values in self._pass(arrays, *self._links(stride, is_up=True)):
                arrays[chunk][...] += values
        for stride in reversed(strides):
            for chunk, values in self._pass(arrays, *self._links(stride, is_up=False)):
                arrays[chunk][...] = values

    def _links(self, stride: int, is_up: bool) -> tuple[dict[int, list[int]], dict[int, list[int]]]:
        """The chunks that this rank sends to each other rank, and those that it receives.

        At the top of a tree two ranks swap their sums on the way up, which saves the way down.
        """
        send, receive = defaultdict[int, list[int]](list), defaultdict[int, list[int]](list)
        for chunk, ranks in self.ranks.items():
            place = ranks.index(self._comm.rank)
            if place % stride or (other := place ^ stride) >= len(ranks):
                continue
            if 2 * stride < len(ranks):
                (send if is_up == (other < place) else receive)[ranks[other]].append(chunk)
            elif is_up:
                send[ranks[other]].append(chunk)
                receive[ranks[other]].append(chunk)
        return send, receive

    def _pass(
        self,
        arrays: Mapping[int, Array],
        send: Mapping[int, list[int]],
        receive: Mapping[int, list[int]],
    ) -> list[tuple[int, Array]]:
        outgoing = {r: np.concatenate([arrays[c].ravel() for c in cs]) for r, cs in send.items()}
        incoming = {r: np.empty(sum(arrays[c].size for c in cs)) for r, cs in receive.items()}
        self._comm.exchange(outgoing, incoming)
        received = []
        for rank, chunks in receive.items():
            pieces = np.split(incoming[rank], np.cumsum([arrays[c].size for c in chunks])[:-1])
            received += [
                (c, p.reshape(arrays[c].shape)) for c, p in zip(chunks, pieces, strict=True)
            ]
        return received
