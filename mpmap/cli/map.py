"""Make HEALPix maps from files of time-ordered data.

Exit status: 0 done, 2 bad input, 3 not converged, 75 stopped by a signal.
"""

from __future__ import annotations

import argparse
import gc
from dataclasses import MISSING, dataclass
from typing import TYPE_CHECKING

from mpmap._core.settings import setting
from mpmap.cli.data_options import DataOptions, add_data_arguments
from mpmap.cli.flags import add_settings, read_settings
from mpmap.cli.stopping import StopRequest
from mpmap.errors import InputError
from mpmap.io.readers.options import ReadOptions
from mpmap.options import MapOptions

if TYPE_CHECKING:
    from mpmap.parallel.communicator import Communicator


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    out: str = setting(MISSING, "the folder for the maps", "DIR")
    overwrite: bool = setting(False, "replace results that are there")
    partial: bool = setting(False, "write only the observed pixels, and not the whole sky")
    save_offsets: bool = setting(False, "write the offsets and template amplitudes to offsets.h5")
    save_cleaned: bool = setting(False, "write the cleaned time streams to cleaned.h5")
    checkpoint_every: float = setting(600.0, "time between checkpoints", "SECONDS", at_least=0)
    resume: bool = setting(False, "continue from the checkpoint in DIR, if there is one")
    dry_run: bool = setting(False, "only show the layout and the memory that it needs")
    plan_ranks: int | None = setting(
        None,
        "the number of ranks for --dry-run; by default those running",
        "N",
        at_least=1,
        at_most=1e6,
    )
    quiet: bool = setting(False, "show no progress")


@dataclass(frozen=True)
class Settings:
    output: OutputOptions
    data: DataOptions
    options: MapOptions
    reading: ReadOptions

    def __post_init__(self) -> None:
        self.data.require_inputs()
        if self.output.save_offsets and self.options.method != "destripe":
            raise InputError(f"save_offsets needs method 'destripe', not '{self.options.method}'")
        if self.output.plan_ranks and not self.output.dry_run:
            raise InputError("option 'plan_ranks' needs dry_run; the launcher sets the ranks")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, OutputOptions, "output")
    add_data_arguments(parser)


def settings(arguments: argparse.Namespace) -> Settings:
    return Settings(*read_settings(arguments, OutputOptions, DataOptions, MapOptions, ReadOptions))


def run(arguments: argparse.Namespace, comm: Communicator) -> int:
    stopping = StopRequest(speaks=comm.rank == 0)
    chosen = comm.on_first(lambda: settings(arguments))
    if chosen.output.dry_run:
        from mpmap.pipeline.plan import show_plan

        return show_plan(chosen, comm)
    # The libraries make many objects and no garbage, so the collector can pass them over.
    gc.disable()
    from mpmap.pipeline.job import make_maps

    gc.freeze()
    gc.enable()
    return make_maps(chosen, stopping, comm)
