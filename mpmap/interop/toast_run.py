"""What the operators that stand in for TOAST's have in common: a run, and its products."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from toast.pixels import PixelData, PixelDistribution

from mpmap._core.settings import build
from mpmap.api import make_map
from mpmap.errors import InputError
from mpmap.interop import toast_settings as settings
from mpmap.interop.adapters import toast_data
from mpmap.interop.in_memory_toast import InMemoryObservation
from mpmap.io import hdf5
from mpmap.io.readers.options import ReadOptions
from mpmap.parallel.launch import wrap
from mpmap.result import MapResult
from mpmap.tod.units import to_standard

OPTIONS_HELP = "Options of mpmap.make_map and mpmap.read, which win over the other traits"
_SUBMAP = 3072


class OperatorRun:
    """One call of an `operator`, whose flags and pointing are traits of `flagging`. Collective."""

    def __init__(
        self, operator: Any, flagging: Any, view: str | None, folder: Path, data: Any
    ) -> None:
        self._operator, self._flagging, self._folder, self._data = operator, flagging, folder, data
        self._comm, given = wrap(data.comm.comm_world), dict(operator.options)
        reading = {key: given.pop(key) for key in list(given) if key in vars(ReadOptions())}
        self._reading = build(
            ReadOptions, settings.reading_of(flagging, operator.det_data, view) | reading
        )
        self._options = settings.sky_of(flagging, given), given

    def map(
        self, detectors: Sequence[str] | None, options: dict[str, Any], cleaned: str | None
    ) -> MapResult:
        """`cleaned` names the field of `detdata` that receives the cleaned streams."""
        flagging, data = self._flagging, self._data
        if not settings.is_plain(flagging.stokes_weights):
            flagging.stokes_weights.apply(data, detectors=detectors)
        keys = {"shared/times": self._operator.times, "shared/flags": flagging.shared_flags}
        keys["detdata/flags"] = flagging.det_flags
        held = [
            InMemoryObservation(one, self._reading, self._chosen(one, detectors), keys)
            for one in data.obs
        ]
        output: dict[str, Any] = {
            "out": self._folder,
            "overwrite": True,
            "save_cleaned": cleaned is not None,
        }
        options = self._options[0] | options | output | self._options[1]
        result = make_map(toast_data(held, self._reading, self._comm), **options)
        if cleaned is not None:
            with self._comm.together():
                self._store(Path(options["out"], "cleaned.h5"), cleaned)
        return result

    def link(self, names: Mapping[str, str], suffix: str = "fits") -> None:
        """Give mpmap's files the `names` that the replaced operator would have."""

        def work(folder: Path = self._folder) -> None:
            for ours, theirs in names.items():
                link = folder.with_name(f"{folder.name}_{theirs}.{suffix}")
                link.unlink(missing_ok=True)
                link.symlink_to(Path(folder.name, f"{ours}.{suffix}"))

        if "out" not in self._options[1]:
            self._comm.on_first(work)

    def _chosen(self, observation: Any, detectors: Sequence[str] | None) -> list[str]:
        names = observation.select_local_detectors(detectors, flagmask=self._flagging.det_mask)
        pattern = getattr(self._operator, "pattern", None) or ""
        return [name for name in names if re.match(pattern, name)]

    def _store(self, path: Path, field: str) -> None:
        """Copy the cleaned streams of this rank into `field`. Samples that were not mapped stay."""
        signal = self._operator.det_data
        with hdf5.opened(path) as file:
            for observation in self._data.obs:
                raw, times = (
                    observation.detdata[signal],
                    observation.shared[self._operator.times].data,
                )
                if field != signal:
                    observation.detdata.ensure(field, dtype=raw.dtype, create_units=raw.units)
                    observation.detdata[field].update_units(raw.units)
                    for name in raw.detectors:
                        observation.detdata[field][name] = raw[name]
                for chunk in file["chunks"].values():
                    if hdf5.text(chunk, "observation") == observation.name:
                        _copy_chunk(chunk, times, observation.detdata[field])


def _copy_chunk(chunk: Any, times: Any, target: Any) -> None:
    start, rate = (hdf5.number(chunk, key) for key in ("start_time", "sample_rate"))
    first, samples = int(np.searchsorted(times, start - 0.5 / rate)), chunk["signal"].shape[1]
    if first == len(times) or times[first] > start + 0.5 / rate:
        return  # another rank holds this stretch of time
    span = slice(first, first + samples)
    if len(times[span]) < samples or abs((times[span][-1] - start) * rate + 1 - samples) > 0.5:
        raise InputError("the streams were resampled, so the cleaned ones are only in this file")
    scale = to_standard(target.units.to_string())[0]
    for row, name in enumerate(hdf5.texts(chunk, "detectors")):
        if name in target.detectors:
            target[name, span] = chunk["signal"][row] / scale


def pixel_data(result: MapResult, name: str, comm: Any) -> dict[str, Any]:
    """The maps as TOAST keeps them, with every observed submap on every rank."""
    if result.nside is None:
        raise InputError("keep_final_products needs HEALPix; a CAR map is in the operator's result")
    count = 12 * result.nside**2
    size = min(_SUBMAP, count)
    submaps = np.unique(result.observed // size)
    where = PixelDistribution(n_pix=count, n_submap=count // size, local_submaps=submaps, comm=comm)
    where.nest = result.nest
    unit = units.Unit(result.unit.partition("_")[0], parse_strict="silent")
    found = {}
    for key, pixels, values, power in (
        ("map", result.pixels, result.maps, 1),
        ("binmap", result.pixels, result.binned, 1),
        ("cov", result.pixels, result.covariance, 2),
        ("hits", result.observed, result.hits[None], 0),
        ("rcond", result.observed, result.rcond[None], 0),
    ):
        assert values is not None
        stored = PixelData(where, values.dtype, n_value=len(values), units=unit**power)
        stored.data[np.searchsorted(submaps, pixels // size), pixels % size] = values.T
        found[f"{name}_{key}"] = stored
    return found
