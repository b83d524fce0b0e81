"""A pixel's unknowns, and how a sample responds to each.

Maps are arrays (pixels, components). The Stokes parameters that are mapped come first, so a map of
I has no columns for Q and U. Up to five functions follow, which describe how I varies within the
pixel: its two slopes, and its three curvatures. Each has a mean of zero over the pixel, so that I
remains the pixel's mean.
"""

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import Doubles2, OutDoubles2, kernel
from mpmap.pixels.protocol import Pixelisation
from mpmap.pointing.representations import Pointing

SUBPIXEL_TERMS = (0, 2, 5)
"""How many functions describe I within a pixel, by their highest order."""
WIDTHS = (1, 2, 3, 5, 6, 8)
"""How many components a pixel can have: I, QU or IQU, and with I those functions."""
_NO_OFFSETS = np.empty((0, 2))


def selection(stokes: str) -> Array:
    """The mixing matrix (3, len(stokes)) of a detector that sees the mapped sky as it is."""
    return np.ascontiguousarray(np.eye(3)[:, list(map("IQU".index, stokes))])


def responses(
    pointing: Pointing, grid: Pixelisation, mixing: Array, order: int
) -> tuple[Array, Array]:
    """The pixel of each sample (n), and its response to each component (n, components).

    The pointing's weights of I, Q and U, times the detector's `mixing` matrix (3, k), are its
    responses to the k Stokes components of the map.
    """
    pixels, weights = pointing.project(grid)
    if order:
        offsets = grid.offsets(pointing.directions(grid.frame), pixels)
    elif mixing.shape[1] == 3 and (mixing == np.eye(3)).all():
        return pixels, weights
    else:
        offsets = _NO_OFFSETS
    return pixels, mixed(weights, mixing, offsets, order)


def mixed(weights: Array, mixing: Array, offsets: Array, order: int) -> Array:
    """Responses (n, components), from `weights` (n, 3) and the places (n, 2) within the pixels."""
    found = np.empty((len(weights), mixing.shape[1] + SUBPIXEL_TERMS[order]))
    _mix(weights, mixing, offsets, found)
    return found


@kernel
def _mix(weights: Doubles2, mixing: Doubles2, offsets: Doubles2, found: OutDoubles2) -> None:
    """Each subpixel function is scaled to the mean square of a slope, 1/12."""
    k, width = mixing.shape[1], found.shape[1]
    for t in range(len(weights)):
        i, q, u = weights[t, 0], weights[t, 1], weights[t, 2]
        for c in range(k):
            found[t, c] = i * mixing[0, c] + q * mixing[1, c] + u * mixing[2, c]
        if width > k:
            i, x, y = found[t, 0], offsets[t, 0], offsets[t, 1]
            found[t, k], found[t, k + 1] = i * x, i * y
            if width > k + 2:
                found[t, k + 2] = i * 15**0.5 * (x * x - 1 / 12)
                found[t, k + 3] = i * 15**0.5 * (y * y - 1 / 12)
                found[t, k + 4] = i * 12**0.5 * x * y
