"""TOAST's focal plane: an astropy table, whose units lie in a YAML dataset beside it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.io import hdf5
from mpmap.tod.properties import Columns, with_labels
from mpmap.tod.units import RADIANS

_TABLE = "instrument/focalplane"
_META = _TABLE + ".__table_column_meta__"
_HERTZ = {"Hz": 1.0, "1 / s": 1.0, "mHz": 1e-3, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}


@dataclass(frozen=True)
class FocalPlane:
    """In the order of the observation's D detectors, with NaN for any that the table lacks."""

    offsets: Array
    """(D, 4) quaternions."""
    angles: Array
    """(D), in radians, to add to the polarisation angle."""
    efficiencies: Array
    sample_rate: float | None
    """In Hz."""
    columns: Columns
    """The table's other columns. Where it lacks a detector, their values mean nothing."""
    polarised: bool
    """Whether the angles are known. Behind an HWP they need the column gamma."""

    def entry(self, row: int) -> tuple[Array, float, float]:
        return self.offsets[row], float(self.angles[row]), float(self.efficiencies[row])

    def usable(self, row: int) -> bool:
        values = [*self.offsets[row], self.angles[row], self.efficiencies[row]]
        return all(map(math.isfinite, values)) and any(values[:4])


def read_focal_plane(file: h5py.File, detectors: Sequence[str], has_hwp: bool) -> FocalPlane:
    return from_table(hdf5.table(file, _TABLE, (None,), "V"), *_metadata(file), detectors, has_hwp)


def from_table(
    table: Array,
    units: Mapping[str, str | None],
    rate: float | None,
    detectors: Sequence[str],
    has_hwp: bool,
) -> FocalPlane:
    """From a structured array, the unit of each column, and the sample rate in Hz."""
    rows = {hdf5.as_text(name): row for row, name in enumerate(_column(table, "name"))}
    order = [rows.get(name, len(table)) for name in detectors]

    def numbers(name: str, shape: tuple[int, ...] = ()) -> Array:
        values = _column(table, name)
        if values.shape[1:] != shape or values.dtype.kind not in "biuf":
            raise InputError(
                f"column '{name}' of '{_TABLE}' has the wrong type, {table.dtype[name]}"
            )
        return np.concatenate([doubles(values), np.full((1, *shape), np.nan)])[order]

    angles = leakage = np.zeros(len(detectors))
    names = table.dtype.names or ()
    if has_hwp and "gamma" in names:
        angles = -2 * numbers("gamma") * _radians(units.get("gamma"))
    if "pol_leakage" in names:
        leakage = numbers("pol_leakage")
    columns = _properties(table, units, [rows.get(name, 0) for name in detectors])
    polarised = not has_hwp or "gamma" in names
    with np.errstate(divide="ignore", invalid="ignore"):
        efficiencies = (1 - leakage) / (1 + leakage)
    return FocalPlane(numbers("quat", (4,)), angles, efficiencies, rate, columns, polarised)


def _properties(table: Array, units: Mapping[str, str | None], order: Sequence[int]) -> Columns:
    rows = table[list(order)] if len(table) else np.zeros(len(order), table.dtype)
    columns = {name: rows[name] for name in table.dtype.names or () if name != "name"}
    centres, hertz = columns.get("bandcenter"), _HERTZ.get(str(units.get("bandcenter")))
    gigahertz = None
    if centres is not None and centres.dtype.kind in "iuf" and hertz:
        gigahertz = np.round(doubles(centres) * (hertz / 1e9), 6)
    labelled = with_labels(columns, ["band"], ["wafer", "wafer_slot"], gigahertz)
    return Columns.found_in(labelled, len(order))


def _column(table: Array, name: str) -> Array:
    if name not in (table.dtype.names or ()):
        raise InputError(f"'{_TABLE}' has no column '{name}'")
    return table[name]


def _radians(unit: str | None) -> float:
    if unit not in RADIANS:
        found = f"the unit '{unit}'" if unit else f"no unit in '{_META}'"
        raise InputError(f"the focal plane's gamma has {found}; it must be in rad or deg")
    return RADIANS[unit]


def _metadata(file: h5py.File) -> tuple[dict[str, str | None], float | None]:
    """The unit of each column, and the sample rate in Hz if it is there."""
    if _META not in file:
        return {}, None
    import yaml

    # A base loader builds only strings, lists and dicts, whatever the tags ask for.
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    lines = hdf5.texts(file, _META)
    try:
        document = yaml.load("\n".join(lines), loader)
        units = {column["name"]: column.get("unit") for column in document["datatype"]}
    except (yaml.YAMLError, LookupError, TypeError, AttributeError):
        raise InputError(f"'{_META}' is not the YAML that astropy writes") from None
    return units, _sample_rate(document.get("meta", {}))


def _sample_rate(meta: Any) -> float | None:
    """The rate in Hz, or None if it cannot be understood; the sample times then give it."""
    # An ordered mapping is a list of mappings.
    for entry in meta if isinstance(meta, list) else [meta]:
        try:
            quantity = entry["sample_rate"]
            rate = float(quantity["value"]) * _HERTZ[quantity["unit"]["unit"]]
        except (LookupError, TypeError, ValueError):
            continue
        return rate if 0 < rate < math.inf else None
    return None
