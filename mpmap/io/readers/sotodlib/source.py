"""An AxisManager as a Source, whether it lies in a file or in memory."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.io.readers.options import ReadOptions, chosen_field
from mpmap.io.readers.sotodlib.fields import (
    Angle,
    Manager,
    Ranges,
    angle_of,
    array_of,
    aux_of,
    deflected,
    focal_plane_of,
    has_angles,
    per_detector,
    properties_of,
    roundings_of,
    site_of,
    text_of,
    track_of,
    wobble_of,
)
from mpmap.io.readers.times import check_precision, find_jumps, measured_rate
from mpmap.noise.models import DetectorNoise, OneOverF
from mpmap.pointing.representations import Boresight, QuaternionPointing
from mpmap.tod.preprocess.demodulated import PASS_BAND, pass_band
from mpmap.tod.properties import Value, mean_elevation
from mpmap.tod.source import Header, Samples, detector_names
from mpmap.tod.units import to_standard

# What each demodulated stream sees: I, polarisation, and the angle added to the detector's.
_DEMODULATED = {"dsT": (1, 0, 0.0), "demodQ": (0, 1, 0.0), "demodU": (0, 1, math.pi / 4)}
_USUAL_HWP_HERTZ = 2.0  # of the Simons Observatory
_WHITE_NOISE = [f"preprocess/noiseQ_mapmaking/{name}" for name in ("psd", "white_noise", "std")]
_WOBBLES = 16  # boresights that are kept at once: a telescope has 7 wafers of 2 bands
_UNPLACED = "no valid entry in the focal plane"


class SotodlibSource:
    """The header is read from `manager`, and the samples from the one that `reopen` opens.

    `origin` names the data in messages. Without an obs_id, `fallback` is their name and real path.
    """

    def __init__(
        self,
        manager: Manager,
        reopen: Callable[[], AbstractContextManager[Manager]],
        origin: str,
        fallback: tuple[str, str],
        options: ReadOptions,
    ) -> None:
        self._reopen, self._options = reopen, options
        names = detector_names(manager.detectors, len(manager.detectors))
        times = array_of(manager, "timestamps", (None,))
        self._shape, rate = (len(names), len(times)), measured_rate(times)
        if not rate:
            raise InputError("'timestamps' must hold two or more rising times")
        check_precision(times, rate)
        kinds = self._choose_signals(manager)
        demodulated = kinds[0] in _DEMODULATED
        scale, unit = to_standard(options.unit(manager.unit(kinds[0])))
        hwp = self._hwp(manager)
        self._offsets, self._responses = focal_plane_of(manager, demodulated or hwp is not None)
        self._wobble = wobble_of(manager, options)
        needed = [self._offsets, self._responses] + ([] if self._wobble is None else [self._wobble])
        usable = np.isfinite(np.column_stack(needed)).all(axis=1)
        self._streams = [(kind, row) for row in np.flatnonzero(usable).tolist() for kind in kinds]
        # Look these up now, so that bad input is reported before any sample is read.
        track_of(manager, options)
        self._cuts(manager)
        self._wobbling(manager)
        named = text_of(manager, "obs_info/obs_id")
        columns, scalars = properties_of(manager)
        self.header = Header(
            name=named or fallback[0],
            origin=origin,
            place=None if named else fallback[1],
            format="sotodlib",
            detectors=tuple(names[r] + f":{kind}" * demodulated for kind, r in self._streams),
            noise=self._noise(manager, scale, rate, demodulated),
            samples=len(times),
            sample_rate=rate,
            start_time=float(times[0]),
            jumps=find_jumps(times, rate),
            unit=unit,
            scale=scale,
            frame=options.frame("C"),
            site=site_of(manager, options),
            polarised=has_angles(manager),
            has_hwp=hwp is not None and not demodulated,
            has_azimuth=manager.field("boresight/az") is not None,
            has_elevation=manager.field("boresight/el") is not None,
            aux=aux_of(manager, options.aux, self._shape).names,
            left_out=tuple((names[r], _UNPLACED) for r in np.flatnonzero(~usable)),
            bandwidth=options.bandwidth or _bandwidth(hwp, rate) if demodulated else None,
            streams_per_detector=len(kinds),
            detector_properties=columns.rows([row for _, row in self._streams]),
            properties=_elevation(manager, len(times)) | scalars,
            roundings=roundings_of(manager, None if demodulated else self._hwp_path(manager)),
        )

    def read(self, rows: Sequence[int], spans: Sequence[tuple[int, int]]) -> Iterator[Samples]:
        scale, streams = self.header.scale, [self._streams[row] for row in rows]
        with self._reopen() as manager:
            signals = {kind: array_of(manager, kind, self._shape) for kind in dict(streams)}
            angles = self._hwp(manager) if self.header.has_hwp else None
            track, cuts = track_of(manager, self._options), self._cuts(manager)
            aux_fields = aux_of(manager, self._options.aux, self._shape)
            wobbling, known = self._wobbling(manager), self.header.has_elevation
            height = angle_of(manager, "boresight/el", self._shape[1]) if known else None
            for span in (slice(start, stop) for start, stop in spans):
                hwp, (attitude, azimuth) = angles(span) if angles else None, track(span)
                boresight = self._boresights(attitude, hwp, wobbling(span) if wobbling else None)
                elevation = height(span) if height else None
                aux = aux_fields.over(span)
                for kind, row in streams:
                    signal = signals[kind][row, span]
                    yield Samples(
                        signal if scale == 1 else scale * doubles(signal),
                        self._pointing(boresight(row), kind, row),
                        cuts(row, span) if cuts else None,
                        hwp,
                        azimuth,
                        elevation,
                        aux=aux(row),
                    )

    def _wobbling(self, manager: Manager) -> Angle | None:
        """The angle of an HWP that deflects the beams, even if its modulation is ignored."""
        if self._wobble is None:
            return None
        path = self._hwp_path(manager) or "hwp_angle"
        if manager.field(path) is None:
            raise InputError(f"its wobble needs '{path}'; set wobble_field to none to ignore it")
        return angle_of(manager, path, self._shape[1])

    def _boresights(
        self, attitude: Array, hwp: Array | None, wobbling: Array | None
    ) -> Callable[[int], Boresight]:
        """A function from a row to its boresight, which detectors of the same wobble share."""
        wobble = self._wobble
        if wobble is None or wobbling is None:
            shared = Boresight(attitude, hwp, "C")
            return lambda row: shared
        of = functools.lru_cache(_WOBBLES)(
            lambda *own: Boresight(deflected(attitude, wobbling, *own), hwp, "C")
        )
        return lambda row: of(*wobble[row])

    def _pointing(self, boresight: Boresight, kind: str, row: int) -> QuaternionPointing:
        sees_i, sees_p, angle = _DEMODULATED.get(kind, (1, 1, 0.0))
        intensity, efficiency = self._responses[row].tolist()
        offset = self._offsets[row]
        return QuaternionPointing(boresight, offset, angle, sees_p * efficiency, sees_i * intensity)

    def _choose_signals(self, manager: Manager) -> list[str]:
        given = self._options.signal_field
        present = [kind for kind in _DEMODULATED if manager.field(kind) is not None]
        kinds = [given] if given else present if {"demodQ", "demodU"} <= {*present} else []
        kinds = kinds or (present if present and manager.field("signal") is None else ["signal"])
        for kind in kinds:
            array_of(manager, kind, self._shape)
        if len(units := {manager.unit(kind) for kind in kinds}) > 1:
            raise InputError(f"its demodulated streams differ in their units: {sorted(units)}")
        return kinds

    def _hwp_path(self, manager: Manager) -> str | None:
        exists = manager.field("hwp_angle") is not None
        return chosen_field(self._options.hwp_field, "hwp_angle", exists)

    def _hwp(self, manager: Manager) -> Angle | None:
        path = self._hwp_path(manager)
        return angle_of(manager, path, self._shape[1]) if path else None

    def _cuts(self, manager: Manager) -> Callable[[int, slice], Array | None] | None:
        usual = [p for p in ("flags/glitch_flags", "glitch_flags") if manager.field(p) is not None]
        path = chosen_field(self._options.cuts_field, [*usual, ""][0], bool(usual))
        if not path or self._options.detector_flag_mask == 0:
            return None
        cuts = manager.field(path := path.replace(".", "/"))
        if getattr(cuts, "shape", None) not in (self._shape, self._shape[1:]):
            raise InputError(f"the cuts '{path}' are missing, or their shape is not {self._shape}")
        if isinstance(cuts, Ranges):
            return cuts.at
        return lambda row, span: (cuts[row, span] if len(cuts.shape) > 1 else cuts[span]) != 0

    def _noise(
        self, manager: Manager, scale: float, rate: float, demodulated: bool
    ) -> tuple[DetectorNoise | None, ...]:
        """Each stream's white noise, from that stored for demodQ. dsT has half the variance."""
        shapes = {path: getattr(manager.field(path), "shape", None) for path in _WHITE_NOISE}
        usual = [path for path in shapes if demodulated and shapes[path] == self._shape[:1]]
        if not (path := chosen_field(self._options.noise_field, [*usual, ""][0], bool(usual))):
            return (None,) * len(self._streams)
        levels = scale * _white_levels(manager, path.replace(".", "/"), rate)
        sigmas = (levels[row] / math.sqrt(2 if kind == "dsT" else 1) for kind, row in self._streams)
        return tuple(DetectorNoise(OneOverF(s)) if 0 < s < math.inf else None for s in sigmas)


def _white_levels(manager: Manager, path: str, rate: float) -> Array:
    """(D): the rms of a sample of white noise. Any field but `std` is an amplitude density."""
    if path.rpartition("/")[2] == "std":
        # `std` holds only at the sample rate at which it was measured, so prefer the density.
        if manager.field(density := path.removesuffix("std") + "white_noise") is None:
            return per_detector(manager, path)
        path = density
    return per_detector(manager, path) * math.sqrt(rate / 2)


def _elevation(manager: Manager, samples: int) -> dict[str, Value]:
    try:
        return mean_elevation(angle_of(manager, "boresight/el", samples), samples)
    except InputError:  # pointing on the sky needs none
        return {}


def _bandwidth(hwp: Angle | None, rate: float) -> float:
    measured = pass_band(hwp(slice(None)), rate) if hwp else None
    return measured or PASS_BAND * _USUAL_HWP_HERTZ
