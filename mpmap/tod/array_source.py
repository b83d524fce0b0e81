"""An Observation as a Source, and the checks of its arrays."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.noise.models import DetectorNoise, per_detector, scaled_rows
from mpmap.noise.tabulation import Tabulator
from mpmap.pointing import horizon, representations
from mpmap.pointing.site import Site
from mpmap.tod.auxiliary import AuxFields
from mpmap.tod.observation import Observation
from mpmap.tod.precision import Kind, roundings, start_rounding
from mpmap.tod.properties import checked_properties, mean_elevation
from mpmap.tod.source import Header, Samples, detector_names
from mpmap.tod.units import to_standard
from mpmap.tod.velocity import StoredVelocity

_ANGLES: dict[str, Kind] = {
    **dict.fromkeys(("theta", "phi"), "position"),
    **dict.fromkeys(("boresight", "focal_plane"), "quaternion"),
    "psi": "polarisation",
    "hwp_angle": "hwp",
}
_HORIZON_ANGLES: dict[str, Kind] = dict.fromkeys(("azimuth", "elevation", "roll"), "position")


class ArraySource:
    """An Observation as a Source. Its arrays may be anything that slices, such as HDF5 datasets.

    `label` stands for the observation in messages, and names it if it has no name. `nside` and
    `nest` describe its `pixels`. `arrays` holds those that are given, checked, by name. `times` (N)
    are for pointing in azimuth and elevation, if the samples jump in time.
    """

    def __init__(
        self,
        observation: Observation,
        label: str,
        nside: int | None = None,
        nest: bool = True,
        times: Any = None,
    ) -> None:
        if not isinstance(observation, Observation):
            raise InputError(f"{label} is a {type(observation).__name__}, not an Observation")
        self._nest, self._times = nest, times
        self.noise: list[DetectorNoise] | None = None
        """A row for each detector, in the unit in which the signal is stored."""
        try:
            self.arrays = _checked_arrays(observation)
            self.aux = _checked_aux(observation.aux, self.arrays["signal"].shape)
            self._scale, unit = to_standard(str(observation.unit or ""))
            self.header = self._describe(observation, label, unit, nside)
            if "velocity" in self.arrays:
                velocity = StoredVelocity(
                    self.header, partial(nullcontext, self.arrays["velocity"])
                )
                self.header = replace(self.header, velocity=velocity)
            self.site = self._checked_site(observation) if _is_horizon(self.arrays) else None
        except InputError as error:
            raise InputError(f"{label}: {error}") from None

    def read(self, rows: Sequence[int], spans: Sequence[tuple[int, int]]) -> Iterator[Samples]:
        arrays, frame = self.arrays, self.header.frame
        for start, stop in spans:
            span = slice(start, stop)
            hwp, azimuth, elevation, attitude = (
                arrays[name][span] if name in arrays else None
                for name in ("hwp_angle", "azimuth", "elevation", "boresight")
            )
            if self.site is not None and azimuth is not None:
                roll = arrays["roll"][span] if "roll" in arrays else np.zeros(1)
                angles = azimuth, arrays["elevation"][span], roll
                attitude = horizon.attitude(self.site, self._times_of(span), *angles)
            boresight = (
                None if attitude is None else representations.Boresight(attitude, hwp, frame)
            )
            aux = self.aux.over(span)
            for row in rows:
                signal = arrays["signal"][row, span]
                psi = doubles(arrays["psi"][row, span]) if "psi" in arrays else None
                yield Samples(
                    signal if self._scale == 1 else self._scale * doubles(signal),
                    self._pointing(row, span, boresight, hwp, psi),
                    self._flags(row, span),
                    hwp,
                    azimuth,
                    elevation,
                    psi,
                    aux(row),
                )

    def inspected(self, start_time: Any) -> "ArraySource":
        """Read a few samples, note the rounding of the angles in the header, and return self."""
        kinds = _ANGLES | (_HORIZON_ANGLES if self.site else {})
        found = roundings({n: (self.arrays[n], k) for n, k in kinds.items() if n in self.arrays})
        if self.site and self._times is None:
            found += start_rounding(start_time)
        self.header = replace(self.header, roundings=found)
        return self

    def _times_of(self, span: slice) -> Array:
        if self._times is not None:
            return doubles(self._times[span])
        return self.header.start_time + np.arange(span.start, span.stop) / self.header.sample_rate

    def _checked_site(self, given: Observation) -> Site:
        if given.site is None:
            raise InputError("pointing in azimuth and elevation needs a site")
        probe = slice(0, min(self.header.samples, 4096))
        horizon.check_track(self._times_of(probe), doubles(self.arrays["elevation"][probe]))
        return Site.of(given.site, given.weather)

    def _flags(self, row: int, span: slice) -> Array | None:
        flags = self.arrays.get("flags")
        if flags is None:
            return None
        return np.asarray(flags[span] if len(flags.shape) == 1 else flags[row, span], dtype=bool)

    def _pointing(
        self,
        row: int,
        span: slice,
        boresight: representations.Boresight | None,
        hwp: Array | None,
        psi: Array | None,
    ) -> representations.Pointing:
        arrays = self.arrays
        efficiency = float(arrays["efficiency"][row]) if "efficiency" in arrays else 1.0
        if boresight is not None:
            return representations.QuaternionPointing(
                boresight, arrays["focal_plane"][row], 0.0, efficiency
            )
        if "weights" in arrays:
            weights = arrays["weights"][row, span]
        elif psi is not None:
            chi = psi if hwp is None else psi + 2 * doubles(hwp)
            weights = representations.stokes_weights(chi, efficiency)
        else:
            weights = np.tile([1.0, 0.0, 0.0], (span.stop - span.start, 1))
        if "pixels" in arrays:
            assert self.header.nside is not None
            return representations.Pixels(
                arrays["pixels"][row, span], weights, self.header.nside, self._nest
            )
        theta, phi = arrays["theta"][row, span], arrays["phi"][row, span]
        flags = self._flags(row, span)
        outside = np.isfinite(theta) & ((theta < 0) | (theta > math.pi + 1e-6))
        if (outside if flags is None else outside & ~flags).any():
            raise InputError(
                f"{self.header.origin}: theta of detector {self.header.detectors[row]} is outside "
                "[0, pi]; it must be the colatitude in radians"
            )
        return representations.Directions(theta, phi, weights, self.header.frame)

    def _describe(self, given: Observation, label: str, unit: str, nside: int | None) -> Header:
        count, samples = self.arrays["signal"].shape
        if not isinstance(given.sample_rate, numbers.Real) or not 0 < given.sample_rate < math.inf:
            raise InputError(f"sample_rate must be a number above 0, not {given.sample_rate!r}")
        if not isinstance(given.start_time, numbers.Real) or not math.isfinite(given.start_time):
            raise InputError(f"start_time must be a finite number, not {given.start_time!r}")
        frame = None if given.coord is None else str(given.coord).upper()
        if frame not in (None, "C", "E", "G"):
            raise InputError(f"coord must be C, E or G, not {given.coord!r}")
        if _is_horizon(self.arrays):
            if frame not in (None, "C"):
                raise InputError(f"azimuth and elevation give pointing in frame C, not {frame}")
            frame = "C"
        if "pixels" in self.arrays and nside is None:
            raise InputError("pixel numbers need the nside that they refer to")
        if given.noise is not None:
            tabulator = Tabulator(float(given.sample_rate), samples)
            self.noise = per_detector(tabulator.model(given.noise), count)
        columns, scalars = checked_properties(given.bands, given.properties, count)
        heights = self.arrays["elevation"].__getitem__ if "elevation" in self.arrays else None
        return Header(
            name=label if given.name is None else str(given.name),
            origin=label,
            place="" if given.name is None else None,
            format="arrays",
            detectors=detector_names(given.detectors, count),
            noise=(None,) * count if self.noise is None else scaled_rows(self.noise, self._scale),
            samples=samples,
            sample_rate=float(given.sample_rate),
            start_time=float(given.start_time),
            unit=unit,
            scale=self._scale,
            frame=frame,
            site=given.site,
            has_hwp="hwp_angle" in self.arrays,
            has_azimuth="azimuth" in self.arrays,
            has_elevation="elevation" in self.arrays,
            aux=self.aux.names,
            polarised=bool({"weights", "psi", "focal_plane"} & set(self.arrays)),
            nside=nside if "pixels" in self.arrays else None,
            detector_properties=columns,
            properties=mean_elevation(heights, samples) | scalars,
        )


def further_signal(header: Header, signal: Any) -> Array:
    """Another signal of a source's shape and stored unit, as (D, N) in the header's unit."""
    try:
        array = np.atleast_2d(_numeric("signal", signal))
        if array.shape != (shape := (len(header.detectors), header.samples)):
            raise InputError(f"the further signal has shape {array.shape}, not {shape}")
    except InputError as error:
        raise InputError(f"{header.origin}: {error}") from None
    return array if header.scale == 1 else header.scale * doubles(array)


def _checked_arrays(observation: Observation) -> dict[str, Any]:
    """The arrays that are given, by name, with a detector axis wherever one belongs."""
    signal = _numeric("signal", observation.signal)
    if len(signal.shape) not in (1, 2):
        raise InputError(f"signal must have shape (detectors, samples), not {signal.shape}")
    d, n = (1, *signal.shape)[-2:]
    shapes: dict[str, tuple[int, ...]] = {
        **dict.fromkeys(("signal", "pixels", "theta", "phi", "psi", "flags"), (d, n)),
        **dict.fromkeys(("hwp_angle", "azimuth", "elevation", "roll"), (n,)),
        **{"weights": (d, n, 3), "boresight": (n, 4), "focal_plane": (d, 4), "efficiency": (d,)},
        "velocity": (n, 3),
    }
    arrays = {}
    for name, shape in shapes.items():
        if getattr(observation, name) is None:
            continue
        array = _numeric(name, getattr(observation, name))
        if (1, *array.shape) == shape or (name in ("efficiency", "roll") and array.shape == ()):
            array = np.broadcast_to(array, shape)
        if array.shape != shape and (name, array.shape) != ("flags", (n,)):
            raise InputError(f"{name} has shape {array.shape}, but the signal calls for {shape}")
        arrays[name] = array
    _check_pointing(arrays)
    return arrays


def _checked_aux(given: Any, shape: tuple[int, ...]) -> AuxFields:
    fields = {} if given is None else given
    if not isinstance(fields, Mapping):
        raise InputError(f"aux must be a dictionary of arrays by name, not {type(given).__name__}")
    for name in fields:
        if not (isinstance(name, str) and name and name.isprintable()):
            raise InputError(f"the names in aux must be printable text, not {name!r}")
    arrays = {name: _numeric(f"aux field '{name}'", values) for name, values in fields.items()}
    return AuxFields.checked(arrays, shape)


def _numeric(name: str, value: Any) -> Any:
    if np.ma.is_masked(value):
        raise InputError(f"{name} is a masked array; pass its mask as flags")
    try:
        lazy = hasattr(value, "dtype") and hasattr(value, "shape")
        array = value if lazy and not isinstance(value, np.ndarray) else np.asarray(value)
    except ValueError:
        raise InputError(f"the rows of {name} differ in length") from None
    if array.dtype.kind not in ("iu" if name == "pixels" else "biuf"):
        kind = "integers" if name == "pixels" else "real numbers"
        raise InputError(f"{name} must hold {kind}, not {array.dtype}")
    return array


def _is_horizon(arrays: dict[str, Any]) -> bool:
    """Whether azimuth and elevation are the pointing, and not just inputs for templates."""
    return "elevation" in arrays and not {"pixels", "theta", "boresight"} & set(arrays)


def _check_pointing(arrays: dict[str, Any]) -> None:
    if not (_is_horizon(arrays) or "roll" in arrays):
        arrays = {name: array for name, array in arrays.items() if name != "elevation"}
    places = set(arrays) & {"pixels", "theta", "phi", "boresight", "elevation", "focal_plane"}
    mounts = ({"boresight", "focal_plane"}, {"elevation", "focal_plane"})
    if places not in ({"pixels"}, {"theta", "phi"}, *mounts):
        raise InputError(
            "give the pointing as pixels, as theta and phi, as azimuth, elevation and focal_plane, "
            "or as boresight and focal_plane; "
            f"found {', '.join(sorted(places)) or 'none of them'}"
        )
    for name, needed in (("elevation", "azimuth"), ("roll", "elevation")):
        if name in arrays and needed not in arrays:
            raise InputError(f"{name} needs {needed} too")
    clashes = [("weights", "psi"), ("weights", "efficiency")]
    mounted = [(mount, own) for mount in ("boresight", "elevation") for own in ("weights", "psi")]
    for first, second in clashes + mounted:
        if first in arrays and second in arrays:
            raise InputError(f"give {first} or {second}, not both")
    for name in set(arrays) & {"focal_plane", "efficiency"}:
        # A detector whose row is not finite has no pointing, and only it is left out.
        finite = np.isfinite(arrays[name])
        if len(finite) and not finite.reshape(len(finite), -1).all(axis=1).any():
            raise InputError(f"{name} holds values that are not finite, for every detector")
