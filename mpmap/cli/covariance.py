"""Make a coarse map as mpmap map does, and write its dense inverse noise covariance beside it.

Exit status: 0 done, 2 bad input or too large a matrix, 3 not converged.
"""

from __future__ import annotations

import argparse
from dataclasses import MISSING, dataclass
from typing import TYPE_CHECKING

from mpmap._core.settings import setting
from mpmap.cli.data_options import add_data_arguments
from mpmap.cli.flags import add_settings, read_settings
from mpmap.cli.status import NOT_CONVERGED
from mpmap.io.readers.options import ReadOptions
from mpmap.options import DataOptions, OutputOptions, require_inputs
from mpmap.pipeline.options import MapOptions

if TYPE_CHECKING:
    from mpmap.parallel.communicator import Communicator

USAGE = "INPUT... --out DIR --nside N"
COMMON = {
    "input and output": ("inputs", "out", "overwrite", "config"),
    "the map": ("nside", "stokes", "coord"),
    "the noise": ("method", "baseline", "noise", "mask"),
}


@dataclass(frozen=True, kw_only=True)
class CovarianceOutput:
    out: str = setting(MISSING, "the folder for the maps and inverse_covariance.h5", "DIR")
    overwrite: bool = setting(False, "replace results that are there")
    partial: bool = setting(False, "write only the observed pixels of the FITS maps")
    quiet: bool = setting(False, "show no progress")


@dataclass(frozen=True)
class CovarianceCommand:
    output: CovarianceOutput
    data: DataOptions
    options: MapOptions
    reading: ReadOptions

    def __post_init__(self) -> None:
        require_inputs(self.data.inputs)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, CovarianceOutput, "output")
    add_data_arguments(parser)


def settings(arguments: argparse.Namespace) -> CovarianceCommand:
    return CovarianceCommand(
        *read_settings(arguments, CovarianceOutput, DataOptions, MapOptions, ReadOptions)
    )


def run(arguments: argparse.Namespace, comm: Communicator) -> int:
    from mpmap.parallel.progress import Progress
    from mpmap.pipeline.job import Job, has_converged
    from mpmap.pipeline.loading import Request

    chosen = comm.on_first(lambda: settings(arguments))
    given, request = chosen.output, Request.of(chosen.data, chosen.options, chosen.reading, comm)
    output = OutputOptions(out=given.out, overwrite=given.overwrite, partial=given.partial)
    job = Job(request, output, Progress(comm, show=not given.quiet), comm, with_covariance=True)
    about = job.run(lambda: False)[1].about
    return 0 if has_converged(about) and about["inverse_covariance"]["converged"] else NOT_CONVERGED
