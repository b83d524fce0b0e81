"""An earlier home of these names."""

from mpmap.noise.models import CorrelatedNoise, OneOverF, TabulatedSpectrum

__all__ = ["CorrelatedNoise", "OneOverF", "TabulatedSpectrum"]
