"""Adding to each detector's samples what it sees, with the errors that it really has."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.pixels.harmonics import Harmonics, angles
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pointing.representations import Boresight
from mpmap.sim import signals
from mpmap.sim.config import SimulationConfig
from mpmap.sim.instrument import Errors
from mpmap.sim.scans import Track
from mpmap.sim.sky import draw_band, rings_between
from mpmap.sim.smooth import smooth_sky
from mpmap.tod.dipole import dipole
from mpmap.tod.scanning import Exposure, add_sky

_BLOCK = 2**16  # samples projected at a time, so that the temporaries stay in the cache


@dataclass(frozen=True)
class Detector:
    """One detector in one observation."""

    name: str
    offset: Array
    errors: Errors
    signal: Array
    """(N) in K: its samples, to which each signal is added in place."""
    band: str | None = None


@dataclass(frozen=True)
class Motion:
    """The telescope when the samples were really taken, which is earlier for data that lag."""

    track: Track
    hwp_angle: Array | None
    times: Array
    """In seconds after `EPOCH`."""


class Observer:
    """Adds a simulation's signals to detectors, in the frame of `grid`. It caches the last sky."""

    def __init__(self, config: SimulationConfig, grid: Healpix) -> None:
        self._config, self._grid = config, grid
        self._band = functools.lru_cache(maxsize=1)(functools.partial(draw_band, config.sky))
        self._smooth = functools.lru_cache(maxsize=1)(functools.partial(smooth_sky, config.sky))

    def foreground(self, realisation: int) -> Harmonics:
        config = self._config
        key = config.seed, "foreground", realisation
        return signals.draw_foreground(config.foreground, config.sky.fwhm, key)

    def add_sky(self, detectors: Sequence[Detector], motion: Motion, realisation: int) -> None:
        """Add the CMB, or the sky of the settings' file."""
        config = self._config
        if config.sky.smooth:
            self._add_smooth(self._smooth(config.seed, realisation), detectors, motion)
            return
        # The rings are those of the whole focal plane: rounding in the synthesis depends on them.
        sines = np.hypot(*motion.track.boresight[:, :2].T)
        north, south = 2 * np.arcsin(np.minimum([sines.min(), sines.max()], 1))
        reach = math.radians(config.focal_plane.radius)
        reach += max((math.hypot(*one.errors.pointing) for one in detectors), default=0.0)
        rings = rings_between(self._grid.nside, north - reach, south + reach)
        band = self._band(config.seed, realisation, rings)
        for _, _, (samples, pointing, _) in _exposures(detectors, motion):
            pixels, weights = pointing.project(self._grid)
            i, q, u = band.at(pixels)
            samples += i + q * weights[:, 1] + u * weights[:, 2]
            if not np.isfinite(samples).all():
                raise InputError(f"the scan crosses pixels that {config.sky.file} lacks")

    def add_foreground(self, detectors: Sequence[Detector], motion: Motion, number: int) -> None:
        """Add realisation `number`'s foreground, constant in each pixel unless `sky.smooth`."""
        sky, grid = self.foreground(number), self._grid

        def snapped(field: Harmonics, directions: Array) -> Array:
            return field.at(grid.centres(grid.pixels_at(*angles(directions).T)))

        seen = [replace(one, signal=np.zeros(len(one.signal))) for one in detectors]
        self._add_smooth(sky, seen, motion, Harmonics.at if self._config.sky.smooth else snapped)
        for one, alone in zip(detectors, seen, strict=True):
            factor = self._config.bands.factor("foregrounds", one.band)
            one.signal[:] += factor * (1 + one.errors.bandpass) * alone.signal

    def add_dipole(self, detectors: Sequence[Detector], motion: Motion, velocity: Array) -> None:
        """Add the CMB dipole, for the observer's orbital `velocity` (N, 3) in km/s."""
        kind, frame = self._config.dipole.kind, self._grid.frame
        assert kind != "none" and frame is not None
        for _, span, (samples, pointing, _) in _exposures(detectors, motion):
            samples += dipole(pointing.directions(None), velocity[span].T, frame, kind)

    def add_source(self, detectors: Sequence[Detector], motion: Motion, path: Array) -> None:
        """Add a point source at the unit vectors `path` (3, N). Every beam sees the same flux."""
        peak, fwhm = self._config.source.peak, self._config.sky.fwhm
        for one, span, (samples, pointing, _) in _exposures(detectors, motion):
            directions, beam = pointing.directions(None), one.errors.beam
            samples += peak / beam**2 * signals.point_source(directions, path[:, span], beam * fwhm)

    def add_pickup(
        self, detectors: Sequence[Detector], motion: Motion, realisation: int, observation: str
    ) -> None:
        """Add the signals that are synchronous with the half-wave plate and with the scan."""
        config = self._config
        plate, scan = ((config.seed, name, realisation) for name in ("hwp signal", "scan signal"))
        for one in detectors:
            stream = one.name, observation
            if motion.hwp_angle is not None and any(config.hwp_signal.amplitudes):
                keys = (*plate, one.name), (*plate, *stream)
                plates = motion.hwp_angle, motion.times
                one.signal[:] += signals.hwp_signal(config.hwp_signal, *plates, *keys)
            if config.scan_signal.rms:
                phase = motion.track.phase
                one.signal[:] += signals.scan_signal(config.scan_signal, phase, scan, scan + stream)

    def _add_smooth(
        self,
        sky: Harmonics,
        detectors: Sequence[Detector],
        motion: Motion,
        at: Callable[[Harmonics, Array], Array] = Harmonics.at,
    ) -> None:
        for factor, alike in itertools.groupby(detectors, lambda one: one.errors.beam):
            field = functools.partial(at, signals.with_beam(sky, self._config.sky.fwhm, factor))
            exposures = (exposure for _, _, exposure in _exposures(list(alike), motion))
            add_sky(exposures, field, None)


def _exposures(
    detectors: Sequence[Detector], motion: Motion
) -> Iterator[tuple[Detector, slice, Exposure]]:
    attitude, hwp_angle = motion.track.boresight, motion.hwp_angle
    for start in range(0, len(attitude), _BLOCK):
        span = slice(start, start + _BLOCK)
        boresight = Boresight(attitude[span], None if hwp_angle is None else hwp_angle[span], None)
        for one in detectors:
            yield one, span, Exposure(one.signal[span], one.errors.applied(boresight, one.offset))
