"""The report's pictures of the streams that cleaning changed most."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mpmap.analysis.drawing import literal
from mpmap.analysis.report.pictures import Picture, panel


def worst_streams(record: Mapping[str, Any]) -> Iterator[tuple[str, list[Picture]]]:
    """For each stream that cleaning changed most: a caption, and pictures before and after."""
    for stream in (record.get("cleaning") or {}).get("streams", ()):
        if "before" in stream:
            name = f"Detector {stream['detector']} of {stream['observation']}"
            draw = partial(_draw, stream, record["unit"])
            yield (
                name,
                [
                    panel(f"{name} {when} cleaning", partial(draw, when), 2.6)
                    for when in ("before", "after")
                ],
            )


def _draw(stream: Mapping[str, Any], unit: str, when: str, axes: Axes) -> None:
    outline = np.array([pair or [np.nan] * 2 for pair in stream[when]], float).clip(-1e100, 1e100)
    rate = stream["sample_rate"]
    edges = np.linspace(0, stream["samples"] / rate, len(outline) + 1)
    low, high = np.repeat(outline, 2, axis=0).T
    axes.fill_between(np.repeat(edges, 2)[1:-1], low, high, color="#15569c", linewidth=0.6)
    for start, stop, _ in stream["cuts"]:
        axes.axvspan(
            start / rate, stop / rate, color="#b3261e", alpha=0.35, linewidth=0.8, zorder=0
        )
    axes.set(xlim=(0, edges[-1]), xlabel="seconds", ylabel=literal(unit), title=when.capitalize())
