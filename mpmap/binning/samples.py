"""Looking up the samples of a block in a map: their rows of P, and what the map leaves of them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import (
    Bools,
    Doubles,
    Doubles2,
    Doubles3,
    Indices,
    Longs,
    OutBools,
    OutDoubles,
    OutIndices,
    by_width,
    kernel,
)
from mpmap.binning.components import WIDTHS
from mpmap.binning.covariance import PixelCovariance
from mpmap.binning.products import Rows


class Located(NamedTuple):
    """A sample is `good` if it is unflagged, finite and in a solved pixel. Any other is a gap."""

    rows: Array
    """(n, uint32): the row of each sample's pixel in the map."""
    responses: Array
    """(n, components). In gaps these, like the signal, may be anything."""
    signal: Array
    good: Array

    @classmethod
    def of(
        cls,
        pixels: Array,
        responses: Array,
        signal: Array,
        flags: Array,
        held: Array,
        solved: Array,
    ) -> "Located":
        """Look samples up in a map of the ascending pixels `held`, some of which are `solved`."""
        rows, good = np.zeros(len(pixels), np.uint32), np.zeros(len(pixels), bool)
        if len(held):
            _locate(pixels, responses, signal, flags, held, solved, rows, good)
        return cls(rows, responses, signal, good)

    @property
    def pointing(self) -> Rows:
        """P, for flattened maps."""
        return Rows(self.responses.shape[1] * self.rows, self.responses)


@kernel
def _locate(
    pixels: Longs,
    responses: Doubles2,
    signal: Doubles,
    flags: Bools,
    held: Longs,
    solved: Bools,
    rows: OutIndices,
    good: OutBools,
) -> None:
    previous, row, usable = -1, np.uint64(0), False
    for t in range(len(pixels)):
        if pixels[t] != previous:
            # A binary search without branches, which the processor would mispredict.
            previous, row, among = pixels[t], np.uint64(0), len(held)
            while among > 1:
                half = among // 2
                row += np.uint64(half * (held[row + np.uint64(half)] <= previous))
                among -= half
            usable = held[row] == previous and solved[row]
        total = signal[t]
        for c in range(min(responses.shape[1], 3)):
            total += responses[t, c]
        rows[t], good[t] = row, usable and not flags[t] and abs(total) < math.inf


@by_width(*WIDTHS)
def _subtract(width: int) -> Callable[..., None]:
    def work(
        rows: Indices,
        responses: Doubles2,
        signal: Doubles,
        good: Bools,
        maps: Doubles2,
        factor: Doubles2,
        subpixel: Doubles3,
        weight: float,
        kept: OutDoubles,
        residual: OutDoubles,
        leverage: OutDoubles,
    ) -> None:
        """The leverage of a sample with the responses p is its weight times |T p|^2."""
        terms = subpixel.shape[1]
        for t in range(len(rows)):
            if not good[t]:
                kept[t] = residual[t] = leverage[t] = 0.0
                continue
            row, sky, i = rows[t], 0.0, responses[t, 0]
            for c in range(width):
                sky += responses[t, c] * maps[row, c]
            variance = (factor[row, 0] * i) ** 2
            if width - terms > 1:
                q = responses[t, 1]
                variance += (factor[row, 1] * i + factor[row, 2] * q) ** 2
                if width - terms > 2:
                    u = responses[t, 2]
                    variance += (factor[row, 3] * i + factor[row, 4] * q + factor[row, 5] * u) ** 2
            for e in range(terms):
                seen = 0.0
                for c in range(width):
                    seen += subpixel[row, e, c] * responses[t, c]
                variance += seen * seen
            kept[t], residual[t], leverage[t] = signal[t], signal[t] - sky, weight * variance

    return work


class Residuals(NamedTuple):
    """Samples beside a map. All four arrays are zero in gaps."""

    signal: Array
    residual: Array
    """The signal less the map."""
    leverage: Array
    """The share of each sample's noise that the binned map has absorbed."""
    good: Array

    @classmethod
    def empty(cls, *shape: int) -> "Residuals":
        return cls(np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape, bool))

    def part(self, index: Any) -> "Residuals":
        return Residuals(*(array[index] for array in self))

    def fill(
        self, samples: Located, weight: float, maps: Array, covariance: PixelCovariance
    ) -> None:
        sky = maps, covariance.factor, covariance.subpixel
        _subtract(maps.shape[1])(*samples, *sky, weight, *self[:3])
        self.good[:] = samples.good
