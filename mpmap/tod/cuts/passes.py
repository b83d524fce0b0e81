"""What a stream shows each time that it passes some places on the sky.

A place is a row of PLACE columns. Its nearest passes so far are kept as rows of PASS columns, in
order of distance, whichever stream they came from. Distances are chords.
"""

import math

import numba
import numpy as np

from mpmap._core.arrays import Array, boundaries, doubles, joined
from mpmap._core.compiled import Doubles, Doubles2, Longs, OutDoubles2, OutDoubles3, inline, kernel
from mpmap.tod.cuts.pieces import Piece
from mpmap.tod.cuts.series import LEVELS, Series

X, Y, Z, SPEED, RADIUS, LEVEL, SIGN, WIDTH, LIMIT, START, STOP, PLACE = range(12)
"""LIMIT is that of the event's own stream. START and STOP are the moments of the event itself."""
DISTANCE, SHOWN, CHANCE, MOMENT, PASS = range(5)
"""SHOWN is the largest bend. CHANCE is how often a pass of that length would hold an event large
enough to match; it is negative if what the pass shows is no event, but ordinary for its stream."""
PACE = 16  # samples over which the scan's speed is measured
_NOISIER = 2  # a stream this much noisier than the event's own says nothing by its ordinary bends
_SEGMENT, _GROUP = 16, 16
_called = numba.njit(error_model="numpy")  # these would take long to compile if inlined


def moment(chunk: int, sample: int) -> float:
    """One number for a time, the same for simultaneous detectors."""
    return chunk * 2.0**30 + sample


@inline
def _distance(track: Doubles2, i: int, place: Doubles) -> float:
    x, y, z = track[0, i] - place[X], track[1, i] - place[Y], track[2, i] - place[Z]
    squared = x * x + y * y + z * z
    return math.sqrt(squared) if squared == squared else math.inf


@kernel
def _enclose(track: Doubles2, size: int, spheres: OutDoubles2) -> None:
    """The centre and radius (4, n) of a sphere around each `size` samples."""
    for s in range(spheres.shape[1]):
        first, stop = s * size, min((s + 1) * size, track.shape[1])
        centre, largest = (first + stop) // 2, 0.0
        for i in range(first, stop):
            centre = i if math.isnan(track[0, centre]) else centre
        a, b, c = track[0, centre], track[1, centre], track[2, centre]
        for i in range(first, stop):
            squared = (track[0, i] - a) ** 2 + (track[1, i] - b) ** 2 + (track[2, i] - c) ** 2
            largest = squared if squared > largest else largest
        spheres[0, s], spheres[1, s], spheres[2, s], spheres[3, s] = a, b, c, math.sqrt(largest)


@inline
def _reaches(spheres: Doubles2, s: int, place: Doubles, reach: float) -> bool:
    x, y, z = spheres[0, s] - place[X], spheres[1, s] - place[Y], spheres[2, s] - place[Z]
    return x * x + y * y + z * z <= (reach + spheres[3, s]) ** 2 * (1 + 1e-9)


@_called
def _closest(track: Doubles2, segment: int, place: Doubles) -> tuple[int, float]:
    best, least = 0, math.inf
    for i in range(max(segment * _SEGMENT, 0), min((segment + 1) * _SEGMENT, track.shape[1])):
        distance = _distance(track, i, place)
        if distance < least:
            best, least = i, distance
    return best, least


@_called
def _window(track: Doubles2, at: int, distance: float, place: Doubles) -> tuple[int, int, int]:
    """The samples of a pass, and the level on which its speed would show the same sky."""
    level, last = int(place[LEVEL]), track.shape[1] - 1
    size = 4**level
    reach, low, high = 1.42 * distance + 2 * size * place[SPEED], at, at
    while low > max(at - 64 * size, 0) and _distance(track, low - 1, place) <= reach:
        low -= 1
    while high < min(at + 64 * size, last) and _distance(track, high + 1, place) <= reach:
        high += 1
    here = track[:, at]
    ahead, behind = min(at + PACE, last), max(at - PACE, 0)
    moved = max(_distance(track, ahead, here), _distance(track, behind, here))
    slower = place[SPEED] * PACE / moved if moved > 0 else 1.0
    return low, high, min(level + (slower > 2) + (slower > 8), LEVELS - 1)


@_called
def _insert(table: OutDoubles2, row: tuple[float, float, float, float]) -> None:
    """Ties go to the larger bend, so that the order in which streams come does not matter."""
    k = len(table)
    while k and (row[0], -row[1], row[3]) < (table[k - 1, 0], -table[k - 1, 1], table[k - 1, 3]):
        k -= 1
        for column in range(PASS if k + 1 < len(table) else 0):
            table[k + 1, column] = table[k, column]
    for column in range(PASS if k < len(table) else 0):
        table[k, column] = row[column]


@_called
def _largest(
    bends: Doubles, bounds: Longs, low: int, high: int, top: int
) -> tuple[float, int, int]:
    """The largest bend from sample `low` to `high` on the levels to `top`; its level and sample."""
    shown, level, peak = 0.0, 0, low
    for trial in range(top + 1):
        shift, count = 2 * trial, bounds[trial + 1] - bounds[trial]
        for i in range(max((low >> shift) - 1, 0), min((high >> shift) + 2, count)):
            if bends[bounds[trial] + i] > shown:
                shown, level, peak = bends[bounds[trial] + i], trial, i << shift
    return shown, level, peak


@_called
def _range(values: Doubles, low: int, high: int) -> float:
    least = greatest = values[low]
    for i in range(low, high + 1):
        least, greatest = min(least, values[i]), max(greatest, values[i])
    return greatest - least


@kernel
def _visit(
    places: Doubles2,
    rates: Doubles,
    track: Doubles2,
    spheres: Doubles2,
    groups: Doubles2,
    moments: Doubles,
    core: Doubles,
    values: Doubles,
    bends: Doubles,
    bounds: Longs,
    limits: Doubles,
    nearest: OutDoubles3,
) -> None:
    """`rates` are of events that would match each place. `bounds` divides `bends` by level."""
    for p in range(len(places)):
        place, table = places[p], nearest[p]
        for group in range(groups.shape[1]):
            if not _reaches(groups, group, place, min(place[RADIUS], table[-1, DISTANCE])):
                continue
            for s in range(group * _GROUP, min((group + 1) * _GROUP, spheres.shape[1])):
                reach = min(place[RADIUS], table[-1, DISTANCE])
                if not _reaches(spheres, s, place, reach):
                    continue
                at, distance = _closest(track, s, place)
                if distance > reach or not core[0] <= moments[at] < core[1]:
                    continue
                before, after = _closest(track, s - 1, place)[1], _closest(track, s + 1, place)[1]
                if before <= distance or after < distance:
                    continue
                low, high, top = _window(track, at, distance, place)
                slack = 2 * 4**top
                if moments[low] - slack < place[STOP] and moments[high] + slack >= place[START]:
                    continue
                shown, level, peak = _largest(bends, bounds, low, high, top)
                chance = rates[p] * (high - low + 3 * 4 ** place[LEVEL])
                ordinary = shown <= limits[level]
                if place[WIDTH]:  # across a smooth sky, another track may meet only a slope
                    shown = max(shown, _range(values, low, high) / 2)
                if ordinary and shown >= place[SIGN]:
                    if limits[int(place[LEVEL])] > _NOISIER * place[LIMIT]:
                        continue
                    chance = -1.0
                # Well within a smooth event's width, passes in all directions say more than the
                # nearest, which may all run one way. So lots are drawn.
                lot = moments[at] % 2**30 * 0.6180339887 % 1
                distance = max(distance, lot * place[WIDTH] * place[SPEED] / 2)
                _insert(table, (distance, shown, chance, moments[peak]))


def visit(
    places: Array, nearest: Array, piece: Piece, series: Series, chunk: int, frame: str | None
) -> None:
    """Enter the passes of a piece into `nearest` (places, kept, PASS)."""
    track = piece.samples.pointing.directions(frame)
    track = doubles(track[:, series.index]) if series.has_gaps else track
    spheres, groups = (
        np.empty((4, -(-track.shape[1] // n))) for n in (_SEGMENT, _SEGMENT * _GROUP)
    )
    _enclose(track, _SEGMENT, spheres)
    _enclose(track, _SEGMENT * _GROUP, groups)
    origin = moment(chunk, piece.start)
    bends = [series.bends(level) for level in range(LEVELS)]
    limits = np.array([series.limit(level) for level in range(LEVELS)])
    rates = np.zeros(len(places))
    for level, peaks in enumerate(map(_peaks, bends, limits)):
        own = places[:, LEVEL] == level
        rates[own] = len(peaks) - np.searchsorted(peaks, places[own, SIGN])
    times = origin + series.index, origin + doubles([piece.core.start, piece.core.stop])
    levels = series.values, joined(bends), boundaries(map(len, bends)), limits
    _visit(places, rates / len(series.values), track, spheres, groups, *times, *levels, nearest)


def _peaks(bends: Array, limit: float) -> Array:
    marks = np.flatnonzero(bends > limit)
    firsts = np.flatnonzero(np.diff(marks, prepend=-len(bends)) > 4)
    return np.sort(np.maximum.reduceat(bends[marks], firsts)) if len(marks) else np.empty(0)
