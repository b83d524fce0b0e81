"""Finding the modes that detectors share, by factor analysis of their cosine coefficients.

The coefficients of band b have the covariance diag(own[:, b]) + V diag(power[:, b]) V'. A mode is
added for as long as the whitened residuals of some range of frequencies have an eigenvalue that
independent detectors would not give, and all is then refitted by expectation-maximisation.
"""

import math

import numpy as np

from mpmap._core.arrays import Array
from mpmap.noise.fit.bands import Bands, PowerLaws
from mpmap.noise.models import FEW_MODES

_BANDS_TESTED = (6, 12)
_SIGNIFICANCE = 4.0  # in Tracy-Widom units: about one false mode in 10,000 tests
_LEAST_EIGENVALUE = 1.5
_DENSE_DETECTORS = 100
_STEPS_FOR_A_MODE, _FINAL_STEPS = 12, 40


class FactorModel:
    """Of `coefficients` (detectors, thinned), with `modes` modes or as many as they call for."""

    def __init__(self, coefficients: Array, bands: Bands, modes: int | None) -> None:
        self._x, self._bands = coefficients, bands
        self._band_of = np.repeat(np.arange(len(bands.frequency)), bands.thinned_counts)
        self.total = np.maximum(bands.thinned_mean(coefficients**2), 1e-300)
        self.own = self.total
        """(detectors, bands): the power that the modes leave."""
        self.couplings = np.zeros((len(coefficients), 0))
        self.power = np.zeros((0, len(bands.frequency)))
        self._residual = coefficients
        self._laws = PowerLaws(bands.frequency, self.own)
        self._smooth_own(steps=20)
        detectors = len(coefficients)
        wanted = min(FEW_MODES + 1, detectors - 1) if modes is None else min(modes, detectors)
        while len(self.power) < wanted:
            significance, coupling = self._strongest_correlation()
            if modes is None and significance < _SIGNIFICANCE:
                break
            self._add(coupling)
            if modes is None and len(self.power) > FEW_MODES:
                return
            self._refit(_STEPS_FOR_A_MODE)
        if len(self.power):
            self._refit(_FINAL_STEPS)

    def _smooth_own(self, steps: int) -> None:
        self._laws.improve(self.own, self._bands.thinned_counts, steps)
        self._smooth = self._laws.smoothed(self.own, self._bands.thinned_counts)

    def _strongest_correlation(self) -> tuple[float, Array]:
        """How far the best eigenvalue of any bands lies above chance, and its couplings."""
        edges, detectors = self._bands.thinned_edges, len(self._x)
        white = self._residual / np.sqrt(self._smooth)[:, self._band_of]
        best = (-math.inf, np.ones(detectors))
        for width in _BANDS_TESTED:
            for first in range(0, max(len(edges) - width, 1), width // 2):
                part = white[:, edges[first] : edges[min(first + width, len(edges) - 1)]]
                # No detector may stand out on its own: that is for its own spectrum to explain.
                part = part / np.sqrt(np.maximum(np.mean(part**2, axis=1, keepdims=True), 1.0))
                value, vector = _largest(part)
                n, d = math.sqrt(part.shape[1]), math.sqrt(detectors)
                excess = (value - (n + d) ** 2) / ((n + d) * (1 / n + 1 / d) ** (1 / 3))
                excess = excess if value > _LEAST_EIGENVALUE * n**2 else min(excess, 0.0)
                if excess > best[0]:
                    middle = min(first + width // 2, len(edges) - 2)
                    best = excess, vector * np.sqrt(self._smooth[:, middle])
        return best

    def _add(self, coupling: Array) -> None:
        weights = coupling[:, None] / self._smooth
        precision = coupling @ weights
        seen = np.einsum("dj,dj->j", weights[:, self._band_of], self._residual)
        power = np.maximum(self._bands.thinned_mean(seen**2) / precision - 1, 0.1) / precision
        self.couplings = np.column_stack([self.couplings, coupling])
        self.power = np.vstack([self.power, power])

    def _refit(self, steps: int) -> None:
        bands, counts = self._bands, self._bands.thinned_counts
        parts = np.split(self._x, bands.thinned_edges[1:-1], axis=1)
        for _ in range(steps):
            v, weights = self.couplings, 1 / self._smooth
            d, k = v.shape
            inner = (weights.T @ (v[:, :, None] * v[:, None]).reshape(d, -1)).reshape(-1, k, k)
            root = np.sqrt(self.power.T)
            scale = root[:, :, None] * root[:, None]
            unexplained = np.linalg.inv(scale * inner + np.eye(k))
            posterior = scale * unexplained
            filters = posterior @ (v.T * weights.T[:, None])
            amplitudes = list(map(np.matmul, filters, parts))
            moments = np.array([a @ a.T for a in amplitudes]) / counts[:, None, None]
            crossed = np.array([x @ a.T for x, a in zip(parts, amplitudes, strict=True)])

            normal = ((weights * counts) @ (moments + posterior).reshape(-1, k * k)).reshape(
                d, k, k
            )
            v = np.linalg.solve(normal, np.einsum("db,bdk->dk", weights, crossed)[:, :, None])[
                :, :, 0
            ]
            shared = np.einsum("bdk,dk->db", v @ (moments + posterior), v)
            left = self.total - 2 * np.einsum("bdk,dk->db", crossed, v) / counts + shared
            self.own = np.maximum(left, 1e-12 * self.total)
            self._smooth_own(steps=2)
            # MacKay's form of the update: the same fixed point, reached sooner by weak modes.
            measured = np.maximum(1 - np.einsum("bkk->kb", unexplained), 1e-9)
            least = 1e-3 / np.einsum("bkk->kb", inner)
            power = np.maximum(np.einsum("bkk->kb", moments) / measured, least)
            # Couplings of rms 1, and mostly positive, leave the scale to the mode's spectrum.
            norm = np.sqrt(np.mean(v**2, axis=0)) * np.where(v.sum(axis=0) < 0, -1, 1)
            self.couplings, self.power = v / norm, power * norm[:, None] ** 2
        self._residual = self._x - v @ np.hstack(amplitudes)


def _largest(matrix: Array) -> tuple[float, Array]:
    """The largest eigenvalue of matrix matrix', and its vector."""
    if len(matrix) <= _DENSE_DETECTORS:
        values, vectors = np.linalg.eigh(matrix @ matrix.T)
    else:
        from scipy.sparse.linalg import aslinearoperator, eigsh

        product = aslinearoperator(matrix) @ aslinearoperator(matrix.T)
        values, vectors = eigsh(product, 1, v0=np.ones(len(matrix)), tol=1e-4)
    return float(values[-1]), vectors[:, -1]
