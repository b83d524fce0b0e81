"""Binning: m = M^-1 P' W d."""

from collections.abc import Sequence

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.estimators.estimator import Estimator, Problem, Solution


class Binner(Estimator):
    def __init__(self, problem: Problem) -> None:
        self.binned_data = BinnedData(problem.streams, problem.sky, None, problem.context)

    def solve(self, name: str, signals: Sequence[Array] | None = None) -> Solution:
        pixel_sums = self.binned_data.pixel_sums
        data = pixel_sums.data if signals is None else self.binned_data.sums_of(signals)[0]
        maps = pixel_sums.bin(data)
        return Solution(maps, maps, weighted=data)

    def undetermined_means(self) -> str:
        return ""
