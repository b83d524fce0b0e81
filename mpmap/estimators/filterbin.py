"""Filter and bin: m = M^-1 P' W (d - F (F'WF)^-1 F'W d).

F holds the templates and a level for each stream. They are fitted to the data with the sky left in,
so the filter takes some of the sky with them, and the map is biased.
"""

from collections.abc import Sequence

import numpy as np

from mpmap._core.arrays import Array
from mpmap.estimators.amplitudes import AmplitudeEstimator
from mpmap.solvers.driver import Convergence


class FilterBin(AmplitudeEstimator):
    is_unbiased = False
    solves_for_sky = False

    def _apply(self, a: Array, out: Array) -> None:
        """out = F'WF a."""
        self._apply_without_sky(a, out)

    def solve_amplitudes(
        self, name: str, signals: Sequence[Array] | None = None
    ) -> tuple[Array, Array, Array, Convergence]:
        data, sums = self.model.sums(signals)
        # A large level would make up nearly all of the right-hand side, and loosen the tolerance.
        goal, levels, image = self._goal(sums), self._stream_means(sums), np.zeros_like(sums)
        self.model.add_gram(levels, image)
        a, convergence = self._watched_solve(name, self.model.share(sums - image), goal)
        a += levels
        plain = self.binned_data.pixel_sums.covariance.of_stokes(data)
        return a, self._map_without(a, data), plain, convergence
