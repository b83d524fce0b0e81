"""CAR as a Pixelisation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.pixels import fits
from mpmap.pixels.car import kernel

AXES = {"C": ("RA---CAR", "DEC--CAR"), "G": ("GLON-CAR", "GLAT-CAR"), "E": ("ELON-CAR", "ELAT-CAR")}
_BITPIX = {">i8": 64, ">f4": -32, ">f8": -64}


@dataclass(frozen=True)
class Car:
    """A rectangle in longitude and latitude, described as in FITS. `Pixelisation` has the members.

    Pairs are for x and then y. Angles are in degrees, and `crpix` counts from 1. The reference
    point lies on the equator. Pixels are numbered along a Z curve, as HEALPix's NESTED ones are,
    so some numbers below `count` belong to no pixel.
    """

    width: int
    height: int
    crval: float
    crpix: tuple[float, float]
    cdelt: tuple[float, float]
    frame: str | None = None

    products = ("ivar", "wmap", "weights")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.height, self.width

    @property
    def count(self) -> int:
        return int(self.pixels_of(np.array([self.width - 1]), np.array([self.height - 1]))[0]) + 1

    @property
    def resolution(self) -> float:
        latitudes = np.radians(self._latitudes(np.arange(self.height)))
        area = abs(self.cdelt[0] * self.cdelt[1]) * max(np.cos(latitudes).mean(), 1e-6)
        return math.radians(math.sqrt(area))

    def __str__(self) -> str:
        return f"CAR {self.width} x {self.height} of {60 * abs(self.cdelt[1]):.4g} arcmin"

    def project(
        self, attitude: Array, hwp: Array, offset: Array, gain: complex
    ) -> tuple[Array, Array]:
        pixels, weights = np.empty(attitude.shape[1], np.int64), np.empty((attitude.shape[1], 3))
        detector = doubles(offset), gain.real, gain.imag
        kernel.project_quaternions(attitude, hwp, *detector, self._plane, pixels, weights.ravel())
        return pixels, weights

    def pixels_at(self, theta: Array, phi: Array) -> Array:
        middle, columns, half_width, equator, rows, _ = self._plane
        east, north = phi * (2 / math.pi) - middle, 1 - theta * (2 / math.pi)
        x = np.floor(half_width + columns * (1 - 1e-14) * (east - 4 * np.rint(east / 4)))
        y = np.floor(equator + rows * (1 - 1e-14) * north)
        inside = (x >= 0) & (x < self.width) & (y >= 0) & (y < self.height)
        return np.where(inside, self.pixels_of(x * inside, y * inside), -1)

    def offsets(self, directions: Array, pixels: Array) -> Array:
        offsets = np.empty((len(pixels), 2))
        kernel.pixel_offsets(directions, pixels, self._plane, offsets.ravel())
        return offsets

    def centres(self, pixels: Array) -> Array:
        x, y = self.places_of(pixels)
        phi, latitude = np.radians([self._longitudes(x), self._latitudes(y)])
        across = np.cos(latitude)
        return np.array([across * np.cos(phi), across * np.sin(phi), np.sin(latitude)])

    def coarsen(self, pixels: Array, halvings: int) -> Array:
        return pixels >> halvings

    def refined(self) -> Self:
        (x, y), (dx, dy) = self.crpix, self.cdelt
        larger = replace(self, width=2 * self.width, height=2 * self.height)
        return replace(larger, crpix=(2 * x - 0.5, 2 * y - 0.5), cdelt=(dx / 2, dy / 2))

    def to_rows(self, pixels: Array) -> Array:
        x, y = self.places_of(pixels)
        return y * self.width + x

    def from_rows(self, numbers: Array) -> Array:
        y, x = np.divmod(numbers, self.width)
        return self.pixels_of(x, y)

    def file_spec(
        self, pixels: Array, columns: Sequence[fits.Column], layout: fits.Layout, cards: fits.Cards
    ) -> fits.FileSpec:
        """An image with a plane for each column. As in pixell, 0 stands for no value."""

        def header(places: int) -> bytes:
            return fits.header_bytes(self._cards(columns, layout), cards)

        size = self.width * self.height
        return fits.FileSpec(self.to_rows(pixels), size, header, blank=0.0, planes=True)

    def pixels_of(self, x: Array, y: Array) -> Array:
        """The numbers of the pixels in these columns and rows."""
        pixels = np.empty(np.shape(x), np.int64)
        kernel.interleave(
            np.ravel(x).astype(np.int64), np.ravel(y).astype(np.int64), pixels.ravel()
        )
        return pixels

    def places_of(self, pixels: Array) -> tuple[Array, Array]:
        """The column and row of each pixel."""
        x, y = np.empty((2, len(pixels)), np.int64)
        kernel.separate(np.ascontiguousarray(pixels, np.int64), x, y)
        return x, y

    def cut(self, x: int, y: int, width: int, height: int) -> Self:
        """The rectangle of this size from column x and row y, which may reach beyond the map."""
        middle = x + width // 2  # readers wrap longitudes around the reference point
        # pixell joins maps by the difference of their CRVAL1, so the seam stays where it was.
        crval = (
            self.crval + (float(self._longitudes(np.array(middle))) - self.crval + 180) % 360 - 180
        )
        crpix = (middle - x + 1.0, self.crpix[1] - y)
        return replace(self, width=width, height=height, crval=crval, crpix=crpix)

    def world_cards(self) -> dict[str, Any]:
        """The WCS. Data of no known frame are labelled as equatorial, which is pixell's habit."""
        pairs = {"CTYPE": AXES[self.frame or "C"], "CUNIT": ("deg", "deg")}
        numbers = {"CRVAL": (self.crval, 0.0), "CRPIX": self.crpix, "CDELT": self.cdelt}
        cards = {
            f"{key}{n + 1}": pair[n] for key, pair in (pairs | numbers).items() for n in (0, 1)
        }
        return {"WCSAXES": 2, **cards} | ({} if self.frame == "G" else {"RADESYS": "ICRS"})

    def wcs(self) -> Any:
        from astropy.wcs import WCS

        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval = AXES[self.frame or "C"], (self.crval, 0.0)
        wcs.wcs.crpix, wcs.wcs.cdelt = self.crpix, self.cdelt
        return wcs

    def _cards(self, columns: Sequence[fits.Column], layout: fits.Layout) -> fits.Cards:
        axes = [self.width, self.height, *[len(columns)] * (len(columns) > 1)]
        cards: dict[str, Any] = {"SIMPLE": True, "BITPIX": _BITPIX[layout.stored(columns[0])]}
        cards |= {"NAXIS": len(axes)} | {f"NAXIS{n}": size for n, size in enumerate(axes, 1)}
        cards |= self.world_cards()  # pixell looks for these in the first 36 cards only
        if layout.polconv == "IAU" and columns[-1].name == "U_STOKES":
            # pixell heeds POLCCONV only beside such an axis, on which I is 1 and U is 3.
            cards |= {"WCSAXES": 3, "CTYPE3": "STOKES", "CRVAL3": 3.0, "CDELT3": 1.0}
            cards["CRPIX3"] = float(len(columns))
        cards |= {"BUNIT": columns[0].unit or None, "POLCCONV": layout.polconv}
        cards["COORDSYS"] = self.frame or "UNKNOWN"
        return cards | {f"PLANE{n}": column.name for n, column in enumerate(columns, 1)}

    def _longitudes(self, x: Array) -> Array:
        return self.crval + (x + 1 - self.crpix[0]) * self.cdelt[0]

    def _latitudes(self, y: Array) -> Array:
        return (y + 1 - self.crpix[1]) * self.cdelt[1]

    @cached_property
    def _plane(self) -> Array:
        middle = float(self._longitudes(np.array((self.width - 1) / 2))) % 360 / 90
        columns, rows = (90 / step for step in self.cdelt)
        return np.array([middle, columns, self.width / 2, self.crpix[1] - 0.5, rows, self.height])
