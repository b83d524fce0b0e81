"""The sky as a smooth function of direction, and its means over pixels."""

import functools
import math

import numpy as np
from ducc0 import sht

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.pixels.harmonics import BATCH, Harmonics
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.healpix.numbering import ring_to_nested
from mpmap.pixels.healpix.quadrature import points_within
from mpmap.sim.cmb import draw_harmonics, ring_geometry
from mpmap.sim.config import SkyConfig
from mpmap.sim.skyfile import SkyFile, read_sky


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
    """(3, len(pixels)): the means of I, Q and U over NESTED pixels."""
    order = 2 + math.ceil(0.5 * sky.lmax * Healpix(nside).resolution)
    means, count = np.empty((3, len(pixels))), max(BATCH // order**2, 1)
    for start in range(0, len(pixels), count):
        points, weights = points_within(nside, pixels[start : start + count], order)
        values = sky.at(points.reshape(-1, 3).T)
        means[:, start : start + count] = values.reshape(3, -1, order**2) @ weights
    return means


@functools.lru_cache(maxsize=1)
def _fit(sky: SkyFile, lmax: int) -> Harmonics:
    rings = sky.maps[:, ring_to_nested(sky.nside, sky.pixels)]
    common = {"lmax": lmax, "maxiter": 30, "epsilon": 1e-10, **ring_geometry(sky.nside)}
    parts = [(rings[:1], 0), (rings[1:], 2)]
    alm = [sht.pseudo_analysis(map=m, spin=spin, **common)[0] for m, spin in parts if len(m)]
    return Harmonics(np.concatenate(alm), lmax)
