"""One Gauss-Newton step in the parameters of the instrument, the map and the offsets together.

A stream that is fitted against a fixed map meets its own noise in that map, which pulls the fit
towards the values that made the map. Here the map is among the unknowns, so the residuals are
orthogonal to it, and that bias vanishes as far as the noise model is right.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array, joined
from mpmap.binning.products import Rows
from mpmap.estimators.destripe import Destriper
from mpmap.estimators.estimator import Problem
from mpmap.estimators.fitted import conditional_variances
from mpmap.estimators.instrument.state import Instrument
from mpmap.model.block import Columns
from mpmap.model.instrument import columns_of
from mpmap.model.sight import Sight, SolvedSky
from mpmap.precondition.templates import TemplateInverse
from mpmap.solvers import driver
from mpmap.solvers.krylov import System, pcg
from mpmap.tod.streams import SampleBlock, names_of
from mpmap.tod.view import TOD, contents, read_streams

_PROBE = driver.Goal(1e-4, 300, bound=0.0)  # a variance needs no more
_INDEPENDENT = 1e-6  # a constraint is dropped if the others leave less than this share of its norm


class Residual(NamedTuple):
    """What the sky and the templates leave of a stream. The offsets stay in."""

    values: Array
    good: Array
    unknowns: float
    """How many of the map's unknowns this stream determines: the sum of its leverages."""


class Solved(NamedTuple):
    amplitudes: Array
    maps: Array
    signals: Sequence[Array] | None
    """The signals that were solved for; None stands for the streams' own."""


class _Derivatives:
    """The block of all the parameters that are `free` (pieces, columns), given the `sky`."""

    name = "instrument"

    def __init__(self, instrument: Instrument, free: Array, sky: SolvedSky) -> None:
        self._instrument, self._free, self._sky = instrument, free, sky
        self.scope = instrument.slots.key
        self._positions = {name: s for s, name in enumerate(names_of(instrument.slots.streams))}
        self._made: dict[int, Columns] = {}

    def columns(self, tod: TOD) -> Columns:
        (stream, samples), slots = contents(tod), self._instrument.slots
        if (s := self._positions[stream.chunk.index, stream.detector]) not in self._made:
            seen = Sight(self._sky, stream, SampleBlock(s, 0, samples))
            free = self._free[slots.rows(s)]
            pieces = np.repeat(np.arange(len(free)), np.diff(slots.edges[s]))
            values = np.zeros((len(tod), free.shape[1]))
            for parameter, span in self._instrument.spans.items():
                if free[:, span].any():
                    values[:, span] = columns_of([parameter], seen).T * free[pieces, span]
            first = (pieces * free.shape[1]).astype(np.uint32)
            self._made[s] = Columns(Rows(first, values), free.size)
        return self._made[s]


class _Constrained(Destriper):
    """A destriper that keeps the amplitudes orthogonal to the orthonormal vectors `held`."""

    held: Sequence[Array] = ()

    def project(self, a: Array) -> Array:
        further, comm = a[self.model.start :], self.problem.context.comm
        if self.held:
            further -= comm.sum(np.dot(self.held, further)) @ self.held
        return a

    @property
    def system(self) -> System:
        whole = super().system

        def apply(a: Array, out: Array) -> None:
            whole.apply(a, out)
            self.project(out)

        def precondition(residual: Array, out: Array) -> None:
            whole.precondition(residual, out)
            self.project(out)

        return replace(whole, apply=apply, precondition=precondition)

    def _watched_solve(
        self, name: str, rhs: Array, goal: driver.Goal, guess: Array | None = None
    ) -> tuple[Array, driver.Convergence]:
        return super()._watched_solve(name, self.project(rhs), goal, guess)


class Step:
    """The linear `problem` near the present `instrument` and `sky`. All is collective.

    The problem's streams have been corrected by the instrument. Arrays are (pieces, columns), and
    only the `free` elements may change. Without a `sky` it only makes a map.
    """

    def __init__(
        self, problem: Problem, instrument: Instrument, free: Array, sky: SolvedSky | None
    ) -> None:
        self._slots, self._shape, self.converged = instrument.slots, free.shape, True
        block = None if sky is None else _Derivatives(instrument, free, sky)
        fitted = (*problem.blocks.fitted, *filter(None, [block]))
        blocks = replace(problem.blocks, fitted=fitted)
        self._destriper = destriper = _Constrained(replace(problem, blocks=blocks))
        self.data, self._model = destriper.binned_data, (model := destriper.model)
        self.variances = np.full(free.shape, np.inf)
        """The variances of the steps if the map were known; infinite where there is no signal."""
        self._at = None
        if block is not None:
            positions = (model.positions(s, [block]) for s in range(len(problem.streams)))
            self._at = at = joined(positions, np.int64).reshape(free.shape)
            self._units = model.units[at - model.start]
            self._inverse = TemplateInverse(model, True, ())
            self.variances = self._units**2 * conditional_variances(model, self._inverse)[at]

    def hold(self, combinations: Sequence[Array]) -> None:
        """Keep at zero each of these weighted sums of the steps, over all slots."""
        held: list[Array] = []
        comm = self._slots.comm
        for weights in combinations:
            vector = self._embedded(weights)[self._model.start :]
            size = comm.dot(vector, vector)
            for other in held:
                vector -= comm.dot(other, vector) * other
            if (left := comm.dot(vector, vector)) > _INDEPENDENT**2 * size:
                held.append(vector / np.sqrt(left))
        self._destriper.held = held

    def variances_of(self, weights: Array) -> tuple[float, float]:
        """The variance of a weighted sum of the steps: with the map unknown, and with it known."""
        vector, known = self._embedded(weights), np.zeros(self._model.size)
        self._inverse.solve(vector, known)
        solved, convergence = driver.solve(self._destriper.system, pcg, vector, _PROBE)
        marginal, conditional = (self._slots.comm.dot(vector, one) for one in (solved, known))
        return marginal if convergence.converged else np.inf, conditional

    def solve(self, signals: Sequence[Array] | None = None) -> Solved:
        """Solve for the streams' own signals, or for other `signals`."""
        amplitudes, maps, _, convergence = self._destriper.solve_amplitudes("instrument", signals)
        self.converged &= convergence.converged or signals is not None
        return Solved(amplitudes, maps, signals)

    def steps(self, solved: Solved) -> Array:
        if self._at is None:
            return np.zeros(self._shape)
        return np.where(self.variances < np.inf, self._units * solved.amplitudes[self._at], 0.0)

    def residuals(self, solved: Solved) -> list[Residual]:
        """What the solution leaves of each stream's own signal. It reads the data."""
        data, model, found = self.data, self._model, []
        templates = model.timestream_of(solved.amplitudes, model.blocks.templates)
        with data.context.comm.together():
            for block in read_streams(data.streams):
                _, residual, leverage, good = data.residuals(block, solved.maps)
                if model.blocks.templates:
                    residual -= templates(block)
                found.append(Residual(residual, good, float(leverage.sum())))
        return found

    def intensities(self, solved: Solved) -> Iterator[tuple[Sight, Array]]:
        """Each stream's samples without their polarisation, offsets and templates."""
        sky, noise = SolvedSky.of(self.data, solved.maps), self._model.timestream(solved.amplitudes)
        for block in read_streams(self.data.streams):
            seen = Sight(sky, self.data.streams[block.stream], block)
            signal = seen.located.signal if solved.signals is None else solved.signals[block.stream]
            with np.errstate(invalid="ignore", over="ignore"):  # gaps may hold anything
                yield seen, signal - seen.polarised.real - noise(block)

    def own_shares(self) -> Array:
        """For each stream, its mean share of the weight in the pixels that it sees."""
        data, shares = self.data, np.ones(len(self.data.streams))
        totals = data.pixel_sums.weights
        with data.context.comm.together():
            for block in read_streams(data.streams):
                rows, responses, _, good = data.locate(block)
                if good.any():
                    weights = data.streams[block.stream].weight * responses[good, 0] ** 2
                    own = np.bincount(rows[good], weights)[rows[good]]
                    shares[block.stream] = np.mean(own / totals[rows[good]])
        return shares

    def _embedded(self, weights: Array) -> Array:
        """The vector whose product with the amplitudes is that weighted sum."""
        vector = np.zeros(self._model.size)
        vector[self._at] = (self.variances < np.inf) * weights * self._units / self._slots.copies
        return vector
