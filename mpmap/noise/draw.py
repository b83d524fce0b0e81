"""Gaussian noise of any model in `mpmap.noise.models`, drawn as Fourier coefficients.

One inverse transform gives a periodic stream. Noise that does not wrap around has to be cut from a
much longer one, but only its slowest part is correlated for that long. So the power is divided
between two independent streams: a fast one that is a little longer than the data, and a slow one
that is many times longer and coarsely sampled.
"""

import functools
import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from ducc0 import fft

from mpmap._core.arrays import Array
from mpmap._core.seeds import Key, complex_normals, generator
from mpmap.errors import InputError
from mpmap.noise.models import DetectorNoise, Spectrum

_CROSSOVER = 16  # where the two streams share the power, in cycles over the data
_FAST_LENGTH = 1.125  # in lengths of the data; the margin is two cycles at the crossover
_SLOW_LENGTH = 16
_SLOW_POINTS = 4096  # over the data: so many that straight lines can join them


def draw_noise(
    rows: Sequence[DetectorNoise],
    names: Sequence[str],
    samples: int,
    rate: float,
    key: Key,
    periodic: bool,
) -> Array:
    """(len(rows), samples) of noise at `rate` Hz, in the unit of the model.

    A detector's own noise depends only on `key` and its name, and a mode only on `key` and its
    number, so detectors drawn in separate calls share their modes. The correlated part has no
    power at zero frequency: it adds drifts, but no offset.
    """
    if len(rows) != len(names):
        raise InputError(f"there are {len(names)} detector names for {len(rows)} noise models")
    noise = np.empty((len(rows), samples))
    if not samples:
        return noise
    for stream, row, name in zip(noise, rows, names, strict=True):
        random = generator(*key, "detector", name)
        stream[:] = _stream(row.own, row.sigma**2, samples, rate, random, periodic)
    for number in range(max((len(row.modes) for row in rows), default=0)):
        drawn, mode = None, np.empty(0)
        for stream, row in zip(noise, rows, strict=True):
            if number >= len(row.modes) or not row.couplings[number]:
                continue
            if row.modes[number] != drawn:
                drawn, random = row.modes[number], generator(*key, "mode", number)
                mode = _stream(drawn, 0.0, samples, rate, random, periodic)
            stream += row.couplings[number] * mode
    return noise


def _stream(
    spectrum: Spectrum,
    white: float,
    samples: int,
    rate: float,
    random: np.random.Generator,
    periodic: bool,
) -> Array:
    """(samples) with the excess of `spectrum`, plus white noise of variance `white`."""
    if periodic:
        return _synthesise(_amplitudes(spectrum, white, samples, rate), samples, random)
    crossover = _CROSSOVER * rate / samples
    length = fft.good_size(math.ceil(_FAST_LENGTH * samples), True)
    fast = _amplitudes(spectrum, white, length, rate, "fast", crossover)
    stream = _synthesise(fast, length, random)

    step = max(samples // _SLOW_POINTS, 1)
    points = -(-samples // step)
    length = fft.good_size(_SLOW_LENGTH * points, True)
    slow = _amplitudes(spectrum, 0.0, length, rate / step, "slow", crossover)
    # Power is given as a variance at the full rate, and the coarse stream has less bandwidth.
    drift = _synthesise(slow, length, random)[: points + 1] / math.sqrt(step)
    drift -= drift[:-1].mean()
    between = stream[: points * step].reshape(points, step)
    between += drift[:-1, None]
    between += np.diff(drift)[:, None] * (np.arange(step) / step)
    return stream[:samples]


@functools.lru_cache(maxsize=4)
def _amplitudes(
    spectrum: Spectrum,
    white: float,
    length: int,
    rate: float,
    band: Literal["all", "fast", "slow"] = "all",
    crossover: float = 0.0,
) -> Array:
    """The rms of the real part of each coefficient of a real transform of `length`."""
    frequency = np.arange(1, length // 2 + 1) * (rate / length)
    excess = spectrum.excess(frequency)
    if band != "all":
        steepness = np.square(np.square(frequency / crossover))
        excess *= np.exp(-steepness) if band == "slow" else -np.expm1(-steepness)
    variance = (white + np.concatenate([[0.0], excess])) / (2 * length)
    # The coefficients at zero and at the Nyquist frequency have no imaginary part to share with.
    variance[0] *= 2
    if length % 2 == 0:
        variance[-1] *= 2
    return np.sqrt(variance)


def _synthesise(amplitudes: Array, length: int, random: np.random.Generator) -> Array:
    coefficients = complex_normals(random, len(amplitudes))
    coefficients *= amplitudes
    return fft.c2r(coefficients, lastsize=length, forward=False, allow_overwriting_input=True)
