"""Add the maps of several runs, or of a season's parts; and make bundles, null and noise maps.

An INPUT is a folder that mpmap map or mpmap coadd wrote. One made with --each has an index, by
which its parts can be selected, weighed and divided.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

from mpmap._core.settings import build, setting
from mpmap.cli.flags import add_settings, read_settings
from mpmap.cli.status import NOT_CONVERGED
from mpmap.options import OutputOptions
from mpmap.pipeline.season.options import CoaddOptions

if TYPE_CHECKING:
    from mpmap.parallel.communicator import Communicator


@dataclass(frozen=True, kw_only=True)
class CoaddFiles:
    inputs: Sequence[str] = setting((), "the folders to add", "INPUT")
    out: str | None = setting(None, "the folder for the maps", "DIR")
    overwrite: bool = setting(False, "replace results that are there")
    partial: bool = setting(False, "write only the observed pixels, and not the whole sky")
    single_precision: bool = setting(False, "write real numbers in 4 bytes, and not in 8")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, CoaddFiles)
    add_settings(parser, CoaddOptions, "adding")


def run(arguments: argparse.Namespace, comm: Communicator) -> int:
    from mpmap.parallel.progress import Progress
    from mpmap.pipeline.season.coadd import coadd, prepared

    files, options = comm.on_first(lambda: read_settings(arguments, CoaddFiles, CoaddOptions))
    output = build(OutputOptions, {k: v for k, v in asdict(files).items() if k != "inputs"})
    prepared(output, [f"{folder}/map.fits" for folder in files.inputs], comm)
    progress = Progress(comm, show=True)
    result = coadd(files.inputs, options, progress, comm)
    assert result.writer is not None
    result.writer.write(result, output)
    for band, sky in (result.bands or {"": result}).items():
        assert sky.remainder is not None
        progress.say(
            f"added {len(sky.remainder.members):,} maps{f' of {band}' * bool(band)}, and solved "
            f"{len(sky.pixels):,} of {len(sky.observed):,} observed pixels"
        )
    progress.say(f"the maps are in {output.out}")
    return 0 if result.converged else NOT_CONVERGED
