"""The windows and bins that suit a map, wherever the user has not chosen them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from mpmap._core.arrays import Array
from mpmap.analysis.spectra.bandpowers import Bins
from mpmap.analysis.spectra.files import read_mask
from mpmap.analysis.spectra.windows import Disc, Window, disc_window, largest_disc, mask_window
from mpmap.errors import InputError
from mpmap.io.maps.read import StoredMap
from mpmap.pixels.healpix.numbering import pixel_area


@dataclass(frozen=True)
class WindowChoice:
    """What is asked for, as in the options of `mpmap spectra`. Angles are in degrees."""

    mask: str | None = None
    centre: tuple[float, ...] = ()
    radius: float | None = None
    taper: tuple[float, ...] = ()
    taper_until: tuple[int, ...] = ()


def choose_windows(
    choice: WindowChoice, like: StoredMap, observed: Array
) -> tuple[dict[int, Window], str]:
    """Each window under the first l that it serves, and a description of them."""
    nside = like.nside
    usual = round(max(1.61, 6 * math.degrees(math.sqrt(pixel_area(nside)))), 2)
    if choice.mask:
        tapers, kept = choice.taper or (usual,), read_mask(choice.mask, like, observed)
        windows = [mask_window(nside, kept, taper) for taper in tapers]
        shape = f"the {len(kept)} observed pixels of {choice.mask}"
    elif len(observed) == 12 * nside**2 and not (choice.centre or choice.radius):
        return {0: mask_window(nside, observed, 0)}, "the whole sky"
    else:
        disc = _disc(choice, nside, observed)
        tapers = choice.taper or (min(usual, disc.radius),)
        windows = [disc_window(nside, disc, taper) for taper in tapers]
        shape = f"a disc of radius {disc.radius} deg at ({disc.longitude}, {disc.latitude})"
        shape += f", with {len(windows[0].pixels)} of the {len(observed)} observed pixels"
    firsts = [0, *(last + 1 for last in choice.taper_until)]
    widths = " and ".join(f"{taper:g}" for taper in tapers)
    return dict(zip(firsts, windows, strict=True)), f"{shape}; taper {widths} deg"


def _disc(choice: WindowChoice, nside: int, observed: Array) -> Disc:
    centre = (choice.centre[0], choice.centre[1]) if choice.centre else None
    if centre and choice.radius:
        return Disc(*centre, choice.radius)
    disc = largest_disc(nside, observed, centre)
    return replace(disc, radius=choice.radius or disc.radius)


def choose_bins(
    window: Window,
    firsts: Sequence[int],
    width: int | None,
    lmax: int | None,
    quantity: Literal["Dl", "Cl"],
) -> Bins:
    """Bins that start at the l `firsts`, or else have a `width`, or else suit the window."""
    lmax = lmax or 2 * window.nside
    if firsts:
        if max(firsts) > lmax:
            raise InputError(f"a bin starts at l = {max(firsts)}, but lmax is {lmax}")
        return Bins((*firsts, lmax + 1), quantity)
    # A patch resolves steps in l of about pi / radius, and every bin adds to the set-up.
    radius = math.sqrt(len(window.pixels) / 3) / window.nside
    usual = 10 * math.ceil(max(1.5 * math.pi / radius, lmax / 30) / 10)
    return Bins.linear(width or usual, lmax, quantity)
