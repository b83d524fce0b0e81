"""An Observation of litebird_sim in memory, as a Source."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError, suggestion
from mpmap.io.readers.flags import either, flagged
from mpmap.io.readers.litebird import detectors
from mpmap.io.readers.litebird.dates import from_mjd
from mpmap.io.readers.litebird.source import angle_roundings, describe, fields_of, summed
from mpmap.io.readers.litebird.time import Rotation
from mpmap.io.readers.options import ReadOptions
from mpmap.tod.auxiliary import AuxFields, missing_field
from mpmap.tod.source import Samples
from mpmap.tod.velocity import StoredVelocity

_ENTRIES = "name pol_angle_rad pol_efficiency net_ukrts fknee_mhz fmin_hz alpha"


class InMemoryLitebird:
    def __init__(self, observation: Any, origin: str, options: ReadOptions) -> None:
        if not hasattr(observation, "tod_list"):
            raise InputError(
                f"expected an Observation of litebird_sim, not {type(observation).__name__}"
            )
        self._observation, self._options = observation, options
        units = {
            tod.name: getattr(tod.units, "name", str(tod.units)) for tod in observation.tod_list
        }
        for name in fields_of(options):
            if name not in units or getattr(observation, name) is None:
                raise InputError(f"it has no time-ordered data '{name}'; {suggestion(name, units)}")
        self._angles = getattr(observation, "pointing_matrix", None)
        if self._angles is None and observation.pointing_provider is None:
            raise InputError("it has no pointing; call prepare_pointings first")
        self._hwp = getattr(observation, "hwp_angle", None)
        if self._hwp is None and observation.pointing_provider is not None:
            self._hwp = observation.get_hwp_angle()
        entries = [_entry(observation, row) for row in range(observation.n_detectors)]
        self._responses = [detectors.response_of(e, self._hwp is not None) for e in entries]
        clock = (
            _seconds(observation.start_time),
            float(observation.sampling_rate_hz),
            int(observation.n_samples),
        )
        used = {name: units[name] for name in fields_of(options)}
        self._scales, header = describe(used, entries, observation.det_idx, clock, options)
        self._aux, has_hwp = _aux_fields(observation, options.aux), self._hwp is not None
        self.header = replace(header, origin=origin, has_hwp=has_hwp, aux=self._aux.names)
        if (given := getattr(observation, "velocity", None)) is not None:
            velocity = StoredVelocity(self.header, partial(nullcontext, given))
            self.header = replace(self.header, velocity=velocity)
        self._pointer(range(len(entries)))  # reports bad pointing before any sample is read
        found = angle_roundings(lambda name: getattr(observation, name, None))
        self.header = replace(self.header, roundings=found)

    def read(self, rows: Sequence[int], spans: Sequence[tuple[int, int]]) -> Iterator[Samples]:
        observation, options, pointer = self._observation, self._options, self._pointer(rows)
        parts = [(getattr(observation, name), scale) for name, scale in self._scales.items()]
        for span in (slice(start, stop) for start, stop in spans):
            hwp = None if self._hwp is None else self._hwp[span]
            common = self._flags("global_flags", span, options.shared_flag_mask)
            aux = self._aux.over(span)
            for row, pointing in zip(rows, pointer(span, hwp), strict=True):
                own = self._flags("local_flags", (row, span), options.detector_flag_mask)
                signal = summed(parts, row, span)
                yield Samples(signal, pointing, either(common, own), hwp, aux=aux(row))

    def _flags(self, name: str, index: Any, mask: int | None) -> Array | None:
        values = getattr(self._observation, name, None)
        return None if values is None else flagged(values[index], mask)

    def _pointer(self, rows: Sequence[int]) -> detectors.Pointer:
        if self._angles is not None:
            return detectors.from_angles(self._angles, None, rows, self._responses)
        telescope = self._rotation(self._observation.pointing_provider.bore2ecliptic_quats)
        offsets = [self._rotation(self._observation.quat[row]) for row in rows]
        return detectors.from_quaternions(telescope, offsets, [self._responses[r] for r in rows])

    def _rotation(self, given: Any) -> Rotation:
        if len(given.quats) == 1:
            return Rotation(given.quats)
        delay, header = self._observation.start_time - given.start_time, self.header
        delay = float(delay.to_value("s") if hasattr(delay, "to_value") else delay)
        rates = given.sampling_rate_hz, delay, header.sample_rate
        return Rotation.covering(given.quats, *rates, header.samples)


def _aux_fields(observation: Any, names: Sequence[str]) -> AuxFields:
    """Attributes of the Observation: components of its TOD, or arrays that the user has added."""
    for name in names:
        if getattr(observation, name, None) is None:
            raise missing_field(
                name, [k for k, v in vars(observation).items() if hasattr(v, "shape")]
            )
    shape = int(observation.n_detectors), int(observation.n_samples)
    return AuxFields.checked({name: getattr(observation, name) for name in names}, shape)


def _entry(observation: Any, row: int) -> dict[str, Any]:
    values = {
        key: getattr(observation, key)[row] for key in _ENTRIES.split() if hasattr(observation, key)
    }
    for key in detectors.COLUMNS:
        if np.shape(column := getattr(observation, key, ())) == (observation.n_detectors,):
            values.setdefault(key, np.asarray(column)[row])
    return {key: value.item() if hasattr(value, "item") else value for key, value in values.items()}


def _seconds(time: Any) -> Fraction:
    """As in its files: a number of seconds as it is, and an astropy Time counted from 1970."""
    return from_mjd(str(time.to_value("mjd", "str"))) if hasattr(time, "mjd") else Fraction(time)
