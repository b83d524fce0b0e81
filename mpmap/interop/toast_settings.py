"""From the traits of TOAST's map-makers to mpmap's options."""

import math
from collections.abc import Mapping
from typing import Any

from mpmap.errors import InputError


def refuse(operator: Any, *names: str) -> None:
    """Traits that would change the map, and that mpmap does not follow."""
    for name in names:
        if getattr(operator, name, None):
            raise InputError(f"mpmap cannot follow the trait '{name}' of {operator.name}; unset it")


def reading_of(flagging: Any, det_data: str, view: str | None) -> dict[str, Any]:
    """The options for reading. `flagging` is a BinMap or a Madam, which share these traits."""
    if flagging is None or flagging.pixel_pointing is None or flagging.stokes_weights is None:
        raise InputError("set pixel_pointing and stokes_weights, in a MapMaker's binning")
    looks, weights = flagging.pixel_pointing.detector_pointing, flagging.stokes_weights
    if type(looks).__name__ != "PointingDetectorSimple" or looks.hwp_deflection_radius is not None:
        raise InputError("mpmap needs a PointingDetectorSimple without any deflection by the HWP")
    reading = {
        "signal_field": det_data,
        "noise_field": flagging.noise_model or "none",
        "boresight_field": looks.boresight,
        "input_coord": looks.coord_in,
        "shared_flag_mask": flagging.shared_flag_mask,
        "detector_flag_mask": flagging.det_flag_mask,
        "view": view or flagging.pixel_pointing.view or looks.view,
    }
    if not is_plain(weights):
        if looks.coord_in != looks.coord_out:
            raise InputError(f"mpmap cannot turn the weights of {weights.name} to another frame")
        return reading | {"weights_field": weights.weights, "gain_field": "none"}
    if weights.hwp_angle and weights.fp_gamma != "gamma":
        raise InputError(f"the trait 'fp_gamma' of {weights.name} must be gamma")
    named = {"hwp_field": weights.hwp_angle, "gain_field": weights.cal, "weights_field": None}
    return reading | {option: name or "none" for option, name in named.items()}


def is_plain(weights: Any) -> bool:
    """Whether mpmap computes these Stokes weights itself, and need not have them stored."""
    return type(weights).__name__ == "StokesWeights"


def sky_of(flagging: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options for the map's pixels and components, but for a grid that is `given`."""
    pixels, weights = flagging.pixel_pointing, flagging.stokes_weights
    options = {"stokes": weights.mode, "coord": pixels.detector_pointing.coord_out}
    options["polconv"] = "IAU" if getattr(weights, "IAU", False) else "COSMO"
    if given.keys() & {"nside", "geometry", "car"}:
        return options
    if not hasattr(pixels, "nside"):
        raise InputError(f"{pixels.name} is not HEALPix; put geometry or car among the options")
    return options | {"nside": pixels.nside, "nest": pixels.nest}


def method_of_templates(matrix: Any) -> dict[str, Any]:
    """Of a MapMaker's TemplateMatrix."""
    templates = [one for one in getattr(matrix, "templates", ()) if one.enabled]
    if not templates:
        return {"method": "bin"}
    if [type(one).__name__ for one in templates] != ["Offset"]:
        raise InputError(
            "mpmap follows a single Offset template; for others, put a method among the options, "
            "with ground_bins, hwp_harmonics or basis as needed"
        )
    prior = "detector" if templates[0].use_noise_prior else "none"
    return {"method": "destripe", "prior": prior, "baseline": templates[0].step_time.to_value("s")}


def method_of_madam(params: Mapping[str, Any]) -> dict[str, Any]:
    """Of libmadam's parameters, with its defaults."""
    if not is_true(params.get("kfirst", True)):
        return {"method": "bin"}
    prior = "detector" if is_true(params.get("kfilter", False)) else "none"
    options = {"method": "destripe", "prior": prior, "baseline": params.get("base_first", 1.0)}
    if "nside_cross" in params:
        options["destripe_nside"] = params["nside_cross"]
    return options


def limits_of(squared_residual: Any, iterations: Any, rcond: Any) -> dict[str, Any]:
    """TOAST and libmadam test the square of the residual."""
    tol = math.sqrt(float(squared_residual))
    return {"tol": max(tol, 1e-12), "max_iterations": iterations, "rcond": rcond}


def is_true(value: Any) -> bool:
    return str(value).strip(" .").lower() in ("t", "true", "1")
