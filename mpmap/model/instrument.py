"""An error of the instrument as a block, whose column is the derivative of the signal.

With a parameter p that is off by x, the data are d = P(p) m + x dP/dp m + ... to first order. The
column depends on the map m, so `estimators/instrument.py` repeats the solve.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData, MapSpec
from mpmap.binning.products import Rows
from mpmap.binning.samples import Located
from mpmap.model.block import Columns, Scope
from mpmap.tod.streams import SampleBlock, Stream, names_of
from mpmap.tod.view import TOD, contents


class Parameter(Protocol):
    """Such as the gain. Every stream has a value, which is the same for all within the `scope`."""

    @property
    def name(self) -> str: ...

    @property
    def scope(self) -> Scope: ...

    def apply(
        self, values: Array, streams: Sequence[Stream], sky: MapSpec
    ) -> tuple[Sequence[Stream], MapSpec]:
        """The streams and the pointing of an instrument that has these `values`."""

    def derivative(self, tod: TOD, samples: Located, pixels: Array) -> Array:
        """(N): the signal's change for a unit step. The samples see `pixels` (N, components)."""

    def unit_step(self, values: Array) -> Array:
        """By how much a unit step changes each of the `values`."""

    def as_sky(self, maps: Array) -> Array | None:
        """The change of `maps` that a unit step in all streams looks like, if there is one.

        The data cannot tell the two apart, so the fit holds the mean step at zero.
        """


class Derivative:
    """The block of a `parameter`, given the present `maps` on the pixels of `data`."""

    def __init__(self, parameter: Parameter, data: BinnedData, maps: Array) -> None:
        self.name, self.scope = parameter.name, parameter.scope
        self._parameter, self._data, self._maps = parameter, data, maps
        self._positions = {name: s for s, name in enumerate(names_of(data.streams))}

    def columns(self, tod: TOD) -> Columns:
        stream, samples = contents(tod)
        position = self._positions[stream.chunk.index, stream.detector]
        located = self._data.locate(SampleBlock(position, 0, samples))
        with np.errstate(invalid="ignore"):  # flagged samples may point anywhere
            column = self._parameter.derivative(tod, located, self._maps.take(located.rows, axis=0))
        column = np.where(located.good, column, 0.0)
        return Columns(Rows(np.zeros(len(tod), np.uint32), column[:, None]), 1)

    def fingerprint(self) -> str:
        return f"{self.name}:{self.scope}"
