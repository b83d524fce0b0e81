"""Maps compared with each other in bands of multipole, under one smooth window."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array
from mpmap.parallel.communicator import Communicator
from mpmap.pixels.harmonics import Harmonics, multipoles
from mpmap.pixels.patches import Patch, Patches
from mpmap.pixels.protocol import Pixelisation

_SHALLOW = 0.1  # of a patch's mean hits, below which a pixel is left out
_TAPER = 0.04  # the window's Gaussian edge, in radians on a patch's own sphere


@dataclass(frozen=True, eq=False)
class _Window:
    patch: Patch
    rows: Array
    directions: Array
    weights: Array
    lmax: int
    bands: Array
    """(lmax + 1, bands): 1 where a multipole of the patch's own sphere lies in a band."""


class Bands:
    """Band powers of maps on `pixels`, of which each rank holds its own. Every call is collective.

    Band b holds the multipoles from `edges[b]` up to, but without, `edges[b + 1]`.
    """

    def __init__(
        self,
        edges: Sequence[int],
        grid: Pixelisation,
        patches: Patches,
        pixels: Array,
        hits: Array,
        comm: Communicator,
    ) -> None:
        self.patches, self._comm, self._pixel_area = patches, comm, grid.resolution**2
        self._windows: list[_Window] = []
        self._area = 0.0
        self.modes = np.zeros(len(edges) - 1)
        """How many independent modes of I each band holds."""
        directions = grid.centres(pixels)
        labels = patches.of(directions)
        for label, patch in enumerate(patches.members):
            own = labels == label
            count, total = comm.sum(np.array([own.sum(), hits[own].sum()], float))
            rows = np.flatnonzero(own & (hits * count >= _SHALLOW * total))
            if count:
                self._add(patch, rows, directions[:, rows], np.array(edges))

    def products(self, first: Array, second: Array) -> Array:
        """(2, 2, 2, bands): what each band adds to the mean products of two maps (3, n).

        The first two axes choose the maps, and the third I, without its mean, or Q and U together.
        """
        pairs = (
            [self._harmonics(window, maps[:, window.rows]) for maps in (first, second)]
            for window in self._windows
        )
        return self._in_bands(
            np.array([[a.products(b) for b in both] for a in both]) for both in pairs
        )

    def power(self, maps: Array) -> Array:
        """(2, bands): the `products` of one map with itself."""
        alms = (self._harmonics(window, maps[:, window.rows]) for window in self._windows)
        return self._in_bands(alm.products(alm) for alm in alms)

    def polarised_power(self, maps: Array) -> Array:
        """(2, bands): the `power` of E and of B, which the window mixes."""
        alms = (self._harmonics(window, maps[:, window.rows]) for window in self._windows)
        return self._in_bands((alm.products(alm) for alm in alms), starts=(1, 2))

    def white(self, variances: Array) -> Array:
        """The expected `power` of pixels with independent noise of these `variances` (3, n)."""
        return self._in_bands(
            np.outer(
                self._comm.sum(variances[:, window.rows] @ window.weights**2),
                (2 * np.arange(window.lmax + 1) + 1) / (4 * math.pi),
            )
            for window in self._windows
        )

    def _in_bands(self, products: Iterable[Array], starts: Sequence[int] = (0, 1)) -> Array:
        """Sum each window's `products` (..., 3, multipoles) into bands.

        T, E and B are summed in groups that begin at `starts`: by default T, and E with B.
        """
        sums = sum(
            one @ window.bands * window.patch.magnification**2
            for one, window in zip(products, self._windows, strict=True)
        )
        return np.add.reduceat(sums, starts, axis=-2) * self._pixel_area**2 / self._area

    def _add(self, patch: Patch, rows: Array, directions: Array, edges: Array) -> None:
        lmax = math.ceil(edges[-1] / patch.magnification) + 1
        weights = self._taper(patch, directions)
        squares, fourths = self._comm.sum(np.array([np.sum(weights**2), np.sum(weights**4)]))
        bands = np.diff(patch.true_multipoles(lmax)[:, None] < edges, axis=1).astype(float)
        self._windows.append(_Window(patch, rows, directions, weights, lmax, bands))
        self._area += squares * self._pixel_area
        covered = squares**2 / fourths * self._pixel_area * patch.magnification**2 / (4 * math.pi)
        self.modes += covered * (2 * np.arange(lmax + 1) + 1) @ bands

    def _taper(self, patch: Patch, directions: Array) -> Array:
        """1 inside the patch, and falling towards its edge, where the pixels' density falls."""
        width = max(_TAPER, math.sqrt(self._pixel_area) * patch.magnification)
        lmax = math.ceil(4 / width)
        density = patch.analysis(np.ones((1, directions.shape[1])), directions, lmax)
        alm = self._summed(density).alm * np.exp(-((multipoles(lmax) * width) ** 2) / 2)
        smooth = patch.synthesis(Harmonics(alm, lmax), directions)[0]
        total, count = self._comm.sum(np.array([smooth.sum(), len(smooth)]))
        return np.clip(2 * smooth * count / total - 1, 0, 1)

    def _harmonics(self, window: _Window, maps: Array) -> Harmonics:
        weights = window.weights
        total, norm = self._comm.sum(np.array([weights @ maps[0], weights.sum()]))
        weighted = weights * (maps - np.array([[total / norm], [0], [0]]))
        return self._summed(window.patch.analysis(weighted, window.directions, window.lmax))

    def _summed(self, harmonics: Harmonics) -> Harmonics:
        self._comm.sum(harmonics.alm.view(np.float64))
        return harmonics
