"""Ground pickup: a signal that depends only on the azimuth."""

import math

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import Bools, Doubles, Doubles2, OutDoubles, OutDoubles2, kernel
from mpmap.binning.products import Rows
from mpmap.errors import InputError
from mpmap.model.block import Columns
from mpmap.model.built_in import BuiltIn, Remembered
from mpmap.model.hwp import waves
from mpmap.model.template import MOST_COLUMNS
from mpmap.tod.sweeps import sweep_directions
from mpmap.tod.view import TOD

_NARROWEST = 1e-9  # radians, which stand for the range of a telescope that does not move
_REACH = 4  # the number of cubic B-splines that are not zero at any one sample


def smooth_ground(degrees: float, by_direction: bool) -> BuiltIn:
    """Cubic B-splines in azimuth, at most `degrees` apart, times 1, cos 4 hwp and sin 4 hwp.

    Without a half-wave plate a detector sees the pickup's I, Q and U as one function.
    """

    @Remembered
    def responses(hwp_angle: Array | None, samples: int) -> Array:
        level = np.ones((samples, 1))
        return level if hwp_angle is None else np.hstack([level, waves(hwp_angle, [4])])

    @Remembered
    def splines(azimuth: Array, extent: Array, factors: Array, falling: Array | None) -> Columns:
        intervals = math.ceil(max(extent[2] - extent[1], _NARROWEST) / math.radians(degrees))
        size = (intervals + _REACH - 1) * factors.shape[1]
        if (total := size * (1 + by_direction)) > MOST_COLUMNS:
            raise InputError(
                f"it has {total:,} columns, and the limit is {MOST_COLUMNS:,}; raise ground"
            )
        interval, within = _places(azimuth, extent, intervals)
        values = np.empty((len(azimuth), _REACH * factors.shape[1]))
        _fill_splines(within, factors, values)
        first = interval * factors.shape[1] + (0 if falling is None else size * falling)
        return Columns(Rows(first.astype(np.uint32), values), total)

    def columns(tod: TOD) -> Columns:
        assert tod.azimuth is not None
        extent = extent_of(tod)
        falling = sweep_directions(tod.azimuth, tod.flags) < 0 if by_direction else None
        return splines(tod.azimuth, extent, responses(tod.hwp_angle, len(tod)), falling)

    return BuiltIn("ground", columns)


def binned_ground(bins: int) -> BuiltIn:
    """A level in each of `bins` equal bins across a stream's unflagged azimuths."""

    @Remembered
    def levels(azimuth: Array, extent: Array) -> Columns:
        number = _places(azimuth, extent, bins)[0].astype(np.uint32)
        return Columns(Rows(number, np.ones((len(azimuth), 1))), bins)

    return BuiltIn("ground", lambda tod: levels(tod.azimuth, extent_of(tod)))


def extent_of(tod: TOD) -> Array:
    """The first unflagged azimuth, and how far the scan reaches below and above it.

    Measuring from a point within the scan lets the scan cross north.
    """
    assert tod.azimuth is not None
    extent = np.zeros(3)
    if not _find_extent(tod.azimuth, tod.flags, extent):
        raise InputError("an unflagged azimuth is not finite, or not in radians")
    return extent


def _places(azimuth: Array, extent: Array, intervals: int) -> tuple[Array, Array]:
    """Each sample's interval, among equal ones across the `extent`, and its place within that."""
    origin, low, high = extent
    turn = np.nan_to_num(azimuth, posinf=0.0, neginf=0.0) - origin
    turn -= math.tau * np.floor(turn / math.tau + 0.5)
    place = np.clip((turn - low) / max(high - low, _NARROWEST) * intervals, 0, intervals)
    interval = np.minimum(place.astype(np.int64), intervals - 1)
    return interval, place - interval


@kernel
def _find_extent(azimuth: Doubles, flags: Bools, extent: OutDoubles) -> bool:
    origin, low, high = math.nan, 0.0, 0.0
    for t in range(len(azimuth)):
        if flags[t]:
            continue
        if not abs(azimuth[t]) < 2 * math.tau:
            return False
        if math.isnan(origin):
            extent[0] = origin = azimuth[t]
        turn = azimuth[t] - origin
        if abs(turn) >= math.pi:
            turn -= math.tau * math.floor(turn / math.tau + 0.5)
        low, high = min(low, turn), max(high, turn)
    extent[1], extent[2] = low, high
    return True


@kernel
def _fill_splines(within: Doubles, factors: Doubles2, values: OutDoubles2) -> None:
    """The four uniform cubic B-splines at each place, each times all of the sample's factors."""
    width = factors.shape[1]
    for t in range(len(within)):
        u, v = within[t], 1 - within[t]
        splines = v**3, 3 * u**3 - 6 * u**2 + 4, 3 * v**3 - 6 * v**2 + 4, u**3
        for k in range(_REACH):
            for c in range(width):
                values[t, k * width + c] = splines[k] * factors[t, c] * (1 / 6)
