"""Reading streams one at a time, each with its pointing and its regression on the templates."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap._core.compiled import Bools, Doubles2, Longs, OutBools, kernel
from mpmap.binning.data import MapSpec
from mpmap.binning.products import Rows
from mpmap.errors import InputError
from mpmap.model import polynomials
from mpmap.model.block import Columns
from mpmap.model.built_in import Remembered
from mpmap.model.linear_model import Blocks
from mpmap.model.regression import Regression
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.layers import plane_of
from mpmap.tod.streams import SampleBlock, Stream
from mpmap.tod.view import TOD, read_streams


class StreamFit(NamedTuple):
    """One whole stream's samples and pointing, and its regression on the templates."""

    block: SampleBlock
    pixels: Array
    responses: Array
    regression: Regression
    usable: Array
    """(n): unflagged and finite. The regression uses those that are not masked."""
    unfiltered: Array
    """The numbers of the masked samples at which the fit cannot be trusted."""

    def signal(self, signals: Sequence[Array] | None) -> Array:
        """The stream's own signal, or its entry in `signals` if those are given."""
        if signals is None:
            return doubles(self.block.samples.signal)
        signal = doubles(signals[self.block.stream][: len(self.usable)])
        if not np.isfinite(signal).all(where=self.usable):
            raise InputError("a further signal must be finite wherever the first one was")
        return signal


class StreamFits:
    """The fits of `streams` to the templates of `blocks`, and to a level if they lack polynomials.

    Samples in cut pixels and off a CAR map take part, so no fit depends on the other streams.
    """

    def __init__(self, streams: Sequence[Stream], sky: MapSpec, blocks: Blocks) -> None:
        self.streams, self._mask, self._sky = streams, sky.mask, replace(sky, mask=None)
        self._blocks, self._level = blocks, Remembered(_level)
        self._polynomials = next((b for b in blocks.nuisance if b.name == polynomials.NAME), None)
        further = [block for block in blocks.templates if block is not self._polynomials]
        self.own = [block for block in further if block.scope == "stream"]
        self.shared = [block for block in further if block.scope != "stream"]

    def read(self, chosen: Iterable[int] | None = None) -> Iterator[StreamFit]:
        """The fits of the streams at the positions `chosen`, or of all. Not collective."""
        regression, grid = None, self._sky.grid
        for block in read_streams(self.streams, chosen):
            stream = self.streams[block.stream]
            tod = TOD(stream, block.samples, grid.frame)
            pointing, _ = self._sky.locate(block, stream)
            usable = np.empty(len(tod), bool)
            # A HEALPix map has no edge, so a sample without a pixel is as good as flagged.
            _find_usable(*pointing, tod.flags, isinstance(plane_of(grid), Healpix), usable)
            used = usable
            if self._mask is not None:
                used = usable & ~self._mask.hides(block.samples.pointing, block.samples.aux)
            columns = self._columns(tod)
            if regression is None or not regression.serves(columns, used):
                own = 1 + len(self.own)
                regression = Regression(columns[0], columns[1:own], columns[own:], used)
            unfiltered = np.empty(0, int)
            if self._mask is not None:
                masked = np.flatnonzero(usable & ~used)
                unfiltered = masked[~regression.predicts(masked)]
            yield StreamFit(block, *pointing, regression, usable, unfiltered)

    def _columns(self, tod: TOD) -> list[Columns]:
        """The columns in the regression's order: the polynomials or a level, own, then shared."""
        blocks, found = self._blocks.further, self._blocks.columns(tod, [self._polynomials])
        sweeps = self._polynomials
        first = self._level(len(tod)) if sweeps is None else found[blocks.index(sweeps)]
        return [first, *(found[blocks.index(block)] for block in self.own + self.shared)]


def _level(samples: int) -> Columns:
    return Columns(Rows(np.zeros(samples, np.uint32), np.ones((samples, 1))), 1)


@kernel
def _find_usable(
    pixels: Longs, responses: Doubles2, flags: Bools, needs_pixel: bool, usable: OutBools
) -> None:
    last = responses.shape[1] - 1
    for t in range(len(pixels)):
        total = responses[t, 0] + responses[t, last // 2] + responses[t, last]
        usable[t] = (
            (not flags[t]) & (abs(total) < math.inf) & ((pixels[t] >= 0) | (not needs_pixel))
        )
