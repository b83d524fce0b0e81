"""run.json: what a run was asked to do, what it found and what it cost."""

import json
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.names import band_folder
from mpmap._core.version import __version__
from mpmap.errors import InputError
from mpmap.io.atomic import atomic, reason
from mpmap.parallel.communicator import Communicator
from mpmap.result import MapResult
from mpmap.tod.dataset import Dataset
from mpmap.tod.streams import Stream

NAME, VERSION = "run.json", 1
REPORT = "report.html"
MOST_LISTED = 1000
_MODELS_SHOWN = 8
_COUNTS = ("hits", "samples_in_cut_pixels", "observed_pixels", "solved_pixels")
_LIBRARIES = ("numpy", "numba", "pyfftw", "h5py", "mpi4py")


def describe(
    dataset: Dataset, streams: Sequence[Stream], share: MapResult, comm: Communicator
) -> dict[str, Any]:
    """The part of the record that follows from the data and the result. Collective."""
    skies = list(share.bands.values()) or [share]
    counts = comm.sum(np.array(list(map(_counts, skies))))
    left_out = round(comm.total(len(share.left_out)))
    first = comm.collect(share.left_out[:MOST_LISTED], lambda a, b: (*a, *b)[:MOST_LISTED])
    listed = [asdict(item) for item in first] if comm.rank == 0 else []
    listed.sort(key=lambda item: (item["observation"], item["detector"]))
    return {
        "ranks": comm.size,
        **_convergence(share),
        "splits": {name: about for sky in skies for name, about in _splits(sky).items()},
        "bands": {
            name: {"folder": band_folder(name), "splits": _splits(band), "data": _named(own)}
            for (name, band), own in zip(share.bands.items(), counts, strict=False)
        },
        "origin": share.remainder.origin if share.remainder else 0,
        "unit": share.unit,
        "coord": share.coord,
        "stokes": share.stokes,
        "geometry": share.pixelisation and str(share.pixelisation),
        "data": {
            **dataset.totals._asdict(),
            **_named(counts.sum(axis=0)),
            "invalid_samples": share.invalid_samples,
            "off_map_samples": share.off_map_samples,
            "left_out_count": left_out,
        },
        "left_out": comm.broadcast(listed),
        "noise_examples": [_model(s) for s in streams[:: -(-len(streams) // _MODELS_SHOWN) or 1]],
    }


def _counts(share: MapResult) -> list[int]:
    """This rank's term of each of `_COUNTS`."""
    pieces = np.array_split(share.pixels, len(share.pixels) // 2**20 + 1)
    hits = int(share.hits.sum())
    kept = sum(int(share.hits[share.observed.searchsorted(p)].sum()) for p in pieces)
    return [hits, hits - kept, len(share.observed), len(share.pixels)]


def _named(counts: Array) -> dict[str, int]:
    return dict(zip(_COUNTS, counts.tolist(), strict=True))


def _splits(share: MapResult) -> dict[str, Any]:
    return {
        name: _convergence(part) | {key: text for key, text in part.labels.items() if key != "band"}
        for name, part in share.splits.items()
    }


def _convergence(result: MapResult) -> dict[str, Any]:
    history = [value if np.isfinite(value) else None for value in result.residuals]
    return {"converged": result.converged, "iterations": result.iterations, "residuals": history}


def _model(stream: Stream) -> dict[str, Any]:
    chunk, model = stream.chunk, stream.model
    frequency = np.geomspace(0.5 / chunk.seconds, chunk.sample_rate / 2, 24)
    psd = (model.sigma**2 + model.excess(frequency)) / chunk.sample_rate
    names = {"observation": chunk.observation, "detector": stream.detector}
    return {**names, "sigma": model.sigma, "frequency": frequency.tolist(), "psd": psd.tolist()}


def write_records(folder: Path, record: Mapping[str, Any]) -> None:
    """Write run.json, and in each band's folder one that describes the band as a run of its own."""
    versions = {"mpmap": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _LIBRARIES}
    whole = {"version": VERSION, "versions": versions, **record}
    write_json(folder / NAME, whole)
    for band, own in record.get("bands", {}).items():
        changes = {"band": band, "bands": {}, "splits": own["splits"]}
        data = record["data"] | own["data"]
        write_json(folder / own["folder"] / NAME, {**whole, **changes, "data": data})


def read_record(folder: Path) -> dict[str, Any]:
    return read_json(folder / NAME, VERSION, "versions", "a run of mpmap map")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write the file whole or not at all. Arrays become lists."""
    with atomic(path) as temporary:
        text = json.dumps(content, indent=1, default=np.ndarray.tolist)
        temporary.write_text(text + "\n", encoding="utf-8")


def read_json(path: Path, version: int, table: str, subject: str) -> dict[str, Any]:
    """A record of `subject` of any version up to `version`, known by having the key `table`."""
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {reason(error)}") from None
    except ValueError as error:
        raise InputError(f"{path}: it is damaged: {error}") from None
    if isinstance(record, dict) and record.get("version", 1) not in range(1, version + 1):
        raise InputError(f"{path}: its version is {record['version']}; this mpmap reads {version}")
    if not isinstance(record, dict) or not isinstance(record.get(table), dict):
        raise InputError(f"{path}: it is not the record of {subject}")
    return record
