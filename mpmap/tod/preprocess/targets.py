"""Stages that follow a target on the sky: one flags what is near it, and one maps about it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.pixels.harmonics import angles
from mpmap.pixels.protocol import Pixelisation
from mpmap.pointing import quaternions
from mpmap.pointing.representations import (
    Boresight,
    Pointing,
    QuaternionPointing,
    turned_onto,
    weights_of,
)
from mpmap.pointing.targets import Body, Path, Target, Viewpoint
from mpmap.tod.preprocess.stage import Span, Stage
from mpmap.tod.source import Samples, Source

T = TypeVar("T")
_NO_SITE = "the site is not known, so the Moon may be a degree from where it is taken to be"


class Zone(NamedTuple):
    target: Target
    radius: float
    """In degrees."""


class _Following(Stage, Generic[T]):
    """Caches what `derive` makes of the targets' directions over a span, for all detectors."""

    def __init__(
        self, source: Source, targets: Sequence[Target], frame: str | None, option: str
    ) -> None:
        super().__init__(source)
        header, self._frame = source.header, frame
        first = min(time for _, _, time in header.runs)
        last = max(first + header.seconds - 1 / header.sample_rate, first)
        view = Viewpoint(first, last, frame, header.site)
        try:
            self._paths: list[Path] = [target.path(view) for target in targets]
        except InputError as error:
            raise InputError(f"{header.origin}: option '{option}': {error}") from None
        if header.site is None and Body("moon") in targets:
            self.header = replace(header, warnings=(*header.warnings, _NO_SITE))
        self._last: tuple[Span, T] | None = None

    def derive(self, directions: list[Array]) -> T:
        raise NotImplementedError

    def over(self, span: Span) -> T:
        if (last := self._last) is None or last[0] != span:
            times = self.header.times(np.arange(*span))
            last = self._last = span, self.derive([path(times) for path in self._paths])
        return last[1]

    def read(self, rows: Sequence[int], spans: Sequence[Span]) -> Iterator[Samples]:
        try:
            yield from super().read(rows, spans)
        finally:
            self._last = None  # or every source of a run would hold a span's worth of memory


class Avoiding(_Following[list[Array]]):
    """Flags each sample at which the detector itself looks into one of the `zones`."""

    def __init__(self, source: Source, zones: Sequence[Zone], frame: str | None) -> None:
        super().__init__(source, [zone.target for zone in zones], frame, "avoid")
        self._cosines = [math.cos(math.radians(zone.radius)) for zone in zones]

    def derive(self, directions: list[Array]) -> list[Array]:
        return directions

    def apply(self, row: int, span: Span, parts: Sequence[Samples]) -> Samples:
        samples = parts[0]
        x, y, z = samples.pointing.directions(self._frame)
        flags = np.zeros(len(x), bool) if samples.flags is None else samples.flags.copy()
        for (a, b, c), cosine in zip(self.over(span), self._cosines, strict=True):
            flags |= a * x + b * y + c * z > cosine
        return replace(samples, flags=flags)


class Centred(_Following[Array]):
    """Turns the sky so that the target is at longitude and latitude 0, with `frame`'s north up."""

    def __init__(self, source: Source, target: Target, frame: str | None) -> None:
        if source.header.nside is not None:
            origin = source.header.origin
            raise InputError(f"{origin}: option 'centre' cannot turn pointing in pixel numbers")
        super().__init__(source, [target], frame, "centre")

    def derive(self, directions: list[Array]) -> Array:
        theta, phi = angles(directions[0]).T
        return quaternions.from_angles(math.pi / 2 - theta, 0.0, -phi)

    def apply(self, row: int, span: Span, parts: Sequence[Samples]) -> Samples:
        pointing = _CentredPointing(parts[0].pointing, self.over(span), self._frame)
        return replace(parts[0], pointing=pointing)


@dataclass(frozen=True)
class _CentredPointing:
    """`pointing` in `frame`, turned by the quaternions `turn` (n or 1, 4).

    The turned sky has no named frame. A caller that names one, as the dipole does, gets no turn.
    """

    pointing: Pointing
    turn: Array
    frame: str | None

    def project(self, grid: Pixelisation) -> tuple[Array, Array]:
        if grid.frame is not None:
            return self.pointing.project(grid)
        return turned_onto(self._meridian(), weights_of(self.pointing, self.frame), grid)

    def directions(self, frame: str | None) -> Array:
        return (self._meridian() if frame is None else self.pointing).directions(frame)

    def _meridian(self) -> Pointing:
        """A detector whose polarisation lay along the meridian before the turn."""
        theta, phi = angles(self.pointing.directions(self.frame)).T
        attitude = quaternions.multiply(self.turn, quaternions.from_angles(theta, phi, 0.0))
        return QuaternionPointing(Boresight(doubles(attitude), None, None), quaternions.IDENTITY)
