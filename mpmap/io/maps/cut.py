"""cut.h5: the sums in the pixels that a run has cut, and the means that it took from its maps."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mpmap._core.names import split_stem
from mpmap._core.remainder import Remainder
from mpmap.errors import InputError
from mpmap.io import hdf5
from mpmap.parallel.communicator import Communicator
from mpmap.result import MapResult

NAME, VERSION = "cut.h5", 1
_WHOLE = "map"  # the group of the whole map; a split's has its name


def write_cut(folder: Path, share: MapResult, comm: Communicator) -> None:
    """Of the map and its splits. There is no file if it would hold nothing. Collective."""
    tables = {}
    for name, result in {_WHOLE: share, **share.splits}.items():
        if (own := result.remainder) is not None and own.means is not None:
            whole = comm.collect(own, lambda one, other: one.joined([one, other]))
            if len(whole.pixels) or own.means.any():
                tables[name] = whole

    def write() -> None:
        with hdf5.created(folder / NAME) as file:
            file.attrs.update(format="mpmap cut pixels", version=VERSION)
            for name, one in tables.items():
                group = file.create_group(split_stem(name))
                group["means"], group["sums"] = one.means, one.sums
                group["pixels"] = _listed(one.pixels, share)

    comm.on_first(lambda: write() if tables else None)


def read_cut(folder: Path, split: str | None, result: MapResult) -> Remainder:
    """The remainder of a `result` that was read from `folder`, with what the file adds to it."""
    assert result.remainder is not None
    if not (folder / NAME).exists():
        return result.remainder
    with hdf5.opened(folder / NAME) as file:
        if (version := hdf5.number(file, "version")) != VERSION:
            raise InputError(f"its version is {version:g}; this mpmap reads {VERSION}")
        if (name := split_stem(split or _WHOLE)) not in file:
            return result.remainder
        group, n = hdf5.subgroup(file, name), len(result.stokes)
        pixels = hdf5.dataset(group, "pixels", (None,), "biu")[()].astype(np.int64)
        shape = (len(pixels), n * (n + 3) // 2 if len(pixels) else None)
        sums, means = hdf5.dataset(group, "sums", shape)[()], hdf5.table(group, "means", (n,))
        if not (np.isfinite(sums).all() and np.isfinite(means).all()):
            raise InputError("its sums are not all finite")
        if not np.isin(pixels, _listed(result.observed, result)).all():
            raise InputError("it has pixels without hits, so it is not of these maps")
    pixels = pixels if result.nside else result.grid.from_rows(pixels)
    return replace(result.remainder, means=means, pixels=pixels, sums=sums)


def _listed(pixels: np.ndarray, like: MapResult) -> np.ndarray:
    """NESTED numbers, or places in the flattened image."""
    return pixels if like.nside else like.grid.to_rows(pixels)
