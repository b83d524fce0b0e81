"""From azimuth, elevation and roll to the ICRS, with the conventions of sotodlib and so3g.

The boresight is corrected for refraction and for diurnal and annual aberration. UT1 is taken to be
UTC, and the pole to be fixed in the Earth.
"""

import math

import erfa
import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.pointing.orbit import UNIX_EPOCH_JD, are_dates, interpolated
from mpmap.pointing.quaternions import from_angles, multiply
from mpmap.pointing.site import Site

_MICRONS = 2000.0  # 150 GHz; refraction is the same at all radio wavelengths
_LOWEST = math.radians(3)  # below this the series for refraction diverges
_SIDEREAL_DAY = 86164.1  # seconds
_STEP = 3600.0  # seconds; the slow terms are linear over this to 0.0001 arcsec


def attitude(site: Site, times: Array, azimuth: Array, elevation: Array, roll: Array) -> Array:
    """Quaternions (n, 4) from the boresight to the ICRS; NaN where an angle is not finite.

    `times` are Unix seconds, and azimuth runs from north through east. At zero roll the
    boresight's x axis points down, towards lower elevation.
    """
    times, elevation = doubles(times), doubles(elevation)
    if not len(times):
        return np.empty((0, 4))
    longitude, latitude = math.radians(site.longitude), math.radians(site.latitude)
    with np.errstate(invalid="ignore"):
        zenith = math.pi / 2 - elevation + _refraction(site, elevation)
        local = from_angles(zenith, math.pi - doubles(azimuth), doubles(roll))
        axis = math.hypot(*erfa.gd2gc(erfa.WGS84, longitude, latitude, site.metres)[:2])
        eastwards = np.array([0.0, axis * math.tau / _SIDEREAL_DAY / erfa.CMPS, 0.0])
        turned = longitude + erfa.era00(UNIX_EPOCH_JD, times / 86400)
        ground = from_angles(math.pi / 2 - latitude, turned, 0.0)
        precession, velocity = _slow_terms(times)
        apparent = multiply(precession, multiply(ground, _without_aberration(local, eastwards)))
        return _without_aberration(apparent, velocity)


def check_track(times: Array, elevation: Array) -> None:
    """Refuse times that are plainly not Unix seconds, and elevations that are not radians."""
    if len(times) and not are_dates(times.min(), times.max()):
        raise InputError(
            f"azimuth and elevation need times in Unix seconds, and these are near {times[0]:g}"
        )
    finite = elevation[np.isfinite(elevation)]
    if len(finite) and abs(typical := float(np.median(finite))) > math.pi:
        raise InputError(f"the elevation must be in radians, and is near {typical:g}")


def _refraction(site: Site, elevation: Array) -> Array:
    first, third = erfa.refco(*site.weather, _MICRONS)
    tangent = 1 / np.tan(np.clip(elevation, _LOWEST, math.pi - _LOWEST))
    return tangent * (first + third * tangent**2)


def _slow_terms(times: Array) -> tuple[Array, Array]:
    """The rotation from the equator of date (n, 4), and the Earth's velocity over c (n, 3).

    The nodes lie at fixed times, so that a sample's pointing does not depend on its block.
    """
    steps = np.unique(np.floor(times / _STEP))
    nodes = np.union1d(steps, steps + 1) * _STEP
    days = UNIX_EPOCH_JD, nodes / 86400
    vectors = erfa.rm2v(erfa.c2i06a(*days))  # ERFA turns the axes, so this turns vectors back
    angles = np.linalg.norm(vectors, axis=1, keepdims=True)
    velocity = erfa.epv00(*days)[1]["v"] / erfa.DC
    table = np.hstack([vectors / angles * np.sin(angles / 2), np.cos(angles / 2), velocity])
    values = interpolated(times, nodes, table).T
    return values[:, :4], values[:, 4:]


def _without_aberration(seen: Array, velocity: Array) -> Array:
    """The attitudes of a telescope at rest, to first order in `velocity` over c."""
    x, y, z, w = seen.T
    look = np.stack([2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)], axis=1)
    turn = np.ones((len(seen), 4))
    turn[:, :3] = np.cross(velocity, look) / 2
    return multiply(turn, seen)
