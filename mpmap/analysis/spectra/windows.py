"""Pixel weights that fall smoothly to zero, with the derivatives that pure estimators need."""

import math
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
from ducc0.healpix import Healpix_Base

from mpmap._core.arrays import Array
from mpmap.analysis.spectra.geometry import directions, distance_to_edge, polar_about
from mpmap.analysis.spectra.transforms import plan_transform
from mpmap.analysis.spectra.wigner import gauss_legendre, wigner_moments
from mpmap.errors import InputError
from mpmap.pixels.healpix.numbering import checked_pixels, pixel_area

# Across fewer pixels, sums no longer stand for the integrals that cancel E in a pure B estimate.
_NARROWEST_TAPER = 3


@dataclass(frozen=True, eq=False)
class Window:
    """A weight W at the centres of distinct NESTED `pixels` (n), and zero elsewhere.

    Without the two derivatives it serves the plain estimator only. Windows can be multiplied.
    """

    nside: int
    pixels: Array
    weight: Array
    spin1: Array | None = None
    """(n) complex: the spin-raising derivative of W, -(d/dtheta + i d/dphi / sin theta) W."""
    spin2: Array | None = None
    """(n) complex: the same derivative taken twice."""

    def __post_init__(self) -> None:
        pixels = checked_pixels(self.nside, self.pixels)
        object.__setattr__(self, "pixels", pixels)
        if len(np.unique(pixels)) < len(pixels):
            raise InputError("a window names a pixel twice")
        for name, kind in (("weight", float), ("spin1", complex), ("spin2", complex)):
            if name == "weight" or getattr(self, name) is not None:
                values = np.asarray(getattr(self, name), dtype=kind)
                if values.shape != pixels.shape or not np.isfinite(values).all():
                    raise InputError(f"a window's {name} needs one finite value for each pixel")
                object.__setattr__(self, name, values)
        if self.weight.sum() <= 0:
            raise InputError("a window's weights must have a positive sum")

    @property
    def fields(self) -> list[Array]:
        """W, then its derivatives if it has them: the entry k has spin k."""
        if self.spin1 is None or self.spin2 is None:
            return [self.weight]
        return [self.weight, self.spin1, self.spin2]

    def __mul__(self, other: "Window") -> "Window":
        if self.nside != other.nside:
            raise InputError(f"windows at nside {self.nside} and {other.nside} cannot be combined")
        pixels, here, there = np.intersect1d(self.pixels, other.pixels, return_indices=True)
        if not len(pixels):
            raise InputError("the windows do not overlap")
        u, v = [f[here] for f in self.fields], [f[there] for f in other.fields]
        if min(len(u), len(v)) == 1:
            return Window(self.nside, pixels, u[0] * v[0])
        first, second = u[1] * v[0] + u[0] * v[1], u[2] * v[0] + 2 * u[1] * v[1] + u[0] * v[2]
        return Window(self.nside, pixels, u[0] * v[0], first, second)


@dataclass(frozen=True)
class Disc:
    """A centre, in the map's own frame, and a radius; all in degrees."""

    longitude: float
    latitude: float
    radius: float

    def __post_init__(self) -> None:
        if not (math.isfinite(self.longitude) and abs(self.latitude) <= 90):
            raise InputError(f"({self.longitude}, {self.latitude}) is not a longitude and latitude")
        if not 0 < self.radius < 180:
            raise InputError(f"a disc's radius must be in (0, 180) degrees, not {self.radius}")

    @property
    def centre(self) -> Array:
        """(3): a unit vector."""
        lon, lat = np.radians([self.longitude, self.latitude])
        return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def largest_disc(
    nside: int, pixels: npt.ArrayLike, centre: tuple[float, float] | None = None
) -> Disc:
    """The widest disc that holds only the NESTED `pixels`.

    Its `centre` is a longitude and latitude in degrees; by default, that of the best pixel.
    """
    observed, grid = np.unique(checked_pixels(nside, pixels)), Healpix_Base(nside, "NEST")
    if len(observed) == 12 * nside**2:
        raise InputError("the pixels cover the whole sky, so a disc needs a centre and a radius")
    if centre is None:
        best = np.argmax(distance_to_edge(nside, observed, directions(nside, observed)))
        theta, phi = np.degrees(grid.pix2ang(observed[[best]])[0]).tolist()
        centre = round(phi, 4), round(90 - theta, 4)  # so that the printed disc is the disc
    point = Disc(*centre, 1).centre[None]
    if grid.vec2pix(point)[0] not in observed:
        raise InputError(f"the centre ({centre[0]:g}, {centre[1]:g}) is not observed")
    radius = math.degrees(distance_to_edge(nside, observed, point)[0])
    return Disc(*centre, round(radius - 1e-4, 4))


def disc_window(nside: int, disc: Disc, taper: float) -> Window:
    """1 inside the disc, falling as a raised cosine over its outermost `taper` degrees.

    A taper of 0 leaves a sharp edge, and no derivatives.
    """
    checked_pixels(nside, [0])
    _check_taper(nside, taper)
    if taper > disc.radius:
        raise InputError(f"the taper, {taper:g} deg, exceeds the radius, {disc.radius:g} deg")
    radius, width = math.radians(disc.radius), math.radians(taper)
    pointing = np.radians([90 - disc.latitude, disc.longitude % 360])
    ranges = Healpix_Base(nside, "NEST").query_disc(pointing, radius)
    if not len(ranges):
        raise InputError(f"a disc of {disc.radius:g} deg holds no pixel at nside {nside}")
    pixels = np.concatenate([np.arange(*bounds, dtype=np.int64) for bounds in ranges])
    if not taper:
        return Window(nside, pixels, np.ones(len(pixels)))

    polar = polar_about(disc.centre, directions(nside, pixels))
    theta, rate = np.maximum(polar.theta, 1e-7), math.pi / width  # cot(0) is infinite
    phase = np.minimum(rate * (radius - theta), math.pi)
    falling = phase < math.pi
    slope = -rate / 2 * np.sin(phase) * falling
    shear = rate**2 / 2 * np.cos(phase) * falling - slope / np.tan(theta)
    weight = (1 - np.cos(phase)) / 2
    return Window(nside, pixels, weight, -slope * polar.outward, shear * polar.outward**2)


def mask_window(nside: int, pixels: npt.ArrayLike, taper: float) -> Window:
    """1 on the NESTED `pixels`, falling to 0 over `taper` degrees at every edge and hole.

    A function of the distance to the edge would have kinks, and so no second derivative. Instead
    the mask is shrunk by half the taper and smoothed with a kernel of that radius.
    A taper of 0 leaves sharp edges, and no derivatives.
    """
    kept = np.unique(checked_pixels(nside, pixels))
    _check_taper(nside, taper)
    ones = np.ones(len(kept))
    if len(kept) == 12 * nside**2:
        return Window(nside, kept, ones, 0 * ones, 0 * ones)
    if not taper:
        return Window(nside, kept, ones)
    reach = math.radians(taper) / 2
    core = distance_to_edge(nside, kept, directions(nside, kept), reach) >= reach
    if not core.any():
        raise InputError(f"the mask is nowhere wider than its taper, {taper:g} deg")
    # Beyond 100 / reach the kernel has less than 1e-5 of its response left.
    transform = plan_transform(nside, kept, min(3 * nside, math.ceil(100 / reach)))
    ell = transform.ell
    alm = transform.analyse(ones * core, 0)[0] * _kernel(reach, transform.lmax)[ell]
    once = -alm * np.sqrt(ell * (ell + 1))
    twice = once * np.sqrt(np.maximum((ell - 1) * (ell + 2), 0))
    return Window(
        nside,
        kept,
        transform.synthesise(alm[None], 0),
        transform.synthesise(np.array([once, 0 * alm]), 1),
        transform.synthesise(np.array([twice, 0 * alm]), 2),
    )


def _kernel(radius: float, lmax: int) -> Array:
    """(lmax + 1): the response of (1 - (chord / largest chord)^2)^2, normalised to 1 at l = 0."""
    nodes, weights = gauss_legendre(lmax + 2)
    fraction = np.sin(nodes / 2) ** 2
    theta = 2 * np.arcsin(math.sin(radius / 2) * np.sqrt(fraction))
    response = wigner_moments(weights * (1 - fraction) ** 2, 0, 0, theta, lmax)
    return response / response[0]


def _check_taper(nside: int, taper: float) -> None:
    least = _NARROWEST_TAPER * math.degrees(math.sqrt(pixel_area(nside)))
    if taper != 0 and not least <= taper <= 180:
        raise InputError(
            f"a taper must be 0, or between {_NARROWEST_TAPER} pixels ({least:.3g} deg at "
            f"nside {nside}) and 180 deg, not {taper:g} deg"
        )
