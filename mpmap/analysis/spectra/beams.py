"""What smooths the sky before it reaches the map: the beam and the pixels."""

import numpy as np
import numpy.typing as npt

from mpmap._core.arrays import Array
from mpmap.analysis.spectra.wigner import wigner_moments
from mpmap.errors import InputError
from mpmap.pixels.healpix.numbering import checked_pixels, pixel_area
from mpmap.pixels.healpix.quadrature import points_within
from mpmap.sim.cmb import gaussian_beam

# A prime, so that evenly spaced pixel numbers do not fall in step with the nested grid.
_SAMPLED_PIXELS = 3079
_NODES = 6  # quadrature points along each side of a pixel
_SEPARATIONS = 2048  # bins of separation in one pixel's width


def beam_response(beam: npt.ArrayLike, lmax: int, sky_lmax: int) -> Array:
    """(2, sky_lmax + 1): B_l for temperature and polarisation.

    `beam` is a Gaussian's FWHM in arcminutes, or B_l from l = 0, as (l) or (2, l). It must reach
    `lmax`, and is zero beyond its end.
    """
    values = np.asarray(beam, dtype=np.float64)
    if not np.isfinite(values).all():
        raise InputError("the beam has values that are not finite")
    if values.ndim == 0:
        if values < 0:
            raise InputError(f"the beam's FWHM cannot be negative, as {values:g} is")
        return gaussian_beam(float(values), sky_lmax)
    if values.shape[:-1] not in ((), (1,), (2,)):
        raise InputError(f"a beam must have the shape (l) or (2, l), not {values.shape}")
    if values.shape[-1] <= lmax:
        raise InputError(f"the beam ends at l = {values.shape[-1] - 1}, the bins at {lmax}")
    response = np.zeros((2, sky_lmax + 1))
    response[:, : values.shape[-1]] = values[..., : sky_lmax + 1]
    return response


def pixel_window(nside: int, lmax: int, pixels: npt.ArrayLike | None = None) -> Array:
    """(2, lmax + 1): the factor by which averaging within pixels multiplies a_lm, for T and P.

    Its square is the mean of P_l (for polarisation, d^l_22) over pairs of points in one pixel.
    Shapes vary over the sky, so the mean is over the given NESTED `pixels`, by default over all.
    """
    listed = checked_pixels(nside, [0] if pixels is None else pixels)
    count = 12 * nside**2 if pixels is None else len(listed)
    size = min(count, _SAMPLED_PIXELS)
    chosen = ((np.arange(size) + 0.5) * (count / size)).astype(np.int64)
    sampled = chosen if pixels is None else np.sort(listed)[chosen]
    points, weights = points_within(nside, sampled, _NODES)

    squared_chords = np.maximum(2 - 2 * points @ points.transpose(0, 2, 1), 0).ravel()
    shares = np.tile(np.outer(weights, weights).ravel(), size) / size
    # Pairs at nearly one separation are merged at their mean, which is exact to first order.
    group = (np.sqrt(squared_chords / pixel_area(nside)) * _SEPARATIONS).astype(np.int64)
    totals, moments = np.bincount(group, shares), np.bincount(group, shares * squared_chords)
    used = totals > 0
    theta = 2 * np.arcsin(np.sqrt(moments[used] / totals[used]) / 2)
    squares = [wigner_moments(totals[used], s, s, theta, max(lmax, 2)) for s in (0, 2)]
    return np.sqrt(np.maximum(squares, 0))[:, : lmax + 1]
