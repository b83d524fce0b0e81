"""The observer's velocity about the barycentre of the solar system, which gives the dipole."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.pointing import orbit
from mpmap.tod.source import Header

# A velocity varies slowly, so only some samples of it are kept, and joined by straight lines.
_NODES = 4096  # these follow a whole orbit to 3e-7, however its time is compressed
_LONGEST_STEP = 60.0  # seconds, which follow even a low orbit about the Earth to 5 m/s
_FASTEST = 100.0  # km/s; the Earth has 30, and the Sun 370 against the CMB


@dataclass(frozen=True, eq=False)
class StoredVelocity:
    """A `Velocity` that the data hold for each sample. It is read when it is first needed."""

    header: Header
    opened: Callable[[], AbstractContextManager[Any]]
    """Gives (N, 3) in km/s, as an array or a dataset."""

    @property
    def problem(self) -> str | None:
        return self._table if isinstance(self._table, str) else None

    def at(self, times: Array) -> Array:
        assert not isinstance(self._table, str)
        return orbit.interpolated(times, *self._table)

    @cached_property
    def _table(self) -> tuple[Array, Array] | str:
        try:
            with self.opened() as values:
                return _nodes(self.header, values)
        except InputError as error:
            return str(error).removeprefix(f"{self.header.origin}: ")


@dataclass(frozen=True)
class EarthVelocity:
    """The `Velocity` of the Earth, or of its second Lagrange point, by the data's clock."""

    header: Header
    at_l2: bool = False

    @property
    def problem(self) -> str | None:
        if self.header.is_dated:
            return None
        return (
            f"it holds no velocity, and its times, near {self.header.start_time:g}, are not the "
            "Unix seconds that would give the Earth's"
        )

    def at(self, times: Array) -> Array:
        assert self.header.frame is not None
        return orbit.earth_velocity(times, self.header.frame, self.at_l2)


def _nodes(header: Header, values: Any) -> tuple[Array, Array]:
    """Times, and the velocity at each. Both ends of each stretch between jumps are among them."""
    if (shape := getattr(values, "shape", None)) != (header.samples, 3):
        raise InputError(
            f"velocity has shape {shape}, but the signal calls for {header.samples, 3}"
        )
    step = max(int(min(header.samples / _NODES, _LONGEST_STEP * header.sample_rate)), 1)
    ends = np.unique([(first, first + length - 1) for first, length, _ in header.runs if length])
    ends = ends.astype(np.int64)
    samples = np.concatenate([np.arange(0, header.samples, step), ends])
    table = np.concatenate([doubles(values[::step]), doubles(values[ends])])
    known = np.isfinite(table).all(axis=1)
    if not table[known].any():
        raise InputError("velocity is zero or not finite throughout")
    if (speed := np.linalg.norm(table[known], axis=1).max()) > _FASTEST:
        raise InputError(
            f"velocity reaches {speed:.4g}; it must be in km/s, and without the Sun's own motion"
        )
    times, order = np.unique(header.times(samples[known]), return_index=True)
    return times, table[known][order]
