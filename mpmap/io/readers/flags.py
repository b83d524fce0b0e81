"""Flags as booleans, from bits or from run lengths."""

import h5py
import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.io import hdf5


def flagged(values: Array, mask: int | None) -> Array:
    """Where `values` have a bit of `mask` set. None stands for all bits."""
    if mask is None:
        return values != 0
    if values.dtype.kind not in "iu":
        values = values.astype(np.int64)
    # The cast drops the bits that the flags' own type does not have.
    return values & np.uint64(mask % 2**64).astype(values.dtype) != 0


def either(first: Array | None, second: Array | None) -> Array | None:
    """The union of two sets of flags, each of which may be absent."""
    if first is None or second is None:
        return second if first is None else first
    return first | second


class RunLengths:
    """Flags stored as a dataset (2, R) of run lengths and values, which may be absent."""

    def __init__(self, group: h5py.Group, name: str, samples: int, mask: int | None) -> None:
        self._ends, self._flagged = np.array([samples]), np.array([False])
        if mask == 0 or name not in group:
            return
        lengths, values = hdf5.table(group, name, (2, None))
        total = lengths.sum(dtype=np.float64)
        if total != samples or (lengths < 0).any():
            raise InputError(
                f"'{name}' is damaged: its runs cover {total:.0f} samples, not {samples}; write "
                f"the flags in a type wider than {lengths.dtype.name}, or ignore them with a flag "
                "mask of 0"
            )
        self._ends, self._flagged = np.cumsum(lengths, dtype=np.int64), flagged(values, mask)

    def at(self, span: slice) -> Array | None:
        """(n) of bool, or None if no sample of the span is flagged."""
        first, last = np.searchsorted(self._ends, [span.start + 1, span.stop])
        runs = slice(first, last + 1)
        if not self._flagged[runs].any():
            return None
        lengths = np.diff(np.minimum(self._ends[runs], span.stop), prepend=span.start)
        return np.repeat(self._flagged[runs], lengths)
