"""Estimate a noise model from the data, save it for `mpmap map --noise`, and plot it.

The sky is taken out at --nside. The model has modes shared between detectors, unless --prior is
"detector"; it serves either prior.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import MISSING, dataclass
from typing import TYPE_CHECKING

from mpmap._core.settings import setting
from mpmap.cli.data_options import DataOptions, add_data_arguments
from mpmap.cli.flags import add_settings, read_settings
from mpmap.errors import InputError
from mpmap.io.readers.options import ReadOptions
from mpmap.options import MapOptions

if TYPE_CHECKING:
    from mpmap.io.runs.noise_file import ChunkNoise
    from mpmap.parallel.communicator import Communicator

_PLOT = "noise.png"


@dataclass(frozen=True, kw_only=True)
class NoiseOutput:
    out: str = setting(MISSING, f"the folder for noise.h5 and {_PLOT}", "DIR")
    overwrite: bool = setting(False, "replace results that are there")
    quiet: bool = setting(False, "show no progress")


@dataclass(frozen=True)
class Settings:
    output: NoiseOutput
    data: DataOptions
    options: MapOptions
    reading: ReadOptions

    def __post_init__(self) -> None:
        self.data.require_inputs()
        if self.data.noise.lower() not in ("auto", "estimate"):
            raise InputError(
                f"mpmap noise always estimates, so noise cannot be '{self.data.noise}'"
            )


def settings(arguments: argparse.Namespace) -> Settings:
    return Settings(*read_settings(arguments, NoiseOutput, DataOptions, MapOptions, ReadOptions))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, NoiseOutput, "output")
    add_data_arguments(parser, defaults={"prior": "correlated"})


def run(arguments: argparse.Namespace, comm: Communicator) -> int:
    from mpmap.analysis.noise_plots import save_noise_plot
    from mpmap.io.runs.folder import OutputFolder
    from mpmap.io.runs.noise_file import SAVED, write_noise
    from mpmap.parallel.context import Context
    from mpmap.parallel.progress import Progress
    from mpmap.parallel.threads import Threads
    from mpmap.pipeline.loading import load
    from mpmap.pipeline.mapper import skies
    from mpmap.pipeline.noise import estimate_noise

    chosen = comm.on_first(lambda: settings(arguments))
    output, options = chosen.output, chosen.options
    loaded = load(chosen.data, chosen.reading, options, comm)
    folder = OutputFolder(output.out, (SAVED, _PLOT), comm)
    folder.spare(loaded.files)
    folder.prepare(output.overwrite)
    job = Context(comm, Progress(comm, show=not output.quiet), Threads(options.threads))
    dataset = loaded.dataset
    found = estimate_noise(
        dataset.streams, skies(dataset, options, loaded.mask, job)[1], options, job
    )
    with folder.replacing(SAVED) as staging:
        write_noise(staging / SAVED, found.chunks, found.left_out, dataset.unit, comm)
        comm.on_first(lambda: save_noise_plot(staging / SAVED, staging / _PLOT))
    for item in comm.funnel(found.left_out):
        job.progress.warn(
            f"detector {item.detector} of {item.observation} is left out: {item.reason}"
        )
    for line in comm.funnel(_summaries(found.chunks, dataset.unit)):
        job.progress.say(line)
    job.progress.say(f"use it with: mpmap map --noise {folder.path / SAVED}")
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
