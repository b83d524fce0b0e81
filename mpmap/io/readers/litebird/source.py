"""Files that litebird_sim wrote with write_observations. Their version is known by content."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

import h5py
import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.io import hdf5
from mpmap.io.readers.flags import RunLengths, either
from mpmap.io.readers.litebird.dates import exact_time
from mpmap.io.readers.litebird.detectors import (
    FRAME,
    Pointer,
    from_angles,
    from_quaternions,
    noise_of,
    properties_of,
    response_of,
)
from mpmap.io.readers.litebird.time import hwp_origin, stored_rotation
from mpmap.io.readers.options import ReadOptions
from mpmap.pointing.targets import L2
from mpmap.tod.auxiliary import AuxFields, missing_field
from mpmap.tod.precision import Kind, Rounding, roundings
from mpmap.tod.source import Header, Samples, detector_names
from mpmap.tod.units import common_unit, is_temperature, to_standard
from mpmap.tod.velocity import EarthVelocity, StoredVelocity

_BORESIGHT = "pointing_provider_rot_quaternion"
_HWP = "pointing_provider_hwp"
_ANGLES: dict[str, Kind] = {
    **dict.fromkeys(("pointings", "pointing_matrix"), "position"),
    "psi": "polarisation",
    "hwp_angle": "hwp",
}


def recognises(file: h5py.File) -> bool:
    if _BORESIGHT in file or ("global_index" in file.attrs and "local_index" in file.attrs):
        return True
    return "tod" in file and "mjd_time" in file["tod"].attrs


@dataclass(frozen=True)
class _Hwp:
    """The physical angle is `start` + `step` x sample, or else `stored` x the stored angle."""

    start: float = 0.0
    step: float = 0.0
    stored: float = 0.0

    def at(self, angles: h5py.Dataset | None, span: slice) -> Array:
        if angles is not None:
            return self.stored * doubles(angles[span])
        return self.start + self.step * np.arange(span.start, span.stop)


class LitebirdSource:
    def __init__(self, file: h5py.File, path: str, options: ReadOptions) -> None:
        self._options = options
        fields = fields_of(options)
        tod = hdf5.dataset(file, fields[0], (None, None))
        self._shape, self._start = tod.shape, exact_time(tod)
        units = {n: hdf5.text(hdf5.dataset(file, n, tod.shape), "units", "") for n in fields}
        rate, entries = hdf5.number(tod, "sampling_rate_hz", above=0), _entries(tod)
        # Version 0.13 has no pol_angle_rad, and its HWP's angle is twice the physical one.
        doubled = not all("pol_angle_rad" in entry for entry in entries)
        self._hwp = self._describe_hwp(file, fields[0], rate, 0.5 if doubled else 1.0)
        self._responses = [response_of(entry, self._hwp is not None) for entry in entries]
        self._starts: dict[object, Fraction] = {}
        known = "det_idx" in file.attrs
        numbers = hdf5.json_attribute(file, "det_idx", list) if known else range(len(entries))
        clock, has_hwp = (self._start, rate, tod.shape[1]), self._hwp is not None
        self._scales, header = describe(units, entries, numbers, clock, options)
        self.header = replace(header, origin=path, has_hwp=has_hwp, aux=self._aux(file).names)
        if "velocity" in file:
            velocity = StoredVelocity(self.header, partial(hdf5.opened_dataset, path, "velocity"))
            self.header = replace(self.header, velocity=velocity)
        # Look these up now, so that bad input is reported before any sample is read.
        self._pointer(file, range(len(entries)))
        self._flags(file, range(len(entries)))
        self.header = replace(self.header, roundings=angle_roundings(file.get))

    def read(self, rows: Sequence[int], spans: Sequence[tuple[int, int]]) -> Iterator[Samples]:
        with hdf5.opened(self.header.origin) as file:
            parts = [(hdf5.dataset(file, name, self._shape), k) for name, k in self._scales.items()]
            pointer = self._pointer(file, rows)
            shared, *own = self._flags(file, rows)
            angles, aux_fields = self._stored_hwp(file), self._aux(file)
            for span in (slice(start, stop) for start, stop in spans):
                hwp_angle = self._hwp.at(angles, span) if self._hwp else None
                common, aux = shared.at(span), aux_fields.over(span)
                for row, pointing, flags in zip(rows, pointer(span, hwp_angle), own, strict=True):
                    signal, cut = summed(parts, row, span), either(common, flags.at(span))
                    yield Samples(signal, pointing, cut, hwp_angle, aux=aux(row))

    def _aux(self, file: h5py.File) -> AuxFields:
        for name in self._options.aux:
            if name not in file:
                raise missing_field(name, hdf5.paths(file))
        fields = {name: hdf5.dataset(file, name) for name in self._options.aux}
        return AuxFields.checked(fields, self._shape)

    def _stored_hwp(self, file: h5py.File) -> h5py.Dataset | None:
        return hdf5.dataset(file, "hwp_angle", self._shape[1:]) if "hwp_angle" in file else None

    def _describe_hwp(self, file: h5py.File, field: str, rate: float, factor: float) -> _Hwp | None:
        if "psi" in file:  # up to version 0.12, where psi includes the HWP's angle
            return None
        if self._stored_hwp(file) is not None:
            return _Hwp(stored=factor)
        if _HWP not in file:
            return None
        speed = hdf5.number(file[_HWP], "ang_speed_radpsec")
        delay = float(self._start - hwp_origin(file, field, speed, self._options.hwp_start))
        start = factor * hdf5.number(file[_HWP], "start_angle_rad") + speed * delay
        return _Hwp(start % math.tau, speed / rate)

    def _flags(self, file: h5py.File, rows: Sequence[int]) -> list[RunLengths]:
        """The flags that all detectors share, followed by those of each row."""
        options, samples = self._options, self._shape[1]
        own = [
            RunLengths(file, f"flags_{r:04d}", samples, options.detector_flag_mask) for r in rows
        ]
        return [RunLengths(file, "global_flags", samples, options.shared_flag_mask), *own]

    def _pointer(self, file: h5py.File, rows: Sequence[int]) -> Pointer:
        if "pointings" in file:
            psi = hdf5.dataset(file, "psi", self._shape) if "psi" in file else None
            angles = hdf5.dataset(file, "pointings", (*self._shape, 3 if psi is None else 2))
            return from_angles(angles, psi, rows, self._responses)
        if _BORESIGHT in file:
            return self._from_quaternions(file, rows)
        raise InputError(f"it holds no pointing: '{_BORESIGHT}' and 'pointings' are both missing")

    def _from_quaternions(self, file: h5py.File, rows: Sequence[int]) -> Pointer:
        tod = file[next(iter(self._scales))]
        names = [_BORESIGHT, *(f"rot_quaternion_{row:04d}" for row in rows)]
        telescope, *offsets = (stored_rotation(file, name, tod, self._starts) for name in names)
        return from_quaternions(telescope, offsets, [self._responses[row] for row in rows])


def summed(parts: Sequence[tuple[Any, float]], row: int, span: slice) -> Array:
    if len(parts) == 1 and parts[0][1] == 1:
        return parts[0][0][row, span]
    return np.sum([scale * doubles(part[row, span]) for part, scale in parts], axis=0)


def angle_roundings(member: Callable[[str], Any]) -> tuple[Rounding, ...]:
    """`member` gives a dataset of the file, or an attribute of the Observation, or None."""
    return roundings({name: (member(name), kind) for name, kind in _ANGLES.items()})


def fields_of(options: ReadOptions) -> list[str]:
    """The components whose sum is the signal."""
    return [name.strip() for name in (options.signal_field or "tod").split("+")]


def describe(
    units: Mapping[str, str],
    entries: Sequence[dict[str, Any]],
    numbers: Sequence[int],
    clock: tuple[Fraction, float, int],
    options: ReadOptions,
) -> tuple[dict[str, float], Header]:
    """The factor that converts each component, and a header without its origin or HWP.

    `clock` is the start, the rate and the length. A detector without a name goes by its number in
    the whole simulation.
    """
    standard = {name: to_standard(options.unit(unit) or "K_CMB") for name, unit in units.items()}
    scales = {name: scale for name, (scale, _) in standard.items()}
    unit = common_unit({unit: f"'{name}'" for name, (_, unit) in standard.items()})
    names = [entry.get("name") or str(numbers[row]) for row, entry in enumerate(entries)]
    has_noise = is_temperature(unit) and (options.noise_field or "").lower() != "none"
    start, rate, samples = clock
    header = Header(
        name=f"litebird-{float(start):.6f}".rstrip("0").rstrip("."),
        origin="",
        format="litebird_sim",
        detectors=detector_names(names, len(names)),
        noise=tuple(noise_of(entry, rate) if has_noise else None for entry in entries),
        samples=samples,
        sample_rate=rate,
        start_time=float(start),
        unit=unit,
        scale=next(iter(scales.values())),
        frame=options.frame(FRAME),
        detector_properties=properties_of(entries),
        site=L2,
    )
    # litebird_sim stores no velocity. Its satellite circles the second Lagrange point.
    return scales, replace(header, velocity=EarthVelocity(header, at_l2=True))


def _entries(tod: h5py.Dataset) -> list[dict[str, Any]]:
    entries = hdf5.json_attribute(tod, "detectors", list)
    if len(entries) != len(tod) or not all(isinstance(entry, dict) for entry in entries):
        title = hdf5.attribute_title(tod, "detectors")
        raise InputError(f"{title} must describe its {len(tod)} rows")
    return entries
