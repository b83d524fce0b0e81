"""Add the observation matrices that mpmap map --save-matrix wrote for parts of the data.

The sum is the matrix of one run on all the data, and of the parts' mpmap coadd.
"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from mpmap.cli.flags import add_settings, read_settings
from mpmap.errors import InputError
from mpmap.pipeline.matrix_options import AddMatrixOptions

if TYPE_CHECKING:
    from mpmap.parallel.communicator import Communicator


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, AddMatrixOptions)


def run(arguments: argparse.Namespace, comm: Communicator) -> int:
    from mpmap.pipeline.observation_matrix import add_and_write

    def work() -> None:
        (options,) = read_settings(arguments, AddMatrixOptions)
        if options.out is None:
            raise InputError("option 'out' is required")
        solved = add_and_write(options).solved
        print(f"solved {solved.sum():,} of {len(solved):,} pixels; the matrix is in {options.out}")

    comm.on_first(work)
    return 0
