"""Each stream's gain relative to the others, from the signal that they have in common.

A contrast is a short mean of the signal less the means some way before and after it, like one
cycle of a chopped measurement. A stream's contrasts are an array (CONTRAST_ROWS, n).

The contrasts are averaged in cells, which are places on the sky or times. With y a stream's mean in
a cell and a, b those of other streams, its gain is sum(y <a>) / sum(<a b>). Since a and b are
different streams, their noise does not bias it, and a cell without signal adds nothing to the sums.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array, joined
from mpmap.parallel.communicator import Communicator
from mpmap.tod.streams import Stream

CONTRAST_SCALE = 2  # means of 16 samples: long enough to beat the noise, short enough for drifts
CONTRAST_SAMPLES = 4**CONTRAST_SCALE
VALUE, SAMPLE, SPEED, X, Y, Z, CONTRAST_ROWS = range(7)
"""The rows of a stream's contrasts. SPEED is in radians a sample, and X, Y, Z a unit vector."""

_CLIPPED = 6  # times the median size of a contrast, which is 4 sigma for Gaussian ones
_FEWEST_CELLS = 20  # fewer give no reliable standard error
_COMMON_SIGMAS = 5  # at which the others must agree on a signal, before a gain is measured on it
_STREAMS_PER_CELL = 6  # on average; the cells of a sparse scan are doubled until there are as many
_CELL_SIZES = 4  # are tried at most, since the signal averages away in larger cells
_CELL_BITS = 21  # for each of x, y and z in a cell's 64-bit number
_SMALLEST_CELL = 2e-6  # radians, which those bits can still count
_LARGEST_CELL = 0.25  # radians, which leaves some hundred cells on the sphere
_SIZE_BINS = np.logspace(-100, 100, 2001)  # for the median contrast, in any unit
_SPEED_BINS = np.logspace(-8, 1, 61)  # for the median speed, in radians a sample
_PRIME = 1_000_003  # scrambles the cells' numbers, to spread them evenly over the ranks


@dataclass(frozen=True)
class Gains:
    """Each stream's gain and error; NaN where the others agree on no signal to measure it by."""

    values: Array
    errors: Array


def clip_contrasts(contrasts: Sequence[Array], comm: Communicator) -> None:
    """Clip the largest contrasts, so that a few bright cells do not decide. Collective."""
    sizes = [np.median(np.abs(c[VALUE])) for c in contrasts if c.shape[1]]
    largest = _CLIPPED * _median(sizes, _SIZE_BINS, comm)[0]
    for c in contrasts:
        c[VALUE].clip(-largest, largest, out=c[VALUE])


def _median(values: Sequence[float], bins: Array, comm: Communicator) -> tuple[float, int]:
    """The median over all ranks, to within one of `bins`, and the number of values."""
    counts = comm.sum(np.histogram(values, bins)[0])
    return float(bins[np.searchsorted(np.cumsum(counts), counts.sum() / 2)]), int(counts.sum())


def on_the_sky(contrasts: Sequence[Array], comm: Communicator) -> Gains:
    """The gains on the sky, in cells about as wide as a contrast is long. Collective."""
    speeds = [c[SPEED].mean() for c in contrasts if c.shape[1]]
    speed, count = _median(speeds, _SPEED_BINS, comm)
    size = min(max(CONTRAST_SAMPLES * speed, _SMALLEST_CELL), _LARGEST_CELL)
    wanted = min(_STREAMS_PER_CELL, count / 2)
    for _ in range(_CELL_SIZES):
        cells = [np.floor((c[X : Z + 1] + 1) / size).astype(np.int64) for c in contrasts]
        numbers = [(x << _CELL_BITS | y) << _CELL_BITS | z for x, y, z in cells]
        gains, streams_per_cell = _gains(numbers, contrasts, comm)
        if streams_per_cell >= wanted:
            break
        size *= 2
    return gains


def in_time(streams: Sequence[Stream], contrasts: Sequence[Array], comm: Communicator) -> Gains:
    """The gains on what simultaneous streams share, such as the atmosphere. Collective."""
    cells = [
        stream.chunk.index << 32 | c[SAMPLE].astype(np.int64) // CONTRAST_SAMPLES
        for stream, c in zip(streams, contrasts, strict=True)
    ]
    return _gains(cells, contrasts, comm)[0]


def _gains(
    cells: Sequence[Array], contrasts: Sequence[Array], comm: Communicator
) -> tuple[Gains, float]:
    """The gains, and the mean number of streams that share a visited cell."""
    visited, means = [], []
    for keys, values in zip(cells, contrasts, strict=True):
        distinct, place, counts = np.unique(keys, return_inverse=True, return_counts=True)
        visited.append(distinct)
        means.append(np.bincount(place, values[VALUE], len(distinct)) / counts)
    owners = np.repeat(np.arange(len(cells)), list(map(len, visited)))
    own = joined(means)
    count, total, squares = _cell_sums(joined(visited, np.int64), own, comm)
    visits = comm.sum(np.array([count.sum(), len(count)]))
    used = count > 2  # <a b> needs two other streams
    own, others, total = own[used], count[used] - 1, (total - own)[used]
    cross = own * total / others
    common = (total**2 - squares[used] + own**2) / (others * (others - 1))

    def summed(values: Array) -> Array:
        return np.bincount(owners[used], values, len(cells)).astype(float)

    with np.errstate(all="ignore"):
        signal, number = summed(common), summed(np.ones(len(own)))
        gains = summed(cross) / signal
        errors = np.sqrt(summed((cross - gains[owners[used]] * common) ** 2)) / signal
        # Noise alone makes <a b> as often negative as positive, so the negative terms give its rms.
        noise = np.sqrt(summed(np.minimum(common, 0) ** 2) * 2)
        known = (number >= _FEWEST_CELLS) & (signal > _COMMON_SIGMAS * noise)
    found = Gains(np.where(known, gains, np.nan), np.where(known, errors, np.nan))
    return found, float(visits[0] / max(visits[1], 1))


def _cell_sums(keys: Array, values: Array, comm: Communicator) -> Array:
    """(3, n): for each value, the count, sum and sum of squares of its cell over all ranks."""
    ranks = keys % _PRIME % comm.size
    order = np.argsort(ranks, kind="stable")
    bounds = np.searchsorted(ranks[order], np.arange(1, comm.size))
    parts = enumerate(np.split(order, bounds))
    received = comm.deliver({rank: (keys[at], values[at]) for rank, at in parts if len(at)})
    cells = joined((k for k, _ in received.values()), np.int64)
    place = np.unique(cells, return_inverse=True)[1]
    kept = joined(v for _, v in received.values())
    sums = np.array([np.bincount(place, kept**power)[place] for power in range(3)], float)
    replies = np.split(sums, np.cumsum([len(k) for k, _ in received.values()], dtype=int), axis=1)
    found = np.empty((3, len(keys)))
    found[:, order] = np.hstack([found[:, :0], *comm.post(zip(received, replies, strict=False))])
    return found
