"""The text of the batch script that `mpmap submit` hands to sbatch."""

import os
import re
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass

from mpmap.cli.batch import RESUMABLE
from mpmap.errors import InputError


@dataclass(frozen=True)
class Request:
    """What to ask of SLURM, under sbatch's names. None leaves the choice to the site."""

    nodes: int | None = None
    ntasks: int | None = None
    time: str | None = None
    partition: str | None = None
    account: str | None = None
    mem_per_cpu: str | None = None

    def __post_init__(self) -> None:
        for name, count in (("nodes", self.nodes), ("ntasks", self.ntasks)):
            if count is not None and count < 1:
                raise InputError(f"option '{name}' must be at least 1, not {count}")
        if self.nodes and self.ntasks and self.ntasks < self.nodes:
            raise InputError(f"ntasks is {self.ntasks}, too few to use {self.nodes} nodes")
        if self.time is not None and not re.fullmatch(r"(\d+-)?\d+(:\d+){0,2}", self.time, re.A):
            raise InputError(
                f"option 'time' must be MINUTES, H:M:S or DAYS-H:M:S, not {self.time!r}"
            )
        # These stand in #SBATCH lines, where a space or a newline would start another option.
        for name, text in (("partition", self.partition), ("account", self.account)):
            if text is not None and not re.fullmatch(r"[\w.,@+:/-]+", text, re.A):
                raise InputError(f"option '{name}' must be a SLURM name, not {text!r}")


def demands(request: Request, command: str, threads: int) -> list[str]:
    """sbatch's options for what the user has asked, and for what the job needs to resume."""
    given = ((name, value) for name, value in asdict(request).items() if value is not None)
    options = [f"--{name.replace('_', '-')}={value}" for name, value in given]
    options += [f"--cpus-per-task={threads}", "--open-mode=append"]
    if command not in RESUMABLE:
        return [*options, "--no-requeue"]
    return [*options, "--requeue", f"--signal=B:USR1@{_warning_seconds(request.time)}"]


def script(request: Request, words: Sequence[str], threads: int) -> str:
    """The script that runs `mpmap WORDS`."""
    options = [f"--job-name=mpmap-{words[0]}", "--output=mpmap-%j.log"]
    options += demands(request, words[0], threads)
    # -P: a folder named mpmap in the working directory must not pass for the package.
    command = [sys.executable, "-P", "-m", "mpmap.cli.batch", *words]
    lines = [f"#SBATCH {option}" for option in options]
    return "\n".join(["#!/bin/bash", *lines, "", f"exec {' '.join(map(_quoted, command))}", ""])


def _warning_seconds(limit: str | None) -> int:
    """A tenth of the time limit, within bounds, for ending an iteration and saving it."""
    seconds = seconds_of(limit)
    return min(max(seconds // 10, 10), 600) if seconds else 300


def seconds_of(limit: str | None) -> int:
    """A time limit as SLURM reads it; 0 if there is none."""
    if limit is None:
        return 0
    days, _, clock = limit.rpartition("-")
    parts = [int(part) for part in clock.split(":")]
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    return 86400 * int(days or 0) + sum(p * u for p, u in zip(parts, units, strict=False))


def _quoted(word: str) -> str:
    """One bash word in printable ASCII, since sbatch refuses a script with a DOS line break."""
    if re.fullmatch(r"[\w.,@%+=:/-]+", word, re.A):
        return word
    escaped = (
        chr(byte) if 32 <= byte < 127 and chr(byte) not in "'\\" else f"\\x{byte:02x}"
        for byte in os.fsencode(word)
    )
    return f"$'{''.join(escaped)}'"
