"""The offsets' preconditioner for any spectrum: steep, with lines, or with many shared modes.

Without flags, K = F'WF + Ca^-1 is diagonal in frequency. With W0 that F'WF, R = Ca + W0^-1 and the
Wiener filter Phi = 1 - W0^-1 R^-1, the inverse of the whole system is nearly

    Phi W0^-1 + Phi (X + Y S^-1 Y') Phi'.

The first term is that K^-1 exactly. X is the covariance in the gaps. Y takes a smooth sky to the
offsets that mimic it, and S is the weight that the data give to that sky.
"""

from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.model.baselines import Baselines
from mpmap.noise.filters import inverse_noise
from mpmap.noise.sampling import Fitted
from mpmap.parallel.chunks import ChunkGroups
from mpmap.precondition.gaps import GapCovariance
from mpmap.precondition.smooth_sky import SmoothSky
from mpmap.precondition.tridiagonal import Tridiagonal

_BRIDGE = 1e-6  # of the white weight: the penalty on steps between offsets, which bridges gaps


class SpectralPreconditioner:
    """It may be given the `sky` of a similar noise model. Making and applying it are collective."""

    def __init__(
        self,
        data: BinnedData,
        baselines: Baselines,
        groups: ChunkGroups | None,
        with_sky: bool,
        sky: SmoothSky | None = None,
    ) -> None:
        layout, self._cells = baselines.layout, data.cells
        fitted = replace(layout, samplings=[Fitted(one) for one in baselines.samplings])
        self._noise = inverse_noise(fitted, groups, data.context.threads)
        white = baselines.spread(baselines.white_weights)
        links = baselines.spread([sampling.link for sampling in baselines.samplings])
        self._unflagged = Tridiagonal(white, links * _within_streams(white, baselines))
        self._gaps = GapCovariance(data, baselines, groups)
        self._fit, self.sky = offsets_fit(data, baselines), None
        if with_sky:
            usable = sky is not None and baselines.linear and sky.serves(data)
            self.sky = sky if usable else SmoothSky(data, baselines, groups)
            self._maps = data.pixel_sums.data.copy()

    def apply(self, residual: Array, out: Array) -> None:
        filtered = self._unflagged.solve(residual.copy())
        self._noise.apply(filtered, filtered)
        np.subtract(residual, filtered, out=filtered)
        slow = self._gaps.apply(filtered)
        if self.sky is not None:
            slow += self._smooth_sky_term(self.sky, filtered)
        self._noise.apply(slow, out)
        self._unflagged.solve(np.subtract(filtered, out, out=out))
        out += slow

    def without_sky(self, sums: Array) -> Array:
        """Roughly the offsets, from F'Wd, if the data were all noise: Phi (F'WF)^-1 F'Wd."""
        fitted, white = self._fit.solve(sums.copy()), np.empty_like(sums)
        self._noise.apply(fitted, white)
        return fitted - self._unflagged.solve(white)

    def _smooth_sky_term(self, sky: SmoothSky, x: Array) -> Array:
        """Y S^-1 Y' x, with Y = (F'WF)^-1 G' Z."""
        offsets = self._fit.solve(-x)
        self._cells.to_map(offsets, self._maps)
        offsets.fill(0.0)
        self._cells.subtract_map(sky.apply(self._maps), offsets)
        return self._fit.solve(offsets)


def offsets_fit(data: BinnedData, baselines: Baselines) -> Tridiagonal:
    """F'WF, with just enough of a penalty on steps that a fit goes straight across gaps."""
    white = baselines.spread(baselines.white_weights)
    links = -_BRIDGE * _within_streams(white, baselines)
    if data.baseline_links is not None:
        links += data.baseline_links
    return Tridiagonal(data.baseline_weights + 1e-14 * white, links)


def _within_streams(links: Array, baselines: Baselines) -> Array:
    links = links.copy()
    links[baselines.layout.bounds[1:] - 1] = 0.0
    return links
