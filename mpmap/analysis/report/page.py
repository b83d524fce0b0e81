"""From a run's folder to the text of its page."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from mpmap._core.names import band_folder, split_stem
from mpmap.analysis.report import cleaning, pictures
from mpmap.analysis.report.audit import audit_pictures
from mpmap.analysis.report.gains import gain_pictures
from mpmap.analysis.report.noise_spectrum import noise_spectrum_section
from mpmap.analysis.report.transfer import transfer_section
from mpmap.analysis.sky_views import SkyView, views_of
from mpmap.errors import InputError
from mpmap.io.maps.read import StoredMap, read_map
from mpmap.io.runs.record import NAME, read_record

Record = Mapping[str, Any]


@dataclass(frozen=True)
class NullTest:
    name: str
    pixels: int
    ratios: Mapping[str, float]
    """By Stokes parameter: the mean over pixels of value^2 / white-noise variance."""
    pictures: Sequence[pictures.Picture]

    @property
    def scatter(self) -> float:
        """The standard deviation that each of the `ratios` has if the noise is white."""
        return math.sqrt(2 / self.pixels)


def render(folder: Path) -> str:
    record = read_record(folder)
    for band in record.get("bands", {}):
        raise InputError(
            f"{folder}: each band has its own report; give {folder / band_folder(band)}"
        )
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"grouped": "{:,}".format, "setting": _setting}
    try:
        return environment.get_template("page.html").render(_content(folder, record))
    except (KeyError, jinja2.UndefinedError) as error:
        raise InputError(f"{folder / NAME}: an entry is missing: {error}") from None


def _content(folder: Path, record: Record) -> dict[str, Any]:
    hits = _read_hits(folder / "hits.fits")
    views = views_of(hits.grid, hits.pixels)
    solves = {"the map": record, **record["splits"]}
    nulls = [name for name in record["splits"] if name.endswith("-null")]
    return {
        "title": folder.resolve().name,
        "run": record,
        "unconverged": [n for n, s in solves.items() if not s["converged"] and n not in nulls],
        "patches": list(_patches(folder, record, hits, views)),
        "convergence": pictures.convergence(record),
        "noise": list(pictures.noise(folder, record)),
        "map_noise": noise_spectrum_section(folder, record["unit"]),
        "transfer": transfer_section(folder),
        "audit": audit_pictures(record),
        "gains": gain_pictures(folder, record),
        "worst_streams": list(cleaning.worst_streams(record)),
        "nulls": [_null_test(folder, name, record["stokes"], views) for name in nulls],
    }


def _read_hits(path: Path) -> StoredMap:
    file = read_map(path, zeros=False)
    if not len(file.pixels):
        raise InputError(f"{path}: no pixel has a hit")
    return file


def _read_like(path: Path, views: Sequence[SkyView], columns: int) -> StoredMap:
    file = read_map(path)
    if len(file.maps) != columns or any(file.grid != view.grid for view in views):
        raise InputError(f"{path}: it does not belong to the run that {NAME} describes")
    return file


def _patches(
    folder: Path, record: Record, hits: StoredMap, views: Sequence[SkyView]
) -> Iterator[dict[str, Any]]:
    stokes = record["stokes"]
    kinds = {"map": "Map"} | ({} if record["settings"]["method"] == "bin" else {"binned": "Binned"})
    files = {
        t: _read_like(folder / f"{name}.fits", views, len(stokes)) for name, t in kinds.items()
    }
    rcond = _read_like(folder / "rcond.fits", views, 1)
    for view in views:
        maps = [p for t, file in files.items() for p in pictures.stokes_maps(view, file, stokes, t)]
        coverage = [pictures.positive_map(view, hits, "Hits per pixel")]
        if stokes != "I":
            coverage.append(pictures.positive_map(view, rcond, "Smallest / largest eigenvalue"))
        yield {
            "where": view.describe(hits.frame) + view.averaging,
            "maps": maps,
            "coverage": coverage,
        }


def _null_test(folder: Path, name: str, stokes: str, views: Sequence[SkyView]) -> NullTest:
    n, stem = len(stokes), split_stem(name)
    null = _read_like(folder / f"map_{stem}.fits", views, n)
    test = NullTest(name.removesuffix("-null"), len(null.pixels), {}, [])
    if not test.pixels:
        return test
    cov = _read_like(folder / f"cov_{stem}.fits", views, n * (n + 1) // 2)
    if not np.isin(null.pixels, cov.pixels).all():
        raise InputError(f"{folder}: map_{stem}.fits and cov_{stem}.fits hold different pixels")
    variances = cov.maps[np.equal(*np.triu_indices(n))][:, np.isin(cov.pixels, null.pixels)]
    ratios = np.mean(null.maps**2 / variances, axis=1).tolist()
    drawn = [p for view in views for p in pictures.stokes_maps(view, null, stokes, "Null")]
    return replace(test, ratios=dict(zip(stokes, ratios, strict=True)), pictures=drawn)


def _setting(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(str, value)) or "not set"
    if isinstance(value, bool):
        return str(value).lower()
    return "not set" if value is None else str(value)
