"""Regressing the middle of each stream's residuals on the columns of all faults.

No noise model enters, since one that is learned can hide a fault by growing. Each wavelet scale is
weighted by the scatter that it shows, and errors come from the scatter of the products themselves.
An observation is tested on the residuals as they are. A detector is tested on what is left without
the mean of the others, which is mostly atmosphere.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.compiled import Doubles, Longs, OutDoubles, kernel
from mpmap.binning.data import BinnedData
from mpmap.binning.samples import Residuals
from mpmap.estimators.audit import columns, wavelets
from mpmap.estimators.audit.columns import WIDTH
from mpmap.estimators.audit.wavelets import GROUP, Scales
from mpmap.estimators.estimator import Solution
from mpmap.model.sight import Sight, SolvedSky
from mpmap.parallel.chunks import ChunkGroups
from mpmap.tod.streams import Chunk, SampleBlock, chunk_rows, middles

_BUDGET, _LEAST_SHARE = 3 << 17, 1 / 128  # samples of all streams that are read, and their share
_SHORTEST, _LONGEST = 1 << 11, 1 << 17  # samples of one stream
FEWEST_SAMPLES = 256  # fewer leave too few products to measure their scatter
_TERM = GROUP // 2  # products that are summed into a term, since neighbours are correlated
_FEW_TERMS = 8  # of equal weight, for which errors are nearly trebled
_STRETCHES = 8  # of a stream, whose scatter shows errors that last longer than a group
_OUTLYING = 3.0  # a group with this many times the power of its scale gets less weight
_EMPTIER = 0.1  # a group with this much more gaps than the others does not measure its scale
_PLAIN = 0.01  # of the residuals' power: a fit that explains less changes no weight
_QUIETEST = 0.25  # of the model's white variance: what a map leaves of data without noise
_MOST_LEVERAGE = 10.0  # times a stream's median: few others have seen such a pixel
_MOST_COUPLING = 2.0  # of a detector to the mean of the others


@dataclass(frozen=True)
class Sums:
    """The sums of a weighted regression, which add over streams."""

    gram: Array
    """(WIDTH, WIDTH): A'WA."""
    score: Array
    """A'Wr."""
    variance: Array
    """The variance of the score, if there is no fault."""
    absorbed: float
    """The score that the map's own noise could give: about the sum of the leverages."""
    whole: Array
    """The diagonal of `gram`, had all the samples been read."""
    unknowns: float
    """The sum of the leverages of all the samples."""
    response: float = 0.0
    """The square of the response to the map of I, in units of its error."""

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


class Tested(NamedTuple):
    chunk: Chunk
    detector: str | None
    """None for all detectors of the chunk together."""
    sums: Sums
    direction: Array
    """Where the detector points at the first sample that was read."""


class _Read(NamedTuple):
    """The wavelet coefficients of one stream."""

    detector: str
    residual: Array
    columns: Array
    filled: Array
    """The share of each group's samples that are not in gaps."""
    floor: float
    unknowns: float
    direction: Array


def regress(data: BinnedData, solution: Solution, sky: SolvedSky, is_striped: bool) -> list[Tested]:
    """This rank's streams, and the chunks of which it is the first rank. Collective.

    The map `is_striped` by any noise that detectors share, unless its prior was the correlated one.
    """
    comm, streams, members = data.context.comm, data.streams, chunk_rows(data.streams)
    share = max(_BUDGET / comm.total(sum(s.chunk.samples for s in streams)), _LEAST_SHARE)
    chunks = {c: streams[rows.start].chunk for c, rows in members.items()}
    chunks = {c: chunk for c, chunk in chunks.items() if chunk.samples >= FEWEST_SAMPLES}
    lengths = {
        c: min(max(round(share * chunk.samples), _SHORTEST), _LONGEST, chunk.samples)
        for c, chunk in chunks.items()
    }
    groups = ChunkGroups(list(chunks), comm)

    def read(c: int) -> list[_Read]:
        return [_read(data, solution, sky, b) for b in middles(streams, members[c], lengths[c])]

    def tested(held: dict[int, list[_Read]], add_up: Callable[..., None]) -> Iterator[Tested]:
        for c, one in _tested(held, chunks, lengths, add_up, is_striped):
            if one.detector is not None or groups.ranks[c][0] == comm.rank:
                yield one

    # Chunks that ranks share go together, and the others one at a time, to save memory.
    with comm.together():
        shared = {c: read(c) for c in chunks if len(groups.ranks[c]) > 1}
    found = list(tested(shared, groups.sum))
    with comm.together():
        for c in chunks.keys() - shared.keys():
            found += tested({c: read(c)}, lambda _: None)
            comm.poll()
    return found


def _read(data: BinnedData, solution: Solution, sky: SolvedSky, block: SampleBlock) -> _Read:
    stream = data.streams[block.stream]
    seen = Sight(sky, stream, block)
    left = Residuals.empty(len(good := seen.located.good))
    left.fill(seen.located, stream.weight, sky.maps, data.pixel_sums.covariance)
    if good.any():  # every seventh sample is enough for the median
        good = good & (left.leverage <= _MOST_LEVERAGE * np.median(left.leverage[good][::7]))
    residual = left.residual - (0.0 if solution.templates is None else solution.templates(block))
    found, scales = columns.coefficients_of(seen, residual, good), wavelets.scales_of(len(good))
    counts = np.append(0, np.cumsum(good))
    filled = (counts[scales.stops] - counts[scales.starts]) / (scales.stops - scales.starts)
    floor, unknowns = _QUIETEST / stream.weight, float(left.leverage @ good)
    return _Read(stream.detector, *found, filled, floor, unknowns, seen.directions[:, 0].copy())


def _tested(
    held: Mapping[int, Sequence[_Read]],
    chunks: Mapping[int, Chunk],
    lengths: Mapping[int, int],
    add_up: Callable[[Mapping[int, Array]], None],
    is_striped: bool,
) -> Iterator[tuple[int, Tested]]:
    """`add_up` sums an array of each chunk over its ranks."""
    totals = {c: np.append(sum(one.residual for one in own), len(own)) for c, own in held.items()}
    add_up(totals)
    pooled, streams = {}, defaultdict(list)
    for c, own in held.items():
        scales, scale = wavelets.scales_of(lengths[c]), chunks[c].samples / lengths[c]
        total, count, pooled[c] = totals[c][:-1], totals[c][-1], np.zeros(1)
        for one in own:
            products = _products(one, one.residual, columns.ON_THE_SKY, scales)
            raw = _sums(products, scales, scale)
            pooled[c] = pooled[c] + np.append(raw.variance, products)
            others = (total - one.residual) / max(count - 1, 1)
            left = _without(one.residual, others, scales)
            sums = _sums(_products(one, left, columns.OWN_AXES, scales), scales, scale)
            # The map may hold the shared noise, which has more weight once the residuals lack it.
            louder = max(sums.gram[0, 0] / max(raw.gram[0, 0], 1e-300), 1.0)
            streams[c].append((one, sums, louder))
    add_up(pooled)
    for c, both in pooled.items():
        scales, scale = wavelets.scales_of(lengths[c]), chunks[c].samples / lengths[c]
        sums = _sums(both[WIDTH:], scales, scale)
        # Detectors that share their noise put it into the map together.
        sharing = max(sums.variance[0] / max(both[0], 1e-300), 1.0)
        sums = replace(sums, absorbed=sharing * sums.absorbed)
        yield c, Tested(chunks[c], None, sums, np.zeros(3))
        for one, alone, louder in streams[c]:
            # Beside stripes, a fault in I matters as much less as the shared noise is louder.
            whole = alone.whole / np.where(columns.OF_I & is_striped, louder, 1.0)
            whole[list(columns.CAUSES["gain"])] /= sharing if is_striped else 1.0
            alone = replace(alone, absorbed=louder * sharing * alone.absorbed, whole=whole)
            yield c, Tested(chunks[c], one.detector, alone, one.direction)


def _without(residual: Array, others: Array, scales: Scales) -> Array:
    """`residual`, minus as much of the `others` as it follows on each scale."""
    starts = GROUP * scales.bounds[:-1]
    cross, power = (np.add.reduceat(others * x, starts) for x in (residual, others))
    couplings = np.clip(cross / np.maximum(power, 1e-300), 0.0, _MOST_COUPLING)
    return residual - np.repeat(couplings, GROUP * np.diff(scales.bounds)) * others


@kernel
def _weigh(
    residual: Doubles, filled: Doubles, bounds: Longs, floor: float, weights: OutDoubles
) -> None:
    """Each coefficient's weight: that of its scale's median group, or less if its own is loud."""
    for scale in range(len(bounds) - 1):
        first, stop = bounds[scale], bounds[scale + 1]
        power, least = np.zeros(stop - first), filled[first:stop].mean() - _EMPTIER
        for i in range(GROUP * first, GROUP * stop):
            power[i // GROUP - first] += residual[i] ** 2 / GROUP
        typical = max(np.median(power[filled[first:stop] >= least]), floor)
        for i in range(GROUP * first, GROUP * stop):
            weights[i] = 1 / max(power[i // GROUP - first] / _OUTLYING, typical)


def _products(one: _Read, residual: Array, rows: list[int], scales: Scales) -> Array:
    """The leverages' sum, A'WA, and the terms of the score and of A'WA's diagonal.

    They lie end to end in one array, so that they add over detectors.
    """
    design, left, weights = one.columns[rows], residual, np.empty(len(residual))
    for _ in range(2):  # a large fault must not pass for noise
        _weigh(left, one.filled, scales.bounds, one.floor, weights)
        weighted = design * weights
        gram, score = weighted @ design.T, weighted @ residual
        if (values := solved(gram, score)) @ score < _PLAIN * len(residual):
            break
        left = residual - values @ design
    terms = np.array([weighted * residual, weighted * design]).reshape(-1, _TERM) @ np.ones(_TERM)
    return np.concatenate([[one.unknowns], gram.ravel(), terms])


def _sums(products: Array, scales: Scales, scale: float) -> Sums:
    """The data hold `scale` times as many samples as were read."""
    unknowns, gram = float(products[0]), products[1 : 1 + WIDTH**2].reshape(WIDTH, WIDTH).copy()
    scores, weights = products[1 + WIDTH**2 :].reshape(2, WIDTH, -1)
    score, total = scores.sum(axis=1), np.maximum(gram.diagonal(), 1e-300)[:, None]
    misses = scores - score[:, None] * (shares := weights / total)
    # A fit to few terms has small misses by chance, as Student's t allows for. The terms' own
    # squares give a bound that is always safe, but that grows with the fault.
    variance = (misses**2).sum(axis=1) * (1 + _FEW_TERMS * (shares**2).sum(axis=1)) ** 3
    variance = np.minimum(variance, (scores**2).sum(axis=1))
    middles = ((scales.starts + scales.stops) // 2).repeat(GROUP // _TERM)
    stretches = np.eye(_STRETCHES).take(_STRETCHES * middles // (middles.max() + 1), axis=0)
    variance = np.maximum(variance, ((misses @ stretches) ** 2).sum(axis=1))
    # A gain is the same on all scales, unlike the effect of large scales that the map has lost.
    by_scale = np.add.reduceat(misses[0], GROUP // _TERM * scales.bounds[:-1])
    variance[0] = max(variance[0], 2 * by_scale @ by_scale)
    return Sums(gram, score, variance, unknowns, scale * gram.diagonal(), scale * unknowns)


def solved(gram: Array, score: Array) -> Array:
    """gram^-1 score, for columns in any units, some of which may be empty or alike."""
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    return (
        np.linalg.solve(gram / np.outer(scale, scale) + 1e-6 * np.eye(len(gram)), score / scale)
        / scale
    )
