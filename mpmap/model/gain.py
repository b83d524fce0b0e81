"""The gain g, with which a stream records the sky: d = g P m."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import MapSpec
from mpmap.binning.samples import Located
from mpmap.model.block import Scope
from mpmap.tod.streams import Stream, names_of
from mpmap.tod.view import TOD


@dataclass(frozen=True)
class GainParameter:
    """A step x turns g into g (1 + x), so its column is the map as the stream now sees it."""

    scope: Scope = "stream"
    name: str = "gain"

    def apply(
        self, values: Array, streams: Sequence[Stream], sky: MapSpec
    ) -> tuple[Sequence[Stream], MapSpec]:
        # The gain scales the pointing. Dividing the data by it would scale their noise too, and
        # would fail for a blind detector.
        gains = dict(zip(names_of(streams), values.tolist(), strict=True))

        def mixing(stream: Stream) -> Array:
            before = sky.plain_mixing if sky.mixing is None else sky.mixing(stream)
            return gains[stream.chunk.index, stream.detector] * before

        return streams, replace(sky, mixing=mixing)

    def derivative(self, tod: TOD, samples: Located, pixels: Array) -> Array:
        return np.einsum("tc,tc->t", samples.responses, pixels)

    def unit_step(self, values: Array) -> Array:
        return values

    def as_sky(self, maps: Array) -> Array:
        return maps
