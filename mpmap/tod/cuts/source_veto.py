"""The source veto: a candidate is sky, and stays, if other passes over its place show it too.

No map is made, so offsets, gains and the size of the pixels do not enter. A pass "matches" if its
second difference reaches what the event requires. Where faults are frequent some passes match by
chance, so the verdict compares the likelihood of the matches for sky and for a fault.
"""

import math
import zlib
from collections.abc import Sequence

import numpy as np

from mpmap._core.arrays import Array, boundaries
from mpmap.parallel.context import Context
from mpmap.pixels.protocol import Pixelisation
from mpmap.tod.cuts import passes
from mpmap.tod.cuts.inspection import Candidate, series_of
from mpmap.tod.cuts.passes import CHANCE, DISTANCE, FOOTPRINT, REQUIRED, SHOWN, TIME
from mpmap.tod.cuts.pieces import read_pieces
from mpmap.tod.streams import Stream

_PASSES_KEPT = 12  # for each place; enough for several detector pairs in several directions
_SEARCH_RADIUS = 3  # times the event's size or a pixel, so that a sparse scan finds some passes
_SIMULTANEOUS = 8  # points; passes closer in time count as one, since one fault may hit them all
_SMALL_RUN = 1 << 22  # samples, up to which all streams are read in one round
_ROUNDS = (1 / 16, 1 / 4, 1.0)  # shares of the streams; the first settles most of a large run
_ENOUGH_MATCHES = 4  # settle a place, since further passes would hardly outweigh them

# The likelihood of the matches if the candidate is sky.
_SINGLE_MATCH = 0.4  # a source rarely shows in just one pass
_NEARER_MISSED = 0.1  # and rarely in a far pass when two nearer ones missed it
_NO_MATCH = 0.1  # it may escape all passes, as at the tip of a pixel
_SHORTFALL_POWER = 3  # but hardly so if even the best pass falls far short of a match
_ITERATIONS = 8  # for the share of the candidates that are sky, which converges quickly
_FIXED_POINT = 1e6  # probabilities are summed as whole numbers, to be the same on any ranks


def confirmed_faults(
    streams: Sequence[Stream],
    candidates: Sequence[Sequence[Candidate]],
    grid: Pixelisation,
    context: Context,
) -> list[list[Candidate]]:
    """Those of each stream's `candidates` that the sky does not explain. Collective."""
    comm = context.comm
    listed = [(s, one) for s, group in enumerate(candidates) for one in group]
    rows = [_places(one, streams[s].chunk.index, grid.resolution) for s, one in listed]
    gathered = comm.allgather(np.vstack([np.empty((0, passes.PLACE_COLUMNS)), *rows]))
    places, bounds = np.vstack(gathered), boundaries(map(len, gathered))
    faults: list[list[Candidate]] = [[] for _ in candidates]
    if not len(places):
        return faults
    nearest = _nearest_passes(streams, places, bounds, grid.frame, context)
    unexplained = _is_unexplained(gathered[comm.rank], nearest, context)
    for (s, one), first, own in zip(listed, boundaries(map(len, rows)), rows, strict=False):
        if one.event.is_fault(unexplained[first : first + len(own)]):
            faults[s].append(one)
    return faults


def _places(candidate: Candidate, chunk: int, pixel: float) -> Array:
    """A row for each of the candidate's places, with the columns that `passes` lists."""
    event, speeds = candidate.event, np.nan_to_num(candidate.speeds)
    samples = max(FOOTPRINT * 4**event.scale, event.width)
    rows = np.empty((len(speeds), passes.PLACE_COLUMNS))
    rows[:, passes.X : passes.Z + 1] = candidate.directions
    rows[:, passes.SPEED] = speeds
    rows[:, passes.RADIUS] = _SEARCH_RADIUS * np.maximum(samples * speeds, pixel)
    rows[:, passes.SCALE] = event.scale
    rows[:, passes.REQUIRED] = event.required
    rows[:, passes.WIDTH] = event.width
    rows[:, passes.THRESHOLD] = candidate.threshold
    rows[:, passes.START] = passes.time_of(chunk, event.start)
    rows[:, passes.STOP] = passes.time_of(chunk, event.stop)
    return rows


def _nearest_passes(
    streams: Sequence[Stream], places: Array, bounds: Array, frame: str | None, context: Context
) -> Array:
    """The tables of passes for this rank's part of `places`, which `bounds` divides by rank.

    Every rank looks up the places of all ranks in its own streams, and sends each what it found.
    """
    comm = context.comm
    mine = slice(bounds[comm.rank], bounds[comm.rank + 1])
    nearest, active = _empty_tables(len(places[mine])), np.arange(len(places))
    # A hash assigns each stream to a round, so that the rounds do not depend on the ranks.
    draws = [zlib.crc32(ascii((s.detector, s.chunk.start_time)).encode()) / 2**32 for s in streams]
    small = comm.total(sum(stream.chunk.samples for stream in streams)) <= _SMALL_RUN
    done = 0.0
    for share in _ROUNDS[-1:] if small else _ROUNDS:
        found, wanted = _empty_tables(len(active)), places[active]
        with comm.together():
            for piece in read_pieces(
                streams, [s for s, x in enumerate(draws) if done <= x < share]
            ):
                stream = streams[piece.stream]
                series, _ = series_of(piece, stream)
                if len(series.values):
                    passes.record_passes(wanted, found, piece, series, stream.chunk.index, frame)
        own = active[(active >= mine.start) & (active < mine.stop)] - mine.start
        parts = enumerate(np.split(found, np.searchsorted(active, bounds[1:-1])))
        for part in comm.post((rank, part) for rank, part in parts if len(part)):
            nearest[own] = _merged(nearest[own], part)
        unsettled = own[~_is_settled(places[mine][own], nearest[own])]
        active, done = np.concatenate(comm.allgather(unsettled + mine.start)), share
        if not len(active):
            break
    return nearest


def _empty_tables(places: int) -> Array:
    tables = np.zeros((places, _PASSES_KEPT, passes.PASS_COLUMNS))
    tables[..., DISTANCE] = math.inf
    return tables


def _merged(one: Array, other: Array) -> Array:
    both = np.concatenate([one, other], axis=1)
    order = np.lexsort((both[..., TIME], -both[..., SHOWN], both[..., DISTANCE]))
    return np.take_along_axis(both, order[:, :_PASSES_KEPT, None], axis=1)


def _is_settled(places: Array, nearest: Array) -> Array:
    """Whether more passes could hardly change the verdict on each place."""
    footprint = FOOTPRINT * 4 ** places[:, passes.SCALE] * places[:, passes.SPEED]
    all_close = nearest[:, -1, DISTANCE] <= footprint
    matching = nearest[..., SHOWN] >= places[:, REQUIRED, None]
    beyond_chance = (matching & (nearest[..., CHANCE] == 0)).any(axis=1)
    return all_close | beyond_chance | (_independent(nearest, places, matching) >= _ENOUGH_MATCHES)


def _independent(nearest: Array, places: Array, among: Array) -> Array:
    """Count the passes `among`, with simultaneous ones, as of a detector pair, counted once."""
    never = -1e18  # before any time
    times = np.sort(np.where(among, nearest[..., TIME], never), axis=1)
    apart = _SIMULTANEOUS * 4 ** places[:, passes.SCALE, None]
    return np.count_nonzero(np.diff(times, axis=1, prepend=never) > apart, axis=1)


def _is_unexplained(places: Array, nearest: Array, context: Context) -> Array:
    """Whether each place more probably holds a fault than sky. Collective.

    For a fault, the number of matches is Poisson with the mean that other faults give by chance.
    The prior, which is the share of the places that are sky, is fitted to the whole run by
    expectation-maximisation.
    """
    seen = np.isfinite(nearest[..., DISTANCE])
    matching = nearest[..., SHOWN] >= places[:, REQUIRED, None]
    count, matches = (_independent(nearest, places, among) for among in (seen, matching))
    by_chance = nearest[..., CHANCE].sum(axis=1) * count / np.maximum(seen.sum(axis=1), 1)
    if_sky = _likelihood_of_sky(places, nearest, matches, count)
    # A smooth bump may be a source. It is judged only if another pass came within half its width.
    widths = places[:, passes.WIDTH]
    close = nearest[:, 0, DISTANCE] <= np.maximum(widths / 2, 1) * places[:, passes.SPEED]
    judged = (widths == 0) | close
    factorials, prior = np.cumprod(np.maximum(np.arange(_PASSES_KEPT + 1), 1)), 0.5
    for _ in range(_ITERATIONS):
        expected = (1 - prior) * by_chance
        if_fault = np.exp(-expected) * expected**matches / factorials[matches]
        evidence = prior * if_sky + (1 - prior) * if_fault
        sky = prior * if_sky / np.maximum(evidence, np.finfo(float).tiny)
        sums = np.array([np.round(_FIXED_POINT * sky[judged]).sum(), judged.sum()])
        total, number = context.comm.sum(sums)
        prior = (total / _FIXED_POINT + 1) / (number + 2)  # Laplace's rule keeps it off 0 and 1
    return judged & (sky < 0.5)


def _likelihood_of_sky(places: Array, nearest: Array, matches: Array, count: Array) -> Array:
    """For sky, any number of `matches` among `count` passes is about equally likely."""
    distances, shown = nearest[..., DISTANCE], nearest[..., SHOWN] / places[:, REQUIRED, None]
    first_match = np.where(shown >= 1, distances, math.inf).min(axis=1, keepdims=True)
    nearer = _independent(nearest, places, distances < first_match)
    matched = np.where(matches > 1, 1.0, _SINGLE_MATCH) * np.where(nearer > 1, _NEARER_MISSED, 1.0)
    best = np.where(count > 0, np.minimum(shown.max(axis=1), 1), 1.0)
    return np.where(matches > 0, matched / np.maximum(count, 1), _NO_MATCH * best**_SHORTFALL_POWER)
