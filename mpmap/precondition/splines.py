"""Smooth functions on the sky: quadratic B-splines on a lattice.

The lattice lies in the tangent plane if the data are in one patch, and else fills space.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpmap._core.arrays import Array, sorted_lookup, sorted_union
from mpmap._core.compiled import Doubles2, Longs, OutDoubles2, OutIndices, kernel
from mpmap.binning.components import mixed, selection
from mpmap.parallel.communicator import Communicator
from mpmap.pixels.layers import layers_of
from mpmap.pixels.protocol import Pixelisation

_PATCH = 0.6  # the cosine of the radius within which one plane serves
_BITS = 20  # of each of a node's coordinates
# The directions that show which nodes there are: so many of a rank's, or for each node if more.
_TRIED, _TRIED_A_NODE = 20_000, 8
REACH = 6
"""How many steps apart two nodes of a sparse matrix can be, along each axis of the lattice."""
_SPAN = 2 * REACH + 1


@kernel
def _evaluate(places: Doubles2, nodes: Longs, columns: OutIndices, values: OutDoubles2) -> None:
    """Each of `places` (n, axes) gets 3^axes values, of the nodes around it.

    The value of an absent node goes to the most central of those that are present.
    """
    axes, width = places.shape[1], values.shape[1]
    heights, found, previous = np.empty((axes, 3)), np.zeros(width, np.uint32), -1
    present = np.zeros(width, np.bool_)
    for t in range(len(places)):
        corner = 0
        for a in range(axes):
            whole = np.floor(places[t, a])
            x, corner = places[t, a] - whole, corner + (int(whole) << (_BITS * a))
            heights[a, 0], heights[a, 1], heights[a, 2] = (
                (1 - x) ** 2 / 2,
                0.5 + x - x * x,
                x * x / 2,
            )
        stand_in, least = 0, axes + 1
        for k in range(width):
            node, value, rest, away = corner, 1.0, k, 0
            for a in range(axes):
                step, rest = rest % 3, rest // 3
                node, value = node + (step << (_BITS * a)), value * heights[a, step]
                away += step != 1
            if corner != previous:
                found[k] = min(int(np.searchsorted(nodes, node)), len(nodes) - 1)
                present[k] = nodes[found[k]] == node
                if present[k] and away < least:
                    stand_in, least = k, away
            values[t, k] = value
        for k in range(width):
            if corner != previous and not present[k]:
                found[k] = found[stand_in]
            columns[t * width + k] = found[k]
        previous = corner


@dataclass(frozen=True)
class Splines:
    axes: Array
    """(2 or 3, 3): from a unit vector to lattice coordinates."""
    nodes: Array
    """Ascending, each with its coordinates in one number; repeated for each of the `layers`."""
    layers: int = 1
    """Skies, which each have their own functions."""

    @classmethod
    def covering(
        cls, directions: Array, spacing: float, each: float, comm: Communicator
    ) -> "Splines":
        """Around all ranks' `directions` (3, n), of which `each` node has about so many.

        The nodes are `spacing` radians apart. Collective.
        """
        total = comm.sum(directions.sum(axis=1))
        frame = np.linalg.svd(total[None])[2]
        middle = total / max(np.linalg.norm(total), 1e-300)
        wide = comm.total(bool((middle @ directions < _PATCH).any()))
        empty = cls((frame if wide else frame[1:]) / max(spacing, 2.0 ** (2 - _BITS)), np.empty(0))
        stride = min(directions.shape[1] // _TRIED, int(each / _TRIED_A_NODE)) + 1
        places = empty._places(directions[:, ::stride])
        shifts = 1 << _BITS * np.arange(len(empty.axes))
        steps = np.array(list(itertools.product(range(3), repeat=len(shifts)))) @ shifts
        nodes = np.unique(np.unique(places.astype(np.int64) @ shifts)[:, None] + steps)
        return cls(empty.axes, comm.combine(nodes, sorted_union))

    def in_layers(self, layers: int) -> "Splines":
        return Splines(self.axes, np.tile(self._lattice, layers), layers)

    @property
    def _lattice(self) -> Array:
        """The nodes of one layer."""
        return self.nodes[: len(self.nodes) // self.layers]

    def at(self, directions: Array, layers: Array | int) -> sparse.csr_array:
        """(n, nodes): the value of each function, at places in these `layers`. They add up to 1."""
        n, width = directions.shape[1], 3 ** len(self.axes)
        columns, values = np.empty(n * width, np.uint32), np.empty((n, width))
        _evaluate(self._places(directions), self._lattice, columns, values)
        if self.layers > 1:
            firsts = np.reshape(layers, (-1, 1)) * len(self._lattice)
            columns.reshape(n, width)[...] += firsts.astype(np.uint32)
        # SciPy would copy the columns to the type of wider row starts.
        starts = width * np.arange(n + 1, dtype=np.int32 if n * width < 2**31 else np.int64)
        entries = values.ravel(), columns.view(np.int32), starts
        return sparse.csr_array(entries, shape=(n, len(self.nodes)))

    def in_pixels(
        self, grid: Pixelisation, pixels: Array, stokes: str, order: int
    ) -> sparse.csr_array:
        """(pixels x components, nodes): the map that is nearest to each function."""
        points, weights = np.polynomial.legendre.leggauss(2 + (order > 1))
        places = np.array(list(itertools.product(points / 2, repeat=2)))
        shapes = mixed(np.tile([1.0, 0.0, 0.0], (len(places), 1)), selection(stokes), places, order)
        fit = shapes * np.outer(weights, weights).reshape(-1, 1)
        fit /= np.maximum((fit * shapes).sum(axis=0), 1e-300)
        moves = np.einsum("ka,aip->ipk", places, _sides(grid, pixels))
        layers = np.repeat(layers_of(grid, pixels), len(places))
        values = self.at((grid.centres(pixels)[:, :, None] + moves).reshape(3, -1), layers)
        return sparse.kron(sparse.eye_array(len(pixels)), sparse.csr_array(fit.T), "csr") @ values

    def bends(self) -> sparse.csr_array:
        """(any, nodes): the amplitudes' third differences along each axis."""
        fours, lattice = [], self._lattice
        for axis in range(len(self.axes)):
            wanted = lattice[:, None] + (np.arange(4) << (_BITS * axis))
            found = sorted_lookup(lattice, wanted.ravel()).reshape(-1, 4)
            whole = found[(found >= 0).all(axis=1)]
            fours += [whole + layer * len(lattice) for layer in range(self.layers)]
        count = len(columns := np.vstack(fours))
        entries = np.tile([1.0, -3.0, 3.0, -1.0], count), columns.ravel(), 4 * np.arange(count + 1)
        return sparse.csr_array(entries, shape=(count, len(self.nodes)))

    @property
    def coordinates(self) -> Array:
        """(nodes, axes): the place of each on the lattice."""
        return self.nodes[:, None] >> _BITS * np.arange(len(self.axes)) & (1 << _BITS) - 1

    @property
    def neighbours(self) -> int:
        """How many places within REACH of a node come after it in `nodes`, counting its own."""
        return _SPAN ** len(self.axes) // 2 + 1

    @property
    def codes(self) -> Array:
        """A number for each node. A later neighbour's less its own says which neighbour that is."""
        return self.coordinates @ _SPAN ** np.arange(len(self.axes))

    def from_neighbours(self, table: Array) -> sparse.csr_array:
        """The upper triangle of the matrix whose elements are in `table` (nodes, neighbours)."""
        axes, lattice = len(self.axes), self._lattice
        digits = np.unravel_index(np.arange(self.neighbours) + self.neighbours - 1, [_SPAN] * axes)
        steps = (np.transpose(digits[::-1]) - REACH) @ (1 << _BITS * np.arange(axes))
        found = sparse.csr_array(table)
        rows = np.repeat(np.arange(len(table)), np.diff(found.indptr))
        columns = np.searchsorted(lattice, self.nodes[rows] + steps[found.indices])
        columns += rows - rows % len(lattice)
        entries = found.data, columns.astype(found.indices.dtype), found.indptr
        return sparse.csr_array(entries, shape=(len(table),) * 2)

    def bandwidth(self, some: Array) -> int:
        """How far apart in the ascending list of `some` nodes two can be that are within REACH."""
        lattice = self.nodes[some[: len(some) // self.layers]]
        furthest = lattice + sum(REACH << (_BITS * axis) for axis in range(len(self.axes)))
        return int((np.searchsorted(lattice, furthest, "right") - np.arange(len(lattice))).max())

    def _places(self, directions: Array) -> Array:
        return directions.T @ self.axes.T + 2.0 ** (_BITS - 1)


def _sides(grid: Pixelisation, pixels: Array) -> Array:
    """(2, 3, n): the steps on the sky along which each of a pixel's offsets grows by 1."""
    centres = grid.centres(pixels)
    other = np.eye(3)[:, np.argmin(np.abs(centres), axis=0)]
    first = np.cross(centres, other, axis=0)
    first *= 0.02 * grid.resolution / np.linalg.norm(first, axis=0)
    steps = np.array([first, np.cross(centres, first, axis=0)])

    def offsets(moved: Array) -> Array:
        return grid.offsets(np.ascontiguousarray(moved / np.linalg.norm(moved, axis=0)), pixels)

    (a, b), (c, d) = ((offsets(centres + s) - offsets(centres - s)).T / 2 for s in steps)
    area = a * d - b * c
    scale = np.divide(1.0, area, out=np.zeros_like(area), where=area != 0)
    return np.array([d * steps[0] - b * steps[1], a * steps[1] - c * steps[0]]) * scale
