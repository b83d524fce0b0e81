"""Forecasts of a map's noise and loss of sky, from a few chunks that stand for the data set."""

import functools
import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import numpy.typing as npt

from mpmap._core.arrays import Array
from mpmap.noise.forecast import Forecast, frequency_edges
from mpmap.noise.models import mean_excess
from mpmap.noise.sampling import AtBaselines, AtKnots
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.problem import offsets_of
from mpmap.pixels.protocol import Pixelisation
from mpmap.tod.scan import Scan, scan_of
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


def _scan_by_weight(
    streams: Sequence[Stream], frame: str | None, comm: Communicator
) -> tuple[Scan, dict[int, float]]:
    """The scan, and the share of the map's white weight that each of its chunks stands for.

    One quiet chunk can outweigh all others, and then decides the map. So the heaviest always stands
    for itself, and each chunk that is drawn stands for an equal number of the rest. Collective.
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
    scan = scan_of(streams, frame, comm, including=heaviest)
    known = comm.combine({c: w for c, w in weights.items() if c in scan.motions}, operator.or_)
    others = (count - 1) / max(len(known) - 1, 1)
    shares = {c: known[c] * (1.0 if c == heaviest else others) for c in sorted(known)}
    return scan, {c: share / sum(shares.values()) for c, share in shares.items()}


def _paces_across(scan: Scan, shares: Mapping[int, float]) -> list[float]:
    """How fast each chunk moves across the main direction of the scan, over the scan's speed.

    It is 1 for a chunk that moves in all directions alike.
    """
    plane = np.linalg.svd(scan.middle[None])[2][1:]  # tangent to the patch
    motions = [plane @ scan.motions[chunk] @ plane.T for chunk in shares]
    directions = [motion / max(np.trace(motion), 1e-300) for motion in motions]
    across = np.linalg.eigh(np.tensordot(list(shares.values()), directions, 1))[1][:, 0]
    return [math.sqrt(2 * abs(across @ motion @ across)) / scan.speed for motion in motions]


class MapForecast:
    """The same on every rank, with no `forecasts` if nothing moves. Making it is collective."""

    def __init__(self, streams: Sequence[Stream], grid: Pixelisation, comm: Communicator) -> None:
        scan, shares = _scan_by_weight(streams, grid.frame, comm)
        self.resolution = grid.resolution
        longest = max(_LOWEST_MULTIPOLE, math.pi / max(scan.extent, 1e-9))
        self.longest = min(longest, 0.5 / self.resolution)
        """The least multipole that matters."""
        shares = shares if scan.speed else {}
        self._paces = _paces_across(scan, shares) if shares else []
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
            del self.forecasts[1:], self.rates[1:]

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
        return float(np.sqrt(self._mean(ratios).max()))

    def loss(self, options: MapOptions, wave: float, slopes: bool) -> float:
        shared, losses = options.prior == "correlated", []
        for forecast, offsets in self.offsets(options):
            if options.prior == "none":
                forecast = replace(forecast, own=np.full_like(forecast.own, _UNBOUNDED))
            losses.append(forecast.loss(offsets, shared, wave, slopes))
        return float(self._mean(losses))

    def loss_across(self, options: MapOptions) -> float:
        """What flat pixels lose of the longest wave that runs across the scan's main direction.

        Unless other scans cross-link it, that wave is as slow as any drift.
        """
        shared, pairs = options.prior == "correlated", itertools.cycle(self.offsets(options))
        rough, smooth = self._mean(
            [
                forecast.parts(offsets, shared, self.longest, False, pace)
                for pace, (forecast, offsets) in zip(self._paces, pairs, strict=False)
            ]
        )
        return float(rough / (rough + smooth))

    def _mean(self, values: npt.ArrayLike) -> Array:
        """Over the chunks by their weight, from a row for each or one for all."""
        rows = np.asarray(values)
        return np.tensordot(
            self._shares, np.broadcast_to(rows, (len(self._shares), *rows.shape[1:])), 1
        )
