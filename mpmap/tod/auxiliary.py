"""Auxiliary time streams, such as a thermometer's, which travel beside the signal by name."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError, suggestion


@dataclass(frozen=True)
class AuxFields:
    """The auxiliary fields of one source. They stay in their file or array until they are read."""

    shared: Mapping[str, Any]
    """(N), the same for all detectors."""
    per_detector: Mapping[str, Any]
    """(D, N), or anything else that takes [row, span]."""

    @classmethod
    def checked(cls, fields: Mapping[str, Any], shape: tuple[int, ...]) -> "AuxFields":
        """From arrays or datasets of shape (N) or (D, N), where the signal's `shape` is (D, N)."""
        for name, values in fields.items():
            if not hasattr(values, "dtype") or values.dtype.kind not in "biuf":
                raise InputError(f"aux field '{name}' must be an array of real numbers")
            if values.shape not in (shape, shape[1:]):
                raise InputError(
                    f"aux field '{name}' has shape {values.shape}, but the signal calls for "
                    f"{shape[1:]} or {shape}"
                )
        return cls(
            {name: values for name, values in fields.items() if len(values.shape) == 1},
            {name: values for name, values in fields.items() if len(values.shape) == 2},
        )

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.shared, *self.per_detector)

    def over(self, span: slice) -> Callable[[int], dict[str, Array]]:
        """A function from a detector's row to its `Samples.aux`. Shared fields are read once."""
        shared = {name: np.asarray(values[span]) for name, values in self.shared.items()}
        own = self.per_detector.items()
        return lambda row: shared | {name: np.asarray(values[row, span]) for name, values in own}


def missing_field(name: str, known: Iterable[str]) -> InputError:
    """The error for a name in the option `aux` that is not among the `known` fields."""
    return InputError(f"aux field '{name}' is missing; {suggestion(name, known)}")
