"""After the solve: does the noise model describe what the map leaves of each stream?

The second differences of a stretch of data less sky, on scales from 1 to 1024 samples, are compared
with those that the model predicts. Only a large factor counts: a rough model does little harm.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.estimators.audit.columns import WithinPixels, sky_of
from mpmap.estimators.estimator import Solution
from mpmap.model.sight import Sight
from mpmap.noise.models import DetectorNoise, Spectrum, mean_excess
from mpmap.parallel.progress import Progress
from mpmap.pipeline.options import MapOptions
from mpmap.tod.cuts.series import Series
from mpmap.tod.streams import NoiseTimestream, SampleBlock, chunk_rows, middles

_SIZES = 4 ** np.arange(6)  # samples in a mean, on each scale
_SHORT_SCALES = slice(0, 3)  # on which most noise is white

# How much is read, so that the check stays a small part of a run.
_BUDGET = 1 << 20  # samples of all streams together
_SHORTEST = 1 << 13  # samples of a stream, which just measure the longest scale
_LONGEST = 1 << 15  # more would not sharpen a test for large factors
_MOST_STREAMS = 4096  # of more, whole chunks are passed over

# What can be measured.
FEWEST_SAMPLES = 200  # fewer do not reach beyond the short scales
FEWEST_POINTS = 6  # second differences on a scale, for a large excess to be no accident
_ENOUGH_POINTS = 24  # for a deficit, which a few points show by accident much more easily
_MOST_LEVERAGE = 0.5  # a sample that all but sets its own pixel says little about the noise
_MOSTLY_USABLE = 0.9  # above this share of usable samples, gaps hardly lengthen a mean
_GAUSSIAN_TWO_THIRDS = 0.967  # two thirds of Gaussian values lie within so many sigma

# The factors in rms that count.
_WHITE = 3.0  # on the short scales, where the rms is well measured
_SLOW = 5.0  # an excess on the long ones, where a roughly true knee already gives 2 or 3
_STEADY = 10.0  # a deficit on the long ones, where the map absorbs some of the noise too
_NOISELESS = 0.02  # residuals below this share of the data are those of a simulation without noise
_OF_THE_SLOPES = 3.0, 0.3  # times their power: what flat pixels, and those with slopes, can leave
_AVERAGING_DOWN = 1.4  # from one short scale to the next, the ratio for noise grows by less

_NODES = 64  # of the integral over frequency
_MOST_CYCLES = 4  # within a mean, beyond which its response is negligible
_MOST_NAMED = 3  # streams in a warning, which must fit a line
MOST_LISTED = 100  # streams in the record, which must stay small

_Variances = Callable[[tuple[Spectrum, ...], float, tuple[int, ...], tuple[float, ...]], Array]

OVERSTATED, LEFT_OVER = ("quieter", "steadier"), ("sharper", "slower")
_CAUSES = {
    "louder": "scatter {:.2g} times as much as their noise model says; check the model's unit, and "
    "that it is of these data",
    "quieter": "scatter only {:.2g} times as much as their noise model says; check the model's "
    "unit, and that it is of these data",
    "sharper": "change from sample to sample {:.2g} times as much as the map and their noise model "
    "explain; suspect a line or interference, which noise 'estimate' would learn",
    "slower": "drift {:.2g} times as much as the map and their noise model explain; suspect a knee "
    "that is too low, or a sky that is finer than the pixels",
    "steadier": "drift only {:.2g} times as much as their noise model says; suspect a knee that is "
    "too high, or data that were filtered",
}


def check_residuals(
    binned_data: BinnedData, solution: Solution, options: MapOptions, estimated: bool
) -> list[dict[str, Any]]:
    """The streams that do not fit, the worst first. Collective."""
    context, streams = binned_data.context, binned_data.streams
    # Subtracting the offsets would remove the drifts that are to be tested. Templates can trade
    # drifts with the offsets, though, so with templates both are subtracted.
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
    sky = functools.cache(lambda: sky_of(binned_data, solution.maps))
    with context.progress.stage("cleaning", whole=True), context.comm.together():
        for rows in (rows for c, rows in chunk_rows(streams).items() if c % stride == 0):
            correlated = functools.cache(correlated_variances)  # detectors share their modes
            for block in middles(streams, rows, length):
                stream = streams[block.stream]
                ratios = _ratios(binned_data, solution.maps, pickup, block, correlated)
                if ratios is not None and (misfit := _verdict(*ratios[:3], wanted)):
                    if misfit[0] in LEFT_OVER and _is_sky(Sight(sky(), stream, block), ratios[3]):
                        continue
                    names = stream.chunk.index, stream.detector, stream.chunk.observation
                    found.append((-abs(math.log(misfit[1])), *names, *misfit))
    found = sorted(row for rows in context.comm.allgather(found) for row in rows)
    keys = "chunk", "detector", "observation", "cause", "ratio"
    return [dict(zip(keys, row[1:], strict=True)) for row in found]


def warn_of_misfits(found: Sequence[dict[str, Any]], progress: Progress) -> None:
    by_cause = defaultdict(list)
    for one in found:
        by_cause[one["cause"]].append(("{detector} of {observation}".format(**one), one["ratio"]))
    for cause, misfits in sorted(by_cause.items()):
        more = len(misfits) - _MOST_NAMED
        listed = ", ".join(name for name, _ in misfits[:_MOST_NAMED]) + (
            f" and {more:,} more" if more > 0 else ""
        )
        typical = np.median([ratio for _, ratio in misfits])
        progress.warn(f"the residuals of detector {listed} {_CAUSES[cause].format(typical)}")


def _ratios(
    binned_data: BinnedData,
    maps: Array,
    pickup: NoiseTimestream | None,
    block: SampleBlock,
    correlated: _Variances,
) -> tuple[Array, Array, Array, float] | None:
    """By scale: the rms of the residuals and of the data, over the model's; and the points.

    Last comes the largest rms of the residuals themselves.
    """
    stream, length = binned_data.streams[block.stream], len(block.samples.signal)
    signal, residual, leverage, good = binned_data.residuals(block, maps)
    index = np.flatnonzero(good & (leverage < _MOST_LEVERAGE))
    if len(index) < FEWEST_SAMPLES:
        return None
    residual -= 0.0 if pickup is None else pickup(block)
    points = len(index) // _SIZES - 2
    sizes = _SIZES[points >= FEWEST_POINTS]
    # Gaps are closed up, which is like sampling more slowly.
    stretches = np.ones(len(sizes))
    if len(index) < _MOSTLY_USABLE * length:
        stretches = np.array([np.median(np.diff(index[::n])) / n for n in 3 * sizes])
    expected = expected_rms(stream.model, stream.chunk.sample_rate, sizes, stretches, correlated)
    both = (Series(values[index], None, len(index), 0.0) for values in (residual, signal))
    left, raw = (measured_rms(series, len(sizes)) / expected for series in both)
    return left, raw, points[: len(sizes)], float((left * expected).max())


def _is_sky(seen: Sight, rms: float) -> bool:
    """Whether second differences of this `rms` are no more than the sky's slopes in pixels give."""
    return rms**2 < _OF_THE_SLOPES[seen.sky.spec.order > 0] * WithinPixels.of(seen).power


def measured_rms(series: Series, levels: int) -> Array:
    """The rms second difference by scale, from a quantile so that bright sources do not count."""
    found = []
    for level in range(levels):
        differences = series.second_differences(level)[1:-1]
        rank = 2 * len(differences) // 3
        found.append(np.partition(differences, rank)[rank] / _GAUSSIAN_TWO_THIRDS)
    return np.array(found)


def expected_rms(
    model: DetectorNoise, rate: float, sizes: Array, stretches: Array, correlated: _Variances
) -> Array:
    """The rms of a mean of each of `sizes` samples, less half of the means on either side."""
    scales = rate, tuple(sizes.tolist()), tuple(stretches.tolist())
    variances = 1.5 * model.sigma**2 + correlated((model.own,), *scales)[0]
    if model.modes:
        variances += np.square(model.couplings) @ correlated(model.modes, *scales)
    return np.sqrt(variances / sizes)


def correlated_variances(
    spectra: tuple[Spectrum, ...], rate: float, sizes: tuple[int, ...], stretches: tuple[float, ...]
) -> Array:
    """(spectra, sizes): what each adds to that variance, times the size."""
    size, stretch = np.array(sizes)[:, None], np.array(stretches)[:, None]
    nodes = (np.arange(_NODES) + 0.5) / _NODES
    most = np.minimum(size / 2, _MOST_CYCLES)
    cycles, widths = most * nodes**2, most * 2 * nodes / _NODES
    response = np.sinc(cycles) / np.sinc(cycles / size) * (1 - np.cos(math.tau * cycles))
    edges = most * (np.arange(_NODES + 1).clip(0.25) / _NODES) ** 2 * rate / (size * stretch)
    # A table's lines may lie between the nodes, so each step takes its mean.
    fine = np.unique(edges)
    areas = np.array([mean_excess(one, fine) for one in spectra]) * np.diff(fine)
    above = np.cumsum(np.hstack([areas, np.zeros((len(areas), 1))])[:, ::-1], axis=1)[:, ::-1]
    psd = -np.diff(above[:, np.searchsorted(fine, edges)]) / np.diff(edges) / stretch
    return 2 * np.sum(psd * response**2 * widths, axis=2)


def _verdict(left: Array, raw: Array, points: Array, wanted: set[str]) -> tuple[str, float] | None:
    """The key in _CAUSES, and the ratio that shows it."""
    # The map's own errors add to the residuals, and the sky adds to the data.
    least, most, fine = np.minimum(left, raw), np.maximum(left, raw), _SHORT_SCALES
    if least[fine].min() > _WHITE and least[fine].max() < _WHITE * least[fine].min():
        return "louder", float(np.median(least[fine]))
    # What is left of data without noise is tiny, or does not average down as noise does.
    averages_down = (left[1:3] < _AVERAGING_DOWN * left[:2][: len(left) - 1]).any()
    is_noise = left[0] > _NOISELESS * raw[0] > 0 and averages_down
    if is_noise and left[fine].max() < 1 / _WHITE:
        return "quieter", float(left[fine].max())
    if "slower" in wanted and least[1:].max() > max(_SLOW, least[0]):
        return "slower", float(least[1:].max())
    if "sharper" in wanted and least[:2].min() > _WHITE:
        return "sharper", float(least[0])
    slow = most[points >= _ENOUGH_POINTS][2:]
    if "steadier" in wanted and is_noise and slow.min(initial=1.0) < 1 / _STEADY:
        return "steadier", float(slow.min())
    return None
