"""The report's section on the transfer function, which transfer.html lays out."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from mpmap.analysis.report.pictures import panel
from mpmap.io.runs.transfer_file import TRANSFER, read_transfer
from mpmap.pixels.transfer import TransferFunction

_LABELS = {"I": "I", "P": "Q and U"}


def transfer_section(folder: Path) -> dict[str, Any] | None:
    """None if the run measured none."""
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
        "heads": ["Multipoles", *(_LABELS[name] for name in found.amplitude)],
        "rows": rows,
        "converged": found.converged,
    }


def _draw(axes: Axes, found: TransferFunction) -> None:
    axes.axhspan(0.98, 1.02, color="0.88", label="within 2%")
    for name, values in found.amplitude.items():
        axes.errorbar(found.ell, values, found.error[name], fmt="o-", ms=3, label=_LABELS[name])
    low, high = axes.get_ylim()
    axes.set(xscale="log", ylim=(min(low, 0.9), max(high, 1.05)))
    steps = (1, 2, 5) if found.edges[-1] < 100 * found.edges[0] else (1,)
    axes.xaxis.set_major_locator(LogLocator(subs=steps))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.set(xlabel="multipole", ylabel="share of the sky in the map")
    axes.legend(loc="best")
