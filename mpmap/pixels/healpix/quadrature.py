"""Integrals over HEALPix pixels."""

import math

import numpy as np
from ducc0.healpix import Healpix_Base

from mpmap._core.arrays import Array

_FINEST_NSIDE = 2**29  # whose pixel centres serve as points anywhere within a pixel


def points_within(nside: int, pixels: Array, order: int) -> tuple[Array, Array]:
    """Gauss-Legendre points (n, order^2, 3) in NESTED pixels, and weights that sum to 1.

    In the coordinates of a face, a pixel is a square of uniform density.
    """
    nodes, weights = np.polynomial.legendre.leggauss(order)
    scale = _FINEST_NSIDE // nside
    steps = np.floor((nodes + 1) / 2 * scale).astype(np.int64)
    offsets = np.stack(np.meshgrid(steps, steps, [0], indexing="ij"), axis=-1).reshape(-1, 3)
    corners = Healpix_Base(nside, "NEST").pix2xyf(pixels) * np.array([scale, scale, 1])
    finest = Healpix_Base(_FINEST_NSIDE, "NEST")
    points = finest.pix2vec(finest.xyf2pix(corners[:, None] + offsets))
    return points, np.outer(weights, weights).ravel() / math.fsum(weights) ** 2
