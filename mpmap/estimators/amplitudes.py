"""The base of the estimators that solve for the linear model's amplitudes a, and bin d - F a."""

import functools
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.estimators import fitted
from mpmap.estimators.estimator import Estimator, Problem, Solution, watched_solve
from mpmap.model.baselines import Baselines
from mpmap.model.linear_model import LinearModel
from mpmap.model.prior import basis_priors, chunk_groups, make_prior
from mpmap.parallel.context import Unknowns
from mpmap.precondition.destriper import Preconditioner
from mpmap.precondition.smooth_sky import SmoothSky
from mpmap.solvers.driver import Convergence, Goal
from mpmap.solvers.krylov import System
from mpmap.tod.streams import Stream, names_of

_ROUNDING = 32 * np.finfo(float).eps  # of |F'Wd|: the error in forming the right-hand side


class AmplitudeEstimator(Estimator):
    """It may be given `baselines`, `binned_data` or a `smooth_sky` that have been made before."""

    def __init__(
        self,
        problem: Problem,
        baselines: Baselines | None = None,
        binned_data: BinnedData | None = None,
        smooth_sky: SmoothSky | None = None,
    ) -> None:
        streams, blocks, context = problem.streams, problem.blocks, problem.context
        self.problem, self.baselines = problem, baselines or Baselines(streams, blocks.offsets)
        self.binned_data = binned_data or BinnedData(streams, problem.sky, self.baselines, context)
        self.model = model = LinearModel(self.binned_data, self.baselines, blocks)
        with context.progress.stage("set-up"):
            self.groups = chunk_groups(streams, blocks.offsets.prior, context)
            self._bases = basis_priors(model)
            self._prior = make_prior(model, self.groups, self._bases)
            self.preconditioner = Preconditioner(model, self.groups, self._bases, sky=smooth_sky)
        self._maps = np.empty_like(self.binned_data.pixel_sums.data)

    @abstractmethod
    def _apply(self, a: Array, out: Array) -> None:
        """out = the matrix of the normal equations, times a."""

    @abstractmethod
    def solve_amplitudes(
        self, name: str, signals: Sequence[Array] | None = None
    ) -> tuple[Array, Array, Array, Convergence]:
        """The amplitudes a, the map of d - F a, and the binned map of d."""

    def solve(self, name: str, signals: Sequence[Array] | None = None) -> Solution:
        model, variances = self.model, self._variances
        a, maps, binned, convergence = self.solve_amplitudes(name, signals)
        templates = model.blocks.templates
        return Solution(
            maps,
            binned,
            convergence,
            noise=functools.partial(model.timestream, a),
            templates=model.timestream_of(a, templates) if templates else None,
            amplitudes=functools.partial(model.named, a),
            fitted=functools.partial(fitted.records, model, a, variances),
        )

    def unconstrained_streams(self) -> list[Stream]:
        totals = self.baselines.totals(self.binned_data.baseline_weights)
        return [s for s, total in zip(self.binned_data.streams, totals, strict=True) if not total]

    def check(self) -> None:
        self._variances  # noqa: B018

    @property
    def system(self) -> System:
        # Stored, it would make a cycle, which keeps the cells alive until a full collection.
        return System(self._apply, self.preconditioner.apply, np.dot, self.problem.context.comm.sum)

    def system_without_sky(self) -> System:
        """That of the amplitudes if the sky were known. It is set up anew."""
        preconditioner = Preconditioner(self.model, self.groups, self._bases, with_sky=False)
        return replace(
            self.system, apply=self._apply_without_sky, precondition=preconditioner.apply
        )

    def to_map(self, amplitudes: Array) -> Array:
        """G a, summed over the ranks, in a buffer that the next call overwrites."""
        return self.binned_data.space.reduce(self.model.to_map(amplitudes, self._maps))

    @functools.cached_property
    def _variances(self) -> Array:
        """Of the fitted amplitudes, which are the same for every signal."""
        if not self.model.blocks.fitted:
            return np.empty(0)
        assert self.preconditioner.templates is not None
        with self.problem.context.progress.stage("errors", whole=True):
            return fitted.variances(
                self.model,
                self.preconditioner.templates,
                self.system,
                self.system_without_sky,
                self.problem.solver.max_iterations,
            )

    def _apply_without_sky(self, a: Array, out: Array) -> None:
        """out = (Ca^-1 + F'WF) a."""
        self._prior(a, out)
        self.model.add_gram(a, out)
        self.model.share(out)

    def _goal(self, sums: Array) -> Goal:
        return replace(self.problem.solver.goal, rounding=_ROUNDING * self.system.norm(sums))

    def _stream_means(self, sums: Array) -> Array:
        """From F'Wd: the amplitudes that stand for the weighted mean of each stream."""
        baselines, start = self.baselines, self.model.start
        weights = np.maximum(baselines.totals(self.binned_data.baseline_weights), 1e-300)
        means = np.zeros_like(sums)
        means[:start] = baselines.spread(baselines.totals(sums[:start]) / weights)
        return means

    def _watched_solve(
        self, name: str, rhs: Array, goal: Goal, guess: Array | None = None
    ) -> tuple[Array, Convergence]:
        solver, context = self.problem.solver, self.problem.context
        unknowns = Unknowns(name, len(rhs), names_of(self.binned_data.streams), self.model.spans)
        return watched_solve(self.system, solver.iteration, rhs, goal, unknowns, context, guess)

    def _map_without(self, amplitudes: Array, data: Array) -> Array:
        """M^-1 (P'Wd - G a). It takes the buffer, and a new one costs nothing until it is used."""
        maps, self._maps = self.to_map(amplitudes), np.empty_like(self._maps)
        return self.binned_data.pixel_sums.covariance.apply(np.subtract(data, maps, out=maps))
