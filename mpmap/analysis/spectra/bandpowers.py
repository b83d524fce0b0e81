"""Bins of multipoles, and spectra in them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError

NAMES = ("TT", "EE", "BB", "TE")
ODD_NAMES = ("TB", "EB")


@dataclass(frozen=True)
class Bins:
    """Bin b holds edges[b] <= l < edges[b + 1].

    `quantity` is what is taken as flat within a bin, and reported: C_l, or l (l + 1) C_l / 2 pi.
    """

    edges: tuple[int, ...]
    quantity: Literal["Dl", "Cl"] = "Dl"

    def __post_init__(self) -> None:
        edges = tuple(self.edges)
        if not all(float(edge).is_integer() for edge in edges):
            raise InputError("bin edges must be whole numbers")
        object.__setattr__(self, "edges", tuple(int(edge) for edge in edges))
        if len(edges) < 2 or edges[0] < 2 or any(a >= b for a, b in pairwise(edges)):
            raise InputError("bins need two or more edges that increase, from l = 2 or above")
        if self.quantity not in ("Dl", "Cl"):
            raise InputError(f"the quantity must be Dl or Cl, not {self.quantity!r}")

    @classmethod
    def linear(cls, width: int, lmax: int, quantity: Literal["Dl", "Cl"] = "Dl") -> "Bins":
        """Bins from l = 2 that end at multiples of `width`. The last stretches to `lmax`."""
        if width < 1:
            raise InputError(f"the width of a bin must be at least 1, not {width}")
        inner = range(max(width, 2) + 1, lmax + 2 - width, width)
        return cls((2, *inner, lmax + 1), quantity)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def lmax(self) -> int:
        return self.edges[-1] - 1

    @property
    def centres(self) -> Array:
        return np.array([(first + end - 1) / 2 for first, end in pairwise(self.edges)])

    def averaging(self) -> Array:
        """(bins, lmax + 1): turns C_l into the mean of the quantity in each bin."""
        ell, edges = np.arange(self.lmax + 1), np.array(self.edges)[:, None]
        inside = (edges[:-1] <= ell) & (ell < edges[1:])
        return inside * self._scale(ell) / np.diff(edges, axis=0)

    def shapes(self, lmax: int) -> Array:
        """(lmax + 1, bins): the C_l of each unit bandpower.

        The outer bins stretch to l = 2 and to `lmax`, since a window lets in power from there too.
        """
        ell = np.arange(2, lmax + 1)
        shapes = np.zeros((lmax + 1, len(self)))
        shapes[ell, np.searchsorted(self.edges[1:-1], ell, side="right")] = 1 / self._scale(ell)
        return shapes

    def _scale(self, ell: Array) -> Array:
        return ell * (ell + 1) / math.tau if self.quantity == "Dl" else np.ones(len(ell))


@dataclass(frozen=True, eq=False)
class Spectra:
    """Bandpowers, in the square of the map's unit. Subtract one from another to remove a bias."""

    bins: Bins
    values: Array
    """(4, bins): TT, EE, BB and TE."""
    setup: str = ""
    """A digest of the estimator's windows, beam and kind. Empty where it is not known."""
    unit: str = ""
    """The unit of the maps. Empty where it is not known."""
    odd: Array | None = None
    """(2, bins): TB and EB, if the estimator was asked for them."""

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each of the `rows`."""
        return NAMES if self.odd is None else NAMES + ODD_NAMES

    @property
    def rows(self) -> Array:
        """`values`, followed by any TB and EB."""
        return self.values if self.odd is None else np.vstack([self.values, self.odd])

    def with_rows(self, rows: Array) -> "Spectra":
        return replace(self, values=rows[:4], odd=rows[4:] if len(rows) > 4 else None)

    @property
    def tt(self) -> Array:
        return self.values[0]

    @property
    def ee(self) -> Array:
        return self.values[1]

    @property
    def bb(self) -> Array:
        return self.values[2]

    @property
    def te(self) -> Array:
        return self.values[3]

    @property
    def tb(self) -> Array:
        return self._odd()[0]

    @property
    def eb(self) -> Array:
        return self._odd()[1]

    def _odd(self) -> Array:
        if self.odd is None:
            raise InputError("these spectra have no TB or EB; give the estimator odd=True")
        return self.odd

    def __sub__(self, other: "Spectra") -> "Spectra":
        _check_alike(self, other)
        return self.with_rows(self.rows - other.rows)


def mean_spectra(spectra: Iterable[Spectra]) -> Spectra:
    """The mean over realisations; for maps of noise alone, the noise bias."""
    items = list(spectra)
    if not items:
        raise InputError("there are no spectra to average")
    for item in items[1:]:
        _check_alike(items[0], item)
    return items[0].with_rows(np.mean([item.rows for item in items], axis=0))


def _check_alike(left: Spectra, right: Spectra) -> None:
    if left.bins != right.bins:
        raise InputError("the spectra have different bins, or one is C_l and the other D_l")
    if left.names != right.names:
        raise InputError("one of the spectra has TB and EB, and the other has not")
    if left.setup and right.setup and left.setup != right.setup:
        raise InputError("the spectra were made with different windows, beams or estimators")
    if left.unit and right.unit and left.unit != right.unit:
        raise InputError(f"the spectra are of maps in {left.unit} and in {right.unit}")
