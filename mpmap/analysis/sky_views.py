"""Pictures of maps, zoomed to what was observed. No full-sky array is ever made."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from scipy.sparse.csgraph import connected_components

from mpmap._core.arrays import Array, sorted_lookup
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.protocol import Pixelisation

_SIDE = 400  # points along the longer side of a patch's image; the whole sky gets twice as many
_MOST_PATCHES = 4
_WIDEST = math.radians(75)  # radius of a patch
_GROUPING_NSIDE = 8
_AXES = {"C": ("RA", "Dec"), "G": ("l", "b")}


@dataclass(frozen=True, eq=False)
class SkyView:
    """An equal-area projection with north up and east to the left."""

    grid: Pixelisation
    halvings: int
    """Maps are averaged over groups of 2^halvings pixels, so none falls between image points."""
    lookup: Array
    """(rows, columns): the group of pixels at each point of the image, or -1 beyond the map."""
    centre: tuple[float, float] | None
    """Longitude and latitude in degrees; None for the whole sky."""
    extent: tuple[float, float, float, float]
    """Left, right, bottom and top, in degrees east and north of the centre."""

    def image(self, pixels: Array, values: Array) -> Array:
        """(rows, columns): the mean of `values` in each group of `pixels`, or NaN if none."""
        if not len(pixels):
            return np.full(self.lookup.shape, np.nan)
        coarse, member = np.unique(self.grid.coarsen(pixels, self.halvings), return_inverse=True)
        means = np.bincount(member, values) / np.bincount(member)
        rows = sorted_lookup(coarse, self.lookup)
        return np.where(rows >= 0, means[rows], np.nan)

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

    @property
    def averaging(self) -> str:
        """The words that end a caption if pixels were averaged, and otherwise none."""
        side = 1 << self.halvings // 2
        if isinstance(self.grid, Healpix) and side > 1:
            return f", averaged to nside {self.grid.nside // side}"
        return f", averaged over {side} x {side} pixels" * (side > 1)

    def describe(self, frame: str | None) -> str:
        longitude, latitude = _AXES.get(frame or "", ("longitude", "latitude"))
        if self.centre is None:
            return "the whole sky, with longitude 0\N{DEGREE SIGN} in the middle"
        east, north = (f"{round(angle, 1) + 0.0:g}\N{DEGREE SIGN}" for angle in self.centre)
        return f"centred on {longitude} {east}, {latitude} {north}"


def views_of(grid: Pixelisation, pixels: Array) -> list[SkyView]:
    """A view of each patch of these pixels, or of the whole sky if they are widespread."""
    outline, margin, halvings = pixels, grid.resolution, 0
    while len(outline) > 100_000:
        margin, halvings = 2 * margin, halvings + 2
        outline = outline[np.unique(grid.coarsen(outline, halvings), return_index=True)[1]]
    points = grid.centres(outline).T
    patches = _patches(points, margin)
    widest = max(_radius(patch) for patch in patches) + margin
    if _radius(points) < 2 * widest or len(patches) > _MOST_PATCHES:
        patches, widest = [points], _radius(points) + margin
    if widest > _WIDEST:
        return [_whole_sky(grid)]
    return [_zoomed(grid, patch, margin) for patch in patches]


def colour_limit(values: Array) -> float:
    """Half the range of a colour scale that a few noisy pixels at the edge do not set."""
    return float(np.percentile(np.abs(values), 98) or np.abs(values).max() or 1.0)


def _pixels_along(grid: Pixelisation, directions: Array) -> Array:
    x, y, z = np.moveaxis(directions, -1, 0)
    return grid.pixels_at(np.arctan2(np.hypot(x, y), z), np.arctan2(y, x))


def _patches(points: Array, spacing: float) -> list[Array]:
    """The points in groups that lie apart, the largest first."""
    coarse = Healpix(_GROUPING_NSIDE)
    cells, member = np.unique(_pixels_along(coarse, points), return_inverse=True)
    centres, reach = coarse.centres(cells), 2 * max(coarse.resolution, spacing)
    touching = centres.T @ centres > math.cos(min(reach, math.pi))
    count, labels = connected_components(touching, directed=False)
    return sorted((points[labels[member] == n] for n in range(count)), key=len, reverse=True)


def _centre(points: Array) -> Array:
    mean = points.mean(axis=0)
    return mean / norm if (norm := np.linalg.norm(mean)) > 1e-9 else points[0]


def _radius(points: Array) -> float:
    return math.acos(np.clip((points @ _centre(points)).min(), -1, 1))


def _zoomed(grid: Pixelisation, points: Array, margin: float) -> SkyView:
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
    halvings = _halvings(grid, step)
    found = grid.coarsen(_pixels_along(grid, directions), halvings)
    lookup = np.where(squared < 4, found, -1)
    (right, bottom), (left, top) = np.degrees([middle - halves, middle + halves])
    latitude = math.degrees(math.asin(np.clip(centre[2], -1, 1)))
    position = round(math.degrees(longitude), 6) % 360, latitude
    return SkyView(grid, halvings, lookup, position, (left, right, bottom, top))


def _whole_sky(grid: Pixelisation) -> SkyView:
    """Mollweide's projection."""
    x, y = np.meshgrid(*((np.arange(n) + 0.5) * 2 / n - 1 for n in (2 * _SIDE, _SIDE)))
    angle = np.arcsin(y)
    colatitude = np.arccos((2 * angle + np.sin(2 * angle)) / math.pi)
    longitude = -math.pi * x / np.cos(angle) % (2 * math.pi)
    halvings = _halvings(grid, math.pi / _SIDE)
    lookup = grid.coarsen(grid.pixels_at(colatitude, longitude), halvings)
    return SkyView(
        grid, halvings, np.where(x**2 + y**2 < 1, lookup, -1), None, (180, -180, -90, 90)
    )


def _halvings(grid: Pixelisation, step: float) -> int:
    return 2 * max(math.ceil(math.log2(1.5 * step / grid.resolution)), 0)
