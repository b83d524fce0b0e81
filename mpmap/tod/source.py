"""The one interface behind which all time-ordered data lie: arrays, files and simulations."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.noise.models import DetectorNoise
from mpmap.pointing.orbit import are_dates
from mpmap.pointing.representations import Pointing
from mpmap.pointing.site import Described
from mpmap.tod.precision import Rounding


class Jump(NamedTuple):
    """A sample that does not follow on from the one before."""

    sample: int
    time: float
    missing: float
    """How many samples would fit before it; negative if the time runs back."""


class Velocity(Protocol):
    """The observer's velocity about the barycentre of the solar system."""

    @property
    def problem(self) -> str | None:
        """Why it cannot be used, if it cannot."""

    def at(self, times: Array) -> Array:
        """(3, n) in km/s, in the frame of the source's pointing."""


@dataclass(frozen=True, kw_only=True)
class Header:
    """What is known of one observation, or of one file's part of it, without reading samples."""

    name: str
    """Parts of one observation that hold different detectors have the same name and start."""
    origin: str
    """The file, or whatever else identifies the data in a message."""
    place: str | None = None
    """None if the data record a name. Otherwise the real path of the file, or "" for arrays."""
    format: str
    detectors: tuple[str, ...]
    noise: tuple[DetectorNoise | None, ...]
    """For each detector, in `unit`; None where no model is stored."""
    samples: int
    sample_rate: float
    start_time: float = 0.0
    jumps: tuple[Jump, ...] = ()
    unit: str = ""
    """Of the signal as it is read. Temperatures are always converted to K or K_CMB."""
    scale: float = 1.0
    """From the unit in which the signal is stored to `unit`."""
    frame: str | None = None
    has_hwp: bool = False
    has_azimuth: bool = False
    has_elevation: bool = False
    aux: tuple[str, ...] = ()
    """The names in `Samples.aux`."""
    polarised: bool = True
    """False if no polarisation angle is known."""
    nside: int | None = None
    """Set only if the pointing is pixel numbers, which cannot be refined or rotated."""
    left_out: tuple[tuple[str, str], ...] = ()
    """Further detectors that cannot be read, such as those flagged as a whole, and why."""
    bandwidth: float | None = None
    """Set only if the streams are demodulated: the cut-off in Hz of their low-pass filter."""
    streams_per_detector: int = 1
    """How many rows come from one detector, and so count as one hit."""
    velocity: Velocity | None = field(default=None, compare=False, repr=False)
    """None if the data hold none. It is a function of time, so every stage keeps it."""
    detector_properties: Mapping[str, tuple[str | float, ...]] = field(
        default_factory=dict, compare=False
    )
    """By name, such as "band" and "wafer": a value for each detector. See `tod/properties.py`."""
    properties: Mapping[str, str | float] = field(default_factory=dict, compare=False)
    """Of the whole observation, such as "pwv" in mm and the mean "elevation" in degrees."""
    site: Described | None = None
    """Where the data were taken, if that is known. It is checked only when it is used."""
    roundings: tuple[Rounding, ...] = ()
    """How coarse those angles are that are stored in less than double precision."""
    warnings: tuple[str, ...] = ()
    """What a reader or a stage doubts. A run gives each as a warning, after the `origin`."""

    @property
    def runs(self) -> list[tuple[int, int, float]]:
        """The first sample, the length and the start time of each stretch between jumps."""
        firsts = [0, *(jump.sample for jump in self.jumps)]
        times = [self.start_time, *(jump.time for jump in self.jumps)]
        stops = [*firsts[1:], self.samples]
        return [(a, b - a, time) for a, b, time in zip(firsts, stops, times, strict=True)]

    @property
    def seconds(self) -> float:
        """From the earliest sample to the end of the latest, gaps included."""
        ends = [(time, time + samples / self.sample_rate) for _, samples, time in self.runs]
        return max(stop for _, stop in ends) - min(start for start, _ in ends)

    @property
    def is_dated(self) -> bool:
        """Whether the times are plausible as Unix seconds."""
        first = min(time for _, _, time in self.runs)
        return are_dates(first, first + self.seconds)

    def times(self, samples: Array) -> Array:
        """The times in seconds of the samples with these numbers."""
        firsts, starts = self._run_starts
        run = np.searchsorted(firsts, samples, "right") - 1 if self.jumps else 0
        return starts[run] + (samples - firsts[run]) / self.sample_rate

    @cached_property
    def _run_starts(self) -> tuple[Array, Array]:
        firsts, _, starts = zip(*self.runs, strict=True)
        return np.array(firsts), np.array(starts)

    @property
    def rotatable(self) -> bool:
        """Whether the pointing can be turned into another frame."""
        return self.nside is None and self.frame is not None


@dataclass(frozen=True)
class Samples:
    """One detector over a block of n samples. The arrays may be views and are not to be changed."""

    signal: Array
    """(n), of any real type."""
    pointing: Pointing
    flags: Array | None = None
    """(n) of bool; True leaves the sample out."""
    hwp_angle: Array | None = None
    azimuth: Array | None = None
    elevation: Array | None = None
    psi: Array | None = None
    """The polarisation angle (n), if the data give it as such. `pointing` already includes it."""
    aux: Mapping[str, Array] = field(default_factory=dict)
    """Further time streams (n) by name, such as a thermometer's, for templates to use."""

    def flagged(self, flags: Array) -> "Samples":
        """These samples, with `flags` (n) set beside their own."""
        return replace(self, flags=flags if self.flags is None else flags | self.flags)


class Source(Protocol):
    @property
    def header(self) -> Header: ...

    def read(self, rows: Sequence[int], spans: Sequence[tuple[int, int]]) -> Iterator[Samples]:
        """For each (start, stop) in turn, the samples of each detector `header.detectors[row]`.

        Spans ascend. What the detectors share is read once for each span. A file is open only
        while the iterator runs, and any problem with it is an InputError that names it.
        """


def detector_names(given: Sequence[str] | None, count: int) -> tuple[str, ...]:
    """`count` distinct names, which are the row numbers if none are given."""
    if given is None:
        return tuple(str(row) for row in range(count))
    if not np.iterable(given):
        raise InputError(f"detectors must be a list of names, not {given!r}")
    listed = [given] if isinstance(given, str) else given
    names = tuple(
        name.decode(errors="backslashreplace") if isinstance(name, bytes) else str(name)
        for name in listed
    )
    if len(names) != count:
        raise InputError(f"there are {len(names)} detector names for {count} rows of signal")
    for name, times in Counter(names).items():
        if times > 1:
            raise InputError(f"detector {name} appears {times} times")
    return names
