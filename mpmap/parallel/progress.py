"""What each stage of a run costs, and showing how far it has come."""

import resource
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

from mpmap._core.compiled import announcing
from mpmap.parallel.communicator import Communicator

_LOG_SECONDS = 10.0
_COMPILING = "compiling kernels, which later runs will reuse; mpmap compile does all of them ahead"

Summary = dict[str, dict[str, float]]


@dataclass
class Cost:
    """What one stage costs one rank. Time in a stage inside it counts for that stage alone."""

    seconds: float = 0.0
    communication_seconds: float = 0.0
    """The part of `seconds` spent communicating, or waiting for other ranks."""
    processor_seconds: float = 0.0
    """The processor time of all threads, outside MPI."""
    messages: int = 0
    bytes_sent: int = 0
    peak_memory_bytes: int = 0
    """The peak of the whole process, up to the end of the stage."""


_FIRST_PEAK = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def peak_memory() -> int:
    """The most memory that this process has held, in bytes."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if peak == _FIRST_PEAK:  # which on Linux may be that of the process that started this one
        with suppress(OSError), open("/proc/self/status", "rb") as status:
            peak = next((int(line.split()[1]) for line in status if b"VmHWM" in line), peak)
    return peak if sys.platform == "darwin" else 1024 * peak


def _largest(one: Summary, other: Summary) -> Summary:
    return {
        name: {key: max(value, one.get(name, cost)[key]) for key, value in cost.items()}
        for name, cost in (one | other).items()
    }


class Progress:
    """Records costs. With `show`, rank 0 also draws a bar on a terminal or prints lines to a log.

    Warnings are kept, and printed at once if they are `loud`. Only `summary` is collective.
    """

    def __init__(self, comm: Communicator, show: bool = False, loud: bool = True) -> None:
        self.warnings: list[str] = []
        """Only rank 0's list is reported, so that rank must be given every warning."""
        self._loud = loud
        self.costs: dict[str, Cost] = {}
        self._comm = comm
        self._show = show and comm.rank == 0
        self._stages: list[str] = []
        self._whole: str | None = None
        self._mark = self._now()
        self._bar: Any = None
        self._printed = time.monotonic()
        self._compiled, self._fraction = 0, 0.0

    @contextmanager
    def stage(self, name: str, whole: bool = False) -> Iterator[None]:
        """If `whole`, the stages inside it are shown, but their costs count as its own."""
        self._charge()
        self._stages.append(name)
        self._fraction = 0.0
        outer, self._whole = self._whole, self._whole or (name if whole else None)
        try:
            with announcing(self._compiling) if self._show else nullcontext():
                yield
        finally:
            self._charge()
            self._stages.pop()
            self._whole = outer
            self._close_bar()

    def is_in(self, name: str) -> bool:
        """Whether that stage has begun and not ended."""
        return name in self._stages

    def reassign(self, name: str, seconds: float) -> None:
        """Count some of the present stage's time for another, with which it was interleaved."""
        if self._whole:
            return
        self.costs.setdefault(self._stages[-1], Cost()).seconds -= seconds
        cost = self.costs.setdefault(name, Cost())
        cost.seconds += seconds
        cost.peak_memory_bytes = peak_memory()

    def update(self, fraction: float, detail: str = "") -> None:
        """Show that the present stage is this far along. A run that is to stop may end here."""
        self._comm.poll()
        if self._show:
            self._draw(fraction, detail)

    def _compiling(self, name: str) -> None:
        """Which kernels a run will need is not known ahead, so the stage's bar counts them."""
        if not self._compiled:
            self.say(_COMPILING)
        self._compiled += 1
        self._draw(self._fraction, f"compiling kernel {self._compiled}, {name}")

    def _draw(self, fraction: float, detail: str) -> None:
        self._fraction = fraction
        name, fraction = " / ".join(self._stages), min(max(fraction, 0.0), 1.0)
        if sys.stderr.isatty():
            if self._bar is None:
                from tqdm import tqdm

                layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
                self._bar = tqdm(total=1.0, bar_format=layout, leave=False, miniters=0)
            self._bar.set_description_str(name, refresh=False)
            self._bar.set_postfix_str(detail, refresh=False)
            self._bar.update(fraction - self._bar.n)
        elif time.monotonic() - self._printed > _LOG_SECONDS:
            self.say(f"{name}: {fraction:.0%} {detail}".rstrip())

    def say(self, line: str) -> None:
        if self._show:
            self._close_bar()
            # In one write, since several ranks may share a log.
            print(line + "\n", end="", file=sys.stderr, flush=True)
            self._printed = time.monotonic()

    def warn(self, line: str) -> None:
        """Like `say`, but even if progress is not shown, and only once."""
        if line in self.warnings:
            return
        self.warnings.append(line)
        if self._loud and self._comm.rank == 0:
            self._close_bar()
            print(f"mpmap: warning: {line}", file=sys.stderr, flush=True)

    def summary(self) -> Summary:
        """Each stage's costs, each from the rank where it is largest."""
        self._charge()
        own = {name: dict(vars(cost)) for name, cost in self.costs.items()}
        return self._comm.combine(own, _largest)

    def _now(self) -> Cost:
        traffic = self._comm.traffic
        used = time.process_time() - traffic.processor_seconds
        return Cost(time.perf_counter(), traffic.seconds, used, traffic.messages, traffic.bytes)

    def _charge(self) -> None:
        before, self._mark = self._mark, self._now()
        if self._stages:
            cost = self.costs.setdefault(self._whole or self._stages[-1], Cost())
            for key, value in vars(self._mark).items():
                setattr(cost, key, getattr(cost, key) + value - getattr(before, key))
            cost.peak_memory_bytes = peak_memory()

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
