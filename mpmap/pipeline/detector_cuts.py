"""What the scatter of the samples shows: dead detectors, and a noise model in the wrong unit."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.noise.models import DetectorNoise, OneOverF
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.context import Context
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.layers import plane_of
from mpmap.pixels.protocol import Pixelisation
from mpmap.pointing.representations import QuaternionPointing
from mpmap.tod.bands import by_band
from mpmap.tod.selection import LeftOut
from mpmap.tod.streams import BLOCK, SampleBlock, Stream, chunk_rows, read_blocks

FEWEST_SAMPLES = 16  # fewer give no estimate of the noise
_STUCK = 0.9  # a stream is constant if this share of its samples have one value
_FEW_BLOCKS = 3  # so many blocks of a long stream usually show that it is alive
_MAYBE_STUCK = 0.5  # if this share of those samples have one value, the whole stream is read
_QUIET = 100  # times below the chunk's median scatter, which no working detector is
_SCATTER_BINS = np.logspace(-90, 90, 721)  # for the median over the ranks, in any unit
_GUESSED_KNEE = 0.1  # over the baseline length: the first guess lets offsets drift slowly
_GUESSED_SLOPE = 1.5  # between that of 1/f noise and of a random walk
_PROBED_STREAMS = 8  # so many are enough to show a noise model in the wrong unit
_PROBED_VALUES = 64  # of a block; their median is the stuck value, if there is one


def screen(
    streams: Sequence[Stream], grid: Pixelisation, baseline: float, context: Context
) -> tuple[list[Stream], list[LeftOut]]:
    """The streams that are alive, with a first guess at their noise; and the rest. Collective.

    This runs before the noise is estimated, even without cleaning, because a dead detector's tiny
    scatter would give it all the weight.
    """
    counts, stuck, scatter = _statistics(streams, plane_of(grid), context)
    varying = (counts >= FEWEST_SAMPLES) & (stuck < _STUCK * counts) & (scatter > _SCATTER_BINS[0])
    typical = np.where(varying, scatter, np.nan)
    for own in by_band(streams, context.comm).values():
        typical[own] = _medians([streams[s] for s in own], typical[own], context)
    alive, left_out = [], []
    for s, stream in enumerate(streams):
        if counts[s] < FEWEST_SAMPLES:
            left_out.append(LeftOut.of(stream, "dead, with too few usable samples"))
        elif not varying[s]:
            left_out.append(LeftOut.of(stream, "constant"))
        elif not typical[s] / _QUIET < scatter[s] < _SCATTER_BINS[-1]:
            cause = f"dead, with a scatter of {scatter[s]:.2g} where others have {typical[s]:.2g},"
            left_out.append(LeftOut.of(stream, cause))
        else:
            guess = OneOverF(scatter[s], f_knee=_GUESSED_KNEE / baseline, alpha=_GUESSED_SLOPE)
            alive.append(replace(stream, noise=DetectorNoise(guess)))
    if not context.comm.total(len(alive)):
        raise InputError(
            "nothing is left to map: the noise cannot be estimated, since every stream is constant "
            f"or has fewer than {FEWEST_SAMPLES} samples that are unflagged and finite"
        )
    return alive, left_out


def scatter_over_model(streams: Sequence[Stream]) -> float:
    """The rough ratio of the data's scatter to the model's white noise; 1 if it is unknown."""
    ratios = []
    for s in range(0, len(streams), len(streams) // _PROBED_STREAMS + 1):
        block = next(read_blocks(streams, [s]))
        signal = doubles(block.samples.signal)
        values = signal[np.isfinite(signal) & ~block.flags]
        if len(values) >= FEWEST_SAMPLES and (change := np.median(np.abs(np.diff(values)))):
            ratios.append(change / streams[s].model.sigma)
    return float(np.median(ratios or [1.0]))


def _statistics(
    streams: Sequence[Stream], grid: Pixelisation, context: Context
) -> tuple[Array, Array, Array]:
    """Each stream's usable samples, how many have their block's usual value, and its scatter."""
    sums = np.zeros((3, len(streams)))
    counts, stuck, squares = sums
    with context.comm.together(), np.errstate(over="ignore"):
        for block in read_blocks(streams, few=_FEW_BLOCKS):
            sums[:, block.stream] += _sums(block, grid)
        # Only those that are not plainly alive are judged by all their samples.
        long = np.array([stream.chunk.samples > _FEW_BLOCKS * BLOCK for stream in streams], bool)
        maybe_dead = (counts < BLOCK) | (stuck > _MAYBE_STUCK * counts)
        doubted = np.flatnonzero(long & maybe_dead).tolist()
        sums[:, doubted] = 0.0
        for block in read_blocks(streams, doubted):
            sums[:, block.stream] += _sums(block, grid)
    return counts, stuck, np.sqrt(squares / np.maximum(2 * counts, 1))


def _sums(block: SampleBlock, grid: Pixelisation) -> tuple[int, int, float]:
    values, pointing = doubles(block.samples.signal), block.samples.pointing
    usable = np.isfinite(values) & ~block.flags
    # Samples off the map do not count. Projecting is slow, and quaternions cannot miss HEALPix.
    if not (isinstance(grid, Healpix) and isinstance(pointing, QuaternionPointing)):
        usable &= pointing.project(grid)[0] >= 0
    values = values if usable.all() else values[usable]
    if not len(values):
        return 0, 0, 0.0
    some, changes = np.sort(values[:: len(values) // _PROBED_VALUES + 1]), np.diff(values)
    usual = int(np.count_nonzero(values == some[len(some) // 2]))
    return len(values), usual, float(changes @ changes)


def _medians(streams: Sequence[Stream], scatter: Array, context: Context) -> Array:
    """For each stream, roughly the lower median of `scatter` over its chunk on all ranks."""
    chunks = chunk_rows(streams)
    counts = {
        c: np.histogram(scatter[rows], _SCATTER_BINS)[0].astype(float) for c, rows in chunks.items()
    }
    ChunkGroups(list(chunks), context.comm).sum(counts)
    medians = np.full(len(streams), math.nan)
    for chunk, rows in chunks.items():
        below = np.cumsum(counts[chunk])
        medians[rows] = _SCATTER_BINS[np.searchsorted(below, below[-1] / 2)]
    return medians
