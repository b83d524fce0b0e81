"""Simulate a small scan under an atmosphere, map it with two noise priors, and draw the residuals.

DIR receives residuals.png, report.html, the data in simulation/, and the maps in detector/ and
correlated/.
"""

from __future__ import annotations

import argparse
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from mpmap.cli import map as map_command
from mpmap.cli import report
from mpmap.cli.parsing import parse_command

if TYPE_CHECKING:
    from mpmap.parallel.communicator import Communicator
    from mpmap.parallel.progress import Progress

_PRESET, _PICTURE, _SIMULATION = "demo-smooth", "residuals.png", "simulation"
_PRIORS = ("detector", "correlated")
_MAPS = {
    "Binned": "detector/binned.fits",
    "Per-detector prior": "detector/map.fits",
    "Correlated prior": "correlated/map.fits",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", default="demo", help="the folder (default: demo)")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier demo in DIR")


def run(arguments: argparse.Namespace, comm: Communicator) -> int:
    from mpmap.io.runs.folder import OutputFolder
    from mpmap.parallel.progress import Progress
    from mpmap.sim.config import configure
    from mpmap.sim.writing import write_simulation

    folder, overwrite = Path(arguments.out), arguments.overwrite
    if str(folder).startswith("-"):
        folder = folder.absolute()  # or mpmap map would take it for a flag
    OutputFolder(str(folder), (_PICTURE, report.NAME, *_PRIORS), comm).prepare(overwrite)
    progress, config = Progress(comm, show=True), configure(_PRESET, {})
    words = ["simulate", "--preset", _PRESET, "--out", str(folder / _SIMULATION)]
    progress.say(f"$ mpmap {shlex.join(words)}")
    write_simulation(config, folder / _SIMULATION, comm, overwrite, progress)
    for prior in _PRIORS:
        words = ["map", str(folder / _SIMULATION / "tod"), "--out", str(folder / prior)]
        words += ["--nside", str(config.sky.nside), "--prior", prior, "--noise", "estimate"]
        words += ["--split", "halves", "--partial", *["--overwrite"] * overwrite]
        if status := _map(words, progress, comm):
            return status
    comm.on_first(lambda: _show(folder))
    return 0


def _map(words: list[str], progress: Progress, comm: Communicator) -> int:
    progress.say(f"$ mpmap {shlex.join(words)}")
    # The demo cannot be resumed, so signals keep their usual effect.
    return map_command.execute(
        map_command.settings(parse_command(map_command, words)), lambda: False, comm
    )


def _show(folder: Path) -> None:
    from mpmap.analysis.drawing import save
    from mpmap.analysis.residual_plots import residual_picture, residuals_of
    from mpmap.io.maps.read import read_healpix

    maps = {title: read_healpix(folder / name) for title, name in _MAPS.items()}
    residuals = residuals_of(read_healpix(folder / _SIMULATION / "sky.fits"), maps)
    save(folder / _PICTURE, residual_picture(residuals, "Map minus input sky in I"))
    report.write_report(folder / "correlated", folder / report.NAME, overwrite=True)
    # The terminal of a batch job may be ASCII.
    heading = "Residual rms, " + residuals.unit.replace("\N{MICRO SIGN}", "u")
    print(f"\n{heading:20}{'I':>9}{'Q':>9}{'U':>9}")
    for title in maps:
        print(f"{title:20}" + "".join(f"{value:9.2f}" for value in residuals.rms(title)))
    _, alone, together = (residuals.rms(title)[0] for title in maps)
    print(f"In I, the correlated prior leaves {together / alone:.2f} of the other's residual.")
    print(f"See {folder / _PICTURE} and {folder / report.NAME}")
