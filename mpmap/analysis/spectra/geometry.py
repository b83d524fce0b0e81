"""Directions, distances and edges of sets of NESTED pixels."""

import math
from dataclasses import dataclass

import numpy as np
from ducc0.healpix import Healpix_Base
from scipy.spatial import KDTree

from mpmap._core.arrays import Array, sorted_lookup


@dataclass(frozen=True)
class Polar:
    """Pixel centres in spherical coordinates whose pole is a chosen direction, in radians."""

    theta: Array
    phi: Array
    outward: Array
    """exp(i a), where a turns the sky's own theta direction, through its phi, into the new one.

    A field of spin s in the new coordinates, times `outward ** s`, is the field in the sky's.
    """


def directions(nside: int, pixels: Array) -> Array:
    """(n, 3): unit vectors to the pixel centres."""
    return Healpix_Base(nside, "NEST").pix2vec(pixels)


def polar_about(centre: Array, vectors: Array) -> Polar:
    """The coordinates of unit `vectors` (n, 3), none at a pole of the sky, about `centre` (3)."""
    first = np.cross(centre, np.eye(3)[np.argmin(np.abs(centre))])
    first /= np.linalg.norm(first)
    axes = np.array([first, np.cross(centre, first), centre])
    x, y, z = axes @ vectors.T
    theta, phi = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    # Built from the angles, so that it agrees with phi even for a pixel at the very centre.
    away = np.stack([z * np.cos(phi), z * np.sin(phi), -np.sin(theta)], axis=1) @ axes
    east = vectors[:, 0] * away[:, 1] - vectors[:, 1] * away[:, 0]
    return Polar(theta, phi % math.tau, np.exp(1j * np.arctan2(east, -away[:, 2])))


def distance_to_edge(nside: int, pixels: Array, points: Array, reach: float = math.pi) -> Array:
    """(n): radians from `points` (n, 3), inside the sorted `pixels`, to the nearest other pixel.

    Infinite beyond `reach`, and on the full sky.
    """
    around = Healpix_Base(nside, "NEST").neighbors(pixels).ravel()
    outside = np.unique(around[(around >= 0) & (sorted_lookup(pixels, around) < 0)])
    if not len(outside):
        return np.full(len(points), np.inf)
    limit = np.inf if reach >= math.pi else 2 * math.sin(reach / 2)
    tree = KDTree(directions(nside, outside))
    chord, _ = tree.query(points, distance_upper_bound=limit)
    return np.where(np.isfinite(chord), 2 * np.arcsin(np.minimum(chord / 2, 1)), np.inf)
