"""A destriper with the exact Toeplitz prior, in scipy alone, to hold the open boundary against."""

import functools
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import mpmap
from benchmarks.workloads import BASELINE, Workload
from mpmap._core.arrays import Array

_PERIODS = 64  # the covariance is that of a stream this many times longer


@functools.cache
def _prior(f_knee: float, alpha: float, count: int, length: int) -> Array:
    """Ca^-1 in white weights of one sample, with the mean left free."""
    frequency = np.fft.rfftfreq(_PERIODS * count, BASELINE)[1:]
    aliases = np.abs(frequency + np.arange(-40, 41)[:, None] / BASELINE)
    power = ((f_knee / aliases) ** alpha * np.sinc(aliases * BASELINE) ** 2).sum(axis=0) / length
    inverse = np.linalg.inv(scipy.linalg.toeplitz(np.fft.irfft([0, *power])[:count]))
    pull = inverse.sum(axis=0)
    return inverse - np.outer(pull, pull) / pull.sum()


def exact_prior_map(workload: Workload) -> mpmap.MapResult:
    """For equal streams of equal noise without flags. Only the pixel cut is taken from mpmap."""
    binned, config = workload.make_map(method="bin"), workload.simulation.config
    pixels, weights, signal = (
        np.concatenate([getattr(one, name).ravel() for one in workload.observations])
        for name in ("pixels", "weights", "signal")
    )
    length = round(BASELINE * config.scan.sample_rate)
    count, kept = (
        workload.simulation.samples // length,
        np.flatnonzero(np.isin(pixels, binned.pixels)),
    )
    columns = 3 * np.searchsorted(binned.pixels, pixels[kept])[:, None] + np.arange(3)
    rows, d = np.arange(len(kept)), signal[kept]
    P = scipy.sparse.csr_array(
        (weights.reshape(-1, 3)[kept].ravel(), (rows.repeat(3), columns.ravel()))
    )
    shape = len(kept), len(signal) // length
    F = scipy.sparse.csr_array((np.ones(len(kept)), (rows, kept // length)), shape)
    inverse = (P.T @ P).tobsr((3, 3))
    inverse.data = np.linalg.inv(inverse.data)
    G, hits = P.T @ F, F.sum(axis=0)
    prior = _prior(config.noise.f_knee, config.noise.alpha, count, length)

    def apply(a: Array) -> Array:
        return hits * a - G.T @ (inverse @ (G @ a)) + (a.reshape(-1, count) @ prior).ravel()

    operator = scipy.sparse.linalg.LinearOperator((len(hits),) * 2, apply)
    rhs = F.T @ d - G.T @ (inverse @ (P.T @ d))
    offsets, failed = scipy.sparse.linalg.cg(operator, rhs, rtol=1e-6, maxiter=2000)
    if failed:
        raise RuntimeError("the reference destriper did not converge")
    return replace(binned, maps=(inverse @ (P.T @ (d - F @ offsets))).reshape(-1, 3).T)
