"""A TOAST observation as a Source."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.io.readers.flags import either, flagged
from mpmap.io.readers.options import ReadOptions, chosen_field
from mpmap.io.readers.times import RATE_TOLERANCE, check_precision, find_jumps, measured_rate
from mpmap.io.readers.toast.content import Content, Fields, weather_of
from mpmap.io.readers.toast.focal_plane import FocalPlane
from mpmap.io.readers.toast.response import DEMODULATED, Detector, Span
from mpmap.noise.models import DetectorNoise
from mpmap.tod.precision import roundings
from mpmap.tod.preprocess.demodulated import pass_band
from mpmap.tod.properties import mean_elevation, scalars_in
from mpmap.tod.source import Header, Samples
from mpmap.tod.units import to_standard
from mpmap.tod.velocity import StoredVelocity

# The masks of TOAST's own map-maker.
SHARED_FLAG_MASK = 15
DETECTOR_FLAG_MASK = 7
# Demodulate divides its noise model by its downsampling, which it does not record and which is 3
# by default. It also leaves out that Q and U have twice the noise of I.
_DEMODULATED_POWER = {"demod0": 3.0, "demod4r": 6.0, "demod4i": 6.0}


class ToastSource:
    """The header is read from `content`, and the samples from the one that `reopen` opens."""

    def __init__(
        self,
        content: Content,
        reopen: Callable[[], AbstractContextManager[Content]],
        origin: str,
        options: ReadOptions,
    ) -> None:
        self._reopen, self._options = reopen, options
        shared, own = options.shared_flag_mask, options.detector_flag_mask
        self._shared_mask = SHARED_FLAG_MASK if shared is None else shared
        self._detector_mask = DETECTOR_FLAG_MASK if own is None else own
        fields, names = Fields.of(content, options), content.detectors
        scale, unit = to_standard(options.unit(content.unit(options.signal_field or "signal")))
        plane, times = content.focal_plane(fields.hwp is not None), fields.times
        rate = _sample_rate(times, plane.sample_rate)
        noise, gains = self._noise(content, rate, unit), self._gains(content)
        left_out = self._left_out(content, plane, noise, gains)
        self._detectors = [
            Detector(row, *plane.entry(row), gains[name], _kind(name))
            for row, name in enumerate(names)
            if name not in left_out
        ]
        demodulated = any(map(_kind, names))
        self._check_demodulation(fields)
        self._outside = _Outside(content.intervals(options.view), times) if options.view else None
        heights = None if fields.elevation is None else fields.elevation.__getitem__
        self.header = Header(
            name=content.name,
            origin=origin,
            format="toast",
            detectors=tuple(names[one.row] for one in self._detectors),
            noise=tuple(noise.get(names[one.row]) for one in self._detectors),
            samples=len(times),
            sample_rate=rate,
            start_time=float(times[0]) if len(times) else 0.0,
            jumps=find_jumps(times, rate),
            unit=unit,
            scale=scale,
            frame=options.frame(None) or "C",
            site=options.site or content.site(),
            polarised=plane.polarised or demodulated or fields.weights is not None,
            has_hwp=fields.hwp is not None and not demodulated,
            has_azimuth=fields.azimuth is not None,
            has_elevation=fields.elevation is not None,
            aux=fields.aux.names,
            left_out=tuple(left_out.items()),
            bandwidth=options.bandwidth or _bandwidth(fields, rate) if demodulated else None,
            detector_properties=plane.columns.rows([one.row for one in self._detectors]),
            properties=mean_elevation(heights, len(times)) | scalars_in(weather_of(content)),
            roundings=roundings(
                {
                    options.boresight_field: (fields.boresight, "quaternion"),
                    options.hwp_field or "hwp_angle": (None if demodulated else fields.hwp, "hwp"),
                }
            ),
        )
        # TOAST keeps the velocity in the frame of this boresight, and of no other.
        if content.has("shared/velocity") and options.boresight_field == "boresight_radec":
            velocity = StoredVelocity(self.header, partial(_velocity, reopen))
            self.header = replace(self.header, velocity=velocity)

    def read(self, rows: Sequence[int], spans: Sequence[tuple[int, int]]) -> Iterator[Samples]:
        with self._reopen() as content:
            fields = Fields.of(content, self._options)
            for start, stop in spans:
                yield from self._read_span(fields, rows, slice(start, stop))

    def _read_span(self, fields: Fields, rows: Sequence[int], span: slice) -> Iterator[Samples]:
        azimuth, elevation, bits = (
            None if f is None else f[span]
            for f in (fields.azimuth, fields.elevation, fields.shared_flags)
        )
        shared, header = None if bits is None else flagged(bits, self._shared_mask), self.header
        # TOAST computes no pointing where the lowest bit is set.
        invalid = None if bits is None else flagged(bits, self._shared_mask | 1)
        looks = Span(fields, span, invalid, header.frame, self._options)
        if self._outside is not None:
            shared = either(shared, self._outside.at(doubles(fields.times[span])))
        aux = fields.aux.over(span)
        for detector in (self._detectors[row] for row in rows):
            signal, flags = fields.signal[detector.row, span], shared
            if fields.flags is not None:
                flags = either(
                    shared, flagged(fields.flags[detector.row, span], self._detector_mask)
                )
            if header.scale != 1:
                signal = header.scale * doubles(signal)
            hwp = looks.hwp if header.has_hwp else None
            pointing = looks.pointing(detector)
            yield Samples(signal, pointing, flags, hwp, azimuth, elevation, aux=aux(detector.row))

    def _noise(self, content: Content, rate: float, unit: str) -> dict[str, DetectorNoise | None]:
        stored = content.has("metadata/noise_model")
        if not (name := chosen_field(self._options.noise_field, "noise_model", stored)):
            return {}
        try:
            rows = content.noise(name).rows(content.detectors, rate, unit)
        except InputError as error:
            raise InputError(
                f"noise model 'metadata/{name}': {error}; set noise_field to none to do without it"
            ) from None
        factors = {name: math.sqrt(_DEMODULATED_POWER.get(_kind(name) or "", 1)) for name in rows}
        return {name: row and row.scaled(factors[name]) for name, row in rows.items()}

    def _gains(self, content: Content) -> dict[str, float]:
        """The gains that TOAST's StokesWeights applies; NaN for a detector that the table lacks."""
        given = self._options.gain_field
        name = chosen_field(given, "cal", True)
        table: Mapping[str, Any] = (name and content.numbers(name)) or {}
        keys = {
            d: d.partition("_")[2] if _kind(d) and d not in table else d for d in content.detectors
        }
        found = {
            d: table[key] for d, key in keys.items() if isinstance(table.get(key), numbers.Real)
        }
        if name and given and not table:
            raise InputError(f"its metadata hold no dictionary of gains named '{given}'")
        return {d: float(found.get(d, math.nan if found else 1.0)) for d in content.detectors}

    def _left_out(
        self,
        content: Content,
        plane: FocalPlane,
        noise: Mapping[str, DetectorNoise | None],
        gains: Mapping[str, float],
    ) -> dict[str, str]:
        reasons = {}
        for row, name in enumerate(content.detectors):
            if int(content.detector_flags.get(name, 0)) & self._detector_mask:
                reasons[name] = "flagged as a whole"
            elif not plane.usable(row):
                reasons[name] = "no valid entry in the focal plane"
            elif name in noise and noise[name] is None:
                reasons[name] = "no weight in the noise model"
            elif not 0 < abs(gains[name]) < math.inf:
                reasons[name] = "no valid gain"
            elif name.startswith(("demod2r_", "demod2i_")):
                reasons[name] = "demodulated at twice the HWP's frequency, where the sky is not"
        return reasons

    def _check_demodulation(self, fields: Fields) -> None:
        has_q_or_u = any(one.kind in DEMODULATED[1:] for one in self._detectors)
        if fields.weights is not None or not has_q_or_u:
            return
        if self._options.demod_frame == "horizon" and fields.horizon is None:
            raise InputError("demod_frame is horizon, but 'shared/boresight_azel' is missing")
        if self._options.demod_frame is None and fields.horizon is not None:
            raise InputError(
                "TOAST does not record the frame in which it demodulated Q and U; set demod_frame "
                "to horizon if Demodulate's Stokes weights used boresight_azel, and else to sky"
            )


@contextmanager
def _velocity(reopen: Callable[[], AbstractContextManager[Content]]) -> Iterator[Any]:
    with reopen() as content:
        yield content.shared("velocity", (None, 3))


def _kind(name: str) -> str | None:
    return next((kind for kind in DEMODULATED if name.startswith(f"{kind}_")), None)


def _bandwidth(fields: Fields, rate: float) -> float:
    return (fields.hwp is not None and pass_band(fields.hwp[:], rate)) or rate / 2


def _sample_rate(times: Any, nominal: float | None) -> float:
    """The focal plane's exact rate, unless the data have been resampled."""
    if nominal:
        check_precision(times, nominal)
    measured = measured_rate(times)
    if nominal and (not measured or abs(measured / nominal - 1) < RATE_TOLERANCE):
        return nominal
    if not measured:
        raise InputError("neither the focal plane nor 'shared/times' gives a sample rate")
    return measured


class _Outside:
    """The times that lie in none of some intervals."""

    def __init__(self, intervals: Array, times: Any) -> None:
        self._starts, self._stops = np.sort(doubles(intervals))
        if len(times):
            self._stops[self._stops == times[-1]] = np.inf  # it includes the last sample

    def at(self, now: Array) -> Array:
        begun, ended = (
            np.searchsorted(edges, now, "right") for edges in (self._starts, self._stops)
        )
        return begun <= ended
