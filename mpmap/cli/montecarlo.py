"""Map many realisations of signal and noise, on the pointing of files or of a simulation.

DIR receives signal/, noise/ and total/, with one partial-sky map for each realisation. Run the
command again to make those that are missing. Exit status: 0 done, 2 bad input, 3 not converged, 75
stopped by a signal.
"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from mpmap.analysis.montecarlo.options import MonteCarloJob, MonteCarloOptions
from mpmap.cli.data_options import add_data_arguments
from mpmap.cli.flags import add_settings, read_settings, reword
from mpmap.cli.status import NOT_CONVERGED
from mpmap.cli.stopping import StopRequest
from mpmap.errors import InputError
from mpmap.io.readers.options import ReadOptions
from mpmap.options import DataOptions
from mpmap.pipeline.options import MapOptions
from mpmap.sim.config import as_table, configure, merge

if TYPE_CHECKING:
    from mpmap.parallel.communicator import Communicator

USAGE = "[INPUT...] --out DIR --realisations N"
COMMON = {
    "input and output": ("inputs", "preset", "simulation", "set", "out", "config"),
    "the draws": ("realisations", "first", "kinds", "seed", "sky", "group_size"),
    "the maps": ("nside", "method", "noise"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    reword(
        parser,
        seed="of every draw (default: the simulation's, or 0)",
        nside="HEALPix resolution (default for a simulation: that of its sky)",
    )
    add_settings(parser, MonteCarloOptions, "Monte Carlo")
    add_data_arguments(parser)


def settings(arguments: argparse.Namespace) -> MonteCarloJob:
    from mpmap.pipeline.grid import nside_like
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
        table = merge({"sky": {"nside": nside_like(options)}}, _table(job))
        if others := sorted(set(table) - {"sky", "gain_errors"}):
            raise InputError(
                f"with INPUT files, --set takes only sky.KEY and gain_errors.KEY, not '{others[0]}'"
            )
    config = configure(job.preset, merge(table, {"seed": options.seed}))
    return MonteCarloJob(job, data, options, reading, config)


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
    from mpmap.pipeline.limits import limited

    with limited(chosen.options, comm):
        return 0 if make_realisations(chosen, stopping, comm) else NOT_CONVERGED
