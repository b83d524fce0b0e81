"""The axes of a detector's own frame on the sky, in which its pointing and its beam are described.

The x axis is the detector's polarisation direction without the HWP, and y is a quarter turn from it
in the sense from south to east. Pointing that gives no orientation has x south and y east.
"""

import numpy as np

from mpmap._core.arrays import Array
from mpmap.pointing.representations import Pointing, x_axis


def south_and_east(directions: Array) -> Array:
    """(2, 3, n): unit vectors at unit `directions` (3, n). At a pole, those of longitude 0."""
    x, y, z = directions
    sine = np.hypot(x, y)
    c, s = np.where(sine > 0, [x, y], [[1.0], [0.0]]) / np.where(sine > 0, sine, 1.0)
    return np.array([[z * c, z * s, -sine], [-s, c, np.zeros_like(c)]])


def stepped(directions: Array, steps: Array) -> tuple[Array, Array]:
    """Colatitudes and longitudes (n k), small `steps` (k, 2) south and east of `directions`."""
    x, y, z = directions[:, :, None] + np.einsum("ka,aip->ipk", steps, south_and_east(directions))
    return np.arctan2(np.hypot(x, y), z).ravel(), np.arctan2(y, x).ravel()


def position_angles(pointing: Pointing, psi: Array | None, directions: Array) -> Array:
    """The x axis's angle (n) from south towards east, at `directions` in the pointing's own frame.

    Stokes weights give this angle only up to half a turn, which would leave an offset's sign open.
    So it comes from `psi` as that was given, or from the attitude.
    """
    if psi is not None:
        return np.asarray(psi, np.float64)
    if (axis := x_axis(pointing)) is None:
        return np.zeros(directions.shape[1])
    south, east = np.einsum("ait,it->at", south_and_east(directions), axis)
    return np.arctan2(east, south)


def turned(axes: Array, angles: Array) -> Array:
    """`axes` (2, 3, n), turned from the first towards the second."""
    with np.errstate(invalid="ignore"):  # flagged samples may hold anything
        c, s = np.cos(angles), np.sin(angles)
    return np.array([c * axes[0] + s * axes[1], c * axes[1] - s * axes[0]])
