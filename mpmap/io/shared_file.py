"""A file that many ranks write at once, and that appears whole or not at all."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.io.atomic import publish, reason, temporary_beside
from mpmap.parallel.communicator import Communicator


class SharedFile:
    """The first `writers` ranks may `put` bytes at places that do not overlap."""

    def __init__(self, temporary: Path, writers: int) -> None:
        self.writers, self._temporary = writers, temporary
        self._descriptor: int | None = None
        self.failure: str | None = None
        """Why this rank has stopped writing. It goes on communicating, so that none waits."""

    def put(self, offset: int, data: Array) -> None:
        """Write a contiguous array's bytes."""
        if self.failure is not None:
            return
        try:
            if self._descriptor is None:
                self._descriptor = os.open(self._temporary, os.O_WRONLY)
            content = data.view("u1").data
            if self.writers > 1:
                # Without a lock, NFS may write back a whole page, of which part is another rank's.
                with contextlib.suppress(OSError):
                    fcntl.lockf(
                        self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, len(content), offset
                    )
            done = 0
            while done < len(content):
                done += os.pwrite(self._descriptor, content[done:], offset + done)
            if hasattr(os, "posix_fadvise"):  # starts the write to disk without waiting for it
                os.posix_fadvise(self._descriptor, offset, done, os.POSIX_FADV_DONTNEED)
        except OSError as error:
            self.failure = reason(error)

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            try:
                with open(descriptor, "wb", buffering=0):
                    os.fsync(descriptor)
            except OSError as error:
                self.failure = self.failure or reason(error)


@contextlib.contextmanager
def shared_file(path: Path, head: bytes, size: int, comm: Communicator) -> Iterator[SharedFile]:
    """A file of `size` bytes that begins with `head`, both as rank 0 gives them. Collective.

    It replaces `path` if every rank's block succeeds. If some rank cannot see its folder, such as
    one on a node's own disk, rank 0 is the only writer.
    """
    temporary = comm.broadcast(temporary_beside(path.absolute()))

    @contextlib.contextmanager
    def on_disk() -> Iterator[None]:
        with comm.together():
            try:
                yield
            except OSError as error:
                raise InputError(f"{path}: cannot be written: {reason(error)}") from None

    try:
        with on_disk():
            if comm.rank == 0:
                with open(temporary, "wb") as first:
                    first.write(head)
                    first.truncate(size)
        blind = comm.total(not os.access(temporary, os.W_OK))
        with contextlib.closing(SharedFile(temporary, 1 if blind else comm.size)) as file:
            yield file
        with on_disk():
            if file.failure is not None:
                raise OSError(file.failure)
        with on_disk():
            if comm.rank == 0:
                publish(temporary, path)
    finally:
        if comm.rank == 0:
            with contextlib.suppress(OSError):
                temporary.unlink()
