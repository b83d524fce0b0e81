"""From the traits of TOAST's map-makers to mpmap's options.

A `binning` is a BinMap or a Madam, which share their traits for flags and pointing.
"""

import math
from collections.abc import Mapping
from typing import Any

from mpmap.errors import InputError
from mpmap.interop.peer_table import Entry, doubts, entries, tables

_LOOKS = ("boresight", "coord_in", "coord_out", "hwp_deflection_radius", "hwp_angle_offset")
_WEIGHTS = ("mode", "hwp_angle", "cal", "IAU")


def table_of(kind: type) -> dict[str, Entry]:
    return entries("toast", [base.__name__ for base in reversed(kind.__mro__)])


def check_traits(*operators: Any) -> list[str]:
    """Refuse what the tables refuse or lack, and return their warnings."""
    found = []
    for operator in operators:
        # Traits that a subclass adds are its own affair.
        theirs = {n: t for n, t in operator.traits().items() if _is_toasts(t.this_class)}
        changed = [
            n for n, trait in theirs.items() if _differs(getattr(operator, n), trait.default())
        ]
        found += doubts(table_of(type(operator)), changed, "trait", operator.name)
    return found


def _differs(value: Any, default: Any) -> bool:
    return value is not None if default is None else bool(value != default)


def _is_toasts(kind: type) -> bool:
    return kind.__module__.startswith("toast.")


def check_binning(binning: Any) -> list[str]:
    """`check_traits` for a binning, and for the pointing operators whose work mpmap does."""
    if binning is None or binning.pixel_pointing is None or binning.stokes_weights is None:
        raise InputError("set pixel_pointing and stokes_weights, in a MapMaker's binning")
    pixels, weights = binning.pixel_pointing, binning.stokes_weights
    looks = pixels.detector_pointing
    if type(looks).__name__ != "PointingDetectorSimple":
        raise InputError(f"the detector_pointing of {pixels.name} must be a PointingDetectorSimple")
    if (looks.coord_in is None) != (looks.coord_out is None):
        raise InputError(f"set both coord_in and coord_out of {looks.name}, or neither")
    own = getattr(weights, "detector_pointing", None)
    if own is not None and own.quats == looks.quats and _looks(own) != _looks(looks):
        raise InputError(
            f"the detector_pointing of {weights.name} differs from that of {pixels.name}, but both "
            f"store '{looks.quats}', so TOAST would use whichever ran first; give one other quats"
        )
    return check_traits(binning, pixels, looks, *[weights] * is_plain(binning))


def is_plain(binning: Any) -> bool:
    """Whether mpmap computes the Stokes weights itself, and need not have them stored."""
    weights, looks = binning.stokes_weights, binning.pixel_pointing.detector_pointing
    if type(weights).__name__ != "StokesWeights":
        return False
    return weights.detector_pointing is None or _looks(weights.detector_pointing) == _looks(looks)


def _looks(operator: Any) -> list[Any]:
    deflects = getattr(operator, "hwp_deflection_radius", None) is not None
    names = _LOOKS + ("hwp_angle",) * deflects
    return [type(operator), *(getattr(operator, name, None) for name in names)]


def reading_of(binning: Any, det_data: str) -> dict[str, Any]:
    looks, weights = binning.pixel_pointing.detector_pointing, binning.stokes_weights
    plain = is_plain(binning)
    return {
        "signal_field": det_data,
        "noise_field": binning.noise_model or "none",
        "boresight_field": looks.boresight,
        "input_coord": looks.coord_in,
        "shared_flag_mask": binning.shared_flag_mask,
        "detector_flag_mask": binning.det_flag_mask,
        "weights_field": "none" if plain else weights.weights,
        "gain_field": (plain and weights.cal) or "none",
    }


def sky_of(binning: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options for the map's components, and for its pixels unless `given` has a grid."""
    pixels, weights = binning.pixel_pointing, binning.stokes_weights
    options = {"stokes": weights.mode, "coord": pixels.detector_pointing.coord_out}
    options["polconv"] = "IAU" if getattr(weights, "IAU", False) else "COSMO"
    if given.keys() & {"nside", "geometry", "car"}:
        return options
    if not hasattr(pixels, "nside"):
        raise InputError(f"{pixels.name} is not HEALPix; put geometry or car among the options")
    return options | {"nside": pixels.nside, "nest": pixels.nest}


def resolution_of_solve(solving: Any, mapping: Any) -> dict[str, Any]:
    """A MapMaker's two binnings may differ in their flags, views and nside, and in no more."""

    def described(binning: Any) -> dict[str, Any]:
        pixels, weights = binning.pixel_pointing, binning.stokes_weights
        traits = [getattr(weights, name, None) for name in _WEIGHTS]
        return {
            "noise_model": binning.noise_model,
            "pixel_pointing": [
                _looks(pixels.detector_pointing),
                hasattr(pixels, "nside") or id(pixels),
            ],
            "stokes_weights": traits if is_plain(binning) else id(weights),
        }

    for name, value in described(solving).items():
        if value != described(mapping)[name]:
            raise InputError(
                f"mpmap cannot follow a binning and a map_binning that differ in '{name}'; only "
                "their flags, views and nside may differ"
            )
    own, mapped = (getattr(one.pixel_pointing, "nside", None) for one in (solving, mapping))
    return {} if own == mapped else {"destripe_nside": own}


def madam_parameters(given: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """libmadam's defaults updated by those `given`, in the defaults' types, and any warnings."""
    defaults = tables("libmadam")["Parameters"]["defaults"]
    params = {name: _like(defaults.get(name), name, value) for name, value in given.items()}
    changed = [name for name, value in params.items() if value != defaults.get(name, "")]
    warnings = doubts(entries("libmadam", ["Parameters"]), changed, "parameter", "libmadam")
    if "nshort" in params:
        params.setdefault("base_first", params["nshort"])
    return defaults | params, warnings


def _like(default: Any, name: str, value: Any) -> Any:
    if isinstance(default, bool):  # Fortran reads T, .true. and the like by their first letter
        return str(value).strip(" .").lower().startswith(("t", "1"))
    if isinstance(default, int | float):
        try:
            return type(default)(float(str(value).lower().replace("d", "e")))
        except (ValueError, OverflowError):
            raise InputError(f"libmadam's '{name}' must be a number, not {value!r}") from None
    return "" if value is None or value == [] else value


def limits_of(squared_residual: float, iterations: int, rcond: float) -> dict[str, Any]:
    """The solver's options. TOAST and libmadam test the squared residual, so `tol` is its root."""
    tol = math.sqrt(max(squared_residual, 0))
    return {"tol": max(tol, 1e-12), "max_iterations": iterations, "rcond": rcond}
