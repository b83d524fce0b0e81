"""Write one self-contained HTML page about a run of mpmap map."""

from __future__ import annotations

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from mpmap.errors import InputError

if TYPE_CHECKING:
    from mpmap.parallel.communicator import Communicator

NAME = "report.html"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="the folder that mpmap map wrote")
    parser.add_argument("--out", metavar="FILE", help=f"the page (default: DIR/{NAME})")
    parser.add_argument("--overwrite", action="store_true", help="replace a page that is there")


def run(arguments: argparse.Namespace, comm: Communicator) -> int:
    folder = Path(arguments.folder)
    page = Path(arguments.out or folder / NAME)
    comm.on_first(lambda: write_report(folder, page, arguments.overwrite))
    if comm.rank == 0:
        print(f"the report is {page}")
    return 0


def write_report(folder: Path, page: Path, overwrite: bool) -> None:
    if os.path.isdir(page):
        raise InputError(f"{page} is a folder; --out names the file to write")
    if os.path.lexists(page) and not overwrite:
        raise InputError(f"{page} exists; give --overwrite to replace it")
    from mpmap.analysis.drawing import save
    from mpmap.analysis.report import render

    # A file's name need not be valid Unicode.
    save(page, render(folder).encode("utf-8", "replace"))
