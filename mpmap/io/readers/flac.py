"""One FLAC stream in a dataset of bytes, decoded a few frames at a time.

flacarray's decoder needs all the bytes in memory to seek, and returns zeros in place of a damaged
frame. So the frames are found and verified here, and it is given only those that are wanted.
"""

import functools
import os
from collections.abc import Callable
from typing import Annotated

import h5py
import numpy as np
from numba import types

from mpmap._core.arrays import Array, joined
from mpmap._core.compiled import Longs, OutLongs, inline, kernel
from mpmap.errors import InputError

Bytes = Annotated[Array, types.Array(types.uint8, 1, "C", readonly=True)]

_INFO_BYTES = 42
_FRAMES_AT_ONCE = 64


class FlacStream:
    """The integers in bytes `first` to `last`: int32 from one channel, int64 from two."""

    def __init__(self, data: h5py.Dataset, first: int, last: int, samples: int) -> None:
        self._data, self._last, self._samples = data, last, samples
        info = bytearray(data[first : min(first + _INFO_BYTES, last)].tobytes())
        if len(info) < _INFO_BYTES or info[:4] != b"fLaC" or info[10:12] == b"\0\0":
            raise InputError("it does not begin as a FLAC stream")
        self._frame_samples = int.from_bytes(info[10:12])
        self._channels = (info[20] >> 1 & 7) + 1
        self._first = self._after_metadata(first)
        # Mark STREAMINFO as the last metadata block, and clear the stream's length and checksum.
        info[4], info[21], info[22:] = 0x80, info[21] & 0xF0, bytes(_INFO_BYTES - 22)
        self._info = np.frombuffer(info, np.uint8)
        self._rewind()

    def _rewind(self) -> None:
        self._byte, self._position = self._first, 0
        self._held: Array = np.empty(0, np.int32)  # the samples just before `_position`

    def _after_metadata(self, first: int) -> int:
        at = first + 4
        while at + 4 <= self._last:
            block = self._data[at : at + 4].tobytes()
            at += 4 + int.from_bytes(block[1:])
            if block[0] & 0x80:
                break
        return at

    def read(self, start: int, stop: int) -> Array:
        """Fastest when each call starts where the last one stopped."""
        if start < self._position - len(self._held):
            self._rewind()
        while (ahead := (start - self._position) // self._frame_samples) > 0:
            self._next_frames(ahead)
            self._held = self._held[:0]
        skip = start - (self._position - len(self._held))
        pieces = [self._held]
        while self._position < stop:
            wanted = -((self._position - stop) // self._frame_samples)
            pieces.append(self._decode(*self._next_frames(wanted)))
        values = joined(pieces, np.int32)[skip:]
        self._held = values[stop - start :].copy()
        return values[: stop - start]

    def _next_frames(self, wanted: int) -> tuple[Array, int]:
        """Advance by one to `wanted` intact frames. Returns their bytes and how many samples."""
        size, wanted = self._frame_samples, min(wanted, _FRAMES_AT_ONCE)
        largest = 8 * size * self._channels + 64
        typical = (self._last - self._first) * size // self._samples
        stop = min(self._byte + wanted * typical + largest, self._last)
        data, ends = self._data[self._byte : stop], np.zeros(wanted + 1, np.int64)
        found = _find_frames(data, _CRC, self._position // size, stop == self._last, ends[1:])
        count = found and (found - 1) * size + _frame_length(data[ends[found - 1] :])
        left, exhausted = self._samples - self._position, self._byte + ends[found] == self._last
        if not found or count != min(found * size, left) or exhausted != (count == left):
            raise InputError(f"its FLAC stream is damaged after sample {self._position}")
        self._byte += int(ends[found])
        self._position += count
        return data[: ends[found]], count

    def _decode(self, frames: Array, count: int) -> Array:
        stream = np.concatenate([self._info, frames])
        start, length = np.array([[0], [len(stream)]], np.int64)
        return _decoder()(stream, count, start, length, is_int64=self._channels == 2)


@functools.cache
def _decoder() -> Callable[..., Array]:
    # Importing flacarray starts MPI unless this is set, even in a run that must not use it.
    unset = "MPI_DISABLE" not in os.environ
    os.environ.setdefault("MPI_DISABLE", "1")
    try:
        from flacarray.decompress import array_decompress
    finally:
        if unset:
            del os.environ["MPI_DISABLE"]
    return array_decompress


def _frame_length(frame: Array) -> int:
    """The number of samples that a frame's header declares."""
    header = frame[:16].tobytes().ljust(16, b"\0")
    code = header[2] >> 4
    if code in (6, 7):
        after = 4 + max(8 - (header[4] ^ 0xFF).bit_length(), 1)
        return int.from_bytes(header[after : after + code - 5]) + 1
    return 192 if code == 1 else (144 if code < 6 else 1) << code


def _crc_table() -> Array:
    """The CRC-16 of each byte, for FLAC's polynomial."""
    table = np.arange(256, dtype=np.int64) << 8
    for _ in range(8):
        table = (table << 1 ^ (table >> 15) * 0x8005) & 0xFFFF
    return table


_CRC = _crc_table()


@inline
def _starts_frame(data: Bytes, at: int, number: int) -> bool:
    """Whether a header lies at `at`, with this frame number in its UTF-8 style of coding."""
    if at + 10 > len(data) or data[at] != 0xFF or data[at + 1] != 0xF8:
        return False
    extra = 0
    while number >> (6 + 5 * extra if extra else 7):
        extra += 1
    return data[at + 4 + extra] == (0x80 | number & 0x3F if extra else number)


@kernel
def _find_frames(data: Bytes, table: Longs, number: int, final: bool, ends: OutLongs) -> int:
    """Put the end of each intact frame in `ends`, and return how many there are.

    `data` begins with frame `number`, and runs to the end of the stream if `final`. A frame ends
    with its own checksum, so the running checksum is zero there.
    """
    found, crc = 0, 0
    for at in range(len(data)):
        crc = (crc << 8 & 0xFFFF) ^ table[crc >> 8 ^ data[at]]
        if crc == 0 and (
            (final and at + 1 == len(data)) or _starts_frame(data, at + 1, number + found + 1)
        ):
            ends[found] = at + 1
            found += 1
            if found == len(ends):
                break
    return found
