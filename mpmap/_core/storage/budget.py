"""Keeping a process within a limit on its memory, by placing arrays in a scratch file.

Within `limited`, every large array that NumPy makes stays in memory if it fits the budget, and
otherwise lies in the file. No other code need know which. The rest of the limit is a window for
the parts of the file that are in use, and a thread empties that window whenever it fills.
"""

import ctypes
import functools
import mmap
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from mpmap._core.arrays import Array
from mpmap._core.storage.scratch import ScratchFile
from mpmap.errors import LESS_MEMORY, InputError

T = TypeVar("T")

# Shares of the room, which is the limit less what the process held when the run began.
ARRAYS = 0.7
"""The share that the arrays in memory may fill."""
# The share that those arrays and the window may fill together. The rest is for what is read from
# the file before the thread next checks.
_FILLED = 0.78
_RESERVE = 60e6  # bytes kept out of the room, for libraries that are loaded later
_SPARE = 0.1  # the share that a large array leaves to small ones, which come and go far more often
_NEARLY = 0.95  # of a limit at which the system ends the process
_LOOK_SECONDS, _IDLE_SECONDS = 0.002, 0.5  # between the thread's checks, in a run and after it
_AHEAD = 2  # items that are prefetched

_is_streamed = ContextVar("is_streamed", default=False)


class Usage(NamedTuple):
    """The memory of this process, in bytes."""

    resident: int
    private: int
    """The part of that which no file backs."""
    promised: int
    """All private memory, with what has been allocated but not yet written to."""


def usage() -> Usage:
    """The present usage, or zeros on a system without /proc."""
    try:
        number = os.open("/proc/self/statm", os.O_RDONLY)
    except OSError:
        return Usage(0, 0, 0)
    pages = os.read(number, 256).split()
    os.close(number)
    _, resident, shared, _, _, data, _ = (mmap.PAGESIZE * int(count) for count in pages)
    return Usage(resident, resident - shared, data)


@dataclass(frozen=True)
class Limit:
    """A limit on a rank's memory, of `size` bytes."""

    size: float
    origin: str
    """Where the limit comes from, in words for a message."""
    scratch: str | None
    """The folder for what does not fit, if there is one."""
    is_given: bool = False
    """Whether the user set it. If not, it is this rank's share, and other ranks may need less."""

    def __str__(self) -> str:
        return f"{self.size / 1e9:.3g} GB ({self.origin})"


class _Store:
    """The arrays that are placed in one folder. They may outlive the run that made them."""

    def __init__(self, folder: str | None) -> None:
        from mpmap._core.storage.allocator import Allocator  # numba is slow to import

        self._folder = folder
        os.register_at_fork(after_in_child=self._after_fork)
        self.allocator, self._lock = Allocator(self._place), threading.RLock()
        self.file: ScratchFile | None = None
        self.is_running = False

    def _after_fork(self) -> None:
        _store_in.cache_clear()
        if self.file is not None:
            self.file.stop_sharing()
        self._folder, self.file, self._lock = None, None, threading.RLock()

    def begin(self, limit: Limit) -> None:
        with self._lock:
            if self.file is not None:
                self.file.release()
        self.limit, self._start, self.expected, self.most = limit, usage(), 0.0, 0
        self._room = max(limit.size - self._start.resident - _RESERVE, 0.0)
        self._released = 0  # what the process held when the window was last emptied
        self._failure: BaseException | None = None
        self._is_told, self.is_running = False, True
        self.allocator.allow(0)

    def _held(self, now: Usage) -> int:
        """What the run has added to the memory that cannot be released."""
        return max(now.private - self._start.private, now.promised - self._start.promised)

    def _place(self, size: int, zeroed: bool, old: int) -> int:
        try:
            with self._lock:
                return self._moved(old, size) if old else self._new(size, zeroed)
        except BaseException as error:  # such as Ctrl-C, which cannot pass through NumPy
            self._failure = self._failure or error
            return 0

    def _new(self, size: int, zeroed: bool) -> int:
        room, held = self._room, self._held(usage())
        spare = min(3 * size, _SPARE * room)
        if _is_streamed.get():
            spare = _SPARE * room + self.expected
        left = ARRAYS * room - held - size
        self.allocator.allow(0 if _is_streamed.get() else left / 8)
        if left >= spare or self._folder is None:
            return 0
        try:
            file = self.file or self._opened(self._folder)
            self.release()
            address = file.take(size, zeroed)
        except OSError as error:
            if held + size > _NEARLY * room:  # or else the run may yet do without the disk
                self._failure = self._failure or InputError(self._disk_failed(error.strerror))
            return 0
        self.most = max(self.most, file.size)
        return address

    def _moved(self, old: int, size: int) -> int:
        assert self.file is not None
        if size <= (earlier := self.file.size_of(old)):
            return old
        address = self.file.take(size, False)
        ctypes.memmove(address, old, earlier)
        self.file.give_back(old)
        return address

    def _opened(self, folder: str) -> ScratchFile:
        self.file = file = ScratchFile(folder, self._disk_failed("it cannot be read or written"))
        self.allocator.watch(file.first, file.end, file.freed)
        threading.Thread(target=self._keep_window, args=(file,), daemon=True).start()
        return file

    def _disk_failed(self, cause: str | None) -> str:
        return (
            f"the scratch disk of {self._folder} on {os.uname().nodename} has failed or is full "
            f"({cause}), and the run does not fit in {self.limit}; earlier results and checkpoints "
            "are kept, so give another folder as 'scratch', or more memory or nodes, and resume"
        )

    def _keep_window(self, file: ScratchFile) -> None:
        while self.file is file:
            time.sleep(_LOOK_SECONDS if self.is_running else _IDLE_SECONDS)
            self.release() if self.is_running else self.tidy()

    def release(self) -> None:
        """Empty the window if it is full, and holds enough to be worth it."""
        self._released = min(self._released, resident := usage().resident)
        full = self._start.resident + _FILLED * self._room
        if resident > max(full, self._released + self._room / 50):
            with self._lock:
                if self.file is not None:
                    self.file.release()
            self._released = usage().resident

    def tidy(self) -> None:
        """Delete the file, unless a run or an array still needs it."""
        with self._lock:
            if not (self.is_running or self.file is None or self.file.collect()):
                self.allocator.watch(0, 0, 0)
                file, self.file = self.file, None
                file.close()

    def check(self) -> None:
        if self.file is not None and self._failure is None:
            try:
                self.file.check()
            except OSError as error:
                self._failure = InputError(self._disk_failed(error.strerror))
        if self._failure is not None:
            raise self._failure
        held = self._start.resident + usage().private - self._start.private
        if held > self.limit.size * (1.0 if self.limit.is_given else _NEARLY) and not self._is_told:
            where = "that cannot go to disk" if self._folder else "and has no disk for scratch"
            text = f"a rank holds {held / 1e9:.3g} GB {where}, and its limit is {self.limit}"
            advice = LESS_MEMORY if self._folder else "give a folder as 'scratch'"
            if self.limit.is_given:
                raise InputError(f"{text}; raise 'memory', or {advice}")
            self._is_told = True
            print(f"mpmap: {text}; if the run is killed, {advice}\n", end="", file=sys.stderr)


_store_in = functools.cache(_Store)
_running: ContextVar[_Store | None] = ContextVar("store", default=None)


@contextmanager
def limited(limit: Limit) -> Iterator[None]:
    """Keep to `limit` in this thread and those that copy its context, unless a run already does."""
    store = _store_in(limit.scratch) if sys.platform == "linux" and usage().resident else None
    if store is None or store.is_running or _running.get():
        yield
        return
    store.begin(limit)
    token = _running.set(store)
    try:
        with store.allocator.installed():
            yield
    finally:
        _running.reset(token)
        store.is_running = False
        store.tidy()


def present_limit() -> Limit | None:
    store = _running.get()
    return store.limit if store else None


def scratch_used() -> int:
    """The largest size of the scratch file in this run, in bytes."""
    store = _running.get()
    return store.most if store else 0


def check() -> None:
    """Raise InputError if the scratch disk has failed, or the limit cannot be kept."""
    if store := _running.get():
        store.check()


def expect(size: float) -> None:
    """Have `streamed` arrays leave so many bytes of memory to others, which are made later."""
    if store := _running.get():
        store.expected = size


@contextmanager
def streamed() -> Iterator[None]:
    """For making arrays that are written once and then read in order. They go to disk first."""
    token = _is_streamed.set(True)
    if store := _running.get():
        store.allocator.allow(0)
    try:
        yield
    finally:
        _is_streamed.reset(token)


def prefetched(items: Sequence[T], arrays: Callable[[T], Iterable[Array]]) -> Iterator[T]:
    """`items`, while a thread reads from disk the contiguous `arrays` of those that come next."""
    store = _running.get()
    if store is None or (file := store.file) is None:
        yield from items
        return

    def read(item: T) -> None:
        store.release()
        for array in arrays(item):
            if file.first <= array.ctypes.data < file.end:
                file.prefetch(array.ctypes.data, array.nbytes)

    with ThreadPoolExecutor(1) as reader:
        for ahead in items[1:_AHEAD]:
            reader.submit(read, ahead)
        for number, item in enumerate(items):
            for ahead in items[number + _AHEAD : number + _AHEAD + 1]:
                reader.submit(read, ahead)
            yield item
            store.release()  # on a busy machine, the thread may be late
