"""The folder of a Monte Carlo: one record of what it is, and one file for each map.

A file that exists is finished, so the folder needs no lock and no list of what is done.
"""

import json
import os
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mpmap._core.version import __version__
from mpmap.analysis.montecarlo.maps import KINDS
from mpmap.errors import InputError
from mpmap.io.atomic import atomic, reason
from mpmap.io.maps import write
from mpmap.io.maps.write import Column
from mpmap.io.runs.record import read_json
from mpmap.pipeline.mapper import Mapper
from mpmap.pixels.fits import Layout
from mpmap.result import MapResult

RECORD, INPUTS = "montecarlo.json", "digest of the inputs"
VERSION = 2  # to be raised whenever a seed comes to give other draws
_MOST_NAMED = 3
# Settings that earlier records lack, with the values that give those records' draws.
_IMPLIED = {
    "sky.smooth": False,
    **{f"gain_errors.{key}": 0.0 for key in ("detector", "observation")},
    **{f"atmosphere.{key}": [] for key in ("heights", "wind_speeds", "winds_from", "strengths")},
}


def check_folder(folder: Path, settings: Mapping[str, Any]) -> None:
    """Refuse a folder that holds the maps of other `settings`, or unknown ones. Not collective."""
    # Maps first, since another job may write the record and then a map at any moment.
    has_maps = any(_present(folder, kind) for kind in KINDS)
    if os.path.exists(folder / RECORD):
        claim(folder / RECORD, settings)
    elif has_maps:
        raise InputError(f"{folder} holds maps but no {RECORD}; choose another folder")


def open_folder(folder: Path, settings: Mapping[str, Any], kinds: Iterable[str]) -> None:
    """Make the folder for these `settings`, unless it was made for them. Not collective."""
    claim(folder / RECORD, settings)
    try:
        for kind in kinds:
            (folder / kind).mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {reason(error)}") from None


def missing(folder: Path, numbers: range, kinds: Iterable[str]) -> dict[int, list[str]]:
    """The kinds that each unfinished realisation lacks. Not collective."""
    present = {kind: _present(folder, kind) for kind in kinds}
    lacking = {n: [kind for kind in present if _name(n) not in present[kind]] for n in numbers}
    return {number: absent for number, absent in lacking.items() if absent}


def write_map(folder: Path, kind: str, number: int, share: MapResult, mapper: Mapper) -> None:
    """Write each rank's `share` of a map. Collective over the mapper's ranks."""
    options = mapper.options
    named = zip(share.stokes, share.maps, strict=True)
    columns = [Column(f"{name}_STOKES", share.unit, values) for name, values in named]
    cards = {
        "CREATOR": f"mpmap {__version__}",
        "STOKES": share.stokes,
        "METHOD": options.method,
        "NITER": share.iterations,
        "MCKIND": kind,
        "MCNUMBER": number,
    }
    layout = Layout(options.nest, partial=True, polconv=options.polconv)
    path = folder / kind / _name(number)
    write.write_map(path, share.grid, share.pixels, columns, layout, cards, mapper.context.comm)


def claim(path: Path, settings: Mapping[str, Any]) -> None:
    """Record flat `settings` at `path`, or refuse them if others are recorded there."""
    wanted = json.loads(json.dumps(settings))
    try:
        if not path.exists():
            _create(path, {"version": VERSION, "mpmap": __version__, "settings": wanted})
    except FileExistsError:
        raise InputError(f"{path.parent}: is a file, and not a folder") from None
    except OSError as error:
        raise InputError(f"{path.parent}: cannot be written: {reason(error)}") from None
    wanted, found = _IMPLIED | wanted, _IMPLIED | recorded(path)
    keys = [key for key in wanted | found if found.get(key) != wanted.get(key)]
    # The digest covers some settings too, so it tells of the files only if nothing else differs.
    keys = [key for key in keys if key != INPUTS] or keys
    changes = [f"{key} is {found.get(key)!r} there and {wanted.get(key)!r} here" for key in keys]
    if changes:
        raise InputError(
            f"{path.parent} holds realisations of other inputs or settings "
            f"({'; '.join(changes[:_MOST_NAMED])}); choose another folder"
        )


def recorded(path: Path) -> dict[str, Any]:
    """The settings that `claim` has recorded."""
    return _read(path)["settings"]


def version_of(folder: Path) -> int:
    """The version whose draws continue the folder, or would start it. Not collective."""
    path = folder / RECORD
    return _read(path).get("version", 1) if os.path.exists(path) else VERSION


def release_of(folder: Path) -> str:
    """The release of mpmap that began the folder. Not collective."""
    return str(_read(folder / RECORD).get("mpmap"))


def _read(path: Path) -> dict[str, Any]:
    """The record, whose layout is the same in every version."""
    return read_json(path, VERSION, "settings", "a Monte Carlo")


def _create(path: Path, record: Mapping[str, Any]) -> None:
    """Write the record. If jobs start together the first wins, as a link never replaces a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".draft-{secrets.token_hex(8)}")
    try:
        with atomic(draft) as temporary:
            temporary.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
    except InputError as error:
        raise InputError(str(error).replace(str(draft), str(path))) from None
    try:
        os.link(draft, path)
    except OSError:
        if not path.exists():  # the file system has no links
            os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _name(number: int) -> str:
    return f"{number:06d}.fits"


def _present(folder: Path, kind: str) -> set[str]:
    return {path.name for path in (folder / kind).glob("[0-9]*.fits")}
