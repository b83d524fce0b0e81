"""K^-1 = (F'WF + Ca^-1)^-1 for the offsets of one stream, exactly.

Without flags K is some K0 that is diagonal in frequency. Flags take from it a matrix D that is
zero but for the offsets E that they touch, and by Woodbury's identity

    K^-1 = K0^-1 + K0^-1 E (1 - D E' K0^-1 E)^-1 D E' K0^-1.
"""

import numpy as np
import scipy.linalg
from ducc0 import fft
from scipy import sparse

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.model.baselines import Baselines

BATCH = 32  # columns at a time, so that they stay in the cache
_ROUNDING = 1e-13


def missing_weight(data: BinnedData, baselines: Baselines, s: int) -> tuple[Array, sparse.sparray]:
    """For stream s, the offsets E that flags touch, and the weight D that flags take from them."""
    span, n = baselines.layout.span(s), baselines.layout.length(s)
    white = baselines.streams[s].weight * baselines.lengths[s]
    missing = sparse.diags_array(white - data.baseline_weights[span])
    if data.baseline_links is not None:
        links = white * baselines.samplings[s].link - data.baseline_links[span]
        links[-1] *= baselines.layout.periodic  # only K0 joins the last knot to the first
        steps = sparse.eye_array(n) - sparse.eye_array(n, k=1) - sparse.eye_array(n, k=1 - n)
        missing = missing - steps.T @ sparse.diags_array(links) @ steps
    missing = sparse.csr_array(missing)
    touched = np.flatnonzero(abs(missing).sum(axis=1) > _ROUNDING * white)
    return touched, missing[touched][:, touched]


class StreamInverse:
    def __init__(self, data: BinnedData, baselines: Baselines, s: int) -> None:
        layout, sampling, stream = baselines.layout, baselines.samplings[s], baselines.streams[s]
        n, self._periodic = layout.length(s), layout.periodic
        # A real Fourier transform lists each frequency twice, for its cosine and its sine.
        cycles = (np.arange(n) + 1) // 2 / n if layout.periodic else np.arange(n) / (2 * n)
        eigenvalues = stream.weight * baselines.lengths[s] * sampling.mass(cycles)
        eigenvalues[1:] += 1 / sampling.own(stream.model, cycles[1:])
        self._gains = 1 / eigenvalues[:, None]
        self._touched, missing = missing_weight(data, baselines, s)
        count = len(self._touched)
        between = np.empty((count, count))
        for start in range(0, count, BATCH):
            chosen = self._touched[start : start + BATCH]
            units = np.zeros((n, len(chosen)))
            units[chosen, np.arange(len(chosen))] = 1.0
            between[:, start : start + BATCH] = self._unflagged(units)[self._touched]
        self._core = between
        if count:
            factors = scipy.linalg.lu_factor(np.eye(count) - missing @ between, overwrite_a=True)
            self._core = scipy.linalg.lu_solve(factors, missing.toarray(), overwrite_b=True)

    def __call__(self, columns: Array) -> Array:
        """K^-1 `columns` (offsets, any), which are overwritten."""
        if len(self._touched):
            columns[self._touched] += self._core @ self._unflagged(columns.copy())[self._touched]
        return self._unflagged(columns)

    def _unflagged(self, columns: Array) -> Array:
        """K0^-1, in place."""
        if self._periodic:
            fft.r2r_fftpack(columns, (0,), True, True, out=columns)
            columns *= self._gains
            return fft.r2r_fftpack(columns, (0,), False, False, inorm=2, out=columns)
        fft.dct(columns, 2, (0,), out=columns)
        columns *= self._gains
        return fft.dct(columns, 3, (0,), inorm=2, out=columns)
