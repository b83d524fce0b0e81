"""Stretches of a stream that bend too sharply, or across which its level steps.

They are only suspects: a source looks the same, and `witnesses` tells them apart.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.tod.cuts.jumps import LONGEST_EXCURSION, Levels, Stretch
from mpmap.tod.cuts.series import LEVELS, Series

_GOING_ON = 0.55  # of the limit; what follows an event and bends this much is part of it
_STEP_SIGMAS = 6
_MANY_GAPS = 64  # enough to show what is usual across one
_BRIEF, _LONG = 32, 256  # samples
_SHARP = 0.2  # bend over height; a beam of more than 3.5 samples stays below this
_MATCH = 0.4  # of an event's bend; gains and tracks differ
_MARGINAL, _FEW = 1.5, 8  # times the limit, and points beyond it
_RESOLVED = 3  # times as much bend on the next level, which is then the one to judge it


@dataclass(frozen=True)
class Event:
    start: int
    stop: int
    step: float
    """By how much the level is higher from `stop` on."""
    level: int
    places: tuple[int, ...]
    """The samples whose sky would have to explain it: where it bends most, and a few more if it
    is long; or both ends of the flagged stretch that hides it."""
    signs: tuple[float, ...]
    """How much another pass over each place would bend at least, if this were sky."""
    width: int = 0
    """In samples, at half its height; 0 if it is too sharp for any beam."""

    @property
    def cause(self) -> str:
        """Its name if it is no sky. A glitch is sharp, and brief or largest at its start."""
        length = self.stop - self.start
        brief = length <= _BRIEF or self.places[0] - self.start < min(length / 6, 2 * _BRIEF)
        return "step" if self.step else "glitch" if brief and not self.width else "burst"

    def is_false(self, unexplained: Array) -> bool:
        """Given which of its places the sky does not explain."""
        if len(self.places) <= 2:
            return bool(unexplained.all())
        return bool(unexplained[0] or unexplained.mean() > 0.5)


def find_events(series: Series, lenient: bool = False) -> tuple[list[Event], Series]:
    """The events, from the finest scale to the coarsest, and the series without them.

    If `lenient`, a level with nothing but a few bends just beyond its limit is left alone.
    """
    raw, events = series, list[Event]()
    for level in range(LEVELS):
        # Large events can hide smaller ones on the same level, if they are many.
        for _ in range(0 if _is_calm(series, level, lenient) else 3):
            limit, found = series.limit(level), _lasting(list(_on_level(series, level)), series)
            if not found:
                break
            events += found
            series = series.without((e.start, e.stop, e.step) for e in found)
            if series.limit(level) > 0.8 * limit:
                break
        if level == 0 and raw.has_gaps and (found := list(_in_gaps(series, raw))):
            events += found
            series = series.without((e.start, e.stop, e.step) for e in found)
    return events, series


def _is_calm(series: Series, level: int, lenient: bool) -> bool:
    largest, limit = series.largest(level), series.limit(level)
    if largest <= limit or not (lenient and largest < _MARGINAL * limit):
        return largest <= limit
    return bool(np.count_nonzero(series.bends(level) > limit) <= _FEW)


def _on_level(series: Series, level: int) -> Iterator[Event]:
    cores, h = _cores(series, level), max(4, 4**level)
    if not cores:
        return
    rest = series.without((*core, 0.0) for core in cores)
    levels, least = Levels(rest.values, rest.index, series.length), series.limit(level)
    starts, reached, last = [*(start for start, _ in cores), series.length], 0, -1
    for first, (start, stop) in enumerate(cores):
        if first <= last:
            continue
        for last in range(first, len(cores)):
            stop = cores[last][1]
            wide = levels.follow(start, stop, h, (reached, starts[last + 1]))
            is_step = abs(wide.step) > max(_STEP_SIGMAS * wide.error, least)
            if not (
                is_step and last + 1 < len(cores) and _goes_on(levels, wide, cores[last + 1], h)
            ):
                break
        if not is_step:
            wide = Stretch(start, stop) if wide.step else wide
        yield _event(series, level, wide)
        reached = wide.stop


def _lasting(events: list[Event], series: Series) -> list[Event]:
    """With a mere cut for each step that proves false from afar, once all the others are mended."""
    if not any(event.step for event in events):
        return events
    mended = series.without((e.start, e.stop, e.step) for e in events)
    levels = Levels(mended.values, mended.index, series.length)

    def checked(event: Event) -> Event:
        reach = 16 * max(4, 4**event.level)
        left, error = levels.change(event.start - reach, event.stop + reach, 2 * reach)
        if abs(left) > max(4 * error, 2 * abs(left + event.step)):
            return replace(event, stop=event.stop + reach // 2, step=0.0)
        return event

    return [checked(event) if event.step else event for event in events]


def _cores(series: Series, level: int) -> list[tuple[int, int]]:
    """The start and stop of each stretch that bends beyond the limit, and goes on bending."""
    bends, limit, size = series.bends(level), series.limit(level), 4**level
    if not series.largest(level) > limit:
        return []
    marks = np.flatnonzero(bends > _GOING_ON * limit)
    firsts = np.flatnonzero(np.diff(marks, prepend=-len(bends)) > (4 if level else 16))
    groups: list[tuple[int, int, float]] = []
    stops, peaks = (
        marks[np.append(firsts[1:], 0) - 1] + 1,
        np.maximum.reduceat(bends[marks], firsts),
    )
    for start, stop, peak in zip(marks[firsts].tolist(), stops.tolist(), peaks, strict=True):
        # A long burst may pause for longer.
        while groups and 4 * (start - groups[-1][1]) < groups[-1][1] - groups[-1][0] + stop - start:
            start, _, earlier = groups.pop()
            peak = max(peak, earlier)
        groups.append((start, stop, peak))
    cores = []
    for start, stop, peak in groups:
        if peak > limit and not any(
            test(series, level, start, stop, peak) for test in (_is_resolved, _is_kink)
        ):
            # The points at the ends have no bend of their own.
            low = 0 if start == 1 else start * size
            high = len(series.values) if stop == len(bends) - 1 else stop * size
            cores.append((int(series.index[low]), int(series.index[high - 1]) + 1))
    return cores


def _is_resolved(series: Series, level: int, start: int, stop: int, peak: float) -> bool:
    if level + 1 == LEVELS:
        return False
    coarser = series.bends(level + 1)[max(start // 4 - 1, 0) : stop // 4 + 2].max(initial=0.0)
    return bool(coarser > max(_RESOLVED * peak, series.limit(level + 1)))


def _is_kink(series: Series, level: int, start: int, stop: int, peak: float) -> bool:
    """Whether the slopes on both sides explain it, as where a scan turns on a source's flank."""
    means = series.means(level)
    if stop - start > 3 or start < 3 or stop + 3 > len(means):
        return False
    slopes = (means[start - 1] - means[start - 3]) / 2, (means[stop + 2] - means[stop]) / 2
    return bool(slopes[0] * slopes[1] < 0 and peak < 2 * min(map(abs, slopes)))


def _goes_on(levels: Levels, step: Stretch, following: tuple[int, int], h: int) -> bool:
    """Whether the next event interrupts a decay, or takes the level back."""
    if following[0] - step.stop > LONGEST_EXCURSION:
        return False
    return not step.at_rest or abs(levels.change(step.start, following[1], h)[0] / step.step) < 0.3


def _event(series: Series, level: int, stretch: Stretch) -> Event:
    start, stop, step = stretch[:3]
    size, (low, high) = 4**level, np.searchsorted(series.index, [start, stop])
    bends = series.bends(level)[low // size : -(-high // size)]
    points = [int(np.argmax(bends))]
    if stop - start > _LONG and len(bends) >= 8:
        # One place of a long burst may well be matched by another burst.
        parts = np.array_split(np.arange(len(bends)), 4 if stop - start < 8 * _LONG else 8)
        tops = (int(part[np.argmax(bends[part])]) for part in parts)
        more = [top for top in tops if bends[top] > series.limit(level) and top != points[0]]
        points += more * (len(more) > 1)
    places = series.index[(low // size + np.array(points)) * size + size // 2]
    heights = np.abs(series.values[low:high] - series.values[max(low - 1, 0)])
    sudden = level < 2 and heights.max() < 1.5 * abs(step)
    sharp = sudden or (level == 0 and bends[points[0]] > _SHARP * heights.max())
    width = 0 if sharp else int(np.sum(heights >= heights.max() / 2))
    if not step:
        # What sinks below the noise goes on for a while: a tail, or both flanks of a smooth bump.
        extra = min((stop - start) // 2, width // 2 if width else _LONG)
        start, stop = (
            max(start - (extra if width else extra // 8), 0),
            min(stop + extra, series.length),
        )
    signs = _MATCH * bends[points]
    if sharp and level == 0:
        # A track that clips the corner of a simulated pixel bends twice as much as one that enters.
        around = series.values[max(low + points[0] - 1, 0) : low + points[0] + 2]
        signs[0] = min(0.35 * np.abs(np.diff(around)).max(), 1.5 * signs[0])
    return Event(start, stop, step, level, tuple(places.tolist()), tuple(signs.tolist()), width)


def _in_gaps(series: Series, raw: Series) -> Iterator[Event]:
    """Steps that lie within flagged stretches, and excursions that begin or end in them."""
    values, index = series.values, series.index
    # Low-passed noise hardly bends from one sample to the next.
    least = 2 * max(series.limit(0), series.limit(1) if series.limit(1) < math.inf else 0.0)
    before = np.flatnonzero(np.diff(index) > 1)
    jumps = np.abs(values[before + 1] - values[before])
    if len(jumps) > _MANY_GAPS:
        least = max(least, 4 * float(np.quantile(jumps, 0.9)))
    before = before[jumps > least]
    if series is not raw:  # the stretches of other events have been looked at already
        before = before[
            raw.index[np.searchsorted(raw.index, index[before]) + 1] == index[before + 1]
        ]
    if not len(before):
        return
    levels = Levels(values, index, series.length)
    gaps = zip((index[before] + 1).tolist(), index[before + 1].tolist(), strict=True)
    changes = [(*gap, *levels.change(*gap, 4)) for gap in gaps]
    changes = [change for change in changes if abs(change[2]) > _STEP_SIGMAS * change[3]]
    ends = [0, *(end for change in changes for end in change[:2]), series.length]
    for i, (start, stop, size, _) in enumerate(changes):
        wide = levels.follow(start, stop, 4, (ends[2 * i], ends[2 * i + 3]))
        level = min(int(math.log(stop - start, 4) + 0.5), LEVELS - 1)
        if abs(wide.step) > max(_STEP_SIGMAS * wide.error, least):
            yield Event(*wide[:3], level, (start - 1, stop), (_MATCH * abs(wide.step) / 2,) * 2)
        elif not wide.step:
            place = start - 1 if wide.start < start else stop
            yield Event(
                *wide[:3], level, (place,), (_MATCH * abs(size) / 2,), wide.stop - wide.start
            )
