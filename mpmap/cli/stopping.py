"""Stopping on SIGTERM or SIGUSR1, which a scheduler sends before it ends a job."""

import os
import signal
from types import FrameType

from mpmap.cli.status import INTERRUPTED


class StopRequest:
    """Calling it says whether a signal has come.

    Until the first call there is no work to save, so a signal ends the process at once.
    """

    def __init__(self, speaks: bool) -> None:
        self._speaks, self._watched, self._requested = speaks, False, False
        for number in (signal.SIGTERM, signal.SIGUSR1):
            signal.signal(number, self._handle)

    def __call__(self) -> bool:
        self._watched = True
        return self._requested

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._requested = True
        if not self._watched:
            if self._speaks:
                os.write(2, b"mpmap: stopped by a signal, before there was anything to save\n")
            os._exit(INTERRUPTED)
