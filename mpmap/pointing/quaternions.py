"""Quaternion algebra: (x, y, z, w), scalar last, Hamilton product, acting as v' = q v q*.

An attitude is Rz(phi) Ry(theta) Rz(psi): it looks along q(z), and q(x) lies at the angle psi from
south towards east. Arrays have shape (..., 4).
"""

import functools

import numpy as np
import numpy.typing as npt

from mpmap.arrays import Array

IDENTITY = np.array([0.0, 0.0, 0.0, 1.0])


def multiply(left: Array, right: Array) -> Array:
    """The rotation `right` followed by `left`."""
    x, y, z, w = np.moveaxis(left, -1, 0)
    a, b, c, d = np.moveaxis(right, -1, 0)
    return np.stack(
        [
            w * a + x * d + y * c - z * b,
            w * b - x * c + y * d + z * a,
            w * c + x * b - y * a + z * d,
            w * d - x * a - y * b - z * c,
        ],
        axis=-1,
    )


def from_angles(theta: npt.ArrayLike, phi: npt.ArrayLike, psi: npt.ArrayLike) -> Array:
    """The attitude at colatitude `theta`, longitude `phi` and position angle `psi`, in radians."""
    half = np.divide(theta, 2)
    plus, minus = np.add(phi, psi) / 2, np.subtract(phi, psi) / 2
    sine, cosine = np.sin(half), np.cos(half)
    parts = (
        -sine * np.sin(minus),
        sine * np.cos(minus),
        cosine * np.sin(plus),
        cosine * np.cos(plus),
    )
    return np.stack(parts, axis=-1)


@functools.cache
def frame_rotation(source: str, target: str) -> Array:
    """The rotation from one of the sky frames C, E and G to another, as healpy defines them."""
    import healpy
    from scipy.spatial.transform import Rotation

    return Rotation.from_matrix(healpy.Rotator(coord=source + target).mat).as_quat()
