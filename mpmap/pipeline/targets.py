"""From the texts of the options `centre` and `avoid` to targets."""

import functools
import math
import os
import re

import numpy as np

from mpmap.errors import InputError, suggestion
from mpmap.io.text import read_columns
from mpmap.pipeline.options import MapOptions
from mpmap.pointing.targets import BODIES, PLANETS, Body, Ephemeris, Place, Target
from mpmap.tod.preprocess.targets import Zone

_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)"
_BETWEEN = r"(?:\s*[,;]\s*|\s+)"
_PLACE = re.compile(rf"\(?\s*{_NUMBER}{_BETWEEN}{_NUMBER}(?:{_BETWEEN}([ceg]))?\s*\)?")
_ZONE = re.compile(r"(.+)[=:]([^=:]*)", re.DOTALL)
_COLUMNS = "seconds, and RA and Dec in degrees"


def centre_of(options: MapOptions) -> Target | None:
    return None if options.centre is None else _target(options.centre, "centre")


def zones_of(options: MapOptions) -> list[Zone]:
    zones = []
    for text in options.avoid:
        match = _ZONE.fullmatch(text)
        try:
            radius = float(match[2]) if match else math.nan
        except ValueError:
            radius = math.nan
        if not (match and 0 < radius < 180):
            raise InputError(
                "option 'avoid' takes TARGET=DEGREES, such as sun=45, with a radius above 0 and "
                f"below 180, not {text!r}"
            )
        names = list(PLANETS) if match[1].strip().lower() == "planets" else [match[1].strip()]
        zones += [Zone(_target(name, "avoid"), radius) for name in names]
    return zones


def ephemeris_files(options: MapOptions) -> list[str]:
    """The files that `centre` and `avoid` name. Finding them also checks both options."""
    targets = centre_of(options), *(zone.target for zone in zones_of(options))
    return [target.name for target in targets if isinstance(target, Ephemeris)]


def _target(text: str, option: str) -> Target:
    word = text.lower().replace("\N{MINUS SIGN}", "-")
    if word in BODIES:
        return Body(word)
    if place := _PLACE.fullmatch(word):
        longitude, latitude = float(place[1]), float(place[2])
        if abs(longitude) > 360 or abs(latitude) > 90:
            raise InputError(f"option '{option}': {text} is no longitude and latitude in degrees")
        return Place(text, longitude, latitude, place[3] and place[3].upper())
    if not os.path.isfile(text):
        raise InputError(
            f"option '{option}': {text!r} is no file, no LON,LAT in degrees and no body; "
            + suggestion(word, BODIES)
        )
    status = os.stat(text)
    return _ephemeris(text, (status.st_ino, status.st_size, status.st_mtime_ns))


@functools.lru_cache(maxsize=16)
def _ephemeris(path: str, state: tuple[int, ...]) -> Ephemeris:
    """The file's table, which is cached until its `state` changes."""
    table = read_columns(path, _COLUMNS, ("time|sec|unix|ctime|t$", "ra|right", "dec"))
    if table.shape[0] != 3 or table.shape[1] < 2:
        raise InputError(
            f"{path}: an ephemeris needs two or more rows, and three columns: {_COLUMNS}"
        )
    if not np.isfinite(table).all() or np.abs(table[2]).max() > 90 or np.abs(table[1]).max() > 360:
        raise InputError(f"{path}: its columns must be finite {_COLUMNS}")
    table = np.unique(table, axis=1)
    if len(repeats := table[0, 1:][np.diff(table[0]) == 0]):
        raise InputError(f"{path}: there are two positions at {repeats[0]:.12g} s")
    return Ephemeris(path, table)
