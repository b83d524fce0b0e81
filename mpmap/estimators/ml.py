"""Maximum likelihood: (P' N^-1 P) m = P' N^-1 d, with the gaps marginalised.

The unknowns are the map followed by one value for each gap, so that P stands for (P E). The
samples are never held: a few streams at a time are scanned, filtered and binned.
"""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.estimators.destripe import Destriper
from mpmap.estimators.estimator import Estimator, Problem, Solution, watched_solve
from mpmap.estimators.means import undetermined_means
from mpmap.estimators.timestreams import MeanSubtracted, Timestreams, sample_layout
from mpmap.model.baselines import Offsets
from mpmap.model.prior import chunk_groups
from mpmap.noise.filters import Given, inverse_noise
from mpmap.parallel.context import Context, Unknowns
from mpmap.solvers import driver
from mpmap.solvers.driver import Goal
from mpmap.solvers.krylov import Iteration, System, flexible_pcg, minres, pcg
from mpmap.tod.streams import NoiseTimestream, Stream, names_of

_INNER = Goal(tolerance=3e-2, max_iterations=500, bound=0.0)  # never checked: it only preconditions
_MOST_UNFINISHED = 10  # inner solves that may reach their iteration limit, before the outer stops
_DAMPING = 1e-5  # of the inner system, whose null space would magnify rounding errors without bound
_STEEP_DAMPING = 1e-10  # under steep noise, smooth skies have less weight than `_DAMPING`
# For constant and for linear offsets: the most correlated noise, in units of the white, that may be
# too fast for them; and the fewest samples that are worth a baseline.
_MOST_MISSED, _FEWEST_SAMPLES = (0.1, 1.0), (20, 4)
_MANY_GAPS = 0.05  # of the samples: with fewer, values in gaps do not slow the solver
_LINE = 5.0  # correlated power above this many times the white level counts as a line
_PROBES = 1 << 13  # frequencies at which a line is looked for
_MOST_KNOTS = 1e7  # each takes about 500 bytes
_ONE_SAMPLE = 1e-9  # a baseline in seconds, which is rounded up to one sample
_SINGLE_FROM = 1e-6  # the tightest tolerance for which single precision is enough


def _useful_baseline(streams: Sequence[Stream], offsets: Offsets, context: Context) -> float:
    """The baseline, halved while offsets would miss much of any stream's noise. Collective.

    What they miss costs iterations at the sample rate, which are dearer than the further offsets.
    """
    shortest = offsets.seconds
    most, fewest = _MOST_MISSED[offsets.linear], _FEWEST_SAMPLES[offsets.linear]
    for model, rate in {(stream.model, stream.chunk.sample_rate) for stream in streams}:
        seconds = offsets.seconds
        while seconds * rate >= 2 * fewest and (
            model.excess(np.array([0.5 / seconds]))[0] > most * model.sigma**2
        ):
            seconds /= 2
        shortest = min(shortest, seconds)
    return context.comm.combine(shortest, min)


def _has_lines_in_gaps(timestreams: Timestreams, offsets: Offsets) -> bool:
    """Whether knots at every sample would pay for themselves. Collective.

    A line that is too fast for the knots makes the values in gaps nearly free, and the
    preconditioner would not know it.
    """
    data, layout = timestreams.binned_data, timestreams.layout
    gaps, samples = data.context.comm.sum(np.array([len(timestreams.gaps), layout.size]))
    if not offsets.linear or gaps < _MANY_GAPS * samples or samples > _MOST_KNOTS:
        return False

    def has_line(stream: Stream) -> bool:
        fastest, model = stream.chunk.sample_rate / 2, stream.model
        frequencies = np.linspace(min(0.5 / offsets.seconds, fastest), fastest, _PROBES)
        is_missed = offsets.seconds * fastest > 0.75
        return is_missed and model.excess(frequencies).max() > _LINE * model.sigma**2

    return bool(data.context.comm.total(any(map(has_line, data.streams))))


class Likelihood(Estimator):
    """The problem's offsets serve only the preconditioner."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._context = problem, (context := problem.context)
        offsets = problem.blocks.offsets
        offsets = replace(offsets, seconds=_useful_baseline(problem.streams, offsets, context))
        self._set_up(offsets)
        # MINRES has no use for the knots, but must pad the streams alike to give the same map.
        if _has_lines_in_gaps(self._timestreams, offsets):
            del self.destriper, self.binned_data, self._timestreams, self._noise
            self._set_up(replace(offsets, seconds=_ONE_SAMPLE))
        self._map_size = self.binned_data.pixel_sums.data.size
        self._buffers = [np.empty(0) for _ in range(context.threads.count)]

    def undetermined_means(self) -> str:
        return undetermined_means(self.binned_data, self._baselines)

    def _set_up(self, offsets: Offsets) -> None:
        problem, context = self._problem, self._context
        layout, baselines = sample_layout(problem.streams, offsets)
        self._baselines, self.destriper = baselines, None
        if problem.solver.name == "pcg":
            inner = replace(problem, blocks=replace(problem.blocks, offsets=offsets))
            self.destriper = Destriper(inner, baselines)
            self.binned_data, groups = self.destriper.binned_data, self.destriper.groups
        else:
            self.binned_data = BinnedData(problem.streams, problem.sky, baselines, context)
            groups = chunk_groups(problem.streams, offsets.prior, context)
        with context.progress.stage("set-up"):
            single = problem.solver.tolerance >= _SINGLE_FROM
            self._timestreams = Timestreams(self.binned_data, layout, baselines, single)
            # Under steep noise, a transform's rounding would outweigh the smooth skies.
            shallow = self.destriper is not None and not self.destriper.preconditioner.is_spectral
            self._noise = inverse_noise(layout, groups, context.threads, single and shallow)

    def solve(self, name: str, signals: Sequence[Array] | None = None) -> Solution:
        timestreams, sky, self._unfinished = self._timestreams, self.binned_data.sky, 0
        with self._context.progress.stage("set-up"):
            binned, data = timestreams.as_given(signals), MeanSubtracted(timestreams, signals)
            rhs = np.empty(self._map_size + len(timestreams.gaps))
            with data.reading():
                self._weigh_and_bin(data.rows, rhs)
        unknowns = Unknowns(
            name,
            len(rhs),
            names_of(self.binned_data.streams),
            lambda stream: [timestreams.gap_span(stream, self._map_size)],
            self.binned_data.space,
            (*map("IQU".index, sky.stokes), *range(3, 3 + sky.width - len(sky.stokes))),
        )
        goal = replace(self._problem.solver.goal, bound=self._bound())
        x, convergence = watched_solve(*self._solver(), rhs, goal, unknowns, self._context)
        noise = functools.partial(self._correlated_noise, data, x)
        return Solution(self._split(x)[0].copy(), binned, convergence, noise)

    def _solver(self) -> tuple[System, Iteration]:
        if self.destriper is None:  # MINRES needs a preconditioner that never changes
            return System(self._apply, self._jacobi, self._dot, self._context.comm.sum), minres
        precondition = functools.partial(self._by_destriping, self.destriper)
        return System(self._apply, precondition, self._dot, self._context.comm.sum), flexible_pcg

    def _bound(self) -> float:
        """A bound on |P' N^-1 P|, since N^-1 is at most W.

        MINRES gets none, since its rounding errors grow beyond what the bound would predict.
        """
        weights = (stream.weight for stream in self.binned_data.streams)
        bound = self._context.comm.combine(
            max([self.binned_data.pixel_sums.largest, *weights]), max
        )
        return np.inf if self.destriper is None else bound

    def _split(self, x: Array) -> tuple[Array, Array]:
        return x[: self._map_size].reshape(-1, self.binned_data.sky.width), x[self._map_size :]

    def _dot(self, left: Array, right: Array) -> float:
        (maps, gaps), (other_maps, other_gaps) = self._split(left), self._split(right)
        return self.binned_data.space.local_dot(maps, other_maps) + float(gaps @ other_gaps)

    def _buffer(self, streams: range, thread: int) -> Array:
        size = len(streams) * self._timestreams.layout.length(streams.start)
        if len(self._buffers[thread]) < size:
            self._buffers[thread] = np.empty(size)
        return self._buffers[thread][:size].reshape(len(streams), -1)

    def _scan(self, x: Array, streams: range, thread: int = 0) -> Array:
        """Some streams of P x."""
        rows = self._buffer(streams, thread)
        for s, row in zip(streams, rows, strict=True):
            self._timestreams.scan(s, *self._split(x), row)
        return rows

    def _weigh_and_bin(self, samples: Given, out: Array) -> None:
        """out = P' N^-1 samples."""
        maps, gaps = self._split(out)
        maps.fill(0.0)
        terms = [maps, *(np.zeros_like(maps) for _ in self._buffers[1:])]

        @contextmanager
        def binned(streams: range, thread: int) -> Iterator[Array]:
            yield (rows := self._buffer(streams, thread))
            for s, row in zip(streams, rows, strict=True):
                self._timestreams.add_scanned(s, row, terms[thread], gaps)

        self._noise.pipe(samples, binned)
        for term in terms[1:]:
            maps += term
        self.binned_data.space.reduce(maps)
        self.binned_data.pixel_sums.covariance.restrict(maps)

    def _apply(self, x: Array, out: Array) -> None:
        """out = P' N^-1 P x, with any prior on the pixels' curvatures."""
        self._weigh_and_bin(functools.partial(self._scan, x), out)
        sums, sky = self.binned_data.pixel_sums, self.binned_data.sky
        if sky.curvature_prior:
            held = sky.curvature_prior / 12 * sums.weights[:, None] * self._split(x)[0][:, -3:]
            self._split(out)[0][:, -3:] += held
            sums.covariance.restrict(self._split(out)[0])

    def _jacobi(self, residual: Array, out: Array) -> None:
        """out = M^-1 residual: the inverse if the noise were white."""
        out[:] = residual
        maps, gaps = self._split(out)
        self.binned_data.pixel_sums.covariance.apply(maps)
        gaps *= self._timestreams.gap_variance

    def _by_destriping(self, destriper: Destriper, residual: Array, out: Array) -> None:
        """out = (M^-1 + M^-1 G A^-1 G' M^-1) residual: the inverse if the noise were offsets."""

        damping = _STEEP_DAMPING if destriper.preconditioner.is_spectral else _DAMPING

        def damped(offsets: Array, image: Array) -> None:
            destriper.system.apply(offsets, image)
            image += damping * destriper.binned_data.baseline_weights * offsets

        self._jacobi(residual, out)
        maps, gaps = self._split(out)
        rhs = self._timestreams.gaps_to_offsets(self._split(residual)[1])
        destriper.model.subtract_map(-maps, rhs)
        offsets, inner = driver.solve(replace(destriper.system, apply=damped), pcg, rhs, _INNER)
        maps += destriper.to_sky(offsets)
        gaps += self._timestreams.offsets_to_gaps(offsets)
        self._unfinished += len(inner.residuals) >= _INNER.max_iterations
        if self._unfinished > _MOST_UNFINISHED:
            out.fill(0.0)  # which ends the solve as unconverged, where it would crawl on for hours

    def _correlated_noise(self, data: MeanSubtracted, x: Array) -> NoiseTimestream:
        """The residual less its white part, (1 - W^-1 N^-1)(d - P x). Binning the rest gives x."""
        residual, layout = data.whole(), self._timestreams.layout
        for s in range(len(layout.models)):
            residual[layout.span(s)] -= self._scan(x, range(s, s + 1))[0]

        @contextmanager
        def subtracted(streams: range, thread: int) -> Iterator[Array]:
            yield (rows := self._buffer(streams, thread))
            for s, row in zip(streams, rows, strict=True):
                residual[layout.span(s)] -= row / self.binned_data.streams[s].weight

        self._noise.pipe(lambda streams, _: layout.rows(residual, streams), subtracted)
        return self._timestreams.as_timestream(residual, data.means)
