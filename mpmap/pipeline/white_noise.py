"""Each stream's white noise alone, which is all that filter-and-bin needs to weigh it.

A stream's level depends on no other observation, so that maps of single observations add up.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import doubles
from mpmap.noise.models import DetectorNoise, OneOverF
from mpmap.parallel.context import Context
from mpmap.pipeline.detector_cuts import screen
from mpmap.pipeline.noise import Estimate
from mpmap.pixels.protocol import Pixelisation
from mpmap.tod.streams import SampleBlock, Stream, read_blocks

_BAND = 1 / 8, 3 / 8  # of the sample rate: above the drifts, and below any anti-aliasing filter
_BLOCKS = 2  # so many blocks of a long stream are read, which give its variance to 2%
_SEGMENTS = 1024, 256, 64, 16  # samples; longer ones would hardly narrow the lines any further
_ENOUGH = 0.25  # of the usable samples must lie in segments, which at worst doubles the error


def estimate_white_noise(
    streams: Sequence[Stream], grid: Pixelisation, context: Context
) -> Estimate:
    """The streams that are alive, with white models. It has no `chunks`. Collective."""
    with context.progress.stage("noise", whole=True):
        alive, left_out = screen(streams, grid, 1.0, context)
        sums = np.zeros((len(alive), 2))
        with context.comm.together():
            for block in read_blocks(alive, few=_BLOCKS):
                sums[block.stream] += _white_power(block)
    sigmas = (
        math.sqrt(power / count) if power > 0 else stream.model.sigma
        for stream, (power, count) in zip(alive, sums, strict=True)
    )
    models = (DetectorNoise(OneOverF(sigma)) for sigma in sigmas)
    weighed = [replace(s, noise=model) for s, model in zip(alive, models, strict=True)]
    return Estimate(weighed, left_out, [], None)


def _white_power(block: SampleBlock) -> tuple[float, int]:
    """The white variance times the number of samples that have measured it, and that number.

    It is the median of Welch's periodograms of the steps between samples, which neither drifts nor
    lines such as the HWP's raise. The segments are the longest of which enough have no gap.
    """
    with np.errstate(invalid="ignore"):
        steps = np.diff(np.where(block.flags, np.nan, doubles(block.samples.signal)))
    usable = np.count_nonzero(np.isfinite(steps))
    for length in _SEGMENTS:
        segments = steps[: len(steps) // length * length].reshape(-1, length)
        segments = segments[np.isfinite(segments).all(axis=1)]
        if segments.size > _ENOUGH * usable:
            window, band = np.hanning(length), np.arange(*(round(length * f) for f in _BAND))
            amplitudes = np.fft.rfft(segments * window)[:, band] / np.sin(math.pi * band / length)
            power = np.median(np.abs(amplitudes)) ** 2 / (4 * math.log(2) * (window @ window))
            return float(power) * segments.size, segments.size
    return 0.0, 0
