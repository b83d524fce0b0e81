"""Values that stand for a missing sample, whatever their size: UNSEEN, -999, 0, a held reading."""

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import Doubles, kernel

# Huge values.
_HUGE = 1e20  # below UNSEEN and the largest float32, and above data in any usual unit
_IMPOSSIBLE = 1e120  # in any unit; the square of much more would overflow
_REMOTE = 1e8  # times the usual deviation: no source is so bright, and sums would lose the noise
_USUAL_QUANTILE = 0.9  # of the deviations from the median, so that a few wild values do not count
_QUICK_SAMPLES = 256  # give the size of the changes for the first test, which most pieces pass

# Values that recur.
_FEWEST_REPEATS = 3  # of the minimum, the maximum or zero, before that value is looked into
_BULK = (0.01, 0.99)  # the quantiles that enclose the ordinary values
_ISOLATED = 10  # times more frequent than all values near it; a source in ADC counts has neighbours
_TIE_SAMPLES = 4096  # show how often ordinary values are equal by chance
_RARE_TIES = 0.1  # of those; with more ties the numbers are too coarse to tell
_EXCESS_TIES = 50  # times the chance count; values near the mode recur far more than the average

# Readings that are held.
_SHORTEST_RUN = 6  # equal samples, which noise in floating point never gives
_USUAL_RUN_QUANTILE = 0.99  # of the lengths of runs, which shows how coarse the numbers are
_COARSE_RUNS = 12  # times that length; the chance of a run falls exponentially with its length

# Equal values are natural without noise, so the last two kinds need noisy data.
_FEWEST_SAMPLES = 32  # to tell whether they are
_NOISY_TURNS = 0.55  # white noise reverses its slope at 2/3 of the samples, a random walk at 1/2


@kernel
def _count_repeats(values: Doubles, low: float, high: float) -> tuple[int, int, int, int]:
    """How many values equal `low`, how many `high`, how many 0, and how many both that follow."""
    lows = highs = zeros = triples = 0
    for i in range(len(values)):
        lows, highs = lows + (values[i] == low), highs + (values[i] == high)
        zeros += values[i] == 0
    first, second, third = values[:-2], values[1:-1], values[2:]
    for i in range(len(third)):
        triples += (first[i] == second[i]) & (second[i] == third[i])
    return lows, highs, zeros, triples


def fill_values(values: Array, low: float, high: float) -> Array | None:
    """A mask of the fill values among finite `values`, which span `low` to `high`; None if none."""
    if low == high:
        return np.ones(len(values), bool) if abs(low) > _HUGE else None
    # Most pieces have no wild value and no repeats, which is quick to see.
    some = values[:: len(values) // _QUICK_SAMPLES + 1]
    lowest_decile = np.sort(np.abs(np.diff(some, append=some[0])))[len(some) // 10]
    lows, highs, zeros, triples = _count_repeats(values, low, high)
    counts = {low: lows, high: highs, 0.0: zeros}
    repeated = [value for value, count in counts.items() if count >= _FEWEST_REPEATS]
    modest = max(-low, high) < _HUGE and high - low < _REMOTE * lowest_decile
    if modest and not repeated and triples < _SHORTEST_RUN - 2:
        return None

    held = values[1:] == values[:-1]
    fill = _huge_values(values)
    ordinary = ~fill & ~np.isin(values, repeated) & ~np.append(held, False)
    if _is_noisy(values, ordinary):
        deviations = np.abs(values - np.median(values[ordinary]))
        fill |= deviations > _REMOTE * np.quantile(deviations[ordinary], _USUAL_QUANTILE)
        for value in repeated:
            same, others = values == value, values[ordinary & ~fill]
            count = int(same.sum())
            if _is_isolated(value, count, others) or _recurs_too_often(count, others):
                fill |= same
        fill |= _held_readings(held, fill)
    return fill if fill.any() else None


def _huge_values(values: Array) -> Array:
    sizes = np.abs(values)
    if not (huge := sizes > _HUGE).any():
        return huge
    # The data's own unit may make them that large, but then most of the distinct values are.
    distinct = np.unique(sizes)
    return huge & (sizes > min(_REMOTE * distinct[(len(distinct) - 1) // 2], _IMPOSSIBLE))


def _is_noisy(values: Array, usable: Array) -> bool:
    """Whether the slope reverses at most samples, as it does in white noise but in no sky."""
    rising = np.sign(np.diff(values))
    turns = (rising[1:] * rising[:-1])[usable[:-2] & usable[1:-1] & usable[2:]]
    return len(turns) >= _FEWEST_SAMPLES and float(np.mean(turns < 0)) > _NOISY_TURNS


def _is_isolated(value: float, count: int, others: Array) -> bool:
    """Whether a value that occurs `count` times lies far from all `others`, as -999 does."""
    low, high = np.quantile(others, _BULK)
    distance = max(low - value, value - high)
    if distance <= high - low:
        return False
    return bool(count > _ISOLATED * np.count_nonzero(np.abs(others - value) < distance / 2))


def _recurs_too_often(count: int, others: Array) -> bool:
    """Whether a value recurs although the `others` do not, as 0 does amid floating-point data."""
    some = np.sort(others[:: len(others) // _TIE_SAMPLES + 1])
    ties = np.count_nonzero(some[1:] == some[:-1])
    # While ties are rare, the share of the samples that have any one value is 2 ties / n^2.
    expected = len(others) * 2 * (ties + 1) / len(some) ** 2
    return bool(ties < _RARE_TIES * len(some) and count >= _SHORTEST_RUN + _EXCESS_TIES * expected)


def _held_readings(held: Array, known: Array) -> Array:
    """Runs of one value that are far longer than the coarseness of the numbers explains.

    `held` marks the samples that equal the next, and `known` the fill values found so far.
    """
    starts = np.flatnonzero(np.append(True, ~held))
    lengths = np.diff(starts, append=len(held) + 1)
    usual = np.quantile(lengths[~known[starts]], _USUAL_RUN_QUANTILE, method="lower")
    return np.repeat(lengths >= _SHORTEST_RUN + _COARSE_RUNS * (usual - 1), lengths)
