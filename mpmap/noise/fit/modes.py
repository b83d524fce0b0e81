"""Finding the modes that detectors share, by factor analysis of their cosine coefficients.

The coefficients of band b have the covariance diag(own[:, b]) + V diag(power[:, b]) V'. A mode is
added for as long as the whitened residuals of some range of frequencies have an eigenvalue that
independent detectors would not give, and all is then refitted by expectation-maximisation.
"""

import math
from collections.abc import Sequence

import numpy as np

from mpmap._core.arrays import Array, boundaries
from mpmap.noise.fit.bands import Bands, PowerLaws
from mpmap.noise.models import FEW_MODES
from mpmap.parallel.team import Team

_BANDS_TESTED = (6, 12)  # the widths, in bands, of the ranges that are searched for a mode
_SIGNIFICANCE = 4.0  # in Tracy-Widom units: about one false mode in 10,000 tests
_LEAST_EIGENVALUE = 1.5
_KRYLOV_STEPS = 24  # which find a significant eigenvalue to far better than a Tracy-Widom unit
_EXHAUSTED = 1e-10  # a Krylov vector is dropped if orthogonalising leaves this share of its length
_STEPS_FOR_A_MODE, _FINAL_STEPS = 12, 40


class FactorModel:
    """The fit to `coefficients` (detectors, thinned) of `modes` modes, or of all significant ones.

    The rows of all arrays are this rank's detectors. Making it is collective over the `team`.
    """

    def __init__(self, coefficients: Array, bands: Bands, modes: int | None, team: Team) -> None:
        self._x, self._bands, self._team = coefficients, bands, team
        self._band_of = np.repeat(np.arange(len(bands.frequency)), bands.thinned_counts)
        self.total = np.maximum(bands.thinned_mean(coefficients**2), 1e-300)
        self.own = self.total
        """(detectors, bands): the power that the modes leave."""
        self.couplings = np.zeros((len(coefficients), 0))
        self.power = np.zeros((0, len(bands.frequency)))
        self._residual = coefficients
        self._laws = PowerLaws(bands.frequency, self.own)
        self._smooth_own(steps=20)
        detectors = self._team.detectors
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
        edges, team = self._bands.thinned_edges, self._team
        white = self._residual / np.sqrt(self._smooth)[:, self._band_of]
        parts, middles = [], []
        for width in _BANDS_TESTED:
            for first in range(0, max(len(edges) - width, 1), width // 2):
                part = white[:, edges[first] : edges[min(first + width, len(edges) - 1)]]
                # No detector may stand out on its own: that is for its own spectrum to explain.
                parts.append(part / np.sqrt(np.mean(part**2, axis=1, keepdims=True).clip(1.0)))
                middles.append(min(first + width // 2, len(edges) - 2))
        values, vectors = _largest(parts, team)
        n, d = np.sqrt([part.shape[1] for part in parts]), math.sqrt(team.detectors)
        excess = (values - (n + d) ** 2) / ((n + d) * (1 / n + 1 / d) ** (1 / 3))
        excess = team.agreed(
            np.where(values > _LEAST_EIGENVALUE * n**2, excess, excess.clip(max=0))
        )
        best = int(excess.argmax())
        return float(excess[best]), vectors[best] * np.sqrt(self._smooth[:, middles[best]])

    def _add(self, coupling: Array) -> None:
        weights = coupling[:, None] / self._smooth
        precision = self._team.sum(coupling @ weights)
        seen = self._team.sum(np.einsum("dj,dj->j", weights[:, self._band_of], self._residual))
        power = np.maximum(self._bands.thinned_mean(seen**2) / precision - 1, 0.1) / precision
        self.couplings = np.column_stack([self.couplings, coupling])
        self.power = np.vstack([self.power, power])

    def _refit(self, steps: int) -> None:
        bands, counts, team = self._bands, self._bands.thinned_counts, self._team
        parts = np.split(self._x, bands.thinned_edges[1:-1], axis=1)
        for _ in range(steps):
            v, weights = self.couplings, 1 / self._smooth
            d, k = v.shape
            inner = team.sum(weights.T @ (v[:, :, None] * v[:, None]).reshape(d, -1))
            inner = inner.reshape(-1, k, k)
            root = np.sqrt(self.power.T)
            scale = root[:, :, None] * root[:, None]
            unexplained = np.linalg.inv(scale * inner + np.eye(k))
            posterior = scale * unexplained
            filters = posterior @ (v.T * weights.T[:, None])
            whole = team.sum(np.hstack(list(map(np.matmul, filters, parts))))
            amplitudes = np.split(whole, bands.thinned_edges[1:-1], axis=1)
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
            total, squares = team.sum([v.sum(axis=0), (v**2).sum(axis=0)])
            norm = np.sqrt(squares / team.detectors) * np.where(total < 0, -1, 1)
            self.couplings, self.power = v / norm, power * norm[:, None] ** 2
        self._residual = self._x - v @ whole


def _largest(matrices: Sequence[Array], team: Team) -> tuple[Array, Array]:
    """The largest eigenvalue of each A A', and this rank's rows of its vector, by Lanczos' method.

    The Krylov vectors are those of A'A, which every rank holds whole. All matrices take their
    steps together, so that the ranks meet once in each.
    """
    steps = min(_KRYLOV_STEPS, team.detectors)
    cuts = boundaries(matrix.shape[1] for matrix in matrices)[1:-1]
    bases = [np.zeros((steps, matrix.shape[1])) for matrix in matrices]
    images = np.ones((steps + 1, len(matrices), len(matrices[0])))  # A times each Krylov vector
    for step in range(steps):
        terms = np.concatenate(list(map(np.matmul, images[step], matrices)))
        for m, vector in enumerate(np.split(team.sum(terms), cuts)):
            basis, length = bases[m][:step], math.sqrt(vector @ vector)
            for _ in range(2):  # once leaves too much rounding error
                vector -= (basis @ vector) @ basis
            if (left := math.sqrt(vector @ vector)) > _EXHAUSTED * length:
                bases[m][step] = vector / left
            images[step + 1, m] = matrices[m] @ bases[m][step]
    spans = images[1:].swapaxes(0, 1)
    values, mixtures = np.linalg.eigh(team.sum(spans @ spans.swapaxes(1, 2)))
    vectors = np.einsum("ms,msd->md", team.agreed(mixtures[:, :, -1]), spans)
    return values[:, -1], vectors / np.sqrt(values[:, -1:].clip(1e-300))
