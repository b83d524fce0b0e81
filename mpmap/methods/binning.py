"""Binning: m = M^-1 P' W d."""

from collections.abc import Sequence

from mpmap.arrays import Array
from mpmap.data.streams import Stream
from mpmap.methods.run import Run, Solution
from mpmap.methods.survey import Sky, Survey
from mpmap.options import MapOptions


class Binner:
    def __init__(self, streams: Sequence[Stream], sky: Sky, options: MapOptions, run: Run) -> None:
        self.survey = Survey(streams, sky, None, run)

    def solve(self, name: str, signals: Sequence[Array] | None = None) -> Solution:
        coverage = self.survey.coverage
        data = coverage.data if signals is None else self.survey.sums_of(signals, None)[0]
        return Solution(coverage.bin(data), coverage.bin(data))
