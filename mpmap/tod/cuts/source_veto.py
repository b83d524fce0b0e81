"""Whether the sky explains a suspect: other passes over the same place must then show it too.

No map is made, so offsets, gains and the size of the pixels do not enter.
"""

import math
import zlib
from collections.abc import Sequence

import numpy as np

from mpmap._core.arrays import Array, boundaries
from mpmap.parallel.context import Context
from mpmap.pixels.protocol import Pixelisation
from mpmap.tod.cuts import passes
from mpmap.tod.cuts.inspection import Suspect, series_of
from mpmap.tod.cuts.passes import CHANCE, DISTANCE, MOMENT, PASS, SHOWN, SIGN
from mpmap.tod.cuts.pieces import read_pieces
from mpmap.tod.streams import Stream

_KEPT = 12  # nearest passes
_SMALL = 1 << 22  # samples; of more, a part is read first and mostly settles the matter
_ROUNDS = (1 / 16, 1 / 4, 1.0)


def not_sky(
    streams: Sequence[Stream],
    suspects: Sequence[Sequence[Suspect]],
    grid: Pixelisation,
    context: Context,
) -> list[list[Suspect]]:
    """Those of each stream's `suspects` that the sky does not explain. Collective."""
    comm = context.comm
    listed = [(s, one) for s, group in enumerate(suspects) for one in group]
    rows = [_places(one, streams[s].chunk.index, grid.resolution) for s, one in listed]
    gathered = comm.allgather(np.vstack([np.empty((0, passes.PLACE)), *rows]))
    places, bounds = np.vstack(gathered), boundaries(map(len, gathered))
    if not len(places):
        return [[] for _ in suspects]
    nearest = _nearest_passes(streams, places, bounds, grid.frame, context)
    false = _is_false(gathered[comm.rank], nearest, context)
    found: list[list[Suspect]] = [[] for _ in suspects]
    for (s, one), first, own in zip(listed, boundaries(map(len, rows)), rows, strict=False):
        if one.event.is_false(false[first : first + len(own)]):
            found[s].append(one)
    return found


def _places(suspect: Suspect, chunk: int, pixel: float) -> Array:
    event, speeds = suspect.event, np.nan_to_num(suspect.speeds)
    radii = 3 * np.maximum(max(2 * 4**event.level, event.width) * speeds, pixel)
    moments = passes.moment(chunk, event.start), passes.moment(chunk, event.stop)
    levels, rest = (
        [event.level] * len(speeds),
        [[event.width, suspect.limit, *moments]] * len(speeds),
    )
    return np.column_stack([suspect.directions, speeds, radii, levels, event.signs, rest])


def _nearest_passes(
    streams: Sequence[Stream], places: Array, bounds: Array, frame: str | None, context: Context
) -> Array:
    """(places, _KEPT, PASS) for this rank's `places`, which lie between its `bounds`."""
    comm = context.comm
    mine = slice(bounds[comm.rank], bounds[comm.rank + 1])
    nearest, active = _empty(len(places[mine])), np.arange(len(places))
    lots = [zlib.crc32(ascii((s.detector, s.chunk.start_time)).encode()) / 2**32 for s in streams]
    small = comm.total(sum(stream.chunk.samples for stream in streams)) <= _SMALL
    done = 0.0
    for share in _ROUNDS[-1:] if small else _ROUNDS:
        found, wanted = _empty(len(active)), places[active]
        with comm.together():
            for piece in read_pieces(streams, [s for s, x in enumerate(lots) if done <= x < share]):
                stream = streams[piece.stream]
                if len((series := series_of(piece, stream)[0]).values):
                    passes.visit(wanted, found, piece, series, stream.chunk.index, frame)
        own = active[(active >= mine.start) & (active < mine.stop)] - mine.start
        parts = enumerate(np.split(found, np.searchsorted(active, bounds[1:-1])))
        for part in comm.post((rank, part) for rank, part in parts if len(part)):
            nearest[own] = _merged(nearest[own], part)
        unsettled = own[~_is_settled(places[mine][own], nearest[own])]
        active, done = np.concatenate(comm.allgather(unsettled + mine.start)), share
        if not len(active):
            break
    return nearest


def _empty(places: int) -> Array:
    table = np.zeros((places, _KEPT, PASS))
    table[..., DISTANCE] = math.inf
    return table


def _merged(one: Array, other: Array) -> Array:
    both = np.concatenate([one, other], axis=1)
    order = np.lexsort((both[..., MOMENT], -both[..., SHOWN], both[..., DISTANCE]))
    return np.take_along_axis(both, order[:, :_KEPT, None], axis=1)


def _is_settled(places: Array, nearest: Array) -> Array:
    """Whether more passes could hardly change the verdict."""
    close = 2 * 4 ** places[:, passes.LEVEL] * places[:, passes.SPEED]
    matches = _distinct(nearest, places, nearest[..., SHOWN] >= places[:, SIGN, None])
    ordinary = (nearest[..., CHANCE] < 0).any(axis=1)
    return (nearest[:, -1, DISTANCE] <= close) | (matches >= _KEPT // 3) | ordinary


def _distinct(nearest: Array, places: Array, among: Array) -> Array:
    """How many of the passes `among` were not simultaneous, as those of a pair of detectors are."""
    moments = np.sort(np.where(among, nearest[..., MOMENT], -1e18), axis=1)
    apart = 8 * 4 ** places[:, passes.LEVEL, None]
    return np.count_nonzero(np.diff(moments, axis=1, prepend=-1e18) > apart, axis=1)


def _is_false(places: Array, nearest: Array, context: Context) -> Array:
    """Weigh the sky against a fault that other faults match by chance. Collective."""
    distances, shown, chances = (nearest[..., column] for column in (DISTANCE, SHOWN, CHANCE))
    seen, matching = np.isfinite(distances), shown >= places[:, SIGN, None]
    count, matches = (_distinct(nearest, places, among) for among in (seen, matching))
    by_chance = np.maximum(chances, 0).sum(axis=1) * count / np.maximum(seen.sum(axis=1), 1)
    if_sky = _likelihood_of_sky(places, nearest, matches, count)
    most = matching.sum(axis=1) > np.maximum(
        seen.sum(axis=1) / 2, 2 * np.maximum(chances, 0).sum(axis=1)
    )
    certain = (chances < 0).any(axis=1) | (most & (matches > 2))
    # A smooth bump may be a source that no other pass came close to.
    widths = places[:, passes.WIDTH]
    alone = (widths > 0) & ~(distances[:, 0] <= np.maximum(widths / 2, 1) * places[:, passes.SPEED])
    factorials, share = np.cumprod(np.maximum(np.arange(_KEPT + 1), 1)), 0.5
    for _ in range(8):  # the share of the suspects that are sky, by expectation and maximisation
        expected = (1 - share) * by_chance
        if_fault = np.exp(-expected) * expected**matches / factorials[matches]
        sky = share * if_sky / np.maximum(share * if_sky + (1 - share) * if_fault, 1e-300)
        sky = np.where(certain, 1.0, sky)
        # Whole numbers add up to the same on any number of ranks.
        sums = context.comm.sum(np.array([np.round(1e6 * sky[~alone]).sum(), np.sum(~alone)]))
        share = (sums[0] / 1e6 + 1) / (sums[1] + 2)
    return (sky < 0.5) & ~alone


def _likelihood_of_sky(places: Array, nearest: Array, matches: Array, count: Array) -> Array:
    """The sky may lie in any number of the passes, but hardly in a far one and no nearer one."""
    distances, shown = nearest[..., DISTANCE], nearest[..., SHOWN] / places[:, SIGN, None]
    first = np.where(shown >= 1, distances, math.inf).min(axis=1, keepdims=True)
    nearer = _distinct(nearest, places, distances < first)
    matched = (
        np.where(matches > 1, 1.0, 0.4) * np.where(nearer > 1, 0.1, 1.0) / np.maximum(count, 1)
    )
    missed = 0.1 * np.where(count > 0, np.minimum(shown.max(axis=1), 1) ** 3, 1.0)
    return np.where(matches > 0, matched, missed)
