"""Maps of many realisations of signal and noise, from one set-up. See docs/montecarlo.md."""

from mpmap.analysis.montecarlo.api import MonteCarlo

__all__ = ["MonteCarlo"]
