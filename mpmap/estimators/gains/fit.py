"""The gain of each stream, relative to the mean of all."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.binning.data import MapSpec, shown
from mpmap.errors import InputError
from mpmap.estimators.estimator import Problem
from mpmap.estimators.gains.atmosphere import CommonMode
from mpmap.estimators.gains.combine import Chunks, Measured, combined
from mpmap.estimators.gains.sky import SkyFit
from mpmap.estimators.instrument import Residual
from mpmap.tod.view import read_streams

_FEWEST_SAMPLES = 32  # that give a spectrum in a few octaves
_LEAST_INTENSITY = 0.1  # of the chunk's weights of I: a stream with less sees only polarisation
_RCOND = 1e-6  # a nearly degenerate pixel still predicts its own samples well
# A detector is blind if its gain is below the first, or below the second and not significant.
_SURELY_BLIND, _PERHAPS_BLIND = 0.02, 0.1
_SIGNIFICANT = 5.0  # in sigmas
_RESPONSIVE = 0.5  # a blind detector's gain must be significantly below this


class FittedGains(NamedTuple):
    """For each stream."""

    gains: Array
    """0 where the detector does not respond, and 1 where nothing could be measured."""
    errors: Array
    """NaN where nothing could be measured."""
    sources: Array
    """"atmosphere", "sky", "both" or "none"."""


def fit_gains(problem: Problem) -> FittedGains:
    """The streams need no noise models, but must be free of glitches and steps. Collective."""
    comm, count = problem.context.comm, len(problem.streams)
    alive, data, intensity = _read(problem)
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
    sky, noise = _from_sky(problem, first, noise, chunks)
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


def _read(problem: Problem) -> tuple[list[int], list[Residual], Array]:
    """The positions of the streams that vary, their samples, and their mean weights of I."""
    streams, context = problem.streams, problem.context
    sky = MapSpec(problem.sky.grid, "I", _RCOND, problem.sky.mask)
    alive, data, intensity = [], [], []
    with context.comm.together():
        for block in shown(read_streams(streams), streams, context):
            (pixels, weights), flags = sky.locate(block, streams[block.stream])
            signal = doubles(block.samples.signal)
            good = ~flags & (pixels >= 0) & np.isfinite(signal) & np.isfinite(weights[:, 0])
            if good.sum() >= _FEWEST_SAMPLES and np.ptp(signal[good]):
                alive.append(block.stream)
                data.append(Residual(signal, good, unknowns=0.0, sky=np.zeros(0)))
                intensity.append(weights[good, 0].mean())
    return alive, data, np.array(intensity)


def _from_sky(
    problem: Problem, gains: Array, noise: CommonMode, chunks: Chunks
) -> tuple[Measured, CommonMode]:
    """The gains, and the noise without the sky.

    Whatever is bright must be in the model, so it has Q, U and the slopes of I if the data allow.
    """
    headers, comm = [stream.source.header for stream in problem.streams], chunks.comm
    slopes = not comm.total(any(header.nside is not None for header in headers))

    def fitted(stokes: str) -> tuple[Measured, CommonMode]:
        sky = MapSpec(problem.sky.grid, stokes, _RCOND, problem.sky.mask, order=int(slopes))
        fit = SkyFit(replace(problem, sky=sky), gains, noise, chunks)
        return fit.run(), fit.noise

    if comm.total(any(header.polarised for header in headers)):
        with contextlib.suppress(InputError):  # no pixel may be seen at enough angles
            return fitted("IQU")
    return fitted("I")


def _is_blind(measured: Measured) -> Array:
    size, margin = np.abs(measured.gains), _SIGNIFICANT * np.sqrt(measured.variances)
    return (size < np.clip(margin, _SURELY_BLIND, _PERHAPS_BLIND)) & (size + margin < _RESPONSIVE)
