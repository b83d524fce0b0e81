"""The Doppler shift of the CMB's monopole: T / (gamma (1 - beta . n)) - T, to all orders."""

import functools
import math
from typing import Literal

import erfa
import numpy as np

from mpmap._core.arrays import Array
from mpmap.pointing.quaternions import frame_matrix
from mpmap.pointing.representations import Pointing
from mpmap.tod.source import Header, Velocity
from mpmap.tod.streams import SampleBlock, Stream
from mpmap.tod.velocity import EarthVelocity

Kind = Literal["orbital", "total"]

T_CMB = 2.72548  # kelvin (Fixsen 2009)
_LIGHT = 299_792.458  # km/s
# The Sun's motion against the CMB (Planck 2018), in km/s and Galactic degrees.
_SOLAR_SPEED, _SOLAR_LONGITUDE, _SOLAR_LATITUDE = 369.816, 264.021, 48.253


def has_velocity(header: Header) -> bool:
    """Whether the dipole can be computed for a source, its unit and its frame included."""
    return why_no_dipole(header) is None


def why_no_dipole(header: Header) -> str | None:
    if header.unit not in ("K", "K_CMB"):
        return f"its unit is {repr(header.unit) if header.unit else 'not recorded'}, not K_CMB"
    if header.frame is None:
        return "its frame is not recorded"
    return _velocity(header).problem


def dipole_signal(stream: Stream, block: SampleBlock, kind: Kind) -> Array:
    """The dipole (n) in the header's unit, for a weight of I of 1; 0 where there is no pointing."""
    times = stream.chunk.times(block.span)
    return dipole_along(stream.source.header, times, block.samples.pointing, kind)


def dipole_along(header: Header, times: Array, pointing: Pointing, kind: Kind) -> Array:
    """`dipole_signal` at any `times` (n) and `pointing`. The source must pass `has_velocity`."""
    assert header.frame is not None
    if not len(times):
        return np.empty(0)
    directions, velocity = pointing.directions(header.frame), _velocity(header).at(times)
    return np.nan_to_num(dipole(directions, velocity, header.frame, kind), copy=False)


def dipole(directions: Array, velocity: Array, frame: str, kind: Kind) -> Array:
    """The dipole (n) in K towards `directions` (3, n), at a barycentric `velocity` (3, n) in km/s.

    The orbital dipole is the total one minus what an observer at the barycentre would see.
    """
    solar = _solar_velocity(frame)
    total = _shift(directions, solar + velocity)
    return total if kind == "total" else total - _shift(directions, solar)


def _shift(directions: Array, velocity: Array) -> Array:
    beta = velocity / _LIGHT
    along, squared = (beta * directions).sum(axis=0), (beta * beta).sum(axis=0)
    return T_CMB * (np.sqrt(1 - squared) / (1 - along) - 1)


def _velocity(header: Header) -> Velocity:
    return header.velocity or EarthVelocity(header)


@functools.cache
def _solar_velocity(frame: str) -> Array:
    unit = erfa.s2c(math.radians(_SOLAR_LONGITUDE), math.radians(_SOLAR_LATITUDE))
    return _SOLAR_SPEED * (frame_matrix("G", frame) @ unit)[:, None]
