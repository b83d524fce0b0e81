"""A simulation: observations made on demand from its settings."""

import functools
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from mpmap._core.arrays import Array
from mpmap._core.seeds import generator
from mpmap.errors import InputError
from mpmap.noise.draw import draw_noise
from mpmap.noise.models import CorrelatedNoise, OneOverF, per_detector
from mpmap.pipeline.memory import machine_memory
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pointing.quaternions import IDENTITY, frame_rotation, from_angles, multiply
from mpmap.pointing.representations import Boresight, QuaternionPointing
from mpmap.sim.config import SimulationConfig
from mpmap.sim.flags import Glitches, LazyFlags, turnarounds
from mpmap.sim.focal_plane import detector_names, detector_offsets
from mpmap.sim.gains import draw_gain
from mpmap.sim.scans import EPOCH, Sabre, Track, make_scan
from mpmap.sim.screen import Screen
from mpmap.sim.sky import draw_band, draw_sky, rings_between, sky_grid
from mpmap.sim.smooth import smooth_sky
from mpmap.tod.observation import Observation
from mpmap.tod.scanning import Exposure, add_sky

_BLOCK = 2**16  # samples projected at a time, so that the temporaries stay in the cache


class Simulation:
    """`count` observations of `samples` samples, by the named `detectors`, in K.

    Whatever it returns for a detector depends on the settings, the observation and the realisation
    alone. Nothing here is collective. Pointing and flags are the same in every realisation.
    """

    def __init__(self, config: SimulationConfig) -> None:
        self.config = config
        self.count = 1 if config.scan.join else config.scan.passes
        self.samples = config.scan.samples
        self.detectors = detector_names(config.focal_plane)
        self.sigma = config.noise.net * math.sqrt(config.scan.sample_rate)
        """The white noise of one sample, before any scatter between detectors."""
        self._scan = make_scan(config.scan)
        self._offsets = detector_offsets(config.focal_plane)
        self._screen = Screen(config) if config.atmosphere.kind == "screen" else None
        grid = sky_grid(config.sky)
        self.nside = grid.nside
        self.coord = grid.frame or self._scan.frame
        """Of the pointing and the sky. A file's own frame is kept, so that it is not resampled."""
        # Blocks of detectors, asked for one after another, share these.
        self._track = functools.lru_cache(maxsize=1)(self._make_track)
        self._band = functools.lru_cache(maxsize=1)(functools.partial(draw_band, config.sky))
        self._smooth = functools.lru_cache(maxsize=1)(functools.partial(smooth_sky, config.sky))

    @property
    def centre(self) -> tuple[float, float] | None:
        """The field's longitude and latitude in degrees in `coord`; None for a satellite."""
        centre = self._scan.centre
        if centre is None or self.coord == self._scan.frame:
            return centre
        attitude = from_angles(math.radians(90 - centre[1]), math.radians(centre[0]), 0.0)
        x, y, z, w = multiply(self._rotation(), attitude)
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

        The model does not know of gain errors. With neither `sky` nor `noise` it is pointing alone,
        and holds no (D, N) array.
        """
        chosen = self._checked(index, rows)
        if noise or (sky and self.config.sky.kind != "none"):
            self._check_memory(len(chosen))
        names = [self.detectors[row] for row in chosen]
        track, hwp_angle = self._track(index), self._hwp()
        signal = np.broadcast_to(0.0, (len(chosen), self.samples))
        if noise:
            signal = self.noise(index, chosen, realisation)
        if sky and self.config.sky.kind != "none":
            signal = signal if noise else np.zeros((len(chosen), self.samples))
            self._add_sky(signal, chosen, track.boresight, hwp_angle, realisation)
        if self.config.gain_errors and signal.flags.writeable:
            signal *= self.gains(index, chosen, realisation)[:, None]
        return Observation(
            signal=signal,
            sample_rate=self.config.scan.sample_rate,
            boresight=track.boresight,
            focal_plane=self._offsets[chosen],
            hwp_angle=hwp_angle,
            azimuth=track.azimuth,
            flags=self._flags(index, names, track, lazy=not (sky or noise)),
            noise=None if self._screen else self._model(names),
            detectors=names,
            name=self._name(index),
            start_time=EPOCH + self._scan.start(index),
            unit="K",
            coord=self.coord,
        )

    def noise(self, index: int, rows: Sequence[int] | None = None, realisation: int = 0) -> Array:
        """(len(rows), N) in K: all that is not sky, with atmosphere and spikes, before any gain."""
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

    def sky(self, pixels: npt.ArrayLike, realisation: int = 0) -> Array:
        """(3, len(pixels)): I, Q and U in K at NESTED pixels of `nside`, in the frame `coord`.

        A smooth sky gives its mean over each pixel.
        """
        return draw_sky(self.config.sky, self.config.seed, realisation, pixels)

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

    def _rotation(self) -> Array:
        same = self.coord == self._scan.frame
        return IDENTITY if same else frame_rotation(self._scan.frame, self.coord)

    def _make_track(self, index: int) -> Track:
        """The passes of an observation end to end, in `coord`. Its arrays are read-only."""
        tracks = [vars(self._scan.track(number)) for number in self._passes(index)]
        present = [name for name, array in tracks[0].items() if array is not None]
        arrays = {name: np.concatenate([track[name] for track in tracks]) for name in present}
        if self.coord != self._scan.frame:
            arrays["boresight"] = multiply(self._rotation(), arrays["boresight"])
        for array in arrays.values():
            array.flags.writeable = False
        return Track(**arrays)

    def _hwp(self) -> Array | None:
        turns = self.config.focal_plane.hwp_rate / self.config.scan.sample_rate
        return math.tau * (turns * np.arange(self.samples) % 1) if turns else None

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
        return self._scatter("coupling", names, self.config.atmosphere.coupling_scatter)

    def _model(self, names: list[str]) -> list[OneOverF] | CorrelatedNoise:
        """All of the noise that a model can describe, which leaves out the screen."""
        noise, air = self.config.noise, self.config.atmosphere
        sigmas = self.sigma * self._scatter("net", names, noise.net_scatter)
        knees = noise.f_knee * self._scatter("knee", names, noise.knee_scatter)
        own = [OneOverF(s, k, noise.alpha, noise.f_min) for s, k in zip(sigmas, knees, strict=True)]
        if air.kind != "common":
            return own
        mode = OneOverF(self.sigma, air.f_knee, air.alpha)
        return CorrelatedNoise(own, self._couplings(names)[:, None], [mode])

    def _add_sky(
        self,
        signal: Array,
        rows: list[int],
        attitude: Array,
        hwp_angle: Array | None,
        realisation: int,
    ) -> None:
        exposures = self._exposures(signal, rows, attitude, hwp_angle)
        if self.config.sky.smooth:
            add_sky(exposures, self._smooth(self.config.seed, realisation).at, None)
            return
        # The rings are those of the whole focal plane: rounding in the synthesis depends on them.
        sines = np.hypot(attitude[:, 0], attitude[:, 1])
        north, south = 2 * np.arcsin(np.minimum([sines.min(), sines.max()], 1))
        reach = math.radians(self.config.focal_plane.radius)
        rings = rings_between(self.nside, north - reach, south + reach)
        band = self._band(self.config.seed, realisation, rings)
        for samples, pointing, _ in exposures:
            pixels, weights = pointing.project(Healpix(self.nside))
            i, q, u = band.at(pixels)
            samples += i + q * weights[:, 1] + u * weights[:, 2]
            if not np.isfinite(samples).all():
                raise InputError(f"the scan crosses pixels that {self.config.sky.file} lacks")

    def _exposures(
        self, signal: Array, rows: list[int], attitude: Array, hwp_angle: Array | None
    ) -> Iterator[Exposure]:
        for start in range(0, self.samples, _BLOCK):
            span = slice(start, start + _BLOCK)
            boresight = Boresight(
                attitude[span], None if hwp_angle is None else hwp_angle[span], None
            )
            for stream, row in zip(signal, rows, strict=True):
                yield Exposure(stream[span], QuaternionPointing(boresight, self._offsets[row]))
