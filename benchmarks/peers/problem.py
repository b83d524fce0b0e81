"""What every peer is given, what it hands back, and the conditions under which it is timed."""

from __future__ import annotations

import ctypes
import importlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")

MAX_ITERATIONS = 1000
"""Every peer's iteration limit. An outcome that reaches it has not converged."""


@dataclass(frozen=True)
class Scan:
    """The part of one observation that this rank holds: D detectors by N samples."""

    signal: NDArray[np.float64]  # (D, N)
    pixels: NDArray[np.int64]  # (D, N), NESTED; negative = no pixel
    weights: NDArray[np.float64]  # (D, N, 3), for I, Q, U
    flags: NDArray[np.bool_] | None  # (D, N); True = leave out
    detectors: tuple[str, ...]
    start: float  # seconds
    name: str

    @property
    def n_samples(self) -> int:
        """N, the samples of each detector."""
        return int(self.signal.shape[1])

    def excluded(self) -> NDArray[np.bool_]:
        """(D, N): True where a sample is flagged or has no pixel."""
        no_pixel = self.pixels < 0
        return no_pixel if self.flags is None else no_pixel | self.flags


@dataclass(frozen=True)
class Problem:
    """One rank's share of a map-making job: one or more whole observations.

    The signal is in K. All detectors have the spectrum
    S(f) = sigma^2 / sample_rate x (1 + (f_knee / f)^alpha).
    """

    scans: list[Scan]
    nside: int
    sample_rate: float  # Hz
    sigma: float  # white noise per sample, K
    f_knee: float  # Hz
    alpha: float
    baseline: float  # seconds
    tol: float  # on |b - A x| / |b|; the peers test its square, so they are given tol^2
    rcond: float  # pixels are cut below this smallest / largest eigenvalue


@dataclass(frozen=True)
class Outcome:
    """A peer's result. The map is valid on rank 0; other ranks may hold an empty one."""

    seconds: float
    iterations: int
    pixels: NDArray[np.int64]  # solved pixels, NESTED, ascending
    maps: NDArray[np.float64]  # (3, len(pixels)); the I monopole is arbitrary


def require(condition: bool, message: str, comm: Intracomm) -> None:
    """Raise on every rank if the condition fails on any, so that none waits. Collective."""
    if not all(comm.allgather(condition)):
        raise ValueError(message)


def import_failure(*modules: str) -> str | None:
    """Say why one of the modules cannot be imported, or return None if all can."""
    for module in modules:
        try:
            importlib.import_module(module)
        except Exception as error:  # a missing shared library surfaces as almost anything
            return f"cannot import {module}: {error}"
    return None


def timed(work: Callable[[], T], comm: Intracomm | None) -> tuple[float, T]:
    """Run `work` on one thread; return the slowest rank's seconds and the result. Collective."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(limits=1):
        if comm is not None:
            comm.Barrier()
        start = time.perf_counter()
        result = work()
        seconds = time.perf_counter() - start
    return (seconds if comm is None else max(comm.allgather(seconds))), result


@contextmanager
def silenced() -> Iterator[None]:
    """Discard standard output, that of compiled code included.

    Set MPMAP_PEER_OUTPUT=1 to keep it: libmadam explains its aborts nowhere else.
    """
    if os.environ.get("MPMAP_PEER_OUTPUT") == "1":
        yield
        return
    _flush_stdout()
    original = os.dup(1)
    try:
        with open(os.devnull, "wb") as sink:
            os.dup2(sink.fileno(), 1)
        yield
    finally:
        _flush_stdout()
        os.dup2(original, 1)
        os.close(original)


def _flush_stdout() -> None:
    sys.stdout.flush()
    ctypes.CDLL(None).fflush(None)
