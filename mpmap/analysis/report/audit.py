"""The report's pictures of the audit: how far each detector and each observation stands out."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from mpmap.analysis.drawing import literal
from mpmap.analysis.report.pictures import Picture, panel

_NOTABLE = 5.0  # standard errors
_MOST_NAMED = 3
_APART = 0.025  # of the focal plane's width, by which detectors that share a horn are drawn apart


def audit_pictures(record: Mapping[str, Any]) -> list[Picture]:
    """The two pictures of the audit, or an empty list if the run was not audited."""
    if not (audit := record.get("audit")):
        return []
    panels = {
        "The audit across the focal plane": partial(_focal_plane, rows=audit["detectors"]),
        "The audit against time": partial(_in_time, rows=audit["observations"]),
    }
    return [panel(text, partial(draw, causes=audit["causes"])) for text, draw in panels.items()]


def _focal_plane(axes: Axes, rows: Sequence[Sequence[Any]], causes: Sequence[str]) -> None:
    """Draw each detector's largest deviation at its position. The worst of `rows` is first."""
    table = np.array([row[1:] for row in rows], float)
    places, largest = table[:, 1] - 1j * table[:, 0], table[:, 2:].max(axis=1)
    width = max(np.ptp(places.real), np.ptp(places.imag)) or 1.0
    horns = np.unique(np.round(places / (_APART * width)), return_inverse=True)[1]
    for horn in np.flatnonzero(np.bincount(horns) > 1):
        own = np.flatnonzero(horns == horn)
        places[own] += _APART * width * np.exp(2j * np.pi * np.arange(len(own)) / len(own))
    scale = LogNorm(1.0, max(largest.max(), 2 * _NOTABLE), clip=True)
    size = np.clip(4000 / len(rows), 2, 60)
    shown = axes.scatter(
        places.real[::-1],
        places.imag[::-1],
        size,
        np.maximum(largest[::-1], 1),
        norm=scale,
        cmap="magma_r",
        edgecolors="0.5",
        linewidths=0.3,
    )
    for row, place, own in zip(rows[:_MOST_NAMED], places, table[:, 2:], strict=False):
        if own.max() > _NOTABLE:
            text = f"{literal(row[0], 16)}: {causes[own.argmax()]}"
            axes.annotate(
                text, (place.real, place.imag), (4, 4), textcoords="offset points", size=8
            )
    axes.figure.colorbar(shown, label="largest deviation, in standard errors")
    axes.set(xlabel="degrees east", ylabel="degrees north", title="Detectors")
    axes.margins(0.15)
    axes.invert_xaxis()


def _in_time(axes: Axes, rows: Sequence[Sequence[Any]], causes: Sequence[str]) -> None:
    table = np.array([row[1:] for row in rows], float)
    hours = (table[:, 0] - table[:, 0].min()) / 3600
    for cause, marker, values in zip(causes, "os^vDx", table[:, 1:].T, strict=False):
        if values.any():
            axes.plot(hours, values, marker, markersize=4, label=cause)
    if table[0, 1:].max() > _NOTABLE:
        place = hours[0], table[0, 1:].max()
        axes.annotate(literal(rows[0][0], 24), place, (4, -10), textcoords="offset points", size=8)
    axes.axhline(_NOTABLE, color="0.4", linestyle="--", linewidth=1, label="5 standard errors")
    axes.set_yscale("symlog", linthresh=_NOTABLE)
    axes.set(xlabel="hours from the first", ylabel="deviation, in standard errors", ylim=0)
    axes.set_title("Observations")
    axes.legend(ncols=2)
