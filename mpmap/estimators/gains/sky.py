"""Gains from the sky: repeat the Gauss-Newton step, and fit the noise to what each step leaves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array
from mpmap.estimators.estimator import Problem, Solver
from mpmap.estimators.gains.atmosphere import CommonMode
from mpmap.estimators.gains.combine import Chunks, Measured
from mpmap.estimators.gains.octaves import bridged, ratio
from mpmap.estimators.instrument import Residual, Step
from mpmap.model.baselines import Offsets
from mpmap.model.gain import GainParameter

_GAIN = GainParameter()
# Rough steps are cheap, and serve until a bright sky no longer hides the noise.
_ROUGH = Offsets(2.0, prior="none"), Solver("pcg", 1e-5, 60)
# Accurate steps have baselines short enough to follow an atmosphere.
_ACCURATE = Offsets(0.5, linear=True, prior="correlated"), Solver("pcg", 1e-6, 300)
_MOST_STEPS = 8  # of either kind
_BRIGHT = np.log(2)  # by which a rough map must lower the mean log power, to be taken for sky
_LAST_ROUGH = 0.03  # the rms of a rough step, which leaves errors of about its square
_LEAST_MISFIT = 0.1  # of the noise's power: a step that explains more calls for a new noise model
# The map's power over that of its noise. A fainter map may be one chunk's frozen atmosphere, and
# gain errors of 10% would add less to it than a fifth of the noise's power.
_FAINTEST = 20
_SURELY_BRIGHT = 1000  # likewise; a fainter map has its noise measured by a null test
_NOISE_BIAS = 0.2  # of the map's noise over its power: the bias of a gain under imperfect weights
_MOST_SHARE = 0.8  # of its pixels' weight: a stream that has more is compared with itself


class _Power(NamedTuple):
    """The chi-squared of the map under the noise model, for each stream."""

    stream: Array
    """In the stream alone, which is the inverse variance of its relative gain."""
    chunk: Array
    """In its whole chunk, where the common mode hides a part of it."""
    noise: Array
    """The part of that which is the map's own noise."""

    @property
    def bright(self) -> Array:
        return (self.chunk > _FAINTEST * self.noise) & (self.stream > 0)


class SkyFit:
    """From the first `gains`, and the `noise` of the data with the sky left in. Collective."""

    def __init__(self, problem: Problem, gains: Array, noise: CommonMode, chunks: Chunks) -> None:
        self._problem, self._gains, self._chunks = problem, gains, chunks
        self._maps: Array | None = None
        self.noise = noise
        """That of the latest residuals."""

    def run(self) -> Measured:
        """Nothing is measured where the sky is too faint, or if the steps do not settle."""
        chunks, comm = self._chunks, self._chunks.comm
        self._take_rough_steps()
        for _ in range(_MOST_STEPS):
            step = self._step(*_ACCURATE)
            residuals = step.residuals()
            self.noise = CommonMode(residuals, chunks)
            power = self._power(residuals)
            if not comm.total(power.bright.sum()):
                break
            if step.changes:
                changes = np.where(power.bright, step.changes[_GAIN], 0.0)
                information = power.bright * ratio(power.stream, self._gains**2)
                self._gains = self._gains + changes
                if step.converged and self._is_last(changes, information):
                    return self._measured(step, self._with_null_test(power, step, residuals))
            del step, residuals  # before the next ones take their memory
        return Measured.nothing(len(self._gains))

    def _take_rough_steps(self) -> None:
        """If a rough map makes the data quieter, improve it, the gains and the noise."""
        noise = CommonMode(self._step(*_ROUGH).residuals(), self._chunks)
        if noise.mean_log_power() > self.noise.mean_log_power() - _BRIGHT:
            self._maps = None
            return
        self.noise = noise
        for _ in range(_MOST_STEPS):
            step = self._step(*_ROUGH)
            self._gains = self._gains + step.changes[_GAIN]
            if self._rms(step.changes[_GAIN], 1 / step.variances[_GAIN]) < _LAST_ROUGH:
                break
        self.noise = CommonMode(step.residuals(), self._chunks)

    def _is_last(self, changes: Array, information: Array) -> bool:
        """Whether a step is so small that neither its square nor a new noise model would matter."""
        samples = sum(stream.chunk.samples for stream in self._chunks.streams)
        sums = [changes**2 @ information, information.sum(), np.count_nonzero(information), samples]
        explained, weight, count, samples = self._chunks.comm.sum(np.array(sums, float))
        square, error = explained / weight, np.sqrt(count / weight)
        return bool(square < error and explained < _LEAST_MISFIT * samples)

    def _power(self, residuals: Sequence[Residual]) -> _Power:
        # A map of pure noise would have a chi-squared equal to the number of its unknowns.
        unknowns = self._chunks.total(np.array([residual.unknowns for residual in residuals]))
        return _Power(*self.noise.chi_squared([residual.sky for residual in residuals]), unknowns)

    def _with_null_test(self, power: _Power, step: Step, residuals: Sequence[Residual]) -> _Power:
        """Measure the map's noise, by mapping the residuals with every other chunk's sign flipped.

        That includes what the noise model leaves out, such as turbulence that stays in place.
        """
        if not self._chunks.comm.total(any(power.chunk < _SURELY_BRIGHT * power.noise)):
            return power
        pairs = zip(self._chunks.streams, residuals, strict=True)
        flipped = [(-1) ** stream.chunk.index * residual.values for stream, residual in pairs]
        if not self._chunks.comm.total(any(index % 2 for index in self._chunks.rows)):
            flipped = list(map(_with_second_half_flipped, residuals))
        null = self.noise.chi_squared(step.sky_of(flipped))[1]
        return power._replace(noise=np.maximum(power.noise, null))

    def _measured(self, step: Step, power: _Power) -> Measured:
        """The present gains with their errors, scaled to a mean size of 1."""
        shares = step.own_shares()
        kept = power.bright & (shares < _MOST_SHARE)
        # The errors are those of the stream, of its chunk's level, and of the noise in the map.
        relative = ratio(np.ones(len(kept)), power.stream * (1 - shares))
        relative += ratio(np.ones(len(kept)), power.chunk)
        relative += ratio(_NOISE_BIAS * power.noise, power.chunk) ** 2
        found = Measured(self._gains, relative * self._gains**2).only(kept).useful()
        sizes = np.abs(found.gains[found.known])
        total, count = self._chunks.comm.sum(np.array([sizes.sum(), len(sizes)]))
        mean = total / count if total else 1.0
        return Measured(found.gains / mean, found.variances / mean**2)

    def _step(self, offsets: Offsets, solver: Solver) -> Step:
        problem, models = self._problem, self.noise.noise_models()
        streams = [replace(s, noise=m) for s, m in zip(problem.streams, models, strict=True)]
        blocks = replace(problem.blocks, offsets=offsets, basis=None)
        problem = replace(problem, streams=streams, blocks=blocks, solver=solver)
        step = Step(problem, {_GAIN: self._gains}, self._maps)
        self._maps = step.maps
        return step

    def _rms(self, values: Array, weights: Array) -> float:
        total, weight = self._chunks.comm.sum(np.array([weights @ values**2, weights.sum()]))
        return float(np.sqrt(total / weight)) if weight else 0.0


def _with_second_half_flipped(residual: Residual) -> Array:
    """Mirrored in its value at the middle, so that no step arises."""
    values = bridged(residual.values, residual.good)
    middle = len(values) // 2
    values[middle:] = 2 * values[middle] - values[middle:]
    return values
