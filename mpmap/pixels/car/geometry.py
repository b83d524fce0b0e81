"""CAR grids from a FITS header or from a resolution."""

import math
import re

from mpmap.errors import InputError
from mpmap.pixels.car.grid import AXES, Car
from mpmap.pixels.fits import Cards, frame_of, whole_number, word

MAX_SIDE = 2**18
_TURNED = "CRVAL2 CROTA2 LONPOLE PC1_2 PC2_1 CD1_2 CD2_1 PV1_1 PV1_2 PV1_3".split()  # noqa: SIM905


def whole_sky(arcmin: float, frame: str | None) -> Car:
    """pixell's default, Fejér's first rule: edges at the poles, and a centre at longitude 0."""
    step = arcmin / 60
    width, height = (math.ceil(span / step - 1e-6) for span in (360, 180))
    return Car(width, height, 0.0, (width // 2 + 1.0, 90 / step + 0.5), (-step, step), frame)


def from_cards(cards: Cards) -> Car:
    """The grid of an image's header."""
    axes = word(cards, "CTYPE1"), word(cards, "CTYPE2")
    if axes not in AXES.values():
        raise InputError(
            f"its axes must be RA---CAR and DEC--CAR, or their Galactic or ecliptic "
            f"counterparts, and are {' and '.join(axis or 'unnamed' for axis in axes)}"
        )
    frame: str | None = next(name for name, pair in AXES.items() if pair == axes)
    if frame == "C" and "COORDSYS" in cards:  # pixell labels every map as equatorial
        frame = frame_of(word(cards, "COORDSYS"))
    if frame in ("C", "E"):
        _check_equinox(cards)
    if any(
        word(cards, key) not in ("", "DEG", "DEGREE", "DEGREES") for key in ("CUNIT1", "CUNIT2")
    ):
        raise InputError("its CUNIT1 and CUNIT2 must be deg")
    for key in _TURNED:
        if _number(cards, key, 0.0) % 360:
            raise InputError(f"its {key} must be 0, or its rows do not follow the latitude")
    width, height = (whole_number(cards, key, 1) for key in ("NAXIS1", "NAXIS2"))
    if max(width, height) > MAX_SIDE:
        raise InputError(f"it has {width} x {height} pixels, and the limit is {MAX_SIDE} a side")
    crpix = _number(cards, "CRPIX1", 0.0), _number(cards, "CRPIX2", 0.0)
    # With its pole in the south, the grid is turned by 180 degrees about the reference point.
    sign = -1 if _number(cards, "PV1_4", _number(cards, "LATPOLE", 90.0)) <= 0 else 1
    cdelt = sign * _step(cards, 1), sign * _step(cards, 2)
    return Car(width, height, _number(cards, "CRVAL1", 0.0), crpix, cdelt, frame)


def _check_equinox(cards: Cards) -> None:
    """FK5 at J2000 is the ICRS to 0.03 arcsec. The second name of each card is an older one."""
    system = word(cards, "RADESYS") or word(cards, "RADECSYS")
    if system not in ("", "ICRS", "FK5"):
        raise InputError(f"its RADESYS must be ICRS or FK5, not {system}")
    key = "EQUINOX" if "EQUINOX" in cards else "EPOCH"
    if system != "ICRS" and not re.fullmatch(r"(J?2000(\.0*)?)?", word(cards, key)):
        raise InputError(f"its {key} must be 2000, not {word(cards, key)}")


def _number(cards: Cards, key: str, default: float) -> float:
    value = cards.get(key, default)
    if isinstance(value, str) or not math.isfinite(value):
        raise InputError(f"its {key} must be a number, not {value!r}")
    return float(value)


def _step(cards: Cards, axis: int) -> float:
    scaled = _number(cards, f"CDELT{axis}", 1.0) * _number(cards, f"PC{axis}_{axis}", 1.0)
    step = _number(cards, f"CD{axis}_{axis}", scaled)
    if not 1e-9 < abs(step) <= 360:
        raise InputError(f"its pixels cannot be {step:g} degrees wide")
    return step
