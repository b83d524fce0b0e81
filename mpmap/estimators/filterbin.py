"""Filter and bin: m = M^-1 P' W (d - F (F'WF)^-1 F'W d).

F holds the templates and a level for each stream. They are fitted to the data with the sky left in,
so the filter takes some of the sky with them, and the map is biased. The fit is direct, and holds
one stream at a time. A map costs one pass over the data, or two if streams share amplitudes.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.fitted import Fitted
from mpmap.binning.accumulator import Accumulator
from mpmap.binning.data import BinnedData, MapSpec, PixelSums
from mpmap.estimators.estimator import Estimator, Problem, Solution
from mpmap.estimators.fitted import merged, rows_of
from mpmap.model.shared_fit import SharedFit
from mpmap.model.stream_fits import StreamFit, StreamFits
from mpmap.tod.streams import BLOCK, NoiseTimestream, Stream, chunk_rows


class FilterBin(Estimator):
    """Making it maps the streams' own signals, and `binned_data` holds their filtered sums."""

    is_unbiased = False
    bins_masked_samples = True

    def __init__(self, problem: Problem) -> None:
        self._problem, context = problem, problem.context
        self.fits = StreamFits(problem.streams, problem.sky, problem.blocks)
        self.own = own = FilterPass(problem, self.fits, problem.sky, None)
        self.binned_data = BinnedData.of_sums(own.filtered, problem.streams, problem.sky, context)
        if lost := round(context.comm.total(own.unfiltered.sum())):
            context.progress.say(
                f"{lost:,} masked samples are left out, since the rest of their sweep or stream "
                "does not tell what to subtract from them"
            )

    def solve(self, name: str, signals: Sequence[Array] | None = None) -> Solution:
        problem, found = self._problem, self.own
        if signals is not None:
            sky = replace(problem.sky, space=self.binned_data.space)
            found = FilterPass(problem, self.fits, sky, signals)
        sums, removed = found.filtered, self._removed(signals, found.shared)
        return Solution(
            sums.bin(sums.data),
            sums.bin(found.raw),
            noise=lambda: removed,
            templates=removed,
            fitted=lambda: found.fitted,
            weighted=sums.data,
        )

    def undetermined_means(self) -> str:
        """None is taken out, so that maps of parts add up and the observation matrix is sparse."""
        return ""

    def unconstrained_streams(self) -> list[Stream]:
        return list(itertools.compress(self.fits.streams, self.own.is_unused))

    def _removed(self, signals: Sequence[Array] | None, shared: SharedFit) -> NoiseTimestream:
        """What the filter subtracts, fitted again chunk by chunk. It is NaN where none is known."""
        fits = self.fits
        members = chunk_rows(fits.streams)

        @functools.lru_cache(self._problem.context.threads.count)
        def of_chunk(index: int) -> dict[int, Array]:
            found = {}
            for fit in fits.read(members[index]):
                given = shared.amplitudes[shared.positions(fits.streams[fit.block.stream])]
                samples, _ = fit.regression.fit(fit.signal(signals), given)
                samples[fit.unfiltered] = np.nan
                found[fit.block.stream] = samples
            return found

        return lambda b: of_chunk(fits.streams[b.stream].chunk.index)[b.stream][b.span]


class FilterPass:
    """Filters and sums the streams' own signals, or other `signals`. Making it is collective."""

    def __init__(
        self, problem: Problem, fits: StreamFits, sky: MapSpec, signals: Sequence[Array] | None
    ) -> None:
        context, streams = problem.context, fits.streams
        self.is_unused, self.unfiltered = np.zeros(len(streams), bool), np.zeros(len(streams), int)
        """For each stream: whether no sample was fitted, and how many could not be filtered."""
        rows: list[tuple[Fitted, int | None]] = []

        def work(part: range) -> tuple[Accumulator, Accumulator]:
            raw, filtered = (
                Accumulator(sky.grid.count, len(sky.stokes), sky.width, False) for _ in range(2)
            )
            for fit in fits.read(part):
                s, signal = fit.block.stream, fit.signal(signals)
                given = self.shared.amplitudes[self.shared.positions(streams[s])]
                removed, amplitudes = fit.regression.fit(signal, given)
                flags = fit.block.flags.copy() if signals is None else ~fit.usable
                flags[fit.unfiltered] = True
                _add(raw, fit, signal, flags, streams[s].weight)
                cleaned = np.subtract(signal, removed, out=removed)
                _add(filtered, fit, cleaned, flags, streams[s].weight)
                self.is_unused[s] = not fit.regression.used.any()
                self.unfiltered[s] = len(fit.unfiltered)
                if problem.blocks.fitted:
                    rows.extend(self._records(problem, fits, fit, amplitudes))
                if part.start == 0:
                    context.progress.update((s + 1) / len(part))
                    context.comm.poll()
            raw.finish()
            filtered.finish()
            return raw, filtered

        with context.progress.stage("pointing"):
            self.shared = SharedFit(fits, signals, context.comm)
            parts = context.threads.divide([stream.chunk.samples for stream in streams])
            with context.comm.together():
                raw, filtered = zip(*context.threads.map(work, parts), strict=True)
        with context.progress.stage("set-up"):
            self.filtered = PixelSums(filtered, sky, context)
            self.raw = PixelSums(raw, replace(sky, space=self.filtered.space), context).data
            """P'W d."""
        self.fitted = merged(rows, context.comm) if problem.blocks.fitted else ()

    def _records(
        self, problem: Problem, fits: StreamFits, fit: StreamFit, amplitudes: Array
    ) -> Iterator[tuple[Fitted, int | None]]:
        stream, edges = fits.streams[fit.block.stream], fit.regression.edges
        own = fit.regression.own_variances(stream.weight, self.shared.root(stream))
        errors = np.sqrt(
            np.concatenate([own, self.shared.variances[self.shared.positions(stream)]])
        )
        for block, start, stop in zip(fits.own + fits.shared, edges[:-1], edges[1:], strict=True):
            if block in problem.blocks.fitted:
                yield from rows_of(block, stream, amplitudes[start:stop], errors[start:stop])


def _add(target: Accumulator, fit: StreamFit, signal: Array, flags: Array, weight: float) -> None:
    """Bin a block at a time, since the accumulator makes room for a new pixel at every sample."""
    for start in range(0, len(signal), BLOCK):
        span = slice(start, start + BLOCK)
        pointing = fit.pixels[span], fit.responses[span]
        target.add(pointing, signal[span], flags[span], weight, (0, BLOCK, 0))
