"""The FITS maps of a run."""

from collections.abc import Mapping
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

from mpmap._core.arrays import Array
from mpmap._core.version import __version__
from mpmap.io.maps.write import Column, MapFile, write_healpix
from mpmap.options import MapOptions
from mpmap.parallel.communicator import Communicator
from mpmap.result import MapResult

_MAIN = ("map", "binned", "hits", "cov", "rcond")
_SPLIT = ("map", "hits", "cov")
_SPLIT_NAMES = ("halves", "odd-even", "detectors")
PATTERNS = (
    *(f"{name}.fits" for name in _MAIN),
    *(f"{name}_{split}-[0-9]*.fits" for name in _SPLIT for split in _SPLIT_NAMES),
    *(f"{name}_{split}-null.fits" for name in _SPLIT for split in _SPLIT_NAMES),
)


def layout_of(options: MapOptions, frame: str | None, partial: bool) -> MapFile:
    return MapFile(options.nside, options.nest, partial, frame, options.polconv)


def column_count(options: MapOptions, stokes: str) -> int:
    """Of all files together."""
    n = len(stokes)
    parts = 3 * len(set(options.split)) + max(len(options.detector_sets) - 2, 0)
    return (n + 1 + n * (n + 1) // 2) * (1 + parts) + n + 1


def write_maps(
    folder: Path, share: MapResult, options: MapOptions, partial: bool, comm: Communicator
) -> None:
    """Write each rank's `share` of the result and of its splits. Collective."""
    layout = layout_of(options, share.coord, partial)
    for suffix, result in {"": share, **{f"_{k}": v for k, v in share.splits.items()}}.items():
        for name in _SPLIT if suffix else _MAIN:
            cards = _cards(name, result, options)
            write_healpix(
                folder / f"{name}{suffix}.fits", *_table(name, result), layout, cards, comm
            )


def _table(name: str, result: MapResult) -> tuple[Array, list[Column]]:
    if name == "hits":
        return result.observed, [Column("HITS", "", result.hits)]
    if name == "rcond":
        return result.observed, [Column("RCOND", "", result.rcond)]
    if name == "cov":
        names = map("".join, combinations_with_replacement(result.stokes, 2))
        plain = result.unit.replace("_", "").isalpha()
        unit = result.unit and (f"{result.unit}^2" if plain else f"({result.unit})^2")
        return result.pixels, [
            Column(n, unit, v) for n, v in zip(names, result.covariance, strict=True)
        ]
    maps = result.maps if name == "map" or result.binned is None else result.binned
    columns = zip(result.stokes, maps, strict=True)
    return result.pixels, [Column(f"{c}_STOKES", result.unit, values) for c, values in columns]


def _cards(name: str, result: MapResult, options: MapOptions) -> Mapping[str, Any]:
    cards: dict[str, Any] = {"CREATOR": f"mpmap {__version__}", "STOKES": result.stokes}
    if name == "map":
        cards |= {
            "METHOD": options.method,
            "CONVERGD": result.converged,
            "NITER": result.iterations,
        }
        if not result.converged:
            cards["COMMENT"] = "NOT CONVERGED: the solver stopped short of its tolerance"
    return cards
