"""How a stream's level changes across a stretch of time, and whether it comes back.

Each change is judged against the same measurement made just before and after it, so no noise model
is needed. `sums` is (2, n + 1): the running sums of the usable values and of their times. `rank[t]`
counts the usable samples before t.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import Doubles, Doubles2, Longs, OutDoubles2, OutLongs, inline, kernel

_SHIFTS, _FEWEST_SHIFTS = 20, 6
LONGEST_EXCURSION = 2048  # samples; a level that stays away for longer has made a step


@kernel
def _accumulate(values: Doubles, index: Longs, sums: OutDoubles2, rank: OutLongs) -> None:
    # The level is taken out to keep the precision of the sums.
    level, total, time, t = values[len(values) // 2] if len(values) else 0.0, 0.0, 0.0, 0
    for i in range(len(values)):
        total, time = total + (values[i] - level), time + index[i]
        sums[0, i + 1], sums[1, i + 1] = total, time
        while t <= index[i]:
            rank[t], t = i, t + 1
    for rest in range(t, len(rank)):
        rank[rest] = len(values)


@inline
def _across(sums: Doubles2, i: int, j: int, h: int) -> tuple[float, float]:
    """The mean of `h` values from `j` less that of `h` before `i`; plain, and less the slope."""
    if i < h or j + h >= sums.shape[1]:
        return math.nan, math.nan
    x, t = sums[0], sums[1]
    before, after = x[i] - x[i - h], x[j + h] - x[j]
    if i < 2 * h or j + 2 * h >= len(x):
        return (after - before) / h, math.nan
    early, late = t[i] - t[i - h], t[j + h] - t[j]
    rise = before - (x[i - h] - x[i - 2 * h]) + (x[j + 2 * h] - x[j + h]) - after
    run = early - (t[i - h] - t[i - 2 * h]) + (t[j + 2 * h] - t[j + h]) - late
    return (after - before) / h, (after - before - rise / run * (late - early)) / h


@kernel
def _change(sums: Doubles2, rank: Longs, start: int, stop: int, h: int) -> tuple[float, float]:
    """The change from before `start` to after `stop`, and its error; infinite if unknown."""
    if start < 0 or stop >= len(rank):
        return 0.0, math.inf
    found, counts = np.empty((2, 2 * _SHIFTS)), np.zeros(2, np.int64)
    length = stop - start
    for k in range(2 * _SHIFTS):
        shift = (length + 2 * h + k // 2 * max(2 * h, length // 2)) * (1 if k % 2 else -1)
        if start + shift >= 0 and stop + shift < len(rank):
            for kind, value in enumerate(_across(sums, rank[start + shift], rank[stop + shift], h)):
                if value == value:
                    found[kind, counts[kind]] = abs(value)
                    counts[kind] += 1
    best, error = 0.0, math.inf
    for kind, value in enumerate(_across(sums, rank[start], rank[stop], h)):
        if value == value and counts[kind] >= _FEWEST_SHIFTS:
            scatter = np.sort(found[kind, : counts[kind]])[counts[kind] * 3 // 4] / 1.15
            if scatter < 0.7 * error:
                best, error = value, scatter
    return best, error


class Stretch(NamedTuple):
    start: int
    stop: int
    step: float = 0.0
    """By how much the level is higher after it; 0 if it is back."""
    error: float = math.inf
    at_rest: bool = True


class Levels:
    """The changes of level in usable `values` at the samples `index` of a piece of `length`."""

    def __init__(self, values: Array, index: Array, length: int) -> None:
        self._sums, self._rank = np.zeros((2, len(values) + 1)), np.zeros(length + 1, np.int64)
        _accumulate(values, index, self._sums, self._rank)

    def change(self, start: int, stop: int, h: int) -> tuple[float, float]:
        return _change(self._sums, self._rank, start, stop, h)

    def follow(self, start: int, stop: int, h: int, room: tuple[int, int]) -> Stretch:
        """Widen a stretch until the level is back or at rest, within the samples of `room`.

        `h` is the fewest samples to average.
        """
        first, error = self.change(start, stop, h)
        if abs(first) <= 3 * error:
            return Stretch(start, stop)
        # Tails are mostly short. A later return must be beyond doubt, since drifts could bring it.
        path, late = [(stop, first, error)], min(max(abs(first) / 8, 6 * error), abs(first) / 4)
        for reach in _reaches(h):
            width, soon = max(h, reach // 2), reach <= 4 * h
            ahead, behind = room[1] - stop - reach, start - reach - room[0]
            earlier, error = self._within(start - reach, stop, width, room)
            if behind >= h and error < late and _is_back(first, earlier, error):
                return Stretch(start - reach, stop)
            if ahead < h:
                break
            later, error = self._within(start, stop + reach, width, room)
            if error > (abs(first) / 2 if soon else late):  # from here on, drifts would decide
                if soon and not _holds(path, h):
                    return Stretch(start, stop + reach)
                break
            if _is_back(first, later, error):
                return Stretch(start, stop + reach)
            path.append((stop + reach, later, error))
        # It is at rest once it stays so for several times as long as it took.
        checks = zip(path, path[3:] or path[-1:], strict=False)
        rests = [end for (end, now, _), (_, then, error) in checks if abs(now - then) <= 4 * error]
        stop = rests[0] if rests else path[-1][0]
        sizes = [(*self._within(start, stop, n * h // 2, room), n) for n in (1, 2, 4, 8, 32)]
        # A longer mean must be much better, since the errors are themselves uncertain.
        step, error, _ = min(sizes, key=lambda size: size[1] * size[2] ** 0.15)
        sinks = (step - path[-1][1]) * np.sign(step) > max(4 * path[-1][2], abs(step) / 5)
        return Stretch(start, stop, step, error, at_rest=bool(rests) and not sinks)

    def _within(self, start: int, stop: int, h: int, room: tuple[int, int]) -> tuple[float, float]:
        """`change`, with means so short that they and their slopes stay in `room`."""
        space = min(start - room[0], room[1] - stop)
        return self.change(start, stop, max(min(h, space // 2), 1))


def _is_back(first: float, now: float, error: float) -> bool:
    return -0.5 < now / first < min(2 * error / abs(first), 0.5)


def _holds(path: list[tuple[int, float, float]], h: int) -> bool:
    """Whether a change is still plain `h` samples on, where drifts hide what comes after."""
    stop, first, _ = path[0]
    later = [(now, error) for end, now, error in path if end >= stop + h]
    return bool(later) and later[0][0] / first > max(0.7, 3.5 * later[0][1] / abs(first))


def _reaches(least: int) -> Iterator[int]:
    reach = least // 2
    while reach <= LONGEST_EXCURSION:
        yield reach
        reach += reach // 2
