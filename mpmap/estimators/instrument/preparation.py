"""What a fit of the instrument starts from: the streams that vary, and a sky that suits them."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.binning.data import MapSpec, shown
from mpmap.errors import InputError
from mpmap.estimators.estimator import Problem
from mpmap.estimators.instrument.step import Residual
from mpmap.tod.view import read_streams

T = TypeVar("T")
_FEWEST_SAMPLES = 32  # that give a spectrum in a few octaves
_RCOND = 1e-6  # a nearly degenerate pixel still predicts its own samples well


class Alive(NamedTuple):
    positions: list[int]
    data: list[Residual]
    """Their samples, with the sky left in."""
    intensity: Array
    """Their mean weights of I."""


def alive_streams(problem: Problem) -> Alive:
    """The streams that vary, and have enough usable samples for a spectrum. Collective."""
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
                data.append(Residual(signal, good, unknowns=0.0))
                intensity.append(weights[good, 0].mean())
    return Alive(alive, data, np.array(intensity))


def on_fullest_sky(problem: Problem, fit: Callable[[Problem], T]) -> T:
    """Run `fit` with Q, U and slopes if the data allow: all that is bright must be modelled."""
    headers, comm = [stream.source.header for stream in problem.streams], problem.context.comm
    slopes = not comm.total(any(header.nside is not None for header in headers))

    def fitted(stokes: str) -> T:
        sky = MapSpec(problem.sky.grid, stokes, _RCOND, problem.sky.mask, order=int(slopes))
        return fit(replace(problem, sky=sky))

    if comm.total(any(header.polarised for header in headers)):
        with contextlib.suppress(InputError):  # no pixel may be seen at enough angles
            return fitted("IQU")
    return fitted("I")
