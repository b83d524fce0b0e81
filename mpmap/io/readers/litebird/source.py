"""Files that litebird_sim wrote with write_observations. Their version is known by content."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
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
    response_of,
)
from mpmap.io.readers.litebird.time import plate_origin, stored_rotation
from mpmap.io.readers.options import ReadOptions
from mpmap.tod.source import Header, Samples, detector_names
from mpmap.tod.units import common_unit, is_temperature, to_standard

_BORESIGHT = "pointing_provider_rot_quaternion"
_PLATE = "pointing_provider_hwp"


def recognises(file: h5py.File) -> bool:
    if _BORESIGHT in file or ("global_index" in file.attrs and "local_index" in file.attrs):
        return True
    return "tod" in file and "mjd_time" in file["tod"].attrs


@dataclass(frozen=True)
class _Plate:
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
        fields = [name.strip() for name in (options.signal_field or "tod").split("+")]
        tod = hdf5.dataset(file, fields[0], (None, None))
        self._shape, self._start = tod.shape, exact_time(tod)
        self._scales, unit = _units(file, fields, tod.shape, options.input_unit or "K_CMB")
        rate = hdf5.number(tod, "sampling_rate_hz", above=0)
        entries = _entries(tod)
        # Version 0.13 has no pol_angle_rad, and its plate's angle is twice the physical one.
        doubled = not all("pol_angle_rad" in entry for entry in entries)
        self._hwp = self._describe_plate(file, fields[0], rate, 0.5 if doubled else 1.0)
        self._responses = [response_of(entry, self._hwp is not None) for entry in entries]
        self._starts: dict[object, Fraction] = {}
        has_noise = is_temperature(unit) and (options.noise_field or "").lower() != "none"
        self.header = Header(
            name=f"litebird-{float(self._start):.6f}".rstrip("0").rstrip("."),
            origin=path,
            format="litebird_sim",
            detectors=_names(file, entries),
            noise=tuple(noise_of(entry, rate) if has_noise else None for entry in entries),
            samples=tod.shape[1],
            sample_rate=rate,
            start_time=float(self._start),
            unit=unit,
            scale=next(iter(self._scales.values())),
            frame=options.frame(FRAME),
            has_hwp=self._hwp is not None,
        )
        # So that faults show before a run begins.
        self._pointer(file, range(len(entries)))
        self._flags(file, range(len(entries)))

    def read(self, rows: Sequence[int], spans: Sequence[tuple[int, int]]) -> Iterator[Samples]:
        with hdf5.opened(self.header.origin) as file:
            parts = [(hdf5.dataset(file, name, self._shape), k) for name, k in self._scales.items()]
            pointer = self._pointer(file, rows)
            shared, *own = self._flags(file, rows)
            angles = self._stored_plate(file)
            for span in (slice(start, stop) for start, stop in spans):
                plate = self._hwp.at(angles, span) if self._hwp else None
                common = shared.at(span)
                for row, pointing, flags in zip(rows, pointer(span, plate), own, strict=True):
                    signal = _signal(parts, row, span)
                    yield Samples(signal, pointing, either(common, flags.at(span)), plate)

    def _stored_plate(self, file: h5py.File) -> h5py.Dataset | None:
        return hdf5.dataset(file, "hwp_angle", self._shape[1:]) if "hwp_angle" in file else None

    def _describe_plate(
        self, file: h5py.File, field: str, rate: float, factor: float
    ) -> _Plate | None:
        if "psi" in file:  # up to version 0.12, and the plate is part of it
            return None
        if self._stored_plate(file) is not None:
            return _Plate(stored=factor)
        if _PLATE not in file:
            return None
        speed = hdf5.number(file[_PLATE], "ang_speed_radpsec")
        delay = float(self._start - plate_origin(file, field, speed, self._options.hwp_start))
        start = factor * hdf5.number(file[_PLATE], "start_angle_rad") + speed * delay
        return _Plate(start % math.tau, speed / rate)

    def _flags(self, file: h5py.File, rows: Sequence[int]) -> list[RunLengths]:
        """Those of all detectors, followed by those of each row."""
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


def _signal(parts: Sequence[tuple[h5py.Dataset, float]], row: int, span: slice) -> Array:
    if len(parts) == 1 and parts[0][1] == 1:
        return parts[0][0][row, span]
    return np.sum([scale * doubles(part[row, span]) for part, scale in parts], axis=0)


def _units(
    file: h5py.File, fields: Sequence[str], shape: tuple[int, int], default: str
) -> tuple[dict[str, float], str]:
    """The factor that converts each component, and the unit of their sum."""
    scales, units = {}, {}
    for name in fields:
        scales[name], unit = to_standard(
            hdf5.text(hdf5.dataset(file, name, shape), "units", default)
        )
        units[unit] = f"'{name}'"
    return scales, common_unit(units)


def _entries(tod: h5py.Dataset) -> list[dict[str, Any]]:
    entries = hdf5.json_attribute(tod, "detectors", list)
    if len(entries) != len(tod) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(
            f"attribute 'detectors' of '{hdf5.label(tod)}' must describe its {len(tod)} rows"
        )
    return entries


def _names(file: h5py.File, entries: Sequence[dict[str, Any]]) -> tuple[str, ...]:
    """A detector without a name goes by its number in the whole simulation."""
    numbers = range(len(entries))
    if "det_idx" in file.attrs:
        numbers = hdf5.json_attribute(file, "det_idx", list)
    names = [entry.get("name") or str(numbers[row]) for row, entry in enumerate(entries)]
    return detector_names(names, len(names))
