"""The gain of each stream, relative to the mean of all, from the atmosphere and the sky."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array
from mpmap.estimators.estimator import Problem
from mpmap.estimators.instrument.combine import Chunks, Measured, combined
from mpmap.estimators.instrument.common_mode import CommonMode
from mpmap.estimators.instrument.fit import InstrumentFit
from mpmap.estimators.instrument.preparation import alive_streams, on_fullest_sky
from mpmap.estimators.instrument.slots import Slots
from mpmap.estimators.instrument.state import Instrument
from mpmap.model.instrument import GAIN

_DRAWS = 3  # of the noise, which suffice since the many gains pool them
_LEAST_INTENSITY = 0.1  # of the chunk's weights of I: a stream with less sees only polarisation
# A detector is blind if its gain is below the first, or below the second and not significant.
_SURELY_BLIND, _PERHAPS_BLIND = 0.02, 0.1
_SIGNIFICANT = 5.0  # in sigmas
_RESPONSIVE = 0.5  # a blind detector's gain must be significantly below this


class FittedGains(NamedTuple):
    """Arrays with one element for each stream."""

    gains: Array
    """0 where the detector does not respond, and 1 where nothing could be measured."""
    errors: Array
    """NaN where nothing could be measured."""
    sources: Array
    """"atmosphere", "sky", "both" or "none"."""


def fit_gains(problem: Problem) -> FittedGains:
    """The streams need no noise models, but must be free of glitches and steps. Collective."""
    comm, count = problem.context.comm, len(problem.streams)
    alive, data, intensity = alive_streams(problem)
    found = FittedGains(np.ones(count), np.full(count, np.nan), np.full(count, "none", object))
    if not comm.total(len(alive)):
        return found
    problem = replace(problem, streams=[problem.streams[s] for s in alive])
    chunks = Chunks(problem.streams, comm)
    size = np.abs(intensity)
    intensity[size < _LEAST_INTENSITY * chunks.mean(size, size)] = 0.0
    noise = CommonMode(data, chunks)
    del data
    air = noise.flat_field(intensity)
    # A blind detector is quiet, so with a gain of 1 it would outweigh the others and erase the map.
    first = np.where(air.known, air.gains, noise.white_levels())
    sky, noise = _from_sky(problem, first, noise)
    if comm.total(sky.known.sum()):
        air = noise.flat_field(intensity)  # the sky no longer disturbs it
    blind = np.where(sky.known, _is_blind(sky), _is_blind(air))
    air, sky = air.only(~blind), sky.only(~blind)
    both = combined(air, sky, chunks)
    found.gains[alive] = np.where(blind, 0.0, both.gains)
    found.errors[alive] = np.where(both.known, np.sqrt(both.variances), np.nan)
    names = np.array(["none", "atmosphere", "sky", "both"])
    found.sources[alive] = names[air.known + 2 * sky.known]
    return found


def _from_sky(problem: Problem, gains: Array, noise: CommonMode) -> tuple[Measured, CommonMode]:
    """The gains, and the noise without the sky."""
    first = Instrument(
        [GAIN], Slots(problem.streams, "chunk", problem.context.comm), gains[:, None]
    )

    def fitted(problem: Problem) -> tuple[Measured, CommonMode]:
        found = (fit := InstrumentFit(problem, first, noise)).run(_DRAWS)
        return Measured(found.instrument.values[:, 0], found.variances[:, 0]).useful(), fit.noise

    return on_fullest_sky(problem, fitted)


def _is_blind(measured: Measured) -> Array:
    size, margin = np.abs(measured.gains), _SIGNIFICANT * np.sqrt(measured.variances)
    return (size < np.clip(margin, _SURELY_BLIND, _PERHAPS_BLIND)) & (size + margin < _RESPONSIVE)
