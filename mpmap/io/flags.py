"""Flag bits as booleans."""

import numpy as np

from mpmap.arrays import Array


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
