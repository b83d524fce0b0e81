"""Candidate events: runs of large second differences, and jumps hidden in flagged gaps.

They are only candidates. A point source looks the same in one stream, and it takes `source_veto`
to tell the two apart.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.tod.cuts.jumps import LONGEST_EXCURSION, Extent, Levels
from mpmap.tod.cuts.series import SCALES, Series

# Detection.
_MARGINAL = 1.5  # times the threshold, which the sky itself reaches now and then in a large run
_FEW_MARGINAL = 8  # points above the threshold; more are a fault even in a large run
_CONTINUING = 0.55  # of the threshold, about 4 sigma: weaker points next to an event belong to it
_SAMPLES_APART = 16  # quiet samples that separate two events on scale 0
POINTS_APART = 4  # quiet means that separate two events on the other scales
_LONGEST_PAUSE = 1 / 4  # of its length so far, for which intermittent interference may pause
_RESOLVED = 3  # a smooth bump is this much stronger on the next scale, which sees all of it
_KINK_POINTS = 3  # the most that one reversal of the slope puts above the threshold
_KINK_SLOPES = 2  # a reversal gives a second difference of one slope; this leaves a margin

# Jumps.
_SHORTEST_MEAN = 4  # samples averaged on each side of an event
_JUMP_SIGMAS = 6  # high, because a false jump shifts all the rest of the stream
_UNDONE = 0.3  # of a jump; if less remains after the next event, the two enclose a plateau
_RECHECK_DISTANCE = 16  # averaging lengths, by which most tails have ended
_RECHECK_SIGMAS = 4  # a corrected jump that leaves a change this large there is in doubt
_RECHECK_WORSE = 2  # and it is false if the change is this much larger than without the correction
_MANY_GAPS = 64  # enough to show what change is usual across a gap
_USUAL_GAP_QUANTILE = 0.9  # of the changes across gaps, few of which hold a jump
_UNUSUAL_GAP = 4  # times that change; measuring all the other gaps would only take time

# Shape and padding.
_SHARP = 0.2  # second difference over height; a beam of more than 3.5 samples stays below this
SHARP_SCALES = 2  # an edge between two samples is found on one of these first scales
_OVERSHOOT = 1.5  # times its size, below which a jump is a plain edge and not a source's flank
_LONGEST_PADDING = 256  # samples cut after a sharp event, for the tail that is below the noise
_LEAD = 8  # times fewer are cut before it, since it starts suddenly
_BRIEF_GLITCH = 32  # samples; a longer event is a glitch only if it peaks at its start
_RISE_SHARE = 1 / 6  # of its length, within which a glitch with a tail peaks
_LONGEST_RISE = 64  # samples; an event that peaks later is a burst, however long it is

# What the source veto is asked.
_MATCH = 0.4  # of the event's second difference, which another pass must show; tracks differ
_EDGE_MATCH = 0.35  # of the largest change between samples, for an event that may be a pixel edge
_LARGEST_EDGE_MATCH = 0.6  # of the second difference, which a true edge must still be able to meet
_LONG_BURST = 256  # samples; one place of a longer burst may be matched by another burst by chance
_FEWEST_PARTS = 4  # so such a burst is tested in this many parts
_MOST_PARTS = 8  # or in this many, if each is then as long as _LONG_BURST


@dataclass(frozen=True)
class Event:
    start: int
    stop: int
    jump: float
    """By how much the level is higher from `stop` on."""
    scale: int
    places: tuple[int, ...]
    """The samples at which the sky would have to explain the event. They are its peak, and at
    least two more if it is long; or else the two ends of the flagged gap that hides a jump."""
    required: tuple[float, ...]
    """For each place, the second difference that another pass would show if this were sky."""
    width: int = 0
    """In samples, at half its height; 0 if it is too sharp for any beam."""

    @property
    def cause(self) -> str:
        """The name under which the event is reported, if it is cut."""
        if self.jump:
            return "step"
        length, rise = self.stop - self.start, self.places[0] - self.start
        glitch_like = length <= _BRIEF_GLITCH or rise < min(_RISE_SHARE * length, _LONGEST_RISE)
        return "glitch" if glitch_like and not self.width else "burst"

    @property
    def is_jump_in_gap(self) -> bool:
        return len(self.places) == 2

    def is_fault(self, unexplained: Array) -> bool:
        """The verdict on the event, given which of its places the sky does not explain."""
        if self.is_jump_in_gap:  # a source at either end of the gap would look like a jump
            return bool(unexplained.all())
        return bool(unexplained[0] or unexplained.mean() > 0.5)


def find_events(series: Series, lenient: bool) -> tuple[list[Event], Series]:
    """The events, from the finest scale to the coarsest, and the series without them.

    If `lenient`, a scale is skipped if it has only a few points just above its threshold.
    """
    has_gaps, events = series.has_gaps, list[Event]()
    for scale in range(SCALES):
        if not _is_quiet(series, scale, lenient):
            found = _recheck_jumps(list(_events_on_scale(series, scale)), series)
            events += found
            series = _corrected(series, found)
        if scale == 0 and has_gaps:
            found = list(_events_in_gaps(series))
            events += found
            series = _corrected(series, found)
    return events, series


def _corrected(series: Series, events: list[Event]) -> Series:
    return series.without((e.start, e.stop, e.jump) for e in events) if events else series


def _is_quiet(series: Series, scale: int, lenient: bool) -> bool:
    largest, threshold = series.largest(scale), series.threshold(scale)
    if largest <= threshold:
        return True
    if not lenient or largest >= _MARGINAL * threshold:
        return False
    return bool(np.count_nonzero(series.second_differences(scale) > threshold) <= _FEW_MARGINAL)


def _events_on_scale(series: Series, scale: int) -> Iterator[Event]:
    """Follow the level across each core, and join the cores that make one event."""
    cores, n = _cores(series, scale), max(_SHORTEST_MEAN, 4**scale)
    if not cores:
        return
    rest = series.without((*core, 0.0) for core in cores)
    levels, threshold = Levels(rest.values, rest.index, series.length), series.threshold(scale)
    starts, reached, last = [*(start for start, _ in cores), series.length], 0, -1
    for first, (start, stop) in enumerate(cores):
        if first <= last:  # this core is part of the previous event
            continue
        for last in range(first, len(cores)):
            stop = cores[last][1]
            extent = levels.follow(start, stop, n, (reached, starts[last + 1]))
            is_jump = _is_jump(extent, threshold)
            if not is_jump or last + 1 == len(cores):
                break
            if not _continues_into(levels, extent, cores[last + 1], n):
                break
        if extent.jump and not is_jump:
            extent = Extent(start, stop)
        yield _event(series, scale, extent)
        reached = extent.stop


def _is_jump(extent: Extent, smallest: float) -> bool:
    return abs(extent.jump) > max(_JUMP_SIGMAS * extent.error, smallest)


def _continues_into(levels: Levels, extent: Extent, core: tuple[int, int], n: int) -> bool:
    """Whether an apparent jump is a tail that the next `core` interrupts, or a plateau it ends."""
    if core[0] - extent.stop > LONGEST_EXCURSION:
        return False
    if not extent.settled:
        return True
    remaining, _ = levels.change(extent.start, core[1], n)
    return abs(remaining / extent.jump) < _UNDONE


def _recheck_jumps(events: list[Event], series: Series) -> list[Event]:
    """Turn a jump into a plain cut if correcting it makes the level worse further away.

    Among frequent glitches a tail cannot be followed to its end, and may pass for a jump. With all
    the events removed, the level can be compared over a longer distance.
    """
    if not any(event.jump for event in events):
        return events
    corrected = _corrected(series, events)
    levels = Levels(corrected.values, corrected.index, series.length)

    def checked(event: Event) -> Event:
        reach = _RECHECK_DISTANCE * max(_SHORTEST_MEAN, 4**event.scale)
        left, error = levels.change(event.start - reach, event.stop + reach, 2 * reach)
        if abs(left) > max(_RECHECK_SIGMAS * error, _RECHECK_WORSE * abs(left + event.jump)):
            return replace(event, stop=event.stop + reach // 2, jump=0.0)
        return event

    return [checked(event) if event.jump else event for event in events]


def _cores(series: Series, scale: int) -> list[tuple[int, int]]:
    """The first and the stop sample of each run of large second differences."""
    differences, threshold = series.second_differences(scale), series.threshold(scale)
    runs = runs_above(
        differences, _CONTINUING * threshold, POINTS_APART if scale else _SAMPLES_APART
    )
    cores = []
    for start, stop, peak in _join_pauses(zip(*(column.tolist() for column in runs), strict=True)):
        if peak <= threshold or _is_resolved(series, scale, start, stop, peak):
            continue
        if _is_kink(series.means(scale), start, stop, peak):
            continue
        # The first and last points have no second difference, so a run next to them includes them.
        low = 0 if start == 1 else start * 4**scale
        high = len(series.values) if stop == len(differences) - 1 else stop * 4**scale
        cores.append((int(series.index[low]), int(series.index[high - 1]) + 1))
    return cores


def runs_above(values: Array, least: float, apart: int) -> tuple[Array, Array, Array]:
    """The starts, stops and peaks of the runs above `least` that lie more than `apart` apart."""
    above = np.flatnonzero(values > least)
    if not len(above):
        return above, above, np.empty(0)
    firsts = np.append(0, np.flatnonzero(np.diff(above) > apart) + 1)
    lasts = np.append(firsts[1:], len(above)) - 1
    return above[firsts], above[lasts] + 1, np.maximum.reduceat(values[above], firsts)


def _join_pauses(runs: Iterable[tuple[int, int, float]]) -> list[tuple[int, int, float]]:
    """Join the runs (start, stop, peak) that are long compared with the pause between them."""
    joined: list[tuple[int, int, float]] = []
    for start, stop, peak in runs:
        while joined:
            earlier_start, earlier_stop, earlier_peak = joined[-1]
            length = earlier_stop - earlier_start + stop - start
            if start - earlier_stop >= _LONGEST_PAUSE * length:
                break
            joined.pop()
            start, peak = earlier_start, max(peak, earlier_peak)
        joined.append((start, stop, peak))
    return joined


def _is_resolved(series: Series, scale: int, start: int, stop: int, peak: float) -> bool:
    """Whether a run is only the tip of a smooth bump, which the next scale will find whole."""
    if scale + 1 == SCALES:
        return False
    coarser = series.second_differences(scale + 1)[max(start // 4 - 1, 0) : stop // 4 + 2]
    return bool(coarser.max(initial=0.0) > max(_RESOLVED * peak, series.threshold(scale + 1)))


def _is_kink(means: Array, start: int, stop: int, peak: float) -> bool:
    """Whether a run is a reversal of the slope, as where a scan turns on a source's flank."""
    if stop - start > _KINK_POINTS or start < 3 or stop + 3 > len(means):
        return False
    before, after = (means[start - 1] - means[start - 3]) / 2, (means[stop + 2] - means[stop]) / 2
    return bool(before * after < 0 and peak < _KINK_SLOPES * min(abs(before), abs(after)))


def _event(series: Series, scale: int, extent: Extent) -> Event:
    """Describe an event's shape, pad its cut, and choose the places for the source veto."""
    start, stop, jump = extent.start, extent.stop, extent.jump
    size, (low, high) = 4**scale, np.searchsorted(series.index, [start, stop])
    differences = series.second_differences(scale)[low // size : -(-high // size)]
    peaks = _peaks_to_test(differences, series.threshold(scale), stop - start)
    places = series.index[(low // size + np.array(peaks)) * size + size // 2]
    peak, required = differences[peaks[0]], _MATCH * differences[peaks]

    heights = np.abs(series.values[low:high] - series.values[max(low - 1, 0)])
    plain_edge = scale < SHARP_SCALES and heights.max() < _OVERSHOOT * abs(jump)
    sharp = plain_edge or (scale == 0 and peak > _SHARP * heights.max())
    width = 0 if sharp else int(np.sum(heights >= heights.max() / 2))
    if sharp and scale == 0:
        # A track that clips the corner of a simulated pixel has twice the second difference of one
        # that enters the pixel. The change from one sample to the next is the same for both.
        around = series.values[max(low + peaks[0] - 1, 0) : low + peaks[0] + 2]
        required[0] = min(_EDGE_MATCH * np.abs(np.diff(around)).max(), _LARGEST_EDGE_MATCH * peak)
    if not jump:
        # An event goes on below the noise: in a tail if it is sharp, and on both flanks if not.
        after = min((stop - start) // 2, width // 2 if width else _LONGEST_PADDING)
        before = after if width else after // _LEAD
        start, stop = max(start - before, 0), min(stop + after, series.length)
    return Event(start, stop, jump, scale, tuple(places.tolist()), tuple(required.tolist()), width)


def _peaks_to_test(differences: Array, threshold: float, samples: int) -> list[int]:
    """The event's highest point and, if it is long, the highest of each of its parts."""
    highest = int(np.argmax(differences))
    if samples <= _LONG_BURST or len(differences) < _MOST_PARTS:
        return [highest]
    count = _FEWEST_PARTS if samples < _MOST_PARTS * _LONG_BURST else _MOST_PARTS
    parts = np.array_split(np.arange(len(differences)), count)
    tops = (int(part[np.argmax(differences[part])]) for part in parts)
    others = [top for top in tops if differences[top] > threshold and top != highest]
    return [highest, *others] if len(others) > 1 else [highest]  # one other makes no majority


def _events_in_gaps(series: Series) -> Iterator[Event]:
    """Jumps that lie within flagged gaps, and tails of glitches whose peak is flagged.

    A jump has a second difference of half its size, hence the factors of 2.
    """
    values, index = series.values, series.index
    smallest = 2 * series.threshold(0)
    before = np.flatnonzero(np.diff(index) > 1)
    across = np.abs(values[before + 1] - values[before])
    if len(across) > _MANY_GAPS:
        smallest = max(smallest, _UNUSUAL_GAP * float(np.quantile(across, _USUAL_GAP_QUANTILE)))
    before = before[across > smallest]
    if not len(before):
        return
    levels, gaps = Levels(values, index, series.length), []
    for start, stop in zip((index[before] + 1).tolist(), index[before + 1].tolist(), strict=True):
        change, error = levels.change(start, stop, _SHORTEST_MEAN)
        if abs(change) > _JUMP_SIGMAS * error:
            gaps.append(Extent(start, stop, change))
    for i, gap in enumerate(gaps):
        room = (
            gaps[i - 1].stop if i else 0,
            gaps[i + 1].start if i + 1 < len(gaps) else series.length,
        )
        extent = levels.follow(gap.start, gap.stop, _SHORTEST_MEAN, room)
        start, stop, jump = extent.start, extent.stop, extent.jump
        scale = _scale_of_gap(series, gap.stop - gap.start)
        if _is_jump(extent, smallest):
            required = _MATCH * abs(jump) / 2
            yield Event(start, stop, jump, scale, (gap.start - 1, gap.stop), (required, required))
        elif not jump:
            place = gap.start - 1 if start < gap.start else gap.stop
            required = _MATCH * abs(gap.jump) / 2
            yield Event(start, stop, 0.0, scale, (place,), (required,), width=stop - start)


def _scale_of_gap(series: Series, length: int) -> int:
    """The scale on which other passes would show the sky across a gap of `length` samples.

    A short stream has no threshold on the coarsest scales. There the source veto could not tell how
    often the jumps of other streams match by chance, and would take them for sky.
    """
    scale = min(int(math.log(length, 4) + 0.5), SCALES - 1)
    while scale and math.isinf(series.threshold(scale)):
        scale -= 1
    return scale
