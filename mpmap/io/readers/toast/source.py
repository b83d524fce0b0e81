"""Observations that TOAST 3 wrote with SaveHDF5, in its formats 1 and 2."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import h5py
import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.io import hdf5
from mpmap.io.readers.flags import either, flagged
from mpmap.io.readers.options import ReadOptions, chosen_field
from mpmap.io.readers.times import RATE_TOLERANCE, check_precision, find_jumps, measured_rate
from mpmap.io.readers.toast.detdata import Field, field_unit, open_field
from mpmap.io.readers.toast.focal_plane import read_focal_plane
from mpmap.io.readers.toast.noise import read_noise
from mpmap.noise.models import DetectorNoise
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.protocol import Pixelisation
from mpmap.pointing import representations
from mpmap.tod.source import Header, Samples, detector_names
from mpmap.tod.units import to_standard

# The masks of TOAST's own map-maker.
SHARED_FLAG_MASK = 15
DETECTOR_FLAG_MASK = 7


def recognises(file: h5py.File) -> bool:
    return "toast_format_version" in file.attrs or "observation_detectors" in file.attrs


class ToastSource:
    def __init__(self, file: h5py.File, path: str, options: ReadOptions) -> None:
        _check_version(file)
        self._options = options
        shared, own = options.shared_flag_mask, options.detector_flag_mask
        self._shared_mask = SHARED_FLAG_MASK if shared is None else shared
        self._detector_mask = DETECTOR_FLAG_MASK if own is None else own
        listed = hdf5.json_attribute(file, "observation_detectors", list)
        names = detector_names(listed, len(listed))
        times = hdf5.dataset(file, "shared/times", (None,))
        self._shape = len(names), len(times)
        self._signal = "detdata/" + (options.signal_field or "signal")
        fields = self._fields(file)
        self._scale, unit = to_standard(field_unit(file, self._signal))
        self._plane = read_focal_plane(file, names, fields.plate is not None)
        rate = _sample_rate(times, self._plane.sample_rate)
        noise = self._noise(file, names, rate, unit)
        left_out = self._left_out(file, names, noise)
        self._rows = [row for row, name in enumerate(names) if name not in left_out]
        self.header = Header(
            name=hdf5.text(file, "observation_name"),
            origin=path,
            format="toast",
            detectors=tuple(names[row] for row in self._rows),
            noise=tuple(noise.get(names[row]) for row in self._rows),
            samples=len(times),
            sample_rate=rate,
            start_time=float(times[0]) if len(times) else 0.0,
            jumps=find_jumps(times, rate),
            unit=unit,
            scale=self._scale,
            frame=options.frame(None) or "C",
            has_hwp=fields.plate is not None,
            has_azimuth=fields.azimuth is not None,
            left_out=tuple(left_out.items()),
        )

    def read(self, rows: Sequence[int], spans: Sequence[tuple[int, int]]) -> Iterator[Samples]:
        with hdf5.opened(self.header.origin) as file:
            fields = self._fields(file)
            for start, stop in spans:
                yield from self._read_span(fields, rows, slice(start, stop))

    def _read_span(self, fields: "_Fields", rows: Sequence[int], span: slice) -> Iterator[Samples]:
        plate, azimuth, bits = (
            None if field is None else field[span]
            for field in (fields.plate, fields.azimuth, fields.shared_flags)
        )
        boresight = representations.Boresight(fields.boresight[span], plate, self.header.frame)
        shared = None if bits is None else flagged(bits, self._shared_mask)
        if fields.outside_view is not None:
            shared = either(shared, fields.outside_view(span))
        for row in (self._rows[row] for row in rows):
            signal, flags = fields.signal[row, span], shared
            if fields.flags is not None:
                flags = either(shared, flagged(fields.flags[row, span], self._detector_mask))
            if self._scale != 1:
                signal = self._scale * doubles(signal)
            yield Samples(signal, self._pointing(boresight, row), flags, plate, azimuth)

    def _pointing(self, boresight: representations.Boresight, row: int) -> representations.Pointing:
        plane = self._plane
        pointing = representations.QuaternionPointing(
            boresight, plane.offsets[row], float(plane.angles[row]), float(plane.efficiencies[row])
        )
        if self._options.input_polconv == "IAU":
            return _NegatedU(pointing, self.header.frame)
        return pointing

    def _fields(self, file: h5py.File) -> "_Fields":
        options, samples = self._options, self._shape[1]

        def shared(name: str | None, sparse: bool = False) -> h5py.Dataset | None:
            return hdf5.dataset(file, f"shared/{name}", (samples,), sparse=sparse) if name else None

        own = self._detector_mask and "detdata/flags" in file
        return _Fields(
            signal=open_field(file, self._signal, self._shape),
            flags=open_field(file, "detdata/flags", self._shape, flags=True) if own else None,
            boresight=hdf5.dataset(file, f"shared/{options.boresight_field}", (samples, 4)),
            plate=shared(chosen_field(options.hwp_field, "hwp_angle", "shared/hwp_angle" in file)),
            azimuth=shared("azimuth") if "shared/azimuth" in file else None,
            shared_flags=shared("flags", sparse=True) if "shared/flags" in file else None,
            outside_view=_outside(file, options.view) if options.view else None,
        )

    def _noise(
        self, file: h5py.File, names: Sequence[str], rate: float, unit: str
    ) -> dict[str, DetectorNoise | None]:
        stored = "metadata/noise_model" in file
        if name := chosen_field(self._options.noise_field, "noise_model", stored):
            return read_noise(hdf5.subgroup(file, f"metadata/{name}"), names, rate, unit)
        return {}

    def _left_out(
        self, file: h5py.File, names: Sequence[str], noise: dict[str, DetectorNoise | None]
    ) -> dict[str, str]:
        key = "observation_detector_flags"
        flags = hdf5.json_attribute(file, key, dict) if key in file.attrs else {}
        reasons = {}
        for row, name in enumerate(names):
            if int(flags.get(name, 0)) & self._detector_mask:
                reasons[name] = "flagged as a whole"
            elif not self._plane.usable(row):
                reasons[name] = "no valid entry in the focal plane"
            elif name in noise and noise[name] is None:
                reasons[name] = "no weight in the noise model"
        return reasons


@dataclass(frozen=True)
class _Fields:
    """What has a time axis, in an open file."""

    signal: Field
    flags: Field | None
    boresight: h5py.Dataset
    plate: h5py.Dataset | None
    azimuth: h5py.Dataset | None
    shared_flags: h5py.Dataset | None
    outside_view: Callable[[slice], Array] | None


@dataclass(frozen=True)
class _NegatedU:
    """Pointing whose U weights change sign in the file's `frame`, before any rotation."""

    pointing: representations.Pointing
    frame: str | None

    def project(self, grid: Pixelisation) -> tuple[Array, Array]:
        pixels, weights = self.pointing.project(grid)
        if grid.frame in (None, self.frame):
            return pixels, weights * [1.0, 1.0, -1.0]
        own = self.pointing.project(Healpix(1))[1]
        turn = np.exp(-2j * np.arctan2(own[:, 2], own[:, 1]))
        turned = (weights[:, 1] + 1j * weights[:, 2]) * turn
        return pixels, np.stack([weights[:, 0], turned.real, turned.imag], axis=1)

    def directions(self, frame: str | None) -> Array:
        return self.pointing.directions(frame)


def _check_version(file: h5py.File) -> None:
    version = hdf5.number(file, "toast_format_version")
    if version not in (1, 2):
        remedy = "upgrade mpmap" if version > 2 else "load it and save it with a newer TOAST"
        raise InputError(f"it is in TOAST's format {version:g}, and mpmap reads 1 and 2; {remedy}")


def _sample_rate(times: h5py.Dataset, nominal: float | None) -> float:
    """The focal plane's exact rate, unless the data have been resampled."""
    if nominal:
        check_precision(times, nominal)
    measured = measured_rate(times)
    if nominal and (not measured or abs(measured / nominal - 1) < RATE_TOLERANCE):
        return nominal
    if not measured:
        raise InputError("neither the focal plane nor 'shared/times' gives a sample rate")
    return measured


def _outside(file: h5py.File, view: str) -> Callable[[slice], Array]:
    """A function that flags the samples of a span which lie in none of the intervals."""
    times = hdf5.dataset(file, "shared/times")
    starts, stops = np.sort(doubles(hdf5.table(file, f"intervals/{view}", (2, None))))
    if len(times):
        stops[stops == times[-1]] = np.inf  # such an interval includes the last sample

    def outside(span: slice) -> Array:
        now = doubles(times[span])
        return np.searchsorted(starts, now, "right") <= np.searchsorted(stops, now, "right")

    return outside
