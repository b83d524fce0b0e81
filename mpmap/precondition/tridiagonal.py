"""Solving with F'WF, which for linear baselines is tridiagonal."""

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import Doubles, OutDoubles, kernel


@kernel
def _factorise(sums: Doubles, links: Doubles, inverse: OutDoubles, lower: OutDoubles) -> None:
    link = ratio = 0.0
    for i in range(len(sums)):
        inverse[i] = 1.0 / (sums[i] - link - links[i] - ratio * link)
        link = links[i]
        lower[i] = ratio = link * inverse[i]


@kernel
def _solve(inverse: Doubles, lower: Doubles, x: OutDoubles) -> None:
    n, carried = len(x), 0.0
    for i in range(n):
        value = x[i] - carried
        x[i], carried = value * inverse[i], lower[i] * value
    value = 0.0
    for back in range(n):
        i = np.uint64(n - 1 - back)  # type: ignore[assignment]
        x[i] = value = x[i] - lower[i] * value


class Tridiagonal:
    """The positive matrix with these row `sums`, and `links` from each element to the next."""

    def __init__(self, sums: Array, links: Array) -> None:
        self._inverse, self._lower = np.empty((2, len(sums)))
        _factorise(sums, links, self._inverse, self._lower)
        self._diagonal = not links.any()

    def solve(self, x: Array) -> Array:
        """In place."""
        if self._diagonal:
            x *= self._inverse
        else:
            _solve(self._inverse, self._lower, x)
        return x
