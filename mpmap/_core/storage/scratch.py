"""A file without a name, mapped into memory and given out in blocks. This is for Linux.

The system deletes such a file when the process ends, however it ends. Each part of it is reserved
on the disk before it is used, so a full disk is an error of that call and not a signal later.
"""

import bisect
import ctypes
import errno
import functools
import mmap
import os
import signal
import tempfile
from contextlib import suppress
from typing import Any

GRANULE = 1 << 16
"""Bytes. A smaller array always stays in memory, and a placed one starts at a multiple."""
# The file grows in whole huge pages, since writing to one takes disk space for all of it.
_GROWTH = 1 << 21
_WIPED_BY_THE_DISK = 1 << 24  # bytes; a smaller block is quicker to overwrite
# Flags of fallocate, sync_file_range, madvise and mmap that Python does not name.
_ZERO_RANGE, _WAIT_BEFORE, _POPULATE_READ, _FIXED, _NO_RESERVE = 0x10, 1, 22, 0x10, 0x4000
_BAD_INPUT = 2  # the command's exit status
_Word = ctypes.c_int64


@functools.cache
def _libc() -> Any:
    return ctypes.CDLL(None, use_errno=True)


def _call(name: str, *arguments: int) -> bool:
    """Whether a system call has succeeded. Other threads run meanwhile."""
    return not getattr(_libc(), name)(*map(_Word, arguments))


def _address_of(memory: mmap.mmap) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(memory))


class ScratchFile:
    """Making it, and `take`, raise OSError if the disk fails. One thread at a time may use it."""

    def __init__(self, folder: str, last_words: str) -> None:
        """If the disk fails under a block, the process says its `last_words` and ends."""
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self._number, disk = self._file.fileno(), os.statvfs(folder)
        # The addresses for all that the disk could hold are taken now, so that blocks never move.
        span = max(disk.f_blocks * disk.f_frsize // _GROWTH, 1) * _GROWTH
        self.first, self.end = self._mapped(min(span, 1 << 43))
        self._flags = mmap.mmap(-1, (self.end - self.first) // GRANULE + 1, mmap.MAP_PRIVATE)
        self.freed = _address_of(self._flags)
        """The address of one byte for each granule, set when a block that starts there is freed."""
        self.size = 0
        self._blocks: dict[int, int] = {}  # the size of each, by its start in the file
        self._holes: list[tuple[int, int]] = []  # their starts and ends, ascending
        self._untouched = 0  # from here on the file has only ever held zeros
        self._catch_bus_errors(last_words)

    def _mapped(self, span: int) -> tuple[int, int]:
        (map_file := _libc().mmap).restype = _Word
        how = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED, self._number, 0
        while (first := map_file(*map(_Word, (0, span, *how)))) == -1:
            if (span := span // 2) < _GROWTH:  # under a limit on addresses, less may do
                raise OSError(number := ctypes.get_errno(), os.strerror(number))
        # Either has the system read ahead. With huge pages it also takes far fewer faults.
        _ = _call("madvise", first, span, mmap.MADV_HUGEPAGE) or _call(
            "madvise", first, span, mmap.MADV_SEQUENTIAL
        )
        return first, first + span

    def _catch_bus_errors(self, last_words: str) -> None:
        def leave(_: int) -> None:
            try:
                os.write(2, f"mpmap: {last_words}\n".encode(errors="replace"))
            finally:
                os._exit(_BAD_INPUT)

        # Python's own handlers run too late: the instruction that failed would be tried for ever.
        self._handler = ctypes.CFUNCTYPE(None, ctypes.c_int)(leave)
        self._earlier = ctypes.create_string_buffer(512)  # room for a struct sigaction
        _libc().sigaction(signal.SIGBUS, None, self._earlier)
        _libc().signal(signal.SIGBUS, self._handler)
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._handler))  # another file may restore it

    def take(self, size: int, zeroed: bool) -> int:
        """Reserve a block of `size` bytes, and return its address."""
        self.collect()
        size = -(-size // GRANULE) * GRANULE
        fitting = (i for i, (start, end) in enumerate(self._holes) if end - start >= size)
        if (hole := next(fitting, None)) is None:
            self._grow(size)
            hole = len(self._holes) - 1
        start, end = self._holes[hole]
        self._holes[hole : hole + 1] = [(start + size, end)] * (start + size < end)
        used = min(size, self._untouched - start)
        # Wiping also saves reading the old contents from the disk, only to overwrite them.
        large = used >= _WIPED_BY_THE_DISK
        wiped = large and _call("fallocate", self._number, _ZERO_RANGE, start, used)
        if zeroed and used > 0 and not wiped:
            ctypes.memset(self.first + start, 0, used)
        self._blocks[start], self._untouched = size, max(self._untouched, start + size)
        return self.first + start

    def size_of(self, address: int) -> int:
        return self._blocks[address - self.first]

    def give_back(self, address: int) -> None:
        self._flags[(address - self.first) // GRANULE] = 1

    def collect(self) -> int:
        """Make holes of the blocks that have been freed, and count the others."""
        granule = -1
        while (granule := self._flags.find(b"\1", granule + 1, self.size // GRANULE)) >= 0:
            self._flags[granule], start = 0, granule * GRANULE
            self._add_hole(start, start + self._blocks.pop(start))
        return len(self._blocks)

    def _add_hole(self, start: int, end: int) -> None:
        first = last = bisect.bisect(self._holes, (start, end))
        if first and self._holes[first - 1][1] == start:
            first, start = first - 1, self._holes[first - 1][0]
        if last < len(self._holes) and self._holes[last][0] == end:
            last, end = last + 1, self._holes[last][1]
        self._holes[first:last] = [(start, end)]

    def _grow(self, size: int) -> None:
        self.check()
        start = self._holes[-1][0] if self._holes and self._holes[-1][1] == self.size else self.size
        end = -(-(start + size) // _GROWTH) * _GROWTH
        if self.first + end > self.end:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        try:
            os.posix_fallocate(self._number, self.size, end - self.size)
        except OSError:
            with suppress(OSError):  # or what it did reserve would leave the disk full
                self._file.truncate(self.size)
            raise
        self._add_hole(self.size, end)
        self.size = end

    def check(self) -> None:
        """Raise OSError if anything that was written has been lost."""
        # This call reports a failure to write any part of the file, whatever range it is given.
        written = _call("sync_file_range", self._number, 0, 1, _WAIT_BEFORE)
        if not written and (number := ctypes.get_errno()) in (errno.EIO, errno.ENOSPC):
            raise OSError(number, os.strerror(number))
        if os.fstat(self._number).st_size < self.size:
            raise OSError(errno.EIO, "the file has been cut short")

    def prefetch(self, address: int, size: int) -> None:
        """Read a part from the disk, if it is not in memory. Any thread may do so at any time."""
        start = address - address % mmap.PAGESIZE
        span = start, address + size - start
        _ = _call("madvise", *span, _POPULATE_READ) or _call("madvise", *span, mmap.MADV_WILLNEED)

    def release(self) -> None:
        """Stop holding the file in memory. Nothing is lost, and any thread may be using it."""
        _call("madvise", self.first, self.size, mmap.MADV_DONTNEED)

    def stop_sharing(self) -> None:
        """After a fork, keep what the child writes from reaching its parent."""
        how = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_PRIVATE | _FIXED | _NO_RESERVE
        _call("mmap", self.first, self.size, *how, self._number, 0)

    def close(self) -> None:
        _libc().sigaction(signal.SIGBUS, self._earlier, None)
        _call("munmap", self.first, self.end - self.first)
        self._file.close()
