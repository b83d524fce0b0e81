"""The destriper's preconditioner: K^-1, the coarse sky, and a block for any templates."""

from collections.abc import Sequence

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.model.baselines import Baselines
from mpmap.model.linear_model import LinearModel
from mpmap.noise.bases import BasisPrior
from mpmap.noise.models import OneOverF, Spectrum, mean_excess
from mpmap.noise.sampling import AtBaselines
from mpmap.parallel.chunks import ChunkGroups
from mpmap.precondition import offset_inverse
from mpmap.precondition.coarse import CoarseSky
from mpmap.precondition.smooth_sky import SmoothSky
from mpmap.precondition.spectral import SpectralPreconditioner
from mpmap.precondition.templates import TemplateInverse

_STEEPEST, _MOST_BUMP = 2.5, 5.0


class Preconditioner:
    """Making and applying it are collective."""

    def __init__(
        self,
        model: LinearModel,
        groups: ChunkGroups | None,
        bases: Sequence[BasisPrior],
        with_sky: bool = True,
        sky: SmoothSky | None = None,
    ) -> None:
        """Unless it is `with_sky`, it approximates K^-1, the inverse if the sky were known."""
        data, baselines, self._offsets = model.data, model.baselines, model.start
        with_sky &= "I" in data.sky.stokes
        self.is_spectral = baselines.offsets.prior != "none" and not _suits_banded(data, baselines)
        self._first: SpectralPreconditioner | _BandedPreconditioner
        if self.is_spectral:
            self._first = SpectralPreconditioner(data, baselines, groups, with_sky, sky)
        else:
            self._first = _BandedPreconditioner(data, baselines, groups, with_sky)
        self.templates = None
        if model.blocks.further:
            self.templates = TemplateInverse(model, groups is not None, bases)

    @property
    def smooth_sky(self) -> SmoothSky | None:
        return self._first.sky if isinstance(self._first, SpectralPreconditioner) else None

    def offsets_without_sky(self, sums: Array) -> Array | None:
        """Offsets that take all the data for noise, if the noise is steep enough to start there."""
        return (
            self._first.without_sky(sums)
            if isinstance(self._first, SpectralPreconditioner)
            else None
        )

    def apply(self, residual: Array, out: Array) -> None:
        self._first.apply(residual[: self._offsets], out[: self._offsets])
        if self.templates is not None:
            self.templates.add_to(residual, out)


class _BandedPreconditioner:
    """K^-1 + K^-1 Gc' S^-1 Gc K^-1 with a banded K: cheaper, for shallow, smooth spectra."""

    def __init__(
        self, data: BinnedData, baselines: Baselines, groups: ChunkGroups | None, with_sky: bool
    ) -> None:
        correlated = None
        if groups is None:
            self._inverse = offset_inverse.for_independent_detectors(data, baselines, own=False)
        else:
            correlated = offset_inverse.CorrelatedOffsetInverse(data, baselines, groups)
            self._inverse = correlated.apply
        self._coarse = None
        if with_sky:
            self._coarse = CoarseSky(data, baselines, baselines.offsets.prior != "none", correlated)

    def apply(self, residual: Array, out: Array) -> None:
        self._inverse(residual, out)
        if self._coarse is not None:
            self._coarse.correct(out, residual, out)
            self._inverse(out, out)


def _suits_banded(data: BinnedData, baselines: Baselines) -> bool:
    """Whether offsets and pixels are constant, and a banded K suits the spectra. Collective."""
    spectra = {
        (spectrum, sampling, spectrum is model.own)
        for model, sampling in zip(baselines.layout.models, baselines.samplings, strict=True)
        if not model.has_many_modes
        for spectrum in (model.own, *model.modes)
    }
    rough = (
        baselines.linear or data.sky.order or not all(_is_shallow_and_smooth(*s) for s in spectra)
    )
    many_modes = any(model.has_many_modes for model in baselines.layout.models)
    return not data.context.comm.total(rough or many_modes)


def _is_shallow_and_smooth(spectrum: Spectrum, sampling: AtBaselines, own: bool) -> bool:
    if isinstance(spectrum, OneOverF):
        return (
            spectrum.alpha <= _STEEPEST or spectrum.f_knee * sampling.length < 0.1 * sampling.rate
        )
    # Where a mode has next to no power it does not matter, but where a detector has, it does.
    edges = np.geomspace(1e-3, 0.5, 256) * sampling.per_second
    power = mean_excess(spectrum, edges)
    power += 0.0 if own else 1e-5 * power.max()
    lifted = power * edges[1:] ** _STEEPEST
    rises, plunges = power / np.minimum.accumulate(power), np.maximum.accumulate(lifted) / lifted
    return bool(max(rises.max(), plunges.max()) < _MOST_BUMP)
