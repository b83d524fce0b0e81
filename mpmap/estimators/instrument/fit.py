"""Fitting the instrument to the sky: repeat the Gauss-Newton step, and fit the noise in between."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array
from mpmap.estimators.estimator import Problem, Solver
from mpmap.estimators.instrument import resampling
from mpmap.estimators.instrument.combine import Chunks
from mpmap.estimators.instrument.common_mode import CommonMode
from mpmap.estimators.instrument.fine_sky import derivatives_of, finer_grids
from mpmap.estimators.instrument.state import Instrument
from mpmap.estimators.instrument.step import Residual, Solved, Step
from mpmap.model.baselines import Offsets
from mpmap.model.instrument import Parameter, columns_of
from mpmap.model.sight import Sight, SolvedSky
from mpmap.noise.models import DetectorNoise, OneOverF
from mpmap.pixels.protocol import Pixelisation
from mpmap.tod.dipole import Kind
from mpmap.tod.preprocess.dipole import without_dipole
from mpmap.tod.scan import scan_of
from mpmap.tod.streams import Stream
from mpmap.tod.view import read_streams

# Rough steps are cheap, and serve until a bright sky no longer hides the noise.
_ROUGH = Offsets(2.0, prior="none"), Solver("pcg", 1e-5, 60)
# Accurate steps have baselines short enough to follow an atmosphere.
_ACCURATE = Offsets(0.5, linear=True, prior="correlated"), Solver("pcg", 1e-6, 300)
_FEWEST_A_BASELINE = 4  # samples
# Pixels in a rough baseline. Fewer would lose the sky's large scales, which then pass for noise.
_FEWEST_CROSSINGS = 16
_MOST_STEPS = 10  # of either kind
_BRIGHT = np.log(2)  # by which a rough map must lower the mean log power, to be taken for sky
_LAST_ROUGH = 0.03  # the rms of a rough step, which leaves errors of about its square
_SETTLED = 0.1  # a larger fall of the noise's mean log power calls for a step under the new model
_INEXACT = 0.2  # the share of a step that is left over, if its column is only an approximation
_MOST_SHARE = 0.8  # a stream with more of its pixels' weight would be fitted against itself
_MOST_INFLATION = 10.0  # of a mean's variance by the unknown sky, beyond which it is held
_VAGUEST_SCALE = 0.01  # the error of an absolute gain, beyond which the mean gain is held
_VAGUEST_LAG = 0.02  # likewise of the mean lag, in crossings of a pixel
_PLAIN_KNEE = 0.002  # the knee of the nearly white models, over the sample rate
_GALAXY = 0.3  # the largest share of the data that may be masked as bright


class Fit(NamedTuple):
    instrument: Instrument
    variances: Array
    """(pieces, columns); infinite where nothing was measured, so that the value is nominal."""
    held: list[Parameter]
    """The parameters whose mean is degenerate with the sky, and was held fixed."""
    sky: SolvedSky | None
    """The sky from which the last step's columns were made."""
    settled: bool = True


class InstrumentFit:
    """Starts from `instrument`, and the `noise` of the data with the sky left in. Collective."""

    def __init__(
        self,
        problem: Problem,
        instrument: Instrument,
        noise: CommonMode,
        dipole: Kind | None = None,
    ) -> None:
        self._problem, self._instrument, self._dipole = problem, instrument, dipole
        self._slots, self._comm = instrument.slots, problem.context.comm
        self._chunks = Chunks(problem.streams, self._comm)
        speed = scan_of(problem.streams, problem.sky.grid.frame, self._comm).speed
        self._crossing = problem.sky.grid.resolution / (speed or np.inf)
        """The seconds in which the scan crosses a pixel."""
        self._sky: SolvedSky | None = None
        self._plain: list[DetectorNoise] | None = None
        self._fine: Pixelisation | None = None
        self._orientations = np.ones((len(instrument.values), 3), complex)
        """(pieces, 3): the sum of exp(i spin psi) over each piece's samples, for spins 1 and 2."""
        self._is_gain = np.array([one.name == "gain" for one in instrument.by_column])
        self._free = np.broadcast_to(self._is_gain, instrument.values.shape)
        self._held = [one for one in instrument.parameters if one.name == "gain"]
        self.noise = noise
        """The noise of the latest residuals."""

    def run(self, draws: int, try_plain: bool = False) -> Fit:
        """Fit, with errors from so many `draws` of the noise. For `try_plain`, see `_try_plain`."""
        is_bright = self._take_rough_steps()
        if try_plain and is_bright:
            self._try_plain()
        is_open = True  # whether it is still to be found which means the data tell
        for number in range(_MOST_STEPS):
            step, before = self._step(*_ACCURATE), self._free
            if number and is_open:
                self._held, is_open = self._means_to_hold(step), False
            solved = self._solve(step)
            residuals = step.residuals(solved)
            loud, used = self.noise.mean_log_power(), self._sky
            # Sky that a step has lost would pass for noise, and lose more; so noise may only fall.
            if (noise := CommonMode(residuals, self._chunks)).mean_log_power() < loud:
                self.noise = noise
            if number:
                self._sky = self._sky_of(step, solved)
            else:
                self._choose_free(step, solved, residuals)
                if not self._slots.any(self._free).any():
                    break
                is_whole = used is not None and not self._slots.any(self._free != before).any()
                if not is_whole:
                    continue
            steps = self._advance(step, solved)
            is_quieter = noise.mean_log_power() < loud - _SETTLED and self._plain is None
            is_settled = step.converged and not is_quieter
            if self._is_last(step, steps) and is_settled and not (is_open and self._dipole):
                return self._finish(step, residuals, used, draws)
            del step, solved, residuals  # before the next ones take their memory
        nominal = Instrument.nominal(self._instrument.parameters, self._slots)
        settled = not self._slots.any(self._free).any()
        return Fit(nominal, np.full(self._free.shape, np.inf), [], None, settled)

    def _take_rough_steps(self) -> bool:
        """Whether a rough map makes the data quieter. If so, improve any gains and the noise."""
        seconds = max(_ROUGH[0].seconds, _FEWEST_CROSSINGS * self._crossing)
        rough = replace(_ROUGH[0], seconds=seconds), _ROUGH[1]
        if self._dipole and self._is_gain.any():
            # The dipole is the calibrator, and the Galaxy's structure within pixels only harms it.
            sky = replace(self._problem.sky, find_bright=True, bright_share=_GALAXY)
            self._problem = replace(self._problem, sky=sky)
        solved = self._solve(step := self._step(*rough))
        self._problem = replace(self._problem, sky=replace(step.data.sky, find_bright=False))
        noise = CommonMode(step.residuals(solved), self._chunks)
        if noise.mean_log_power() > self.noise.mean_log_power() - _BRIGHT:
            return False
        self.noise = noise
        if not self._is_gain.any():
            return True
        for _ in range(_MOST_STEPS):
            self._sky = self._sky_of(step, solved)
            solved = self._solve(step := self._step(*rough))
            steps = self._advance(step, solved)
            squares, weight = (self._slots.total(x / step.variances).sum() for x in (steps**2, 1))
            if squares <= _LAST_ROUGH**2 * weight:
                break
        self._sky = self._sky_of(step, solved)
        self.noise = CommonMode(step.residuals(solved), self._chunks)
        return True

    def _try_plain(self) -> None:
        """Weight by the stored models, or else by nearly white ones, unless that leaves more noise.

        This is for a sky that is brighter than any atmosphere. What it leaves is mostly its own
        structure within pixels. A model that followed that would weight the detectors unequally,
        and so let it into the fit.
        """
        pairs = zip(self._problem.streams, self.noise.noise_models(), strict=True)
        self._plain = [
            s.noise or DetectorNoise(OneOverF(model.sigma, _PLAIN_KNEE * s.chunk.sample_rate))
            for s, model in pairs
        ]
        solved = self._solve(step := self._step(*_ACCURATE))
        noise = CommonMode(step.residuals(solved), self._chunks)
        if noise.mean_log_power() > self.noise.mean_log_power() + _SETTLED:
            self._plain = None

    def _step(self, offsets: Offsets, solver: Solver) -> Step:
        problem, instrument = self._problem, self._instrument
        models = self.noise.noise_models() if self._plain is None else self._plain
        pairs = zip(self._corrected(), models, strict=True)
        streams = [replace(stream, noise=model) for stream, model in pairs]
        rates = (stream.chunk.sample_rate for stream in streams)
        slowest = self._comm.combine(min(rates, default=np.inf), min)
        offsets = replace(offsets, seconds=max(offsets.seconds, _FEWEST_A_BASELINE / slowest))
        blocks = replace(problem.blocks, offsets=offsets, basis=None)
        problem = replace(problem, streams=streams, blocks=blocks, solver=solver)
        return Step(problem, instrument, self._free, self._sky)

    def _corrected(self) -> list[Stream]:
        """The corrected streams. A gain scales P: dividing the data fails for a blind detector."""
        streams = self._instrument.pointed(self._problem.streams)
        return without_dipole(streams, self._dipole) if self._dipole else streams

    def _solve(self, step: Step) -> Solved:
        if self._sky is not None:
            step.hold([weights for one in self._held for weights in self._means(one)])
        return step.solve()

    def _advance(self, step: Step, solved: Solved) -> Array:
        """Move the instrument and return the steps. A "subtracted" value is solved for anew."""
        instrument, found = self._instrument, step.steps(solved)
        steps = found - instrument.values * instrument.that_acts("subtracted")
        values = instrument.values + instrument.step_units * steps
        self._instrument = replace(instrument, values=values)
        return steps

    def _sky_of(self, step: Step, solved: Solved) -> SolvedSky:
        sky = replace(SolvedSky.of(step.data, solved.maps), dipole=self._dipole)
        if self._fine is None:
            return sky
        fine = derivatives_of(step.intensities(solved), self._fine, self._comm)
        return replace(sky, derivatives=fine)

    def _choose_free(self, step: Step, solved: Solved, residuals: list[Residual]) -> None:
        """Free the values whose columns stand well above those from a map of redrawn noise."""
        streams, instrument, sums = step.data.streams, self._instrument, step.data.pixel_sums
        null = step.solve(resampling.redrawn(streams, residuals, 0))
        derived = np.array([one.needs_derivatives for one in instrument.by_column])
        faintest = np.array([one.faintest for one in instrument.by_column])
        owned = sums.space.owned & sums.solved
        hits, pixels = self._comm.sum(np.array([sums.hits[owned].sum(), owned.sum()]))
        grids = finer_grids(step.data.sky.grid, hits / pixels)
        for self._fine in grids if derived.any() else [None]:
            self._sky = self._sky_of(step, solved)
            skies = self._sky, replace(self._sky_of(step, null), dipole=None)
            power, noise = (self._power(streams, sky) for sky in skies)
            # A given map's column is the same in both, and holds no noise.
            bright = (power > faintest * noise) | ((power == noise) & (power > 0))
            if self._slots.mean(bright, np.ones_like(bright))[derived].min(initial=1.0) > 0.5:
                break
        # The gain of a stream that has its pixels to itself cannot be told from their brightness.
        shared = self._slots.spread(step.own_shares() < _MOST_SHARE)
        alone = self._slots.pooled(shared[:, None]) == 0
        relative = np.array([one.mean_is_sky for one in instrument.by_column])
        self._free = bright & ~(alone & relative & ~(self._is_gain & bool(self._dipole)))

    def _power(self, streams: Sequence[Stream], sky: SolvedSky) -> Array:
        """(pieces, columns): each column's chi-squared in the chunks of a slot."""
        columns, slots = [], self._slots
        with self._comm.together():
            for block in read_streams(streams):
                seen = Sight(sky, streams[block.stream], block)
                columns.append(columns_of(self._instrument.parameters, seen).astype(np.float32))
                if self._fine is not None:
                    turns = np.where(seen.located.good, seen.orientation, 0.0)
                    starts, rows = slots.edges[block.stream][:-1], slots.rows(block.stream)
                    for spin in (1, 2):
                        self._orientations[rows, spin] = np.add.reduceat(turns**spin, starts)
        powers = []
        for k in range(self._free.shape[1]):
            alone, chunk = self.noise.chi_squared([own[k].astype(np.float64) for own in columns])
            powers.append(chunk * (alone > 0))
        return slots.pooled(slots.spread(np.column_stack(powers)))

    def _means(self, parameter: Parameter) -> list[Array]:
        """The weights of the sums of steps that look most like a change of the sky."""
        span, values = self._instrument.spans[parameter], self._instrument.values
        found = [np.zeros(values.shape) for _ in range(parameter.width)]
        if not parameter.spin:
            found[0][:, span] = np.abs(values[:, span]) if parameter.nominal else 1.0
            return found
        mean = self._orientations[:, parameter.spin]
        c, s = self._slots.pooled(np.column_stack([mean.real, mean.imag])).T
        found[0][:, span], found[1][:, span] = np.column_stack([c, -s]), np.column_stack([s, c])
        if parameter.spin == 2:  # the same in all detectors' own frames, it looks like Q and U
            found += [np.zeros(values.shape) + row for row in np.eye(values.shape[1])[span]]
        return found

    def _means_to_hold(self, step: Step) -> list[Parameter]:
        """The parameters whose mean the data do not measure.

        Only a dipole gives the mean gain, and only a turning focal plane the mean pointing.
        """

        def is_told(parameter: Parameter) -> bool:
            is_absolute = parameter.name == "gain" and self._dipole is not None
            if parameter.mean_is_sky and not is_absolute:
                return False
            step.hold([w for one in certain if one != parameter for w in self._means(one)])
            count = self._slots.total(self._free[:, self._instrument.spans[parameter]]).sum()
            sharp = (useful.get(parameter.name, 0.0) * count) ** 2
            for marginal, conditional in map(step.variances_of, self._means(parameter)):
                if marginal > max(sharp, _MOST_INFLATION * conditional * (not is_absolute)):
                    return False
            return True

        # An error below this is of use, however much smaller a known sky would make it.
        useful = {"gain": _VAGUEST_SCALE, "lag": _VAGUEST_LAG * self._crossing}
        certain = [one for one in self._instrument.parameters if one.mean_is_sky]
        return [one for one in self._instrument.parameters if not is_told(one)]

    def _is_last(self, step: Step, steps: Array) -> bool:
        """Whether a step is so small that what it leaves is within the errors."""
        exact = np.array([one.is_exact for one in self._instrument.by_column])
        left = steps * np.where(exact, steps * self._instrument.step_units, _INEXACT)
        known = (step.variances < np.inf).astype(np.float64)
        missed, count = (self._slots.total(x).sum() for x in (left**2 / step.variances, known))
        return bool(missed <= count)

    def _finish(
        self, step: Step, residuals: list[Residual], sky: SolvedSky | None, draws: int
    ) -> Fit:
        instrument, slots, units = self._instrument, self._slots, self._instrument.step_units
        noises = (resampling.redrawn(step.data.streams, residuals, n + 1) for n in range(draws))
        changes = [units * step.steps(step.solve(noise)) for noise in noises]
        conditional = np.where(units != 0, units, 1.0) ** 2 * step.variances
        variances = resampling.variances_from(changes, conditional, slots)
        vaguest = np.array([one.vaguest for one in instrument.by_column])
        known = variances < vaguest**2
        values = np.where(known, instrument.values, [one.nominal for one in instrument.by_column])
        scaled = np.array([one in self._held and one.nominal for one in instrument.by_column], bool)
        means = np.where(scaled & slots.any(known), slots.mean(np.abs(values), known), 1.0)
        instrument = replace(instrument, values=np.where(known, values / means, values))
        return Fit(instrument, np.where(known, variances / means**2, np.inf), self._held, sky)
