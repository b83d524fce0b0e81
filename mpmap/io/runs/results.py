"""Reading the maps of a folder back, whether `mpmap map` or `mpmap coadd` wrote it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpmap._core.arrays import Array, sorted_lookup
from mpmap._core.names import band_folder, split_stem
from mpmap._core.remainder import Remainder
from mpmap._core.version import __version__
from mpmap.errors import InputError
from mpmap.io.maps.cut import read_cut
from mpmap.io.maps.read import StoredMap, read_map
from mpmap.io.runs import record
from mpmap.pixels.healpix.grid import Healpix
from mpmap.result import MapResult

COADD, COADD_VERSION = "coadd.json", 1


def write_coadd_record(folder: Path, about: Mapping[str, Any]) -> None:
    whole = {"version": COADD_VERSION, "versions": {"mpmap": __version__}, **about}
    record.write_json(folder / COADD, whole)


def record_of(folder: Path) -> dict[str, Any]:
    """The folder's coadd.json or run.json."""
    if (folder / COADD).exists():
        return record.read_json(folder / COADD, COADD_VERSION, "versions", "a coadd")
    if (folder / record.NAME).exists():
        return record.read_record(folder)
    if folder.is_file():
        raise InputError(f"{folder} is a file; give the folder of the run, which has the weights")
    problem = f"holds no finished run: it has no {record.NAME}" if folder.is_dir() else "is missing"
    raise InputError(f"{folder} {problem}")


def band_folders(folder: Path) -> dict[str | None, Path]:
    """The folders that hold a run's maps, by band. A map of no known band is under None."""
    about = record_of(folder)
    separate: dict[str | None, Path] = {b: folder / band_folder(b) for b in about.get("bands", ())}
    return separate or {about.get("band"): folder}


def read_result(folder: Path, split: str | None = None) -> MapResult:
    """The map, or that of a `split`, with its covariance and hits. Not collective.

    Pixels have the grid's own numbers. `rcond` is not read, and `splits` is empty.
    """
    about, suffix = record_of(folder), f"_{split_stem(split)}" if split else ""
    for band in about.get("bands", {}):
        raise InputError(f"{folder} holds separate bands; give {folder / band_folder(band)}")
    maps, covariance = (read_map(folder / f"{name}{suffix}.fits") for name in ("map", "cov"))
    hits = read_map(folder / f"hits{suffix}.fits", zeros=False)
    grid, stokes = maps.grid, "".join(name[:1] for name in maps.names)
    if (
        stokes not in ("I", "QU", "IQU")
        or len(covariance.maps) != len(stokes) * (len(stokes) + 1) // 2
        or not grid == covariance.grid == hits.grid
        or (sorted_lookup(hits.pixels, covariance.pixels) < 0).any()
    ):
        raise InputError(f"{folder}: its map, cov and hits files are not those of one run")
    try:
        settings = about["settings"]
        # Before 0.3.0 the record did not say; all methods but binning removed the mean of I.
        usual = "I" * ("I" in stokes and settings["method"] != "bin")
        zero_mean, members = str(about.get("zero_mean", usual)), about.get("members", ())
        remainder = Remainder(
            str(settings["method"]),
            float(settings["rcond"]),
            None if zero_mean else np.zeros(len(stokes)),
            origin=int(about.get("origin", 0)),
            members=() if split else tuple(map(str, members)),
        )
        converged = bool((about["splits"][split] if split else about)["converged"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder}: its record lacks an entry, or is damaged: {error}") from None
    result = MapResult(
        pixels=covariance.pixels,
        maps=_at(maps, covariance.pixels),
        binned=None,
        covariance=covariance.maps,
        observed=hits.pixels,
        hits=hits.maps[0].astype(np.int64),
        rcond=np.full(len(hits.pixels), np.nan),
        nside=grid.nside if isinstance(grid, Healpix) else None,
        pixelisation=None if isinstance(grid, Healpix) else grid,
        nest=True,
        stokes=stokes,
        centre=settings.get("centre"),
        coord=grid.frame,
        polconv=maps.polconv,
        unit=maps.unit,
        zero_mean=zero_mean,
        flattened=bool(about.get("flattened")),
        converged=converged,
        labels={"band": str(about["band"])} if "band" in about else {},
        remainder=remainder,
    )
    return replace(result, remainder=read_cut(folder, split, result))


def _at(stored: StoredMap, pixels: Array) -> Array:
    """The maps at `pixels`. An absent pixel is NaN, or 0 in a CAR image, whose 0s are not read."""
    place = sorted_lookup(stored.pixels, pixels)
    maps = np.full((len(stored.maps), len(pixels)), np.nan if len(stored.grid.shape) == 1 else 0.0)
    maps[:, place >= 0] = stored.maps[:, place[place >= 0]]
    return maps
