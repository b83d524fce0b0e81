"""The view of one detector in one chunk that templates, and users, are given."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.pixels.harmonics import angles
from mpmap.pointing.representations import polarised_weights
from mpmap.tod.source import Samples
from mpmap.tod.streams import SampleBlock, Stream, by_source


class TOD:
    """The time-ordered data of one detector in one chunk. mpmap makes these; you only read them.

    Every array has one value for each of the N samples and is read-only. Angles are in radians.
    Where `flags` is true, the other arrays may hold anything.

    Examples
    --------
    >>> import tempfile, mpmap
    >>> folder = tempfile.mkdtemp()
    >>> scan = mpmap.Observation(signal=[1.0, 3.0], pixels=[2, 2], flags=[0, 1], sample_rate=2.0)
    >>> mpmap.write_observation(f"{folder}/scan.h5", scan, nside=1)
    >>> (tod,) = mpmap.read(folder)
    >>> tod.time, tod.signal[~tod.flags]
    (array([0. , 0.5]), array([1.]))
    """

    def __init__(self, stream: Stream, samples: Samples, frame: str | None) -> None:
        self._stream, self._samples, self._frame = stream, samples, frame

    def __len__(self) -> int:
        return self._stream.chunk.samples

    def __repr__(self) -> str:
        return f"<mpmap.TOD: {len(self):,} samples of {self.detector} in {self.observation}>"

    @property
    def detector(self) -> str:
        """The detector's name."""
        return self._stream.detector

    @property
    def observation(self) -> str:
        """The observation's name."""
        return self._stream.chunk.observation

    @property
    def sample_rate(self) -> float:
        """In Hz."""
        return self._stream.chunk.sample_rate

    @cached_property
    def time(self) -> Array:
        """In seconds, on the observation's clock."""
        return _frozen(self._stream.chunk.times(slice(0, len(self))))

    @cached_property
    def signal(self) -> Array:
        """In the unit of the map, so temperatures are in kelvin."""
        return _frozen(self._samples.signal)

    @cached_property
    def flags(self) -> Array:
        """True where a sample is flagged, or is not finite."""
        given = self._samples.flags
        invalid = ~np.isfinite(self._samples.signal)
        return _frozen(invalid if given is None else invalid | given, bool)

    @cached_property
    def theta(self) -> Array:
        """The colatitude, in the frame of the map."""
        return _frozen(self._angles[:, 0])

    @cached_property
    def phi(self) -> Array:
        """The longitude, from 0 to 2 pi."""
        return _frozen(self._angles[:, 1])

    @cached_property
    def psi(self) -> Array:
        """The polarisation angle without the HWP's, from 0 to pi, from south towards east."""
        angle = np.angle(polarised_weights(self._samples.pointing, self._frame)) / 2
        return _frozen((angle if self.hwp_angle is None else angle - 2 * self.hwp_angle) % np.pi)

    @cached_property
    def azimuth(self) -> Array | None:
        """The boresight's, or None if the data do not hold it."""
        return _optional(self._samples.azimuth)

    @cached_property
    def elevation(self) -> Array | None:
        """The boresight's, or None if the data do not hold it."""
        return _optional(self._samples.elevation)

    @cached_property
    def hwp_angle(self) -> Array | None:
        """The half-wave plate's, or None if there is none."""
        return _optional(self._samples.hwp_angle)

    @cached_property
    def aux(self) -> Mapping[str, Array]:
        """Further time streams by name, as the observation or the reader was given them."""
        return {name: _frozen(values) for name, values in self._samples.aux.items()}

    @cached_property
    def _angles(self) -> Array:
        return angles(self._samples.pointing.directions(self._frame))


def contents(tod: TOD) -> tuple[Stream, Samples]:
    """The stream and the samples behind a view, for mpmap's own use."""
    return tod._stream, tod._samples


def read_streams(
    streams: Sequence[Stream], chosen: Iterable[int] | None = None
) -> Iterator[SampleBlock]:
    """Like `read_blocks`, but each block is a whole stream."""
    for source, chunk, members in by_source(streams, chosen):
        read = source.read([streams[s].row for s in members], [(chunk.first, chunk.span.stop)])
        for s, samples in zip(members, read, strict=True):
            yield SampleBlock(s, 0, samples)


def _frozen(values: Array, dtype: Any = None) -> Array:
    """A read-only view, so that a template cannot change the caller's arrays."""
    view = (doubles(values) if dtype is None else np.asarray(values, dtype)).view()
    view.flags.writeable = False
    return view


def _optional(values: Array | None) -> Array | None:
    return None if values is None else _frozen(values)
