"""A block whose amplitudes follow one another in time, and which may be of any length."""

from dataclasses import dataclass

import numpy as np

from mpmap.binning.products import Product
from mpmap.model.block import Block


@dataclass(frozen=True)
class Drifting:
    """Each stream's amplitudes of `block` are `stride` time series, interleaved.

    Its columns must oscillate too fast for offsets to mimic them. Their normal matrix is then
    banded even after the offsets are eliminated, so its cost grows only as their number.
    """

    block: Block
    stride: int

    def smoothness(self, span: slice, weight: float) -> Product:
        """The prior on the amplitudes at `span`: each step in a series has this `weight`.

        With the weight of one sample it does nothing where there are data. Across a gap or a mask
        it draws a straight line, where the amplitudes would otherwise be free to take any value.
        """
        firsts = np.arange(span.start, span.stop - self.stride, self.stride, dtype=np.uint32)
        step = weight * np.kron([[1.0, -1.0], [-1.0, 1.0]], np.eye(self.stride))
        return Product(firsts, firsts, np.tile(step, (len(firsts), 1, 1)))
