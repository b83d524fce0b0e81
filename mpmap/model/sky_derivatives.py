"""The gradient and the curvature of I, from a polynomial that is fitted around each pixel."""

import itertools
from collections.abc import Callable

import numpy as np

from mpmap._core.arrays import Array, sorted_lookup
from mpmap.pixels.protocol import Pixelisation
from mpmap.pointing.axes import south_and_east, stepped

_AT_A_TIME = 2048  # pixels
# The ridge is a share of a neighbourhood's weight. It holds at zero the terms that the edge of a
# map hardly measures, whose noise would otherwise outweigh the derivatives of all other pixels.
_RIDGE = 3e-3
_KEPT = 3  # the highest degree that is evaluated; higher ones only keep it from being biased


def _powers(degree: int) -> list[tuple[int, int]]:
    """The exponents (i, j) of each term u^i v^j of a polynomial, by rising degree."""
    return [(total - j, j) for total in range(degree + 1) for j in range(total + 1)]


class SkyDerivatives:
    """Local polynomial fits to `points`: ascending pixels, their values of I, and their weights.

    `places(rows)` gives the unit vectors (3, n) at which those rows were measured.
    `beside(pixels, theta, phi)` gives the pixels at these angles, each of which is near one of
    `pixels`. A pixel is fitted when it is first asked for.
    """

    def __init__(
        self,
        grid: Pixelisation,
        points: tuple[Array, Array, Array],
        places: Callable[[Array], Array],
        beside: Callable[[Array, Array, Array], Array],
        degree: int,
    ) -> None:
        self.grid, (self.pixels, self._values, self._weights) = grid, points
        self._places, self._beside, self._degree = places, beside, degree
        self._terms = _powers(min(degree, _KEPT))
        self._table = np.zeros((len(self.pixels), len(self._terms)), np.float32)
        self._is_fitted = np.zeros(len(self.pixels), bool)
        # A square of about twice as many neighbours as there are terms; for a plane, a cross.
        reach = range(-((degree + 2) // 2), (degree + 2) // 2 + 1)
        steps = np.array(list(itertools.product(reach, reach)), float)
        self._steps = steps[np.hypot(*steps.T) <= reach[-1] + 0.2 * (degree > 1)]

    def gradient(self, rows: Array) -> Array:
        """(3, n): the gradient of I as a vector, per radian, at the places of `rows`."""
        starts = np.flatnonzero(np.diff(rows, prepend=rows[:1] + 1))  # a scan dwells in each pixel
        frame, slopes = south_and_east(self._places(rows[starts])), self._coefficients(rows[starts])
        found = (slopes[1] * frame[0] + slopes[2] * frame[1]) / self.grid.resolution
        return found.repeat(np.diff(starts, append=len(rows)), axis=1)

    def along(self, rows: Array, directions: Array, axis: Array) -> Array:
        """(5, n): I_x, I_y, I_xx, I_xy and I_yy, with x along `axis`, at `directions` (3, n)."""
        frame, size = south_and_east(self._places(rows)), self.grid.resolution
        u, v = np.einsum("ait,it->at", frame, directions) / size
        c, s = np.einsum("ait,it->at", frame, axis)
        _, a, b, aa, ab, bb, aaa, aab, abb, bbb = self._coefficients(rows)
        uu, vv = 2 * aa + 6 * aaa * u + 2 * aab * v, 2 * bb + 2 * abb * u + 6 * bbb * v
        uv = ab + 2 * aab * u + 2 * abb * v
        # The gradient changes by the mean of the curvature here and at the pixel's place.
        du = a + (aa + uu / 2) * u + (ab + uv) / 2 * v
        dv = b + (ab + uv) / 2 * u + (bb + vv / 2) * v
        first = np.array([c * du + s * dv, c * dv - s * du]) / size
        second = [
            c * c * uu + 2 * c * s * uv + s * s * vv,
            c * s * (vv - uu) + (c * c - s * s) * uv,
            s * s * uu - 2 * c * s * uv + c * c * vv,
        ]
        return np.vstack([first, np.array(second) / size**2])

    def _coefficients(self, rows: Array) -> Array:
        new = np.unique(rows[~self._is_fitted[rows]])
        for start in range(0, len(new), _AT_A_TIME):
            some = new[start : start + _AT_A_TIME]
            self._table[some] = self._fit(some)
        self._is_fitted[new] = True
        return self._table.take(rows, axis=0).T

    def _fit(self, rows: Array) -> Array:
        """Weighted least squares, in coordinates that count pixels to the south and the east."""
        middles, size = self._places(rows), self.grid.resolution
        frame = south_and_east(middles)
        theta, phi = stepped(middles, size * self._steps)
        pixels = self._beside(np.repeat(self.pixels[rows], len(self._steps)), theta, phi)
        found = sorted_lookup(self.pixels, pixels).reshape(len(rows), -1)
        near = np.where(found < 0, rows[:, None], found)
        places = self._places(near.ravel()).reshape(3, *near.shape)
        u, v = np.einsum("aip,ipk->apk", frame, places) / size
        weights = (found >= 0) * self._weights[near] * np.exp(-(u * u + v * v) / self._degree)
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        us, vs = ([np.ones_like(w), *np.cumprod([w] * self._degree, axis=0)] for w in (u, v))
        design = np.stack([us[i] * vs[j] for i, j in _powers(self._degree)], axis=1)
        weighted = design * weights[:, None]
        normal = weighted @ design.swapaxes(1, 2) + _RIDGE * np.eye(design.shape[1])
        values = self._values[near] - self._values[rows, None]
        inverse = np.linalg.inv(normal)
        terms = inverse @ (weighted @ values[:, :, None])
        # A second pass gives back to the well measured terms what the ridge took from them.
        return (terms + _RIDGE * inverse @ terms)[:, : len(self._terms), 0]
