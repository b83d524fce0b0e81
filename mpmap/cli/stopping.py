"""Stopping on SIGTERM or SIGUSR1, which a scheduler sends before it ends a job."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from mpmap.cli.status import INTERRUPTED

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
_GRACE_SECONDS = 3.0  # for the ranks to stop together, which gives the launcher a clean exit
_LOOK_SECONDS = 0.05  # between looks at the clock while that time runs


class StopRequest:
    """Calling it says whether a signal has come.

    Until the first call there is no work to save, so a signal ends the process at once.
    """

    def __init__(self, speaks: bool) -> None:
        self._speaks, self._watched, self._requested = speaks, False, False
        for number in _SIGNALS:
            signal.signal(number, self._handle)

    def __call__(self) -> bool:
        self._watched = True
        return self._requested

    @contextmanager
    def enforced(self, will_save: Callable[[], bool]) -> Iterator[None]:
        """Inside, a signal ends the process within seconds, except while it `will_save` work.

        Python runs no handler during a compiled kernel or a wait for other ranks, so a thread
        keeps the time. It hears of the signal through a pipe, to which Python writes at once.
        """
        self._watched, ended = True, threading.Event()
        reading, writing = os.pipe()
        os.set_blocking(writing, False)
        earlier = signal.set_wakeup_fd(writing)
        guard = threading.Thread(target=self._guard, args=(reading, will_save, ended), daemon=True)
        guard.start()
        try:
            yield
        finally:
            ended.set()
            signal.set_wakeup_fd(earlier)
            os.close(writing)
            guard.join()
            os.close(reading)

    def _guard(self, pipe: int, will_save: Callable[[], bool], ended: threading.Event) -> None:
        while (number := os.read(pipe, 1)) and number[0] not in _SIGNALS:
            pass
        since = time.monotonic()
        while not ended.wait(_LOOK_SECONDS):
            if will_save():
                since = time.monotonic()
            elif time.monotonic() - since > _GRACE_SECONDS:
                self._leave(": any checkpoints are kept; continue with --resume")

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._requested = True
        if not self._watched:
            self._leave(", before there was anything to save")

    def _leave(self, state: str) -> None:
        """Every file is written under another name and then renamed, so none is left half made."""
        if self._speaks:
            os.write(2, f"mpmap: stopped by a signal{state}\n".encode())
        os._exit(INTERRUPTED)
