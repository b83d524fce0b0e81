"""Scanning strategies: the attitude of the telescope through each pass."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.pointing.orbit import earth_velocity
from mpmap.pointing.quaternions import from_angles, multiply
from mpmap.sim.config import ScanConfig

# Time starts at J2000.0, when the Earth's pole is that of the frame C, so precession can be left
# out. The Earth rotation angle and its rate are those of the IAU's definition.
EPOCH = 946728000.0
_ROTATION_AT_EPOCH = math.tau * 0.7790572732640
_ROTATION_RATE = math.tau * 1.00273781191135448 / 86400
_ORBITAL_SPEED = 29.78  # km/s, the Earth's mean
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Track:
    """The telescope over n samples."""

    boresight: Array
    """(n, 4) quaternions from the telescope to the scan's frame."""
    phase: Array
    """(n) in radians; it grows by 2 pi with each sweep there and back, or with each spin."""
    swing: Array | None = None
    """(n) place in the sweep, a sinusoid between -1 and 1; None if there are no turnarounds."""
    azimuth: Array | None = None
    """(n) in radians, from north through east; None if there is no ground."""


class Scan(ABC):
    """Passes of equal length, which follow one another without a pause unless stated."""

    frame = "C"

    def __init__(self, config: ScanConfig) -> None:
        self.config = config
        self._length = config.pass_samples / config.sample_rate
        self._lag = 0.0

    @property
    def centre(self) -> tuple[float, float] | None:
        """The field's longitude and latitude in degrees; None for the whole sky."""
        return self.config.ra, self.config.dec

    def start(self, number: int) -> float:
        """When a pass starts, in seconds after EPOCH."""
        return number * self._length

    @abstractmethod
    def track(self, number: int) -> Track:
        """The telescope through one pass."""

    def earlier(self, seconds: float) -> "Scan":
        """The same scan, with each sample taken so much earlier."""
        moved = copy.copy(self)
        moved._lag = seconds
        return moved

    def times(self) -> Array:
        """(n) seconds since the start of a pass."""
        return np.arange(self.config.pass_samples) / self.config.sample_rate - self._lag

    def velocity(self, times: Array) -> Array:
        """(3, n) in km/s in `frame`, at seconds after EPOCH."""
        return earth_velocity(EPOCH + times, self.frame)

    def _phase(self, number: int, reach: float) -> Array:
        """(n) radians: the phase of a sweep of `reach` degrees on the sky to either side."""
        # A phase of its own keeps each pair of passes off the lines that earlier pairs drew.
        return self.config.speed / reach * self.times() + math.tau * _GOLDEN * (number // 2)


class Sabre(Scan):
    """Sweeps in azimuth at one elevation, through which the field rises and sets in turn."""

    def __init__(self, config: ScanConfig) -> None:
        super().__init__(config)
        site, dec, elevation = np.radians([config.latitude, config.dec, config.elevation])
        above = math.sin(elevation) - math.sin(site) * math.sin(dec)
        if abs(above) >= math.cos(site) * math.cos(dec):
            raise InputError(
                f"from latitude {config.latitude:g}, a field at declination {config.dec:g} never "
                f"crosses elevation {config.elevation:g}"
            )
        self._hour_angle = math.acos(above / (math.cos(site) * math.cos(dec)))
        self._rising_azimuth = math.atan2(
            math.cos(dec) * math.sin(self._hour_angle) * math.cos(site),
            math.sin(dec) - math.sin(site) * math.sin(elevation),
        )
        apart = 2 * min(self._hour_angle, math.pi - self._hour_angle) / _ROTATION_RATE
        if config.passes > 1 and self._length > apart:
            raise InputError(
                f"passes of {config.duration:g} s would overlap: the field's rising and setting "
                f"are {apart:.0f} s apart"
            )

    def start(self, number: int) -> float:
        day, setting = divmod(number, 2)
        transit = (math.radians(self.config.ra) - self._sidereal_angle(0.0)) % math.tau
        crossing = transit + math.tau * day + (self._hour_angle if setting else -self._hour_angle)
        return crossing / _ROTATION_RATE - self._length / 2

    def track(self, number: int) -> Track:
        phase, azimuth = self.sweep(number)
        angle = self._sidereal_angle(self.start(number)) + _ROTATION_RATE * self.times()
        site = from_angles(math.radians(90 - self.config.latitude), angle, 0.0)
        return Track(multiply(site, self.mount(azimuth)), phase, np.sin(phase), azimuth)

    def sweep(self, number: int) -> tuple[Array, Array]:
        """The phase (n) and the azimuth (n) of a pass."""
        config = self.config
        phase = self._phase(number, config.throw * math.cos(math.radians(config.elevation)))
        middle = math.tau - self._rising_azimuth if number % 2 else self._rising_azimuth
        return phase, middle + math.radians(config.throw) * np.sin(phase)

    def mount(self, azimuth: Array) -> Array:
        """(n, 4) quaternions from the telescope to axes that point south, east and up."""
        return from_angles(math.radians(90 - self.config.elevation), math.pi - azimuth, 0.0)

    def _sidereal_angle(self, time: float) -> float:
        longitude = math.radians(self.config.longitude)
        return (_ROTATION_AT_EPOCH + longitude + _ROTATION_RATE * time) % math.tau


class Fence(Scan):
    """Sweeps across a square while drifting along it; every other pass is turned by 90 degrees."""

    def track(self, number: int) -> Track:
        config = self.config
        swing = np.sin(phase := self._phase(number, config.side / 2))
        side = math.radians(config.side)
        drift = side * (self.times() / self._length - 0.5)
        # The square is drawn about the x axis, which is then carried to the field's centre.
        drawn = from_angles(math.pi / 2 - drift, side / 2 * swing, 0.0)
        centre = from_angles(
            math.radians(90 - config.dec), math.radians(config.ra), math.pi / 2 * (number % 2)
        )
        carry = multiply(centre, from_angles(-math.pi / 2, 0.0, 0.0))
        return Track(multiply(carry, drawn), phase, swing)


class Satellite(Scan):
    """Spins about an axis that precesses about the anti-sun direction, which follows the year."""

    frame = "E"

    @property
    def centre(self) -> None:
        return None

    def track(self, number: int) -> Track:
        config = self.config
        turns = math.tau * (self.start(number) + self.times())
        orbit = from_angles(math.pi / 2, turns / config.year, turns / config.precession_period)
        axis = from_angles(math.radians(config.precession_angle), 0.0, turns / config.spin_period)
        telescope = from_angles(math.radians(config.spin_angle), 0.0, 0.0)
        return Track(multiply(multiply(orbit, axis), telescope), turns / config.spin_period)

    def velocity(self, times: Array) -> Array:
        """(3, n) in km/s: the velocity on a circular orbit whose period is the scan's year."""
        longitude = math.tau * times / self.config.year
        return _ORBITAL_SPEED * np.array([-np.sin(longitude), np.cos(longitude), 0 * times])


def make_scan(config: ScanConfig) -> Scan:
    kinds: dict[str, type[Scan]] = {"sabre": Sabre, "fence": Fence, "satellite": Satellite}
    return kinds[config.kind](config)
