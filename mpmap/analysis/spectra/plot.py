"""A picture of bandpowers."""

import os

import numpy as np
from matplotlib.figure import Figure

from mpmap.analysis.spectra.bandpowers import NAMES, Spectra
from mpmap.io.atomic import atomic


def plot_spectra(path: str | os.PathLike[str], spectra: Spectra) -> None:
    """Draw the four spectra, in the format that the suffix of `path` names."""
    bins = spectra.bins
    label = r"$\ell(\ell+1)C_\ell/2\pi$" if bins.quantity == "Dl" else r"$C_\ell$"
    if spectra.unit:
        label += f"  [({spectra.unit.replace('$', '')})\N{SUPERSCRIPT TWO}]"
    figure = Figure(figsize=(10, 7), layout="constrained")
    for axes, name, values in zip(figure.subplots(2, 2).flat, NAMES, spectra.values, strict=True):
        axes.axhline(0, color="0.8", linewidth=0.8)
        axes.errorbar(bins.centres, values, xerr=np.diff(bins.edges) / 2, fmt="o", markersize=3)
        axes.set(title=name, xlabel=r"$\ell$", ylabel=label)
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=120)
