"""The sky of any kind, on as few HEALPix rings as are needed."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from mpmap._core.arrays import Array
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.healpix.numbering import checked_pixels, nested_to_ring
from mpmap.sim.cmb import cmb_spectra, draw_rings, ring_geometry
from mpmap.sim.config import SkyConfig
from mpmap.sim.skyfile import SkyFile, read_sky
from mpmap.sim.smooth import file_lmax, pixel_means, smooth_sky


@dataclass(frozen=True)
class Band:
    """The sky on consecutive rings."""

    maps: Array
    """(1 or 3, n) in RING order."""
    nside: int
    first: int
    """The RING number of the first pixel."""

    def at(self, pixels: Array) -> Array:
        """(3, len(pixels)) at NESTED pixels inside the band."""
        values = self.maps.take(nested_to_ring(self.nside, pixels) - self.first, axis=1)
        return values if len(values) == 3 else np.pad(values, [(0, 2), (0, 0)])


def sky_grid(config: SkyConfig) -> Healpix:
    """The sky's nside, and its frame if it has one. Any fault in its files is raised here."""
    if config.kind == "file":
        sky = read_sky(config)
        if config.smooth:
            file_lmax(config, sky)
        return Healpix(sky.nside, sky.frame)
    if config.kind == "cmb":
        cmb_spectra(config)
    return Healpix(config.nside)


def draw_sky(config: SkyConfig, seed: int, realisation: int, pixels: npt.ArrayLike) -> Array:
    """(3, len(pixels)): I, Q and U in K and the COSMO convention, at NESTED pixels.

    A CMB sky holds the beam but no pixel window, and is the same, to rounding, whichever pixels are
    asked for. A file gives NaN where it has no value. A smooth sky gives its mean over each pixel.
    """
    grid, wanted = sky_grid(config), np.asarray(pixels)
    if not wanted.size:
        return np.zeros((3, 0))
    wanted = checked_pixels(grid.nside, wanted)
    if config.smooth:
        return pixel_means(smooth_sky(config, seed, realisation), grid.nside, wanted)
    numbers = nested_to_ring(grid.nside, wanted)
    starts = ring_geometry(grid.nside)["ringstart"].astype(np.int64)
    first, last = np.searchsorted(starts, [numbers.min(), numbers.max()], side="right") - 1
    return draw_band(config, seed, realisation, range(first, last + 1)).at(wanted)


def draw_band(config: SkyConfig, seed: int, realisation: int, rings: range) -> Band | SkyFile:
    """The sky on at least `rings`, which count from 0 in the north."""
    if config.kind == "file":
        return read_sky(config)
    geometry = ring_geometry(config.nside)
    first = int(geometry["ringstart"][rings[0]])
    if config.kind == "none":
        return Band(np.zeros((1, int(geometry["nphi"][rings].sum()))), config.nside, first)
    return Band(draw_rings(config, seed, realisation, np.array(rings)), config.nside, first)


def rings_between(nside: int, north: float, south: float) -> range:
    """Rings that hold every direction between two colatitudes, in radians."""
    theta = ring_geometry(nside)["theta"]
    first, last = np.searchsorted(theta, [north, south])
    # A pixel reaches to the next ring. Rounding outwards lets similar passes share one band.
    return range(max(first - 2, 0) // 16 * 16, min((last + 2) // 16 * 16 + 16, len(theta)))
