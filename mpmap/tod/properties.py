"""Properties of detectors, such as their band, and of observations, such as the weather.

A value is text or a number. One that is not known is stored as "" or NaN, and looked up as None.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.tod.source import Header
from mpmap.tod.streams import Stream

Value = str | float
BUILT_IN = ("detector", "observation")
"""Every stream has these properties: the names of its detector and of its observation."""
_LABELS = ("band", "wafer")  # always text, and always listed for each detector
_ELEVATION_PROBES = 16  # samples, spread evenly, whose mean stands for that of an observation
# Centres of pass bands that are closer than this share are measurements of one band.
_BAND_SPACING = 0.05
_NOMINAL_GHZ = 0.5  # a band's nominal centre is a multiple of this


def property_of(stream: Stream, name: str) -> Value | None:
    """The value for the stream's detector, or else for its observation; None if neither has one."""
    return property_at(stream.source.header, stream.row, name)


def property_at(header: Header, row: int, name: str) -> Value | None:
    """`property_of` the detector in a `row` of a source."""
    if name in BUILT_IN:
        return header.detectors[row] if name == "detector" else header.name
    column = header.detector_properties.get(name)
    value = header.properties.get(name) if column is None else column[row]
    return value if is_known(value) else None


def property_names(header: Header) -> list[str]:
    """The names of all properties of a source's detectors and observation."""
    return [*BUILT_IN, *header.detector_properties, *header.properties]


def is_known(value: Value | None) -> bool:
    return bool(value) if value is None or isinstance(value, str) else math.isfinite(value)


def spelt(value: Value) -> str:
    """A value as text, with no decimal point in a whole number."""
    return value if isinstance(value, str) else f"{value:.15g}"


class Columns(Mapping[str, tuple[Value, ...]]):
    """`Header.detector_properties`, from arrays (D) of text or numbers.

    A focal plane has tens of columns and a run uses few, so each is converted when first asked for.
    """

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self._arrays, self._converted = arrays, dict[str, tuple[Value, ...]]()

    @classmethod
    def found_in(cls, table: Mapping[str, Any], count: int) -> "Columns":
        """Those entries of a file's `table` that have a value for each of `count` detectors."""
        arrays = {name: _array(values) for name, values in table.items() if name not in BUILT_IN}
        return cls({n: a for n, a in arrays.items() if a is not None and a.shape == (count,)})

    def rows(self, rows: Sequence[int]) -> "Columns":
        return Columns({name: array[list(rows)] for name, array in self._arrays.items()})

    def __getitem__(self, name: str) -> tuple[Value, ...]:
        if name not in self._converted:
            self._converted[name] = tuple(_value(name, v) for v in self._arrays[name].tolist())
        return self._converted[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)


def scalars_in(table: Mapping[str, Any]) -> dict[str, Value]:
    """`Header.properties`: those entries of a file's `table` that are one known value."""
    arrays = {name: _array(value) for name, value in table.items() if name not in BUILT_IN}
    values = {n: _value(n, a.item()) for n, a in arrays.items() if a is not None and not a.shape}
    return {name: value for name, value in values.items() if is_known(value)}


def checked_properties(bands: Any, given: Any, count: int) -> tuple[Columns, dict[str, Value]]:
    """The properties of `count` detectors and of their observation, from an Observation's."""
    table = {} if given is None else given
    if not isinstance(table, Mapping):
        raise InputError(f"properties must be a dictionary by name, not {type(given).__name__}")
    if bands is not None and "band" in table:
        raise InputError("give bands or the property 'band', not both")
    arrays = {}
    for name, values in {**table, **({} if bands is None else {"band": bands})}.items():
        if not (isinstance(name, str) and name and name.isprintable()) or name in BUILT_IN:
            raise InputError(
                "a property's name must be printable text, other than 'detector' and "
                f"'observation', not {name!r}"
            )
        title = "bands" if values is bands is not None else f"property '{name}'"
        if (array := _array(values)) is None or "\0" in "".join(map(str, array.flat)):
            raise InputError(f"{title} must hold text or real numbers")
        if array.shape not in ((), (count,)):
            raise InputError(
                f"{title} has shape {array.shape}; give one value, or one for each of the {count} "
                "detectors"
            )
        arrays[name] = np.broadcast_to(array, count) if name in _LABELS else array
    return Columns.found_in(arrays, count), scalars_in(arrays)


def of_pairs(header: Header, pairs: Sequence[tuple[int, int]]) -> Columns:
    """The properties of detector pairs: the mean of two numbers, or a text that both share."""
    rows, arrays = np.array(pairs, int).reshape(-1, 2).T, {}
    for name, column in header.detector_properties.items():
        first, second = np.array(column)[rows]
        is_text = first.dtype.kind == "U"
        arrays[name] = np.where(first == second, first, "") if is_text else first / 2 + second / 2
    return Columns(arrays)


def with_labels(
    table: Mapping[str, Any], bands: Sequence[str], wafers: Sequence[str], gigahertz: Any = None
) -> dict[str, Any]:
    """A file's `table`, with "band" and "wafer" from the first of these columns that has values.

    Failing that, bands are named after their centres in `gigahertz`.
    """
    labelled = {name: values for name, values in table.items() if name not in _LABELS}
    for label, choices in zip(_LABELS, (bands, wafers), strict=True):
        for array in (_array(table.get(name)) for name in choices):
            if array is not None and any(is_known(_value(label, v)) for v in array.flat):
                labelled.setdefault(label, array)
    if "band" not in labelled and (names := _named_by_centre(_array(gigahertz))):
        labelled["band"] = names
    return labelled


def mean_elevation(radians: Callable[[slice], Any] | None, samples: int) -> dict[str, Value]:
    """The property "elevation" in degrees, from a function that reads it, if there is one."""
    if radians is None or not samples:
        return {}
    step = max(samples // _ELEVATION_PROBES, 1)
    probes = doubles(radians(slice(step // 2, samples, step)))
    probes = probes[np.abs(probes) <= math.pi]
    return {"elevation": round(math.degrees(probes.mean()), 6)} if len(probes) else {}


def _named_by_centre(centres: Array | None) -> list[str]:
    """Names such as "f090", unless the centres are each detector's own measured ones."""
    if centres is None or centres.ndim != 1 or centres.dtype.kind != "f":
        return []
    distinct = np.unique(centres[np.isfinite(centres) & (centres > 0)])
    if (distinct % _NOMINAL_GHZ).any() or (np.diff(distinct) < _BAND_SPACING * distinct[1:]).any():
        return []
    names = {centre: f"f{centre:03g}" for centre in distinct.tolist()}
    return [names.get(centre, "") for centre in centres.tolist()] if names else []


def _array(values: Any) -> Array | None:
    """Text or doubles of any shape, with None as an unknown value; None if they are neither."""
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        return None
    if array.dtype.kind == "O":
        items = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in array.flat]
        if not all(v is None or np.isscalar(v) for v in items) or all(v is None for v in items):
            return None
        blank = "" if any(isinstance(v, str) for v in items) else math.nan
        array = np.array([blank if v is None else v for v in items]).reshape(array.shape)
    if array.dtype.kind in "biuf":
        return array.astype(float)
    return array if array.dtype.kind in "SU" else None


def _value(name: str, value: Any) -> Value:
    if isinstance(value, bytes | str):
        return (value.decode(errors="replace") if isinstance(value, bytes) else value).strip()
    if name in _LABELS:
        return spelt(value) if math.isfinite(value) else ""
    return float(value)
