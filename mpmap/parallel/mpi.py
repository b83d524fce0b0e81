"""The communicator of many ranks, over mpi4py. Importing this module initialises MPI."""

import functools
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from mpmap._core.arrays import Array
from mpmap.errors import InputError, Interrupted, out_of_memory
from mpmap.parallel.communicator import Communicator

T = TypeVar("T")

# MPI before version 4 counts in 32 bits, so arrays travel in pieces; pkl5 does so for objects.
PIECE_BYTES = 1 << 28
_TAG = 0


@functools.cache
def _copy_key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, copy: copy.Free())


def _private(comm: MPI.Intracomm) -> MPI.Intracomm:
    """A duplicate, so that no message of ours meets a receive of the caller's.

    MPI has few of them, so `comm` keeps its one, and frees it when it is freed itself.
    """
    if (copy := comm.Get_attr(_copy_key())) is None:
        comm.Set_attr(_copy_key(), copy := comm.Dup())
    assert isinstance(copy, MPI.Intracomm)
    return copy


class MpiCommunicator(Communicator):
    """The ranks of an mpi4py communicator, by default of the whole job. Making it is collective."""

    def __init__(self, comm: Any = MPI.COMM_WORLD) -> None:
        super().__init__()
        if not isinstance(comm, MPI.Intracomm):
            raise InputError(f"comm must be an mpi4py communicator or None, not {comm!r}")
        self._comm = comm = _private(comm)
        self._objects = pkl5.Intracomm(comm)
        self.rank = comm.Get_rank()
        self.size = comm.Get_size()

    def sum(self, array: Array) -> Array:
        with self._timed():
            for piece in self._sent(array):
                self._comm.Allreduce(MPI.IN_PLACE, piece)
        return array

    def allgather(self, item: T) -> list[T]:
        with self._timed():
            size = np.array([_pickled_bytes(item)], np.int64)
            self._comm.Allreduce(MPI.IN_PLACE, size)
            self._count(int(size[0]))
            # MPI's own is the quicker on many ranks, but all items together must fit one message.
            fits = size[0] <= PIECE_BYTES
            return (self._comm if fits else self._objects).allgather(item)

    def broadcast(self, item: T) -> T:
        with self._timed():
            item = self._objects.bcast(item)
            self._count(_pickled_bytes(item))
            return item

    def shift(self, item: T, stride: int) -> T:
        after, before = (self.rank + stride) % self.size, (self.rank - stride) % self.size
        with self._timed():
            self._count(_pickled_bytes(item))
            return self._objects.sendrecv(item, after, _TAG, source=before, recvtag=_TAG)

    def collect(self, item: T, merge: Callable[[T, T], T]) -> T:
        for stride in self.strides:
            if self.rank & stride:
                self._send(item, self.rank - stride)
                break
            if self.rank + stride < self.size:
                item = merge(item, self._receive(self.rank + stride))
        return item

    def exchange(
        self,
        outgoing: Mapping[int, Array],
        incoming: Mapping[int, Array],
        meanwhile: Callable[[], None] | None = None,
    ) -> None:
        with self._timed():
            requests = [
                self._comm.Irecv(piece, rank, _TAG)
                for rank, array in incoming.items()
                for piece in _pieces(array)
            ]
            requests += [
                self._comm.Isend(piece, rank, _TAG)
                for rank, array in outgoing.items()
                for piece in self._sent(array)
            ]
        super().exchange(outgoing, incoming, meanwhile)
        with self._timed():
            MPI.Request.Waitall(requests)

    def funnel(self, items: Iterable[T]) -> Iterator[T]:
        if self.rank:
            for item in items:
                self._send([item], 0)
            self._send([], 0)
            return
        yield from items
        for rank in range(1, self.size):
            while parcel := self._receive(rank):
                yield parcel[0]

    def split(self, group: int) -> Communicator:
        return MpiCommunicator(self._comm.Split(group, self.rank))

    @contextmanager
    def guard(self) -> Iterator[None]:
        try:
            yield
        except (InputError, Interrupted):
            raise  # every rank raises these together
        except (Exception, KeyboardInterrupt) as error:
            if self.size == 1:
                raise
            failed = f"failed\n{traceback.format_exc()}"
            cause = out_of_memory(error) if isinstance(error, MemoryError) else failed
            print(f"mpmap: rank {self.rank} {cause}", file=sys.stderr)
            sys.stderr.flush()
            time.sleep(0.2)  # lets the launcher forward the message before it ends the job
            self._comm.Abort(1)

    def _send(self, item: object, rank: int) -> None:
        """Synchronous, so that the receiver never has to queue what it has not asked for."""
        with self._timed():
            self._count(_pickled_bytes(item))
            self._objects.ssend(item, rank, _TAG)

    def _receive(self, rank: int) -> Any:
        with self._timed():
            return self._objects.recv(source=rank, tag=_TAG)

    def _sent(self, array: Array) -> list[Array]:
        pieces = _pieces(array)
        self._count(array.nbytes, len(pieces))
        return pieces

    def _count(self, size: int, messages: int = 1) -> None:
        self.traffic.messages += messages
        self.traffic.bytes += size

    @contextmanager
    def _timed(self) -> Iterator[None]:
        start, used = time.perf_counter(), time.thread_time()
        yield
        self.traffic.seconds += time.perf_counter() - start
        self.traffic.processor_seconds += time.thread_time() - used


def _pieces(array: Array) -> list[Array]:
    assert array.flags.c_contiguous, "a strided array would be copied, and the result lost"
    flat, step = array.reshape(-1), PIECE_BYTES // array.itemsize
    return [flat[start : start + step] for start in range(0, flat.size, step)]


def _pickled_bytes(item: object) -> int:
    buffers: list[pickle.PickleBuffer] = []  # arrays are measured, and not copied
    frame = pickle.dumps(item, 5, buffer_callback=buffers.append)
    return len(frame) + sum(buffer.raw().nbytes for buffer in buffers)
