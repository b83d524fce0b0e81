"""One Gauss-Newton step in the parameters of the instrument, the map and the offsets together.

A stream that is fitted against a fixed map meets its own noise in that map, which pulls the fit
towards the values that made the map. Here the map is among the unknowns, so the residuals are
orthogonal to it, and that bias vanishes as far as the noise model is right.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array, joined
from mpmap.binning.data import BinnedData
from mpmap.estimators.destripe import Destriper
from mpmap.estimators.estimator import Problem
from mpmap.estimators.fitted import conditional_variances
from mpmap.model.baselines import Baselines
from mpmap.model.instrument import Derivative, Parameter
from mpmap.precondition.templates import TemplateInverse
from mpmap.tod.view import read_streams


class Residual(NamedTuple):
    """What the sky and the templates leave of a stream. The offsets stay in."""

    values: Array
    good: Array
    unknowns: float
    """How many of the map's unknowns this stream determines: the sum of its leverages."""
    sky: Array
    """The map, as the stream sees it."""


class Step:
    """Solves `problem` near the present `values` of each stream, and `maps`. All is collective.

    Without `maps` there are no derivatives yet, so it only makes a map.
    """

    def __init__(
        self, problem: Problem, values: Mapping[Parameter, Array], maps: Array | None
    ) -> None:
        streams, sky = problem.streams, problem.sky
        for parameter, present in values.items():
            streams, sky = parameter.apply(present, streams, sky)
        baselines = Baselines(streams, problem.blocks.offsets)
        self._data = data = BinnedData(streams, sky, baselines, problem.context)
        derivatives = {} if maps is None else {p: Derivative(p, data, maps) for p in values}
        blocks = replace(problem.blocks, fitted=(*problem.blocks.fitted, *derivatives.values()))
        problem = replace(problem, streams=streams, sky=sky, blocks=blocks)
        self._destriper = destriper = Destriper(problem, baselines, data)
        self._model = model = destriper.model
        self._amplitudes, self.maps, _, convergence = destriper.solve_amplitudes("instrument")
        self.converged = convergence.converged
        self.changes: dict[Parameter, Array] = {}
        """What is to be added to each stream's value."""
        self.variances: dict[Parameter, Array] = {}
        """Those of the changes if the map were known; infinite where there is no signal."""
        if maps is None:
            return
        variances = conditional_variances(model, TemplateInverse(model, True, ()))
        for parameter, block in derivatives.items():
            at = joined((model.positions(s, [block]) for s in range(len(streams))), np.int64)
            units = model.units[at - model.start]
            if (as_sky := parameter.as_sky(maps)) is not None:
                self._hold_the_mean(at, units, variances[at], as_sky)
            units = units * parameter.unit_step(values[parameter])
            self.changes[parameter] = units * self._amplitudes[at]
            self.variances[parameter] = units**2 * variances[at]

    def residuals(self) -> list[Residual]:
        """Of each stream. It reads the data."""
        data, model, found = self._data, self._model, []
        templates = model.timestream_of(self._amplitudes, model.blocks.templates)
        with data.context.comm.together():
            for block in read_streams(data.streams):
                signal, residual, leverage, good = data.residuals(block, self.maps)
                sky = signal - residual
                if model.blocks.templates:
                    residual -= templates(block)
                found.append(Residual(residual, good, float(leverage.sum()), sky))
        return found

    def sky_of(self, signals: Sequence[Array]) -> list[Array]:
        """The map that other `signals` would give, as each stream sees it."""
        data, maps = self._data, self._destriper.solve_amplitudes("instrument", signals)[1]
        with data.context.comm.together():
            seen = (data.residuals(block, maps) for block in read_streams(data.streams))
            return [one.signal - one.residual for one in seen]

    def own_shares(self) -> Array:
        """For each stream, its mean share of the weight in the pixels that it sees."""
        data, shares = self._data, np.ones(len(self._data.streams))
        totals = data.pixel_sums.weights
        with data.context.comm.together():
            for block in read_streams(data.streams):
                rows, responses, _, good = data.locate(block)
                if good.any():
                    weights = data.streams[block.stream].weight * responses[good, 0] ** 2
                    own = np.bincount(rows[good], weights)[rows[good]]
                    shares[block.stream] = np.mean(own / totals[rows[good]])
        return shares

    def _hold_the_mean(self, at: Array, units: Array, variances: Array, as_sky: Array) -> None:
        """Move the weighted mean of the steps into the map, which changes no residual."""
        steps, weights = units * self._amplitudes[at], 1 / (units**2 * variances)
        total, weight = self._data.context.comm.sum(np.array([weights @ steps, weights.sum()]))
        mean = total / weight if weight else 0.0
        self._amplitudes[at] -= mean / units
        self.maps += mean * as_sky
