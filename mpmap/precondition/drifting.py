"""The preconditioner's term for a drifting block: the inverse of its own banded normal matrix."""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from mpmap._core.arrays import Array, joined
from mpmap.model.block import Block
from mpmap.model.linear_model import LinearModel

_RIDGE = 1e-9  # of the diagonal; it serves a stream without data, or a plate that stands still


class DriftInverse:
    def __init__(self, model: LinearModel, block: Block) -> None:
        streams = range(len(model.data.streams))
        self._positions = joined((model.positions(s, [block]) for s in streams), np.int64)
        place = np.full(model.size, -1)
        place[self._positions] = np.arange(len(self._positions))
        terms = [(one, own) for one in model.within if (own := place[one.rows] >= 0).any()]
        width = max((one.blocks.shape[1] for one, _ in terms), default=1)
        bands = np.zeros((width, len(self._positions)))
        for product, own in terms:
            firsts, blocks = place[product.rows[own]], product.blocks[own]
            for below in range(blocks.shape[1]):
                values = blocks.diagonal(-below, 1, 2)
                np.add.at(bands[below], firsts[:, None] + np.arange(values.shape[1]), values)
        bands[0] *= 1 + _RIDGE
        self._factor = cholesky_banded(bands, lower=True) if bands.size else bands

    def solve(self, vector: Array, out: Array) -> None:
        """Fill the block's places in `out`."""
        if self._factor.size:
            given = vector[self._positions]
            out[self._positions] = cho_solve_banded((self._factor, True), given, check_finite=False)
