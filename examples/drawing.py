"""What the examples share: drawing a HEALPix patch, and saving a small figure."""

from pathlib import Path

import healpy
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import mpmap


def panels(count: int) -> tuple[Figure, list[Axes]]:
    figure, axes = plt.subplots(1, count, figsize=(3.6 * count, 3.1), layout="constrained")
    return figure, list(axes)


def show_patch(
    axes: Axes, result: mpmap.MapResult, values: np.ndarray, title: str, limit: float | None = None
) -> None:
    """Draw `values`, one for each of the result's pixels, against longitude and latitude."""
    longitude, latitude = healpy.pix2ang(result.nside, result.pixels, result.nest, lonlat=True)
    longitude = np.unwrap(longitude, period=360)
    left, right, low, high = longitude.max(), longitude.min(), latitude.min(), latitude.max()
    grid = np.meshgrid(np.linspace(left, right, 300), np.linspace(low, high, 300))
    wanted = healpy.ang2pix(result.nside, *grid, result.nest, lonlat=True)
    place = np.searchsorted(result.pixels, wanted).clip(max=len(values) - 1)
    limit = limit or np.quantile(abs(values), 0.99)
    image = axes.imshow(
        np.where(result.pixels[place] == wanted, values[place], np.nan),
        origin="lower",
        extent=(left, right, low, high),
        aspect=1 / np.cos(np.radians(latitude.mean())),
        interpolation="nearest",
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
    )
    axes.figure.colorbar(image, shrink=0.8)
    axes.set(title=title, xlabel="RA, degrees", ylabel="Dec, degrees", facecolor="0.85")


def save(figure: Figure, script: str) -> None:
    """Write the figure to the working directory, under the name of the script."""
    path = Path(script).with_suffix(".png").name
    figure.savefig(path, dpi=80)
    plt.close(figure)
    print(f"The figure is in {path}.")
