"""What a result must keep beside its maps, so that it can be added to others."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mpmap._core.arrays import Array

INVERTIBLE = 1e-6
"""The least rcond at which a pixel's sums are recovered from its covariance, to ten digits."""


@dataclass(frozen=True, eq=False)
class Remainder:
    """What a coadd needs of a result, and cannot recover from its maps.

    A solved pixel's sums M = P'WP and P'Wd follow from its map and covariance, so only those of the
    other pixels are kept. Whatever the result's ordering and convention, `pixels` have the grid's
    own numbers and U has the COSMO sign.
    """

    method: str
    rcond: float
    """The threshold at which pixels were cut."""
    means: Array | None = None
    """The mean subtracted from each Stokes parameter; None if the data do not determine it."""
    pixels: Array = field(default_factory=lambda: np.empty(0, np.int64))
    """(n), in any order: the pixels that were cut, or are nearly singular."""
    sums: Array = field(default_factory=lambda: np.empty((0, 0)))
    """(n, columns): the upper triangle of M, and then P'Wd with the `means` still in it."""
    origin: int = 0
    """A checksum of the observations' names and times, to tell equal maps of other data apart."""
    members: tuple[str, ...] = ()
    """Of a coadd: the digests of the maps that it holds."""

    def joined(self, shares: Sequence["Remainder"]) -> "Remainder":
        """With the pixels of all these `shares` in place of its own."""
        held = [share for share in shares if len(share.pixels)]
        if not held:
            return replace(self, pixels=self.pixels[:0], sums=self.sums[:0])
        pixels = np.concatenate([share.pixels for share in held])
        order = np.argsort(pixels)
        sums = np.concatenate([share.sums for share in held])
        return replace(self, pixels=pixels[order], sums=sums[order])
