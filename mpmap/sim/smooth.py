"""The sky as a smooth function of direction, and its means over pixels."""

import functools
import math

import numpy as np
from ducc0 import sht
from ducc0.healpix import Healpix_Base

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.pixels.harmonics import BATCH, Harmonics
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.healpix.numbering import ring_to_nested
from mpmap.sim.cmb import draw_harmonics, ring_geometry
from mpmap.sim.config import SkyConfig
from mpmap.sim.skyfile import SkyFile, read_sky

_FINEST_NSIDE = 2**29  # whose pixel centres serve as points anywhere within a pixel


def smooth_sky(config: SkyConfig, seed: int, realisation: int) -> Harmonics:
    """A CMB, or the harmonics that best fit a file's values at its pixels' centres."""
    if config.kind == "cmb":
        return draw_harmonics(config, seed, realisation)
    if config.kind == "none":
        return Harmonics(np.zeros((1, 1), complex), 0)
    sky = read_sky(config)
    return _fit(sky, file_lmax(config, sky))


def file_lmax(config: SkyConfig, sky: SkyFile) -> int:
    """The band limit of a file that is to be smooth. Raises InputError if it cannot be."""
    if len(sky.pixels) < Healpix(sky.nside).count or not np.isfinite(sky.maps).all():
        raise InputError(f"sky.smooth needs the whole sky, and {config.file} lacks some pixels")
    lmax = config.lmax or 2 * sky.nside
    if lmax > 2 * sky.nside:
        raise InputError(f"sky.lmax is {lmax}, but {config.file} gives only {2 * sky.nside}")
    return lmax


def pixel_means(sky: Harmonics, nside: int, pixels: Array) -> Array:
    """(3, len(pixels)): the means of I, Q and U over NESTED pixels, by Gauss's rule.

    HEALPix has equal areas in the coordinates x and y of a face, so the rule needs no Jacobian.
    """
    order = 2 + math.ceil(0.5 * sky.lmax * Healpix(nside).resolution)
    nodes, weights = np.polynomial.legendre.leggauss(order)
    scale, fine = _FINEST_NSIDE // nside, Healpix_Base(_FINEST_NSIDE, "NEST")
    steps = ((nodes + 1) / 2 * scale).astype(np.int64)
    within = np.stack(np.meshgrid(steps, steps, [0]), axis=-1).reshape(-1, 3)
    shares = np.outer(weights, weights).ravel() / 4
    corners = Healpix_Base(nside, "NEST").pix2xyf(pixels) * [scale, scale, 1]
    means, count = np.empty((3, len(pixels))), max(BATCH // len(within), 1)
    for start in range(0, len(pixels), count):
        points = (corners[start : start + count, None] + within).reshape(-1, 3)
        values = sky.at(fine.pix2vec(fine.xyf2pix(points)).T)
        means[:, start : start + count] = values.reshape(3, -1, len(within)) @ shares
    return means


@functools.lru_cache(maxsize=1)
def _fit(sky: SkyFile, lmax: int) -> Harmonics:
    rings = sky.maps[:, ring_to_nested(sky.nside, sky.pixels)]
    common = {"lmax": lmax, "maxiter": 30, "epsilon": 1e-10, **ring_geometry(sky.nside)}
    parts = [(rings[:1], 0), (rings[1:], 2)]
    alm = [sht.pseudo_analysis(map=m, spin=spin, **common)[0] for m, spin in parts if len(m)]
    return Harmonics(np.concatenate(alm), lmax)
