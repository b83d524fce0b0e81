"""Compile every kernel for this kind of processor, so that no later run waits for one.

Under mpiexec or srun, the ranks share the work. The kernels are kept in $NUMBA_CACHE_DIR, or else
in $XDG_CACHE_HOME/mpmap or ~/.cache/mpmap.
"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from mpmap.errors import InputError

if TYPE_CHECKING:
    from mpmap.parallel.communicator import Communicator


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def run(arguments: argparse.Namespace, comm: Communicator) -> int:
    from mpmap._core.compiled import announcing, cache_folder, every_kernel
    from mpmap.parallel.progress import Progress

    with comm.together():
        try:
            folder = cache_folder()
        except OSError as error:
            raise InputError(
                f"the kernels cannot be kept ({error}); set NUMBA_CACHE_DIR to a writable folder"
            ) from None
    kernels, progress = list(every_kernel().items()), Progress(comm, show=not arguments.quiet)
    own, compiled = kernels[comm.rank :: comm.size], list[str]()
    with progress.stage("compiling"), announcing(compiled.append):
        for done, (name, prepare) in enumerate(own):
            progress.update(done / len(own), name)
            prepare()
        count = int(comm.total(len(compiled)))
        # The others' kernels now only load, unless their nodes have another processor or cache.
        for _, prepare in kernels:
            prepare()
    comm.total(0)
    progress.say(f"{len(kernels)} kernels are ready in {folder}; {count} had to be compiled")
    return 0
