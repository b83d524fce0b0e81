"""G K^-1 G' one column at a time, by conjugate gradients with the destriper's own operators.

If A is the destriper's matrix, the map's covariance is C + H G A^-1 G' H', whichever finer or
masked sky A was solved against. Its inverse has K = A + G' H' C^-1 H G.
"""

import copy
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.estimators.covariance.rows import MatrixRows
from mpmap.estimators.destripe import Destriper
from mpmap.model.compressed import Templates
from mpmap.model.prior import basis_priors
from mpmap.options import MapOptions
from mpmap.precondition.destriper import Preconditioner
from mpmap.solvers import driver
from mpmap.solvers.krylov import System, pcg

_LOOSEST = 1e-10  # since the modes of interest have a small part of the white weight


class _Coupling:
    """G and its transpose, between the unknowns and maps of the solved pixels."""

    def __init__(self, data: BinnedData, templates: Templates, rows: MatrixRows) -> None:
        self._data, self._templates, self._rows = data, templates, rows
        self._maps = np.empty_like(data.pixel_sums.data)

    def to_map(self, amplitudes: Array) -> Array:
        self._data.cells.to_map(amplitudes, self._maps)
        self._templates.add_to_map(amplitudes, self._maps)
        return self._data.space.reduce(self._maps)[self._rows.held]

    def add_from_map(self, weighted: Array, amplitudes: Array) -> None:
        self._maps.fill(0.0)
        self._maps[self._rows.held] = -weighted
        self._data.cells.subtract_map(self._maps, amplitudes)
        self._templates.subtract_map(self._maps, amplitudes)


def correlated_term(
    destriper: Destriper, data: BinnedData, rows: MatrixRows, options: MapOptions
) -> tuple[Array, bool]:
    """This rank's term of -G K^-1 G' for the map of `data`, and if it converged. Collective."""
    same = data is destriper.binned_data
    templates = destriper.templates if same else Templates(data, destriper.baselines, options)
    g, mapped = _Coupling(data, templates, rows), rows.means.swapaxes(1, 2) @ rows.weighted_means

    free = copy.copy(destriper)
    free.hold = None  # the data give flattened modes next to no weight, and so must the matrix

    def apply(a: Array, out: Array) -> None:
        free.system.apply(a, out)
        g.add_from_map(np.einsum("pij,pj->pi", mapped, g.to_map(a)), out)

    system = System(apply, _without_sky(destriper, options).apply, np.dot, data.context.comm.sum)
    goal = driver.Goal(min(options.tol, _LOOSEST), options.max_iterations)
    total, converged = np.zeros((rows.size, rows.size)), True
    for row in range(rows.size):
        rhs = np.zeros(templates.size)
        g.add_from_map(np.einsum("ps,psc->pc", rows.numbers == row, rows.weighted_means), rhs)
        a, convergence = driver.solve(system, pcg, rhs, goal)
        image = np.einsum("psc,pc->ps", rows.weighted_means, g.to_map(a))
        total[row, rows.numbers[rows.owned]] = -image[rows.owned]
        converged &= convergence.converged
        data.context.progress.update((row + 1) / rows.size)
    return total, converged


def _without_sky(destriper: Destriper, options: MapOptions) -> Preconditioner:
    """That of a map without I, which has no level for the smooth sky and so approximates K^-1."""
    data, baselines = copy.copy(destriper.binned_data), destriper.baselines
    data.sky = replace(data.sky, stokes="QU")
    bases = basis_priors(baselines, options)
    return Preconditioner(data, baselines, destriper.templates, destriper.groups, bases, options)
