"""Arrays (D, N) that TOAST or sotodlib have compressed, each row to a stream of bytes."""

import zlib
from typing import Protocol

import h5py
import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.io import hdf5

_GZIP_BYTES = 2**16
_SKIP_BYTES = 2**22


class _Stream(Protocol):
    def read(self, start: int, stop: int) -> Array: ...


class Compressed:
    """One stream of bytes for each detector. Each remembers how far it has been decoded."""

    def __init__(self, group: h5py.Group, shape: tuple[int, int]) -> None:
        count, self._samples = shape
        self._title = f"'{hdf5.label(group)}'"
        self._data = hdf5.dataset(group, "compressed", (None,), "biu")
        if "ranges" in group:
            self._method, prefix, described = hdf5.text(self._data, "comp_type"), "", self._data
            self._ranges = hdf5.table(group, "ranges", (count, 2), "biu").astype(np.int64)
        else:
            self._method, prefix, described = "flac", "stream_", group
            self._ranges = _flacarray_ranges(group, shape)
        self._offsets, self._gains = (
            hdf5.table(group, prefix + name, (count,)) if prefix + name in group else None
            for name in ("offsets", "gains")
        )
        # sotodlib records no type. Only floats have offsets and gains.
        usual = "i8" if self._offsets is None and self._gains is None else "f8"
        self.shape, self.dtype = shape, np.dtype(hdf5.text(described, "dtype", usual))
        self._streams: dict[int, _Stream] = {}
        self._check()

    def _check(self) -> None:
        if self._method not in ("flac", "gzip", "none"):
            raise InputError(f"{self._title} has the unknown compression '{self._method}'")
        if self.dtype.kind not in "biuf" or self._data.dtype != np.uint8:
            raise InputError(f"{self._title} must hold real numbers, compressed to bytes")
        first, last = self._ranges.T
        if ((first < 0) | (last < first) | (last > len(self._data))).any():
            raise InputError(f"{self._title} is damaged: its streams lie outside its bytes")
        if (self._samples > hdf5.MAX_COMPRESSION * (last - first)).any():
            raise InputError(f"{self._title} has too few bytes for {self._samples} samples")
        if self._method == "none" and (last - first != self._samples * self.dtype.itemsize).any():
            raise InputError(f"{self._title} does not hold {self._samples} samples a detector")
        scaled = self._offsets is not None and self._gains is not None
        if self._method == "flac" and self.dtype.kind == "f" and not scaled:
            raise InputError(f"{self._title} lacks the offsets and gains of its FLAC streams")

    def __getitem__(self, index: tuple[int, slice]) -> Array:
        row, span = index
        try:
            values = self._values(row, span.start, span.stop)
        except (InputError, zlib.error) as error:
            raise InputError(f"row {row} of {self._title}: {error}") from None
        if self._gains is not None:
            # A gain of zero gives samples that are not finite, which are flagged later.
            with np.errstate(divide="ignore", invalid="ignore"):
                values = values / np.float64(self._gains[row])
        return values if self._offsets is None else values + self._offsets[row]

    def _values(self, row: int, start: int, stop: int) -> Array:
        first, last = self._ranges[row].tolist()
        if self._method == "none":
            size = self.dtype.itemsize
            return self._data[first + start * size : first + stop * size].view(self.dtype)
        if row not in self._streams:
            self._streams[row] = self._stream(first, last)
        return self._streams[row].read(start, stop)

    def _stream(self, first: int, last: int) -> _Stream:
        if self._method == "gzip":
            return _GzipStream(self._data, first, last, self._samples, self.dtype)
        from mpmap.io.readers.flac import FlacStream

        return FlacStream(self._data, first, last, self._samples)


def _flacarray_ranges(group: h5py.Group, shape: tuple[int, int]) -> Array:
    """The first and one-past-last byte of each detector's stream, (D, 2)."""
    version = str(hdf5.attribute(group, "flacarray_format_version"))
    if version != "1":
        raise InputError(f"'{hdf5.label(group)}' is in flacarray's format {version}, not 1")
    starts, lengths = (
        hdf5.table(group, name, shape[:1], "biu").astype(np.int64)
        for name in ("stream_starts", "stream_bytes")
    )
    if (size := hdf5.number(group["stream_starts"], "stream_size")) != shape[1]:
        raise InputError(f"'{hdf5.label(group)}' has {size:.0f} samples, not {shape[1]}")
    return np.stack([starts, starts + lengths], axis=1)


class _GzipStream:
    def __init__(
        self, data: h5py.Dataset, first: int, last: int, samples: int, dtype: np.dtype[np.generic]
    ) -> None:
        self._data, self._first, self._last = data, first, last
        self._samples, self._dtype = samples, dtype
        self._rewind()

    def _rewind(self) -> None:
        self._inflater = zlib.decompressobj(wbits=zlib.MAX_WBITS | 16)
        self._byte, self._inflated = self._first, 0

    def read(self, start: int, stop: int) -> Array:
        size = self._dtype.itemsize
        if start * size < self._inflated:
            self._rewind()
        while (ahead := start * size - self._inflated) > 0:
            if not self._inflate(min(ahead, _SKIP_BYTES)):
                break
        # Asking for a byte past the end makes zlib verify the checksum.
        at_end = stop == self._samples
        raw = self._inflate((stop - start) * size + at_end)
        if self._inflated != stop * size or (at_end and not self._inflater.eof):
            raise InputError(f"its gzip stream does not hold {self._samples} samples")
        return np.frombuffer(raw, self._dtype)

    def _inflate(self, count: int) -> bytearray:
        """The next `count` bytes, or as many as there are."""
        raw = bytearray()
        while len(raw) < count and not self._inflater.eof:
            data = self._data[self._byte : min(self._byte + _GZIP_BYTES, self._last)]
            piece = self._inflater.decompress(data, count - len(raw))
            if not piece and not len(data):
                break
            self._byte += len(data) - len(self._inflater.unconsumed_tail)
            raw += piece
        self._inflated += len(raw)
        return raw
