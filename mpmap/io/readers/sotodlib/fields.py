"""The fields of an AxisManager, checked, and the pointing that they describe."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.io.hdf5 import as_text, has_shape
from mpmap.io.readers.options import ReadOptions, chosen_field
from mpmap.pointing import horizon
from mpmap.pointing.quaternions import from_angles, multiply
from mpmap.pointing.site import Described, Site
from mpmap.tod.auxiliary import AuxFields, missing_field
from mpmap.tod.precision import Kind, Rounding, roundings
from mpmap.tod.properties import Columns, Value, scalars_in, with_labels
from mpmap.tod.units import RADIANS

PROBE = slice(0, 4096)

Angle = Callable[[slice], Array]
"""Gives an angle in radians over a span of samples."""
Track = Callable[[slice], tuple[Array, Array | None]]
"""Gives the boresight's quaternions (n, 4) in the ICRS over a span, and the azimuth if known."""


class Manager(Protocol):
    """An AxisManager's fields, by paths such as "boresight/az"."""

    detectors: Sequence[str]

    def field(self, path: str) -> Any:
        """An array or dataset, a scalar, or `Ranges`. None if absent or itself an AxisManager."""

    def unit(self, path: str) -> str:
        """The field's unit, which is empty unless it is an astropy Quantity."""

    def paths(self) -> list[str]:
        """The paths of all fields, for suggestions in messages."""

    def table(self, path: str) -> Mapping[str, Any]:
        """The scalars of that AxisManager and its arrays (D), by name; none if it is absent."""


@dataclass(frozen=True)
class Ranges:
    """Flags of shape (D, N) or (N), as each row's starts and stops in turn."""

    shape: tuple[int, ...]
    rows: Sequence[Array]

    def at(self, row: int, span: slice) -> Array | None:
        edges = self.rows[row if len(self.shape) > 1 else 0].reshape(-1, 2).astype(np.int64)
        edges = edges[(edges[:, 1] > span.start) & (edges[:, 0] < span.stop)] - span.start
        if not len(edges):
            return None
        flags = np.zeros(span.stop - span.start, bool)
        for start, stop in edges.tolist():
            flags[max(start, 0) : stop] = True
        return flags


def array_of(manager: Manager, path: str, shape: tuple[int | None, ...]) -> Any:
    """A field of real numbers, checked but not read. None in `shape` stands for any length."""
    if (found := manager.field(path)) is None:
        raise InputError(f"'{path}' is missing")
    if not hasattr(found, "dtype") or found.dtype.kind not in "biuf":
        raise InputError(f"'{path}' must be an array of real numbers")
    if not has_shape(found.shape, shape):
        raise InputError(f"'{path}' has shape {found.shape}, but should have {shape}")
    return found


def aux_of(manager: Manager, names: Sequence[str], shape: tuple[int, int]) -> AuxFields:
    """The fields at paths with dots or slashes, each under its name as the user spelt it."""
    fields = {name: manager.field(name.replace(".", "/")) for name in names}
    for name, values in fields.items():
        if values is None:
            separator = "/" if "/" in name else "."
            raise missing_field(name, [path.replace("/", separator) for path in manager.paths()])
    return AuxFields.checked(fields, shape)


def properties_of(manager: Manager) -> tuple[Columns, dict[str, Value]]:
    """The properties of the detectors, from `det_info`, and of the observation, from `obs_info`."""
    columns = {**manager.table("det_info/wafer"), **manager.table("det_info")}
    labelled = with_labels(columns, ["bandpass"], ["wafer_slot", "wafer", "stream_id"])
    scalars = scalars_in(manager.table("obs_info"))
    if "pwv_mean" in scalars:
        scalars.setdefault("pwv", scalars["pwv_mean"])
    return Columns.found_in(labelled, len(manager.detectors)), scalars


def text_of(manager: Manager, path: str) -> str | None:
    """The text in a field that is a scalar or an array of one value. None if it is absent."""
    found = manager.field(path)
    return None if found is None or not np.size(found) else as_text(np.ravel(found)[0])


def angle_of(manager: Manager, path: str, length: int, default: float | None = None) -> Angle:
    """The angle in a field that is an array of this `length`, or one number that stands for all."""
    if (unit := manager.unit(path) or "rad") not in RADIANS:
        raise InputError(f"'{path}' must be an angle, and is in {unit}")
    values = _array_or_constant(manager, path, length, default)
    return lambda span: RADIANS[unit] * doubles(values[span])


def _array_or_constant(manager: Manager, path: str, length: int, default: float | None) -> Any:
    found = manager.field(path)
    if isinstance(constant := default if found is None else found, int | float):
        return np.broadcast_to(float(constant), length)
    return array_of(manager, path, (length,))


def site_of(manager: Manager, options: ReadOptions) -> Described:
    return options.site or text_of(manager, "site") or "so"


def track_of(manager: Manager, options: ReadOptions) -> Track:
    times = array_of(manager, "timestamps", (None,))
    samples, on_sky = len(times), manager.field("boresight_equ/ra") is not None
    if on_sky:
        ra, dec = (angle_of(manager, f"boresight_equ/{name}", samples) for name in ("ra", "dec"))
        psi = angle_of(manager, "boresight_equ/psi", samples, 0.0)
        known = manager.field("boresight/az") is not None
        ground = angle_of(manager, "boresight/az", samples) if known else lambda span: None
        return lambda s: (from_angles(math.pi / 2 - dec(s), ra(s), psi(s)), ground(s))
    azimuth, elevation = (angle_of(manager, f"boresight/{name}", samples) for name in ("az", "el"))
    roll = angle_of(manager, "boresight/roll", samples, 0.0)
    horizon.check_track(doubles(times[PROBE]), elevation(PROBE))
    site = Site.of(site_of(manager, options), options.weather or text_of(manager, "weather"))
    return lambda s: (
        horizon.attitude(site, times[s], azimuth(s), elevation(s), roll(s)),
        azimuth(s),
    )


def roundings_of(manager: Manager, hwp: str | None) -> tuple[Rounding, ...]:
    """How coarsely the boresight's angles, and the HWP's angle at the path `hwp`, are stored."""
    on_sky = manager.field("boresight_equ/ra") is not None
    group = "boresight_equ" if on_sky else "boresight"
    names = ("ra", "dec", "psi") if on_sky else ("az", "el", "roll")
    kinds: dict[str, Kind] = {f"{group}/{name}": "position" for name in names}
    kinds |= {hwp: "hwp"} if hwp else {}
    return tuple(
        one
        for path, kind in kinds.items()
        if (values := manager.field(path)) is not None
        for one in roundings({path: (values, kind)}, RADIANS[manager.unit(path) or "rad"])
    )


def has_angles(manager: Manager) -> bool:
    """Whether the focal plane says how the detectors are polarised."""
    return any(manager.field(f"focal_plane/{name}") is not None for name in ("gamma", "Q", "U"))


def focal_plane_of(manager: Manager, has_hwp: bool) -> tuple[Array, Array]:
    """Quaternions (D, 4), and the responses (D, 2) to I and to polarisation; NaN where unknown."""
    count = len(manager.detectors)
    xi, eta, gamma = (
        angle_of(manager, f"focal_plane/{name}", count, default)(slice(None))
        for name, default in (("xi", None), ("eta", None), ("gamma", 0.0))
    )
    t, p, q, u = (
        per_detector(manager, f"focal_plane/{name}", default)
        for name, default in (("T", 1.0), ("P", 1.0), ("Q", 1.0), ("U", 0.0))
    )
    with np.errstate(invalid="ignore"):
        gamma = gamma + np.arctan2(u, q) / 2
        # A half-wave plate mirrors the polarisation angle.
        offsets = _from_xi_eta(xi, eta, -gamma if has_hwp else gamma)
        return offsets, np.column_stack([t, p * np.hypot(q, u)])


def per_detector(manager: Manager, path: str, default: float | None = None) -> Array:
    """Each detector's value (D), from a field that is an array or one number for all."""
    return doubles(_array_or_constant(manager, path, len(manager.detectors), default)[:])


def wobble_of(manager: Manager, options: ReadOptions) -> Array | None:
    """(D, 2): the amplitude and phase, in radians, of the HWP's deflection of each beam."""
    stored = manager.field("wobble_params/amp") is not None
    if not (path := chosen_field(options.wobble_field, "wobble_params", stored)):
        return None
    path = path.replace(".", "/")
    arcmin, phase = (per_detector(manager, f"{path}/{name}") for name in ("amp", "phase"))
    return np.column_stack([np.radians(arcmin / 60), phase])


def deflected(attitude: Array, hwp_angle: Array, amplitude: float, phase: float) -> Array:
    """The attitude (n, 4) of a boresight that the HWP swings round in a circle."""
    turn = hwp_angle - phase
    return multiply(attitude, _from_xi_eta(-amplitude * np.cos(turn), amplitude * np.sin(turn), 0))


def _from_xi_eta(xi: Array, eta: Array, gamma: Array | float) -> Array:
    phi = np.arctan2(-xi, -eta)
    return from_angles(np.arcsin(np.hypot(xi, eta)), phi, gamma - phi)
