"""The sweeps of a ground scan: a sweep ends where the azimuth turns."""

import math

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap._core.compiled import Bools, Doubles, OutLongs, inline, kernel

_LEAST_THROW = np.radians(0.1)  # a mount rings by less than this, and any scan is wider
_JITTERS = 12  # the range of 1e8 normal deviates, in standard deviations
_MEDIAN_SECOND_DIFFERENCE = 0.6745 * np.sqrt(6)  # in absolute value, for unit white noise
_JITTER_PROBES = 256  # second differences, which give the jitter to 7%
_LONG_GAP = 0.9  # of the median sweep: a gap as long as this may hide two turns


def sweep_edges(azimuth: Array, flags: Array | None = None) -> Array:
    """The sample numbers at which sweeps begin, with 0 and N.

    The azimuth (N) is in radians, and may cross north. It is ignored where it is not finite, or
    where `flags` is true. A turn counts only if the scan then retreats by more than 0.1 degrees
    and by more than the encoder's jitter. The farthest sample begins the new sweep, unless the turn
    lies in a gap after it. A pause belongs to the sweep that it ends. A gap that could hide a whole
    sweep ends one too.
    """
    return _sweeps(azimuth, flags)[0]


def sweep_directions(azimuth: Array, flags: Array | None = None) -> Array:
    """(N): -1 in the sweeps in which the azimuth falls, and +1 in all others."""
    edges, directions = _sweeps(azimuth, flags)
    return np.repeat(directions, np.diff(edges))


def _sweeps(azimuth: Array, flags: Array | None) -> tuple[Array, Array]:
    """The edges, and each sweep's direction."""
    azimuth, samples = doubles(azimuth), len(azimuth)
    known = np.isfinite(azimuth)
    if flags is not None:
        known &= np.logical_not(flags)
    retreat = max(_LEAST_THROW, _JITTERS * _jitter(azimuth, known))
    starts, directions = np.empty((2, samples + 1), np.int64)
    count = _find_turns(azimuth, known, retreat, starts, directions)
    starts, directions = np.append(starts[:count], samples), directions[:count]
    changes = 1 + np.flatnonzero(known[1:] != known[:-1])
    changes = changes[1:] if samples and not known[0] else changes
    resumed = changes[1::2]
    is_long = resumed - changes[::2][: len(resumed)] > _LONG_GAP * _median(np.diff(starts))
    edges = np.union1d(starts, resumed[is_long])
    return edges, directions[np.searchsorted(starts, edges[:-1], "right") - 1].astype(np.int8)


def _jitter(azimuth: Array, known: Array) -> float:
    """The encoder's white noise, from second differences across the scan."""
    middles = np.arange(1, len(azimuth) - 1, len(azimuth) // _JITTER_PROBES + 1)
    middles = middles[known[middles - 1] & known[middles] & known[middles + 1]]
    differences = azimuth[middles - 1] - 2 * azimuth[middles] + azimuth[middles + 1]
    sizes = np.abs((differences + math.pi) % math.tau - math.pi)
    return _median(sizes) / _MEDIAN_SECOND_DIFFERENCE if len(sizes) else 0.0


def _median(values: Array) -> float:
    """The upper median. `np.median` would take longer than finding the turns."""
    return float(np.sort(values)[len(values) // 2])


@inline
def _turns_later(azimuth: Array, known: Array, extreme: int) -> bool:
    """Whether a gap after the farthest known sample hides the turn.

    If there is a gap on each side, the turn lies in the one that the scan crosses more slowly.
    """
    if known[extreme + 1] or known[extreme - 1]:
        return not known[extreme + 1]
    before, after = extreme - 1, extreme + 1
    while not known[before]:
        before -= 1
    while not known[after]:
        after += 1
    arrival = abs(math.sin((azimuth[extreme] - azimuth[before]) / 2)) / (extreme - before)
    return abs(math.sin((azimuth[extreme] - azimuth[after]) / 2)) / (after - extreme) < arrival


@kernel
def _find_turns(
    azimuth: Doubles, known: Bools, retreat: float, starts: OutLongs, directions: OutLongs
) -> int:
    """Fill in the sweeps' first samples and directions, and return how many there are.

    A sweep begins at an extreme from which the scan then retreats by more than `retreat`.
    """
    starts[0], directions[0] = 0, 1
    count, direction, at_low, at_high = 1, 0, 0, 0
    low, high, previous, laps = math.inf, -math.inf, math.nan, 0.0
    for i in range(len(azimuth)):
        if not known[i]:
            continue
        if abs(azimuth[i] - previous) > math.pi:
            laps -= math.tau * np.rint((azimuth[i] - previous) / math.tau)
        previous = azimuth[i]
        value, extreme = previous + laps, -1
        if value <= low:
            low, at_low = value, i
        if value >= high:
            high, at_high = value, i
        is_first = direction == 0
        if direction <= 0 and value > low + retreat:
            extreme, direction, high, at_high = at_low, 1, value, i
        elif direction >= 0 and value < high - retreat:
            extreme, direction, low, at_low = at_high, -1, value, i
        if extreme >= 0:
            if not is_first:  # the first extreme is only where the scan starts
                starts[count] = extreme + _turns_later(azimuth, known, extreme)
                count += 1
            directions[count - 1] = direction
    return count
