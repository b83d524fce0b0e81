"""CMB power spectra, and Gaussian skies drawn from them."""

import functools
import math
from importlib import resources

import numpy as np
from ducc0 import sht
from ducc0.healpix import Healpix_Base

from mpmap._core.arrays import Array
from mpmap._core.seeds import complex_normals, generator
from mpmap.errors import InputError
from mpmap.io.text import read_columns
from mpmap.pixels.harmonics import Harmonics
from mpmap.sim.config import SkyConfig


def cmb_spectra(config: SkyConfig) -> Array:
    """(4, lmax + 1): C_l of TT, EE, BB and TE in K^2, without the beam.

    Unless it is set, lmax is 2 nside or the end of the table, whichever is less.
    """
    if config.kind != "cmb":
        raise InputError(f'a sky of kind "{config.kind}" has no model spectra')
    if config.spectra is None:
        shipped = _shipped()
        scalar = shipped["lensed_scalar" if config.lensing else "unlensed_scalar"]
        table = scalar + config.r * shipped["tensor"]
    else:
        table = _read_camb(config.spectra)
    last = table.shape[1] - 1
    lmax = min(2 * config.nside, last) if config.lmax is None else config.lmax
    if lmax > last:
        raise InputError(f"sky.lmax is {lmax}, but the spectra end at {last}")
    ell = np.arange(2, lmax + 1)
    spectra = np.zeros((4, lmax + 1))
    spectra[:, 2:] = table[:, 2 : lmax + 1] * 1e-12 * math.tau / (ell * (ell + 1))
    return spectra


def gaussian_beam(fwhm: float, lmax: int) -> Array:
    """(2, lmax + 1): B_l for temperature and for polarisation; `fwhm` is in arcminutes."""
    ell = np.arange(lmax + 1)
    variance = math.radians(fwhm / 60) ** 2 / (8 * math.log(2))
    return np.exp(-variance / 2 * np.maximum(ell * (ell + 1) - np.array([[0], [4]]), 0))


@functools.cache
def ring_geometry(nside: int) -> dict[str, Array]:
    """Each HEALPix ring's `theta`, `phi0`, `nphi` and `ringstart`, from north to south."""
    return Healpix_Base(nside, "RING").sht_info()


def ring_subset(nside: int, rings: Array) -> dict[str, Array]:
    """The `ring_geometry` of a map that holds only these `rings`, one after another."""
    geometry = {name: values[rings] for name, values in ring_geometry(nside).items()}
    geometry["ringstart"] = np.cumsum(geometry["nphi"]) - geometry["nphi"]
    return geometry


def draw_rings(config: SkyConfig, seed: int, realisation: int, rings: Array) -> Array:
    """(3, n): I, Q and U in K at the pixel centres of `rings`, one whole ring after another."""
    sky, geometry = draw_harmonics(config, seed, realisation), ring_subset(config.nside, rings)
    maps = np.empty((3, int(geometry["nphi"].sum())))
    sht.synthesis(alm=sky.alm[:1], map=maps[:1], lmax=sky.lmax, spin=0, **geometry)
    sht.synthesis(alm=sky.alm[1:], map=maps[1:], lmax=sky.lmax, spin=2, **geometry)
    return maps


def draw_harmonics(config: SkyConfig, seed: int, realisation: int) -> Harmonics:
    """A Gaussian sky in K, beam included."""
    spectra = cmb_spectra(config)
    tt, ee, bb, te = spectra / 2  # for each of the real and imaginary parts
    lmax = len(tt) - 1
    beam, polarised_beam = gaussian_beam(config.fwhm, lmax)
    shared = np.divide(te, np.sqrt(tt), out=np.zeros_like(te), where=tt > 0)
    own = np.sqrt([tt, np.maximum(ee - shared**2, 0), bb]) * [beam, polarised_beam, polarised_beam]
    shared *= polarised_beam

    count = (lmax + 1) * (lmax + 2) // 2
    alm = complex_normals(generator(seed, "sky", realisation), 3 * count).reshape(3, count)
    alm[:, : lmax + 1] = math.sqrt(2) * alm[:, : lmax + 1].real  # m = 0
    start = 0
    for m in range(lmax + 1):
        block = alm[:, start : start + lmax + 1 - m]
        from_temperature = shared[m:] * block[0]
        block *= own[:, m:]
        block[1] += from_temperature
        start += lmax + 1 - m
    return Harmonics(alm, lmax)


@functools.cache
def _shipped() -> dict[str, Array]:
    """The tables of scripts/make_spectra.py, as l (l + 1) C_l / 2 pi in uK^2."""
    with resources.files("mpmap.sim").joinpath("cmb_spectra.npz").open("rb") as file:
        return {name: table.astype(np.float64) for name, table in np.load(file).items()}


def _read_camb(path: str) -> Array:
    """(4, last l + 1) from the text columns L, TT, EE, BB and TE, in CAMB's own scaling."""
    layout = "it needs the columns L, TT, EE, BB and TE, as in CAMB's totCls or lensedCls"
    columns = read_columns(path, layout)
    if len(columns) < 5 or not np.isfinite(columns).all():
        raise InputError(f"{path} has too few columns, or values that are not finite; {layout}")
    ell, tt, ee, bb, te = columns[:5]
    if ell[0] not in (0, 1, 2) or ell[-1] < 2 or (np.diff(ell) != 1).any():
        raise InputError(f"{path} must have a row for every L from 2 upwards")
    # The margin is for the rounding of printed values.
    if (np.array([tt, ee, bb]) < 0).any() or (te**2 > 1.001 * tt * ee).any():
        raise InputError(f"{path} has negative power, or TE^2 above TT x EE; {layout}")
    return np.pad(columns[1:5], [(0, 0), (int(ell[0]), 0)])
