"""A toast.Observation in memory."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units

from mpmap._core.arrays import Array
from mpmap.errors import InputError, suggestion
from mpmap.io.hdf5 import has_shape
from mpmap.io.readers.options import ReadOptions
from mpmap.io.readers.toast.content import WEATHER
from mpmap.io.readers.toast.focal_plane import FocalPlane, from_table
from mpmap.io.readers.toast.noise import StoredNoise

Row = Callable[[str, slice], Array]
"""Gives the values of a detector, by its name, over a span of samples."""


class InMemoryObservation:
    """The `Content` of this rank's part of an observation. Making it is collective over that.

    `detectors` are some of the local ones. `keys` has the observation's own names for paths such as
    "shared/flags", with None for a field that is to be ignored.
    """

    def __init__(
        self,
        observation: Any,
        options: ReadOptions,
        detectors: Sequence[str] | None = None,
        keys: Mapping[str, str | None] | None = None,
    ) -> None:
        self.weights_frame: str | None = None
        self._observation, self._keys = observation, keys or {}
        self.name = str(observation.name or observation.uid)
        self.detectors: Sequence[str] = list(
            observation.local_detectors if detectors is None else detectors
        )
        self.detector_flags: Mapping[str, int] = (
            observation.local_detector_flags if detectors is None else {}
        )
        self._shared_noise = _shared_spectra(observation, options.noise_field or "noise_model")

    def has(self, path: str) -> bool:
        kind, name = path.partition("/")[0], self._key(path)
        if kind == "metadata":
            return name in self._observation
        fields = getattr(self._observation, kind)
        if name not in fields:
            return False
        # A pipeline that takes one detector at a time leaves the weights of the last.
        return path != "detdata/weights" or {*self.detectors} <= {*fields[name].detectors}

    def names(self, kind: str) -> list[str]:
        return list(filter(None, getattr(self._observation, kind).keys()))

    def shared(self, name: str, shape: tuple[int | None, ...]) -> Any:
        values = self._member("shared", name).data
        if not has_shape(values.shape, shape):
            raise InputError(f"'shared/{name}' has shape {values.shape}, but should have {shape}")
        return values

    def detdata(self, name: str, shape: tuple[int, ...]) -> Any:
        field = self._member("detdata", name)
        if lacking := sorted({*self.detectors} - {*field.detectors}):
            raise InputError(f"'detdata/{name}' lacks detector {lacking[0]}")
        if (found := (field.detector_shape[0], *self.sample_shape(name))) != shape[1:]:
            raise InputError(f"'detdata/{name}' has shape {found} a detector, not {shape[1:]}")
        return ByNumber(lambda detector, span: field[detector][span], self.detectors)

    def sample_shape(self, name: str) -> tuple[int, ...]:
        return tuple(self._member("detdata", name).detector_shape[1:])

    def unit(self, name: str) -> str:
        return str(self._member("detdata", name).units.to_string())

    def intervals(self, name: str) -> Any:
        spans = [(one.start, one.stop) for one in self._member("intervals", name)]
        return np.array(spans).reshape(-1, 2).T

    def focal_plane(self, has_hwp: bool) -> FocalPlane:
        plane = self._observation.telescope.focalplane
        table = plane.detector_data
        named = {name: str(getattr(table[name], "unit", None) or "") for name in table.colnames}
        rate = None if plane.sample_rate is None else float(plane.sample_rate.to_value("Hz"))
        return from_table(np.asarray(table.as_array()), named, rate, self.detectors, has_hwp)

    def site(self) -> tuple[float, ...] | None:
        if (place := getattr(self._observation.telescope.site, "earthloc", None)) is None:
            return None
        return float(place.lon.deg), float(place.lat.deg), float(place.height.to_value("m"))

    def noise(self, name: str) -> StoredNoise:
        if not hasattr(model := self._observation.get(name), "mixing_matrix"):
            raise InputError("it is missing, or is no toast.noise.Noise")
        names = sorted({*self.detectors} & {*model.detectors})
        weights = {d: float(model.detector_weight(d).to_value(units.K**-2)) for d in names}
        stored = StoredNoise(weights, "1 / K2", psd_unit="K2 s")
        if hasattr(model, "fknee"):
            return replace(stored, laws={d: _law(model, d) for d in names})
        mixing, tables = self._shared_noise
        own = {key: _table(model, key) for key in names if key in model.keys}
        return replace(stored, mixing=mixing, tables=tables | own)

    def numbers(self, name: str) -> Mapping[str, Any] | None:
        return found if isinstance(found := self._observation.get(name), Mapping) else None

    def weather(self) -> Mapping[str, str]:
        weather, found = getattr(self._observation.telescope.site, "weather", None), {}
        for name in WEATHER:
            with suppress(AttributeError, NotImplementedError):  # how TOAST says "not known"
                found[name] = str(getattr(weather, name))
        return found

    def _key(self, path: str) -> str | None:
        return self._keys.get(path, path.partition("/")[2])

    def _member(self, kind: str, name: str) -> Any:
        fields, key = getattr(self._observation, kind), self._key(f"{kind}/{name}")
        if key not in fields:
            hint = suggestion(str(key), filter(None, fields.keys()))
            raise InputError(f"'{kind}/{key}' is missing; {hint}")
        return fields[key]


@dataclass(frozen=True)
class ByNumber:
    """A `Row` that is indexed like an array (D, N), whose rows are the detectors `names`."""

    row: Row
    names: Sequence[str]

    def __getitem__(self, index: tuple[int, slice]) -> Array:
        return self.row(self.names[index[0]], index[1])


def _shared_spectra(
    observation: Any, name: str
) -> tuple[list[Any], dict[str, tuple[Array, Array]]]:
    """The whole mixing matrix, and the spectra that are not just their own detector's. Collective.

    A rank's model may cover only its own detectors, and all must agree on the modes.
    """
    model = observation.get(name)
    matrix = {} if hasattr(model, "fknee") else getattr(model, "mixing_matrix", {})
    entries = {(d, key): float(c) for d, row in matrix.items() for key, c in row.items() if c}
    tables = {key: _table(model, key) for key in {key for d, key in entries if key != d}}
    column = observation.comm_col
    for others, theirs in column.allgather((entries, tables)) if column else ():
        entries, tables = entries | others, tables | theirs
    return [(*pair, coupling) for pair, coupling in entries.items()], tables


def _table(model: Any, key: str) -> tuple[Array, Array]:
    return model.freq(key).to_value("Hz"), model.psd(key).to_value("K2 s")


def _law(model: Any, name: str) -> tuple[float, ...]:
    rate, knee, low = (
        float(of(name).to_value(units.Hz)) for of in (model.rate, model.fknee, model.fmin)
    )
    return rate, knee, float(model.alpha(name)), low
