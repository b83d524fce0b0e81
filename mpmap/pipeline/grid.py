"""Choosing the map's pixelisation where it is not HEALPix: copied, or fitted around the data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.io.maps.read import read_geometry
from mpmap.options import MAX_NSIDE
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.targets import ephemeris_files
from mpmap.pixels.car.geometry import from_cards, whole_sky
from mpmap.pixels.car.grid import Car
from mpmap.pixels.healpix.grid import Healpix
from mpmap.tod.dataset import Dataset
from mpmap.tod.streams import Stream, read_blocks


def on_grid(
    make: Callable[[MapOptions], Dataset], options: MapOptions, comm: Communicator
) -> Dataset:
    """The data set that `make` gives, with the grid and in the frame of the map. Collective."""
    copied = None if options.geometry is None else comm.on_first(lambda: _copied(options))
    with comm.together():
        ephemeris_files(options)
    dataset = make(options)
    if options.centre is not None:  # coordinates about a target are no named frame
        grid = Healpix(options.nside) if options.nside else copied and replace(copied, frame=None)
        dataset, copied = replace(dataset, frame=None, pixelisation=grid), None
    if options.car is not None:
        sky = whole_sky(options.car, dataset.frame)
        return replace(dataset, pixelisation=_around(sky, dataset.streams, comm))
    if copied is None:
        return dataset
    frame = options.coord or copied.frame or dataset.frame
    if dataset.frame not in (None, frame):
        dataset = make(replace(options, coord=frame))  # type: ignore[arg-type]
    return replace(dataset, frame=frame, pixelisation=replace(copied, frame=frame))


def nside_like(options: MapOptions) -> int:
    """The map's nside, or the lowest whose pixels are no larger than its own. Not collective."""
    if options.nside is not None:
        return options.nside
    step = options.car / 60 if options.car else abs(_copied(options).cdelt[1])
    order = math.ceil(math.log2(Healpix(1).resolution / math.radians(step)))
    return min(1 << max(order, 0), MAX_NSIDE)


def _copied(options: MapOptions) -> Car:
    if isinstance(options.geometry, str):
        return read_geometry(options.geometry)
    try:
        return from_cards(options.geometry)
    except InputError as error:
        raise InputError(f"option 'geometry': {error}") from None


def _around(sky: Car, streams: Sequence[Stream], comm: Communicator) -> Car:
    """The smallest part of `sky` that holds every unflagged sample, with a pixel to spare."""
    columns, rows = np.zeros(sky.width, np.int32), np.zeros(sky.height, np.int32)
    with comm.together():
        for block in read_blocks(streams):
            pixels, weights = block.samples.pointing.project(sky)
            pixels = pixels[~block.flags & (pixels >= 0) & ~np.isnan(weights[:, 0])]
            x, y = sky.places_of(pixels[np.diff(pixels, prepend=-1) != 0])
            columns[x] = rows[y] = 1
    x, y = (np.flatnonzero(comm.sum(seen)) for seen in (columns, rows))
    if not len(x):
        raise InputError("nothing is left to map: every sample is flagged or not finite")
    bottom, top = max(int(y[0]) - 1, 0), min(int(y[-1]) + 2, sky.height)
    left, width = shortest_arc(x, sky.width)
    left, width = (left - 1, width + 2) if width + 2 < sky.width else (0, sky.width)
    return sky.cut(left, bottom, width, top - bottom)


def shortest_arc(columns: Array, period: int) -> tuple[int, int]:
    """The first column and the width of the narrowest span of longitude that holds `columns`."""
    gaps = np.diff(columns, prepend=columns[-1] - period)
    return int(columns[gaps.argmax()]), period - int(gaps.max()) + 1
