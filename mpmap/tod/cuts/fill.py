"""Values that stand for a missing sample, whatever their size: UNSEEN, -999, 0, a held reading."""

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import Doubles, kernel

_ABSURD, _IMPOSSIBLE = 1e20, 1e120
_REMOTE = 1e8  # times the usual deviation; no source is that bright
_SHORTEST_RUN, _FEWEST = 6, 32
_PROBED = 4096


@kernel
def _census(values: Doubles, low: float, high: float) -> tuple[int, int, int, int]:
    """How many values equal `low`, `high` and 0; and both of the next two."""
    lows = highs = zeros = triples = 0
    for i in range(len(values)):
        lows, highs = lows + (values[i] == low), highs + (values[i] == high)
        zeros += values[i] == 0
    first, second, third = values[:-2], values[1:-1], values[2:]
    for i in range(len(third)):
        triples += (first[i] == second[i]) & (second[i] == third[i])
    return lows, highs, zeros, triples


def fill_values(values: Array, low: float, high: float) -> Array | None:
    """Which of finite `values`, from `low` to `high`, are fill; None if there are none.

    Equal values are natural in data without noise, so only the absurd are taken from those.
    """
    if low == high:
        return np.ones(len(values), bool) if abs(low) > _ABSURD else None
    some = values[:: len(values) // 256 + 1]
    tenth = np.sort(np.abs(np.diff(some, append=some[0])))[len(some) // 10]
    lows, highs, zeros, triples = _census(values, low, high)
    repeated = [
        value for value, count in {low: lows, high: highs, 0.0: zeros}.items() if count >= 3
    ]
    modest = max(-low, high) < _ABSURD and high - low < _REMOTE * tenth
    if modest and not repeated and triples < _SHORTEST_RUN - 2:
        return None
    held = values[1:] == values[:-1]
    fill = _absurd(values)
    others = ~fill & ~np.isin(values, repeated) & ~np.append(held, False)
    if len(rest := values[others]) >= _FEWEST and _is_noisy(values, others):
        centre = np.median(rest)
        fill |= np.abs(values - centre) > _REMOTE * np.quantile(np.abs(rest - centre), 0.9)
        for value in repeated:
            if _stands_out(value, int(np.sum(same := values == value)), values[others & ~fill]):
                fill |= same
        fill |= _long_runs(held, fill)
    return fill if fill.any() else None


def _absurd(values: Array) -> Array:
    sizes = np.abs(values)
    if not (large := sizes > _ABSURD).any():
        return large
    # The data's own unit may make them that large, but then most of the distinct values are.
    distinct = np.unique(sizes)
    return large & (sizes > min(_REMOTE * distinct[(len(distinct) - 1) // 2], _IMPOSSIBLE))


def _is_noisy(values: Array, usable: Array) -> bool:
    """Whether most changes are undone by the next, as in white noise but in no sky."""
    rising = np.sign(np.diff(values))
    turns = (rising[1:] * rising[:-1])[usable[:-2] & usable[1:-1] & usable[2:]]
    return len(turns) >= _FEWEST and float(np.mean(turns < 0)) > 0.55


def _stands_out(value: float, count: int, rest: Array) -> bool:
    """Whether it lies far from all other values, or recurs although they do not."""
    low, high = np.quantile(rest, [0.01, 0.99])
    if (distance := max(low - value, value - high)) > high - low:
        neighbours = np.count_nonzero(np.abs(rest - value) < distance / 2)
        if count > 10 * neighbours:
            return True
    some = np.sort(rest[:: len(rest) // _PROBED + 1])
    ties = np.count_nonzero(some[1:] == some[:-1])
    # While ties are rare, the share of the samples that have any one value is 2 ties / n^2.
    expected = len(rest) * 2 * (ties + 1) / len(some) ** 2
    return bool(ties < len(some) / 10 and count >= _SHORTEST_RUN + 50 * expected)


def _long_runs(held: Array, known: Array) -> Array:
    """Runs of one value that are far longer than the coarseness of the numbers explains."""
    starts = np.flatnonzero(np.append(True, ~held))
    lengths = np.diff(starts, append=len(held) + 1)
    usual = np.quantile(lengths[~known[starts]], 0.99, method="lower")
    return np.repeat(lengths >= _SHORTEST_RUN + 12 * (usual - 1), lengths)
