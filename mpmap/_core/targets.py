"""The options `centre` and `avoid` as plain text, which can be compared and recorded."""

import numbers
import os
from collections.abc import Iterable, Mapping
from typing import Any

from mpmap.errors import InputError


def plain_target(given: Any, option: str) -> str:
    """A target as text, from a name, a path, or longitude, latitude and any frame's letter."""
    if isinstance(given, str | os.PathLike):
        return os.fspath(given).strip()
    parts = list(given) if isinstance(given, Iterable) else []
    if len(parts) in (2, 3) and all(isinstance(part, numbers.Real) for part in parts[:2]):
        return ",".join([*(repr(float(part)) for part in parts[:2]), *map(str, parts[2:])])
    raise InputError(
        f"option '{option}' takes a body, a file, or two coordinates in degrees, not {given!r}"
    )


def plain_zones(given: Iterable[Any]) -> tuple[str, ...]:
    """Zones to avoid as "TARGET=DEGREES", from such texts, pairs of the two, or dictionaries."""
    zones = []
    for item in given:
        if isinstance(item, str):
            zones.append(item.strip())
            continue
        for pair in item.items() if isinstance(item, Mapping) else [item]:
            if not (isinstance(pair, list | tuple) and len(pair) == 2):
                raise InputError(f"option 'avoid' takes a list of TARGET=DEGREES, not {pair!r}")
            zones.append(f"{plain_target(pair[0], 'avoid')}={pair[1]}")
    return tuple(zones)
