"""Jobs on a real SLURM."""

import json
import os
from pathlib import Path

import pytest
from cluster.private_slurm import private_slurm, wait_for, why_not
from cluster.runs import MPMAP, OPTIONS, SIMULATION, assert_same_map, hooked, record_of
from launching import slow

ROOT = Path(__file__).parents[2]
SITE = {"MPMAP_SITE": str(ROOT / "jobs" / "site.sh")}
SUBMIT = [*MPMAP, "submit", "--ntasks", "2", "--time", "30", "--"]
# On its first run, a job waits at iteration 3 for a signal that comes through SLURM.
PAUSE = """\
while len(history) == 3 and not os.environ.get("SLURM_RESTART_COUNT") and not self._stopping():
    pathlib.Path("solving").touch()
    time.sleep(0.05)"""


@pytest.fixture(scope="module")
def slurm():
    if reason := why_not():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    with private_slurm() as cluster:
        yield cluster


def logs(folder):
    return "".join(path.read_text() for path in folder.glob("*.log"))


def paused_job(slurm, scan, folder):
    env = hooked(folder / "hook", PAUSE)
    job = slurm.queue(*SUBMIT, "map", scan, *OPTIONS, "--out", "maps", cwd=folder, env=env)
    wait_for((folder / "solving").exists, "the solver")
    return job


def test_the_daemons_listen_on_loopback_only(slurm):
    addresses = [line.split()[3] for line in slurm.output("ss", "-Hltn").splitlines()]
    assert len(addresses) == 2 and all(address.startswith("127.") for address in addresses)


@pytest.mark.parametrize(
    "name", ["100%j of 'it'", slow("back\\slash %j")], ids=["percent", "backslash"]
)
def test_a_submitted_job_makes_the_serial_map_whatever_its_paths_hold(
    slurm, scan, serial, tmp_path, name
):
    (here := tmp_path / name).mkdir()
    out = "a \"b\" '$HOME' %j\r\n#SBATCH --ntasks=1\n`c` \\é"
    job = slurm.queue(*SUBMIT, "map", scan, *OPTIONS, "--out", out, cwd=here)
    assert slurm.wait(job) == "COMPLETED", logs(here)
    assert "on 2 ranks" in logs(here)
    assert_same_map(here / out, serial())


@pytest.mark.slow
def test_the_request_wins_over_the_variables_of_the_site_and_of_a_job(slurm, scan, tmp_path):
    site = ["SBATCH_ACCOUNT=other", "SBATCH_PARTITION=other", "SBATCH_TIMELIMIT=77"]
    outer = ["SLURM_JOB_ID=999", "SLURM_NTASKS=3", "SLURM_NPROCS=3", "SLURM_MEM_PER_CPU=999999"]
    request = ["--account", "cmb", "--partition", "main", "--time", "9", "--"]
    command = [*MPMAP, "submit", *request, "map", scan, *OPTIONS]
    job = slurm.queue("env", *site, *outer, *command, "--out", "maps", cwd=tmp_path)
    assert slurm.wait(job) == "COMPLETED", logs(tmp_path)
    found = [slurm.field(job, name) for name in ("Account", "Partition", "TimeLimit")]
    assert found == ["cmb", "main", "00:09:00"] and "on 1 rank" in logs(tmp_path)


@pytest.mark.slow
def test_a_signalled_job_is_requeued_and_resumes(slurm, scan, serial, tmp_path):
    job = paused_job(slurm, scan, tmp_path)
    slurm.output("scancel", "--batch", "--signal=USR1", job)
    assert slurm.wait(job) == "COMPLETED", logs(tmp_path)
    assert slurm.field(job, "Restarts") == "1"
    assert list(record_of(tmp_path / "maps")["resumed_from"].values()) == [3]
    assert_same_map(tmp_path / "maps", serial())


def test_a_cancelled_job_saves_its_state_and_is_not_requeued(slurm, scan, tmp_path):
    job = paused_job(slurm, scan, tmp_path)
    slurm.output("scancel", job)
    assert slurm.wait(job) == "CANCELLED" and slurm.field(job, "Restarts") == "0"
    assert "iteration 3 is saved" in logs(tmp_path)


def test_tasks_that_mpi_does_not_join_are_refused(slurm, scan, tmp_path):
    done = slurm.run("srun", "--mpi=none", "-n2", *MPMAP, "map", scan, *OPTIONS, "--out", tmp_path)
    assert done.returncode == 2 and done.stderr.count("--mpi=pmi2") == 1, done.stderr
    assert not any(tmp_path.iterdir())


def test_a_serial_command_runs_in_a_batch_script(slurm, scan, serial, tmp_path):
    (tmp_path / "job.sh").write_text('#!/bin/sh\n"$@"\n')
    command = [*MPMAP, "map", scan, *OPTIONS, "--out", "maps"]
    job = slurm.queue("sbatch", "-n2", "-oserial.log", "job.sh", *command, cwd=tmp_path)
    assert slurm.wait(job) == "COMPLETED", logs(tmp_path)
    assert_same_map(tmp_path / "maps", serial())


@pytest.mark.slow
def test_the_ready_map_script(slurm, scan, serial, tmp_path):
    script = [ROOT / "jobs" / "map.sh", scan, *OPTIONS, "--out", "maps"]
    job = slurm.queue("sbatch", "-n2", *script, cwd=tmp_path, env=SITE)
    assert slurm.wait(job) == "COMPLETED", logs(tmp_path)
    assert_same_map(tmp_path / "maps", serial())


def test_the_tasks_of_the_ready_array_share_out_the_realisations(slurm, tmp_path):
    script = [ROOT / "jobs" / "montecarlo.sh", 2, *SIMULATION, "--kinds", "noise", "--out", "mc"]
    job = slurm.queue("sbatch", "--array=0-1", *script, cwd=tmp_path, env=SITE)
    assert slurm.wait(job) == "COMPLETED", logs(tmp_path)
    assert len(list((tmp_path / "mc" / "noise").glob("*.fits"))) == 4, logs(tmp_path)


@pytest.mark.slow
def test_the_ready_sweep_makes_timings_and_plots_them(slurm, tmp_path):
    script = [ROOT / "jobs" / "scaling.sh", tmp_path, "--duration", 20]
    job = slurm.queue("sbatch", "-n2", f"-o{tmp_path}/sweep.log", *script, cwd=ROOT)
    assert slurm.wait(job) == "COMPLETED", logs(tmp_path)
    assert json.loads((tmp_path / "weak-2.json").read_text())["ranks"] == 2
    assert (tmp_path / "scaling-strong.png").exists()
