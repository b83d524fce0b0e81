"""One numbering for the pixels of all parts. CAR maps may be different rectangles of one grid."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array
from mpmap.pipeline.grid import shortest_arc
from mpmap.pixels.car.geometry import MAX_SIDE
from mpmap.pixels.car.grid import Car
from mpmap.pixels.protocol import Pixelisation

_ALIGNED = 1e-3  # of a pixel: centres that lie closer are the same, but for rounding in a header
_UNWRAPPED = 8 * MAX_SIDE  # stands for the columns round the sky, if they are no whole number


@dataclass(frozen=True)
class Canvas:
    """A key for each pixel of the `first` part's grid, which for CAR goes on beyond its edges."""

    first: Pixelisation

    def holds(self, grid: Pixelisation) -> bool:
        if isinstance(self.first, Car) and isinstance(grid, Car):
            return self._corner(grid) is not None
        return grid == self.first

    def keys(self, grid: Pixelisation, pixels: Array) -> Array:
        if not isinstance(grid, Car):
            return pixels
        (x, y), corner = grid.places_of(pixels), self._corner(grid)
        assert corner is not None
        return (y + corner[1]) * self._period + (x + corner[0]) % self._period

    def covering(self, grids: Collection[Pixelisation]) -> Pixelisation:
        """The smallest rectangle around these."""
        if not isinstance(self.first, Car) or set(grids) == {self.first}:
            return self.first
        seen, rows = np.zeros(self._period, bool), []
        for grid in grids:
            assert isinstance(grid, Car)
            corner = self._corner(grid)
            assert corner is not None
            seen[(corner[0] + np.arange(grid.width)) % self._period] = True
            rows += [corner[1], corner[1] + grid.height]
        left, width = shortest_arc(np.flatnonzero(seen), self._period)
        left -= self._period * (left > self._period // 2)
        return self.first.cut(left, min(rows), width, max(rows) - min(rows))

    def pixels(self, grid: Pixelisation, keys: Array) -> Array:
        """The inverse of `keys`."""
        if not isinstance(grid, Car):
            return keys
        (y, x), corner = np.divmod(keys, self._period), self._corner(grid)
        assert corner is not None
        return grid.pixels_of((x - corner[0]) % self._period, y - corner[1])

    @property
    def _period(self) -> int:
        assert isinstance(self.first, Car)
        columns = 360 / abs(self.first.cdelt[0])
        wraps = abs(columns - round(columns)) < _ALIGNED and self.first.width <= round(columns)
        return round(columns) if wraps and columns < _UNWRAPPED else _UNWRAPPED

    def _corner(self, grid: Car) -> tuple[int, int] | None:
        """The column and row of its first pixel on the canvas; None if its pixels are others."""
        first = self.first
        assert isinstance(first, Car)
        drift = np.abs(np.divide(grid.cdelt, first.cdelt) - 1) * (grid.width, grid.height)
        apart = (grid.crval - first.crval + 180) % 360 - 180
        corner = np.subtract(first.crpix, grid.crpix) + np.array([apart / first.cdelt[0], 0])
        if max(*drift, *np.abs(corner - corner.round())) > _ALIGNED:
            return None
        return round(corner[0]), round(corner[1])
