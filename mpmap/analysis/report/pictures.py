"""The report's pictures. Each panel is an image of its own, so that the page can reflow them."""

import base64
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mpmap._core.arrays import Array
from mpmap.analysis import noise_plots
from mpmap.analysis.drawing import literal, png, readable_unit
from mpmap.analysis.sky_views import SkyView, colour_limit
from mpmap.io.maps.read import StoredMap
from mpmap.io.runs.noise_file import ESTIMATED, read_fits

_CHUNKS = 2


@dataclass(frozen=True)
class Picture:
    description: str
    base64: str


def panel(description: str, draw: Callable[[Axes], object], height: float = 3.8) -> Picture:
    content = png(lambda figure: draw(figure.subplots()), 4.4, height, dpi=130)
    return Picture(description, base64.b64encode(content).decode())


def stokes_maps(view: SkyView, file: StoredMap, stokes: str, title: str) -> list[Picture]:
    pictures = []
    for name, values in zip(stokes, file.maps if len(file.pixels) else (), strict=False):
        # A binned map keeps its monopole, which may dwarf everything else.
        middle = float(np.median(values)) if name == "I" else 0.0
        limit = colour_limit(values - middle)
        middle *= abs(middle) > limit / 2
        factor, unit = readable_unit(limit, file.unit)
        scale = _Scale((middle - limit) * factor, (middle + limit) * factor, "RdBu_r", unit)
        pictures.append(_map(view, file, values * factor, f"{title} {name}", scale))
    return pictures


def positive_map(view: SkyView, file: StoredMap, title: str) -> Picture:
    scale = _Scale(0.0, colour_limit(file.maps[0]), "viridis", "")
    return _map(view, file, file.maps[0], title, scale)


@dataclass(frozen=True)
class _Scale:
    low: float
    high: float
    colours: str
    unit: str


def _map(view: SkyView, file: StoredMap, values: Array, title: str, scale: _Scale) -> Picture:
    def draw(axes: Axes) -> None:
        image = view.image(file.pixels, values)
        shown = view.draw(axes, image, scale.low, scale.high, scale.colours)
        bar = axes.figure.colorbar(shown, ax=axes, location="bottom", shrink=0.8, pad=0.03)
        bar.ax.locator_params(nbins=5)
        axes.set_title(title + (f" [{literal(scale.unit)}]" if scale.unit else ""))

    rows, columns = view.lookup.shape
    return panel(title, draw, height=min(1.0 + 4.3 * rows / columns, 4.9))


def convergence(record: Mapping[str, Any]) -> list[Picture]:
    solves = {"map": record}
    if record["settings"]["split_solve"] == "independent":
        solves |= record["splits"]
    histories = {name: solve["residuals"] for name, solve in solves.items() if solve["residuals"]}

    def draw(axes: Axes) -> None:
        for name, history in histories.items():
            values = [value or math.nan for value in history]
            axes.plot(range(1, len(values) + 1), values, ".-", markersize=3, label=literal(name))
        axes.axhline(record["settings"]["tol"], color="0.4", linestyle="--", label="tolerance")
        axes.set(yscale="log", xlabel="iteration", ylabel="|b - A x| / |b|")
        axes.locator_params(axis="x", integer=True)
        axes.legend(loc="best")

    return [panel("Residual after each iteration", draw, 3.2)] if histories else []


def noise(folder: Path, record: Mapping[str, Any]) -> Iterator[tuple[str, list[Picture]]]:
    """Rows of pictures, each with its caption."""
    unit = record["unit"]
    if (folder / ESTIMATED).exists():
        for fit in read_fits(folder / ESTIMATED, _CHUNKS):
            panels = noise_plots.PANELS.items()
            row = [panel(text, partial(draw, fit=fit, unit=unit)) for text, draw in panels]
            yield f"Estimated from the data: {noise_plots.chunk_title(fit)}", row
    elif examples := record["noise_examples"]:
        draw = partial(noise_plots.draw_examples, examples=examples, unit=unit)
        yield f"Some of the models, which were {record['noise']}", [panel("Noise models", draw)]
