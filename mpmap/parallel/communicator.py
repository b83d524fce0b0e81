"""The communicator of one rank, which also defines what every communicator offers."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError

T = TypeVar("T")


@dataclass
class Traffic:
    """What this rank has sent as arrays, and how long it has spent communicating or waiting."""

    messages: int = 0
    bytes: int = 0
    seconds: float = 0.0


class Communicator:
    """This process alone. `MpiCommunicator` extends it to many; every method is collective."""

    rank = 0
    size = 1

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

    def alltoall(self, items: list[T]) -> list[T]:
        """Send `items[r]` to rank r, and return what each rank sent here."""
        return items

    def exchange(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None:
        """Send arrays to some other ranks, and fill arrays of known size from some others."""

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

    def dot(self, left: Array, right: Array) -> float:
        """The inner product of vectors of which each rank holds its own part."""
        return self.total(float(left @ right))

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank the InputError that any rank meets inside.

        The body must not communicate: a rank that has failed would not take part.
        """
        message = None
        try:
            yield
        except InputError as error:
            message = str(error)
        if self.total(message is not None):
            raise InputError(next(m for m in self.allgather(message) if m is not None)) from None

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
