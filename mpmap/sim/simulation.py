"""A simulation: observations made on demand from its settings."""

import functools
import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import erfa
import numpy as np
import numpy.typing as npt

from mpmap._core.arrays import Array
from mpmap._core.seeds import generator
from mpmap.errors import InputError
from mpmap.noise.draw import draw_noise
from mpmap.noise.models import CorrelatedNoise, OneOverF, per_detector
from mpmap.pipeline.memory import machine_memory
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.healpix.numbering import checked_pixels
from mpmap.pointing.quaternions import frame_matrix, frame_rotation, from_angles, multiply
from mpmap.sim.config import SimulationConfig
from mpmap.sim.flags import Glitches, LazyFlags, turnarounds
from mpmap.sim.focal_plane import detector_names, detector_offsets
from mpmap.sim.gains import draw_gain
from mpmap.sim.instrument import Errors, draw_errors
from mpmap.sim.observing import Detector, Motion, Observer
from mpmap.sim.scans import EPOCH, Sabre, Track, make_scan
from mpmap.sim.screen import Screen
from mpmap.sim.sky import draw_sky, sky_grid
from mpmap.sim.smooth import pixel_means
from mpmap.tod.observation import Observation


class Simulation:
    """`count` observations of `samples` samples, by the named `detectors`, in K.

    Whatever it returns for a detector depends on the settings, the observation and the realisation
    alone. Nothing here is collective. Pointing and flags are the same in every realisation.
    """

    def __init__(self, config: SimulationConfig) -> None:
        self.config = config
        self.count = config.count
        self.samples = config.scan.samples
        horns, bands = detector_names(config.focal_plane), config.bands.names
        self._band_of = {f"{name}-{band}": band for band in bands for name in horns}
        self.detectors = tuple(self._band_of) or horns
        self.sigma = config.noise.net * math.sqrt(config.scan.sample_rate)
        """The white noise of one sample, before any scatter between detectors."""
        self._scan = make_scan(config.scan)
        self._offsets = np.tile(detector_offsets(config.focal_plane), (len(bands) or 1, 1))
        self._screen = Screen(config) if config.atmosphere.kind == "screen" else None
        grid = sky_grid(config.sky)
        self.nside = grid.nside
        self.coord = grid.frame or self._scan.frame
        """The frame of the pointing and the sky. A sky file keeps its own, to avoid resampling."""
        # Blocks of detectors, asked for one after another, share these.
        self._track = functools.lru_cache(maxsize=1)(self._make_track)
        self._observer = Observer(config, Healpix(self.nside, self.coord))

    @property
    def centre(self) -> tuple[float, float] | None:
        """The field's longitude and latitude in degrees in `coord`; None for a satellite."""
        centre = self._scan.centre
        if centre is None or self.coord == self._scan.frame:
            return centre
        attitude = from_angles(math.radians(90 - centre[1]), math.radians(centre[0]), 0.0)
        x, y, z, w = multiply(frame_rotation(self._scan.frame, self.coord), attitude)
        longitude = math.degrees(math.atan2(y * z - w * x, x * z + w * y)) % 360
        return longitude, 90 - 2 * math.degrees(math.atan2(math.hypot(x, y), math.hypot(z, w)))

    def observation(
        self,
        index: int,
        rows: Sequence[int] | None = None,
        *,
        realisation: int = 0,
        sky: bool = True,
        noise: bool = True,
    ) -> Observation:
        """Observation `index` by the detectors `rows`, all by default, with the true noise model.

        Neither the model nor the pointing knows of the `errors`. `sky` includes the foreground, the
        dipole and the source, and `noise` the signals of the plate and the scan. With neither it
        is pointing alone, and holds no (D, N) array.
        """
        chosen = self._checked(index, rows)
        seen = sky and self._has_sky
        if noise or seen:
            self._check_memory(len(chosen))
        names = [self.detectors[row] for row in chosen]
        track, hwp_angle = self._track(index), self._hwp()
        signal = np.broadcast_to(0.0, (len(chosen), self.samples))
        if noise or seen:
            signal = self.noise(index, chosen, realisation) if noise else np.zeros(signal.shape)
            self._observe(signal, index, chosen, realisation, seen, noise)
            if self.config.gain_errors:
                signal *= self.gains(index, chosen, realisation)[:, None]
        return Observation(
            signal=signal,
            sample_rate=self.config.scan.sample_rate,
            boresight=track.boresight,
            focal_plane=self._offsets[chosen],
            hwp_angle=hwp_angle,
            azimuth=track.azimuth,
            velocity=None if self.config.dipole.kind == "none" else self._velocity(index),
            flags=self._flags(index, names, track, lazy=not (sky or noise)),
            noise=None if self._screen else self._model(names),
            detectors=names,
            bands=[self._band_of[name] for name in names] if self._band_of else None,
            name=self._name(index),
            start_time=EPOCH + self._scan.start(index),
            unit="K",
            coord=self.coord,
        )

    def noise(self, index: int, rows: Sequence[int] | None = None, realisation: int = 0) -> Array:
        """(len(rows), N) in K: the random part, with atmosphere and spikes, before any gain."""
        config, chosen = self.config, self._checked(index, rows)
        self._check_memory(len(chosen))
        if not config.noise.add:
            return np.zeros((len(chosen), self.samples))
        names = [self.detectors[row] for row in chosen]
        models = per_detector(self._model(names), len(names))
        key = (config.seed, "noise", index, realisation)
        rate = config.scan.sample_rate
        noise = draw_noise(models, names, self.samples, rate, key, config.noise.periodic)
        if self._screen:
            assert isinstance(self._scan, Sabre)
            gains = self.sigma * self._couplings(names)
            for part, number in enumerate(self._passes(index)):
                random = generator(config.seed, "screen", number, realisation)
                mount = self._scan.mount(self._scan.sweep(number)[1])
                for row, air in self._screen.observe(mount, self._offsets[chosen], random):
                    noise[row, part * len(air) : (part + 1) * len(air)] += gains[row] * air
        if config.flags.glitches:
            glitches = self._glitches(index)
            for stream, name, model in zip(noise, names, models, strict=True):
                stream += config.flags.glitch_height * model.sigma * glitches.spikes(name)
        return noise

    def sky(self, pixels: npt.ArrayLike, realisation: int = 0, band: str | None = None) -> Array:
        """(3, len(pixels)): I, Q and U in K at NESTED pixels of `nside`, in the frame `coord`.

        It includes the foreground, as the `band` of this name sees it, but not the dipole or the
        source. A smooth sky gives its mean over each pixel.
        """
        if band not in (None, *(bands := self.config.bands).names):
            raise InputError(f"there is no band {band!r}; the bands are {list(bands.names)}")
        maps = draw_sky(self.config.sky, self.config.seed, realisation, pixels)
        if self.config.foreground.rms:
            maps += bands.factor("foregrounds", band) * self._foreground(pixels, realisation)
        return maps

    def foreground(self, pixels: npt.ArrayLike, realisation: int = 0) -> Array:
        """(len(pixels)): that part of the `sky`'s I which is seen with errors of bandpass."""
        return self._foreground(pixels, realisation)[0]

    def _foreground(self, pixels: npt.ArrayLike, realisation: int) -> Array:
        if not np.size(pixels):
            return np.zeros((3, 0))
        field, wanted = self._observer.foreground(realisation), checked_pixels(self.nside, pixels)
        if self.config.sky.smooth:
            return pixel_means(field, self.nside, wanted)
        return field.at(Healpix(self.nside).centres(wanted))

    def source(self, times: npt.ArrayLike) -> Array:
        """(2, n): the source's longitude and latitude in degrees in `coord`, at Unix times."""
        config, centre = self.config.source, self.centre or (0.0, 0.0)
        longitude = centre[0] if config.longitude is None else config.longitude
        latitude = centre[1] if config.latitude is None else config.latitude
        days = (np.atleast_1d(times) - EPOCH - self._scan.start(0)) / 86400
        return np.array([(longitude + config.speed * days) % 360, np.full(len(days), latitude)])

    def errors(
        self, index: int, rows: Sequence[int] | None = None, realisation: int = 0
    ) -> list[Errors]:
        """The true gain, angle, efficiency, lag, pointing, beam and bandpass of each of `rows`."""
        names = [self.detectors[row] for row in self._checked(index, rows)]
        return [draw_errors(self.config, realisation, self._name(index), name) for name in names]

    def gains(self, index: int, rows: Sequence[int] | None = None, realisation: int = 0) -> Array:
        """(len(rows)): the factors by which the signals of observation `index` are too large."""
        names = [self.detectors[row] for row in self._checked(index, rows)]
        key = (self.config.seed, realisation, self._name(index))
        return np.array([draw_gain(self.config.gain_errors, *key, name) for name in names])

    def _name(self, index: int) -> str:
        return f"{self.config.scan.kind}-{index:05d}"

    def _checked(self, index: int, rows: Sequence[int] | None) -> list[int]:
        count = len(self.detectors)
        if not isinstance(index, numbers.Integral) or not 0 <= index < self.count:
            raise InputError(f"there is no observation {index!r}; the last is {self.count - 1}")
        for row in () if rows is None else rows:
            if not isinstance(row, numbers.Integral) or not 0 <= row < count:
                raise InputError(f"there is no detector in row {row!r}; the last is {count - 1}")
        return list(range(count) if rows is None else rows)

    def _check_memory(self, rows: int) -> None:
        size = 8 * rows * self.samples
        if size > machine_memory():
            raise InputError(
                f"{rows} detectors of {self.samples} samples take {size / 1e9:.0f} GB, which is "
                "more than this machine has; ask for fewer rows at a time"
            )

    def _passes(self, index: int) -> range:
        return range(self.config.scan.passes) if self.config.scan.join else range(index, index + 1)

    def _make_track(self, index: int, lag: float = 0.0) -> Track:
        """The passes of an observation end to end, in `coord`. Its arrays are read-only."""
        tracks = [vars(self._scan.earlier(lag).track(number)) for number in self._passes(index)]
        present = [name for name, array in tracks[0].items() if array is not None]
        arrays = {name: np.concatenate([track[name] for track in tracks]) for name in present}
        if self.coord != self._scan.frame:
            rotation = frame_rotation(self._scan.frame, self.coord)
            arrays["boresight"] = multiply(rotation, arrays["boresight"])
        for array in arrays.values():
            array.flags.writeable = False
        return Track(**arrays)

    def _hwp(self, lag: float = 0.0) -> Array | None:
        rate = self.config.scan.sample_rate
        turns = self.config.focal_plane.hwp_rate / rate
        return math.tau * (turns * (np.arange(self.samples) - lag * rate) % 1) if turns else None

    def _times(self, index: int) -> Array:
        """In seconds after EPOCH."""
        return self._scan.start(index) + np.arange(self.samples) / self.config.scan.sample_rate

    def _velocity(self, index: int) -> Array:
        velocity, frame = self._scan.velocity(self._times(index)).T, self._scan.frame
        return velocity if frame == self.coord else velocity @ frame_matrix(frame, self.coord).T

    def _glitches(self, index: int) -> Glitches:
        config = self.config
        key = (config.seed, "glitches", index)
        return Glitches(config.flags, self.samples, config.scan.sample_rate, key)

    def _flags(self, index: int, names: list[str], track: Track, lazy: bool) -> Any:
        config, shared = self.config.flags, None
        if config.turnarounds and track.swing is not None:
            shared = turnarounds(track.swing, config.turnarounds)
        if not config.glitches:
            return shared
        flags = LazyFlags(self._glitches(index), names, shared)
        return flags if lazy else np.asarray(flags)

    def _scatter(self, quantity: str, names: list[str], rms: float) -> Array:
        """(len(names)) log-normal factors, which a detector keeps in every observation."""
        draws = (generator(self.config.seed, quantity, name).standard_normal() for name in names)
        return np.array([math.exp(rms * draw) for draw in draws])

    def _couplings(self, names: list[str]) -> Array:
        scatter = self._scatter("coupling", names, self.config.atmosphere.coupling_scatter)
        return scatter * self._band_factors("couplings", names)

    def _band_factors(self, quantity: str, names: list[str]) -> Array:
        return np.array([self.config.bands.factor(quantity, self._band_of.get(n)) for n in names])

    def _model(self, names: list[str]) -> list[OneOverF] | CorrelatedNoise:
        """All of the noise that a model can describe, which leaves out the screen."""
        noise, air = self.config.noise, self.config.atmosphere
        sigmas = self.sigma * self._scatter("net", names, noise.net_scatter)
        sigmas *= self._band_factors("nets", names)
        knees = noise.f_knee * self._scatter("knee", names, noise.knee_scatter)
        own = [OneOverF(s, k, noise.alpha, noise.f_min) for s, k in zip(sigmas, knees, strict=True)]
        if air.kind != "common":
            return own
        mode = OneOverF(self.sigma, air.f_knee, air.alpha)
        return CorrelatedNoise(own, self._couplings(names)[:, None], [mode])

    @property
    def _has_sky(self) -> bool:
        config = self.config
        further = config.foreground.rms or config.source.peak or config.dipole.kind != "none"
        return bool(config.sky.kind != "none" or further)

    def _observe(
        self, signal: Array, index: int, rows: list[int], realisation: int, sky: bool, pickup: bool
    ) -> None:
        """Add the sky, and the synchronous signals if `pickup`, to `signal` (len(rows), N)."""
        config, observer = self.config, self._observer
        names, errors = [self.detectors[r] for r in rows], self.errors(index, rows, realisation)
        bands = map(self._band_of.get, names)
        detectors = map(Detector, names, self._offsets[rows], errors, signal, bands)
        for lag, group in itertools.groupby(detectors, lambda one: one.errors.lag):
            track = self._make_track(index, lag) if lag else self._track(index)
            alike, motion = list(group), Motion(track, self._hwp(lag), self._times(index) - lag)
            if sky and config.sky.kind != "none":
                observer.add_sky(alike, motion, realisation)
            if sky and config.foreground.rms:
                observer.add_foreground(alike, motion, realisation)
            if sky and config.dipole.kind != "none":
                observer.add_dipole(alike, motion, self._velocity(index))
            if sky and config.source.peak and index in (config.source.observations or [index]):
                path = erfa.s2c(*np.radians(self.source(EPOCH + motion.times)))
                observer.add_source(alike, motion, path.T)
            if pickup:
                observer.add_pickup(alike, motion, realisation, self._name(index))
