"""Whether the streams agree on the size of a finished map, judged from a small part of them."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.binning.samples import Residuals
from mpmap.estimators.gains.octaves import (
    bridged,
    counts,
    cross_power,
    ratio,
    transform,
    weighted_mean,
)
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.context import Context
from mpmap.tod.streams import chunk_rows, read_blocks

_PART, _SAMPLES = 128, 1 << 17  # the share that is read, unless it is fewer samples than these
_BINS = 256  # of each stream
_AT_A_TIME = 128  # streams, unless one chunk has more
_FEWEST_BINS = 16  # that are good, for a slope
_ROUNDS = 3  # of fitting the slope, and weighting the octaves by what it leaves
_TOLERATED = 1e-8  # of the sky's power: what the solver's tolerance leaves in data without noise
_SIGNIFICANT = 5.0  # in sigmas
_FAINTEST = 10  # the map's power over that of a stream's residual, for the stream to count
# A map of stripes or of the atmosphere gives unequal slopes too, but wide ones that fit badly. So
# that ratio must also exceed this many times the variance of the slopes.
_STRIPES = 1000
_WILDEST = 0.5  # a stream whose slope is further from the mean does not see this map
_LEAST_SCATTER = 1e-3  # pixels and the solver's tolerance change slopes on a bright sky by less
_LEAST_HARM = 0.1  # the power that the gains' errors explain, over that of the noise


def gain_errors(data: BinnedData, maps: Array, context: Context) -> float | None:
    """The rms of the gains with which the streams see `maps`, if it matters. Collective."""
    comm, streams = context.comm, data.streams
    total = comm.total(sum(stream.chunk.samples for stream in streams))
    share, members = max(1 / _PART, _SAMPLES / total), chunk_rows(streams)
    with comm.together():
        read = {c: _read(rows, share, data, maps) for c, rows in members.items()}
    # What a chunk's detectors share is mostly atmosphere, which would hide their errors.
    sums = {c: np.sum(arrays, axis=1) for c, arrays in read.items()}
    ChunkGroups(list(members), comm).sum(sums)
    scatters = []
    for alone in (True, False):
        by_length = defaultdict(list)
        for c, (sky, residual, good) in read.items():
            if not alone:
                means = sums[c][:2] / np.maximum(sums[c][2], 1)
                sky, residual, good = sky - means[0], residual - means[1], good & (sums[c][2] > 1)
            by_length[good.shape[1]].append((sky, residual, good))
        fits = [np.empty((4, 0))]
        for alike in by_length.values():
            for start in range(0, len(alike), step := max(_AT_A_TIME // len(alike[0][0]), 1)):
                sky, residual, good = map(np.vstack, zip(*alike[start : start + step], strict=True))
                fits.append(_slopes(sky, residual, good))
        scatters.append(_scatter(np.hstack(fits), context))
    return max(scatters) or None


def _read(rows: range, share: float, data: BinnedData, maps: Array) -> tuple[Array, Array, Array]:
    """In bins of the middle of a chunk: the map, the samples less the map, and which are known."""
    streams, chunk = data.streams, data.streams[rows[0]].chunk
    samples = min(max(round(share * chunk.samples), _BINS), chunk.samples)
    length, first = max(samples // _BINS, 1), (chunk.samples - samples) // 2
    bins = samples // length
    part = chunk.part(first, first + bins * length)
    held = Residuals.empty(len(rows), bins * length)
    for block in read_blocks([replace(streams[s], chunk=part) for s in rows]):
        own = replace(block, stream=rows[block.stream])
        data.residuals(own, maps, held.part((block.stream, block.span)))
    signal, residual, count = (
        one.reshape(len(rows), bins, length) @ np.ones(length)
        for one in (held.signal, held.residual, held.good)
    )
    sky = signal - residual
    return sky / np.maximum(count, 1), residual / np.maximum(count, 1), count > 0


def _slopes(sky: Array, residual: Array, good: Array) -> Array:
    """(4, streams): each gain less 1, its variance, the information on it, and its good bins."""
    x, y = (transform(np.array(list(map(bridged, one, good)))) for one in (sky, residual))
    xx, xy, yy = cross_power(x, x), cross_power(x, y), cross_power(y, y)
    sizes = counts(good.shape[1]) * good.mean(axis=1, keepdims=True)
    floor = _TOLERATED * np.mean(x**2, axis=1, keepdims=True)
    slopes, slope = ratio(xy, xx), np.zeros((len(sky), 1))
    for _ in range(_ROUNDS):
        weights = ratio(sizes * xx, np.maximum(yy - 2 * slope * xy + slope**2 * xx, floor))
        slope[:, 0], variance = weighted_mean(slopes, weights)
    # A gain is the same in all octaves, unlike what large pixels or lost modes do to a slope.
    information = weights.sum(axis=1)
    disagreement = ratio(((weights * (slopes - slope)) ** 2).sum(axis=1), information**2)
    return np.array(
        [slope[:, 0], np.maximum(variance, disagreement), information, good.sum(axis=1)]
    )


def _scatter(fits: Array, context: Context) -> float:
    """The rms of the gains if it is harmful, and otherwise 0. Collective."""
    slopes, variances, information, bins = fits[:, fits[3] >= _FEWEST_BINS]
    comm, measured = context.comm, information > bins
    excess = np.sum(slopes[measured] ** 2 - variances[measured])
    total, excess, streams = comm.sum(np.array([slopes[measured].sum(), excess, measured.sum()]))
    mean = total / max(streams, 1)
    scatter = float(np.sqrt(max(excess / max(streams, 1) - mean**2, 0)))
    # If the streams all see more than the map holds, or less, its fault has another cause.
    if scatter <= max(abs(mean), _LEAST_SCATTER):
        return 0.0
    bright = information > max(_FAINTEST, _STRIPES * scatter**2) * bins
    squares = (slopes - mean) ** 2
    clear = bright & (squares > _SIGNIFICANT**2 * variances) & (squares < _WILDEST**2)
    explained, count = comm.sum(np.array([squares[clear] @ information[clear], bins.sum()]))
    return scatter if explained > _LEAST_HARM * count else 0.0
