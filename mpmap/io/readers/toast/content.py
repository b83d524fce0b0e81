"""What mpmap needs of a TOAST observation, whether it lies in a file or in memory."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from mpmap.errors import InputError
from mpmap.io.readers.options import ReadOptions, chosen_field
from mpmap.io.readers.toast.focal_plane import FocalPlane
from mpmap.io.readers.toast.noise import StoredNoise
from mpmap.tod.auxiliary import AuxFields, missing_field

_LENGTH, _SPEED = {"mm": 1.0, "um": 1e-3, "cm": 10.0, "m": 1e3}, {"m / s": 1.0, "km / h": 1 / 3.6}
WEATHER: Mapping[str, Mapping[str, float]] = {
    "pwv": _LENGTH,
    "humidity": {"": 1.0},
    "air_temperature": {"K": 1.0},
    "surface_pressure": {"Pa": 1.0, "hPa": 100.0, "mbar": 100.0},
    "west_wind": _SPEED,
    "south_wind": _SPEED,
}
"""For each quantity of TOAST's Weather, the factors from other units to the first."""


class Content(Protocol):
    """Paths are those of a file, such as "shared/times". What is missing is an InputError."""

    name: str
    detectors: Sequence[str]
    detector_flags: Mapping[str, int]
    weights_frame: str | None
    """The frame of the stored Stokes weights. If it is known, they are used as they are."""

    def has(self, path: str) -> bool: ...

    def names(self, kind: str) -> list[str]:
        """The names of the fields of a `kind`, which is "shared" or "detdata"."""

    def shared(self, name: str, shape: tuple[int | None, ...]) -> Any:
        """A field that all detectors share, as an array or dataset of this `shape`."""

    def detdata(self, name: str, shape: tuple[int, ...]) -> Any:
        """A field with a row for each detector, to be indexed by [row, span]."""

    def sample_shape(self, name: str) -> tuple[int, ...]:
        """The shape of one sample in that field of `detdata`."""

    def unit(self, name: str) -> str: ...

    def intervals(self, name: str) -> Any:
        """Start and stop times (2, n)."""

    def focal_plane(self, has_hwp: bool) -> FocalPlane: ...

    def site(self) -> tuple[float, ...] | None:
        """Longitude and latitude in degrees and height in metres; None if not on the ground."""

    def noise(self, name: str) -> StoredNoise: ...

    def numbers(self, name: str) -> Mapping[str, Any] | None:
        """The dictionary of that name among the metadata, if there is one."""

    def weather(self) -> Mapping[str, str]:
        """The quantities of `WEATHER` that are known, each as text of a number and its unit."""


def weather_of(content: Content) -> dict[str, float]:
    """The weather as properties, in the units of `WEATHER`. What is in another is left out."""
    found = {}
    for name, text in content.weather().items():
        number, _, unit = text.partition(" ")
        with contextlib.suppress(ValueError, KeyError):
            found[name] = float(number) * WEATHER[name][unit.strip()]
    return found


@dataclass(frozen=True)
class Fields:
    """The observation's fields that have a time axis, unread. An absent one is None."""

    times: Any
    signal: Any
    flags: Any
    weights: Any
    weights_frame: str | None
    boresight: Any
    horizon: Any
    """The boresight in azimuth and elevation."""
    hwp: Any
    azimuth: Any
    elevation: Any
    shared_flags: Any
    aux: AuxFields

    @classmethod
    def of(cls, content: Content, options: ReadOptions) -> "Fields":
        times = content.shared("times", (None,))
        samples, shape = len(times), (len(content.detectors), len(times))

        def optional(name: str, *axes: int) -> Any:
            return content.shared(name, (samples, *axes)) if content.has(f"shared/{name}") else None

        flagged = options.detector_flag_mask != 0 and content.has("detdata/flags")
        stored = content.has("detdata/weights") and content.sample_shape("weights") == (3,)
        weights = chosen_field(options.weights_field, "weights", stored)
        hwp = chosen_field(options.hwp_field, "hwp_angle", content.has("shared/hwp_angle"))
        return cls(
            times=times,
            signal=content.detdata(options.signal_field or "signal", shape),
            flags=content.detdata("flags", shape) if flagged else None,
            weights=content.detdata(weights, (*shape, 3)) if weights else None,
            weights_frame=content.weights_frame,
            boresight=content.shared(options.boresight_field, (samples, 4)),
            horizon=optional("boresight_azel", 4),
            hwp=content.shared(hwp, (samples,)) if hwp else None,
            azimuth=optional("azimuth"),
            elevation=optional("elevation"),
            shared_flags=optional("flags"),
            aux=_aux_fields(content, options.aux, shape),
        )


def _aux_fields(content: Content, names: Sequence[str], shape: tuple[int, int]) -> AuxFields:
    """A bare name is looked for in "shared", and then in "detdata"."""
    shared, per_detector = {}, {}
    for name in names:
        prefix, _, key = name.rpartition("/")
        if prefix in ("", "shared") and key in content.names("shared"):
            shared[name] = content.shared(key, shape[1:])
        elif prefix in ("", "detdata") and key in content.names("detdata"):
            if values := content.sample_shape(key):
                raise InputError(f"aux field '{name}' must have one value a sample, not {values}")
            per_detector[name] = content.detdata(key, shape)
        else:
            known = ((kind, one) for kind in ("shared", "detdata") for one in content.names(kind))
            raise missing_field(name, ["/".join(path) if prefix else path[1] for path in known])
    return AuxFields(AuxFields.checked(shared, shape).shared, per_detector)
