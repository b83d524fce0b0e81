"""AxisManagers in HDF5 files, read without sotodlib."""

import functools
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import h5py
import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError, suggestion
from mpmap.io import hdf5
from mpmap.io.readers.compressed import Compressed
from mpmap.io.readers.options import ReadOptions
from mpmap.io.readers.sotodlib.fields import Ranges
from mpmap.io.readers.sotodlib.source import SotodlibSource
from mpmap.tod.source import Source

_MARK, _DEEPEST = "_axisman", 3


def recognises(file: h5py.File) -> bool:
    return any(True for _ in _observations(file, _DEEPEST))


def sources(file: h5py.File, path: str, options: ReadOptions) -> list[Source]:
    """A source for each AxisManager of time-ordered data, or for the one that `group` names."""
    groups = [hdf5.label(group) for group in _observations(file, _DEEPEST)]
    if options.group is not None:
        if (wanted := options.group.strip("/")) not in groups:
            hint = suggestion(wanted, [group or "/" for group in groups])
            raise InputError(f"it has no observation in the group '{options.group}'; {hint}")
        groups = [wanted]
    found: list[Source] = []
    holders: dict[tuple[str, float, str], str] = {}
    for group in groups:
        within = f":{group}" if group else ""
        reopen = functools.partial(_reopened, path, group)
        names = path + within, os.path.realpath(path) + within
        found.append(SotodlibSource(_Stored(file[group or "/"]), reopen, path, names, options))
        header = found[-1].header
        for name in header.detectors:
            first = holders.setdefault((header.name, header.start_time, name), group)
            if first != group:
                raise InputError(
                    f"'{first}' and '{group}' both hold detector {name} of observation "
                    f"{header.name}; choose one with the option 'group'"
                )
    return found


def _observations(group: h5py.Group, depth: int) -> Iterator[h5py.Group]:
    if _MARK in group.attrs and "timestamps" in group:
        yield group
    elif depth:
        for name in group:
            if isinstance(member := group.get(name), h5py.Group):
                yield from _observations(member, depth - 1)


@contextmanager
def _reopened(path: str, group: str) -> Iterator["_Stored"]:
    with hdf5.opened(path) as file:
        yield _Stored(hdf5.subgroup(file, group or "/"))


class _Stored:
    """The `Manager` of a group."""

    def __init__(self, group: h5py.Group) -> None:
        self._group = group
        described = hdf5.json_attribute(group, _MARK, dict)
        if (version := described.get("version")) != 0:
            raise InputError(f"its AxisManager has version {version}, not 0; upgrade mpmap")
        axes = {e["name"]: e["args"] for e in described["schema"] if e["encoding"] == "axis"}
        if "dets" not in axes:
            raise InputError(f"the AxisManager '{hdf5.label(group) or '/'}' has no axis 'dets'")
        self.detectors: Sequence[str] = list(axes["dets"][1])

    def field(self, path: str) -> Any:
        if path not in self._group:
            return self._listed("_scalars", path)
        if isinstance(self._group[path], h5py.Dataset):
            if self._group[path].dtype.kind in "SO":
                return np.array(hdf5.texts(self._group, path))
            return hdf5.dataset(self._group, path)
        node = self._group[path]
        if _MARK in node.attrs:
            return None
        if "intervals" in node:
            return _ranges(node)
        if "stream_starts" not in node:
            raise InputError(f"'{hdf5.label(node)}' must be an array, and is a group")
        starts = hdf5.dataset(node, "stream_starts", (None,))
        shape = len(starts), int(hdf5.number(starts, "stream_size"))
        streams = Compressed(node, shape)
        # Times and angles are stored as a single stream, and are small beside the signal.
        return streams if self._axes(path) != ["samps"] else streams[0, slice(0, shape[1])]

    def unit(self, path: str) -> str:
        return str(self._listed("_units", path) or "")

    def paths(self) -> list[str]:
        return hdf5.paths(self._group)

    def table(self, path: str) -> Mapping[str, Any]:
        node, scalars = self._group.get(path), {}
        if node is not None and "_scalars" in node.attrs:
            with suppress(InputError):  # no map depends on these
                scalars = hdf5.json_attribute(node, "_scalars", dict)
        return scalars | hdf5.small_members(node, ((), (len(self.detectors),)))

    def _axes(self, path: str) -> list[str]:
        parent, _, name = path.rpartition("/")
        schema = hdf5.json_attribute(self._group[parent or "."], _MARK, dict)["schema"]
        return next((entry.get("axes") for entry in schema if entry["name"] == name), [])

    def _listed(self, attribute: str, path: str) -> Any:
        parent, _, name = path.rpartition("/")
        node = self._group.get(parent or ".")
        if node is None or attribute not in node.attrs:
            return None
        return hdf5.json_attribute(node, attribute, dict).get(name)


def _ranges(group: h5py.Group) -> Ranges:
    shape, ends, edges = (
        hdf5.table(group, n, (None,), "biu") for n in ("shape", "ends", "intervals")
    )
    counts: Array = np.diff(ends, prepend=0)
    if (
        (counts < 0).any()
        or (counts % 2).any()
        or counts.sum() != len(edges)
        or len(ends) != shape[:-1].prod()
    ):
        raise InputError(f"'{hdf5.label(group)}' is damaged: its ends do not fit its intervals")
    return Ranges(tuple(shape.tolist()), np.split(edges, ends[:-1]))
