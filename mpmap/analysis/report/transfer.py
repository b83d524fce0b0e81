"""The report's section on the transfer function, which transfer.html lays out."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from mpmap._core.arrays import Array
from mpmap.analysis.report.pictures import panel
from mpmap.io.runs.transfer_file import TRANSFER, read_transfer
from mpmap.pixels.transfer import TransferFunction

LABELS = {"I": "I", "P": "Q and U"}


def transfer_section(folder: Path) -> dict[str, Any] | None:
    """The section's pictures and table, or None if the run measured no transfer function."""
    if not (folder / TRANSFER).exists():
        return None
    found = read_transfer(folder / TRANSFER)
    rows = [
        [f"{first} to {end - 1}"]
        + [f"{row[band]:.3f} ± {found.error[n][band]:.3f}" for n, row in found.amplitude.items()]
        for band, (first, end) in enumerate(zip(found.edges, found.edges[1:], strict=False))
    ]
    return {
        "pictures": [panel("Transfer function", lambda axes: _draw(axes, found), 3.2)],
        "heads": ["Multipoles", *(LABELS[name] for name in found.amplitude)],
        "rows": rows,
        "converged": found.converged,
    }


def _draw(axes: Axes, found: TransferFunction) -> None:
    axes.axhspan(0.98, 1.02, color="0.88", label="within 2%")
    for name, values in found.amplitude.items():
        axes.errorbar(found.ell, values, found.error[name], fmt="o-", ms=3, label=LABELS[name])
    low, high = axes.get_ylim()
    axes.set(ylim=(min(low, 0.9), max(high, 1.05)), ylabel="share of the sky in the map")
    multipole_axis(axes, found.edges)
    axes.legend(loc="best")


def multipole_axis(axes: Axes, edges: Array) -> None:
    axes.set(xscale="log", xlabel="multipole")
    steps = (1, 2, 5) if edges[-1] < 100 * edges[0] else (1,)
    axes.xaxis.set_major_locator(LogLocator(subs=steps))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
