"""Forecasts of a map's noise and loss of sky, from a few chunks that stand for the data set."""

import functools
import math
import operator
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpmap._core.arrays import Array
from mpmap.noise.forecast import Forecast, frequency_edges
from mpmap.noise.models import mean_excess
from mpmap.noise.sampling import AtBaselines, AtKnots
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.problem import offsets_of
from mpmap.pixels.protocol import Pixelisation
from mpmap.tod.scan import scan_of
from mpmap.tod.streams import Stream, chunk_rows

_LOWEST_MULTIPOLE = 20
_UNBOUNDED = 1e12  # times the white noise, under which offsets are as free as without a prior


@dataclass(frozen=True)
class _Spectra:
    """Sums over some detectors of a chunk, in units of their white noise."""

    rate: float
    edges: Array
    detectors: int
    own: Array
    modes: Array

    @classmethod
    def of(cls, streams: Sequence[Stream]) -> "_Spectra":
        chunk, models = streams[0].chunk, [stream.model for stream in streams]
        edges = frequency_edges(chunk.sample_rate, chunk.seconds)
        mean = functools.cache(functools.partial(mean_excess, edges=edges))
        own = np.sum([mean(model.own) / model.sigma**2 for model in models], axis=0)
        modes = models[0].modes
        alike = [np.square(m.couplings) / m.sigma**2 for m in models if len(m.modes) == len(modes)]
        power = np.reshape([mean(mode) for mode in modes], (len(modes), len(own)))
        return cls(chunk.sample_rate, edges, len(models), own, power * np.sum(alike, 0)[:, None])


def _shares_of_the_weight(
    streams: Sequence[Stream], drawn: Collection[int], comm: Communicator
) -> dict[int, float]:
    """How much of the map's white weight each chunk stands for, in order of index. Collective.

    One quiet chunk can outweigh all others, and then decides the map. So the heaviest always
    stands for itself, and each chunk that was `drawn` stands for an equal number of the rest.
    """
    terms = (
        (c % comm.size, (c, sum(streams[s].weight * streams[s].chunk.samples for s in rows)))
        for c, rows in chunk_rows(streams).items()
    )
    weights: dict[int, float] = defaultdict(float)
    for chunk, term in comm.post(terms):
        weights[chunk] += term
    total, count = comm.sum(np.array([sum(weights.values()), len(weights)], float))
    # In single precision, so that rounding, which depends on the ranks, does not break a tie.
    ((_, heaviest),) = comm.lowest(((-np.float32(w / total), c) for c, w in weights.items()), 1)
    known = {c: w / total for c, w in weights.items() if c in drawn or c == heaviest}
    known = comm.combine(known, operator.or_)
    largest = known.pop(heaviest)
    scale = (count - 1) / max(len(known), 1)
    return dict(sorted(({c: scale * w for c, w in known.items()} | {heaviest: largest}).items()))


class MapForecast:
    """The same on every rank, with no `forecasts` if nothing moves. Making it is collective."""

    def __init__(self, streams: Sequence[Stream], grid: Pixelisation, comm: Communicator) -> None:
        scan, self.resolution = scan_of(streams, grid.frame, comm), grid.resolution
        longest = max(_LOWEST_MULTIPOLE, math.pi / max(scan.extent, 1e-9))
        self.longest = min(longest, 0.5 / self.resolution)
        """The least multipole that matters."""
        shares = _shares_of_the_weight(streams, scan.chunks, comm) if scan.speed else {}
        chunks = {c: rows for c, rows in chunk_rows(streams).items() if c in shares}
        everyone = comm.allgather(
            {c: _Spectra.of(streams[r.start : r.stop]) for c, r in chunks.items()}
        )
        self.rates, self.forecasts, self._shares = [], [], list(shares.values())
        for chunk in shares:
            first, *_ = parts = [few[chunk] for few in everyone if chunk in few]
            detectors = sum(part.detectors for part in parts)
            own = np.sum([part.own for part in parts], axis=0) / detectors
            modes = np.sum([p.modes for p in parts if p.modes.shape == first.modes.shape], axis=0)
            geometry = scan.speed, self.resolution, self.longest
            self.forecasts.append(Forecast(first.edges, own, modes, detectors, *geometry))
            self.rates.append(first.rate)
        self.samples_a_pixel = self.resolution * min(self.rates, default=1) / (scan.speed or 1)
        tables = {
            (f.edges.tobytes(), f.own.tobytes(), f.modes.tobytes(), f.detectors)
            for f in self.forecasts
        }
        if len(tables) == 1:  # as under one stored model
            del self.forecasts[1:], self.rates[1:], self._shares[1:]

    def offsets(self, options: MapOptions) -> Iterator[tuple[Forecast, AtBaselines | None]]:
        kind = AtBaselines if options.basis == "constant" else AtKnots
        for forecast, rate in zip(self.forecasts, self.rates, strict=True):
            length = offsets_of(options).length(rate, 10**9)
            yield forecast, None if options.method == "ml" else kind(rate, length)

    def noise(self, options: MapOptions, best: MapOptions) -> float:
        """The map's noise over that of the `best` options, on all scales or on the smaller."""

        def variances(one: MapOptions) -> list[Array]:
            shared = one.prior == "correlated"
            return [f.variances(f.weights(o, shared)) for f, o in self.offsets(one)]

        ratios = np.divide(variances(options), variances(best))
        return float(np.sqrt(np.average(ratios, 0, self._shares).max()))

    def loss(self, options: MapOptions, wave: float, slopes: bool) -> float:
        shared, losses = options.prior == "correlated", []
        for forecast, offsets in self.offsets(options):
            if options.prior == "none":
                forecast = replace(forecast, own=np.full_like(forecast.own, _UNBOUNDED))
            losses.append(forecast.loss(offsets, shared, wave, slopes))
        return float(np.average(losses, weights=self._shares))
