"""What a stream sees of a solved sky, and how that would change with the instrument."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpmap._core.arrays import Array, doubles, sorted_lookup
from mpmap.binning.data import BinnedData, MapSpec
from mpmap.binning.samples import Located
from mpmap.model.sky_derivatives import SkyDerivatives
from mpmap.pointing import quaternions
from mpmap.pointing.axes import position_angles, south_and_east, turned
from mpmap.pointing.representations import x_axis
from mpmap.tod.dipole import Kind, dipole_signal
from mpmap.tod.streams import SampleBlock, Stream


@dataclass(frozen=True, eq=False)
class SolvedSky:
    """`maps` (pixels, components) on the ascending `pixels` of this rank, some of them `solved`."""

    spec: MapSpec
    pixels: Array
    solved: Array
    maps: Array
    dipole: Kind | None = None
    """The dipole that was subtracted from the data, and so belongs to the sky that they saw."""
    derivatives: SkyDerivatives | None = None

    @classmethod
    def of(cls, data: BinnedData, maps: Array) -> "SolvedSky":
        return cls(data.sky, data.space.pixels, data.pixel_sums.solved, maps)


class Sight:
    """A solved sky, scanned along n samples. Arrays are (n) or (k, n), invalid in gaps."""

    def __init__(self, sky: SolvedSky, stream: Stream, block: SampleBlock) -> None:
        self.sky, self.stream, self.block = sky, stream, block
        pointing, flags = sky.spec.locate(block, stream)
        signal = doubles(block.samples.signal)
        self.located = Located.of(*pointing, signal, flags, sky.pixels, sky.solved)

    @cached_property
    def response(self) -> Array:
        """Each sample's Stokes weight of I, which is 0 if the map has no I."""
        has_intensity = "I" in self.sky.spec.stokes
        return self.located.responses[:, 0] if has_intensity else np.zeros(len(self.located.good))

    @cached_property
    def scanned(self) -> Array:
        """P m."""
        return np.einsum("tc,tc->t", self.located.responses, self._pixels)

    @cached_property
    def polarised(self) -> Array:
        """The part of P m that Q and U give; its imaginary part is that at psi + 45 degrees."""
        return self._polarised_weights.conj() * self._polarisation

    @property
    def whole(self) -> Array:
        """The signal that a gain multiplies: P m, plus any dipole that was subtracted."""
        if self.sky.dipole is None:
            return self.scanned
        dipole = dipole_signal(self.stream, self.block, self.sky.dipole)
        return self.scanned + self.response * dipole

    @cached_property
    def directions(self) -> Array:
        """(3, n): the unit vectors of the line of sight, in the map's frame."""
        return self.block.samples.pointing.directions(self.sky.spec.grid.frame)

    @cached_property
    def axis(self) -> Array:
        """(3, n): the detector's x axis, in the map's frame."""
        samples = self.block.samples
        frames = self.stream.source.header.frame, self.sky.spec.grid.frame
        is_rotated = all(frames) and frames[0] != frames[1]
        if samples.psi is not None or (axis := x_axis(samples.pointing)) is None:
            own = samples.pointing.directions(None) if is_rotated else self.directions
            angles = position_angles(samples.pointing, samples.psi, own)
            axis = turned(south_and_east(own), angles)[0]
        return quaternions.frame_matrix(*frames) @ axis if is_rotated else axis

    @cached_property
    def orientation(self) -> Array:
        """exp(i psi), where psi is the angle of the detector's x axis from south towards east."""
        return self.on_the_sky(self.axis)

    def on_the_sky(self, vectors: Array) -> Array:
        """The components of tangent `vectors` (3, n) as complex numbers, south + i east."""
        x, y, _ = self.directions
        return (1j * (x * vectors[1] - y * vectors[0]) - vectors[2]) / np.sqrt(
            x * x + y * y + 1e-300
        )

    @cached_property
    def derivatives(self) -> Array:
        """(5, n): the signal of I_x, I_y, I_xx, I_xy and I_yy, along the detector's axes."""
        fine, found = self.sky.derivatives, np.zeros((5, len(self.response)))
        assert fine is not None
        rows = sorted_lookup(fine.pixels, self.block.samples.pointing.project(fine.grid)[0])
        if (known := (rows >= 0) & self.located.good).any():
            at = rows[known], self.directions[:, known], self.axis[:, known]
            found[:, known] = self.response[known] * fine.along(*at)
        return found

    def change_of_intensity(self) -> Array:
        """The change per sample of the part of P m that I gives."""
        return self.central_difference(self.scanned - self.polarised.real)

    def change_of_polarisation(self) -> Array:
        """The change per sample of the part of P m that Q and U give.

        A half-wave plate may turn too fast for a finite difference, so its phase is used.
        """
        weights, steps = self._polarised_weights, np.zeros(len(self.response))
        steps[1:] = np.angle(weights[1:] * weights[:-1].conj())
        moving = (weights.conj() * self.central_difference(self._polarisation)).real
        return np.where(self._is_inside, steps * self.polarised.imag + moving, 0.0)

    def central_difference(self, values: Array) -> Array:
        """The change of `values` per sample along their last axis; zero at and beside a gap."""
        found = np.zeros_like(values)
        found[..., 1:-1] = (values[..., 2:] - values[..., :-2]) / 2
        return np.where(self._is_inside, found, 0.0)

    @cached_property
    def _is_inside(self) -> Array:
        good = np.pad(self.located.good, 1)
        return good[:-2] & good[1:-1] & good[2:]

    @cached_property
    def _pixels(self) -> Array:
        maps = self.sky.maps if len(self.sky.maps) else np.zeros((1, self.sky.spec.width))
        return maps.take(self.located.rows, axis=0)

    @cached_property
    def _polarised_weights(self) -> Array:
        return self._complex(self.located.responses)

    @cached_property
    def _polarisation(self) -> Array:
        return self._complex(self._pixels)

    def _complex(self, components: Array) -> Array:
        """Q + iU, of an array (n, components)."""
        if (q := self.sky.spec.stokes.find("Q")) < 0:
            return np.zeros(len(components), complex)
        return components[:, q] + 1j * components[:, q + 1]
