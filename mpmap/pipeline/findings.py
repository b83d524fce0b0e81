"""Putting what the audit has found into words: where, how large, its effect, and the remedy."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.finding import Finding
from mpmap.estimators.audit.comparison import Disagreement, Place
from mpmap.estimators.audit.repeats import Repeat, Test
from mpmap.pipeline.options import MapOptions

_MOST_NAMED = 3  # places in a warning, which must fit a few lines
_MOST_LISTED = 100  # in a finding
_BESIDE_THE_WORST = 0.25  # of its error: a smaller one may be only what it has put into the map
_STEADY = 0.9  # of the power of the plate's signal, beyond which constant amplitudes will do
_QUANTITIES = {
    "gain": "gain",
    "efficiency": "polarisation efficiency",
    "angle": "polarisation angle",
    "lag": "lag",
    "pointing": "pointing offset",
    "dipole": "orbital dipole",
}


def of_disagreement(one: Disagreement, options: MapOptions) -> Finding:
    if one.blind and (one.is_pair or one.blind[0] == one.places[0]):
        return _of_blindness(one)
    bias, offsets = _bias(one), np.linalg.norm(one.values, axis=1)
    kept = np.flatnonzero(one.is_pair | (offsets > _BESIDE_THE_WORST * offsets[0]))
    one = one._replace(places=[one.places[i] for i in kept], values=one.values[kept])
    observations, detectors = _names(one.places)
    sizes = [_size(one.cause, values) for values in one.values]
    effect, where = math.sqrt(one.harm), list(map(_place, one.places))
    if one.cause == "dipole":
        remedy = "--dipole orbital" if options.dipole == "none" else "--dipole none"
        held = f"{sizes[0]:.0%} of" if sizes[0] > 0 else f"{-sizes[0]:.0%} too little of"
        what = f"{_listed(where)} hold {held} the orbital dipole"
    else:
        remedy = f"--fit {one.cause}" + " --fit-every observation" * bool(observations)
        what = _difference(one, where, sizes)
    if one.alternative:
        what += f", or else an error of the {_QUANTITIES[one.alternative]} that looks the same"
    advice = f"give {remedy}"
    if one.cause in ("gain", "efficiency") and not 0.5 < sizes[0] < 2:
        check = "units and pointing" if one.cause == "gain" else "names and angles"
        advice = f"check their {check}, or {advice}"
    text = f"{what}. {_consequence(effect, bias)}; {advice}"
    error = float(np.linalg.norm(one.errors[0]))
    return Finding(one.cause, detectors, observations, sizes[0], error, effect, remedy, text)


def _of_blindness(one: Disagreement) -> Finding:
    places = one.places if one.is_pair else one.blind
    (observations, detectors), named = _names(places), list(map(_place, places))
    where = _listed([*named, "the other"][:2] if one.is_pair else named)
    what = (
        f"{where} see different skies" if one.is_pair else f"the map's sky is missing from {where}"
    )
    effect, remedy = math.sqrt(one.harm), f"--split by:{'detector' if detectors else 'observation'}"
    advice = f"check their pointing and clock, and look at the maps of {remedy}"
    text = f"{what}. {_consequence(effect, '')}; {advice}"
    return Finding("unexplained", detectors, observations, 0.0, None, effect, remedy, text)


def _names(places: Sequence[Place]) -> list[tuple[str, ...]]:
    """The names of the observations, and those of the detectors."""
    both = zip(*places[:_MOST_LISTED], strict=True)
    return [tuple(name for name in names if name is not None) for names in both]


def of_repeats(
    tests: Mapping[Test, Mapping[str, Repeat]],
    effect: float,
    unit: str,
    options: MapOptions,
    has_azimuth: bool,
) -> Finding:
    """The finding for `tests`, which are all of one cause."""
    powers: dict[str, float] = {}
    for each in tests.values():
        powers |= {name: powers.get(name, 0.0) + max(one.power, 0.0) for name, one in each.items()}
    names, cause = sorted(powers, key=lambda name: -powers[name]), next(iter(tests))[0]
    size = math.sqrt(powers[names[0]])
    if cause == "hwp":
        harmonics = sorted({n for _, n in tests} | set(options.hwp_harmonics))
        remedy = f"--hwp-harmonics {' '.join(map(str, harmonics))}"
        if drifts := not is_steady(tests):
            remedy += f" --hwp-drift {(options.hwp_drift or 60.0) / 2:g}"
        what = "follows the HWP's angle" + ", and drifts" * drifts
        advice = f"give {remedy}"
    elif cause == "scan":
        remedy = "--ground 1" if has_azimuth and not options.ground else "--templates"
        what = "repeats with the scan" + " in Q and U" * (("scan", 1) in tests)
        advice = f"give {remedy}" + " with a template of it" * (remedy == "--templates")
    else:
        remedy, what = (
            "--split by:observation",
            "stays in its place on the sky, but is not in the map",
        )
        advice = f"no known fault explains it, so look at the maps of {remedy}"
    if cause != "hwp" and options.subpixel == "none" and options.method != "bin":
        advice += ". If it is a bright sky that flat pixels have lost, give --subpixel linear"
    where = _listed([_place((name, None)) for name in names])
    signal = f"a signal of {_rounded(size)} {unit}".rstrip()
    text = f"in {where}, {signal} rms {what}. {_consequence(effect, '')}; {advice}"
    return Finding(cause, (), tuple(names[:_MOST_LISTED]), size, None, effect, remedy, text)


def is_steady(tests: Mapping[Test, Mapping[str, Repeat]]) -> bool:
    repeats = [one for each in tests.values() for one in each.values()]
    return sum((one.steady - _STEADY) * one.power for one in repeats) > 0


def _size(cause: str, values: Array) -> float:
    if cause == "pointing":
        return float(np.linalg.norm(values))
    return float(values[0]) + (cause in ("gain", "efficiency"))


def _difference(one: Disagreement, where: Sequence[str], sizes: Sequence[float]) -> str:
    quantity, is_relative = _QUANTITIES[one.cause], one.cause in ("gain", "efficiency", "angle")
    if one.is_pair and len(where) == 2 and is_relative:
        told = _told(one.cause, sizes[0]) + " from" * (one.cause == "angle")
        return f"the {quantity} of {where[0]} is {told} that of {where[1]}"
    each = [f"{place} ({_told(one.cause, x)})" for place, x in zip(where, sizes, strict=True)]
    if not is_relative:
        return f"there is a {quantity} in {_listed(each)}"
    rest = "the other's" if one.is_pair else "that of the rest"
    return f"the {quantity} differs from {rest} in {_listed(each)}"


def _told(cause: str, size: float) -> str:
    if cause in ("gain", "efficiency"):
        return f"{size:.{4 if abs(size - 1) < 0.1 else 3}g} times"
    if cause == "lag":
        return f"{_rounded(1e3 * abs(size))} ms {'late' if size > 0 else 'early'}"
    if cause == "angle":
        return f"{math.degrees(size):+.2g} degrees"
    return f"{_rounded(60 * math.degrees(size))} arcmin"


def _bias(one: Disagreement) -> str:
    scale = 1 + float(one.shares @ one.values[:, 0])
    if one.is_pair or one.cause not in ("gain", "efficiency") or abs(scale - 1) < 0.005:
        return ""
    return f"scales {'the map' if one.cause == 'gain' else 'Q and U'} by about {scale:.2f}, and "


def _consequence(effect: float, bias: str) -> str:
    return f"That {bias}can add about {_rounded(effect)} times its noise to the map"


def _rounded(value: float) -> str:
    """`value` to two digits, with an exponent only if it is very large or small."""
    return f"{float(f'{value:.2g}'):g}"


def _place(place: Place) -> str:
    observation, detector = place
    if detector is not None:
        return f"detector {detector}" + ("" if observation is None else f" of {observation}")
    if observation is None:
        return "all the data"
    return f"observation {observation.removeprefix('observation ')}"  # as unnamed ones are called


def _listed(items: Sequence[str]) -> str:
    more = len(items) - _MOST_NAMED
    *first, last = [*items[:_MOST_NAMED], *[f"{more:,} more"] * (more > 0)]
    return f"{', '.join(first)} and {last}" if first else last
