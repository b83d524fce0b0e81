"""A sky for each frequency band, as layers of one pixelisation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mpmap._core.arrays import Array
from mpmap.pixels.fits import Cards, Column, FileSpec, Layout
from mpmap.pixels.protocol import Pixelisation


@dataclass(frozen=True)
class Layered:
    """Pixel p of `plane`, in the sky of band number b, is pixel b x `plane.count` + p.

    A direction alone does not tell the band, so it gives a pixel of the first layer.
    `MapSpec.locate` moves that to the layer of the detector's band.
    """

    plane: Pixelisation
    bands: tuple[str, ...]

    @property
    def frame(self) -> str | None:
        return self.plane.frame

    @property
    def count(self) -> int:
        return len(self.bands) * self.plane.count

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one band's map."""
        return self.plane.shape

    @property
    def products(self) -> tuple[str, ...]:
        return self.plane.products

    @property
    def resolution(self) -> float:
        return self.plane.resolution

    def __str__(self) -> str:
        return str(self.plane)

    def project(
        self, attitude: Array, hwp: Array, offset: Array, gain: complex
    ) -> tuple[Array, Array]:
        return self.plane.project(attitude, hwp, offset, gain)

    def pixels_at(self, theta: Array, phi: Array) -> Array:
        return self.plane.pixels_at(theta, phi)

    def offsets(self, directions: Array, pixels: Array) -> Array:
        return self.plane.offsets(directions, self._in_plane(pixels))

    def centres(self, pixels: Array) -> Array:
        return self.plane.centres(self._in_plane(pixels))

    def coarsen(self, pixels: Array, halvings: int) -> Array:
        """As in `Pixelisation`, with no patch that reaches into another layer."""
        patches = self.plane.coarsen(np.array([self.plane.count - 1]), halvings)[0] + 1
        own = self.plane.coarsen(self._in_plane(pixels), halvings)
        return layers_of(self, pixels) * patches + own

    def refined(self) -> Self:
        return replace(self, plane=self.plane.refined())

    def to_rows(self, pixels: Array) -> Array:
        layers, own = np.divmod(pixels, self.plane.count)
        return layers * np.prod(self.shape) + self.plane.to_rows(own)

    def from_rows(self, numbers: Array) -> Array:
        layers, own = np.divmod(numbers, np.prod(self.shape))
        return layers * self.plane.count + self.plane.from_rows(own)

    def file_spec(
        self, pixels: Array, columns: Sequence[Column], layout: Layout, cards: Cards
    ) -> FileSpec:
        """The FITS file of `pixels`, which must all lie in one layer."""
        return self.plane.file_spec(self._in_plane(pixels), columns, layout, cards)

    def _in_plane(self, pixels: Array) -> Array:
        return np.where(pixels < 0, pixels, pixels % self.plane.count)


def layered(grid: Pixelisation, bands: Sequence[str]) -> Pixelisation:
    """`grid` with a layer for each of `bands`; without any, as it is."""
    return Layered(grid, tuple(bands)) if bands else grid


def plane_of(grid: Pixelisation) -> Pixelisation:
    """The pixelisation of one layer."""
    return grid.plane if isinstance(grid, Layered) else grid


def bands_in(grid: Pixelisation) -> tuple[str, ...]:
    """The band of each layer; none if all detectors see one sky."""
    return grid.bands if isinstance(grid, Layered) else ()


def layer_count(grid: Pixelisation) -> int:
    return len(bands_in(grid)) or 1


def layers_of(grid: Pixelisation, pixels: Array) -> Array:
    """The layer of each pixel, and 0 for those that are off the map."""
    return np.maximum(pixels, 0) // plane_of(grid).count


def in_layers(grid: Pixelisation, pixels: Array, layers: Array | int) -> Array:
    """`pixels` of the first layer, moved to these `layers`. What is off the map stays there."""
    if not isinstance(grid, Layered):
        return pixels
    return np.where(pixels < 0, pixels, pixels + layers * grid.plane.count)
