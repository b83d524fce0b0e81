"""Angular power spectra of maps that cover part of the sky. See docs/spectra.md."""

from mpmap.analysis.spectra.bandpowers import Bins, Spectra, mean_spectra
from mpmap.analysis.spectra.beams import pixel_window
from mpmap.analysis.spectra.estimator import SpectrumEstimator
from mpmap.analysis.spectra.nulls import null_probabilities
from mpmap.analysis.spectra.response import FilterResponse
from mpmap.analysis.spectra.table import read_spectra, write_spectra
from mpmap.analysis.spectra.windows import Disc, Window, disc_window, largest_disc, mask_window

__all__ = [
    "Bins",
    "Disc",
    "FilterResponse",
    "Spectra",
    "SpectrumEstimator",
    "Window",
    "disc_window",
    "largest_disc",
    "mask_window",
    "mean_spectra",
    "null_probabilities",
    "pixel_window",
    "read_spectra",
    "write_spectra",
]
