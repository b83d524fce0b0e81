"""Linear algebra on a matrix whose rows, one for each detector, are spread over a few ranks."""

from collections.abc import Callable

import numpy as np
import numpy.typing as npt

from mpmap._core.arrays import Array


class Team:
    """`size` ranks, of which this one is at `place` and has `held` rows. By default it is alone.

    `add_up` sums an array over them in place. Making a team and its methods are collective.
    """

    def __init__(
        self,
        held: int,
        place: int = 0,
        size: int = 1,
        add_up: Callable[[Array], None] | None = None,
    ) -> None:
        self.is_first, self._add_up = place == 0, add_up if size > 1 else None
        counts = self.sum(held * (np.arange(size) == place)).astype(np.int64)
        self.detectors = int(counts.sum())
        """Of all ranks."""
        self.rows = slice(start := int(counts[:place].sum()), start + held)
        """This rank's, among them."""

    def sum(self, term: npt.ArrayLike) -> Array:
        """Of the ranks' terms, which may be overwritten. Every rank gets the same bits."""
        total = np.asarray(term, np.float64, order="C")
        if self._add_up is not None:
            self._add_up(total.reshape(-1))
        return total

    def stacked(self, rows: Array) -> Array:
        """The rows of all ranks."""
        whole = np.zeros((self.detectors, *rows.shape[1:]))
        whole[self.rows] = rows
        return self.sum(whole)

    def agreed(self, value: npt.ArrayLike) -> Array:
        """The first rank's. Processors of two kinds may round a result, or sign it, differently."""
        return self.sum(np.multiply(value, self.is_first))
