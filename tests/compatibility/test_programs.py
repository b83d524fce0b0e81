"""The first promise: programs and command lines written for release 0.2.0 keep working."""

import json
import os
import re
import sys
import tomllib
from pathlib import Path

import healpy
import launching
import numpy as np
import pytest
from compatibility import commands, program
from compatibility.commands import FILES, OTHERS, RESULTS
from matplotlib.image import imread

from mpmap.cli.main import parse
from mpmap.io.runs.noise_file import read_fits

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


def test_an_estimated_mode_gives_nearly_the_map_of_the_true_noise(run, assert_as_before):
    run(OTHERS["estimate"])
    assert_as_before("command defaults", commands.numbers(), 0.1)
    fits = read_fits("out/estimated_noise.h5", 9)
    assert [len(fit.rows[0].modes) for fit in fits] == [1, 1]


def test_noise_finds_the_white_level_that_was_put_in(run):
    run(OTHERS["noise"])
    sigmas = [[row.sigma for row in fit.rows] for fit in read_fits("out/noise.h5", 9)]
    np.testing.assert_allclose(sigmas, np.full((2, 4), 1e-3), rtol=0.2)
    assert imread("out/noise.png").std() > 0.05


def test_a_plan_shares_out_every_sample_and_writes_nothing(run):
    said = run(OTHERS["plan"]).stdout
    assert "2 files, 2 chunks, 8 streams, 4,000 samples" in said and not os.path.exists("out")
    rows = re.findall(r"^ +(\d) +\d +(\d) +([\d,]+) ", said, re.MULTILINE)
    assert sorted(row[1:] for row in rows) == [("2", "1,000"), ("3", "1,500"), ("3", "1,500")]


@pytest.mark.parametrize(
    ("name", "samples", "observations"),
    [
        ("info", "4,400", ["angles", "night-0", "night-1"]),
        ("short info", "4,000", ["night-0", "night-1"]),
    ],
)
def test_info_says_what_the_files_hold(run, name, samples, observations):
    said = run(OTHERS[name]).stdout
    facts = dict(re.findall(r"^([a-z ]+): +(.*)", said, re.MULTILINE))
    assert (facts["samples"], facts["sample rate"]) == (samples, "10 Hz")
    assert facts["detectors"].endswith("a, b, c, d")
    assert re.findall(r"^ +[\d.]+ +[\d.]+ +10 +4 +(\S+)", said, re.MULTILINE) == observations


def test_a_simulation_has_the_size_that_was_set_and_covers_its_scan(run):
    run(OTHERS["simulate"])
    run("map out/tod --nside 32 --partial --out maps --method bin --stokes I")
    record = json.loads(Path("maps/run.json").read_text())
    assert (record["data"]["samples"], record["data"]["streams"]) == (50 * 10 * 4, 4)
    seen, sky = (
        healpy.read_map(path) != healpy.UNSEEN for path in ("maps/map.fits", "out/sky.fits")
    )
    assert seen.any() and sky[seen].all()


def test_the_presets_are_still_listed(run):
    listed = {line.split()[0] for line in run(OTHERS["presets"]).stdout.splitlines()}
    assert set(program.PRESETS) <= listed


def test_printed_settings_hold_those_of_the_file(run):
    printed = tomllib.loads(run(OTHERS["settings"]).stdout)
    for name, value in tomllib.loads(Path("simulation/simulation.toml").read_text()).items():
        assert (
            value.items() <= printed[name].items()
            if isinstance(value, dict)
            else value == printed[name]
        )


def test_a_job_script_holds_the_request_and_the_command(run):
    lines = run(OTHERS["submit"]).stdout.strip().splitlines()
    request = ("nodes=1", "ntasks=2", "time=10", "partition=p", "account=a")
    assert {f"#SBATCH --{item}" for item in request} <= set(lines)
    assert f" {commands.MAP}" in lines[-1]


@pytest.mark.parametrize("command", FLAGS)
def test_every_flag_and_choice_is_accepted(command):
    """Also those that need another code's files, or too much time, to be run above."""
    positional = {"spectra": ["map.fits"], "report": ["maps"]}.get(command, [])
    chosen = [command, *positional, *FLAGS[command].replace(",", "").split()]
    parsed = vars(parse(chosen))
    for flag in re.findall(r"--(?:no-)?([a-z-]+)", FLAGS[command]):
        assert flag.replace("-", "_") in parsed


def test_a_batch_script_of_ones_own_starts_the_ranks(run, assert_as_before, tmp_path):
    """srun is a stand-in that drops its options and runs one task."""
    srun = tmp_path / "srun"
    srun.write_text('#!/bin/sh\nwhile [ "${1#--}" != "$1" ]; do shift; done\nexec "$@"\n')
    srun.chmod(0o755)
    env = {"SLURM_JOB_ID": "1", "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    line = [sys.executable, "-P", "-m", "mpmap.cli.batch", *commands.words(RESULTS["bin"])]
    done = launching.run(line, env=env)
    assert done.returncode == 0, done.stderr
    assert_as_before("command bin", commands.numbers(), 1e-7)
