"""Writing maps that are spread over the ranks to FITS files."""

import functools
import math
import os
import shutil
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.io.atomic import atomic
from mpmap.parallel.communicator import Communicator
from mpmap.pixels.fits import BLOCK, Cards, Layout
from mpmap.pixels.fits import Column as Column
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.protocol import Pixelisation

MAX_FULL_SKY_NSIDE = 8192


@dataclass(frozen=True)
class MapFile:
    """How a file is ordered and labelled. `frame` and `polconv` only label: no value is changed."""

    nside: int
    nest: bool = True
    partial: bool = False
    frame: str | None = None
    polconv: str = "COSMO"


def check_size(
    grid: Pixelisation, partial: bool, columns_total: int, folder: str | os.PathLike[str]
) -> None:
    """Refuse whole maps, `columns_total` in all, that are too large for `folder`.

    The folder need not exist yet. Not collective.
    """
    size = 8 * columns_total * math.prod(grid.shape)
    problem = f"the output at {grid} would take {size / 1e9:.3g} GB"
    advice = "choose a smaller geometry or larger pixels"
    if isinstance(grid, Healpix):
        if partial:
            return
        problem = problem.replace("the", "full-sky", 1)
        advice = "ask for partial output, which holds only the observed pixels"
        if grid.nside > MAX_FULL_SKY_NSIDE:
            raise InputError(f"{problem}, and the limit is nside {MAX_FULL_SKY_NSIDE}; {advice}")
    place = Path(folder).absolute()
    free = shutil.disk_usage(next(p for p in (place, *place.parents) if os.path.exists(p))).free
    if size > free:
        raise InputError(f"{problem}, and {folder} has {free / 1e9:.3g} GB free; {advice}")


def write_map(
    path: str | os.PathLike[str],
    grid: Pixelisation,
    pixels: Array,
    columns: Sequence[Column],
    layout: Layout,
    cards: Cards,
    comm: Communicator,
) -> None:
    """`grid.write`, to a file that appears whole or not at all. Collective."""
    save = functools.partial(_save, Path(path))
    grid.write(save, np.asarray(pixels, dtype=np.int64), columns, layout, cards, comm)


def write_healpix(
    path: str | os.PathLike[str],
    pixels: Array,
    columns: Sequence[Column],
    layout: MapFile,
    cards: Cards,
    comm: Communicator,
) -> None:
    """`write_map` for NESTED `pixels`. Collective."""
    order = Layout(layout.nest, layout.partial, layout.polconv)
    write_map(path, Healpix(layout.nside, layout.frame), pixels, columns, order, cards, comm)


def _save(path: Path, pieces: Iterable[bytes | memoryview]) -> None:
    with atomic(path) as temporary, open(temporary, "wb") as file:
        file.writelines(pieces)
        file.write(bytes(-file.tell() % BLOCK))
