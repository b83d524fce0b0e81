"""Maps less the sky that went into them, side by side."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
from matplotlib.figure import Figure

from mpmap._core.arrays import Array
from mpmap.analysis.drawing import literal, png, readable_unit
from mpmap.analysis.sky_views import colour_limit, views_of
from mpmap.io.maps.read import StoredMap
from mpmap.pixels.healpix.grid import Healpix


@dataclass(frozen=True, eq=False)
class Residuals:
    nside: int
    frame: str | None
    pixels: Array
    maps: Mapping[str, Array]
    """By title: (3, pixels) of I without its mean, Q and U."""
    unit: str

    def rms(self, title: str) -> Array:
        return np.sqrt(np.mean(self.maps[title] ** 2, axis=1))


def residuals_of(sky: StoredMap, maps: Mapping[str, StoredMap]) -> Residuals:
    """Each map minus `sky`, on the pixels that all have, in a unit that suits the last map."""
    pixels = reduce(np.intersect1d, (file.pixels for file in maps.values()), sky.pixels)
    found = {}
    for title, file in maps.items():
        made, true = (f.maps[:, np.searchsorted(f.pixels, pixels)] for f in (file, sky))
        found[title] = difference = made - true
        difference[0] -= difference[0].mean()
    factor, unit = readable_unit(difference[0].std(), sky.unit)
    scaled = {title: values * factor for title, values in found.items()}
    return Residuals(sky.nside, sky.frame, pixels, scaled, unit)


def residual_picture(residuals: Residuals, heading: str) -> bytes:
    """A PNG of the residuals in I. The first has its own colour scale; the others share one."""
    view, unit = views_of(Healpix(residuals.nside), residuals.pixels)[0], literal(residuals.unit)
    first, *others = residuals.maps
    shared = max(colour_limit(residuals.maps[title][0]) for title in others)

    def draw(figure: Figure) -> None:
        figure.suptitle(f"{heading}, {view.describe(residuals.frame)}")
        for axes, title in zip(figure.subplots(1, 1 + len(others)), residuals.maps, strict=True):
            values = residuals.maps[title][0]
            limit = colour_limit(values) if title == first else shared
            image = view.image(residuals.pixels, values)
            shown = view.draw(axes, image, -limit, limit, "RdBu_r")
            figure.colorbar(shown, ax=axes, location="bottom", shrink=0.8, label=unit, pad=0.03)
            axes.set_title(f"{title}\nrms {residuals.rms(title)[0]:.3g} {unit}", fontsize=12)

    return png(draw, 4 * len(residuals.maps), 4.9, dpi=100)
