"""Stopping, killing and resuming `mpmap map`."""

import contextlib
import json
import os
import random
import shutil
import signal
import time
import zipfile
from pathlib import Path

import pytest
from cluster.private_slurm import wait_for
from cluster.runs import MPMAP, OPTIONS, assert_same_map, hooked, record_of
from launching import finish, in_process, python, slow, start

KILLS = int(os.environ.get("MPMAP_KILLS", "2"))
EVERY = ("--checkpoint-every", "0")


def signal_at(iteration, name):
    """Only the last rank is told, so the others must learn of it from that one."""
    return (
        f"if len(history) == {iteration} and self._comm.rank == self._comm.size - 1:\n"
        f"    os.kill(os.getpid(), signal.{name})"
    )


@pytest.fixture(scope="module")
def make(scan, tmp_path_factory):
    def command(out, *options, status=0, ranks=1, hook=None, inputs=scan):
        env = hook and hooked(tmp_path_factory.mktemp("hook"), hook)
        words = ["map", inputs, *OPTIONS, *options, "--out", out]
        is_apart = hook or ranks > 1
        done = (
            python("-m", "mpmap", *words, ranks=ranks, env=env) if is_apart else in_process(*words)
        )
        assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
        return done.stdout + done.stderr

    return command


@pytest.fixture(scope="module")
def original(make, tmp_path_factory):
    out = tmp_path_factory.mktemp("stopped")
    make(out, *EVERY, status=75, hook=signal_at(3, "SIGTERM"))
    return out


@pytest.fixture
def stopped(original, tmp_path):
    """A folder with the checkpoints of iterations 2 and 3."""
    return shutil.copytree(original, tmp_path / "maps")


def resumed_from(folder):
    return list(record_of(folder)["resumed_from"].values())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


MINRES, ML = ("--solver", "minres"), ("--method", "ml")
QUICK = [((), "SIGUSR1"), (ML, "SIGTERM"), (MINRES, "SIGTERM")]


@pytest.mark.parametrize(
    ("solver", "name"),
    [*QUICK, slow((), "SIGTERM"), slow(ML, "SIGUSR1"), slow(MINRES, "SIGUSR1")],
    ids=str,
)
def test_a_signal_saves_what_other_ranks_resume(make, serial, tmp_path, solver, name):
    before, after = (2, 1) if name == "SIGTERM" else (1, 2)
    said = make(tmp_path, *solver, ranks=before, status=75, hook=signal_at(3, name))
    assert said.count("iteration 3 is saved") == 1 and not (tmp_path / "map.fits").exists()
    make(tmp_path, *solver, "--resume", ranks=after)
    reference = serial(*solver) if "ml" in solver else serial()
    assert_same_map(tmp_path, reference)
    assert resumed_from(tmp_path) == [3] and not (tmp_path / "checkpoints").exists()
    # Any starting point leads to the same map, but only the saved one has a small residual.
    residuals = record_of(tmp_path)["residuals"]
    assert residuals[3] < 3 * residuals[2] < residuals[0]


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, KILLS))])
def test_a_kill_at_a_random_moment_then_other_ranks(make, scan, serial, tmp_path, seed):
    draw, out, (before, after) = random.Random(seed), tmp_path / "maps", [(2, 1), (1, 2)][seed % 2]
    iteration = draw.randrange(1, record_of(serial())["iterations"])
    announce = f"len(history) == {iteration} and pathlib.Path(f'pid-{{os.getpid()}}').touch()"
    command = [*MPMAP, "map", scan, *OPTIONS, *EVERY, "--out", out]
    job = start(command, before, hooked(tmp_path / "hook", announce), tmp_path)
    while len(files := list(tmp_path.glob("pid-*"))) < before and job.poll() is None:
        time.sleep(0.001)
    time.sleep(draw.uniform(0, 0.04))
    pids = [int(file.name[4:]) for file in files]
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    assert finish(job).returncode and pids
    wait_for(lambda: not any(map(is_running, pids)), "the end of the ranks")
    make(out, "--resume", ranks=after)
    assert_same_map(out, serial())


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def test_a_damaged_checkpoint_gives_way_to_the_one_before_on_all_ranks(make, serial, stopped):
    latest = stopped / "checkpoints" / "map.zip"
    content = bytearray(latest.read_bytes())
    content[len(content) * 3 // 4] ^= 0xFF  # in a member that only one of the ranks reads
    latest.write_bytes(content)
    assert "map.zip is damaged" in make(stopped, "--resume", ranks=2)
    assert resumed_from(stopped) == [2]
    assert_same_map(stopped, serial())


FULL = "resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))\n"


def test_a_full_disk_keeps_the_checkpoints_and_hangs_no_ranks(make, stopped):
    before = contents(stopped)
    (stopped / "checkpoints" / ".partial-0.zip").write_text("what a kill left")
    said = make(stopped, "--resume", ranks=2, status=75, hook=FULL + signal_at(4, "SIGUSR1"))
    assert "any earlier checkpoint is kept" in said and contents(stopped) == before


def test_a_full_disk_keeps_the_earlier_maps(make, serial, tmp_path):
    before = contents(out := shutil.copytree(serial(), tmp_path / "maps"))
    assert "cannot be written" in make(out, "--overwrite", status=2, hook=FULL)
    assert contents(out) == before


def test_other_settings_or_inputs_are_refused(make, scan, stopped, tmp_path):
    before = contents(stopped)
    assert "other inputs or settings" in make(stopped, "--resume", "--baseline", 2, status=2)
    changed = shutil.copytree(scan, tmp_path / "tod")
    os.utime(next(changed.iterdir()), (0, 0))
    assert "other inputs or settings" in make(stopped, "--resume", inputs=changed, status=2)
    assert "give --resume" in make(stopped, status=2)
    assert contents(stopped) == before


def test_a_newer_version_is_refused(make, stopped):
    with zipfile.ZipFile(stopped / "checkpoints" / "map.zip", "w") as file:
        file.writestr("about.json", json.dumps({"version": 2}))
    assert "its version is 2" in make(stopped, "--resume", status=2)


def test_resume_starts_afresh_continues_the_unconverged_and_leaves_the_finished(make, tmp_path):
    make(tmp_path, "--resume", *EVERY, "--max-iterations", 3, status=3)
    make(tmp_path, "--resume")
    assert resumed_from(tmp_path) == [3]
    assert "already holds" in make(tmp_path, "--resume")


def test_a_finished_run_gains_an_audit_when_resumed(make, tmp_path):
    make(tmp_path, "--no-audit")
    assert not (tmp_path / "audit.csv").exists()
    make(tmp_path, "--resume", "--audit")
    assert (tmp_path / "audit.csv").exists()
