"""The prior on the amplitudes of several offset functions in each baseline.

The amplitudes are the least-squares fit of the functions to the correlated noise. Their covariance
is stationary from baseline to baseline, and so is one small Hermitian matrix at each frequency. It
ties each function to the others: a slope in one baseline predicts the level of the next.
"""

import numpy as np
from ducc0 import fft

from mpmap._core.arrays import Array
from mpmap.noise.models import DetectorNoise
from mpmap.noise.offsets import FLAT_FLOOR


class BasisPrior:
    """Ca^-1 for `count` baselines of the `functions` (samples, m), whose first is the constant.

    An open stream is followed by its mirror image, in which odd columns change sign; for constant
    offsets that is the cosine transform.
    """

    def __init__(
        self, noise: DetectorNoise, rate: float, functions: Array, count: int, periodic: bool
    ) -> None:
        length, m = functions.shape
        self._count, self._period = count, count if periodic else 2 * count
        self._parity = (-1.0) ** np.arange(m)
        # The samples' Fourier bins k + j period, for all j, alias to the baselines' bin k.
        total, half = self._period * length, self._period // 2 + 1
        frequency = np.abs(np.fft.fftfreq(total, 1 / rate))
        excess = np.concatenate([[0.0], noise.excess(frequency[1:])]).reshape(length, -1)[:, :half]
        fit = np.linalg.pinv(functions)
        response = fft.c2c(np.pad(fit, [(0, 0), (0, total - length)]), (1,), forward=False)
        response = response.reshape(m, length, -1)[:, :, :half].transpose(2, 0, 1)
        covariance = (response * excess.T[:, None]) @ response.conj().swapaxes(1, 2) / length
        covariance += FLAT_FLOOR * noise.sigma**2 * (fit @ fit.T)
        self.precision = np.linalg.inv(covariance)
        """(frequencies, m, m): the amplitudes' inverse covariance at each frequency."""
        self.precision[0] = 0.0  # the mean level is free, and so tells nothing of the rest
        self.precision[0, 1:, 1:] = np.linalg.inv(covariance[0, 1:, 1:])

    def apply(self, amplitudes: Array) -> Array:
        """Ca^-1 times `amplitudes` (count, m)."""
        if self._period > self._count:
            amplitudes = np.concatenate([amplitudes, amplitudes[::-1] * self._parity])
        spectrum = np.einsum("fjk,fk->fj", self.precision, fft.r2c(amplitudes, (0,)))
        return fft.c2r(spectrum, (0,), self._period, forward=False, inorm=2)[: self._count]
