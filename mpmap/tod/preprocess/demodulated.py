"""Streams that were demodulated and low-passed, and so have no white noise at high frequencies.

Noise models, and everything that learns one, rest on a white floor. Keeping only as many samples
as the pass band needs restores it, and loses nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.noise.models import DetectorNoise, OneOverF
from mpmap.tod.preprocess.stage import Span, Stage, picked, probes
from mpmap.tod.source import Jump, Samples, Source

PASS_BAND = 0.95
"""Of the HWP's frequency: where both sotodlib and TOAST cut off by default."""
# The new Nyquist frequency, as a share of the cut-off. The power that is aliased from above it then
# makes up for the filter's roll-off below it, so the spectrum stays flat.
_FLAT = 0.98
_PROBES, _PROBE_SAMPLES = 8, 256


def pass_band(hwp_angle: Array, rate: float) -> float | None:
    """The usual cut-off in Hz, from some consecutive angles; None if the HWP stands still."""
    steps = np.diff(doubles(hwp_angle))
    steps = np.abs((steps[np.isfinite(steps)] + math.pi) % math.tau - math.pi)
    steps = steps[steps > 1e-6]  # an angle that was not measured is often stored as 0
    return PASS_BAND * float(np.median(steps)) * rate / math.tau if len(steps) else None


def prepared(source: Source, binning: bool) -> Source:
    """Give a demodulated `source` weights if it is for `binning`, and decimate it otherwise."""
    if source.header.bandwidth is None:
        return source
    return Weighted(source) if binning else Decimated(source)


class Decimated(Stage):
    """Keeps every n-th sample. Stored models are for the full rate, so they are dropped."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        header, step = source.header, _step(source)
        self._step, rate = step, header.sample_rate
        # After a jump, the next sample that is kept comes a little later.
        jumps = {
            (kept := -(-at // step)): Jump(kept, time + -at % step / rate, missing / step)
            for at, time, missing in header.jumps
        }
        samples = -(-header.samples // step)
        self.header = replace(
            header,
            noise=(None,) * len(header.detectors),
            samples=samples,
            sample_rate=rate / step,
            jumps=tuple(jump for jump in jumps.values() if jump.sample < samples),
            bandwidth=None,
        )

    def needs(self, span: Span) -> Span:
        return span[0] * self._step, (span[1] - 1) * self._step + 1

    def positions(self, samples: Array) -> Array:
        return samples * self._step

    def linear(self, row: int, span: Span, signals: Sequence[Array]) -> Array:
        return signals[0][:: self._step]

    def apply(self, row: int, span: Span, parts: Sequence[Samples]) -> Samples:
        return picked(parts[0], slice(None, None, self._step))


class Weighted(Stage):
    """Keeps all samples. A stream without a model is weighted by the noise in its pass band."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        noise, sparse = list(source.header.noise), Decimated(source)
        rows, samples = [r for r, model in enumerate(noise) if model is None], sparse.header.samples
        if not rows or not samples:
            return
        spans = probes(samples, _PROBES, _PROBE_SAMPLES)
        differences = [_second_differences(part) for part in sparse.read(rows, spans)]
        for place, row in enumerate(rows):
            sizes = np.concatenate(differences[place :: len(rows)])
            # The median of |x| is 0.6745 for a unit Gaussian x.
            if len(sizes) and (sigma := np.median(sizes) / 0.6745 * math.sqrt(_step(source) / 6)):
                noise[row] = DetectorNoise(OneOverF(float(sigma)))
        self.header = replace(source.header, noise=tuple(noise))


def _step(source: Source) -> int:
    header = source.header
    assert header.bandwidth is not None
    bandwidth = max(header.bandwidth, 1e-12)  # a smaller one could make the step infinite
    return max(math.ceil(header.sample_rate / (2 * _FLAT * bandwidth) - 0.15), 1)


def _second_differences(samples: Samples) -> Array:
    """The sizes of second differences, in which white noise has 6 times its variance."""
    signal = doubles(samples.signal)
    with np.errstate(invalid="ignore", over="ignore"):
        differences = np.diff(
            signal if samples.flags is None else np.where(samples.flags, np.nan, signal), 2
        )
    return np.abs(differences[np.isfinite(differences)])
