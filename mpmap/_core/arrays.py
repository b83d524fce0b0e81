"""Array types and helpers that every layer uses."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]


def doubles(values: npt.ArrayLike) -> Array:
    """`values` as contiguous native float64, copied only if they are not already."""
    return np.ascontiguousarray(values, dtype=np.float64)


def boundaries(sizes: Iterable[int]) -> Array:
    """Where each of consecutive pieces starts, followed by the end of the last."""
    return np.cumsum([0, *sizes], dtype=np.int64)


def joined(pieces: Iterable[Array], dtype: npt.DTypeLike = np.float64) -> Array:
    """One-dimensional pieces end to end. An empty rank may have none."""
    return np.concatenate([np.empty(0, dtype), *pieces])


def symmetric(triangles: Array, size: int) -> Array:
    """(n, size, size) from upper triangles (n, elements)."""
    matrices, (rows, columns) = np.empty((len(triangles), size, size)), np.triu_indices(size)
    matrices[:, rows, columns] = matrices[:, columns, rows] = triangles
    return matrices


def triangles_of(matrices: Array) -> Array:
    """The upper triangles (n, elements) of matrices (n, size, size)."""
    rows, columns = np.triu_indices(matrices.shape[-1])
    return matrices[:, rows, columns]


def sorted_union(one: Array, other: Array) -> Array:
    """The union of two ascending arrays. `np.union1d` hashes, which is ten times slower."""
    both = np.concatenate([one, other])
    both.sort(kind="stable")
    return both[np.append(True, both[1:] != both[:-1])[: len(both)]]


def sorted_lookup(haystack: Array, needles: Array) -> Array:
    """The position of each needle in a sorted array, or -1 where it is absent."""
    if not len(haystack):
        return np.full(len(needles), -1)
    position = np.minimum(np.searchsorted(haystack, needles), len(haystack) - 1)
    return np.where(haystack[position] == needles, position, -1)
