"""Reading the maps of the option `fit_maps`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpmap._core.fit_options import NamedMap, named_maps
from mpmap.errors import InputError
from mpmap.io.maps.read import read_map
from mpmap.parallel.communicator import Communicator
from mpmap.pixels.healpix.table import UNSEEN
from mpmap.pixels.layers import plane_of
from mpmap.pointing.sky_map import SkyMap, gridded
from mpmap.tod.dataset import Dataset
from mpmap.tod.units import common_unit, to_standard


def read_fit_maps(
    given: Sequence[Any], nest: bool, dataset: Dataset, comm: Communicator
) -> dict[str, SkyMap]:
    """The maps of I by name, in the data's unit. Collective."""
    found = {}
    for one in named_maps(given):
        found[one.name] = sky = comm.on_first(lambda one=one: _read(one, nest, dataset))  # type: ignore[misc]
        with comm.together():
            for header in (stream.source.header for stream in dataset.streams):
                if sky.grid.frame != dataset.frame and not header.rotatable:
                    raise InputError(
                        f"{header.origin}: its pointing cannot be rotated to the frame of "
                        f"fit_maps '{one.name}', {sky.grid.frame}"
                    )
                if header.nside is not None and getattr(sky.grid, "nside", np.inf) > header.nside:
                    raise InputError(
                        f"{header.origin}: its pixel numbers at nside {header.nside} cannot be "
                        f"looked up in fit_maps '{one.name}', which is at {sky.grid}"
                    )
    return found


def _read(one: NamedMap, nest: bool, dataset: Dataset) -> SkyMap:
    label = f"fit_maps '{one.name}'"
    if isinstance(one.source, str):
        file = read_map(one.source, columns=1)
        scale, unit = to_standard(file.unit)
        if unit and dataset.unit:
            common_unit({dataset.unit: "the data", unit: one.source})
        grid, pixels, values = file.grid, file.pixels, scale * file.maps[0]
    else:
        grid, pixels, values = gridded(one.source, nest, plane_of(dataset.grid), label)
    kept = np.flatnonzero(np.isfinite(values) & (np.abs(values) < -UNSEEN / 2) & (values != 0))
    if not len(kept):
        raise InputError(f"{label} holds no value other than 0")
    kept = kept[np.argsort(pixels[kept], kind="stable")]
    grid = replace(grid, frame=grid.frame or dataset.frame)
    return SkyMap(grid, pixels[kept], values[kept].astype(np.float64))
