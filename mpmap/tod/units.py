"""Units of the signal. Temperatures are converted to kelvin; other units are kept as they are."""

import math
import re
from collections.abc import Mapping

from mpmap.errors import InputError

RADIANS = {"rad": 1.0, "deg": math.pi / 180, "arcmin": math.pi / 10800, "arcsec": math.pi / 648000}
_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9}
_TEMPERATURE = re.compile(r"(milli|micro|nano|m|u|n|)k(?:elvin)?[ _,-]*(cmb|rj|)")


def to_standard(unit: str) -> tuple[float, str]:
    """The factor that converts a signal, and its unit afterwards: (1e-6, "K_CMB") for uK_CMB."""
    text = unit.strip()
    plain = text.replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
    match = _TEMPERATURE.fullmatch(plain.lower())
    if not match:
        return 1.0, text
    if match[1] == "m" and text[0] == "M":
        raise InputError(f"the unit '{text}' could be millikelvin or megakelvin; write mK")
    return _PREFIXES[match[1]], "K_" + match[2].upper() if match[2] else "K"


def is_temperature(standard: str) -> bool:
    """Whether a unit that `to_standard` has returned is one of kelvin."""
    return standard.partition("_")[0] == "K"


def common_unit(origins: Mapping[str, str]) -> str:
    """The unit of a map, given each standard unit in the data and where it was seen."""
    if set(origins) == {"K", "K_CMB"}:
        return "K_CMB"
    if len(origins) > 1:
        found = "; ".join(f"'{unit}' in {origin}" for unit, origin in origins.items())
        raise InputError(f"the signal's units cannot be converted to each other: {found}")
    return next(iter(origins), "")
