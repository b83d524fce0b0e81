"""G K^-1 G' one column at a time, by conjugate gradients with the destriper's own operators.

If A is the destriper's matrix, the map's covariance is C + H G A^-1 G' H', whichever finer or
masked sky A was solved against. Its inverse has K = A + G' H' C^-1 H G.
"""

from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.estimators.covariance.rows import MatrixRows
from mpmap.estimators.destripe import Destriper
from mpmap.model.linear_model import LinearModel
from mpmap.solvers import driver
from mpmap.solvers.krylov import pcg

_LOOSEST = 1e-10  # the tolerance, since the modes of interest have little of the white weight


class _Coupling:
    """G and its transpose, between the unknowns and maps of the solved pixels."""

    def __init__(self, model: LinearModel, rows: MatrixRows) -> None:
        self._model, self._rows = model, rows
        self._maps = np.empty_like(model.data.pixel_sums.data)

    def to_map(self, amplitudes: Array) -> Array:
        return self._model.data.space.reduce(self._model.to_map(amplitudes, self._maps))[
            self._rows.held
        ]

    def add_from_map(self, weighted: Array, amplitudes: Array) -> None:
        self._maps.fill(0.0)
        self._maps[self._rows.held] = -weighted
        self._model.subtract_map(self._maps, amplitudes)
        self._model.share(amplitudes)


def correlated_term(destriper: Destriper, data: BinnedData, rows: MatrixRows) -> tuple[Array, bool]:
    """This rank's term of -G K^-1 G' for the map of `data`, and if it converged. Collective."""
    model, solver = destriper.model, destriper.problem.solver
    if data is not destriper.binned_data:
        model = LinearModel(data, destriper.baselines, model.blocks)
    g, mapped = _Coupling(model, rows), rows.means.swapaxes(1, 2) @ rows.weighted_means

    def apply(a: Array, out: Array) -> None:
        destriper.system.apply(a, out)
        g.add_from_map(np.einsum("pij,pj->pi", mapped, g.to_map(a)), out)

    system = replace(destriper.system_without_sky(), apply=apply)
    goal = driver.Goal(min(solver.tolerance, _LOOSEST), solver.max_iterations)
    total, converged = np.zeros((rows.size, rows.size)), True
    for row in range(rows.size):
        rhs = np.zeros(model.size)
        g.add_from_map(np.einsum("ps,psc->pc", rows.numbers == row, rows.weighted_means), rhs)
        a, convergence = driver.solve(system, pcg, rhs, goal)
        image = np.einsum("psc,pc->ps", rows.weighted_means, g.to_map(a))
        total[row, rows.numbers[rows.owned]] = -image[rows.owned]
        converged &= convergence.converged
        data.context.progress.update((row + 1) / rows.size)
    return total, converged
