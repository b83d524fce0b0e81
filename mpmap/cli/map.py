"""Make HEALPix or CAR maps from files of time-ordered data.

Exit status: 0 done, 2 bad input, 3 not converged, 4 some parts failed, 75 stopped by a signal.
"""

from __future__ import annotations

import argparse
import gc
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mpmap._core.settings import setting
from mpmap.cli.data_options import add_data_arguments
from mpmap.cli.flags import add_settings, read_settings
from mpmap.cli.status import INCOMPLETE, NOT_CONVERGED
from mpmap.cli.stopping import StopRequest
from mpmap.errors import InputError
from mpmap.io.readers.options import ReadOptions
from mpmap.options import DataOptions, OutputOptions, require_inputs
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.season.options import EachOptions

if TYPE_CHECKING:
    from mpmap.parallel.communicator import Communicator
    from mpmap.parallel.progress import Progress
    from mpmap.pipeline.loading import Request
    from mpmap.pipeline.plan import Plan

USAGE = "INPUT... --out DIR --nside N"
COMMON = {
    "input and output": ("inputs", "out", "overwrite", "resume", "config"),
    "the map": ("nside", "car", "stokes", "coord", "split"),
    "the noise": ("method", "baseline", "noise", "mask"),
}


@dataclass(frozen=True, kw_only=True)
class CommandOutput(OutputOptions):
    dry_run: bool = setting(False, "only forecast the layout, the memory and the time")
    plan_ranks: int | None = setting(
        None,
        "the number of ranks for --dry-run; by default those running",
        "N",
        at_least=1,
        at_most=1e6,
    )
    quiet: bool = setting(False, "show no progress")


@dataclass(frozen=True)
class MapCommand:
    output: CommandOutput
    data: DataOptions
    options: MapOptions
    reading: ReadOptions
    parts: EachOptions

    def __post_init__(self) -> None:
        if self.output.out is None and not self.output.dry_run:
            raise InputError("option 'out' is required")
        require_inputs(self.data.inputs)
        self.options.check_output(self.output)
        self.parts.check_each(self.output.out)
        if self.parts.each and self.output.dry_run:
            raise InputError("dry_run plans one map; give it the files of one part, without each")
        if self.output.plan_ranks and not self.output.dry_run:
            raise InputError("option 'plan_ranks' needs dry_run; the launcher sets the ranks")

    def plan(self) -> Plan:
        from mpmap.pipeline.plan import Plan

        return Plan(self.data, self.options, self.reading, self.output)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, CommandOutput, "output")
    add_settings(parser, EachOptions, "a season")
    add_data_arguments(parser)


def settings(arguments: argparse.Namespace) -> MapCommand:
    return MapCommand(
        *read_settings(arguments, CommandOutput, DataOptions, MapOptions, ReadOptions, EachOptions)
    )


def run(arguments: argparse.Namespace, comm: Communicator) -> int:
    stopping = StopRequest(speaks=comm.rank == 0)
    return execute(comm.on_first(lambda: settings(arguments)), stopping, comm)


def execute(chosen: MapCommand, stopping: Callable[[], bool], comm: Communicator) -> int:
    # The libraries make many objects and no garbage, so the collector can pass them over.
    gc.disable()
    from mpmap.parallel.progress import Progress
    from mpmap.pipeline.job import Job, has_converged
    from mpmap.pipeline.loading import Request

    gc.freeze()
    gc.enable()
    if (output := chosen.output).dry_run:
        ranks = output.plan_ranks or comm.size
        comm.on_first(lambda: print(*chosen.plan().lines(ranks), sep="\n"))
        return 0
    request = Request.of(chosen.data, chosen.options, chosen.reading, comm)
    progress = Progress(comm, show=not output.quiet)
    if chosen.parts.each:
        return _execute_each(chosen, request, stopping, progress, comm)
    job = Job(request, output, progress, comm)
    if job.is_finished:
        progress.say(f"{output.out} already holds the finished maps")
        return 0
    with _enforced(stopping, job.will_save):
        about = job.run(stopping, anytime=True)[1].about
    return 0 if has_converged(about) else NOT_CONVERGED


def _enforced(
    stopping: Callable[[], bool], will_save: Callable[[], bool]
) -> AbstractContextManager[None]:
    return stopping.enforced(will_save) if isinstance(stopping, StopRequest) else nullcontext()


def _execute_each(
    chosen: MapCommand,
    request: Request,
    stopping: Callable[[], bool],
    progress: Progress,
    comm: Communicator,
) -> int:
    from mpmap.pipeline.limits import limited
    from mpmap.pipeline.season.each import map_each

    # Each finished part is already on disk, so a signal need not wait for anything to be saved.
    with _enforced(stopping, lambda: False), limited(request.options, comm):
        season = map_each(request, chosen.parts, chosen.output, stopping, progress, comm)
    progress.say(f"{len(season.rows) - season.failed:,} parts are in {season.folder}")
    return INCOMPLETE if season.failed else 0 if season.converged else NOT_CONVERGED
