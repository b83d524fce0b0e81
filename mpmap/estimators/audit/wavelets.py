"""Wavelet coefficients, in which drifts are nearly white and a bright source stays in its place.

The wavelet is Daubechies' with four taps, which ignores straight lines. Coefficients that would
reach past an end of the stream are left out.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array, boundaries
from mpmap._core.compiled import Bools, Longs, OutDoubles2, kernel

GROUP = 8  # coefficients of one scale whose power is measured together
_A, _B, _C, _D = (x / math.sqrt(32) for x in (1 + 3**0.5, 3 + 3**0.5, 3 - 3**0.5, 1 - 3**0.5))


class Scales(NamedTuple):
    """The layout of the coefficients: by scale from the finest, and then by time."""

    bounds: Array
    """Of the scales, counted in groups."""
    starts: Array
    """The first sample of each group."""
    stops: Array


@functools.lru_cache(maxsize=16)
def scales_of(samples: int) -> Scales:
    counts, length = [], samples
    while (length := (length - 2) // 2) >= GROUP:
        counts.append(length // GROUP)
    widths = np.repeat(GROUP << np.arange(1, len(counts) + 1), counts)
    starts = widths * (np.arange(sum(counts)) - np.repeat(boundaries(counts)[:-1], counts))
    return Scales(boundaries(counts), starts, starts + widths)


def transform(values: Array, good: Array) -> Array:
    """(k, coefficients), of `values` (k, n) with lines across their gaps. They are overwritten."""
    bounds = GROUP * scales_of(len(good)).bounds
    found = np.empty((len(values), bounds[-1]))
    _transform(values, good, bounds, found)
    return found


@kernel
def _transform(values: OutDoubles2, good: Bools, bounds: Longs, found: OutDoubles2) -> None:
    for k in range(len(values)):
        row, out, last, length = values[k], found[k], -1, len(good)
        for t in range(length + 1):
            if t == length or good[t]:
                if t > last + 1:
                    after = row[t] if t < length else row[last] if last >= 0 else 0.0
                    before = row[last] if last >= 0 else after
                    for gap in range(last + 1, t):
                        row[gap] = before + (after - before) * (gap - last) / (t - last)
                last = t
        for scale in range(len(bounds) - 1):
            length, first = (length - 2) // 2, bounds[scale]
            for i in range(bounds[scale + 1] - first):
                a, b, c, d = row[2 * i], row[2 * i + 1], row[2 * i + 2], row[2 * i + 3]
                out[first + i] = _D * a - _C * b + _B * c - _A * d
            for i in range(length):
                a, b, c, d = row[2 * i], row[2 * i + 1], row[2 * i + 2], row[2 * i + 3]
                row[i] = _A * a + _B * b + _C * c + _D * d
