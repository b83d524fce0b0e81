"""The levels that destriped maps lack, fitted where they overlap.

Part k is the sky less a constant: m_k + E c_k = m + noise, where E picks its free Stokes
parameters. With m = M^-1 sum_j M_j (m_j + E c_j), least squares gives for each k

    sum over pixels of E' (M_k E c_k - M_k M^-1 sum_j M_j E c_j) = sum of E' (M_k M^-1 b - b_k).

These are the destriper's equations, with one offset for each part.
"""

import tempfile
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mpmap._core.arrays import Array
from mpmap.binning.covariance import PixelCovariance
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline.season.sums import Sums

_TOLERANCE = 1e-9
_ROUNDING = 1e-12  # of the terms whose difference is the right-hand side
_LEAST_ITERATIONS = 100


def fit_levels(
    parts: Iterable[tuple[int, Sums]],
    free: Array,
    total: PixelCovariance,
    data: Array,
    comm: Communicator,
) -> tuple[Array, bool]:
    """The levels (parts, s) to add, which are 0 unless `free`, and whether they converged.

    `parts` gives this rank's, by number. `total` and `data` are M^-1 and b of all. What overlaps
    leave open, such as the common level, stays as the parts have it. Collective.
    """
    maps, columns = total.apply(data.copy()), np.flatnonzero(free.any(axis=0))
    rhs, sizes, diagonal = np.zeros((3, *free.shape))
    numbers = []
    # Each iteration needs every M_k E, which would not fit in memory together.
    with tempfile.TemporaryFile() as scratch:
        with comm.together():
            for k, part in parts:
                good = total.solved[part.pixels]
                pixels, weights = part.pixels[good], part.weights[good]
                rhs[k] = np.einsum("pij,pj->i", weights, maps[pixels]) - part.data[good].sum(axis=0)
                sizes[k], diagonal[k] = abs(part.data).sum(axis=0), np.einsum("pii->i", weights)
                np.save(scratch, pixels)
                np.save(scratch, weights[:, :, columns])
                numbers.append(k)
        rhs, sizes, diagonal = (comm.sum(array) for array in (rhs, sizes, diagonal))
        scale = np.divide(free, np.sqrt(diagonal), out=np.zeros(free.shape), where=diagonal > 0)

        def spooled() -> Iterator[tuple[int, Array, Array]]:
            scratch.seek(0)
            return ((k, np.load(scratch), np.load(scratch)) for k in numbers)

        def apply(scaled: Array) -> Array:
            levels, sky, image = scaled.reshape(free.shape) * scale, 0 * maps, np.zeros(free.shape)
            for k, pixels, weights in spooled():
                sky[pixels] += (term := weights @ levels[k, columns])
                image[k] = term.sum(axis=0)
            total.apply(comm.sum(sky))
            for k, pixels, weights in spooled():
                image[k, columns] -= np.einsum("pic,pi->c", weights, sky[pixels])
            return (comm.sum(image) * scale).ravel()

        found, failed = cg(
            LinearOperator((free.size, free.size), apply, dtype=float),
            (rhs * scale).ravel(),
            rtol=_TOLERANCE,
            atol=_ROUNDING * float(np.linalg.norm(sizes * scale)),
            maxiter=max(2 * free.size, _LEAST_ITERATIONS),
        )
    return found.reshape(free.shape) * scale, not failed
