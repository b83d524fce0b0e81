"""A higher-order basis: Legendre polynomials or harmonics in each baseline, beside its constant."""

import functools
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.polynomial import legendre

from mpmap._core.arrays import Array
from mpmap.binning.products import Rows
from mpmap.errors import InputError
from mpmap.model.baselines import Offsets
from mpmap.model.block import Columns, Scope
from mpmap.tod.view import TOD


@dataclass(frozen=True)
class Basis:
    """The block of the functions up to this `order`, in each baseline of constant `offsets`."""

    offsets: Offsets
    kind: Literal["legendre", "fourier"]
    order: int

    @property
    def name(self) -> str:
        return "basis"

    @property
    def scope(self) -> Scope:
        return "stream"

    @property
    def width(self) -> int:
        """The number of functions in a baseline, besides the constant."""
        return self.order * (2 if self.kind == "fourier" else 1)

    def functions(self, length: int) -> Array:
        """(length, 1 + width) over one baseline, the constant first. Odd columns are antisymmetric.

        A short last baseline has the start of the same functions.
        """
        return _functions(self.kind, self.order, length)

    def columns(self, tod: TOD) -> Columns:
        if (length := self.offsets.length(tod.sample_rate, len(tod))) <= self.width:
            raise InputError(
                f"a baseline of {length} samples is too short for the {self.width + 1} functions "
                "of this basis; lengthen it, or lower the order"
            )
        baselines, count = self.offsets.columns(tod)
        values = self.functions(length)[np.arange(len(tod)) % length, 1:]
        rows = Rows(baselines.first * np.uint32(self.width), np.ascontiguousarray(values))
        return Columns(rows, count * self.width)


@functools.lru_cache(maxsize=4)
def _functions(kind: str, order: int, length: int) -> Array:
    x = (2 * np.arange(length) + 1) / length - 1
    if kind == "legendre":
        return legendre.legvander(x, order)
    phases = np.pi * np.outer(x, np.arange(1, order + 1))
    waves = np.stack([np.sin(phases), np.cos(phases)], axis=2).reshape(length, -1)
    return np.column_stack([np.ones(length), waves])
