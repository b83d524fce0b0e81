"""The first promise: programs and command lines written for release 0.2.0 keep working."""

import json
import os
import re
import sys

import launching
import pytest
from compatibility import commands, program
from compatibility.commands import FILES, OTHERS, RESULTS

from mpmap.cli.main import parse

FLAGS = json.loads(FILES.with_name("flags.json").read_text())


@pytest.mark.parametrize("part", program.PARTS, ids=lambda part: part.__name__)
def test_the_program_gives_the_same_numbers(part, run, assert_as_before):
    # Solves stop at a residual of 1e-6 at worst; simulated data must stay the same to rounding.
    tolerance = 1e-9 if part is program.simulations else 1e-4
    assert_as_before(f"program {part.__name__}", part(), tolerance, single=["screen"])


@pytest.mark.parametrize("name", RESULTS)
def test_a_command_gives_the_same_numbers(name, run, assert_as_before):
    run(RESULTS[name])
    tolerance = 1e-7 if "--tol 1e-10" in RESULTS[name] else 1e-4
    assert_as_before(f"command {name}", commands.numbers(), tolerance)


@pytest.mark.parametrize("name", OTHERS)
def test_a_command_succeeds_and_makes_something(name, run):
    before = set(os.listdir())
    done = run(OTHERS[name])
    assert done.stdout or set(os.listdir()) > before


@pytest.mark.parametrize("command", FLAGS)
def test_every_flag_and_choice_is_accepted(command):
    """Also those that need another code's files, or too much time, to be run above."""
    positional = {"spectra": ["map.fits"], "report": ["maps"]}.get(command, [])
    chosen = [command, *positional, *FLAGS[command].replace(",", "").split()]
    parsed = vars(parse(chosen))
    for flag in re.findall(r"--(?:no-)?([a-z-]+)", FLAGS[command]):
        assert flag.replace("-", "_") in parsed


def test_a_batch_script_of_ones_own_starts_the_ranks(run, tmp_path):
    """srun is a stand-in that drops its options and runs one task."""
    srun = tmp_path / "srun"
    srun.write_text('#!/bin/sh\nwhile [ "${1#--}" != "$1" ]; do shift; done\nexec "$@"\n')
    srun.chmod(0o755)
    env = {"SLURM_JOB_ID": "1", "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    line = [sys.executable, "-P", "-m", "mpmap.cli.batch", *commands.words(RESULTS["bin"])]
    done = launching.run(line, env=env)
    assert done.returncode == 0 and commands.numbers(), done.stderr
