"""How strongly each stream shows what the others see.

A stream's contrasts are averaged in cells: places on the sky, or times. With y its mean in a cell
and a, b those of other streams, its gain is sum(y <a>) / sum(<a b>). Since a and b are different
streams, their noise does not bias it, and a cell without signal adds nothing to either sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array, joined
from mpmap.parallel.communicator import Communicator
from mpmap.tod.cuts.inspection import CONTRAST_SIZE
from mpmap.tod.streams import Stream

_FEWEST_CELLS = 20
_VISITORS = 6  # streams in a cell on average; cells grow until there are as many
_CLIPPED = 6  # times the median size of a contrast
_SURE = 5  # standard errors


@dataclass(frozen=True)
class Gains:
    """For each stream; NaN where the others do not agree on anything that it should have seen."""

    values: Array
    errors: Array


def tame(contrasts: Sequence[Array], comm: Communicator) -> None:
    """Clip the largest contrasts, so that a few bright cells do not decide. Collective."""
    sizes = [np.median(np.abs(c[0])) for c in contrasts if c.shape[1]]
    largest = _CLIPPED * _median(sizes, np.logspace(-100, 100, 2001), comm)[0]
    for c in contrasts:
        c[0].clip(-largest, largest, out=c[0])


def _median(values: Sequence[float], bins: Array, comm: Communicator) -> tuple[float, int]:
    """Over all ranks, to within one of `bins`; and the number of values."""
    counts = comm.sum(np.histogram(values, bins)[0])
    return float(bins[np.searchsorted(np.cumsum(counts), counts.sum() / 2)]), int(counts.sum())


def on_the_sky(contrasts: Sequence[Array], comm: Communicator) -> Gains:
    """From each stream's (6, n) contrasts, as the survey notes them. Collective."""
    speeds = [c[2].mean() for c in contrasts if c.shape[1]]
    speed, count = _median(speeds, np.logspace(-8, 1, 61), comm)
    size, wanted = min(max(CONTRAST_SIZE * speed, 2e-6), 0.25), min(_VISITORS, count / 2)
    for _ in range(4):
        cells = [np.floor((c[3:] + 1) / size).astype(np.int64) for c in contrasts]
        gains, visitors = _gains([x << 42 | y << 21 | z for x, y, z in cells], contrasts, comm)
        if visitors >= wanted:
            break
        size *= 2
    return gains


def in_time(streams: Sequence[Stream], contrasts: Sequence[Array], comm: Communicator) -> Gains:
    """Likewise against what simultaneous streams share, such as the atmosphere. Collective."""
    cells = [
        stream.chunk.index << 32 | c[1].astype(np.int64) // CONTRAST_SIZE
        for stream, c in zip(streams, contrasts, strict=True)
    ]
    return _gains(cells, contrasts, comm)[0]


def _gains(
    cells: Sequence[Array], contrasts: Sequence[Array], comm: Communicator
) -> tuple[Gains, float]:
    """Also the mean number of streams that share a visited cell."""
    visited, means = [], []
    for keys, values in zip(cells, contrasts, strict=True):
        distinct, place, counts = np.unique(keys, return_inverse=True, return_counts=True)
        visited.append(distinct)
        means.append(np.bincount(place, values[0], len(distinct)) / counts)
    owners = np.repeat(np.arange(len(cells)), list(map(len, visited)))
    own = joined(means)
    count, total, squares = _cell_sums(joined(visited, np.int64), own, comm)
    visits = comm.sum(np.array([count.sum(), len(count)]))
    used = count > 2
    own, others, total = own[used], count[used] - 1, (total - own)[used]
    seen = own * total / others
    agreed = (total**2 - squares[used] + own**2) / (others * (others - 1))

    def summed(values: Array) -> Array:
        return np.bincount(owners[used], values, len(cells)).astype(float)

    with np.errstate(all="ignore"):
        signal, number = summed(agreed), summed(np.ones(len(own)))
        gains = summed(seen) / signal
        errors = np.sqrt(summed((seen - gains[owners[used]] * agreed) ** 2)) / signal
        # Noise alone would give as much above zero as below.
        doubt = np.sqrt(summed(np.minimum(agreed, 0) ** 2) * 2)
        known = (number >= _FEWEST_CELLS) & (signal > _SURE * doubt)
    found = Gains(np.where(known, gains, np.nan), np.where(known, errors, np.nan))
    return found, float(visits[0] / max(visits[1], 1))


def _cell_sums(keys: Array, values: Array, comm: Communicator) -> Array:
    """(3, n): for each value, the count, sum and sum of squares of its cell over all ranks."""
    keepers = keys % 1_000_003 % comm.size
    order = np.argsort(keepers, kind="stable")
    bounds = np.searchsorted(keepers[order], np.arange(1, comm.size))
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
