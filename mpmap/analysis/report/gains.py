"""The report's section on fitted gains."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mpmap._core.gains import Gain
from mpmap.analysis.drawing import literal
from mpmap.analysis.report.pictures import Picture, panel
from mpmap.io.runs.gains_file import NAME, read_gains

_MOST_POINTS, _MOST_NAMES = 3000, 16


def gain_pictures(folder: Path, record: Mapping[str, Any]) -> list[Picture]:
    """The gains by detector and by chunk, or an empty list if the run measured none."""
    if not record.get("gains"):
        return []
    rows = [row for row in read_gains(folder / NAME) if row.error is not None]
    panels = {"Gains by detector": _by_detector, "Gains by chunk": _by_chunk}
    return [panel(text, partial(draw, rows=rows), 3.4) for text, draw in panels.items() if rows]


def _by_detector(axes: Axes, rows: Sequence[Gain]) -> None:
    names, places = np.unique([row.detector for row in rows], return_inverse=True)
    _draw(axes, places, rows, "detector, in order of name")
    if len(names) <= _MOST_NAMES:
        axes.set_xticks(range(len(names)), [literal(name, 12) for name in names], rotation=90)
        axes.set_xlabel("")


def _by_chunk(axes: Axes, rows: Sequence[Gain]) -> None:
    numbers: dict[tuple[float | None, str | None], int] = {}
    places = [numbers.setdefault((row.start, row.observation), len(numbers)) for row in rows]
    _draw(axes, places, rows, "chunk, in order of time")


def _draw(axes: Axes, places: Any, rows: Sequence[Gain], label: str) -> None:
    points = np.array([places, [row.gain for row in rows], [row.error for row in rows]], float)
    x, gains, errors = points[
        :, np.sort(np.random.default_rng(0).permutation(len(rows))[:_MOST_POINTS])
    ]
    axes.axhline(1.0, color="0.4", linestyle="--", linewidth=1)
    axes.errorbar(x, gains, errors, fmt=".", markersize=4, elinewidth=0.8)
    axes.set(xlabel=label, ylabel="gain")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
