"""Things on the sky that are to be avoided or mapped: bodies, fixed places and tabulated paths.

A direction is astrometric: it allows for the time that light takes, but not for aberration, which
the pointing no longer holds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import erfa
import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.pointing import orbit
from mpmap.pointing.quaternions import frame_matrix
from mpmap.pointing.site import Described, Site

PLANETS = {
    "mercury": 1,
    "venus": 2,
    "mars": 4,
    "jupiter": 5,
    "saturn": 6,
    "uranus": 7,
    "neptune": 8,
}
"""The number of each planet in `erfa.plan94`."""
BODIES = ("sun", "moon", *PLANETS)
L2 = "l2"
"""The site of a satellite at the second Lagrange point."""
_STEP = 3 * 3600.0  # seconds; a cubic spline through such nodes follows the Moon to 0.01 arcsec
_PADDING = 3  # nodes beyond each end of the data

Path = Callable[[Array], Array]
"""From times (n) to unit vectors (3, n), or (3, 1) if they are all the same."""


@dataclass(frozen=True)
class Viewpoint:
    """When and from where some data were taken, and the frame in which directions are wanted."""

    first: float
    last: float
    frame: str | None
    site: Described | None
    """None stands for the centre of the Earth."""


class Target(Protocol):
    @property
    def name(self) -> str: ...

    def path(self, view: Viewpoint) -> Path:
        """The target's direction against time. An InputError says what the data lack for it."""


@dataclass(frozen=True)
class Place:
    """Fixed coordinates in degrees. Without a `frame`, they are in that of the data."""

    name: str
    longitude: float
    latitude: float
    frame: str | None

    def path(self, view: Viewpoint) -> Path:
        if self.frame is None and view.frame not in (None, "C"):
            raise InputError(
                f"{self.name} could be RA and Dec, or lie in the frame {view.frame}; "
                f"write {self.name},C or {self.name},{view.frame}"
            )
        vector = _vectors(np.array([self.longitude]), np.array([self.latitude]))
        vector = vector if self.frame is None else _rotation(self.frame, view) @ vector
        return lambda times: vector


@dataclass(frozen=True)
class Ephemeris:
    """A cubic spline through rising times on the data's clock, with RA and Dec in degrees."""

    name: str
    table: Array = field(compare=False)
    """(3, rows): time, RA and Dec."""

    def path(self, view: Viewpoint) -> Path:
        times, ra, dec = self.table
        if view.first < times[0] or view.last > times[-1]:
            raise InputError(
                f"{self.name} runs from {times[0]:.12g} to {times[-1]:.12g}, but the data from "
                f"{view.first:.12g} to {view.last:.12g} s"
            )
        first, last = np.searchsorted(times, [view.first, view.last])
        near = slice(max(first - _PADDING, 0), last + _PADDING)
        spline = _spline(times[near], _rotation("C", view) @ _vectors(ra[near], dec[near]))
        return lambda times: _normalised(spline(times))


@dataclass(frozen=True)
class Body:
    """One of `BODIES`, from ERFA's series."""

    name: str

    def path(self, view: Viewpoint) -> Path:
        if not orbit.are_dates(view.first, view.last):
            raise InputError(
                f"{self.name} needs times in Unix seconds, and these are near {view.first:g}"
            )
        rotation, at_l2 = _rotation("C", view), str(view.site).strip().lower() == L2
        steps = math.floor(view.first / _STEP) - _PADDING, math.ceil(view.last / _STEP) + _PADDING
        nodes = np.arange(steps[0], steps[1] + 1) * _STEP
        spline = _spline(nodes, rotation @ self._from_earth(nodes, at_l2).T)
        if view.site is None or at_l2:
            return lambda times: _normalised(spline(times))
        site = _geocentric(Site.of(view.site, None), view.first)
        return lambda times: _normalised(spline(times) - rotation @ site(times))

    def _from_earth(self, times: Array, at_l2: bool) -> Array:
        """(n, 3) in au: from the observer now, to the body when it sent its light."""
        observer = erfa.epv00(*orbit.julian_dates(times))[1]["p"]
        if at_l2:
            observer = observer * orbit.l2_factor(observer)
        position, velocity = self._barycentric(times)
        days = np.linalg.norm(position - observer, axis=1, keepdims=True) / erfa.DC
        return position - days * velocity - observer

    def _barycentric(self, times: Array) -> tuple[Array, Array]:
        """The position in au and the velocity in au a day, each (n, 3)."""
        dates = orbit.julian_dates(times)
        from_sun, earth = erfa.epv00(*dates)
        if self.name == "moon":
            state = erfa.pvppv(earth, erfa.moon98(*dates))
        else:
            state = erfa.pvmpv(earth, from_sun)
            if self.name != "sun":
                state = erfa.pvppv(state, erfa.plan94(*dates, PLANETS[self.name]))
        return state["p"], state["v"]


def _geocentric(site: Site, time: float) -> Path:
    """The site's position in au in the ICRS. The Earth's axis is held where it is at `time`."""
    place = math.radians(site.longitude), math.radians(site.latitude), site.metres
    x, y, z = erfa.gd2gc(erfa.WGS84, *place) / erfa.DAU
    precession = erfa.c2i06a(orbit.UNIX_EPOCH_JD, time / erfa.DAYSEC).T

    def position(times: Array) -> Array:
        turned = complex(x, y) * np.exp(1j * erfa.era00(orbit.UNIX_EPOCH_JD, times / erfa.DAYSEC))
        return precession @ np.array([turned.real, turned.imag, np.full(len(times), z)])

    return position


def _rotation(frame: str, view: Viewpoint) -> Array:
    if view.frame is None:
        raise InputError("the frame of the data is not recorded")
    return np.eye(3) if frame == view.frame else frame_matrix(frame, view.frame)


def _spline(times: Array, vectors: Array) -> Path:
    from scipy.interpolate import CubicSpline

    spline: Path = CubicSpline(times, vectors, axis=1)
    return spline


def _vectors(longitude: Array, latitude: Array) -> Array:
    return erfa.s2c(np.radians(longitude), np.radians(latitude)).T


def _normalised(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=0)
