"""Simulate time-ordered data: a scan, a sky, detector noise and an atmosphere.

Settings come from the preset, then the TOML file, then --set; the last wins. DIR receives the data
in tod/, the input sky on the observed pixels in sky.fits, and every setting in simulation.toml.
"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from mpmap.errors import InputError

if TYPE_CHECKING:
    from mpmap.parallel.communicator import Communicator
    from mpmap.sim.config import SimulationConfig


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--preset", metavar="NAME", help="the settings to start from (default: paper)")
    add("--config", metavar="FILE.toml", help="settings that replace the preset's")
    add(
        "--set",
        metavar="KEY=VALUE",
        nargs="+",
        action="extend",
        default=[],
        help="single settings, such as scan.passes=4 noise.periodic=true",
    )
    add("--out", metavar="DIR", help="the folder to write to")
    add("--overwrite", action="store_true", help="replace an earlier simulation in DIR")
    add("--list-presets", action="store_true", help="describe the presets, and stop")
    add("--print-settings", action="store_true", help="print every setting as TOML, and stop")


def run(arguments: argparse.Namespace, comm: Communicator) -> int:
    from mpmap.sim.config import to_toml
    from mpmap.sim.presets import PRESETS

    with comm.together():
        config = settings(arguments)
    if arguments.list_presets:
        text = "\n".join(f"{name:18}{preset.summary}" for name, preset in PRESETS.items())
    elif arguments.print_settings:
        text = to_toml(config).rstrip()
    else:
        text = _simulate(config, arguments, comm)
    if comm.rank == 0:
        print(text)
    return 0


def _simulate(config: SimulationConfig, arguments: argparse.Namespace, comm: Communicator) -> str:
    from mpmap.parallel.progress import Progress
    from mpmap.sim.writing import write_simulation

    progress = Progress(comm, show=True)
    written = write_simulation(config, arguments.out, comm, arguments.overwrite, progress)
    files = "1 file" if written.files == 1 else f"{written.files:,} files"
    return (
        f"Wrote {written.samples:,} samples in {files}, and the sky on {written.pixels:,} pixels, "
        f"to {arguments.out}"
    )


def settings(arguments: argparse.Namespace) -> SimulationConfig:
    from mpmap.io.text import read_toml
    from mpmap.sim.config import as_table, configure, merge

    table = {} if arguments.config is None else read_toml(arguments.config)
    for assignment in arguments.set:
        table = merge(table, as_table(assignment))
    config = configure(arguments.preset, table)
    if not (arguments.out or arguments.list_presets or arguments.print_settings):
        raise InputError("--out DIR is required, to say where the simulation goes")
    return config
