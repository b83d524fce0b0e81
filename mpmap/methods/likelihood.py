"""Maximum likelihood: (P' N^-1 P) m = P' N^-1 d, with the gaps marginalised.

The unknowns are the map followed by one value for each gap, so that P stands for (P E).
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpmap.arrays import Array
from mpmap.data.streams import Stream
from mpmap.methods.destriping import Destriper
from mpmap.methods.priors import chunk_groups
from mpmap.methods.run import Drift, Run, Solution, Unknowns
from mpmap.methods.survey import Sky, Survey
from mpmap.methods.timelines import Timelines, sample_layout
from mpmap.noise.filters import NoiseFilter
from mpmap.options import MapOptions
from mpmap.solvers import driver
from mpmap.solvers.driver import Goal
from mpmap.solvers.krylov import Iteration, System, flexible_pcg, minres, pcg

_INNER = Goal(tolerance=3e-2, max_iterations=100, bound=0.0)  # never checked: it only preconditions
_DAMPING = 1e-5  # of the inner system, whose null space would magnify rounding errors without bound
_MOST_EXCESS, _FEWEST_SAMPLES = 0.1, 20


def _useful_baseline(streams: Sequence[Stream], seconds: float, run: Run) -> float:
    """`seconds`, halved while offsets would miss much of any stream's noise. Collective.

    What they miss costs iterations at the sample rate, which are dearer than the further offsets.
    """
    for model, rate in {(stream.model, stream.chunk.sample_rate) for stream in streams}:
        while seconds * rate >= 2 * _FEWEST_SAMPLES and (
            model.excess(np.array([0.5 / seconds]))[0] > _MOST_EXCESS * model.sigma**2
        ):
            seconds /= 2
    return min(run.comm.allgather(seconds))


class Likelihood:
    """Set up once, and then solves for any number of signals. Everything here is collective."""

    def __init__(self, streams: Sequence[Stream], sky: Sky, options: MapOptions, run: Run) -> None:
        self._options, self._run = options, run
        options = replace(options, baseline=_useful_baseline(streams, options.baseline, run))
        layout, baselines = sample_layout(streams, options)
        self._destriper = None
        if options.solver == "pcg":
            self._destriper = Destriper(streams, sky, options, run, baselines)
            self.survey, groups = self._destriper.survey, self._destriper.groups
        else:
            self.survey = Survey(streams, sky, None, run)
            groups = chunk_groups(streams, options, run)
        with run.progress.stage("set-up"):
            self._timelines = Timelines(self.survey, layout, baselines)
            self._noise = NoiseFilter(layout, groups, run.threads)
        self._unmapped = [c for c, name in enumerate("IQU") if name not in sky.stokes]
        self._map_size = self.survey.coverage.data.size
        self._samples = np.empty(layout.size)

    def solve(self, name: str, signals: Sequence[Array] | None = None) -> Solution:
        """The map of the streams' own signals, or of others."""
        timelines, options = self._timelines, self._options
        with self._run.progress.stage("set-up"):
            binned, means, data = timelines.load(signals)
            rhs = np.empty(self._map_size + len(timelines.gaps))
            self._weigh_and_bin(data, rhs)
        unknowns = Unknowns(
            name,
            len(rhs),
            self.survey.streams,
            lambda stream: [timelines.gap_span(stream, self._map_size)],
            self.survey.space,
        )
        goal = Goal(options.tol, options.max_iterations, bound=self._bound())
        x, convergence = self._run.solve(*self._solver(), rhs, goal, unknowns)
        drift = functools.partial(self._correlated_noise, data, means, x)
        return Solution(self._split(x)[0].copy(), binned, convergence, drift)

    def _solver(self) -> tuple[System, Iteration]:
        if self._destriper is None:  # MINRES needs a preconditioner that never changes
            return System(self._apply, self._jacobi, self._dot), minres
        precondition = functools.partial(self._by_destriping, self._destriper)
        return System(self._apply, precondition, self._dot), flexible_pcg

    def _bound(self) -> float:
        """On |P' N^-1 P|, since N^-1 is at most W. MINRES drifts further than it would say."""
        weights = (stream.weight for stream in self.survey.streams)
        bound = max(self._run.comm.allgather(max([self.survey.coverage.largest, *weights])))
        return np.inf if self._destriper is None else bound

    def _split(self, x: Array) -> tuple[Array, Array]:
        return x[: self._map_size].reshape(-1, 3), x[self._map_size :]

    def _dot(self, left: Array, right: Array) -> float:
        (maps, gaps), (other_maps, other_gaps) = self._split(left), self._split(right)
        return self._run.comm.total(
            self.survey.space.local_dot(maps, other_maps) + gaps @ other_gaps
        )

    def _scan(self, x: Array) -> Array:
        """P x."""
        maps, gaps = self._split(x)
        self._timelines.pointing.unbin(maps, self._samples)[self._timelines.gaps] = gaps
        return self._samples

    def _weigh_and_bin(self, samples: Array, out: Array) -> None:
        """out = P' N^-1 samples."""
        maps, gaps = self._split(out)
        self._noise.apply(samples, self._samples)
        maps.fill(0.0)
        self._timelines.pointing.bin(self._samples, maps)
        self.survey.space.reduce(maps)[:, self._unmapped] = 0.0
        gaps[:] = self._samples[self._timelines.gaps]

    def _apply(self, x: Array, out: Array) -> None:
        self._weigh_and_bin(self._scan(x), out)

    def _jacobi(self, residual: Array, out: Array) -> None:
        """out = M^-1 residual: the inverse if the noise were white."""
        out[:] = residual
        maps, gaps = self._split(out)
        self.survey.coverage.covariance.apply(maps)
        gaps *= self._timelines.gap_variance

    def _by_destriping(self, destriper: Destriper, residual: Array, out: Array) -> None:
        """out = (M^-1 + M^-1 G A^-1 G' M^-1) residual: the inverse if the noise were offsets."""

        def damped(offsets: Array, image: Array) -> None:
            destriper.system.apply(offsets, image)
            image += _DAMPING * destriper.survey.baseline_weights * offsets

        self._jacobi(residual, out)
        maps, gaps = self._split(out)
        rhs = self._timelines.gaps_to_offsets(self._split(residual)[1])
        destriper.subtract_map(-maps, rhs)
        offsets, _ = driver.solve(replace(destriper.system, apply=damped), pcg, rhs, _INNER)
        maps += self.survey.coverage.covariance.apply(destriper.to_map(offsets))
        gaps += self._timelines.offsets_to_gaps(offsets)

    def _correlated_noise(self, data: Array, means: Sequence[float], x: Array) -> Drift:
        """The residual less its white part, (1 - W^-1 N^-1)(d - P x). Binning the rest gives x."""
        residual, layout = data - self._scan(x), self._timelines.layout
        self._noise.apply(residual, self._samples)
        for s, stream in enumerate(layout.streams):
            residual[layout.span(s)] -= self._samples[layout.span(s)] / stream.weight
        return self._timelines.as_drift(residual, means)
