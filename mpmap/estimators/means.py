"""Which of the map's mean levels the data leave undetermined.

That of I always is, since a stream's level is free. Without a half-wave plate those of Q and U
nearly are: a constant polarisation changes only as slowly as the sky turns, as drifts do.
"""

from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.model.baselines import Baselines
from mpmap.noise.filters import IndependentFilter
from mpmap.noise.sampling import Fitted
from mpmap.precondition.spectral import offsets_fit

_MOST_VARIANCE = 10.0  # of a mean level, over the white variance of one typical pixel
_AMPLE = 0.1  # of the white weight: if free offsets leave this much, no prior can leave less


def undetermined_means(data: BinnedData, baselines: Baselines) -> str:
    """The Stokes parameters whose mean is noise: I, and with a prior maybe Q and U. Collective."""
    stokes, with_prior = data.sky.stokes, baselines.offsets.prior != "none"
    with data.context.progress.stage("set-up"):
        is_noise = with_prior and "Q" in stokes and _mean_polarisation_is_noise(data, baselines)
    return stokes if is_noise else "I" * ("I" in stokes)


def _mean_polarisation_is_noise(data: BinnedData, baselines: Baselines) -> bool:
    """Whether the noise of the mean of Q or of U would swamp the map."""
    comm, sums, layout = data.context.comm, data.pixel_sums, baselines.layout
    seen, counted = np.zeros((2, layout.size)), sums.solved & data.space.owned
    for column, target in zip(map(data.sky.stokes.index, "QU"), seen, strict=True):
        level = np.zeros_like(sums.data)
        level[sums.solved, column] = -1.0
        data.cells.subtract_map(level, target)
    white, pixels = comm.sum(sums.total_weight[-2:, -2:].copy()), comm.total(counted.sum())
    per_weight = seen / np.where(data.baseline_weights > 0, data.baseline_weights, 1.0)
    if _least(white - comm.sum(per_weight @ seen.T), white) > _AMPLE:
        return False
    fit = offsets_fit(data, baselines)
    offsets = np.array([fit.solve(row.copy()) for row in seen])
    # Detectors' own noise alone, since shared modes are not polarised.
    models = [replace(model, couplings=(), modes=()) for model in layout.models]
    fitted = replace(layout, models=models, samplings=[Fitted(s) for s in baselines.samplings])
    noise, weighted = IndependentFilter(fitted, data.context.threads), np.empty_like(offsets)
    for row, target in zip(offsets, weighted, strict=True):
        noise.apply(row, target)
    left = white + comm.sum(offsets @ (weighted - seen).T)
    return _least(left, white) * pixels < 1 / _MOST_VARIANCE


def _least(weight: Array, white: Array) -> float:
    """The smallest share of the white weight that a combination of Q and U keeps."""
    return float(np.linalg.eigvals(np.linalg.solve(white, weight)).real.min())
