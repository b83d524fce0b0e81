"""Starting real ranks under a timeout."""

import io
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

import forking
import pytest

TESTS = Path(__file__).parent
NO_START = "Fatal error in internal_Init"
"""MPICH 5 fails so inside MPI_Init about once in a thousand starts. No other failure is retried."""


def slow(*values):
    """A case that only CI runs, since it repeats on more ranks or data what a quick one shows."""
    return pytest.param(*values, marks=pytest.mark.slow)


def launcher(ranks):
    """$MPIEXEC, or the mpiexec of this Python's environment, or the one on the path."""
    if ranks == 1:
        return []
    beside = Path(sys.executable).with_name("mpiexec")
    default = shlex.quote(str(beside)) if beside.exists() else "mpiexec"
    return [*shlex.split(os.environ.get("MPIEXEC", default)), "-n", str(ranks)]


def _environment(changes=None):
    path = os.pathsep.join([str(TESTS), *filter(None, [os.environ.get("PYTHONPATH")])])
    return {**os.environ, "PYTHONPATH": path, **(changes or {})}


@contextmanager
def fork_servers():
    """The two servers of forking.py, for this process and those that it starts."""
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        stack.enter_context(mock.patch.dict(os.environ, {forking.VARIABLE: folder}))
        for name in "01":
            with socket.socket(socket.AF_UNIX) as listener:
                listener.bind(os.path.join(folder, name))
                listener.listen()
                server = subprocess.Popen(
                    [sys.executable, "-m", "forking", "serve", str(listener.fileno())],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    env=_environment(),
                    cwd=TESTS.parent,
                    pass_fds=[listener.fileno()],
                )
            stack.enter_context(server)
        yield


def start(command, ranks=1, env=None, cwd=None):
    """A running job in a process group of its own, with its output piped."""
    return subprocess.Popen(
        [*launcher(ranks), *map(str, command)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=_environment(env),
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
    return subprocess.CompletedProcess(process.args, process.returncode, out, _as_if_compiled(err))


def _as_if_compiled(log):
    """Whether a run had to compile depends on the runs before it."""
    return re.sub(r"(?m)^(.*% )?compiling kernel.*\n", "", log)


def run(command, ranks=1, timeout=240, env=None, cwd=None):
    done = finish(start(command, ranks, env, cwd), timeout)
    return finish(start(command, ranks, env, cwd), timeout) if NO_START in done.stderr else done


def python(*words, ranks=1, timeout=240, env=None, cwd=None):
    """`run` for `python -m ...` or `python -c ...`, with mpmap imported and its kernels loaded.

    If `env` has more than PYTHONPATH, the processes start afresh, since libraries read it as they
    are imported. Tests of imports, of memory and of signals from outside need `run` or `start`.
    """
    stand_in = [] if set(env or ()) - {"PYTHONPATH"} else ["-IS", forking.__file__]
    return run([sys.executable, *stand_in, *words], ranks, timeout, env, cwd)


def in_process(*arguments):
    """Run `mpmap ARGUMENTS` here, where a test can patch it."""
    from mpmap.cli.main import main

    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR1)}
    out, err = io.StringIO(), io.StringIO()
    try:
        with mock.patch.dict(os.environ), redirect_stdout(out), redirect_stderr(err):
            status = main([str(argument) for argument in arguments])
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return subprocess.CompletedProcess(
        arguments, status, out.getvalue(), _as_if_compiled(err.getvalue())
    )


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
    done = python("-m", "mpi4py", "-c", code, *where, *arguments, ranks=ranks, timeout=timeout)
    assert done.returncode == 0 and "all ranks passed" in done.stdout, done.stdout + done.stderr
    return done
