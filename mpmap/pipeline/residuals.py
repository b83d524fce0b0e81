"""After the solve: does the noise model describe what the map leaves of each stream?

The bends of a stretch of data less sky, on scales from 1 to 1024 samples, are compared with those
that the model predicts. Only a large factor counts, since a rough model does little harm.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.estimators.estimator import Solution
from mpmap.noise.models import DetectorNoise, Spectrum, mean_excess
from mpmap.pipeline.options import MapOptions
from mpmap.tod.cuts.series import Series
from mpmap.tod.streams import NoiseTimestream, SampleBlock, Stream, chunk_rows

_SIZES = 4 ** np.arange(6)
_LONGEST, _SHORTEST, _BUDGET = 1 << 15, 1 << 13, 1 << 20  # samples of a stream, and of all
_MOST_STREAMS = 4096  # of more, whole chunks are passed over
_FEWEST_SAMPLES, _FEWEST_POINTS, _ENOUGH_POINTS = 200, 6, 24
_WHITE, _SLOW = 3.0, 5.0  # the factors in rms that count
_NODES = 64  # of the integral over frequency
_MOST_NAMED, _MOST_LISTED = 3, 100

_Bends = Callable[[tuple[Spectrum, ...], float, tuple[int, ...], tuple[float, ...]], Array]

OVERSTATED = ("quieter", "steadier")
_CAUSES = {
    "louder": "scatter {:.2g} times as much as their noise model says; check the model's unit, and "
    "that it is of these data",
    "quieter": "scatter only {:.2g} times as much as their noise model says; check the model's "
    "unit, and that it is of these data",
    "sharper": "change from sample to sample {:.2g} times as much as the map and their noise model "
    "explain; suspect a line, interference, or wrong angles",
    "slower": "drift {:.2g} times as much as the map and their noise model explain; suspect a knee "
    "that is too low, pickup, wrong gains or pointing, or a sky that is finer than the pixels",
    "steadier": "drift only {:.2g} times as much as their noise model says; suspect a knee that is "
    "too high, or data that were filtered",
}


def check_residuals(
    binned_data: BinnedData, solution: Solution, options: MapOptions, estimated: bool
) -> list[dict[str, Any]]:
    """Warn of the streams that do not fit, and list the worst for the record. Collective."""
    context, streams = binned_data.context, binned_data.streams
    # Offsets would take noise out with them, so they are left in unless templates come with them.
    pickup = solution.noise() if solution.templates and solution.noise else None
    with_prior = (
        options.method not in ("bin", "filterbin") and options.prior != "none" and pickup is None
    )
    wanted = {"louder", "quieter"}
    # Deconvolving raises the noise between samples. An estimate may overstate drifts on purpose.
    wanted |= set() if options.time_constant or options.time_constants else {"sharper"}
    wanted |= {"slower", *["steadier"] * (not estimated)} if with_prior else set()
    count, found = max(round(context.comm.total(len(streams))), 1), []
    length, stride = min(max(_BUDGET // count, _SHORTEST), _LONGEST), count // _MOST_STREAMS + 1
    with context.progress.stage("cleaning", whole=True), context.comm.together():
        for rows in (rows for c, rows in chunk_rows(streams).items() if c % stride == 0):
            bends = functools.cache(_correlated_bends)  # a chunk's detectors share their modes
            for block in _middles(streams, rows, length):
                stream = streams[block.stream]
                ratios = _ratios(binned_data, solution.maps, pickup, block, bends)
                if ratios is not None and (misfit := _verdict(*ratios, wanted)):
                    names = stream.chunk.index, stream.detector, stream.chunk.observation
                    found.append((-abs(math.log(misfit[1])), *names, *misfit))
    found = sorted(row for rows in context.comm.allgather(found) for row in rows)
    by_cause = defaultdict(list)
    for *_, detector, observation, cause, ratio in found:
        by_cause[cause].append((f"{detector} of {observation}", ratio))
    for cause, misfits in sorted(by_cause.items()):
        more = len(misfits) - _MOST_NAMED
        listed = ", ".join(name for name, _ in misfits[:_MOST_NAMED]) + (
            f" and {more:,} more" if more > 0 else ""
        )
        typical = np.median([ratio for _, ratio in misfits])
        context.progress.warn(
            f"the residuals of detector {listed} {_CAUSES[cause].format(typical)}"
        )
    keys = "chunk", "detector", "observation", "cause", "ratio"
    return [dict(zip(keys, row[1:], strict=True)) for row in found[:_MOST_LISTED]]


def _middles(streams: Sequence[Stream], rows: range, length: int) -> Iterator[SampleBlock]:
    """The middle of each stream of a chunk."""
    for _, group in itertools.groupby(rows, lambda s: id(streams[s].source)):
        members = list(group)
        source, chunk = streams[members[0]].source, streams[members[0]].chunk
        start = max((chunk.samples - length) // 2, 0)
        span = chunk.first + start, chunk.first + min(start + length, chunk.samples)
        read = source.read([streams[s].row for s in members], [span])
        yield from (
            SampleBlock(s, start, samples) for s, samples in zip(members, read, strict=True)
        )


def _ratios(
    binned_data: BinnedData,
    maps: Array,
    pickup: NoiseTimestream | None,
    block: SampleBlock,
    bends: _Bends,
) -> tuple[Array, Array, Array] | None:
    """By scale: the residuals' bends and the data's, over the model's; and the points in each."""
    stream, length = binned_data.streams[block.stream], len(block.samples.signal)
    signal, residual, leverage, good = binned_data.residuals(block, maps)
    index = np.flatnonzero(good & (leverage < 0.5))
    if len(index) < _FEWEST_SAMPLES:
        return None
    residual -= 0.0 if pickup is None else pickup(block)
    points = len(index) // _SIZES - 2
    sizes = _SIZES[points >= _FEWEST_POINTS]
    # Gaps are closed up, which is like sampling more slowly.
    stretches = np.ones(len(sizes))
    if len(index) < 0.9 * length:
        stretches = np.array([np.median(np.diff(index[::n])) / n for n in 3 * sizes])
    expected = _expected(stream.model, stream.chunk.sample_rate, sizes, stretches, bends)
    both = (Series(values[index], None, len(index), 0.0) for values in (residual, signal))
    left, raw = (_typical_bends(series, len(sizes)) / expected for series in both)
    return left, raw, points[: len(sizes)]


def _typical_bends(series: Series, levels: int) -> Array:
    """As an rms. A few bright sources must not count, so it comes from a quantile."""
    found = []
    for level in range(levels):
        bends = series.second_differences(level)[1:-1]
        rank = 2 * len(bends) // 3
        found.append(np.partition(bends, rank)[rank] / 0.967)
    return np.array(found)


def _expected(
    model: DetectorNoise, rate: float, sizes: Array, stretches: Array, bends: _Bends
) -> Array:
    """The rms of a mean of each of `sizes` samples, less half of the means on either side."""
    scales = rate, tuple(sizes.tolist()), tuple(stretches.tolist())
    variances = 1.5 * model.sigma**2 + bends((model.own,), *scales)[0]
    if model.modes:
        variances += np.square(model.couplings) @ bends(model.modes, *scales)
    return np.sqrt(variances / sizes)


def _correlated_bends(
    spectra: tuple[Spectrum, ...], rate: float, sizes: tuple[int, ...], stretches: tuple[float, ...]
) -> Array:
    """(spectra, sizes): what each adds to that variance, times the size."""
    size, stretch = np.array(sizes)[:, None], np.array(stretches)[:, None]
    nodes = (np.arange(_NODES) + 0.5) / _NODES
    most = np.minimum(size / 2, 4)  # cycles within a mean
    cycles, widths = most * nodes**2, most * 2 * nodes / _NODES
    response = np.sinc(cycles) / np.sinc(cycles / size) * (1 - np.cos(math.tau * cycles))
    edges = most * (np.arange(_NODES + 1).clip(0.25) / _NODES) ** 2 * rate / (size * stretch)
    # A table's lines may lie between the nodes, so each step takes its mean.
    fine = np.unique(edges)
    areas = np.array([mean_excess(one, fine) for one in spectra]) * np.diff(fine)
    above = np.cumsum(np.hstack([areas, np.zeros((len(areas), 1))])[:, ::-1], axis=1)[:, ::-1]
    excess = -np.diff(above[:, np.searchsorted(fine, edges)]) / np.diff(edges) / stretch
    return 2 * np.sum(excess * response**2 * widths, axis=2)


def _verdict(left: Array, raw: Array, points: Array, wanted: set[str]) -> tuple[str, float] | None:
    """The key in _CAUSES, and the ratio that shows it."""
    # The map's own errors add to the residuals, and the sky adds to the data.
    least, most, fine = np.minimum(left, raw), np.maximum(left, raw), slice(0, 3)
    if least[fine].min() > _WHITE and least[fine].max() < _WHITE * least[fine].min():
        return "louder", float(np.median(least[fine]))
    # What is left of data without noise is tiny, or does not average down as noise does.
    is_noise = left[0] > 0.02 * raw[0] > 0 and (left[1:3] < 1.4 * left[:2][: len(left) - 1]).any()
    if is_noise and left[fine].max() < 1 / _WHITE:
        return "quieter", float(left[fine].max())
    if "slower" in wanted and least[1:].max() > max(_SLOW, least[0]):
        return "slower", float(least[1:].max())
    if "sharper" in wanted and least[:2].min() > _WHITE:
        return "sharper", float(least[0])
    slow = most[points >= _ENOUGH_POINTS][2:]
    if "steadier" in wanted and is_noise and slow.min(initial=1.0) < 1 / (2 * _SLOW):
        return "steadier", float(slow.min())
    return None
