"""What a stream shows each time that it passes over the places of candidate events.

Each place keeps a table of its nearest passes so far, in order of distance, whichever stream they
came from. Places and passes are rows of doubles, so that kernels can read them and ranks can
exchange them. Distances are chords of the unit sphere.
"""

import math

import numba
import numpy as np

from mpmap._core.arrays import Array, boundaries, doubles, joined
from mpmap._core.compiled import Doubles, Doubles2, Longs, OutDoubles2, OutDoubles3, inline, kernel
from mpmap.tod.cuts.events import POINTS_APART, runs_above
from mpmap.tod.cuts.pieces import Piece
from mpmap.tod.cuts.series import SCALES, Series

X, Y, Z, SPEED, RADIUS, SCALE, REQUIRED, WIDTH, THRESHOLD, START, STOP, PLACE_COLUMNS = range(12)
"""The columns of a place. Passes count within RADIUS of the direction X, Y, Z. SPEED and THRESHOLD
are those of the `Candidate`; the others are those of its `Event`, with START and STOP as times."""
DISTANCE, SHOWN, CHANCE, TIME, PASS_COLUMNS = range(5)
"""The columns of a pass. SHOWN is its largest second difference, and TIME is where that lies.
CHANCE is how many events large enough to match its stream has, on average, in a pass that long."""

SPEED_SAMPLES = 16  # over which the speed is measured, since pixel numbers move in steps
FOOTPRINT = 2  # points on each side of a feature, whose second differences it may raise
_PASS_REACH = 1.42  # times its closest distance: a pass runs as far to each side as it is away
_LONGEST_PASS = 64  # points on each side, which ends a pass of a telescope that stands still
_SLOWER = 2  # a pass this much slower sees the same sky on the next scale, and so on by fours
_NOISIER = 2  # times the candidate's threshold; a noisier stream would match by its noise alone
_SEGMENT = 16  # samples that share a bounding sphere, so that most are never looked at
_GROUP = 16  # segments that share a larger one
_CHUNK_TIME = 2**30  # more than the samples of any chunk
_GOLDEN_RATIO = 0.6180339887  # the fractional parts of its multiples are evenly spread

_helper = numba.njit(error_model="numpy")  # for functions that would compile slowly if inlined


def time_of(chunk: int, sample: int) -> float:
    """One number for a sample of a chunk, which is the same for simultaneous detectors."""
    return float(chunk * _CHUNK_TIME + sample)


@inline
def _distance(track: Doubles2, i: int, place: Doubles) -> float:
    x, y, z = track[0, i] - place[X], track[1, i] - place[Y], track[2, i] - place[Z]
    squared = x * x + y * y + z * z
    return math.inf if math.isnan(squared) else math.sqrt(squared)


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
    """Whether sphere `s` comes within `reach` of the place, with a margin for rounding."""
    x, y, z = spheres[0, s] - place[X], spheres[1, s] - place[Y], spheres[2, s] - place[Z]
    return x * x + y * y + z * z <= (reach + spheres[3, s]) ** 2 * (1 + 1e-9)


@_helper
def _closest(track: Doubles2, segment: int, place: Doubles) -> tuple[int, float]:
    """The sample of a segment that is closest to the place, and its distance."""
    best, least = 0, math.inf
    for i in range(max(segment * _SEGMENT, 0), min((segment + 1) * _SEGMENT, track.shape[1])):
        distance = _distance(track, i, place)
        if distance < least:
            best, least = i, distance
    return best, least


@_helper
def _window(track: Doubles2, at: int, distance: float, place: Doubles) -> tuple[int, int, int]:
    """The first and last sample of a pass, and the scale on which it would show the same sky."""
    scale, last = int(place[SCALE]), track.shape[1] - 1
    size = 4**scale
    reach, low, high = _PASS_REACH * distance + FOOTPRINT * size * place[SPEED], at, at
    earliest, latest = max(at - _LONGEST_PASS * size, 0), min(at + _LONGEST_PASS * size, last)
    while low > earliest and _distance(track, low - 1, place) <= reach:
        low -= 1
    while high < latest and _distance(track, high + 1, place) <= reach:
        high += 1
    here = track[:, at]
    ahead, behind = min(at + SPEED_SAMPLES, last), max(at - SPEED_SAMPLES, 0)
    moved = max(_distance(track, ahead, here), _distance(track, behind, here))
    slower = place[SPEED] * SPEED_SAMPLES / moved if moved > 0 else 1.0
    return low, high, min(scale + (slower > _SLOWER) + (slower > 4 * _SLOWER), SCALES - 1)


@_helper
def _insert(table: OutDoubles2, row: tuple[float, float, float, float]) -> None:
    """Enter a pass by distance. Ties go by SHOWN and TIME, and not by the order of the streams."""
    k, key = len(table), (row[DISTANCE], -row[SHOWN], row[TIME])
    while k and key < (table[k - 1, DISTANCE], -table[k - 1, SHOWN], table[k - 1, TIME]):
        k -= 1
        for column in range(PASS_COLUMNS if k + 1 < len(table) else 0):
            table[k + 1, column] = table[k, column]
    for column in range(PASS_COLUMNS if k < len(table) else 0):
        table[k, column] = row[column]


@_helper
def _largest(
    differences: Doubles, bounds: Longs, low: int, high: int, top: int
) -> tuple[float, int, int]:
    """The largest second difference of a pass on the scales to `top`, its scale and its sample."""
    shown, scale, peak = 0.0, 0, low
    for trial in range(top + 1):
        shift, count = 2 * trial, bounds[trial + 1] - bounds[trial]
        for i in range(max((low >> shift) - 1, 0), min((high >> shift) + 2, count)):
            if differences[bounds[trial] + i] > shown:
                shown, scale, peak = differences[bounds[trial] + i], trial, i << shift
    return shown, scale, peak


@_helper
def _range(values: Doubles, low: int, high: int) -> float:
    least = greatest = values[low]
    for i in range(low, high + 1):
        least, greatest = min(least, values[i]), max(greatest, values[i])
    return greatest - least


@kernel
def _record(
    places: Doubles2,
    rates: Doubles,
    track: Doubles2,
    spheres: Doubles2,
    groups: Doubles2,
    times: Doubles,
    core: Doubles,
    values: Doubles,
    differences: Doubles,
    bounds: Longs,
    thresholds: Doubles,
    nearest: OutDoubles3,
) -> None:
    """`rates` are events per sample that would match each place. `bounds` divides `differences`
    by scale. `core` has the times between which passes belong to this piece."""
    for p in range(len(places)):
        place, table = places[p], nearest[p]
        noisier = thresholds[int(place[SCALE])] > _NOISIER * place[THRESHOLD]
        for group in range(groups.shape[1]):
            if not _reaches(groups, group, place, min(place[RADIUS], table[-1, DISTANCE])):
                continue
            for s in range(group * _GROUP, min((group + 1) * _GROUP, spheres.shape[1])):
                reach = min(place[RADIUS], table[-1, DISTANCE])
                if not _reaches(spheres, s, place, reach):
                    continue
                at, distance = _closest(track, s, place)
                if distance > reach or not core[0] <= times[at] < core[1]:
                    continue
                # A pass counts once, in the segment where it comes closest.
                before, after = _closest(track, s - 1, place)[1], _closest(track, s + 1, place)[1]
                if before <= distance or after < distance:
                    continue
                # A pass at the event's own time proves nothing: a fault may hit many detectors.
                low, high, top = _window(track, at, distance, place)
                slack = FOOTPRINT * 4**top
                if times[low] - slack < place[STOP] and times[high] + slack >= place[START]:
                    continue
                shown, scale, peak = _largest(differences, bounds, low, high, top)
                below_threshold = shown <= thresholds[scale]
                if place[WIDTH]:
                    # Another track may cross only the flank of a smooth source, and see a slope.
                    shown = max(shown, _range(values, low, high) / 2)
                    # The nearest passes may all run along one ridge, where they see nothing. So
                    # those within the event's width are put in a pseudo-random order.
                    draw = times[at] % _CHUNK_TIME * _GOLDEN_RATIO % 1
                    distance = max(distance, draw * place[WIDTH] * place[SPEED] / 2)
                if noisier and below_threshold and shown >= place[REQUIRED]:
                    continue
                # A second difference spans three points, which lengthens the pass by as much.
                chance = rates[p] * (high - low + 3 * 4 ** place[SCALE])
                _insert(table, (distance, shown, chance, times[peak]))


def record_passes(
    places: Array, nearest: Array, piece: Piece, series: Series, chunk: int, frame: str | None
) -> None:
    """Enter the passes of a piece into `nearest` (places, passes kept, PASS_COLUMNS)."""
    track = piece.samples.pointing.directions(frame)
    track = doubles(track[:, series.index]) if series.has_gaps else track
    spheres, groups = (
        np.empty((4, -(-track.shape[1] // n))) for n in (_SEGMENT, _SEGMENT * _GROUP)
    )
    _enclose(track, _SEGMENT, spheres)
    _enclose(track, _SEGMENT * _GROUP, groups)
    differences = [series.second_differences(scale) for scale in range(SCALES)]
    thresholds = np.array([series.threshold(scale) for scale in range(SCALES)])
    rates = np.zeros(len(places))
    for scale in range(SCALES):
        peaks = np.sort(runs_above(differences[scale], thresholds[scale], POINTS_APART)[2])
        own = places[:, SCALE] == scale
        matching = len(peaks) - np.searchsorted(peaks, places[own, REQUIRED])
        rates[own] = matching / len(series.values)
    origin = time_of(chunk, piece.start)
    times = origin + series.index, origin + doubles([piece.core.start, piece.core.stop])
    signal = series.values, joined(differences), boundaries(map(len, differences)), thresholds
    _record(places, rates, track, spheres, groups, *times, *signal, nearest)
