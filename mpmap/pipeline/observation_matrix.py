"""The observation matrix of a run: whether it exists and fits, making it, and adding several."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from mpmap.errors import InputError
from mpmap.estimators.filterbin import FilterBin
from mpmap.estimators.obsmat.build import MatrixBuilder
from mpmap.io.runs.matrix_file import MATRIX, StoredMatrix, read_matrix, write_matrix
from mpmap.pipeline import memory
from mpmap.pipeline.limits import USABLE_SHARE
from mpmap.pipeline.mapper import Mapper
from mpmap.pipeline.matrix_options import AddMatrixOptions

_BYTES_A_VALUE = 12  # in the finished matrix: a double and its column
_BYTES_A_BLOCK = 36  # of indices, while the blocks are unfolded
_BYTES_A_ROW = 28  # for each row of a whole grid, while the rows' starts are counted
_BYTES_TO_ADD = 5  # for each byte of the files: reordering a part copies it, and so does the sum
_LONGEST_SIDE = 2**31 - 1  # so that a column's number takes 4 bytes
_ADVICE = "lower the resolution, map a smaller patch, or run fewer ranks on each machine"


def observation_matrix(mapper: Mapper, folder: Path | None = None) -> StoredMatrix:
    """The whole matrix, on every rank. It must fit on the disk of any `folder`. Collective."""
    options, context, grid = mapper.options, mapper.context, mapper.sky.grid
    options.check_matrix()
    comm, k = context.comm, len(mapper.sky.stokes)
    rows = k * grid.count if folder else 0
    if rows > _LONGEST_SIDE:
        raise InputError(
            f"a file cannot hold the observation matrix at {grid}; lower the resolution"
        )
    room = USABLE_SHARE * comm.combine(memory.machine_memory(), min) / memory.neighbours(comm)

    def require(needed: float) -> None:
        if needed > room:
            raise InputError(
                f"the observation matrix of {len(builder.pixels):,} pixels needs at least "
                f"{needed / 1e9:.3g} GB on a rank that has {room / 1e9:.3g} GB; {_ADVICE}"
            )

    with context.progress.stage("matrix", whole=True):
        builder = MatrixBuilder(cast(FilterBin, mapper.estimator), options.nested, options.polconv)
        besides = _BYTES_A_ROW * rows + 8 * builder.shared_values
        require(len(builder.pixels) ** 2 / 8 + besides)
        values = k * k * (blocks := builder.mark())
        require(values * (8 + _BYTES_A_VALUE) + blocks * _BYTES_A_BLOCK + besides)
        size = f"the observation matrix takes {values * _BYTES_A_VALUE / 1e9:.3g} GB"
        if folder is not None:
            free = comm.on_first(lambda: shutil.disk_usage(folder).free)
            if values * _BYTES_A_VALUE > free:
                raise InputError(f"{folder}: {size}, and the disk has {free / 1e9:.3g} GB free")
        context.progress.say(size)
        weighted = builder.compute()
    sky = {
        "frame": grid.frame,
        "grid": f"nside {options.nside}" if options.nside else repr(grid),
        "ordering": "NESTED" if options.nested else "RING",
        "stokes": mapper.sky.stokes,
        "polconv": options.polconv,
        "unit": mapper.dataset.unit,
    }
    return StoredMatrix(weighted, builder.solved, grid.count, options.rcond, sky, builder.streams)


def add_and_write(options: AddMatrixOptions) -> StoredMatrix:
    """The sum of the matrices, which is also written if `options` name a file. Not collective."""
    out = None if options.out is None else Path(options.out)
    if out is not None and (out.is_dir() or not out.parent.is_dir()):
        raise InputError(
            f"option 'out' must name a file in an existing folder, not '{options.out}'"
        )
    if out is not None and out.exists() and not options.overwrite:
        raise InputError(f"{out} exists; set overwrite to replace it")
    total = _added(options.inputs, options.rcond)
    if out is not None:
        write_matrix(out, total)
    return total


def _added(parts: Sequence[str], rcond: float | None) -> StoredMatrix:
    """The matrix of all the data of these files or folders. `rcond` is by default their least."""
    paths = [Path(part, MATRIX) if os.path.isdir(part) else Path(part) for part in parts]
    if not paths:
        raise InputError("no observation matrix is given; name their files or folders")
    for path in paths:
        if not path.is_file():
            raise InputError(f"{path}: there is no such file; mpmap map --save-matrix writes it")
    total = _read(paths[0], 0)
    for path in paths[1:]:
        part = _read(path, total.weighted.response.data.nbytes)
        for name, value in total.sky.items():
            if part.sky.get(name) != value:
                raise InputError(
                    f"{path}: its {name} is {part.sky.get(name)}, but that of {paths[0]} is {value}"
                )
        if repeated := np.isin(part.streams, total.streams).sum():
            raise InputError(f"{path}: {repeated:,} of its streams are also in an earlier part")
        total = replace(
            total,
            weighted=total.weighted + part.weighted,
            rcond=min(total.rcond, part.rcond),
            streams=np.union1d(total.streams, part.streams),
        )
    rcond = total.rcond if rcond is None else rcond
    return replace(total, solved=total.weighted.solved(rcond), rcond=rcond)


def _read(path: Path, held: int) -> StoredMatrix:
    needed, room = _BYTES_TO_ADD * (path.stat().st_size + held / 2), memory.machine_memory()
    if needed > USABLE_SHARE * room:
        raise InputError(
            f"{path}: adding it needs about {needed / 1e9:.3g} GB, and this machine has "
            f"{room / 1e9:.3g} GB"
        )
    return read_matrix(path)
