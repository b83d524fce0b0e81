"""Destriping: solve (F' W Z F + Ca^-1) a = F' W Z d, then bin d - F a.

With G = P' W F, the first term is F'WF - G' M^-1 G, so an iteration never touches a sample. The
unknowns are the offsets, followed by the amplitudes of any other blocks.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.fitted import Fitted
from mpmap.estimators import fitted
from mpmap.estimators.amplitudes import AmplitudeEstimator
from mpmap.estimators.means import undetermined_means
from mpmap.model.block import Block
from mpmap.solvers.driver import Convergence, Goal

_NOISELESS = 1e-3  # a right-hand side that grows so much without the streams' means had no noise
_MOST_DRIFT = 1e3  # times what the first guess leaves: more of b does not loosen the tolerance


class Destriper(AmplitudeEstimator):
    def _apply(self, a: Array, out: Array) -> None:
        """out = (Ca^-1 + F'WF - G' M^-1 G) a."""
        self._add_data_term(a, out, lambda: self._prior(a, out))

    def _add_data_term(self, a: Array, out: Array, first: Callable[[], None]) -> None:
        """`first` starts `out`. That and F'WF need no map, so they run while the ranks sum it."""

        def without_sky() -> None:
            first()
            self.model.add_gram(a, out)

        self.model.subtract_map(self.to_sky(a, without_sky), out)
        self.model.share(out)

    def to_sky(self, amplitudes: Array, meanwhile: Callable[[], None] | None = None) -> Array:
        """M^-1 G a, in a buffer that the next call overwrites."""
        term = self.model.to_map(amplitudes, self._maps)
        return self.binned_data.pixel_sums.weigh(term, meanwhile)

    def solve_amplitudes(
        self, name: str, signals: Sequence[Array] | None = None
    ) -> tuple[Array, Array, Array, Convergence]:
        data, sums = self.model.sums(signals)
        with self.problem.context.progress.stage("set-up"):
            rhs, goal, guess, levels = self._equations(data, sums)
            plain = self.binned_data.pixel_sums.covariance.of_stokes(data)
        a, convergence = self._watched_solve(name, rhs, goal, guess)
        a[: self.model.start] += self.baselines.spread(levels)
        return a, self._map_without(a, data), plain, convergence

    def undetermined_means(self) -> str:
        return undetermined_means(self.binned_data, self.baselines)

    def test_for(self, blocks: Sequence[Block]) -> tuple[Fitted, ...]:
        a, maps, *_ = self.solve_amplitudes("map")
        return fitted.score(self.model, a, maps, blocks, own_noise=self.groups is not None)

    def _equations(self, data: Array, rhs: Array) -> tuple[Array, Goal, Array | None, Array]:
        """From P'Wd and F'Wd: b, the goal, where to start, and the levels that b is without.

        F'Wd is overwritten by b.
        """
        start, goal, means = self.model.start, self._goal(rhs), self._stream_means(rhs)
        sums = rhs[:start].copy()
        self.model.subtract_map(self.binned_data.pixel_sums.bin(data), rhs)
        means *= self._remove_levels(means, self.model.share(rhs))
        sums -= means[:start] * self.binned_data.baseline_weights
        guess, left = self._first_guess(sums, rhs)
        goal = replace(goal, tolerance=goal.tolerance * min(_MOST_DRIFT * left, 1.0))
        return rhs, goal, guess, means[self.baselines.layout.bounds[:-1]]

    def _first_guess(self, sums: Array, rhs: Array) -> tuple[Array | None, float]:
        """Where to start, and the share of |b| that is left there.

        Zero offsets stand for the binned map. Under steep noise, a map of zeros is far nearer.
        """
        if (offsets := self.preconditioner.offsets_without_sky(sums)) is None:
            return None, 1.0
        guess, image = np.zeros((2, len(rhs)))
        guess[: len(offsets)] = offsets
        self._apply(guess, image)
        left, whole = self.system.norm(rhs - image), self.system.norm(rhs)
        return (guess, max(left / whole, 1e-10)) if left < whole else (None, 1.0)

    def _remove_levels(self, means: Array, rhs: Array) -> bool:
        """Take each stream's mean out of the data behind `rhs`, and say whether that was done.

        The prior gives the means no weight, so this changes no solution. But a DC level would make
        up nearly all of |b|, and so loosen the tolerance. Data without noise are left alone: their
        means are sky, and their b is zero already.
        """
        image = np.zeros_like(rhs)
        self._add_data_term(means, image, lambda: None)
        without_means = np.subtract(rhs, image, out=image)
        if self.system.norm(rhs) < _NOISELESS * self.system.norm(without_means):
            return False
        rhs[:] = without_means
        return True
