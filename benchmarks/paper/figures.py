"""The paper's figures, from the summary and the first realisation's maps."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from ducc0.healpix import Healpix_Base
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.paper import plan, published
from benchmarks.paper.runs import Saved
from benchmarks.paper.summary import Tree
from benchmarks.paper.tables import label
from mpmap._core.arrays import Array, sorted_lookup
from mpmap.io.atomic import atomic
from mpmap.sim.config import SimulationConfig

_DL = r"$D_\ell$ [µK²]"
_ELL = r"$\ell$"
_BASELINE = "baseline [s]"
_HEIGHT = 2.8  # of a row of axes, in inches
_HALF_WIDTH, _POINTS = 10.0, 240  # of a picture of the field, in degrees and in points


def draw(folder: Path, tree: Tree, size: plan.Size, saved: dict[str, Saved]) -> list[str]:
    """Write NAME.png for each figure that the sets allow, and return the names."""
    sets = tree["sets"]
    swept = {name: one for name, one in sets.items() if name != "no-b"}
    makers: dict[str, Callable[[], Figure]] = {}
    if sets:
        makers["spectra"] = lambda: _spectra(sets)
    if swept:
        makers |= {
            "delta": lambda: _delta(swept),
            "residual-maps": lambda: _maps({n: (saved[n], size.config(n)) for n in swept}),
            "residual-spectra": lambda: _residual_spectra(swept),
            "cost": lambda: _cost(swept),
            "prior": lambda: _prior(swept),
            "filter": lambda: _filter(*next(iter(swept.items()))),
            "noise-excess": lambda: _noise_excess(swept),
        }
    if "no-b" in sets:
        makers["no-b"] = lambda: _no_b(sets["no-b"])
    for name, make in makers.items():
        with atomic(folder / f"{name}.png") as temporary:
            make().savefig(temporary, dpi=80)
            # A palette makes the file a third of the size.
            with Image.open(temporary) as image:
                small = image.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
            small.save(temporary)
    return list(makers)


def _grid(rows: int, columns: int, width: float = 3.8, margin: float = 0.9) -> tuple[Figure, Any]:
    """Axes in cells of `width` inches, with fixed margins: fitting them is what takes the time."""
    figure = Figure(figsize=(width * columns, _HEIGHT * rows))
    across = {"left": margin / width / columns, "right": 1 - 0.1 / width / columns}
    upward = {"bottom": 0.5 / _HEIGHT / rows, "top": 1 - 0.3 / _HEIGHT / rows}
    gaps = {"wspace": (margin + 0.1) / (width - margin - 0.1), "hspace": 0.8 / (_HEIGHT - 0.8)}
    return figure, figure.subplots(rows, columns, squeeze=False, gridspec_kw=across | upward | gaps)


def _against_baseline(axes: Any, found: list[Tree], i: int, **style: Any) -> None:
    values, errors = ([estimate[key][i] for estimate in found] for key in ("value", "error"))
    axes.errorbar(plan.BASELINES, values, errors, **style)
    axes.set(xscale="log", xlabel=_BASELINE, ylabel=rf"$\Delta_{'TQ'[i]}$")


def _delta(sets: Tree) -> Figure:
    figure, grid = _grid(2, len(sets))
    for column, (name, one) in zip(grid.T, sets.items(), strict=True):
        found = [one["methods"][method]["delta"] for method in plan.WITH_PRIOR]
        for i, axes in enumerate(column):
            _against_baseline(axes, found, i, fmt="o-", label="destriped")
            binned = one["methods"]["bin"]["delta"]["value"][i]
            axes.axhline(binned, color="C3", linestyle="--", label="binned")
            axes.axhline(1, color="k", linewidth=0.8, label="likelihood")
            axes.ticklabel_format(axis="y", useOffset=False)
        column[0].set_title(name)
    grid[0, 0].legend()
    return figure


def _prior(sets: Tree) -> Figure:
    figure, (row,) = _grid(1, len(sets))
    for axes, (name, one) in zip(row, sets.items(), strict=True):
        found = one["prior"]
        _against_baseline(axes, [found[m] for m in plan.WITH_PRIOR], 0, fmt="o-", label="prior")
        _against_baseline(axes, [found[m] for m in plan.WITHOUT_PRIOR], 0, fmt="x--", label="none")
        axes.axhline(found["bin"]["value"][0], color="C3", linestyle=":", label="binned")
        axes.set_title(name)
    row[0].legend()
    return figure


def _cost(sets: Tree) -> Figure:
    figure, ((counts, times),) = _grid(1, 2, 4.6)
    for i, (name, one) in enumerate(sets.items()):
        found = [one["methods"][method] for method in plan.WITH_PRIOR]
        ours = [method["iterations"]["value"] for method in found]
        counts.loglog(plan.BASELINES, ours, f"C{i}o-", label=name)
        counts.loglog(plan.BASELINES, list(published.ITERATIONS[name].values()), f"C{i}x:")
        ratios = [method["seconds"] / one["methods"]["ml"]["seconds"] for method in found]
        times.semilogx(plan.BASELINES, ratios, f"C{i}o-", label=name)
    counts.set(xlabel=_BASELINE, ylabel="iterations", title="dotted: Sutton et al.")
    times.set(xlabel=_BASELINE, ylabel="time / likelihood's", ylim=(0, None))
    times.legend()
    return figure


def _filter(name: str, one: Tree) -> Figure:
    figure, (row,) = _grid(1, len(one["filter_function"]))
    for axes, (method, found) in zip(row, one["filter_function"].items(), strict=True):
        shift = 0 if method == "filter" else 1
        for i, spectrum in enumerate(("TT", "EE", "BB")):
            axes.errorbar(one["ell"], found["value"][i] - shift, found["error"][i], label=spectrum)
        axes.set(xlabel=_ELL, ylabel=r"$F_\ell$" + " - 1" * shift)
        axes.set_yscale("linear" if shift else "log")
        axes.set_title(label(method), loc="right")
    row[-1].legend(title=name)
    return figure


def _residual_spectra(sets: Tree) -> Figure:
    figure, (row,) = _grid(1, len(sets))
    for axes, (name, one) in zip(row, sets.items(), strict=True):
        for style, method in zip(
            ("k-", "C0--", "C1:", "C3-."), plan.WITH_RESIDUAL_SPECTRA, strict=True
        ):
            values = one["noise_spectra"][method]["TT"]["value"]
            axes.semilogy(one["ell"], values, style, label=label(method))
        axes.set(xlabel=_ELL, ylabel=f"TT residual, {_DL}", title=name)
    row[-1].legend()
    return figure


def _spectra(sets: Tree) -> Figure:
    """Bars are the scatter of one realisation, as in the paper."""
    figure, grid = _grid(2, len(sets), 3.2)
    for column, (name, one) in zip(grid.T, sets.items(), strict=True):
        for axes, (row, found) in zip(column, one["spectra"]["destripe-1"].items(), strict=True):
            axes.errorbar(one["ell"], found["value"], found["scatter"], fmt=".", label="mean, 1 s")
            axes.plot(one["ell"], one["theory"][row], "k--", linewidth=1, label="binned theory")
            axes.set(xlabel=_ELL, ylabel=f"{row}, {_DL}")
        column[0].set_title(name)
    grid[0, 0].legend()
    return figure


def _noise_excess(sets: Tree) -> Figure:
    figure, grid = _grid(2, len(sets))
    for column, (name, one) in zip(grid.T, sets.items(), strict=True):
        for axes, row in zip(column, ("EE", "BB"), strict=True):
            for method, excess in one["noise_excess"].items():
                found = excess[row]
                axes.errorbar(one["ell"], found["value"], found["error"], label=label(method))
            axes.set(xlabel=_ELL, ylabel=f"{row} excess noise [µK²]")
        column[0].set_title(name)
    grid[0, 0].legend()
    return figure


def _no_b(one: Tree) -> Figure:
    figure, ((means, scatters),) = _grid(1, 2, 4.6)
    for i, (estimator, found) in enumerate(one["no_b"].items()):
        means.errorbar(one["ell"] + 6 * i, found["value"], found["error"], fmt=".", label=estimator)
        scatters.semilogy(one["ell"], found["scatter"], f"C{i}-")
        scatters.semilogy(one["ell"], found["scatter_without_noise"], f"C{i}:")
    means.axhline(0, color="k", linewidth=0.8)
    means.set(xlabel=_ELL, ylabel=f"mean BB, {_DL}", title="no input B")
    scatters.set(xlabel=_ELL, ylabel=f"scatter of BB, {_DL}", title="dotted: without noise")
    means.legend()
    return figure


def _maps(sets: dict[str, tuple[Saved, SimulationConfig]]) -> Figure:
    figure, grid = _grid(len(sets), 6, 2.1, 0.1)
    for row, (name, (saved, config)) in zip(grid, sets.items(), strict=True):
        places = sorted_lookup(saved.sky["pixels"][0], _picture_pixels(config))
        binned, destriped = (1e6 * saved.sky[f"residual/{m}"][0] for m in ("bin", "destripe-1"))
        panels = {
            f"{name}: hits": saved.sky["hits"][0],
            "T binned": binned[0] - binned[0].mean(),
            "T destriped": destriped[0] - destriped[0].mean(),
            "T difference": (binned - destriped)[0] - (binned - destriped)[0].mean(),
            "Q destriped": destriped[1],
            "Q difference": (binned - destriped)[1],
        }
        for axes, (title, values) in zip(row, panels.items(), strict=True):
            top, is_hits = np.percentile(np.abs(values), 99), axes is row[0]
            picture = np.where(places < 0, np.nan, values[places]).reshape(_POINTS, _POINTS)
            colours = {"cmap": "viridis" if is_hits else "RdBu_r", "vmin": 0 if is_hits else -top}
            axes.imshow(picture, origin="lower", vmax=top, interpolation="none", **colours)
            scale = f"0 to {top:.0f}" if is_hits else f"blue to red: ±{top:.2g} µK"
            axes.set(title=title, xlabel=scale, xticks=[], yticks=[])
    return figure


def _picture_pixels(config: SimulationConfig) -> Array:
    """The pixel under each point of a gnomonic picture of the field, with east to the left."""
    ra, dec = np.radians([config.scan.ra, config.scan.dec])
    centre = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    east = np.array([-np.sin(ra), np.cos(ra), 0.0])
    steps = np.radians(np.linspace(-_HALF_WIDTH, _HALF_WIDTH, _POINTS))[:, None]
    points = centre + (steps * np.cross(centre, east))[:, None] - steps * east
    return Healpix_Base(config.sky.nside, "NEST").vec2pix(points.reshape(-1, 3))
