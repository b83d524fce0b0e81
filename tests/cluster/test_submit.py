"""`mpmap submit` and the body of its jobs, with stand-ins for SLURM's programs."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from launching import run

from mpmap.cli import batch
from mpmap.cli.main import main
from mpmap.cli.submit_script import Request, script

MAP = ["map", "tod", "--nside", "8", "--out", "maps"]
TEXTS = ["a 'b' \"c\"", "$HOME `id` $(id)", "\n#SBATCH --nodes=9\r\n", "%j\\", "é\udcff", "*", ""]


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Write a stand-in into the only folder on the path."""
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.chdir(tmp_path)

    def write(name, body):
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)

    return write


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "must come one of"),
        (["--", "info", "tod"], "not 'info'"),
        (["--", *MAP, "--nsides", "8"], "unknown argument"),
        (["--", *MAP, "--solver", "lu"], "solver"),
        (["--", *MAP, ":"], "lone ':'"),
        (["--", "montecarlo", "--preset", "demo", "--out", "mc"], "realisations"),
        (["--", "simulate", "--preset", "demo"], "--out"),
        (["--", "noise", *MAP[1:], "--noise", "stored"], "always estimates"),
        (["--time", "soon", "--", *MAP], "'time'"),
        (["--ntasks", "0", "--", *MAP], "at least 1"),
        (["--nodes", "3", "--ntasks", "2", "--", *MAP], "too few"),
        (["--account", "a\n#SBATCH --nodes=9", "--", *MAP], "'account'"),
    ],
)
def test_bad_input_is_refused_before_queueing(program, capsys, words, message):
    program("sbatch", ": > queued")
    assert main(["submit", *words]) == 2 and not os.path.exists("queued")
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_missing_or_refusing_sbatch_is_reported(program, capsys):
    assert main(["submit", "--", *MAP]) == 2 and "--dry-run" in capsys.readouterr().err
    program("sbatch", "echo invalid partition >&2; exit 1")
    assert main(["submit", "--", *MAP]) == 2 and "invalid partition" in capsys.readouterr().err


@pytest.mark.parametrize("in_job", [False, True])
def test_a_job_inherits_the_sites_settings_and_nothing_of_another_job(
    program, capsys, monkeypatch, in_job
):
    program("sbatch", "export -p")
    site = ["SBATCH_QOS", "SLURM_CONF", "SLURM_MPI_TYPE"]
    job = ["SLURM_ARRAY_JOB_ID", "SLURM_RESTART_COUNT", "SLURM_MEM_PER_CPU", "SLURM_CPU_BIND"]
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    for name in site + job + ["SLURM_JOB_ID"] * in_job:
        monkeypatch.setenv(name, "5")
    assert main(["submit", "--", *MAP]) == 0
    passed = capsys.readouterr().out
    assert [name for name in site + job if f" {name}=" in passed] == site + job * (not in_job)


def test_a_dry_run_prints_the_request(program, capsys):
    request = ["--nodes", "2", "--ntasks", "8", "--partition", "p", "--account", "a"]
    assert main(["submit", "--dry-run", *request, "--", *MAP, "--threads", "2"]) == 0
    lines = capsys.readouterr().out.splitlines()
    for option in ("nodes=2", "ntasks=8", "partition=p", "account=a", "cpus-per-task=2", "requeue"):
        assert f"#SBATCH --{option}" in lines


@pytest.mark.parametrize(
    ("limit", "seconds"), [("30", 180), ("5:50", 35), ("1:00:00", 360), ("0-1", 360), ("2-0", 600)]
)
def test_the_warning_comes_a_tenth_before_the_limit(limit, seconds):
    assert f"--signal=B:USR1@{seconds}\n" in script(Request(time=limit), MAP, 1)


def test_arguments_stay_text(program, tmp_path):
    program(
        "srun", f"exec '{sys.executable}' -c 'import json, sys; print(json.dumps(sys.argv))' \"$@\""
    )
    (tmp_path / "job").write_text(text := script(Request(), ["map", *TEXTS], 1))
    assert "\n#SBATCH --nodes" not in text
    done = run(["/bin/bash", "job"], env={"SLURM_JOB_ID": "7"})
    assert json.loads(done.stdout)[-len(TEXTS) :] == TEXTS


def test_the_scripts_pass_shellcheck(tmp_path):
    (tmp_path / "job").write_text(script(Request(), ["map", *TEXTS], 1))
    shellcheck = shutil.which("shellcheck", path=Path(sys.executable).parent) or "shellcheck"
    done = run([shellcheck, tmp_path / "job", *(Path(__file__).parents[2] / "jobs").glob("*.sh")])
    assert done.returncode == 0, done.stdout


ARRAY = {"SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "3"}
WARNED = "trap 'exit {}' USR1; kill -{} $PPID; while :; do /bin/sleep 0.01; done"


@pytest.mark.parametrize(
    ("step", "state", "env", "status", "requeued"),
    [
        (WARNED.format(75, "USR1"), "RUNNING", {}, 75, "7"),
        (WARNED.format(138, "USR1"), "RUNNING", {}, 75, "7"),
        (WARNED.format(0, "USR1"), "RUNNING", {}, 0, None),
        (WARNED.format(75, "TERM"), "RUNNING", {}, 75, None),
        ("exit 75", "COMPLETING", {}, 75, None),
        ("exit 75", "RUNNING", ARRAY, 75, "7_3"),
        ("exit 75", "RUNNING", ARRAY | {"SLURM_ARRAY_JOB_ID": "5"}, 75, "7"),
        ("exit 75", "RUNNING$SQUEUE_STATES", {"SQUEUE_STATES": "PD"}, 75, "7"),
        ("exit 75", "RUNNING", {"SLURM_RESTART_COUNT": str(batch.MOST_RESTARTS)}, 75, None),
        ("exit 137", "RUNNING", {}, 137, None),
    ],
    ids=[
        "warned",
        "early",
        "finished",
        "terminated",
        "cancelled",
        "array",
        "inherited",
        "filtered",
        "endless",
        "killed",
    ],
)
def test_which_jobs_are_requeued(program, step, state, env, status, requeued):
    program("srun", step)
    program("squeue", f"echo {state}")
    program("scontrol", 'echo "$@"')
    command = [sys.executable, "-m", "mpmap.cli.batch", *MAP]
    done = run(command, env={"SLURM_JOB_ID": "7", **env}, timeout=60)
    assert (done.returncode, done.stdout) == (status, f"requeue {requeued}\n" if requeued else "")
