"""Between a rank's share of NESTED pixels, as mapping leaves them, and what callers get."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array, joined
from mpmap.io.runs.gains_file import in_order
from mpmap.parallel.communicator import Communicator
from mpmap.result import MapResult


def gathered(share: MapResult, nest: bool, comm: Communicator) -> MapResult:
    """The result of all ranks of `comm` on each of them, in the ordering asked for. Collective."""

    def collect(pixels: Array, columns: Sequence[Array]) -> list[Array]:
        numbers = joined(parts := comm.allgather(pixels), np.int64)
        if nest != share.nest and len(numbers):
            numbers = (share.grid.from_rows if nest else share.grid.to_rows)(numbers)
        if comm.size == 1 and (np.diff(numbers) > 0).all():
            return [numbers, *map(np.array, columns)]
        order = np.argsort(numbers, kind="stable" if nest == share.nest else None)  # runs merge
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        mine = places[sum(map(len, parts[: comm.rank])) :][: len(pixels)]
        whole = [numbers[order]]
        # Each rank fills its own places and leaves zeros, so that a sum needs no further copy.
        for column in map(np.asarray, columns):
            kind = comm.combine(column.dtype, np.promote_types)
            whole.append(np.zeros((*column.shape[:-1], len(order)), kind))
            for row, values in zip(np.atleast_2d(whole[-1]), np.atleast_2d(column), strict=True):
                row[mine] = values
            comm.sum(whole[-1])
        return whole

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
        remainder=share.remainder and share.remainder.joined(comm.allgather(share.remainder)),
        left_out=tuple(item for items in comm.allgather(share.left_out) for item in items),
        gains=in_order([row for rows in comm.allgather(share.gains) for row in rows]),
        splits={name: gathered(part, nest, comm) for name, part in share.splits.items()},
        bands={name: gathered(band, nest, comm) for name, band in share.bands.items()},
    )


def reordered(share: MapResult, nest: bool) -> MapResult:
    """This rank's pixels alone, as plain arrays in the ordering asked for."""
    is_deferred = not all(isinstance(s.maps, np.ndarray) for s in (share, *share.bands.values()))
    return gathered(share, nest, Communicator()) if nest != share.nest or is_deferred else share


def emptied(result: MapResult) -> MapResult:
    """The share of a rank that owns no pixel."""
    arrays = {k: v[..., :0] for k, v in vars(result).items() if isinstance(v, np.ndarray)}
    result = replace(result, remainder=result.remainder and result.remainder.joined([]))
    splits = {name: emptied(part) for name, part in result.splits.items()}
    bands = {name: emptied(band) for name, band in result.bands.items()}
    return replace(result, **arrays, splits=splits, bands=bands, gains=())  # type: ignore[arg-type]
