"""The options `fit_every` and `fit_maps` in a form that can be compared, sent and recorded."""

import math
import os
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from mpmap.errors import InputError, suggestion

_INTERVALS = ("run", "observation")
_RESERVED = ("gain", "angle", "efficiency", "lag", "pointing", "beam")


class NamedMap(NamedTuple):
    name: str
    source: Any
    """A path, or an array."""

    def __str__(self) -> str:
        if isinstance(self.source, str):
            return f"{self.name}={self.source}"
        import numpy as np  # not before it is needed, which keeps --help quick

        return f"{self.name}=array {zlib.crc32(np.ascontiguousarray(self.source).tobytes()):08x}"


def named_maps(given: Iterable[Any]) -> list[NamedMap]:
    """The maps of `fit_maps`, from dictionaries by name or texts such as "dust=dust.fits"."""
    found = []
    for item in given:
        if isinstance(item, Mapping):
            found += [NamedMap(str(name).strip(), source) for name, source in item.items()]
        elif isinstance(item, str) and all(part.strip() for part in item.partition("=")):
            found.append(NamedMap(*(part.strip() for part in item.split("=", 1))))
        else:
            shown = repr(item) if isinstance(item, str) else f"a {type(item).__name__}"
            raise InputError(
                f"option 'fit_maps' takes NAME=FILE, or a dictionary of maps by name, not {shown}"
            )
    return [
        one._replace(source=os.fspath(one.source)) if isinstance(one.source, os.PathLike) else one
        for one in found
    ]


def check_map_names(given: Iterable[Any]) -> None:
    names = [one.name for one in named_maps(given)]
    for name in names:
        if not (name and name.isprintable()) or "=" in name or name in _RESERVED:
            raise InputError(f"option 'fit_maps' cannot name a map {name!r}")
        if names.count(name) > 1:
            raise InputError(f"option 'fit_maps' names two maps '{name}'")


def plain_interval(given: Any) -> str | float:
    if (word := str(given).strip().lower()) in _INTERVALS:
        return word
    try:
        seconds = float(word)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        hint = f"give seconds above 0, or a word; {suggestion(word, _INTERVALS)}"
        raise InputError(f"option 'fit_every' cannot be {given!r}; {hint}")
    return seconds
