"""Whether the streams agree on the size of a finished map, judged from a small part of them."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.binning.samples import Residuals
from mpmap.estimators.gains.wavelets import Haar
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.context import Context
from mpmap.tod.streams import chunk_rows, read_blocks

_PART, _SAMPLES = 128, 1 << 17  # the share that is read, unless it is fewer samples than these
_BINS = 256  # of each stream
_AT_A_TIME = 128  # streams, unless one chunk has more
_SIGNIFICANT = 5.0
# A map of stripes or of the atmosphere gives unequal slopes too, but wide ones that fit badly. So a
# stream counts only if the map's power over its residual's exceeds both the first of these and the
# second times the slopes' variance, and if it does see the map.
_FAINTEST, _STRIPES, _WILDEST = 10, 1000, 0.5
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
                fits.append(_slopes(Haar(good), sky, residual))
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


def _slopes(haar: Haar, sky: Array, residual: Array) -> Array:
    """(4, streams): each gain less 1, its variance, the information on it, and its coefficients."""
    if not haar.levels:
        return np.empty((4, 0))
    x, y, slope = haar.forward(sky), haar.forward(residual), np.zeros((len(sky), 1))
    # Without noise, what is left is the solver's tolerance.
    floor = 1e-8 * np.mean(x**2, axis=1, keepdims=True) + 1e-200
    for _ in range(3):
        left = y - slope * x
        weights = haar.weights(left, np.maximum(haar.variances(left, haar.usable), floor))
        information, pull = haar.sums(weights * x**2), haar.sums(weights * x * y)
        total = np.maximum(information.sum(axis=1, keepdims=True), 1e-200)
        slope = pull.sum(axis=1, keepdims=True) / total
    # A gain is the same at all levels, unlike what large pixels or lost modes do to a slope.
    disagreement = (((pull - slope * information) / total) ** 2).sum(axis=1)
    variance = np.maximum(1 / total[:, 0], disagreement)
    return np.array([slope[:, 0], variance, total[:, 0], haar.usable.sum(axis=1)])


def _scatter(fits: Array, context: Context) -> float:
    """The rms of the gains if it is harmful, and otherwise 0. Collective."""
    slopes, variances, information, counts = fits
    comm, measured = context.comm, information > counts
    excess = np.sum(slopes[measured] ** 2 - variances[measured])
    total, excess, streams = comm.sum(np.array([slopes[measured].sum(), excess, measured.sum()]))
    mean = total / max(streams, 1)
    scatter = float(np.sqrt(max(excess / max(streams, 1) - mean**2, 0)))
    # If the streams all see more than the map holds, or less, its fault has another cause.
    if scatter <= abs(mean):
        return 0.0
    bright = information > max(_FAINTEST, _STRIPES * scatter**2) * counts
    squares = (slopes - mean) ** 2
    clear = bright & (squares > _SIGNIFICANT**2 * variances) & (squares < _WILDEST**2)
    explained, count = comm.sum(np.array([squares[clear] @ information[clear], counts.sum()]))
    return scatter if explained > _LEAST_HARM * count else 0.0
