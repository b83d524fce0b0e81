"""Observations that TOAST 3 wrote with SaveHDF5, in its formats 1 and 2."""

import functools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import h5py

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.io import hdf5
from mpmap.io.readers.compressed import Compressed
from mpmap.io.readers.options import ReadOptions
from mpmap.io.readers.toast.content import WEATHER
from mpmap.io.readers.toast.focal_plane import FocalPlane, read_focal_plane
from mpmap.io.readers.toast.noise import StoredNoise, read_noise
from mpmap.io.readers.toast.source import ToastSource
from mpmap.tod.source import detector_names


def recognises(file: h5py.File) -> bool:
    return "toast_format_version" in file.attrs or "observation_detectors" in file.attrs


def source(file: h5py.File, path: str, options: ReadOptions) -> ToastSource:
    version = hdf5.number(file, "toast_format_version")
    if version not in (1, 2):
        remedy = "upgrade mpmap" if version > 2 else "load it and save it with a newer TOAST"
        raise InputError(f"it is in TOAST's format {version:g}, and mpmap reads 1 and 2; {remedy}")
    return ToastSource(_Stored(file), functools.partial(_reopened, path), path, options)


@contextmanager
def _reopened(path: str) -> Iterator["_Stored"]:
    with hdf5.opened(path) as file:
        yield _Stored(file)


class _Stored:
    """The `Content` of a file."""

    def __init__(self, file: h5py.File) -> None:
        self.weights_frame: str | None = None
        self._file, self.name = file, hdf5.text(file, "observation_name")
        listed = hdf5.json_attribute(file, "observation_detectors", list)
        self.detectors: Sequence[str] = detector_names(listed, len(listed))
        key = "observation_detector_flags"
        self.detector_flags = hdf5.json_attribute(file, key, dict) if key in file.attrs else {}

    def has(self, path: str) -> bool:
        return path in self._file

    def names(self, kind: str) -> list[str]:
        return list(self._file.get(kind, ()))

    def shared(self, name: str, shape: tuple[int | None, ...]) -> Any:
        return hdf5.dataset(self._file, f"shared/{name}", shape, sparse=name == "flags")

    def detdata(self, name: str, shape: tuple[int, ...]) -> Any:
        node = hdf5.member(self._file, path := f"detdata/{name}")
        if isinstance(node, h5py.Group):
            streams = Compressed(node, (shape[0], math.prod(shape[1:])))
            return streams if len(shape) == 2 else _Unflattened(streams, shape[2])
        del node  # or the dataset would keep this handle's chunk cache
        return hdf5.dataset(self._file, path, shape, sparse=name == "flags")

    def sample_shape(self, name: str) -> tuple[int, ...]:
        if isinstance(node := self._file[f"detdata/{name}"], h5py.Dataset):
            return tuple(node.shape[2:])
        return tuple(json.loads(hdf5.text(node, "detector_shape", "[]"))[1:])

    def unit(self, name: str) -> str:
        node = hdf5.member(self._file, f"detdata/{name}")
        if isinstance(node, h5py.Group) and "ranges" in node:
            node = hdf5.member(node, "compressed")
        return hdf5.text(node, "units", "")

    def intervals(self, name: str) -> Any:
        return hdf5.table(self._file, f"intervals/{name}", (2, None))

    def focal_plane(self, has_hwp: bool) -> FocalPlane:
        return read_focal_plane(self._file, self.detectors, has_hwp)

    def site(self) -> tuple[float, ...] | None:
        stored, names = self._file["instrument"].attrs, ("lon_deg", "lat_deg", "alt_m")
        found = tuple(stored[key] for name in names if (key := f"site_{name}") in stored)
        return found or None

    def noise(self, name: str) -> StoredNoise:
        return read_noise(hdf5.subgroup(self._file, f"metadata/{name}"))

    def numbers(self, name: str) -> Mapping[str, Any] | None:
        node = self._file.get(f"metadata/other/{name}")
        return dict(node.attrs) if isinstance(node, h5py.Group) else None

    def weather(self) -> Mapping[str, str]:
        # Simulated weather is stored only as its seed, so the file has none of these.
        stored = self._file["instrument"].attrs
        keys = {f"{prefix}weather_{name}": name for prefix in ("site_", "") for name in WEATHER}
        return {name: str(stored[key]) for key, name in keys.items() if key in stored}


@dataclass(frozen=True)
class _Unflattened:
    """Streams in which each sample has several values."""

    streams: Compressed
    values: int

    def __getitem__(self, index: tuple[int, slice]) -> Array:
        row, span = index
        flat = slice(span.start * self.values, span.stop * self.values)
        return self.streams[row, flat].reshape(-1, self.values)
