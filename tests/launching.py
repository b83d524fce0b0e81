"""Starting real ranks under a timeout."""

import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parent


def slow(value):
    """A parameter that only CI runs: ranks that outnumber the cores wait long for each other."""
    return pytest.param(value, marks=pytest.mark.slow)


def launcher(ranks):
    """$MPIEXEC, or the mpiexec of this Python's environment, or the one on the path."""
    if ranks == 1:
        return []
    beside = Path(sys.executable).with_name("mpiexec")
    default = shlex.quote(str(beside)) if beside.exists() else "mpiexec"
    return [*shlex.split(os.environ.get("MPIEXEC", default)), "-n", str(ranks)]


def start(command, ranks=1, env=None, cwd=None):
    """A running job in a process group of its own, with its output piped."""
    path = os.pathsep.join([str(TESTS), *filter(None, [os.environ.get("PYTHONPATH")])])
    return subprocess.Popen(
        [*launcher(ranks), *map(str, command)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env={**os.environ, "PYTHONPATH": path, **(env or {})},
        cwd=cwd,
        start_new_session=True,
    )


def finish(process, timeout=240):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        out, err = process.communicate(timeout=30)
        raise AssertionError(f"still running after {timeout} s\n{out}\n{err}") from None
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def run(command, ranks=1, timeout=240, env=None, cwd=None):
    return finish(start(command, ranks, env, cwd), timeout)


def on_ranks(function, ranks, *arguments, timeout=240):
    """Call `function(comm, *arguments)` of a test module on every rank of an mpi4py world.

    The arguments arrive as text. A failure on any rank aborts the job and fails the test.
    """
    code = (
        "import runpy, sys; from mpi4py import MPI; file, name, *rest = sys.argv[1:]; "
        "runpy.run_path(file)[name](MPI.COMM_WORLD, *rest); MPI.COMM_WORLD.Barrier(); "
        "MPI.COMM_WORLD.rank or print('all ranks passed')"
    )
    where = [function.__code__.co_filename, function.__name__]
    done = run([sys.executable, "-m", "mpi4py", "-c", code, *where, *arguments], ranks, timeout)
    assert done.returncode == 0 and "all ranks passed" in done.stdout, done.stdout + done.stderr
    return done
