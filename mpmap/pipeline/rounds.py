"""A destriper for each round of noise estimation, reusing the compressed pointing if possible."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

from mpmap.binning.data import BinnedData, MapSpec
from mpmap.estimators.destripe import Destriper
from mpmap.parallel.context import Context
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.problem import problem_of
from mpmap.precondition.smooth_sky import SmoothSky
from mpmap.tod.streams import Stream

_MOST_CHANGE = 0.05  # of a white level; weights that are so far off add 0.5% to a map's noise


class Rounds:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._shape: Hashable = None
        self._data: BinnedData | None = None
        self.scale = 1.0
        """The factor by which the latest destriper overstates all noise; it changes no solution."""
        self.smooth_sky: SmoothSky | None = None
        """The preconditioner's coarse-grid correction, kept for later rounds under many modes."""

    def destriper(self, streams: Sequence[Stream], sky: MapSpec, options: MapOptions) -> Destriper:
        """The data are not read again if the white levels keep their ratios. Collective."""
        comm, shape = self._context.comm, (sky.grid, sky.order, options.seconds, options.basis)
        # K modes are orthogonal only under their own white levels, and otherwise cost K^2.
        many = comm.total(any(stream.model.has_many_modes for stream in streams))
        if self._data is not None and shape == self._shape and not many:
            pairs = zip(self._data.streams, streams, strict=True)
            ratios = [old.model.sigma / new.model.sigma for old, new in pairs]
            low = comm.combine(min(ratios, default=math.inf), min)
            high = comm.combine(max(ratios, default=0.0), max)
            if high < low * (1 + _MOST_CHANGE) ** 2:
                self.scale = math.sqrt(low * high)
                data = self._data.under(list(map(self._with_white, streams, ratios)))
                return Destriper(problem_of(data.streams, sky, options, self._context), None, data)
        self.scale, self._data = 1.0, None  # before the next cells take their memory
        destriper = Destriper(
            problem_of(streams, sky, options, self._context), smooth_sky=self.smooth_sky
        )
        self._shape, self._data = shape, destriper.binned_data
        is_kept = many and destriper.baselines.linear
        self.smooth_sky = destriper.preconditioner.smooth_sky if is_kept else None
        return destriper

    def _with_white(self, stream: Stream, ratio: float) -> Stream:
        own = stream.model.own.scaled(ratio)
        return replace(stream, noise=replace(stream.model.scaled(self.scale), own=own))
