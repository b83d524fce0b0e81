"""What map-making returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mpmap._core.arrays import Array, joined
from mpmap.parallel.communicator import Communicator
from mpmap.pixels.healpix.numbering import nested_to_ring
from mpmap.tod.selection import LeftOut


@dataclass(frozen=True, kw_only=True, eq=False)
class MapResult:
    """Maps of the components `stokes`, at ascending pixels in the ordering that was asked for."""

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

    @property
    def iterations(self) -> int:
        return len(self.residuals)


def gathered(share: MapResult, nest: bool, comm: Communicator) -> MapResult:
    """The whole result on every rank, from each rank's share of NESTED pixels. Collective."""

    def collect(pixels: Array, columns: Sequence[Array]) -> list[Array]:
        numbers = joined(comm.allgather(pixels), np.int64)
        numbers = numbers if nest else nested_to_ring(share.nside, numbers)
        whole = [numbers, *(np.concatenate(comm.allgather(c), axis=-1) for c in columns)]
        if (np.diff(numbers) > 0).all():
            return whole
        order = np.argsort(numbers)
        return [array.take(order, axis=-1) for array in whole]

    binned = [] if share.binned is None else [share.binned]
    pixels, maps, covariance, *binned = collect(
        share.pixels, [share.maps, share.covariance, *binned]
    )
    observed, hits, rcond = collect(share.observed, [share.hits, share.rcond])
    return replace(
        share,
        pixels=pixels,
        maps=maps,
        binned=binned[0] if binned else None,
        covariance=covariance,
        observed=observed,
        hits=hits,
        rcond=rcond,
        nest=nest,
        left_out=tuple(item for items in comm.allgather(share.left_out) for item in items),
        splits={name: gathered(part, nest, comm) for name, part in share.splits.items()},
    )
