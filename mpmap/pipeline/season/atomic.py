"""A season's parts as the Simons Observatory's atomic maps, which sotodlib's pipeline writes.

Each has a diagonal weight, the map times that, and the hits. A table `atomic` lists them.
"""

import itertools
import re
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from mpmap._core.arrays import Array, symmetric
from mpmap.errors import InputError
from mpmap.io.atomic import atomic, reason
from mpmap.io.maps.write import Column, check_size, write_map
from mpmap.io.runs import index, record
from mpmap.io.runs.results import read_result, record_of
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline.season.parts import in_folder
from mpmap.pixels.fits import Layout
from mpmap.result import MapResult

FOLDER, DATABASE = "atomic", "atomic_maps.db"
_KEY = {
    **dict.fromkeys(("obs_id", "telescope", "freq_channel", "wafer"), "VARCHAR"),
    **{"ctime": "INTEGER", "split_label": "VARCHAR"},
}
# sotodlib's class AtomicInfo cannot read a table that lacks any of its columns.
_NUMBERS = """elevation azimuth pwv dpwv total_weight_qu mean_weight_qu median_weight_qu leakage_avg
noise_avg ampl_2f_avg gain_avg tau_avg f_hwp roll_angle scan_speed scan_acc sun_distance
ambient_temperature uv ra_center dec_center moon_distance wind_speed wind_direction
rqu_avg""".split()  # noqa: SIM905
_COLUMNS = {
    **_KEY,
    **{"valid": "BOOLEAN", "split_detail": "VARCHAR", "prefix_path": "VARCHAR"},
    **dict.fromkeys(_NUMBERS, "FLOAT"),
    "number_dets": "INTEGER",
}


def write_atomic_maps(season: Path, comm: Communicator) -> None:
    """Write the maps that are missing or older than their part, and the table. Collective."""
    folder = season / FOLDER
    prefixes, times = comm.on_first(lambda: (_prefixes(season), _written(folder / DATABASE)))
    entries: list[dict[str, Any]] = []
    with comm.together():
        for prefix, row in list(prefixes.items())[comm.rank :: comm.size]:
            try:
                entries += _of_part(Path(str(row["place"])), row, prefix, *times)
            except OSError as error:
                raise InputError(f"{prefix.parent}: cannot be written: {reason(error)}") from None
    entries = comm.collect(entries, lambda a, b: a + b)
    comm.on_first(lambda: _write_table(folder / DATABASE, entries))


def _prefixes(season: Path) -> dict[Path, index.Row]:
    found: dict[Path, index.Row] = {}
    rows = (row for row in index.read_rows(season) if not row["error"])
    parts = (in_folder(season / index.PARTS / str(row["folder"]), row) for row in rows)
    for part in itertools.chain.from_iterable(parts):
        row = {**part.columns, "place": part.name}
        time = int(float(row["start"] or 0) // 1)
        wafer, band = (re.sub(r"[^\w.+-]+", "-", _label(row, key)) for key in ("wafer", "band"))
        prefix = (
            season.absolute() / FOLDER / f"{time:05d}"[:5] / f"atomic_{time:010d}_{wafer}_{band}"
        )
        if prefix in found:
            raise InputError(
                f"option 'atomic': parts {found[prefix]['name']} and {row['name']} have the same "
                "start, wafer and band, and so would have the same files"
            )
        found[prefix] = row
    return found


def _label(row: index.Row, column: str) -> str:
    return str(row.get(column) or "all")


def _written(path: Path) -> tuple[float, dict[str, dict[str, Any]]]:
    """When the table was written, and its rows by path. One that is damaged is written anew."""
    try:
        time = path.stat().st_mtime
        with closing(sqlite3.connect(path)) as database:
            database.row_factory = sqlite3.Row
            rows = database.execute("SELECT * FROM atomic")
            return time, {row["prefix_path"]: dict(row) for row in rows}
    except (OSError, sqlite3.Error):
        return 0.0, {}


def _of_part(
    part: Path, row: index.Row, prefix: Path, time: float, earlier: Mapping[str, dict[str, Any]]
) -> Iterator[dict[str, Any]]:
    is_old = (part / record.NAME).stat().st_mtime < time
    splits = [name for name in record_of(part)["splits"] if not name.endswith("-null")]
    for split in [None, *splits]:
        label = re.sub(r"[^\w.+-]+", "-", split or "full")
        path = f"{prefix}_{label}"
        if is_old and path in earlier and Path(f"{path}_hits.fits").exists():
            yield earlier[path]
            continue
        result = read_result(part, split)
        if result.stokes != "IQU":
            raise InputError(f"option 'atomic' needs maps of IQU, and {part} has {result.stokes}")
        weights = np.einsum("pii->ip", np.linalg.inv(symmetric(result.covariance.T, 3)))
        hits = result.hits[result.observed.searchsorted(result.pixels)][None].astype(float)
        unit = result.unit or "1"
        prefix.parent.mkdir(parents=True, exist_ok=True)
        check_size(result.grid, False, 7, prefix.parent)
        _write(Path(f"{path}_wmap.fits"), result, weights * result.maps, f"{unit}^-1")
        _write(Path(f"{path}_weights.fits"), result, weights, f"{unit}^-2")
        _write(Path(f"{path}_hits.fits"), result, hits, "hits")
        polarised = weights[1:].mean(axis=0) if len(result.pixels) else np.zeros(1)
        numbers = {name: row.get(name) for name in _NUMBERS}
        yield {name: value for name, value in numbers.items() if not isinstance(value, str)} | {
            "obs_id": _label(row, "observation"),
            "telescope": _label(row, "telescope"),
            "freq_channel": _label(row, "band"),
            "wafer": _label(row, "wafer"),
            "ctime": int(float(row["start"] or 0) // 1),
            "split_label": label,
            "valid": bool(len(result.pixels)),
            "split_detail": "",
            "prefix_path": path,
            "total_weight_qu": float(polarised.sum()),
            "mean_weight_qu": float(polarised.mean()),
            "median_weight_qu": float(np.median(polarised)),
            "number_dets": None if row["bands"] else row["detectors"],
        }


def _write(path: Path, like: MapResult, values: Array, unit: str) -> None:
    """On the whole grid, with 0 where there is no value, so that the files can be summed."""
    if like.nside is None:
        columns = [Column(name, unit, row) for name, row in zip("IQU", values, strict=False)]
        layout = Layout(True, False, like.polconv)
        write_map(path, like.grid, like.pixels, columns, layout, {}, Communicator())
        return
    import healpy  # it takes a second, which every other run is spared

    whole = np.zeros((len(values), like.grid.count))
    whole[:, like.pixels] = values
    cards = [("POLCCONV", like.polconv)]
    with atomic(path) as temporary:
        healpy.write_map(
            temporary, whole, True, float, coord=like.coord, column_units=unit, extra_header=cards
        )


def _write_table(path: Path, entries: list[dict[str, Any]]) -> None:
    columns = ", ".join(f"{name} {kind}" for name, kind in _COLUMNS.items())
    values = sorted(entries, key=lambda entry: entry["prefix_path"])
    try:
        with atomic(path) as temporary, closing(sqlite3.connect(temporary)) as database, database:
            database.execute(f"CREATE TABLE atomic ({columns}, PRIMARY KEY ({', '.join(_KEY)}))")
            database.executemany(
                f"INSERT INTO atomic VALUES ({', '.join('?' * len(_COLUMNS))})",
                ([entry.get(name) for name in _COLUMNS] for entry in values),
            )
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be written: {error}") from None
