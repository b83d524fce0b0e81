"""The separate patches of a map, each enlarged until its harmonic transform costs little.

A small patch is stretched over a cap of a sphere of its own, keeping bearings from its centre. Its
multipoles there are the true ones divided by the magnification, so the cost follows the number of
its pixels, and not the resolution.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array
from mpmap.parallel.communicator import Communicator
from mpmap.pixels.harmonics import Harmonics, angles
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.protocol import Pixelisation

# The cap's radius in radians. At its edge, lengths along the rim are 4% too short.
_CAP = 0.5
_CELLS = Healpix(16)


@dataclass(frozen=True, eq=False)
class Patch:
    centre: Array
    """A unit vector."""
    radius: float
    """In radians."""

    @property
    def magnification(self) -> float:
        return max(_CAP / self.radius, 1.0)

    def true_multipoles(self, lmax: int) -> Array:
        """What the patch's own l = 0 to `lmax` are on the sky."""
        return (np.arange(lmax + 1) + 0.5) * self.magnification - 0.5

    def synthesis(self, sky: Harmonics, directions: Array) -> Array:
        """(3, n): I, Q and U at true `directions` (3, n) of a sky on the patch's own sphere."""
        enlarged, turn = self._enlarged(directions)
        return _turned(sky.at(enlarged), turn)

    def analysis(self, values: Array, directions: Array, lmax: int) -> Harmonics:
        """The adjoint of `synthesis`, for `values` (1 or 3, n)."""
        enlarged, turn = self._enlarged(directions)
        return Harmonics.summed(_turned(values, -turn), enlarged, lmax)

    def _enlarged(self, directions: Array) -> tuple[Array, Array]:
        """The directions with the centre at the pole, and the angle between the two meridians."""
        if self.magnification == 1:
            return directions, np.zeros(directions.shape[1])
        local = np.vstack([tangents(self.centre[:, None])[..., 0], self.centre]) @ directions
        distance, bearing = angles(local).T
        distance = distance * self.magnification
        sine = np.sin(distance)
        enlarged = np.array([sine * np.cos(bearing), sine * np.sin(bearing), np.cos(distance)])
        south, east = self.centre @ tangents(directions)
        return enlarged, np.arctan2(-east, -south)


@dataclass(frozen=True, eq=False)
class Patches:
    members: list[Patch]
    _labels: Array

    def of(self, directions: Array) -> Array:
        """(n): the position in `members` of the patch nearest to each of `directions` (3, n)."""
        if len(self.members) == 1:
            return np.zeros(directions.shape[1], np.int64)
        return self._labels[_cells(directions)]


def find_patches(grid: Pixelisation, pixels: Array, comm: Communicator) -> Patches:
    """Group the `pixels` of all ranks into patches, some 8 degrees or more apart. Collective."""
    from scipy.sparse.csgraph import connected_components

    directions, centres = grid.centres(pixels), _CELLS.centres(np.arange(_CELLS.count))
    cells = _cells(directions)
    occupied = centres[:, comm.sum(np.bincount(cells, minlength=_CELLS.count)) > 0]
    reach = min(2.2 * max(_CELLS.resolution, grid.resolution), math.pi)
    count, groups = connected_components(occupied.T @ occupied > math.cos(reach))
    labels = groups[np.argmax(centres.T @ occupied, axis=1)]
    members = []
    for label in range(count):
        own = directions[:, labels[cells] == label]
        total = comm.sum(own.sum(axis=1))
        centre = total / max(np.linalg.norm(total), 1e-300)
        cosine = comm.combine(float((centre @ own).min(initial=1.0)), min)
        members.append(Patch(centre, math.acos(max(cosine, -1.0)) + grid.resolution))
    return Patches(members, labels)


def tangents(directions: Array) -> Array:
    """(2, 3, n): unit vectors to the south and to the east."""
    theta, phi = angles(directions).T
    south = [np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)]
    return np.array([south, [-np.sin(phi), np.cos(phi), 0 * phi]])


def quadrature_points(grid: Pixelisation, pixels: Array) -> Array:
    """(4, 3, n): directions whose mean stands for the mean over each pixel.

    A pixel is taken to be a parallelogram, which those next to a pole are only roughly.
    """
    centres, step = grid.centres(pixels), 1e-3 * grid.resolution
    axes = tangents(centres)

    def offsets(shift: Array) -> Array:
        return grid.offsets(np.ascontiguousarray(_unit(centres + shift)), pixels)

    slopes = np.stack([offsets(step * axis) - offsets(-step * axis) for axis in axes], axis=2)
    sides = np.einsum("nas,acn->scn", np.linalg.pinv(slopes / (2 * step)), axes)
    corners = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) / math.sqrt(12)
    return _unit(centres + np.tensordot(corners, sides, 1))


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-2, keepdims=True)


def _cells(directions: Array) -> Array:
    if not directions.size:
        return np.empty(0, np.int64)
    return _CELLS.pixels_at(*angles(directions).T)


def _turned(values: Array, angle: Array) -> Array:
    if len(values) == 1:
        return values
    polarised = (values[1] + 1j * values[2]) * np.exp(2j * angle)
    return np.array([values[0], polarised.real, polarised.imag])
