"""The `mpmap` command: finds the subcommand, starts MPI and turns errors into exit statuses.

A subcommand is a module of this package. Its docstring is its help, `add_arguments(parser)`
declares its flags and `run(arguments, comm)` returns the exit status. It imports nothing heavy
until it runs, which keeps `--help` quick.
"""

from __future__ import annotations

import argparse
import atexit
import gc
import importlib
import os
import sys
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, NoReturn

from mpmap._core.version import __version__
from mpmap.cli.parsing import Parser, parse_command
from mpmap.cli.status import BAD_INPUT, FAILED, INTERRUPTED
from mpmap.errors import InputError, Interrupted, out_of_memory, suggestion

if TYPE_CHECKING:
    from mpmap.parallel.communicator import Communicator

COMMANDS = {
    "map": "make maps from time-ordered data",
    "info": "say what a data set holds",
    "noise": "estimate a noise model and plot it",
    "covariance": "make a coarse map with its dense inverse noise covariance",
    "report": "write one HTML page about a run",
    "coadd": "add maps, and make bundles, null maps and noise maps",
    "addmatrix": "add the observation matrices of filtered maps",
    "spectra": "estimate power spectra from maps",
    "simulate": "write simulated time-ordered data",
    "montecarlo": "map many realisations of signal and noise",
    "submit": "run a command as a SLURM job",
    "compile": "compile every kernel ahead of a large job",
    "demo": "simulate a small scan, map it and draw the residuals",
}


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The arguments of a command line, with its subcommand's `run` among them."""
    if not words or words[0] not in COMMANDS:
        _explain(words)
    return parse_command(importlib.import_module(f"mpmap.cli.{words[0]}"), words)


def _explain(words: Sequence[str]) -> NoReturn:
    if words and not words[0].startswith("-"):
        raise InputError(f"unknown command '{words[0]}'; {suggestion(words[0], COMMANDS)}")
    parser = Parser(prog="mpmap", description="Maps of I, Q and U from CMB time-ordered data.")
    parser.add_argument("--version", action="version", version=f"mpmap {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, text in COMMANDS.items():
        commands.add_parser(name, help=text)
    parser.parse_args(words)
    parser.error("the command must come first")


def main(words: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if words is None else words
    # Read when numpy loads. Idle thread pools would crowd a node that has a rank on every core.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Searching numba's objects for garbage would take a quarter of a second at the very end.
    atexit.register(gc.freeze)
    arguments: argparse.Namespace | InputError
    try:
        arguments = parse(words)
    except InputError as error:
        arguments = error  # kept until MPI says which rank should print it

    from mpmap.parallel import launch

    try:
        # A login node may not be allowed to start MPI.
        comm = launch.wrap(None) if words[:1] == ["submit"] else launch.world()
    except InputError as error:
        if launch.is_first_task():
            print(f"mpmap: {error}", file=sys.stderr, flush=True)
        else:
            time.sleep(2)  # some launchers end every task as soon as one has failed
        return BAD_INPUT
    return _run(arguments, comm)


def _run(arguments: argparse.Namespace | InputError, comm: Communicator) -> int:
    try:
        with comm.guard():
            if isinstance(arguments, InputError):
                raise arguments
            status = int(arguments.run(arguments, comm))
            sys.stdout.flush()
            return status
    except (InputError, Interrupted) as error:
        if comm.rank == 0:
            print(f"mpmap: {error}", file=sys.stderr, flush=True)
        comm.total(0)  # no rank leaves before the message is out
        return BAD_INPUT if isinstance(error, InputError) else INTERRUPTED
    except MemoryError as error:
        print(f"mpmap: {out_of_memory(error)}", file=sys.stderr, flush=True)
        return FAILED
    except BrokenPipeError:
        # The reader, such as head, has seen enough. Python would try to flush again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
