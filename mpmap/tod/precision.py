"""How coarsely angles are rounded by the type in which they are stored."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

Kind = Literal["position", "quaternion", "polarisation", "hwp"]

_PROBE = 64  # samples at each end; an angle that is never wrapped is largest at one of them
_EARTH_ROTATION = 7.3e-5  # radians a second


class Rounding(NamedTuple):
    """An array that is stored in less than double precision."""

    name: str
    dtype: str
    kind: Kind
    step: float
    """In radians, between the angles that neighbouring values of its type stand for."""


def roundings(arrays: Mapping[str, tuple[Any, Kind]], radians: float = 1.0) -> tuple[Rounding, ...]:
    """The rounding of arrays in less than double precision, whose unit is so many `radians`."""
    found = []
    for name, (values, kind) in arrays.items():
        if _is_narrow(values) and 0 not in values.shape:
            # A quaternion's components are up to 1, and each turns it by twice its change.
            size, factor = (0.5, 2.0) if kind == "quaternion" else (_size(values), radians)
            step = factor * float(np.spacing(values.dtype.type(size)))
            found.append(Rounding(name, values.dtype.name, kind, step))
    return tuple(found)


def start_rounding(start_time: Any) -> tuple[Rounding, ...]:
    """The rounding of a start time in seconds, as the angle by which the Earth turns in it."""
    return roundings({"start_time": (np.ravel(start_time), "position")}, _EARTH_ROTATION)


def _is_narrow(values: Any) -> bool:
    dtype = getattr(values, "dtype", None)
    return dtype is not None and dtype.kind == "f" and dtype.itemsize < 8


def _size(values: Any) -> float:
    """The larger median of |values| at the two ends. Nothing else is read."""
    if not values.shape:
        return float(np.nan_to_num(abs(values[()])))
    first = (0,) * (len(values.shape) > 1)  # the first detector stands for all
    length = values.shape[len(first)]
    spans = slice(0, min(_PROBE, length)), slice(max(length - _PROBE, 0), length)
    ends = (np.abs(np.asarray(values[(*first, span)], np.float64)) for span in spans)
    medians = [np.median(np.where(np.isfinite(end), end, 0.0), axis=0) for end in ends]
    return float(np.max(medians))
