"""Measures of a map-maker's quality, as Sutton et al. define them.

`maps` and `truth` are I, Q and U on the same pixels, (3, n), in one unit.
"""

import numpy as np
import numpy.typing as npt

from mpmap._core.arrays import Array, doubles
from mpmap.analysis.spectra import Spectra, SpectrumEstimator
from mpmap.errors import InputError

__all__ = [
    "delta",
    "detection_significance",
    "filter_function",
    "improvement_share",
    "residual_rms",
    "residual_spectra",
]


def residual_rms(maps: npt.ArrayLike, truth: npt.ArrayLike) -> Array:
    """(3): the rms over pixels of maps - truth. The monopole of I is arbitrary, and is removed."""
    residual = np.subtract(*_alike(maps, truth))
    residual[..., 0, :] -= residual[..., 0, :].mean(axis=-1, keepdims=True)
    return np.sqrt(np.mean(residual**2, axis=-1))


def delta(rms: npt.ArrayLike, likelihood_rms: npt.ArrayLike) -> Array:
    """The factor by which a residual rms exceeds that of the likelihood map of the same data."""
    return np.divide(rms, likelihood_rms)


def improvement_share(
    rms: npt.ArrayLike, binned_rms: npt.ArrayLike, likelihood_rms: npt.ArrayLike
) -> Array:
    """How far a residual rms has come from the binned map's (0) to the likelihood map's (1).

    Pass squares for the share of the improvement in power.
    """
    return np.subtract(binned_rms, rms) / np.subtract(binned_rms, likelihood_rms)


def residual_spectra(
    estimator: SpectrumEstimator, pixels: npt.ArrayLike, maps: npt.ArrayLike, truth: npt.ArrayLike
) -> Spectra:
    """The bandpowers of maps - truth at NESTED `pixels`."""
    return estimator.estimate(pixels, np.subtract(*_alike(maps, truth)))


def filter_function(
    estimator: SpectrumEstimator, pixels: npt.ArrayLike, maps: npt.ArrayLike, truth: npt.ArrayLike
) -> Array:
    """(3, bins): the part of the TT, EE and BB power of `truth` in `maps`, made without noise.

    Both share a window and a beam, so their pseudo spectra are compared as they are. For stacks
    (realisations, 3, n), this is the ratio of the mean spectra.
    """
    made, true = (
        np.sum([estimator.pseudo_spectra(pixels, m) for m in x.reshape(-1, *x.shape[-2:])], axis=0)
        for x in _alike(maps, truth)
    )
    return made[:3] / true[:3]


def detection_significance(bandpowers: npt.ArrayLike, fiducial: npt.ArrayLike) -> float:
    """The mean over the scatter of one amplitude, fitted to each realisation's bandpowers.

    `bandpowers` (realisations, bins) are estimates of one spectrum, less their noise bias, and
    `fiducial` (bins) is its model. A bin is weighted by the model over the bin's variance.
    """
    estimates, model = doubles(bandpowers), doubles(fiducial)
    if estimates.ndim != 2 or len(estimates) < 2 or estimates.shape[1:] != model.shape:
        raise InputError(
            "a significance needs bandpowers (realisations, bins) of two or more realisations and "
            f"a model (bins), not {estimates.shape} and {model.shape}"
        )
    variance = estimates.var(axis=0, ddof=1)
    if not (variance > 0).all() or not model.any():
        raise InputError("a significance needs scatter in every bin, and a model that is not zero")
    amplitudes = estimates @ (model / variance) / np.sum(model**2 / variance)
    return float(amplitudes.mean() / amplitudes.std(ddof=1))


def _alike(maps: npt.ArrayLike, truth: npt.ArrayLike) -> tuple[Array, Array]:
    made, true = doubles(maps), doubles(truth)
    if made.shape != true.shape or made.shape[-2:-1] != (3,):
        raise InputError(f"maps and truth must both be (3, n), not {made.shape} and {true.shape}")
    return made, true
