"""Reading mpmap's own format: the fields of an Observation as HDF5 datasets and attributes."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from urllib.parse import unquote

import h5py
import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.io import hdf5, noise_group
from mpmap.io.readers.flags import flagged
from mpmap.io.readers.native.layout import (
    AUX,
    AUX_VERSION,
    HORIZON,
    MARK,
    PROPERTIES,
    ROWS,
    SHARED,
    SMALL,
    VERSION,
    checked_nside,
    with_times,
)
from mpmap.io.readers.native.unknown import unknown_datasets
from mpmap.io.readers.options import ReadOptions, chosen_field
from mpmap.tod.array_source import ArraySource
from mpmap.tod.auxiliary import missing_field
from mpmap.tod.observation import Observation
from mpmap.tod.properties import Columns, checked_properties, scalars_in
from mpmap.tod.source import Header, Samples
from mpmap.tod.velocity import StoredVelocity

_ATTRIBUTES = ("sample_rate", "name", "start_time", "unit", "coord", "nside", "ordering")
_PLACE = ("site", "weather")


def recognises(file: h5py.File) -> bool:
    return MARK in file.attrs


class NativeSource:
    def __init__(self, file: h5py.File, path: str, options: ReadOptions) -> None:
        self._path, self._options = path, options
        _check_layout(file)
        header = self._arrays(file).inspected(file.attrs.get("start_time", 0)).header
        header = _with_properties(header, file)
        place = None if "name" in file.attrs else os.path.realpath(path)
        header = replace(header, format="mpmap", place=place, frame=options.frame(header.frame))
        if field := chosen_field(options.noise_field, "noise", "noise" in file):
            rows = noise_group.read_rows(hdf5.subgroup(file, field), len(header.detectors))
            scale = header.scale
            header = replace(header, noise=tuple(row.scaled(scale) for row in rows))
        asked_for = options.signal_field, *options.aux
        header = replace(header, warnings=unknown_datasets(file, asked_for))
        self.header = with_times(header, file)
        if "velocity" in file:
            velocity = StoredVelocity(self.header, partial(hdf5.opened_dataset, path, "velocity"))
            self.header = replace(self.header, velocity=velocity)

    def read(self, rows: Sequence[int], spans: Sequence[tuple[int, int]]) -> Iterator[Samples]:
        with hdf5.opened(self._path) as file:
            yield from self._arrays(file).read(rows, spans)

    def _arrays(self, file: h5py.File) -> ArraySource:
        arrays = _datasets(file, self._options)
        observation = Observation(
            **arrays,
            aux=_aux_datasets(file, self._options.aux, arrays["signal"].shape),
            sample_rate=hdf5.number(file, "sample_rate", above=0),
            detectors=hdf5.texts(file, "detectors") if "detectors" in file else None,
            name=hdf5.text(file, "name", self._path),
            start_time=hdf5.number(file, "start_time") if "start_time" in file.attrs else 0.0,
            unit=self._options.unit(hdf5.text(file, "unit", "")),
            coord=hdf5.text(file, "coord", "").strip() or self._options.input_coord,
            **_place(file, self._options),
        )
        if observation.pixels is None:
            timed = "times" in file and observation.elevation is not None
            times = hdf5.dataset(file, "times", observation.elevation.shape) if timed else None
            return ArraySource(observation, self._path, times=times)
        ordering = hdf5.text(file, "ordering").strip().upper()
        if ordering not in ("NESTED", "NEST", "RING"):
            raise InputError(f"attribute 'ordering' must be NESTED or RING, not '{ordering}'")
        nside = checked_nside(hdf5.number(file, "nside"))
        return ArraySource(observation, self._path, nside, ordering != "RING")


def _with_properties(header: Header, file: h5py.File) -> Header:
    if PROPERTIES not in file:
        return header
    count = len(header.detectors)
    if hdf5.number(file, MARK) >= AUX_VERSION:
        group = hdf5.subgroup(file, PROPERTIES)
        table = {unquote(key): hdf5.table(group, key, kinds="biufSO") for key in group}
        columns, scalars = checked_properties(None, table, count)
    else:  # earlier versions let users keep anything under this name
        table = hdf5.small_members(file.get(PROPERTIES), ((), (count,)))
        columns, scalars = Columns.found_in(table, count), scalars_in(table)
    return replace(header, detector_properties=columns, properties={**header.properties, **scalars})


def _is_horizon(file: h5py.File) -> bool:
    """Whether azimuth and elevation are the file's pointing.

    If they are not, a roll is ignored, and so is an elevation that does not fit the signal.
    """
    return "elevation" in file and not any(
        name in file for name in ("pixels", "theta", "boresight")
    )


def _shared(file: h5py.File) -> tuple[str, ...]:
    return SHARED + HORIZON * _is_horizon(file)


def _place(file: h5py.File, options: ReadOptions) -> dict[str, Any]:
    stored = {name: hdf5.attribute(file, name) for name in _PLACE if name in file.attrs}
    return stored | {name: given for name in _PLACE if (given := getattr(options, name))}


def _check_layout(file: h5py.File) -> None:
    version = hdf5.number(file, MARK, above=0)
    if version not in range(1, VERSION + 1):
        raise InputError(
            f"it is in version {version:g} of mpmap's format, and this mpmap reads up to "
            f"{VERSION}; upgrade mpmap"
        )
    members = (*ROWS, *_shared(file), *SMALL, "detectors", "times", "noise")
    attributes = _ATTRIBUTES + _PLACE * _is_horizon(file)
    hdf5.refuse_misspelt(file, members)
    hdf5.refuse_misspelt(file.attrs, attributes)
    for name in attributes:
        if name in file and name not in file.attrs:
            raise InputError(f"'{name}' must be an attribute, not a dataset")
    for name in members:
        if name in file.attrs and name not in file:
            raise InputError(f"'{name}' must be a dataset, not an attribute")


def _datasets(file: h5py.File, options: ReadOptions) -> dict[str, Any]:
    """An Observation's arrays. Those with a time axis stay in the file."""
    arrays = {"signal": hdf5.dataset(file, options.signal_field or "signal")}
    for name in (*ROWS, *_shared(file)):
        if name != "signal" and name in file:
            arrays[name] = hdf5.dataset(file, name, sparse=name == "flags")
    beside = hdf5.member(file, "elevation") if "elevation" in file else None
    if getattr(beside, "shape", None) == arrays["signal"].shape[-1:]:
        arrays["elevation"] = hdf5.dataset(file, "elevation")
    if "roll" in arrays and not arrays["roll"].shape:
        arrays["roll"] = arrays["roll"][()]
    if "flags" in arrays:
        shared = len(arrays["flags"].shape) == 1
        mask = options.shared_flag_mask if shared else options.detector_flag_mask
        arrays["flags"] = _Masked(arrays["flags"], mask)
    if arrays["signal"].shape[:-1] in ((), (1,)):
        for name, axes in ROWS.items():
            if name in arrays and len(arrays[name].shape) == axes - 1:
                arrays[name] = _OneRow(arrays[name])
    return arrays | {name: hdf5.table(file, name) for name in SMALL if name in file}


def _aux_datasets(file: h5py.File, names: Sequence[str], shape: tuple[int, ...]) -> dict[str, Any]:
    """All of the group `aux`, and any other datasets that `names` asks for."""
    stored = _aux_paths(file, shape)
    for name in names:
        if name not in stored and name not in file:
            raise missing_field(name, [*stored, *hdf5.paths(file)])
        stored.setdefault(name, name)
    return {name: hdf5.dataset(file, path) for name, path in stored.items()}


def _aux_paths(file: h5py.File, shape: tuple[int, ...]) -> dict[str, str]:
    """Where each stream of the group `aux` lies, by name. `shape` is the signal's."""
    if AUX not in file:
        return {}
    if hdf5.number(file, MARK) >= AUX_VERSION:
        return {unquote(key): f"{AUX}/{key}" for key in hdf5.subgroup(file, AUX)}
    # Earlier versions let users keep anything under this name, so what is no stream is ignored.
    group = file.get(AUX)
    return {
        key: f"{AUX}/{key}"
        for key, found in (group.items() if isinstance(group, h5py.Group) else ())
        if getattr(found, "shape", None) in (shape, shape[1:])
        and found.dtype.kind in "biuf"
        and hdf5.is_stored(found)
        and key.isprintable()
    }


@dataclass(frozen=True)
class _Masked:
    """Flags that are read as booleans."""

    flags: h5py.Dataset
    mask: int | None
    dtype = np.dtype(bool)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.flags.shape

    def __getitem__(self, index: Any) -> Array:
        return flagged(self.flags[index], self.mask)


class _OneRow:
    """Adds a detector axis of length 1 to a dataset, without reading it as NumPy would."""

    def __init__(self, values: Any) -> None:
        self._values = values
        self.shape, self.dtype = (1, *values.shape), values.dtype

    def __getitem__(self, index: tuple[int, slice]) -> Array:
        return self._values[index[1]]
