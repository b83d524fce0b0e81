"""The stages that correct the pointing for what a fit has found of the instrument.

They leave the samples as they are, and so keep the noise and its model.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.pointing.axes import position_angles, south_and_east, turned
from mpmap.pointing.representations import Directions, Reweighted, weights_of
from mpmap.tod.preprocess.stage import Span, StreamStage
from mpmap.tod.source import Samples

MOST_LAG = 256  # samples; a fit that starts from 0 would hardly find a larger one


class Piecewise(NamedTuple):
    """`values` (pieces, k) for the samples of a stream between `edges` (pieces + 1)."""

    edges: Array
    values: Array

    def at(self, start: int, stop: int) -> Array:
        """(k, n), or (k, 1) if there is only one piece."""
        if len(self.values) == 1:
            return self.values.T
        return self.values[np.searchsorted(self.edges[1:-1], np.arange(start, stop), "right")].T


class Responses(StreamStage[Piecewise]):
    """Scales the Stokes weights. The values are a gain, an efficiency and a change of psi."""

    def apply(self, row: int, span: Span, parts: Sequence[Samples]) -> Samples:
        gain, efficiency, angle = self.findings[row].at(span[0] - self.first, span[1] - self.first)
        polarised = gain * efficiency * np.exp(2j * angle)
        return replace(parts[0], pointing=Reweighted(parts[0].pointing, gain, polarised))


class Displaced(StreamStage[Piecewise]):
    """Moves the pointing. The values are the data's lag in seconds, and offsets along x and y.

    The offsets are in radians, along the detector's axes as `pointing/axes.py` defines them.
    """

    margin = MOST_LAG + 1

    def apply(self, row: int, span: Span, parts: Sequence[Samples]) -> Samples:
        samples, finding, (start, stop) = parts[0], self.findings[row], self.needs(span)
        lag, x, y = finding.at(span[0] - self.first, span[1] - self.first)
        # Each sample takes the pointing of an earlier moment, which lies between two samples.
        moments = np.arange(*span) - np.clip(lag * self.header.sample_rate, -MOST_LAG, MOST_LAG)
        ends = max(self.first, start), min(self.first + finding.edges[-1], stop) - 1
        inside = np.clip(moments, *ends) - start
        before, after = np.floor(inside).astype(np.int64), np.ceil(inside).astype(np.int64)
        later = inside - before
        flags = (moments < ends[0]) | (moments > ends[1])
        if samples.flags is not None:
            flags |= samples.flags[before] | samples.flags[after] | samples.flags[self.inner(span)]
        with np.errstate(invalid="ignore", over="ignore"):  # flagged samples may hold anything
            given, weights = samples.pointing.directions(None), weights_of(samples.pointing)
            psi = position_angles(samples.pointing, samples.psi, given)[before]
            directions = (1 - later) * given[:, before] + later * given[:, after]
            directions /= np.linalg.norm(directions, axis=0)
            axes = turned(south_and_east(directions), psi)
            u, v, w = directions + x * axes[0] + y * axes[1]
            first, second = (weights[at, 1] + 1j * weights[at, 2] for at in (before, after))
            polarised = first * np.exp(1j * later * np.angle(second * first.conj()))
            weights = np.column_stack([weights[before, 0], polarised.real, polarised.imag])
            theta, phi = np.arctan2(np.hypot(u, v), w), np.arctan2(v, u)
        pointing = Directions(theta, phi, weights, self.header.frame)
        return replace(super().apply(row, span, parts), pointing=pointing, flags=flags, psi=psi)


class Subtracted(StreamStage[Callable[[int, Samples], Array]]):
    """Subtracts `finding(start, samples)` from a block that begins at a stream's sample `start`."""

    def apply(self, row: int, span: Span, parts: Sequence[Samples]) -> Samples:
        leak = self.findings[row](span[0] - self.first, parts[0])
        return replace(parts[0], signal=doubles(parts[0].signal) - leak)
