"""What litebird_sim means by a detector's entries and pointing, in a file or in memory."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.io.readers.litebird.time import Rotation
from mpmap.noise.models import DetectorNoise, OneOverF
from mpmap.pointing import quaternions
from mpmap.pointing.representations import (
    Boresight,
    Directions,
    Pointing,
    QuaternionPointing,
    stokes_weights,
)
from mpmap.tod.properties import Columns, with_labels

FRAME = "E"
COLUMNS = """wafer pixel pixtype channel squid pol orient fwhm_arcmin bandcenter_ghz bandwidth_ghz
net_ukrts fknee_mhz alpha pol_angle_rad pol_efficiency""".split()  # noqa: SIM905
"""The entries of a detector that become its properties."""

Pointer = Callable[[slice, Array | None], Iterator[Pointing]]
"""From a span and the HWP's angle over it, the pointing of each detector asked for."""
Response = tuple[float, float]
"""What a detector adds to the polarisation angle, and its efficiency."""


def response_of(entry: dict[str, Any], has_hwp: bool) -> Response:
    angle = _number(entry, "pol_angle_rad", 0.0)
    return -angle if has_hwp else angle, _number(entry, "pol_efficiency", 1.0)


def properties_of(entries: Sequence[dict[str, Any]]) -> Columns:
    table = {name: [entry.get(name) for entry in entries] for name in COLUMNS}
    labelled = with_labels(table, ["channel"], ["wafer"], table["bandcenter_ghz"])
    return Columns.found_in(labelled, len(entries))


def from_angles(
    pointings: Any, psi: Any, rows: Sequence[int], responses: Sequence[Response]
) -> Pointer:
    """`pointings` (D, N, 3) has theta, phi and the orientation, in radians.

    If `psi` (D, N) gives the whole polarisation angle, it has only the first two.
    """

    def pointer(span: slice, hwp: Array | None) -> Iterator[Pointing]:
        turn = 0.0 if hwp is None else 2 * hwp
        for row in rows:
            angles, (own, efficiency) = doubles(pointings[row, span]), responses[row]
            chi = angles[:, 2] + turn + own if psi is None else psi[row, span]
            yield Directions(angles[:, 0], angles[:, 1], stokes_weights(chi, efficiency), FRAME)

    return pointer


def from_quaternions(
    telescope: Rotation, offsets: Sequence[Rotation], responses: Sequence[Response]
) -> Pointer:
    def pointer(span: slice, hwp: Array | None) -> Iterator[Pointing]:
        attitude = telescope.at(span)
        shared = Boresight(attitude, hwp, FRAME)
        for rotation, (angle, efficiency) in zip(offsets, responses, strict=True):
            boresight, offset = shared, rotation.constant
            if offset is None:
                own = quaternions.multiply(attitude, rotation.at(span))
                boresight, offset = Boresight(own, hwp, FRAME), quaternions.IDENTITY
            # litebird_sim's orientation is a quarter turn less than the position angle.
            yield QuaternionPointing(boresight, offset, angle - math.pi / 2, efficiency)

    return pointer


def _number(entry: dict[str, Any], key: str, default: float) -> float:
    value = default if entry.get(key) is None else entry[key]
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"{key} of detector {entry.get('name')} is not a finite number: {value!r}")
    return float(value)


def noise_of(entry: dict[str, Any], rate: float) -> DetectorNoise | None:
    sigma = 1e-6 * _number(entry, "net_ukrts", 0.0) * math.sqrt(rate)
    if sigma == 0:
        return None
    f_knee, f_min = 1e-3 * _number(entry, "fknee_mhz", 0.0), _number(entry, "fmin_hz", 0.0)
    return DetectorNoise(OneOverF(sigma, f_knee, _number(entry, "alpha", 1.0), f_min))
