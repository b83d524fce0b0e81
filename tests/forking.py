"""Python processes that start in a tenth of a second, and not in two.

Importing the libraries and loading the kernels is most of what a small job costs. So a server does
that once, without starting MPI. The launcher then starts this file as each rank, which hands its
arguments, environment, folder and open files to a fork of the server, and ends as that fork ends.
The ranks are still real processes under a real launcher.

Even and odd ranks have a server each. As in any job, their strings then hash differently, so code
that relies on the order of a set still fails.
"""

import contextlib
import marshal
import os
import select
import signal
import socket
import sys

VARIABLE = "MPMAP_TEST_SERVERS"
_LIBRARIES = ("pytest", "hypothesis", "healpy", "astropy.io.fits", "matplotlib.figure")
_PARTS = ("api", "season", "pipeline.job", "sim.writing", "analysis.montecarlo.job", "cli.map")


def stand_in(words):
    """Have a fork run `python WORDS`, where they begin with -m or -c."""
    rank = int(os.environ.get("PMI_RANK") or os.environ.get("OMPI_COMM_WORLD_RANK") or 0)
    files = [0, 1, 2, *map(int, os.environ.get("PMI_FD", "").split())]
    with socket.socket(socket.AF_UNIX) as line:
        line.connect(os.path.join(os.environ[VARIABLE], str(rank % 2)))
        socket.send_fds(line, [b"."], files)
        line.sendall(marshal.dumps((words, dict(os.environ), os.getcwd())))
        status = int(line.recv(16))
    if status < 0:
        os.kill(os.getpid(), -status)
    os._exit(status)


def serve(listener):
    """Returns only in a fork, with the words that it is to run. Closing stdin ends the server."""

    is_loaded = False
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        is_loaded = is_loaded or _load()
        with listener.accept()[0] as line:
            if not os.fork():
                listener.close()
                return _supervise(line)
        os.waitpid(-1, os.WNOHANG)
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:  # so that `time` counts what they used
            pass
    os._exit(0)


def _load():
    import gc
    import importlib

    from mpmap._core.compiled import announcing, every_kernel

    def skip(name):
        raise LookupError(name)  # whichever fork needs it will compile it

    for name in (*_LIBRARIES, *(f"mpmap.{part}" for part in _PARTS)):
        importlib.import_module(name)
    for prepare in every_kernel().values():
        with announcing(skip), contextlib.suppress(LookupError):
            prepare()
    assert "mpi4py.MPI" not in sys.modules
    gc.freeze()
    return True


def _supervise(line):
    """Fork again. The parent reports the child's status, or kills it if the stand-in dies."""
    files = socket.recv_fds(line, 1, 4)[1]
    with line.makefile("rb") as request:
        words, environment, folder = marshal.load(request)
    alive, held_by_child = os.pipe()
    if child := os.fork():
        for file in (*files, held_by_child):
            os.close(file)
        try:
            if line in select.select([line, alive], [], [])[0]:
                os.kill(child, signal.SIGKILL)
            line.sendall(b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        finally:
            os._exit(0)
    for standard, file in enumerate(files[:3]):
        os.dup2(file, standard)
        os.close(file)
    os.environ.clear()
    os.environ.update(environment)
    if files[3:]:
        os.environ["PMI_FD"] = str(files[3])
    os.chdir(folder)
    return words


def _run(*words):
    import ctypes
    import importlib
    import runpy

    how, what, *arguments = words
    sys.orig_argv, sys.argv = [sys.executable, *words], [how, *arguments]
    sys.path[1:1] = os.environ["PYTHONPATH"].split(os.pathsep)
    sys.modules.pop("sitecustomize", None)
    with contextlib.suppress(ModuleNotFoundError):
        importlib.import_module("sitecustomize")
    try:
        if how == "-m":
            runpy.run_module(what, run_name="__main__", alter_sys=True)
        else:
            exec(what, {"__name__": "__main__"})
    except SystemExit as ending:
        if ending.code:
            raise
    # A failure takes Python's own way out, which spends a fifth of a second on freeing modules.
    sys.stdout.flush()
    sys.stderr.flush()
    if (mpi := sys.modules.get("mpi4py.MPI")) and mpi.Is_initialized():
        mpi.Finalize()
    ctypes.PyDLL(None).exit(0)  # MPICH takes leave of its launcher in one of C's exit handlers


if __name__ == "__main__":
    if sys.argv[1] == "serve":
        _run(*serve(socket.socket(fileno=int(sys.argv[2]))))
    else:
        stand_in(sys.argv[1:])
