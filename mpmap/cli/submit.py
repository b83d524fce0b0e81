"""Run map, montecarlo, simulate or noise as a SLURM job: mpmap submit [OPTIONS] -- map ...

The job runs in this folder, with this Python and environment, and logs to mpmap-JOB.log. Near the
time limit, map and montecarlo save their state, go back to the queue and later continue.
"""

from __future__ import annotations

import argparse
import importlib
import os
import subprocess
from collections.abc import Sequence
from typing import TYPE_CHECKING

from mpmap.cli.parsing import parse_command
from mpmap.cli.submit_script import Request, demands, script
from mpmap.cli.submit_size import sized
from mpmap.errors import InputError

if TYPE_CHECKING:
    from mpmap.parallel.communicator import Communicator

_COMMANDS = ("map", "montecarlo", "simulate", "noise")
# SLURM describes a job in variables that srun also reads as options. A job that is submitted from
# another would inherit that one's ranks, memory and binding.
_OF_THIS_JOB = ("SLURM_", "SLURMD_", "SRUN_", "SBATCH_MEM_BIND")
_OF_THE_SITE = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_MPI_TYPE", "SLURM_HINT")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--dry-run", action="store_true", help="print the script, and do not submit it")
    add("--size", action="store_true", help="for map: take ranks, memory and time from a forecast")
    add("--nodes", metavar="N", type=int, help="the number of nodes")
    add("--ntasks", metavar="N", type=int, help="the number of ranks; by default one a node")
    add("--time", metavar="T", help="the time limit, as MINUTES, H:M:S or DAYS-H:M:S")
    add("--partition", metavar="P", help="the partition, or several joined by commas")
    add("--account", metavar="A", help="the account to charge")
    add("command", metavar="-- COMMAND ...", nargs=argparse.REMAINDER, help="what to run")


def run(arguments: argparse.Namespace, comm: Communicator) -> int:
    words = arguments.command[1:] if arguments.command[:1] == ["--"] else arguments.command
    request = Request(
        arguments.nodes, arguments.ntasks, arguments.time, arguments.partition, arguments.account
    )
    _check_words(words)
    # A wrong option is refused now, and not after hours in the queue.
    module = importlib.import_module(f"mpmap.cli.{words[0]}")
    chosen = module.settings(parse_command(module, words))
    threads = 1 if words[0] == "simulate" else chosen.options.threads
    if arguments.size:
        if words[0] != "map" or chosen.parts.each:
            raise InputError("option 'size' forecasts one map, so it needs map without each")
        request = sized(request, chosen.plan(), threads, chosen.options.memory)
    text = script(request, words, threads)
    # SBATCH_ variables win over the script's #SBATCH lines, and the command line wins over both.
    print(text if arguments.dry_run else _sbatch(text, demands(request, words[0], threads)), end="")
    return 0


def _check_words(words: Sequence[str]) -> None:
    if not words or words[0] not in _COMMANDS:
        given = f", not '{words[0]}'" if words else ""
        raise InputError(f"after -- must come one of {', '.join(_COMMANDS)}{given}")
    if ":" in words:
        raise InputError("srun takes a lone ':' to start another program; write ./: or --OPTION=:")


def _log_option(folder: str) -> list[str]:
    """The --output that a folder with % or a backslash needs, as SLURM reads it as a pattern."""
    if "\\" in folder:
        # A backslash turns every replacement off, that of the job's number too.
        return ["--output=" + folder.replace("\\", "\\\\") + "/mpmap.log"]
    return [f"--output={folder.replace('%', '%%')}/mpmap-%j.log"] if "%" in folder else []


def _environment() -> dict[str, str]:
    in_job = "SLURM_JOB_ID" in os.environ
    return {
        name: value
        for name, value in os.environ.items()
        if not (in_job and name.startswith(_OF_THIS_JOB)) or name.startswith(_OF_THE_SITE)
    }


def _sbatch(text: str, options: Sequence[str]) -> str:
    try:
        done = subprocess.run(
            ["sbatch", *options, *_log_option(os.getcwd())],
            input=text,
            env=_environment(),
            capture_output=True,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise InputError(
            f"sbatch cannot be run: {error.strerror}; submit from a login node of a SLURM "
            "cluster, or print the script with --dry-run"
        ) from None
    if done.returncode:
        raise InputError(f"the job was not queued: {'; '.join(done.stderr.splitlines())}")
    return done.stderr + done.stdout  # sites use the first for notices
