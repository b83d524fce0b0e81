"""Whiten and bin: m = M^-1 P' W (sigma N^-1/2) d. It filters the sky too, so m is biased."""

from collections.abc import Sequence

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.estimators.estimator import Estimator, Problem, Solution, watched_solve
from mpmap.estimators.timestreams import MeanSubtracted, Timestreams, sample_layout
from mpmap.noise.draw import draw_noise
from mpmap.noise.filters import IndependentFilter
from mpmap.parallel.context import Unknowns
from mpmap.precondition import offset_inverse
from mpmap.solvers.driver import Convergence
from mpmap.solvers.krylov import System
from mpmap.tod.streams import names_of


class Filter(Estimator):
    is_unbiased = False

    def __init__(self, problem: Problem) -> None:
        self._problem, self._context = problem, (context := problem.context)
        layout, baselines = sample_layout(problem.streams, problem.blocks.offsets)
        self.binned_data = BinnedData(problem.streams, problem.sky, baselines, context)
        with context.progress.stage("set-up"):
            self.timestreams = Timestreams(self.binned_data, layout, baselines)
            self._whiten = IndependentFilter(layout, context.threads, power=-0.5)
            self._noise = IndependentFilter(layout, context.threads)
            self._smooth = offset_inverse.independent(self.binned_data, baselines, own=False)

    def solve(self, name: str, signals: Sequence[Array] | None = None) -> Solution:
        timestreams = self.timestreams
        binned, centred = timestreams.as_given(signals), MeanSubtracted(timestreams, signals)
        data, convergence = self.fill_gaps(name, centred.whole())
        with self._context.progress.stage("iteration"):
            filtered = np.empty_like(data)
            self._whiten.apply(data, filtered)
            signals = [filtered[timestreams.layout.span(s)] for s in range(len(centred.means))]
            for signal, stream in zip(signals, self.binned_data.streams, strict=True):
                signal *= stream.model.sigma
            maps = timestreams.binned(signals)
        return Solution(
            maps,
            binned,
            convergence,
            lambda: timestreams.as_timestream(data - filtered, centred.means),
        )

    def fill_gaps(self, name: str, data: Array) -> tuple[Array, Convergence]:
        """`data`, with the noise expected from the samples around each gap, or a realisation.

        The expectation g minimises d' N^-1 d over the gaps. A constrained realisation is any
        realisation n, plus the expectation for d - n.
        """
        timestreams, solver, seed = self.timestreams, self._problem.solver, self._problem.gap_seed
        noise = np.zeros_like(data) if seed is None else self._draw(seed)
        work = data - noise
        self._noise.apply(work, work)
        rhs = -work[timestreams.gaps]

        def apply(values: Array, out: Array) -> None:
            work.fill(0.0)
            work[timestreams.gaps] = values
            self._noise.apply(work, work)
            out[:] = work[timestreams.gaps]

        def precondition(residual: Array, out: Array) -> None:
            offsets = timestreams.gaps_to_offsets(residual)
            self._smooth.apply(offsets, offsets)
            out[:] = timestreams.gap_variance * residual + timestreams.offsets_to_gaps(offsets)

        unknowns = Unknowns(
            name, len(rhs), names_of(self.binned_data.streams), lambda s: [timestreams.gap_span(s)]
        )
        system = System(apply, precondition, np.dot, self._context.comm.sum)
        change, convergence = watched_solve(
            system, solver.iteration, rhs, solver.goal, unknowns, self._context
        )
        work[:] = data
        work[timestreams.gaps] += change
        return work, convergence

    def _draw(self, seed: int) -> Array:
        layout = self.timestreams.layout
        noise = np.empty(layout.size)
        for s, stream in enumerate(self.binned_data.streams):
            key = (seed, "gaps", stream.chunk.index)
            shape = layout.length(s), stream.chunk.sample_rate
            (noise[layout.span(s)],) = draw_noise(
                [stream.model], [stream.detector], *shape, key, layout.periodic
            )
        return noise
