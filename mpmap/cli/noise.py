"""Estimate a noise model from the data, save it for `mpmap map --noise`, and plot it.

The sky is taken out at --nside. The model has modes shared between detectors, unless --prior is
"detector"; it serves either prior.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import MISSING, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from mpmap._core.settings import setting
from mpmap.cli.data_options import add_data_arguments
from mpmap.cli.flags import add_settings, read_settings
from mpmap.errors import InputError
from mpmap.io.readers.options import ReadOptions
from mpmap.options import DataOptions, OutputOptions, require_inputs
from mpmap.pipeline.options import MapOptions

if TYPE_CHECKING:
    from mpmap.io.runs.noise_file import ChunkNoise
    from mpmap.parallel.communicator import Communicator

_PLOT = "noise.png"
USAGE = "INPUT... --out DIR --nside N"
COMMON = {
    "input and output": ("inputs", "out", "overwrite", "config"),
    "the estimate": ("nside", "mask", "prior", "modes", "chunk", "detectors"),
}


@dataclass(frozen=True, kw_only=True)
class NoiseOutput:
    out: str = setting(MISSING, f"the folder for noise.h5 and {_PLOT}", "DIR")
    overwrite: bool = setting(False, "replace results that are there")
    quiet: bool = setting(False, "show no progress")


@dataclass(frozen=True)
class NoiseCommand:
    output: NoiseOutput
    data: DataOptions
    options: MapOptions
    reading: ReadOptions

    def __post_init__(self) -> None:
        require_inputs(self.data.inputs)
        if self.data.noise.lower() not in ("auto", "estimate"):
            raise InputError(
                f"mpmap noise always estimates, so noise cannot be '{self.data.noise}'"
            )


def settings(arguments: argparse.Namespace) -> NoiseCommand:
    return NoiseCommand(
        *read_settings(arguments, NoiseOutput, DataOptions, MapOptions, ReadOptions)
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, NoiseOutput, "output")
    add_data_arguments(parser, defaults={"prior": "correlated"})


def run(arguments: argparse.Namespace, comm: Communicator) -> int:
    from mpmap.analysis.noise_plots import save_noise_plot
    from mpmap.io.runs.noise_file import SAVED
    from mpmap.parallel.progress import Progress
    from mpmap.pipeline.limits import limited
    from mpmap.pipeline.loading import Request
    from mpmap.pipeline.noise_job import save_noise

    chosen = comm.on_first(lambda: settings(arguments))
    output, progress = chosen.output, Progress(comm, show=not chosen.output.quiet)
    request = Request.of(chosen.data, chosen.options, chosen.reading, comm)
    folder = OutputOptions(out=output.out, overwrite=output.overwrite)
    with limited(chosen.options, comm):
        fits, unit = save_noise(request, folder, {_PLOT: save_noise_plot}, progress, comm)
    for line in comm.funnel(_summaries(fits, unit)):
        progress.say(line)
    progress.say(f"use it with: mpmap map --noise {Path(output.out, SAVED)}")
    return 0


def _summaries(fits: Sequence[ChunkNoise], unit: str) -> list[str]:
    from statistics import median

    from mpmap.noise.models import OneOverF

    lines = []
    for fit in fits:
        laws = [row.own for row in fit.rows if isinstance(row.own, OneOverF)]
        line = f"{fit.chunk.observation} at {fit.chunk.start_time:.0f} s: {len(fit.rows)} detectors"
        line += f", median sigma {median(row.sigma for row in fit.rows):.3g} {unit}".rstrip()
        if laws:
            knee, slope = median(law.f_knee for law in laws), median(law.alpha for law in laws)
            line += f", knee {knee:.3g} Hz, slope {slope:.2f}"
        tables, modes = len(fit.rows) - len(laws), len(fit.rows[0].modes)
        lines.append(f"{line}; {tables} tabulated; {modes} shared mode{'s' * (modes != 1)}")
    return lines
