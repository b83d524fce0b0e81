"""What map-making returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.settings import build
from mpmap.errors import InputError, suggestion
from mpmap.options import OutputOptions
from mpmap.tod.selection import LeftOut

UNSEEN = -1.6375e30
_ARRAYS = ("maps", "binned", "covariance", "hits", "rcond")


class Writer(Protocol):
    """What a result keeps of its run, so that it can be written."""

    def write(self, result: "MapResult", output: OutputOptions) -> None: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class MapResult:
    """Maps of the components `stokes`, at ascending pixels in the ordering that was asked for.

    With `gather=False` the arrays hold only this rank's share of the pixels.

    Attributes
    ----------
    pixels, maps, binned, covariance
        The solved pixels (n), their values (len(stokes), n) with and without the noise removed,
        and the upper triangle of their white-noise covariance.
    observed, hits, rcond
        Every pixel that was hit, with its samples and its ratio of eigenvalues.
    converged, iterations, residuals
        The solver's history.
    warnings, left_out, invalid_samples
        What may be wrong, and what took no part.
    splits
        The results of any splits, by name.

    Examples
    --------
    >>> import mpmap
    >>> data = mpmap.Observation(
    ...     signal=[1.0, 3.0, 5.0], pixels=[2, 2, 7], sample_rate=1.0, noise=mpmap.OneOverF(1.0)
    ... )
    >>> result = mpmap.make_map([data], nside=1, method="bin")
    >>> result.pixels, result.maps, result.hits
    (array([2, 7]), array([[2., 5.]]), array([2, 1]))
    >>> result.full_sky(fill=0.0)
    array([[0., 0., 2., 0., 0., 0., 0., 5., 0., 0., 0., 0.]])
    """

    pixels: Array
    """(n): the pixels that were solved."""
    maps: Array
    """(len(stokes), n), in `unit`."""
    binned: Array | None
    """The same with no noise removed. Parts of a joint split and null maps have none."""
    covariance: Array
    """(6, 3 or 1, n): the upper triangle, row by row, of each pixel's white-noise covariance."""
    observed: Array
    """The pixels that were hit, including those that were then cut."""
    hits: Array
    """(len(observed)): unflagged samples."""
    rcond: Array
    """(len(observed)): smallest over largest eigenvalue."""
    nside: int
    nest: bool
    stokes: str
    coord: str | None
    polconv: str
    unit: str
    converged: bool = True
    residuals: tuple[float, ...] = ()
    """|b - A x| / |b| after each iteration."""
    invalid_samples: int = 0
    """Unflagged samples that were left out because they, or their pointing, were not finite."""
    left_out: tuple[LeftOut, ...] = ()
    splits: Mapping[str, "MapResult"] = field(default_factory=dict)
    """The parts of each split, as "halves-1", and its null map, as "halves-null"."""
    stages: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """Time, communication and memory of each stage, on the rank where each was largest."""
    warnings: tuple[str, ...] = ()
    writer: Writer | None = field(default=None, repr=False)
    """Not public."""

    @property
    def iterations(self) -> int:
        return len(self.residuals)

    def full_sky(self, name: str = "maps", fill: float = UNSEEN) -> Array:
        """One of the arrays on the whole sky, with pixels along its last axis, as healpy takes it.

        Parameters
        ----------
        name : "maps", "binned", "covariance", "hits" or "rcond"
        fill : float
            For pixels without a value, by default healpy's UNSEEN. Their hits are 0.
        """
        if name not in _ARRAYS or (values := getattr(self, name)) is None:
            raise InputError(f"this result has no array '{name}'; {suggestion(name, _ARRAYS)}")
        whole = np.full((*values.shape[:-1], 12 * self.nside**2), 0 if name == "hits" else fill)
        whole = whole.astype(values.dtype, copy=False)
        whole[..., self.observed if name in ("hits", "rcond") else self.pixels] = values
        return whole

    def write(
        self, folder: str | os.PathLike[str], *, partial: bool = False, overwrite: bool = False
    ) -> None:
        """Write what `mpmap map` writes, run.json included. Every rank that mapped must call it.

        Parameters
        ----------
        folder : path
            It is made if need be, and receives all the files or none.
        partial : bool
            Write only the observed pixels.
        overwrite : bool
            Replace earlier results.
        """
        if self.writer is None:
            raise InputError("only a whole result of make_map or MapMaker.solve can be written")
        given = {"out": folder, "partial": partial, "overwrite": overwrite}
        self.writer.write(self, build(OutputOptions, given))
