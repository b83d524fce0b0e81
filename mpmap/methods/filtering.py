"""Filter and bin: m = M^-1 P' W (sigma N^-1/2) d. It filters the sky too, so m is biased."""

from collections.abc import Sequence

import numpy as np

from mpmap.arrays import Array
from mpmap.data.streams import Stream
from mpmap.methods import smoother
from mpmap.methods.run import Run, Solution, Unknowns
from mpmap.methods.survey import Sky, Survey
from mpmap.methods.timelines import Timelines, sample_layout
from mpmap.noise.draw import draw_noise
from mpmap.noise.filters import NoiseFilter
from mpmap.options import MapOptions
from mpmap.solvers.driver import Convergence, Goal
from mpmap.solvers.krylov import System, minres, pcg


class Filter:
    """Set up once, and then solves for any number of signals. Everything here is collective."""

    def __init__(self, streams: Sequence[Stream], sky: Sky, options: MapOptions, run: Run) -> None:
        self._options, self._run = options, run
        layout, baselines = sample_layout(streams, options)
        self.survey = Survey(streams, sky, baselines, run)
        with run.progress.stage("set-up"):
            self.timelines = Timelines(self.survey, layout, baselines)
            self._whiten = NoiseFilter(layout, None, run.threads, power=-0.5)
            self._noise = NoiseFilter(layout, None, run.threads)
            self._smooth = smoother.independent(self.survey, baselines, own=False)

    def solve(self, name: str, signals: Sequence[Array] | None = None) -> Solution:
        timelines = self.timelines
        binned, means, data = timelines.load(signals)
        data, convergence = self.fill_gaps(name, data)
        with self._run.progress.stage("iteration"):
            filtered = np.empty_like(data)
            self._whiten.apply(data, filtered)
            for s, stream in enumerate(self.survey.streams):
                filtered[timelines.layout.span(s)] *= stream.model.sigma
            maps = timelines.binned(filtered)
        return Solution(
            maps, binned, convergence, lambda: timelines.as_drift(data - filtered, means)
        )

    def fill_gaps(self, name: str, data: Array) -> tuple[Array, Convergence]:
        """`data`, with the noise expected from the samples around each gap, or a realisation.

        The expectation g minimises d' N^-1 d over the gaps. A constrained realisation is any
        realisation n, plus the expectation for d - n.
        """
        timelines, options = self.timelines, self._options
        noise = self._draw() if options.gap_fill == "noise" else np.zeros_like(data)
        work = data - noise
        self._noise.apply(work, work)
        rhs = -work[timelines.gaps]

        def apply(values: Array, out: Array) -> None:
            work.fill(0.0)
            work[timelines.gaps] = values
            self._noise.apply(work, work)
            out[:] = work[timelines.gaps]

        def precondition(residual: Array, out: Array) -> None:
            offsets = timelines.gaps_to_offsets(residual)
            self._smooth.apply(offsets, offsets)
            out[:] = timelines.gap_variance * residual + timelines.offsets_to_gaps(offsets)

        unknowns = Unknowns(name, len(rhs), self.survey.streams, lambda s: [timelines.gap_span(s)])
        system = System(apply, precondition, self._run.comm.dot)
        iteration = pcg if options.solver == "pcg" else minres
        goal = Goal(options.tol, options.max_iterations)
        change, convergence = self._run.solve(system, iteration, rhs, goal, unknowns)
        work[:] = data
        work[timelines.gaps] += change
        return work, convergence

    def _draw(self) -> Array:
        layout = self.timelines.layout
        noise = np.empty(layout.size)
        for s, stream in enumerate(layout.streams):
            key = (self._options.seed, "gaps", stream.chunk.index)
            shape = layout.length(s), stream.chunk.sample_rate
            (noise[layout.span(s)],) = draw_noise(
                [stream.model], [stream.detector], *shape, key, layout.periodic
            )
        return noise
