"""Pictures of noise models beside the spectra that were measured."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpmap.analysis.drawing import literal, png, save
from mpmap.io.runs.noise_file import ChunkNoise, read_fits, read_unit
from mpmap.noise.models import TabulatedSpectrum

_CHUNKS, _DETECTORS, _NAMED = 3, 6, 16


def save_noise_plot(
    noise_file_path: str | os.PathLike[str], png_path: str | os.PathLike[str]
) -> None:
    """Draw a row of spectra, modes and correlations for a few of a saved model's chunks."""
    fits, unit = list(read_fits(noise_file_path, _CHUNKS)), read_unit(noise_file_path)

    def draw(figure: Figure) -> None:
        rows = figure.subfigures(len(fits), squeeze=False)[:, 0]
        for row, fit in zip(rows, fits, strict=True):
            row.suptitle(literal(chunk_title(fit), 100), fontweight="bold")
            for axes, panel in zip(row.subplots(1, len(PANELS)), PANELS.values(), strict=True):
                panel(axes, fit, unit)

    save(png_path, png(draw, 13, 4 * len(fits)))


def chunk_title(fit: ChunkNoise) -> str:
    return f"{fit.chunk.observation}, {fit.chunk.seconds:.0f} s from {fit.chunk.start_time:.0f} s"


def draw_spectra(axes: Axes, fit: ChunkNoise, unit: str) -> None:
    rows = range(len(fit.rows))[:: -(-len(fit.rows) // _DETECTORS)]
    rate, lines = fit.chunk.sample_rate, []
    for number, row in enumerate(rows):
        model, colour = fit.rows[row], f"C{number}"
        axes.plot(fit.frequency, fit.power[row] / rate, ".", color=colour, markersize=3, alpha=0.6)
        fitted = (model.sigma**2 + model.excess(fit.frequency)) / rate
        lines += axes.plot(fit.frequency, fitted, color=colour, linewidth=1)
    axes.legend(lines, [literal(fit.detectors[row], 24) for row in rows], loc="upper right")
    _as_spectrum(axes, f"Measured and fitted: {len(rows)} of {len(fit.rows)} detectors", unit)


def draw_modes(axes: Axes, fit: ChunkNoise, unit: str) -> None:
    """Draw the PSD of each shared mode, times its mean squared coupling to the detectors."""
    frequency, rate, modes = fit.frequency, fit.chunk.sample_rate, fit.rows[0].modes
    own = np.median([row.sigma**2 + row.own.excess(frequency) for row in fit.rows], axis=0) / rate
    axes.plot(frequency, own, "k--", linewidth=1, label="a detector's own (median)")
    strengths = np.mean([np.square(row.couplings) for row in fit.rows], axis=0)
    for number, (mode, strength) in enumerate(zip(modes, strengths, strict=True), 1):
        label = f"mode {number}" if len(modes) <= _DETECTORS else None
        nodes = mode.frequency if isinstance(mode, TabulatedSpectrum) else frequency
        power = strength * mode.excess(nodes) / rate
        # A mode may have power in one band only.
        axes.plot(
            nodes, np.where(power > 1e-6 * own.min(), power, np.nan), linewidth=1, label=label
        )
    axes.legend(loc="upper right")
    _as_spectrum(axes, f"Shared modes: {len(modes) or 'none'}", unit)
    axes.set_ylim(bottom=max(axes.get_ylim()[0], own.min() / 1e3))


def draw_correlation(axes: Axes, fit: ChunkNoise, unit: str) -> None:
    image = axes.imshow(fit.correlation, "RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, shrink=0.9)
    count = len(fit.correlation)
    names = fit.detectors[:: -(-len(fit.detectors) // count)]
    ticks = range(count)[:: -(-count // _NAMED)]
    labels = [literal(names[tick], 14) for tick in ticks]
    axes.set_xticks(ticks, labels, rotation=90, fontsize=7)
    axes.set_yticks(ticks, labels, fontsize=7)
    axes.set_title("Correlation where the noise is above white")


def draw_examples(axes: Axes, examples: Sequence[Mapping[str, Any]], unit: str) -> None:
    """Draw the PSDs of the few noise models that run.json holds as examples."""
    lines = [axes.plot(item["frequency"], item["psd"], linewidth=1)[0] for item in examples]
    names = [f"{literal(e['detector'], 16)} in {literal(e['observation'], 20)}" for e in examples]
    axes.legend(lines, names, loc="upper right")
    _as_spectrum(axes, "Noise models", unit)


def _as_spectrum(axes: Axes, title: str, unit: str) -> None:
    squared = f"{literal(unit)}\N{SUPERSCRIPT TWO} " if unit else ""
    axes.set(xscale="log", yscale="log", xlabel="frequency [Hz]", ylabel=f"PSD [{squared}s]")
    axes.set_title(title)
    axes.grid(color="0.92")


PANELS = {
    "Measured and fitted spectra": draw_spectra,
    "Spectra of the shared modes": draw_modes,
    "Correlation between detectors": draw_correlation,
}
