"""A picture of bandpowers."""

import os

import numpy as np
from matplotlib.figure import Figure

from mpmap.analysis.drawing import png, save
from mpmap.analysis.spectra.bandpowers import Spectra


def plot_spectra(path: str | os.PathLike[str], spectra: Spectra) -> None:
    """Draw the spectra, as a PNG file."""
    save(path, png(lambda figure: _draw(figure, spectra), 10, 7, dpi=120))


def _draw(figure: Figure, spectra: Spectra) -> None:
    bins = spectra.bins
    label = r"$\ell(\ell+1)C_\ell/2\pi$" if bins.quantity == "Dl" else r"$C_\ell$"
    if spectra.unit:
        label += f"  [({spectra.unit.replace('$', '')})\N{SUPERSCRIPT TWO}]"
    panels = figure.subplots(2, len(spectra.names) // 2).flat
    for axes, name, values in zip(panels, spectra.names, spectra.rows, strict=True):
        axes.axhline(0, color="0.8", linewidth=0.8)
        axes.errorbar(bins.centres, values, xerr=np.diff(bins.edges) / 2, fmt="o", markersize=3)
        axes.set(title=name, xlabel=r"$\ell$", ylabel=label)
