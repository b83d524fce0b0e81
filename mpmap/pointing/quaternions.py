"""Quaternion algebra: (x, y, z, w), scalar last, Hamilton product, acting as v' = q v q*.

An attitude is Rz(phi) Ry(theta) Rz(psi): it looks along q(z), and q(x) lies at the angle psi from
south towards east. Arrays have shape (..., 4).
"""

import functools

import erfa
import numpy as np
import numpy.typing as npt

from mpmap._core.arrays import Array
from mpmap._core.compiled import Doubles, Doubles2, OutDoubles2, kernel

IDENTITY = np.array([0.0, 0.0, 0.0, 1.0])
# In degrees and in FK5, which is healpy's frame C: the right ascension and the declination of the
# Galactic pole, and the Galactic longitude of the celestial pole.
_GALACTIC = 192.8594812065348, 27.12825118085622, 122.9319185680026
_FK5_IN_ICRS = -22.9, 9.1, -19.9  # mas: the origin and the pole, from USNO Circular 179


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


@kernel
def lines_of_sight(attitude: Doubles2, offset: Doubles, directions: OutDoubles2) -> None:
    """Fill `directions` (3, n) with the z axis of `attitude` (4, n) x `offset`."""
    a, b, c, d = offset[0], offset[1], offset[2], offset[3]
    xs, ys, zs, ws = attitude[0], attitude[1], attitude[2], attitude[3]
    first, second, third = directions[0], directions[1], directions[2]
    for i in range(len(xs)):
        x = ws[i] * a + xs[i] * d + ys[i] * c - zs[i] * b
        y = ws[i] * b - xs[i] * c + ys[i] * d + zs[i] * a
        z = ws[i] * c + xs[i] * b - ys[i] * a + zs[i] * d
        w = ws[i] * d - xs[i] * a - ys[i] * b - zs[i] * c
        scale = 1.0 / (x * x + y * y + z * z + w * w)
        first[i], second[i] = 2.0 * (x * z + w * y) * scale, 2.0 * (y * z - w * x) * scale
        third[i] = (w * w + z * z - x * x - y * y) * scale


@functools.cache
def frame_matrix(source: str, target: str) -> Array:
    """The rotation from one of the sky frames C, E and G to another, as healpy defines them."""
    return _from_fk5(target) @ _from_fk5(source).T if source != target else np.eye(3)


def _from_fk5(frame: str) -> Array:
    """ERFA makes these matrices, since importing healpy would add a second to a run."""
    if frame == "G":
        ra, dec, longitude = np.radians(_GALACTIC)
        return erfa.rz(np.pi - longitude, erfa.ry(np.pi / 2 - dec, erfa.rz(ra, np.eye(3))))
    if frame == "E":
        origin, xi, eta = np.multiply(_FK5_IN_ICRS, erfa.DMAS2R)
        bias = erfa.rx(-eta, erfa.ry(xi, erfa.rz(origin, np.eye(3))))
        return erfa.ecm06(erfa.DJ00, 0.0) @ bias.T
    return np.eye(3)


@functools.cache
def frame_rotation(source: str, target: str) -> Array:
    """`frame_matrix` as a quaternion."""
    from scipy.spatial.transform import Rotation

    return Rotation.from_matrix(frame_matrix(source, target)).as_quat()
