"""The FITS maps of a run."""

from collections.abc import Mapping
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import numpy as np

from mpmap._core.arrays import Array, symmetric
from mpmap._core.names import SPLITS, split_stem
from mpmap._core.version import __version__
from mpmap.io.maps import cut
from mpmap.io.maps.write import Column, write_map
from mpmap.parallel.communicator import Communicator
from mpmap.pixels.fits import Layout
from mpmap.pixels.protocol import Pixelisation
from mpmap.result import MapResult

_LONGEST_TEXT = 32  # characters, which fit on a card even if each is a quote, and so doubled
_MAIN = ("map", "binned", "hits", "cov", "rcond")
_SPLIT = ("map", "hits", "cov")
_WEIGHTED = ("ivar", "wmap", "weights")
PATTERNS = (
    cut.NAME,
    *(
        f"{name}_{kind}.fits"
        for name in _SPLIT + _WEIGHTED
        for kind in ("bundle-[0-9]*", "flip-[0-9]*", "median-*-[12]", "median-*-null")
    ),
    *(f"{name}.fits" for name in _MAIN + _WEIGHTED),
    *(
        f"{name}_{split}-{part}.fits"
        for name in _SPLIT + _WEIGHTED
        for split in SPLITS
        for part in ("[0-9]*", "null")
    ),
    *(f"{name}_by-*-*.fits" for name in _SPLIT + _WEIGHTED),
)


def column_count(parts: int, stokes: str, grid: Pixelisation, single: bool) -> float:
    """The size of all files, in columns of eight bytes. The splits have `parts` maps in all."""
    n = len(stokes)
    further = sum(1 if name == "ivar" else n for name in grid.products)
    real = (n + n * (n + 1) // 2 + further) * (1 + parts) + n + 1
    return real / (2 if single else 1) + 1 + parts


def write_maps(
    folder: Path,
    share: MapResult,
    layout: Layout,
    method: str,
    subpixel: str | None,
    comm: Communicator,
) -> None:
    """Write each rank's `share` of the result and of its splits. Collective.

    `method` and `subpixel` are recorded in the headers.
    """
    grid = share.grid
    parts = {f"_{split_stem(name)}": part for name, part in share.splits.items()}
    for suffix, result in {"": share, **parts}.items():
        tables = {name: _table(name, result) for name in (_SPLIT if suffix else _MAIN)}
        if result.binned is None:
            tables.pop("binned", None)
        weighted = _weighted(result) if grid.products else {}
        tables |= {name: (result.pixels, weighted[name]) for name in grid.products}
        for name, table in tables.items():
            cards = _cards(name, result, method, subpixel)
            write_map(folder / f"{name}{suffix}.fits", grid, *table, layout, cards, comm)
    cut.write_cut(folder, share, comm)


def _weighted(result: MapResult) -> dict[str, list[Column]]:
    """sotodlib's atomic maps: the diagonal of the inverse covariance, and the map times that."""
    covariance = symmetric(np.transpose(result.covariance), len(result.stokes))
    weights = np.einsum("pii->ip", np.linalg.inv(covariance))
    inverse, inverse_square = _power(result.unit, -1), _power(result.unit, -2)
    # Without I, QQ + UU is what II would have been.
    ivar = weights[0] if "I" in result.stokes else weights.sum(axis=0)
    named = list(zip(result.stokes, weights, np.asarray(result.maps), strict=True))
    return {
        "ivar": [Column("IVAR", inverse_square, ivar)],
        "wmap": [Column(f"{c}_STOKES", inverse, weight * values) for c, weight, values in named],
        "weights": [Column(c * 2, inverse_square, weight) for c, weight, _ in named],
    }


def _power(unit: str, exponent: int) -> str:
    plain = unit.replace("_", "").isalpha()
    return unit and (f"{unit}^{exponent}" if plain else f"({unit})^{exponent}")


def _table(name: str, result: MapResult) -> tuple[Array, list[Column]]:
    if name == "hits":
        return result.observed, [Column("HITS", "", result.hits)]
    if name == "rcond":
        return result.observed, [Column("RCOND", "", result.rcond)]
    if name == "cov":
        names = map("".join, combinations_with_replacement(result.stokes, 2))
        unit = _power(result.unit, 2)
        return result.pixels, [
            Column(n, unit, v) for n, v in zip(names, result.covariance, strict=True)
        ]
    maps = result.maps if name == "map" or result.binned is None else result.binned
    columns = zip(result.stokes, maps, strict=True)
    return result.pixels, [Column(f"{c}_STOKES", result.unit, values) for c, values in columns]


def _cards(name: str, result: MapResult, method: str, subpixel: str | None) -> Mapping[str, Any]:
    cards: dict[str, Any] = {"CREATOR": f"mpmap {__version__}", "STOKES": result.stokes}
    if result.centre is not None:
        cards["CENTRE"] = ascii(Path(result.centre).name)[1:-1][:_LONGEST_TEXT]
    cards |= {key.upper(): text for key, text in result.labels.items()}
    if name == "map":
        cards |= {
            "METHOD": method,
            "SUBPIXEL": subpixel,
            "ZEROMEAN": result.zero_mean or None,
            "FLATTEND": result.flattened or None,
            "CONVERGD": result.converged,
            "NITER": result.iterations,
        }
        if not result.converged:
            cards["COMMENT"] = "NOT CONVERGED: the solver stopped short of its tolerance"
    return cards
