"""Maps that are worked out a few pixels at a time, as they are written."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mpmap._core.arrays import Array

Index = slice | Array


class Deferred:
    """A lazy float64 array (rows, pixels), whose columns `make` computes. It iterates by row."""

    def __init__(self, rows: int, pixels: int, make: Callable[[Index], Array]) -> None:
        self.shape, self._make = (rows, pixels), make
        self._latest: tuple[Index, Array] | None = None

    def __iter__(self) -> Iterator["_Row"]:
        return (_Row(self, row) for row in range(self.shape[0]))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self._make(slice(None))

    def at(self, index: Index) -> Array:
        """All rows at the pixels `index`. The last result is kept, as each row asks in turn."""
        if self._latest is None or self._latest[0] is not index:
            self._latest = index, self._make(index)
        return self._latest[1]


class _Row:
    dtype = np.dtype(np.float64)

    def __init__(self, whole: Deferred, row: int) -> None:
        self.shape, self._whole, self._row = whole.shape[1:], whole, row

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Index) -> Array:
        return self._whole.at(index)[self._row]
