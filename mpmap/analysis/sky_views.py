"""Pictures of HEALPix maps, zoomed to what was observed. No full-sky array is ever made."""

import math
from dataclasses import dataclass

import numpy as np
from ducc0.healpix import Healpix_Base
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from scipy.sparse.csgraph import connected_components

from mpmap._core.arrays import Array
from mpmap.pixels.healpix.numbering import pixel_area

_SIDE = 400  # points along the longer side of a patch's image; the whole sky gets twice as many
_MOST_PATCHES = 4
_WIDEST = math.radians(75)  # radius of a patch
_GROUPING_NSIDE = 8
_AXES = {"C": ("RA", "Dec"), "G": ("l", "b")}


@dataclass(frozen=True, eq=False)
class SkyView:
    """An equal-area projection with north up and east to the left."""

    nside: int
    """At which maps are shown: theirs, or less where a pixel would fall between image points."""
    lookup: Array
    """(rows, columns): the NESTED pixel at each point of the image, or -1 beyond the sky."""
    centre: tuple[float, float] | None
    """Longitude and latitude in degrees; None for the whole sky."""
    extent: tuple[float, float, float, float]
    """Left, right, bottom and top, in degrees east and north of the centre."""

    def image(self, nside: int, pixels: Array, values: Array) -> Array:
        """Of `values` at NESTED `pixels`, averaged to the view's nside. NaN where there is none."""
        if not len(pixels):
            return np.full(self.lookup.shape, np.nan)
        coarse, member = np.unique(pixels // (nside // self.nside) ** 2, return_inverse=True)
        means = np.bincount(member, values) / np.bincount(member)
        rows = np.minimum(np.searchsorted(coarse, self.lookup), len(coarse) - 1)
        return np.where(coarse[rows] == self.lookup, means[rows], np.nan)

    def draw(self, axes: Axes, image: Array, low: float, high: float, colours: str) -> AxesImage:
        sky = np.where(self.lookup >= 0, 0.85, np.nan)
        for values, name, limits in ((sky, "gray", (0, 1)), (image, colours, (low, high))):
            shown = axes.imshow(
                values, colormaps[name], origin="lower", extent=self.extent, interpolation="nearest"
            )
            shown.set_clim(*limits)
        if self.centre is None:
            axes.set_axis_off()
        else:
            axes.xaxis.set_major_formatter("{x:g}\N{DEGREE SIGN}")
            axes.yaxis.set_major_formatter("{x:g}\N{DEGREE SIGN}")
            axes.locator_params(nbins=5)
        return shown

    def describe(self, frame: str | None) -> str:
        longitude, latitude = _AXES.get(frame or "", ("longitude", "latitude"))
        if self.centre is None:
            return "the whole sky, with longitude 0\N{DEGREE SIGN} in the middle"
        east, north = (f"{round(angle, 1) + 0.0:g}\N{DEGREE SIGN}" for angle in self.centre)
        return f"centred on {longitude} {east}, {latitude} {north}"


def views_of(nside: int, pixels: Array) -> list[SkyView]:
    """A view of each patch of these NESTED pixels, or of the whole sky if they are widespread."""
    nside_used, outline = nside, pixels
    while len(outline) > 100_000:
        nside_used, outline = nside_used // 2, np.unique(outline // 4)
    points = Healpix_Base(nside_used, "NEST").pix2vec(outline)
    patches = _patches(nside_used, outline, points)
    margin = _pixel_size(nside_used)
    widest = max(_radius(patch) for patch in patches) + margin
    if _radius(points) < 2 * widest or len(patches) > _MOST_PATCHES:
        patches, widest = [points], _radius(points) + margin
    if widest > _WIDEST:
        return [_whole_sky(nside)]
    return [_zoomed(nside, patch, margin) for patch in patches]


def colour_limit(values: Array) -> float:
    """Half the range of a colour scale that a few noisy pixels at the edge do not set."""
    return float(np.percentile(np.abs(values), 98) or np.abs(values).max() or 1.0)


def _pixel_size(nside: int) -> float:
    return math.sqrt(pixel_area(nside))


def _patches(nside: int, pixels: Array, points: Array) -> list[Array]:
    """The points in groups that lie apart, the largest first."""
    coarse = min(nside, _GROUPING_NSIDE)
    cells, member = np.unique(pixels // (nside // coarse) ** 2, return_inverse=True)
    centres = Healpix_Base(coarse, "NEST").pix2vec(cells)
    touching = centres @ centres.T > math.cos(min(2 * _pixel_size(coarse), math.pi))
    count, labels = connected_components(touching, directed=False)
    return sorted((points[labels[member] == n] for n in range(count)), key=len, reverse=True)


def _centre(points: Array) -> Array:
    mean = points.mean(axis=0)
    return mean / norm if (norm := np.linalg.norm(mean)) > 1e-9 else points[0]


def _radius(points: Array) -> float:
    return math.acos(np.clip((points @ _centre(points)).min(), -1, 1))


def _zoomed(nside: int, points: Array, margin: float) -> SkyView:
    """Lambert's azimuthal projection, which has no seam at longitude 0 and no trouble at a pole."""
    centre = _centre(points)
    longitude = math.atan2(centre[1], centre[0])
    east = np.array([-math.sin(longitude), math.cos(longitude), 0.0])
    basis = np.array([east, np.cross(centre, east), centre])
    local = points @ basis.T
    plane = local[:, :2] * np.sqrt(2 / (1 + local[:, 2:]))
    middle, spans = (plane.max(axis=0) + plane.min(axis=0)) / 2, np.ptp(plane, axis=0)
    halves = 0.52 * np.maximum(spans, spans.max() / 2) + 1.5 * margin
    step = 2 * halves.max() / _SIDE
    across, up = (m + np.arange(step / 2 - h, h, step) for m, h in zip(middle, halves, strict=True))
    x, y = np.meshgrid(across[::-1], up)
    squared = x**2 + y**2
    shrink = np.sqrt(np.maximum(1 - squared / 4, 0))
    directions = np.stack([x * shrink, y * shrink, 1 - squared / 2], axis=-1) @ basis
    shown = _shown_nside(nside, step)
    lookup = np.where(squared < 4, Healpix_Base(shown, "NEST").vec2pix(directions), -1)
    (right, bottom), (left, top) = np.degrees([middle - halves, middle + halves])
    latitude = math.degrees(math.asin(np.clip(centre[2], -1, 1)))
    position = round(math.degrees(longitude), 6) % 360, latitude
    return SkyView(shown, lookup, position, (left, right, bottom, top))


def _whole_sky(nside: int) -> SkyView:
    """Mollweide's projection."""
    x, y = np.meshgrid(*((np.arange(n) + 0.5) * 2 / n - 1 for n in (2 * _SIDE, _SIDE)))
    angle = np.arcsin(y)
    colatitude = np.arccos((2 * angle + np.sin(2 * angle)) / math.pi)
    longitude = -math.pi * x / np.cos(angle) % (2 * math.pi)
    shown = _shown_nside(nside, math.pi / _SIDE)
    pixels = Healpix_Base(shown, "NEST").ang2pix(np.stack([colatitude, longitude], axis=-1))
    return SkyView(shown, np.where(x**2 + y**2 < 1, pixels, -1), None, (180, -180, -90, 90))


def _shown_nside(nside: int, step: float) -> int:
    while nside > 1 and _pixel_size(nside) < 1.5 * step:
        nside //= 2
    return nside
