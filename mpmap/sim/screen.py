"""Frozen layers of Kolmogorov turbulence that winds carry over the telescope.

The brightness of each has the power spectrum (k^2 + 1 / outer_scale^2)^(-11/6), with k in cycles a
metre, times that of the beam. A detector sees the points where its line of sight meets the layers.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from ducc0 import fft

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.pointing.quaternions import multiply
from mpmap.sim.config import AtmosphereConfig, SimulationConfig

_MAX_CELLS = 3 * 10**8
_LOWEST_ELEVATION = 5.0
# The integral of (1 + u^2)^(-11/6) over all u, which projects the spectrum onto one direction.
_PROJECTION = math.sqrt(math.pi) * math.gamma(4 / 3) / math.gamma(11 / 6)


class Screen:
    """The layers over one pass, in units of the white noise of one sample."""

    def __init__(self, config: SimulationConfig) -> None:
        air, radius = config.atmosphere, config.focal_plane.radius
        if not _LOWEST_ELEVATION + radius <= config.scan.elevation:
            raise InputError(
                f"under the screen, every detector must look {_LOWEST_ELEVATION:g} degrees or "
                "more above the horizon"
            )
        heights = air.heights or (air.height,)
        speeds = air.wind_speeds or (air.wind_speed,) * len(heights)
        azimuths = air.winds_from or (air.wind_from,) * len(heights)
        self._strengths = air.strengths or (1.0,) * len(heights)
        self._layers = [
            _Layer(config, replace(air, height=height, wind_speed=speed, wind_from=azimuth))
            for height, speed, azimuth in zip(heights, speeds, azimuths, strict=True)
        ]

    def observe(
        self, mount: Array, offsets: Array, random: np.random.Generator
    ) -> Iterator[tuple[int, Array]]:
        """Yield, for each layer and each row of `offsets` (D, 4), the row and its samples (n).

        `mount` (n, 4) is the attitude through one pass, on axes to the south, east and zenith.
        """
        layers = list(zip(self._strengths, self._layers, strict=True))
        level = 1 / math.sqrt(sum(strength * layer.power(mount) for strength, layer in layers))
        for strength, layer in layers:
            for row, seen in enumerate(layer.observe(mount, offsets, random)):
                yield row, level * math.sqrt(strength) * seen


class _Layer:
    """One layer of turbulence, with the height and the wind that `air` names."""

    def __init__(self, config: SimulationConfig, air: AtmosphereConfig) -> None:
        self._air, self._rate = air, config.scan.sample_rate
        elevation, radius = config.scan.elevation, config.focal_plane.radius
        distance = air.height / math.sin(math.radians(elevation))
        self._fwhm = math.hypot(air.aperture, distance * math.radians(config.sky.fwhm / 60))
        # The beam leaves a thousandth of the power at the Nyquist frequency of this grid.
        self._cell = self._fwhm / 2
        # The grid is periodic. It holds all that any detector can see, whichever are asked for,
        # and an outer scale more, across which the correlation falls below 1%.
        ground = air.height / math.tan(math.radians(elevation))
        swept = 2 * ground * math.sin(math.radians(min(config.scan.throw, 90)))
        beside = air.height / math.tan(math.radians(elevation - radius)) - ground
        width = swept + 2 * beside + air.outer_scale
        sides = (width + air.wind_speed * config.scan.duration) / self._cell, width / self._cell
        if sides[0] * sides[1] > _MAX_CELLS:
            raise InputError(
                f"the screen would need {sides[0] * sides[1]:.2g} cells, and the limit is "
                f"{_MAX_CELLS:.0e}; shorten scan.duration or widen atmosphere.aperture"
            )
        self._shape = tuple(fft.good_size(math.ceil(side) + 4, True) for side in sides)

    def observe(self, mount: Array, offsets: Array, random: np.random.Generator) -> Iterator[Array]:
        """Draw the layer, and yield the samples (n) of each detector of `offsets` in turn."""
        from scipy.ndimage import map_coordinates

        layer = self._draw(random)
        for offset in offsets:
            cells = self._footprint(multiply(mount, offset)) / self._cell
            yield map_coordinates(layer, cells, np.float64, mode="grid-wrap", prefilter=False)

    def power(self, mount: Array) -> float:
        """The PSD x sample rate that the boresight sees at the knee, without the beam."""
        air, speed = self._air, np.hypot(*np.diff(self._footprint(mount))) * self._rate
        # At the speed v, a line across the layer has this spectral density in time.
        density = speed ** (5 / 3) * (air.f_knee**2 + (speed / air.outer_scale) ** 2) ** (-4 / 3)
        return _PROJECTION * density.mean() * self._rate

    def _footprint(self, attitude: Array) -> Array:
        """(2, n) metres along and across the wind, on axes that move with the layer."""
        x, y, z, w = attitude.T
        reach = self._air.height / (1 - 2 * (x * x + y * y))
        north, east = -2 * (x * z + w * y) * reach, 2 * (y * z - w * x) * reach
        wind = math.radians(self._air.wind_from)
        cos, sin = math.cos(wind), math.sin(wind)
        blown = self._air.wind_speed * (np.arange(len(attitude)) / self._rate)
        return np.stack([north * cos + east * sin + blown, east * cos - north * sin])

    def _draw(self, random: np.random.Generator) -> Array:
        """The layer as the coefficients of a cubic spline, in single precision to save memory."""
        rows, columns = self._shape
        along, across = np.fft.fftfreq(rows, self._cell), np.fft.rfftfreq(columns, self._cell)
        squares = np.add.outer(
            np.float32(along**2 + self._air.outer_scale**-2), np.float32(across**2)
        )
        modes = random.standard_normal((rows, 2 * len(across)), np.float32).view(np.complex64)
        modes *= squares ** np.float32(-11 / 12)
        modes *= np.float32(self._response(along)[:, None] / math.sqrt(2 * rows * columns))
        modes *= np.float32(self._response(across) / self._cell)
        # The real transform keeps only the Hermitian half of this column's power.
        modes[:, 0] *= math.sqrt(2)
        modes[0, 0] = 0
        return fft.c2r(modes, lastsize=columns, forward=False, allow_overwriting_input=True)

    def _response(self, wavenumber: Array) -> Array:
        """The beam along one axis, divided by the smoothing that the spline will add."""
        beam = np.exp(-((math.pi * self._fwhm * wavenumber) ** 2) / (4 * math.log(2)))
        return beam * 3 / (2 + np.cos(math.tau * wavenumber * self._cell))
