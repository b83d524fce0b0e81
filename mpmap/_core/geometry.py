"""The option `geometry` in a form that can be compared, sent and recorded."""

import os
from typing import Any

from mpmap.errors import InputError


def plain_geometry(given: Any) -> str | dict[str, Any]:
    """A path, or the FITS cards of pixell's (shape, wcs) or of a map that has both."""
    if isinstance(given, str | os.PathLike):
        if not (path := os.fspath(given)):
            raise InputError("option 'geometry' is empty")
        return str(path)
    if isinstance(given, dict) and "NAXIS1" in given:
        return given
    return pixell_cards(given)


def pixell_cards(given: Any) -> dict[str, Any]:
    try:
        shape, wcs = (given.shape, given.wcs) if hasattr(given, "wcs") else given
        cards = {"NAXIS1": int(shape[-1]), "NAXIS2": int(shape[-2])} | dict(wcs.to_header())
        for key in ("CRVAL", "CRPIX", "CDELT"):  # to_header rounds them
            cards |= {f"{key}{n + 1}": float(getattr(wcs.wcs, key.lower())[n]) for n in (0, 1)}
    except (AttributeError, TypeError, ValueError, LookupError):
        kind = type(given).__name__
        raise InputError(
            f"a geometry must be a FITS file or pixell's (shape, wcs), not {kind}"
        ) from None
    return cards
