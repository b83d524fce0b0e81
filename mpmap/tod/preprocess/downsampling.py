"""Fewer samples, each the mean of several. White noise stays white, and the weights stay exact."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpmap._core.arrays import Array, boundaries, doubles
from mpmap.errors import InputError
from mpmap.pixels.protocol import Pixelisation
from mpmap.pointing.representations import Pointing, x_axis
from mpmap.tod.preprocess.stage import Span, Stage
from mpmap.tod.source import Jump, Samples, Source


@dataclass(frozen=True)
class _MeanPointing:
    """The mean pointing of the samples in each row of `groups`.

    The Stokes weights are averaged, and not the angles, which is exact for a turning HWP.
    """

    pointing: Pointing
    groups: Array
    pixelised: bool

    def project(self, grid: Pixelisation) -> tuple[Array, Array]:
        pixels, weights = self.pointing.project(grid)
        members = pixels[self.groups]
        pixels = members[:, members.shape[1] // 2].copy()
        if members.shape[1] % 2 == 0 and not self.pixelised:
            # No sample lies in the middle, and half a sample's lag would blur the map.
            x, y, z = np.nan_to_num(self.directions(grid.frame))
            pixels = grid.pixels_at(np.arctan2(np.hypot(x, y), z), np.arctan2(y, x))
        return np.where(members.min(axis=1) < 0, -1, pixels), weights[self.groups].mean(axis=1)

    def directions(self, frame: str | None) -> Array:
        sums = self.pointing.directions(frame)[:, self.groups].sum(axis=2)
        with np.errstate(invalid="ignore"):
            return doubles(sums / np.linalg.norm(sums, axis=0))

    def x_axis(self) -> Array | None:
        return None if (axis := x_axis(self.pointing)) is None else axis[:, self.groups[:, 0]]


class Downsampled(Stage):
    """The means of `factor` consecutive samples, flagged if any of them is.

    What is left over before a jump in time, or the end, is dropped.
    """

    def __init__(self, source: Source, factor: int) -> None:
        super().__init__(source)
        header, self._factor = source.header, factor
        runs = [run for run in header.runs if run[1] >= factor]
        if not runs:
            raise InputError(f"{header.origin}: it is too short to downsample by {factor}")
        self._firsts = np.array([first for first, _, _ in runs])
        self._starts = boundaries(length // factor for _, length, _ in runs)
        rate = header.sample_rate / factor
        times = [time + (factor - 1) / 2 / header.sample_rate for _, _, time in runs]
        missing = np.diff(times) * rate - np.diff(self._starts[:-1])
        self.header = replace(
            header,
            noise=tuple(noise and noise.scaled(1 / math.sqrt(factor)) for noise in header.noise),
            samples=int(self._starts[-1]),
            sample_rate=rate,
            start_time=times[0],
            jumps=tuple(map(Jump, self._starts[1:-1].tolist(), times[1:], missing.tolist())),
        )

    def positions(self, samples: Array) -> Array:
        """Where in the source the first sample of each mean lies."""
        run = np.searchsorted(self._starts[:-1], samples, "right") - 1
        return self._firsts[run] + (samples - self._starts[run]) * self._factor

    def needs(self, span: Span) -> Span:
        first, last = self.positions(np.array([span[0], span[1] - 1]))
        return int(first), int(last) + self._factor

    def linear(self, row: int, span: Span, signals: Sequence[Array]) -> Array:
        return _mean(signals[0], self._groups(span))

    def apply(self, row: int, span: Span, parts: Sequence[Samples]) -> Samples:
        samples, groups = parts[0], self._groups(span)
        angles = {
            name: _mean_angle(doubles(values)[groups])
            for name, values in vars(samples).items()
            if name not in ("signal", "flags") and isinstance(values, np.ndarray)
        }
        return replace(
            samples,
            signal=self.linear(row, span, [samples.signal]),
            pointing=_MeanPointing(samples.pointing, groups, self.header.nside is not None),
            flags=None if samples.flags is None else samples.flags[groups].max(axis=1),
            aux={name: _mean(values, groups) for name, values in samples.aux.items()},
            **angles,
        )

    def _groups(self, span: Span) -> Array:
        firsts = self.positions(np.arange(*span))
        return (firsts - firsts[0])[:, None] + np.arange(self._factor)


def _mean(values: Array, groups: Array) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):  # flagged samples may hold anything
        return doubles(values)[groups].mean(axis=1)


def _mean_angle(groups: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.unwrap(groups, axis=1).mean(axis=1)
