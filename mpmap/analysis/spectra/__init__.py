"""Angular power spectra of maps that cover part of the sky. See docs/spectra.md."""

from mpmap.analysis.spectra.bandpowers import Bins, Spectra, mean_spectra
from mpmap.analysis.spectra.beams import pixel_window
from mpmap.analysis.spectra.estimator import SpectrumEstimator
from mpmap.analysis.spectra.table import read_spectra, write_spectra
from mpmap.analysis.spectra.windows import Disc, Window, disc_window, largest_disc, mask_window

__all__ = [
    "Bins",
    "Disc",
    "Spectra",
    "SpectrumEstimator",
    "Window",
    "disc_window",
    "largest_disc",
    "mask_window",
    "mean_spectra",
    "pixel_window",
    "read_spectra",
    "write_spectra",
]
