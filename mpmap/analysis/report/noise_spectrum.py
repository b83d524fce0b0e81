"""The report's section on the map's real noise, which noise_spectrum.html lays out."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mpmap.analysis.drawing import literal, readable_unit
from mpmap.analysis.report.pictures import panel
from mpmap.analysis.report.transfer import LABELS, multipole_axis
from mpmap.io.runs.noise_spectrum_file import NOISE_SPECTRUM, read_noise_spectrum
from mpmap.pixels.noise_spectrum import NoiseSpectrum

_ARCMINUTES = 60 * 180 / math.pi


def noise_spectrum_section(folder: Path, unit: str) -> dict[str, Any] | None:
    """The section's pictures and table, or None if the run did not measure the map's noise."""
    if not (folder / NOISE_SPECTRUM).exists():
        return None
    found = read_noise_spectrum(folder / NOISE_SPECTRUM)
    columns = [
        [
            f"{a / c:.3g} ± {b / c:.2g}"
            for a, b, c in zip(v, found.error[n], found.white[n], strict=True)
        ]
        for n, v in found.measured.items()
    ]
    bands = [f"{a} to {b - 1}" for a, b in zip(found.edges, found.edges[1:], strict=False)]
    return {
        "pictures": [
            panel(f"Noise in {LABELS[name]}", partial(_draw, found, name, unit), 3.2)
            for name in found.measured
        ],
        "heads": ["Multipoles", *(LABELS[name] for name in found.measured)],
        "rows": list(zip(bands, *columns, strict=True)),
        "converged": found.converged,
    }


def _draw(found: NoiseSpectrum, name: str, unit: str, axes: Axes) -> None:
    factor, shown = readable_unit(math.sqrt(found.white[name].max()) * _ARCMINUTES, unit)
    measured, model, white = (
        np.sqrt(table[name]) * _ARCMINUTES * factor
        for table in (found.measured, found.model, found.white)
    )
    error = measured * found.error[name] / np.maximum(2 * found.measured[name], 1e-300)
    axes.errorbar(found.ell, measured, error, fmt="o", ms=4, label="measured", zorder=3)
    axes.plot(found.ell, model, "-", label="the noise model's")
    axes.plot(found.ell, white, "--", color="0.4", label="white, as in cov.fits")
    multipole_axis(axes, found.edges)
    axes.set(yscale="log", title=f"Noise in {LABELS[name]}")
    low, high = axes.get_ylim()
    axes.set(ylim=(low / 1.3, high * 1.3), ylabel=f"root of C_l [{literal(shown)} arcmin]")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("{x:g}" if high < 5 * low else "")
    axes.legend(loc="best")
