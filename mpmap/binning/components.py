"""A pixel's unknowns. Maps are (pixels, components), and always begin with I, Q and U."""

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import Doubles2, OutDoubles2, kernel
from mpmap.pixels.protocol import Pixelisation
from mpmap.pointing.representations import Pointing

STOKES = ("I", "Q", "U")
SLOPES = ("dI/dx", "dI/dy")
"""Across the pixel, so that I is its mean: d = I + dI/dx x + dI/dy y + Q cos + U sin."""


def responses(
    pointing: Pointing, grid: Pixelisation, components: tuple[str, ...]
) -> tuple[Array, Array]:
    """The pixel of each sample (n), and its response to each component (n, components)."""
    pixels, weights = pointing.project(grid)
    if components == STOKES:
        return pixels, weights
    offsets = grid.offsets(pointing.directions(grid.frame), pixels)
    wide = np.empty((len(pixels), len(components)))
    _append(weights, offsets, wide)
    return pixels, wide


@kernel
def _append(weights: Doubles2, functions: Doubles2, wide: OutDoubles2) -> None:
    for t in range(len(weights)):
        wide[t, 0], wide[t, 1], wide[t, 2] = weights[t, 0], weights[t, 1], weights[t, 2]
        for c in range(functions.shape[1]):
            wide[t, 3 + c] = weights[t, 0] * functions[t, c]
