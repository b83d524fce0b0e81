"""Map many realisations of signal and noise, on the pointing of files or of a simulation.

DIR receives signal/, noise/ and total/, with one partial-sky map for each realisation. Run the
command again to make those that are missing. Exit status: 0 done, 2 bad input, 3 not converged, 75
stopped by a signal.
"""

from __future__ import annotations

import argparse
from dataclasses import MISSING, dataclass
from typing import TYPE_CHECKING, Any, Literal

from mpmap._core.settings import setting
from mpmap.cli.data_options import DataOptions, add_data_arguments
from mpmap.cli.flags import add_settings, read_settings, reword
from mpmap.cli.stopping import StopRequest
from mpmap.errors import InputError
from mpmap.io.readers.options import ReadOptions
from mpmap.options import MapOptions
from mpmap.sim.config import SimulationConfig, as_table, configure, merge

if TYPE_CHECKING:
    from mpmap.parallel.communicator import Communicator


@dataclass(frozen=True, kw_only=True)
class MonteCarloOptions:
    out: str = setting(MISSING, "the folder for the maps", "DIR")
    first: int = setting(0, "the number of the first realisation", "N", at_least=0, at_most=1e12)
    realisations: int = setting(MISSING, "how many to make", "N", at_least=1, at_most=1e6)
    kinds: tuple[Literal["signal", "noise", "total"], ...] = setting(
        (), "the maps to make, where total is signal plus noise; by default all three"
    )
    group_size: int | None = setting(
        None, "ranks that work on one realisation; by default all", "RANKS", at_least=1
    )
    preset: str | None = setting(None, "in place of INPUT, a preset of mpmap simulate", "NAME")
    simulation: str | None = setting(None, "in place of INPUT, a simulation's settings", "FILE")
    sky: str | None = setting(None, "a HEALPix map, in place of a Gaussian CMB", "FILE")
    set: tuple[str, ...] = setting(
        (), "settings of the simulation, or with INPUT of its sky, as sky.fwhm=30", "KEY=VALUE"
    )
    quiet: bool = setting(False, "show no progress")

    @property
    def is_simulated(self) -> bool:
        return self.preset is not None or self.simulation is not None


@dataclass(frozen=True)
class Settings:
    job: MonteCarloOptions
    data: DataOptions
    options: MapOptions
    reading: ReadOptions
    config: SimulationConfig
    """With input files, only its seed and its sky count."""

    def __post_init__(self) -> None:
        if self.job.is_simulated == bool(self.data.inputs):
            raise InputError("give either INPUT files, or a simulation by --preset or --simulation")
        if self.job.is_simulated and self.reading != ReadOptions():
            raise InputError("the options for reading files do not apply to a simulation")
        if self.job.is_simulated and self.data.noise.lower() not in ("auto", "estimate"):
            raise InputError("with a simulation, option 'noise' must be auto or estimate")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    reword(
        parser,
        seed="of every draw (default: the simulation's, or 0)",
        nside="HEALPix resolution (default for a simulation: that of its sky)",
    )
    add_settings(parser, MonteCarloOptions, "Monte Carlo")
    add_data_arguments(parser)


def settings(arguments: argparse.Namespace) -> Settings:
    from mpmap.sim.sky import sky_grid

    def read(**defaults: int) -> tuple[Any, ...]:
        given = argparse.Namespace(**{**vars(arguments), "defaults": arguments.defaults | defaults})
        return read_settings(given, MonteCarloOptions, DataOptions, MapOptions, ReadOptions)

    # Two defaults come from the simulation, which these same options name.
    job, data, *_ = read(nside=1)
    if job.is_simulated or not data.inputs:
        config = configure(job.preset, _table(job))
        job, data, options, reading = read(nside=sky_grid(config.sky).nside, seed=config.seed)
        table = _table(job)
    else:
        job, data, options, reading = read()
        table = merge({"sky": {"nside": options.nside}}, _table(job))
        if others := sorted(set(table) - {"sky"}):
            raise InputError(f"with INPUT files, --set takes only sky.KEY, not '{others[0]}'")
    config = configure(job.preset, merge(table, {"seed": options.seed}))
    return Settings(job, data, options, reading, config)


def _table(job: MonteCarloOptions) -> dict[str, Any]:
    from mpmap.io.text import read_toml

    table = {} if job.simulation is None else read_toml(job.simulation)
    if job.sky is not None:
        table = merge(table, {"sky": {"kind": "file", "file": job.sky}})
    for assignment in job.set:
        table = merge(table, as_table(assignment))
    return table


def run(arguments: argparse.Namespace, comm: Communicator) -> int:
    stopping = StopRequest(speaks=comm.rank == 0)
    chosen = comm.on_first(lambda: settings(arguments))
    from mpmap.analysis.montecarlo.job import make_realisations

    return make_realisations(chosen, stopping, comm)
