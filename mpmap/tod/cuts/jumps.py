"""How a stream's level changes across an event, and whether it comes back.

The change is the mean of some samples after the event less the mean of as many before it. Its error
is the scatter of the same measurement at nearby times, so no noise model is needed. A level that
comes back makes the event a glitch with a tail; one that settles elsewhere makes it a jump.

In the kernels, `sums` is (2, n + 1): the running sums of the usable values and of their times.
`rank[t]` counts the usable samples before sample t.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import Doubles, Doubles2, Longs, OutDoubles2, OutLongs, inline, kernel

LONGEST_EXCURSION = 2048  # samples; a level that stays away for longer has jumped

# The error of a change.
_SHIFTS = 20  # measurements on each side of the event, which give the error to about 20%
_FEWEST_SHIFTS = 6  # with fewer, the error counts as unknown
_UPPER_QUARTILE = 1.15  # of |x| for a unit Gaussian; a quartile ignores other events nearby
_SLOPE_GAIN = 0.7  # removing the local slope must cut the error to this share, and not by chance

# Following a tail. Shares are of the first change, just after the event.
_CHANGE_SIGMAS = 3  # a smaller change means that the event has no tail
_BACK_SIGMAS = 2  # a level this close to the old one is back
_BACK_SHARE = 0.5  # but only if it has come at least half way, however large the error
_EARLY = 4  # averaging lengths; most tails end within these, so larger errors are accepted there
_LATE_ERROR = 1 / 8  # a later return must be measured this well, since a drift could mimic it
_LATE_ERROR_GROWTH = 6  # times the first error is accepted too, or weak tails could not be followed
_LARGEST_LATE_ERROR = 1 / 4  # the most that this growth may lead to
_HELD_SHARE = 0.7  # under a strong drift, a jump must keep this much for one averaging length
_HELD_SIGMAS = 3.5  # and must still be this significant there

# Measuring a jump.
_SETTLED_AFTER = 3  # later measurements, which reach about three times as far from the event
_SETTLED_SIGMAS = 4  # a level that moves by less until then has settled
_STILL_DECAYING = 1 / 5  # of the jump; a larger loss by the last measurement shows a slow tail
_AVERAGING = (0.5, 1, 2, 4, 16)  # lengths to try: short ones suit drifts, and long ones white noise


@kernel
def _accumulate(values: Doubles, index: Longs, sums: OutDoubles2, rank: OutLongs) -> None:
    # A typical value is subtracted to keep the precision of the sums.
    level, total, time, t = values[len(values) // 2] if len(values) else 0.0, 0.0, 0.0, 0
    for i in range(len(values)):
        total, time = total + (values[i] - level), time + index[i]
        sums[0, i + 1], sums[1, i + 1] = total, time
        while t <= index[i]:
            rank[t], t = i, t + 1
    for rest in range(t, len(rank)):
        rank[rest] = len(values)


@inline
def _across(sums: Doubles2, i: int, j: int, n: int) -> tuple[float, float]:
    """The mean of `n` values from `j` less that of `n` before `i`: as it is, and less the slope.

    The slope comes from `n` more values on each side. Either result is NaN if values are lacking.
    """
    if i < n or j + n >= sums.shape[1]:
        return math.nan, math.nan
    x, t = sums[0], sums[1]
    before, after = x[i] - x[i - n], x[j + n] - x[j]
    if i < 2 * n or j + 2 * n >= len(x):
        return (after - before) / n, math.nan
    early, late = t[i] - t[i - n], t[j + n] - t[j]
    rise = before - (x[i - n] - x[i - 2 * n]) + (x[j + 2 * n] - x[j + n]) - after
    run = early - (t[i - n] - t[i - 2 * n]) + (t[j + 2 * n] - t[j + n]) - late
    return (after - before) / n, (after - before - rise / run * (late - early)) / n


@kernel
def _change(sums: Doubles2, rank: Longs, start: int, stop: int, n: int) -> tuple[float, float]:
    if start < 0 or stop >= len(rank):
        return 0.0, math.inf
    # Repeat both kinds of measurement at times before and after the event, which do not touch it.
    found, counts = np.empty((2, 2 * _SHIFTS)), np.zeros(2, np.int64)
    length = stop - start
    for k in range(2 * _SHIFTS):
        shift = (length + 2 * n + k // 2 * max(2 * n, length // 2)) * (1 if k % 2 else -1)
        if start + shift >= 0 and stop + shift < len(rank):
            for kind, value in enumerate(_across(sums, rank[start + shift], rank[stop + shift], n)):
                if not math.isnan(value):
                    found[kind, counts[kind]] = abs(value)
                    counts[kind] += 1
    best, error = 0.0, math.inf
    for kind, value in enumerate(_across(sums, rank[start], rank[stop], n)):
        if not math.isnan(value) and counts[kind] >= _FEWEST_SHIFTS:
            scatter = np.sort(found[kind, : counts[kind]])[counts[kind] * 3 // 4] / _UPPER_QUARTILE
            if scatter < _SLOPE_GAIN * error:
                best, error = value, scatter
    return best, error


class Extent(NamedTuple):
    """The samples that an event covers, and what it leaves behind."""

    start: int
    stop: int
    jump: float = 0.0
    """By how much the level is higher after it; 0 if the level is back."""
    error: float = math.inf
    settled: bool = True
    """False if the level was still moving where it could be followed no further."""


class _Measurement(NamedTuple):
    """The change of level from before an event to the samples from `stop` on."""

    stop: int
    change: float
    error: float


class Levels:
    """The changes of level in usable `values` at the samples `index` of a piece of `length`."""

    def __init__(self, values: Array, index: Array, length: int) -> None:
        self._sums, self._rank = np.zeros((2, len(values) + 1)), np.zeros(length + 1, np.int64)
        _accumulate(values, index, self._sums, self._rank)

    def change(self, start: int, stop: int, n: int) -> tuple[float, float]:
        """The change between `n` samples before `start` and `n` from `stop`, and its error.

        The error is infinite if it is unknown.
        """
        return _change(self._sums, self._rank, start, stop, n)

    def follow(self, start: int, stop: int, n: int, room: tuple[int, int]) -> Extent:
        """Widen an event until the level is back or has settled, within the samples of `room`.

        `n` is the averaging length next to the event. It grows with the distance.
        """
        first, error = self.change(start, stop, n)
        size = abs(first)
        if size <= _CHANGE_SIGMAS * error:
            return Extent(start, stop)
        path = [_Measurement(stop, first, error)]
        late_error = min(
            max(_LATE_ERROR * size, _LATE_ERROR_GROWTH * error), _LARGEST_LATE_ERROR * size
        )
        for reach in _reaches(n):
            width, early = max(n, reach // 2), reach <= _EARLY * n
            # The level may have left before the event began, as on the flank of a source.
            change, error = self._change_within(start - reach, stop, width, room)
            if (
                start - reach - room[0] >= n
                and error < late_error
                and _is_back(first, change, error)
            ):
                return Extent(start - reach, stop)
            if room[1] - stop - reach < n:
                break
            change, error = self._change_within(start, stop + reach, width, room)
            if error > (_BACK_SHARE * size if early else late_error):
                # From here on, drifts hide whether the level returns.
                if early and not _has_held(path, n):
                    return Extent(start, stop + reach)
                break
            if _is_back(first, change, error):
                return Extent(start, stop + reach)
            path.append(_Measurement(stop + reach, change, error))
        return self._jump(start, path, n, room)

    def _jump(self, start: int, path: list[_Measurement], n: int, room: tuple[int, int]) -> Extent:
        """Measure a level that has not come back, at the first point of `path` where it settles."""
        last = path[-1]
        settled = [
            now.stop
            for now, later in zip(path, path[_SETTLED_AFTER:] or [last], strict=False)
            if abs(now.change - later.change) <= _SETTLED_SIGMAS * later.error
        ]
        stop = settled[0] if settled else last.stop
        trials = (self._change_within(start, stop, int(factor * n), room) for factor in _AVERAGING)
        jump, error = min(trials, key=lambda trial: trial[1])
        lost = (jump - last.change) * np.sign(jump)
        decaying = lost > max(_SETTLED_SIGMAS * last.error, _STILL_DECAYING * abs(jump))
        return Extent(start, stop, jump, error, settled=bool(settled) and not decaying)

    def _change_within(
        self, start: int, stop: int, n: int, room: tuple[int, int]
    ) -> tuple[float, float]:
        """`change`, with means so short that they and their slopes stay in `room`."""
        space = min(start - room[0], room[1] - stop)
        return self.change(start, stop, max(min(n, space // 2), 1))


def _is_back(first: float, now: float, error: float) -> bool:
    """Whether a change that was `first` has decayed into the noise, or has just crossed zero."""
    return -_BACK_SHARE < now / first < min(_BACK_SIGMAS * error / abs(first), _BACK_SHARE)


def _has_held(path: list[_Measurement], n: int) -> bool:
    """Whether the change was still clear `n` samples after the event."""
    first = path[0]
    later = next((point for point in path if point.stop >= first.stop + n), None)
    if later is None:
        return False
    least = max(_HELD_SHARE, _HELD_SIGMAS * later.error / abs(first.change))
    return later.change / first.change > least


def _reaches(n: int) -> Iterator[int]:
    """The distances from an event at which its level is measured, each 1.5 times the last."""
    reach = n // 2
    while reach <= LONGEST_EXCURSION:
        yield reach
        reach += reach // 2
