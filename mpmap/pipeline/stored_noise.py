"""Testing whether the data plainly contradict their stored noise model, as an atmosphere does.

The statistic is that of `residuals.py`: the rms of second differences on several time scales, over
the model's. A few streams stand for each chunk. The sky can only add to their drifts, so a chunk
that drifts little needs no further test. For the rest the map is subtracted, and the model is
contradicted if a large drift remains that cannot be sky which the map has missed.
"""

import functools
import zlib
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.binning.data import BinnedData
from mpmap.estimators.estimator import Solution
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.context import Context
from mpmap.pipeline import residuals
from mpmap.tod.cuts.series import Series
from mpmap.tod.streams import SampleBlock, Stream, middles

_PLAIN_EXCESS = 5.0  # in rms, from which the check after the solve would warn of the model
_MOST_LEAKED = 0.3  # of the data's rms: wrong gains or pointing leave less of the sky than this
_PIXELS_A_MEAN = 4  # sky within pixels averages down in a mean over so many; a drift does not
_STREAMS_A_CHUNK = 3  # the fewest that can outvote one odd detector
_SIZES = 4 ** np.arange(7)  # samples in a mean, on each scale
_SAMPLES = 40_000  # from the middle of a stream; enough for the longest scale, with some flagged


class _Vote(NamedTuple):
    chunk: int
    order: tuple[int, str]
    against: bool


def suspect_chunks(streams: Sequence[Stream], context: Context) -> set[int]:
    """The chunks, of all ranks, whose data drift too much if none of that is sky. Collective."""

    def drifts(block: SampleBlock, expected: Array) -> bool:
        signal = doubles(block.samples.signal)
        raw = _rms_by_scale(signal, np.isfinite(signal) & ~block.flags)
        return bool((raw > _PLAIN_EXCESS * expected[: len(raw)])[1:].any())

    stored = [s for s, stream in enumerate(streams) if stream.noise]
    return _by_majority(streams, stored, drifts, context)


def contradicted_chunks(
    data: BinnedData,
    solution: Solution,
    suspects: Collection[int],
    stored: Collection[tuple[int, str]],
    loss: float,
) -> set[int]:
    """The `suspects` in which the `solution` leaves a drift of the `stored` streams. Collective.

    The residuals may hold the share `loss` of the sky, which flat pixels lose, and a leak besides.
    """
    missed = loss + _MOST_LEAKED * (1 - loss)

    def drifts(block: SampleBlock, expected: Array) -> bool:
        located = data.locate(block)
        signal, good = located.signal, located.good
        if not good.any():
            return False
        with np.errstate(invalid="ignore", over="ignore"):  # gaps may hold anything
            sky = solution.maps.take(located.rows, axis=0)
            left = signal - np.einsum("tc,tc->t", located.responses, sky)
            left -= 0.0 if solution.templates is None else solution.templates(block)
        crossing = _samples_a_pixel(located.rows[good])
        left, raw = _rms_by_scale(left, good), _rms_by_scale(signal, good)
        return _is_drift(left, raw, expected, crossing, missed)

    tested = [
        s
        for s, stream in enumerate(data.streams)
        if stream.chunk.index in suspects and (stream.chunk.index, stream.detector) in stored
    ]
    return _by_majority(data.streams, tested, drifts, data.context)


def _is_drift(left: Array, raw: Array, expected: Array, crossing: float, missed: float) -> bool:
    """Judge by the rms on each scale of the residuals, the data and the model.

    A pixel is `crossing` samples wide, and the map may have `missed` this share of the sky.
    """
    expected = expected[: len(left)]
    excess = np.sqrt(np.maximum(left**2 - expected**2, 0.0))
    is_slow = _SIZES[: len(left)] >= _PIXELS_A_MEAN * crossing
    # The map's own errors add to the residuals, and the sky to the data, so both must be large.
    is_large = np.minimum(left, raw) > _PLAIN_EXCESS * expected
    is_sky = (left < missed * raw) | (excess <= excess[~is_slow].max(initial=0.0))
    return bool((is_slow & is_large & ~is_sky).any())


def _samples_a_pixel(pixels: Array) -> float:
    """How long the visit to a pixel lasts, averaged over the samples."""
    visits = np.diff(np.flatnonzero(np.r_[True, pixels[1:] != pixels[:-1], True]))
    return float(visits @ visits) / len(pixels)


def _rms_by_scale(values: Array, good: Array) -> Array:
    """Of the second differences of the `good` values, on the scales for which they suffice."""
    index = np.flatnonzero(good)
    scales = np.count_nonzero(len(index) // _SIZES - 2 >= residuals.FEWEST_POINTS)
    if len(index) < residuals.FEWEST_SAMPLES:
        return np.empty(0)
    series = Series(values[index], None if good.all() else index, len(values), 0.0)
    return residuals.measured_rms(series, int(scales))


def _by_majority(
    streams: Sequence[Stream],
    tested: Sequence[int],
    drifts: Callable[[SampleBlock, Array], bool],
    context: Context,
) -> set[int]:
    """The chunks for which `drifts` holds in most of a few of the `tested` streams. Collective."""
    by_chunk, votes = defaultdict(list), []
    for s in tested:
        by_chunk[streams[s].chunk.index].append(s)
    correlated = functools.lru_cache(_STREAMS_A_CHUNK + 1)(residuals.correlated_variances)

    def vote(block: SampleBlock) -> _Vote:
        stream = streams[block.stream]
        scales = stream.chunk.sample_rate, _SIZES, np.ones(len(_SIZES))
        expected = residuals.expected_rms(stream.model, *scales, correlated)
        return _Vote(stream.chunk.index, _order(stream), drifts(block, expected))

    with context.progress.stage("cleaning", whole=True), context.comm.together():
        for members in by_chunk.values():
            few = sorted(members, key=lambda s: _order(streams[s]))[:_STREAMS_A_CHUNK]
            majority = _STREAMS_A_CHUNK // 2 + 1
            cast = list(map(vote, middles(streams, sorted(few[:majority]), _SAMPLES)))
            if len({one.against for one in cast}) > 1:  # or else the rest could change nothing
                cast += map(vote, middles(streams, sorted(few[majority:]), _SAMPLES))
            votes += cast
    return _count(votes, context.comm)


def _order(stream: Stream) -> tuple[int, str]:
    """Shuffles the detectors in the same way however they are listed or distributed."""
    return zlib.crc32(ascii(stream.detector).encode()), stream.detector


def _count(votes: Sequence[_Vote], comm: Communicator) -> set[int]:
    """Every rank of a chunk has voted with its first streams; only the chunk's first count."""
    by_chunk = defaultdict(list)
    for vote in sorted(comm.post((vote.chunk % comm.size, vote) for vote in votes)):
        by_chunk[vote.chunk].append(vote.against)
    found = {c for c, against in by_chunk.items() if np.mean(against[:_STREAMS_A_CHUNK]) > 0.5}
    return comm.combine(found, set.union)
