"""A simulation written to a folder, in parallel. No byte depends on the number of ranks."""

import os
import re
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpmap._core.arrays import Array, joined
from mpmap.errors import InputError
from mpmap.io.atomic import atomic, reason
from mpmap.io.maps.write import Column, MapFile, write_healpix
from mpmap.io.readers.native.writer import write_observation
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.launch import wrap
from mpmap.parallel.progress import Progress
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.healpix.numbering import nested_to_ring
from mpmap.pointing.representations import Boresight, QuaternionPointing
from mpmap.sim.config import SimulationConfig, to_toml
from mpmap.sim.simulation import Simulation
from mpmap.tod.observation import Observation

FILE_DETECTORS = 64
FILE_SAMPLES = 2**24  # over all of a file's detectors, unless one pair has more

_BAND = 2**22  # RING pixels of the sky that are made at a time
_BLOCK = 2**16  # samples projected at a time
_OUR_FILES = re.compile(r"(sabre|fence|satellite)-\d{5}-\d{5}\.h5")


@dataclass(frozen=True)
class Written:
    """What all ranks wrote."""

    files: int
    samples: int
    """The number of samples, over all detectors and observations."""
    pixels: int
    """The number of pixels in sky.fits."""


def write_simulation(
    config: SimulationConfig,
    folder: str | os.PathLike[str],
    comm: Any = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Written:
    """Write simulation.toml, the data in tod/ and, last, sky.fits. Collective.

    `comm` is an mpi4py communicator, or None for this process alone. `overwrite` replaces an
    earlier simulation and leaves other files alone. A rank holds one file's data at a time.
    """
    ranks = wrap(comm)
    with ranks.guard():
        return _write_all(config, Path(folder), ranks, overwrite, progress or Progress(ranks))


def _write_all(
    config: SimulationConfig, folder: Path, comm: Communicator, overwrite: bool, progress: Progress
) -> Written:
    with comm.together():
        simulation = Simulation(config)
    width = min(max(FILE_SAMPLES // simulation.samples // 2 * 2, 2), FILE_DETECTORS)
    detectors = range(len(simulation.detectors))
    parts = [detectors[first : first + width] for first in detectors[::width]]
    files = simulation.count * len(parts)
    comm.on_first(lambda: _prepare(folder, config, _size(simulation, files), overwrite))
    # Consecutive files share their pointing and their band of the sky.
    mine = range(files * comm.rank // comm.size, files * (comm.rank + 1) // comm.size)
    seen = np.empty(0, np.int64)
    with progress.stage("simulating"), comm.together():
        for done, number in enumerate(mine, 1):
            index, part = divmod(number, len(parts))
            seen = np.union1d(seen, _write_file(simulation, index, parts[part], folder / "tod"))
            progress.update(done / len(mine))
    for band in config.bands.names:
        _write_sky(simulation, seen, folder / f"sky_{band}.fits", comm, band)
    pixels = _write_sky(simulation, seen, folder / "sky.fits", comm)
    return Written(files, simulation.count * len(detectors) * simulation.samples, pixels)


def _size(simulation: Simulation, files: int) -> int:
    """An upper estimate of the bytes in tod/. Every file repeats the telescope's pointing."""
    streams = simulation.count * len(simulation.detectors)
    # Bytes a sample: 32 for the boresight, 8 for each of two angles, and 24 for any velocity.
    shared = 48 if simulation.config.dipole.kind == "none" else 72
    return simulation.samples * (9 * streams + shared * files)


def _prepare(folder: Path, config: SimulationConfig, size: int, overwrite: bool) -> None:
    """Check the folder, remove an earlier simulation from it, and write the settings."""
    settings, tod = folder / "simulation.toml", folder / "tod"
    try:
        skies = [folder / "sky.fits", *(folder / f"sky_{band}.fits" for band in config.bands.names)]
        for path in skies if config.sky.file else ():
            if path.exists() and path.samefile(config.sky.file or ""):
                raise InputError(
                    f"the input sky {path} would be overwritten; choose another folder"
                )
        present = [*tod.iterdir()] if tod.exists() else []
        present += [path for path in (*skies, settings) if path.exists()]
        if present and not overwrite:
            raise InputError(f"{present[-1]} exists already; use --overwrite or another folder")
        # Files left from a larger simulation would be mapped together with the new ones.
        stale = [path for path in present if path in skies or _OUR_FILES.fullmatch(path.name)]
        tod.mkdir(parents=True, exist_ok=True)
        free = shutil.disk_usage(tod).free + sum(path.lstat().st_size for path in stale)
        if size > free:
            raise InputError(
                f"the data would take {size / 1e9:.3g} GB, and {tod} has {free / 1e9:.3g} GB free"
            )
        for path in stale:
            path.unlink()
    except OSError as error:
        raise InputError(f"{folder}: cannot hold the simulation: {reason(error)}") from None
    with atomic(settings) as temporary:
        temporary.write_text(to_toml(_anchored(config)), encoding="utf-8", errors="replace")


def _anchored(config: SimulationConfig) -> SimulationConfig:
    """The settings with absolute paths, so that they can be used from any folder."""
    file, spectra = (p and os.path.abspath(p) for p in (config.sky.file, config.sky.spectra))
    return replace(config, sky=replace(config.sky, file=file, spectra=spectra))


def _write_file(simulation: Simulation, index: int, rows: range, tod: Path) -> Array:
    """Write some detectors of an observation, and return the pixels that they cross."""
    observation = simulation.observation(index, rows)
    write_observation(tod / f"{observation.name}-{rows[0]:05d}.h5", observation)
    return _crossed(observation, Healpix(simulation.nside))


def _crossed(observation: Observation, grid: Healpix) -> Array:
    """The ascending NESTED pixels of all samples, flagged or not."""
    found = []
    for start in range(0, len(observation.boresight), _BLOCK):
        boresight = Boresight(observation.boresight[start : start + _BLOCK], None, None)
        runs = []
        for offset in observation.focal_plane:
            pixels, _ = QuaternionPointing(boresight, offset).project(grid)
            runs.append(pixels[np.diff(pixels, prepend=-1) != 0])
        found.append(np.unique(joined(runs, np.int64)))
    return np.unique(joined(found, np.int64))


def _write_sky(
    simulation: Simulation, seen: Array, path: Path, comm: Communicator, band: str | None = None
) -> int:
    """Write the sky on the pixels that any rank has `seen`, and return their number. Collective."""
    # Rounding in the synthesis depends on which rings are made together. So the sky is cut into
    # fixed zones, and one rank makes the whole of each.
    owners = nested_to_ring(simulation.nside, seen) // _BAND % comm.size
    parcels = comm.post((rank, seen[owners == rank]) for rank in np.unique(owners).tolist())
    pixels = np.unique(joined(parcels, np.int64))
    zones = nested_to_ring(simulation.nside, pixels) // _BAND
    maps = np.empty((3, len(pixels)))
    with comm.together():
        for zone in np.unique(zones):
            maps[:, zones == zone] = simulation.sky(pixels[zones == zone], band=band)
    columns = [Column(f"{name}_STOKES", "K", row) for name, row in zip("IQU", maps, strict=True)]
    layout = MapFile(simulation.nside, nest=True, partial=True, frame=simulation.coord)
    write_healpix(path, pixels, columns, layout, {"SEED": simulation.config.seed}, comm)
    return round(comm.total(len(pixels)))
