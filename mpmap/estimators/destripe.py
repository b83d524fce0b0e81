"""Destriping: solve (F' W Z F + Ca^-1) a = F' W Z d, then bin d - F a.

With G = P' W F, the first term is F'WF - G' M^-1 G, so an iteration never touches a sample. The
unknowns are the offsets, followed by the amplitudes of any templates.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import Doubles, OutDoubles, kernel
from mpmap.binning.data import BinnedData, MapSpec
from mpmap.binning.polynomials import Hold, Polynomials
from mpmap.estimators.solution import Solution, watched_solve
from mpmap.model.baselines import Baselines
from mpmap.model.compressed import Templates
from mpmap.model.prior import basis_priors, chunk_groups, make_prior
from mpmap.options import MapOptions
from mpmap.parallel.context import Context, Unknowns
from mpmap.precondition.destriper import Preconditioner
from mpmap.precondition.smooth_sky import SmoothSky
from mpmap.solvers import driver
from mpmap.solvers.driver import Convergence, Goal
from mpmap.solvers.krylov import System, minres, pcg
from mpmap.tod.streams import SampleBlock, Stream, names_of

_ROUNDING = 32 * np.finfo(float).eps
_NOISELESS = 1e-3
_MOST_DRIFT = 1e3  # times what the first guess leaves: more of b does not loosen the tolerance


@kernel
def _add_product(left: Doubles, right: Doubles, out: OutDoubles) -> None:
    for i in range(len(left)):
        out[i] += left[i] * right[i]


@kernel
def _add_links(links: Doubles, a: Doubles, out: OutDoubles) -> None:
    for i in range(len(links) - 1):
        flow = links[i] * (a[i + 1] - a[i])
        out[i] += flow
        out[i + 1] -= flow


class Destriper:
    """Set up once, and then solves for any number of signals. Everything here is collective."""

    def __init__(
        self,
        streams: Sequence[Stream],
        sky: MapSpec,
        options: MapOptions,
        context: Context,
        baselines: Baselines | None = None,
        binned_data: BinnedData | None = None,
        smooth_sky: SmoothSky | None = None,
    ) -> None:
        self._options, self._context = options, context
        self.baselines = baselines or Baselines(streams, options)
        binned_data = binned_data or BinnedData(streams, sky, self.baselines, context)
        self.binned_data = binned_data
        self.templates = templates = Templates(binned_data, self.baselines, options)
        with context.progress.stage("set-up"):
            self.groups = chunk_groups(streams, options, context)
            bases = basis_priors(self.baselines, options)
            self._prior = make_prior(
                self.baselines, templates, self.groups, bases, options, context
            )
            self.preconditioner = Preconditioner(
                binned_data, self.baselines, templates, self.groups, bases, options, smooth_sky
            )
        self._maps = np.empty_like(binned_data.pixel_sums.data)
        self.hold: Hold | None = None

    def flatten(self) -> None:
        """From now on, take the gradient and the curvature of I across the patch for noise."""
        if (polynomials := Polynomials.across(self.binned_data)) is None:
            return
        self.hold = Hold(polynomials)
        if (sky := self.preconditioner.smooth_sky) is not None:
            sky.hold(polynomials)

    @property
    def system(self) -> System:
        # Stored, it would make a cycle, which keeps the cells alive until a full collection.
        return System(self._apply, self.preconditioner.apply, np.dot, self._context.comm.sum)

    def to_map(self, amplitudes: Array) -> Array:
        """G a, summed over the ranks, in a buffer that the next call overwrites."""
        return self.binned_data.space.reduce(self._own_term(amplitudes))

    def to_sky(self, amplitudes: Array) -> Array:
        """M^-1 G a, in the same buffer."""
        return self._held(self.binned_data.pixel_sums.weigh(self._own_term(amplitudes)))

    def _held(self, maps: Array) -> Array:
        return maps if self.hold is None else self.hold.on_map(maps)

    def _own_term(self, amplitudes: Array) -> Array:
        self.binned_data.cells.to_map(amplitudes, self._maps)
        self.templates.add_to_map(amplitudes, self._maps)
        return self._maps

    def subtract_map(self, maps: Array, amplitudes: Array) -> None:
        """amplitudes -= G' maps."""
        self.binned_data.cells.subtract_map(maps, amplitudes)
        self.templates.subtract_map(maps, amplitudes)

    def _apply(self, a: Array, out: Array) -> None:
        """out = (Ca^-1 + F'WF - G' M^-1 G) a."""
        self._prior(a, out)
        self._add_gram(a, out)
        self._subtract_sky(a, out)

    def _add_gram(self, a: Array, out: Array) -> None:
        """out += F'WF a."""
        _add_product(self.binned_data.baseline_weights, a, out)
        if self.binned_data.baseline_links is not None:
            _add_links(self.binned_data.baseline_links, a, out)
        self.templates.add_gram(a, out)

    def _subtract_sky(self, a: Array, out: Array) -> None:
        """out -= G' M^-1 G a."""
        self.subtract_map(self.to_sky(a), out)

    def solve(self, name: str, signals: Sequence[Array] | None = None) -> Solution:
        """The map of the streams' own signals, or of others."""
        a, maps, binned, convergence = self.solve_amplitudes(name, signals)

        def drift(block: SampleBlock) -> Array:
            return self.offsets(a, block) + self.templates.evaluate(a, block)

        return Solution(maps, binned, convergence, lambda: drift, partial(self.templates.named, a))

    def solve_amplitudes(
        self, name: str, signals: Sequence[Array] | None = None
    ) -> tuple[Array, Array, Array, Convergence]:
        """The amplitudes a, the map of d - F a, and the binned map of d."""
        binned_data, options = self.binned_data, self._options
        data, sums = binned_data.pixel_sums.data, binned_data.baseline_data
        if signals is not None:
            data, sums = binned_data.sums_of(signals, self.baselines)
        with self._context.progress.stage("set-up"):
            rhs, goal, guess, levels = self._problem(data, sums, self.templates.sums_of(signals))
            plain = binned_data.pixel_sums.covariance.of_stokes(data)
        iteration = pcg if options.solver == "pcg" else minres
        unknowns = Unknowns(name, len(rhs), names_of(binned_data.streams), self.templates.spans)
        a, convergence = watched_solve(
            self.system, iteration, rhs, goal, unknowns, self._context, guess
        )
        a[: len(sums)] += levels
        return a, self._map_without(a, data), plain, convergence

    def rough_map(self, iterations: int) -> Array:
        """Of the streams' own signals, after so many iterations."""
        data, sums = self.binned_data.pixel_sums.data, self.binned_data.baseline_data
        rhs, goal, guess, levels = self._problem(data, sums, self.templates.sums_of(None))
        start = None if guess is None else (guess, list[float]())
        a, _ = driver.solve(self.system, pcg, rhs, replace(goal, max_iterations=iterations), start)
        a[: len(sums)] += levels
        return self._map_without(a, data)

    def _map_without(self, amplitudes: Array, data: Array) -> Array:
        """M^-1 (P'Wd - G a). It takes the buffer, and a new one costs nothing until it is used."""
        maps, self._maps = self.to_map(amplitudes), np.empty_like(self._maps)
        return self.binned_data.pixel_sums.covariance.apply(np.subtract(data, maps, out=maps))

    def _problem(
        self, data: Array, sums: Array, template_sums: Array
    ) -> tuple[Array, Goal, Array | None, Array]:
        """From P'Wd and F'Wd: b, the goal, where to start, and the levels that b is without."""
        binned_data, options = self.binned_data, self._options
        rhs = np.concatenate([sums, template_sums])
        goal = Goal(options.tol, options.max_iterations, _ROUNDING * self.system.norm(rhs))
        self.subtract_map(self._held(binned_data.pixel_sums.bin(data)), rhs)
        levels = self.baselines.spread(self._remove_levels(sums, rhs))
        guess, left = self._first_guess(sums - levels * binned_data.baseline_weights, rhs)
        goal = replace(goal, tolerance=goal.tolerance * min(_MOST_DRIFT * left, 1.0))
        return rhs, goal, guess, levels

    def _first_guess(self, sums: Array, rhs: Array) -> tuple[Array | None, float]:
        """Where to start, and the share of |b| that is left there.

        Zero offsets stand for the binned map. Under steep noise, no map at all is far nearer.
        """
        if (offsets := self.preconditioner.without_sky(sums)) is None:
            return None, 1.0
        guess, image = np.zeros((2, len(rhs)))
        guess[: len(offsets)] = offsets
        self._apply(guess, image)
        left, whole = self.system.norm(rhs - image), self.system.norm(rhs)
        return (guess, max(left / whole, 1e-10)) if left < whole else (None, 1.0)

    def _remove_levels(self, sums: Array, rhs: Array) -> Array:
        """Take each stream's mean out of the data behind `rhs`, and return the means.

        The prior gives them no weight, so this changes no solution. But a DC level would make up
        nearly all of |b|, and so loosen the tolerance. Data without noise are left alone: their
        means are sky, and their b is zero already.
        """
        baselines, weights = self.baselines, self.binned_data.baseline_weights
        levels = baselines.totals(sums) / np.maximum(baselines.totals(weights), 1e-300)
        offsets = np.zeros_like(rhs)
        offsets[: len(sums)] = baselines.spread(levels)
        image = np.zeros_like(rhs)
        self._add_gram(offsets, image)
        self._subtract_sky(offsets, image)
        levelled = np.subtract(rhs, image, out=image)
        if self.system.norm(rhs) < _NOISELESS * self.system.norm(levelled):
            return np.zeros_like(levels)
        rhs[:] = levelled
        return levels

    def offsets(self, amplitudes: Array, block: SampleBlock) -> Array:
        """The offsets, at each of a block's samples."""
        return self.baselines.values(amplitudes, block.stream, block.span)
