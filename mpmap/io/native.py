"""mpmap's own format: the fields of an Observation as HDF5 datasets and attributes."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np
import numpy.typing as npt

from mpmap.arrays import Array, doubles
from mpmap.data.array_source import ArraySource
from mpmap.data.noise_models import per_detector
from mpmap.data.observation import Observation
from mpmap.data.source import Header, Samples
from mpmap.data.units import to_standard
from mpmap.errors import InputError
from mpmap.io import hdf5, noise_group
from mpmap.io.flags import flagged
from mpmap.io.options import ReadOptions, chosen_field
from mpmap.io.times import RATE_TOLERANCE, check_precision, find_jumps, measured_rate

MARK = "mpmap_observation"
VERSION = 1

# Arrays with a row for each detector, and their number of axes.
_ROWS = {"signal": 2, "pixels": 2, "theta": 2, "phi": 2, "psi": 2, "flags": 2, "weights": 3}
_SHARED = ("boresight", "hwp_angle", "azimuth")
_SMALL = ("focal_plane", "efficiency")
_ATTRIBUTES = ("sample_rate", "name", "start_time", "unit", "coord", "nside", "ordering")
_BLOCK = 2**20


def recognises(file: h5py.File) -> bool:
    return MARK in file.attrs


class NativeSource:
    def __init__(self, file: h5py.File, path: str, options: ReadOptions) -> None:
        self._path, self._options = path, options
        _check_layout(file)
        header = self._arrays(file).header
        header = replace(header, format="mpmap", frame=options.frame(header.frame))
        if field := chosen_field(options.noise_field, "noise", "noise" in file):
            rows = noise_group.read_rows(hdf5.subgroup(file, field), len(header.detectors))
            scale = to_standard(hdf5.text(file, "unit", ""))[0]
            header = replace(header, noise=tuple(row.scaled(scale) for row in rows))
        self.header = _with_times(header, file)

    def read(self, rows: Sequence[int], spans: Sequence[tuple[int, int]]) -> Iterator[Samples]:
        with hdf5.opened(self._path) as file:
            yield from self._arrays(file).read(rows, spans)

    def _arrays(self, file: h5py.File) -> ArraySource:
        observation = Observation(
            **_datasets(file, self._options),
            sample_rate=hdf5.number(file, "sample_rate", above=0),
            detectors=hdf5.texts(file, "detectors") if "detectors" in file else None,
            name=hdf5.text(file, "name", self._path),
            start_time=hdf5.number(file, "start_time") if "start_time" in file.attrs else 0.0,
            unit=hdf5.text(file, "unit", ""),
            coord=hdf5.text(file, "coord", "").strip() or self._options.input_coord,
        )
        if observation.pixels is None:
            return ArraySource(observation, self._path)
        ordering = hdf5.text(file, "ordering").strip().upper()
        if ordering not in ("NESTED", "NEST", "RING"):
            raise InputError(f"attribute 'ordering' must be NESTED or RING, not '{ordering}'")
        nside = _checked_nside(hdf5.number(file, "nside"))
        return ArraySource(observation, self._path, nside, ordering != "RING")


def _check_layout(file: h5py.File) -> None:
    version = hdf5.number(file, MARK, above=0)
    if version != VERSION:
        raise InputError(
            f"it is in version {version:g} of mpmap's format, and this mpmap reads version "
            f"{VERSION}; upgrade mpmap"
        )
    members = (*_ROWS, *_SHARED, *_SMALL, "detectors", "times", "noise")
    hdf5.refuse_misspelt(file, members)
    hdf5.refuse_misspelt(file.attrs, _ATTRIBUTES)
    for name in _ATTRIBUTES:
        if name in file and name not in file.attrs:
            raise InputError(f"'{name}' must be an attribute, not a dataset")
    for name in members:
        if name in file.attrs and name not in file:
            raise InputError(f"'{name}' must be a dataset, not an attribute")


def _checked_nside(nside: float) -> int:
    if nside not in [2**order for order in range(30)]:
        raise InputError(f"nside must be a power of 2, not {nside!r}")
    return int(nside)


def _datasets(file: h5py.File, options: ReadOptions) -> dict[str, Any]:
    """An Observation's arrays. Those with a time axis stay in the file."""
    arrays = {"signal": hdf5.dataset(file, options.signal_field or "signal")}
    for name in (*_ROWS, *_SHARED):
        if name != "signal" and name in file:
            arrays[name] = hdf5.dataset(file, name, sparse=name == "flags")
    if "flags" in arrays:
        shared = len(arrays["flags"].shape) == 1
        mask = options.shared_flag_mask if shared else options.detector_flag_mask
        arrays["flags"] = _Masked(arrays["flags"], mask)
    if arrays["signal"].shape[:-1] in ((), (1,)):
        for name, axes in _ROWS.items():
            if name in arrays and len(arrays[name].shape) == axes - 1:
                arrays[name] = _OneRow(arrays[name])
    return arrays | {name: hdf5.table(file, name) for name in _SMALL if name in file}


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
    """The only detector's dataset with a detector axis, which numpy could add only by reading."""

    def __init__(self, values: Any) -> None:
        self._values = values
        self.shape, self.dtype = (1, *values.shape), values.dtype

    def __getitem__(self, index: tuple[int, slice]) -> Array:
        return self._values[index[1]]


def _with_times(header: Header, file: h5py.File) -> Header:
    if "times" not in file:
        return header
    times, rate = hdf5.dataset(file, "times", (header.samples,)), header.sample_rate
    check_precision(times, rate)
    measured = measured_rate(times)
    if measured and abs(measured / rate - 1) > 10 * RATE_TOLERANCE:
        raise InputError(
            f"'times' advances at {measured:g} Hz, but sample_rate is {rate:g} Hz; "
            "times must be in seconds"
        )
    start = float(times[0]) if header.samples else header.start_time
    return replace(header, start_time=start, jumps=find_jumps(times, rate))


def write_observation(
    path: str | os.PathLike[str],
    observation: Observation,
    *,
    nside: int | None = None,
    nest: bool = True,
    overwrite: bool = False,
    times: npt.ArrayLike | None = None,
) -> None:
    """Write one observation, whole or not at all. Not collective.

    `nside` and `nest` describe its `pixels`. `times` (N), in seconds, is needed only where the
    samples jump in time, and replaces the observation's `start_time`.
    """
    name = os.fspath(path)
    source = ArraySource(observation, name, nside, nest)
    if not overwrite and os.path.lexists(name):
        raise InputError(f"{name}: exists already, and overwrite is not set")
    with hdf5.created(name) as file:
        try:
            _write(file, observation, source, nest)
            if times is not None:
                file["times"] = doubles(times)
                _with_times(source.header, file)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None


def _write(file: h5py.File, observation: Observation, source: ArraySource, nest: bool) -> None:
    header = source.header
    attributes = {
        MARK: VERSION,
        "sample_rate": header.sample_rate,
        "start_time": header.start_time,
        "name": None if observation.name is None else header.name,
        "unit": str(observation.unit or ""),
        "coord": header.frame,
    }
    if header.nside is not None:
        attributes |= {
            "nside": _checked_nside(header.nside),
            "ordering": "NESTED" if nest else "RING",
        }
    file.attrs.update({key: value for key, value in attributes.items() if value is not None})
    file.create_dataset("detectors", data=list(header.detectors), dtype=h5py.string_dtype())
    for name, array in source.arrays.items():
        _copy(file, name, array)
    if observation.noise is not None:
        rows = per_detector(observation.noise, len(header.detectors))
        noise_group.write_rows(file.create_group("noise"), rows)


def _copy(file: h5py.File, name: str, array: Any) -> None:
    """Write in blocks, since the array may be a broadcast view or lie in another file."""
    if name in _SMALL:
        file[name] = doubles(array)
        return
    # Plain bytes are read several times faster than HDF5's enumerated booleans.
    dtype = np.dtype(np.uint8) if array.dtype == bool else array.dtype
    target = file.create_dataset(name, array.shape, dtype)
    by_row = len(array.shape) == _ROWS.get(name)
    for row in np.ndindex(array.shape[:1] if by_row else ()):
        for start in range(0, array.shape[len(row)], _BLOCK):
            index = (*row, slice(start, start + _BLOCK))
            target[index] = np.asarray(array[index], dtype)
