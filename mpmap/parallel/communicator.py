"""The communicator of one rank, which also defines what every communicator offers."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.storage import budget
from mpmap.errors import InputError, Interrupted

T = TypeVar("T")
STOPPED = "stopped by a signal: any checkpoints are kept; continue with --resume"
_CHECK_SECONDS = 0.01  # between looks at the memory, each of which asks the system


@dataclass
class Traffic:
    """What this rank has sent, and how long it has spent communicating or waiting.

    One of MPI's collective calls counts as one message, of the bytes that it leaves on this rank.
    """

    messages: int = 0
    bytes: int = 0
    seconds: float = 0.0
    processor_seconds: float = 0.0


class Communicator:
    """This process alone. `MpiCommunicator` extends it to many; every method is collective."""

    rank = 0
    size = 1
    _stop_requested: Callable[[], bool] | None = None
    _is_together = False
    _checked = -math.inf

    def __init__(self) -> None:
        self.traffic = Traffic()

    def sum(self, array: Array) -> Array:
        """Sum a contiguous array over the ranks, in place, and return it."""
        return array

    def allgather(self, item: T) -> list[T]:
        """Every rank's item, in rank order."""
        return [item]

    def broadcast(self, item: T) -> T:
        """Rank 0's item."""
        return item

    def shift(self, item: T, stride: int) -> T:
        """Send `item` to the rank `stride` further round the ring, and return what arrives."""
        return item

    @property
    def strides(self) -> list[int]:
        """The powers of 2 of which any distance round the ring is a sum."""
        return [1 << level for level in range((self.size - 1).bit_length())]

    def deliver(self, parcels: Mapping[int, T]) -> dict[int, T]:
        """Send parcels to the ranks that they are listed under; return those for here, by sender.

        They are passed on by other ranks, so each sends one message for each of `strides`.
        """
        held = [(self.rank, rank, parcel) for rank, parcel in parcels.items()]
        for stride in self.strides:
            staying: list[tuple[int, int, T]] = []
            leaving: list[tuple[int, int, T]] = []
            for one in held:
                (leaving if (one[1] - self.rank) % self.size & stride else staying).append(one)
            held = staying + self.shift(leaving, stride)
        return {sender: parcel for sender, _, parcel in sorted(held, key=lambda one: one[0])}

    def post(self, items: Iterable[tuple[int, T]]) -> list[T]:
        """`deliver` each item to the rank beside it. They arrive in the order of their senders."""
        parcels = defaultdict(list)
        for rank, item in items:
            parcels[rank].append(item)
        return [item for parcel in self.deliver(parcels).values() for item in parcel]

    def sum_in_turn(self, terms: Mapping[int, Any]) -> dict[int, Any]:
        """Sum the ranks' terms of each number on one rank, number % size. Return this rank's sums.

        Terms are added as they meet on the way, and may be overwritten.
        """
        held = dict(terms)
        for stride in self.strides:
            leaving = [number for number in held if (number - self.rank) % self.size & stride]
            for number, term in self.shift({n: held.pop(n) for n in leaving}, stride).items():
                if number in held:
                    held[number] += term
                else:
                    held[number] = term
        return dict(sorted(held.items()))

    def collect(self, item: T, merge: Callable[[T, T], T]) -> T:
        """On rank 0, all ranks' items merged in rank order, up a binary tree; elsewhere, some.

        `merge` must be associative.
        """
        return item

    def combine(self, item: T, merge: Callable[[T, T], T]) -> T:
        """`collect`, with the result on every rank."""
        return self.broadcast(self.collect(item, merge))

    def lowest(self, items: Iterable[Any], count: int) -> list[Any]:
        """The first `count` of all ranks' items, in ascending order."""
        return self.combine(sorted(items)[:count], lambda a, b: sorted(a + b)[:count])

    def before(self, item: T, merge: Callable[[T, T], T], nothing: T) -> T:
        """As `combine`, of the ranks before this one."""
        earlier = nothing
        for stride in self.strides:
            arrived = self.shift(merge(earlier, item), stride)
            earlier = merge(arrived, earlier) if self.rank >= stride else earlier
        return earlier

    def exchange(
        self,
        outgoing: Mapping[int, Array],
        incoming: Mapping[int, Array],
        meanwhile: Callable[[], None] | None = None,
    ) -> None:
        """Send arrays to some other ranks, and fill arrays of known size from some others.

        Other work, which may communicate too, can be done `meanwhile`.
        """
        if meanwhile is not None:
            meanwhile()

    def funnel(self, items: Iterable[T]) -> Iterator[T]:
        """On rank 0, every rank's items in rank order and one at a time; elsewhere, nothing.

        Every rank must run its iterator to the end.
        """
        return iter(items)

    def split(self, group: int) -> "Communicator":
        """The communicator of the ranks that name the same group."""
        return self

    def total(self, value: float) -> float:
        """The sum of a number over the ranks."""
        return float(self.sum(np.array([value], dtype=np.float64))[0])

    def require_same(self, item: object, name: str) -> None:
        """Refuse an argument, which a message calls by this `name`, unless all ranks' are equal."""
        if self.total(item != self.broadcast(item)):
            raise InputError(f"every rank must pass the same {name}")

    def dot(self, left: Array, right: Array) -> float:
        """The inner product of vectors of which each rank holds its own part."""
        return self.total(float(left @ right))

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank the InputError that any rank meets inside.

        The body must not communicate: a rank that has failed would not take part.
        """
        message, asked, stops = None, self._stop_requested, False
        outer, self._is_together = self._is_together, True
        try:
            yield
            budget.check()
        except InputError as error:
            message = str(error)
        except Interrupted:
            if asked is None:
                raise
            stops = True
        finally:
            self._is_together = outer
        stops = stops or (asked is not None and asked())
        base = self.size + 1  # one sum counts both the stops and the failures
        stopped, failed = divmod(self.total(base * stops + (message is not None)), base)
        if failed:
            raise InputError(self.combine(message, lambda a, b: b if a is None else a)) from None
        if stopped:
            raise Interrupted(STOPPED)

    @contextmanager
    def stopping_on(self, requested: Callable[[], bool]) -> Iterator[None]:
        """Inside, `together` raises Interrupted on every rank if `requested` is true on any."""
        self._stop_requested = requested
        try:
            yield
        finally:
            self._stop_requested = None

    def poll(self) -> None:
        """Cut long work short on a request to stop or a lack of memory, if the others will be told.

        Not collective.
        """
        if self._is_together or self.size == 1:
            if time.monotonic() > self._checked + _CHECK_SECONDS:
                budget.check()
                self._checked = time.monotonic()
            if self._stop_requested is not None and self._stop_requested():
                raise Interrupted(STOPPED)

    def on_first(self, work: Callable[[], T]) -> T:
        """Have rank 0 alone do `work`, and give its result or its InputError to every rank."""
        with self.together():
            results = [work()] if self.rank == 0 else []
        return self.broadcast(results)[0]

    @contextmanager
    def funnelled(self, items: Iterable[T]) -> Iterator[Iterator[T]]:
        """`funnel`, where rank 0 may fail to use the items, and any rank may fail to make them.

        Either InputError is raised on every rank, after all have finished sending.
        """
        failures: list[InputError] = []

        def made() -> Iterator[T]:
            try:
                yield from items
            except InputError as error:
                failures.append(error)

        arriving = self.funnel(made())
        try:
            with self.drained(arriving):
                yield arriving
        except InputError as error:
            failures.append(error)  # after a failure to make the items, which may be its cause
        with self.together():
            if failures:
                raise failures[0]

    @contextmanager
    def drained(self, messages: Iterator[T]) -> Iterator[None]:
        """Like `together`, for a body that takes from `messages`, which may communicate.

        Every rank runs them to their end, even if the body has failed.
        """
        failure = None
        try:
            yield
        except InputError as error:
            failure = error
        for _ in messages:
            pass
        with self.together():
            if failure:
                raise failure

    @contextmanager
    def guard(self) -> Iterator[None]:
        """End the whole job on an unexpected exception, since the other ranks would wait."""
        yield
