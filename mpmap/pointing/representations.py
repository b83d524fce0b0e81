"""The representations that one detector's pointing takes over a block of n samples.

Each projects onto a grid, giving pixels (n; negative for none) and the weights (n, 3) of
d = I + efficiency (Q cos 2 chi + U sin 2 chi), in the COSMO convention. Pointing that is not a
number gives NaN weights, which flag the sample.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.healpix.numbering import levels_between, ring_to_nested
from mpmap.pixels.layers import plane_of
from mpmap.pixels.protocol import Pixelisation
from mpmap.pixels.tiles import hwp_phases
from mpmap.pointing import quaternions


class Pointing(Protocol):
    def project(self, grid: Pixelisation) -> tuple[Array, Array]:
        """Pixels (n, int64) and weights (n, 3, float64), contiguous and not to be changed."""

    def directions(self, frame: str | None) -> Array:
        """Contiguous unit vectors (3, n) in `frame`; NaN where there is no pointing."""


class Boresight:
    """The telescope's attitude (n, 4) and half-wave plate angle (n), shared by its detectors."""

    def __init__(self, attitude: Array, hwp_angle: Array | None, frame: str | None) -> None:
        self._attitude = doubles(attitude)
        self._hwp_angle = hwp_angle
        self._frame = frame
        self._rotated: dict[str | None, Array] = {}

    def at(self, index: Array) -> "Boresight":
        """The boresight at the samples `index`."""
        angles = None if self._hwp_angle is None else self._hwp_angle[index]
        return Boresight(self._attitude.take(index, axis=0), angles, self._frame)

    def components(self, frame: str | None) -> Array:
        """The attitude in `frame`, as (4, n)."""
        if frame not in self._rotated:
            attitude = self._attitude
            if frame and self._frame and frame != self._frame:
                rotation = quaternions.frame_rotation(self._frame, frame)
                attitude = attitude @ quaternions.multiply(rotation, np.eye(4))
            self._rotated[frame] = doubles(attitude.T)
        return self._rotated[frame]

    @cached_property
    def hwp(self) -> Array:
        """The cosine and sine of four times the HWP's angle, as (2, n)."""
        if self._hwp_angle is None:
            return np.repeat([[1.0], [0.0]], len(self._attitude), axis=1)
        phases = np.empty((2, len(self._attitude)))
        hwp_phases(doubles(self._hwp_angle), phases)
        return phases


@dataclass(frozen=True)
class QuaternionPointing:
    """The attitude boresight x `offset`, with chi = its position angle + 2 x HWP + `angle`."""

    boresight: Boresight
    offset: Array
    angle: float = 0.0
    efficiency: float = 1.0
    intensity: float = 1.0
    """The response to I."""

    def project(self, grid: Pixelisation) -> tuple[Array, Array]:
        attitude = self.boresight.components(grid.frame)
        gain = self.efficiency * complex(math.cos(2 * self.angle), math.sin(2 * self.angle))
        pixels, weights = grid.project(attitude, self.boresight.hwp, self.offset, gain)
        if self.intensity != 1:
            weights[:, 0] *= self.intensity
        return pixels, weights

    def directions(self, frame: str | None) -> Array:
        attitude = self.boresight.components(frame)
        directions = np.empty((3, attitude.shape[1]))
        quaternions.lines_of_sight(attitude, doubles(self.offset), directions)
        return directions

    def x_axis(self) -> Array:
        """The detector's x axis (3, n), as `axes.py` defines it."""
        quarter_turn = quaternions.from_angles(math.pi / 2, 0.0, 0.0)  # it takes z to x
        offset = quaternions.multiply(doubles(self.offset), quarter_turn)
        return QuaternionPointing(self.boresight, offset).directions(None)


@dataclass(frozen=True)
class Reweighted:
    """`pointing`, with its weights of I and of Q + iU each multiplied by a number or by (n)."""

    pointing: Pointing
    intensity: Array | float
    polarised: Array | complex

    def project(self, grid: Pixelisation) -> tuple[Array, Array]:
        pixels, weights = self.pointing.project(grid)
        return pixels, _scaled(weights, self.intensity, self.polarised)

    def directions(self, frame: str | None) -> Array:
        return self.pointing.directions(frame)

    def x_axis(self) -> Array | None:
        return x_axis(self.pointing)


def x_axis(pointing: Pointing) -> Array | None:
    """(3, n): the detector's x axis in the pointing's own frame, if it comes from an attitude."""
    method = getattr(pointing, "x_axis", None)
    return None if method is None else method()


def weights_of(pointing: Pointing, frame: str | None = None) -> Array:
    """The I, Q, U weights (n, 3), which no grid changes; by default in the pointing's own frame."""
    return pointing.project(Healpix(1, frame))[1]


def polarised_weights(pointing: Pointing, frame: str | None = None) -> Array:
    """The complex weights (n) of Q + iU, by default in the pointing's own frame."""
    weights = weights_of(pointing, frame)
    return weights[:, 1] + 1j * weights[:, 2]


def turned_onto(meridian: Pointing, weights: Array, grid: Pixelisation) -> tuple[Array, Array]:
    """Project `weights` (n, 3) that are measured from the meridians of another frame.

    `meridian` is the pointing of a detector whose polarisation lies along those meridians.
    """
    pixels, turn = meridian.project(grid)
    return pixels, _scaled(weights, 1.0, turn[:, 1] + 1j * turn[:, 2])


def _scaled(weights: Array, intensity: Array | float, polarised: Array | complex) -> Array:
    turned = (weights[:, 1] + 1j * weights[:, 2]) * polarised
    return np.stack([weights[:, 0] * intensity, turned.real, turned.imag], axis=1)


@dataclass(frozen=True)
class Directions:
    """Colatitude and longitude in radians, with weights that refer to the same `frame`."""

    theta: Array
    phi: Array
    weights: Array
    frame: str | None = None

    def project(self, grid: Pixelisation) -> tuple[Array, Array]:
        theta, phi, weights = doubles(self.theta), doubles(self.phi), doubles(self.weights)
        valid = (theta >= 0) & (theta <= math.pi + 1e-6) & np.isfinite(phi)
        if not valid.all():
            theta, phi = np.where(valid, theta, 0.0), np.where(valid, phi, 0.0)
            weights = np.where(valid[:, None], weights, np.nan)
        theta = np.minimum(theta, math.pi)  # pi in single precision is a little more
        if not (grid.frame and self.frame and grid.frame != self.frame):
            return grid.pixels_at(theta, phi), weights
        meridian = Boresight(quaternions.from_angles(theta, phi, 0.0), None, self.frame)
        return turned_onto(QuaternionPointing(meridian, quaternions.IDENTITY), weights, grid)

    def directions(self, frame: str | None) -> Array:
        theta, phi = doubles(self.theta), doubles(self.phi)
        with np.errstate(invalid="ignore"):
            sine = np.sin(theta)
            directions = np.array([sine * np.cos(phi), sine * np.sin(phi), np.cos(theta)])
        if not (frame and self.frame and frame != self.frame):
            return directions
        return quaternions.frame_matrix(self.frame, frame) @ directions


@dataclass(frozen=True)
class Pixels:
    """Pixel numbers at `nside`, which serve that grid and coarser ones in the same frame."""

    pixels: Array
    weights: Array
    nside: int
    nest: bool = True

    def project(self, grid: Pixelisation) -> tuple[Array, Array]:
        grid = plane_of(grid)
        if not isinstance(grid, Healpix) or grid.nside > self.nside:
            raise InputError(f"pixels at nside {self.nside} cannot be used at {grid}")
        pixels = np.ascontiguousarray(self.pixels, dtype=np.int64)
        if (largest := pixels.max(initial=0)) >= Healpix(self.nside).count:
            raise InputError(f"pixel {largest} does not exist at nside {self.nside}")
        if not self.nest:
            # A scan dwells in each pixel, so converting each run once is several times faster.
            starts = np.flatnonzero(np.concatenate([[True], pixels[1:] != pixels[:-1]]))
            runs = pixels[starts]
            runs = np.where(runs < 0, -1, ring_to_nested(self.nside, np.maximum(runs, 0)))
            pixels = np.repeat(runs, np.diff(starts, append=len(pixels)))
        if grid.nside < self.nside:
            pixels = pixels >> 2 * levels_between(self.nside, grid.nside)
        return pixels, doubles(self.weights)

    def directions(self, frame: str | None) -> Array:
        """The pixels' centres (3, n), which are taken to be in `frame`."""
        grid = Healpix(self.nside)
        pixels = self.project(grid)[0]
        return np.where(pixels < 0, np.nan, grid.centres(np.maximum(pixels, 0)))


def stokes_weights(chi: Array, efficiency: float = 1.0) -> Array:
    """The weights (n, 3) of the polarisation angle chi, the half-wave plate included."""
    angle = 2 * doubles(chi)
    weights = np.ones((len(angle), 3))
    with np.errstate(invalid="ignore"):
        weights[:, 1] = efficiency * np.cos(angle)
        weights[:, 2] = efficiency * np.sin(angle)
    return weights
