"""A filter's gains in little memory. They are as many as the samples, but nearly all smooth."""

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import OutReals, Reals, kernel

_STEP = 32  # slots from one node to the next; the even and the odd ones have their own
_TOLERANCE = 1e-6


@kernel
def _interpolate(nodes: Reals, shares: Reals, values: OutReals) -> None:
    for node in range(len(values) // _STEP):
        even, odd, out = nodes[2 * node], nodes[2 * node + 1], values[node * _STEP :]
        rise, odd_rise = nodes[2 * node + 2] - even, nodes[2 * node + 3] - odd
        for i in range(_STEP // 2):
            out[2 * i], out[2 * i + 1] = even + shares[i] * rise, odd + shares[i] * odd_rise


class Thinned:
    """Straight lines through a few of the `gains`, and a list of those that the lines miss."""

    def __init__(self, gains: Array) -> None:
        self._shape, flat = gains.shape, gains.astype(np.float32).reshape(-1)
        pairs = flat.reshape(-1, 2)
        self._nodes = np.concatenate([pairs[:: _STEP // 2], pairs[-1:]]).reshape(-1)
        missed = np.abs(self._lines() - flat) > _TOLERANCE * flat
        self._places, self._values = np.flatnonzero(missed).astype(np.uint32), flat[missed]

    def restore(self) -> Array:
        """All the gains again, in single precision."""
        values = self._lines()
        values[self._places] = self._values
        return values.reshape(self._shape)

    def _lines(self) -> Array:
        values = np.empty(_STEP * (len(self._nodes) // 2 - 1), np.float32)
        _interpolate(self._nodes, np.arange(0, 1, 2 / _STEP, dtype=np.float32), values)
        return values[: self._shape[0] * self._shape[1]]
