"""From the terms of the ranks to the whole matrix."""

from collections.abc import Mapping

import numpy as np

from mpmap._core.arrays import Array
from mpmap.estimators.covariance.rows import MatrixRows
from mpmap.parallel.communicator import Communicator

_NO_WEIGHT = 1e-9  # a mode with less of the white weight is already marginalised
_ROWS = 256  # at a time, so that no second matrix is made


def complete(
    term: Array, rows: MatrixRows, removed: Mapping[str, Array], comm: Communicator
) -> Array:
    """Add the white weight to each rank's `term`, and sum them. Collective.

    `removed` has, by Stokes parameter, the modes (any, pixels) that are taken out of the map.
    They are marginalised.
    """
    rows.add_white(term)
    matrix = comm.sum(term)
    symmetrise(matrix)
    white = comm.sum(np.einsum("pss,p->s", rows.weight, rows.owned.astype(float)))
    count = len(rows.pixels)
    for name, modes in removed.items():
        c = rows.stokes.index(name)
        for mode in np.linalg.qr(modes.T)[0].T:
            unit = np.zeros(len(matrix))
            unit[c * count : (c + 1) * count] = mode
            _marginalise(matrix, unit, white[c] / count)
    return matrix


def _marginalise(matrix: Array, unit: Array, white: float) -> None:
    """Free the amplitude of a `unit` vector, so that the matrix takes it to zero."""
    image = matrix @ unit
    if (weight := unit @ image) > _NO_WEIGHT * white:
        _subtract_products(matrix, image, image / (2 * weight))
        image = matrix @ unit
    # What is left is the solver's error, which a projection removes without dividing by it.
    _subtract_products(matrix, unit, image - (unit @ image) * unit / 2)


def _subtract_products(matrix: Array, left: Array, right: Array) -> None:
    """matrix -= left right' + right left'."""
    for start in range(0, len(matrix), _ROWS):
        span = slice(start, start + _ROWS)
        matrix[span] -= np.outer(left[span], right) + np.outer(right[span], left)


def symmetrise(matrix: Array) -> None:
    for start in range(0, len(matrix), _ROWS):
        span = slice(start, start + _ROWS)
        mean = (matrix[span, start:] + matrix[start:, span].T) / 2
        matrix[span, start:], matrix[start:, span] = mean, mean.T
