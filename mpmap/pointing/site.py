"""Where a telescope stands, and the air above it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mpmap.errors import InputError, suggestion

Described = str | Sequence[float]
"""A name, three numbers, or three numbers between commas."""

_SITES = {
    "so": (-67.787689, -22.960964, 5188.0),
    "so_lat": (-67.787689, -22.960964, 5188.0),
    "so_sat1": (-67.788364, -22.960106, 5188.0),
    "so_sat2": (-67.788133, -22.960097, 5188.0),
    "so_sat3": (-67.787925, -22.959992, 5188.0),
    "act": (-67.7876, -22.9585, 5188.0),
}
_WEATHERS = dict.fromkeys(("typical", "toco", "so", "act", "sa"), (550.0, 0.0, 0.2))
_WEATHERS["vacuum"] = (0.0, 0.0, 0.0)
_SITE_RANGES = {"LON": (-360, 360), "LAT": (-90, 90), "METRES": (-500, 100_000)}
_WEATHER_RANGES = {"MBAR": (0, 1100), "CELSIUS": (-100, 60), "HUMIDITY": (0, 1)}
_SCALE_HEIGHT = 8400.0  # metres


@dataclass(frozen=True)
class Site:
    longitude: float
    """In degrees east."""
    latitude: float
    metres: float
    weather: tuple[float, ...]
    """Pressure in mbar, temperature in Celsius, and relative humidity from 0 to 1."""

    @classmethod
    def of(cls, site: Described, weather: Described | None) -> "Site":
        """Without `weather` it is "typical", with the pressure scaled to the site's height."""
        longitude, latitude, metres = _numbers("site", site, _SITES, _SITE_RANGES)
        if weather is None:
            pressure, *rest = _WEATHERS["typical"]
            weather = (pressure * math.exp((_SITES["so"][2] - metres) / _SCALE_HEIGHT), *rest)
        air = _numbers("weather", weather, _WEATHERS, _WEATHER_RANGES)
        return cls(longitude, latitude, metres, air)


def spelt(given: Described) -> str:
    """A valid site or weather as text."""
    return given if isinstance(given, str) else ",".join(repr(float(value)) for value in given)


def _numbers(
    option: str,
    given: Described,
    named: Mapping[str, tuple[float, ...]],
    ranges: Mapping[str, tuple[int, int]],
) -> tuple[float, ...]:
    if isinstance(given, str) and (name := given.strip().lower()) in named:
        return named[name]
    try:
        values = tuple(map(float, given.split(",") if isinstance(given, str) else given))
    except (TypeError, ValueError):
        values = ()
    if len(values) != len(ranges):
        hint = suggestion(str(given).lower(), named)
        raise InputError(f"{option} must be {','.join(ranges)} or a name, not {given!r}; {hint}")
    for value, (name, (low, high)) in zip(values, ranges.items(), strict=True):
        if not low <= value <= high:
            raise InputError(f"{option}'s {name} must be from {low} to {high}, not {value:g}")
    return values
