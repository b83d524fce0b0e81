"""Threads within a rank. They run kernels that release the interpreter's lock, and never MPI."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import copy_context
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")


class Threads:
    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count - 1) if count > 1 else None

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """`function` of each item, on as many threads as there are."""
        if self._pool is None:
            return [function(item) for item in items]
        listed = list(items)
        # The context holds the allocator that keeps arrays within the limit on memory.
        others = [self._pool.submit(copy_context().run, function, item) for item in listed[1:]]
        return [*(function(item) for item in listed[:1]), *(other.result() for other in others)]

    def divide(self, sizes: Sequence[int]) -> list[range]:
        """For each thread, consecutive positions in `sizes`, with nearly equal sums."""
        middles = np.cumsum(sizes) - np.divide(sizes, 2)
        bounds = np.searchsorted(middles, np.linspace(0, sum(sizes), self.count + 1)[1:-1])
        return list(itertools.starmap(range, itertools.pairwise([0, *bounds.tolist(), len(sizes)])))


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def serial_libraries() -> AbstractContextManager[Any]:
    """Keep the linear algebra library from starting threads of its own, for a while."""
    return _libraries().limit(limits=1)
